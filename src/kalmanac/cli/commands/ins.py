from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from kalmanac.cli.commands.attitude import Columns, Unit
from kalmanac.cli.options import Reading, Report, reads_logs

_DAY = 86_400.0


@reads_logs
def command(
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="[IMU] GNSS",
            help="An IMU log on axes forward, right and down; then NMEA, GPX, or a table of fixes "
            "or of pseudoranges. Pseudoranges need no IMU.",
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write a .csv, .parquet, .gpx or .geojson file, not CSV on standard output.",
        ),
    ] = None,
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
    every: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Write one row in so many seconds.")
    ] = None,
    report: Report = None,
    gyro: Columns = None,
    accel: Columns = None,
    gyro_unit: Unit = None,
    accel_unit: Unit = None,
    *,
    reading: Reading,
) -> None:
    """Estimate a track from an IMU and GNSS, with nothing to tune.

    Writes the time, latitude, longitude and height, the velocity north, east and down, roll,
    pitch and yaw in radians, the standard deviation of each, and the IMU's biases.

    Example:

        kalmanac ins imu.csv gnss.nmea --vehicle car --lever-arm 0,0,-1.2 -o track.gpx --every 1
        kalmanac ins imu.csv ranges.csv --smooth -o track.csv --report track.html
        kalmanac ins ranges.csv --odometry wheels.csv -o track.geojson
    """
    import kalmanac as ka
    from kalmanac.boundary import checks
    from kalmanac.errors import InputError
    from kalmanac.files import tracks
    from kalmanac.files.logs.imu_columns import imu_sensor
    from kalmanac.files.logs.reader import read_log
    from kalmanac.files.output import check_output
    from kalmanac.files.tables import check_table_output, write_table

    if len(logs) > 2:
        raise InputError(f"Give an IMU log and a GNSS log, not {len(logs)} files.")
    inputs = [*logs, *([odometry] if odometry else [])]
    for_map = output is not None and output.suffix.lower() in tracks.TRACK_SUFFIXES
    if output and not for_map and output.suffix.lower() in (".kml", ".kmz", ".json", ".nmea"):
        raise InputError(f"{output}: a track is written as .gpx, .geojson, .csv or .parquet.")
    (check_output if for_map else check_table_output)(output, inputs)
    if report:
        check_output(report, [*inputs, *([output] if output else [])])
    if every is not None:
        checks.number("--every", every, positive=True)
    arm = _vector(lever_arm or "0,0,0")

    stamped = {name: value for name, value in reading.items() if name != "rate"}
    gnss, wheels = tracks.receiver_table(logs[-1], stamped), None
    clock = gnss["t"] if isinstance(gnss, dict) else _stamps(gnss)
    if odometry:
        log = read_log(odometry, **stamped)
        wheels = {"t": _on_clock(log, clock, shift), "speed": log.numbers("speed", "m/s")}
        if "yaw_rate" in log:
            wheels["yaw_rate"] = log.numbers("yaw_rate", "rad/s")
    if len(logs) == 2:
        log = read_log(logs[0], **reading)
        imu = {"t": _on_clock(log, clock, shift)}
        imu |= _columns("gyro", imu_sensor(log, "gyro", gyro, gyro_unit))
        imu |= _columns("accel", imu_sensor(log, "accel", accel, accel_unit))
        result = ka.nav.ins_gnss(
            imu, gnss, lever_arm=arm, vehicle=vehicle, odometry=wheels, smooth=smooth
        )
    elif "pseudorange" not in gnss:
        raise InputError(f"{logs[0]} holds fixes, which need an IMU: kalmanac ins IMU GNSS.")
    elif vehicle or lever_arm or gyro or accel or gyro_unit or accel_unit:
        raise InputError("--vehicle, --lever-arm, --gyro and --accel need an IMU log.")
    else:
        result = ka.nav.gnss(gnss, odometry=wheels, smooth=smooth)

    if output and for_map:
        tracks.write_track(result, output, every=every, inputs=inputs)
    else:
        write_table(output, result.to_frame()[tracks.thinned(result, every)], inputs=inputs)
    if report:
        from kalmanac.report.track_page import track_page

        track_page(result, Path(logs[-1]).name).write(report, inputs=inputs)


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
