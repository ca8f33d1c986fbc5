"""A file as it is really saved reads like a clean one, or a message says why not."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.errors import InputError, KalmanacWarning
from kalmanac.files.logs.parsing import source

CLEAN = "t,x,y\n0,1.5,-2\n0.5,1234.25,\n1,0.001,4\n"
T, XY = [0, 0.5, 1], [[1.5, -2], [1234.25, np.nan], [0.001, 4]]
ROWS = CLEAN.partition("\n")[2]
ALIGNED = "t x y\n0 1.5 -2\n0.5 1234.25 nan\n1 0.001 4\n"


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return ka.read_log(io.BytesIO(data), **options)


def assert_is_clean(log):
    assert_array_equal(log.t, T)
    assert_array_equal(log[["x", "y"]], XY)


SPELLINGS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "degree sign in cp1252": CLEAN.replace("x", "x (°)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "padded with nul": CLEAN + "\0" * 500,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs below a title with a number": "Run 7\n" + CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  t      x     y\n  0    1.5    -2\n0.5 1234.25  NaN\n  1  0.001     4\n",
    "aligned units": "t (s)  x (m)  y (m)\n0 1.5 -2\n0.5 1234.25 nan\n1 0.001 4\n",
    "aligned commas": "t x y\n0 1,5 -2\n0,5 1234,25 -\n1 0,001 4\n",
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,x,y\n0,"1,5",-2\n"0,5","1234,25",\n1,"0,001",4\n',
    "marks differ by column": "t;x;y\n0;1,5;-2\n0.5;1234,25;\n1;0,001;4\n",
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "thousands points": "t;x;y\n0;1,5;-2\n0,5;1.234,25;\n1;0,001;4\n",
    "thousands spaces": "t;x;y\n0;1,5;-2\n0,5;1\u202f234,25;\n1;0,001;4\n",
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "exponents and signs": "t,x,y\n0,+15E-1,−2\n.5,1.23425D3,\n1.,1e-3,4\n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz of utf-16": lzma.compress(CLEAN.encode("utf-16")),
    "title": "Drive test, day two\n\n" + CLEAN,
    "title from a spreadsheet": "Drive test,,\n,,\n" + CLEAN,
    "details": "Device,Pixel 7\nExported,2024-03-01\nGain,2,3\n" + CLEAN,
    "comments": '# a, b, c\n// 5" wheel\n' + CLEAN.replace("1,0.001", "# 7,8,9\n1,0.001") + "% end",
    "header in a comment": "# made today\n# " + CLEAN,
    "header in a spaced comment": "# t x y\n" + ROWS,
    "header below a comment one word shorter": "# ground truth\n# " + ALIGNED,
    "column called #": "# t x y\n1 0 1.5 -2\n2 0.5 1234.25 nan\n3 1 0.001 4\n",
    "header underlined": ALIGNED.replace("y\n", "y\n----- ----- -----\n"),
    "header after a label": "// columns: t, x, y\n" + ROWS,
    "header repeated": "Log\n" + CLEAN.replace("1,0.001", "Log\nT, X, Y\n1,0.001"),
    "row of units": "t,x,y\ns,m,°C\n" + ROWS,
    "row of groups": ",Position,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n0.5", "\n\n  \n,,\n0.5") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": "t,x,y\n" + ROWS.replace("\n", ",\n"),
    "trailing separator in header": "t,x,y,\n" + ROWS,
    "case and spaces": " Time , X,Y \n" + ROWS.replace(",", " , "),
    "all quoted": '"t","x","y"\n"0","1.5","-2"\n"0.5","1234.25",""\n"1","0.001","4"\n',
    "index column": ",t,x,y\n0,0,1.5,-2\n1,0.5,1234.25,\n2,1,0.001,4\n",
    "comma and space": "t, x, y\n0, 1.5, -2\n0.5, 1234.25, nan\n1, 0.001, 4\n",
    "typed names saved by a spreadsheet": '"# Format: ""%int(t)",%f(x),"%f(y)"""\n' + ROWS,
    "text column": 't,note,x,y\n0,"a, ""b""\nc",1.5,-2\n0.5,5" off,1234.25,\n1,#3,0.001,4\n',
    "milliseconds": "t_ms,x,y\n0,1.5,-2\n500,1234.25,\n1000,0.001,4\n",
    "unit run into the name": "TIMEUS,x,y\n0,1.5,-2\n500000,1234.25,\n1000000,0.001,4\n",
    "times of day": "time,x,y\n0:00:00,1.5,-2\n00:00.5,1234.25,\n00:00:01,0.001,4\n",
    **{
        f"missing as {word}": CLEAN.replace("25,", f"25,{word}")
        for word in ["NaN", "-nan", "NA", "n/a", "#N/A", "null", "None", "-", "?", " "]
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_as_saved_reads_like_a_clean_one(spelling):
    assert_is_clean(read(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,x\n", "no rows of numbers"),
        ("t,x\n0,oops\n1,2\n2,3\n", 'line 2, column "x": "oops" is not a number.*--skip-bad-rows'),
        ("t,x\n0,1\n\n# note\n1,12 km\n2,3\n", 'line 5, column "x": "12 km"'),
        ("t,x\n0,1\n1,2\nfoo,bar\n2,3\n", 'line 4, column "t": "foo"'),
        ("t,x\n0,1\n1,2\nx,t\n2,3\n", "line 4 is a header whose columns differ"),
        ("# t;x;y\n0;1;2\n1;1;2\n# t;y;x\n2;2;1\n", "line 4 is a header whose columns differ"),
        ("t;x (m)\n0;1\n1;1\nt;x (ft)\n2;3\n", "line 4 is a header whose columns differ"),
        ("x,t\n1,0\n#DIV/0!,1\n3,2\n", 'line 3, column "x": "#DIV/0!"'),
        ("x,t\n1,0\n#####,1\n3,2\n", 'line 3, column "x"'),
        ("t,x\n0,1\n1,2\n2,3\nTotal,6\n", 'line 5, column "t": "Total"'),
        ("t,x\n0,1\n,2\n2,3\n", 'line 3, column "t": a missing value is not a time'),
        ("t,x\n0,1\n1,1_000\n2,3\n", 'line 3, column "x"'),
        ("t,x\n0,1\n1,12\x0034\n2,3\n", 'line 3, column "x"'),
        ("t,x,y\n0,1,2\n1,2\n2,3,4\n", "line 3: it has 2 fields, but the table has 3"),
        ("t,x,y\n0,1,2\n1,2\n2,3,4,5\n3,4,5\n", "line 3: it has 2 fields"),
        ("t,x\n0,1,5\n1,2,5\n", "line 2: it has 3 fields.*decimal comma"),
        ("t,x,y\n0,1\n1,2\n2,3\n", "line 2: it has 2 fields"),
        ('t,n,x\n0,"a,1\n1,b,2\n2,c",3\n3,d,4\n', "line 2: it has 2 fields"),
        ("t;x\n0;1,234\n1;2,345\n", '"1,234" could be 1.234 or 1234.*--decimal'),
        ("t;x\n0;1.234\n1;2.345\n", "--decimal"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", 'line 3, column "x": "2.5"'),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", "--date-order"),
        ("date,x\n01.02.2024,1\n", "--date-order"),
        ("date,x\n13/02/24,1\n", "--date-order"),
        ("date,x\n13/02/2024,1\n02/14/2024,2\n", "--date-order"),
        ("date,x\n2024-02-28,1\n2024-02-30,2\n", 'line 3.*"2024-02-30" is not a time'),
        ("date,x\n2024-02-28,1\n0024-02-28T00:00:00,2\n", "line 3.*not a time"),
        ("date,x\n2024-02-28,1\n3024-02-28,2\n", "line 3.*not a time"),
        ("t,x\n2024-03-01 10:00:00Z,1\n2024-03-01 11:00:00,2\n", "some times have a zone"),
        ("t,x\n2024-03-01 10:00:00 IST,1\n", "not a time"),
        ("date,x\n2024-03-01,1\n202.date-03,2\n", "line 3.*not a time"),
        ("date,x\n45352,1\n45353,2\n", "spreadsheet.*--time-unit d"),
        ("time,x\n45352.41667,1\n45352.41668,2\n", "spreadsheet.*--time-unit d"),
        ("time,x\n45365.4166666667,1\n45366.4166782407,2\n", "spreadsheet.*--time-unit d"),
        ("t,x\n10:30,1\n10:31,2\n", "--time-unit min or --time-unit s"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (CLEAN.encode("utf-16")[:-1], "--encoding"),
        (bytes(range(256)), "not text"),
        (b"PAR1 and no more", "not whole Parquet"),
        (b"PK\x03\x04 and no more", "not a workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "x"),
    [
        ("t;x\n0;1,234\n", {"decimal": ","}, [1.234]),
        ("t;x\n0;1,234\n", {"decimal": "."}, [1234]),
        ("t,x\n0,1.234\n", {"decimal": ","}, [1234]),
        ("t;x\n0,5;1.234\n", {}, [1234]),
        ("t\tx\n0\t1.234\n", {}, [1.234]),
        ("t;x\n0.5;1.234\n", {}, [1.234]),
        ("x\n1,5\n2\n", {"decimal": ","}, [1.5, 2]),
        ("t,x\n0,-999.0\n1,ERR\n2,3\n", {"missing": [-999, "err"]}, [np.nan, np.nan, 3]),
        ("t,x\n0,-999\n2,3\n", {"missing": -999}, [np.nan, 3]),
        ("t,x,y\n0,1,2\n1,3,oops\n2,4,5\n", {"columns": ["X"]}, [1, 3, 4]),
        ("t,x\na,b\n0,1\n", {"header": 1, "skip_bad_rows": False, "missing": ["a", "b"]}, [1]),
        ("t~x\n0~1\n", {"delimiter": "~"}, [1]),
        ("t,x,Скорость\n0,1,2\n".encode("koi8-r"), {"encoding": "koi8-r"}, [1]),
    ],
)
def test_an_option_or_another_column_settles_it(content, options, x):
    assert_array_equal(read(content, **options)["x"], x)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x,y\n0,1.5,-2\n1,0.001,4\n0.5,1234.25,\n", "line 4: the time runs back.*sorted"),
        (CLEAN + "1.5,3", "line 5 is cut short"),
        (CLEAN + "1.5\n\n", "line 5 is cut short"),
        (("Müller à Genève\n" + CLEAN).encode("cp1252"), "read as cp1252.*--encoding"),
    ],
)
def test_what_is_mended_draws_a_warning(content, message):
    with pytest.warns(KalmanacWarning, match=message):
        assert_is_clean(read(content))


@pytest.mark.parametrize(
    ("name", "page"), [("Скорость движения", "cp1251"), ("ジャイロスコープの角速度", "cp932")]
)
def test_code_pages_of_other_scripts_are_recognised(name, page):
    with pytest.warns(KalmanacWarning, match=page):
        assert read(f"t,{name}\n0,1\n".encode(page)).columns == ("t", name)


def test_bad_rows_are_skipped_only_when_asked():
    content = CLEAN.replace("\n0.5", "\n0.1,oops,1\nrebooting\n0.2,1,2,3\n,7,8\n0.5")
    with pytest.warns(KalmanacWarning, match='Skipped 4 bad rows.*line 3, column "x"'):
        assert_is_clean(read(content, skip_bad_rows=True))


def test_without_a_time_column_a_bad_or_empty_row_keeps_its_step():
    with pytest.warns(KalmanacWarning, match="1 bad row"):
        log = read("x,y\n1,2\noops,4\n5,6\n", rate=2, skip_bad_rows=True)
    assert_array_equal([log.t, log["y"]], [[0, 0.5, 1], [2, np.nan, 6]])
    with pytest.warns(KalmanacWarning, match="line 3 is empty.*missing readings"):
        assert_array_equal(read("x,y\n1,2\n,\n5,6\n,\n")["y"], [2, np.nan, 6])
    with pytest.warns(KalmanacWarning, match="line 3 is empty.*left out"):
        assert_array_equal(read("x\n1\n\n5\n\n")["x"], [1, 5])


def test_without_a_time_column_the_first_row_is_the_first_step():
    assert_array_equal(read("NaN,NaN\n2,3\n3,4\n")["column_1"], [np.nan, 2, 3])
    assert_array_equal(read("x y\n--- ---\n2 3\n3 4\n")["x"], [2, 3])


@pytest.mark.parametrize("block", [16, 2**20])
@pytest.mark.parametrize("top", [2**8, 2**16, 2**32])
def test_a_counter_may_wrap_and_shows_lost_rows_with_a_warning(monkeypatch, block, top):
    monkeypatch.setattr(source, "BLOCK", block)
    with pytest.warns(KalmanacWarning, match='line 6, column "Counter" goes from 1 to 4'):
        log = read(f"Counter,x\n{top - 2},1\n{top - 1},2\n0,3\n,4\n4,5\n", rate=2)
    assert_array_equal(log.t, [0, 0.5, 1, 1.5, 3])


def test_stamps_that_a_spreadsheet_has_rounded_draw_a_warning():
    with pytest.warns(KalmanacWarning, match="lost their last digits"):
        read("time,x\n1.74665E+18,1\n1.74665E+18,2\n")


def test_a_doubtful_header_draws_a_warning():
    with pytest.warns(KalmanacWarning, match="line 2 was taken for the header"):
        read("x\noops\n1\n2\n")
    with pytest.raises(InputError, match='line 2, column "x"'):
        read("x\noops\n1\n2\n", columns=["x"])
    with pytest.warns(KalmanacWarning, match="one name in its header"):
        assert_array_equal(read("x\n1,5\n2,25\n")["x"], [1.5, 2.25])


def test_without_a_header_columns_are_numbered():
    log = read("My log\n" + ROWS, time="column_1")
    assert log.columns == ("column_1", "column_2", "column_3")
    assert_array_equal(log.t, T)
    assert_array_equal(log[["column 2", "column 3"]], XY)


def test_twin_names_are_never_confused():
    log = read("t,x,x,v (m/s),v (kn)\n0,1,2,3,4\n")
    assert log["#3 x"] == 2
    with pytest.raises(InputError, match='no column "x"'):
        log["x"]
    with pytest.raises(InputError, match="could be"):
        log["v"]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-13T15:04:05.25",
        "2024-03-13 15:04:05.250Z",
        "2024-03-13T20:34:05.25+05:30",
        "2024-03-13 10:04:05.25 -0500",
        "2024-03-13 16:04:05.25+01",
        "2024-03-13 16:04:05.25 CET",
        "2024-03-13 17:04:05.25 GMT+2",
        "2024/3/13 15:04:05,25 UTC",
        "20240313T150405.25Z",
        "13.03.2024 15:04:05.25",
        "3/13/2024 3:04:05.25 PM",
        "13-Mar-24 15:04:05.25",
        "Wed, 13 Mar 2024 15:04:05.25 GMT",
        "March 13, 2024 3:04:05.25 pm",
        "Wed Mar 13 15:04:05.25 2024",
        "Wed Mar 13 16:04:05.25 CET 2024",
        "Wed Mar 13 2024 16:04:05.25 GMT+0100 (Central European Standard Time)",
        "2024年3月13日 15:04:05.25",
        "2024-03-13 15:04:05:250",
        "2024-03-13T16:04:05.25+01:00[Europe/Paris]",
        "1710342245.25",
        "1.71034224525E9",
        "1710342245250000000",
    ],
)
def test_one_moment_in_its_common_spellings(text):
    assert read(f"time;x\n{text};1\n").t == np.datetime64("2024-03-13T15:04:05.25")


