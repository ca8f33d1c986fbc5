"""Running statistics that tell rest, acceleration and magnetic disturbance apart.

Each function takes one part of the state a step on. Time constants are in seconds, so the
behaviour does not depend on the sample rate.
"""

import numpy as np

from kalmanac.engine import Value, choose
from kalmanac.nav.ahrs.state import AttitudeState, Field, Force, Trend, Turning

_LONGEST_SPAN = 0.25  # s: no reading speaks for longer than this
# These are no round numbers, so that rounding never decides on which sample they have passed.
SETTLING = 1.9937  # s of averaging to find the vertical afresh
REST_AFTER = 1.4937  # s
BIAS_DRIFT = 1.7e-4  # rad/s/√s

_RATE_MEMORY = 0.25
_FORCE_MEMORY = 2.5
_FIELD_MEMORY = 45.0
_SLACK_AT_REST = 0.004  # rad/s
_TREND_MEMORY, _TREND_LAG = 2.0, 4.0
_SLOWEST_TURN, _FASTEST_SLOW_TURN = (
    5e-4,
    0.03,
)  # rad/s: a warming compass drifts less; any faster is no rest
_TINY = 1e-30  # Keeps 0/0 out of both single and double precision.


def follow(mean: Value, value: Value, dt: Value, memory: Value) -> Value:
    """One step of a running mean; stable for a step of any length."""
    return mean + (value - mean) * (dt / (memory + dt))


def span(last: Value, present: Value, dt: Value) -> Value:
    """The time that a reading stands for; without one, minus the time since the last."""
    waited = dt - np.minimum(last, 0.0)
    return np.where(present, np.minimum(waited, _LONGEST_SPAN), -waited)


def watch_gyro(old: Turning, gyro: Value, missing: Value, dt: Value) -> Turning:
    """Note a reading, or hold the last one."""
    rate = np.where(missing, old.rate, gyro)
    mean = np.where(old.age > 0, follow(old.mean_rate, rate, dt, _RATE_MEMORY), rate)
    wobble = rate - np.where(old.age > 0, old.mean_rate, rate)
    return old._replace(
        rate=rate,
        mean_rate=mean,
        jitter=np.where(missing, old.jitter, follow(old.jitter, wobble @ wobble, dt, 0.4)),
        step=dt,
        blind=np.where(missing, old.blind + dt, 0.0),
        age=old.age + dt,
    )


def watch_trend(old: Trend, field: Field, up: Value, turning: Turning) -> Trend:
    """Find a turn about `up`, the vertical in the sensor's axes, that is too slow for the gyro to
    tell from its bias. A field that changes in strength or dip is no witness."""
    h = np.maximum(field.mag_span, 0.0)
    even = (turning.jitter < 0.05**2) & (field.mag_span > -_LONGEST_SPAN)
    since = np.where(even, old.even, 0.0)
    # At first, each is a plain mean.
    quick, slow = (np.minimum(since, most) + _TINY for most in (_TREND_MEMORY, _TREND_LAG))
    mean, spin = follow(old.mean_mag, field.mag, h, quick), turning.mean_rate @ up
    older = follow(old.older_mag, mean, h, slow)
    scatter = follow(old.mag_scatter, (field.mag - mean) @ (field.mag - mean) * h / 3, h, quick)
    mean_spin = follow(old.spin[0], spin, h, quick)
    older_spin = follow(old.spin[1], mean_spin, h, slow)

    across, moved = np.cross(mean, up), (mean - older) / _TREND_LAG
    level = across @ across + _TINY
    rate = across @ moved / level
    # The variance of that rate, from white noise through both means; and from what else moved.
    noise = scatter / (2 * _TREND_MEMORY * _TREND_LAG * (_TREND_MEMORY + _TREND_LAG)) / level
    doubt = _SLOWEST_TURN**2 + 9 * noise + 2 * (moved @ moved / level - rate * rate)
    sure = rate**4 / (rate**4 + doubt**2)
    # A turn that the gyro can tell from rest needs no help.
    counts = (since > _TREND_LAG) & (np.abs(rate) < _FASTEST_SLOW_TURN) & (turning.still > 0)
    # The compass's rate is some seconds old, and the gyro knows what has changed since.
    turn = np.where(counts, sure * (rate + spin - older_spin), 0.0)
    return Trend(since + h, mean, older, scatter, np.stack([mean_spin, older_spin]), turn * up)


