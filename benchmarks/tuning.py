"""Maximum likelihood for the variances in Q and R: 3,000 rows, against statsmodels' fit."""

import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import kalmanac as ka
from benchmarks import problems
from benchmarks.harness import agree, race, show

ROWS = 3000


class Peer(MLEModel):
    """The same model and start in statsmodels, with the same variances free, as logarithms."""

    def __init__(self, model: ka.Model, z: np.ndarray) -> None:
        n = len(model.x0)
        super().__init__(z, k_states=n)
        self["design"], self["transition"], self["selection"] = model.H, model.F, np.eye(n)
        self.initialize_known(model.x0, model.P0)
        self.noisy = np.flatnonzero(np.diagonal(model.Q))
        self._start_params = np.r_[np.diagonal(model.Q)[self.noisy], np.diagonal(model.R)]

    def transform_params(self, unconstrained):
        return np.exp(unconstrained)

    def untransform_params(self, constrained):
        return np.log(constrained)

    def update(self, params, **options):
        q, r = np.split(super().update(params, **options), [len(self.noisy)])
        self["state_cov", self.noisy, self.noisy] = q
        self["obs_cov"] = np.diag(r)


def truths() -> dict[str, ka.Model]:
    def model(F, H, q, r):
        n = len(q)
        return ka.Model.linear(F=F, H=H, Q=np.diag(q), R=np.diag(r), x0=np.zeros(n), P0=np.eye(n))

    plane = np.eye(4) + 0.1 * np.eye(4, k=2)
    return {
        "a level": model(1, 1, [0.1], [1.0]),
        "a resonator": model([[0.95, 0.2], [-0.2, 0.95]], [[1, 0]], [0, 0.1], [0.5]),
        "a 4-state tracker": model(plane, np.eye(2, 4), [0, 0, 0.05, 0.02], [4.0, 1.0]),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    for name, truth in truths().items():
        start = truth.replace(Q=10 * truth.Q, R=truth.R / 10)
        complete = ka.simulate(truth, ROWS, rng=1).z
        for label, z in {name: complete, f"{name}, gaps": problems.with_holes(complete)}.items():
            seconds, fits = race(
                {
                    "ours": lambda start=start, z=z: ka.tune(start, z),
                    "theirs": lambda start=start, z=z: Peer(start, z).fit(disp=False),
                },
                rounds=5,
            )
            ours, theirs = fits["ours"], fits["theirs"]
            agree(np.array(list(ours.parameters.values())) / theirs.params, 1, rtol=5e-3)
            assert ours.loglik > theirs.llf - 1e-4
            ratio, note = seconds["theirs"] / seconds["ours"], f"{1e3 * seconds['ours']:.0f} ms"
            show(f"{label}, times statsmodels", ratio, at_least=10, note=note)
