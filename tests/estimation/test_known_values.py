"""Small problems whose answers are known to ten digits, and real series against statsmodels."""

import numpy as np
import pytest
import scipy.linalg
from oracles import (
    BACKENDS,
    FORMS,
    TRACK,
    TRACK_PRIOR,
    TRACK_U,
    TRACK_Z,
    assert_close,
    by_statsmodels,
)
from statsmodels import datasets

import kalmanac as ka
from kalmanac.equations.forms import FORMS as EQUATIONS

MODEL = ka.Model.linear(**TRACK, **TRACK_PRIOR)
LAST_P = [[0.3268144208, 0.1535700417], [0.1535700417, 0.1947074556]]
every_form = pytest.mark.parametrize("form", FORMS)


@every_form
def test_filter(form):
    est = ka.filter(MODEL, TRACK_Z, u=TRACK_U, form=form)
    assert_close(est.x[4], [4.99413465, 1.403736826])
    assert_close(est.P[4], LAST_P)
    assert_close([est.innovation[4, 0], est.S[4, 0, 0]], [0.3056413534, 1.443538204])
    assert_close(est.K[4, :, 0], [0.6536288415, 0.3071400834])
    assert_close([est.loglik, est.nis.sum()], [-6.592929751, 0.2503183325])


def test_factors():
    P = ka.filter(MODEL, TRACK_Z, u=TRACK_U).P[4]
    assert_close(EQUATIONS["sqrt"].encode(P), [[0.5716768499, 0.2686308562], [0, 0.3500641636]])
    V, d = EQUATIONS["ud"].encode(P)
    assert_close([V[1, 0], *d], [0.788721938, 0.2056903599, 0.1947074556])


@every_form
def test_from_no_information(form):
    est = ka.filter(ka.Model.linear(**TRACK), TRACK_Z, u=TRACK_U, form=form)
    assert np.isnan(est.x[0, 1])
    assert est.std[0, 1] == np.inf
    assert_close(est.x[[1, 4]], [[1.2, 0.95], [4.988726498, 1.400226114]])
    assert_close(est.P[1], [[0.5, 0.5], [0.5, 1.04]])
    assert_close(est.P[4], [[0.330694034, 0.154241081], [0.154241081, 0.1955465681]])
    assert est.form == form


@every_form
def test_smoothers_and_forecast(form):
    options = {"u": TRACK_U, "form": form}
    for est, row in (
        (ka.smooth(MODEL, TRACK_Z, **options), 0),
        (ka.smooth(MODEL, TRACK_Z, point=0, **options), -1),
    ):
        assert_close(est.x[row], [0.2434969205, 0.9830251935])
        assert_close(est.P[row], [[0.2883875765, -0.1197115879], [-0.1197115879, 0.1597013968]])
    lagged = ka.smooth(MODEL, TRACK_Z, lag=2, **options)
    assert_close(lagged.x[1], [1.280963228, 1.046730997])
    assert_close(lagged.P[1], [[0.1558905633, -0.03094733978], [-0.03094733978, 0.1208835047]])
    ahead = lagged.forecast(3, u=[0.1] * 3)
    assert ahead.t.tolist() == [5, 6, 7]
    assert_close(ahead.x[-1], [9.65534513, 1.703736826])
    assert_close(ahead.P[-1], [[4.080601771, 1.277692408], [1.277692408, 0.5547074556]])
    assert_close([ahead.z_pred[-1, 0], ahead.z_std[-1, 0] ** 2], [9.65534513, 4.580601771])


@pytest.mark.parametrize("form", [form for form in FORMS if form != "information"])
def test_correlated_process_and_measurement_noise(form):
    model = MODEL.replace(C=[[0.05], [0.1]])
    est = ka.filter(model, TRACK_Z, u=TRACK_U, form=form)
    assert_close(est.x[4], [4.979251025, 1.400474609])
    assert_close(est.P[4], [[0.2633995552, 0.07546355563], [0.07546355563, 0.1440364823]])
    assert_close(est.x[4] - est.x_pred[4], est.K[4] @ est.innovation[4])
    assert_close(ka.smooth(model, TRACK_Z, u=TRACK_U, form=form).x[0], [0.2451962333, 0.9838353336])


def test_projection_observers():
    args = {"F": np.eye(2), "Q": np.zeros((2, 2)), "H": [[1, 2]], "R": 0}
    model = ka.Model.linear(**args, x0=[1, 1], P0=[[2, 0.5], [0.5, 1]])
    weighted, euclidean = ka.filter(model, [5]), ka.filter(model, [5], gain="projection")
    assert_close(weighted.x[0], [1.75, 1.625])
    assert_close(weighted.P[0], [[0.875, -0.4375], [-0.4375, 0.21875]])
    assert_close(euclidean.x[0], [1.4, 1.8])
    rest = np.eye(2) - np.outer([1, 2], [1, 2]) / 5
    assert_close(euclidean.P[0], rest @ model.P0 @ rest)


@every_form
def test_sequential_example_with_correlated_readings(form):
    A = np.array([[-4, -3, -4, -1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]])
    model = ka.Model.continuous(
        A=A,
        Qc=np.zeros((4, 4)),
        H=np.eye(4)[[0, 2]],
        R=[[0.01, 0.005], [0.005, 0.02]],
        x0=np.zeros(4),
        P0=np.diag([4 / 9, 0.001, 16 / 9, 0.001]),
    )
    est = ka.filter(model, [[1.05, 1.9], [0.02, 2.1], [-0.7, 1.95]], t=[0, 0.1, 0.2], form=form)
    assert_close(est.x[2], [-0.6783691901, 0.01569076939, 1.990287233, 0.3977087372])
    assert_close(est.std[2] ** 2, [0.001474519363, 0.00104064381, 0.004911133177, 0.001174889869])


