"""Plant faults in random logs, count how often they are named, and race one statsmodels fit."""

import warnings
from collections import Counter
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

import kalmanac as ka
from benchmarks.faults import FAULTS, ROWS, planted
from benchmarks.harness import race, show
from benchmarks.tuning import Peer, truths

SEED = 7
EACH_FAULT, EACH_PAIR, HEALTHY = 20, 2, 300
# One matrix cannot be too small and too large at once.
PAIRS = [pair for pair in combinations(FAULTS, 2) if pair[0][:5] != pair[1][:5]]


def causes(number: int, faults: tuple[str, ...]) -> list[str]:
    """What is found in one log."""
    model, arguments, _ = planted([SEED, number, *map(list(FAULTS).index, faults)], faults)
    return [finding.cause for finding in ka.diagnose(model, **arguments).findings]


def single_faults() -> None:
    print("  | planted | named first | another first | nothing found | a second finding |")
    right = 0
    for fault in FAULTS:
        found = [causes(number, (fault,)) for number in range(EACH_FAULT)]
        first = Counter(own[0] for own in found if own)
        right += (hits := first.pop(fault, 0))
        others = ", ".join(f"`{cause}` {count}" for cause, count in first.items()) or 0
        nothing, more = found.count([]), sum(len(own) > 1 for own in found)
        print(f"  | `{fault}` | {hits} | {others} | {nothing} | {more} |", flush=True)
    total = EACH_FAULT * len(FAULTS)
    show(f"one fault named first, % of {total}", 100 * right / total, at_least=95)


def healthy() -> None:
    alarms = sum(bool(causes(number, ())) for number in range(HEALTHY))
    show(f"healthy logs with a finding, % of {HEALTHY}", 100 * alarms / HEALTHY, at_most=2)


def two_faults() -> None:
    missed = [p for p in PAIRS for k in range(EACH_PAIR) if not set(p) <= set(causes(k, p))]
    total = EACH_PAIR * len(PAIRS)
    show(f"two faults both named, % of {total}", 100 * (1 - len(missed) / total), at_least=80)
    print("  missed:", ", ".join(" + ".join(pair) for pair in missed))


def speed() -> None:
    """Both start from the same model, and statsmodels fits only its Q and R."""
    rng = np.random.default_rng(SEED)
    for name, model in truths().items():
        z = ka.simulate(model, ROWS, rng=rng).z
        white = rng.normal(size=z.shape) * np.sqrt(np.diagonal(model.R))
        wild = (rng.random(z.shape) < 0.01) * 30 * white
        logs = {
            (): z,
            ("r_too_small",): z + 2 * white,
            ("colored_noise",): z + lfilter([1.2], [1, -0.9], white, axis=0),
            ("outliers", "r_too_small"): z + 2 * np.roll(white, 7, axis=0) + wild,
        }
        for faults, log in logs.items():
            seconds, answers = race(
                {
                    "ours": lambda model=model, log=log: ka.diagnose(model, log),
                    "theirs": lambda model=model, log=log: Peer(model, log).fit(disp=False),
                },
                rounds=3,
            )
            assert {finding.cause for finding in answers["ours"].findings} == set(faults)
            what = f"{name}, {' + '.join(faults) or 'healthy'}: times a fit"
            note = f"{1e3 * seconds['ours']:.0f} ms"
            show(what, seconds["ours"] / seconds["theirs"], at_most=1, note=note)


def main() -> None:
    warnings.simplefilter("ignore")
    single_faults()
    healthy()
    two_faults()
    speed()
