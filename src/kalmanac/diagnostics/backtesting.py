"""`backtest`: how a model's forecasts would have done on a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array
from kalmanac.boundary.result import Result, frame, table
from kalmanac.equations.form import Form
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.jobs import prepare
from kalmanac.estimation.batch.look_ahead import ForecastPath, ForecastSums, look_ahead
from kalmanac.estimation.batch.panels import time_panel
from kalmanac.estimation.batch.passes import Job, Pass, Progress
from kalmanac.estimation.batch.whole_log import Observations
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.figures import Band, Line, Marks, Panel, Rule
from kalmanac.figures.panel import Layer
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.timeline import several
from kalmanac.timeline.several import GivenLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """Forecasts against the readings that came. Row h - 1 of each array is for h rows ahead.

    Attributes
    ----------
    names : tuple of str
        The m components: those of each sensor, in the model's order.
    rmse, bias : (horizon, m) arrays
        The root mean square, and the mean, of the reading less its forecast.
    std : (horizon, m) array
        The root mean square of the sigma that the forecasts claimed.
    coverage : (horizon, m) array
        The share of readings inside the band, which should be `level`.
    naive_rmse : (horizon, m) array
        Of the forecast that the last reading will hold.
    count : (horizon, m) array
        How many forecasts met a reading. Where none did, the others are NaN.
    level : float
    notes : tuple of str
    """

    names: tuple[str, ...]
    rmse: Array
    bias: Array
    std: Array
    coverage: Array
    naive_rmse: Array
    count: Array
    level: float
    notes: tuple[str, ...]
    _paths: tuple[tuple[Any, ...], ...]

    def to_frame(self, library: str = "polars") -> Any:
        """A Polars or pandas table with a row for each component and horizon."""
        horizon = len(self.rmse)
        labels = {"reading": np.repeat(self.names, horizon)}
        labels["horizon"] = np.tile(np.arange(1, horizon + 1), len(self.names))
        fields = ("rmse", "naive_rmse", "bias", "std", "coverage", "count")
        return frame(labels | {name: getattr(self, name).T.ravel() for name in fields}, library)

    def plot(self) -> "Figure":
        """Draw the errors and the coverage against the horizon, and one forecast of full length."""
        from kalmanac.figures.drawing import draw

        return draw(self._panels())

    def _panels(self) -> list[Panel]:
        ahead, panels, band = np.arange(1, len(self.rmse) + 1), [], f"{100 * self.level:g}% band"
        kind = Line if len(ahead) > 1 else Marks
        for j, (name, (t, z, mean, std)) in enumerate(zip(self.names, self._paths, strict=True)):
            met = self.count[:, j] > 0
            h, width = ahead[met], _sigmas(self.level) * std
            errors = [
                kind(h, self.rmse[met, j], "model"),
                kind(h, self.std[met, j], "as the model claims"),
                kind(h, self.naive_rmse[met, j], "last reading holds", color="muted"),
            ]
            wide = bool(
                np.fmax.reduce(self.naive_rmse[:, j]) > 10 * np.fmin.reduce(self.std[:, j]) > 0
            )
            inside = [kind(h, 100 * self.coverage[met, j], "seen"), Rule(y=100 * self.level)]
            forecast: list[Layer] = [
                Band(t, mean - width, mean + width, band),
                Marks(t, z, "readings", color="muted"),
                Line(t, mean, "forecast"),
            ]
            panels += [
                Panel(f"RMS error of {name}", errors, x_label="rows ahead", y_log=wide),
                Panel(f"{name} inside the {band}", inside, x_label="rows ahead", y_label="%"),
                *[time_panel(f"The last forecast of {name}", forecast)] * (len(t) > 1),
            ]
        return panels

    def __repr__(self) -> str:
        horizon, lines = len(self.rmse), []
        spaced = np.unique(np.geomspace(1, horizon, _MOST_ROWS).round().astype(int))
        for j, name in enumerate(self.names):
            rows = [
                [
                    str(h),
                    *(f"{M[h - 1, j]:.4g}" for M in (self.rmse, self.naive_rmse, self.std)),
                    f"{self.coverage[h - 1, j]:.1%}",
                    f"{self.count[h - 1, j]:,}",
                ]
                for h in (range(1, horizon + 1) if horizon <= _MOST_ROWS else spaced)
            ]
            band = f"in {100 * self.level:g}% band"
            header = ["rows ahead", "RMS error", "naive", "claimed", band, "forecasts"]
            lines += [f"Forecasts of {name}:", table([header, *rows])]
        return "\n".join([*lines, *self.notes])


def _sigmas(level: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + level) / 2))


def backtest(
    model: Model,
    z: Observations | Sequence[Observations],
    *,
    horizon: int,
    u: ArrayLike | Readings | Sequence[Readings] | None = None,
    t: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
    start: int = 0,
    every: int = 1,
    level: float = 0.95,
    method: str = "ekf",
    gate: float | None = None,
    backend: str | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Forecast from every row of a log, and compare with the readings that came.

    Each forecast uses the readings up to its origin, and the inputs that really followed. With a
    long horizon, on a log that the model was not fitted to, this is a free-run validation.

    Parameters
    ----------
    model, z, u, t, params, method, gate, backend, progress
        As in `filter`. N series, or a list of logs, are pooled. A gate keeps a reading out of
        the forecasts' origins, but it is still scored.
    horizon : int
        Forecast from 1 to this many rows ahead. The work grows as horizon times origins.
    start, every : int
        The first row to forecast from, and the rows from one origin to the next. A forecast that
        rests on a state which is still undetermined is left out.
    level : float
        The probability of the band whose coverage is counted.

    Returns
    -------
    Backtest
    """
    check_model(model)
    horizon, every = (
        checks.count(*pair, least=1) for pair in (("horizon", horizon), ("every", every))
    )
    start, level = checks.count("start", start), checks.probability("level", level)
    given, options = GivenLog(z, u, t, params), Options(method, gate)
    logs, jobs = several.split(model, given) or [given], []
    for number, log in enumerate(logs):
        with several.about(number, len(logs)):
            jobs.append(prepare(model, *log[:3], options, params=log.params, backend=backend))
    if horizon > (most := max(job.line.length for job in jobs) - 1 - start):
        raise InputError(
            f"horizon is {horizon}, but only {max(most, 0)} rows follow the first origin."
        )
    sums: dict[str, ForecastSums] = {}
    paths: dict[str, ForecastPath] = {}
    settled = start
    for number, job in enumerate(jobs):
        if origins := range(start, job.line.length - 1, every):
            with several.about(number, len(logs)):
                rows = form_choice.solve(job, "auto", _filtered, form_choice.examine)[2].rows
            share = several.share(progress, number, len(logs))
            own, last = look_ahead(
                job, rows["x"], rows["P"], origins, horizon, _sigmas(level), share
            )
            sums |= {k: ForecastSums(*np.add(v, sums.get(k, 0))) for k, v in own.items()}
            paths, settled = last | paths, max(settled, _settled(rows["P"], start))
    sensors = [name for name in model.sensors if name in sums]
    total = ForecastSums(*np.concatenate([sums[name] for name in sensors], axis=-1))
    if not total.count.any():
        raise InputError(
            "No forecast met a reading: there are none after the first origin, or each forecast "
            "rests on a state that the log never determines. Give such a state a prior."
        )
    parts = [(name, j, paths[name]) for name in sensors for j in range(paths[name].z.shape[1])]
    early = (
        f"The first forecasts rest on very few readings, and weigh heavily here. Start at row "
        f"{settled} to leave them out."
    )
    with np.errstate(invalid="ignore"):
        return Backtest(
            tuple(name + f"[{j}]" * (path.z.shape[1] > 1) for name, j, path in parts),
            np.sqrt(total.squared / total.count),
            total.error / total.count,
            np.sqrt(total.variance / total.count),
            total.covered / total.count,
            np.sqrt(total.naive_squared / total.naive_count),
            total.count.astype(int),
            level,
            (early,) * (settled > start),
            tuple((path.t, *(M[:, j] for M in path[1:])) for _, j, path in parts),
        )


def _filtered(job: Job, form: Form) -> Pass:
    return passes.filtered(job, form, ("x", "P"))


def _settled(P: Array, start: int) -> int:
    """The first origin with variances of their usual size, if earlier ones swamp the rest."""
    variances = np.einsum("...ii->...i", P[:, start:]).max(axis=0)
    variances = np.where(np.isfinite(variances), variances, 0.0)
    # A state that is undetermined on most rows has no usual size, and no early rows to drop.
    variances = variances[:, np.median(variances, axis=0) > 0]
    early = np.logical_and.accumulate(
        (variances == 0) | (variances > 30 * np.median(variances, axis=0))
    )
    swamped = (variances * early).sum(axis=0) > 10 * (variances * ~early).sum(axis=0)
    return start + int(early[:, swamped].sum(axis=0).max(initial=0))
