"""Formulas in model files, against the same models in Python."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from c_harness import self_test
from oracles import assert_close
from scipy.interpolate import PchipInterpolator

import kalmanac as ka
from kalmanac import dynamics as dy
from kalmanac.files.models.model_file import from_toml
from kalmanac.model import editing

PENDULUM = """
states = ["angle", "rate"]
inputs = ["torque"]

[parameters]
length = 2.0  # by tape

[dynamics]
dxdt = ["rate", "-9.81 / length * sin(angle) + torque"]
Qc = [[0, 0], [0, 0.01]]

[sensors.tip]
columns = ["x"]
h = ["length * sin(angle)"]
sigma = 0.02

[prior]
x0 = [0.5, 0]
sigma = 0.1
"""
CELL = """
states = ["soc"]
inputs = ["amps"]

[parameters]
R = 0.05

[tables.ocv]
x = [0, 0.2, 0.8, 1]
y = [3.0, 3.5, 3.9, 4.2]

[dynamics]
f = ["soc - dt * amps / 50 * (1 if amps > 0 else 0.9)"]
Q = 1e-6

[blocks.offset]
kind = "constant"
value = 0.01

[sensors.volts]
h = ["ocv(soc) - R * amps + offset"]
sigma = 0.01

[prior]
x0 = 1
sigma = 0.2
"""
LOG = {"z": [0.95, 0.9, 0.8, 0.6], "u": [0.1, -0.2, 0.3, 0.0], "t": [0, 0.1, 0.25, 0.4]}
DISCHARGE = {"z": [3.8, 3.9, 3.7, 3.6], "u": [1.0, -1.0, 2.0, 3.0]}


def loaded(text):
    return from_toml(text, Path("m.toml")).model


def path(model, log=LOG):
    return ka.filter(model, **log, backend="numpy").x


def test_an_ode_is_the_one_in_python():
    swing = dy.ODE(
        dxdt=lambda x, u: [x[1], -9.81 / 3 * math.sin(x[0]) + u[0]], Qc=np.diag([0, 0.01])
    )
    tip = {"tip": ka.Sensor(h=lambda x: 3 * math.sin(x[0]), sigma=0.02)}
    model = pickle.loads(pickle.dumps(loaded(PENDULUM).replace(length=3)))
    assert_close(path(model), path(ka.Model(swing, tip, x0=[0.5, 0], P0=0.01 * np.eye(2))))


@pytest.mark.parametrize("method", ["linear", "pchip"])
def test_steps_tables_blocks_and_inputs_are_those_in_python(method):
    table = [0, 0.2, 0.8, 1], [3.0, 3.5, 3.9, 4.2]
    ocv = PchipInterpolator(*table) if method == "pchip" else lambda s: np.interp(s, *table)
    drain = dy.Nonlinear(f=lambda x, u, dt: x - u / 50 * (1 if u > 0 else 0.9), Q=1e-6)
    volts = ka.Sensor(h=lambda x, *, u: ocv(x) - 0.05 * u, sigma=0.01)
    bias = dy.Constant("offset", 0.01, sensor="volts")
    expected = ka.Model(drain + bias, {"volts": volts}, x0=1, P0=0.04)
    model = loaded(CELL.replace("[tables.ocv]", f'[tables.ocv]\nmethod = "{method}"'))
    assert_close(path(model, DISCHARGE), path(expected, DISCHARGE))


def reading(formula):
    return loaded(PENDULUM.replace('"length * sin(angle)"', repr(formula)))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-angle ** 2 + 7 // 2 - 7 % 4 + 2 ** -1", 0.25),
        (
            "(angle > 0) + (rate <= 0) - (0 < angle < .4) + (not rate) * (angle and 3 != 2) + rate",
            3,
        ),
        ("max(angle, 0.1, rate) + min(1, angle) + clip(5, 0, angle) + abs(-angle)", 2),
        ("where(angle < 0, sqrt(-angle), atan2(angle, 0.5)) * 4 / pi + log(e)", 2),
        ("interp(angle, [-1, 1], [0, 4]) + hypot(3, 4) + erf(rate) + 1e-1", 8.1),
    ],
)
def test_what_a_formula_may_hold(formula, value):
    est = ka.filter(reading(formula), [9.0], u=[0.0], backend="numpy")
    assert 9 - est.innovation[0, 0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("__import__(angle)", "each function must be one of"),
        ("angle.real", "character 1 is not allowed"),
        ("2 * np.sin(angle)", "character 5 is not allowed. Write sin, not np.sin"),
        ("x[0]", "by its own name"),
        ("(lambda: 1)()", "':' at character 8"),
        ("[a for a in angle]", "not allowed"),
        ('"text"', "character 1 has no place"),
        ("angle ^ 2", r"Write \*\*"),
        ("2angle", r"Is a \* missing"),
        ("2,5 * angle", "decimals with a point"),
        ("angel", "Did you mean 'angle'"),
        ("dt", "each name must be one of"),
        ("sin(angle", "cannot be read"),
        ("", "cannot be read"),
        ("sin(angle, rate)", "takes 1, but has 2"),
        ("sin(*angle)", "not allowed"),
        ("1j", "letter follows a number"),
        ("1e999", "too large"),
        ("interp(angle, [1, 0], [0, 1])", "must rise"),
        ("interp(angle, rate, [0, 1])", "two lists of numbers"),
        ("angle" + " + 1" * 600, "limit is 2,000"),
        ("-" * 1900 + "angle", "nested more than"),
        ("(" * 900 + "angle" + ")" * 900, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_at_its_place(formula, words):
    with pytest.raises(ka.InputError, match=rf"m.toml: in \[sensors.tip\], h\[0\] = .*{words}"):
        reading(formula)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["rate", ', "[", "1 formulas, but the states are angle, rate"),
        ("Qc =", "Q =", "Q does not go with dxdt"),
        ("length = 2.0", "length = 2.0\nmass = 1", "no formula uses the parameter 'mass'"),
        ("length = 2.0", "length = 2.0\nrate = 1", "both a parameter and a state"),
        ("length = 2.0", "length = [2, 3]", "one number"),
        ('["torque"]', '["torque", "rate"]', "names two things"),
        ('["x"]', '["x", "y"]', "h has 1 formulas, but columns names 2"),
        ('h = ["length * sin(angle)"]', "h = [true]", "formulas in quotes"),
    ],
)
def test_a_slip_in_the_file_is_named(old, new, words):
    with pytest.raises(ka.InputError, match=words):
        loaded(PENDULUM.replace(old, new))


def test_a_huge_power_is_an_overflow_and_not_a_wait():
    with pytest.raises(ka.KalmanacError, match="infinity"):
        path(reading("9 ** 9 ** 9 ** 9 * angle"))


def test_a_model_is_saved_with_its_formulas_and_its_comments(tmp_path):
    (source := tmp_path / "m.toml").write_text(PENDULUM)
    ka.save_model(ka.load_model(source).replace(length=2.5), source, like=source)
    assert source.read_text() == PENDULUM.replace("2.0", "2.5")
    ka.save_model(loaded(CELL), source)
    assert_close(path(ka.load_model(source), DISCHARGE), path(loaded(CELL), DISCHARGE))


def test_an_edited_formula_is_written_out(tmp_path):
    model = editing.with_term(loaded(PENDULUM), 1, -0.3, state=1)
    model = editing.with_scale(model, "tip", np.array([1.1]))
    ka.save_model(model, tmp_path / "m.toml")
    again = ka.load_model(tmp_path / "m.toml")
    assert_close(path(again.replace(length=3)), path(model.replace(length=3)))


def test_a_model_of_formulas_becomes_c(tmp_path):
    self_test(ka.export_c(loaded(CELL), tmp_path))


def test_a_barometer_gives_a_rockets_apogee(data_dir):
    model = ka.load_model(Path(__file__).parents[3] / "examples" / "rocket.toml")
    log = ka.read_log(data_dir / "logs" / "rocket_pressure.csv")
    est = ka.filter(model, log["P"], t=log["ts"])
    top = est.x[:, 0].argmax()
    assert est.x[top, 0] == pytest.approx(5240, abs=25)
    assert abs(est.x[top, 1]) < 10
