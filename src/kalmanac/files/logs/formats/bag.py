"""The topics of a ROS 1 bag, a ROS 2 bag or an MCAP file."""

import bz2
import dataclasses
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kalmanac.boundary.memory import check_fits
from kalmanac.errors import InputError, KalmanacError, warn
from kalmanac.files.logs import names
from kalmanac.files.logs.formats import topics
from kalmanac.files.logs.parsing import limits
from kalmanac.files.logs.parsing.frame_table import FrameTable
from kalmanac.files.logs.parsing.source import ByteSource

SUFFIXES = {b"#ROSBAG V2": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_LONGEST_ARRAY = 100
"""Longer ones are images and scans, not columns."""


def folder_of(source: Any) -> Path | None:
    """The folder of a ROS 2 bag, if `source` names it or its metadata."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(os.fsdecode(source)))
    folder = path.parent if path.name == "metadata.yaml" else path
    return folder if os.path.isfile(folder / "metadata.yaml") else None


def path_of(source: ByteSource, stack: ExitStack) -> Path | None:
    """A path to a bag's bytes with the suffix that rosbags goes by; None if it is no bag."""
    suffix = next((s for magic, s in SUFFIXES.items() if source.start.startswith(magic)), None)
    if suffix is None:
        return None
    if source.name.endswith(suffix) and source.is_plain_file and os.path.isfile(source.name):
        return Path(source.name)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"log{suffix}")
    with copy.open("wb") as file:
        shutil.copyfileobj(source.whole(), file)
    return copy


def bag_table(path: Path, name: str, topic: str | None) -> FrameTable:
    """One topic's fields, and their "time": the header's stamp, or else when it was recorded."""
    with _opened(path, name) as reader:
        sizes: Counter[str] = Counter()
        for connection in reader.connections:
            sizes[connection.topic] += connection.msgcount
        kinds = {c.topic: c.msgtype.rpartition("/")[2] for c in reader.connections}
        topic = topics.chosen(topic, dict((+sizes).most_common()), name, kinds)
        rows, recorded, unpacked, size = [], [], 0, _size(path)
        long: set[str] = set()
        for connection, when, raw in reader.messages(
            [c for c in reader.connections if c.topic == topic]
        ):
            limits.check_growth(name, size, unpacked := unpacked + len(raw))
            rows.append(dict(_fields(reader.deserialize(raw, connection.msgtype), "", long)))
            recorded.append(when)
            if len(rows) == 1:
                limits.check_width(name, len(rows[0]))
                check_fits(f"{name}, {topic},", 150 * len(rows[0]) * sizes[topic], "Split the bag.")
    if long:
        warn(f"{name}: {names.listed(sorted(long))} of {topic} is too long an array to be columns.")
    stamps = [row.pop("header.stamp", 0) for row in rows]
    keys = dict.fromkeys(key for row in rows for key in row)
    # A driver that sets no stamp leaves it at zero.
    time = stamps if len(set(stamps)) > 1 and all(stamps[1:]) else recorded
    columns = [pl.Series("time", time, pl.Int64)] + [
        pl.Series(
            "message.time" if key == "time" else key, [r.get(key) for r in rows], strict=False
        )
        for key in keys
    ]
    return FrameTable(pl.DataFrame(columns), name, time_units={"time": "ns"})


def _fields(value: Any, name: str, long: set[str]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, float | int | str):
        yield name, value
    elif isinstance(value, list | np.ndarray):
        if len(value) > _LONGEST_ARRAY:
            long.add(name)
            return
        for k, item in enumerate(value.tolist() if isinstance(value, np.ndarray) else value):
            yield from _fields(item, f"{name}[{k}]", long)
    elif value.__msgtype__ == "builtin_interfaces/msg/Time":
        yield name, value.sec * 10**9 + value.nanosec
    else:
        for field in dataclasses.fields(value):
            if not field.name.startswith("_") and not field.name.isupper():  # Those are constants.
                inner = f"{name}.{field.name}" if name else field.name
                yield from _fields(getattr(value, field.name), inner, long)


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Any]:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise topics.needs_extra(name, "a ROS bag") from None
    try:
        # ROS 2 bags before Iron do not hold the definitions of their messages.
        usual = None if path.suffix == ".bag" else get_typestore(Stores.LATEST)
        with AnyReader([path], default_typestore=usual) as reader:
            _limit_growth(reader.readers[0], name, _size(path))
            yield reader
    except (KalmanacError, MemoryError):
        raise
    except Exception as error:  # Each of its storages and codecs has its own errors for damage.
        raise InputError(
            f"{name} is not a bag that can be read ({str(error)[:200]}). If its recording was cut "
            "short, mend it with rosbag reindex, ros2 bag reindex or mcap recover."
        ) from None


def _limit_growth(reader: Any, name: str, size: int) -> None:
    """rosbags unpacks each chunk whole, however large it proves to be."""
    import lz4.frame
    from rosbags import rosbag1
    from rosbags.rosbag2.storage_mcap import McapReader

    if not isinstance(reader, rosbag1.Reader):
        for storage in vars(reader.storage).get("storages", [reader.storage]):
            if isinstance(storage, McapReader):
                limits.check_growth(name, size, sum(c.uncompressed_size for c in storage.chunks))
        return
    total = 0

    def bounded(codec: Callable[[], Any]) -> Callable[[bytes], bytes]:
        def unpack(data: bytes) -> bytes:
            nonlocal total
            room = max(limits.FREE_GROWTH, limits.GROWTH * len(data))
            unpacked: bytes = codec().decompress(data, max_length=room + 1)
            limits.check_growth(name, len(data), len(unpacked))
            limits.check_growth(name, size, total := total + len(unpacked))
            return unpacked

        return unpack

    codecs = {
        bz2.decompress: bz2.BZ2Decompressor,
        lz4.frame.decompress: lz4.frame.LZ4FrameDecompressor,
    }
    for place, chunk in reader.chunks.items():
        if codec := codecs.get(chunk.decompressor):
            reader.chunks[place] = chunk._replace(decompressor=bounded(codec))