def is_contradicted(state: AttitudeState) -> Value:
    """Whether the gyro reports a steady, brisk turn, while the field stays still in its axes."""
    trend, turning = state.trend, state.turning
    expected = np.cross(trend.mean_mag, turning.mean_rate - state.estimated.gyro_bias)
    moved, size = trend.mean_mag - trend.older_mag, trend.mean_mag @ trend.mean_mag
    # A fast spin averages the field away, and a frozen magnetometer has no scatter.
    alive = (trend.mag_scatter > 1e-12 * size) & (trend.mag_scatter < 0.01 * size * turning.step)
    brisk = expected @ expected > _FASTEST_SLOW_TURN**2 * size
    # The field's means trail a turn that has just begun, so this holds only until a first rest.
    unknown = (turning.bias_slack > 0.01**2) & (turning.age < 60)
    return unknown & (trend.even > _TREND_LAG) & alive & brisk & (moved @ moved < 0.01**2 * size)


def watch_rest(turning: Turning, bias: Value, slow_turn: Value, calm: Value) -> Turning:
    """Time how long the gyro has read nothing but its bias, while the other sensors are `calm`."""
    dt, mean = turning.step, turning.mean_rate - slow_turn
    excess = mean - bias
    noise = 5 * turning.jitter * np.minimum(dt / _RATE_MEMORY, 1.0) + 2 * (slow_turn @ slow_turn)
    # A reading much nearer zero than the bias is rest too: a slow turn was once taken for bias.
    steady = (excess @ excess < turning.bias_slack + noise) | (4 * (mean @ mean) < bias @ bias)
    quiet = calm & steady & (turning.jitter < 0.05**2) & (turning.blind == 0) & (dt < 1)
    still = np.where(quiet, turning.still + dt, 0.0)
    # Once rest has shown the bias, a slow turn can be told from it, until it may have drifted.
    slack = np.where(
        still > REST_AFTER,
        follow(turning.bias_slack, _SLACK_AT_REST**2, dt, 0.5),
        turning.bias_slack + np.where(turning.bias_slack < 0.02**2, 9 * BIAS_DRIFT**2 * dt, 0.0),
    )
    return turning._replace(still=still, bias_slack=slack)


def watch_force(old: Force, force: Value, velocity: Value, lost: Value, dt: Value) -> Force:
    """Average the specific force, and start settling if the vertical is `lost` or in doubt."""
    force_span = span(old.force_span, force @ force > 0, dt)
    h = np.maximum(force_span, 0.0)
    settling = np.where(lost, SETTLING, old.settling)
    # While settling, the mean is of all the readings since the vertical was lost.
    memory = np.where(settling > 0, SETTLING - settling + _TINY, _FORCE_MEMORY)
    mean = follow(old.force, force, h, memory)
    slow = follow(old.slow_force, mean[:2], h, 10.0)
    level = mean[:2] @ mean[:2] < 0.5**2
    growth = np.where(settling > 0, 0.0, _suspicion(mean, slow, old.gravity))
    travel = follow(old.travel, velocity, h, 1.0)
    # While settling there is no velocity, but the force's scatter tells about what it would be.
    stir = np.where(
        settling > 0,
        0.2 * ((force - mean) @ (force - mean)),
        travel @ travel + 0.03 * (velocity @ velocity),
    )
    return Force(
        force=mean,
        slow_force=np.where(settling > 0, 0.0, slow),
        gravity=follow(old.gravity, np.sqrt(mean @ mean), np.where(level, h, 0.0), 10.0),
        travel=travel,
        agitation=follow(old.agitation, stir, h, 3.5),
        doubt=np.where(growth > 0, old.doubt + h * growth, 0.0),
        settling=np.maximum(settling - h, 0.0),
        force_span=force_span,
    )


