import inspect
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.files.models import model_schema
from kalmanac.files.models.model_file import from_toml, read_model_file
from kalmanac.model.block import Placement
from kalmanac.model.block_kinds import KINDS

NILE = """\
format = 1
states = ["level"]
time = "year"

[dynamics]
F = [[1.0]]
Q = [[1469.1]]

[sensors.gauge]
columns = ["Höhe"]
H = [[1.0]]
R = [[15099.0]]

[prior]
x0 = [0.0]
P0 = [[1e7]]
"""
RICH = (Path(__file__).parents[2] / "compatibility" / "format_1.toml").read_text("utf-8")


def load(text):
    return from_toml(text, Path("m.toml"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_reads_the_same_however_an_editor_saved_it(tmp_path, encoding, newline):
    (tmp_path / "m.toml").write_bytes(NILE.replace("\n", newline).encode(encoding))
    file = read_model_file(tmp_path / "m.toml")
    assert (file.model.Q[0, 0], file.model.R[0, 0], file.model.P0[0, 0]) == (1469.1, 15099, 1e7)
    assert (file.bindings.time, file.bindings.sensors["gauge"].columns) == ("year", ("Höhe",))


def test_the_short_spellings():
    text = NILE.replace("H = [[1.0]]", 'measures = "level"').replace("P0 = [[1e7]]", "sigma = 3")
    model = load(text.replace("R = [[15099.0]]", "Rc = 2\naveraging = 0.5")).model
    assert (model.H[0, 0], model.R[0, 0], model.P0[0, 0]) == (1, 4, 9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("R =", "sigmma =", r"unknown key 'sigmma' in \[sensors.gauge\]. Did you mean 'sigma'"),
        ("P0 =", "p0 =", "Did you mean 'P0'"),
        ("[sensors.", "[sensor.", "unknown key 'sensor'. Did you mean 'sensors'"),
        ("[dynamics]", '[dynamics]\ntime_unit = "s"', "It belongs at the top"),
        ("[prior]", "", r"unknown key 'x0'.*under \[prior\]"),
        ("[prior]", "[prior]\ncolour = 1", "The keys there are x0, P0"),
        ("[sensors.gauge]", "[sensors]", r"its own name: \[sensors.NAME\]"),
        ("format = 1", "format = 2\nnovelty = 1", "upgrade"),
        ("format = 1", 'format = "1"', "format must be a whole number"),
        ('time = "year"', 'time_unit = "sec"', "time_unit: .*'ns'"),
        ('time = "year"', "time = year", 'line 3.*Put text in "quotes"'),
        ('time = "year"', "time = “year”", "line 3.*straight quotes"),
        ('time = "year"', 'inputs = ["u"]', "nothing uses"),
        ("format = 1", "```toml", "line 1.*Markdown fence"),
        ("[[1469.1]]", ".5", "line 7.*digit on each side"),
        ("[[1469.1]]", "0,5", "decimals with a point"),
        ("[[1469.1]]", "2*3", "no arithmetic"),
        ("[[1469.1]]", '"1.5"', "dynamics.Q holds '1.5'.*without quotes"),
        ("[[1469.1]]", "[[true]]", "dynamics.Q holds True"),
        ("[[1469.1]]", "[[[1]]]", "needs a .py model"),
        ("[[1469.1]]", "inf", r"in \[dynamics\], Q holds an infinity"),
        ("[[1469.1]]", "[[1, 2]]", r"Q has shape \(1, 2\)"),
        ("[[1469.1]]", "1\nQ = 2", "line 8.*given twice"),
        ("[[1469.1]]", "0x" + "f" * 9000, "too large"),
        ("[[1469.1]]", "9" * 9000, "not valid TOML"),
        ("Q =", "Qc =", "F is for steps, but Qc for continuous time"),
        ("Q = [[1469.1]]", "", "Q is missing"),
        ("R = [[15099.0]]", "", "Give sigma, R or sigma_columns"),
        ("R = [[15099.0]]", "R = -1", r"in \[sensors.gauge\], R is not a covariance"),
        ("H = [[1.0]]", "", "one of measures"),
        ("H = [[1.0]]", 'measures = ["levl"]', "Did you mean 'level'"),
        ('["Höhe"]', '["a", "b"]', "sensors.gauge.columns names 2, but the sensor reads 1"),
        ('["Höhe"]', '"a"\nparams_columns = "b"', "needs a function"),
        ("[prior]", "[blocks.b]\n[prior]", r"\[blocks.b\] needs a kind"),
        ("[prior]", '[blocks.b]\nkind = "gaus_markov"\n[prior]', "Did you mean 'gauss_markov'"),
        ("[prior]", '[blocks.b]\nkind = "gauss_markov"\n[prior]', "needs sigma and tau"),
        ("[prior]", '[blocks.b]\nkind = "constant"\ntau = 1\n[prior]', "has no tau"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_file_names_the_key_and_the_mend(old, new, message):
    with pytest.raises(ka.InputError, match=f"^m.toml.*{message}"):
        load(NILE.replace(old, new, 1))


def many_axes(name):
    return f'[blocks.{name}]\nkind = "constant"\naxes = {[f"{name}{i}" for i in range(1500)]}\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 100_000, "nests more than"),
        ("a = " + "{a=" * 100_000, "nests more than"),
        ("a" + ' . "a"' * 100_000 + " = 1", "nests more than"),
        ('"' * 300_001, "not valid TOML"),
        (NILE + many_axes("a") + many_axes("b"), "limit is 2000"),
        (NILE.replace("H = [[1.0]]", f"H = {[[1]] * 3000}"), "limit is 2000"),
        (NILE + "".join(f"[sensors.s{i}]\nH=1\nR=1\n" for i in range(300)), "at most 200"),
        ("".join(f"k{i} = 1\n[t{i}]\n" for i in range(30_000)), "more than 50,000 keys"),
        ("", "no sensor"),
    ],
    ids=lambda value: value[:10],
)
def test_a_file_cannot_exhaust_the_machine(text, message):
    with pytest.raises(ka.InputError, match=message):
        load(text)


def lags(name, count=1, tau=2):
    axes = [f"{name}{i}" for i in range(count)]
    return f'[blocks.{name}]\nkind = "gauss_markov"\naxes = {axes}\nsigma = 1\ntau = {tau}\n'


def test_hundreds_of_driven_axes_each_settle_as_one_does():
    drives = f"drives = {[f'a{i}' for i in range(300)]}\n"
    text = lags("a", 300) + lags("b", 300) + drives + '[sensors.s]\nmeasures = "a0"\nsigma = 1'
    # Its own variance, and that of the other through a lag: tau² / 2.
    assert_allclose(np.diag(load(text).model.P0), [3] * 300 + [1] * 300)


@pytest.mark.parametrize("tau", [1e-8, 1e-30])
def test_a_lag_far_shorter_than_the_period_is_white_noise(tau):
    model = load(NILE + lags("a", tau=tau) + 'order = 2\nsensor = "gauge"').model
    assert_allclose(model.F[1:, 1:], 0, atol=1e-12)
    assert_allclose(model.Q[1:, 1:], model.P0[1:, 1:], rtol=1e-12)


def test_a_period_in_which_the_blocks_overflow_is_refused():
    text = NILE.replace("[dynamics]", "[dynamics]\nperiod = 1e160")
    with pytest.raises(ka.InputError, match=r"overflow in a period of 1e\+160"):
        load(text + '[blocks.a]\nkind = "constant_acceleration"\nq = 1')


def test_a_message_stays_short_however_many_and_long_the_names():
    axes = [f"{i}" * 3000 for i in range(200)]
    text = f'[blocks.a]\nkind = "constant"\naxes = {axes}\n[sensors.s]\nsigma = 1\n'
    with pytest.raises(ka.InputError, match="must be one of") as caught:
        load(text + f'measures = "{"x" * 9000}"')
    assert len(str(caught.value)) < 6000


def test_brackets_and_dots_in_text_and_comments_are_not_nesting():
    file = load(NILE.replace('"year"', '"[[[[[[[[[[.........." # {{{{{{{{{{ ..........'))
    assert file.bindings.time == "[" * 10 + "." * 10


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("absent.toml", None, "cannot be read: No such file"),
        ("log.csv", b"t,z", "is a log, not a model"),
        ("big.toml", b" " * 2**23 + b" ", "larger than 8 MB"),
        ("old.toml", NILE.encode("cp1252"), "line 10: this is not UTF-8"),
        ("a.py", b"x = 1", "must define model"),
        ("a.py", b"\n1 / 0", "a.py, line 2: ZeroDivisionError"),
        ("a.py", b"\n\nmodel = (", "a.py, line 3: SyntaxError"),
        ("a.py", b"import kalmanac as ka\nka.Sensor(H=1, R=-1)", "line 2: R is not a covariance"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_file_that_is_no_model_says_why(tmp_path, name, data, message):
    if data is not None:
        (tmp_path / name).write_bytes(data)
    with pytest.raises(ka.InputError, match=message):
        ka.load_model(tmp_path / name)


SCRIPT = """\
import kalmanac as ka
from neighbour_of_a_model import GAIN

model = ka.Model.nonlinear(f=lambda x, u, dt: x, h=lambda x, p: GAIN * x, Q=1, R=1, x0=0, P0=1)
bindings = {"time": "t", "sensors": {"z": {"columns": "range", "params_columns": ("ax", "ay")}}}
if __name__ == "__main__":
    raise SystemExit
"""


def test_a_python_model_gives_its_columns_and_can_import_its_neighbours(tmp_path):
    (tmp_path / "neighbour_of_a_model.py").write_text("GAIN = 3")
    (tmp_path / "m.py").write_text(SCRIPT)
    file = read_model_file(tmp_path / "m.py")
    assert file.bindings.sensors["z"].params_columns == ("ax", "ay")
    assert_array_equal(pickle.loads(pickle.dumps(file.model)).sensors["z"].h(np.ones(1), 0), [3])
    assert str(tmp_path) not in sys.path
    (tmp_path / "m.py").write_text(SCRIPT.replace('"columns"', '"colums"'))
    with pytest.raises(ka.InputError, match=r"bindings: unknown key 'colums'.*'columns'"):
        ka.load_model(tmp_path / "m.py")


def test_every_option_of_python_has_a_key():
    assert set(inspect.signature(ka.Sensor).parameters) - {"regressors"} <= set(  # Blocks fill it.
        model_schema.SensorTable.model_fields
    )
    options = {key for kind in KINDS.values() for key in inspect.signature(kind).parameters}
    options = (options | set(Placement.__annotations__)) - {"name", "system", "placement"}
    assert options | {"kind"} == set(model_schema.BlockTable.model_fields)


WORDS = st.sampled_from(["", "height", "gps", "east + north", "+", "constant", "shaping", "\0"])
NUMBERS = st.sampled_from([0, 1, -1, 2, 1e-320, 1e-160, 1e160, 1e308, 2**70]) | st.floats()
VALUES = st.recursive(
    NUMBERS | WORDS | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)
TABLES = [model_schema.ModelTable, *model_schema._HOMES.values()]
KEYS = st.sampled_from(sorted({key for table in TABLES for key in table.model_fields}))


@settings(max_examples=50 * int(os.environ.get("KALMANAC_FUZZ", "1")))
@given(st.data())
def test_a_changed_file_loads_or_is_refused_cleanly(data):
    root = tomlkit.parse(RICH).unwrap()
    tables = [root, root["dynamics"], root["prior"], *root["blocks"].values()]
    for _ in range(data.draw(st.integers(1, 2))):
        table = data.draw(st.sampled_from([*tables, *[root["sensors"]["gps"]] * 2]))
        key = data.draw(st.sampled_from(sorted(table.keys() - {"sensors"})) | KEYS)
        if key != "sensors":
            table[key] = data.draw(NUMBERS | st.lists(NUMBERS, max_size=3) | VALUES)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            model = load(tomlkit.dumps(root)).model
    except ka.InputError as error:
        outcome = str(error).startswith("m.toml")
    else:
        outcome = np.isfinite(model.P0).all() and np.isfinite(model.dynamics.A).all()
    assert outcome
