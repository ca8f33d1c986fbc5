"""What is wrong with the logs, from a navigation run.

The general diagnosis would object to the model's deliberate caution, and to a car's constraints,
which are not white. Nor could it see a lag, since the filter estimates that and allows for it.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding, as_findings, of_checks
from kalmanac.estimation.batch.estimate import Estimate

if TYPE_CHECKING:
    from kalmanac.nav.ins.solution import Navigation

_LAG = 0.05  # s: loggers seldom do much better
_DOUBTED, _MOST_DOUBTED = 0.5, 0.2  # a reading's weight, and a share of the readings
_WILD, _MOST_WILD = 0.1, 0.01


def diagnosis(nav: "Navigation") -> Diagnosis:
    """The gravest finding first. A wrong unit, axis or clock makes any other meaningless."""
    findings = as_findings(nav.faults) or [*_of_the_imu(nav), *_of_the_sensors(nav.estimate)]
    notes = []
    if late := lag(nav.estimate, "velocity_delay"):
        notes.append(f"The receiver's velocities lag by {late[0]:.2f} s, which was allowed for.")
    return of_checks("the logs", findings, nav.model, nav.estimate, notes)


def lag(estimate: Estimate, state: str, least: float = _LAG) -> tuple[float, float] | None:
    """A lag and its standard deviation at the last row, if it is surely more than `least`."""
    model = estimate.model
    if state not in model.states:
        return None
    size = float(estimate.x[-1, model.states.index(state)])
    doubt = float(estimate.std[-1, model.error_states.index(state)])
    return (size, doubt) if abs(size) > least + 2 * doubt else None


def doubted(weight: np.ndarray) -> float:
    """The share of a sensor's readings that lost most of their weight."""
    return float(np.mean(weight < _DOUBTED)) if len(weight) else 0.0


def _of_the_imu(nav: "Navigation") -> Iterator[Finding]:
    if late := lag(nav.estimate, "imu_delay"):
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
    if nav.aligned_at == np.inf:
        yield Finding(
            "unobservable",
            "The heading was never found.",
            "That takes a change of speed or direction that the receiver sees.",
            state="attitude",
        )


def _of_the_sensors(estimate: Estimate) -> Iterator[Finding]:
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
        elif (share := float(np.mean(seen.weight < _WILD))) > _MOST_WILD:
            yield Finding(
                "outliers",
                f'{share:.1%} of the readings of "{sensor}" were wild.',
                "They were all but ignored. If they come in runs, check the track there.",
                sensor,
                size=share,
            )
