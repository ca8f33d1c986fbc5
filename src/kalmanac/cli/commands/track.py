"""``kalmanac track``."""

from typing import Annotated

import typer

from kalmanac.cli.navigation import Every, Position, TrackOutput, check_track_outputs
from kalmanac.cli.options import Reading, Report, reads_logs
from kalmanac.cli.terminal import say
from kalmanac.errors import InputError


@reads_logs
def command(
    log: Annotated[
        str,
        typer.Argument(metavar="LOG", help="GPX, NMEA, a ULog, a bag, or any table with fixes."),
    ],
    output: TrackOutput = None,
    report: Report = None,
    every: Every = None,
    position: Position = None,
    *,
    reading: Reading,
) -> None:
    """Smooth a track from fixes alone, with nothing to tune.

    It keeps corners and stops, and rejects jumps. Writes a row for each fix: the time, latitude,
    longitude and height, the velocity north, east and down, the standard deviation of each, the
    speed, and whether the fix was rejected.

    Example:

        kalmanac track walk.gpx -o smooth.gpx --report walk.html
        kalmanac track logger.csv --position la,lo -o track.csv
    """
    import polars as pl

    from kalmanac.files import tracks
    from kalmanac.files.feeding import rig
    from kalmanac.files.logs import names
    from kalmanac.files.tables import write_table
    from kalmanac.nav.track.fix_track import track

    for_map = check_track_outputs(output, report, every, [log])
    found = rig.sources([log], reading, ["gnss"])
    if (fixes := rig.find_fixes(found, position, speed_unit="m/s")) is None:
        raise InputError(
            f"{found[0].log.name} has no columns such as lat and lon. It has "
            f"{names.listed(found[0].log.columns)}. Name them with --position LAT,LON. For places "
            "in metres, start with kalmanac init."
        )
    result = track(fixes, found[0].log.name)
    if output and for_map:
        tracks.write_track(result, output, every=every, inputs=[log])
    else:
        table = pl.DataFrame(result.columns(), nan_to_null=True)
        write_table(output, table[tracks.thinned(result, every)], inputs=[log])
    say(
        f"Smoothed {len(result.t):,} fixes, which scatter by {result.scatter:.2g} m; "
        f"rejected as jumps: {result.rejected.sum():,}."
    )
    if report:
        from kalmanac.report.fixes_page import fixes_page

        fixes_page(result, rig.file_names([log])).write(report, inputs=[log])
