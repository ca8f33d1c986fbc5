"""A fit for each of 200 series, against a loop of statsmodels' fit; and what intervals cover."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalmanac as ka
from benchmarks.harness import race, show

SERIES, SAMPLED, TRIALS = 200, 20, 400
LEVEL = ka.Model.linear(F=1, H=1, Q=1, R=1)
TREND = ka.Model.linear(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=np.eye(2), R=1)


def series(rows: int, sloping: bool) -> np.ndarray:
    """Walks in noise, whose variances differ by up to two decades from one to the next."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(SERIES, rows)) * 10 ** rng.uniform(-1, 0, (SERIES, 1))
    steps += sloping * np.cumsum(rng.normal(0, 0.02, steps.shape), axis=1)
    return 3 * (np.cumsum(steps, axis=1) + rng.normal(size=steps.shape))[..., None]


def speed() -> None:
    cases = [(LEVEL, "llevel", rows) for rows in (100, 300, 1000)] + [(TREND, "lltrend", 300)]
    for model, kind, rows in cases:
        Z = series(rows, model is TREND)
        seconds, fits = race(
            {
                "ours": lambda model=model, Z=Z: ka.tune(model, Z, each=True),
                # Their time is the same for each series, so a tenth of them stands for all.
                "theirs": lambda kind=kind, Z=Z: [
                    UnobservedComponents(z, kind).fit(disp=False) for z in Z[:SAMPLED]
                ],
            },
            rounds=3,
        )
        for ours, theirs, z in zip(fits["ours"], fits["theirs"], Z, strict=False):
            at_theirs = model.replace(R=theirs.params[0], Q=np.diag(theirs.params[1:]))
            assert ours.loglik > ka.filter(at_theirs, z).loglik - 1e-4
        ratio = seconds["theirs"] * SERIES / SAMPLED / seconds["ours"]
        note = f"{1e3 * seconds['ours']:.0f} ms"
        show(f"{kind}, {rows} rows, times statsmodels", ratio, at_least=100, note=note)


def coverage() -> None:
    truth = LEVEL.replace(Q=0.1, x0=0, P0=1)
    fits = ka.tune(truth, ka.simulate(truth, 200, runs=TRIALS, rng=0).z, each=True)
    intervals = [fit.interval(0.95) for fit in fits]
    for name, value in {"Q": 0.1, "R": 1.0}.items():
        share = 100 * np.mean([own[name][0] <= value <= own[name][1] for own in intervals])
        show(f"95% intervals that hold the true {name}, %", share, at_least=92)
        show("the same", share, at_most=98)


def main() -> None:
    warnings.simplefilter("ignore")
    speed()
    coverage()
