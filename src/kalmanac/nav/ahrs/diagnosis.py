"""What is wrong with an IMU, from an attitude run.

The general diagnosis does not apply. The pseudo-readings are always zero and their errors are not
white, so it would find faults in every sound log.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kalmanac.boundary.checks import Array
from kalmanac.boundary.stamps import Stamps
from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding, as_findings, of_checks
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.nav.ahrs.state import unpack

_STRIDE = 0.5  # s: long enough for a turn to outweigh the noise, too short for heading to drift
_LARGE_OFFSET = 0.1  # of the field
_LARGE_SCALE = 0.015
_LARGE_LAG = 0.05  # s
_OFTEN = 0.25


class AttitudeRun(NamedTuple):
    """What the checks look at."""

    t: Stamps
    estimate: Estimate
    mag: Array
    """From the second row on; zeros where it is missing."""
    disturbed: float
    """The share of the rows in which the field was."""
    faults: tuple[str, ...]


def diagnosis(att: AttitudeRun) -> Diagnosis:
    """The gravest finding first. A wrong unit or axis would make any other meaningless."""
    findings = as_findings(att.faults) or [*_of_the_compass(att), *_of_the_gyro(att)]
    return of_checks("the IMU or its log", findings, att.estimate.model, att.estimate)


def _of_the_compass(att: AttitudeRun) -> Iterator[Finding]:
    if "heading" not in att.estimate.model.sensors:
        return
    if (offset := _hard_iron(att)) is not None:
        numbers = ", ".join(f"{value:.3g}" for value in offset)
        yield Finding(
            "bias",
            f"The magnetometer has an offset of about ({numbers}), which turns with it.",
            "Subtract that, or calibrate it for hard iron. Until then, do not trust the heading.",
            "heading",
            size=float(np.linalg.norm(offset)),
        )
    elif (share := att.disturbed) > _OFTEN:
        yield Finding(
            "outliers",
            f"The field was disturbed for {share:.0%} of the log, and heading rested on the gyro.",
            "Keep the magnetometer from iron and currents, calibrate it, and check its stamps.",
            "heading",
            size=share,
        )
    lag, doubt = _last(att, "mag_delay")
    if abs(lag) > max(_LARGE_LAG, 3 * doubt):
        yield Finding(
            "time_offset",
            f"The magnetometer lags the gyro by at least {lag:.2g} s.",
            "The filter allows for a little. Give each reading once, at its own time, NaN between.",
            "heading",
            state="mag_delay",
            size=lag,
            stderr=doubt,
        )


def _of_the_gyro(att: AttitudeRun) -> Iterator[Finding]:
    lost = np.flatnonzero(np.diff(unpack(att.estimate.x.T).force.settling) > 0) + 1
    if len(lost):
        yield Finding(
            "jump",
            f"The vertical was lost and found afresh, first at t = {att.t[lost[0]]}.",
            "Look there for a gap, a saturated gyro, or an acceleration that lasts.",
            time=att.t[lost[0]],
        )
    for axis in "xyz":
        scale, doubt = _last(att, state := f"gyro_scale_{axis}")
        if abs(scale) > max(_LARGE_SCALE, 3 * doubt):
            way = "low" if scale > 0 else "high"
            yield Finding(
                "wrong_dynamics",
                f"The gyro's {axis} axis reads {abs(scale):.1%} too {way}.",
                "The filter learns this slowly. Check the gyro's sensitivity and the sample rate.",
                state=state,
                size=scale,
                stderr=doubt,
            )


def _last(att: AttitudeRun, state: str) -> tuple[float, float]:
    """A state at the last row, and its standard deviation."""
    estimate, model = att.estimate, att.estimate.model
    x, std = estimate.x[-1], estimate.std[-1]
    return float(x[model.states.index(state)]), float(std[model.error_states.index(state)])


def _hard_iron(att: AttitudeRun) -> Array | None:
    """A large offset b that explains the readings: across a turn D, ``m' - b = D (m - b)``."""
    seconds, mag = att.estimate.t[1:], att.mag
    present = np.flatnonzero(mag.any(axis=1))
    rows = present[np.unique(seconds[present] // _STRIDE, return_index=True)[1]]
    if len(rows) < 20:
        return None
    m = mag[rows]
    to_earth = Rotation.from_quat(att.estimate.x[rows + 1, :4], scalar_first=True).as_matrix()
    D = to_earth[1:].mT @ to_earth[:-1]
    A, y = (np.eye(3) - D).reshape(-1, 3), (m[1:] - np.einsum("kij,kj->ki", D, m[:-1])).ravel()
    # Along an axis that the sensor only turns about, the offset cannot be seen, and is left at 0.
    offset: Array = np.linalg.lstsq(A, y, rcond=0.1)[0]
    large = np.linalg.norm(offset) > _LARGE_OFFSET * np.median(np.linalg.norm(m - offset, axis=1))
    turned = np.sum(A**2) > 1
    return offset if large and turned and np.sum((y - A @ offset) ** 2) < 0.4 * (y @ y) else None
