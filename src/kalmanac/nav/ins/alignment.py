"""Find an IMU's first attitude: tilt from gravity, and heading from the way that it moves.

A filter cannot start from an unknown heading, since its errors must be small. So the model is run
from headings all round the compass, and the likelihood picks one. Until a motion tells them
apart, the model runs as *lost*: it follows the receiver, and lets no push correct the heading.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.equations import rotation
from kalmanac.errors import NumericalError, held_warnings
from kalmanac.model.model import Model
from kalmanac.model.readings import Readings
from kalmanac.nav.ins import trailing
from kalmanac.nav.ins.problem import FilterArguments, cut
from kalmanac.nav.ins.strapdown import LOST, TURN, TURN_NOISE

WINDOW = 40.0
"""The seconds at the start of a log whose rows may depend on each other."""

POSITION, VELOCITY, QUATERNION, YAW = slice(0, 3), slice(3, 6), slice(6, 10), 8

_TURNS = np.radians(np.arange(-135, 181, 45))
_SD_TURN = np.radians(20)
_KNOWN = np.radians(15)
_REFINED = ("gyro_bias", "mounting")
_TEMPER = 4.0  # Real errors are correlated, so the likelihood overstates its evidence.
_FAST = 3.0  # m/s: any faster, and most things point where they are going
_LEAD, _WAITS = 8.0, (2.0, 4.0, 8.0, 16.0, 32.0)  # s before and after a motion begins


class Heading(NamedTuple):
    """The outcome of a trial of headings."""

    turn: float
    """How far the best start lay anticlockwise from the given one."""
    sigma: float
    """The doubt about the heading at the end, over all the starts."""
    final: Array
    """The best run's last quaternion."""


@held_warnings()
def align(
    problem: FilterArguments, *, on_wheels: bool, smooth: bool
) -> tuple[FilterArguments, float]:
    """The problem with its attitude found, and the time from which the log shows its heading."""
    assert problem.inputs is not None
    t = problem.inputs.t
    opening = problem.between(t[0], t[0] + WINDOW)
    heading = _try_headings(opening, on_wheels)
    if heading.sigma < _KNOWN:
        model = _refined(opening._replace(model=_turned(problem.model, heading.turn)))
        return problem._replace(model=model), float(t[0])

    problem = problem._replace(model=_turned(problem.model, heading.turn, sigma=0.0))
    lost = _lost_until(problem, np.inf)
    drifting = lost.run()
    for begin, end in _motions(drifting.t, drifting.x[:, VELOCITY], drifting.std[:, VELOCITY], t):
        first, last = np.searchsorted(drifting.t, [begin, end])
        model = problem.model.replace(x0=drifting.x[first], P0=drifting.P[first])
        found = _try_headings(problem._replace(model=model).between(begin, end), on_wheels)
        if found.sigma < _KNOWN:
            turn = _yaw_between(found.final, drifting.x[last, QUATERNION])
            if smooth:
                return problem._replace(model=_turned(problem.model, turn)), float(end)
            return _lost_until(problem, end, turn), float(t[np.searchsorted(t, end) + 1])
    return lost, np.inf


def _try_headings(problem: FilterArguments, on_wheels: bool) -> Heading:
    scores, ends, sigmas = np.full(len(_TURNS), -np.inf), np.zeros((len(_TURNS), 4)), 0 * _TURNS
    restart = problem.restarts()
    for k, turn in enumerate(_TURNS):
        try:
            run = restart(_turned(problem.model, turn))
        except NumericalError:
            continue
        ends[k], sigmas[k] = run.x[-1, QUATERNION], run.std[-1, YAW]
        scores[k] = run.loglik / _TEMPER + _pointing(run.x[-1], on_wheels)
    best = int(np.argmax(scores))
    if not np.isfinite(scores[best]):
        return Heading(0.0, np.inf, ends[best])
    weights = np.exp(scores - scores[best])
    apart = np.array([_yaw_between(end, ends[best]) for end in ends])
    sigma = np.sqrt(np.average(apart**2 + sigmas**2, weights=weights))
    return Heading(_TURNS[best], float(sigma), ends[best])


