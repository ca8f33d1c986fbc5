"""Counts against worked figures and the exported C; float32 against cases of known fate."""

import pickle
import re

import numpy as np
import pytest
from c_harness import run

import kalmanac as ka
from kalmanac.export import textbook


def dense(n, m):
    rng = np.random.default_rng(0)
    F, H, W = rng.normal(size=(n, n)) / n, rng.normal(size=(m, n)), rng.normal(size=(n, n))
    return ka.Model.linear(F=F, H=H, Q=W @ W.T, R=np.eye(m) + 0.3, x0=np.zeros(n), P0=np.eye(n))


def level(**changes):
    return ka.Model.linear(**({"F": 1, "H": 1, "Q": 1, "R": 1, "x0": 0, "P0": 1} | changes))


@pytest.fixture(scope="module")
def nine():
    return ka.cost(dense(9, 3), steps=0)


def test_the_closed_forms_give_the_worked_figures():
    assert textbook.conventional(9, 3) == (1215, 594, 444)
    assert sum(textbook.stored_gain(9, 3)[:2]) == 135
    assert textbook.stored_gain(9, 3).words == 156
    assert textbook.schmidt(6, 3, 3)[:2] == (585, 531)
    assert textbook.ud(10, 2, 4)[:2] == (1900, 300)


def test_the_graph_of_a_dense_model_agrees_with_the_closed_forms(nine):
    conventional, steady = nine.forms["conventional"], nine.forms["steady gain"]
    # Beyond the book's count lies the check for cancellation: n² + n multiplications.
    assert conventional.predict.multiplies == 1215 + 90
    assert conventional.update.multiplies == pytest.approx(594, rel=0.15)
    assert steady.step.multiplies == sum(steady.textbook[:2]) == 135
    assert conventional.words == 9 + 45 + 2
    assert nine.forms["joseph"].update.total > conventional.update.total
    assert nine.forms["ud"].step.functions == 3  # A logarithm for each reading, and no root.


def test_the_counts_are_those_of_the_exported_code(tmp_path):
    model = dense(3, 2)
    ud = ka.cost(model, steps=0).forms["ud"]
    source = ka.export_c(model, tmp_path).source.read_text()
    steps = source[source.index("void filter_predict") : source.index("void filter_mean")]
    assert [steps.count(" * "), len(re.findall(" [-+] ", steps)), steps.count(" / ")] == list(
        ud.step[:3]
    )
    check = f"typedef char fits[sizeof(filter_state) == {8 * ud.words} ? 1 : -1];"
    (tmp_path / "size.c").write_text(f'#include "filter.h"\n{check}\n')
    assert run("gcc", "-fsyntax-only", tmp_path / "size.c") == ""


def test_axes_that_never_mix_share_no_storage_and_no_work():
    one = {
        "F": [[1, 0.1], [0, 1]],
        "H": [[1, 0]],
        "Q": [[0.1, 0.1], [0.1, 0.3]],
        "R": 0.5,
        "P0": np.eye(2),
    }
    three = {key: np.kron(np.eye(3), M) for key, M in one.items()}
    small = ka.cost(ka.Model.linear(**one, x0=np.zeros(2)), steps=0).forms["joseph"]
    large = ka.cost(ka.Model.linear(**three, x0=np.zeros(6)), steps=0).forms["joseph"]
    assert large.words - 2 == 3 * (small.words - 2) == 15
    assert large.predict.multiplies == 3 * small.predict.multiplies


def test_float32_is_enough_for_a_tame_model():
    cost = ka.cost(level())
    assert cost.float32_enough
    assert 0 < cost.forms["ud"].float32.mean_error < 1e-4
    assert "enough in every form" in " ".join(repr(pickle.loads(pickle.dumps(cost))).split())


def test_an_ill_conditioned_model_needs_a_factored_form():
    H, identity = [[1, 1], [1, 1 + 2.0**-13]], np.eye(2)
    cost = ka.cost(
        level(F=identity / 2, H=H, Q=identity, R=2.0**-26 * identity, x0=[0, 0], P0=identity)
    )
    assert [name for name, form in cost.forms.items() if form.float32 and form.float32.enough] == [
        "sqrt",
        "ud",
    ]


def test_no_form_saves_a_state_far_from_its_origin():
    cost = ka.cost(level(x0=6.4e6, R=0.01, states=["radius"]))
    assert cost.float32_enough is False
    assert "not enough" in cost.summary
    assert "radius" in cost.summary


def test_real_readings_show_what_the_prior_does_not():
    cost = ka.cost(level(R=0.01), z=6.4e6 + np.arange(50.0) / 7)
    assert (cost.steps, cost.float32_enough) == (50, False)
    with pytest.raises(ka.InputError, match=r"\(T, 1\)"):
        ka.cost(level(), z=np.zeros((5, 2)))


def test_a_diffuse_model_is_counted_but_not_tried():
    cost = ka.cost(level(x0=None, P0=None))
    assert cost.forms["ud"].step == ka.cost(level(), steps=0).forms["ud"].step
    assert cost.float32_enough is None


def test_consider_states_are_set_beside_schmidts_count():
    cost = ka.cost(dense(3, 1), consider=[2], steps=0)
    assert cost.forms["conventional"].textbook == textbook.schmidt(2, 1, 1)
