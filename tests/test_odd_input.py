"""Odd arrays given to the public functions: a right answer or a KalmanacError, never a crash.

To try more of the seeded cases, set KALMANAC_FUZZ to a multiple of the usual count.
"""

import os
import random
import warnings
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka

EFFORT = int(os.environ.get("KALMANAC_FUZZ", "1"))
ROWS = 100
# Native code trusts its pointers, so it is there that odd memory could do harm.
NATIVE = {"backend": "native"}
_noise = np.random.default_rng(1).normal(size=(4, ROWS, 3))

# Each argument, with the power of the unit of length that it carries.
ARGUMENTS = {
    "F": ([[0.875, 0.5], [0, 0.75]], 0),
    "A": ([[-0.25, 1], [0, -0.5]], 0),
    "H": ([[1, 0], [0.5, 1]], 0),
    "B": ([[0.125], [0.5]], 0),
    "Q": ([[0.5, 0.125], [0.125, 1]], 2),
    "R": ([[2, 0.25], [0.25, 1]], 2),
    "P0": ([[4, 1], [1, 3]], 2),
    "x0": ([1, -2], 1),
    "z": (_noise[0, :, :2] * 2, 1),
    "u": (_noise[0, :, 2:], 1),
    "spread": ([2, 3], 1),
    "one input": ([0.5], 1),
    "sigma": (1 + np.abs(_noise[1, :, :2]), 1),
    "t": (np.arange(ROWS) / 8, 0),
    "dt": (0.5, 0),
    "transition": ([[0.875, 0.125], [0.25, 0.75]], 0),
    "poles": ([0.5, 0.25], 0),
    "gyro": (_noise[2] / 16, 0),
    "accel": (_noise[3] / 16 + [0, 0, 9.8], 0),
}
PLAIN = {name: np.array(value, np.float32).astype(float) for name, (value, _) in ARGUMENTS.items()}


def stepped(a, **more):
    return ka.Model.linear(**{name: a[name] for name in ("F", "H", "Q", "R", "x0", "P0")}, **more)


def flowing(a):
    return ka.Model.continuous(A=a["A"], Qc=a["Q"], H=a["H"], R=a["R"], x0=a["x0"], P0=a["P0"])


def curved(a):
    return ka.Model.nonlinear(
        f=lambda x, u, dt: 0.5 * x,
        h=lambda x: np.array([x[0], x[0] + x[1]]),
        **{name: a[name] for name in ("Q", "R", "x0", "P0")},
    )


def of_blocks(a):
    lag = ka.dynamics.GaussMarkov(["a", "b"], sigma=a["spread"], tau=a["dt"])
    return ka.Model(lag, {"z": ka.Sensor(H=a["H"], R=a["R"])})


def online(a):
    kf = ka.Filter(stepped(a, B=a["B"]))
    kf.update(a["x0"], R=a["Q"])
    kf.predict(u=a["one input"])
    return kf.x, kf.P


def state(result):
    return result.x, result.P


