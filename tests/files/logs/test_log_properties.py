"""Seeded random logs. To fuzz for longer, set KALMANAC_FUZZ to a multiple of the usual count."""

import gzip
import io
import os
import random
import warnings

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

import kalmanac as ka
from kalmanac.files.logs.parsing import source, text_table

EFFORT = int(os.environ.get("KALMANAC_FUZZ", "1"))
NAMES = ["x", "Speed (km/h)", "a_1", "Température", "=sum", "B [µT]"]


def random_table(rng):
    """Rising times, and values of every size with holes in them."""
    rows, width = rng.randint(2, 12), rng.randint(1, 4)
    t = np.cumsum([rng.choice([0.25, 1, 1, 30]) for _ in range(rows)])

    def value():
        size = rng.gauss(0, 1) * 10.0 ** rng.choice([0, 0, 2, 3, 6, -9, 15, 300, -300])
        return rng.choice([size, round(size, 3), round(size, 0), np.nan])

    return t, rng.sample(NAMES, width), np.array([[value() for _ in range(width)] for _ in t])


def saved(rng, t, names, values):
    """The table as some program might save it."""
    mark = rng.choice([",", ", ", ";", "; ", "\t", "|", "   "])
    decimal = rng.choice(".,") if "," not in mark else "."
    hole = rng.choice(["NaN", "NA", "null", *[""] * (mark != "   ")])
    quote = '"' * (rng.random() < 0.2 or mark == "   ")
    tail = mark.strip(" ") * (rng.random() < 0.2)

    def cell(number):
        text = rng.choice([repr(float(number)), f"{number:.17E}", f"{number:.17g}"])
        return hole if np.isnan(number) else text.replace(".", decimal)

    header = mark.join(f"{quote}{name}{quote}" for name in ["time", *names]) + tail
    lines = [mark.join(map(cell, row)) + tail for row in np.column_stack([t, values])]
    for extra in rng.sample(["", "  ", "# 1, 2; 3", header], rng.randint(0, 2)):
        lines.insert(rng.randint(1, len(lines)), extra)
    above = rng.sample(["Drive test", "", "// v2.1", "Device: Pixel 7"], rng.randint(0, 2))
    end = rng.choice(["\n", "\r\n", "\r"])
    text = end.join([*above, header, *lines]) + rng.choice([end, ""])
    data = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(data, mtime=0) if rng.random() < 0.1 else data


def binary(rng, t, names, values):
    file = io.BytesIO()
    if rng.random() < 0.5:
        frame = pl.DataFrame({"time": t, **dict(zip(names, values.T, strict=True))})
        frame.write_parquet(file, compression=rng.choice(["uncompressed", "zstd"]))
    else:
        with xlsxwriter.Workbook(file, {"in_memory": True, "strings_to_formulas": False}) as book:
            sheet = book.add_worksheet()
            for i, row in enumerate([["time", *names], *np.c_[t, np.nan_to_num(values)].tolist()]):
                sheet.write_row(i, 0, row)
    return file.getvalue()


def damaged(rng, data):
    scraps = [*'",;\t\n\r #-.e:/%\0\x1f', "\ufeff", "−", "٣", "9" * 25, "1e999", "inf", "sep=;\n"]
    scraps += ["2024-03-01", "13/02/24", "10:30:00", "1750000000123", "Fs,0\n", "date", "Counter"]
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        news = [rng.choice(scraps).encode()] * 3 + [b"", rng.randbytes(1), data[other : other + 30]]
        new = rng.choice(news)
        data[start : start + rng.choice([0, 1, len(new), len(new), 8])] = new
    return bytes(data)


def outcome(data, **options):
    """All that a user would see of a log, or None if it is refused."""
    with warnings.catch_warnings(action="ignore", category=ka.KalmanacWarning):
        try:
            log = ka.read_log(io.BytesIO(data), **options)
        except ka.KalmanacError:
            return None
    assert str(len(log)) in repr(log).replace(",", "")
    return repr([log.t if log.t is None else log.t.tolist(), *(log[c].tolist() for c in log)])


@pytest.mark.parametrize("batch", range(2 * EFFORT))
def test_however_a_table_is_saved_it_comes_back_exactly(batch, monkeypatch):
    for seed in range(50 * batch, 50 * batch + 50):
        rng = random.Random(seed)
        t, names, values = random_table(rng)
        data = saved(rng, t, names, values)
        monkeypatch.setattr(source, "BLOCK", rng.choice([400, 2**20]))
        try:
            log = ka.read_log(io.BytesIO(data))
        except ka.InputError as error:
            if "Say which is the decimal mark" not in str(error):
                raise
            continue
        assert_array_equal(np.c_[log.t, log[names]], np.c_[t, values], err_msg=repr(data))


@pytest.mark.parametrize("batch", range(2 * EFFORT))
def test_a_damaged_log_is_read_or_refused_and_the_shortcut_changes_nothing(batch, monkeypatch):
    choices = [{}] * 4 + [{"skip_bad_rows": True}] * 3 + [{"rate": 10}, {"header": 0}]
    choices += [{"time_unit": "ns"}, {"time_unit": "d"}, {"decimal": ","}, {"columns": ["x"]}]
    for seed in range(50 * batch, 50 * batch + 50):
        rng = random.Random(seed)
        write = binary if rng.random() < 0.1 else saved
        t, _, values = random_table(rng)
        data = damaged(rng, write(rng, t, list("xyzw")[: values.shape[1]], values))
        if data.startswith(b"PAR1"):  # Polars aborts on some damaged pages, so these are only cut.
            data = data[:-12]
        options = rng.choice(choices)
        first = outcome(data, **options)
        with monkeypatch.context() as patch:
            patch.setattr(text_table.TextTable, "_clean", lambda *_: None)
            assert outcome(data, **options) == first, (data, options)


def test_a_unit_separator_in_text_reads_the_same_with_and_without_the_shortcut():
    for quote in ("", '"'):
        log = ka.read_log(io.StringIO(f"t,note\n0,{quote}a\x1fb{quote}\n"))
        assert log["note"].tolist() == ["a\ufffdb"]
