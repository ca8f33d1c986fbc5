import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm

import kalmanac as ka

LEVEL = ka.Model.linear(F=1, H=1, Q=1, R=1)


def walks(count, rows, seed=0):
    """Series in units that lie decades apart. Every third does not walk at all."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(count, rows)) * 0.4 * (np.arange(count) % 3 > 0)[:, None]
    z = np.cumsum(steps, axis=1) + rng.normal(size=(count, rows))
    z[rng.random(z.shape) < 0.05] = np.nan
    return (z * 10 ** rng.uniform(-3, 3, (count, 1)))[..., None]


def assert_alike(fit, alone):
    assert (fit.converged, fit.at_zero, fit.readings) == (True, alone.at_zero, alone.readings)
    assert fit.loglik == pytest.approx(alone.loglik, abs=1e-6)
    for name in set(fit.parameters) - set(fit.at_zero):
        assert fit.parameters[name] == pytest.approx(alone.parameters[name], rel=1e-3)
        assert fit.stderr[name] == pytest.approx(alone.stderr[name], rel=1e-2)


def test_each_fit_is_the_one_that_its_series_gets_alone():
    Z = walks(18, 120)
    fits = ka.tune(LEVEL, Z, each=True)
    assert 0 < sum(bool(fit.at_zero) for fit in fits) < len(Z)
    for fit, z in zip(fits, Z, strict=True):
        assert_alike(fit, ka.tune(LEVEL, z))
        peer = sm.tsa.UnobservedComponents(z, "llevel", use_exact_diffuse=True)
        peer.ssm.tolerance = 0  # It would freeze P early on a series in small units.
        assert fit.loglik == pytest.approx(peer.loglike([fit.model.R.item(), fit.model.Q.item()]))
    stored = pickle.loads(pickle.dumps(fits))
    assert stored[1].interval()["R"] == pytest.approx(ka.tune(LEVEL, Z[1]).interval()["R"], 1e-3)
    assert stored.to_frame()["R_stderr"].to_list() == [fit.stderr["R"] for fit in fits]


@pytest.mark.parametrize("timed", [False, True])
def test_logs_keep_their_own_lengths_inputs_and_stamps(timed):
    model, rng = ka.Model.continuous(A=0, B=1, Qc=1, H=1, R=1, x0=0, P0=1), np.random.default_rng(1)
    us = [rng.normal(size=rows) for rows in (90, 60, 120)]
    ts = [np.arange(len(u)) * (1.0 + i) if timed else None for i, u in enumerate(us)]
    zs = [ka.simulate(model, len(u), u=u, t=t, rng=rng).z for u, t in zip(us, ts, strict=True)]
    fits = ka.tune(model, zs, u=us, t=ts if timed else None, each=True)
    for fit, z, u, t in zip(fits, zs, us, ts, strict=True):
        assert_alike(fit, ka.tune(model, z, u=u, t=t))


def test_a_function_is_fitted_to_each_series_too():
    Z = walks(2, 60)[1:]
    (fit,) = ka.tune(lambda q: LEVEL.replace(Q=q), Z, start={"q": 1}, each=True)
    assert fit.loglik == pytest.approx(ka.tune(LEVEL, Z[0], free="Q").loglik)


def test_bad_series_do_not_stop_the_rest():
    Z = walks(5, 80)
    Z[1], Z[3] = np.nan, 7.0
    with warnings.catch_warnings(record=True, action="always") as said:
        fits = ka.tune(LEVEL, Z, each=True)
    assert [fit.converged for fit in fits] == [True, False, True, False, True]
    assert "missing" in fits[1].notes[0]
    assert "no noise at all" in fits[3].notes[0]
    (warning,) = said
    assert "2 of 5 fits are in doubt (series 1, 3)" in str(warning.message)