@pytest.mark.parametrize("form", ["auto", *FORMS])
def test_ill_conditioned_update(form):
    """After Dyer and McReynolds (1969): d² is below the rounding unit, but d is above it."""
    d = 2.0**-30
    args = {"F": np.eye(3), "Q": np.zeros((3, 3)), "x0": np.zeros(3), "P0": np.eye(3)}
    model = ka.Model.linear(**args, H=[[1, 1, 1], [1, 1, 1 + d]], R=d * d * np.eye(2))
    if form in ("auto", "sqrt", "ud"):
        P = ka.filter(model, [[0, 0]], form=form).P[0]
        expected = [0.6250000001, -0.3749999999, -0.2500000001, 0.4999999999]
        assert_close([*P[0], P[2, 2]], expected, 1e-7)
    else:
        with pytest.raises(ka.NumericalError, match=f'"{form}" cannot hold.*form="ud"'):
            ka.filter(model, [[0, 0]], form=form)


def test_even_a_factored_form_says_when_it_runs_out():
    args = {"F": np.eye(2), "Q": np.zeros((2, 2)), "H": [[0.3, 0.7]], "R": 1, "x0": [0, 0]}
    with pytest.warns(ka.KalmanacWarning, match="row 0.*even for a factored form"):
        ka.filter(ka.Model.linear(**args, P0=1e28 * np.eye(2)), [1, 2, 3])


@every_form
def test_schmidt_filter(form):
    args = {"F": np.diag([1, 0.8]), "Q": np.diag([0.1, 0.36]), "H": [[1, 1]], "R": 0.5}
    model = ka.Model.linear(**args, x0=[0, 0], P0=np.diag([4, 1]), states=["level", "drift"])
    est = ka.filter(model, TRACK_Z, consider=["drift"], form=form)
    assert_close(est.x[4], [2.884724507, 0])
    assert_close(est.P[4], [[0.8505316128, -0.7003618478], [-0.7003618478, 1]])
    assert not est.K[:, 1].any()
    assert_close(ka.filter(model, TRACK_Z, form=form).P[4, 0, 0], 0.7954789326)
    with pytest.raises(ka.InputError, match="optimal gain"):
        ka.smooth(model, TRACK_Z, consider=["drift"])


@every_form
def test_a_given_gain_reports_its_true_covariance(form):
    steady = ka.filter(MODEL, TRACK_Z, u=TRACK_U, gain=[[0.6283321643], [0.2986641602]], form=form)
    assert_close(np.trace(steady.P[4]), 0.576385595)
    K = ka.filter(MODEL, TRACK_Z, u=TRACK_U).K
    staged = [K[:2].mean(axis=0)] * 2 + [K[2:].mean(axis=0)]
    assert_close(np.trace(ka.filter(MODEL, TRACK_Z, u=TRACK_U, gain=staged).P[4]), 0.5444719743)


def rotation(angle):
    return [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def real_series():
    """Three public records that statsmodels ships; the first has its own holes."""
    co2 = datasets.co2.load_pandas().data.co2.to_numpy()
    F = scipy.linalg.block_diag([[1, 1], [0, 1]], rotation(2 * np.pi / 52.18))
    trend = {"F": F, "H": [[1, 0, 1, 0]], "Q": np.diag([0.05, 1e-6, 1e-3, 1e-3]), "R": 0.08}
    yield "co2", trend | {"x0": [316, 0, 0, 0], "P0": np.diag([9, 0.01, 9, 9])}, co2
    yield (
        "co2, trend diffuse",
        trend | {"x0": np.zeros(4), "P0": 9 * np.eye(4), "diffuse": [0, 1]},
        co2,
    )
    nile = datasets.nile.load_pandas().data.volume.to_numpy().copy()
    nile[20:40] = nile[60:80] = np.nan
    yield "nile, diffuse", {"F": 1, "H": 1, "Q": 1469.1, "R": 15099}, nile
    macro = np.log(datasets.macrodata.load_pandas().data[["realgdp", "realcons"]].to_numpy()) * 100
    macro[np.random.default_rng(0).random(macro.shape) < 0.15] = np.nan
    F, Q = [[1, 0, 1], [0, 1, 1], [0, 0, 1]], [[0.6, 0.3, 0], [0.3, 0.4, 0], [0, 0, 0.01]]
    pair = {"F": F, "H": np.eye(3)[:2], "Q": Q, "R": [[0.1, 0.03], [0.03, 0.05]]}
    yield "macro", pair | {"x0": [790, 744, 0], "P0": 10 * np.eye(3)}, macro
    yield "macro, diffuse", pair | {"R": np.diag([0.1, 0.05])}, macro


@pytest.mark.parametrize(
    ("form", "backend"), [*(("auto", backend) for backend in BACKENDS), ("sqrt", "native")]
)
@pytest.mark.parametrize(
    ("args", "z"), [pytest.param(a, z, id=name) for name, a, z in real_series()]
)
def test_real_series_match_statsmodels(form, backend, args, z):
    model, z = ka.Model.linear(**args), z[:400] if backend == "numpy" else z
    peer = by_statsmodels(model, z)
    filtered, smoothed = (
        run(model, z, form=form, backend=backend) for run in (ka.filter, ka.smooth)
    )
    known = slice(peer.nobs_diffuse, None)
    assert filtered.loglik == pytest.approx(peer.llf, rel=1e-9)
    assert_close(filtered.x[known], peer.filtered_state.T[known])
    assert_close(filtered.P[known], peer.filtered_state_cov.T[known])
    assert_close(smoothed.x, peer.smoothed_state.T)
    assert_close(smoothed.P, peer.smoothed_state_cov.T)
