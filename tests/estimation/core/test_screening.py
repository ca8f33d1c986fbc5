"""Gates, robust weights, and recovery from a lock-out."""

import numpy as np
import pytest
from oracles import BACKENDS, FORMS, assert_close
from scipy.stats import chi2

import kalmanac as ka

both_backends = pytest.mark.parametrize("backend", BACKENDS)


def level(Q=1e-4, **limits):
    sensors = {"gauge": ka.Sensor(H=1, R=1, **limits)}
    return ka.Model(ka.dynamics.Linear(F=1, Q=Q), sensors, x0=0, P0=1)


def known(R, **limits):
    """With no doubt about the state, the innovation is the reading and S is R."""
    m = len(R)
    sensors = {"z": ka.Sensor(H=np.eye(m), R=R, **limits)}
    still = ka.dynamics.Linear(F=np.eye(m), Q=np.zeros((m, m)))
    return ka.Model(still, sensors, x0=np.zeros(m), P0=np.zeros((m, m)))


@both_backends
def test_the_limit_follows_the_number_of_components_present(backend):
    z = np.full((6, 3), np.nan)
    for m, limit in enumerate([6.634896601, 9.210340372, 11.34486673], 1):
        z[2 * m - 2 : 2 * m, :m] = np.sqrt(limit / m) * np.array([[1 - 1e-8], [1 + 1e-8]])
    est = ka.filter(known(np.eye(3)), z, gate=0.99, backend=backend)
    assert est.rejected.tolist() == [False, True] * 3


def test_a_pair_is_rejected_though_each_part_looks_ordinary():
    est = ka.filter(known([[2, 1.8], [1.8, 2]], gate=0.99), [[1.5, -1.5], [1.5, 1.5]])
    assert est.nis[0] == pytest.approx(22.5)
    assert est.rejected.tolist() == [True, False]


@both_backends
@pytest.mark.parametrize("limit", [{"gate": 0.997}, {"max_innovation": 9}, {"max_change": 9}])
def test_a_lone_spike_acts_as_a_missing_value(backend, limit):
    z = np.random.default_rng(0).normal(0, 0.5, 30)
    spiked, holed = np.where(np.arange(30) == 20, [[50], [np.nan]], z)
    for estimator in (ka.filter, ka.smooth):
        est, expected = (
            estimator(level(**limit), spiked, backend=backend),
            estimator(level(), holed),
        )
        assert np.flatnonzero(est.rejected).tolist() == [20]
        for field in ("x", "P", "K", "loglik"):
            assert_close(getattr(est, field), getattr(expected, field))


@pytest.mark.parametrize("form", ["auto", *FORMS])
@pytest.mark.parametrize("limit", [{"gate": 0.997}, {"max_innovation": 9}, {"robust": 0.997}])
def test_a_gate_that_locks_out_warns_and_recovers(form, limit):
    z = np.repeat([0.0, 50], [20, 30])
    for estimator in (ka.filter, ka.smooth):
        with pytest.warns(ka.KalmanacWarning, match="locked out.*row 20"):
            est = estimator(level(**limit), z, form=form)
        assert abs(est.x[-1, 0] - 50) < 1
        assert abs(est.x[10, 0]) < 1


def test_an_online_filter_recovers_in_the_same_way():
    z, kf = np.repeat([0.0, 50], [20, 30]), ka.Filter(level(), gate=0.997)

    def run():
        for reading in z:
            kf.update(reading)
            kf.predict()

    with pytest.warns(ka.KalmanacWarning, match="row 20"):
        run()
    with pytest.warns(ka.KalmanacWarning):
        assert_close(kf.x, ka.filter(level(), z, gate=0.997).x[-1])


@both_backends
def test_a_robust_sensor_widens_s_until_the_reading_lies_on_its_limit(backend):
    limit = chi2.ppf(0.99, 1)
    est = ka.filter(level(robust=0.99), [20.0], backend=backend)
    S = 20**2 / limit
    assert (est.x[0, 0], est.P[0, 0, 0]) == pytest.approx((20 / S, 1 - 1 / S))
    assert est.weight[0] == pytest.approx(2 / S)
    assert not est.rejected[0]


def test_a_gate_lets_in_what_a_diffuse_state_cannot_predict():
    model = ka.Model.linear(F=[[1, 1], [0, 1]], Q=np.zeros((2, 2)), H=[[1, 0]], R=1)
    est = ka.filter(model, [1e6, 2e6, 3e6, 9e6, 5e6], gate=0.99)
    assert np.flatnonzero(est.rejected).tolist() == [3]


def test_series_side_by_side_are_gated_each_on_its_own():
    z = np.zeros((9, 12, 1))
    z[np.arange(9), np.arange(9) + 2] = 50
    est = ka.filter(level(gate=0.99), z, backend="native")
    assert (est.rejected == (z[..., 0] > 0)).all()
    assert not est.x.any()