@pytest.mark.parametrize(
    ("order", "day"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")]
)
def test_the_order_of_a_date_can_be_stated(order, day):
    assert read("day,x\n01/02/03,1\n", date_order=order).t == np.datetime64(day)


def test_spaces_beside_commas_are_not_taken_for_the_delimiter():
    assert read("t, x\n1, 120\n2, 130\n").columns == ("t", "x")
    log = read("time,x\nFri Mar  1 10:00:00 2024,1\nFri Mar  1 10:00:01 2024,2\n")
    assert_array_equal([log.seconds, log["x"]], [[0, 1], [1, 2]])


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        (20240229, 20240301, 86400),
        (202402292359, 202403010000, 60),
        (20240229235959, 20240301000000, 1),
    ],
)
def test_a_date_written_as_one_number_is_not_a_count(first, second, seconds):
    rows = f"{first},1\n{second},2\n"
    assert read("date,x\n" + rows).seconds[1] == seconds
    with pytest.warns(KalmanacWarning, match="taken for dates.*--time-unit"):
        assert read("time,x\n" + rows).seconds[1] == seconds
    assert read("time,x\n" + rows, time_unit="s").seconds[1] == second - first


def test_dates_in_other_layouts():
    moment = np.datetime64("2024-03-13T00:30:00")
    assert read("Date,Time,x\n13/03/2024,12:30 AM,1\n").t == moment
    assert read("date,x\n20240313,1\n").t == np.datetime64("2024-03-13")
    assert read("date,x\n45352,1\n45353,2\n", time_unit="d").seconds[1] == 86400
    assert read("when x\n2024-03-13 00:30:00 1\n").t == moment
    assert read("date time x\n2024-03-13 00:30:00 1\n").t == moment
    with pytest.warns(KalmanacWarning, match="midnight"):
        assert_array_equal(read("time,x\n23:59:59,1\n00:00:01,2\n").seconds, [0, 2])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", ["1750000000123456789", "1750000000124456889"]),
        ("time", ["1750000000.123456789", "1750000000.124456889"]),
        ("time (ms)", ["1750000000123.456789", "1750000000124.456889"]),
        ("stamp_us", ["1750000000123456.789", "1750000000124456.889"]),
        ("time", ["2025-06-15T15:06:40.123456789", "2025-06-15T15:06:40.124456889"]),
        ("time", ["15 Jun 2025 15:06:40.123456789", "15 Jun 2025 15:06:40.124456889"]),
    ],
)
def test_no_digit_of_a_time_is_lost(name, cells):
    log = read(f"{name},x\n{cells[0]},1\n{cells[1]},2\n")
    assert log.t.astype(np.int64).tolist() == [1750000000123456789, 1750000000124456889]
    assert log.seconds[1] == 0.0010001


