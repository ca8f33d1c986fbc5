"""Logs as programs, serial ports and robots write them."""

import bz2
import gzip
import io
import json
import struct
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.errors import InputError, KalmanacWarning

T, X, Y = [0.0, 0.5, 1.0], [1.5, -2.0, 3.25], [4.0, 5.0, 6.0]
ROWS = [{"t": t, "x": x, "y": y} for t, x, y in zip(T, X, Y, strict=True)]


def read(text, **options):
    return ka.read_log(io.StringIO(text), **options)


def lines(pattern):
    return "".join(pattern.format(**row) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS, indent=1),
        json.dumps({"device": {"name": "a", "range": [1, 2]}, "samples": ROWS}),
        json.dumps({"t": T, "x": X, "y": Y, "unit": "m"}),
        pd.DataFrame(ROWS).to_json(),
        pd.DataFrame(ROWS).to_json(orient="split"),
        "".join(json.dumps(row) + "\r\n" for row in ROWS),
        lines("t:{t},x:{x},y:{y}"),
        "Sensor found at: 104\n" + lines("t = {t} | x = {x} | y = {y}"),
        lines("t: {t}\tx: {x}\ty: {y}"),
        lines("t:{t};x:{x};y:{y}").replace(".", ","),
        lines(">t:{t}\n>x:{x}\n>y:{y}"),
        lines("10:00:01.250 -> t:{t} x:{x} y:{y}"),
        "10:00:00.100 -> Ready\n10:00:00.100 -> t,x,y\n" + lines("10:00:01.250 -> {t},{x},{y}"),
    ],
)
def test_every_spelling_of_one_table(text):
    log = read(text)
    assert_array_equal(np.column_stack([log.t, log[["x", "y"]]]).T, [T, X, Y])


def test_json_keeps_nested_names_and_every_digit():
    rows = [{"time": 1750000000123456789 + k, "imu": {"gyro": [k, None]}} for k in range(3)]
    log = read(json.dumps(rows))
    assert log.t[1] == np.datetime64(1750000000123456790, "ns")
    assert log["imu.gyro[0]"].tolist() == [0, 1, 2]
    assert np.isnan(log["imu.gyro[1]"]).all()


def test_bad_json_is_named_by_its_line():
    text = '{"t": 0, "x": 1}\n{"t": 1, "x"\n{"t": 2, "x": 3}\n'
    with pytest.raises(InputError, match="line 2: it is not a whole JSON record"):
        read(text)
    with pytest.warns(KalmanacWarning, match="Skipped 1 bad row"):
        assert read(text, skip_bad_rows=True)["x"].tolist() == [1, 3]
    with pytest.raises(InputError, match="line 3 is not valid JSON"):
        read('[\n{"t": 0},\n{"t" 1}]')
    with pytest.raises(InputError, match="too deeply"):
        read("[" * 100_000)


def test_a_monitors_stamps_are_the_time_of_a_device_with_no_clock():
    log = read("10:00:01.250 -> 1.5 7\n10:00:01.750 -> 2.5 8\n")
    assert (log.t.tolist(), log["column_3"].tolist()) == ([36001.25, 36001.75], [7, 8])


def test_tagged_rows_are_topics():
    text = "GPS,t,east\n" + "".join(f"GPS,{k},{2 * k}\nIMU,{k},1,2,3\n" for k in range(9))
    with pytest.raises(InputError, match=r"GPS\s+IMU\s+Choose one with --topic"):
        read(text)
    assert read(text, topic="GPS")["east"].tolist() == list(range(0, 18, 2))
    assert read(text, topic="IMU")["column_5"].tolist() == [3] * 9
    with pytest.raises(InputError, match='no topic "IMX"'):
        read(text, topic="IMX")


def test_rows_are_chosen_by_a_columns_value():
    text = "t,id,x\n0,1,5\n0,2,50\n1,1,6\n1,2,60\n"
    assert read(text, topic="id=2", columns=["x"])["x"].tolist() == [50, 60]
    with pytest.raises(InputError, match="no rows with id=3"):
        read(text, topic="id=3")


