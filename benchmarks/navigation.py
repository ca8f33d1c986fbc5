"""INS/GNSS accuracy on real recordings, and speed against python-ins."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymap3d

import kalmanac as ka
from benchmarks.harness import race, recordings, show

LEVER_ARM = np.array([0.0, -0.05, 0.0])  # of the drive
PLACE = ["lat_deg", "lon_deg", "height"]


def load(folder: Path, *names: str) -> list[pd.DataFrame]:
    return [pd.read_csv(folder / f"{name}.csv.gz") for name in names]


def rms(rows) -> float:
    """Of the horizontal length of some north-east-down rows."""
    return float(np.sqrt(np.nanmean(np.sum(np.asarray(rows)[:, :2] ** 2, axis=1))))


def offsets(t, track, reference):
    """North, east and down from the reference to a track of lat_deg, lon_deg and height."""
    at = [np.interp(reference.t, t, column, np.nan, np.nan) for column in track]
    return np.column_stack(pymap3d.geodetic2ned(*at, *reference[PLACE].to_numpy().T))


def errors(nav, reference):
    return offsets(nav.t, (nav.lat_deg, nav.lon_deg, nav.height), reference)


def about_mean(rows) -> float:
    return rms(rows - np.nanmean(rows, axis=0))


def least_squares(ranges, reference, *, weighted):
    """The errors of each epoch solved by itself, with a clock for each constellation."""
    fixes = {}
    for t, rows in ranges.groupby("t"):
        clocks = pd.get_dummies(rows.sat.str[0]).to_numpy(float)
        satellites, z = rows[["sat_x", "sat_y", "sat_z"]].to_numpy(), rows.pseudorange.to_numpy()
        weights = 1 / rows.sd_pseudorange.to_numpy() if weighted else np.ones(len(z))
        position = np.zeros(3)
        for _ in range(6):
            distance = np.linalg.norm(position - satellites, axis=1)
            H = np.hstack([(position - satellites) / distance[:, None], clocks])
            position += np.linalg.lstsq(H * weights[:, None], (z - distance) * weights)[0][:3]
        fixes[t] = pymap3d.ecef2geodetic(*position)
    return offsets(list(fixes), np.transpose(list(fixes.values())), reference)


def with_outages(fixes, first: float):
    """The fixes without 15 s of each minute, and the last withheld fix of each outage."""
    since = (fixes.t - fixes.t[0] - first).round(3)
    withheld = (since > 0) & (since <= 495 - first) & (since % 60 > 0) & (since % 60 <= 15)
    return fixes[~withheld], fixes[withheld & (since % 60 == 15)]


def outage_errors(imu, fixes, *, middle=False, **options):
    """The antenna's errors and claimed sigmas at the end (or the middle) of all outages."""
    found, claimed = [], []
    for first in (60, 90):
        kept, scored = with_outages(fixes, first)
        scored = fixes.loc[scored.index - 30] if middle else scored
        nav = ka.nav.ins_gnss(imu, kept, lever_arm=LEVER_ARM, **options)
        rows = np.searchsorted(nav.t, scored.t)
        found.append(errors(nav, scored) + nav.rotation[rows].apply(LEVER_ARM))
        claimed.append(nav.position_std[rows])
    return np.vstack(found), np.vstack(claimed)


def drive(data: Path) -> None:
    imu, fixes = load(data / "drive", "imu", "gnss")
    for label, vehicle, target in (("drive", None, 9.9), ("drive as a car", "car", 5.0)):
        found, claimed = outage_errors(imu, fixes, vehicle=vehicle)
        show(f"{label}: after 15 s outages (m)", rms(found), at_most=target)
        apart = max(rms(found) / rms(claimed), rms(claimed) / rms(found))
        note = f"claims {rms(claimed):.2f} m"
        show(f"{label}: factor between claim and error", apart, at_most=2, note=note)
    found, claimed = outage_errors(imu, fixes, middle=True, vehicle="car", smooth=True)
    show(
        "drive as a car, smoothed: mid-outage (m)", rms(found), note=f"claims {rms(claimed):.2f} m"
    )


def three_satellites(imu, ranges, reference):
    """How far the error moves in 20 s with only the three highest satellites, and with none."""
    highest = ranges.groupby("sat").elevation.mean().nlargest(3).index
    drifts = {3: [], 0: []}
    for start in reference.t[0] + np.array([45, 65, 85]):
        clear = ~ranges.t.between(start, start + 20)
        ends = reference.iloc[np.searchsorted(reference.t, [start - 0.3, start + 19.6])]
        for count, found in drifts.items():
            nav = ka.nav.ins_gnss(imu, ranges[clear | ranges.sat.isin(highest[:count])])
            found.append(np.diff(errors(nav, ends), axis=0)[0])
    return rms(drifts[3]), rms(drifts[0])


