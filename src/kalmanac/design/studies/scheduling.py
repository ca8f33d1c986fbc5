"""Which sensor to read at each step, when only one can be."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, deviations
from kalmanac.design import doubling
from kalmanac.design.riccati import corrected
from kalmanac.design.system import StackedPath, refuse_diffuse, warn_of_delays
from kalmanac.errors import InputError, NumericalError
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Line, Marks, Panel
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows

Plan = NDArray[np.intp]

# Exact risks are found for about this many (plan, row) pairs, which bounds the time of the search.
EFFORT = 400_000


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Drawn):
    """One sensor for each row. Pass it to `mismatch`, `error_budget` or `monte_carlo`.

    Attributes
    ----------
    choices, risk, P : T sensor names, float, (T, n, n) array
        The best schedule found, its risk, and its covariance after each reading.
    greedy_choices, greedy_risk, benefits : T sensor names, float, (T,) array
        The schedule of maximum marginal benefit, and what each of its readings took off the risk.
    unmeasured_risk : float
        The risk with no readings at all.
    """

    t: Array
    choices: tuple[str, ...]
    risk: float
    P: Array
    greedy_choices: tuple[str, ...]
    greedy_risk: float
    benefits: Array
    unmeasured_risk: float

    def _panels(self, states: Names | None = None) -> list[Panel]:
        panels, std, choices = [], deviations(self.P), np.array(self.choices)
        for i, name in self._chosen(states):
            marks = [
                Marks(self.t[choices == s], std[choices == s, i], s)
                for s in sorted(set(self.choices))
            ]
            panels.append(time_panel(name, [Line(self.t, std[:, i], color="muted"), *marks], "std"))
        return panels

    def __repr__(self) -> str:
        def shown(choices: tuple[str, ...]) -> str:
            return " ".join(choices[:12]) + " ..." * (len(choices) > 12)

        return (
            f"Schedule of {len(self.t)} rows; risk {self.unmeasured_risk:.6g} with no readings\n"
            f"  by marginal benefit: risk {self.greedy_risk:.6g} ({shown(self.greedy_choices)})\n"
            f"  after local search:  risk {self.risk:.6g} ({shown(self.choices)})"
        )


def schedule_sensors(
    model: Model,
    steps: int | None = None,
    *,
    weights: Mapping[str, float] | ArrayLike,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
) -> Schedule:
    """Choose one of the model's sensors for each row, to lower ``Σ trace(T P T')``.

    Each row first takes the sensor of maximum marginal benefit, as if it were the last reading.
    That can be far from the best, so a local search follows. Ties go to the earlier sensor.

    Parameters
    ----------
    model : Model
    steps, dt, t, u, at, params : optional
        The rows, as in `mismatch`.
    weights : dict of state name to float, (k, n) array, or (T, k, n) array
        T, which picks the errors that matter and brings them to one unit.
    """
    rows = ImaginedRows.of(model, steps, dt=dt, t=t, u=u, at=at, params=params)
    refuse_diffuse(model, "A schedule")
    warn_of_delays(model)
    system = StackedPath.of(model, rows, at)
    if system.C.any() or any(sensor.moves is not None for sensor in model.sensors.values()):
        raise InputError(
            "A schedule takes sensors without C= or moves=. Leave those out of the model."
        )
    problem = _Problem(system, _costs(weights, system.states, len(rows)))
    try:
        with np.errstate(over="raise", invalid="raise"):
            W, unmeasured = problem.outlook(None)
            greedy, benefits = problem.choose(W)
            best = problem.searched(greedy)
            risk, greedy_risk = problem.risks(np.array([best, greedy]))
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise NumericalError(
            f"The risk cannot be found ({error}). Take fewer steps if the model is unstable, and "
            "give every sensor a noise above zero."
        ) from None
    names = np.array(list(system.sensors), object)
    P = np.array([P[0] for P, _ in problem.run(best[None])])
    return Schedule(
        system.states,
        rows.t,
        tuple(names[best]),
        float(risk),
        P,
        tuple(names[greedy]),
        float(greedy_risk),
        benefits,
        unmeasured,
    )


def _costs(weights: Any, states: tuple[str, ...], T: int) -> Array:
    """T' T for each row."""
    if isinstance(weights, Mapping):
        picked = np.eye(len(states))[list(checks.positions("weights", list(weights), states))]
        weights = checks.vector("weights", list(weights.values()), len(picked))[:, None] * picked
    matrix = checks.matrix("weights", weights, None, len(states))
    if matrix.ndim == 3 and len(matrix) != T:
        raise InputError(f"weights has {len(matrix)} matrices, but must have {T}: one a row.")
    return np.broadcast_to(matrix.mT @ matrix, (T, len(states), len(states)))


