"""The report of a filtered or smoothed log, and the parts that a diagnosis shares with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from kalmanac.diagnostics.innovations import panels as pictures
from kalmanac.diagnostics.innovations.battery import (
    UNGATED,
    InnovationTests,
    Test,
    innovation_tests,
)
from kalmanac.diagnostics.innovations.scores import components
from kalmanac.diagnostics.innovations.severity import is_slight
from kalmanac.diagnostics.innovations.whitened import whiten
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.panels import component_names, innovation_panels, state_panels
from kalmanac.figures import Marks, Panel
from kalmanac.figures.panel import Layer
from kalmanac.model.model import space_of
from kalmanac.report.labels import clock_text
from kalmanac.report.page import Badge, Block, Evidence, Note, Page, PageTable, Section, Verdict

Channels = Mapping[tuple[str, int], tuple[str, pictures.Runs]]

# A browser needs about a tenth of a second for each plot.
_MOST_PANELS = 40
_MOST_LISTED = 100
_CHANCE = 0.01  # that a healthy log has a reading which is called wild
_SYMPTOMS = {
    "mean": "the innovations are off centre",
    "whiteness": "the innovations are correlated in time",
    "covariance": "the innovations do not have the covariance claimed",
    "largest": "a reading is too wild to be chance",
    "spectrum": "the spectrum has a peak",
    "cross_spectrum": "two channels share a disturbance",
    "rejections": "the gate rejects too many readings",
}


def estimate_page(est: Estimate, title: str) -> Page:
    """Whether the innovations bear the model out, the states, and the innovations."""
    if est.x.ndim == 3:
        why = f"This estimate holds {len(est.x):,} series. Filter one on its own to have it tested."
        untested = Verdict("warning", "Not tested", why)
        return Page(title, [states_section(est)], subtitle=how_it_ran(est), verdict=untested)
    tests = innovation_tests(est)
    slight = not tests.passed and is_slight(est)
    notes = [
        replace(_symptoms(sensor, tests, est), level="warning" if slight else "bad")
        for sensor in dict.fromkeys(t.sensor for t in tests.failed)
    ]
    return Page(
        title,
        [
            Section("Findings", [*notes, *caveats(tests)]),
            states_section(est),
            *innovation_sections(est, channels({"innovation": est})),
            Section("Tests", [about_tests(tests), table_of_tests(tests)] if tests else []),
        ],
        subtitle=how_it_ran(est),
        verdict=verdict(tests, slight),
        facts=facts(est),
    )


def verdict(tests: InnovationTests, slight: bool) -> Verdict:
    """What the tests alone can say."""
    if not tests:
        return Verdict("warning", "Not tested", "There are too few readings to judge the model.")
    if slight:
        detail = (
            f"{len(tests.failed)} of {len(tests)} innovation tests fail, but by so little that the "
            "bands below are about right. Run kalmanac diagnose (or ka.diagnose) for the cause."
        )
        return Verdict("warning", "The model nearly fits this log", detail)
    if not tests.passed:
        detail = (
            f"{len(tests.failed)} of {len(tests)} innovation tests fail, so the bands below may "
            "mislead. Run kalmanac diagnose (or ka.diagnose) for the cause and a repaired model."
        )
        return Verdict("bad", "The model does not fit this log", detail)
    detail = f"All {len(tests)} innovation tests pass."
    return Verdict("warning" if caveats(tests) else "good", "The model fits this log", detail)


def _symptoms(sensor: str, tests: InnovationTests, est: Estimate) -> Note:
    """A card for one sensor. A wrong size comes first: it is what makes the bands untrue."""
    failed = [test for test in tests.failed if test.sensor == sensor]
    failed.sort(key=lambda test: test.name != "chi_squared")
    lines = [f"{_name(test).capitalize()} test: {test.detail}{_where(test)}." for test in failed]
    leads = list({lead.text: lead for lead in (_evidence(t, est) for t in failed)}.values())
    return Note(f"{sensor}: {_symptom(failed[0])}", "\n".join(lines), level="bad", evidence=leads)


def _evidence(test: Test, est: Estimate) -> Evidence:
    """The plot on which a failed test can be seen."""
    seen = est.sensors[test.sensor]
    j = test.component or 0
    title = component_names(est.model, test.sensor, seen.z.shape[1])[j]
    if kind := {"whiteness": "Autocorrelation", "spectrum": "Spectrum"}.get(test.name):
        return Evidence(f"See the {kind.lower()}", f"{kind} of {title}")
    if test.name == "largest":
        worst = seen.t[np.abs(_scores(seen)[:, j]).argmax()]
        return Evidence("See the wildest reading", f"Innovation of {title}", worst)
    return Evidence("See the innovations", f"Innovation of {title}")


def _symptom(test: Test) -> str:
    if test.name != "chi_squared":
        return _SYMPTOMS[test.name]
    return "the filter is overconfident" if test.statistic > 1 else "the filter is too cautious"


def _name(test: Test) -> str:
    return test.name.replace("_", "-")


def _where(test: Test) -> str:
    return "" if test.component is None else f" ({test.channel})"


def caveats(tests: InnovationTests) -> list[Note]:
    """What qualifies a verdict."""
    notes = [Note(f"{name}: not tested", "It has too few readings.") for name in tests.untested]
    return notes + [Note("The gates are too tight", UNGATED)] * tests.ungated


def how_it_ran(est: Estimate) -> str:
    """A line for under the title."""
    kind = "Smoothed" if est.smoothed else "Filtered"
    return f"{kind} in the {est.form} form, from {_stamp(est.t[0])} to {_stamp(est.t[-1])}"


def _stamp(t: Any) -> str:
    if isinstance(t, np.datetime64):
        return str(np.datetime_as_string(t.astype("datetime64[s]"), "auto")).replace("T", " ")
    return f"{t:.6g}" if abs(t) < 1e6 else f"{t:.0f}"


def facts(est: Estimate) -> dict[str, Any]:
    """The size of the run, in a few figures."""
    seen = est.sensors.values()
    return {
        "rows": len(est.t),
        "states": len(est.model.states),
        "sensors": len(seen),
        "readings": sum(int((~np.isnan(s.z)).any(axis=1).sum()) for s in seen),
        "rejected": sum(int(s.rejected.sum()) for s in seen),
        "log-likelihood": f"{est.loglik:,.1f}",
    }


def about_tests(tests: InnovationTests) -> str:
    """What a pass means."""
    return (
        "With a right model, any of these tests fails in at most "
        f"{100 * tests.false_alarm:g}% of logs: each must have p below "
        f"{tests.false_alarm / max(len(tests), 1):.2g} to fail."
    )


def table_of_tests(tests: InnovationTests, caption: str = "") -> PageTable:
    """A row for each test."""
    rows = [
        [
            test.sensor,
            _name(test),
            Badge("pass", "good") if test.passed else Badge("fail", "bad"),
            f"{test.p_value:.2g}" if test.p_value > 1e-99 else "< 1e-99",
            test.detail + _where(test),
        ]
        for test in tests
    ]
    return PageTable(["sensor", "test", "result", "p", "what was seen"], rows, caption)


def states_section(est: Estimate) -> Section:
    """Each state with its band, over the readings that measure it directly."""
    panels = state_panels(est)
    if est.x.ndim == 2:
        panels = [replace(p, layers=[*_readings_of(est, p.title), *p.layers]) for p in panels]
    angles = [est.model.states[i] for i in space_of(est.model).angles]
    panels = [replace(p, period=2 * np.pi) if p.title in angles else p for p in panels]
    return Section("Estimates", at_most(panels))


def _readings_of(est: Estimate, state: str) -> list[Marks]:
    if state not in est.model.states:
        return []
    alone, marks = np.array(est.model.states) == state, []
    for name, seen in est.sensors.items():
        sensor = est.model.sensors[name]
        if sensor.H is not None and sensor.H.ndim == 2 and sensor.D is None:
            for j in np.flatnonzero((alone == sensor.H).all(axis=1)):
                kept = ~seen.rejected
                marks.append(Marks(seen.t[kept], seen.z[kept, j], name, color="muted"))
                marks += _crosses(seen.t, seen.z[:, j], seen.rejected, "rejected", fitted=False)
                marks += _crosses(seen.t, seen.z[:, j], _is_wild(seen)[:, j], "wild")
    return marks


def _scores(seen: Any) -> Any:
    """Innovations in their own sigmas, (T, m); 0 where there is none."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(seen.innovation / np.sqrt(np.diagonal(seen.S, axis1=1, axis2=2)))


