"""The report of a navigation run."""

from typing import Any

import numpy as np

from kalmanac.nav.ins.columns import seconds
from kalmanac.nav.ins.diagnosis import doubted
from kalmanac.nav.ins.solution import Navigation
from kalmanac.report.labels import clock_text, in_seconds
from kalmanac.report.page import Evidence, Level, Note, Page, PageTable, Section, Verdict, leads_to

_OUTAGE = 3.0  # s
_POOR = 10.0  # m: more than a receiver alone is usually off
_SIGMA = "Position uncertainty"
_RECEIVER = ("position", "pseudorange")


def track_page(nav: Navigation, name: str) -> Page:
    """How good the track is, what stood in its way, and the plots."""
    level = np.hypot(*nav.position_std[:, :2].T)
    times = seconds(nav.t)
    grade: Level = "bad" if nav.faults else "warning"
    notes = [
        Note(
            found.cause.replace("_", " ").capitalize(),
            found.summary,
            found.advice,
            level=grade,
            evidence=leads_to(_SIGMA, _stamp(nav, found.time)),
        )
        for found in nav.diagnose().findings
    ]
    sensors = [
        [sensor, len(seen.t), round(100 * doubted(seen.weight), 1)]
        for sensor, seen in nav.estimate.sensors.items()
    ]
    # The vague prior of the first rows is no news, but an outage is.
    worst = np.nanmax(level[times >= min(_heard(nav)[0] + _OUTAGE, times[-1])])
    if nav.faults:
        verdict = Verdict("bad", "The logs look wrong, so do not trust this track")
    else:
        verdict = Verdict(
            "warning" if notes or worst > _POOR else "good",
            f"Position within about {_metres(np.nanmedian(level))}, and {_metres(worst)} at worst",
            "This is the filter's own claim: its horizontal 1σ, once it has settled.",
        )
    moved = np.linalg.norm(nav.velocity[1:, :2], axis=1) * np.diff(times)
    facts = {
        "rows": f"{len(times):,}",
        "duration": f"{times[-1] - times[0]:,.1f} s",
        "distance": f"{np.nansum(moved):,.0f} m",
        "origin": "{:.5f}°, {:.5f}°".format(*nav.origin),
    }
    if nav.aligned_at is not None:
        late = round(1000 * nav.imu_delay[-1])
        facts[f"IMU stamps {'early' if late < 0 else 'late'} by"] = f"{abs(late)} ms"
    panels = nav._panels()
    return Page(
        f"Track of {name}",
        [
            Section("Findings", notes),
            Section("Map", panels[:1]),
            Section("Uncertainty", [panels[1], *_outages(nav, level)]),
            Section("Motion", panels[2:6]),
            Section(
                "Sensors", [PageTable(["sensor", "readings", "doubted (%)"], sensors), *panels[6:]]
            ),
        ],
        subtitle="Smoothed" if nav.estimate.smoothed else "Filtered",
        verdict=verdict,
        facts=facts,
        labels=in_seconds(nav.t),
    )


def _stamp(nav: Navigation, time: Any) -> Any:
    """A time as the plots have it. The filter counts dates as seconds since 1970."""
    if time is None or nav.t.dtype.kind != "M" or isinstance(time, np.datetime64):
        return time
    return np.datetime64(round(1000 * float(time)), "ms")


def _metres(length: float) -> str:
    return f"{length:.2g} m" if length < 10 else f"{length:,.0f} m"


def _heard(nav: Navigation) -> np.ndarray:
    """The times of the receiver's readings."""
    return next(nav.estimate.sensors[name].t for name in _RECEIVER if name in nav.model.sensors)


def _outages(nav: Navigation, level: np.ndarray) -> list[PageTable]:
    """A table of the receiver's silences, if it had any."""
    times = seconds(nav.t)
    heard = np.unique(np.r_[_heard(nav), times[-1]])
    rows = []
    for k in np.flatnonzero(np.diff(heard) > max(_OUTAGE, 3 * np.median(np.diff(heard[:100])))):
        during = level[(times >= heard[k]) & (times <= heard[k + 1])]
        figures = heard[k + 1] - heard[k], np.nanmax(during, initial=0.0)
        start, end = _stamp(nav, heard[k]), _stamp(nav, heard[k + 1])
        rows.append(
            [Evidence(clock_text(start), _SIGMA, start, end), *np.round(figures, 2).tolist()]
        )
    header = ["from", "lasting (s)", "largest horizontal σ (m)"]
    return [PageTable(header, rows, "Outages", folded=len(rows) > 10)] if rows else []
