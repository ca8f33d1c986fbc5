"""Track an aircraft from a radar's range and bearing, with no Jacobian written by hand.

    python examples/radar.py

It passes due west of the radar, where the bearing jumps from π to -π. Some scans miss it, and
some return clutter.
"""

import numpy as np

import kalmanac as ka


def range_and_bearing(x):
    east, _, north, _ = x
    return [np.hypot(east, north), np.arctan2(north, east)]


model = ka.Model(
    ka.dynamics.ConstantVelocity(["east", "north"], q=0.5),  # m²/s³
    {"radar": ka.Sensor(h=range_and_bearing, sigma=[25, 0.005], angles=[1], gate=0.9999)},
    x0=[-12_000, 0, 9_000, -90],
    P0=np.diag([200, 5, 200, 5]) ** 2,
)


def flight(rng):
    """A simulated flight, and its scans with 10% missed and every fortieth one clutter."""
    truth = ka.simulate(model, 200, dt=1.0, rng=rng)
    z = truth.z.copy()
    z[rng.random(len(z)) < 0.1] = np.nan
    z[20::40] = truth.z[20::40] + np.array([800, 0.05])
    return truth, z


def position_error(x, truth):
    return np.sqrt(np.mean(np.sum((x - truth.x)[:, [0, 2]] ** 2, axis=1)))


if __name__ == "__main__":
    truth, z = flight(np.random.default_rng(1))
    for method in ("ekf", "ukf"):
        est = ka.filter(model, z, t=truth.t, method=method)
        print(f"{method}: {position_error(est.x, truth):.1f} m RMS")
    print("rejected scans:", np.flatnonzero(est.rejected))

    smoothed = ka.smooth(model, z, t=truth.t)
    print(f"smoother: {position_error(smoothed.x, truth):.1f} m RMS")
    est.plot(["east_rate", "north_rate"]).savefig("radar.png")