def walk(data: Path) -> None:
    imu, ranges, reference = load(data / "walk", "imu", "ranges", "gnss")
    baseline = about_mean(least_squares(ranges, reference, weighted=True))
    show("walk: weighted least squares, about the mean (m)", baseline)
    tight = about_mean(errors(ka.nav.ins_gnss(imu, ranges), reference))
    show("walk: tightly coupled (m)", tight, at_most=0.66)
    alone = about_mean(errors(ka.nav.gnss(ranges), reference))
    show("walk: without the IMU (m)", alone, at_most=round(0.8 * baseline, 2))
    three, none = three_satellites(imu, ranges, reference)
    show("walk: 20 s with three satellites (m)", three, at_most=round(none, 2), note="coasting")


def berlin(data: Path) -> None:
    ranges, odometry, reference = load(data / "berlin", "ranges", "odometry", "reference")
    reference[PLACE] = np.transpose(pymap3d.ecef2geodetic(*reference[["x", "y", "z"]].to_numpy().T))
    baseline = rms(least_squares(ranges, reference, weighted=False))
    show("berlin: least squares (m)", baseline)
    for label, options, target in (
        ("ranges alone", {}, None),
        ("with odometry", {"odometry": odometry}, round(baseline / 2, 1)),
        ("with odometry, smoothed", {"odometry": odometry, "smooth": True}, None),
    ):
        nav = ka.nav.gnss(ranges, **options)
        note = f"claims {rms(nav.position_std):.1f} m"
        show(f"berlin: {label} (m)", rms(errors(nav, reference)), at_most=target, note=note)


def highway(data: Path) -> None:
    imu, fixes, odometry, reference = load(
        data / "comma2k19", "imu", "gnss", "odometry", "reference"
    )
    show("comma2k19: the fixes (m)", rms(offsets(fixes.t, fixes[PLACE].to_numpy().T, reference)))
    for clock in ("gnss", "imu"):
        nav = ka.nav.ins_gnss(imu, fixes, vehicle="car", odometry=odometry, clock=clock)
        show(f"comma2k19: as a car, on the {clock} clock (m)", rms(errors(nav, reference)))
    for axis, angle in zip(("roll", "pitch", "yaw"), nav.rpy.T, strict=True):
        error = np.interp(reference.t, nav.t, angle) - reference[axis]
        show(f"comma2k19: {axis} (°)", np.degrees(np.sqrt(np.mean(error**2))))


def _claimed(nav, reference, before=0.0):
    t = reference.t - before
    return np.column_stack([np.interp(t, nav.t, sd) for sd in nav.position_std.T[:2]])


def _outages(folder: Path, first: float = 45.0, end: float = np.inf, **options):
    """Errors and claims after 15 s without fixes, once a minute, in four staggered runs."""
    imu, fixes = load(folder, "imu", "gnss")
    since, found, claimed = (fixes.t - fixes.t[0]).round(3).to_numpy(), [], []
    for start in first + np.arange(0, 60, 15):
        starts = np.arange(start, min(end, since[-1] - 1) - 15, 60)[:, None]
        withheld = (since > starts) & (since <= starts + 15)
        nav = ka.nav.ins_gnss(imu, fixes[~withheld.any(axis=0)], **options)
        scored = fixes.iloc[[np.flatnonzero(rows)[-1] for rows in withheld]]
        found.append(errors(nav, scored))
        claimed.append(_claimed(nav, scored, 0.05))
    return rms(np.vstack(found)), rms(np.vstack(claimed))


def _at_rest(folder: Path):
    ranges, reference = load(folder, "ranges", "reference")
    nav = ka.nav.gnss(ranges)
    error = rms(errors(nav, reference))
    by_elevation = ranges.assign(sd_pseudorange=1 / np.sin(ranges.elevation))
    baseline = rms(least_squares(by_elevation, reference, weighted=True))
    show(f"{folder.name}: error over weighted least squares'", error / baseline, at_most=1.05)
    return error, rms(_claimed(nav, reference))