class _Problem:
    """The sensors, padded to one size so that many plans can run side by side."""

    def __init__(self, system: StackedPath, costs: Array) -> None:
        self.system, self.costs = system, costs
        (T, _, n), self.count, m = system.H.shape, len(system.sensors), max(system.sensors.values())
        self.H, self.R = np.zeros((T, self.count, m, n)), np.tile(np.eye(m), (T, self.count, 1, 1))
        for s, own in enumerate(system.slices.values()):
            size = own.stop - own.start
            self.H[:, s, :size], self.R[:, s, :size, :size] = (
                system.H[:, own],
                system.R[:, own, own],
            )

    def predicted(self, k: int, P: Array) -> Array:
        """The covariance before row k, from the one after the row before."""
        return self.system.F[k - 1] @ P @ self.system.F[k - 1].T + self.system.Q[k - 1] if k else P

    def update(self, k: int, P: Array, sensors: Plan) -> tuple[Array, Array]:
        """P and K for each of some sensors."""
        H, R = self.H[k, sensors], self.R[k, sensors]
        K = doubling.solve(H @ P @ H.mT + R, H @ P).mT
        return corrected(P, K, H, R, np.zeros(K.shape[1:])), K

    def run(self, plans: Plan) -> Iterator[tuple[Array, Array]]:
        """Row by row, P and K of each plan."""
        P = self.system.P0
        for k, sensors in enumerate(plans.T):
            P, K = self.update(k, self.predicted(k, P), sensors)
            yield P, K

    def risks(self, plans: Plan) -> Array:
        rows = zip(self.costs, self.run(plans), strict=True)
        return np.asarray(sum((cost * P).sum(axis=(1, 2)) for cost, (P, _) in rows))

    def outlook(self, plan: Plan | None) -> tuple[Array, float]:
        """W[k], the later risk for each unit of P[k], with the plan's gains or with no readings.

        The number beside it is the whole risk with no readings.
        """
        F, Q, W = self.system.F, self.system.Q, self.costs.copy()
        if plan is not None:
            K = np.array([K[0] for _, K in self.run(plan[None])])
            F = F - (K @ self.H[np.arange(len(plan)), plan])[1:] @ F
        for k in reversed(range(len(F))):
            W[k] += F[k].T @ W[k + 1] @ F[k]
        return W, float((W[0] * self.system.P0).sum() + (W[1:] * Q).sum())

    def choose(self, W: Array) -> tuple[Plan, Array]:
        """Going forwards, the sensor that takes most off ``trace(P W)``, and how much."""
        P, plan, benefits = self.system.P0, [], []
        for k, weight in enumerate(W):
            before = self.predicted(k, P)
            after, K = self.update(k, before, np.arange(self.count))
            benefit = (K @ self.H[k] @ before * weight).sum(axis=(1, 2))
            plan.append(int(np.argmax(benefit >= benefit.max() - 1e-12 * abs(benefit.max()))))
            benefits.append(benefit[plan[-1]])
            P = after[plan[-1]]
        return np.array(plan), np.array(benefits)

    def searched(self, greedy: Plan) -> Plan:
        """The best plan that descent finds from the greedy one and from some plain ones."""
        T, count = len(greedy), self.count
        if count**T * T <= EFFORT / 4:
            plans = np.indices((count,) * T).reshape(T, -1).T if count > 1 else greedy[None]
            return self._best(np.vstack([greedy, plans]))[0]
        plain = np.vstack([np.repeat(np.arange(count)[:, None], T, axis=1), np.arange(T) % count])
        starts = [greedy, self.choose(self.costs)[0], plain[-1], self._best(plain)[0]]
        descended = [self._descended(plan) for plan in starts]
        return self._best(
            np.array([self._refined(plan, EFFORT // len(starts)) for plan in descended])
        )[0]

    def _best(self, plans: Plan) -> tuple[Plan, float]:
        size = max(1, 2**20 // self.system.P0.size)
        risks = np.hstack([self.risks(plans[i : i + size]) for i in range(0, len(plans), size)])
        first = int(np.argmax(risks <= risks.min() * (1 + 1e-12)))
        return plans[first], float(risks[first])

    def _descended(self, plan: Plan) -> Plan:
        """Choose again, now knowing what later readings will do. The risk can only fall."""
        for _ in range(20):
            plan, before = (
                self._best(np.array([plan, self.choose(self.outlook(plan)[0])[0]]))[0],
                plan,
            )
            if np.array_equal(plan, before):
                break
        return plan

    def _refined(self, plan: Plan, effort: int) -> Plan:
        """Change one row, swap two neighbours, or shift the rest by a row, while that helps."""
        T, k = len(plan), np.arange(len(plan))
        cost = (self.count + 2) * T * T
        for _ in range(effort // cost):
            one = [
                np.where(k == k[:, None], (plan + step) % self.count, plan)
                for step in range(1, self.count)
            ]
            swapped = k + (k == k[:-1, None]) - (k == k[1:, None])
            earlier, later = np.minimum(k + (k >= k[:, None]), T - 1), k - (k > k[:, None])
            plan, before = (
                self._best(np.vstack([plan, *one, plan[swapped], plan[earlier], plan[later]]))[0],
                plan,
            )
            if np.array_equal(plan, before):
                break
        return plan
