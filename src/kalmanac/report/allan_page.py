"""The report of an Allan deviation."""

from dataclasses import replace
from typing import Any

from kalmanac.diagnostics.noise.allan_deviation import Allan
from kalmanac.files.logs.units import split_unit
from kalmanac.report.page import Note, Page, PageTable, Section, Verdict

_TERMS = (
    "These are the figures of a data sheet. White noise is a density, in the column's unit times "
    "√s, and is not the sigma of a reading. Bias instability is in the column's unit, and a random "
    "walk in that unit over √s."
)
_SLOPES = (
    "White noise falls with a slope of −½, bias instability is the floor, and a random walk "
    "rises with a slope of ½. The longest times rest on few samples, as the band shows."
)


def allan_page(result: Allan, title: str) -> Page:
    """What a model takes, the noise terms of each column, and the curves that they fit."""
    units = [split_unit(name)[1] for name in result.names]
    figures = zip(
        result.names, result.white, result.bias_instability, result.random_walk, strict=True
    )
    terms = [[name, *(_rounded(value) or "not seen" for value in row)] for name, *row in figures]
    header = ["column", "white noise density", "bias instability", "random walk"]
    to_copy = (
        f"Copy these into a model. Each sigma is in its column's unit, and the sensor's holds at "
        f"{1 / result.dt:.4g} readings a second. q is in that unit squared, a second."
    )
    if result.doubts:
        verdict = Verdict("warning", "These figures may not be the sensor's noise")
    else:
        verdict = Verdict("good", "The curves are those of a sensor at rest")
    curves = [
        replace(panel, y_label=panel.y_label + f" ({unit})" * bool(unit))
        for panel, unit in zip(result._panels(), units, strict=True)
    ]
    return Page(
        title,
        [
            Section("Findings", [Note("Was the sensor at rest?", text) for text in result.doubts]),
            Section("For a model", [to_copy, _for_a_model(result)]),
            Section("Noise", [_TERMS, PageTable(header, terms)]),
            Section("Curves", [_SLOPES, curves]),
        ],
        subtitle=f"Sampled every {result.dt:.4g} s; averaged over up to {result.tau[-1]:.4g} s",
        verdict=verdict,
    )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _for_a_model(result: Allan) -> PageTable:
    rows: list[list[Any]] = []
    for k, (name, sigma, walk) in enumerate(
        zip(result.names, result.sigma, result.random_walk, strict=True)
    ):
        rows.append([name, "the sensor", _rounded(sigma), None, None])
        for size, tau in result.lags(k):
            rows.append([name, "a gauss_markov block", _rounded(size), _rounded(tau), None])
        if walk:
            rows.append([name, "a random_walk block", None, None, _rounded(walk**2)])
    return PageTable(["column", "goes in", "sigma", "tau (s)", "q"], rows)
