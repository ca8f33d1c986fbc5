"""Each kind of dynamics, as one step from a state: where it goes, F, and Q."""

from typing import NamedTuple

import numpy as np

from kalmanac.engine import Table, Value
from kalmanac.equations import ode, transition
from kalmanac.equations.linalg import sandwich, symmetric
from kalmanac.equations.transition import Series, Transition
from kalmanac.equations.unscented import unscented
from kalmanac.estimation.core.linearization import Point, Tangent, linearize, shifted
from kalmanac.functions.preparation import Function


class StepInput(NamedTuple):
    """What drives one step: the row that it leaves, its length, and the input."""

    k: Value
    dt: Value
    u: Value = None
    steps: Value = None
    """How many periods to cross; None for one."""
    nominal: Value = None
    Q: Value = None
    """A noise for this step alone, in place of the model's."""
    factor: Value = None
    """What adaptation multiplies the noise by."""

    def noise(self, own: Value) -> Value:
        """The noise of one step, from the model's `own`."""
        Q = own if self.Q is None else self.Q
        return Q if self.factor is None else Q * self.factor


class Move(NamedTuple):
    """The predicted state, its slope in the error before the step, and the noise added."""

    x: Value
    F: Value
    Q: Value


def _linear(step: Transition, at: Point, u: Value) -> Move:
    x = step.F @ at.x if step.B is None else step.F @ at.x + step.B @ u
    return Move(x, step.F, step.Q)


class Matrices(NamedTuple):
    """Linear steps whose matrices are known beforehand."""

    F: Table
    Q: Table
    B: Table | None

    def _step(self, tick: StepInput) -> Transition:
        F, Q, B = (None if table is None else table[tick.k] for table in self)
        return Transition(F, tick.noise(Q), B)

    def __call__(self, at: Point, tick: StepInput) -> Move:
        return _linear(self._step(tick), at, tick.u)

    def across(self, at: Point, tick: StepInput, links: Value) -> Move:
        """All the periods of a gap at once."""
        return _linear(transition.repeated(self._step(tick), tick.steps, links), at, tick.u)


class Exponential(NamedTuple):
    """Linear motion in continuous time, discretised afresh for each step."""

    F: Table
    Q: Table
    B: Table | None
    reach: Value
    pattern: bytes | None
    """That of F and Q; None if the series ends, and so needs no halving and doubling."""

    def __call__(self, at: Point, tick: StepInput) -> Move:
        F, Q, B = (None if table is None else table[0] for table in (self.F, self.Q, self.B))
        series = Series(F, Q, B, self.reach)
        if self.pattern is None:
            step = transition.short_step(series, tick.dt)[0]
        else:
            pattern = np.frombuffer(self.pattern, bool).reshape(2, len(at.x), -1)
            step = transition.any_step(series, tick.dt, pattern)
        return _linear(step._replace(Q=tick.noise(step.Q)), at, tick.u)


class StepFunction(NamedTuple):
    """Nonlinear steps."""

    f: Function
    Q: Table | Function

    def __call__(self, at: Point, tick: StepInput) -> Move:
        x, F, beyond = linearize(self.f, at, at.space, tick.u, tick.dt)
        about = at.x if at.nominal is None else at.nominal
        Q = symmetric(self.Q(about, tick.u, tick.dt)) if callable(self.Q) else self.Q[tick.k]
        return Move(x, F, tick.noise(Q) if beyond is None else tick.noise(Q) + beyond)


class Integrated(NamedTuple):
    """Nonlinear motion in continuous time."""

    dxdt: Function
    Qc: Table | Function
    L: Table | Function | None

    def __call__(self, at: Point, tick: StepInput) -> Move:
        space, P = at.space, at.covariance()
        sigma = np.sqrt(np.abs(np.diagonal(P)))
        end, F, Q = self._linearized(at, sigma, tick)
        Q = tick.noise(Q)
        if at.spread is None:
            return Move(shifted(Tangent(end, F), at, space).value, F, Q)

        def flow(x: Value) -> Value:
            spread = np.abs(space.lift(x)) @ sigma
            return ode.integrate(
                lambda y: self.dxdt(y, tick.u), x, tick.dt, lambda y: np.abs(y) + spread
            )

        call = at.within(flow, space)
        x, F, beyond = unscented(
            call, at.x, P, (space, space), at.spread, rolled=True, tangent=F, linear=at.linear
        )
        return Move(x, F, Q + beyond)

    def _linearized(self, at: Point, sigma: Value, tick: StepInput) -> Move:
        """Integrate x, its sensitivity F and the noise Q as one system."""
        space, size, n = at.space, at.space.size, at.space.dimension

        def unpack(y: Value) -> Move:
            F, Q = y[size:].reshape(2, n, n)
            return Move(y[:size], F, symmetric(Q))

        def rate(y: Value) -> Value:
            x, F, Q = unpack(y)
            dx, slope = self.dxdt.linearized(x, at.covariance, tick.u)
            # A rotation's error is measured along tangents that themselves turn as it moves.
            A = space.project(x) @ (slope - (space.lift(dx) - space.lift(np.zeros(size))))
            Qc, L = (M(x, tick.u) if callable(M) else M and M[0] for M in (self.Qc, self.L))
            half = A @ Q
            dQ = half + half.T + (Qc if L is None else sandwich(L, Qc))
            return np.hstack([dx, np.ravel(A @ F), np.ravel(symmetric(dQ))])

        def scale(y: Value) -> Value:
            """Errors count beside the uncertainty at the end, which makes them free of units."""
            x, F, Q = unpack(y)
            final = np.sqrt((F * F) @ (sigma * sigma) + np.abs(np.diagonal(Q)))
            of_F = np.where(sigma > 0, final[:, None] / sigma, np.inf)
            of_x = np.abs(x) + np.abs(space.lift(x)) @ final
            return np.hstack([of_x, np.ravel(of_F), np.ravel(np.outer(final, final))])

        x = at.x if at.nominal is None else at.nominal
        start = np.hstack([x, np.ravel(np.eye(n)), np.zeros(n * n)])
        return unpack(ode.integrate(rate, start, tick.dt, scale))


Motion = Matrices | Exponential | StepFunction | Integrated
