"""What is wrong with the logs, from a navigation run.

The general diagnosis would object to the model's deliberate caution, and to a car's constraints,
which are not white. Nor could it see a lag, since the filter estimates that and allows for it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding, as_findings, of_checks
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.nav.ins.epochs import Epochs
from kalmanac.nav.ins.problem import Setting

Wording = Callable[[float], str]

_LAG = 0.05  # s: loggers seldom do much better
_DOUBTED, _MOST_DOUBTED = 0.5, 0.2  # a reading's weight, and a share of the readings
_WILD, _MOST_WILD = 0.1, 0.01
_MOST_OF_AN_EPOCH, _LONG_RUN = 0.5, 2.0  # a share of its readings, and seconds
_SHARED, _ENOUGH = 2.5, 4  # times the usual innovation, and ranges in an epoch
_LEAST_STEP, _RECOVERY = 3.0, 25.0  # m and s
_LAGGING = {
    "velocity_delay": "The receiver's velocities lag its positions",
    "speed_delay": "The odometer lags the IMU",
}


def diagnosis(estimate: Estimate, setting: Setting, *, dated: bool) -> Diagnosis:
    """The gravest finding first. A wrong unit, axis or clock makes any other meaningless."""

    def when(t: float) -> str:
        return str(np.datetime64(round(1000 * t), "ms")) if dated else f"t = {t:.3f}"

    findings = as_findings(setting.faults) or [
        *_of_the_imu(estimate, setting, when),
        *_of_the_clock(estimate, when),
        *_of_the_sensors(estimate, when),
    ]
    notes = [
        f"{what} by {late[0]:.2f} s, which was allowed for."
        for state, what in _LAGGING.items()
        if (late := _lag(estimate, state))
    ]
    return of_checks("the logs", findings, estimate.model, estimate, notes)


def _lag(estimate: Estimate, state: str) -> tuple[float, float] | None:
    """A lag and its standard deviation at the last row, if it is surely not small."""
    model = estimate.model
    if state not in model.states:
        return None
    size = float(estimate.x[-1, model.states.index(state)])
    doubt = float(estimate.std[-1, model.error_states.index(state)])
    return (size, doubt) if abs(size) > _LAG + 2 * doubt else None


def doubted(weight: np.ndarray) -> float:
    """The share of a sensor's readings that lost most of their weight."""
    return float(np.mean(weight < _DOUBTED)) if len(weight) else 0.0


def _of_the_imu(estimate: Estimate, setting: Setting, when: Wording) -> Iterator[Finding]:
    if setting.gap:
        yield Finding(
            "jump", setting.gap, "Check the track there, and the logger.", state="attitude"
        )
    if setting.revised:
        yield Finding(
            "jump",
            f"The heading proved wrong and was set again, first at {when(setting.revised[0])}.",
            "Do not trust the attitude before that. If it recurs, check the IMU's axes and range.",
            state="attitude",
            time=setting.revised[0],
        )
    if late := _lag(estimate, "imu_delay"):
        size, doubt = late
        apart = abs(size) * float(np.quantile(np.linalg.norm(estimate.x[:, 3:6], axis=1), 0.99))
        yield Finding(
            "time_offset",
            f"The IMU's stamps are at least {abs(size):.2f} s "
            f"{'later' if size > 0 else 'earlier'} than the receiver's.",
            f"If the IMU's are wrong, the filter allows for most of that; to do better, add "
            f"{-size:.2f} s to the IMU's t. If the receiver's are, a track on its clock (the "
            f"default) is up to {apart:.1f} m {'ahead' if size > 0 else 'behind'}, which the sigma "
            f'leaves out: add {size:.2f} s to the receiver\'s t, or give ins_gnss clock="imu".',
            state="imu_delay",
            size=size,
            stderr=doubt,
        )
    if setting.aligned_at == np.inf:
        yield Finding(
            "unobservable",
            "The heading was never found.",
            "That takes a change of speed or direction that the receiver sees.",
            state="attitude",
        )


