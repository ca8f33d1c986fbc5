"""Every question about one design, asked in turn, with the answers as text, tables and panels."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from kalmanac.boundary.result import Table, listed
from kalmanac.design.observable import observability
from kalmanac.design.steady.steady_state import SteadyState, steady_state
from kalmanac.design.studies import pairing
from kalmanac.design.studies.bounds import cramer_rao
from kalmanac.design.studies.budget import ErrorBudget, budgeted
from kalmanac.design.studies.dual_state import analysed, mismatch
from kalmanac.design.studies.gains import gain_table
from kalmanac.design.studies.runs import monte_carlo
from kalmanac.design.studies.scheduling import Schedule, schedule_sensors
from kalmanac.design.studies.study import Study
from kalmanac.design.system import refuse_diffuse
from kalmanac.errors import KalmanacError, NumericalError, held_warnings, warn
from kalmanac.export.cost import cost
from kalmanac.figures import Panel
from kalmanac.model.dynamics import traits
from kalmanac.model.model import Model
from kalmanac.report.page import cell_text
from kalmanac.timeline.imagined import ImaginedRows

Level = Literal["good", "warning", "bad"]

OVERCONFIDENT = 1.1  # An actual error this many times the claimed one is worth a warning.
STAGES = 4
_MOST_TURNS = 12
_TRIALS = (
    "The rmse is measured over the runs, predicted is what the analysis expects, and claimed is "
    "the filter's own std. The bound (Cramér-Rao) is the least that any estimator could reach. The "
    "NEES is the squared error in the filter's own sigmas, and should be near the number of states."
)


@dataclass(frozen=True)
class Topic:
    """One question, with its `answer` in a sentence. `finding` is for the overall verdict."""

    title: str
    text: Sequence[str] = ()
    table: Table = ()
    panels: Sequence[Panel] = ()
    level: Level = "good"
    finding: str = ""
    cautions: Sequence[str] = ()
    answer: str = ""


@dataclass(frozen=True)
class Review:
    """A design, the world in which it runs, and what is asked of it.

    `given` holds dt, u, params and schedule; `filtering` gain and consider; `trials` the runs and
    other options of `monte_carlo`; `requirements` the arguments of `ErrorBudget.check`.
    """

    design: Model
    truth: Model
    asked_steps: int | None
    given: Mapping[str, Any]
    shown: Sequence[str]
    filtering: Mapping[str, Any] = field(default_factory=dict)
    trials: Mapping[str, Any] = field(default_factory=dict)
    requirements: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)

    def topics(self) -> Iterator[Topic]:
        """Each answer as it is found. A question that has none says why, and stops no other."""
        pairing.state_maps(self.design, self.truth, None)
        pairing.sensor_columns(self.rows.sizes(self.design), self.rows.sizes(self.truth))
        if "gain" in self.filtering:
            refuse_diffuse(self.design, "A filter with the steady gain")
        yield _answer("Observability", self._observability, needed=True)
        yield _answer("Steady state", self._steady_state)
        if self.truth is not self.design or self.filtering:
            yield _answer("Actual and claimed error", self._mismatch)
        yield _answer("Error budget", self._error_budget)
        if self.requirements:
            yield _answer("Requirements", self._requirements, needed=True)
        if self.design.is_linear and not self.design.diffuse:
            yield _answer("Stored gains", self._stored_gains)
        if self.weights:
            yield _answer("Which sensor when", self._schedule, needed=True)
        if self.trials.get("runs"):
            yield _answer("Monte Carlo", self._monte_carlo)
        yield _answer("Cost on a processor", self._cost)

    @cached_property
    def rows(self) -> ImaginedRows:
        """By default, enough to see the filter settle."""
        steps = ImaginedRows.length(self.truth, self.asked_steps) or ImaginedRows.length(
            self.design, None
        )
        if steps is None:
            slowest = max((self.given["schedule"] or {"": 1}).values())
            settling = steady.settling_time / (steady.dt or 1) if (steady := self._stable) else 0
            steps = int(np.clip(2 * settling * slowest**0.5, 100, 2000) // 100 * 100)
            steps = -(-max(steps, 10 * slowest) // slowest) * slowest
        return ImaginedRows.of(self.truth, steps, **self.given)

    @property
    def steady(self) -> SteadyState:
        """The design's own steady state."""
        return steady_state(self.design, **self._own(schedule=False))

    @cached_property
    def _stable(self) -> SteadyState | None:
        with held_warnings(), suppress(KalmanacError):
            return steady if (steady := self.steady).stable else None
        return None

    def _own(self, *, schedule: bool = True) -> dict[str, Any]:
        """`given`, without the sensors that only the truth has."""

        def known(by_sensor: Any) -> Any:
            return {k: v for k, v in (by_sensor or {}).items() if k in self.design.sensors} or None

        given = {**self.given, **{key: known(self.given[key]) for key in ("params", "schedule")}}
        return {key: value for key, value in given.items() if schedule or key != "schedule"}

    @cached_property
    def _world(self) -> Model:
        """The truth, started at 0 in the states of which the filter assumes nothing either."""
        truth = self.truth
        if not truth.diffuse or not set(truth.diffuse) <= set(self.design.diffuse):
            return truth
        if truth is not self.design:
            warn(
                f"The truth has no prior for {listed(truth.diffuse)}, and is started at 0 there. "
                "Where its dynamics or sensors differ from the design's, that matters: give it one."
            )
        return truth.replace(x0=truth.x0, P0=truth.P0, diffuse=None)

    @cached_property
    def _options(self) -> dict[str, Any]:
        return {k: self.steady if k == "gain" else v for k, v in self.filtering.items()}

    @cached_property
    def _study(self) -> Study:
        return Study.of(self.design, self._world, self.rows, None, None, **self._options)

    @cached_property
    def _budget(self) -> ErrorBudget:
        return budgeted(self._study)

    def _observability(self, title: str) -> Topic:
        design, given = self.design, self._own()
        timeless = not traits(design.dynamics).of_time
        constant = design.is_linear and timeless and not given["schedule"]
        found = observability(design, None if constant else len(self.rows), **given)
        text = [found.summary, *found.descriptions, *found.notes]
        text += ["This is along the noise-free path from x0."] * (not design.is_linear)
        if found.detectable:
            rest = "" if found.observable else ", but for parts whose error dies away by itself"
            return Topic(title, text, answer=f"The readings determine every state{rest}.")
        hidden = zip(found.states, found.unobservable[:, ~found.decays], strict=True)
        names = listed(name for name, parts in hidden if parts.any())
        finding = f"The readings never determine {names}"
        return Topic(title, text, level="bad", finding=finding, answer=f"{finding}.")

    def _steady_state(self, title: str) -> Topic:
        steady = self.steady
        text = [steady.summary]
        text += ["This is for the model linearised at x0."] * (not self.design.is_linear)
        text += ["This is with every sensor read at every row."] * bool(self.given["schedule"])
        bode = steady._panels(self.shown)[: 2 * len(self.shown)]
        answer = "The filter never settles: some of its first error stays for good."
        if steady.stable:
            errors = dict(zip(self.design.error_states, np.sqrt(np.diag(steady.P)), strict=True))
            settled = listed(f"{errors[s]:.3g} in {s}" for s in self.shown[:3] if s in errors)
            answer = f"Once the filter has settled, it errs by about {settled}."
        panels = [panel for panel in bode if panel.layers]
        return Topic(title, text, steady.table(), panels, answer=answer)

    def _mismatch(self, title: str) -> Topic:
        found = analysed(self._study)
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(found.rmse[-1] / found.std_claimed[-1], posinf=np.inf)
        topic = Topic(title, [self._at_the_end], found.table(), found._panels(self.shown))
        if ratio.max() <= OVERCONFIDENT:
            return replace(topic, answer="No error is much larger than the filter claims.")
        worst = found.states[int(ratio.argmax())]
        finding = f"The error in {worst} is {ratio.max():.3g} times what the filter claims"
        return replace(topic, level="warning", finding=finding, answer=f"{finding}.")

    def _error_budget(self, title: str) -> Topic:
        budget = self._budget
        text = [f"{self._at_the_end} Each source's sigma, and its share of the mean square error."]
        if len(self.shown) < len(budget.states):
            text.append(f"These are {len(self.shown)} of the {len(budget.states)} states.")
        parts, chief = {**budget.variance, "the mean error": budget.bias**2}, []
        for state in self.shown[:3]:
            own = {source: part[-1, budget.states.index(state)] for source, part in parts.items()}
            if (whole := sum(own.values())) > 0:
                source = max(own, key=own.__getitem__)
                chief.append(f"{source} for {state} ({own[source] / whole:.0%})")
        answer = f"The largest source of error is {listed(chief)}." * bool(chief)
        return Topic(
            title, text, budget.table(self.shown), budget._panels(self.shown), answer=answer
        )

    def _requirements(self, title: str) -> Topic:
        found = self._budget.check(**self.requirements)
        missed = [item.name for item in found.requirements.values() if not item.met]
        after, sigmas = self.requirements["after"], self.requirements["sigmas"]
        when = self._at_the_end if after is None else f"From t = {after:g} on."
        topic = Topic(title, [f"{when} Limits are on {sigmas:g} × the rms error."], found.table())
        finding = (
            f"The limit on {listed(missed)} is missed" if missed else "Every requirement is met"
        )
        return replace(
            topic, level="bad" if missed else "good", finding=finding, answer=f"{finding}."
        )

    def _stored_gains(self, title: str) -> Topic:
        rows, given = len(self.rows), self._own()
        table = gain_table(self.design, rows, stages=STAGES, **given)
        penalties = {f"{STAGES} stages": table.penalty}
        if (steady := self._stable) and not given["schedule"]:
            held = mismatch(self.design, steps=rows, gain=steady, **given)
            penalties["steady gain"] = replace(table, P=held.P_actual).penalty
        columns = {
            f"{name}, {when}": ratio
            for name, penalty in penalties.items()
            for when, ratio in (("at worst", penalty.max(axis=0)), ("at the end", penalty[-1]))
        }
        text = [
            f"A small device can skip the covariance, and use gains that were worked out before. "
            f"With {STAGES} stages, the run is cut into stretches, each with one gain; the "
            "steady gain is one for all. The figures are the std then, over the optimal filter's."
        ]
        loss = float(np.nanmax(table.penalty)) - 1
        answer = (
            f"With {STAGES} stored gains, no error is more than {loss:.0%} above the optimal one."
        )
        body = zip(self.design.error_states, *columns.values(), strict=True)
        return Topic(title, text, [("state", *columns), *body], answer=answer)

    def _schedule(self, title: str) -> Topic:
        given = self._own(schedule=False)
        found = schedule_sensors(self.design, len(self.rows), weights=self.weights, **given)
        shares = Counter(found.choices)
        answer = "Read " + listed(
            f"{s} at {n / len(found.t):.0%} of the rows" for s, n in shares.most_common()
        )
        text = [
            f"Only one sensor is read at each row. The risk is the weighted variance of "
            f"{listed(self.weights)}, summed over the rows, so less is better. It is "
            f"{found.risk:.3g} with this schedule, {found.greedy_risk:.3g} if each row takes "
            f"the sensor that helps most, and {found.unmeasured_risk:.3g} with no readings."
        ]
        return Topic(
            title, text, _turns(found), found._panels(list(self.weights)), answer=f"{answer}."
        )

    def _monte_carlo(self, title: str) -> Topic:
        rows, options = len(self.rows), {**self.trials, **self._options, **self.given}
        found = monte_carlo(self.design, self._world, rows, **options)
        if self._world is not self.truth:  # An estimator is not told where that world starts.
            bound = cramer_rao(self.truth, rows, **self.given).std
            found = replace(found, bound=bound if self.truth is self.design else None)
        text = [f"{found.runs:,} runs. {self._at_the_end}", found.summary, _TRIALS]
        topic = Topic(title, text, found.table(), found._panels(self.shown))
        if found.consistent:
            return replace(
                topic, answer="In simulation, the errors are as large as the filter says."
            )
        finding = "In simulation, the errors do not match the filter's P"
        return replace(topic, level="warning", finding=finding, answer=f"{finding}.")

    def _cost(self, title: str) -> Topic:
        consider = self.filtering.get("consider")
        found = cost(self.design, consider=consider, **self._own(schedule=False))
        header, *forms = table = found.table()
        sizes = listed(
            f"{cell_text(n)} {what}" for what, n in list(zip(header, forms[0], strict=True))[1:3]
        )
        answer = f"In the {forms[0][0]} form, a step takes {sizes}."
        return Topic(title, [found.summary], table, answer=answer)

    @property
    def _at_the_end(self) -> str:
        return f"At t = {self.rows.t[-1]:g}, the last of {len(self.rows):,} rows."


