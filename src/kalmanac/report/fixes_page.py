"""The report of a track that was smoothed from fixes alone."""

import numpy as np

from kalmanac.estimation.batch.panels import band, time_panel
from kalmanac.figures import Line, Marks, Panel
from kalmanac.figures.panel import Layer
from kalmanac.nav.ins.columns import seconds
from kalmanac.nav.ins.track_panels import course_layers
from kalmanac.nav.track.fix_track import FixTrack
from kalmanac.report.labels import clock_text, in_seconds
from kalmanac.report.page import Block, Evidence, Note, Page, PageTable, Section, Verdict

_MISSES = "Distance of each fix from the track"
_MANY, _MOST_LISTED = 0.05, 200
_POOR = 10.0  # m


def fixes_page(track: FixTrack, name: str) -> Page:
    """The map, the jumps and the gaps, and the speed and height."""
    t, times = track.t, seconds(track.t)
    level = np.hypot(*track.position_std[:, :2].T)
    miss = np.linalg.norm(track.fixes - track.position, axis=1)
    steps = np.diff(times)
    gaps = np.flatnonzero(steps > max(10 * np.median(steps[steps > 0]), 10))
    findings: list[Block] = []
    if count := int(track.rejected.sum()):
        rows = np.sort(np.argsort(-miss * track.rejected)[: min(count, _MOST_LISTED)])
        listed = [[Evidence(clock_text(t[k]), _MISSES, t[k]), round(miss[k], 1)] for k in rows]
        caption = f"{count:,} rejected as jumps" + f"; the {len(rows)} largest" * (
            len(rows) < count
        )
        findings.append(PageTable(["time", "off by (m)"], listed, caption, folded=count > 10))
    if len(gaps):
        spans = [[Evidence(clock_text(t[k]), "Speed", t[k], t[k + 1]), steps[k]] for k in gaps]
        caption = f"{len(gaps):,} gaps, across which the track is only a guess"
        findings.append(
            PageTable(["from", "lasting (s)"], spans[:_MOST_LISTED], caption, len(gaps) > 10)
        )
    if is_rough := count > _MANY * len(t):
        advice = "Check on the map that the track follows the right ones."
        findings.insert(0, Note(f"{count / len(t):.0%} of the fixes were rejected", "", advice))
    source = "the log states" if track.is_stated else "a plain receiver has under open sky"
    verdict = Verdict(
        "warning" if is_rough or len(gaps) or level.max() > _POOR else "good",
        f"Position within about {np.median(level):.2g} m, and {level.max():.3g} m at worst",
        f"This is a claim, as a horizontal 1σ. Smoothing removes the scatter of the fixes, "
        f"{track.scatter:.2g} m. Their slow error is taken to be what {source}.",
    )
    # At a stop the estimate creeps by its own noise, which is no distance.
    moving = track.speed > 2 * track.velocity_std[:, 0]
    moved = np.linalg.norm(np.diff(track.position, axis=0), axis=1)
    facts = {
        "fixes": len(t),
        "rejected": count,
        "duration": f"{times[-1] - times[0]:,.0f} s",
        "distance": f"{moved[moving[1:] | moving[:-1]].sum():,.0f} m",
        "top speed": f"{track.speed.max():.3g} m/s",
        "origin": "{:.5f}°, {:.5f}°".format(*track.origin),
    }
    speed: list[Layer] = [
        band(t, track.speed, track.velocity_std[:, 0]),
        Line(t, track.speed, "estimate"),
    ]
    motion = [time_panel("Speed", speed, "m/s")]
    if np.isfinite(track.height).any():
        height: list[Layer] = [Marks(t, track.fix_height, "fixes", color="muted")]
        height += [
            band(t, track.height, track.position_std[:, 2]),
            Line(t, track.height, "estimate"),
        ]
        motion.append(time_panel("Height", height, "m"))
    doubt = [
        time_panel(_MISSES, _fixes(track, t, miss, {}), "m"),
        time_panel("Horizontal uncertainty (1σ)", [Line(t, level)], "m"),
    ]
    north, east = track.position.T
    layers = [
        *_fixes(track, track.fixes[:, 1], track.fixes[:, 0], {"time": t}),
        *course_layers(t, east, north, level),
    ]
    chart = Panel("Track", layers, x_label="east (m)", y_label="north (m)", equal_aspect=True)
    return Page(
        f"Track of {name}",
        [
            Section("Map", [chart]),
            Section("Findings", findings),
            Section("Motion", motion),
            Section("Uncertainty", doubt),
        ],
        subtitle="Smoothed from fixes alone",
        verdict=verdict,
        facts=facts,
        labels=in_seconds(t),
    )


def _fixes(
    track: FixTrack, x: np.ndarray, y: np.ndarray, hover: dict[str, np.ndarray]
) -> list[Layer]:
    def marks(rows: np.ndarray, label: str, color: str, cross: bool) -> Marks:
        own = {key: values[rows] for key, values in hover.items()}
        return Marks(x[rows], y[rows], label, color=color, cross=cross, hover=own)

    jumps = [marks(track.rejected, "rejected", "alert", True)] if track.rejected.any() else []
    return [marks(~track.rejected, "fixes", "muted", False), *jumps]
