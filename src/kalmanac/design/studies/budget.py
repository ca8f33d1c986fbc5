"""Which source causes how much of each error, and whether the whole meets a requirement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names
from kalmanac.boundary.result import Drawn, Result, Table, table
from kalmanac.design.studies import sources
from kalmanac.design.studies.dual_state import ErrorDynamics
from kalmanac.design.studies.study import Study
from kalmanac.errors import InputError
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.figures import Bars, Panel, Stack
from kalmanac.model.model import Model
from kalmanac.timeline.imagined import ImaginedRows, Timetable

MOST_DRAWN = 7


class Requirement(NamedTuple):
    """One limit, judged at the row where the error is largest."""

    name: str
    limit: float
    worst: float
    t: float
    largest_source: str
    factor: float
    """What that source's sigma may be multiplied by to meet the limit exactly, with the gains
    frozen. It is 0 if that source alone cannot do it."""

    @property
    def met(self) -> bool:
        """Whether the error stays within the limit."""
        return self.worst <= self.limit


@dataclass(frozen=True, eq=False, repr=False)
class Compliance(Result):
    """A budget against its requirements. It is true if all are met."""

    requirements: Mapping[str, Requirement]

    @property
    def met(self) -> bool:
        """Whether every requirement is met."""
        return all(item.met for item in self.requirements.values())

    def __bool__(self) -> bool:
        return self.met

    def table(self) -> Table:
        """A header, then each requirement."""
        header = (
            "state",
            "limit",
            "worst",
            "at t",
            "verdict",
            "largest source",
            "its sigma may be",
        )
        return [
            header,
            *(
                (
                    r.name,
                    r.limit,
                    r.worst,
                    r.t,
                    "met" if r.met else "MISSED",
                    r.largest_source,
                    f"× {r.factor:.3g}" if r.factor else "not enough alone",
                )
                for r in self.requirements.values()
            ),
        ]

    def __repr__(self) -> str:
        return f"Requirements {'met' if self.met else 'missed'}\n{table(self.table())}"


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBudget(Drawn):
    """Each state's variance after each update, by source. ``budget[name]`` is one source's.

    Attributes
    ----------
    t : (T,) array
    variance : dict of source name to (T, n) array
        The parts. They add up to `total`, and are NaN while a diffuse state is undetermined.
    bias : (T, n) array
        The mean error, which is no part of the variance. Requirements count it.
    """

    t: Array
    variance: Mapping[str, Array]
    bias: Array

    def __getitem__(self, source: str) -> Array:
        return self.variance[checks.choice("A source", source, self.variance)]

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the sources."""
        return tuple(self.variance)

    @property
    def total(self) -> Array:
        """The whole variance, (T, n)."""
        return sum(self.variance.values(), np.zeros_like(self.bias))

    @property
    def rmse(self) -> Array:
        """The root mean square error, with the bias. (T, n)."""
        return np.sqrt(self.total + self.bias**2)

    @property
    def sensitivity(self) -> dict[str, Array]:
        """By source, the percent by which each rmse falls when its sigma falls by 1%. (T, n).

        This is also its share of the mean square error. For an optimal filter it holds whether
        or not the filter is tuned again.
        """
        square = self.rmse**2
        return {
            name: part / np.where(square > 0, square, 1) for name, part in self.variance.items()
        }

    def scaled(self, factors: Mapping[str, float]) -> Self:
        """The budget if some sources' sigmas were multiplied, and the gains left as they are."""
        changed = {
            name: self[name] * checks.number(f"The factor of {name!r}", c) ** 2
            for name, c in factors.items()
        }
        return replace(self, variance={**self.variance, **changed})

    def grouped(self, groups: Mapping[str, Sequence[str]]) -> Self:
        """The budget with some sources added up under new names; the others keep theirs."""
        members = {name: checks.names(f"groups[{name!r}]", group) for name, group in groups.items()}
        taken = checks.names("groups", [source for group in members.values() for source in group])
        rest = {name: part for name, part in self.variance.items() if name not in taken}
        checks.names("The grouped budget", [*members, *rest])
        sums = {
            name: sum((self[source] for source in group), 0 * self.bias)
            for name, group in members.items()
        }
        return replace(self, variance={**sums, **rest})

    def check(
        self, limits: Mapping[Any, float], *, after: float | None = None, sigmas: float = 1.0
    ) -> Compliance:
        """Hold the errors against limits, at every row from the time `after` on.

        Parameters
        ----------
        limits : dict of state name to float
            The largest allowed error. A tuple of names limits the root of their summed squares.
        after : float, optional
            When the requirements start to hold. By default only the last row is judged.
        sigmas : float
            The limits are on this many times the rmse.
        """
        start = self.t[-1] if after is None else checks.number("after", after)
        rows, sigmas = self.t >= start, checks.number("sigmas", sigmas, positive=True)
        if not rows.any():
            raise InputError(
                f"after is {start:g}, but the budget ends at t = {self.t[-1]:g}. Take more steps."
            )
        if not isinstance(limits, Mapping) or not limits:
            raise InputError('limits must be a dict of at least one, such as {"angle": 1e-5}.')
        found = [self._judged(key, limit, rows, sigmas) for key, limit in limits.items()]
        return Compliance({item.name: item for item in found})

    def _judged(self, key: Names, limit: float, rows: Any, sigmas: float) -> Requirement:
        chosen = dict(self._chosen(key))
        name = ", ".join(chosen.values())
        limit = checks.number(f"The limit of {name}", limit, positive=True)
        parts = {
            source: sigmas**2 * part[rows][:, list(chosen)].sum(axis=1)
            for source, part in self._parts().items()
        }
        square = sum(parts.values(), np.zeros(rows.sum()))
        k = int(np.argmax(square))
        if np.isnan(square[k]):
            return Requirement(name, limit, np.inf, float(self.t[rows][k]), "no prior", 0.0)
        largest = max(parts, key=lambda source: parts[source][k], default="none")
        own = parts.get(largest, square)
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.sqrt(max(np.nanmin((limit**2 - square + own) / own, initial=np.inf), 0))
        return Requirement(
            name, limit, float(np.sqrt(square[k])), float(self.t[rows][k]), largest, float(factor)
        )

    def _parts(self) -> dict[str, Array]:
        """The parts of the mean square error."""
        biased = (np.abs(self.bias) > 0).any()
        return {**self.variance, **({"mean error": self.bias**2} if biased else {})}

    def _panels(self, states: Names | None = None) -> list[Panel]:
        """For each state, the sources' shares over time, and their sigmas at the last row."""
        panels, parts, square = [], self._parts(), self.rmse**2
        square = np.where(square > 0, square, 1)
        # One order for all states, so that a source keeps its colour.
        ranked = sorted(parts, key=lambda source: -np.nansum(parts[source] / square, axis=0).max())
        drawn = {source: parts[source] for source in ranked[:MOST_DRAWN]}
        if rest := ranked[MOST_DRAWN:]:
            drawn[f"{len(rest)} others"] = np.sum([parts[source] for source in rest], axis=0)
        for i, name in self._chosen(states):
            shares = {source: 100 * part[:, i] / square[:, i] for source, part in drawn.items()}
            last = {source: np.sqrt(part[-1, i]) for source, part in drawn.items()}
            last = {
                **dict(sorted(last.items(), key=lambda item: -item[1])),
                "all": self.rmse[-1, i],
            }
            panels += [
                time_panel(f"Shares of {name}", [Stack(self.t, shares)], "% of mean square error"),
                Panel(
                    f"{name} at t = {self.t[-1]:g}",
                    [Bars(list(last), list(last.values()))],
                    y_label="rms error",
                ),
            ]
        return panels

    def table(self, states: Names | None = None) -> Table:
        """A header, then each source's sigma and share in each state at the last row."""
        chosen, square = dict(self._chosen(states)), self.rmse**2

        def cell(part: float, whole: float) -> str:
            share = f"({part / (whole or 1):.0%})"
            return "unknown" if np.isnan(whole) else f"{part**0.5:.3g} {share:>6}"

        rows = [
            [source, *(cell(part[-1, i], square[-1, i]) for i in chosen)]
            for source, part in {**self._parts(), "all (root sum of squares)": square}.items()
        ]
        return [["source", *chosen.values()], *rows]

    def __repr__(self) -> str:
        return f"Error budget at t = {self.t[-1]:g}: sigma and share\n{table(self.table())}"


