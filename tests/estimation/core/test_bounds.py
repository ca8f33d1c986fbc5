"""Bounds on states, against the truncated normal and a reactor that defeats the plain EKF."""

import numpy as np
import pytest
from oracles import FORMS, assert_close
from scipy import stats

import kalmanac as ka

NUMPY = {"backend": "numpy"}
TANK = ka.Model.linear(
    F=[[1, 1], [0, 0.9]], Q=0.05 * np.eye(2), H=[[1, 0]], R=1, x0=[1, 0], P0=[[1, 0.5], [0.5, 1]]
).replace(states=["level", "flow"], period=1, bounds={"level": (0, None)})
DRAINING = np.array([1.0, 0.2, -1, -0.5, np.nan, np.nan, -2, 0.3, 1.5])


def reacted(x, u, dt):
    """2A → B at the rate 0.16 A² (Haseltine and Rawlings, 2005)."""
    A = x[0] / (1 + 0.32 * dt * x[0])
    return np.array([A, x[1] + (x[0] - A) / 2])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("z", "high"), [(-3, np.inf), (-60, np.inf), (4, 1.2), (9, 1.001)])
def test_a_cut_has_the_moments_of_the_truncated_normal(z, high, form):
    low = 0.999 if high < 1.1 else 0
    free = ka.filter(TANK.replace(bounds=None), [z], **NUMPY)
    (x,), (P,), sigma = free.x, free.P, free.std[0, 0]
    # SciPy's own moments lose their digits in a far tail.
    grid = np.linspace(low, min(high, max(x[0], 0) + 6 / max(1, -x[0] / 8)), 200_001)
    weights = np.exp((logs := stats.norm.logpdf(grid, x[0], sigma)) - logs.max())
    weights[[0, -1]] /= 2
    mean = np.average(grid, weights=weights)
    variance, slope = np.average((grid - mean) ** 2, weights=weights), P[0] / P[0, 0]
    est = ka.filter(TANK.replace(bounds={"level": (low, high)}), [z], form=form, **NUMPY)
    assert_close(est.x[0], x + slope * (mean - x[0]), 1e-6)
    assert_close(est.P[0], P + np.outer(slope, slope) * (variance - P[0, 0]), 1e-6)
    assert est.P[0, 0, 0] == pytest.approx(variance, 1e-5)


def test_a_bound_is_not_counted_again_at_each_step():
    still = ka.Model.linear(F=1, Q=0, H=1, R=1, x0=0, P0=1, bounds={"x0": (0, None)})
    est = ka.filter(still, np.full(50, np.nan), **NUMPY)
    assert_close([est.x[-1, 0], est.std[-1, 0]], [stats.halfnorm.mean(), stats.halfnorm.std()])


def test_far_bounds_change_nothing():
    far = ka.smooth(TANK.replace(bounds={"flow": (-99, 99)}), DRAINING, **NUMPY)
    assert_close(far.x, ka.smooth(TANK.replace(bounds=None), DRAINING, **NUMPY).x)


@pytest.mark.parametrize("prior", [{}, {"x0": None, "P0": None}])
def test_every_front_end_keeps_them_alike(prior):
    model, read = TANK.replace(**prior), np.flatnonzero(~np.isnan(DRAINING))
    est, kf = ka.filter(model, DRAINING, **NUMPY), ka.Filter(model, lag=3, **NUMPY)
    for k in read:
        kf.update(DRAINING[k], t=k)
        assert kf.x_lagged[0] >= 0
    smoothed = ka.smooth(model, DRAINING, **NUMPY)
    for x in (est.x, est.x_pred[2:], smoothed.x, est.forecast(9).x, smoothed.sample(3, rng=0)):
        assert x[..., 0].min() >= 0
    gappy = ka.smooth(model, DRAINING[read], t=read, **NUMPY)
    assert_close(ka.smooth(model, DRAINING, form="ud", **NUMPY).x, smoothed.x, 1e-7)
    assert_close(kf.x, gappy.x[-1], 1e-7)


def test_each_of_many_series_meets_its_own_bounds():
    Z = np.random.default_rng(0).normal(0.5, 1, (9, 8, 1))
    many = ka.filter(TANK, Z, backend="native")
    assert_close(many.x[5], ka.filter(TANK, Z[5], **NUMPY).x)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_the_reactor_reaches_the_true_pressures(method):
    model = ka.Model.nonlinear(
        f=reacted, h=lambda x: x[0] + x[1], Q=1e-6 * np.eye(2), R=0.01, x0=[0.1, 4.5],
        P0=36 * np.eye(2), states=["A", "B"], period=0.1,
    )  # fmt: skip
    run = ka.simulate(model.replace(x0=[3, 1], P0=np.zeros((2, 2))), 100, rng=0, **NUMPY)
    assert ka.filter(model, run.z, **NUMPY).x[-1, 0] < -2
    est = ka.filter(model.replace(bounds=dict.fromkeys("AB", (0, None))), run.z, method=method)
    assert (np.abs(est.x - run.x)[-1] < np.minimum(3 * est.std[-1], 0.03)).all()


@pytest.mark.parametrize("method", ["iekf", "ukf"])
def test_no_function_is_called_out_of_bounds(method):
    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x - 0.01 * np.sqrt(x), h=np.log, Q=1e-4, R=0.01, x0=1, P0=9
    )
    z = np.log([0.05, 0.048, 0.046, 0.044])
    with pytest.raises(ka.NumericalError):
        ka.filter(model, z, method=method, **NUMPY)
    est = ka.filter(model.replace(bounds={"x0": (0, None)}), z, method=method, **NUMPY)
    assert (est.x > 0).all()
    assert abs(est.x[-1, 0] - 0.044) < 3 * est.std[-1, 0] < 3


def test_a_simulation_stays_within_them():
    model = ka.Model.linear(F=1, Q=1, H=1, R=1, x0=0, P0=1, bounds={"x0": (0, 9)})
    x = ka.simulate(model, 40, runs=2000, rng=0).x
    assert 0 < x.min() < x.max() < 9
    assert stats.kstest(x[:, 0, 0], stats.halfnorm.cdf).pvalue > 0.01


def test_a_model_file_holds_bounds_and_a_stationary_prior(tmp_path):
    model = TANK.replace(F=[[0.5, 1], [0, 0.9]], P0="stationary")
    ka.save_model(model, tmp_path / "tank.toml")
    again = ka.load_model(tmp_path / "tank.toml")
    assert again.bounds == {"level": (0, None)}
    assert_close(again.replace(Q=0.1 * np.eye(2)).P0, 2 * model.P0)


@pytest.mark.parametrize(
    "bounds", [[0, 1], {"depth": (0, 1)}, {"level": 0}, {"level": (2, 1)}, {"level": (2, None)}]
)
def test_bounds_that_make_no_sense_are_refused(bounds):
    with pytest.raises(ka.InputError, match="bounds"):
        TANK.replace(bounds=bounds)