# Each call, with the powers of the unit of length in what it returns.
CALLS = {
    "filter": (lambda a: state(ka.filter(stepped(a, B=a["B"]), a["z"], u=a["u"], **NATIVE)), 1, 2),
    "numpy": (lambda a: state(ka.filter(stepped(a), a["z"], backend="numpy")), 1, 2),
    "sqrt": (lambda a: state(ka.filter(stepped(a), a["z"], form="sqrt", **NATIVE)), 1, 2),
    "ud": (lambda a: state(ka.filter(stepped(a), a["z"], form="ud", **NATIVE)), 1, 2),
    "information": (
        lambda a: state(ka.filter(stepped(a), a["z"], form="information", **NATIVE)),
        1,
        2,
    ),
    "smooth": (lambda a: state(ka.smooth(flowing(a), a["z"], t=a["t"], **NATIVE)), 1, 2),
    "readings": (
        lambda a: state(
            ka.filter(flowing(a), {"z": ka.Readings(a["t"], a["z"], sigma=a["sigma"])}, **NATIVE)
        ),
        1,
        2,
    ),
    "ukf": (lambda a: state(ka.filter(curved(a), a["z"], method="ukf", **NATIVE)), 1, 2),
    "forecast": (
        lambda a: state(ka.filter(flowing(a), a["z"], t=a["t"]).forecast(3, dt=a["dt"])),
        1,
        2,
    ),
    "Filter": (online, 1, 2),
    "imm": (
        lambda a: state(ka.imm([stepped(a)] * 2, a["z"], transition=a["transition"], **NATIVE)),
        1,
        2,
    ),
    "least_squares": (
        lambda a: state(ka.least_squares(a["H"], a["x0"], R=a["R"], x0=[0, 0], P0=a["P0"])),
        1,
        2,
    ),
    "fuse": (lambda a: state(ka.fuse((a["x0"], a["P0"]), (a["x0"], a["R"]))), 1, 2),
    "simulate": (lambda a: [ka.simulate(stepped(a), 5, rng=0).z], 1),
    "discretize": (lambda a: [ka.discretize(a["A"], a["Q"], a["dt"], B=a["B"]).Q], 2),
    "repair_covariance": (lambda a: [ka.repair_covariance(a["P0"]).P], 2),
    "block_average": (
        lambda a: [ka.block_average(ka.Readings(a["t"], a["z"], sigma=a["sigma"]), 4).z],
        1,
    ),
    "steady_state": (lambda a: [ka.steady_state(stepped(a)).P], 2),
    "observability": (lambda a: [ka.observability(stepped(a)).rank], 0),
    "observer": (lambda a: [ka.observer(stepped(a), a["poles"]).K], 0),
    "mismatch": (lambda a: [ka.mismatch(stepped(a), stepped(a), 4).P_actual], 2),
    "cramer_rao": (lambda a: [ka.cramer_rao(stepped(a), 4).P], 2),
    "monte_carlo": (lambda a: [ka.monte_carlo(stepped(a), stepped(a), 4, 8, rng=0).rmse], 1),
    "innovation_tests": (lambda a: [ka.innovation_tests(ka.filter(stepped(a), a["z"])).passed], 0),
    "allan": (lambda a: [ka.allan(a["z"], t=a["t"]).deviation], 1),
    "error_budget": (lambda a: [ka.error_budget(stepped(a), stepped(a), 4).total], 2),
    "gain_table": (lambda a: [ka.gain_table(stepped(a), 4).K], 0),
    "kalman_bucy": (lambda a: [ka.kalman_bucy(flowing(a), Rc=a["R"]).P], 2),
    "blocks": (lambda a: [ka.filter(of_blocks(a), a["z"], t=a["t"], **NATIVE).x], 1),
    "integrate_and_hold": (
        lambda a: [ka.integrate_and_hold(ka.Readings(a["t"], a["z"], R=a["R"]), a["dt"]).z],
        1,
    ),
    "strapdown": (lambda a: [ka.nav.strapdown(a["t"], a["gyro"]).as_quat()], 0),
    "attitude": (lambda a: [ka.nav.attitude(a["t"], a["gyro"], a["accel"]).rotation.as_quat()], 0),
}


class Noting(dict):
    """Arguments that note which of them are asked for."""

    def __missing__(self, name):
        return self.setdefault(name, PLAIN[name])


@pytest.fixture(scope="module", params=CALLS)
def case(request):
    """A call, the powers of what it returns, the names that it uses, and its plain answer."""
    call, *powers = CALLS[request.param]
    used = Noting()
    answer = attempt(call, used, allowed=())
    return call, powers, list(used), answer


