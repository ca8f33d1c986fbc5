from typing import Annotated

import typer

from kalmanac.cli.options import Output, Reading, Report, reads_logs

Columns = Annotated[
    str | None,
    typer.Option(
        metavar="X,Y,Z",
        help="This sensor's columns, if their names do not show it. A minus sign negates one.",
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        metavar="UNIT",
        help="The unit, such as deg/s or g, or the SI value of one raw count. "
        "By default the one in the column's name, or else SI.",
    ),
]


@reads_logs
def command(
    log: Annotated[str, typer.Argument(metavar="LOG", help="An IMU log. `-` is standard input.")],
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
    *,
    reading: Reading,
) -> None:
    """Estimate orientation from an IMU log, with nothing to tune.

    Writes the time, the quaternion from sensor to earth axes (scalar first), roll, pitch and yaw,
    the standard deviation about each earth axis, and the gyro bias; all in radians. Columns
    such as `gx`, `gyro_x` or `Gyroscope X (deg/s)` are found by themselves.

    Example:

        kalmanac attitude imu.csv -o attitude.csv --report attitude.html
        kalmanac attitude imu.csv --smooth --frame ned --gyro-unit deg/s --mag my,mx,-mz
    """
    import numpy as np
    import polars as pl

    import kalmanac as ka
    from kalmanac.cli.terminal import say
    from kalmanac.errors import InputError, warn
    from kalmanac.files.logs.imu_columns import has_sensor, imu_sensor
    from kalmanac.files.logs.reader import read_log
    from kalmanac.files.output import check_output
    from kalmanac.files.tables import check_table_output, write_table

    if mag and no_mag:
        raise InputError("Give --mag or --no-mag, not both.")
    check_table_output(output, [log])
    if report:
        check_output(report, [log, *([output] if output else [])])
    table = read_log(log, **reading)
    seconds = table.seconds  # A log with no time is refused here.
    compass = mag or (not no_mag and has_sensor(table, "mag"))
    field = imu_sensor(table, "mag", mag) if compass else None
    result = ka.nav.attitude(
        seconds if table.t is None else table.t,
        imu_sensor(table, "gyro", gyro, gyro_unit),
        imu_sensor(table, "accel", accel, accel_unit),
        field,
        smooth,
        frame=frame,
    )
    columns = result.to_frame(time=table.time or "t")
    if table.time:  # As the log has them, so that the two can be joined.
        columns = columns.with_columns(pl.Series(table.time, table[table.time]))
    write_table(output, columns, inputs=[log])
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

        attitude_page(result, table.name).write(report, inputs=[log])
