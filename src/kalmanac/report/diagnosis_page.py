"""The report of a diagnosis: what is wrong, the evidence, and what the repair changes."""

from dataclasses import replace

import numpy as np

from kalmanac.diagnostics.diagnosis.findings import Diagnosis, Finding
from kalmanac.diagnostics.innovations.battery import InnovationTests
from kalmanac.diagnostics.innovations.panels import whitened_panel
from kalmanac.estimation.batch.estimate import Estimate
from kalmanac.estimation.batch.panels import component_names
from kalmanac.figures import Band, Line, Panel, Rule
from kalmanac.figures.panel import Layer
from kalmanac.figures.preparing import is_vague
from kalmanac.report import estimate_page as parts
from kalmanac.report.page import Block, Evidence, Level, Note, Page, PageTable, Section, Verdict

_LEVELS: dict[str, Level] = {"healthy": "good", "usable": "warning", "unreliable": "bad"}
_BEFORE_AND_AFTER = "Each model's innovations, in units of the σ that it claims for them."


def diagnosis_page(diagnosis: Diagnosis, title: str) -> Page:
    """The verdict and the findings, the run of the given model, and that of the repaired one."""
    est, tests = diagnosis.estimate, diagnosis.tests
    findings: list[Block] = [
        *(_note(finding, diagnosis) for finding in diagnosis.findings),
        *(Note("Note", text) for text in diagnosis.notes),
    ]
    states = parts.states_section(est)
    tables: list[Block] = [parts.about_tests(tests), parts.table_of_tests(tests, "As given")]
    repair: list[Block] = []
    repaired, after = diagnosis.repaired, diagnosis.repaired_tests
    runs = {"innovation": est} if repaired is None else {"as given": est, "repaired": repaired}
    channels = parts.channels(runs)
    if repaired is not None and after is not None:
        worst = [(test.sensor, test.component or 0) for test in tests.failed]
        findings += [parts.memory_panels(*channels[key]) for key in worst if key in channels][:1]
        states = _with_repaired(states, repaired)
        repair = [whitened_panel(*channel) for channel in channels.values()]
        repair = [_comparison(tests, after), _BEFORE_AND_AFTER, *parts.at_most(repair)]
        tables.append(parts.table_of_tests(after, "Repaired"))
    sections = [
        Section("Findings", findings),
        states,
        *parts.innovation_sections(est, channels),
        Section("Before and after", repair),
        Section("Tests", tables if tests else []),
    ]
    timed = (finding for finding in diagnosis.findings if finding.time is not None)
    rules = [Rule(x=finding.time, label=finding.cause, color="alert") for finding in timed]
    return Page(
        title,
        [replace(s, blocks=[_ruled(block, rules) for block in s.blocks]) for s in sections],
        subtitle=parts.how_it_ran(est),
        verdict=Verdict(_LEVELS[diagnosis.grade], diagnosis.verdict, diagnosis.outcome),
        facts=parts.facts(est),
    )


def _note(finding: Finding, diagnosis: Diagnosis) -> Note:
    rivals = (f"The log cannot tell this from: {other.summary}" for other in finding.alternatives)
    said = finding.repaired or "repaired model" in finding.advice
    advice = finding.advice + " (This is not in the repaired model.)" * (not said)
    sure = "Confirmed by the real filter." if finding.confirmed else "Not confirmed."
    level, evidence = _LEVELS[diagnosis.grade], _evidence(finding, diagnosis)
    return Note(finding.summary, "\n".join([sure, *rivals]), advice, level, finding.cause, evidence)


def _evidence(finding: Finding, diagnosis: Diagnosis) -> list[Evidence]:
    """The plot that shows a fault: of its own sensor, or else of the one that fits worst."""
    est, place = diagnosis.estimate, (finding.sensor or "", finding.component)
    if finding.sensor not in est.sensors:
        if diagnosis.tests.passed:
            return []
        place = diagnosis.tests.failed[0].sensor, diagnosis.tests.failed[0].component
    name, component = place
    title = component_names(est.model, name, est.sensors[name].z.shape[1])[component or 0]
    if finding.frequency:
        return [Evidence("See the spectrum", f"Spectrum of {title}")]
    return [Evidence("See the innovations", f"Innovation of {title}", finding.time, finding.until)]


def _ruled(block: Block, rules: list[Rule]) -> Block:
    if isinstance(block, Panel) and block.link == "time":
        return replace(block, layers=[*block.layers, *rules])
    return block


def _with_repaired(section: Section, repaired: Estimate) -> Section:
    """Add the repaired model's estimate, once it has settled, to the panel of each state."""
    states, errors = repaired.model.states, repaired.model.error_states

    def compared(block: Block) -> Block:
        if not (isinstance(block, Panel) and block.title in states and block.title in errors):
            return block
        unsettled = np.logical_and.accumulate(is_vague(repaired.std[:, errors.index(block.title)]))
        x = np.where(unsettled, np.nan, repaired.x[:, states.index(block.title)])
        return replace(
            block, layers=[*map(_as_given, block.layers), Line(repaired.t, x, "repaired", color=0)]
        )

    return replace(section, blocks=[*map(compared, section.blocks)])


def _as_given(layer: Layer) -> Layer:
    """In the colour that the given model has wherever the two are compared."""
    if isinstance(layer, Line):
        return replace(layer, label="as given", color=1)
    return replace(layer, color=1) if isinstance(layer, Band) else layer


def _comparison(before: InnovationTests, after: InnovationTests) -> PageTable:
    rows = []
    for sensor in dict.fromkeys(test.sensor for test in before):
        both = before[sensor], after[sensor]
        nis = [next((t.statistic for t in own if t.name == "chi_squared"), np.nan) for own in both]
        failed = [sum(not test.passed for test in own) for own in both]
        rows.append([sensor, *(float(f"{ratio:.3g}") for ratio in nis), *failed])
    header = ["NIS ÷ expected, as given", "repaired", "tests failed, as given", "repaired"]
    return PageTable(["sensor", *header], rows)