def test_a_unit_told_only_by_size_draws_a_warning():
    content = "time,x\n1750000000123,1\n1750000000133,2\n"
    with pytest.warns(KalmanacWarning, match="ms since 1970.*--time-unit"):
        assert read(content).seconds[1] == 0.01
    assert_allclose(read(content, time_unit="ns").seconds[1], 1e-8, rtol=1e-4)
    with pytest.warns(KalmanacWarning, match="too large for seconds.*--time-unit"):
        read("time,x\n51234000000000,1\n51234010000000,2\n")


def test_large_whole_numbers_stay_whole():
    assert read("t,count\n0,9007199254740993\n")["count"].tolist() == [9007199254740993]


def test_only_a_column_that_is_surely_the_time_sorts_rows():
    assert read("t (°C),x\n21,1\n20,2\n").t is None
    assert read("T,exposure_time\n21,3\n20,1\n").t is None
    assert read("year,flow\n1871,3\n1872,1\n").time == "year"
    with pytest.raises(InputError, match=r"--time.*--rate"):
        _ = read("x\n1\n").seconds


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ("v (deg/s)", "rad/s", np.pi / 180),
        ("V [°/sec]", "rad/s", np.pi / 180),
        ("v [rad s^-1]", "deg/s", 180 / np.pi),
        ("v （deg/s）", "rad/s", np.pi / 180),
        ("v_dps", "rad/s", np.pi / 180),
        ("v_deg_s", "rad/s", np.pi / 180),
        ("v (degrees per second)", "rad/s", np.pi / 180),
        ("v (g)", "m/s²", 9.80665),
        ("v (G)", "µT", 100),
        ("v (mg)", "m/s^2", 9.80665e-3),
        ("v (m/s/s)", "m/s^2", 1),
        ("v in km/h", "m/s", 1 / 3.6),
        ("v (degrees)", "rad", np.pi / 180),
        ("v", "m/s", 1),
    ],
)
def test_units_in_names_are_converted_on_request(name, unit, factor):
    log = read(f"t,{name}\n0,2\n")
    assert log["v"] == 2
    assert_allclose(log.numbers("v", unit), 2 * factor)


