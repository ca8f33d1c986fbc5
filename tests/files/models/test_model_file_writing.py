from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.dynamics import Constant, GaussMarkov, Harmonic
from kalmanac.files.models.model_file import from_toml, read_model_file
from kalmanac.files.models.model_writer import model_to_toml, updated_toml
from kalmanac.files.models.toml_text import comments

RICH = read_model_file(Path(__file__).parents[2] / "compatibility" / "format_1.toml")
NILE = """\
states = ["level"]  # in 10⁸ m³

[dynamics]
F = 1
Q = [[1.0]]  # a guess

# The gauge at Aswan
[sensors.gauge]
columns = ["volume"]
H = [[1]]
sigma = 1e2  # another guess

# What we know
[prior]
x0 = [0.0]
P0 = [[1e7]]
"""


def load(text):
    return from_toml(text, Path("m.toml"))


def assert_same(a, b):
    assert (a.states, a.diffuse, list(a.blocks)) == (b.states, b.diffuse, list(b.blocks))
    assert list(a.sensors) == list(b.sensors)
    assert_allclose(a.x0, b.x0, rtol=1e-15)
    assert_allclose(a.P0, b.P0, rtol=1e-15)
    parts = zip([a.dynamics, *a.sensors.values()], [b.dynamics, *b.sensors.values()], strict=True)
    for found, wanted in parts:
        for key, value in wanted._given.items():
            if isinstance(value, np.ndarray):
                assert_allclose(found._given[key], value, rtol=1e-15)
            else:
                assert found._given[key] == value


def test_an_unchanged_model_leaves_its_file_as_it_is():
    assert updated_toml(RICH, RICH.model) == RICH.text
    assert updated_toml(RICH, RICH.model.replace(**RICH.model.parameters)) == RICH.text


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_tuned_values_change_only_their_own_digits(newline):
    file = load(NILE.replace("\n", newline))
    text = updated_toml(file, file.model.replace(Q=1469.1, R=15129))
    assert text == file.text.replace("[[1.0]]", "[[1469.1]]").replace("1e2", "123.0")


def test_a_repair_adds_keys_and_tables_where_a_person_would():
    file = load(NILE)
    repaired = file.model.replace(gate=0.99).add(Constant("bias", sigma=2, sensor="gauge"))
    block = '\n[blocks.bias]\nkind = "constant"\nsigma = 2.0\nsensor = "gauge"\n'
    expected = NILE.replace("another guess\n", "another guess\ngate = 0.99\n") + block
    assert updated_toml(file, repaired) == expected


def test_comments_inside_a_matrix_and_of_vanished_keys_are_kept():
    model = RICH.model.replace(**{"A": [[0, 1], [0, -0.7]], "gps.R": [[2, 1], [1, 2]]})
    text = updated_toml(RICH, model)
    assert "    [0, -0.7],  # drag\n" in text
    assert sorted(comments(text)) == sorted(comments(RICH.text))


LAYOUTS = [
    NILE,
    RICH.text,
    "dynamics = {F = 1, Q = 1}  # inline\nsensors = {a = {H = 1, Rc = 1, averaging = 0.1}}",
    "dynamics.A = 0\nsensors.a.H = 1  # dotted\ndynamics.Qc = 1\nsensors.a.R = 2\n",
    "[sensors.a]\nH = 1\nR = 1\n[dynamics]  # between\nF = 1\nQ = 1\n[sensors.b]\nH = 2\nR = 1\n",
    'states = ["v"]\n[blocks.v]\nkind = "random_walk"\nq = 1\n[sensors.a]\nmeasures = "v"\nR = 1',
]


def changed(model, change, size, tag):
    name, sensor = list(model.sensors.items())[-1]
    noise = "Q" if hasattr(model.dynamics, "Q") else "Qc"
    n = len(model.states)
    return {
        "R": lambda: model.replace(sensors={**model.sensors, name: sensor.replace(R=size)}),
        "delay": lambda: model.replace(**{f"{name}.delay": size}),
        "parameters": lambda: model.replace(**{k: v * size for k, v in model.parameters.items()}),
        "noise": lambda: model.replace(**{noise: getattr(model.dynamics, noise) * size}),
        "colour": lambda: model.add(GaussMarkov(f"n{tag}", sigma=size, tau=2, sensor=name)),
        "unseen": lambda: model.add(Harmonic(f"h{tag}", period=size)),
        "prior": lambda: model.replace(x0=np.arange(n), P0=size * np.eye(n)),
        "sensor": lambda: model.replace(
            sensors={**model.sensors, f'new "{tag}"': ka.Sensor(H=size * np.ones((1, n)), R=1)}
        ),
    }[change]()


CHANGES = ["R", "delay", "parameters", "noise", "colour", "unseen", "prior", "sensor"]


@pytest.mark.filterwarnings("ignore:The layout of")
@given(
    text=st.sampled_from(LAYOUTS),
    changes=st.lists(st.tuples(st.sampled_from(CHANGES), st.floats(0.01, 100)), max_size=4),
)
def test_any_changed_model_is_read_back_with_its_comments(text, changes):
    file = load(text)
    model = file.model
    for tag, (change, size) in enumerate(changes):
        model = changed(model, change, size, tag)
    written = load(updated_toml(file, model))
    assert_same(written.model, model)
    assert_same(load(model_to_toml(model)).model, model)
    assert sorted(comments(written.text)) == sorted(comments(text))
    assert file.bindings.sensors.items() <= written.bindings.sensors.items()


def test_names_stay_text(tmp_path):
    names = ['a"\n[prior]', "b + c", "#\\"]
    model = ka.Model.linear(F=np.eye(3), Q=np.eye(3), H=[[1, 1, 0]], R=1, states=names)
    ka.save_model(model, tmp_path / "m.toml")
    assert_same(ka.load_model(tmp_path / "m.toml"), model)


def test_saving_over_the_original_keeps_its_comments(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(NILE, "utf-8")
    ka.save_model(ka.load_model(path).replace(Q=7), path, like=path)
    assert path.read_text("utf-8") == NILE.replace("[[1.0]]", "[[7.0]]")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ka.Model.continuous(A=lambda t: t, Qc=1, H=1, R=1), "A is a function"),
        (ka.Model.linear(F=np.ones((3, 1, 1)), Q=1, H=1, R=1), "F varies from row to row"),
    ],
)
def test_what_toml_cannot_hold_is_refused_and_no_file_is_left(tmp_path, model, message):
    with pytest.raises(ka.InputError, match=message):
        ka.save_model(model, tmp_path / "m.toml")
    assert not list(tmp_path.iterdir())
