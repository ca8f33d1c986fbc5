import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import kalmanac as ka

LAG = ka.Model.linear(F=0.9, H=1, Q=0.02, R=1, x0=0, P0=0.1)
Z = ka.simulate(LAG, 1000, rng=0).z[:, 0]
NOISE = np.random.default_rng(1).normal(size=200)


def watch(monitor, readings):
    changes = []
    for z in readings:
        changes += monitor.update(z)
        monitor.filter.predict()
    return changes


@pytest.mark.parametrize(
    ("test", "faulty", "gate"),
    [
        ("nis_high", lambda z: z + 2 * NOISE, None),
        ("nis_low", lambda z: z / 3, None),
        ("mean", lambda z: z + 2, None),
        ("whiteness", lambda z: signal.lfilter([0.5], [1, 0.85], z), None),
        ("rejections", lambda z: z + 30 * (np.arange(200) % 2), 0.999),
    ],
)
def test_a_fault_raises_its_alarm_once_and_its_end_clears_it(test, faulty, gate):
    monitor = ka.Monitor(ka.Filter(LAG, gate=gate))
    assert watch(monitor, Z[:400]) == []
    changes = watch(monitor, faulty(Z[400:600]))
    assert test in [alarm.test for alarm in monitor.alarms]
    changes += watch(monitor, Z[600:])
    raised, cleared = (alarm for alarm in changes if alarm.test == test)
    assert (raised.raised, cleared.raised, monitor.alarms) == (True, False, ())
    assert 400 <= raised.t < 520
    assert 600 < cleared.t < 750


def test_the_window_holds_the_latest_nis_of_the_batch_filter():
    z = Z[:300] + 4.0 * (np.arange(300) >= 250)
    changes = watch(ka.Monitor(ka.Filter(LAG), window=30), z)
    alarm = next(alarm for alarm in changes if alarm.test == "nis_high")
    total = ka.filter(LAG, z).nis[: int(alarm.t) + 1][-30:].sum()
    assert_allclose(alarm.p_value, stats.chi2.sf(total, 30))


@pytest.mark.parametrize("gate", [None, 0.99])
def test_healthy_readings_keep_the_false_alarm_rate(gate):
    monitor = ka.Monitor(ka.Filter(LAG, gate=gate), window=20, false_alarm=0.02)
    changes = watch(monitor, ka.simulate(LAG, 5000, rng=3).z)
    assert 0 < sum(alarm.raised for alarm in changes) < 0.02 * 5000


def test_one_absurd_reading_leaves_no_trace():
    monitor = ka.Monitor(ka.Filter(LAG.replace(F=0)), window=20)
    assert [alarm.test for alarm in watch(monitor, [*Z[:30], 1e30])] == ["nis_high"]
    watch(monitor, Z[30:100])
    assert monitor.alarms == ()


def test_only_the_faulty_sensor_and_component_are_named():
    sensors = {"gps": ka.Sensor(H=np.eye(2), sigma=1), "baro": ka.Sensor(H=[[1, 0]], sigma=1)}
    model = ka.Model(ka.dynamics.Continuous(A=-np.eye(2), Qc=0.01 * np.eye(2)), sensors)
    monitor, rng = ka.Monitor(ka.Filter(model)), np.random.default_rng(0)
    for k in range(200):
        stamp = np.datetime64("2024-01-01") + np.timedelta64(k, "s")
        fix = np.where(rng.random(2) < 0.2, np.nan, rng.normal([0, 0.9]))
        monitor.update(fix, sensor="gps", t=stamp)
        monitor.update(rng.normal(), sensor="baro", t=stamp)
    (alarm,) = (alarm for alarm in monitor.alarms if alarm.test == "mean")
    assert (alarm.sensor, alarm.component) == ("gps", 1)
    assert {alarm.sensor for alarm in monitor.alarms} == {"gps"}
    assert "gps mean raised: mean +" in str(alarm)


def test_a_copy_carries_on_alike_and_a_refused_reading_changes_nothing():
    monitor = ka.Monitor(ka.Filter(LAG))
    watch(monitor, Z[:150])
    twin = copy.deepcopy(monitor)
    with pytest.raises(ka.InputError):
        monitor.update([1, 2])
    assert watch(monitor, Z[150:250] + 3) == watch(twin, Z[150:250] + 3) != []


def test_bad_arguments_name_the_mend():
    with pytest.raises(ka.InputError, match="watches a Filter"):
        ka.Monitor(LAG)
    with pytest.raises(ka.InputError, match="window"):
        ka.Monitor(ka.Filter(LAG), window=2)