def other_receivers(data: Path) -> None:
    scores = {
        "x8_plane": _outages(data / "x8_plane", 270, 570),
        "quad": _outages(data / "quad"),
        "dresden_car": _outages(data / "dresden_car", vehicle="car"),
        **{name: _at_rest(data / name) for name in ("phone_duty", "mosaic_static", "geonet_30s")},
    }
    for name, (error, claim) in scores.items():
        note = f"{error:.2f} m, claims {claim:.2f} m"
        show(f"{name}: error over claim", error / claim, at_most=2.5, note=note)
    found, claimed = np.transpose(list(scores.values()))
    show("six recordings: geometric mean error (m)", np.exp(np.log(found).mean()), at_most=7.5)
    show("six recordings: median error over claim", np.median(found / claimed), at_least=0.5)


def live(data: Path) -> None:
    """The drive as a car, a sample at a time. The time includes the fixes and the loop."""
    imu, fixes = load(data / "drive", "imu", "gnss")
    vectors = (imu.filter(like=sensor).to_numpy().copy("C") for sensor in ("gyro", "accel"))
    samples, found, costs = list(zip(imu.t.tolist(), *vectors, strict=True)), [], []
    for first in (60, 90):
        kept, scored = with_outages(fixes, first)
        due = dict(
            zip(np.searchsorted(imu.t, kept.t).tolist(), kept.to_dict("records"), strict=True)
        )
        ends = dict(
            zip(np.searchsorted(imu.t, scored.t).tolist(), scored[PLACE].values, strict=True)
        )
        nav, start = ka.nav.Navigator(lever_arm=LEVER_ARM, vehicle="car"), time.process_time()
        for k, sample in enumerate(samples):
            nav.imu(*sample)
            if k in due:
                nav.fix(**due[k])
            if k in ends:
                offset = pymap3d.geodetic2ned(nav.lat_deg, nav.lon_deg, nav.height, *ends[k])
                found.append(offset + nav.rotation.apply(LEVER_ARM))
        costs.append((time.process_time() - start) / len(samples))
    show("Navigator, as a car: after 15 s outages (m)", rms(found), at_most=3)
    show("Navigator: µs a sample", 1e6 * min(costs), at_most=20)


def python_ins(imu, fixes, first_rpy):
    """Its 15-state filter on positions, given the first attitude. Returns the trajectory."""
    from pyins import filters, measurements, strapdown
    from pyins.inertial_sensor import EstimationModel

    rows = imu.set_index("t")
    positions = fixes.set_index("t")[PLACE].set_axis(["lat", "lon", "alt"], axis=1)
    start = pd.Series(
        [*positions.iloc[0], 0.0, 0.0, 0.0, *np.degrees(first_rpy)],
        ["lat", "lon", "alt", "VN", "VE", "VD", "roll", "pitch", "heading"],
        name=rows.index[0],
    )
    return filters.run_feedback_filter(
        start,
        *(1.0, 0.1, 2.0, 5.0),
        strapdown.compute_increments_from_imu(rows, "rate"),
        EstimationModel(bias_sd=0.005, noise=0.002, bias_walk=3e-5),
        EstimationModel(bias_sd=0.15, noise=0.02, bias_walk=5e-4),
        [measurements.Position(positions, 0.02, LEVER_ARM)],
    ).trajectory


def speed(data: Path, cut: float = 100.0) -> None:
    """Ours runs the whole drive. python-ins would take minutes, so its time on a cut is scaled."""
    imu, fixes = load(data / "drive", "imu", "gnss")
    fixes = fixes[["t", *PLACE, "sd_n", "sd_e", "sd_d"]]
    start = time.perf_counter()
    ka.nav.ins_gnss(imu, fixes, lever_arm=LEVER_ARM)
    show("drive, positions only: first call, which compiles (s)", time.perf_counter() - start)
    seconds, found = race({"ours": lambda: ka.nav.ins_gnss(imu, fixes, lever_arm=LEVER_ARM)})
    nav, part = found["ours"], imu[imu.t < imu.t[0] + cut]
    python_ins(imu[:200], fixes, nav.rpy[0])  # It compiles too.
    start = time.perf_counter()
    theirs = python_ins(part, fixes, nav.rpy[0])
    whole = (time.perf_counter() - start) * len(imu) / len(part)
    theirs = theirs[["lat", "lon", "alt"]].set_axis(PLACE, axis=1).assign(t=theirs.index)
    show("distance between the two tracks (m)", rms(errors(nav, theirs)), at_most=0.2)
    note = f"{seconds['ours']:.2f} s with alignment, against {whole:.0f} s"
    show("times as fast as python-ins", whole / seconds["ours"], at_least=100, note=note)


def main() -> None:
    if data := recordings():
        for part in (speed, drive, live, walk, berlin, highway, other_receivers):
            part(data)
