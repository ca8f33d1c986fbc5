"""Plant real mistakes, and count how often they are named, repaired without harm, and graded."""

import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np

import kalmanac as ka
from benchmarks.harness import show
from benchmarks.real_mistakes import MISTAKES, Planted, Rig

SEEDS = (0, 1, 2)


def errors(model: ka.Model, rig: Rig) -> tuple[float, float]:
    """The RMS error in the truth's own spread, and in the sigma that the filter claims."""
    try:
        est = ka.filter(model, **rig.log, times=rig.t[1:-1])
    except ka.KalmanacError:
        return np.inf, np.inf
    columns = [model.states.index(name) for name in rig.truth]
    truth = np.column_stack(list(rig.truth.values()))[1:-1]
    gaps = est.x[:, columns] - truth
    gaps = np.where(np.equal(list(rig.truth), "yaw"), np.angle(np.exp(1j * gaps)), gaps)
    sizes = (gaps / truth.std(axis=0), gaps / est.std[:, columns])
    return tuple(float(np.sqrt(np.mean(own**2))) for own in sizes)


def marks(planted: Planted, seed: int) -> tuple[dict[str, bool], object]:
    """What holds of one run, and its diagnosis."""
    rng = np.random.default_rng(seed)
    rig = planted.plant(planted.rig(rng), rng)
    d = ka.diagnose(rig.model, **rig.log)
    if planted.cause is None:
        return {"mild": True, "mild but unreliable": d.grade == "unreliable"}, d
    (before, claimed), (after, _) = errors(rig.model, rig), errors(d.model, rig)
    hits = [
        f.cause == planted.cause
        and planted.sensor in (None, f.sensor)
        and planted.words in f.summary
        for f in d.findings
    ]
    return {
        "faulty": True,
        "named first": hits[:1] == [True],
        "confirmed but wrong": not any(hits) and any(f.confirmed for f in d.findings),
        "harmed": after > 1.2 * before,
        "far off": claimed > 3,
        "far off and unreliable": claimed > 3 and d.grade == "unreliable",
    }, d


def tally(seeds: Iterable[int]) -> Counter:
    counts = Counter()
    for seed in seeds:
        for name, planted in MISTAKES.items():
            found, d = marks(planted, seed)
            counts.update(mark for mark, holds in found.items() if holds)
            if not found.get("named first", True):
                print(f"  missed: {name}, seed {seed}: {[f.cause for f in d.findings]}", flush=True)
    return counts


def main() -> None:
    warnings.simplefilter("ignore")
    n = tally(SEEDS)
    runs, far = n["faulty"], n["far off"]
    show(f"named first, % of {runs}", 100 * n["named first"] / runs, at_least=85)
    show("repairs that raise the error by over a fifth", n["harmed"], at_most=0)
    show("confirmed, with the cause missed, %", 100 * n["confirmed but wrong"] / runs, at_most=3)
    show(f"mild faults called unreliable, of {n['mild']}", n["mild but unreliable"], at_most=0)
    share = 100 * n["far off and unreliable"] / far
    show(f"over three sigma off and called unreliable, % of {far}", share, at_least=90)