@pytest.mark.parametrize(
    ("pattern", "step"), [("%H%M%S", 1), ("%H%M%S.%f", 0.2), ("%H%M%S%f", 0.25)]
)
def test_a_packed_time_of_day_runs_evenly_through_the_hour(pattern, step):
    moments = [datetime(2024, 1, 1, 9, 59, 50) + timedelta(seconds=step * k) for k in range(90)]
    cells = [m.strftime(pattern)[: -3 if "f" in pattern else None].lstrip("0") for m in moments]
    with pytest.warns(KalmanacWarning, match="hours, minutes and seconds"):
        log = read("time,x\n" + "".join(f"{cell},1\n" for cell in cells))
    assert_allclose(log.t, 35990 + step * np.arange(90), rtol=0, atol=1e-9)


@pytest.mark.parametrize("step", [1, 10, 100, 1000, 2500])
def test_plain_counts_are_not_unpacked(step):
    counts = 10_000 + step * np.arange(60)
    assert_array_equal(read("time,x\n" + "".join(f"{k},1\n" for k in counts)).t, counts)


@pytest.mark.parametrize(("bits", "low"), [(32, 0), (32, -(2**31)), (16, 0)])
def test_a_counter_that_wraps_is_carried_on(bits, low):
    counts = (2**bits - 2500 + 1000 * np.arange(8)) % 2**bits + low
    with pytest.warns(KalmanacWarning, match=f"{bits} bits"):
        log = read("micros,x\n" + "".join(f"{c},{k}\n" for k, c in enumerate(counts)))
    assert_allclose(log.seconds, np.arange(8) / 1000, atol=1e-9)
    assert log["x"].tolist() == list(range(8))


def test_the_finest_of_several_clocks_is_the_time():
    text = "time,millis,x\n" + "".join(f"10:00:{k // 4:02},{250 * k},1\n" for k in range(20))
    assert_array_equal(read(text).t, np.arange(20) / 4)


@pytest.mark.parametrize("from_1904", [False, True])
def test_a_workbook_keeps_fine_and_long_times(tmp_path, from_1904):
    seconds = np.array([0.0, 0.0025, 90_000.5])
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"date_1904": from_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "when"])
        sheet.write_column(1, 0, seconds / 86400, book.add_format({"num_format": "[h]:mm:ss"}))
        days = 45_000 - 1462 * from_1904 + seconds / 86400
        sheet.write_column(1, 1, days, book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}))
        sheet.write_blank(1_000_000, 30, None, book.add_format({"bold": True}))
    assert_allclose(ka.read_log(tmp_path / "a.xlsx").t, seconds, rtol=0, atol=1e-6)
    dated = ka.read_log(tmp_path / "a.xlsx", time="when")
    assert dated.t[1] == np.datetime64("2023-03-15T00:00:00.0025")


def test_what_parquet_has_typed_is_not_read_again(tmp_path):
    took = pl.Series([500, 1500]).cast(pl.Duration("ms"))
    x = pl.Series(["1.234", "2.5"]).cast(pl.Decimal(9, 3))
    pl.DataFrame({"time (ms)": took, "x": x}).write_parquet(tmp_path / "a.parquet")
    log = ka.read_log(tmp_path / "a.parquet", decimal=",")
    assert (log.t.tolist(), log["x"].tolist()) == ([0.5, 1.5], [1.234, 2.5])


