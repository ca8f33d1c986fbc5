"""``kalmanac init`` finds the motion and the noise of a log, and its model runs at once."""

import io
import shlex
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.cli.app import main
from kalmanac.diagnostics.noise import first_guess
from kalmanac.files.logs.cleaning import Cleaner

ROWS, DT = 1500, 0.125


@pytest.fixture
def kalmanac(tmp_path, monkeypatch, capfd):
    """Run a command line, and return its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return out, messages

    return call


def wandering(seed, q, integrators, rows=ROWS):
    """White noise of density q, integrated on a grid twenty times finer than the log's."""
    path = np.random.default_rng(seed).normal(size=20 * rows) * (20 * q / DT) ** 0.5
    for _ in range(integrators):
        path = np.cumsum(path) * DT / 20
    return path[::20]


def noise(seed, rows=ROWS):
    return np.random.default_rng(seed).normal(size=rows)


def write_log(**columns):
    pl.DataFrame(columns, nan_to_null=True).write_csv("log.csv")


@pytest.mark.parametrize(
    ("kind", "integrators", "q"),
    [("random_walk", 1, 1.0), ("constant_velocity", 2, 5.0), ("constant_acceleration", 3, 20.0)],
)
def test_it_finds_the_motion_and_the_noise_that_made_a_log(kalmanac, kind, integrators, q):
    truth = 1e4 + wandering(1, q, integrators)
    z = np.where(np.arange(ROWS) % 11 == 5, np.nan, truth + 0.5 * noise(2))
    write_log(**{"Time (ms)": np.arange(ROWS) * 125, "Height (m)": z})
    _, messages = kalmanac("init", "log.csv", "-o", "model.toml")
    model = tomllib.loads(Path("model.toml").read_text())
    assert model["blocks"]["height"] == {"kind": kind, "q": pytest.approx(q, rel=0.3)}
    assert model["sensors"]["height"]["sigma"] == pytest.approx(0.5, rel=0.1)
    assert "fails" not in messages
    est = pl.read_csv(kalmanac("run", "model.toml", "log.csv")[0].encode())
    scaled = (est["height"].to_numpy() - truth) / est["height_std"].to_numpy()
    assert np.sqrt(np.mean(scaled**2)) == pytest.approx(1, abs=0.15)


def test_clocks_counters_constants_and_text_are_not_readings(kalmanac):
    k = np.arange(50)
    others = {"index": k + 7, "Counter": k**2, "volts": 5.0, "note": "ok", "empty": np.nan}
    write_log(t=k / 2, x=noise(0, 50), **others)
    text, _ = kalmanac("init", "log.csv")
    assert list(tomllib.loads(text)["sensors"]) == ["x"]
    assert '# Not read: "index", "Counter", "volts", "note" and "empty".' in text
    text, _ = kalmanac("init", "log.csv", "-c", "counter")
    assert tomllib.loads(text)["sensors"]["counter"]["columns"] == ["Counter"]


def test_the_command_that_it_suggests_runs_with_the_same_reading_options(kalmanac):
    cells = [f"{value:.3f}".replace(".", ",") for value in 5 + noise(0, 40)]
    Path("my log.txt").write_text("\n".join(["x", *cells, "-999", "5,000"]))
    options = ["--decimal", ",", "--rate", "4", "--missing", "-999"]
    _, messages = kalmanac("init", "my log.txt", "-o", "m.toml", *options)
    line = messages.splitlines()[-2].strip()
    assert f"#   {line}\n" in Path("m.toml").read_text()
    assert kalmanac(*shlex.split(line)[1:]) == ("", "")
    est = pl.read_csv("estimate.csv")
    assert (est["t"][-1], est["x"][-1]) == (41 / 4, pytest.approx(5, abs=1))


def test_any_name_gives_a_valid_file_and_columns_that_differ(kalmanac):
    names = ["x", "X (m)", "x_std", 'a"b\\', "速度", "%%%", "inputs", "[prior]\x7f", "t (°C)"]
    write_log(time=np.arange(8), **{name: noise(k, 8) for k, name in enumerate(names)})
    kalmanac("init", "log.csv", "-o", "m.toml")
    sensors = tomllib.loads(Path("m.toml").read_text("utf-8"))["sensors"]
    assert [sensor["columns"] for sensor in sensors.values()] == [[name] for name in names]
    est = pl.read_csv(kalmanac("run", "m.toml", "log.csv")[0].encode())
    assert_allclose(est.select(*sensors).row(0), [noise(k, 8)[0] for k in range(len(names))])


