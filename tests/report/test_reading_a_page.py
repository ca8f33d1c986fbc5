"""The page in a reader's hands: zooming, following a finding, keys, a phone, paper and the dark."""

import itertools

import numpy as np
import pytest

import kalmanac as ka
from kalmanac.cli.app import main
from kalmanac.figures import Line, Marks, Panel
from kalmanac.nav.ins.track_panels import course_layers
from kalmanac.report.page import Page, PageTable, Section

MODEL = ka.Model(
    ka.dynamics.ConstantVelocity("x", q=0.1),
    {"gps": ka.Sensor(measures="x", sigma=2, gate=0.9999999)},
).replace(x0=[0, 0], P0=np.eye(2), diffuse=None)
INNOVATIONS = "figure:has(figcaption:text('Innovation of'))"
TRACE = "(plot, name) => plot.data.filter(t => t.name.startsWith(name)).map(t => [t.x, t.y])[0]"


def filtered(rows, spikes):
    z = ka.simulate(MODEL, rows, rng=0).z[:, 0].copy()
    z[list(spikes)] += list(spikes.values())
    return ka.filter(MODEL, z)


def drawn(tab, name, figure=INNOVATIONS):
    return np.array(tab.locator(f"{figure} .plot").first.evaluate(TRACE, name))


def zoom(tab, low, high):
    plot = tab.locator(f"{INNOVATIONS} .plot")
    plot.evaluate("(plot, range) => { Plotly.relayout(plot, {'xaxis.range': range}) }", [low, high])
    tab.wait_for_function(f"document.querySelector('.strip .plot').layout.xaxis.range[0] == {low}")


def test_a_zoom_brings_back_every_one_of_200000_rows(visit, tmp_path):
    est = filtered(200_000, {})
    path = ka.write_report(est, tmp_path / "page.html")
    assert path.stat().st_size < 10_000_000
    tab = visit(path)
    assert "of 200,000 rows. Zoom in" in tab.locator(f"{INNOVATIONS} .thinned").inner_text()
    _, y = drawn(tab, "innovation")
    assert np.mean(np.abs(y) > 3 * np.sqrt(est.S[-1, 0, 0])) < 0.006
    zoom(tab, 123_400, 123_499)
    t, y = drawn(tab, "innovation")
    assert t.tolist() == list(range(123_400, 123_500))
    assert y == pytest.approx(est.innovation[123_400:123_500, 0], abs=0.01)
    t, x = drawn(tab, "estimate", "figure")
    assert x == pytest.approx(est.x[t.astype(int), 0], abs=0.01)
    assert tab.locator(f"{INNOVATIONS} .thinned").inner_text() == ""


def test_a_longer_log_keeps_its_density_and_every_row_around_a_wild_reading(visit, tmp_path):
    est = filtered(600_000, {432_100: 1e4})
    tab = visit(ka.write_report(est, tmp_path / "page.html"))
    assert "every row around each finding" in tab.locator(f"{INNOVATIONS} .thinned").inner_text()
    assert np.mean(np.abs(drawn(tab, "innovation")[1]) > 3 * np.sqrt(est.S[-1, 0, 0])) < 0.006
    tab.get_by_role("button", name="432100", exact=True).click()
    tab.wait_for_selector("#reset:visible")
    t = drawn(tab, "innovation")[0]
    assert set(range(432_070, 432_130)) - set(t) == {432_100}
    (when,), (height,) = drawn(tab, "rejected")
    low, high = tab.locator(f"{INNOVATIONS} .plot").evaluate("plot => plot.layout.yaxis.range")
    assert when == 432_100
    assert low < height <= high < 100


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    t = np.arange(100.0)
    turning = Panel("angle", [Line(t, (10 * t + 180) % 360 - 180, "yaw")], link="time", period=360)
    blocks = [
        Panel("square", [Line(t, t * t, "y")], link="time"),
        turning,
        Panel("wide", [Marks(10 ** (t / 15 - 3), t + 1)], x_log=True, y_log=True),
        Panel("narrow", [Marks(2 + t / 5, t + 1)], x_log=True),
        Panel("map", course_layers(t, t, t, t / 10), equal_aspect=True),
        PageTable(list("abcdefgh"), [[1234.5678 * k for k in range(8)]]),
    ]
    return Page("A test", [Section("Plots", blocks)]).write(tmp_path_factory.mktemp("p") / "p.html")


