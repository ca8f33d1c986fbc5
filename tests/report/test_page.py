import numpy as np
import pytest

from kalmanac.errors import InputError
from kalmanac.figures import Band, Bars, Ellipses, Line, Marks, Panel, Rule, Stack
from kalmanac.report.page import Badge, Note, Page, PageTable, Section, Verdict, cell_text

RANGES = "axis => [...document.querySelectorAll('.plot')].map(plot => plot.layout[axis].range)"


def page_of(*blocks):
    return Page("A test", [Section("Plots", blocks)])


def test_dragging_zooms_the_time_plots_together_and_a_double_click_goes_back(visit, tmp_path):
    t = np.arange(1000.0)
    panels = [
        Panel("first", [Line(t, t)], link="time"),
        Panel("second", [Band(t[100:], t[100:] - 1, t[100:] + 1)], link="time"),
        Panel("spectrum", [Line(t, t), Rule(y=3)], x_log=True, y_log=True),
        Panel("budget", [Stack(t, {"a": t, "b": t})]),
        Panel("map", [Ellipses([0], [0], [np.eye(2)])], equal_aspect=True),
    ]
    tab = visit(page_of(*panels[:3], panels[3:]).write(tmp_path / "page.html"))
    before = tab.evaluate(RANGES, "xaxis")
    assert before[0] == before[1]

    box = tab.locator(".nsewdrag").first.bounding_box()
    y = box["y"] + box["height"] / 2
    tab.mouse.move(box["x"] + 0.4 * box["width"], y)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 0.6 * box["width"], y, steps=3)
    tab.mouse.up()
    tab.wait_for_selector("#reset:visible")
    first, second, *others = tab.evaluate(RANGES, "xaxis")
    assert first == second == pytest.approx([400, 600], abs=5)
    assert others == before[2:]
    assert tab.evaluate(RANGES, "yaxis")[1] == pytest.approx([400, 600], abs=20)

    tab.wait_for_timeout(400)  # or the end of the drag would count as the first click
    tab.mouse.dblclick(box["x"] + 50, y)
    tab.wait_for_function("document.querySelectorAll('.plot')[1].layout.xaxis.range[0] < 0")
    assert tab.evaluate(RANGES, "xaxis") == before


def test_names_stay_text_and_dates_stay_as_given(visit, tmp_path):
    name = "</script><b>a</b> &amp; <a href='#'>$x$</a> {{ 1 + 1 }} %{y} µ"
    t = np.datetime64("2024-05-01T12:00:00.250") + np.arange(3) * np.timedelta64(1, "h")
    blocks = [
        name,
        Note(name, name, name),
        PageTable([name, name], [[name, Badge(name, "good")]], name),
        Panel(name, [Bars([name], [1], name)], x_label=name, y_label=name),
        Panel("dated", [Marks(t, [1, np.inf, 2]), Rule(x=t[1], label=name)], link="time"),
    ]
    verdict = Verdict("bad", name, name)
    page = Page(name, [Section(name, blocks)], subtitle=name, verdict=verdict, facts={name: name})
    tab = visit(page.write(tmp_path / "page.html"))
    assert tab.title() == name
    for place in [
        "h1",
        "h2",
        "h3",
        "dt",
        "dd",
        "th",
        "td",
        "caption",
        "figcaption",
        ".legendtext",
        ".xtitle",
        ".xtick",
    ]:
        assert tab.locator(place).first.text_content().strip() == name, place
    assert tab.locator("main a").count() == 0
    first = tab.evaluate("document.querySelectorAll('.plot')[1].data[0].x[0]")
    assert np.datetime64(first) == t[0]


def test_a_million_rows_in_many_panels_fit_and_keep_their_spikes(visit, tmp_path):
    t, y = np.arange(1e6), np.random.default_rng(0).normal(size=10**6)
    y[[123_457, 876_543]] = 31.5, -27.25
    layers = [Band(t, y - 1, y + 1), Line(t, y), Marks(t, y)]
    panels = [Panel(str(k), layers, link="time") for k in range(4)]
    path = page_of(*panels).write(tmp_path / "page.html")
    assert path.stat().st_size < 10_000_000
    spikes = visit(path).evaluate(
        """[...document.querySelectorAll('.plot')].flatMap(plot => plot.data.slice(1))
           .map(trace => [31.5, -27.25].map(y => trace.x[trace.y.indexOf(y)]))"""
    )
    assert spikes == [[123_457, 876_543]] * 8


def test_a_page_without_plots_carries_no_script():
    assert "<script" not in page_of("Only words.").html()


def test_a_page_never_replaces_an_input(tmp_path):
    log = tmp_path / "drive.csv"
    log.write_text("t,z\n")
    with pytest.raises(InputError, match="one of the inputs"):
        page_of("Words.").write(log, inputs=[log])
    assert log.read_text() == "t,z\n"


def test_cells_read_well():
    values = [np.int64(12345), 0.123456789, np.nan, -np.inf, None, True, "nan"]
    assert list(map(cell_text, values)) == ["12,345", "0.123457", "–", "-∞", "", "True", "nan"]
