"""Tight coupling, and `gnss` without an IMU, on simulated trips."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trips import level_rms, navigate, position_error, rows, trip, without

import kalmanac as ka
from kalmanac.nav.ins.diagnosis import _worst_run


@pytest.fixture(scope="module")
def drive():
    return trip(lever_arm=(0, 0, 0), gnss_rate=2)


@pytest.fixture(scope="module")
def clean(drive):
    return ka.nav.gnss(drive.ranges)


def moved(nav, truth, start, end):
    """How far the error moves, which leaves out the satellites' steady biases."""
    error = position_error(nav, truth)[np.searchsorted(nav.t, [start, end])]
    return level_rms(error[1] - error[0])


def test_three_satellites_do_better_than_none(drive):
    ranges, drifts = drive.ranges, []
    now = rows(ranges, ranges["t"] == 50)
    highest = now["sat"][np.argsort(-now["elevation"])]
    for count in (3, 0):
        kept = (ranges["t"] <= 50) | np.isin(ranges["sat"], highest[:count])
        nav = navigate(drive.imu, rows(ranges, kept), lever_arm=(0, 0, 0))
        assert (np.abs(position_error(nav, drive.truth)) < 4 * nav.position_std).all()
        drifts.append(moved(nav, drive.truth, 50, 90))
    assert drifts[0] < min(2, drifts[1] / 3)


def test_errors_match_the_claims():
    """24 nearly independent scores, whose mean square leaves this band once in 500 times."""
    scores = []
    for seed in range(8):
        drive = trip([[0, 5, 0], [30, 10, 1]], rng=seed, lever_arm=(0, 0, 0), imu_rate=2)
        nav = ka.nav.gnss(drive.ranges)
        scores.append(position_error(nav, drive.truth)[-1] / nav.position_std[-1])
    assert 0.33 < np.mean(np.square(scores)) < 2.14


def test_reflections_are_resisted(drive, clean):
    """A third of the sky reads 40 m long for half a minute."""
    ranges = drive.ranges
    hidden = np.isin(ranges["sat"], np.unique(ranges["sat"])[::3])
    late = 40.0 * (hidden & (ranges["t"] > 30) & (ranges["t"] < 60))
    nav = ka.nav.gnss(ranges | {"pseudorange": ranges["pseudorange"] + late})
    assert np.abs(nav.estimate.x[:, :2] - clean.estimate.x[:, :2]).max() < 1.5


def test_a_millisecond_step_of_the_clock_moves_nothing(drive, clean):
    stepped = drive.ranges["pseudorange"] + 299_792.458 * (drive.ranges["t"] > 40)
    nav = ka.nav.gnss(drive.ranges | {"pseudorange": stepped})
    assert_allclose(nav.estimate.x[:, :3], clean.estimate.x[:, :3], atol=0.01)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_step_of_the_clock_that_passes_for_reflections_is_named(drive, clean, smooth):
    ranges = {name: column for name, column in drive.ranges.items() if name != "range_rate"}
    noise = np.random.default_rng(0).normal(0, 2, len(ranges["t"]))
    stepped = ranges["pseudorange"] + noise + 30.0 * (ranges["t"] >= 40)
    found = ka.nav.gnss(ranges | {"pseudorange": stepped}, smooth=smooth).diagnose().findings[0]
    assert (found.cause, found.time) == ("jump", 40)
    assert found.size == pytest.approx(30, abs=3)
    assert not clean.diagnose().findings


def test_an_epoch_uses_no_later_data(drive, clean):
    part = ka.nav.gnss(rows(drive.ranges, drive.ranges["t"] <= 20))
    assert_allclose(part.estimate.x[:, :6], clean.estimate.x[: len(part.t), :6], atol=1e-6)


def test_the_odometer_carries_two_satellites_round_a_corner(drive):
    ranges = drive.ranges
    few = rows(ranges, (ranges["t"] <= 70) | np.isin(ranges["sat"], ranges["sat"][:2]))
    alone = moved(ka.nav.gnss(few), drive.truth, 70, 90)
    assert moved(ka.nav.gnss(few, odometry=drive.odometry), drive.truth, 70, 90) < min(3, alone / 3)


