"""The report of a diagnosis: what is wrong, the evidence, and what the repair changes."""

from dataclasses import replace

import numpy as np

from kalmanac.diagnostics.findings import Diagnosis, Finding
from kalmanac.diagnostics.innovations.battery import InnovationTests, innovation_tests
from kalmanac.diagnostics.innovations.panels import whitened_panel
from kalmanac.estimation.estimate import Estimate
from kalmanac.figures import Line, Panel, Rule
from kalmanac.report import estimate_page as parts
from kalmanac.report.page import Block, Note, Page, Section, Table, Verdict


def diagnosis_page(diagnosis: Diagnosis, title: str) -> Page:
    """The verdict and the findings, the run of the given model, and that of the repaired one."""
    est, repaired, tests = diagnosis.estimate, diagnosis.repaired, diagnosis.tests
    findings: list[Block] = [*map(_note, diagnosis.findings), *parts.caveats(tests)]
    states, after = parts.states_section(est), None
    repair: list[Block] = []
    if repaired is not None:
        after = innovation_tests(repaired, false_alarm=tests.false_alarm)
        channels = parts.channels({"as given": est, "repaired": repaired})
        worst = [(t.sensor, t.component or 0) for t in tests.failed]
        findings += [parts.memory_panels(*channels[key]) for key in worst if key in channels][:1]
        states = _with_repaired(states, repaired)
        for channel in channels.values():
            repair += [whitened_panel(*channel), parts.memory_panels(*channel)]
        repair = [_comparison(tests, after), *parts.at_most(repair)]
    tables: list[Block] = [parts.about_tests(tests), parts.table_of_tests(tests, "As given")]
    tables += [parts.table_of_tests(after, "Repaired")] if after else []
    sections = [
        Section("Findings", findings),
        states,
        *parts.innovation_sections(est),
        Section("Before and after", repair),
        Section("Tests", tables if tests else []),
    ]
    rules = [Rule(x=f.time, label=f.cause, color="alert") for f in diagnosis.findings if _timed(f)]
    return Page(
        title,
        [replace(s, blocks=[_ruled(block, rules) for block in s.blocks]) for s in sections],
        subtitle=parts.how_it_ran(est),
        verdict=_verdict(diagnosis, after),
        facts=parts.facts(est),
    )


def _verdict(diagnosis: Diagnosis, after: InnovationTests | None) -> Verdict:
    tests, count = diagnosis.tests, len(diagnosis.findings)
    if diagnosis.consistent and not count:
        return parts.verdict(tests)
    detail = f"{len(tests.failed)} of {len(tests)} innovation tests fail."
    if tests.passed:
        detail = "The innovation tests pass, and would not have shown it."
    if after is not None:
        left = f"still fails {len(after.failed)}" if after.failed else "passes every one"
        detail += f" The repaired model {left}."
    found = f"{count} fault{'s' * (count > 1)} found" if count else "no cause was found"
    if diagnosis.consistent:
        return Verdict("warning", f"The model fits this log, but: {found}", detail)
    return Verdict("bad", f"The model does not fit this log: {found}", detail)


def _note(finding: Finding) -> Note:
    return Note(finding.summary, advice=finding.advice, level="bad")


def _timed(finding: Finding) -> bool:
    return finding.time is not None


def _ruled(block: Block, rules: list[Rule]) -> Block:
    if isinstance(block, Panel) and block.link == "time":
        return replace(block, layers=[*block.layers, *rules])
    return block


def _with_repaired(section: Section, repaired: Estimate) -> Section:
    """Add the repaired model's estimate to the panel of each state that it kept."""
    lines = {
        name: Line(repaired.t, x, "repaired model", color=2)
        for name, x in zip(repaired.model.states, repaired.x.T, strict=True)
    }
    blocks = [
        replace(b, layers=[*b.layers, lines[b.title]])
        if isinstance(b, Panel) and b.title in lines
        else b
        for b in section.blocks
    ]
    return replace(section, blocks=blocks)


def _comparison(before: InnovationTests, after: InnovationTests) -> Table:
    rows = []
    for sensor in dict.fromkeys(test.sensor for test in before):
        both = before[sensor], after[sensor]
        nis = [next((t.statistic for t in own if t.name == "chi_squared"), np.nan) for own in both]
        failed = [sum(not test.passed for test in own) for own in both]
        rows.append([sensor, *(float(f"{ratio:.3g}") for ratio in nis), *failed])
    header = ["NIS ÷ expected, as given", "repaired", "tests failed, as given", "repaired"]
    return Table(["sensor", *header], rows)