def _of_the_clock(estimate: Estimate, when: Wording) -> Iterator[Finding]:
    """A step of the receiver's clock that was too small to set it free.

    Ranges that read long are taken for reflections through their R, so their weights hide this.
    """
    if "pseudorange" not in estimate.sensors:
        return
    seen = estimate.sensors["pseudorange"]
    epochs, misfit = Epochs(seen.t), np.nan_to_num(seen.innovation[:, 0])
    # What even the best range of each epoch is off by, if all are off the same way.
    least, most = (way.reduceat(misfit, epochs.first) for way in (np.minimum, np.maximum))
    shared = np.maximum(least, -most)
    bad = shared > max(_SHARED * float(np.median(np.abs(misfit))), _LEAST_STEP)
    bad &= epochs.total(np.ones(len(misfit))) >= _ENOUGH
    if run := _longest(epochs.t, bad):
        # The filter overshoots a step down, so the run may come well after its cause.
        first = np.argmax(bad & (epochs.t > run[0] - _RECOVERY))
        size, time = float(epochs.median(misfit)[first]), float(epochs.t[first])
        yield Finding(
            "jump",
            f"All the ranges read about {abs(size):.0f} m {'long' if size > 0 else 'short'} at "
            f"{when(time)}, as when the receiver's clock steps or slews, and the filter was slow "
            "to follow.",
            f"Check the track from there to {when(min(sum(run) + _RECOVERY, epochs.t[-1]))}. "
            "Without range rates, it may be many sigmas off; give them if you can.",
            "pseudorange",
            size=size,
            time=time,
        )


def _of_the_sensors(estimate: Estimate, when: Wording) -> Iterator[Finding]:
    for sensor, seen in estimate.sensors.items():
        if sensor == "stop" or not len(seen.t):  # Refusing a stop is no fault.
            continue
        if (share := doubted(seen.weight)) > _MOST_DOUBTED:
            yield Finding(
                "r_too_small",
                f'{share:.0%} of the readings of "{sensor}" were too far off to count in full.',
                "Check their units, their clock and their stated sigma, and the lever arm.",
                sensor,
                size=share,
            )
        elif sensor != "sideslip" and (run := _worst_run(seen.t, seen.weight)):
            yield Finding(
                "outliers",
                f'Most readings of "{sensor}" were too far off to count in full for {run[1]:.3g} s '
                f"from {when(run[0])}.",
                "Either they or the track are wrong there, perhaps by many times the sigma.",
                sensor,
                size=run[1],
                time=run[0],
            )
        elif (share := float(np.mean(seen.weight < _WILD))) > _MOST_WILD:
            yield Finding(
                "outliers",
                f'{share:.1%} of the readings of "{sensor}" were wild.',
                "They were all but ignored. If they come in runs, check the track there.",
                sensor,
                size=share,
            )


def _worst_run(t: np.ndarray, weight: np.ndarray) -> tuple[float, float] | None:
    """The start and the length of the longest run of epochs whose readings were mostly doubted."""
    epochs = Epochs(t)
    bad = (
        epochs.total(np.where(weight < _DOUBTED, 1.0, 0.0))
        >= epochs.total(np.ones(len(t))) * _MOST_OF_AN_EPOCH
    )
    return _longest(epochs.t, bad)


def _longest(t: np.ndarray, bad: np.ndarray) -> tuple[float, float] | None:
    """The start and the length of the longest run of `bad` epochs, unless it is brief."""
    first, stop = np.flatnonzero(np.diff(np.r_[0, bad, 0])).reshape(-1, 2).T
    lasted = np.where(stop - first >= 3, t[stop - 1] - t[first], 0.0)
    if lasted.max(initial=0.0) < _LONG_RUN:
        return None
    return float(t[first[lasted.argmax()]]), float(lasted.max())
