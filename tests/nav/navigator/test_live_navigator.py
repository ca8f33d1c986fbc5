"""`Navigator` on simulated trips, against their truth and against the batch."""

import copy
import pickle

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trips import ARM, BLOCK, PLACE, navigate, rows, trip

import kalmanac as ka
from kalmanac.errors import KalmanacWarning


@pytest.fixture(scope="module")
def drive():
    return trip(BLOCK[:9])


def row(table, k):
    return {name: column[k] for name, column in table.items()}


def feed(nav, imu, receiver, start=0.0, end=np.inf, late=0.0):
    """Give the samples in [start, end), each followed by the readings that have arrived by then."""
    gyro, accel = (np.column_stack([imu[k + axis] for axis in "xyz"]) for k in ("gyro_", "accel_"))
    stamps = np.unique(receiver["t"])
    arrival = np.searchsorted(imu["t"], stamps + late - 1e-9)
    for k in np.flatnonzero((imu["t"] >= start) & (imu["t"] < end)):
        nav.imu(imu["t"][k], gyro[k], accel[k])
        for j in np.flatnonzero(arrival == k):
            if "sat" in receiver:
                nav.ranges(rows(receiver, receiver["t"] == stamps[j]))
            else:
                nav.fix(**row(receiver, j))
    return nav


def offset(nav, place):
    return np.array(pymap3d.geodetic2ned(nav.lat_deg, nav.lon_deg, nav.height, *place))


def error(nav, truth):
    return offset(nav, [np.interp(nav.t, truth["t"], truth[name]) for name in PLACE])


@pytest.fixture(scope="module")
def live(drive):
    return feed(ka.nav.Navigator(lever_arm=ARM), drive.imu, drive.fixes)


def test_it_aligns_itself_and_ends_where_the_batch_does(drive, live):
    batch = navigate(drive.imu, drive.fixes)
    assert 6 < live.aligned_at < 13  # It drives off at 6 s.
    assert (np.abs(error(live, drive.truth)) < 3 * live.position_std).all()
    assert np.abs(offset(live, [getattr(batch, name)[-1] for name in PLACE])).max() < 0.1
    assert_allclose(live.rpy, batch.rpy[-1], atol=0.01)
    assert_allclose(live.position_std, batch.position_std[-1], rtol=0.2)


def test_it_says_what_it_does_not_know_yet(drive):
    nav = ka.nav.Navigator(lever_arm=ARM)
    assert np.isnan([nav.lat_deg, *nav.velocity, *nav.rpy]).all()
    assert nav.rotation is None
    assert "waiting" in repr(nav)
    feed(nav, drive.imu, drive.fixes, end=4)
    assert nav.aligned_at == np.inf
    assert nav.attitude_std[2] > 1
    assert "no heading" in repr(nav)


@pytest.mark.parametrize("late", [0.3, 2.0])
def test_a_late_fix_counts_for_its_own_time(drive, late):
    """At 12 m/s, taking it for the present would cost 3.6 or 24 m, or be learned as a lag."""
    nav = feed(ka.nav.Navigator(lever_arm=ARM), drive.imu, drive.fixes, late=late)
    assert (np.abs(error(nav, drive.truth)) < np.minimum(3 * nav.position_std, 1.2)).all()
    assert abs(nav.imu_delay) < late / 3


def test_a_copy_goes_on_as_the_original_would_and_does_not_grow(drive, live):
    half = feed(ka.nav.Navigator(lever_arm=ARM), drive.imu, drive.fixes, end=25.03)
    stored = pickle.dumps(half)
    for resumed in (pickle.loads(stored), copy.copy(half)):
        feed(resumed, drive.imu, drive.fixes, start=25.03)
        assert_array_equal([resumed.lat_deg, *resumed.rpy], [live.lat_deg, *live.rpy])
    assert half.t < 25.03
    assert len(pickle.dumps(live)) < 1.02 * len(stored)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda nav: nav.imu(1.0, [0, 0, 0], [0, 0, -9.8]), "already reached"),
        (lambda nav: nav.imu(60.0, [0, 0], [0, 0, 0, -9.8]), "gyro has shape"),
        (lambda nav: nav.imu(60.0, [0, 0, np.inf], [0, 0, -9.8]), "gyro"),
        (lambda nav: nav.imu(np.nan, [0, 0, 0], [0, 0, -9.8]), "t"),
        (lambda nav: nav.fix(t=53.0, lat_deg=4700.0, lon_deg=8.0), "decimal degrees"),
        (lambda nav: nav.fix(t=53.0, lat_deg=47.0, lon_deg=8.0, sd_n=-1.0), "not negative"),
        (lambda nav: nav.fix(t=1.7e9, lat_deg=47.0, lon_deg=8.0), "one clock"),
        (lambda nav: nav.ranges({"t": [53.0]}), "has been given fixes"),
    ],
)
def test_a_call_that_is_refused_changes_nothing(live, call, message):
    before = pickle.dumps(live)
    with pytest.raises(ka.KalmanacError, match=message):
        call(live)
    assert pickle.dumps(live) == before


def test_fixes_that_are_stale_or_empty_are_left_out(drive, live):
    nav = copy.copy(live)
    with pytest.warns(KalmanacWarning, match="behind the IMU"):
        nav.fix(**row(drive.fixes, 3))
    nav.fix(t=nav.t, lat_deg=0, lon_deg=0, height=None)
    assert nav.lat_deg == live.lat_deg


def test_it_follows_the_fixes_when_the_imu_falls_silent(drive):
    nav = feed(ka.nav.Navigator(lever_arm=ARM), drive.imu, drive.fixes, end=30)
    later = [row(drive.fixes, k) for k in np.flatnonzero(drive.fixes["t"] >= 30)]
    with pytest.warns(KalmanacWarning, match="IMU has been silent"):
        _ = [nav.fix(**fix) for fix in later]
    assert nav.t == pytest.approx(50)
    assert np.linalg.norm(error(nav, drive.truth)) < 4


def test_it_takes_ranges_an_epoch_at_a_time():
    drive = trip(BLOCK[:7], gnss_rate=1)
    nav = feed(ka.nav.Navigator(lever_arm=ARM), drive.imu, drive.ranges, late=0.2)
    assert (np.abs(error(nav, drive.truth)) < 3 * nav.position_std).all()
    assert nav.position_std.max() < 5
    assert (nav.rotation * drive.truth["rotation"][-1].inv()).magnitude() < 0.05
    assert np.isfinite(nav.clock_offset)
