"""Names, sizes, refusals, and what the exported files need of their surroundings."""

import math
import re

import numpy as np
import pytest
from c_harness import STRICT, Compiled, run
from hypothesis import given
from hypothesis import strategies as st

import kalmanac as ka
from kalmanac.export import names

HOSTILE = [
    "a*/ oops /*",
    "x\n#error out",
    "end\\",
    "tri??/",
    "θ",
    "int",
    "a b",
    "a_b",
    "A_B",
    "位置",
    '"',
    "9",
]


def level(**changes):
    return ka.Model.linear(**({"F": 1, "H": 1, "Q": 1, "R": 1, "x0": 0, "P0": 1} | changes))


def nonlinear(f=lambda x, u, dt: x, h=lambda x: x[0]):
    return ka.Model.nonlinear(f=f, h=h, Q=np.eye(2), R=1, x0=[1, 2], P0=np.eye(2))


def test_hostile_names_stay_inside_identifiers_and_comments(tmp_path):
    n = len(HOSTILE)
    sensors = {name: ka.Sensor(H=np.eye(n)[i : i + 1], R=1) for i, name in enumerate(HOSTILE)}
    dynamics = ka.dynamics.Linear(F=np.eye(n), Q=np.eye(n))
    model = ka.Model(dynamics, sensors, x0=np.zeros(n), P0=np.eye(n), states=HOSTILE)
    c = Compiled(ka.export_c(model, tmp_path))
    assert len(set(re.findall(r"FILTER_X_(\w+) = ", c.header))) == n
    assert (c.constant("X_THETA"), c.constant("X_A_B")) == (4, 7)
    assert c.update([2.0], sensor="a_b") == 0
    assert np.flatnonzero(c.x).tolist() == [7]


@given(
    st.lists(
        st.text("".join(HOSTILE) + "é\0\r²ﬁ＊")
        | st.sampled_from(["a", "A", "a_1", "a 1", "1", ""]),
        max_size=8,
    ),
    st.booleans(),
)
def test_any_text_gives_distinct_identifiers_and_a_closed_comment(texts, upper):
    words = names.identifiers(texts, upper=upper)
    assert len(set(words)) == len(texts)
    assert all(re.fullmatch(r"[A-Za-z0-9_]+", word) for word in words)
    for comment in map(names.comment, texts):
        assert comment.isascii()
        assert comment.isprintable()
        assert not set(comment) & set("*?\\")


def test_two_filters_of_two_precisions_link_into_one_cpp_program(tmp_path):
    ka.export_c(level(states=["level"]), tmp_path, "one")
    ka.export_c(level(), tmp_path, "two", np.float32)
    (tmp_path / "main.cpp").write_text(
        '#include "one.h"\n#include "two.h"\n'
        "int main() { one_state a; two_state b;\n"
        "double z = 4, x[ONE_NX]; two_real y = 6, w[TWO_NX];\n"
        "one_init(&a); two_init(&b); one_update(&a, &z); two_update(&b, &y);\n"
        "one_mean(&a, x); two_mean(&b, w); return !(x[ONE_X_LEVEL] == 2 && w[0] == 3); }\n"
    )
    for source in tmp_path.glob("*.c"):
        run("gcc", *STRICT, "-O2", "-c", source, "-o", source.with_suffix(".o"))
    program = tmp_path / "main"
    run("g++", *STRICT[1:], tmp_path / "main.cpp", *tmp_path.glob("*.o"), "-o", program)
    assert run(program) == ""
    assert run("nm", "-u", tmp_path / "one.o").split()[1::2] == ["log"]
    assert run("nm", "-u", tmp_path / "two.o").split()[1::2] == ["logf"]


def test_fast_math_is_refused_by_the_source(tmp_path):
    with pytest.raises(AssertionError, match="without -ffast-math"):
        run("gcc", "-ffast-math", "-fsyntax-only", ka.export_c(level(), tmp_path).source)


