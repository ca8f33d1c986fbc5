from collections.abc import Mapping
from typing import Annotated, Any

import typer

from kalmanac.cli.navigation import (
    Axes,
    Columns,
    CourseUnit,
    Every,
    Position,
    SpeedUnit,
    TrackOutput,
    Unit,
    check_track_outputs,
)
from kalmanac.cli.options import Reading, Report, reads_logs

_DAY = 86_400.0


@reads_logs
def command(
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG",
            help="One log that holds an IMU and fixes, or one for each sensor (`gyro=FILE` says "
            "whose it is). Fixes may be NMEA or GPX. Pseudoranges need no IMU, and may be raw: "
            "RINEX observations or a GnssLogger file, with RINEX navigation files.",
        ),
    ],
    output: TrackOutput = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later rows too.")] = False,
    vehicle: Annotated[
        str | None, typer.Option(metavar="car", help="Use stops, and the absence of sideslip.")
    ] = None,
    lever_arm: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="From the IMU to the antenna, in metres.")
    ] = None,
    odometry: Annotated[
        str | None, typer.Option(metavar="LOG", help="A log of speed, and perhaps yaw_rate.")
    ] = None,
    shift: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Add this to the stamps of the IMU and the odometer."),
    ] = None,
    every: Every = None,
    report: Report = None,
    gyro: Columns = None,
    accel: Columns = None,
    gyro_unit: Unit = None,
    accel_unit: Unit = None,
    axes: Axes = None,
    position: Position = None,
    speed_unit: SpeedUnit = None,
    course_unit: CourseUnit = None,
    *,
    reading: Reading,
) -> None:
    """Estimate a track from an IMU and GNSS, with nothing to tune.

    Writes the time, latitude, longitude and height, the velocity north, east and down, roll,
    pitch and yaw in radians, the standard deviation of each, and the IMU's biases. Units and
    axes that nobody states are found from gravity and the motion, with a word.

    Example:

        kalmanac ins flight.ulg -o track.csv --report track.html
        kalmanac ins imu.csv gnss.nmea --vehicle car --lever-arm 0,0,-1.2 -o track.gpx --every 1
        kalmanac ins imu.csv ranges.csv --smooth -o track.csv --report track.html
        kalmanac ins rover.obs base.nav -o track.gpx
        kalmanac ins ranges.csv --odometry wheels.csv -o track.geojson
    """
    import kalmanac as ka
    from kalmanac.errors import InputError
    from kalmanac.files import tracks
    from kalmanac.files.feeding import rig
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.logs import names
    from kalmanac.files.logs.imu_columns import has_sensor
    from kalmanac.files.tables import write_table

    inputs = [*log_paths(logs), *([odometry] if odometry else [])]
    for_map = check_track_outputs(output, report, every, inputs)
    arm = _vector(lever_arm or "0,0,0")
    stamped = {name: value for name, value in reading.items() if name != "rate"}
    wanted = ["imu", "gnss", "odometry"]
    raw, raw_name, logs = _raw_ranges(logs)
    several = len(logs) > 1 or raw is not None
    found = rig.sources(logs[:1], reading if several or "rate" in reading else stamped, wanted)
    found += rig.sources([log for log in logs[1:] if log != logs[0]], stamped, wanted)
    ranges = [source for source in found if "pseudorange" in source.log]
    others = [source for source in found if source not in ranges]
    imu = None
    if gyro or (others and (len(found) > 1 or raw or has_sensor(found[0].log, "gyro"))):
        stated = {"gyro": gyro, "accel": accel}, {"gyro": gyro_unit, "accel": accel_unit}
        imu = rig.find_imu(others or found, *stated, reading)
        # A log that holds everything has one clock.
        others = [imu.source if s.log.name == imu.source.log.name else s for s in others]
    gnss: Any = rig.find_fixes(others, position, speed_unit, course_unit)
    if bool(ranges) + bool(raw) + (gnss is not None) > 1:
        raise InputError("Give fixes or pseudoranges, not both.")
    if not (ranges or raw) and gnss is None:
        raise InputError(
            f"{found[-1].log.name} has neither fixes (lat_deg, lon_deg, height) nor ranges (sat, "
            f"pseudorange, sat_x, sat_y, sat_z). It has {names.listed(found[-1].log.columns)}. "
            "Name the fixes with --position LAT,LON; for an IMU alone, use kalmanac attitude."
        )
    gnss = ranges[0].log if ranges else raw or gnss
    if raw and (_stamps(imu.source.log).dtype.kind == "M" if imu else for_map and not odometry):
        gnss = raw | {"t": raw["utc"]}  # A dated IMU, and a map, count in UTC.
    clock, wheels = _stamps(gnss) if ranges else gnss["t"], None
    odometers = [source for source in found if source.label == "odometry"]
    for source in (rig.sources([odometry], stamped, ["odometry"]) if odometry else odometers)[:1]:
        wheels = {"t": _on_clock(source.log, clock, shift)}
        wheels |= rig.odometry_columns(source.log, speed_unit)
    if imu:
        is_named = bool(gyro or accel)
        rows = _imu_table(
            imu, _on_clock(imu.source.log, clock, shift), gnss, wheels, axes, is_named
        )
        result = ka.nav.ins_gnss(
            rows, gnss, lever_arm=arm, vehicle=vehicle, odometry=wheels, smooth=smooth
        )
    elif not (ranges or raw):
        raise InputError(
            f"{logs[0]} holds fixes, which need an IMU: kalmanac ins IMU GNSS. To smooth them "
            f"alone: kalmanac track {logs[0]}"
        )
    elif vehicle or lever_arm or accel or gyro_unit or accel_unit or axes:
        raise InputError("--vehicle, --lever-arm, --gyro and --accel need an IMU log.")
    else:
        result = ka.nav.gnss(gnss, odometry=wheels, smooth=smooth)

    if output and for_map:
        tracks.write_track(result, output, every=every, inputs=inputs)
    else:
        write_table(output, result.to_frame()[tracks.thinned(result, every)], inputs=inputs)
    if report:
        from kalmanac.report.track_page import track_page

        track_page(result, rig.file_names(raw_name or logs[-1:])).write(report, inputs=inputs)


