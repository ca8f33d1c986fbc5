"""A trend, two seasons and two regressors on five years of days, against UnobservedComponents."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalmanac as ka
from benchmarks.harness import race, show
from kalmanac.dynamics import Linear, Regression, Seasonal

DAYS, HARMONICS = 1826, 5


def structural(level, slope, week, year, noise, sigma=None):
    """The model that statsmodels builds, with the coefficients among the states."""
    blocks = Linear(F=[[1, 1], [0, 1]], Q=np.diag([level, slope]))
    blocks += Seasonal("week", period=7, q=week, sigma=sigma)
    blocks += Seasonal("year", period=365.25, harmonics=HARMONICS, q=year, sigma=sigma)
    blocks += Regression(["price", "sale"], on=[0, 1], sigma=sigma)
    sensor = ka.Sensor(measures="level + week + year + price + sale", R=noise)
    prior = {} if sigma is None else {"x0": [100, 0], "P0": np.diag([1, 1e-4])}
    return ka.Model(blocks, {"sales": sensor}, states=["level", "slope"], **prior)


def peer(z, u, **options):
    seasons = [{"period": 7}, {"period": 365.25, "harmonics": HARMONICS}]
    return UnobservedComponents(z, "lltrend", freq_seasonal=seasons, exog=u, **options)


def main() -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    u = np.column_stack([rng.normal(size=DAYS), rng.random(DAYS) < 0.05])
    z = ka.simulate(structural(0.05, 1e-5, 1e-3, 1e-3, 4, sigma=3), DAYS, u=u, rng=1).z
    start = structural(1, 1, 1, 1, 1)
    seconds, fits = race(
        {
            "ours": lambda: ka.tune(start, z, u=u),
            "theirs": lambda: peer(z, u, mle_regression=False).fit(disp=False),
        },
        rounds=1,
    )
    note = f"{seconds['ours']:.2f} s against {seconds['theirs']:.1f} s"
    show("the fit, times statsmodels", seconds["theirs"] / seconds["ours"], at_least=10, note=note)
    # Each package's likelihood has a constant of its own, so both fits are judged by each.
    noise, *others = fits["theirs"].params
    ours = [*fits["ours"].parameters.values()]
    gain = fits["ours"].loglik - ka.filter(structural(*others, noise), z, u=u).loglik
    show("our log-likelihood, above that of their parameters", gain, at_least=-1e-3)
    gain = fits["theirs"].model.loglike([ours[-1], *ours[:-1]]) - fits["theirs"].llf
    show("the same, as statsmodels counts it", gain, at_least=-0.05)
