"""Run one seeded problem through the package, and judge it against the exact answer.

``python -m fuzzing.trials FIRST COUNT``, from the folder ``tests``, tries a range of seeds.
"""

import copy
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from fuzzing import front_ends, invariance, worlds
from fuzzing.disguises import Disguise
from fuzzing.exact import Answer

import kalmanac as ka

HOLDING_P = ["conventional", "joseph", "sequential", "information"]
FORMS = [*["auto"] * 6, *HOLDING_P, "sqrt", "ud"]
# Each structure that runs natively must be compiled, so those problems are drawn from a few.
STRUCTURES, LONG_STRUCTURES = 40, 16
# Errors are in standard deviations. Online, a form that holds P is refused only at six digits.
CLOSE, FEW_DIGITS = 1e-6, 1e-4


class Verdict(NamedTuple):
    """`kind` is "right", "refused", "warned", "ill-posed" or "fault"."""

    kind: str
    detail: str
    features: list


def _misses(found, exact, world):
    """The error of each result, by name; infinite if only one of the two is undetermined."""
    misses, floor = {}, 1e-3 * world.exact

    def compare(name, ours, theirs, sigma, size=0.0):
        with np.errstate(all="ignore"):
            gap = np.maximum(np.abs(ours - theirs) - 1e-13 * size, 0)
            gap = np.where(gap == 0, 0, gap / sigma)
        agreed = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        misses[name] = np.max(np.where(agreed, 0, np.nan_to_num(gap, nan=np.inf, posinf=np.inf)))

    for key, (x, P) in found.states.items():
        mean, covariance = exact.states[key]
        sigma = np.sqrt(np.abs(np.diagonal(covariance)))
        sigma = sigma + floor + 1e-7 * np.min([1, np.max(sigma)])
        turns = np.isin(range(len(x)), world.angles) * np.nan_to_num(
            np.rint((x - mean) / (2 * np.pi))
        )
        compare(f"x{key}", x - 2 * np.pi * turns, mean, sigma, np.abs(np.nan_to_num(mean)).max())
        compare(f"P{key}", P, covariance, np.outer(sigma, sigma))
    for key, (z, std) in found.predicted.items():
        mean, sigma = exact.predicted[key].x, np.sqrt(np.abs(np.diagonal(exact.predicted[key].P)))
        if world.sensors[key[0]].angles:
            z = z - 2 * np.pi * np.nan_to_num(np.rint((z - mean) / (2 * np.pi)))
        compare(f"z_pred{key}", z, mean, sigma + floor, np.abs(mean))
        compare(f"z_std{key}", std, sigma, sigma + floor)
    compare("loglik", found.loglik, exact.loglik, 10 + abs(exact.loglik))
    return misses


def _shaken(world, rng):
    """The same world, but for the last digits of its numbers."""
    other = copy.copy(world)
    vars(other).pop("instants", None)

    def shake(M):
        return M * (1 + 2.0**-50 * rng.uniform(-1, 1, M.shape))

    def shake_covariance(P):
        sizes = shake(np.ones(P.shape[-1]))
        return P * sizes * sizes[:, None] + np.abs(shake(P) - P) * np.eye(len(sizes))

    whole = np.isin(world.F, [0, 1, -1])
    other.F = np.where(whole, world.F, shake(world.F))
    other.Q, other.P0 = shake_covariance(world.Q), shake_covariance(world.P0)
    other.sensors = {name: copy.copy(sensor) for name, sensor in world.sensors.items()}
    for sensor in other.sensors.values():
        sensor.H, sensor.z = np.where(sensor.H == 1, 1, shake(sensor.H)), shake(sensor.z)
    return other


def _close(world):
    """Beside a huge prior, the factored forms warn only when they are down to five digits."""
    noises = np.hstack([np.einsum("...ii->...i", s.R).ravel() for s in world.sensors.values()])
    widest = max(world.P0.max(), 1e10 * world.diffuse.any())
    return FEW_DIGITS if widest > 1e18 * noises[noises > 0].min(initial=1) else CLOSE


def _judged(found, disguise, close, rng):
    """A miss is excused where the last digits of the input move the exact answer nearly as far."""
    world = disguise.world
    found.states = {key: disguise.state(*belief) for key, belief in found.states.items()}
    found.loglik = disguise.loglik(found.loglik)
    order = None if "correlated" in world.features else disguise.names
    exact = Answer(world, found.states, disguise.units, order)
    misses = {name: miss for name, miss in _misses(found, exact, world).items() if miss > close}
    if not misses:
        return "right", ""
    if exact.arbitrary:
        return "ill-posed", ""
    if world.diffuse.any():  # A state may be undetermined only through the rounding of the input.
        nearly = _misses(found, Answer(world, found.states, None, order, vague=1e24), world)
        misses = {
            name: miss for name, miss in misses.items() if miss < np.inf or nearly[name] > close
        }
    for _ in range(3):
        other = Answer(_shaken(world, rng), found.states, disguise.units, order)
        shifted = front_ends.Found(
            {key: other.states[key] for key in found.states}, {}, other.loglik
        )
        for key in found.predicted:
            z, S = other.predicted[key]
            shifted.predicted[key] = z, np.sqrt(np.abs(np.diagonal(S)))
        moved = _misses(shifted, exact, world)
        misses = {
            name: miss for name, miss in misses.items() if min(miss, 1e-3) > 100 * moved[name]
        }
    if not misses:
        return "ill-posed", ""
    worst = max(misses, key=misses.get)
    return "fault", f"{worst} is off by {misses[worst]:.1e}, and {len(misses) - 1} more"


