"""Learn what nobody states: how noisy the receiver is, how good the IMU, and whether a lag is long.

If a filter's noise is right, its corrections to a state are white, and their variance is what they
take out of P. So their sum over some seconds, squared, should match the sum of those variances.
It is larger if the state drifts more than was allowed for, and smaller if successive corrections
undo each other (covariance matching; Myers and Tapley, 1976). Sums over seconds judge the slow
errors, which are what an outage shows. Each factor is a logarithm, and starts at 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value
from kalmanac.estimation.core.steps import Outcome
from kalmanac.nav.ins.parts import ATTITUDE
from kalmanac.nav.ins.strapdown import DELAYS

_MEMORY = 5.0  # s of corrections in a sum
_LONGEST_STEP = 2.0  # s: one fix after an outage is worth no more than this
_WILD = 9.0  # No ratio counts for more: beyond it lie faults, not noise.
_STRAINED = 4.0  # A ratio beyond this is answered at once.

_GRADES = np.log([4e-4, 30.0])  # From a survey-grade IMU to one whose biases will not keep still.
_GRADING = 12.0, 50.0  # s in which a steady excess of 1 changes a grade by e, at first and at last
_BENEFIT_OF_DOUBT = 1.0  # Chance alone makes an IMU seem better by this much.
_CAUTION = 0.1  # It costs less to doubt a good IMU than to trust a bad one.
_NOISIEST = np.array([10.0, 30.0])  # The white noise is measured, so it is not far beyond that.
_UNWATCHED = 3.0  # An IMU that its model does not fit may do this much worse when no fix checks it.

# The receiver's factors are bounded, since one that is blamed for the IMU's drift loses its hold.
_SCATTERS, _WANDERS, _VELOCITIES = (-6.0, 8.0), (-3.0, 2.8), (-1.4, 4.0)
_SCATTER_TIME, _WANDER_LEARNING, _VELOCITY_TIME = 10.0, 20.0, 5.0  # s, as for the grades
_TREND_MEMORY, _VELOCITY_MEMORY = 2.0, 1.0  # s
_TREND_LOSS = 1.2  # What restores the size of white noise whose trend was removed.
_WANDER_TIME, _MOST_HASTE = 100.0, 10.0  # s; how much faster it may be before it is larger instead
_LEAST_WANDER = 0.3  # of the stated sigma
_LEAST_SCATTER = 0.03  # m or m/s, or the stated sigma if that is smaller
_DELAY_WALKS, _DELAY_TIME = (3e-4, 0.05), 30.0  # s/√s, least and most; s by which a lag is known

_XYZ = np.zeros(3)
_LEVEL = np.array([[0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])  # North and east are alike.


class Tally(NamedTuple):
    """The fading sums of some states' corrections, and of the variance that these removed."""

    shift: Value = _XYZ
    drop: Value = _XYZ

    def faded(self, kept: Value) -> "Tally":
        """The same, some time later."""
        return Tally(self.shift * kept, self.drop * kept * kept)

    def strain(self) -> Value:
        """(3,) the process noise that would explain a drift far beyond its allowance."""
        return np.maximum(self.shift**2 - _STRAINED * self.drop, 0.0) / _MEMORY

    def excess(self) -> Value:
        """(3,) by what share the drift exceeds its allowance, level and vertical."""
        seen, allowed = _LEVEL @ self.shift**2, _LEVEL @ self.drop
        return np.where(allowed > 0, np.minimum(seen / allowed, _WILD) - 1, 0.0)


class Learned(NamedTuple):
    """The factors on each variance, and the evidence behind them."""

    gyro: Value = 0.0
    accel: Value = 0.0
    scatter: Value = _XYZ
    wander: Value = _XYZ
    velocity: Value = _XYZ
    moving: Value = 0.0
    """Seconds of evidence about the IMU."""
    contested: Value = 0.0
    """Those of them in which it drifted more than was allowed for."""
    unbroken: Value = _MEMORY
    """Seconds since the last outage. Until its drift is undone, the receiver is not to blame."""
    trend: Value = np.zeros((2, 3))
    """The mean innovations of position and velocity of late, which may be the IMU's drift."""
    of_attitude: Tally = Tally()
    of_velocity: Tally = Tally()
    of_wander: Tally = Tally()
    of_delays: Tally = Tally()
    of_readings: Tally = Tally()
    """The velocities' innovations, in sigmas."""

    def scatter_variance(self, sd: Value) -> Value:
        """Of the white part of the error of a position whose stated sigma is `sd`."""
        return np.maximum(sd * sd * np.exp(self.scatter), np.minimum(sd, _LEAST_SCATTER) ** 2)

    def wander_sigma(self, sd: Value) -> Value:
        """Of the slow part."""
        share = np.maximum(1 - np.exp(self.scatter), _LEAST_WANDER**2)
        return sd * np.sqrt(share * np.maximum(np.exp(self.wander) / _MOST_HASTE, 1.0))

    def wander_rate(self) -> Value:
        """How fast that changes, in 1/s."""
        return np.minimum(np.exp(self.wander), _MOST_HASTE) / _WANDER_TIME

    def velocity_variance(self, sd: Value) -> Value:
        """That of white noise which would do as much harm as a velocity's real error."""
        return np.maximum(sd * sd * np.exp(self.velocity), np.minimum(sd, _LEAST_SCATTER) ** 2)

    def imu_factors(self, unaided: Value) -> tuple[Value, Value]:
        """For the gyros and the accelerometers, (2,): on their white noise, and on their drift."""
        grades = np.stack([self.gyro, self.accel])
        factors = np.exp(np.maximum(grades, np.minimum(grades + _BENEFIT_OF_DOUBT, 0.0)))
        worse = np.where(unaided < _LONGEST_STEP, 1.0, np.clip(factors, 1.0, _UNWATCHED))
        return np.minimum(factors, _NOISIEST) * worse, factors

    def strain(self, unaided: Value) -> tuple[Value, Value]:
        """Process noise for a velocity, and for lags, that fixes push the same way again and again.

        So the sigma grows as soon as the readings disagree, and a long lag is given room.
        """
        aided, (least, most) = np.where(unaided < _LONGEST_STEP, 1.0, 0.0), _DELAY_WALKS
        room = np.minimum(self.of_delays.strain(), most**2) / (1 + (self.moving / _DELAY_TIME) ** 2)
        return aided * self.of_velocity.strain(), least**2 + aided * room


