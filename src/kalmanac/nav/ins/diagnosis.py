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
        yield Finding(
            "time_offset",
            f"The IMU's stamps are at least {abs(size):.2f} s "
            f"{'later' if size > 0 else 'earlier'} than the receiver's.",
            f"The filter allows for most of that. To do better, add {-size:.2f} s to the IMU's t.",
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
    first, stop = np.flatnonzero(np.diff(np.r_[0, bad, 0])).reshape(-1, 2).T
    lasted = np.where(stop - first >= 3, epochs.t[stop - 1] - epochs.t[first], 0.0)
    if lasted.max(initial=0.0) < _LONG_RUN:
        return None
    return float(epochs.t[first[lasted.argmax()]]), float(lasted.max())
