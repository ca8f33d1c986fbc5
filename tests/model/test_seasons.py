import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.dynamics import ODE, Constant, Linear, RandomWalk, Seasonal

NUMPY = {"backend": "numpy"}


def structural(*blocks, sigma=0.5):
    seen = " + ".join(block.name for block in blocks)
    return ka.Model(blocks, {"y": ka.Sensor(measures=seen, sigma=sigma)})


@pytest.mark.parametrize("period", [2, 4, 7])
def test_a_full_set_is_the_mean_of_each_season_and_has_no_unseen_state(period):
    table = np.random.default_rng(period).normal(size=(5, period)) + 3 * np.arange(period)
    model = structural(Constant("level"), Seasonal("season", period=period))
    assert len(model.states) == ka.observability(model).rank == period
    est = ka.smooth(model, table.ravel(), **NUMPY)
    assert_allclose(est.x[:period, 1], table.mean(axis=0) - table.mean(), atol=1e-9)
    assert_allclose(est.std[:, 1], 0.5 * np.sqrt((period - 1) / table.size))


def test_a_period_of_no_whole_rows_matches_statsmodels():
    z = np.random.default_rng(0).normal(size=50) + np.sin(np.arange(50) * 2 * np.pi / 7.3)
    seasons = [{"period": 7.3, "harmonics": 2}]
    peer = sm.tsa.UnobservedComponents(z, "llevel", freq_seasonal=seasons, use_exact_diffuse=True)
    theirs = peer.smooth([0.25, 0.1, 0.02])
    model = structural(
        RandomWalk("level", q=0.1), Seasonal("cycle", period=7.3, harmonics=2, q=0.02)
    )
    est = ka.smooth(model, z, **NUMPY)
    assert est.loglik == pytest.approx(theirs.llf)
    assert_allclose(est.x[:, 1], theirs.freq_seasonal[0].smoothed, atol=1e-8)


def test_the_harmonic_of_two_steps_crosses_gaps_and_joins_other_dynamics():
    t, z = np.array([0, 1, 2, 3, 6, 9, 10, 12]), np.random.default_rng(1).normal(size=8)
    season, filled = Seasonal("season", period=4, q=0.1), np.full(13, np.nan)
    filled[t] = z
    gaps = ka.filter(structural(RandomWalk("level", q=1), season), z, t=t, **NUMPY)
    sensors = {"y": ka.Sensor(measures="level + season", sigma=0.5)}
    rows = ka.filter(
        ka.Model(Linear(F=1, Q=1) + season, sensors, states=["level"]), filled, **NUMPY
    )
    assert_allclose(gaps.x[-1], rows.x[-1], atol=1e-10)
    for base in (Linear(F=1, Q=1, period=0.5), ODE(dxdt=lambda x, u: -x, Qc=1)):
        with pytest.raises(ka.InputError, match="fewer harmonics"):
            ka.Model(base + season.replace(sigma=1), sensors, states=["level"], x0=0, P0=1)


def test_the_step_says_how_many_harmonics_the_rows_can_show():
    assert len(Seasonal("year", period=1, step=1 / 12).states) == 11
    assert len(Seasonal("day", period=np.timedelta64(1, "D")).states) == 23
    with pytest.raises(ka.InputError, match="step="):
        Seasonal("year", period=1)