def _suspicion(mean: Value, slow: Value, gravity: Value) -> Value:
    """How fast doubt in the vertical grows, per second, given a quick and a slow mean force."""
    size, drift = np.sqrt(mean @ mean), mean[:2] - slow
    # An acceleration adds to gravity, where a wrong tilt only turns it.
    turned = size - gravity < gravity - mean[2]
    far_turned = (mean[2] < 0.985 * size) & (4 * (size - gravity) < size - mean[2])
    far_turned = far_turned & (size > 0.8 * gravity)
    lasting = (slow @ slow > 0.3**2) & (4 * (drift @ drift) < slow @ slow)
    slowly = np.where(lasting, np.where(turned, 1 / 10, 1 / 40), 0.0)
    return np.where(far_turned | (mean[2] < -0.5 * gravity), 1 / 3, slowly)


def watch_field(old: Field, mag: Value, field: Value, settling: Value, turning: Turning) -> Field:
    """Compare a reading, `field` in earth axes, with the usual strength and dip.

    A stray field is as likely to lie across the meridian as in it, so the departure that can be
    seen in strength and dip tells the size of the one that cannot, in heading.
    """
    pair = np.stack([np.sqrt(field[:2] @ field[:2]), field[2]])
    present = pair[0] > 1e-3 * np.abs(pair[1])
    mag_span = span(old.mag_span, present, turning.step)
    h = np.maximum(mag_span, 0.0)
    first = old.evidence == 0
    now = np.where(first, pair, follow(old.field, pair, h, 0.1))
    usual = np.where(first, pair, old.usual_field)

    strength = np.sqrt(usual @ usual)
    in_strength = np.sqrt(now @ now) - strength
    in_dip = (now[0] * usual[1] - now[1] * usual[0]) / strength
    departure = (in_strength**2 + 2 * in_dip**2) / usual[0] ** 2
    departure = np.minimum(departure, 1e3)
    disturbance = np.maximum(follow(old.disturbance, departure, h, 0.7), departure)
    # Disturbed readings count for little, and old evidence fades, so a slow change is followed.
    weight = h / (1 + disturbance / 0.2**2)
    evidence = follow(old.evidence, 0.0, h, _FIELD_MEMORY) + weight
    azimuth = np.arctan2(field[0], field[1])
    residual = azimuth / (1 + (10 * disturbance) ** 2)
    new = Field(
        mag=mag,
        azimuth=azimuth,
        field=now,
        usual_field=follow(usual, now, weight, evidence - weight + _TINY),
        evidence=np.where(first & settling, 0.0, evidence),
        disturbance=disturbance,
        clutter=follow(old.clutter, np.minimum(departure, 1.0), np.where(settling, 0, h), 80.0),
        veer=np.where(settling | first, 0.0, follow(old.veer, residual, h, 2.0)),
        mag_span=mag_span,
    )
    return choose(present, _with_rival(old, new, turning, h), old._replace(mag_span=mag_span))


def _with_rival(old: Field, new: Field, turning: Turning, h: Value) -> Field:
    """Adopt a field that holds steady while the sensor turns, as a carried magnet's would not."""
    rival = follow(old.rival_field, new.field, h, 2.0)
    change = new.field - rival
    steady = (change @ change < 0.2**2 * rival[0] ** 2) & (new.disturbance > 0.3**2)
    pace = np.where(turning.mean_rate @ turning.mean_rate > 0.2**2, 1.0, 0.1)
    time = np.where(steady & (old.rival_time >= 0), old.rival_time + pace * h, 0.0)
    adopted = new._replace(usual_field=rival, evidence=time, disturbance=0.0, clutter=0.0, veer=0.0)
    wins = time > np.minimum(4 + 3 * new.evidence, _FIELD_MEMORY)
    kept: Field = choose(wins, adopted, new)
    return kept._replace(rival_field=rival, rival_time=np.where(wins, -1.0, time))


def surprise(field: Field) -> Value:
    """From 0 to 1: whether the compass has disagreed for longer than disturbance explains."""
    expected = 0.18**2 + 0.25 * (field.clutter + field.disturbance)
    ratio = (field.veer**2 / expected) ** 2
    return np.where(field.mag_span > -_LONGEST_SPAN, (ratio / (1 + ratio)) ** 2, 0.0)
