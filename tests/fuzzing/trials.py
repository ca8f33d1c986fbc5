"""Run one seeded problem through the package, and judge it against the exact answer.

``python -m fuzzing.trials FIRST COUNT``, from the folder ``tests``, tries a range of seeds.
"""

import copy
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from fuzzing import front_ends, worlds
from fuzzing.disguises import Disguise
from fuzzing.exact import Answer

import kalmanac as ka

FORMS = ["auto"] * 6 + ["conventional", "joseph", "sequential", "information", "sqrt", "ud"]
# Every tenth problem runs natively, on one of these many structures, since each must be compiled.
STRUCTURES = 60
# Errors are in standard deviations. Online, a form that holds P is refused only at six digits.
CLOSE, ONLINE_CLOSE = 1e-6, 1e-4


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
    vars(other).pop("instants")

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
    for _ in range(3):
        # Under a gain that is not the best, the answer may hang on how the infinities compare.
        units = disguise.units * (1 if world.optimal else rng.uniform(0.5, 2, world.n))
        other = Answer(_shaken(world, rng), found.states, units, order)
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
    """The dice, the problem, its front end and its options."""
    native = seed % 10 == 0
    dice = worlds.Dice((0, seed // 10 % STRUCTURES) if native else (1, seed), (2, seed))
    world = worlds.draw(dice, dice.pick([8, 20, 60] if native else [4, 5, 6, 7, 8, 10]))
    disguise = Disguise(dice, world, native)
    options = disguise.options | {
        "form": dice.pick(FORMS),
        "backend": "native" if native else "numpy",
    }
    return dice, disguise, dice.pick(front_ends.suited(world, native)), options


def trial(seed):
    """The verdict on one problem."""
    dice, disguise, run, options = drawn(seed)
    form = options["form"]
    features = sorted(disguise.world.features | disguise.features)
    features += [run.__name__, form, options["backend"]]
    holds_P = form not in ("auto", "sqrt", "ud")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = run(dice, disguise, **options)
        except Exception as error:
            true = holds_P and isinstance(error, ka.KalmanacError) and 'form="ud"' in str(error)
            return Verdict("refused" if true else "fault", repr(error), features)
    close = ONLINE_CLOSE if holds_P and run is front_ends.online else CLOSE
    kind, detail = _judged(found, disguise, close, dice.value)
    told = [str(warning.message) for warning in caught]
    if any("digits" not in message for message in told):
        return Verdict("fault", told[0], features)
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
