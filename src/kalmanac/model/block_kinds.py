"""The building blocks: kinematic chains, oscillations and shaping filters."""

from collections.abc import Sequence
from math import comb, factorial
from typing import Any, ClassVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks, durations
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.model import systems
from kalmanac.model.block import Axes, Block, Placement
from kalmanac.model.process import Process

MAX_ORDER = 20


class _Integrator(Block):
    """White noise, integrated once for each state of an axis."""

    _suffixes: ClassVar[tuple[str, ...]] = ("",)
    _tunable: ClassVar[tuple[str, ...]] = ("q",)

    def __init__(
        self,
        axes: Axes,
        *,
        q: ArrayLike,
        sigma: ArrayLike | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        self._chain(axes, {"q": q, "sigma": sigma}, placement)

    def _chain(self, axes: Axes, given: dict[str, Any], placement: Placement) -> None:
        self._name_states(axes, self._suffixes)
        n, sigma = len(self._suffixes), given["sigma"]
        A, L = np.eye(n, k=1), np.eye(n)[:, -1:]
        if sigma is not None:
            sigma = self._each("sigma", sigma, among=self.states).reshape(-1, n)
        processes = (
            Process(A, L, q, None if sigma is None else np.diag(sigma[axis] ** 2))
            for axis, q in enumerate(self._each("q", given.get("q", 0.0)))
        )
        self._finish(given, placement, processes)

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        n = len(process.A)
        terms = [dt**k / factorial(k) if k else 1.0 for k in range(n)]
        F = sum(np.eye(n, k=k) * term for k, term in enumerate(terms))
        reach, power = np.stack(terms[::-1]), np.arange(n)[::-1]
        return F, np.outer(reach, reach) * (process.q * dt) / (np.add.outer(power, power) + 1)


class Constant(_Integrator):
    """An unknown constant, such as a bias. See `Block` for `axes` and the placement.

    Parameters
    ----------
    value : float or one for each axis, optional
        A first guess, as for a `Parameter`. It is x0, and its size is the default of `sigma`.
    sigma : float or one for each axis, optional
        Its prior standard deviation. With neither, nothing is known: the start is diffuse.
    """

    kind = "constant"
    _tunable = ()

    def __init__(
        self,
        axes: Axes,
        value: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        if value is not None:
            checks.one_of({"value": value, "x0": placement.get("x0")}, required=False)
            placement["x0"] = guess = checks.floats("value", value)
            if sigma is None and not guess.all():
                raise InputError("A first guess of 0 does not say how large it may be. Give sigma.")
            sigma = np.abs(guess) if sigma is None else sigma
        self._chain(axes, {"sigma": sigma}, placement)


class RandomWalk(_Integrator):
    """A level whose variance grows by q in each unit of time. See `Block` for the placement.

    Parameters
    ----------
    q : float or one for each axis
        Spectral density of its rate of change.
    sigma : float or one for each axis, optional
        Standard deviation at the start; diffuse without it.
    """

    kind = "random_walk"


class ConstantVelocity(_Integrator):
    """A position whose rate is a random walk: states ``x`` and ``x_rate`` for an axis ``x``.

    See `Block` for `axes` and the placement.

    Parameters
    ----------
    q : float or one for each axis
        Spectral density of the acceleration, such as m²/s³.
    sigma : float or one for each state, optional
        Standard deviations at the start; diffuse without them.
    """

    kind = "constant_velocity"
    _suffixes = ("", "_rate")


class ConstantAcceleration(_Integrator):
    """A position whose acceleration is a random walk: states ``x``, ``x_rate``, ``x_accel``.

    See `Block` for `axes` and the placement.

    Parameters
    ----------
    q : float or one for each axis
        Spectral density of the jerk, such as m²/s⁵.
    sigma : float or one for each state, optional
        Standard deviations at the start; diffuse without them.
    """

    kind = "constant_acceleration"
    _suffixes = ("", "_rate", "_accel")


class Regression(_Integrator):
    """A coefficient on an input: a sensor that measures it reads the coefficient times that input.

    See `Block` for `axes` and the placement.

    Parameters
    ----------
    on : int, or one for each axis
        The entry of u that it multiplies.
    q : float or one for each axis, optional
        Spectral density of its drift. At 0 the coefficient never changes.
    sigma : float or one for each axis, optional
        Its prior standard deviation; diffuse without it.
    """

    kind = "regression"
    on: tuple[int, ...]

    def __init__(
        self,
        axes: Axes,
        *,
        on: int | Sequence[int],
        q: ArrayLike = 0.0,
        sigma: ArrayLike | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        entries, names = checks.indices("on", on, checks.MAX_STATES), checks.names("axes", axes)
        if len(entries) != len(names):
            raise InputError(f"on must name one entry of u for each of {list(names)}.")
        if placement.get("drives") is not None:
            raise InputError(
                "A Regression acts on readings. For an input that drives a state, use B."
            )
        self._chain(axes, {"on": entries, "q": q, "sigma": sigma}, placement)

    @property
    def _regressors(self) -> dict[str, int]:
        return dict(zip(self.axes, self.on, strict=True))


class _Periodic(Block):
    def _speeds(self, period: ArrayLike | None, frequency: ArrayLike | None) -> Array:
        """The angular frequency of each axis."""
        checks.one_of({"period": period, "frequency": frequency}, required=True)
        with np.errstate(over="ignore"):
            if period is None:
                return 2 * np.pi * self._each("frequency", frequency, positive=True)
            return 2 * np.pi / self._each("period", period, positive=True)


class Harmonic(_Periodic):
    """A sinusoid of known period, whose amplitude and phase are estimated and may wander.

    An axis ``x`` has the states ``x`` and ``x_quad``, the value a quarter of a period ahead,
    so the amplitude is their hypotenuse. See `Block` for `axes` and the placement.

    Parameters
    ----------
    period, frequency : float or one for each axis
        Give one. The frequency is in cycles for each unit of time.
    q : float or one for each axis, optional
        Spectral density of the noise on each state. At 0 the sinusoid never changes.
    sigma : float or one for each axis, optional
        Prior standard deviation of each state (the RMS of the sinusoid); diffuse without it.
    """

    kind = "harmonic"
    _tunable = ("period", "frequency", "q")
    _rivals = (("period", "frequency"),)

    def __init__(
        self,
        axes: Axes,
        *,
        period: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        q: ArrayLike = 0.0,
        sigma: ArrayLike | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        self._name_states(axes, ("", "_quad"))
        speeds, densities = self._speeds(period, frequency), self._each("q", q)
        sizes = None if sigma is None else self._each("sigma", sigma)
        processes = (
            Process(
                np.array([[0, w], [-w, 0]]),
                np.eye(2),
                densities[axis],
                None if sizes is None else sizes[axis] ** 2 * np.eye(2),
            )
            for axis, w in enumerate(speeds)
        )
        given = {"period": period, "frequency": frequency, "q": q, "sigma": sigma}
        self._finish(given, placement, processes)

    @property
    def _inner(self) -> tuple[str, ...]:
        return self.states[1::2]

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        angle, identity = process.A[0, 1] * dt, np.eye(2)
        F = identity * np.cos(angle) + np.sign(process.A) * np.sin(angle)
        return F, identity * (process.q * dt)


class Seasonal(Block):
    """A pattern of any shape that repeats, and may slowly change: a sum of harmonics.

    The state ``x`` of an axis ``x`` is the whole pattern, which has a mean of zero. The others are
    ``x_quad``, then ``x_2`` and ``x_2_quad`` and so on, as in `Harmonic`; tables and plots leave
    them out. See `Block` for `axes` and the placement.

    Parameters
    ----------
    period : float or timedelta
        It need not be a whole number of rows.
    harmonics : int, optional
        By default all that the rows can show, so that each row of a period has its own value.
    q : float or one for each axis, optional
        Spectral density of the noise on each state of each harmonic. At 0 nothing changes.
    sigma : float or one for each axis, optional
        Prior standard deviation of each of those; diffuse without it.
    step : float or timedelta, optional
        The time between rows: 1 by default; for a period that is a timedelta, the longest of a
        day, an hour, a minute and a second that fits in it more than twice. A harmonic of exactly
        two steps only changes sign, and has one state. The model then moves in whole steps.
    """

    kind = "seasonal"
    _tunable = ("q",)
    _alternates: float | None
    _speeds: Array

    def __init__(
        self,
        axes: Axes,
        *,
        period: Any,
        harmonics: int | None = None,
        q: ArrayLike = 0.0,
        sigma: ArrayLike | None = None,
        step: Any = None,
        **placement: Unpack[Placement],
    ) -> None:
        step = _usual_step(period, harmonics) if step is None else step
        if (durations.duration(period) is None) != (durations.duration(step) is None):
            raise InputError("Give period and step both as timedeltas, or both as numbers.")
        length, apart = (
            checks.number(name, durations.counted(name, value), positive=True)
            for name, value in (("period", period), ("step", 1.0 if step is None else step))
        )
        half = round(min(length / apart, 1e9) / 2, 9)
        count = int(half) if harmonics is None else checks.count("harmonics", harmonics, least=1)
        if not 0 < count <= checks.MAX_STATES // 2:
            raise InputError(
                f"A period of {2 * half:.6g} steps would have {count:,} harmonics here; from 1 to "
                f"{checks.MAX_STATES // 2} are possible. Give harmonics=, or the time between "
                "rows as step=."
            )
        names = [f"_{k}" * (k > 1) + part for k in range(1, count + 1) for part in ("", "_quad")]
        n = 2 * count - (count == half)
        self._name_states(axes, names[:n])
        speeds = 2 * np.pi / length * np.repeat(np.arange(1, count + 1), 2)[:n]
        vars(self).update(_alternates=apart if count == half else None, _speeds=speeds)
        if self._alternates and (placement.get("drives") or placement.get("inputs") is not None):
            raise InputError("A harmonic of two steps has no rate of change. Give fewer harmonics.")
        summed, turn, apart_again = _harmonic_basis(n)
        A, shape = summed @ (turn * speeds) @ apart_again, summed @ summed.T
        sizes = None if sigma is None else self._each("sigma", sigma)
        processes = (
            Process(A, summed, density, None if sizes is None else sizes[axis] ** 2 * shape)
            for axis, density in enumerate(self._each("q", q))
        )
        given = {"period": period, "harmonics": harmonics and count, "q": q, "sigma": sigma}
        self._finish({**given, "step": step}, placement, processes)

    @property
    def _grid(self) -> float | None:
        return self._alternates

    @property
    def _inner(self) -> tuple[str, ...]:
        return tuple(state for state in self.states if state not in self.axes)

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        summed, turn, apart_again = _harmonic_basis(len(self._speeds))
        angles = self._speeds * dt
        F = np.eye(len(turn)) * np.cos(angles) + turn * np.sin(angles)
        return summed @ F @ apart_again, summed @ summed.T * (process.q * dt)


def _harmonic_basis(n: int) -> tuple[Array, Array, Array]:
    """To the states whose first is the sum of all harmonics; a quarter turn of each; and back."""
    others = np.zeros((n, n))
    others[0, 2::2] = 1.0
    turn = np.eye(n, k=1) * (np.arange(n) % 2)
    return np.eye(n) + others, turn - turn.T, np.eye(n) - others


def _usual_step(period: Any, harmonics: int | None) -> Any:
    if (span := durations.duration(period)) is None:
        return None
    if harmonics is None and durations.months(span):
        return np.timedelta64(1, "M")
    seconds = durations.counted("period", span)
    steps = [np.timedelta64(1, "D"), np.timedelta64(1, "h"), np.timedelta64(1, "m")]
    fitting = (step for step in steps if seconds > 2 * durations.counted("step", step))
    return next(fitting, np.timedelta64(1, "s"))


class Oscillator(_Periodic):
    """A damped resonance shaken by white noise: ``x'' + 2 damping ω x' + ω² x = w``.

    An axis ``x`` has the states ``x`` and ``x_rate``, and starts in its stationary state.
    See `Block` for `axes` and the placement.

    Parameters
    ----------
    period, frequency : float or one for each axis
        Of the undamped motion, 2π/ω or ω/2π. Give one.
    damping : float or one for each axis
        The damping ratio; 1 is critical. For none at all, use `Harmonic`.
    sigma, q : float or one for each axis
        Give one: the standard deviation of x, or the spectral density of w.
    """

    kind = "oscillator"
    _stationary = True
    _tunable = ("period", "frequency", "damping", "sigma", "q")
    _rivals = (("period", "frequency"), ("sigma", "q"))

    def __init__(
        self,
        axes: Axes,
        *,
        period: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        damping: ArrayLike,
        sigma: ArrayLike | None = None,
        q: ArrayLike | None = None,
        **placement: Unpack[Placement],
    ) -> None:
        self._name_states(axes, ("", "_rate"))
        checks.one_of({"sigma": sigma, "q": q}, required=True)
        sizes = self._each("sigma", sigma) if q is None else self._each("q", q)

        def process(w: float, zeta: float, size: float) -> Process:
            variance = size**2 if q is None else size / (4 * zeta * w**3)
            A = np.array([[0, 1], [-(w**2), -2 * zeta * w]])
            density = 4 * zeta * w**3 * variance if q is None else size
            return Process(A, np.eye(2)[:, 1:], density, variance * np.diag([1, w**2]))

        speeds = self._speeds(period, frequency)
        ratios = self._each("damping", damping, positive=True)
        given = {"period": period, "frequency": frequency, "damping": damping}
        self._finish(
            {**given, "sigma": sigma, "q": q}, placement, map(process, speeds, ratios, sizes)
        )


class GaussMarkov(Block):
    """Stationary noise that forgets its past: `order` equal lags in series, fed white noise.

    At order 1 its autocorrelation is ``sigma² exp(-|t| / tau)``. Higher orders are smoother,
    and add the states ``x_2``, ``x_3`` and so on. See `Block` for `axes` and the placement.

    Parameters
    ----------
    sigma : float or one for each axis
        Its standard deviation, at the start and ever after.
    tau : float or one for each axis
        The time constant of each lag.
    order : int, optional
    """

    kind = "gauss_markov"
    _stationary = True
    _tunable = ("sigma", "tau")

    def __init__(
        self,
        axes: Axes,
        *,
        sigma: ArrayLike,
        tau: ArrayLike,
        order: int = 1,
        **placement: Unpack[Placement],
    ) -> None:
        p = checks.count("order", order, least=1)
        if p > MAX_ORDER:
            raise InputError(f"order is {p}, but the limit is {MAX_ORDER}.")
        self._name_states(axes, ["", *(f"_{k}" for k in range(2, p + 1))])
        # With unit noise, lags i and j (from the input) have covariance C(i+j, i) / (2a)^(i+j+1).
        lags = range(p - 1, -1, -1)
        ways = np.array([[comb(i + j, i) for j in lags] for i in lags]) / comb(2 * p - 2, p - 1)

        def process(size: float, a: float) -> Process:
            scales = size * (2 * a) ** np.arange(p)
            P0 = ways * np.outer(scales, scales)
            return Process(
                np.eye(p, k=1) - a * np.eye(p), np.eye(p)[:, -1:], 2 * a * P0[-1, -1], P0
            )

        sizes, times = self._each("sigma", sigma), self._each("tau", tau, positive=True)
        processes = (process(size, 1 / time) for size, time in zip(sizes, times, strict=True))
        self._finish({"sigma": sigma, "tau": tau, "order": p}, placement, processes)

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        if len(process.A) > 1:
            return super()._step(process, dt)
        return np.exp(process.A * dt), np.expm1(2 * process.A * dt) * process.q / (2 * process.A)


class Shaping(Block):
    """White noise through any stable transfer function; it starts in its stationary state.

    An axis ``x`` has the output as its state ``x``, then ``x_2`` and so on. See `Block` for
    `axes` and the placement.

    Parameters
    ----------
    numerator, denominator : list of float
        Coefficients in s, the highest power first. The numerator has the lower degree.
    system : python-control or scipy.signal system
        In their place: continuous, with one input and one output.
    q : float or one for each axis, optional
        Spectral density of the white noise.
    """

    kind = "shaping"
    _stationary = True
    _tunable = ("q",)

    def __init__(
        self,
        axes: Axes,
        *,
        numerator: ArrayLike | None = None,
        denominator: ArrayLike | None = None,
        system: Any = None,
        q: ArrayLike = 1.0,
        **placement: Unpack[Placement],
    ) -> None:
        checks.one_of({"numerator": numerator, "system": system}, required=True)
        checks.one_of({"denominator": denominator, "system": system}, required=True)
        if system is not None:
            numerator, denominator = systems.transfer_function(system)
        A, L, P = systems.realize(numerator, denominator, MAX_ORDER)
        self._name_states(axes, ["", *(f"_{k}" for k in range(2, len(A) + 1))])
        processes = (Process(A, L, density, density * P) for density in self._each("q", q))
        given = {"numerator": numerator, "denominator": denominator, "q": q}
        self._finish(given, placement, processes)


KINDS: dict[str, type[Block]] = {
    block.kind: block
    for block in (
        Constant,
        RandomWalk,
        ConstantVelocity,
        ConstantAcceleration,
        Harmonic,
        Seasonal,
        Regression,
        Oscillator,
        GaussMarkov,
        Shaping,
    )
}