def corrected(old: Learned, shift: Mapping[str, Value], drop: Mapping[str, Value]) -> Learned:
    """Note one update: its correction to each group of states, and the variance that it removed."""

    def added(tally: Tally, *names: str) -> Tally:
        new = (np.hstack([sums.get(name, 0.0) for name in names]) for sums in (shift, drop))
        return Tally(*(a + b for a, b in zip(tally, new, strict=True)))

    return old._replace(
        of_attitude=added(old.of_attitude, ATTITUDE),
        of_velocity=added(old.of_velocity, "velocity"),
        of_wander=added(old.of_wander, "fix_wander"),
        of_delays=added(old.of_delays, *DELAYS),
    )


def from_drift(old: Learned, dt: Value, aligned: Value, moving: Value) -> Learned:
    """Judge the corrections, `dt` after they were last judged. At rest, any IMU seems good."""
    step, kept = np.minimum(dt, _LONGEST_STEP), np.exp(-dt / _MEMORY)
    counts = np.where(aligned & moving, step, 0.0)
    # The steps shrink only once the evidence points both ways (Kesten, 1958).
    gain = step / np.minimum(_GRADING[0] + old.contested, _GRADING[1])

    def graded(factor: Value, tally: Tally) -> Value:
        new = np.clip(factor + gain * (tally.excess()[0] + _CAUTION), *_GRADES)
        at_rest = np.maximum(new, np.minimum(factor, 0.0))
        return np.where(aligned, np.where(moving, new, at_rest), factor)

    return old._replace(
        gyro=graded(old.gyro, old.of_attitude),
        accel=graded(old.accel, old.of_velocity),
        unbroken=np.where(dt > _MEMORY, 0.0, old.unbroken + dt),
        wander=np.clip(
            old.wander + _blame(old, dt) * step / _WANDER_LEARNING * old.of_wander.excess(),
            *_WANDERS,
        ),
        moving=old.moving + counts,
        contested=old.contested + np.where(old.of_attitude.excess()[0] > 0, counts, 0.0),
        of_attitude=old.of_attitude.faded(kept),
        of_velocity=old.of_velocity.faded(kept),
        of_wander=old.of_wander.faded(kept),
        of_delays=old.of_delays.faded(kept),
    )


def from_position(old: Learned, seen: Outcome, variance: Value, dt: Value) -> Learned:
    """Move the scatter up the slope of this reading's likelihood."""
    S = np.diagonal(seen.S)
    quick, old = _detrended(old, 0, seen, dt)
    slope = np.where(S > 0, variance / S * (np.minimum(quick**2 / S, _WILD) - 1), 0.0)
    gain = _blame(old, dt) * np.sqrt(np.minimum(dt, 1.0)) / _SCATTER_TIME
    return old._replace(scatter=np.clip(old.scatter + gain * slope, *_SCATTERS))


def from_velocity(old: Learned, seen: Outcome, variance: Value, dt: Value) -> Learned:
    """Match the noise to the slow part of the innovations, since a receiver smooths its own."""
    S = np.diagonal(seen.S)
    quick, old = _detrended(old, 1, seen, dt)
    sigmas = np.where(S > 0, np.clip(_TREND_LOSS * quick / np.sqrt(S), -4.0, 4.0), 0.0)
    shift, drop = old.of_readings.faded(np.exp(-dt / _VELOCITY_MEMORY))
    tally = Tally(shift + sigmas, drop + (S > 0) * 1.0)
    slope = np.where(S > 0, variance / S * tally.excess(), 0.0)
    factor = np.clip(
        old.velocity + _blame(old, dt) * np.minimum(dt, 1.0) / _VELOCITY_TIME * slope, *_VELOCITIES
    )
    return old._replace(velocity=factor, of_readings=tally)


def _blame(old: Learned, dt: Value) -> Value:
    """1 if a misfit may be the receiver's, and 0 just after an outage."""
    return np.where((old.unbroken < _MEMORY) | (dt > _MEMORY), 0.0, 1.0)


def _detrended(old: Learned, which: int, seen: Outcome, dt: Value) -> tuple[Value, Learned]:
    """An innovation less its recent mean. A receiver blamed for that would lose its hold."""
    limit = 4 * np.sqrt(np.diagonal(seen.S))
    quick = np.where(limit > 0, np.clip(seen.innovation - old.trend[which], -limit, limit), 0.0)
    step = np.minimum(dt, 1.0)
    trend = old.trend + np.outer(np.eye(2)[which], quick * step / (step + _TREND_MEMORY))
    return quick, old._replace(trend=trend)