def _pointing(x: Array, on_wheels: bool) -> float:
    """The log prior of this state's angle between the body's nose and its path."""
    velocity, nose = x[VELOCITY][:2], rotation.to_matrix(x[QUATERNION])[:2, 0]
    speed = np.linalg.norm(velocity)
    if speed < _FAST:
        return 0.0
    along = nose @ velocity / speed
    return float(np.log((1e-4 if on_wheels else 0.2) + np.exp(4 * (along - 1))))


def _yaw_between(a: Array, b: Array) -> float:
    """The turn about the vertical, anticlockwise from above, that takes quaternion b towards a."""
    w, _, _, down = rotation.multiply(a, rotation.conjugate(b))
    return float(rotation.wrap(-2 * np.arctan2(down, w)))


def _turned(model: Model, turn: float, sigma: float = _SD_TURN) -> Model:
    """The model with its first attitude turned, and its heading as doubtful as `sigma`."""
    swing = rotation.exp(np.array([0.0, 0.0, -turn]))
    x0, J = model.x0.copy(), np.eye(len(model.P0))
    x0[QUATERNION] = rotation.multiply(swing, x0[QUATERNION])
    J[6:9, 6:9] = rotation.to_matrix(swing)
    J[YAW] = 0.0
    P0 = J @ model.P0 @ J.T
    P0[YAW, YAW] = sigma**2 + 1e-6
    return model.replace(x0=x0, P0=(P0 + P0.T) / 2)


def _refined(opening: FilterArguments) -> Model:
    """Linearise about the smoothed start. P0 stays wide, so the readings do not count twice."""
    model, smoothed = opening.model, opening.run(smooth=True)
    chosen = [k for k, name in enumerate(model.states) if name.startswith(_REFINED)]
    x0 = model.x0.copy()
    x0[: QUATERNION.stop], x0[chosen] = smoothed.x[0, : QUATERNION.stop], smoothed.x[0, chosen]
    return _turned(model.replace(x0=x0), 0.0, min(_SD_TURN, 4 * smoothed.std[0, YAW]))


def _lost_until(problem: FilterArguments, end: float, turn: float = 0.0) -> FilterArguments:
    """Run as lost up to the IMU row at `end`, and turn to the true heading in the step after."""
    assert problem.inputs is not None
    t, u = problem.inputs.t, problem.inputs.z.copy()
    row = np.searchsorted(t, end)
    u[: row + 1, LOST] = 1.0
    if row + 1 < len(t):
        u[row, [TURN, TURN_NOISE]] = np.array([-turn, _KNOWN**2]) / (t[row + 1] - t[row])
    readings = dict(problem.readings)
    for name in readings.keys() & {"sideslip"}:
        readings[name] = cut(readings[name], t[row + 1] if row + 1 < len(t) else np.inf, np.inf)
    return FilterArguments(problem.model, readings, Readings(t, u))


def _motions(t: Array, velocity: Array, sigma: Array, rows: Array) -> Iterator[tuple[float, float]]:
    """Ever longer spans, between IMU `rows`, round each change of velocity."""
    before = trailing.latest(t, t - _LEAD)
    change = np.linalg.norm((velocity - velocity[before])[:, :2], axis=1)
    moved = t[change > 0.5 + 2 * np.hypot(sigma[:, 0], sigma[before, 0])]
    since = rows[0] + WINDOW - _WAITS[-2]
    while (next_one := np.searchsorted(moved, since)) < len(moved):
        onset = moved[next_one]
        for wait in _WAITS:
            begin, end = trailing.latest(rows, np.array([onset - _LEAD, onset + wait]))
            if end + 1 < len(rows) and rows[end] > rows[0] + WINDOW:
                yield rows[begin], rows[end]
        since = onset + _WAITS[-1]
