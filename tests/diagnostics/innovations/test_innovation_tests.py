import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import kalmanac as ka
from kalmanac.diagnostics.innovations import scores
from kalmanac.diagnostics.innovations.spectrum import grid, spectrum
from kalmanac.diagnostics.innovations.whitened import decorrelated, whiten

E = np.array([1, -0.5, 0.25, 2, -1.5, 0.5, -1, 0.75])
MOTION = ka.dynamics.Continuous(A=-0.1 * np.eye(2), Qc=0.1 * np.eye(2))
SENSORS = {
    "pair": ka.Sensor(H=[[1, 0], [1000, 1000]], sigma=[1, 1000]),
    "single": ka.Sensor(H=[[0, 1]], sigma=1),
}
MODEL = ka.Model(MOTION, SENSORS, x0=[0, 0], P0=np.eye(2), states=["north", "east"])


def log(rows=2000, runs=None):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.exponential(0.1, rows))
    z = ka.simulate(MODEL, rows, t=t, runs=runs, rng=rng, backend="native").z
    return t, np.where(rng.random(z.shape) < 0.2, np.nan, z)


def run(t, z, model=MODEL, rate=0.01, **options):
    est = ka.filter(model, z, t=t, backend="native", **options)
    return ka.innovation_tests(est, false_alarm=rate)


def failures(tests):
    return {(test.sensor, test.name): test for test in tests.failed}


def test_the_statistics_of_eight_values():
    r = scores.autocorrelation(E, 2)
    assert_allclose(r, [-0.5622852234, 0.1589347079], rtol=1e-9)
    assert_allclose(scores.ljung_box(r, 8), [3.95011376, 0.1387534197], rtol=1e-9)
    assert_allclose(scores.mean(E[:, None])[:2], [0.5303300859, stats.ttest_1samp(E, 0).pvalue])
    assert scores.chi_squared(E[:, None]).statistic == 1.171875
    assert_allclose([scores.both_tails(8 * x, 8) for x in (0.2724663434, 2.191818267)], 0.05)
    frequency, power = spectrum(np.arange(8.0), E[:, None])
    assert_allclose(frequency[1::2], [1 / 8, 2 / 8, 3 / 8, 4 / 8])
    # The last bin has one degree of freedom, and so counts half.
    assert_allclose(power[1::2, 0], [0.3577488062, 0.953125, 2.236001194, 2 / 2], rtol=1e-9)


def test_a_spectrum_with_gaps_is_the_periodogram_of_lomb():
    rng = np.random.default_rng(1)
    t = 0.5 * np.flatnonzero(rng.random(400) < 0.7)
    e = np.where(rng.random((len(t), 2)) < 0.2, np.nan, rng.normal(size=(len(t), 2)))
    frequency, power = spectrum(t, e)
    for j, known in enumerate(~np.isnan(e.T)):
        y = e[known, j] - e[known, j].mean()
        expected = signal.lombscargle(t[known], y, 2 * np.pi * frequency[:-1])
        assert_allclose(power[:-1, j], expected, rtol=1e-6)


def test_a_year_between_two_bursts_costs_no_memory_and_hides_no_line():
    t = np.append(np.arange(500), 3e9 + np.arange(500)) / 100
    assert grid(t).place[-1] <= 8 * len(t)
    e = np.sin(2 * np.pi * 31 * t) + np.random.default_rng(0).normal(size=1000)
    found = scores.peak(t, e[:, None])
    assert found.p_value < 1e-20
    assert found.frequency == pytest.approx(31, abs=0.1)


def test_whitening_is_cholesky_over_the_components_present():
    rng = np.random.default_rng(2)
    root, y = rng.normal(size=(20, 4, 4)), rng.normal(size=(20, 4))
    S, y[rng.random(y.shape) < 0.3] = root @ root.mT, np.nan
    for e, row, spread in zip(decorrelated(y, S), y, S, strict=True):
        known = ~np.isnan(row)
        L = np.linalg.cholesky(spread[np.ix_(known, known)])
        assert_allclose(e[known], np.linalg.solve(L, row[known]))
        assert np.isnan(e[~known]).all()
    assert_allclose(decorrelated(np.full((1, 2), 2.0), np.full((1, 2, 2), 4.0)), [[1, np.nan]])


