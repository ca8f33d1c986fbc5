"""Faults are planted with plain NumPy, and must come back with their sizes."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import kalmanac as ka
from kalmanac.diagnostics.diagnosis import window
from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.causes.quantization import lattice_step
from kalmanac.diagnostics.diagnosis.repair import Residuals
from kalmanac.estimation.binding.system import Options
from kalmanac.timeline.several import GivenLog

EXAMPLES = Path(__file__).parents[3] / "examples"
N, DT = 2000, 0.1
T = np.arange(N) * DT
F = np.array([[0.98, 0.095], [-0.38, 0.93]])
Q = np.diag([0.0004, 0.04])
SPRING = ka.Model(
    ka.dynamics.Linear(F=F, Q=Q, period=DT),
    {"laser": ka.Sensor(H=[[1, 0]], sigma=0.1), "radar": ka.Sensor(H=[[1, 0]], sigma=0.2)},
    states=["x", "v"],
    x0=[0, 0],
    P0=np.eye(2),
)


def log(seed=0, F=F, q=1.0, r=1.0, push=0.0, late=0):
    """Readings of the spring. The radar's noise is `r` times the model's, and it is `late`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N + 20, 2)) * np.sqrt(q * np.diagonal(Q))
    x[20:] += push
    for k in range(1, len(x)):
        x[k] += F @ x[k - 1]
    seen = np.column_stack([x[20:, 0], x[20 - late :, 0][:N]])
    return seen + rng.normal(size=(N, 2)) * [0.1, 0.2 * r**0.5]


def on_radar(values):
    return np.outer(values, [0, 1])


def only(diagnosis, cause):
    assert [finding.cause for finding in diagnosis.findings] == [cause]
    assert not diagnosis.consistent
    return diagnosis.findings[0]


WHITE = np.random.default_rng(99).normal(size=N)
SLOW = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], WHITE)
KICK = np.outer(np.arange(N) == 700, [0, 6.0])
STIFF = F - np.array([[0.01, 0], [0.2, 0.01]])
# The cause, the log, and the sensor and size that must be found.
FAULTS = [
    ("q_too_small", log(q=6), None, 6),
    ("q_too_large", log(q=1 / 6), None, 6),
    ("r_too_small", log(r=3.1), "radar", 3.1),
    ("r_too_large", log(r=1 / 4), "radar", 4),
    ("bias", log() + on_radar(np.full(N, -0.15)), "radar", -0.15),
    ("colored_noise", log() + on_radar(0.4 * SLOW), "radar", 0.4),
    ("oscillation", log() + on_radar(0.3 * np.sin(2 * np.pi * 1.7 * T)), "radar", 0.3),
    ("outliers", log() + on_radar(4.0 * (np.arange(N) % 50 == 7)), "radar", 0.02),
    ("quantization", np.round(log() / [1e-9, 0.9]) * [1e-9, 0.9], "radar", 0.9),
    ("time_offset", log(late=7), "radar", 0.7),
    ("wrong_dynamics", log(F=STIFF), None, -0.2),
]


@pytest.mark.parametrize(("cause", "z", "sensor", "size"), FAULTS, ids=[f[0] for f in FAULTS])
def test_each_fault_is_named_with_its_size_and_is_repaired(cause, z, sensor, size):
    diagnosis = ka.diagnose(SPRING, z, t=T)
    finding = only(diagnosis, cause)
    assert finding.sensor == sensor
    assert abs(finding.size - size) <= 4 * (finding.stderr or 1e-6) < abs(size)
    assert finding.repaired
    assert finding.advice
    assert ka.diagnose(diagnosis.model, z, t=T).findings == ()


def test_healthy_logs_keep_the_false_alarm_rate():
    """At 5%, more than 9 alarms in 80 logs has a chance under 1%."""
    found = [ka.diagnose(SPRING, log(seed)[:500], false_alarm=0.05) for seed in range(80)]
    assert sum(not diagnosis.consistent for diagnosis in found) <= 9
    healthy = next(diagnosis for diagnosis in found if diagnosis.consistent)
    assert healthy.model is SPRING
    assert healthy.repaired is None
    assert repr(healthy).startswith("Healthy")