def _raw_ranges(logs: list[str]) -> tuple[Any, list[str], list[str]]:
    """The ranges of the raw files among the logs, or None; their file; and the other logs."""
    from kalmanac.errors import InputError
    from kalmanac.files.gnss.reader import raw_kind, read_ranges

    kinds = {log: raw_kind(log) for log in logs}
    measured, orbits, rest = ([log for log in kinds if kinds[log] == k] for k in ("O", "N", None))
    if len(measured) > 1:
        raise InputError(f"{measured[0]} and {measured[1]} both hold raw measurements. Give one.")
    if orbits and not measured:
        raise InputError(f"{orbits[0]} holds only orbits. Give the receiver's observations too.")
    return read_ranges(measured[0], navigation=orbits) if measured else None, measured, rest


def _imu_table(
    imu: Any, stamps: Any, gnss: Any, wheels: Any, axes: str | None, is_named: bool
) -> dict[str, Any]:
    """SI units on axes forward, right and down. Who names the columns has put them in order."""
    import numpy as np

    from kalmanac.files.feeding import imu_units
    from kalmanac.nav import mounting
    from kalmanac.nav.ins.columns import seconds

    t = seconds(stamps)
    motion = imu_units.motion_of(gnss) if isinstance(gnss, dict) and "lat_deg" in gnss else None
    gyro, accel = imu_units.in_si(imu, t, motion)
    if axes is None and not is_named:
        speed = (motion.t, np.abs(motion.velocity)) if motion else None
        speed = (seconds(wheels["t"]), wheels["speed"]) if wheels else speed
        axes = imu_units.axes_of(imu, t, gyro, accel, speed)
    turn = mounting.to_frd(axes or "frd")
    gyro, accel = (mounting.turned(rows, turn) for rows in (gyro, accel))
    return {"t": stamps, **_columns("gyro", gyro), **_columns("accel", accel)}


def _vector(text: str) -> tuple[float, float, float]:
    from kalmanac.errors import InputError

    try:
        x, y, z = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--lever-arm takes three numbers, as 0.5,0,-1.2, not {text!r}.") from None
    return x, y, z


def _columns(sensor: str, rows: Any) -> Mapping[str, Any]:
    return {f"{sensor}_{axis}": column for axis, column in zip("xyz", rows.T, strict=True)}


def _stamps(log: Any) -> Any:
    return log.seconds if log.t is None else log.t  # `seconds` refuses a log with no time.


def _on_clock(log: Any, clock: Any, shift: float | None) -> Any:
    """A log's stamps as the receiver counts time. A time of day or of week is given its date."""
    import numpy as np

    from kalmanac.boundary import checks
    from kalmanac.cli.terminal import say
    from kalmanac.errors import InputError
    from kalmanac.nav.ins.columns import seconds

    t, theirs = _stamps(log), seconds(clock)
    dated, offset = t.dtype.kind == "M", checks.number("--shift", shift or 0.0)
    first, last = seconds(t[[0, -1]]) + offset
    if first > theirs.max() or last < theirs.min():
        days = 0 if dated and clock.dtype.kind == "M" else round((theirs[0] - first) / _DAY)
        if first + days * _DAY > theirs.max() or last + days * _DAY < theirs.min():
            raise InputError(
                f"{log.name} runs from t = {t[0]} to {t[-1]}, but the receiver from {clock[0]} to "
                f"{clock[-1]}. Put both on one clock; if they began together, "
                f"--shift {theirs[0] - first + offset:.3f} does that."
            )
        say(f"The stamps of {log.name} were moved by {days:,} whole days, to meet the receiver's.")
        offset += days * _DAY
    if clock.dtype.kind != "M":
        return seconds(t) + offset if dated or offset else t
    if not dated:
        t = np.datetime64(0, "us") + np.rint(t * 1e6).astype("timedelta64[us]")
    return t + np.timedelta64(round(offset * 1e6), "us")