def test_a_unit_of_another_kind_is_refused():
    with pytest.raises(InputError, match="LSB cannot be converted to rad/s"):
        read("t,v (LSB)\n0,2\n").numbers("v", "rad/s")


def test_logs_of_the_kinds_that_devices_write():
    log = read("Fs,200\nMode,1\nax,ay,az\n7,2,15\n8,3,14\n")
    assert (log.columns, log.t.tolist()) == (("ax", "ay", "az"), [0, 0.005])
    log = read(
        "// Sample rate: 50.0Hz\n// Baud rate: 9600\nCounter\tA\n65535\t1\t\n 0\t2\t\n 1\t3\t\n"
    )
    assert (log.columns, log.t.tolist()) == (("Counter", "A"), [0, 0.02, 0.04])
    log = read(' # Data format: "%int(ChipTimeUS),%float(GyroX)"\n1000,-0.0\n3000,0.5\n')
    assert (log.columns, log.t.tolist()) == (("ChipTimeUS", "GyroX"), [0.001, 0.003])
    log = read("#timestamp [ns],w_x [rad s^-1]\n1400000000000000001,1\n1400000000000000002,2\n")
    assert (log.units["w_x [rad s^-1]"], log.seconds[1]) == ("rad s^-1", 1e-9)


@pytest.mark.parametrize(
    ("file", "above", "width", "column", "step"),
    [
        ("phyphox_gyroscope.csv", 1, 5, "gyroscope x", 9.969000006e-3),
        ("sensorlogger_gyroscope.csv", 1, 5, "z", 0.0099661),
        ("xio_ngimu_sensors.csv", 1, 11, "gyroscope_x", 0.020248413),
        ("xsens_mtmanager.txt", 5, 14, "acc_x", 0.02),
        ("yei_3space.txt", 1, 10, "RawGyroX", 0.009087),
        ("arduino_mpu6050_serial.csv", 5, 6, "ax", 0.01),
    ],
)
def test_real_logs_match_numpy(data_dir, file, above, width, column, step):
    path = data_dir / "logs" / file
    expected = np.loadtxt(path, skiprows=above, delimiter=None if "xsens" in file else ",")
    log = ka.read_log(path)
    assert column in log
    assert len(log.columns) == width
    assert_array_equal(log[list(log.columns)], expected)
    assert_allclose(log.seconds[1], step, rtol=1e-12)