def test_a_jump_has_its_time_and_an_oscillation_its_frequency_in_the_logs_own_terms():
    dates = np.datetime64("2024-05-01") + np.arange(N) * np.timedelta64(100, "ms")
    kicked = only(ka.diagnose(SPRING, log(push=KICK), t=dates), "jump")
    assert (kicked.state, kicked.time) == ("v", dates[700])
    assert kicked.size == pytest.approx(6, abs=4 * kicked.stderr)
    stepped = only(ka.diagnose(SPRING, log() + on_radar(T >= 120), t=T), "jump")
    assert (stepped.sensor, stepped.time) == ("radar", 120)
    # Without a period the dynamics count rows, but the finding must still count seconds.
    z = log() + on_radar(0.3 * np.sin(2 * np.pi * 1.7 * T))
    diagnosis = ka.diagnose(SPRING.replace(period=None), z, t=T)
    assert only(diagnosis, "oscillation").frequency == pytest.approx(1.7, abs=1e-3)
    assert diagnosis.repaired_tests.passed


def test_a_jump_that_the_gate_follows_is_a_note_and_a_sensors_step_is_still_a_fault():
    z = log(push=np.outer(np.arange(N) == 700, [3.0, 0]))
    first = ka.diagnose(SPRING, z, t=T)
    assert only(first, "jump").state == "x"
    again = ka.diagnose(first.model, z, t=T)
    assert again.consistent
    assert any("x jumps by" in note for note in again.notes)
    stepped = ka.diagnose(first.model, log() + on_radar(3.0 * (T >= 120)), t=T)
    assert only(stepped, "jump").sensor == "radar"


def test_a_wave_at_the_nyquist_frequency_is_no_larger_than_the_readings_show():
    sign = (-1.0) ** np.arange(N)
    steady = only(ka.diagnose(SPRING, log() + on_radar(0.3 * sign), t=T), "oscillation")
    assert steady.size == pytest.approx(0.3, rel=0.5)
    z = log() + on_radar(sign * np.linspace(-0.5, 0.5, N))
    found = ka.diagnose(SPRING, z, t=T).findings
    assert found
    assert all(f.size < np.ptp(z[:, 1]) for f in found if f.cause == "oscillation")


def test_two_faults_are_both_named_the_larger_first():
    z = log(q=3) + on_radar(np.full(N, 1.0))
    assert [f.cause for f in ka.diagnose(SPRING, z).findings] == ["bias", "q_too_small"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"F": 0.45}, "wrong_dynamics"),
        ({"F": 1.8}, "wrong_dynamics"),
        ({"Q": 0.4}, "q_too_large"),
        ({"Q": 0.1}, "q_too_small"),
        ({"R": 0.2}, "r_too_large"),
        ({"R": 0.05}, "r_too_small"),
    ],
)
def test_faults_with_the_same_symptoms_are_told_apart(change, cause):
    """Twice the Q and half the R give the same gain, and so the same autocorrelation."""
    truth = ka.Model.linear(F=0.9, H=1, Q=0.2, R=0.1, x0=0, P0=1)
    diagnosis = ka.diagnose(truth.replace(**change), ka.simulate(truth, 5000, rng=3).z)
    only(diagnosis, cause)
    assert_allclose([getattr(diagnosis.model, k)[0, 0] for k in "FQR"], [0.9, 0.2, 0.1], rtol=0.1)


def test_what_the_log_cannot_tell_apart_is_said():
    level = ka.Model(
        ka.dynamics.Linear(F=1, Q=0.01), {name: ka.Sensor(H=1, sigma=1) for name in ("a", "b")}
    )
    z = ka.simulate(level.replace(x0=0, P0=1), N, rng=1).z + np.array([0, 2])
    diagnosis = ka.diagnose(level, z)
    finding = only(diagnosis, "bias")
    sizes = {f.sensor: round(f.size) for f in (finding, *finding.alternatives)}
    assert sizes == {"a": -2, "b": 2}
    assert "cannot tell this from" in repr(diagnosis)


