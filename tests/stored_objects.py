"""One of each object that users pickle, and what a program can read from it.

Run under a release, ``python tests/stored_objects.py FOLDER`` writes each object's pickle beside
what that release read from it. tests/compatibility holds later releases to both.
"""

import gzip
import pickle
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import kalmanac as ka
from kalmanac import dynamics as dy

NUMPY = {"backend": "numpy"}
T = np.arange(12) / 2
Z = np.sin(T * T) + T
U = np.cos(T)
DATES = np.datetime64("2024-01-01", "ns") + np.arange(12) * np.timedelta64(500, "ms")


def cart(**changes):
    F, Q = [[1, 0.5], [0, 1]], [[0.02, 0.01], [0.01, 0.1]]
    given = {"F": F, "Q": Q, "H": [[1, 0]], "R": 0.3, "x0": [0, 1], "P0": np.eye(2), "period": 0.5}
    return ka.Model.linear(**given | changes, states=["place", "speed"])


def blocks():
    sensors = {
        "gps": ka.Sensor(measures="x + drift", sigma=0.5, gate=0.999),
        "wheel": ka.Sensor(measures="x_rate", sigma=0.2, delay=0.25),
    }
    motion = dy.ConstantVelocity("x", q=0.5, sigma=3) + dy.GaussMarkov("drift", tau=9, sigma=0.2)
    return ka.Model(motion, sensors)


def trend():
    return ka.Model(dy.ConstantVelocity("x", q=0.1), {"y": ka.Sensor(measures="x", sigma=0.5)})


def pendulum():
    length = 2.0
    return ka.Model(
        dy.ODE(dxdt=lambda x, u: np.array([x[1], -np.sin(x[0]) / length]), Qc=0.01 * np.eye(2)),
        {"tip": ka.Sensor(h=lambda x: length * np.sin(x[0]), sigma=0.5)},
        x0=[0.3, 0],
        P0=0.1 * np.eye(2),
        state_angles=[0],
    )


def two_clocks():
    return {"gps": ka.Readings(T, Z), "wheel": ka.Readings(T[1::2], 1 + U[1::2], sigma=0.4)}


def midway(model, rows=5, z=Z, **options):
    kf = ka.Filter(model, **options, **NUMPY)
    for k in range(rows):
        kf.update(z[k], t=T[k], sensor=next(iter(model.sensors)))
    return kf


def noisy(model=None, rows=400):
    return ka.simulate((model or cart()).replace(R=4), rows, rng=0, **NUMPY).z


def monitored():
    kf = midway(cart(), 0)
    return ka.Monitor(kf, window=50)


def attitude_log():
    rng, t = np.random.default_rng(0), np.arange(60) / 20
    noise = rng.normal(0, 0.01, (3, 60, 3))
    return t, *(np.array([[0, 0, 0.1], [0, 1, 9.76], [0, 20, -40]])[:, None] + noise)


def attitude_midway():
    kf = ka.nav.AttitudeFilter()
    for row in zip(*attitude_log(), strict=True):
        kf.update(*row)
    return kf


def trip(table, start=24, stop=34):
    columns = getattr(ka.nav.simulate_trip(imu_rate=10, gnss_rate=1, rng=0), table)
    inside = (columns["t"] >= start) & (columns["t"] < stop)
    return {name: column[inside] for name, column in columns.items()}


