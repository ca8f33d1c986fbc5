"""Passes over a log: the arrays that they fill, and the kernels that they run, piece by piece."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, Table, Value, tree_map
from kalmanac.equations.form import Encoded, Factored, Form
from kalmanac.equations.guarded import Guarded
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.paired import Link, Paired
from kalmanac.equations.ud import UD
from kalmanac.estimation.batch import freezing, time_lanes
from kalmanac.estimation.batch.allocation import allocate
from kalmanac.estimation.batch.leg import Leg, each_series
from kalmanac.estimation.binding.each_series import priors
from kalmanac.estimation.binding.start import begin, converted, in_coordinates, is_open, is_over
from kalmanac.estimation.binding.system import Options
from kalmanac.estimation.core import smoothing
from kalmanac.estimation.core.driver import Outputs, RowTables, Saved, forward, load, store
from kalmanac.estimation.core.smoothing import Past, Smoothed
from kalmanac.estimation.core.steps import Outcome, State, System, first_state
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline

Progress = Callable[[int, int], None]
ROW_FIELDS = ("x", "P", "std", "x_pred", "P_pred", "Q_factor")
READING_FIELDS = Outcome._fields

# A kernel returns to Python this often, in seconds, for Ctrl-C and the progress bar.
_PIECE = 0.1


class Resume(NamedTuple):
    """Where a pass ended: the form, and its state as arrays with the series in front."""

    form: Form
    state: State


@dataclass(frozen=True)
class Job:
    """A model bound to its readings."""

    model: Model
    line: Timeline
    system: System
    log: RowTables
    backend: str | None = None
    resume: Resume | None = None
    """The state after row 0, if this job carries on from another."""
    single: bool = False
    """Compute in float32."""
    progress: Progress | None = field(default=None, compare=False)
    options: Options = Options()  # noqa: RUF009  (It is frozen.)
    before: "Job | None" = None
    """The job that a forecast carries on."""

    repeated: ClassVar[bool] = False
    """Whether a pass may be replayed, which needs it to be one run of one kernel."""

    @property
    def series(self) -> int:
        """How many series run side by side."""
        return self.line.series or 1

    def kernel(self, function: Any, *args: Any, rows: int, brief: bool = False) -> Kernel:
        """Bind a kernel. A `brief` one is not worth compiling just because the main one is."""
        return Kernel(
            function,
            *args,
            backend=None if brief and self.backend == "native" else self.backend,
            rows=rows if brief else round(rows * self.line.steps_a_row),
            series=self.series,
            lanes=self.model.is_linear and not self.system.bounds and not any(map(_is_start, args)),
            single=self.single,
        )

    def spread(self, tree: Any) -> Any:
        """A tree of values as arrays, with a copy for each series."""
        return tree_map(lambda value: np.full((self.series, *np.shape(value)), value, float), tree)

    def run(self, kernel: Kernel, span: Array, start: int, stop: int, halt: Any = None) -> None:
        """Run the rows in pieces, until done or until ``halt()``. Backwards, rows are negative."""
        n, T = self.system.space.dimension, self.line.length
        size = max(1, 10**8 // (self.series * (n**3 + 300))) if kernel.native else 32
        while start < stop and not (halt and halt()):
            span[:2] = start, (end := self.line.reached(start, stop, size))
            began = time.perf_counter()
            kernel(end - start)
            size = max(1, int(size * min(8.0, _PIECE / (time.perf_counter() - began + 1e-9))))
            self.report(end if start >= 0 and stop > 1 else T + end - 1)
            start = end

    def report(self, rows: int) -> None:
        """Tell the user how many rows are done."""
        if self.progress:
            self.progress(rows, self.line.length)


def _is_start(argument: Any) -> bool:
    """A diffuse start takes branches of its own in each series, so they cannot share lanes."""
    form = argument.form if isinstance(argument, Past) else argument
    return isinstance(form, Form) and is_open(form)


def _rows(arrays: Any) -> Any:
    return tree_map(lambda array: Table(array, series=True), arrays)


class Segment(NamedTuple):
    """Rows that one form filtered, and the state in which it took them over."""

    form: Form
    start: int
    stop: int
    history: Any
    entry: Encoded


@dataclass
class Pass:
    """The arrays of a pass, each with the series in front, and how it ended."""

    rows: dict[str, Array]
    readings: dict[str, dict[str, Array]]
    saved: Saved
    segments: list[Segment]
    backend: str = "numpy"
    lost: bool = False

    @property
    def failed(self) -> bool:
        """Whether any series met a fault."""
        return bool(self.saved.state.fault.any())

    @property
    def resume(self) -> Resume:
        """What another job needs to carry on."""
        return Resume(self.segments[-1].form, self.saved.state)


def _arrays(job: Job, fields: Iterable[str]) -> tuple[dict[str, Array], Any]:
    size, n, lead = job.system.space.size, job.system.space.dimension, (job.series, job.line.length)
    shapes: dict[str, tuple[int, ...]] = {"x": (size,), "P": (n, n), "std": (n,), "jump": (n,)}
    shapes |= {"x_pred": (size,), "P_pred": (n, n), "correction": (n,), "Q_factor": ()}
    wanted: Any = {name: lead + shapes[name] for name in shapes if name in fields}, {}
    for name, rows in job.line.sensors.items():
        *count, m = rows.z.shape
        own = {"S": (m, m), "K": (n, m), "nis": (), "weight": ()}
        wanted[1][name] = {f: (*count, *own.get(f, (m,))) for f in READING_FIELDS if f in fields}
    return allocate(wanted[0]), {name: allocate(shapes) for name, shapes in wanted[1].items()}


def _start(job: Job, form: Form) -> Resume:
    if job.resume:
        return Resume(job.resume.form, tree_map(np.copy, job.resume.state))
    form, cov = begin(job.model, form)
    state = job.spread(first_state(job.system, job.model.x0, cov))
    if (each := job.options.each) and each.keys() & {"x0", "P0"}:
        state.x[...], P0 = priors(job.model, each, job.series)
        job.kernel(_encode, form, *each_series((P0, state.cov)), rows=1)()
    return Resume(form, state)


def _encode(form: Form, P: Any, cov: Any) -> None:
    store(cov, form.encode(load(P)))


def filtered(
    job: Job, form: Form, fields: Iterable[str], *, links: bool = False, hand_over: bool = True
) -> Pass:
    """Filter. A diffuse start runs in its own form, for as many rows as it takes.

    `links` keeps what a smoother needs. The pass stops early at a fault or, in a form that holds
    P, at a loss of precision if the system's tolerance is positive.
    """
    fields, T, n = set(fields), job.line.length, job.system.space.dimension
    if links:
        fields |= {"x", "P", *["jump"] * any(o.screen for o in job.system.observers.values())}
        fields |= {"Q_factor"} if job.system.forgetting else set()
        fields |= {"correction"} if job.system.space.wraps else set()
    running, state = _start(job, form)
    form = UD() if is_open(form) else form
    k = 1 if job.resume else 0
    done = Pass(*_arrays(job, fields), Saved(state, *job.spread((k, k))), [])

    def halt() -> bool:
        done.lost = bool(done.saved.state.lost.any())
        return done.failed or (done.lost and not isinstance(form, Factored))

    while not done.segments or (k < T and not halt()):
        starting = is_open(running) and hand_over
        if starting and is_over(done.saved.state.cov, links or not isinstance(form, Factored)):
            running, starting = form, False
            done.saved = _converted(job, form, done.saved)
        stop = min(T, max(_fewest_rows(job), k + 1 + k // 4)) if starting else T
        cov, history = done.saved.state.cov, None
        if links and isinstance(running, Factored):
            example, lead = _linked(running, cov), (job.series, stop - k)
            history = tree_map(lambda a, s=lead: allocate({"": s + np.shape(a)})[""], example)
        done.segments.append(Segment(running, k, stop, history, tree_map(np.copy, cov)))
        out, run = Outputs(*_rows((done.rows, done.readings, history))), partial(job.run, halt=halt)
        leg = Leg(running, job.system, job.log, out, done.saved, job.kernel, run, job.report)
        brief = starting and 8 * k < T + 64 * n
        done.backend, k = _cross(job, leg, done.segments[-1], brief), stop
    halt()
    return done


def _cross(job: Job, leg: Leg, segment: Segment, brief: bool) -> str:
    """Filter a segment in the quickest way that suits it, and name the back end."""
    k, stop, span = segment.start, segment.stop, np.array([0.0, 0.0, segment.start])
    alone = job.series == 1 and not job.single and isinstance(leg.form, Guarded)
    regular = alone and job.model.is_linear and leg.regular
    complete = freezing.stretches(leg, k, stop) if regular else []
    little_freezes = 2 * sum(end - first for first, end in complete) < stop - k
    in_pieces = regular and little_freezes and job.backend != "numpy" and not job.repeated
    if in_pieces and time_lanes.suits(leg, stop - k):
        k, complete = time_lanes.cross(leg, k, stop), []
        if k == stop:
            return "native"
    args = (leg.form, leg.system, leg.log, leg.out, each_series(leg.saved), span)
    kernel = job.kernel(forward, *args, rows=_work(job, segment), brief=brief)
    advance = partial(leg.run, kernel, span)
    for first, end in complete:
        advance(k, first)
        freezing.cross(leg, first, k := end, advance)
    advance(k, stop)
    return kernel.backend


def _fewest_rows(job: Job) -> int:
    """The rows that a diffuse start will take if no value is missing, with one to confirm it."""
    components = sum(observer.space.size for observer in job.system.observers.values())
    return len(job.model.diffuse) // max(components, 1) + 1


def _work(job: Job, segment: Segment) -> int:
    """Its rows, weighted by their time in NumPy, where a factored form loops over the states."""
    n, factored = job.system.space.dimension, isinstance(segment.form, Factored)
    return round((segment.stop - segment.start) * (1 + factored * n // 8 + n * n / 8000))


def _linked(form: Factored, cov: Any) -> tuple[Encoded, Link]:
    """A covariance and a link, for their shapes, from the arrays of a pass."""
    paired = Paired(form)
    with np.errstate(all="ignore"):
        return paired.end(paired.begin(tree_map(lambda array: array[0], cov)))


def _convert(form: Form, source: Any, target: Any) -> None:
    store(target, converted(form, load(source)))


def _converted(job: Job, form: Form, saved: Saved) -> Saved:
    with np.errstate(all="ignore"):
        cov = job.spread(form.encode(np.eye(job.system.space.dimension)))
    job.kernel(_convert, form, *each_series((saved.state.cov, cov)), rows=1, brief=True)()
    return saved._replace(state=saved.state._replace(cov=cov))


def _past(job: Job, done: Pass, segment: Segment) -> Past:
    form = segment.form if segment.history or isinstance(segment.form, Joseph) else Joseph()
    rows, history = _rows((done.rows, segment.history))
    return Past(form, job.system, job.log, rows, history, float(segment.start))


def _begin(past: Past, last: Value, saved: Smoothed) -> None:
    store(saved, past.unsmoothed(last, 0.0))


def _hand_back(past: Past, entry: Any, later: Any, head: Past, last: Value, saved: Any) -> None:
    """Take a smoothed row from the main form's coordinates to those of the diffuse start."""
    smoothed = load(later)
    error, P = smoothing.in_states(past.form, load(entry), smoothed)
    store(saved, Smoothed(*in_coordinates(head.form, head.cov(last), error, P), smoothed.lost))


