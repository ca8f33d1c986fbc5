"""Find an IMU's heading from the way that it moves, and go on checking it.

A filter cannot start from an unknown heading, since its errors must be small. So small filters of
the level motion run from headings all round the compass, and the likelihood picks one (a Gaussian
sum; Alspach and Sorenson, 1972). Once it has, the trial starts again. These filters owe the main
one only what it knew when they last agreed with it, so they can overrule it.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Value, choose, fold
from kalmanac.equations import rotation
from kalmanac.equations.forms import FORMS
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.driver import load, store
from kalmanac.estimation.core.motions import StepInput
from kalmanac.estimation.core.observers import Reading
from kalmanac.model.model import Model
from kalmanac.model.sensor import Sensor
from kalmanac.nav.ins.parts import (
    ATTITUDE,
    Aid,
    State,
    StateGroup,
    assemble,
    flat,
    named,
    places,
    wandering,
)
from kalmanac.nav.navigator.history import Increments, Recalled

HEADINGS = 8
KNOWN = np.radians(15)
SD_TILT = 0.2  # rad: the first second may be spent accelerating
SHORTEST_STEP = 0.17  # s

_SD_TURN = np.radians(20)
_SHORTEST_TRIAL, _IDLE_TRIAL, _LONGEST_TRIAL = 2.0, 60.0, 600.0  # s
_NO_IDEA = np.radians(90)  # A uniform angle has a sigma of 104°.
_PATIENCE = 30.0  # s, after which a heading that is twice as rough as `KNOWN` will do
_INDEPENDENT = 0.8  # s: a receiver's errors last this long, so more fixes are not more evidence
_UNDER_WAY, _ROLLING = 0.7, 1.5  # m/s, from which most things point where they go; and a car does
# What these small filters leave out: the errors of scale, and the accelerometers' biases.
_TURN_NOISE, _PUSH_NOISE = 2e-3**2, 0.1**2  # rad²/s and m²/s³
_LEAST_VARIANCE = np.repeat([0.05, 0.08], 2) ** 2  # m² and m²/s²
_BIAS_DRIFT, _SD_BIAS, _SD_LAG = 1e-4, 0.002, 0.2  # rad/s/√s, rad/s and s

_XYZ = np.zeros(3)


class TrialFix(NamedTuple):
    """The parameters of a fix. Vectors are in the axes that the gyros hold still."""

    position_lag: Value = 0.0
    to_position: Recalled = Recalled(*[_XYZ] * 5)
    to_velocity: Recalled = Recalled(*[_XYZ] * 5)
    arm: Value = _XYZ
    nose: Value = _XYZ
    variance: Value = np.ones(4)
    """Of the position and the velocity, north and east."""
    wander: Value = 0.0
    """The variance that the position's error has gained since the last fix."""
    pointing: Value = 0.0
    """0 to assume nothing; 1 if the body probably points along its path; 2 if it has wheels."""


class Likeliest(NamedTuple):
    """The likeliest filter of a trial."""

    x: Value
    variance: Value
    """The diagonal of its P."""
    spread: Value
    """The variance of the heading, over all the filters."""


def _move(s: State, u: Value, dt: Value) -> Value:
    felt = named(Increments(), u)
    stray = felt.removed - felt.axes @ s["gyro_bias"]
    level = rotation.to_matrix(rotation.multiply(s[ATTITUDE], rotation.exp(stray / 2)))[:2]
    position = s["position"] + s["velocity"] * dt + level @ felt.moved
    attitude = rotation.multiply(s[ATTITUDE], rotation.exp(stray))
    return np.hstack([position, s["velocity"] + level @ felt.gained, attitude])


def _noise(s: State, u: Value, dt: Value) -> Value:
    turn, push = named(Increments(), u).variance + np.array([_TURN_NOISE, _PUSH_NOISE]) * dt
    place = u[-1] + push * dt * dt / 3
    return np.diag(np.hstack([place, place, push, push, turn, turn, turn]))


def _seen(s: State, p: Value) -> Value:
    """The antenna's position and velocity, and how fast the body slides sideways."""
    fix, level, velocity = named(TrialFix(), p), rotation.to_matrix(s[ATTITUDE])[:2], s["velocity"]
    back = level @ (fix.to_position.moved + fix.arm - fix.to_position.swung)
    place = s["position"] - velocity * (fix.position_lag + s["lag"]) + back
    then = fix.to_velocity
    north, east = level @ fix.nose
    return np.hstack(
        [
            place,
            velocity + level @ (then.swing - then.gained - then.force * s["lag"]),
            north * velocity[1] - east * velocity[0],
        ]
    )


def _seen_noise(s: State, p: Value) -> Value:
    fix, speed = named(TrialFix(), p), np.sqrt(s["velocity"] @ s["velocity"])
    slip = np.where(fix.pointing > 1, (0.5 + 0.2 * speed) ** 2, np.inf)
    return np.diag(np.hstack([fix.variance + _LEAST_VARIANCE, slip]))


_AID = Aid(
    [
        StateGroup({"position": "ne", "velocity": "ne", ATTITUDE: "wxyz"}, 1.0, _move, _noise),
        wandering("gyro_bias", "xyz", 1.0, _BIAS_DRIFT),
        wandering("lag", [""], 1.0),
    ],
    {"fix": Sensor(h=_seen, R=_seen_noise, robust=0.999)},
)
PLACES = places(_AID)


