"""The options and the outputs that ``ins``, ``attitude`` and ``track`` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from kalmanac.errors import InputError

_SENSORS = "Columns, units and axes"


def _option(metavar: str, text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        metavar=metavar, help=text, rich_help_panel=_SENSORS
    )
    return option


Columns = Annotated[
    str | None,
    _option("X,Y,Z", "This sensor's columns, if their names do not show it. A minus negates one."),
]
Unit = Annotated[
    str | None,
    _option(
        "UNIT",
        "The unit, such as deg/s or g, or the SI value of one raw count. By default the one in "
        "the column's name, or that the log shows, or else SI.",
    ),
]
Axes = Annotated[
    str | None,
    _option(
        "XYZ",
        "Where the IMU's x, y and z point: `frd` is forward, right and down, `flu` forward, left "
        "and up, and `b` is back.",
    ),
]
Position = Annotated[
    str | None, _option("LAT,LON", "The columns of the place, if their names do not show it.")
]
SpeedUnit = Annotated[str | None, _option("UNIT", "The unit of speed, such as km/h or knots.")]
CourseUnit = Annotated[str | None, _option("deg|rad", "The unit of the course.")]
TrackOutput = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write a .csv, .parquet, .gpx or .geojson file, not CSV on standard output.",
    ),
]
Every = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Write one row in so many seconds.")
]


def check_track_outputs(
    output: Path | None, report: Path | None, every: float | None, inputs: Sequence[str]
) -> bool:
    """Refuse what cannot be written, before any long work; tell whether the output is a map's."""
    from kalmanac.boundary import checks
    from kalmanac.files.output import check_output
    from kalmanac.files.tables import check_table_output
    from kalmanac.files.tracks import TRACK_SUFFIXES

    for_map = output is not None and output.suffix.lower() in TRACK_SUFFIXES
    if output and output.suffix.lower() in (".kml", ".kmz", ".json", ".nmea"):
        raise InputError(f"{output}: a track is written as .gpx, .geojson, .csv or .parquet.")
    (check_output if for_map else check_table_output)(output, inputs)
    if report:
        check_output(report, [*inputs, *([output] if output else [])])
        if output and output.resolve() == report.resolve():
            raise InputError(f"-o and --report both name {report}. Give each its own file.")
    if every is not None:
        checks.number("--every", every, positive=True)
    return for_map