def write_workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return path


def test_a_workbook_keeps_every_digit(tmp_path):
    x = [1.234567890123456e-12, 1 / 8, 12345678901.23456]
    start = datetime(2024, 3, 1, 10)
    rows = [[start + timedelta(milliseconds=250 * i), value] for i, value in enumerate(x)]
    path = write_workbook(
        tmp_path / "a.xlsx", notes=[["Read me"]], data=[["Drive"], [], ["t", "x"], *rows]
    )
    log = ka.read_log(path)
    assert log.columns == ("t", "x")
    assert (log["x"].tolist(), log.seconds.tolist()) == (x, [0, 0.25, 0.5])
    assert log.t[0] == np.datetime64(start)


def test_a_workbook_names_its_sheets_and_rows(tmp_path):
    one, two = [["t", "x"], [time(10, 0, 1), 2]], [["t", "y"], [0, 1], [1, "oops"], [2, 3]]
    path = write_workbook(tmp_path / "a.xlsx", one=one, two=two)
    with pytest.raises(InputError, match=r'"one" and "two".*--sheet'):
        ka.read_log(path)
    assert ka.read_log(path, columns=["x"]).t == 36001
    with pytest.raises(InputError, match='row 4, column "y": "oops"'):
        ka.read_log(path, sheet="two")