def _is_wild(seen: Any) -> Any:
    """Readings that were used, though they lie further out than chance or a wrong scale allows."""
    scores = np.abs(_scores(seen))
    limit = -special.ndtri(_CHANCE / 2 / max(scores.size, 100))
    usual = [np.median(own[own > 0]) / 0.6745 if own.any() else 1.0 for own in scores.T]
    return (scores > limit * np.maximum(usual, 1)) & ~seen.rejected[:, None]


def _crosses(t: Any, y: Any, rows: Any, label: str, *, fitted: bool = True) -> list[Marks]:
    """A blunder that was rejected would flatten the plot, so it is not `fitted`."""
    color = "alert" if label == "rejected" else 3
    marks = Marks(
        t[rows], y[rows], f"{label} ({rows.sum():,})", color=color, cross=True, fitted=fitted
    )
    return [marks] if rows.any() else []


def _unflattening(seen: Any, j: int) -> Callable[[Layer], Layer]:
    """Takes rejected innovations out of the view's reckoning, if they dwarf all the others."""
    sizes = np.nan_to_num(np.abs(seen.innovation[:, j]))
    fits = bool(sizes.max(initial=0) < 20 * sizes[~seen.rejected].max(initial=0))
    return lambda layer: (
        replace(layer, fitted=fits) if isinstance(layer, Marks) and layer.cross else layer
    )