@pytest.mark.filterwarnings("ignore:.*in a row")
@pytest.mark.parametrize("gate", [None, 0.95])
def test_healthy_logs_keep_the_false_alarm_rate(gate):
    """With uneven times, gaps and a diffuse start. The bounds are 3 sigmas of 200 draws."""
    t, logs = log(300, runs=200)
    diffuse = ka.Model(MOTION, SENSORS)
    results = [run(t, z, diffuse, 0.2, gate=gate) for z in logs]
    assert np.mean([not tests.passed for tests in results]) < 0.285
    if gate is None:
        p = np.array([[test.p_value for test in tests] for tests in results])
        assert (p < 0.05).mean(axis=0).max() < 0.1
        assert (p < 0.05).mean() > 0.02
        assert (p < 0.001).sum() <= 7


def test_a_gate_does_not_shrink_the_whitened_innovations():
    model = ka.Model.linear(F=0, H=[[1], [1]], Q=1, R=np.eye(2), x0=0, P0=1)
    z = ka.simulate(model, 50_000, rng=0).z.copy()
    z[::2, 0] = np.nan
    e = whiten(ka.filter(model, z, gate=0.9).sensors["z"]).e
    assert_allclose([np.nanvar(e[::2, 1]), *np.nanvar(e[1::2], axis=0)], 1, atol=0.03)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("mean", lambda t, noise: 3.0),
        ("chi_squared", lambda t, noise: noise),
        ("whiteness", lambda t, noise: signal.lfilter([0.5], [1, -0.8], noise)),
        ("spectrum", lambda t, noise: 0.5 * np.sin(9 * t)),
        ("largest", lambda t, noise: 9.0 * (np.arange(len(t)) == 1001)),
    ],
)
def test_each_fault_fails_its_test(name, fault):
    t, z = log()
    assert run(t, z).passed
    z[:, 2] += fault(t, np.random.default_rng(9).normal(size=len(t)))
    assert ("single", name) in failures(run(t, z))


def test_shared_noise_shows_within_a_sensor_and_between_sensors():
    t, z = log()
    hum = np.random.default_rng(9).normal(size=(len(t), 1))
    within = failures(run(t, z + hum * [1, -1000, 0]))["pair", "covariance"]
    assert within.statistic > 1.5
    between = failures(run(t, z + np.sin(9 * t)[:, None] * [1, 0, 1]))["pair", "cross_spectrum"]
    assert "with single" in between.detail
    assert between.frequency == pytest.approx(9 / (2 * np.pi), abs=0.3)


@pytest.mark.parametrize(
    ("pattern", "state", "words"),
    [
        ([1, 1000, 0], "north", "state north"),
        ([0, 1000, 1], "east", "state east"),
        ([0, 1000, 0], None, "only in pair[1]"),
        ([1, -1000, 0], None, "in pair[0], pair[1]"),
    ],
)
def test_a_line_is_traced_to_its_state_in_any_units(pattern, state, words):
    t, z = log()
    line = failures(run(t, z + 0.6 * np.sin(20 * t)[:, None] * pattern))["pair", "spectrum"]
    assert line.frequency == pytest.approx(20 / (2 * np.pi), abs=0.005)
    assert line.state == state
    assert words in line.detail


def test_a_gate_may_drop_blunders_but_may_not_hide_a_wrong_r():
    t, z = log()
    wild = z + 50.0 * (np.arange(len(t)) % 37 == 36)[:, None] * [0, 0, 1]
    assert not run(t, wild).passed
    assert run(t, wild, gate=0.999).passed
    noisy = z + np.random.default_rng(9).normal(size=z.shape) * [0, 0, 2]
    assert {("single", "rejections"), ("single", "chi_squared")} <= set(
        failures(run(t, noisy, gate=0.99))
    )


