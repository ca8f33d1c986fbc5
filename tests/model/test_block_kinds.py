"""Each block against the closed form of its process."""

import control
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.linalg import expm, solve_continuous_lyapunov

import kalmanac as ka
from kalmanac.dynamics import (
    Constant,
    ConstantAcceleration,
    ConstantVelocity,
    GaussMarkov,
    Harmonic,
    Linear,
    Oscillator,
    RandomWalk,
    Shaping,
)

STATIONARY = [
    *(GaussMarkov("a", sigma=2, tau=3, order=p) for p in (1, 2, 3, 6)),
    Oscillator("a", period=2, damping=0.05, sigma=2),
    Oscillator("a", frequency=0.3, damping=2.5, q=7),
    Shaping("a", numerator=[1, 2], denominator=[2, 3, 9, 4], q=3),
]
OTHERS = [
    Constant("a"),
    RandomWalk("a", q=3),
    ConstantVelocity("a", q=3),
    ConstantAcceleration("a", q=3),
    Harmonic("a", period=2, q=0.1),
]


def alone(block):
    return ka.Model(block, {"z": ka.Sensor(measures=block.axes, sigma=1)})


def density(model):
    return model.dynamics.L @ model.dynamics.Qc @ model.dynamics.L.T


def autocorrelation(block, lag):
    model = alone(block)
    return (expm(model.dynamics.A * lag) @ model.P0)[0, 0]


@pytest.mark.parametrize(
    ("order", "Qc", "psi"), [(1, 4, 1.889466211), (2, 2, 3.306565869), (3, 2 / 3, 3.660840784)]
)
def test_gauss_markov_has_the_textbook_density_and_autocorrelation(order, Qc, psi):
    block = GaussMarkov("a", sigma=2, tau=2, order=order)
    assert_allclose(alone(block).dynamics.Qc, [[Qc]], rtol=1e-12)
    assert_allclose(autocorrelation(block, 1.5), psi, rtol=1e-9)


def test_harmonic_has_a_cosine_for_its_autocorrelation():
    block = Harmonic("a", period=2 * np.pi / 3, sigma=2)
    assert_allclose(autocorrelation(block, 1.5), -0.8431831977, rtol=1e-9)


def test_harmonic_keeps_the_value_a_quarter_period_ahead():
    F = expm(alone(Harmonic("a", frequency=0.1)).dynamics.A * 2.5)
    assert_allclose(F[0], [0, 1], atol=1e-14)


def test_oscillator_is_the_damped_spring():
    model = alone(Oscillator("a", period=np.pi, damping=0.1, q=2))
    assert_allclose(model.dynamics.A, [[0, 1], [-4, -0.4]])
    assert_allclose(density(model), [[0, 0], [0, 2]])


@pytest.mark.parametrize("block", STATIONARY, ids=repr)
def test_a_stationary_block_starts_in_its_stationary_state(block):
    model = alone(block)
    expected = solve_continuous_lyapunov(model.dynamics.A, -density(model))
    assert_allclose(model.P0, expected, atol=1e-11 * expected.max())
    assert model.diffuse == ()


@pytest.mark.parametrize("block", OTHERS, ids=repr)
def test_the_others_start_diffuse_unless_given_sigma(block):
    assert alone(block).diffuse == block.states
    known = alone(block.replace(sigma=3, x0=5))
    assert known.diffuse == ()
    assert_allclose(known.P0, 9 * np.eye(len(block.states)))
    assert_allclose(known.x0, 5)


