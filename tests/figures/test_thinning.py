import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kalmanac.figures.thinning import envelope, line_rows, mark_rows


@given(seed=st.integers(0, 999), rows=st.integers(1, 3000), points=st.integers(8, 400))
def test_every_point_has_a_kept_neighbour_as_high_and_one_as_low(seed, rows, points):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.exponential(size=rows) ** 3)
    y = np.where(rng.random(rows) < 0.2, np.nan, rng.standard_cauchy(rows))
    kept = line_rows(x, y, points)
    near = np.abs(x[:, None] - x[kept]) <= np.ptp(x) / (points // 2)
    present = ~np.isnan(y)
    assert (near & (y[kept] >= y[:, None])).any(axis=1)[present].all()
    assert (near & (y[kept] <= y[:, None])).any(axis=1)[present].all()
    assert len(kept) <= points + 2


def test_a_burst_of_rows_does_not_take_the_columns_of_a_quiet_stretch():
    x = np.append(np.linspace(0, 1, 100_000), np.arange(2.0, 100))
    y = np.zeros(len(x))
    y[[-80, -50, -20]] = 1, 3, 2
    assert set(y[line_rows(x, y, 200)]) == {0, 1, 2, 3}


def test_a_wide_gap_stays_open_and_scattered_ones_do_not_erase_the_line():
    x = np.arange(100_000.0)
    y = np.where((x % 10 > 0) | ((x > 40_000) & (x < 50_000)), np.nan, np.sin(x))
    kept = line_rows(x, y, 1000)
    gaps = x[kept][np.isnan(y[kept])]
    assert 40_000 <= gaps.min() < gaps.max() < 50_000


def test_a_track_keeps_an_excursion_along_either_axis():
    angle = np.linspace(0, 20, 50_000)
    x, y = np.cos(angle), np.sin(angle)
    x[1234], y[40_000] = 9, -9
    assert {0, 1234, 40_000, 49_999} <= set(line_rows(x, y, 100))


def test_a_thinned_band_covers_the_whole_one():
    rng = np.random.default_rng(1)
    x, low = np.arange(20_000.0), rng.standard_cauchy(20_000)
    high = low + rng.exponential(size=20_000)
    rows, lower, upper = envelope(x, low, high, 300)
    assert len(rows) <= 300
    assert (np.interp(x, x[rows], lower) <= low).all()
    assert (np.interp(x, x[rows], upper) >= high).all()


@pytest.mark.parametrize("points", [64, 5000])
def test_lone_marks_outlive_a_cloud(points):
    x, y = np.arange(200_000.0), np.random.default_rng(2).uniform(-1, 1, 200_000)
    loners = [1000, 60_000, 120_000, 180_000]
    y[loners] = 9, -7, 6, 10
    kept = mark_rows(x, y, points)
    assert set(loners) <= set(kept)
    assert len(kept) <= points + 4