def test_the_smoother_is_surer_and_ends_where_the_filter_does(drive):
    ranges = without(drive.ranges, 30, 35)
    filtered, smoothed = ka.nav.gnss(ranges), ka.nav.gnss(ranges, smooth=True)
    assert (smoothed.position_std <= filtered.position_std + 1e-6).all()
    assert_allclose(smoothed.estimate.x[-1, :6], filtered.estimate.x[-1, :6], atol=1e-6)


@pytest.mark.parametrize("absent", ["sd_", "cn0_dbhz", "sat_v", "range_rate"])
def test_each_optional_column_may_be_absent(drive, clean, absent):
    nav = ka.nav.gnss({k: v for k, v in drive.ranges.items() if not k.startswith(absent)})
    assert_array_equal(nav.t, drive.fixes["t"])
    assert (np.abs(position_error(nav, drive.truth)) < 4 * nav.position_std).all()
    assert level_rms(position_error(nav, drive.truth)) < 1.3 * level_rms(
        position_error(clean, drive.truth)
    )


def test_there_is_no_attitude_without_an_imu(clean):
    with pytest.raises(AttributeError, match="need an IMU"):
        _ = clean.rpy
    assert "yaw" not in clean.to_frame().columns


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r | {f"sat_{a}": r[f"sat_{a}"] / 1e3 for a in "xyz"}, "in metres, in ECEF"),
        (lambda r: r | {"range_rate": r["range_rate"] / -0.1903}, "Doppler shift in Hz"),
        (lambda r: rows(r, np.isin(r["sat"], r["sat"][:3])), "takes four satellites"),
        (lambda r: {k: v for k, v in r.items() if k != "sat"}, 'needs a column "sat"'),
    ],
)
def test_faulty_ranges_are_refused_with_the_cause(drive, change, message):
    with pytest.raises(ka.KalmanacError, match=message):
        ka.nav.gnss(change(drive.ranges))


def _restarting(t):
    return np.random.default_rng(0).normal(0, 30, 1000)[np.rint(2 * t).astype(int)]


@pytest.mark.parametrize(
    ("offset", "drift"),
    [
        (lambda t: 200 * np.sin(t / 4), lambda t: 50 * np.cos(t / 4)),
        (_restarting, lambda t: _restarting(t) / 20),
        (lambda t: 0 * t, lambda t: 90 + 0.1 * t),
    ],
    ids=["slews", "restarts", "is steered in the ranges alone"],
)
def test_what_all_satellites_share_goes_into_the_clock(drive, clean, offset, drift):
    ranges, t = drive.ranges, drive.ranges["t"]
    shared = {"pseudorange": offset(t), "range_rate": drift(t)}
    nav = ka.nav.gnss(ranges | {name: ranges[name] + more for name, more in shared.items()})
    assert level_rms(nav.estimate.x[:, :2] - clean.estimate.x[:, :2]) < 0.3
    assert np.abs(nav.clock_offset - clean.clock_offset - offset(nav.t)).max() < 4


def test_a_receiver_that_stands_still_is_averaged():
    still = trip([[0, 0, 0], [120, 0, 0]], imu_rate=1, gnss_rate=1, sd_velocity=0.02)
    noise = np.random.default_rng(0).normal(0, 8, len(still.ranges["t"]))
    nav = ka.nav.gnss(still.ranges | {"pseudorange": still.ranges["pseudorange"] + noise})
    assert position_error(nav, still.truth)[60:, :2].std(axis=0).max() < 1


def test_a_run_of_refused_epochs_is_found_however_long_the_log():
    t = np.repeat(np.arange(5000.0), 6)
    weight = np.where((t >= 700) & (t <= 710), 0.05, 1.0)
    assert _worst_run(t, weight) == (700, 10)
    assert _worst_run(t, np.where(np.arange(len(t)) % 6, 1.0, weight)) is None  # One satellite.