def test_a_long_log_is_judged_along_its_whole_length(kalmanac, monkeypatch):
    monkeypatch.setattr(first_guess, "MOST_READINGS", 500)
    write_log(t=np.arange(ROWS), x=np.append(np.zeros(500), noise(0, ROWS - 500)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("log.csv").read_bytes())))
    sigma = tomllib.loads(kalmanac("init", "-")[0])["sensors"]["x"]["sigma"]
    assert sigma == pytest.approx((2 / 3) ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o m.toml", "no column with 4 or more readings that vary"),
        ("-c x -o m.toml", 'column "x" cannot be tuned'),
        ("-c note -o m.toml", 'line 2, column "note"'),
        ("-c y -o m.toml", 'no column "y"'),
        ("-o log.csv", "is one of the inputs"),
        ("-o m.py", "TOML, not Python"),
    ],
)
def test_what_cannot_be_done_is_refused_and_leaves_no_file(kalmanac, tmp_path, arguments, message):
    write_log(t=np.arange(10), x=1.5, note="ok")
    assert message in kalmanac("init", "log.csv", *arguments.split(), status=2)[1]
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


@pytest.mark.parametrize(
    ("file", "column"),
    [
        ("phyphox_gyroscope.csv", "gyroscope x"),
        ("sensorlogger_gyroscope.csv", "z"),
        ("xio_ngimu_sensors.csv", "barometer"),
        ("xsens_mtmanager.txt", "mag_x"),
        ("yei_3space.txt", "rawcompassx"),
        ("arduino_mpu6050_serial.csv", "ax"),
    ],
)
def test_on_real_logs_the_errors_of_prediction_are_as_claimed(kalmanac, data_dir, file, column):
    path = data_dir / "logs" / file
    kalmanac("init", path, "-c", column, "-o", "m.toml")
    out, messages = kalmanac("run", "m.toml", path)
    log = ka.read_log(path)
    (sensor,) = tomllib.loads(Path("m.toml").read_text("utf-8"))["sensors"].values()
    z = Cleaner(None, sensor.get("held"), None).clean(log.seconds, log[[column]])
    est = ka.filter(ka.load_model("m.toml"), z, t=log.t)
    assert messages == ""
    assert_allclose(pl.read_csv(out.encode())[:, 1], est.x[:, 0], rtol=1e-9)
    # The likeliest noise makes this 1, and a floor under sigma can only lower it.
    assert 0.9 < np.nanmean(est.nis) < 1.02


def smoothed(kalmanac, *logs):
    """The model that init writes, its messages, and the estimate."""
    _, messages = kalmanac("init", *logs, "-o", "m.toml")
    est = pl.read_csv(kalmanac("run", "m.toml", *logs, "--smooth")[0].encode())
    return tomllib.loads(Path("m.toml").read_text("utf-8")), messages, est


