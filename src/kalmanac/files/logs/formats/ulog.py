"""The topics of a PX4 ULog file."""

import io
import sys
from contextlib import redirect_stdout
from typing import IO

import polars as pl

from kalmanac.boundary.memory import check_fits
from kalmanac.errors import InputError, warn
from kalmanac.files.logs.formats import topics
from kalmanac.files.logs.parsing.frame_table import FrameTable

MAGIC = b"ULog\x01\x12\x35"


def ulog_table(file: IO[bytes], name: str, topic: str | None) -> FrameTable:
    """One topic. A second instance of it is ``sensor_accel:1``."""
    try:
        from pyulog import ULog
    except ImportError:
        raise topics.needs_extra(name, "a PX4 ULog") from None
    check_fits(f"{name}, read whole,", 3 * file.seek(0, 2), "Cut it with ulog_cut.")
    file.seek(0)
    data = file.read()
    # The whole file is parsed only if the topics must be listed.
    for wanted in [[topic.partition(":")[0]], None] if topic else [None]:
        try:
            with redirect_stdout(sys.stderr):  # It prints its complaints, where our table goes.
                log = ULog(io.BytesIO(data), wanted)
        except Exception as error:  # Each version has its own errors for damage.
            raise InputError(f"{name} is not a whole ULog file ({error}). Copy it again.") from None
        found = {d.name + f":{d.multi_id}" * bool(d.multi_id): d.data for d in log.data_list}
        if topic in found:
            break
    sizes = {key: len(next(iter(columns.values()))) for key, columns in found.items()}
    columns = found[topics.chosen(topic, sizes, name)]
    if log.file_corruption:
        warn(f"{name} is damaged in places, and the messages there were left out.")
    frame = pl.DataFrame({key: v.copy() for key, v in columns.items() if "_padding" not in key})
    return FrameTable(frame, name, time_units={"timestamp": "us", "timestamp_sample": "us"})