# These must come out the same when they are made afresh.
REPEATABLE = {
    "model_linear": lambda: cart(C=[[0.02], [0.01]]),
    "model_blocks": blocks,
    "model_lambdas": pendulum,
    "readings": lambda: two_clocks()["wheel"],
    "filter_plain": lambda: midway(cart()),
    "filter_sqrt_gated": lambda: midway(cart(), form="sqrt", gate=0.9),
    "filter_diffuse": lambda: midway(trend(), 1),
    "filter_late": lambda: midway(blocks(), late=2),
    "filter_lag": lambda: midway(cart(), lag=2),
    "filter_lambdas": lambda: midway(pendulum(), z=np.cos(T), method="ukf"),
    "estimate_plain": lambda: ka.filter(cart(), Z, t=T, **NUMPY),
    "estimate_lazy": lambda: ka.filter(cart(), Z, gate=0.5, keep="loglik", form="ud", **NUMPY),
    "estimate_gain": lambda: ka.filter(cart(), Z, gain=[[0.5], [0.2]], **NUMPY),
    "estimate_consider": lambda: ka.filter(blocks(), two_clocks(), consider=["drift"], **NUMPY),
    "estimate_times": lambda: ka.smooth(blocks(), two_clocks(), times=[1.1, 4], **NUMPY),
    "estimate_dates": lambda: ka.smooth(trend(), Z, t=DATES, **NUMPY),
    "estimate_point": lambda: ka.smooth(cart(C=[[0.02], [0.01]]), Z, point=3, **NUMPY),
    "estimate_series": lambda: ka.filter(cart(), np.stack([Z, -Z])[..., None], **NUMPY),
    "estimate_varying": lambda: ka.filter(cart(H=np.vander(U, 2)[:, None]), Z, **NUMPY),
    "estimate_forecast": lambda: ka.filter(trend(), Z, t=T, form="sqrt", **NUMPY).forecast(3),
    "imm": lambda: ka.imm([cart(), cart(Q=np.eye(2))], Z, dwell=5, **NUMPY),
    "simulation": lambda: ka.simulate(cart(), 5, rng=0, **NUMPY),
    "least_squares": lambda: ka.least_squares(np.vander(T, 2), Z, sigma=1),
    "discretize": lambda: ka.discretize([[0, 1], [0, -1]], np.eye(2), 0.5),
    "steady_state": lambda: ka.steady_state(cart()),
    "observer": lambda: ka.observer(cart(), [0.5, 0.6]),
    "kalman_bucy": lambda: ka.kalman_bucy(trend(), Rc=1),
    "farrenkopf": lambda: ka.farrenkopf(angle_walk=1e-3, bias_walk=1e-5, sigma=0.01, dt=1),
    "observability": lambda: ka.observability(cart()),
    "mismatch": lambda: ka.mismatch(cart(), cart(R=2), 6),
    "error_budget": lambda: ka.error_budget(cart(), cart(R=2), 6),
    "cramer_rao": lambda: ka.cramer_rao(cart(), 6),
    "gain_table": lambda: ka.gain_table(cart(), 6),
    "schedule": lambda: ka.schedule_sensors(blocks(), 4, weights=np.eye(3), dt=0.5),
    "check_covariance": lambda: ka.check_covariance([[1, 2], [2, 1]]),
    "innovation_tests": lambda: ka.innovation_tests(ka.filter(cart(), noisy(rows=60), **NUMPY)),
}
# Later releases may do these better, but must read what was stored.
STORED = REPEATABLE | {
    "estimate_lambdas": lambda: ka.filter(pendulum(), np.cos(T), t=T, method="ukf", **NUMPY),
    "monte_carlo": lambda: ka.monte_carlo(cart(), cart(R=2), 4, 20, rng=0),
    "cost": lambda: ka.cost(cart(), steps=5),
    "allan": lambda: ka.allan(noisy()[:, 0], dt=1),
    "fit": lambda: ka.tune(cart(), noisy(), free=["R"]),
    "diagnosis": lambda: ka.diagnose(cart(), noisy()),
    "diagnosis_lambdas": lambda: ka.diagnose(
        pendulum(), 0.6 + ka.simulate(pendulum(), 300, dt=0.5, rng=0).z, t=np.arange(300) / 2
    ),
    "monitor": monitored,
    "attitude": lambda: ka.nav.attitude(*attitude_log()),
    "attitude_filter": attitude_midway,
    "ins": lambda: ka.nav.ins_gnss(trip("imu"), trip("fixes"), vehicle="car"),
    "gnss": lambda: ka.nav.gnss(trip("ranges")),
}


def _attributes(value):
    for name in dir(value):
        try:
            if not name.startswith("_") and not callable(found := getattr(value, name)):
                yield name, found
        except (AttributeError, ka.KalmanacError):
            pass


def _leaves(path, value, depth):
    if isinstance(value, Mapping):
        children = value.items()
    elif isinstance(value, list | tuple):
        children = enumerate(value)
    elif type(value).__module__.startswith("kalmanac") and not isinstance(value, np.ndarray):
        # What a navigation result was computed from is that release's own business.
        inner = path == ".estimate" or not depth
        children, depth = () if inner else _attributes(value), depth - 1
    else:
        value = value.as_matrix() if hasattr(value, "as_matrix") else np.asarray(value)
        if value.dtype.kind != "O" and not path.endswith((".backend", ".form")):
            yield path, value.copy()
        return
    for name, child in children:
        yield from _leaves(f"{path}.{name}", child, depth)


def facts(value):
    """Every number and word that its public attributes show, also after it is put to use."""
    found = dict(_leaves("", value, 3))
    if isinstance(value, ka.Model):
        z = {name: ka.Readings(T, np.cos(T)) for name in value.sensors}
        found |= _leaves("filtered", ka.filter(value, z, **NUMPY).x, 1)
    if isinstance(value, ka.Estimate):
        found |= _leaves("ahead", value.forecast(2), 1)
    if isinstance(value, ka.Filter):
        late = [1.75] if len(value.model.sensors) > 1 else []
        for k, t in enumerate([*T[5:8], *late]):
            value.update(Z[5 + k] / 9, t=t, sensor=next(iter(value.model.sensors)))
            found |= _leaves(f"step {k}", value, 1)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", ka.KalmanacWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name in sys.argv[2:] or STORED:
        stored = pickle.dumps(made := STORED[name]())
        for source in (Path(ka.__file__).parents[1], Path(__file__).parent):
            # A lambda carries the name of its file. Blank the folder, and keep the length.
            stored = stored.replace(bytes(source), b"_" * len(bytes(source)))
        both = pickle.dumps(
            (stored, {k: (v.dtype.str, v.tolist()) for k, v in facts(made).items()})
        )
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(both, mtime=0))