def drawn(seed):
    """The dice, the problem, its front end and its options. Every tenth one runs natively."""
    native = seed % 10 == 0
    dice = worlds.Dice((0, seed // 10 % STRUCTURES) if native else (1, seed), (2, seed))
    world = worlds.draw(dice, dice.pick([8, 20, 40] if native else [4, 4, 5, 5, 6, 9]))
    disguise = Disguise(dice, world, native)
    options = {"form": dice.pick(FORMS), "backend": "native" if native else "numpy"}
    return dice, disguise, dice.pick(front_ends.suited(world, native)), disguise.options | options


def _against_oracle(seed, features):
    dice, disguise, run, options = drawn(seed)
    features += [*sorted(disguise.world.features | disguise.features), run.__name__]
    features += [options[key] for key in ("method", "backend", "form")]
    loose = options["form"] in HOLDING_P and run is front_ends.online
    found = run(dice, disguise, **options)
    return _judged(found, disguise, FEW_DIGITS if loose else _close(disguise.world), dice.value)


def _against_itself(seed, features):
    """Compare with the UD form's answer to the same problem, written plainly."""
    long = seed % 200 == 5
    dice = worlds.Dice((3, seed // 200 % LONG_STRUCTURES) if long else (4, seed), (5, seed))
    world = invariance.draw(dice, long)
    plain, disguise = Disguise(dice, world, long, plain=True), Disguise(dice, world, long)
    smooths = world.optimal and dice.chance(0.3)
    reference = invariance.smoothed if smooths else invariance.whole
    run = invariance.cut_in_two if not smooths and dice.chance(0.3) else reference
    form = "auto" if long else dice.pick(FORMS)
    features += [*sorted(world.features | disguise.features), run.__name__, form]
    options = {"backend": "native" if long else "numpy"}
    options |= {"gate": 0.9} if "gated" in world.features else {}

    # The likelihood depends on the units of a diffuse state, and of the readings that a gate drops.
    comparable = "units" not in features or not ("gate" in options or world.diffuse.any())

    def answer(run, disguise, form):
        x, P, loglik = run(dice, disguise, **disguise.options, **options, form=form)
        return *disguise.state(x, P), disguise.loglik(loglik) * comparable

    try:
        expected = answer(reference, plain, "ud")
    except ka.NumericalError:
        poles = np.linalg.eigvals(world.F)
        if not long or (poles.real if world.continuous else np.abs(poles) - 1).max() < 1e-3:
            raise
        return "ill-posed", "a state that grows unseen overflows"
    if (miss := invariance.miss(answer(run, disguise, form), expected, disguise.origin)) <= _close(
        world
    ):
        return "right", ""
    shaken = Disguise(dice, _shaken(world, dice.value), long, plain=True)
    if min(miss, 1e-3) <= 100 * invariance.miss(answer(reference, shaken, "ud"), expected):
        return "ill-posed", ""
    return "fault", f"the two differ by {miss:.1e}"


def trial(seed):
    """The verdict on one problem."""
    features = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            kind, detail = (_against_itself if seed % 20 == 5 else _against_oracle)(seed, features)
        except Exception as error:
            named = bool(features) and features[-1] in HOLDING_P
            true = named and isinstance(error, ka.KalmanacError) and 'form="ud"' in str(error)
            return Verdict("refused" if true else "fault", repr(error), features)
    told = [str(warning.message) for warning in caught if "locked out" not in str(warning.message)]
    if false := [message for message in told if "digits" not in message]:
        return Verdict("fault", false[0], features)
    return Verdict("warned" if told else kind, detail, features)


def main(first, count):
    tally = Counter()
    for seed in range(first, first + count):
        verdict = trial(seed)
        tally[verdict.kind] += 1
        if verdict.kind == "fault":
            print(seed, verdict.detail, ", ".join(verdict.features), sep="; ", flush=True)
        if (seed + 1 - first) % 1000 == 0 or seed + 1 == first + count:
            print(f"Seeds {first} to {seed}: {dict(tally)}", flush=True)
    return bool(tally["fault"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
