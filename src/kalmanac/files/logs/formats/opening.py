"""Tell a log's format by its content, and open it as a table."""

import itertools
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from kalmanac.files.logs import decoding
from kalmanac.files.logs.formats import bag, fixes, parquet, records, serial, topics, ulog, workbook
from kalmanac.files.logs.parsing.faults import Faults
from kalmanac.files.logs.parsing.frame_table import FrameTable
from kalmanac.files.logs.parsing.lines import whole_lines
from kalmanac.files.logs.parsing.options import ReadOptions
from kalmanac.files.logs.parsing.source import ByteSource
from kalmanac.files.logs.parsing.text_table import TextTable

_FIRST_CHARACTERS = 100_000


class Opened(NamedTuple):
    """A table, the record of its bad rows, and its bytes, unless it is a folder."""

    table: TextTable | FrameTable
    faults: Faults
    source: ByteSource | None


def open_table(given: Any, options: ReadOptions, stack: ExitStack) -> Opened:
    """Open a path, standard input or a file."""
    if folder := bag.folder_of(given):
        faults = Faults(str(folder), "row", options.skip_bad_rows)
        return Opened(bag.bag_table(folder, faults.name, options.topic), faults, None)
    source = ByteSource(given, stack)
    faults = Faults(source.name, "row", options.skip_bad_rows)
    table = _binary(source, faults, options, stack) or _text(source, faults, options)
    return Opened(table, faults, source)


def _binary(
    source: ByteSource, faults: Faults, options: ReadOptions, stack: ExitStack
) -> TextTable | FrameTable | None:
    name, start = source.name, source.start
    if start.startswith(parquet.MAGIC):
        return parquet.parquet_table(source.whole(), name)
    if start.startswith(workbook.MAGIC):
        text = workbook.sheet_text(source.whole(), name, options)
        return TextTable([text], faults, replace(options, delimiter="\t"))
    if start.startswith(ulog.MAGIC):
        return ulog.ulog_table(source.whole(), name, options.topic)
    if path := bag.path_of(source, stack):
        return bag.bag_table(path, name, options.topic)
    if _is_free(options) and fixes.holds_fixes(start[: fixes.HEAD]):
        frame = pl.DataFrame(fixes.fix_columns(source.whole().read(), name))
        frame = frame.with_columns(pl.col(pl.Datetime).dt.replace_time_zone("UTC"))
        return FrameTable(frame, name, time_units={"t": "s"})
    return None


def _is_free(options: ReadOptions) -> bool:
    """Who states a delimiter or a header says that the text is a plain table."""
    return options.delimiter is None and options.header is None


def _text(source: ByteSource, faults: Faults, options: ReadOptions) -> TextTable | FrameTable:
    name, topic = source.name, options.topic
    faults.row_word = "line"
    texts = decoding.decode_blocks(source.blocks(), name, options.encoding)
    first = next(texts, "")
    texts, start = itertools.chain([first], texts), first[:_FIRST_CHARACTERS]
    whole = start.split("\n")[: -1 if len(first) > len(start) else None]
    lines = [line for line in whole if line.strip()][:2000]
    if records.is_json(records.without_remarks(start)):
        table = records.json_table(records.without_remarks("".join(texts)), faults, topic)
        faults.row_word = table.row_word
        return table
    if _is_free(options) and records.is_labelled(lines):
        return records.labelled_table("".join(text for _, text in whole_lines(texts, name)), name)
    if serial.is_stamped(lines):
        texts = serial.stamps_as_column(texts, lines, name)
    elif topic and not topics.selects_rows(topic):
        if not any(topic in line for line in lines) and (tags := serial.tags(lines)):
            topics.chosen(topic, dict.fromkeys(tags), name)
        texts = serial.only(topic, texts, name)
    elif not options.skip_bad_rows and (tags := serial.tags(lines[:400])):
        topics.chosen(None, dict.fromkeys(serial.tags(lines) or tags), name)
    return TextTable(texts, faults, options)