def test_a_workbook_tells_text_from_numbers(tmp_path):
    rows = [["t", "a", "b", "c"], ["1750000000123456789", "1.120,5", "12.000", 1.234]]
    path = write_workbook(tmp_path / "a.xlsx", data=rows)
    assert ka.read_log(path, columns=["a"])["t"].tolist() == [1750000000123456789]
    assert ka.read_log(path, columns=["a", "b"])["b"] == 12000
    assert ka.read_log(path, columns=["a", "c"])["c"] == 1.234


def test_errors_in_a_workbook_are_missing_values_with_a_warning(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["t", 0, 1])
        sheet.write_column(0, 1, ["x", 5])
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
    with pytest.warns(KalmanacWarning, match="cell B3 holds #DIV/0!"):
        assert_array_equal(ka.read_log(tmp_path / "a.xlsx")["x"], [5, np.nan])


def test_parquet_of_every_type(tmp_path):
    moments = [datetime(2024, 3, 1, hour, tzinfo=UTC) for hour in (9, 10)]
    pl.DataFrame(
        {
            "time": pl.Series(moments).dt.convert_time_zone("Asia/Tokyo"),
            "^x$": pl.Series([0.5, None], dtype=pl.Float32),
            "count": [2**60 + 1, 1],
            "day": [date(2024, 1, 1)] * 2,
            "fix": [True, False],
            "sat": pl.Series(["G1", "R2"], dtype=pl.Categorical),
            "list": [[1], [2]],
        }
    ).write_parquet(tmp_path / "[a].parquet")
    log = ka.read_log(tmp_path / "[a].parquet")
    assert log.t[0] == np.datetime64("2024-03-01T09:00")
    assert_array_equal(log[["^x$", "fix"]], [[0.5, 1], [np.nan, 0]])
    assert (log["count"].tolist(), log["sat"].tolist()) == ([2**60 + 1, 1], ["G1", "R2"])


