"""``kalmanac attitude``, on simulated logs and on files as devices save them."""

import io

import numpy as np
import polars as pl
import pytest
from imu_scenes import carried, level, scene, seconds
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import kalmanac as ka
from kalmanac.cli.app import main

SIM = carried(seconds(12, 50), rest=3)


def table(sim=SIM, **changes):
    sensors = {"g": sim.gyro, "a": sim.accel, "m": sim.mag} | changes
    columns = {
        name + axis: column
        for name, rows in sensors.items()
        for axis, column in zip("xyz", rows.T, strict=True)
    }
    return pl.DataFrame({"t": sim.t} | columns)


@pytest.fixture
def attitude(tmp_path, capsys):
    """Run the command on a table or a file: its status, its output and its messages."""

    def run(log, *options):
        if isinstance(log, pl.DataFrame):
            log.write_csv(log := tmp_path / "imu.csv")
        with pytest.raises(SystemExit) as ended:
            main(["attitude", log, *options])
        out, err = capsys.readouterr()
        return (
            ended.value.code,
            pl.read_csv(io.StringIO(out)) if out else None,
            " ".join(err.split()),
        )

    return run


def rotation(out, frame="enu"):
    return Rotation.from_quat(out.select(f"q{part}_{frame}" for part in "xyzw").to_numpy())


@pytest.mark.parametrize("smooth", [False, True])
def test_it_writes_every_digit_of_the_python_result(attitude, smooth):
    status, out, messages = attitude(table(), *["--smooth"] * smooth)
    assert (status, messages) == (0, "")
    wanted = ka.nav.attitude(*SIM.log, smooth=smooth).to_frame()
    assert out.schema == wanted.schema
    assert_allclose(out.to_numpy(), wanted.to_numpy(), rtol=0, atol=1e-12)
    assert SIM.total(rotation(out)).max() < 1.5


def test_units_and_axes_are_mended_by_options(attitude):
    x, y, z = SIM.mag.T
    odd = table(g=np.degrees(SIM.gyro), a=SIM.accel / 0.002, m=np.column_stack([y, x, -z]))
    _, _, messages = attitude(odd)
    assert all(words in messages for words in ("deg/s", "raw counts", "--gyro-unit"))
    mends = "--gyro-unit", "deg/s", "--accel-unit", "0.002", "--mag", "my,mx,-mz"
    _, out, messages = attitude(odd, *mends)
    assert not messages
    assert SIM.total(rotation(out)).max() < 1.5


def test_an_uncalibrated_magnetometer_is_named(attitude, tmp_path):
    log = table(m=SIM.mag + np.array([20, 0, 10]))
    assert "hard iron" in attitude(log, "--report", tmp_path / "out.html")[2]
    assert "not calibrated" in (tmp_path / "out.html").read_text("utf-8")


def test_the_stamps_come_out_as_they_went_in(attitude):
    stamps = 1_750_000_000_123_456_789 + 20_000_000 * np.arange(len(SIM.t))
    _, out, _ = attitude(table().drop("t").with_columns(time=stamps))
    assert_array_equal(out["time"], stamps)
    assert SIM.total(rotation(out)).max() < 1.5


def test_an_imu_with_z_down_is_sent_to_the_other_frame(attitude):
    t = seconds(2)
    log = table(scene(t, level(t) * Rotation.from_rotvec([np.pi, 0, 0])))
    assert "upside down in ENU axes" in attitude(log, "--no-mag")[2]
    _, out, messages = attitude(log, "--no-mag", "--frame", "ned")
    assert messages == "No magnetometer is used, so yaw counts from the start, and drifts."
    assert_allclose(out.select("roll_ned", "pitch_ned", "yaw_ned"), 0, atol=5e-3)


def test_a_file_and_a_report(attitude, tmp_path):
    files = tmp_path / "out.parquet", tmp_path / "out.html"
    status, out, _ = attitude(table(), "-o", files[0], "--report", files[1])
    assert (status, out) == (0, None)
    assert len(pl.read_parquet(files[0])) == len(SIM.t)
    assert "Tilt within about" in files[1].read_text("utf-8")


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (table().drop("t"), [], "--rate"),
        (table().drop("az"), [], "--accel X,Y,Z"),
        (table(), ["--gyro", "gx,gy"], "three columns"),
        (table(), ["--gyro", "gx,gx,gz"], "twice"),
        (table(), ["--gyro", "gx,gy,gq"], "gq"),
        (table(), ["--gyro-unit", "g"], "rad/s"),
        (table(), ["--accel-unit", "0"], "positive"),
        (table(), ["--mag", "mx,my,mz", "--no-mag"], "not both"),
        (table(), ["--frame", "nwu"], "ned"),
    ],
)
def test_bad_input_is_named(attitude, log, options, words):
    status, out, messages = attitude(log, *options)
    assert (status, out) == (2, None)
    assert words in messages


def test_the_tilt_agrees_with_an_xsens_own_filter(attitude, data_dir):
    path = data_dir / "logs/xsens_mtmanager.txt"
    _, out, _ = attitude(path)
    theirs = Rotation.from_quat(np.loadtxt(path, skiprows=5)[:, 10:], scalar_first=True)
    ups = [each.inv().apply([0, 0, 1]) for each in (rotation(out), theirs)]
    assert np.degrees(np.linalg.norm(ups[0] - ups[1], axis=1)).max() < 3


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("xio_ngimu_sensors.csv", []),
        ("yei_3space.txt", ["--accel-unit", "g", "--no-mag"]),
        ("arduino_mpu6050_serial.csv", ["--accel-unit", "5.99e-4", "--gyro-unit", "1.332e-4"]),
    ],
)
def test_logs_as_devices_save_them(attitude, data_dir, file, options):
    status, out, messages = attitude(data_dir / "logs" / file, *options)
    assert status == 0
    assert "warning" not in messages
    assert out["about_east_std"].median() < np.radians(6)


def test_each_sensor_may_have_a_bare_log_on_its_own_clock(attitude, tmp_path):
    np.savetxt(tmp_path / "one.csv", np.column_stack([1000 * SIM.t, SIM.gyro]), "%.9g", ",")
    np.savetxt(tmp_path / "two.csv", np.column_stack([1000 * SIM.t, SIM.accel])[::2], "%.9g", ",")
    status, out, messages = attitude(tmp_path / "two.csv", tmp_path / "one.csv")
    assert (status, len(out)) == (0, len(SIM.t))
    assert "--time-unit ms" in messages
    whole = ka.nav.attitude(SIM.t, SIM.gyro, SIM.accel).rotation
    ups = [each.inv().apply([0, 0, 1]) for each in (rotation(out), whole)]
    assert np.degrees(np.linalg.norm(ups[0] - ups[1], axis=1)).max() < 1
