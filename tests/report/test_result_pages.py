import numpy as np
import pytest

import kalmanac as ka

MOTION = ka.dynamics.Continuous(A=[[0, 1], [0, 0]], Qc=np.diag([0, 0.1]))
TRACES = """() => Object.fromEntries([...document.querySelectorAll('figure')].map(figure => [
    figure.firstElementChild.textContent,
    Object.fromEntries(figure.lastElementChild.data.map(t => [t.name, [[...t.x], [...t.y]]]))]))"""


def tracker(sensor="gps", state="position", **screen):
    sensors = {sensor: ka.Sensor(H=[[1, 0]], sigma=2, **screen)}
    return ka.Model(MOTION, sensors, x0=[0, 0], P0=np.eye(2), states=[state, "speed"])


def drive(rows=500):
    return ka.simulate(tracker(), rows, rng=0).z[:, 0].copy()


def text(result, tmp_path):
    """The page without its scripts."""
    html = ka.write_report(result, tmp_path / "page.html").read_text(encoding="utf-8")
    return html.partition("<script")[0]


def test_an_estimate_shows_its_own_numbers_under_names_that_stay_text(visit, tmp_path):
    sensor, state = "<i>gps</i> & co", "$x$ <b>µm</b>"
    z, t = drive(), np.datetime64("2024-05-01T12:00:00") + np.arange(500)
    z[[100, 300]] += 50
    z[200:220] = np.nan
    est = ka.filter(tracker(sensor, state, gate=0.99999), z, t=t)
    tab = visit(ka.write_report(est, tmp_path / "page.html", title="<u>drive</u>.csv"))

    assert tab.locator("h1").inner_text() == "<u>drive</u>.csv"
    assert tab.locator("#verdict strong").inner_text() == "The model fits this log"
    assert tab.locator("main i, main u, figure b").count() == 0
    plots = tab.evaluate(TRACES)
    assert plots[state]["estimate"][1] == est.x[:, 0].tolist()
    stamps, heights = plots[f"Innovation of {sensor} ({state})"]["rejected (2)"]
    assert np.array_equal(np.array(stamps, "datetime64[s]"), t[[100, 300]])
    assert heights == est.innovation[[100, 300], 0].tolist()


def test_a_diagnosis_leads_with_its_finding_and_shows_the_repair(visit, tmp_path):
    sensor, z = "<i>gps</i>", drive(1000)
    found = ka.diagnose(tracker(sensor).replace(R=0.4), z)
    tab = visit(ka.write_report(found, tmp_path / "page.html"))

    assert tab.locator("#verdict.bad strong").inner_text() == found.verdict
    assert tab.locator("h2").first.inner_text() == "Findings"
    assert tab.locator(".note h3").first.inner_text() == found.findings[0].summary
    assert tab.locator(".note .badge").first.inner_text() == "r_too_small"
    assert tab.locator("main i").count() == 0
    plots, after = tab.evaluate(TRACES), ka.filter(found.model, z)
    assert plots["speed"]["repaired"][1][50:] == pytest.approx(after.x[50:, 1])
    whitened = plots[f"Whitened innovation of {sensor} (position)"]
    assert np.std(whitened["as given"][1]) > 2
    assert np.std(whitened["repaired"][1]) == pytest.approx(1, abs=0.05)

    zoom = "Plotly.relayout(document.querySelector('.strip .plot'), {'xaxis.range': [200, 300]})"
    tab.evaluate(f"{zoom}.then(() => null)")
    tab.wait_for_function(
        "[...document.querySelectorAll('.strip .plot')].every(p => p.layout.xaxis.range[0] == 200)"
    )


def test_a_healthy_diagnosis_has_no_repair_to_show(tmp_path):
    page = text(ka.diagnose(tracker(), drive()), tmp_path)
    assert 'class="verdict good"' in page
    assert "Before and after" not in page


def test_a_million_rows_stay_under_10_mb_and_keep_a_spike(visit, tmp_path):
    z = drive(10**6)
    z[654_321] += 40
    est = ka.filter(tracker(), z)
    path = ka.write_report(est, tmp_path / "page.html")
    assert path.stat().st_size < 10_000_000
    tab = visit(path)
    assert "at reading 654,321" in tab.locator(".note").inner_text()
    t, y = tab.evaluate(TRACES)["Innovation of gps (position)"]["innovation"]
    assert y[t.index(654_321)] == est.innovation[654_321, 0]


def test_a_wrong_model_is_called_wrong(tmp_path):
    page = text(ka.smooth(tracker().replace(R=1), drive()), tmp_path)
    assert "The model does not fit this log" in page
    assert "gps: the filter is overconfident" in page


@pytest.mark.parametrize(
    "run",
    [
        lambda: ka.filter(tracker(), [1.0]),
        lambda: ka.filter(tracker(), np.full(50, np.nan)),
        lambda: ka.filter(tracker(), drive()).forecast(20),
        lambda: ka.filter(tracker(), np.zeros((3, 50, 1))),
        lambda: ka.filter(ka.Model(MOTION, dict(tracker().sensors)), [1.0, np.nan]),
    ],
)
def test_what_was_not_tested_is_never_called_healthy(run, tmp_path):
    assert "<strong>Not tested</strong>" in text(run(), tmp_path)


def test_an_allan_deviation_lists_its_terms(tmp_path):
    result = ka.allan(np.random.default_rng(0).normal(size=5000), dt=0.01, names=["gx"])
    assert f">{result.white[0]:.3g}</td>" in text(result, tmp_path)


def test_a_poor_allan_fit_is_said_on_the_page_too(tmp_path):
    shaken = np.sin(np.arange(5000) / 5) + np.random.default_rng(0).normal(0, 0.1, 5000)
    with pytest.warns(ka.KalmanacWarning, match="free of vibration"):
        result = ka.allan(shaken, dt=0.01)
    assert "free of vibration" in text(result, tmp_path)


def test_a_track_states_its_uncertainty(tmp_path):
    nav = ka.nav.gnss(ka.nav.simulate_trip([[0, 5, 0], [10, 5, 0]], imu_rate=10, rng=0).ranges)
    level = np.nanmedian(np.hypot(*nav.position_std[:, :2].T))
    assert f"Position within about {level:.2g} m" in text(nav, tmp_path)


def test_bad_arguments_name_the_mend(tmp_path):
    est = ka.filter(tracker(), drive(20))
    with pytest.raises(ka.InputError, match="no report for a Model"):
        ka.write_report(tracker(), tmp_path / "page.html")
    with pytest.raises(ka.InputError, match="comes second"):
        ka.write_report("page.html", est)
    with pytest.raises(ka.InputError, match="nowhere"):
        ka.write_report(est, tmp_path / "nowhere" / "page.html")
    assert list(tmp_path.iterdir()) == []


def test_the_allan_page_gives_the_sigma_of_a_reading_and_doubts_a_moving_sensor(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.2, 5000)
    assert ">0.2</td>" in text(ka.allan(noise, dt=0.01), tmp_path).replace("0.199", "0.2")
    noise[2000:3000] += 160 * np.sin(np.arange(1000) / 20)
    with pytest.warns(ka.KalmanacWarning, match="its motion, not its noise"):
        assert 'class="verdict warning"' in text(ka.allan(noise, dt=0.01), tmp_path)