def ulog(count=5):
    """Two instances of one topic, written from the format's description."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [
        b"ULog\x01\x12\x35\x01" + bytes(8),
        message("F", b"gyro:uint64_t timestamp;float[2] xy;"),
    ]
    parts += [message("A", struct.pack("<BH", k, k) + b"gyro") for k in range(2)]
    rows = ((i, 1000 * k, k + i, -k) for k in range(1, count + 1) for i in range(2))
    return b"".join(parts + [message("D", struct.pack("<HQff", *row)) for row in rows])


def test_a_ulog_lists_its_topics_and_counts_microseconds():
    pytest.importorskip("pyulog")
    with pytest.raises(InputError, match=r"gyro \(5 rows\)\s+gyro:1"):
        ka.read_log(io.BytesIO(ulog()))
    log = ka.read_log(io.BytesIO(gzip.compress(ulog())), topic="gyro:1")
    assert_allclose(log.t, np.arange(1, 6) / 1000)
    assert log["xy[0]"].tolist() == [2, 3, 4, 5, 6]


def write_bag(path, kind, text=""):
    """Three stamped vectors, each recorded a second after its stamp; and perhaps a text."""
    pytest.importorskip("rosbags")
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST)
    new, vector = store.types, "geometry_msgs/msg/Vector3Stamped"
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
        writer.set_compression(writer.CompressionFormat.BZ2)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind.upper()])
        serialize = store.serialize_cdr
    with writer:
        topic = writer.add_connection("/wind", vector, typestore=store)
        for k in range(3):
            stamp = new["builtin_interfaces/msg/Time"](1_700_000_000 + k, 5)
            header = new["std_msgs/msg/Header"](*[k] * (kind == "ros1"), stamp, text)
            message = new[vector](header, new["geometry_msgs/msg/Vector3"](k, 2.5, 0))
            writer.write(topic, (1_700_000_001 + k) * 10**9, serialize(message, vector))
    return path


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_a_bag_is_read_by_its_content_and_timed_by_its_headers(tmp_path, kind):
    path = write_bag(tmp_path / "run", kind)
    with pytest.raises(InputError, match=r"/wind \(3 rows\)"):
        ka.read_log(path)
    inner = [p for p in tmp_path.glob("run/*") if p.suffix != ".yaml"]
    for source in [path, *inner]:
        log = ka.read_log(source, topic="wind")
        assert log.t[1] == np.datetime64("2023-11-14T22:13:21.000000005")
        assert log["vector.x"].tolist() == [0, 1, 2]


def test_a_bag_has_the_limit_on_growth_and_damage_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("kalmanac.files.logs.parsing.limits.FREE_GROWTH", 10_000)
    path = write_bag(tmp_path / "run.bag", "ros1", " " * 1_000_000)
    with pytest.raises(InputError, match="200 times"):
        ka.read_log(path, topic="/wind")
    path.write_bytes(bz2.compress(path.read_bytes()[:4200]))
    with pytest.raises(InputError, match="not a bag that can be read"):
        ka.read_log(path, topic="/wind")


def test_without_the_extra_the_mend_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(InputError, match=r"\[robot\]"):
        ka.read_log(io.BytesIO(ulog()))


def test_real_robots_logs_agree_with_their_own_libraries(data_dir):
    px4 = ka.read_log(data_dir / "logs/px4.ulg", topic="sensor_combined")
    assert len(px4) == 1298
    assert px4["accelerometer_m_s2[2]"].mean() == pytest.approx(-9.62149, abs=1e-5)
    husky = ka.read_log(
        data_dir / "logs/wheeled_robot.bag", topic="/husky_velocity_controller/odom"
    )
    assert husky["twist.twist.linear.x"].mean() == pytest.approx(0.90758, abs=1e-5)


FORK = """
import os, io, polars as pl, kalmanac as ka
from kalmanac.files.logs.parsing import log_file
log_file._PATIENCE = 0.3
pl.read_csv(b"a\\n1\\n2\\n").sum()
if not os.fork():
    try:
        print(len(ka.read_log(io.StringIO("t,x\\n0,1\\n"))), flush=True)
    except ka.KalmanacError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fork_after_anybodys_use_of_polars_does_not_hang():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, timeout=120)
    assert done.stdout == "1\n" or "was forked" in done.stdout