def attempt(call, arguments, allowed=ka.KalmanacError):
    """The arrays that a call returns, or None if it refuses."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return [np.array(part, float) for part in call(arguments)]
        except allowed:
            return None


def read_only(array):
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


LAYOUTS = [
    read_only,
    unaligned,
    lambda a: np.stack([a, -a], axis=-1)[..., 0],
    lambda a: np.flip(np.flip(a).copy()),
    lambda a: np.array(a, order="F"),
    lambda a: a.astype(np.float32),
    lambda a: a.astype(np.longdouble),
    lambda a: a.astype(">f8"),
    lambda a: a.astype(object),
    np.ma.masked_invalid,
    np.ndarray.tolist,
]
SPOILERS = [
    lambda a: np.empty(0),
    lambda a: np.empty((0, *a.shape[1:])),
    lambda a: np.empty((*a.shape[:1], 0)),
    lambda a: np.atleast_1d(a)[:1],
    lambda a: a[None, None],
    lambda a: a.T,
    lambda a: a.flat[0],
    lambda a: -a,
    lambda a: a * 0,
    lambda a: a * np.nan,
    lambda a: a + np.inf,
    lambda a: a + 1j,
    lambda a: a.astype(str),
    lambda a: a > 0,
    lambda a: [a.tolist(), []],
    lambda a: {"a": a},
]
EXTREMES = [5e-324, 1e-300, 1e-160, 1e-30, 1e30, 1e160, 1e300, 1.7e308]


def test_the_layout_and_type_of_an_array_change_nothing(case):
    call, _, used, expected = case
    rng = random.Random(0)
    for _ in range(3 * EFFORT):
        given = {name: rng.choice(LAYOUTS)(PLAIN[name].copy()) for name in used}
        for actual, plain in zip(attempt(call, given, allowed=()), expected, strict=True):
            assert_allclose(actual, plain, rtol=1e-12, atol=1e-14)
        for name in used:
            assert_array_equal(given[name], PLAIN[name])


def test_in_huge_or_tiny_units_the_answer_is_the_same_or_refused(case):
    call, powers, used, expected = case
    for unit in 2.0 ** np.array([-480, -200, 200, 480]):
        given = {name: PLAIN[name] * unit ** ARGUMENTS[name][1] for name in used}
        answer = attempt(call, given, allowed=() if 1e-99 < unit < 1e99 else ka.KalmanacError)
        for actual, plain, power in zip(answer or (), expected, powers, strict=False):
            assert_allclose(actual / unit**power, plain, rtol=1e-7, atol=1e-10, err_msg=str(unit))


def test_a_spoiled_argument_is_refused_or_gives_numbers(case):
    call, _, used, _ = case
    pairs = [(name, k) for name in used for k in range(len(SPOILERS))]
    for name, k in random.Random(0).sample(pairs, min(len(pairs), 8 * EFFORT)):
        answer = attempt(call, PLAIN | {name: SPOILERS[k](PLAIN[name])})
        assert not any(np.isnan(part).any() for part in answer or ()), (name, k)


def test_an_extreme_value_is_refused_or_gives_numbers(case):
    call, _, used, _ = case
    triples = [(name, size, k) for name in used for size in EXTREMES for k in (0, -1, ...)]
    for name, size, k in random.Random(0).sample(triples, min(len(triples), 6 * EFFORT)):
        odd = PLAIN[name].copy()
        with np.errstate(over="ignore"):
            odd.flat[k] = size if k is not ... else odd.ravel() * size
        answer = attempt(call, PLAIN | {name: odd})
        assert all(np.isfinite(part).all() for part in answer or ()), (name, size, k)


@pytest.mark.parametrize(
    ("call", "name", "index", "size"),
    [
        ("fuse", "x0", -1, 1.7e308),
        ("simulate", "H", 0, 1.7e308),
        ("discretize", "A", 0, 1.7e308),
        ("observer", "F", 0, 1e160),
        ("kalman_bucy", "A", 0, 1e160),
        ("allan", "z", 0, 1e160),
        ("strapdown", "t", -1, 1e300),
    ],
)
def test_overflows_that_fuzzing_found_are_refused(call, name, index, size):
    odd = PLAIN[name].copy()
    odd.flat[index] = size
    assert attempt(CALLS[call][0], PLAIN | {name: odd}) is None


def test_noises_of_any_size_give_the_exact_answer_or_say_that_they_cannot():
    rng, answered = random.Random(0), 0
    for _ in range(100 * EFFORT):
        Q, R, P0, size = (10.0 ** rng.choice([-300, -150, -20, 0, 20, 150, 300]) for _ in range(4))
        z = [size, 3 * size, 2 * size]
        model = ka.Model.linear(F=1, H=1, Q=Q, R=R, x0=size, P0=P0)
        x, P = Fraction(size), Fraction(P0) - Fraction(Q)
        for reading in z:
            P += Fraction(Q)
            K = P / (P + Fraction(R))
            x, P = x + K * (Fraction(reading) - x), (1 - K) * P
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                last = [part.flat[-1] for part in state(ka.filter(model, z))]
        except ka.KalmanacError:
            continue
        is_right = np.allclose(last, [float(x), float(P)], rtol=1e-9, atol=0)
        assert is_right or any(w.category is ka.KalmanacWarning for w in caught), (Q, R, P0, size)
        answered += is_right
    assert answered > 50 * EFFORT