def test_the_keyboard_zooms_and_reads_points(visit, small):
    tab = visit(small)
    tab.locator(".plot").first.focus()
    for key in ("ArrowRight", "ArrowRight", "+"):
        tab.keyboard.press(key)
    assert tab.locator("output").first.inner_text() == "y: 2601 at 51"
    span = tab.locator(".plot").nth(1).evaluate("plot => plot.layout.xaxis.range")
    assert span == pytest.approx([51 - 100 / 6, 51 + 100 / 6], abs=0.1)
    yaw = np.array(drawn(tab, "yaw", "figure:nth-of-type(2)")[1], float)
    assert np.isnan(yaw).any()
    assert np.nanmax(np.abs(np.diff(yaw))) == 10
    tab.locator(".map .plot").focus()
    tab.keyboard.press("ArrowRight")
    assert tab.locator(".map output").inner_text() == "estimate: 50 at 50, time 50, σ (m) 5"


def overlaps(tab):
    boxes = "ticks => ticks.map(t => t.getBoundingClientRect()).map(b => [b.left, b.right, b.top])"
    rows = tab.locator(".xtick text").evaluate_all(boxes)
    return [(a, b) for a, b in itertools.pairwise(rows) if a[2] == b[2] and b[0] < a[1]]


def test_on_a_phone_a_swipe_scrolls_and_nothing_is_cut(browser, small):
    size = {"width": 390, "height": 700}
    with browser.new_context(viewport=size, has_touch=True, is_mobile=True) as context:
        tab = context.new_page()
        tab.goto(small.as_uri())
        tab.wait_for_selector("body[data-ready]", timeout=120_000)
        box, touch = tab.locator(".nsewdrag").nth(1).bounding_box(), context.new_cdp_session(tab)
        x, y = box["x"] + 100, box["y"] + 100
        for kind, up in [("Start", 0), *(("Move", 20 * k) for k in range(1, 9)), ("End", None)]:
            points = [] if up is None else [{"x": x, "y": y - up}]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        tab.wait_for_function("scrollY > 50")
        assert tab.locator("#reset").is_hidden()
        assert tab.locator("td").evaluate_all(
            "c => c.every(e => e.getBoundingClientRect().right < 390)"
        )
        assert overlaps(tab) == []
        tab.get_by_label("Zoom in").first.tap()
        tab.wait_for_selector("#reset:visible")


def test_the_dark_theme_and_a_narrow_sheet_of_paper(visit, small):
    tab = visit(small)
    assert overlaps(tab) == []
    tab.emulate_media(color_scheme="dark")
    shade = "(e, key) => getComputedStyle(e)[key].match(/\\d+/g).slice(0, 3).map(Number)"
    assert max(tab.locator("section").evaluate(shade, "backgroundColor")) < 50
    assert min(tab.locator(".xtick text").first.evaluate(shade, "fill")) > 150
    tab.emulate_media(media="print")
    # A print is laid out at once, with no time for Plotly to draw again.
    rights = """() => { document.querySelector('main').style.width = '600px';
        const edge = document.querySelector('section').getBoundingClientRect().right;
        return [...document.querySelectorAll('.nsewdrag')]
            .map(e => edge - e.getBoundingClientRect().right) }"""
    assert all(0 < room < 60 for room in tab.evaluate(rights))


def test_the_axes_carry_the_logs_units_and_zone(visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"2024-05-01T12:{k:02}:00+02:00,{20 + k % 3}\n" for k in range(50))
    (tmp_path / "log.csv").write_text("time,temp (degC)\n" + "".join(rows))
    model = '[blocks.temp]\nkind="random_walk"\nq=0.01\n[sensors.probe]\nmeasures="temp"\nsigma=1\n'
    (tmp_path / "m.toml").write_text(model)
    with pytest.raises(SystemExit):
        main(["run", "m.toml", "log.csv", "-o", "out.csv", "--report", "page.html"])
    tab = visit(tmp_path / "page.html")
    assert tab.locator(".ytitle").all_text_contents()[:2] == ["degC", "degC"]
    assert tab.locator(".xtitle").first.text_content() == "time (UTC)"
    assert "Times are in UTC" in tab.locator("header p").inner_text()