def _blank(job: Job, past: Past) -> Any:
    """Arrays for a smoothed row."""
    n = job.system.space.dimension
    cov = tree_map(lambda table: table.array[0, 0], past.history[0]) if past.history else np.eye(n)
    return job.spread(smoothing.begun(past.form, cov))


def smoothed(job: Job, form: Form, lag: int | None = None, point: int | None = None) -> Pass:
    """Filter, then smooth x and P: over the whole log, by `lag` rows, or for the row `point`."""
    whole, T, report = lag is None and point is None, job.line.length, job.progress
    halves = [report and (lambda k, _, i=i: report(i * T + k, 2 * T)) for i in (0, 1)]
    done = filtered(replace(job, progress=halves[0]), form, (), links=True, hand_over=whole)
    if done.failed or (done.lost and not isinstance(form, Factored)):
        return done
    job = replace(job, progress=halves[1])
    with np.errstate(all="ignore"):
        lost = _interval(job, done) if whole else _moving(job, done, lag, point)
    done.lost |= bool(lost.any())
    return done


def _interval(job: Job, done: Pass) -> Array:
    out, after = _rows({name: done.rows[name] for name in "xP"}), None
    saved: Any = None
    for segment in reversed(done.segments):
        past, last = _past(job, done, segment), float(segment.stop - 1)
        if after is None or after.form != segment.form:
            later, saved = saved, _blank(job, past)
            if after is None:
                job.kernel(_begin, past, last, each_series(saved), rows=1, brief=True)()
            else:
                ahead = (_past(job, done, after), *each_series((after.entry, later)))
                job.kernel(_hand_back, *ahead, past, last, each_series(saved), rows=1, brief=True)()
        span, rows, brief = np.zeros(2), _work(job, segment), after is not None
        args = (past, out, each_series(saved), span)
        kernel = job.kernel(smoothing.interval, *args, rows=rows, brief=brief)
        job.run(kernel, span, 1 - segment.stop, 1 - segment.start)
        after = segment
    lost: Array = saved.lost
    return lost


def _moving(job: Job, done: Pass, lag: int | None, point: int | None) -> Array:
    past, T = _past(job, done, done.segments[0]), job.line.length
    arrays, blank = _arrays(job, ("x", "P"))[0], _blank(job, past)
    lost: Array = blank.lost
    if point is None:
        span, first = np.zeros(2), 0
        function, saved = (
            smoothing.lagged,
            (Table(job.line.ahead(lag or 0).astype(float)), each_series(lost)),
        )
    else:
        span, first = np.array([0.0, 0.0, point]), point
        n = blank.mean.shape[1]
        link = job.spread(Link(np.zeros(n), np.eye(n), past.form.noise(np.zeros((n, n)))))
        function, saved = smoothing.fixed_point, each_series((link, lost))
    args = (past, _rows(arrays), saved, span)
    job.run(job.kernel(function, *args, rows=T * (1 + (lag or 0))), span, first, T)
    done.rows = arrays
    return lost