def level_model() -> Model:
    """The model of each small filter. Its attitude takes the held axes to north, east and down."""
    return assemble(_AID, {ATTITUDE: np.eye(4)[0]})


def seed(system: steps.System, bank: Any, s: State, sd_velocity: Value, bias: Value) -> None:
    """Start a trial round the state `s`, whose gyro bias has the variance `bias`."""
    sigma = [100.0, 100.0, sd_velocity, sd_velocity, SD_TILT, SD_TILT, _SD_TURN]
    P = np.diag(np.hstack([np.stack(sigma) ** 2, bias + _SD_BIAS**2, _SD_LAG**2]))

    def start(k: Value, _: Value) -> Value:
        turn = rotation.exp(np.eye(3)[2] * (2 * np.pi / HEADINGS * k))
        attitude = rotation.multiply(turn, s[ATTITUDE])
        x = np.hstack([0.0, 0.0, s["velocity"], attitude, s["gyro_bias"], 0.0])
        store(bank, steps.first_state(system, x, P), k)
        return k

    fold(np.float64(0), HEADINGS, start, np.float64(0))


def weigh(system: steps.System, bank: Any, felt: Increments, z: Value, fix: TrialFix) -> Likeliest:
    """Move each filter on, and give it a fix: the step since the last, and the velocity, (4,)."""
    form, u = FORMS["joseph"], np.hstack([flat(felt), fix.wander])
    worth = np.minimum(felt.span / _INDEPENDENT, 1.0)
    shift = np.hstack([z[:2], np.zeros(system.space.size - 2)])

    def step(k: Value, best: tuple[Value, ...]) -> tuple[Value, ...]:
        old = load(bank, k)
        state = old._replace(cov=form.restate(old.cov, system.links), loglik=np.float64(0))
        state = steps.predict(form, system, state, StepInput(0.0, felt.span, u))
        # A car's sideslip is linear in the heading only once the velocity is known.
        s, variance = PLACES.of_state(state.x), PLACES.of_error(np.diagonal(state.cov))
        rolls = s["velocity"] @ s["velocity"] > _ROLLING**2 + 9 * np.sum(variance["velocity"])
        reading = Reading(0.0, np.hstack([z, np.where(rolls, 0.0, np.nan)]), flat(fix))
        state = steps.update(form, system, "fix", state, reading)[0]
        loglik = np.where(state.fault == 0, old.loglik + worth * state.loglik, -1e30)
        state = state._replace(x=state.x - shift, loglik=loglik)
        store(bank, state, k)
        score = _score(state, fix)
        return choose((score > best[0]) | (k == 0), (score, state.x, np.diagonal(state.cov)), best)

    start = (np.float64(0), np.zeros(system.space.size), np.zeros(system.space.dimension))
    top, x, variance = fold(np.float64(0), HEADINGS, step, start)

    def add(k: Value, sums: Value) -> Value:
        state = load(bank, k)
        weight = np.exp(_score(state, fix) - top)
        apart = turn_between(PLACES.of_state(state.x)[ATTITUDE], PLACES.of_state(x)[ATTITUDE])[2]
        doubt = apart**2 + PLACES.of_error(np.diagonal(state.cov))[ATTITUDE][2]
        return sums + np.where(weight > 0, np.stack([weight, weight * doubt]), 0.0)

    weight, doubt = fold(np.float64(0), HEADINGS, add, np.zeros(2))
    return Likeliest(x, variance, np.where(top > -1e29, doubt / weight, np.nan))


def is_decided(verdict: Likeliest, seconds: Value, lost: Value) -> Value:
    """Whether a trial that has lasted so long has found the heading.

    A slow body gives only a rough one, which is better than none but overrules nothing.
    """
    rough = KNOWN * np.clip(2 * lost * seconds / _PATIENCE, 1.0, 2.0)
    return (verdict.spread < rough**2) & (seconds >= _SHORTEST_TRIAL)


def is_stale(verdict: Likeliest, seconds: Value) -> Value:
    """Whether a trial has gone on for so long that its small errors have become evidence."""
    return seconds > np.where(verdict.spread > _NO_IDEA**2, _IDLE_TRIAL, _LONGEST_TRIAL)


def turn_between(a: Value, b: Value) -> Value:
    """The rotation vector, in the outer axes, that takes quaternion b to a."""
    return rotation.log(rotation.multiply(a, rotation.conjugate(b)))


def _score(state: steps.State, fix: TrialFix) -> Value:
    """The log-likelihood, with the log prior of the angle between the nose and the path."""
    s = PLACES.of_state(state.x)
    speed = np.sqrt(s["velocity"] @ s["velocity"])
    along = rotation.to_matrix(s[ATTITUDE])[:2] @ fix.nose @ s["velocity"] / speed
    prior = np.log(
        np.where((fix.pointing > 1) & (speed > 2 * _ROLLING), 1e-4, 0.2) + np.exp(4 * (along - 1))
    )
    return state.loglik + np.where((fix.pointing > 0) & (speed > _UNDER_WAY), prior, 0.0)
