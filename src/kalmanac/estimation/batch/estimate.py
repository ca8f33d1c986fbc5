"""The result of filtering or smoothing."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Names, frozen
from kalmanac.boundary.result import frame
from kalmanac.boundary.saving import Stored
from kalmanac.boundary.stamps import Stamps
from kalmanac.equations.form import Form
from kalmanac.equations.forms import FORMS
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice, passes, signal, stored
from kalmanac.estimation.batch.columns import UNFORESEEN, columns
from kalmanac.estimation.batch.continuation import forecast
from kalmanac.estimation.batch.passes import READING_FIELDS, ROW_FIELDS, Job, Pass
from kalmanac.estimation.batch.sampling import sampled
from kalmanac.estimation.binding.start import UNCOLLAPSED, is_open, is_over
from kalmanac.estimation.core.driver import as_log
from kalmanac.model.measures import Measures
from kalmanac.model.model import Model
from kalmanac.timeline.rows import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAIN = ("model", "loglik", "form", "backend", "smoothed")
_KEEP = {"P": ("x", "P"), "std": ("x", "std"), "loglik": ()}
# Fields that are wanted together, and so are found in one pass.
_TOGETHER = [("x", "P"), ("x_pred", "P_pred"), ("innovation", "S", "nis", "weight")]
_TOGETHER += [("z_pred", "z_std")]


def fields_to_keep(keep: str | Iterable[str]) -> set[str]:
    """The fields that a pass stores. x needs a spread beside it, to tell what is undetermined."""
    if isinstance(keep, str) or not isinstance(keep, Iterable):
        return set(_KEEP[checks.choice("keep", keep, _KEEP)])
    known = (*ROW_FIELDS, *READING_FIELDS, "rejected")
    fields = {checks.choice("each of keep", name, known) for name in keep}
    fields |= {"std"} if "x" in fields and "P" not in fields else set()
    fields |= {"P_pred"} if "x_pred" in fields else set()
    return fields | ({"weight"} if "rejected" in fields else set())


class _Immutable:
    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A result is immutable: {name} cannot be set.")


class _Innovations(_Immutable):
    """The fields that have one entry for each reading."""

    def _reading(self, name: str) -> Array:
        raise NotImplementedError

    @property
    def innovation(self) -> Array:
        """(T, m) measured minus predicted; NaN where missing."""
        return self._reading("innovation")

    @property
    def S(self) -> Array:
        """(T, m, m) the innovation's covariance; NaN where missing."""
        return self._reading("S")

    @property
    def K(self) -> Array:
        """(T, n, m) the gain; 0 where missing or rejected."""
        return self._reading("K")

    @property
    def nis(self) -> Array:
        """(T,) ``y' S⁻¹ y`` over the components present, before any gate; NaN if there are none."""
        return self._reading("nis")

    @property
    def weight(self) -> Array:
        """(T,) 1 for a reading taken in full, 0 if rejected, and between if a robust sensor's."""
        return self._reading("weight")

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """(T,) whether a gate refused the reading."""
        return frozen(self.weight == 0)

    @property
    def R_factor(self) -> Array:
        """(T, m) what ``adapt={"R": ...}`` multiplies each variance by, after each reading."""
        return self._reading("R_factor")

    @property
    def z_pred(self) -> Array:
        """(T, m) the predicted reading, whether or not one came."""
        return self._reading("z_pred")

    @property
    def z_std(self) -> Array:
        """(T, m) the standard deviation of a reading about `z_pred`."""
        return self._reading("z_std")


