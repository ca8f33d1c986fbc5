"""Models, sensors and readings: what they accept, what they refuse, and that they never change."""

import copy
import datetime
import pickle
import subprocess
import sys

import control
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import kalmanac as ka

GOOD = {"F": [[1, 1], [0, 1]], "Q": np.eye(2), "H": [[1, 0]], "R": 1}
PRIOR = {"x0": [0, 0], "P0": np.eye(2)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[0.1, 0.3]]}, r"Q has shape \(1, 2\), but must have shape \(2, 2\)"),
        ({"Q": [0.1, 0.3]}, "list of rows"),
        ({"Q": 1}, r"must have shape \(2, 2\)"),
        ({"F": [[1, 1], [0]]}, "F is not an array of real numbers"),
        ({"F": [[1, 1j], [0, 1]]}, "complex"),
        ({"F": [["1", "1"], ["0", "1"]]}, "F is not an array of real numbers"),
        ({"F": [[1, np.inf], [0, 1]]}, r"F holds an infinity at index \(0, 1\)"),
        ({"H": [[1, 0, 0]]}, r"H has shape \(1, 3\)"),
        ({"R": np.nan}, "R holds a NaN"),
        ({"R": -1}, "cannot be negative"),
        ({"Q": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        ({"Q": [[0, 1], [1, 1]]}, "must be 0"),
        ({"Q": [np.eye(2), -np.eye(2)]}, r"Q\[1\] is not a covariance"),
        ({**PRIOR, "P0": [[1, 2], [2, 1]]}, "P0 .* eigenvalue is -1.* correlation of 2"),
        ({**PRIOR, "x0": [0, 0, 0]}, r"x0 has shape \(3,\)"),
        ({"x0": [0, 0]}, "both x0 and P0"),
        ({"diffuse": ["x0"]}, "both x0 and P0"),
        ({"states": ["a", "a"]}, "'a' twice"),
        ({"states": ["a"]}, "has 1 names, but must have 2"),
        ({"states": []}, "has 0 names"),
        ({"states": ["pos", "vel"], "diffuse": "vell"}, "Did you mean 'vel'"),
        ({"B": [[1], [0]], "D": [[1, 2]]}, "D has shape"),
        ({"G": [[1], [0]]}, r"Q has shape \(2, 2\), but must have shape \(1, 1\)"),
        ({"C": [[2], [0]]}, "With C"),
        ({"period": 0}, "positive"),
    ],
)
def test_a_wrong_model_says_what_and_why(changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        ka.Model.linear(**{**GOOD, **changes})
    assert isinstance(caught.value, ka.KalmanacError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": np.sin}, "given together"),
        ({"R": 1, "sigma": 1}, "given together"),
        ({"sigma": -1}, "cannot be negative"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"gate": 3}, "probability"),
        ({"angles": [1]}, "last component is 0"),
        ({"patience": 0}, "at least 1"),
        ({"Rc": 1}, "together with averaging"),
        ({"H": None, "measures": [0]}, "Each of measures is a name"),
    ],
)
def test_a_wrong_sensor_says_what_and_why(options, message):
    with pytest.raises(ka.InputError, match=message):
        ka.Sensor(**{"H": [[1, 0]], **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": [1, 2, 3]}, r"must have shape \(2, m\)"),
        ({"z": [1, np.inf]}, "Write a missing value as NaN"),
        ({"t": [0, np.nan]}, "t holds a NaN"),
        ({"t": np.array(["2020", "NaT"], "datetime64[s]")}, "no time at row 1"),
        ({"sigma": [1, np.nan]}, "sigma holds a NaN"),
        ({"params": [1]}, "must have 2 rows"),
    ],
)
def test_wrong_readings_say_what_and_why(arguments, message):
    with pytest.raises(ka.InputError, match=message):
        ka.Readings(**{"t": [0, 1], "z": [1, 2], **arguments})


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_a_covariance_is_judged_whatever_its_units(scale):
    units = np.outer([scale, 1], [scale, 1])
    assert ka.Model.linear(**{**GOOD, "Q": np.ones((2, 2)) * units}).Q[1, 1] == 1
    with pytest.raises(ka.InputError, match=r"correlation of 1\.1"):
        ka.Model.linear(**{**GOOD, "Q": [[1, 1.1], [1.1, 1]] * units})


def test_a_spectral_density_becomes_the_variance_of_its_average():
    sensor = ka.Sensor(H=1, Rc=0.02, averaging=0.01)
    assert_allclose(sensor.R, [[2]])
    assert_allclose(sensor.replace(gate=0.9).R, [[2]])
    assert_allclose(sensor.replace(sigma=3).R, [[9]])


def test_nothing_is_aliased_or_can_be_changed():
    F, q = np.eye(2), np.array([1.0, 2.0])
    block = ka.dynamics.RandomWalk(["a", "b"], q=q)
    model = ka.Model.linear(**{**GOOD, **PRIOR, "F": F}).add(block)
    F[0, 0] = q[0] = 7
    assert model.replace(R=2).F[0, 0] == block.replace(name="c").q[0] == 1
    for array in (model.F, model.x0, model.P0, model.sensors["z"].H, block.q):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for record in (model, model.dynamics, model.sensors["z"], block, ka.Readings([0], [1])):
        with pytest.raises(AttributeError, match="immutable"):
            record.Q = 1
    with pytest.raises(TypeError):
        model.sensors["other"] = model.sensors["z"]


