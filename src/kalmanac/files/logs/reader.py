"""Read a log as people really save it."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO, Any

from kalmanac.files.logs.log import Log
from kalmanac.files.logs.parsing.log_file import LogFile
from kalmanac.files.logs.parsing.options import ReadOptions


def read_log(
    source: str | os.PathLike[str] | IO[Any],
    *,
    columns: Sequence[str] | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    topic: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    skip_bad_rows: bool = False,
) -> Log:
    """Read a table of readings from text, JSON, xlsx, Parquet, NMEA, GPX, a ULog or a ROS bag.

    The format, encoding, delimiter, header and time column are found from the file. Where it is
    ambiguous, the error names the option that settles it; ``--time-unit`` there is `time_unit`
    here. Rows are returned in time order.

    Parameters
    ----------
    source : path, ``"-"`` for standard input, or an open file
        It may be compressed with gzip, bzip2 or xz.
    columns : list of str, optional
        Read only these and the time, so that faults in the others do not matter.
    time : str, optional
        The time column, if its name does not show it.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
        What the time column counts, if its name does not say.
    rate : float, optional
        Rows a second, in place of a time column.
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal : {".", ","}, optional
    delimiter : str, optional
        One character, ``"tab"``, or ``"space"`` for aligned columns.
    encoding : str, optional
    header : int, optional
        The line that names the columns, counted from 1; 0 if there is none.
    sheet : str, optional
    topic : str, optional
        Which table of a file that holds several: a topic of a ULog or a bag, or the tag that
        begins some rows of a text. ``"cell=A"`` takes the rows whose column "cell" holds "A".
    missing : str, number or list of them, optional
        Further spellings of a missing value, such as -999.
    skip_bad_rows : bool
        Drop rows that cannot be read, with a warning, instead of raising an error.

    Returns
    -------
    Log
        ``log.t`` holds the times, ``log["speed"]`` a column, and
        ``log.numbers(["gx", "gy", "gz"], "rad/s")`` several, converted from their own units.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options = ReadOptions.checked(**given)
    with ExitStack() as stack:
        (log,) = LogFile(source, options, stack).pieces(options.columns, options.time)
    return log