def _turns(found: Schedule) -> Table:
    """The schedule's first stretches of one sensor."""
    rows: list[tuple[Any, ...]] = []
    for sensor, turn in itertools.groupby(range(len(found.t)), found.choices.__getitem__):
        own = list(turn)
        rows.append((sensor, float(found.t[own[0]]), len(own)))
    if rest := rows[_MOST_TURNS:]:
        rows[_MOST_TURNS:] = [("as the plot shows", rest[0][1], sum(row[2] for row in rest))]
    return [("read", "from t", "rows"), *rows]


def _answer(title: str, ask: Callable[[str], Topic], *, needed: bool = False) -> Topic:
    with held_warnings() as caught:
        try:
            topic = ask(title)
        except KalmanacError as error:
            if needed:
                raise
            topic = Topic(title, [f"No answer. {error}"])
            if isinstance(error, NumericalError):
                topic = replace(topic, level="bad", finding=f"{title}: the arithmetic failed")
    return replace(topic, cautions=list(caught))


def verdict(topics: Sequence[Topic]) -> tuple[Level, list[str]]:
    """The worst level among the topics, and their findings, the gravest first."""
    order = ("bad", "warning", "good")
    ranked = sorted(topics, key=lambda topic: order.index(topic.level))
    findings = [topic.finding for topic in ranked if topic.finding]
    return ranked[0].level, findings or ["No fault found"]
