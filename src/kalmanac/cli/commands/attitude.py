from contextlib import suppress
from typing import Annotated

import typer

from kalmanac.cli.navigation import Axes, Columns, Unit
from kalmanac.cli.options import Output, Reading, Report, reads_logs


@reads_logs
def command(
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG",
            help="An IMU log, or one for each sensor (`gyro=FILE` says whose it is). "
            "`-` is standard input.",
        ),
    ],
    output: Output = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later rows too.")] = False,
    frame: Annotated[str, typer.Option(metavar="enu|ned", help="The earth axes.")] = "enu",
    report: Report = None,
    gyro: Columns = None,
    accel: Columns = None,
    mag: Columns = None,
    no_mag: Annotated[bool, typer.Option("--no-mag", help="Ignore the magnetometer.")] = False,
    gyro_unit: Unit = None,
    accel_unit: Unit = None,
    axes: Axes = None,
    *,
    reading: Reading,
) -> None:
    """Estimate orientation from an IMU log, with nothing to tune.

    Writes the time, the quaternion from sensor to earth axes (scalar first), roll, pitch and yaw,
    the standard deviation about each earth axis, and the gyro bias; all in radians. Columns
    such as `gx`, `gyro_x` or `Gyroscope X (deg/s)` are found by themselves. With --axes, and
    for a ULog or a bag, the attitude is the vehicle's: level and facing forward is zero.

    Example:

        kalmanac attitude imu.csv -o attitude.csv --report attitude.html
        kalmanac attitude accelerometer.csv gyroscope.csv --time-unit ms
        kalmanac attitude imu.csv --smooth --frame ned --gyro-unit deg/s --mag my,mx,-mz
    """
    import numpy as np
    import polars as pl

    import kalmanac as ka
    from kalmanac.cli.terminal import say
    from kalmanac.errors import InputError, held_warnings, warn
    from kalmanac.files.feeding import imu_units, rig
    from kalmanac.files.feeding.feeds import log_paths
    from kalmanac.files.output import check_output
    from kalmanac.files.tables import check_table_output, write_table
    from kalmanac.nav import mounting
    from kalmanac.nav.ins.columns import seconds

    if mag and no_mag:
        raise InputError("Give --mag or --no-mag, not both.")
    inputs = log_paths(logs)
    check_table_output(output, inputs)
    if report:
        check_output(report, [*inputs, *([output] if output else [])])
    found = rig.sources(logs, reading, ["imu", "mag", "odometry"])
    stated = {"gyro": gyro, "accel": accel, **({} if no_mag else {"mag": mag})}
    imu = rig.find_imu(found, stated, {"gyro": gyro_unit, "accel": accel_unit}, reading)
    table = imu.source.log
    t, fixes = seconds(np.asarray(table.t)), None
    with held_warnings(), suppress(InputError):  # Fixes, if there are any, only bear witness.
        fixes = rig.find_fixes([imu.source])
    rates, force = imu_units.in_si(imu, t, imu_units.motion_of(fixes) if fixes else None)
    field = imu.mag.rows if imu.mag else None
    if imu.source.axes and not (axes or gyro or accel):
        wheels = (source.log for source in found if source.label == "odometry")
        speeds = (
            (seconds(np.asarray(w.t)), rig.odometry_columns(w, None)["speed"]) for w in wheels
        )
        axes = imu_units.axes_of(imu, t, rates, force, next(speeds, None))
    if axes:
        turn = mounting.to_frd("frd" if frame == "ned" else "flu") @ mounting.to_frd(axes)
        rates, force = mounting.turned(rates, turn), mounting.turned(force, turn)
        field = None if field is None else mounting.turned(field, turn)
    result = ka.nav.attitude(np.asarray(table.t), rates, force, field, smooth, frame=frame)
    columns = result.to_frame(time=table.time or "t")
    if table.time:  # As the log has them, so that the two can be joined.
        columns = columns.with_columns(pl.Series(table.time, table[table.time]))
    write_table(output, columns, inputs=inputs)
    if result.faults:
        say("--gyro-unit and --accel-unit convert units; --gyro, --accel and --mag reorder axes.")
    else:
        for finding in result.diagnose().findings:
            warn(f"{finding.summary} {finding.advice}")
    if field is None:
        say("No magnetometer is used, so yaw counts from the start, and drifts.")
    if np.median(result.rotation.apply([0.0, 0.0, 1.0])[:, 2]) < -0.7:
        say(
            f"The IMU looks upside down in {frame.upper()} axes, so roll is near 180°. If it is "
            f"not, use --frame {'ned' if frame == 'enu' else 'enu'}, or check that the "
            "accelerometer reads +9.81 upwards at rest."
        )
    if report:
        from kalmanac.report.attitude_page import attitude_page

        attitude_page(result, rig.file_names(logs)).write(report, inputs=inputs)
