"""A filter whose gain never changes: its accuracy, its poles, and its frequency response."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, Table, deviations, table
from kalmanac.design import doubling
from kalmanac.errors import InputError
from kalmanac.figures import Line, Panel
from kalmanac.timeline.imagined import reading_names, slices

Complex = NDArray[np.complex128]
SETTLED = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class ConstantGain(Drawn):
    """A constant gain and what it achieves. Pass it to `filter` or `Filter` as ``gain=``.

    Attributes
    ----------
    K : (n, m) array
        The gain of the update, ``x += K (z - H x)``. A one-step predictor's gain is F K.
    P_pred, P : (n, n) arrays
        The true steady covariance before and after a reading.
    F, H : arrays
        The matrices that it was designed for.
    sensors : dict of str to int
        How many of K's columns each sensor has.
    dt : float or None
        The time between readings. Without it, times are in steps.
    continuous : bool
        Whether this is a Kalman-Bucy filter: F is then A, and K is per unit of time.
    """

    sensors: Mapping[str, int]
    K: Array
    P_pred: Array
    P: Array
    F: Array
    H: Array
    dt: float | None
    continuous: bool

    @property
    def std(self) -> Array:
        """Standard deviations after a reading, (n,)."""
        return deviations(self.P)

    @property
    def by_sensor(self) -> dict[str, Array]:
        """Gains that do the same as K when the sensors are read one after another."""
        K, H = self.K / self._units, self.H * self._units.T
        later, gains = np.eye(len(K)), {}
        for name, own in reversed(slices(self.sensors).items()):
            gain = np.linalg.lstsq(later, K[:, own])[0]
            if (np.abs(later @ gain - K[:, own]) > 1e-8 * np.abs(K[:, own]).max(axis=0)).any():
                raise InputError(
                    "This gain cannot be split among the sensors. Stack them as one sensor."
                )
            gains[name], later = gain * self._units, later - later @ gain @ H[own]
        return {name: gains[name] for name in self.sensors}

    @property
    def _units(self) -> Array:
        return doubling.units(np.diag(self.P_pred))[:, None]

    @property
    def _change(self) -> Array:
        """A - K H, or (I - K H) F - I, in units of each state's own error."""
        F, KH = self.F, self.K @ self.H
        E = F - KH if self.continuous else (F - np.eye(len(F))) - KH @ F
        return E / self._units * self._units.T

    @property
    def _rates(self) -> Complex:
        """The poles as continuous ones, per step if there are steps; the slowest first."""
        rates = np.linalg.eigvals(self._change).astype(complex)
        if not self.continuous:
            with np.errstate(divide="ignore"):
                decay = np.log1p(np.maximum(2 * rates.real + np.abs(rates) ** 2, -1)) / 2
            rates = decay + 1j * np.angle(1 + rates)
        return np.sort_complex(rates)[::-1]

    @property
    def poles(self) -> Complex:
        """The eigenvalues of ``F (I - K H)``, or of ``A - K H``; the slowest first. (n,)."""
        shift = 0 if self.continuous else 1
        poles = np.linalg.eigvals(self._change).astype(complex) + shift
        slowness = poles.real if self.continuous else np.abs(poles)
        return np.asarray(poles[np.lexsort((-poles.imag, -slowness))])

    @property
    def radius(self) -> float:
        """The share of the slowest error that is left after one step, or one unit of time."""
        return float(np.exp(self._rates[0].real))

    @property
    def stable(self) -> bool:
        """Whether the filter forgets its first error."""
        return bool(self._rates[0].real < 0)

    @property
    def settling_time(self) -> float:
        """The time, or without `dt` the steps, in which the slowest mode falls to 2%."""
        if not self.stable:
            return np.inf
        time = float(np.log(SETTLED) / self._rates[0].real)
        # Even with every pole at 0, the readings need some steps to reach every state.
        least = 0 if self.continuous else -(-len(self.F) // len(self.H))
        return max(time, least) * (self.dt or 1.0)

    @property
    def lyapunov(self) -> Array:
        """M such that ``e' M e`` is the change in a step of ``V = e' P_pred⁻¹ e``, without noise.

        It has no positive eigenvalue, which proves that no error grows. (n, n).
        """
        F, KH, information = self.F, self.K @ self.H, doubling.pseudo_inverse(self.P_pred)
        if self.continuous:
            return doubling.symmetric(2 * information @ (F - KH))
        E = (F - np.eye(len(F))) - F @ KH
        return doubling.symmetric(2 * information @ E + E.T @ information @ E)

    @property
    def lyapunov_rate(self) -> float:
        """The least share of V that any error loses in a step: `lyapunov`, free of units."""
        product = self.P_pred @ self.lyapunov / self._units * self._units.T
        return -float(np.linalg.eigvals(product).real.max()) + 0.0

    def response(self, omega: ArrayLike) -> Complex:
        """From each reading to each estimate, at ω radians per unit of time: (..., n, m)."""
        omega, E = checks.floats("omega", omega)[..., None, None], self._change
        identity, K = np.eye(len(E)), self.K / self._units
        if self.continuous:
            return np.asarray(np.linalg.solve(1j * omega * identity - E, K) * self._units, complex)
        turn = np.expm1(1j * omega * (self.dt or 1.0))
        return np.asarray(np.linalg.solve(turn * identity - E, K) * (1 + turn) * self._units)

    def transfer_function(self) -> tuple[Array, Array]:
        """Numerators (n, m, n + 1) and their denominator (n + 1,), in falling powers of z or s."""
        from scipy.signal import ss2tf

        n, K = len(self.F), self.K / self._units
        A = self._change + (0 if self.continuous else np.eye(n))
        C, D = (np.eye(n), 0 * K) if self.continuous else (A, K)
        sizes = np.where(K.any(axis=0), np.abs(K).max(axis=0), 1.0)
        parts = [ss2tf(A, K / sizes, C, D / sizes, input=j) for j in range(len(sizes))]
        numerators = np.stack([part[0] for part in parts], axis=1)
        return numerators * (self._units * sizes)[..., None], np.asarray(parts[0][1])

    def _panels(self, states: Names | None = None) -> list[Panel]:
        """The Bode plot: gain and phase from each reading to each state."""
        speeds, dt = np.abs(self._rates), self.dt or 1.0
        speeds = speeds[(speeds > 0) & np.isfinite(speeds)]
        highest = 30 * speeds.max(initial=0) or 1.0 if self.continuous else np.pi
        omega = np.geomspace(speeds.min(initial=highest) / 30, highest, 300) / dt
        response, frequency = self.response(omega), omega / (2 * np.pi)
        unit = f"frequency (cycles per {'unit of time' if self.dt or self.continuous else 'step'})"
        panels = []
        for j, reading in enumerate(reading_names(self.sensors)):
            reached = [
                (name, response[:, i, j])
                for i, name in self._chosen(states)
                if response[:, i, j].any()
            ]
            gains = [Line(frequency, np.abs(g), name) for name, g in reached]
            phases = [
                Line(frequency, np.degrees(np.unwrap(np.angle(g))), name) for name, g in reached
            ]
            panels += [
                Panel(f"Gain from {reading}", gains, x_label=unit, x_log=True, y_log=True),
                Panel(f"Phase from {reading}", phases, x_label=unit, y_label="degrees", x_log=True),
            ]
        return panels

    def table(self) -> Table:
        """A header, then each state's standard deviations and gains."""
        header = [
            "state",
            "std before",
            "std after",
            *(f"K from {name}" for name in reading_names(self.sensors)),
        ]
        columns = zip(self.states, deviations(self.P_pred), self.std, *self.K.T, strict=True)
        return [header, *map(list, columns)]

    @property
    def summary(self) -> str:
        """The poles, the settling time and the Lyapunov test in words."""
        shown = [
            f"{p.real:.6g}" + f" ± {p.imag:.4g}j" * bool(p.imag) for p in self.poles if p.imag >= 0
        ]
        poles = f"Poles {', '.join(shown)}."
        if not self.stable:
            return f"{poles} Not stable: some first error is never forgotten."
        unit = " units of time" if self.dt or self.continuous else " steps"
        return (
            f"{poles} Stable: it settles to 2% in {self.settling_time:.4g}{unit}, and e' P⁻¹ e of "
            f"any error falls by at least {max(self.lyapunov_rate, 0):.2%} "
            f"{'per unit of time' if self.continuous else 'a step'}."
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{table(self.table())}\n  {self.summary}"
