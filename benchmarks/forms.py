"""Each numerical form: its error as an update grows ill-conditioned, and its time a row."""

import warnings

import mpmath
import numpy as np

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

FORMS = ["auto", "conventional", "joseph", "sequential", "information", "sqrt", "ud"]
POWERS = [5, 10, 15, 20, 25, 30, 35]
ROWS = 100_000


def error(form: str, d: float) -> str:
    """Two nearly equal, nearly exact readings of three states (Dyer and McReynolds, 1969)."""
    H, still = [[1, 1, 1], [1, 1, 1 + d]], {"F": np.eye(3), "Q": np.zeros((3, 3))}
    model = ka.Model.linear(**still, H=H, R=d * d * np.eye(2), x0=np.zeros(3), P0=np.eye(3))
    with mpmath.workdps(80):
        seen = mpmath.matrix(H) / d
        exact = np.array(((mpmath.eye(3) + seen.T * seen) ** -1).tolist(), float)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            P = ka.filter(model, [[0, 0]], form=form, backend="native").P[0]
        except ka.NumericalError:
            return "refused"
    return f"{np.abs(P - exact).max():.0e}" + ", warned" * bool(warned)


def main() -> None:
    model = problems.tracker()
    z = problems.with_holes(ka.simulate(model, ROWS, rng=1).z)
    seconds, answers = race(
        {
            (run.__name__, form): lambda run=run, form=form: run(model, z, form=form).x
            for run in (ka.filter, ka.smooth)
            for form in FORMS
        },
        rounds=7,
    )
    print("| form |", *(f"d = 2^-{power} |" for power in POWERS), "filter | smoother |")
    print("|---" * (len(POWERS) + 3) + "|")
    for form in FORMS:
        cells = [error(form, 2.0**-power) for power in POWERS]
        for run in ("filter", "smooth"):
            agree(answers[run, form], answers[run, "ud"])
            cells.append(f"{1e9 * seconds[run, form] / ROWS:.0f} ns")
        print(f"| `{form}` |", " | ".join(cells), "|")
    for form, most in (("auto", 1.2), ("sqrt", 3), ("ud", 3)):
        ratio = seconds["filter", form] / seconds["filter", "joseph"]
        show(f"{form}, over Joseph", ratio, at_most=most)
