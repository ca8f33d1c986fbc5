"""Faults that the readings show by themselves: wild, frozen, clipped or repeated values.

They are set aside before any model is fitted, or each would pass for several other faults.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from kalmanac.boundary.checks import Array, Flags
from kalmanac.diagnostics.diagnosis.case import INPUTS, Case, rows_of
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.remedy import Nature, Remedy, Stage
from kalmanac.diagnostics.innovations.scores import FEWEST
from kalmanac.diagnostics.wording import moment
from kalmanac.model import editing
from kalmanac.model.model import Model
from kalmanac.model.record import arguments_of
from kalmanac.timeline.rows import Indices, Timeline

# A value is wild beyond this many times both the signal's range and its usual step.
_RANGES, _STEPS = 30.0, 300.0
# A sentinel lies this many usual steps from the readings around it.
_SENTINEL = 12.0
# Beyond this mean square, in its own variance, the other sensors contradict a frozen reading.
_CONTRADICTED = 6.0
# Six sigma, which leaves good readings alone even when the model has other faults.
_WIDE_GATE, _GATE = 1 - 1e-9, 0.999
_NEAR = 15
_NEVER = 1_000_000


class Runs(NamedTuple):
    """The stretches of equal values in a series."""

    start: Indices
    length: Indices
    value: Array

    @classmethod
    def of(cls, z: Array) -> "Runs":
        start = np.flatnonzero(np.append(True, z[1:] != z[:-1]))
        return cls(start, np.diff(start, append=len(z)), z[start])

    def flags(self, chosen: Flags) -> Flags:
        """For each value, whether it is in one of the chosen runs."""
        return np.repeat(chosen, self.length)

    @property
    def on_lattice(self) -> bool:
        """Whether it often moves by just one smallest step, so that it rests by rounding."""
        moves = np.sort(np.abs(np.diff(self.value)))
        if len(moves) < 5:
            return False
        smallest = np.count_nonzero(np.abs(moves / moves[min(4, len(moves) // 4)] - 1) < 0.02)
        return bool(smallest >= max(5, 0.1 * np.count_nonzero(self.length > 1)))


class Flaw(NamedTuple):
    """Some values of one component that are no measurements."""

    cause: str
    flags: Flags
    value: float
    certain: bool = True
    """If not, the value may be true, as a speed of 0 is at rest: other readings must deny it."""


def _usual_step(z: Array) -> float:
    moves = np.abs(np.diff(z))
    return float(np.median(moves[moves > 0])) if moves.any() else np.inf


def _wild(z: Array, t: Any) -> Flaw | None:
    """Values that are absurdly large, and a single value that stands for "no reading"."""
    low, middle, high = np.quantile(z, [0.1, 0.5, 0.9])
    flags = np.abs(z - middle) > max(_RANGES * (high - low), _STEPS * _usual_step(z))
    if flags.any():  # A real pulse has neighbours on its way up.
        flags &= np.abs(z - median_filter(z, 9, mode="mirror")) > np.abs(z - middle) / 2
    values, counts = np.unique(z, return_counts=True)
    same = z == values[counts.argmax()]
    if 3 <= same.sum() < len(z) - FEWEST:
        rest, edges = z[~same], np.flatnonzero(np.diff(same))
        leaps = np.abs(z[edges + 1] - z[edges])
        # It is come to by a leap, left by a leap, and the signal carries on where it was.
        bridges = np.abs(np.diff(rest))[np.diff(np.flatnonzero(~same)) > 1]
        if len(edges) > 1 and np.median(leaps) > _SENTINEL * _usual_step(rest):
            flags |= same & (not len(bridges) or np.median(leaps) > 3 * np.median(bridges))
    if not flags.any():
        return None
    value = z[flags][np.abs(z[flags] - middle).argmax()]
    return Flaw("outliers", flags, value, certain=value != 0)


def _frozen(z: Array, t: Any) -> Flaw | None:
    """Runs of one value that are far longer than the others: at a limit, or anywhere."""
    runs = Runs.of(z)
    if len(runs.start) == 1:
        return Flaw("stuck", np.ones(len(z), bool), z[0], certain=False)
    sharp, clipped = not runs.on_lattice, np.zeros(len(runs.start), bool)
    for limit in (z.max(), z.min()):
        at = runs.value == limit
        count, nearest = runs.length[at].sum(), np.sort(np.abs(z[z != limit] - limit))
        beside = np.count_nonzero(nearest <= 2.01 * nearest[0])
        if at.sum() > 1 and count > max(FEWEST, 2 * beside, 4 * np.median(runs.length)):
            clipped |= at
    if clipped.any():
        limit = max(runs.value[clipped], key=abs)
        return Flaw("saturation", runs.flags(clipped), limit, sharp and limit != 0)
    # If a share p of the values repeat by chance, a run of L has the chance p ** L.
    usual = runs.length[runs.length <= max(FEWEST, np.quantile(runs.length, 0.9))]
    p = (np.sum(usual - 1) + 1) / (np.sum(usual) + 2)
    long = runs.length > max(FEWEST, (np.log(len(z)) + 12) / -np.log(p))
    if not long.any():
        return None
    value = runs.value[runs.length.argmax()]
    return Flaw("stuck", runs.flags(long), value, sharp and value != 0)


def _repeated(z: Array, t: Any) -> Flaw | None:
    """Values held until the next one comes, or rows that were logged twice."""
    runs = Runs.of(z)
    again = np.append(False, z[1:] == z[:-1])
    if len(runs.start) < FEWEST:
        return None
    if t is not None and (twice := again & np.append(False, t[1:] == t[:-1])).mean() > 0.02:
        return Flaw("repeated", twice, 0.0)
    regular = np.mean(runs.length == 1) < 0.05 and runs.length.std() < 0.4 * runs.length.mean()
    if np.mean(runs.length > 1) > 0.25 and (regular or not runs.on_lattice):
        return Flaw("repeated", again, len(z) / len(runs.start))
    return None


def _spread(check: Callable[[Array, Any], Flaw | None], z: Array, t: Any) -> list[Flaw | None]:
    """A check of each column, over the values that are present."""
    found: list[Flaw | None] = []
    for column in z.T:
        present = ~np.isnan(column)
        own = None if t is None else t[present]
        flaw = check(column[present], own) if present.sum() >= 2 * FEWEST else None
        if flaw is not None:
            flags = np.zeros(len(z), bool)
            flags[present] = flaw.flags
            flaw = flaw._replace(flags=flags)
        found.append(flaw)
    return found


def check_log(case: Case) -> tuple[Case, list[Remedy]]:
    """The case with the faulty values set aside, and what was wrong with them."""
    remedies = []
    for check in (_wild, _frozen, _repeated):
        for name in case.line.sensors:
            rows = case.line.sensors[name]
            if case.job.system.observers[name].exact and check is not _wild:
                continue  # A constraint has no noise, and may well stand still.
            flaws = _spread(check, rows.z[0], rows.t)
            for cause in dict.fromkeys(flaw.cause for flaw in flaws if flaw):
                own = {c: flaw for c, flaw in enumerate(flaws) if flaw and flaw.cause == cause}
                remedy = _of_sensor(case, name, own)
                better = remedy.corrected(case)
                if any(flaw.certain for flaw in own.values()) or _denied(case, better, name, own):
                    case = better
                    remedies.append(remedy)
    for remedy in _wild_inputs(case):
        case = remedy.corrected(case)
        remedies.append(remedy)
    return case, remedies


def _denied(case: Case, without: Case, name: str, flaws: dict[int, Flaw]) -> bool:
    """Whether a filter that never saw these values expected others."""
    if without.run is None:
        return False
    seen, space = without.run.estimate.sensors[name], case.job.system.observers[name].space
    z = case.line.sensors[name].z[0]
    for c, flaw in flaws.items():
        miss = np.abs(z[:, c] - seen.z_pred[:, c])[flaw.flags]
        if c in space.angles:
            turn = space.turns[c] if space.turns else 2 * np.pi
            miss = np.abs((miss + turn / 2) % turn - turn / 2)
        runs = Runs.of(z[~np.isnan(z[:, c]), c])
        miss = np.maximum(miss - (_usual_step(runs.value) if runs.on_lattice else 0.0), 0.0)
        if np.mean(np.nan_to_num(miss / seen.z_std[flaw.flags, c]) ** 2) > _CONTRADICTED:
            return True
    return False


def _of_sensor(case: Case, name: str, flaws: dict[int, Flaw]) -> Remedy:
    z = case.line.sensors[name].z[0]
    flags = np.zeros(z.shape, bool)
    for c, flaw in flaws.items():
        flags[:, c] = flaw.flags
    first, hit = next(iter(flaws.values())), np.asarray(flags.any(axis=1))
    component = next(iter(flaws)) if len(flaws) == 1 < z.shape[1] else None
    stamps = case.line.t[rows_of(case.line, name)]
    present = ~np.isnan(z).all(axis=1)
    finding = _finding(first, name, component, hit[present], stamps[present])

    # Near a limit, only the readings whose noise happened to point away from it are left.
    aside = maximum_filter1d(flags, _NEAR if first.cause == "saturation" else 1, axis=0)

    def set_aside(case: Case) -> Case:
        return case.with_readings(name, np.where(aside, np.nan, case.line.sensors[name].z[0]))

    def screened(model: Model) -> Model | None:
        own = arguments_of(model)["sensors"][name]
        if first.cause == "repeated":
            if own.R is None or case.line.sensors[name].R is not None:
                return None
            times = np.sum(~np.isnan(z), axis=0) / np.sum(~np.isnan(z) & ~flags, axis=0).clip(1)
            return model.replace(**{f"{name}.R": editing.scaled(own.R, times.clip(1))})
        runs = Runs.of(hit[present] * 1.0)
        longest = int(runs.length[runs.value > 0].max())
        patience, gate = _NEVER, _GATE
        if first.cause == "outliers":
            patience, gate = 2 * longest, _WIDE_GATE
        changes: dict[str, Any] = {f"{name}.gate": min(own.gate or 1.0, gate)}
        if patience > own.patience:
            changes[f"{name}.patience"] = patience
        return model.replace(**changes)

    wild = np.flatnonzero(hit) if first.cause == "outliers" else None
    return Remedy((finding,), Nature.PLAIN, Stage.SCREEN, screened, set_aside, wild=wild)


def _finding(flaw: Flaw, name: str, component: int | None, hit: Flags, stamps: Any) -> Finding:
    label = name if component is None else f"{name}[{component}]"
    count, (first, last) = int(hit.sum()), stamps[hit][[0, -1]]
    size, until = count / len(hit), None
    many = f"{count:,} of {len(hit):,} values ({size:.1%})"
    gated = "A gate catches only those that are far off."
    if flaw.cause == "outliers":
        summary = f"{many} are no measurements, such as {flaw.value:.6g}, the first at"
        summary = summary if count > 1 else f"one value is wild, {flaw.value:.6g}, at"
        summary += f" {moment(first)}"
        advice = "Read such values as missing (NaN). Until then, a wide gate rejects them."
    elif flaw.cause == "stuck":
        runs = Runs.of(hit.astype(float))
        k = np.argmax(runs.length * runs.value)
        first, until = stamps[[runs.start[k], runs.start[k] + runs.length[k] - 1]]
        summary = f"the reading is frozen at {flaw.value:.6g} from {moment(first)} to "
        summary += moment(until) + f", and {many} are frozen in all" * bool(count > runs.length[k])
        advice = f"Look for a lost link or a dead sensor, and leave those values out. {gated}"
    elif flaw.cause == "saturation":
        size, until = flaw.value, last
        summary = f"{many} are clipped at {flaw.value:.6g}, the first at {moment(first)}"
        advice = f"Widen the sensor's range, or leave out the values at its limit. {gated}"
    else:
        size, first = flaw.value or size, None
        summary = f"each value is repeated, {size:.3g} times on average, until the next one comes"
        summary = summary if flaw.value else f"{many} are logged twice, with the same stamp"
        advice = (
            "Give each reading once, with NaN between. As it is, the filter takes every copy for "
            "news. A larger R makes up for that, but not for a copy's age."
        )
    if name == INPUTS:
        advice = "Mend those values in the log: a filter takes every input as it comes."
    place = name, component
    return Finding(
        flaw.cause, f"{label}: {summary}.", advice, *place, size=size, time=first, until=until
    )


def _wild_inputs(case: Case) -> Iterator[Remedy]:
    if (u := case.line.u) is None:
        return
    for c, column in enumerate(u[0].T):
        runs = Runs.of(column)
        # A command may be anything, but a measured input never stands still for long.
        if len(runs.start) < max(2 * FEWEST, len(column) / 20):
            continue
        flaw, middle = _wild(runs.value, None), np.median(column)
        if flaw and np.abs(flaw.value - middle) > _RANGES * np.std(runs.value[~flaw.flags]):
            finding = _finding(flaw, INPUTS, c, flaw.flags, case.line.t[runs.start])
            held = partial(_without_values, c, runs.value[flaw.flags])
            in_case = partial(Case.with_log, change=held)
            yield Remedy((finding,), Nature.PLAIN, Stage.SCREEN, lambda _: None, in_case)


def _without_values(column: int, wild: Array, line: Timeline) -> Timeline:
    """With the last good value of an input in the place of each wild one."""
    assert line.u is not None
    u, good = line.u.copy(), ~np.isin(line.u[0, :, column], wild)
    latest = np.maximum.accumulate(np.where(good, np.arange(len(good)), good.argmax()))
    u[0, :, column] = u[0, latest, column]
    return replace(line, u=u)


def frozen_inputs(case: Case) -> list[Remedy]:
    """Inputs that stick or clip. A command may do both, so the misfit must be there and then."""
    if case.line.u is None or case.run is None:
        return []
    line, found = case.line, []
    misfit, count = np.zeros((2, line.length))
    for name, seen in case.run.estimate.sensors.items():
        rows = rows_of(line, name)[~np.isnan(seen.nis)]
        misfit += np.bincount(rows, np.minimum(seen.nis[~np.isnan(seen.nis)], 100), line.length)
        count += np.bincount(rows, minlength=line.length) * seen.innovation.shape[1]
    for c, flaw in enumerate(_spread(_frozen, case.line.u[0], None)):
        if flaw and flaw.certain and min(count[flaw.flags].sum(), count[~flaw.flags].sum()) > 20:
            inside, outside = (misfit[k].sum() / count[k].sum() for k in (flaw.flags, ~flaw.flags))
            if inside > 2 * max(outside, 1.0):
                finding = _finding(flaw, INPUTS, c, flaw.flags, line.t)
                found.append(Remedy((finding,), Nature.PLAIN, Stage.SCREEN, lambda _: None))
    return found