class SensorEstimate(_Innovations):
    """One sensor's innovation fields, with its own times."""

    _owner: "Estimate"
    _name: str

    def __init__(self, owner: "Estimate", name: str) -> None:
        vars(self).update(_owner=owner, _name=name)

    @property
    def t(self) -> Stamps:
        """(T,) the times that the readings describe: their stamps, less the sensor's delay."""
        line = self._owner._line
        own = line.sensors[self._name].t
        return frozen((line.t if own is None else own)[self._owner._own(self._name)])

    @property
    def z(self) -> Array:
        """(T, m) the readings, in time order."""
        owner = self._owner
        return owner._shown(owner._line.sensors[self._name].z, owner._own(self._name))

    def _reading(self, name: str) -> Array:
        return self._owner._of_sensor(self._name, name)

    def __repr__(self) -> str:
        return f"<innovations of sensor {self._name!r}: {len(self.t)} readings>"


class Estimate(_Innovations, Stored):
    """States and their uncertainty, row by row. N series put N in front of every field.

    Until the readings have determined a diffuse state, its `x` is NaN and its `std` infinite.

    Attributes
    ----------
    model : Model
    loglik : float, or (N,) array
        The log-likelihood of the readings that were used.
    form, backend : str
        What ran.
    smoothed : bool
    converged : bool, or (N,) array
        False if a smoother's `iterations` ended short of the most probable path.
    """

    model: Model
    loglik: Any
    form: str
    backend: str
    smoothed: bool
    converged: Any = True
    _whole: bool = True
    _line: Timeline
    _form: Form
    _rows: dict[str, Array]
    _readings: dict[str, dict[str, Array]]
    _recipe: stored.Recipe | None = None
    _like: Job | None = None

    def __init__(
        self,
        model: Model,
        job: Job,
        form: Form,
        done: Pass,
        smoothed: bool = False,
        *,
        whole: bool = True,
        converged: Any = None,
    ):
        last, state = done.resume
        loglik = frozen(state.loglik.copy())
        # The exact start belongs to every form, unless it went on after it had done its job.
        kept_on = is_open(last) and is_over(done.segments[-1].entry, False)
        kept_on |= is_open(last) and len(done.segments) == 1 and smoothed
        done.segments = [done.segments[-1]._replace(history=None)]
        vars(self).update(
            model=model,
            loglik=loglik if job.line.series else float(loglik[0]),
            form=last.name if kept_on else form.name,
            backend=done.backend,
            smoothed=smoothed,
            converged=True
            if converged is None
            else frozen(converged)
            if job.line.series
            else bool(converged[0]),
            _whole=whole,
            _job=replace(job, progress=None),
            _form=form,
            _done=done,
            _line=job.line,
            _rows=done.rows,
            _readings=done.readings,
        )
        self._mask(done)

    @cached_property
    def _job(self) -> Job:
        """An estimate that was stored, or made from a like one, binds only when it must."""
        if self._like:
            return replace(self._like, line=self._line, log=as_log(self._line))
        assert self._recipe
        return stored.job_of(self._recipe, self._form)

    @cached_property
    def _done(self) -> Pass:
        done = passes.filtered(self._job, self._form, ())
        return replace(done, rows=self._rows, readings=self._readings)

    def _for_rows(self, line: Timeline, rows: dict[str, Array], loglik: float) -> "Estimate":
        """The estimate of the same job on other readings, of which these are the results."""
        other, readings = Estimate.__new__(Estimate), {name: {} for name in line.sensors}  # type: ignore[var-annotated]
        own = {"_like": self._job, "_line": line, "_rows": rows, "_readings": readings}
        vars(other).update({key: vars(self)[key] for key in _PLAIN}, **own)
        vars(other).update(loglik=loglik, _form=self._form)
        return other

    def _mask(self, done: Pass) -> None:
        """The filter carries an arbitrary mean for an undetermined state; do not show it."""
        if self.model.diffuse:
            for mean, spread in (("x", "P"), ("x", "std"), ("x_pred", "P_pred")):
                if mean in done.rows and spread in done.rows:
                    sizes = done.rows[spread]
                    sizes = sizes if spread == "std" else np.einsum("...ii->...i", sizes)
                    done.rows[mean][sizes == np.inf] = np.nan

    def _compute(self, name: str) -> None:
        fields = next((group for group in _TOGETHER if name in group), (name,))
        more = passes.filtered(self._job, self._form, fields)
        self._mask(more)
        self._rows.update(more.rows | self._rows)
        for sensor, arrays in more.readings.items():
            self._readings[sensor] = arrays | self._readings[sensor]

    def _shown(self, array: Array, rows: Any) -> Array:
        array = array[:, rows]
        return frozen(array if self._line.series else array[0])

    def _own(self, sensor: str) -> Any:
        aligned = self._line.sensors[sensor].rows is None
        return self._line.shown if aligned else slice(None)

    def _row(self, name: str) -> Array:
        if name not in self._rows:
            self._compute(name)
        array, n = self._rows[name], len(self.model.error_states)
        if any(s.C is not None for s in self.model.sensors.values()):  # It was carried as states.
            array = array[..., :n, :n] if array.ndim == 4 else array[..., :n]
        return self._shown(array, self._line.shown)

    def _of_sensor(self, sensor: str, name: str) -> Array:
        if name not in self._readings[sensor]:
            self._compute(name)
        array = self._readings[sensor][name]
        array = array[:, :, : len(self.model.error_states)] if name == "K" else array
        return self._shown(array, self._own(sensor))

    def _reading(self, name: str) -> Array:
        only, *others = self._line.sensors or [None]
        if only is None:
            raise AttributeError(UNFORESEEN)
        if others:
            raise AttributeError(f"Each sensor has its own {name}: see est.sensors[name].{name}.")
        return self._of_sensor(only, name)

    @property
    def t(self) -> Stamps:
        """(T,) the time of each row."""
        return frozen(self._line.t[self._line.shown])

    @property
    def x(self) -> Array:
        """(T, n) the state after each row's readings, or smoothed."""
        return self._row("x")

    @property
    def P(self) -> Array:
        """(T, n, n) the covariance of its error; `model.error_states` names the rows."""
        return self._row("P")

    @property
    def std(self) -> Array:
        """(T, n) the square root of the diagonal of P."""
        if "std" not in self._rows and "P" in self._rows:
            variances = np.einsum("...ii->...i", self._rows["P"])
            self._rows["std"] = np.sqrt(np.maximum(variances, 0))
        return self._row("std")

    @property
    def x_pred(self) -> Array:
        """(T, n) the state before each row's readings."""
        return self._row("x_pred")

    @property
    def P_pred(self) -> Array:
        """(T, n, n) the covariance of its error."""
        return self._row("P_pred")

    @property
    def Q_factor(self) -> Array:
        """(T,) what ``adapt={"Q": ...}`` multiplies the process noise by, after each row."""
        if "Q_factor" not in self._rows:
            self._compute("Q_factor")
        return self._shown(self._rows["Q_factor"], self._line.shown)

    def sample(self, count: int, *, rng: Any = None) -> Array:
        """(count, T, n) whole paths, drawn from a smoothed estimate.

        Unlike draws from each row's x and P, they have the right covariance between rows.

        Parameters
        ----------
        count : int
        rng : int or numpy.random.Generator, optional
        """
        if not (self.smoothed and self._whole):
            raise InputError("Paths are drawn from ka.smooth(...), with no lag or point.")
        count, generator = checks.count("count", count, least=1), checks.generator(rng)
        paths = sampled(self._job, self._rows["x"], self._rows["P"], count, generator)
        paths = paths[:, :, self._line.shown, : len(self.model.states)]
        return paths if self._line.series else paths[0]

    @property
    def sensors(self) -> Mapping[str, SensorEstimate]:
        """The innovation fields of each sensor, by name."""
        names = self._line.sensors
        return MappingProxyType({name: SensorEstimate(self, name) for name in names})

    def signal(self, terms: Measures) -> signal.Signal:
        """A sum of states and blocks, with its `mean` and `std`; smoothed if the estimate is.

        Parameters
        ----------
        terms : str or dict
            As in a sensor's `measures`: ``"level + week"``, or weights, ``{"level": 0.5}``.
            A `Regression` stands for its coefficient times its input.
        """
        name, weights = signal.weights_of(self.model, terms)
        return signal.Signal(name, self.t, *self._moments(weights))

    def _moments(self, weights: Array) -> tuple[Array, Array]:
        u = None if self._line.u is None else self._shown(self._line.u, self._line.shown)
        return signal.moments(self.model, weights, self.x, self.P, u)

    def to_frame(self, library: str = "polars", *, time: str = "t", readings: bool = False) -> Any:
        """A Polars or pandas table: the time, then each state and ``<state>_std``.

        A `Seasonal` has one pair of columns, for its whole pattern. With `readings`, each sensor's
        `z_pred` and `z_std` come first, as ``<sensor>`` and ``<sensor>_std``.
        """
        return frame(columns(self, time, readings), library)

    def plot(self, states: Names | None = None) -> "Figure":
        """Draw each state, or those named, with its 3-sigma band.

        Where a sensor reads a sum of blocks, the default is that sum and its components.
        """
        from kalmanac.estimation.batch.panels import state_panels
        from kalmanac.figures.drawing import draw

        return draw(state_panels(self, states))

    def forecast(self, steps: int, *, dt: Any = None, u: ArrayLike | None = None) -> "Estimate":
        """Predict beyond the last row; `z_pred` and `z_std` of the result forecast the readings.

        Parameters
        ----------
        steps : int
        dt : float or timedelta, optional
            The length of a step: by default the model's period, or the log's usual step. Dates
            go on as the log's do: by months, quarters, years or business days.
        u : (steps, p) array, optional
            The input during each step. If only sensors read it, as with `Regression` or a D
            without B, row k goes with the reading of forecast row k. If it drives the state too,
            a row more may be given, for the last reading.
        """
        job = forecast(self.model, self._job, self._done.resume, steps, dt, u)
        done = passes.filtered(job, self._form, ("x", "P"))
        form_choice.raise_fault(job, done)
        return Estimate(self.model, job, self._form, done)

    def _fields(self) -> dict[str, Any]:
        kept = {key: vars(self)[key] for key in _PLAIN}
        recipe = self._recipe or stored.recipe_of(self.model, self._job)
        kept |= {"converged": self.converged, "_whole": self._whole}
        arrays = {"rows": self._rows, "readings": self._readings}
        chosen = None if self._form == UNCOLLAPSED else self._form.name
        return kept | arrays | {"recipe": recipe, "chosen": chosen}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "Estimate":
        estimate, inner = (
            cls.__new__(cls),
            dict[str, Any]({"_form": FORMS.get(fields.pop("chosen"), UNCOLLAPSED)}),
        )
        inner |= {"_" + key: fields.pop(key) for key in ("recipe", "rows", "readings")}
        vars(estimate).update(fields, **inner, _line=stored.line_of(inner["_recipe"]))
        return estimate

    def __repr__(self) -> str:
        series = f"{self._line.series} series of " if self._line.series else ""
        return (
            f"<Estimate: {series}{len(self.t):,} rows {'smoothed' if self.smoothed else 'filtered'}"
            f" ({self.form}, {self.backend}); states {', '.join(self.model.states)};"
            f" log-likelihood {np.sum(self.loglik):.6g}>"
        )


class Workings(NamedTuple):
    """What gave an estimate."""

    job: Job
    form: Form
    done: Pass


def workings(est: Estimate) -> Workings:
    """The job, the form and the pass. A function, because an attribute is public for good."""
    return Workings(est._job, est._form, est._done)


def timeline_of(est: Estimate) -> Timeline:
    """All the rows of its run, shown or not."""
    return est._line


def source_of(seen: SensorEstimate) -> tuple[Estimate, str]:
    """The estimate that these innovations belong to, and their sensor's name."""
    return seen._owner, seen._name


def _restore(fields: bytes) -> Estimate:
    """Pickles of the first release name this."""
    return Estimate._from_fields(stored.old_fields(fields))
