"""Noise that is followed, against a filter that was told it."""

import numpy as np
import pytest
from oracles import FORMS, assert_close

import kalmanac as ka

F, G = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
CART = ka.Model.linear(F=F, G=G, Q=0.01, H=[[1, 0]], R=1, x0=[0, 0], P0=np.eye(2))
STEPS = np.repeat([1.0, 100, 1, 900, 1, 400], 1000)


def drawn(seed=0, **factors):
    """The model whose noises are multiplied by these, row by row, and a run of it."""
    told = CART.replace(**{k: f[:, None, None] * getattr(CART, k) for k, f in factors.items()})
    return told, ka.simulate(told, len(next(iter(factors.values()))), rng=seed, backend="native")


def errors(est, run):
    """The root mean square error of the place, and that of its share of the claimed sigma."""
    error = (est.x - run.x)[:, 0]
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean((error / est.std[:, 0]) ** 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gate", [None, 0.9999])
def test_steps_in_R_cost_little_and_sigma_stays_honest(gate, seed):
    told, run = drawn(seed, R=STEPS)
    z = np.where(np.random.default_rng(seed).random(run.z.shape) < 0.1, np.nan, run.z)
    est = ka.filter(CART, z, adapt={"R": 100}, gate=gate)
    (error, honesty), (least, _) = errors(est, run), errors(ka.filter(told, z), run)
    assert error < 1.2 * least
    assert 0.85 < honesty < 1.2
    found = np.median((est.R_factor[:, 0] / STEPS).reshape(6, -1), axis=1)
    assert (np.abs(np.log(found)) < 0.3).all()


def test_outliers_behind_a_gate_are_not_taken_for_noise():
    _, run = drawn(R=np.ones(6000))
    z = run.z + 50 * (np.arange(6000) % 20 == 7)[:, None]
    est = ka.filter(CART, z, adapt={"R": 100}, gate=0.999)
    assert est.rejected[7::20].all()
    assert np.median(est.R_factor) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("adapt", [{"Q": 100}, {"Q": 100, "R": 100}])
def test_steps_in_Q_are_followed(adapt):
    steps = np.repeat([1.0, 100, 1], 2000)
    told, run = drawn(Q=steps)
    est = ka.filter(CART, run.z, adapt=adapt)
    assert errors(est, run)[0] < 1.15 * errors(ka.filter(told, run.z), run)[0]
    found = np.median((est.Q_factor / steps).reshape(3, -1), axis=1)
    assert (np.abs(np.log(found)) < 0.5).all()
    assert np.median(est.R_factor) == pytest.approx(1, abs=0.2)


def test_factors_stay_positive_and_wait_through_a_gap():
    z = np.repeat([0.0, np.nan], 3000)
    est = ka.filter(CART, z, adapt={"Q": 5, "R": 5})
    for factor in (est.R_factor, est.Q_factor):
        assert factor.min() > 0
        assert np.ptp(factor[2999:]) == 0


@pytest.mark.parametrize("prior", [{}, {"x0": None, "P0": None}])
def test_every_form_and_front_end_follows_alike(prior):
    z = np.random.default_rng(1).normal(size=16) * np.repeat([1, 30], 8)
    model, options = CART.replace(**prior), {"adapt": {"R": 10, "Q": 10}, "backend": "numpy"}
    est, kf = ka.filter(model, z, **options), ka.Filter(model, **options)
    for k, reading in enumerate(z):
        kf.update(reading)
        assert_close([*kf.R_factor, kf.Q_factor], [*est.R_factor[k], est.Q_factor[k]])
        kf.predict()
    assert_close(est.forecast(1).P[0], kf.P)
    smoothed = ka.smooth(model, z, **options)
    for form in FORMS if not prior else ["ud"]:
        assert_close(ka.smooth(model, z, form=form, **options).x, smoothed.x, 1e-7)


def having_learnt(model):
    kf = ka.Filter(model, adapt={"R": 10, "Q": 10}, backend="numpy")
    for z in [0.0, 20, -30, 25, 90]:
        kf.predict(dt=1.0)
        kf.update(z)
    assert kf.R_factor[0] > 2
    assert kf.Q_factor != 1
    return kf


@pytest.mark.parametrize("by_model", [False, True])
@pytest.mark.parametrize("letter", ["R", "Q"])
def test_the_noise_that_was_found_counts_once_if_it_is_assigned(letter, by_model):
    kf = having_learnt(CART)
    factors, P = {"R": kf.R_factor[0], "Q": kf.Q_factor}, kf.P
    found = {key: getattr(CART, key) * factor for key, factor in factors.items()}
    if by_model:
        kf.model = kf.model.replace(**{letter: found[letter]})
    else:
        setattr(kf, letter, found[letter])
    kf.F = F
    assert {"R": kf.R_factor[0], "Q": kf.Q_factor} == factors | {letter: 1}
    kf.predict()
    assert_close(kf.P, F @ P @ F.T + G @ found["Q"] @ G.T)
    assert_close(kf.expected().S, kf.P[:1, :1] + found["R"])


def test_an_assigned_spectral_density_starts_from_a_factor_of_one():
    motion, sensors = ka.dynamics.ConstantVelocity("p", q=0.01), {"z": CART.sensors["z"]}
    kf = having_learnt(ka.Model(motion, sensors, x0=[0, 0], P0=np.eye(2)))
    kf.Qc = kf.Qc * kf.Q_factor
    assert kf.Q_factor == 1
    assert kf.R_factor[0] > 2


@pytest.mark.parametrize("adapt", ["R", {"P": 10}, {"R": 0.9}, {"R": np.nan}])
def test_a_memory_that_makes_no_sense_is_refused(adapt):
    with pytest.raises(ka.InputError, match="adapt"):
        ka.Filter(CART, adapt=adapt)
