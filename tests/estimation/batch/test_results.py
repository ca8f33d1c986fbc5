"""What a run returns: in less memory, in pieces, for many series, simulated, and as a table."""

import pickle

import numpy as np
import pytest
from oracles import (
    BACKENDS,
    TRACK,
    TRACK_PRIOR,
    JointGaussian,
    Problem,
    assert_close,
    random_problem,
)
from scipy.stats import chi2

import kalmanac as ka
from kalmanac.estimation.batch.stream import Stream

PROBLEM = random_problem(0, T=20)
MODEL, ROWS = PROBLEM.model, {"z": PROBLEM.z, "u": PROBLEM.u}


@pytest.mark.parametrize("keep", ["std", "loglik", ["x", "nis"]])
def test_keeping_less_changes_no_field(keep):
    est, full = ka.filter(MODEL, keep=keep, **ROWS), ka.filter(MODEL, **ROWS)
    assert "P" not in est._done.rows
    for field in ("loglik", "std", "x", "P", "nis"):
        assert_close(getattr(est, field), getattr(full, field), 1e-13)


def test_a_result_is_its_own_and_cannot_be_changed():
    z = PROBLEM.z.copy()
    est = ka.filter(MODEL, z, u=PROBLEM.u)
    z[:] = 0
    assert_close(est.innovation, ka.filter(MODEL, **ROWS).innovation)
    with pytest.raises(ValueError, match="read-only"):
        est.x[0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        est.loglik = 0
    assert_close(pickle.loads(pickle.dumps(est)).K, est.K)


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_the_table_has_each_state_beside_its_spread(library):
    est = ka.filter(MODEL, **ROWS)
    table = est.to_frame(library)
    assert list(table.columns) == ["t", "x0", "x0_std", "x1", "x1_std", "x2", "x2_std"]
    assert (table["x1_std"].to_numpy() == np.sqrt(est.P[:, 1, 1])).all()


@pytest.mark.parametrize("prior", [{}, {"x0": None, "P0": None}])
@pytest.mark.parametrize("size", [1, 7])
def test_pieces_of_an_array_give_the_rows_of_the_whole(prior, size):
    model = MODEL.replace(**prior)
    stream, whole = Stream(model), ka.filter(model, **ROWS)
    parts = [
        stream.feed(PROBLEM.z[k : k + size], u=PROBLEM.u[k : k + size]) for k in range(0, 20, size)
    ]
    for field in ("t", "x", "std"):
        assert_close(np.concatenate([getattr(p, field) for p in parts]), getattr(whole, field))
    assert sum(part.loglik for part in parts) == pytest.approx(whole.loglik)


def test_a_piece_that_goes_back_in_time_names_its_row():
    stream = Stream(ka.Model.continuous(A=0, Qc=1, H=1, R=1))
    stream.feed([1, 2, 3], t=[0, 1, 2])
    with pytest.raises(ka.InputError, match="row 4"):
        stream.feed([4, 5], t=[3, 2.5])


@pytest.mark.parametrize("prior", [{}, {"x0": None, "P0": None}])
def test_series_that_miss_the_same_values_share_one_covariance(prior):
    model, rng = MODEL.replace(**prior), np.random.default_rng(0)
    z, u = PROBLEM.z + rng.normal(size=(70, 20, 2)), rng.normal(size=(70, 20, 1))
    est, alone = ka.filter(model, z, u=u), ka.filter(model, z[33], u=u[33])
    assert np.shares_memory(est.P[0], est.P[1])
    for field in ("x", "P", "std", "loglik", "P_pred"):
        assert_close(getattr(est, field)[33], getattr(alone, field))


def test_a_given_gain_needs_a_prior():
    with pytest.raises(ka.InputError, match="x0 and P0"):
        ka.filter(ka.Model.linear(F=1, Q=1, H=1, R=1), [1, 2], gain=0.5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_simulated_paths_have_the_spread_that_the_model_claims(backend):
    model, runs, u = ka.Model.linear(**TRACK, **TRACK_PRIOR), 400, np.full(4, 0.1)
    sim = ka.simulate(model, 4, runs=runs, u=u, rng=0, backend=backend)
    x, P = model.x0, model.P0
    for _ in range(3):
        x, P = model.F @ x + 0.1 * np.array([0.5, 1]), model.F @ P @ model.F.T + model.Q
    error, noise = sim.x[:, 3] - x, sim.z[..., 0] - sim.x[..., 0]
    squares = np.einsum("si,ij,sj", error, np.linalg.inv(P), error), np.sum(noise**2) / 0.5
    for total, count in zip(squares, (2 * runs, 4 * runs), strict=True):
        assert chi2.ppf(0.001, count) < total < chi2.ppf(0.999, count)
    assert_close(sim.z, ka.simulate(model, 4, runs=runs, u=u, rng=0).z)


def test_a_simulated_sensor_is_quantised_and_the_filter_allows_for_it():
    sensors = {"z": ka.Sensor(H=1, R=0, quantization=0.01)}
    model = ka.Model(ka.dynamics.Linear(F=0, Q=1), sensors, x0=0, P0=1)
    sim = ka.simulate(model, 20_000, rng=0)
    assert_close(sim.z, np.round(sim.z, 2), 1e-15)
    est = ka.filter(model, sim.z)
    assert est.P[-1, 0, 0] == pytest.approx(8.333333333e-06, rel=1e-4)
    nees = (est.x - sim.x)[:, 0] ** 2 / est.P[:, 0, 0]
    assert (nees.mean(), nees.var(), np.mean(nees < 1)) == pytest.approx((1, 0.8, 0.577), rel=0.03)


def test_a_diffuse_model_cannot_be_simulated():
    with pytest.raises(ka.InputError, match="proper prior"):
        ka.simulate(ka.Model.linear(F=1, Q=1, H=1, R=1), 5)


def test_short_logs_one_after_another_share_nothing():
    first = random_problem(0)
    model, problems = first.model, [first]
    problems += [Problem(first.args, p.z, p.u) for p in map(random_problem, (1, 2, 3))]
    found = [ka.filter(model, p.z, u=p.u, backend="native") for p in problems]
    for problem, est in zip(problems, found, strict=True):
        joint = JointGaussian(problem)
        (x, P), predicted = joint.path(lambda k: k), joint.path(lambda k: k - 1)[0]
        assert_close(est.x, x)
        assert_close(est.P, P)
        assert_close(pickle.loads(pickle.dumps(est)).x_pred[1:], predicted[1:])
        assert est.loglik == pytest.approx(joint.loglik)
        ahead = first.args["F"] @ x[-1] + first.args["B"][:, 0]
        assert_close(est.forecast(1, u=[1]).x[0], ahead)
    with pytest.raises(ka.NumericalError):
        ka.filter(model, np.full_like(first.z, 1e300), u=first.u, backend="native")


def test_bare_short_arrays_are_copied_split_among_sensors_and_checked():
    sensors = {"a": ka.Sensor(H=1, R=1), "b": ka.Sensor(H=[[1], [2]], R=np.eye(2))}
    model = ka.Model(ka.dynamics.Linear(F=1, Q=0), sensors, x0=0, P0=1)
    for z in np.random.default_rng(0).normal(size=(3, 4, 3)):
        est, mean = ka.filter(model, z, backend="native"), (z @ [1, 1, 2]).sum() / 25
        z[:] = np.inf
        assert est.x[-1, 0] == pytest.approx(mean)
        assert np.isfinite(est.sensors["b"].innovation).all()
    with pytest.raises(ka.InputError, match="infinity"):
        ka.filter(model, z, backend="native")