def test_replace_checks_afresh_and_leaves_the_original():
    model = ka.Model.linear(**GOOD)
    changed = model.replace(Q=2 * np.eye(2), sigma=3, **PRIOR)
    assert (changed.Q[0, 0], changed.R[0, 0], changed.diffuse) == (2, 9, ())
    assert (model.Q[0, 0], model.R[0, 0], model.diffuse) == (1, 1, ("x0", "x1"))
    with pytest.raises(ka.InputError, match="Did you mean 'period'"):
        model.replace(perod=1)
    two = model.replace(sensors={"a": model.sensors["z"], "b": changed.sensors["z"]})
    assert_array_equal(two.replace(**{"a.R": 5}).R, [[5, 0], [0, 9]])
    with pytest.raises(ka.InputError, match=r"say whose R changes.*'a\.R'"):
        two.replace(R=1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_model_with_lambdas_survives_copying(clone):
    gain = 3
    model = clone(
        ka.Model.nonlinear(f=lambda x, u, dt: gain * x, h=np.sin, Q=1, R=2, x0=1, P0=4, angles=0)
    )
    assert model.dynamics.f(2, None, 1) == 6
    assert model.sensors["z"].angles == (0,)
    assert not model.P0.flags.writeable


def test_a_model_prints_its_names_and_small_matrices():
    text = repr(ka.Model.linear(**GOOD, states=["pos", "vel"]))
    assert "states: pos, vel" in text
    assert "F=[[1, 1], [0, 1]]" in text


@pytest.mark.parametrize(
    "z",
    [
        [[1, None], [3, 4]],
        np.ma.array([[1, 99], [3, 4]], mask=[[0, 1], [0, 0]]),
        pd.DataFrame({"a": [1, 3], "b": pd.array([None, 4], "Int64")}),
        pl.DataFrame({"a": [1, 3], "b": [None, 4]}),
    ],
    ids=["list", "masked", "pandas", "polars"],
)
def test_every_spelling_of_a_missing_value_becomes_nan(z):
    assert_array_equal(ka.Readings([0, 1], z).z, [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_is_a_matrix_unless_it_holds_text(frame):
    assert_array_equal(ka.Sensor(H=frame({"a": [1], "b": [2.5]})).H, [[1, 2.5]])
    with pytest.raises(ka.InputError, match="H is not an array of real numbers"):
        ka.Sensor(H=frame({"a": [1], "b": ["2.5"]}))


def test_stamps_keep_every_digit_and_are_turned_to_utc():
    count = 1750000000123456789
    assert ka.Readings([count], [1]).t[0] == count
    zoned = pd.Series(pd.to_datetime([count], utc=True)).dt.tz_convert("Asia/Tokyo")
    for t in (zoned, pl.Series([count]).cast(pl.Datetime("ns", "Asia/Tokyo")), list(zoned)):
        assert ka.Readings(t, [1]).t[0] == np.datetime64(count, "ns")
    assert ka.Readings([datetime.date(2020, 1, 2)], [1]).t[0] == np.datetime64("2020-01-02")


def test_noise_may_be_empty_beside_an_empty_reading():
    readings = ka.Readings([0, 1], [1, np.nan], sigma=[3, np.nan], params=[5, np.nan])
    assert readings.R[0, 0, 0] == 9
    assert np.isfinite(readings.params).all()


A, B, C, D = [[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], [[0.5]]


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_systems_of_other_libraries_become_models(make):
    model = ka.Model.from_system(make(A, B, C, D), Qc=2, G=B, R=1)
    found = model.dynamics.A, model.dynamics.B, model.dynamics.L, model.H, model.sensors["z"].D
    for matrix, expected in zip(found, (A, B, B, C, D), strict=True):
        assert_array_equal(matrix, expected)
    stepped = ka.Model.from_system(make(A, B, C, D, dt=0.1), Q=np.eye(2), R=1)
    assert (stepped.dynamics.period, stepped.states) == (0.1, ("x0", "x1"))
    assert ka.Model.from_system(make(A, B, C, D, dt=True), Q=np.eye(2), R=1).dynamics.period is None
    with pytest.raises(ka.InputError, match="continuous: give Qc"):
        ka.Model.from_system(make(A, B, C, D), Q=np.eye(2), R=1)


def test_a_system_keeps_its_state_names():
    system = control.ss(A, B, C, D, states=["pos", "vel"])
    assert ka.Model.from_system(system, Qc=np.eye(2), R=1).states == ("pos", "vel")


def test_building_a_model_loads_nothing_heavy():
    script = """if True:
        import sys, kalmanac as ka
        noise = ka.dynamics.Shaping("n", numerator=[1], denominator=[1, 1, 1], sensor="z")
        ka.Model.linear(F=1, Q=1, H=1, R=1).add(noise).replace(R=2)
        print({"scipy", "polars", "pandas", "pydantic"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
