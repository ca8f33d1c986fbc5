import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmanac.errors import InputError
from kalmanac.figures import Band, Bars, Ellipses, Line, Marks, Panel, Rule, Stack
from kalmanac.figures.drawing import draw
from kalmanac.figures.preparing import prepare

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(5.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def prepared(*layers, **options):
    return prepare(Panel("", layers, **options), 1000)


def test_a_layer_owns_its_data_and_pickles():
    y = np.ones(5)
    panel = Panel("a", [Line(X, y, "b"), Stack(X, {"c": y})])
    y[0] = 7
    assert_array_equal(pickle.loads(pickle.dumps(panel)).layers[0].y, 1)
    with pytest.raises(ValueError, match="read-only"):
        panel.layers[0].y[0] = 2


def test_lengths_must_agree():
    with pytest.raises(InputError, match=r"one entry per point.*\(4,\)"):
        Line(X, X[1:])


def test_an_ellipse_lies_at_its_mahalanobis_distance():
    P = np.array([[4.0, 1.5], [1.5, 1.0]])
    (line,) = prepared(Ellipses([10, 0], [20, 0], [P, P * np.inf], sigmas=2)).layers
    d = np.column_stack([line.x - 10, line.y - 20])[:-1]
    assert_allclose(np.einsum("ki,ij,kj->k", d, np.linalg.inv(P), d), 4)


def test_stacked_areas_add_up():
    lower, upper = prepared(Stack(X, {"a": X, "b": 2 * X})).layers
    assert_array_equal([lower.low, lower.high, upper.low, upper.high], [0 * X, X, X, 3 * X])


def test_an_infinite_value_is_crossed_at_the_edge_and_a_lone_one_is_dotted():
    panel = prepared(Line(X, [1, np.inf, 2, 3, np.nan]))
    line, dot, cross = panel.layers
    assert_array_equal(line.y, [1, np.nan, 2, 3, np.nan])
    assert (dot.x.tolist(), dot.y.tolist()) == ([0], [1])
    assert (cross.x.tolist(), cross.y.tolist()) == ([1], [panel.y_range[1]])


def test_a_vague_prior_runs_off_the_panel_but_a_spike_does_not():
    t, reach, y = np.arange(100.0), np.ones(100), np.zeros(100)
    reach[:2], y[50] = (np.inf, 1e6), 40
    panel = prepared(Band(t, -reach, reach), Line(t, y))
    assert -10 < panel.y_range[0] < -1 < 40 < panel.y_range[1] < 50
    assert (panel.layers[0].low[0], panel.layers[0].high[0]) == panel.y_range


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("y", [[], [np.nan] * 3, [0.0] * 3, [5.0], [-1e308, 1.0, 1e308]])
def test_degenerate_data_still_has_a_view(y, log):
    x = X[: len(y)]
    low, high = prepared(Line(x, y), Band(x, y, y), Marks(x, y), y_log=log).y_range
    assert -np.inf < low < high < np.inf


def test_names_are_not_read_as_mathematics_or_left_out():
    name = r"_$\nonsense{$"
    layers = [Bars([name], [1], name), Rule(y=0.5)]
    figure = draw([Panel(name, layers, x_label=name, y_label=name)])
    figure.canvas.draw()
    (entry,) = figure.axes[0].get_legend().get_texts()
    assert entry.get_text().replace(r"\$", "$") == name


def test_linked_panels_share_dates_and_others_do_not():
    t = np.datetime64("2024-05-01") + np.arange(5)
    linked = Panel("", [Band(t, X - 1, X + 1), Marks(t, X), Rule(x=t[2])], link="time")
    spectrum = Panel("", [Line(X, X)], x_log=True, y_log=True)
    first, second, third = draw([linked, linked, spectrum]).axes
    first.set_xlim(t[1], t[2])
    assert second.get_xlim() == (19_845, 19_846)
    assert third.get_xlim()[1] < 10
    assert third.get_yscale() == "log"


@pytest.mark.parametrize(("row", "shown"), [(0, False), (1, True), (50, True)])
def test_only_a_vague_start_may_run_off_the_panel(row, shown):
    t, y, reach = np.arange(100.0), np.zeros(100), np.r_[1e4, 10, np.ones(98)]
    y[row] = 500
    assert (prepared(Band(t, -reach, reach), Marks(t, y)).y_range[1] > 500) == shown
