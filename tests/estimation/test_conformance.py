"""Every form, on both back ends, against oracles."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    BACKENDS,
    FORMS,
    TRACK,
    TRACK_PRIOR,
    TRACK_U,
    TRACK_Z,
    JointGaussian,
    Problem,
    assert_close,
    random_covariance,
    random_problem,
    seeds,
)

import kalmanac as ka

every_form = pytest.mark.parametrize("form", ["auto", *FORMS])
both_backends = pytest.mark.parametrize("backend", BACKENDS)
few = settings(max_examples=8)
CASES = json.loads((Path(__file__).parent / "hard_cases.json").read_text())


def assert_path(est, expected, rtol=1e-9):
    assert_close(est.x, expected[0], rtol)
    assert_close(est.P, expected[1], rtol)


@every_form
@both_backends
@few
@given(seed=seeds)
def test_filter_and_smoothers_match_the_joint_gaussian(form, backend, seed):
    problem = random_problem(seed)
    truth, model = JointGaussian(problem), problem.model
    options = {"u": problem.u, "form": form, "backend": backend}
    est = ka.filter(model, problem.z, **options)
    assert (est.backend, est.form) == (backend, "joseph" if form == "auto" else form)
    assert_path(est, truth.path(lambda k: k))
    assert est.loglik == pytest.approx(truth.loglik, rel=1e-9)
    assert_close(est.x_pred, truth.path(lambda k: k - 1)[0])
    assert_close(est.P_pred, truth.path(lambda k: k - 1)[1])
    assert_path(ka.smooth(model, problem.z, **options), truth.path(lambda k: 99))
    assert_path(ka.smooth(model, problem.z, lag=2, **options), truth.path(lambda k: k + 2))
    point = ka.smooth(model, problem.z, point=2, **options)
    assert_path(point, list(zip(*(truth.state(2, k) for k in range(2, 7)), strict=True)))


@pytest.mark.parametrize("form", ["auto", "ud"])
@settings(max_examples=25)
@given(seed=seeds, n=st.integers(1, 5), m=st.integers(1, 4), T=st.integers(1, 6))
def test_any_sizes_with_matrices_that_vary(form, seed, n, m, T):
    problem, rng = random_problem(seed, n, m, T), np.random.default_rng(seed)
    problem.args |= {
        "F": rng.normal(size=(T, n, n)) / np.sqrt(n),
        "H": rng.normal(size=(T, m, n)),
        "G": rng.normal(size=(T, n, 2)),
        "Q": np.array([random_covariance(rng, 2) for _ in range(T)]),
        "R": np.array([random_covariance(rng, m) for _ in range(T)]),
    }
    est = ka.smooth(problem.model, problem.z, u=problem.u, form=form, backend="numpy")
    truth = JointGaussian(problem)
    assert_path(est, truth.path(lambda k: 99), 1e-8)
    assert est.loglik == pytest.approx(truth.loglik, rel=1e-9)


@every_form
@both_backends
def test_innovation_fields_follow_their_definitions(form, backend):
    problem = random_problem(5, T=12)
    est = ka.filter(problem.model, problem.z, u=problem.u, form=form, backend=backend)
    (x, P), H = JointGaussian(problem).path(lambda k: k - 1), problem.args["H"]
    y = problem.z - x @ H.T - problem.u @ problem.args["D"].T
    assert_close(est.innovation, y)
    for k, here in enumerate(~np.isnan(problem.z)):
        S = (H @ P[k] @ H.T + problem.args["R"])[np.ix_(here, here)]
        assert_close(est.S[k][np.ix_(here, here)], S)
        assert np.isnan(est.S[k][~here]).all()
        assert_close(est.K[k][:, here], P[k] @ H[here].T @ np.linalg.inv(S))
        assert not est.K[k][:, ~here].any()
        assert_close(
            est.nis[k], y[k, here] @ np.linalg.solve(S, y[k, here]) if here.any() else np.nan
        )
    assert not est.rejected.any()


@every_form
@both_backends
@pytest.mark.parametrize("diffuse", [[0, 1, 2], [1]])
def test_diffuse_start_is_the_limit_of_a_vague_prior(form, backend, diffuse):
    problem = random_problem(3, T=6)
    problem.z[0], problem.z[1, 0] = np.nan, np.nan
    problem.args["diffuse"] = diffuse
    truth = JointGaussian(problem, digits=90, vague=1e30)
    options = {"u": problem.u, "form": form, "backend": backend}
    est, (x, P) = ka.filter(problem.model, problem.z, **options), truth.path(lambda k: k)
    vague = np.einsum("kii->ki", P) > 1e20
    assert vague[0].any()
    assert_close(est.x, np.where(vague, np.nan, x))
    assert_close(est.std, np.where(vague, np.inf, np.sqrt(np.einsum("kii->ki", P))))
    assert est.loglik == pytest.approx(truth.loglik + len(diffuse) * np.log(1e30) / 2, rel=1e-9)
    assert_path(ka.smooth(problem.model, problem.z, **options), truth.path(lambda k: 99))
    assert_path(ka.smooth(problem.model, problem.z, lag=4, **options), truth.path(lambda k: k + 4))


def test_a_state_that_is_never_seen_stays_undetermined():
    model = ka.Model.linear(F=np.eye(3), H=[[1, 1, 0], [0, 0, 1]], Q=np.eye(3), R=np.eye(2))
    est = ka.smooth(model, np.ones((20, 2)))
    assert np.isnan(est.x[:, :2]).all()
    assert np.isinf(est.std[:, :2]).all()
    assert_close(est.x[:, 2], np.ones(20))


def right_or_refused(form, run, check):
    """A form may decline a hard problem, naming one that holds it; it may never be wrong."""
    try:
        result = run()
    except ka.KalmanacError as error:
        if form in ("auto", "ud", "sqrt") or 'form="ud"' not in str(error):
            raise
    else:
        check(result)


@every_form
@both_backends
@pytest.mark.parametrize("singular", ["Q", "P0", "R", "Q P0", "C"])
def test_singular_and_correlated_noise(form, backend, singular):
    for seed in range(3):
        problem, rng = random_problem(seed, T=5), np.random.default_rng(seed)
        for name in singular.split():
            if name == "C":
                joint = random_covariance(rng, 5)
                problem.args |= {"Q": joint[:3, :3], "C": joint[:3, 3:], "R": joint[3:, 3:]}
            else:
                problem.args[name] = random_covariance(rng, len(problem.args[name]), rank=1)
        truth, options = JointGaussian(problem), {"u": problem.u, "form": form, "backend": backend}

        def check(est, truth=truth):
            assert_path(est, truth.path(lambda k: 99 if est.smoothed else k), 1e-7)
            assert est.loglik == pytest.approx(truth.loglik, rel=1e-7)

        for run in (ka.filter, ka.smooth):
            right_or_refused(form, lambda r=run, p=problem, o=options: r(p.model, p.z, **o), check)


def assert_entries(actual, expected, rtol):
    expected = np.asarray(expected)
    allowed = rtol * np.where(expected == 0, np.abs(expected).max(), np.abs(expected))
    assert (np.abs(actual - expected) <= allowed).all(), (actual, expected)


@every_form
@pytest.mark.parametrize("backend", [*BACKENDS, "online"])
@pytest.mark.parametrize(
    "case", [c for c in CASES if c["op"] != "discretize"], ids=lambda c: c["name"]
)
def test_cases_worked_out_to_eighty_digits(form, backend, case):
    args = dict(case["args"])
    z, row = np.array(args.pop("z"), float), -1 if case["op"] == "filter" else 0
    model = ka.Model.linear(**args)

    def run():
        if backend != "online":
            est = getattr(ka, case["op"])(model, z, form=form, backend=backend)
            return est.x[row], est.P[row], est.loglik
        kf = ka.Filter(model, form=form, lag=None if row else len(z), backend="numpy")
        for k, reading in enumerate(z):
            if k:
                kf.predict()
            kf.update(reading)
        return (kf.x, kf.P, kf.loglik) if row else (kf.x_lagged, kf.P_lagged, kf.loglik)

    def check(result):
        for actual, name in zip(result, ("x", "P", "loglik"), strict=True):
            assert_entries(actual, case["expect"][name], case["rtol"])

    hard = any(word in case["name"] for word in ("parallel", "1e14"))
    right_or_refused(form, run, check) if hard or form == "information" else check(run())


@pytest.mark.parametrize("method", ["van_loan", "series"])
@pytest.mark.parametrize(
    "case", [c for c in CASES if c["op"] == "discretize"], ids=lambda c: c["name"]
)
def test_discretisations_worked_out_to_eighty_digits(method, case):
    step = ka.discretize(**case["args"], method=method)
    assert_entries(step.F, case["expect"]["F"], case["rtol"])
    assert_entries(step.Q, case["expect"]["Q"], case["rtol"])


@every_form
@both_backends
@few
@given(seed=seeds, powers=st.lists(st.sampled_from([-12, 0, 12]), min_size=5, max_size=5))
def test_units_only_scale_the_result(form, backend, seed, powers):
    problem = random_problem(seed)
    a, (s, r) = problem.args, np.split(10.0 ** np.array(powers), [3])
    scaled = ka.Model.linear(
        F=s[:, None] * a["F"] / s,
        H=r[:, None] * a["H"] / s,
        Q=np.outer(s, s) * a["Q"],
        R=np.outer(r, r) * a["R"],
        B=s[:, None] * a["B"],
        D=r[:, None] * a["D"],
        x0=s * a["x0"],
        P0=np.outer(s, s) * a["P0"],
    )
    options = {"u": problem.u, "form": form, "backend": backend}
    for run in (ka.filter, ka.smooth):
        plain, other = (
            run(problem.model, problem.z, **options),
            run(scaled, problem.z * r, **options),
        )
        assert other.form == plain.form
        assert_close(other.x / s, plain.x)
        assert_close(other.P / np.outer(s, s), plain.P)
    assert_close(other.nis, plain.nis)


@settings(max_examples=40)
@given(seed=seeds, powers=st.lists(st.sampled_from([-12, 0, 12]), min_size=3, max_size=3))
def test_units_do_not_matter_to_a_diffuse_start(seed, powers):
    problem, s = random_problem(seed, m=1, T=9, holes=0.1), 10.0 ** np.array(powers)
    a = {name: problem.args[name] for name in "FHQR"}
    scaled = {"F": s[:, None] * a["F"] / s, "H": a["H"] / s, "Q": np.outer(s, s) * a["Q"]}
    plain, other = (ka.smooth(ka.Model.linear(**args), problem.z) for args in (a, a | scaled))
    assert_close(other.x / s, plain.x, 1e-7)
    assert_close(other.P / np.outer(s, s), plain.P, 1e-7)


@pytest.mark.parametrize("form", ["auto", "joseph", "sqrt", "ud"])
@pytest.mark.parametrize("power", [8, 14, 20])
def test_smoothing_from_a_huge_prior(form, power):
    problem = Problem(TRACK | {"x0": [0, 0], "P0": 10.0**power * np.eye(2)}, TRACK_Z, TRACK_U)
    expected = JointGaussian(problem, digits=80).path(lambda k: 99)
    right_or_refused(
        form,
        lambda: ka.smooth(problem.model, TRACK_Z, u=TRACK_U, form=form),
        lambda est: assert_path(est, expected, 1e-6 if form == "joseph" else 1e-9),
    )


@pytest.mark.parametrize("form", ["auto", "joseph", "sqrt"])
@pytest.mark.parametrize(
    "args",
    [
        {"F": [[0.5, 1], [0, 0]], "H": [[1, 0]], "G": [[1], [0.3]], "Q": 1, "R": 0},
        {"F": [[0.55, 0.45], [0.4, 0.6]], "H": [[1, 0]], "Q": np.zeros((2, 2)), "R": 1},
    ],
    ids=["ARMA with no reading noise", "a fast mode with no process noise"],
)
def test_smoothing_where_the_predicted_covariance_collapses(form, args):
    """Going back through its inverse would amplify rounding at every row."""
    z = np.random.default_rng(0).normal(size=50)
    problem = Problem(args | {"x0": [0, 0], "P0": np.eye(2)}, z)
    expected = JointGaussian(problem).path(lambda k: 99)
    run = lambda: ka.smooth(problem.model, z, form=form)  # noqa: E731
    right_or_refused(form, run, lambda est: assert_path(est, expected))


@every_form
def test_an_impossible_reading_names_its_row(form):
    model = ka.Model.linear(F=1, H=1, Q=0, R=0, x0=0, P0=0)
    with pytest.raises(ka.KalmanacError, match=r"row 0.*S is singular|cannot hold a state"):
        ka.filter(model, [1], form=form)


@pytest.mark.parametrize("form", ["auto", "sqrt"])
@both_backends
def test_an_exact_reading_may_repeat_but_not_contradict(form, backend):
    args = {"F": np.eye(2), "H": [[0.3, 0.7]], "Q": np.zeros((2, 2)), "R": 0}
    model = ka.Model.linear(**args, x0=[0, 0], P0=[[2, 0.3], [0.3, 1.1]])
    once, thrice = (ka.filter(model, [1.7] * T, form=form, backend=backend) for T in (1, 3))
    assert_close(thrice.x[-1], once.x[0])
    assert_close(thrice.P[-1], once.P[0])
    assert thrice.loglik == pytest.approx(once.loglik)
    with pytest.raises(ka.NumericalError, match=r"row 2.*singular"):
        ka.filter(model, [1.7, 1.7, 1.8], form=form, backend=backend)


@pytest.mark.parametrize("form", FORMS)
def test_large_models_stay_whole_and_agree_with_numpy(form):
    problem = random_problem(1, n=14, m=5, T=12)
    options = {"u": problem.u, "form": form}
    native = ka.smooth(problem.model, problem.z, backend="native", **options)
    assert native.backend == "native"
    assert_path(native, JointGaussian(problem).path(lambda k: 99), 1e-8)


@pytest.mark.parametrize("form", ["auto", "ud"])
@pytest.mark.parametrize("series", [3, 11])
@pytest.mark.parametrize("prior", [TRACK_PRIOR, {}], ids=["proper", "diffuse"])
def test_many_series_equal_each_one_alone(form, series, prior):
    rng, model = np.random.default_rng(0), ka.Model.linear(**TRACK, **prior)
    z = np.where(rng.random((series, 30, 1)) < 0.3, np.nan, rng.normal(size=(series, 30, 1)))
    u = rng.normal(size=(series, 30, 1))
    together = ka.smooth(model, z, u=u, form=form, backend="native")
    for s in (0, series - 1):
        alone = ka.smooth(model, z[s], u=u[s], form=form, backend="numpy")
        for field in ("x", "P", "loglik", "innovation", "K", "x_pred"):
            assert_close(getattr(together, field)[s], getattr(alone, field))
