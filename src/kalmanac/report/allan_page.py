"""The report of an Allan deviation."""

import numpy as np

from kalmanac.diagnostics.noise.allan_deviation import Allan
from kalmanac.report.page import Note, Page, PageTable, Section


def allan_page(result: Allan, title: str) -> Page:
    """The noise terms of each column, and the curves that they were fitted to."""
    figures = np.column_stack([result.white, result.bias_instability, result.random_walk])
    rows = [
        [name, *(float(f"{value:.3g}") or "not seen" for value in row)]
        for name, row in zip(result.names, figures, strict=True)
    ]
    header = ["column", "white noise (unit·√s)", "bias instability (unit)", "random walk (unit/√s)"]
    slopes = (
        "White noise falls with a slope of −½, bias instability is the floor, and a random walk "
        "rises with a slope of ½. The longest times rest on few samples, as the band shows."
    )
    doubts = [Note("The fit is poor", text) for text in result._doubts]
    return Page(
        title,
        [
            Section("Noise", [*doubts, PageTable(header, rows)]),
            Section("Curves", [slopes, result._panels()]),
        ],
        subtitle=f"Sampled every {result.dt:.4g} s; averaged over up to {result.tau[-1]:.4g} s",
    )