@pytest.mark.filterwarnings("ignore:.*in a row")
def test_a_tight_gate_is_not_blamed_on_the_model():
    tests = run(*log(), gate=0.7)
    assert tests.passed
    assert tests.ungated
    assert "widen the gates" in repr(tests)


def test_sensors_on_their_own_dated_clocks():
    t, z = log()
    stamps = np.datetime64("2024-01-01") + (t * 1e9).astype("timedelta64[ns]")
    pair = z[:, :2] + np.sin(20 * t)[:, None] * [1, 0]
    given = {"pair": ka.Readings(stamps, pair), "single": ka.Readings(stamps[:5], z[:5, 2])}
    tests = ka.innovation_tests(ka.smooth(MODEL, given))
    assert tests.failed[0].frequency == pytest.approx(20 / (2 * np.pi), abs=0.005)
    assert (tests.untested, tests["single"]) == (("single",), ())
    assert pickle.loads(pickle.dumps(tests)) == tests
    assert tests.p_value == len(tests) * tests.failed[0].p_value


@pytest.mark.filterwarnings("error")
def test_readings_without_noise_fail_cleanly():
    t, z = log(200)
    assert set(failures(run(t, np.zeros_like(z)))) == {
        ("pair", "covariance"),
        ("pair", "chi_squared"),
        ("single", "chi_squared"),
    }


def test_bad_arguments_name_the_mend():
    with pytest.raises(ka.InputError, match="result of filter"):
        ka.innovation_tests(MODEL)
    with pytest.raises(ka.InputError, match="2 series"):
        ka.innovation_tests(ka.filter(MODEL, np.zeros((2, 9, 3)), t=np.arange(9)))
    with pytest.raises(ka.InputError, match="false_alarm"):
        run(*log(20), rate=5)
    with pytest.raises(ka.InputError, match="pair"):
        run(*log(20))["piar"]


@pytest.mark.parametrize(
    ("change", "nis", "r1"),
    [
        ({}, 1, 0),
        ({"F": 1.8}, 3.697644901, 0.6240449901),
        ({"F": 0.45}, 1.995537301, 0.5883290233),
        ({"H": 2}, 0.3778159372, -0.1523752788),
        ({"H": 0.5}, 2.036060843, 0.2437442295),
        ({"Q": 0.4}, 0.63795256, -0.09012828509),
        ({"Q": 0.1}, 1.463435022, 0.1147423725),
        ({"R": 0.2}, 0.7317175109, 0.1147423725),
        ({"R": 0.05}, 1.27590512, -0.09012828509),
    ],
)
def test_one_wrong_parameter_gives_the_symptoms_of_theory(change, nis, r1):
    truth = ka.Model.linear(F=0.9, H=1, Q=0.2, R=0.1, x0=0, P0=1)
    est = ka.filter(truth.replace(**change), ka.simulate(truth, 100_000, rng=0).z)
    tests = {test.name: test for test in ka.innovation_tests(est)}
    assert tests["chi_squared"].statistic == pytest.approx(nis, rel=0.03)
    assert tests["chi_squared"].passed == tests["whiteness"].passed == (not change)
    e = whiten(est.sensors["z"]).e[:, 0]
    assert scores.autocorrelation(e, 1)[0] == pytest.approx(r1, abs=0.012)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_column_of_a_wide_log_gives_no_alias(seed):
    model = ka.Model.linear(F=0.9, H=[[1], [1]], Q=0.01, R=np.eye(2), x0=0, P0=0.1)
    t = np.arange(3000) / 10
    z = ka.simulate(model, 3000, rng=seed).z + np.outer(np.sin(2 * np.pi * 0.3 * t), [0, 1])
    z[np.arange(3000) % 5 != 2, 1] = np.nan
    tests = ka.innovation_tests(ka.filter(model, z, t=t))
    line = next(test for test in tests.failed if test.name == "spectrum")
    assert (line.component, line.frequency) == (1, pytest.approx(0.3, abs=0.005))
