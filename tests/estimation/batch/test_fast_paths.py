"""The ways in which form="auto" saves work, each against an answer reached without it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import BACKENDS, JointGaussian, Problem, assert_close, random_problem, seeds

import kalmanac as ka
from kalmanac.equations import guarded
from kalmanac.estimation.batch import freezing, time_lanes

FIELDS = ("x", "P", "x_pred", "P_pred", "innovation", "S", "K", "nis")


@pytest.fixture
def spy(monkeypatch):
    """Collect what a function of a module returns."""

    def watch(module, name):
        results, function = [], getattr(module, name)

        def watched(*args, **options):
            results.append(function(*args, **options))
            return results[-1]

        monkeypatch.setattr(module, name, watched)
        return results

    return watch


def assert_as_joseph(model, z, fields=FIELDS[:2], rtol=1e-12, **options):
    """Against the named form, which takes no short cut."""
    fast, plain = (ka.filter(model, z, form=f, keep=fields, **options) for f in ("auto", "joseph"))
    assert fast.form == "joseph"
    for field in (*fields, "loglik"):
        assert_close(getattr(fast, field), getattr(plain, field), rtol)


def level(q=1.0, r=1.0, p=1.0):
    return ka.Model.linear(F=1, Q=q, H=1, R=r, x0=0, P0=p)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_row_that_cancels_keeps_all_its_digits_in_whichever_series_it_falls(backend):
    z = np.ones((5, 3, 1))
    z[::2, 0] = np.nan  # These meet the vague prior a row later.
    est = ka.filter(level(q=0.0, r=0.3, p=1e5), z, backend=backend)
    counts = np.cumsum(~np.isnan(z), axis=1)
    assert est.form == "joseph"
    np.testing.assert_allclose(est.P[..., 0], 1 / (1e-5 + counts / 0.3), rtol=1e-14)


def many_readings(**change):
    problem = random_problem(0, n=3, m=9, T=5)
    problem.z[2] = np.nan
    return Problem(
        problem.args | {"R": np.diag(np.arange(1, 10) / 4)} | change, problem.z, problem.u
    )


@pytest.mark.parametrize(
    ("backend", "change"),
    [
        ("native", {}),
        ("numpy", {"H": np.outer(np.arange(1, 10), [1, -2, 0])}),
        ("numpy", {"P0": np.diag([1e4, 0, 1e-6])}),
    ],
)
def test_many_readings_collapse(spy, backend, change):
    problem, updates = many_readings(**change), spy(guarded, "collapsed")
    est = ka.filter(problem.model, problem.z, u=problem.u, backend=backend)
    exact = JointGaussian(problem, digits=40)
    assert est.form == "joseph"
    assert updates or backend == "native"
    x, P = exact.state(4, 4)
    assert_close(est.x[4], x, 1e-11)
    assert_close(est.P[4], P, 1e-11)
    assert_close(est.loglik, exact.loglik, 1e-11)
    robust = ka.filter(problem.model, problem.z, u=problem.u, form="ud", backend="numpy")
    assert_close(est.K, robust.K)


def test_a_collapse_that_would_lose_digits_gives_way_to_ud():
    H = np.ones((9, 3)) + 1e-7 * np.eye(9, 3)
    problem = many_readings(H=H, R=1e-9 * np.eye(9))
    assert ka.filter(problem.model, problem.z, u=problem.u, backend="numpy").form == "ud"


@pytest.fixture
def eager_freezing(monkeypatch, spy):
    monkeypatch.setattr(freezing, "_WORTH_FREEZING", 2e4)
    return spy(freezing, "settled")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_settled_covariance_freezes_and_thaws_at_a_gap(eager_freezing, backend):
    problem = random_problem(1, T=200, holes=0)
    problem.z[100, 1] = np.nan
    assert_as_joseph(problem.model, problem.z, FIELDS, u=problem.u, backend=backend)
    assert [known is not None for known in eager_freezing] == [True, True]


def test_a_slow_filter_is_not_frozen_while_it_still_creeps(eager_freezing):
    # It moves by 2e-15 of itself in a row, but has 1e-11 to go.
    steady = 1e-4 * (np.sqrt(1 + 1e-8 / 4) + 1e-4 / 2)
    model = level(q=1e-8, p=steady * (1 + 1e-11))
    assert_as_joseph(model, np.ones(3000), rtol=1e-13)
    assert eager_freezing
    assert not any(eager_freezing)


def drifting(rows=20_001):
    rng = np.random.default_rng(0)
    z = 1e6 + np.cumsum(rng.normal(size=rows))
    return np.where(rng.random(rows) < 0.1, np.nan, z)


def test_pieces_of_a_long_log_join(spy):
    reached, z, done = spy(time_lanes, "cross"), drifting(), []
    model = ka.Model.continuous(A=np.eye(2, k=1), Qc=np.diag([0, 1]), H=[[1, 0]], R=1)
    t = np.cumsum(np.random.default_rng(1).uniform(0.5, 1.5, len(z)))
    ka.filter(model, z, t=t, progress=lambda rows, _: done.append(rows))
    assert (done, done[-1]) == (sorted(done), len(z))
    assert_as_joseph(model, z, t=t, rtol=1e-13)
    assert reached == [len(z)] * 2


@pytest.mark.parametrize("cause", ["slow", "outage"])
def test_pieces_that_do_not_join_are_filtered_in_turn(spy, cause):
    reached, z = spy(time_lanes, "cross"), drifting()
    if cause == "outage":
        z[9000:11000] = np.nan
    assert_as_joseph(level(q=1e-6 if cause == "slow" else 1.0), z, rtol=1e-13)
    assert 0 < reached[0] < len(z)


def test_a_fault_in_a_later_piece_names_its_own_row():
    z = drifting()
    z[15_000] = 1e200
    with pytest.raises(ka.NumericalError, match="row 15000"):
        ka.filter(level(), z)


@given(seed=seeds, powers=st.lists(st.integers(-9, 9), min_size=3, max_size=3), gaps=st.booleans())
def test_any_model_in_any_units_through_freezing_or_pieces(seed, powers, gaps):
    problem, units = (
        random_problem(seed, T=1500, holes=0.1 if gaps else 0.001),
        10.0 ** np.array(powers),
    )
    own, square = problem.args, np.outer(units, units)
    F = own["F"] * 0.99 / np.abs(np.linalg.eigvals(own["F"])).max()
    model = ka.Model.linear(
        F=F * units[:, None] / units,
        Q=own["Q"] * square * 10.0 ** -(seed % 5),
        H=own["H"] / units,
        R=own["R"],
        x0=own["x0"] * units,
        P0=own["P0"] * square,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(freezing, "_WORTH_FREEZING", 2e5)
        patch.setattr(time_lanes, "_FEWEST_ROWS", 0)
        patch.setattr(time_lanes, "_LEAST_OVERLAP", 150)
        fast, robust = (ka.filter(model, problem.z, form=form) for form in ("auto", "ud"))
    sigma = robust.std
    assert np.max(np.abs(fast.x - robust.x) / sigma) < 1e-10
    assert np.max(np.abs(fast.P - robust.P) / (sigma[:, None] * sigma[:, :, None])) < 1e-11
    assert_close(fast.loglik, robust.loglik, 1e-12)
