"""Find the frequency of a sinusoid by making it a state (Grewal and Andrews, 2015, example 9.17).

    python examples/unknown_frequency.py

The first guess must be near: one that slips half a cycle before the filter has settled can lock on
to a wrong value. And while both amplitudes are zero, the readings say nothing of the frequency.
"""

import numpy as np

import kalmanac as ka
from kalmanac.dynamics import Constant


def wave(x, t, *, omega):
    """A keyword-only argument that is named after a block's state is passed that state."""
    return x[0] * np.sin(omega * t) + x[1] * np.cos(omega * t)


model = ka.Model(
    Constant(["sine", "cosine"], x0=[0.8, 0.3], sigma=1)
    + Constant("omega", x0=2 * np.pi, sigma=0.1),
    {"signal": ka.Sensor(h=wave, sigma=0.1)},
)

OMEGA = 2.02 * np.pi
t = 0.05 * np.arange(200)
clean = wave([1.0, 0.5], t, omega=OMEGA)

if __name__ == "__main__":
    z = clean + np.random.default_rng(1).normal(0, 0.1, len(t))
    est = ka.filter(model, z, t=t, params=t)
    print(f"omega = {est.x[-1, 2]:.4f} ± {est.std[-1, 2]:.4f} rad/s; the truth is {OMEGA:.4f}")
    est.plot().savefig("unknown_frequency.png")
