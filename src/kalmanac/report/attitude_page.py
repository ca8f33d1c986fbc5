"""The report of an attitude run."""

from pathlib import Path

import numpy as np

from kalmanac.nav.ahrs.readout import FRAMES
from kalmanac.nav.ahrs.result import Attitude
from kalmanac.report.labels import in_seconds
from kalmanac.report.page import Note, Page, PageTable, Section, Verdict, leads_to

_POOR_TILT, _POOR_HEADING = 3.0, 10.0  # degrees
_TITLES = {
    "bias": "The magnetometer is not calibrated",
    "outliers": "The magnetic field was often disturbed",
    "time_offset": "The magnetometer is late",
    "jump": "The vertical was lost",
    "wrong_dynamics": "The gyro's scale is wrong",
}


def attitude_page(result: Attitude, name: str) -> Page:
    """How good the attitude is, what stood in its way, and the plots."""
    std, seconds = np.degrees(result.std), result.estimate.t
    tilt, heading = np.median(np.hypot(std[:, 0], std[:, 1])), np.median(std[:, 2])
    notes = [Note("Check the log", fault, level="bad") for fault in result.faults]
    if result.faults:
        verdict = Verdict("bad", "The log looks wrong, so do not trust this attitude")
    else:
        notes = [
            Note(_TITLES[f.cause], f.summary, f.advice, evidence=leads_to("Uncertainty", f.time))
            for f in result.diagnose().findings
        ]
        north = "heading" in result.model.sensors
        verdict = Verdict(
            "good" if tilt < _POOR_TILT and heading < _POOR_HEADING and not notes else "warning",
            f"Tilt within about {tilt:.1f}°"
            + (f", heading within about {heading:.1f}°" if north else "; north is not known"),
            "These are the filter's own claims: the medians of its 1σ.",
        )
    facts = {
        "rows": f"{len(seconds):,}",
        "duration": f"{seconds[-1]:,.1f} s",
        "at rest": f"{result.at_rest.mean():.0%}",
    }
    if "heading" in result.model.sensors:
        facts["field disturbed"] = f"{result.field_disturbed.mean():.0%}"
    else:
        notes.append(Note("No magnetometer", "Yaw counts from the first row, and drifts."))

    rows = [
        [f"about {axis}", *np.round([np.median(column), column.max()], 2).tolist()]
        for axis, column in zip(FRAMES[result.frame], std.T, strict=True)
    ]
    panels = result._panels()
    return Page(
        f"Attitude of {Path(name).name}",
        [
            Section("Findings", notes),
            Section("Orientation", panels[:3]),
            Section(
                "Uncertainty",
                [PageTable(["axis", "median σ (°)", "largest σ (°)"], rows), panels[3]],
            ),
            Section("Sensors", panels[4:]),
        ],
        subtitle=f"{'Smoothed' if result.estimate.smoothed else 'Filtered'}; "
        f"sensor to {'-'.join(FRAMES[result.frame])}",
        verdict=verdict,
        facts=facts,
        labels=in_seconds(result.t),
    )
