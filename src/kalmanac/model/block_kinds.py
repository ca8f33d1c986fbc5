"""The building blocks: kinematic chains, oscillations and shaping filters."""

from math import comb, factorial
from typing import Any, ClassVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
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

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        angle, identity = process.A[0, 1] * dt, np.eye(2)
        F = identity * np.cos(angle) + np.sign(process.A) * np.sin(angle)
        return F, identity * (process.q * dt)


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
        Oscillator,
        GaussMarkov,
        Shaping,
    )
}