@pytest.mark.parametrize(
    ("h", "size"),
    [
        (lambda x, p: np.linalg.norm(x - p), 2),
        (lambda x, p: np.linalg.norm(x - p[:2]), 2),
        (lambda x, p: x[0] * np.sin(p), 1),
        (lambda x, p: np.where(x[0] > 9, np.sum(x * p[3:5]), p[0] * x[1]), 5),
    ],
)
def test_the_length_of_params_is_what_the_function_reads(h, size, tmp_path):
    header = ka.export_c(nonlinear(h=h), tmp_path).header.read_text()
    assert f"FILTER_NPARAMS = {size}," in header
    assert "int filter_update(filter_state *s, const double *z, const double *params);" in header


def test_an_input_may_be_a_plain_number_or_optional(tmp_path):
    plain = nonlinear(f=lambda x, u, dt: np.array([x[0] + u * dt, x[1]]))
    assert "FILTER_NU = 1 " in ka.export_c(plain, tmp_path).header.read_text()
    optional = nonlinear(f=lambda x, u, dt: x if u is None else x + u)
    with pytest.warns(ka.KalmanacWarning, match="give u="):
        assert "FILTER_NU = 0 " in ka.export_c(optional, tmp_path).header.read_text()
    assert "FILTER_NU = 2 " in ka.export_c(optional, tmp_path, u=[1, 2]).header.read_text()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (level(x0=None, P0=None), {}, "proper prior"),
        (nonlinear(h=lambda x: math.gamma(2 + x[0])), {}, "cannot be traced.*math.gamma.*become C"),
        (nonlinear(h=lambda x, p: math.gamma(2 + x[0] * p[0])), {}, "cannot be traced"),
        (nonlinear(h=lambda x, p: x[0] * np.sum(p)), {}, "any length.*params="),
        (nonlinear(h=lambda x: x[5]), {}, "IndexError"),
        (nonlinear(), {"gain": "steady"}, "linear model"),
        (ka.Model.continuous(A=lambda t: -t, Qc=1, H=1, R=1, x0=0, P0=1), {}, "changes with time"),
        (level(P0=1e50), {"dtype": "float32"}, "range of float32"),
        (level(R=1e-50), {"dtype": "float32"}, "range of float32"),
        (level(), {"dtype": "float16"}, "float32"),
        (level(), {"form": "josef"}, "joseph"),
        (level(), {"gain": "stedy"}, "steady"),
        (level(), {"u": [1.0]}, "no B or D"),
        (level(), {"name": "../out"}, "C identifier"),
        (level(), {"name": "a\n"}, "C identifier"),
        (level(), {"name": "math"}, "standard header"),
        ("model.toml", {}, "ka.Model"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(model, options, words, tmp_path):
    with pytest.raises(ka.InputError, match=words):
        ka.export_c(model, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_only_exported_files_are_replaced(tmp_path):
    first = [path.read_bytes() for path in ka.export_c(level(), tmp_path)]
    assert [path.read_bytes() for path in ka.export_c(level(), tmp_path)] == first
    (tmp_path / "own.c").write_text("int precious;")
    with pytest.raises(ka.InputError, match="would be lost"):
        ka.export_c(level(), tmp_path, "own")
    with pytest.raises(ka.InputError, match="as a folder"):
        ka.export_c(level(), tmp_path / "own.c")
    assert [path.read_text() for path in tmp_path.glob("own*")] == ["int precious;"]


def test_a_state_too_large_for_float32_draws_a_warning(tmp_path):
    with pytest.warns(ka.KalmanacWarning, match="'radius' starts at 6.4e.06.*nearby origin"):
        ka.export_c(level(x0=6.4e6, states=["radius"]), tmp_path, dtype="float32")


def test_a_delay_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(ka.KalmanacWarning, match="delay"):
        ka.export_c(level(period=1).replace(delay=2), tmp_path)