def test_bookkeeping_is_left_out_by_what_it_holds(kalmanac):
    k, x = np.arange(200), np.cumsum(noise(0, 200))
    others = {"n": k % 256 * 3, "armed": k // 150, "hour": k // 60, "hdop": 1 + noise(1, 200) ** 2}
    others |= {"uptime": 500.0 * k + 3, "copy": x, "v": np.gradient(x)}
    write_log(t=k / 2, x=x, counts=np.random.default_rng(0).poisson(50, 200), **others)
    text, messages = kalmanac("init", "log.csv")
    assert list(tomllib.loads(text)["sensors"]) == ["x", "counts"]
    assert all(f'"{name}"' in messages for name in others)


def test_wild_readings_spoil_neither_the_tuning_nor_the_estimate(kalmanac):
    truth = wandering(1, 5.0, 2, 400)
    z = truth + 0.5 * noise(2, 400)
    z[[100, 250, 251, 252, 399]] += [3000, -80, -85, -80, 900]
    write_log(t=DT * np.arange(400), x=z)
    model, messages, est = smoothed(kalmanac, "log.csv")
    assert model["sensors"]["x"]["sigma"] == pytest.approx(0.5, rel=0.15)
    assert "5 wild" in messages
    assert np.abs(est["x"] - truth).max() < 2


def test_a_wild_first_reading_does_not_set_the_state(kalmanac):
    truth = 18 + wandering(1, 0.1, 2, 300)
    write_log(t=DT * np.arange(300), x=np.append(85, (truth + 0.1 * noise(2, 300))[1:]))
    model, messages, est = smoothed(kalmanac, "log.csv")
    assert model["sensors"]["x"]["missing"] == 85
    assert "wild 85" in messages
    assert np.abs(est["x"] - truth).max() < 0.5


def test_a_gradual_spike_that_the_estimate_follows_is_named(kalmanac):
    t = DT * np.arange(400)
    spike = 40 * np.exp(-(((t - 30) / (3 * DT)) ** 2))
    write_log(t=t, x=wandering(1, 5.0, 2, 400) + 0.5 * noise(2, 400) + spike)
    _, messages = kalmanac("init", "log.csv")
    first, _, last = messages.split("from motion, at ")[1].split()[:3]
    assert 28 < float(first) < 29.3
    assert 30.7 < float(last) < 32


def test_a_day_and_a_time_of_day_are_joined_whatever_their_names(kalmanac):
    rows = [f"{13 + k // 24}.03.2024;{k % 24}:30;{z:.3f}\n" for k, z in enumerate(noise(0, 48))]
    Path("log.csv").write_text("Fecha;Hora;x\n" + "".join(rows))
    assert_allclose(ka.read_log("log.csv").seconds, 3600 * np.arange(48))
    Path("log.csv").write_text("Fecha;x\n" + "".join(f"13.03.2024;{z}\n" for z in noise(0, 48)))
    assert "finer clock" in kalmanac("init", "log.csv", status=2)[1]


def test_a_held_reading_counts_once_also_when_the_log_comes_in_pieces(kalmanac):
    t = np.arange(1000) / 10
    write_log(t=t, x=np.repeat(2 * t[::5] + noise(0, 200), 5))
    model, _, est = smoothed(kalmanac, "log.csv")
    assert model["sensors"]["x"]["sigma"] == pytest.approx(1, rel=0.15)
    assert ((est["x"] - 2 * t).abs() < 3 * est["x_std"]).mean() > 0.95
    rules, z = (None, model["sensors"]["x"]["held"], None), pl.read_csv("log.csv")[["x"]].to_numpy()
    cleaner = Cleaner(*rules)
    parts = [cleaner.clean(t[k : k + 7], z[k : k + 7]) for k in range(0, 1000, 7)]
    assert np.flatnonzero(~np.isnan(np.vstack(parts))).tolist() == list(range(0, 1000, 5))


def test_fixes_cross_the_antimeridian_and_start_with_none(kalmanac):
    t = np.arange(200.0)
    lon = 179.999 + 1e-5 * t
    place = np.array([-17 + 1e-5 * noise(0, 200), (lon + 1e-5 * noise(1, 200) + 180) % 360 - 180])
    place[:, [0, 1, 2, 90]] = 0
    write_log(t=t, lat=place[0], lon=place[1])
    _, messages, est = smoothed(kalmanac, "log.csv")
    assert "kalmanac track log.csv" in messages
    assert np.abs(est["lon"].to_numpy()).max() <= 180
    assert np.abs((est["lon"].to_numpy() - lon + 180) % 360 - 180).max() < 1e-5
    assert np.abs(est["lat"].to_numpy() + 17).max() < 1e-5


@pytest.mark.parametrize("labels", [["a", "b"], [7, 9]])
def test_interleaved_series_get_their_own_states(kalmanac, labels):
    write_log(t=np.arange(200), probe=labels * 100, x=np.tile([10, 20], 100) + noise(0, 200) / 10)
    _, messages, est = smoothed(kalmanac, "log.csv")
    assert '"probe" tells apart' in messages
    assert_allclose([est[f"{label}_x"].mean() for label in labels], [10, 20], atol=0.05)


def test_logs_on_their_own_clocks_make_one_model(kalmanac):
    for name, step, level in (("run_left", 10, 1.0), ("run_right", 7, 5.0)):
        rows = np.column_stack([3 + step * np.arange(100), level + noise(step, 100) / 10])
        np.savetxt(f"{name}.csv", rows, "%g", ",")
    _, _, est = smoothed(kalmanac, "run_right.csv", "run_left.csv")
    assert_allclose(est[["left_column_2", "right_column_2"]].mean().row(0), [1, 5], atol=0.05)
    Path("run_left.csv").rename("other.csv")
    assert "run_left=FILE" in kalmanac("run", "m.toml", "other.csv", "run_right.csv", status=2)[1]
    kalmanac("run", "m.toml", "run_left=other.csv", "run_right.csv")