def test_one_fault_that_would_do_as_well_as_two_is_named_beside_them():
    """Noise that fades as the state does is the same as a larger Q and no R."""
    lag = ka.Model.linear(F=0.9, H=1, Q=1, R=1, x0=0, P0=5)
    z = ka.simulate(lag.replace(R=0), N, rng=1).z[:, 0] + 2 * SLOW
    findings = ka.diagnose(lag, z).findings
    named = {f.cause for finding in findings for f in (finding, *finding.alternatives)}
    assert named >= {"colored_noise", "q_too_small", "r_too_large"}


def test_noise_that_may_be_zero_is_cut_only_as_far_as_the_log_shows():
    """On a unit random walk, R adds -R to the lag-1 autocovariance of the steps: ± 1 / √N."""
    walk = ka.Model.linear(F=1, H=1, Q=1, R=1)
    diagnosis = ka.diagnose(walk, np.cumsum(WHITE))
    assert "at most" in only(diagnosis, "r_too_large").summary
    assert 0.5 < diagnosis.model.R[0, 0] * N**0.5 < 4


def test_a_misfit_that_no_cause_explains_is_not_given_one():
    """Each reading is an echo of the one 17 rows before it."""
    still = ka.Model.linear(F=0.0, H=0, Q=1, R=1, x0=0, P0=1)
    diagnosis = ka.diagnose(still, (WHITE + 0.3 * np.roll(WHITE, 17)) / 1.09**0.5)
    assert (diagnosis.consistent, diagnosis.findings) == (False, ())
    assert "no known cause" in diagnosis.verdict
    assert "whiteness" in diagnosis.outcome


def test_outliers_that_a_gate_deals_with_are_only_noted():
    diagnosis = ka.diagnose(SPRING, FAULTS[7][1], gate=0.999)
    assert diagnosis.consistent
    assert "40 of 2,000 readings" in diagnosis.notes[0]


def test_a_gate_does_not_hide_a_wrong_r():
    finding = only(ka.diagnose(SPRING, log(r=9), gate=0.99), "r_too_small")
    assert finding.size == pytest.approx(9, rel=0.1)


def test_one_component_on_uneven_clocks_with_gaps_and_correlated_noise():
    rng = np.random.default_rng(4)
    t, R = np.cumsum(rng.uniform(0.05, 0.4, N)), np.array([[1.0, 0.5], [0.5, 1.0]])
    x = np.cumsum(rng.normal(size=(N, 2)) * np.sqrt(np.diff(t, prepend=0))[:, None], axis=0)
    z = 1e6 + x + rng.multivariate_normal([0, 0], R, N) * [1, 2]
    z[rng.random(z.shape) < 0.1] = np.nan
    walk = ka.dynamics.RandomWalk(["east", "north"], q=1.0)
    model = ka.Model(walk, {"gps": ka.Sensor(measures=["east", "north"], R=R)})
    finding = only(ka.diagnose(model, {"gps": ka.Readings(t, z)}), "r_too_small")
    assert (finding.sensor, finding.component) == ("gps", 1)
    assert finding.size == pytest.approx(4, abs=4 * finding.stderr)
    # Noise that the readings carry is beyond the model's reach, and the finding says so.
    carried = ka.diagnose(model, {"gps": ka.Readings(t, z, R=R)})
    assert not only(carried, "r_too_small").repaired
    assert "Not in the repaired model" in repr(carried)
    louder = ka.diagnose(
        model.replace(R=R * [[1, 2], [2, 4]], **{"east_north.q": [1, 0.1]}), z, t=t
    )
    assert only(louder, "q_too_small").state == "north"
    assert_allclose(louder.model.blocks["east_north"].q, [1, 1], rtol=0.25)


def test_noise_that_is_correlated_with_the_process_noise():
    truth = ka.Model.linear(F=0.9, H=1, Q=1, R=4, C=0.5, x0=0, P0=1)
    diagnosis = ka.diagnose(truth.replace(R=1), ka.simulate(truth, N, rng=2).z)
    only(diagnosis, "r_too_small")
    assert diagnosis.model.R[0, 0] == pytest.approx(4, rel=0.15)