def error_budget(
    design: Model,
    truth: Model | None = None,
    steps: int | None = None,
    *,
    gain: Any = None,
    consider: Names | None = None,
    mapping: ArrayLike | None = None,
    dt: float | None = None,
    t: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at: ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    schedule: Timetable | None = None,
) -> ErrorBudget:
    """Split the true variance of each state among the truth's independent sources.

    The sources are its initial errors, its process noises, its sensors, and its blocks that
    describe a sensor's error or a disturbance. The arguments are those of `mismatch`.
    """
    truth = design if truth is None else truth
    rows = ImaginedRows.of(truth, steps, dt=dt, t=t, u=u, at=at, params=params, schedule=schedule)
    return budgeted(Study.of(design, truth, rows, at, mapping, gain, consider))


def budgeted(study: Study) -> ErrorBudget:
    """With the gains frozen the covariance is linear in P0, Q and R, so each source runs alone."""
    error, parts = ErrorDynamics(study), {}
    for source in sources.split(study):
        P = error.from_prior(source.P0) + error.from_noise(source.Q, source.R, source.C)
        variance = np.maximum(np.diagonal(P, axis1=1, axis2=2), 0)
        parts[source.name] = np.where(study.determined, variance, np.nan)
    return ErrorBudget(study.design.states, study.rows.t, parts, error.mean())