@pytest.mark.parametrize("dt", [1e-4, 0.1, 9.0])
@pytest.mark.parametrize("block", STATIONARY[:3] + STATIONARY[4:] + OTHERS, ids=repr)
def test_a_block_added_to_steps_is_discretised_exactly(block, dt):
    model = alone(block)
    A, n = model.dynamics.A, len(block.states)
    with mpmath.workdps(80):
        E = mpmath.expm(mpmath.matrix(np.block([[-A, density(model)], [0 * A, A.T]])) * dt)
        F, Q = (np.array(M.tolist(), float) for M in (E[n:, n:].T, E[n:, n:].T * E[:n, n:]))
    stepped = ka.Model(Linear(F=1, Q=1, period=dt) + block, {"z": ka.Sensor(measures="a", sigma=1)})
    assert_allclose(stepped.F[1:, 1:], F, atol=1e-11 * np.abs(F).max())
    sizes = np.sqrt(np.outer(np.diag(Q), np.diag(Q)))
    assert (np.abs(stepped.Q[1:, 1:] - Q) <= 1e-11 * sizes).all()


def test_each_axis_takes_its_own_parameters():
    model = alone(ConstantVelocity(["x", "y"], q=[1, 4], sigma=[10, 1, 20, 2]))
    assert model.states == ("x", "x_rate", "y", "y_rate")
    assert_allclose(density(model), np.diag([0, 1, 0, 4]))
    assert_allclose(model.P0, np.diag([100, 1, 400, 4]))


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 2], [2, 3, 9, 4]),
        control.ss(control.tf([1, 2], [2, 3, 9, 4])),
        signal.lti([1, 2], [2, 3, 9, 4]),
        signal.lti([1, 2], [2, 3, 9, 4]).to_zpk(),
    ],
)
def test_shaping_takes_other_libraries_systems(system):
    dynamics, s = alone(Shaping("a", system=system)).dynamics, 0.7j
    gain = np.linalg.solve(s * np.eye(3) - dynamics.A, dynamics.L)[0, 0]
    assert_allclose(gain, (s + 2) / np.polyval([2, 3, 9, 4], s), rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_shaping_does_not_depend_on_the_unit_of_time(unit):
    block = Shaping("a", numerator=[1], denominator=[unit**2, 0.2 * unit, 1], q=unit)
    assert_allclose(alone(block).P0[0, 0], 1 / (2 * 0.2), rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RandomWalk("a", q=-1), "q must not be negative"),
        (lambda: RandomWalk(["a", "b"], q=[1, 2, 3]), "one for each of a, b"),
        (lambda: RandomWalk([], q=1), "from 1 to"),
        (lambda: RandomWalk(["a", "a"], q=1), "'a' twice"),
        (lambda: RandomWalk("a", q=1, x0=3), "x0 needs sigma"),
        (lambda: RandomWalk("a", q=1, sensr="gps"), "Did you mean 'sensor'"),
        (lambda: RandomWalk("a", q=1, sensor="gps", drives="x"), "given together"),
        (lambda: RandomWalk("a", q=1, components=0), "needs sensor"),
        (lambda: ConstantVelocity(["x", "y"], q=1, sigma=[1, 2]), "x, x_rate, y, y_rate"),
        (lambda: Harmonic("a"), "period or frequency"),
        (lambda: Harmonic("a", period=0), "period must be positive"),
        (lambda: Oscillator("a", period=1, damping=0.1), "sigma or q"),
        (lambda: GaussMarkov("a", sigma=1, tau=1, order=0), "at least 1"),
        (lambda: GaussMarkov("a", sigma=1, tau=1, order=10**9), "limit is 20"),
        (lambda: GaussMarkov("a", sigma=1e200, tau=1), "overflow"),
        (lambda: Shaping("a", numerator=[1, 0], denominator=[1, 1]), "belongs in R"),
        (lambda: Shaping("a", numerator=[1], denominator=[1, -2]), "root at 2"),
        (lambda: Shaping("a", numerator=[1], denominator=[1, 0, 4]), "not stationary"),
        (lambda: Shaping("a", system=control.tf([1], [1, 0.5], 0.1)), "must be continuous"),
        (lambda: Shaping("a", system="1/s"), "python-control or scipy.signal"),
    ],
)
def test_a_wrong_block_says_why(build, message):
    with pytest.raises(ka.InputError, match=message):
        build()