def _marked_innovations(est: Estimate) -> tuple[list[Panel], list[Block]]:
    """The innovations with the wild ones crossed, and a list of those and the rejected."""
    panels, found, total = {p.title: p for p in innovation_panels(est)}, [], 0
    for name, seen in est.sensors.items():
        wild, scores = _is_wild(seen), _scores(seen)
        titles = component_names(est.model, name, wild.shape[1])
        for j, title in enumerate(f"Innovation of {title}" for title in titles):
            if title in panels:
                crosses = _crosses(seen.t, seen.innovation[:, j], wild[:, j], "wild")
                panels[title] = replace(
                    panels[title],
                    layers=[*map(_unflattening(seen, j), panels[title].layers), *crosses],
                )
        rows = np.flatnonzero(wild.any(axis=1) | seen.rejected)
        total += len(rows)
        for k in rows[np.argsort(-np.abs(scores[rows]).max(axis=1))[:_MOST_LISTED]]:
            j = np.abs(scores[k]).argmax()
            fate = (
                Badge("rejected", "bad") if seen.rejected[k] else Badge("wild, but used", "warning")
            )
            when = Evidence(clock_text(seen.t[k]), f"Innovation of {titles[j]}", seen.t[k])
            found.append((when, titles[j], seen.z[k, j], round(scores[k, j], 1), fate))
    listed = sorted(found, key=lambda row: -abs(row[3]))[:_MOST_LISTED]
    listed.sort(key=lambda row: row[0].time)
    caption = f"Wild and rejected readings: {total:,}" + f", of which the {len(listed)} largest" * (
        total > len(listed)
    )
    table = PageTable(
        ["time", "sensor", "reading", "off by (σ)", "fate"], listed, caption, folded=total > 10
    )
    return list(panels.values()), [table] if total else []


def innovation_sections(est: Estimate, runs: Channels) -> list[Section]:
    """The innovations against time, and the autocorrelation and spectrum of each run."""
    about_time = (
        "Each reading less its prediction. With a right model they scatter evenly about zero, "
        "and about 3 in 1,000 leave the band. A wild one lies too far out for chance."
    )
    about_memory = (
        "With a right model, one innovation says nothing of the next. Positive autocorrelation "
        "means a sluggish filter, and negative one that chases noise. A peak above the dashed "
        "line is a periodic signal or, at the far left, a drift."
    )
    in_time, listed = _marked_innovations(est)
    pairs = [memory_panels(*found) for found in runs.values()]
    return [
        Section("Innovations", [about_time, *listed, *at_most(in_time)] if in_time else []),
        Section("Autocorrelation and spectrum", [about_memory, *at_most(pairs)] if pairs else []),
    ]


def channels(runs: Mapping[str, Estimate]) -> Channels:
    """For each component that can be tested: its title, and each run's stamps and innovations."""
    found: dict[tuple[str, int], tuple[str, dict[str, Any]]] = {}
    for label, est in runs.items():
        for name, seen in est.sensors.items():
            e = whiten(seen).e
            titles = component_names(est.model, name, e.shape[1])
            for j, values in components(e):
                _, own = found.setdefault((name, j), (titles[j], {}))
                own[label] = seen.t[~np.isnan(e[:, j])], values
    return found


def memory_panels(title: str, runs: pictures.Runs) -> list[Panel]:
    """Autocorrelation and spectrum, to stand side by side."""
    return [pictures.autocorrelation_panel(title, runs), pictures.spectrum_panel(title, runs)]


def at_most(blocks: Sequence[Block]) -> list[Block]:
    """As many plots as a browser draws with ease, and a word on the rest."""
    rest = len(blocks) - _MOST_PANELS
    return [*blocks[:_MOST_PANELS], *[f"{rest:,} more are not drawn."] * (rest > 0)]