def test_a_state_without_noise_is_given_some_and_a_missing_slope_is_found():
    rng, level = np.random.default_rng(5), ka.Model.linear(F=1, H=1, Q=0, R=1)
    walk = np.cumsum(rng.normal(0, 0.3, N))
    diagnosis = ka.diagnose(level, walk + WHITE)
    only(diagnosis, "q_too_small")
    assert diagnosis.model.Q[0, 0] == pytest.approx(0.09, rel=0.3)
    ramp = ka.diagnose(level.replace(Q=0.09), walk + WHITE + 0.2 * np.arange(N))
    assert only(ramp, "wrong_dynamics").size == pytest.approx(0.2, rel=0.15)
    assert ramp.repaired_tests.passed


def test_a_wrong_input_gain_and_a_wrong_scale_are_mended():
    u = np.sin(T)[:, None]
    truth = SPRING.replace(B=[[0], [1.0]])
    z = log() + ka.simulate(truth.replace(Q=0 * Q, P0=0 * Q), N, u=u).x[:, :1]
    weak = ka.diagnose(truth.replace(B=[[0], [0.6]]), z, u=u)
    only(weak, "wrong_dynamics")
    assert weak.model.dynamics.B[1, 0] == pytest.approx(1, rel=0.05)
    scaled = ka.diagnose(truth, z * [1, 1.2], u=u)
    assert scaled.findings[0].sensor == "radar"
    assert scaled.model.sensors["radar"].H[0, 0] == pytest.approx(1.2, rel=0.02)


def test_states_that_no_reading_sees_are_named():
    both = ka.Model.linear(
        F=np.eye(2), H=[[1, 1]], Q=np.zeros((2, 2)), R=1, x0=[0, 0], P0=np.diag([4, 1])
    )
    assert "x0 and x1" in only(ka.diagnose(both, 3 + WHITE), "unobservable").summary
    unknown = both.replace(x0=None, P0=None)
    only(ka.diagnose(unknown, 3 + WHITE), "unobservable")
    fading = both.replace(F=np.diag([1, 0.5]), H=[[1, 0]])
    assert ka.diagnose(fading, 3 + WHITE).consistent


@pytest.mark.parametrize("form", ["auto", "conventional"])
def test_rounding_is_named_where_a_plain_form_cannot_hold_the_problem(form):
    """Two sensors that differ by less than the root of the rounding unit (Dyer and McReynolds)."""
    d = 1e-9
    H = np.array([[1, 1], [1, 1 + d]])
    model = ka.Model.linear(
        F=np.eye(2), H=H, Q=np.zeros((2, 2)), R=d**2 * np.eye(2), x0=[0, 0], P0=np.eye(2)
    )
    z = H @ [0.5, -0.3] + d * np.random.default_rng(0).normal(size=(50, 2))
    assert "ud" in only(ka.diagnose(model, z, form=form), "roundoff").advice
    assert ka.diagnose(model, z, form="ud").consistent


def test_rounding_that_is_declared_or_fine_is_no_fault():
    z = np.round(log() / 0.3) * 0.3
    declared = SPRING.replace(**{"laser.quantization": 0.3, "radar.quantization": 0.3})
    assert ka.diagnose(declared, z).consistent
    assert ka.diagnose(SPRING, np.round(log(), 2)).consistent


def test_a_lattice_is_found_through_an_offset_stray_values_and_rounded_digits():
    far = np.cumsum(np.cumsum(WHITE))
    z = np.round(np.round(far / 0.7071) * 0.7071 + 0.3, 3)
    z[::40] += 5 * SLOW[::40]
    assert lattice_step(z, 0.1) == pytest.approx(0.7071, rel=1e-3)
    assert lattice_step(far, 0.1) == lattice_step(far, 1e-3) == 0


