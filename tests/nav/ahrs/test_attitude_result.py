"""What `ka.nav.attitude` returns and refuses, how honest its std is, and the live filter."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest
from imu_scenes import UP, carried, seconds
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import chi2, gmean

import kalmanac as ka
from kalmanac.errors import KalmanacWarning
from kalmanac.nav.ahrs.model import inputs

SIM = carried(seconds(15))


@pytest.fixture(scope="module")
def att():
    return ka.nav.attitude(*SIM.log)


def cheap_imu(t, seed):
    """A log with the errors that the defaults allow for, drawn afresh."""
    rng = np.random.default_rng([seed, 2])
    keep = np.exp(-t[1] / 2)
    wander = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal((len(t), 3)), axis=0)
    drift = 1.7e-4 * np.sqrt(t[1]) * np.cumsum(rng.standard_normal((len(t), 3)), axis=0)
    sim = carried(t, seed=seed, bias=rng.normal(0, 0.009, 3) + drift, stray=1.4 * wander)
    gyro = sim.gyro @ (np.diag(rng.normal(1, 0.006, 3)) + rng.normal(0, 0.002, (3, 3)))
    declination = Rotation.from_rotvec([0, 0, rng.normal(0, 0.4)], degrees=True)
    truth = declination * sim.truth * Rotation.from_rotvec(rng.normal(0, 0.002) * sim.gyro)
    return sim._replace(gyro=gyro, accel=sim.accel + rng.normal(0, 0.03, 3), truth=truth)


@pytest.mark.parametrize("smooth", [False, True])
def test_nees_lies_in_its_band(smooth):
    t, runs = seconds(40, 50), 24
    squares = []
    for seed in range(runs):
        sim = cheap_imu(t, seed)
        result = ka.nav.attitude(*sim.log, smooth=smooth)
        squares.append(np.sum((sim.errors(result.rotation) / np.degrees(result.std)) ** 2, axis=1))
    nees = np.mean(squares, axis=0)[t > 5]
    low, high = chi2.ppf([0.005, 0.995], 3 * runs) / runs  # 1% of false alarms at each time
    assert low < nees.mean() < high
    assert np.mean(nees > high) < 0.05


def test_recordings_beat_vqf_and_std_is_honest(data_dir):
    vqf = [1.38, 1.75, 0.74, 2.57, 3.75, 6.35, 5.43, 2.71]  # VQF 2.1.2, in the order of the names
    totals = []
    for path in sorted(data_dir.glob("attitude/*.csv.gz")):
        rows = pl.read_csv(path).cast(pl.Float64).to_numpy()
        result = ka.nav.attitude(rows[:, 0], rows[:, 1:4], rows[:, 4:7], rows[:, 7:10])
        scored = (rows[:, 14] == 1) & np.isfinite(rows[:, 10])
        truth = Rotation.from_quat(rows[scored, 10:14], scalar_first=True)
        errors = (result.rotation[scored] * truth.inv()).as_rotvec()
        assert 0.4 < np.sqrt(np.mean((errors / result.std[scored]) ** 2)) < 1.5, path.name
        totals.append(np.degrees(np.sqrt(3 * np.mean(errors**2))))
    *usual, raw_gyro = totals
    assert gmean(np.divide(usual, vqf)) < 0.8
    assert raw_gyro < 10


def test_the_tilt_of_a_car_and_of_a_walker_is_near_its_std(data_dir):
    """Against the smoothed INS, to which the receiver tells the acceleration."""
    for name, limit in [("drive", 4), ("walk", 1)]:
        imu, fixes = (pl.read_csv(data_dir / name / f"{n}.csv.gz") for n in ("imu", "gnss"))
        rows, truth = imu.to_numpy(), ka.nav.ins_gnss(imu, fixes, smooth=True).rotation
        result = ka.nav.attitude(rows[:, 0], rows[:, 1:4], rows[:, 4:7], frame="ned")
        downs = [each.inv().apply([0, 0, 1]) for each in (result.rotation, truth)]
        squares = np.sum((downs[0] - downs[1]) ** 2, axis=1)
        assert np.degrees(np.sqrt(squares.mean())) < limit
        assert 0.4 < np.sqrt(np.mean(squares / np.sum(result.std[:, :2] ** 2, axis=1))) < 1.5


def test_north_east_down_is_the_same_attitude(att):
    ned = ka.nav.attitude(*SIM.log, frame="ned")
    east, north, up = att.rotation.apply([0.6, 0.0, 0.8]).T
    assert_allclose(ned.rotation.apply([0.6, 0.0, 0.8]).T, [north, east, -up], atol=1e-12)
    assert_array_equal(ned.std, att.std[:, [1, 0, 2]])


@pytest.mark.parametrize(("frame", "up"), [("enu", 1), ("ned", -1)])
def test_a_level_imu_without_a_compass_starts_at_the_identity(frame, up):
    t = seconds(1)
    result = ka.nav.attitude(t, np.zeros((101, 3)), np.tile(up * UP, (101, 1)), frame=frame)
    assert_allclose(result.rotation.magnitude(), 0, atol=1e-12)


def test_the_general_engine_repeats_the_run_in_another_form(att):
    rows = {name: array[: 300 - (name == "u")] for name, array in att.arguments.items()}
    again = ka.filter(att.model, **rows, backend="numpy", form="ud")
    assert_allclose(again.x[:, :7], att.estimate.x[:300, :7], atol=1e-9)


def test_the_jacobian_is_that_of_the_motion(att):
    """One step of P against finite differences of f, which knows nothing of derivatives."""
    x, u, space = att.estimate.x[900], att.arguments["u"][900], att.model._space
    still = np.hstack([u[:3], att.rotation[901].inv().apply(UP), u[6:]])
    f, P = att.model.dynamics.f, att.estimate.P[900]
    after = f(x, still, 0.01)
    steps = 1e-6 * np.eye(len(P))
    F = np.array([space.minus(f(space.plus(x, d), still, 0.01), after) for d in steps]).T / 1e-6
    two_rows = ka.filter(
        att.model.replace(x0=x, P0=P), np.full((2, 6), np.nan), u=[still], t=[0, 0.01]
    )
    expected = F @ P @ F.T + att.model.dynamics.Q(x, still, 0.01)
    sigma = np.sqrt(np.diag(expected))
    assert np.abs((two_rows.P[1] - expected) / np.outer(sigma, sigma)).max() < 1e-4


def test_dates_and_tables_give_the_same_result(att):
    dates = np.datetime64("2024-05-01", "ns") + np.round(SIM.t * 1e9).astype("timedelta64[ns]")
    dated = ka.nav.attitude(pl.Series(dates), *map(pl.DataFrame, SIM.log[1:]))
    assert_array_equal(dated.t, dates)
    assert_allclose(dated.rotation.as_quat(), att.rotation.as_quat(), atol=1e-9)


def test_rows_out_of_order_are_sorted_with_a_warning(att):
    with pytest.warns(KalmanacWarning, match="sorted"):
        shuffled = ka.nav.attitude(*SIM.rows(np.random.default_rng(0).permutation(1501)).log)
    assert_array_equal(shuffled.rotation.as_quat(), att.rotation.as_quat())


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 10])
def test_a_very_short_log_gives_a_rough_answer_and_says_so(rows, smooth):
    sim = SIM.rows(slice(rows))
    result = ka.nav.attitude(*sim.log, smooth=smooth)
    assert np.abs(sim.errors(result.rotation) / np.degrees(result.std)).max() < 3


def test_the_table_the_plot_and_a_pickle_hold_the_same_numbers(att):
    table = att.to_frame()
    wxyz = table.select("qw_enu", "qx_enu", "qy_enu", "qz_enu").to_numpy()
    angles = Rotation.from_euler("ZYX", table.select("yaw_enu", "pitch_enu", "roll_enu").rows())
    assert_array_equal(wxyz, att.rotation.as_quat(scalar_first=True))
    assert (angles * att.rotation.inv()).magnitude().max() < 1e-9
    assert_array_equal(table["about_up_std"], att.std[:, 2])
    assert_array_equal(pickle.loads(pickle.dumps(att)).std, att.std)
    assert len(att.plot().axes) == 6
    assert "1,501 rows filtered, sensor to east-north-up" in repr(att)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gyro": SIM.gyro.T}, "gyro has shape .* Transpose"),
        ({"mag": SIM.mag[1:]}, r"mag has shape \(1500, 3\)"),
        ({"mag": 0 * SIM.mag}, "Leave mag out"),
        ({"accel": np.nan * SIM.accel}, "accel has no usable row"),
        ({"accel": np.inf * SIM.accel}, "infinity"),
        ({"frame": "nwu"}, "frame"),
        ({"t": []}, "empty"),
    ],
)
def test_bad_input_is_named(change, message):
    given = dict(zip(("t", "gyro", "accel", "mag"), SIM.log, strict=True))
    with pytest.raises(ka.InputError, match=message):
        ka.nav.attitude(**given | change)


@pytest.mark.parametrize(
    ("t", "message"), [(SIM.t * 1000, "milliseconds"), (np.round(SIM.t, 1), "stamp of the row")]
)
def test_suspect_stamps_draw_a_warning(t, message):
    with pytest.warns(KalmanacWarning) as caught:
        ka.nav.attitude(t, *SIM.log[1:])
    assert any(message in str(warning.message) for warning in caught)


def live(sim, **options):
    ahrs, rotations, stds = ka.nav.AttitudeFilter(**options), [], []
    for sample in zip(*sim.log[: 3 + options.get("magnetometer", True)], strict=True):
        ahrs.update(*sample)
        rotations.append(ahrs.rotation)
        stds.append(ahrs.std)
    return ahrs, Rotation.concatenate(rotations), np.array(stds)


@pytest.mark.parametrize("seed", range(3))
def test_the_live_filter_finds_itself_in_motion(seed):
    sim = carried(seconds(20, 50), seed=seed)
    _, rotation, std = live(sim)
    assert sim.tilt(rotation)[sim.t > 5].max() < 4
    assert sim.total(rotation)[sim.t > 15].max() < 3
    assert np.abs(sim.errors(rotation) / np.degrees(std))[sim.t > 0.1].max() < 4


def test_the_live_filter_is_the_model():
    sim = SIM.rows(slice(400))
    ahrs, rotation, _ = live(sim, magnetometer=False)
    u, t = inputs(sim.gyro, sim.accel, None), np.append(-1e-3, sim.t)
    whole = ka.filter(ka.nav.attitude_model(magnetometer=False), np.zeros((401, 5)), u=u, t=t)
    assert_allclose(rotation.as_quat(scalar_first=True), whole.x[1:, :4], atol=1e-9)
    assert_allclose(ahrs.gyro_bias, whole.x[-1, 4:7], atol=1e-9)


def test_a_refused_sample_and_a_copy_leave_the_live_filter_alone():
    ahrs, *_ = live(SIM.rows(slice(50)))
    before = ahrs.rotation.as_quat()
    with pytest.raises(ka.InputError, match="before the last sample"):
        ahrs.update(0.1, [1, 0, 0], UP)
    with pytest.raises(ka.InputError, match="accel has shape"):
        ahrs.update(1.0, [1, 0, 0], [0, 9.81])
    for twin in (copy.copy(ahrs), pickle.loads(pickle.dumps(ahrs))):
        twin.update(0.5, [1, 0, 0], UP)
        assert not np.array_equal(twin.rotation.as_quat(), before)
    assert_array_equal(ahrs.rotation.as_quat(), before)


def test_the_live_filter_names_a_wrong_unit():
    sim = carried(seconds(5.1, 20))
    with pytest.warns(KalmanacWarning, match="looks like g"):
        live(sim._replace(accel=sim.accel / 9.81))
