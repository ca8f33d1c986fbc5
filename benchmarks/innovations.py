"""False alarms of the innovation tests and of the monitor on healthy logs, and their cost."""

import warnings

import numpy as np

import kalmanac as ka
from benchmarks.harness import race, show

LOGS = 1000
MOTION = ka.dynamics.Continuous(A=np.kron(np.eye(2), [[0, 1], [0, 0]]), Qc=np.diag([0, 1, 0, 2]))
SENSORS = {
    "gps": ka.Sensor(H=[[1, 0, 0, 0], [0, 0, 1, 0]], R=[[1, 0.5], [0.5, 2]]),
    "speed": ka.Sensor(H=[[0, 1, 0, 0]], sigma=0.3),
}
KNOWN = ka.Model(MOTION, SENSORS, x0=np.zeros(4), P0=np.eye(4))
DIFFUSE = ka.Model(MOTION, SENSORS)
CASES = {
    "3,000 even rows": {"rows": 3000},
    "50 even rows": {"rows": 50},
    "500 rows, uneven, 30% missing, diffuse": {"rows": 500, "rough": True},
    "500 rows, gate 0.99": {"rows": 500, "gate": 0.99},
    "3,000 rows, uneven, missing, diffuse, gate 0.99": {"rows": 3000, "rough": True, "gate": 0.99},
}


def healthy(rng, rows, rough=False, gate=None):
    t = np.cumsum(rng.exponential(0.2, rows)) if rough else 0.2 * np.arange(rows)
    z = ka.simulate(KNOWN, rows, t=t, rng=rng, backend="native").z
    z = np.where(rng.random(z.shape) < 0.3 * rough, np.nan, z)
    return ka.filter(DIFFUSE if rough else KNOWN, z, t=t, gate=gate, backend="native")


def monitor_alarms(rng, readings, false_alarm):
    model = ka.Model.linear(F=0.9, H=1, Q=0.2, R=0.1, x0=0, P0=1)
    monitor, raised = ka.Monitor(ka.Filter(model), false_alarm=false_alarm), 0
    for z in ka.simulate(model, readings, rng=rng).z:
        raised += sum(alarm.raised for alarm in monitor.update(z))
        monitor.filter.predict()
    return raised / readings


def main():
    rng = np.random.default_rng(0)
    warnings.simplefilter("ignore", ka.KalmanacWarning)  # A tight gate locks out now and then.
    failed = []
    for name, case in CASES.items():
        failed += [not ka.innovation_tests(healthy(rng, **case)).passed for _ in range(LOGS)]
        show(f"% failed: {name}", 100 * np.mean(failed[-LOGS:]), note=f"of {LOGS}, so ± 0.3")
    show("% failed in all", 100 * np.mean(failed), at_most=1)
    show("monitor: alarms in 1,000 readings", 1e3 * monitor_alarms(rng, 10**5, 1e-3), at_most=1)
    for rows in (3000, 10**6):
        est = healthy(rng, rows)
        seconds, _ = race({"tests": lambda est=est: ka.innovation_tests(est)}, rounds=3)
        show(f"ms to test {rows:,} rows of three channels", 1e3 * seconds["tests"])