def test_the_likelihood_and_every_shock_match_the_dense_gaussian():
    n, z = 12, log()[:12]
    case = Case(SPRING, GivenLog(z), Options())
    scene = window.scene_of(case, case.run)
    clues = Residuals(scene, scene.system)
    power = [np.linalg.matrix_power(F, k) for k in range(n)]
    reach = np.block([[SPRING.H @ power[k - j] * (j <= k) for j in range(n)] for k in range(n)])
    shocks = np.diag([1, 1, *np.tile(np.diagonal(Q), n - 1)])
    inverse = np.linalg.inv(reach @ shocks @ reach.T + np.kron(np.eye(n), SPRING.R))
    u = inverse @ z.ravel()
    assert clues.run.loglik == pytest.approx((np.linalg.slogdet(inverse)[1] - z.ravel() @ u) / 2)
    assert_allclose(clues.spikes, [u, np.diagonal(inverse)])
    step = np.kron(np.tri(n), [[0], [1]])
    for place, moves in ((1, reach[:, 1::2]), (scene.channels[1], step)):
        expected = [u @ moves, np.diagonal(moves.T @ inverse @ moves)]
        assert_allclose(clues.steps(place), expected, atol=1e-9)


def test_a_long_log_is_searched_where_it_fits_worst(monkeypatch):
    monkeypatch.setattr(window, "_MOST_STEPS", 600)
    diagnosis = ka.diagnose(SPRING, log(push=3 * KICK), t=T)
    assert only(diagnosis, "jump").time == T[700]
    assert "sought in rows" in diagnosis.notes[0]


def robot(beacons):
    """The example's robot, without its state for the bias of the ranges."""
    return ka.Model(
        ka.dynamics.Nonlinear(f=beacons["drive"], Q=beacons["slip"]),
        {"uwb": ka.Sensor(h=beacons["distance"], sigma=0.1)},
        states=["x", "y", "yaw"],
        state_angles=["yaw"],
        x0=[1.65, 2.22, -3.11],
        P0=0.01 * np.eye(3),
    )


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_nonlinear_model_gets_the_bias_of_its_ranges(method):
    beacons = runpy.run_path(str(EXAMPLES / "beacons.py"))
    odometry, ranges, _ = beacons["simulated"](np.random.default_rng(1))
    diagnosis = ka.diagnose(robot(beacons), {"uwb": ranges}, u=odometry, method=method)
    assert diagnosis.findings[0].cause == "bias"
    assert diagnosis.findings[0].size == pytest.approx(0.12, abs=0.02)
    assert pickle.loads(pickle.dumps(diagnosis)).repaired_tests.passed


def test_the_ranges_of_the_labyrinth_read_long(data_dir):
    beacons = runpy.run_path(str(EXAMPLES / "beacons.py"))
    odometry, ranges, truth = beacons["recorded"](data_dir / "labyrinth")
    diagnosis = ka.diagnose(robot(beacons), {"uwb": ranges}, u=odometry)
    assert diagnosis.findings[0].cause == "bias"
    assert diagnosis.findings[0].size == pytest.approx(0.12, abs=0.03)
    est = diagnosis.repaired
    track = np.column_stack([np.interp(truth.t, est.t, x) for x in est.x.T[:2]])
    assert np.sqrt(np.mean(np.sum((track - truth.z) ** 2, axis=1))) < 0.08


def test_the_half_yearly_harmonic_is_missed_when_it_is_taken_out_of_the_co2_model():
    weekly = pytest.importorskip("statsmodels.datasets.co2").load_pandas().data["co2"]
    years = (weekly.index - weekly.index[0]).days.to_numpy() / 365.25
    model = ka.Model(
        ka.dynamics.ConstantVelocity("trend", q=1.1)
        + ka.dynamics.Harmonic("yearly", period=1, q=0.0015)
        + ka.dynamics.GaussMarkov("weather", sigma=0.36, tau=0.022, sensor="co2"),
        {"co2": ka.Sensor(measures="trend + yearly", sigma=0.1)},
    )
    first = ka.diagnose(model, weekly.to_numpy(), t=years).findings[0]
    assert (first.cause, first.frequency) == ("oscillation", pytest.approx(2, abs=0.005))


@pytest.mark.parametrize(
    ("z", "options", "words"),
    [
        (np.zeros((2, 50, 2)), {}, "one series"),
        (np.zeros((3, 2)), {}, "too little"),
        (np.full((50, 2), np.nan), {}, "too little"),
        (np.zeros((50, 2)), {"false_alarm": 5}, "false_alarm"),
    ],
)
def test_bad_requests_are_refused(z, options, words):
    with pytest.raises(ka.InputError, match=words):
        ka.diagnose(SPRING, z, **options)