def test_standard_input_and_open_text(monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode(), mtime=0)))
    monkeypatch.setattr(sys, "stdin", piped)
    assert_is_clean(ka.read_log("-"))
    assert_is_clean(ka.read_log(io.StringIO(CLEAN)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_be_cut_anywhere(monkeypatch, encoding):
    monkeypatch.setattr(source, "BLOCK", 101)
    rows = [f'{i},{i / 4 if i > 60 else ""},"é\r\n{i}x"' if i % 9 else f"{i},,a" for i in range(99)]
    log = read("\r\n".join(["t,x,note", *rows]).encode(encoding))
    assert_array_equal(log["x"], [i / 4 if i > 60 and i % 9 else np.nan for i in range(99)])
    assert log["note"][98] == "é 98x"


def test_a_log_is_immutable_readable_and_picklable():
    log = read(CLEAN)
    assert_is_clean(pickle.loads(pickle.dumps(log)))
    assert not log["x"].flags.writeable
    assert not log.t.flags.writeable
    assert "3 rows" in repr(log)
    assert list(dict(log)) == log.to_frame().columns == ["t", "x", "y"]
    with pytest.raises(InputError, match='Did you mean "speed"'):
        read("t,speed\n0,1\n")["sped"]


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 0},
        {"rate": 1e-320},
        {"rate": 1, "time": "t"},
        {"time": 3},
        {"time_unit": "furlong"},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "zlib"},
        {"header": -1},
        {"header": 99},
        {"columns": [1]},
        {"date_order": "ydm"},
    ],
)
def test_a_wrong_option_is_an_input_error(options):
    with pytest.raises(InputError):
        read(CLEAN, **options)


def test_what_is_not_a_file_is_an_input_error(tmp_path):
    for path in (tmp_path, tmp_path / "none.csv", "a\0b", 3):
        with pytest.raises(InputError):
            ka.read_log(path)
