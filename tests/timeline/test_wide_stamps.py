"""Stamps at the edge of what 64 bits hold."""

import datetime

import numpy as np
import pytest

import kalmanac as ka

WALK = ka.Model.continuous(A=0, Qc=1, H=1, R=1, x0=0, P0=1)
NOTHING = [np.nan] * 3
NOW = 1_700_000_000_123_456_789
DAYS = np.array([0, 1, 150_000])


@pytest.mark.parametrize(
    ("t", "elapsed"),
    [
        (np.array([NOW, NOW + 1, NOW + 3], object), [0, 1, 3]),
        (np.ma.array([NOW, NOW + 1, NOW + 3]), [0, 1, 3]),
        ([-(6 * 10**18), 1 - 6 * 10**18, 6 * 10**18], [0, 1, 12e18]),
        (np.datetime64("1700-01-01") + DAYS, DAYS * 86_400),
        ([datetime.timedelta(int(days)) for days in DAYS], DAYS * 86_400),
    ],
)
def test_a_walk_spreads_by_the_time_that_passed(t, elapsed):
    expected = 1 + np.array(elapsed, float)
    assert np.allclose(ka.filter(WALK, NOTHING, t=t).P.ravel(), expected, rtol=1e-12)


def test_a_filter_crosses_four_centuries():
    kf = ka.Filter(WALK)
    for t in np.datetime64("1700-01-01") + DAYS:
        kf.update(None, t=t)
    assert np.isclose(kf.P[0, 0], 1 + DAYS[-1] * 86_400, rtol=1e-12)


@pytest.mark.parametrize("first", [2**63, 2**70])
def test_rounding_of_whole_stamps_draws_a_warning(first):
    with pytest.warns(UserWarning, match="Subtract the first stamp"):
        ka.filter(WALK, NOTHING, t=[first, first + 1, first + 3])


def test_dates_out_of_range_are_refused():
    with pytest.raises(ka.InputError, match="1678"):
        ka.filter(WALK, NOTHING, t=[datetime.date(1500 + k, 1, 1) for k in range(3)])
    est = ka.filter(WALK, NOTHING, t=np.arange("2000", "2003", dtype="datetime64[Y]"))
    for dt in (None, np.timedelta64(365, "D")):
        with pytest.raises(ka.InputError, match="2261"):
            est.forecast(300, dt=dt)
