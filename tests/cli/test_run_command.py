"""``kalmanac run``, against a textbook filter and against the library called directly."""

import io
import re
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as ka
from kalmanac.boundary import memory
from kalmanac.cli import running
from kalmanac.cli.app import main
from kalmanac.files.logs.parsing import source

LEVEL = """
format = 1
states = ["level"]
time = "year"
[dynamics]
F = [[1.0]]
Q = [[2.0]]
[sensors.gauge]
columns = ["volume"]
H = [[1.0]]
R = [[9.0]]
[prior]
x0 = [0.0]
P0 = [[100.0]]
"""
DRIFT = """
states = ["x"]
inputs = ["push"]
[dynamics]
A = [[0]]
Qc = [[2]]
B = [[1]]
[sensors.near]
columns = ["a"]
measures = ["x"]
sigma = 1
[sensors.far]
columns = ["b (m)"]
measures = ["x"]
sigma = 3
[prior]
x0 = [0]
P0 = [[100]]
"""
VOLUME = [11.0, 12.5, np.nan, 9.0, 14.0]
FLOW = "year,volume\n1871,11\n1872,12.5\n1873,\n1874,9\n1875,14\n"
WIDE = "t,a,b,push\n0,1,,0.5\n0.5,,2,\n2,3,2.5,-1\n2.25,,,\n3,,1,\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Write some files, run the command, and return its table and its messages."""
    monkeypatch.chdir(tmp_path)

    def call(arguments, status=0, **files):
        for name, text in files.items():
            Path(name.replace("_", ".")).write_text(text)
        with pytest.raises(SystemExit) as stop:
            main(["run", *arguments.split()])
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return pl.read_csv(out.encode()) if out else None, messages

    return call


def textbook(rows, q=2.0):
    """A scalar filter over rows of (dt, shift, [(reading, variance), ...])."""
    x, P, result = 0.0, 100.0, []
    for dt, shift, readings in rows:
        x, P = x + shift, P + q * dt
        for z, R in readings:
            x, P = (x, P) if np.isnan(z) else (x + P / (P + R) * (z - x), P * R / (P + R))
        result.append((x, P**0.5))
    return np.array(result)


FILTERED = textbook([(k > 0, 0, [(z, 9)]) for k, z in enumerate(VOLUME)])
MERGED = textbook(
    [
        (0, 0, [(1, 1)]),
        (0.5, 0.25, [(2, 9)]),
        (1.5, 0.75, [(3, 1), (2.5, 9)]),
        (0.25, -0.25, []),
        (0.75, -0.75, [(1, 9)]),
    ]
)


def test_the_table_has_the_time_then_each_state_with_every_digit(run):
    table, messages = run("m.toml a.csv", m_toml=LEVEL, a_csv=FLOW)
    assert (table.columns, messages) == (["year", "level", "level_std"], "")
    assert table["year"].to_list() == list(range(1871, 1876))
    assert_allclose(table[:, 1:], FILTERED, rtol=1e-13)
    assert_array_equal(table["level"], ka.filter(ka.load_model("m.toml"), VOLUME).x[:, 0])
    run("m.toml a.csv -o out.parquet")
    assert pl.read_parquet("out.parquet").equals(table)


@pytest.mark.parametrize(
    ("flags", "call", "options"),
    [
        ("--smooth", "smooth", {}),
        ("--lag 1", "smooth", {"lag": 1}),
        ("--form sqrt --method ukf", "filter", {"form": "sqrt", "method": "ukf"}),
        ("--gate 0.6", "filter", {"gate": 0.6}),
    ],
)
def test_options_reach_the_filter(run, flags, call, options):
    table, messages = run(f"m.toml a.csv {flags}", m_toml=LEVEL, a_csv=FLOW)
    est = getattr(ka, call)(ka.load_model("m.toml"), VOLUME, **options)
    assert_array_equal(table[:, 1:], np.hstack([est.x, est.std]))
    assert (f"rejected {est.rejected.sum()} of" in messages) == ("gate" in options)


@pytest.mark.parametrize("unit", ["", 'time_unit = "ns"'])
def test_nanoseconds_since_1970_lose_no_digit(run, unit):
    model = f"""{unit}
        states = ["x", "v"]
        dynamics = {{ A = [[0, 1], [0, 0]], Qc = [[0, 0], [0, 3]] }}
        sensors.s = {{ columns = ["z"], H = [[1, 0]], R = [[1e-8]] }}
        prior = {{ x0 = [0, 0], P0 = [[1, 0], [0, 1e4]] }}"""
    t = [1750000000123456789 + step for step in (0, 1000100, 2000150, 3000350)]
    log = pl.DataFrame({"time": t, "z": [0.0, 0.1, 0.2001, 0.3]}).write_csv()
    table, _ = run("m.toml a.csv", m_toml=model, a_csv=log)
    assert table["time"].to_list() == t
    assert_allclose(table["v"][-1], 99.98992191721, rtol=1e-11)


def test_a_wide_log_and_one_log_for_each_sensor_agree(run):
    table, _ = run("m.toml w.csv", m_toml=DRIFT, w_csv=WIDE)
    assert_allclose(table[:, 1:], MERGED)
    files = {
        "one_csv": "t,a\n0,1\n2,3\n",
        "two_csv": "Time (ms);B (cm)\n500;200\n2000;250\n3000;100\n",
        "u_csv": "t,push\n0,0.5\n2,-1\n2.25,\n",
    }
    for logs in ("u.csv two.csv one.csv", "near=one.csv far=two.csv inputs=u.csv"):
        apart, messages = run(f"m.toml {logs}", **files)
        assert (apart.columns, messages) == (table.columns, "")
        assert_allclose(apart, table)


def test_logs_with_the_same_columns_are_told_apart_by_name(run):
    model = (
        DRIFT.replace('"b (m)"', '"a"').replace('inputs = ["push"]', "").replace("B = [[1]]", "")
    )
    table, _ = run(
        "m.toml far.csv near.csv", m_toml=model, near_csv="t,a\n0,1\n", far_csv="t,a\n0,2\n"
    )
    assert_allclose(table[:, 1:], textbook([(0, 0, [(1, 1), (2, 9)])]))
    table, messages = run("m.toml near=far.csv")
    assert_allclose(table[:, 1:], textbook([(0, 0, [(2, 1)])]))
    assert 'No log was given for the sensor "far"' in messages


def test_sensors_may_have_their_own_time_columns_and_delays(run):
    model = DRIFT.replace("sigma = 3", 'sigma = 3\ntime = "t2"\ndelay = 0.5')
    table, _ = run("m.toml w.csv", m_toml=model, w_csv="t,a,push,t2,b\n0,1,0,1,2\n2,3,0,,\n")
    expected = textbook([(0, 0, [(1, 1)]), (0.5, 0, [(2, 9)]), (0.5, 0, []), (1, 0, [(3, 1)])])
    assert table["t"].to_list() == [0, 1, 2]
    assert_allclose(table[:, 1:], expected[[0, 2, 3]])


def test_rows_stamped_before_any_reading_holds_are_left_out_with_a_warning(run):
    model = LEVEL.replace("F = [[1.0]]\nQ =", "A = 0\nQc =").replace("R =", "delay = -1\nR =")
    table, messages = run("m.toml a.csv", m_toml=model, a_csv=FLOW)
    assert table["year"].to_list() == list(range(1872, 1876))
    assert_allclose(table[:, 1:], FILTERED[:4])
    assert "no estimate" in messages


def test_standard_deviations_come_from_columns_even_without_a_period(run):
    model = LEVEL.replace("R = [[9.0]]", 'sigma_columns = ["sd"]')
    table, _ = run("m.toml a.csv", m_toml=model, a_csv="year,volume,sd\n10,1,2\n20,,\n30,4,3\n")
    assert table["year"].to_list() == [10, 20, 30]
    assert_allclose(table[:, 1:], textbook([(0, 0, [(1, 4)]), (1, 0, []), (1, 0, [(4, 9)])]))
    _, messages = run("m.toml a.csv", 2, a_csv="year,volume,sd\n10,1,2\n20,3,\n")
    assert 'a.csv, line 3, column "sd"' in messages


def test_a_python_model_needs_no_bindings_where_the_columns_are_plain(run, monkeypatch):
    script = "import kalmanac as ka\nmodel = ka.Model.linear(F=1, H=1, Q=2, R=9, x0=0, P0=100)"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FLOW.encode())))
    table, _ = run("m.py -", m_py=script)
    assert_allclose(table[:, 1:], FILTERED)
    _, messages = run("m.py a.csv", 2, a_csv="t,p,q\n0,1,2\n")
    assert "sensors.z.columns" in messages


@pytest.mark.parametrize(
    ("arguments", "log", "message"),
    [
        ("m.toml a.csv", FLOW.replace("9", "nine"), 'a.csv, line 5, column "volume": "nine"'),
        ("m.toml a.csv", FLOW.replace("9", "inf"), 'line 5, column "volume": "inf" is not finite'),
        ("m.toml a.csv", FLOW.replace("volume", "volme"), 'Did you mean "volme"'),
        ("m.toml b.csv", FLOW, "b.csv cannot be read"),
        ("m.toml radar=a.csv", FLOW, 'must name one of "gauge"'),
        ("m.toml a.csv -o a.csv", FLOW, "one of the inputs"),
        ("m.toml a.csv --report m.toml", FLOW, "one of the inputs"),
        ("m.toml a.csv -o out.xlsx", FLOW, ".parquet"),
        ("m.toml a.csv --form josef", FLOW, "joseph"),
        ("m.toml a.csv --gate 3", FLOW, "--gate is a probability"),
    ],
)
def test_bad_input_gives_a_message_and_changes_nothing(run, tmp_path, arguments, log, message):
    table, messages = run(arguments, 2, m_toml=LEVEL, a_csv=log)
    assert table is None
    assert message in messages
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "m.toml": LEVEL,
        "a.csv": log,
    }


def test_a_column_with_no_value_draws_a_warning(run):
    _, messages = run("m.toml a.csv", m_toml=DRIFT, a_csv="t,a,b,push\n0,1,,0\n1,2,NaN,0\n")
    assert messages == 'warning: a.csv has no value at all in "b".\n'


def test_dates_with_a_zone_come_out_marked_as_utc(run):
    near = "t,a,push\n2024-03-01 10:00:00+01:00,1,0\n2024-03-01 10:00:02+01:00,1,0\n"
    far = "t,b\n2024-03-01 09:00:01Z,2\n"
    table, messages = run("m.toml near.csv far.csv", m_toml=DRIFT, near_csv=near, far_csv=far)
    assert table["t"].to_list() == [f"2024-03-01T09:00:0{k}.000000000+0000" for k in range(3)]
    assert messages == ""
    mixed, messages = run("m.toml near.csv far.csv", far_csv=far.replace("Z", ""))
    assert_array_equal(mixed["x"], table["x"])
    assert "far.csv have no zone" in messages


def test_a_last_slash_names_a_folder_even_for_one_log(run):
    run("m.toml a.csv -o out/", m_toml=LEVEL, a_csv=FLOW)
    assert_allclose(pl.read_csv("out/a.csv").drop("year"), FILTERED)


@pytest.mark.parametrize("outputs", ["-o out.csv --report a/../out.csv", "--report -"])
def test_the_table_and_the_report_cannot_share_a_file(run, outputs):
    assert "its own file" in run(f"m.toml a.csv {outputs}", 2, m_toml=LEVEL, a_csv=FLOW)[1]


def test_a_report_is_written_beside_the_table(run):
    table, _ = run("m.toml a.csv --report r.html", m_toml=LEVEL, a_csv=FLOW)
    assert len(table) == 5
    assert "a.csv" in Path("r.html").read_text()


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(running, "STREAM_FROM_CELLS", 100)
    monkeypatch.setattr(source, "BLOCK", 1500)


def long_log(seed, names, rows=150):
    rng = np.random.default_rng(seed)
    values = np.where(
        rng.random((len(names), rows)) < 0.3, np.nan, rng.normal(size=(len(names), rows))
    )
    values[:, 0] = 1
    t = np.append(0, np.cumsum(rng.integers(0, 4, rows - 1))) / 8
    return pl.DataFrame({"t": t, **dict(zip(names, values, strict=True))}).write_csv()


@pytest.mark.parametrize("delay", ["", "delay = 0.3"])
@pytest.mark.parametrize("logs", ["w.csv", "a.csv b.csv"])
def test_a_log_in_pieces_gives_the_result_of_the_whole(run, small_pieces, monkeypatch, logs, delay):
    files = {"w_csv": long_log(0, ["a", "b", "push"]), "a_csv": long_log(1, ["a", "push"])}
    model = DRIFT.replace("sigma = 3", f"sigma = 3\n{delay}")
    whole, _ = run(f"m.toml {logs} --in-memory", m_toml=model, b_csv=long_log(2, ["b"]), **files)
    monkeypatch.setattr(running, "_estimate", None)
    monkeypatch.setattr(running, "CELLS_A_PIECE", 80)
    run(f"m.toml {logs} -o out.parquet")
    assert_allclose(pl.read_parquet("out.parquet"), whole, rtol=1e-10, atol=1e-12)


TRACK = """
[blocks.x]
kind = "constant_velocity"
q = 1
[sensors.s]
columns = ["a"]
measures = ["x"]
sigma = 0.3
"""
STEPPED = LEVEL.replace("year", "t").replace("volume", "a")
CURVED = """
import numpy as np, kalmanac as ka
model = ka.Model.nonlinear(f=lambda x, u, dt: x - dt * np.sin(x), h=np.tanh, Q=1, R=1, x0=0, P0=1)
bindings = {"sensors": {"z": {"columns": ["a"]}}}
"""
STREAMED = {
    "diffuse": (TRACK, ""),
    "gated": (TRACK + "max_change = 9", "--gate 0.9"),
    "robust": (TRACK + "robust = 0.9", "--form sqrt"),
    "stamped early": (TRACK + "delay = -0.3", ""),
    "whole steps": (STEPPED.replace("[dynamics]", "[dynamics]\nperiod = 0.125"), ""),
    "correlated": (STEPPED.replace("R =", "C = 2\nR ="), "--rate 1"),
    "noise from a column": (STEPPED.replace("R = [[9.0]]", 'sigma_columns = ["t"]'), "--rate 1"),
    "extended": (CURVED, ""),
    "unscented": (CURVED, "--method ukf"),
}


@pytest.mark.parametrize("kind", STREAMED)
def test_every_kind_of_model_carries_on_between_pieces(run, small_pieces, monkeypatch, kind):
    text, flags = STREAMED[kind]
    name = "m.py" if text == CURVED else "m.toml"
    files = {name: text, "a_csv": long_log(3, ["a"], rows=90)}
    whole, said = run(f"{name} a.csv --in-memory {flags}", **files)
    monkeypatch.setattr(running, "_estimate", None)
    monkeypatch.setattr(running, "CELLS_A_PIECE", 36)
    pieces, messages = run(f"{name} a.csv {flags}")
    assert_allclose(pieces, whole, rtol=1e-9, atol=1e-12)
    assert re.findall("rejected .*", messages) == re.findall("rejected .*", said)


def test_a_long_log_out_of_order_is_sorted_if_it_fits_and_else_refused(
    run, small_pieces, monkeypatch
):
    years = [*range(600), 601, 600]
    log = pl.DataFrame({"year": years, "volume": np.sin(years)}).write_csv()
    _, messages = run("m.toml a.csv -o out.csv", m_toml=LEVEL, a_csv=log)
    assert "line 603: the time runs back" in messages
    expected = textbook([(k > 0, 0, [(np.sin(k), 9)]) for k in range(602)])
    assert_allclose(pl.read_csv("out.csv")[:, 1:], expected, atol=1e-12)
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10_000)
    _, messages = run("m.toml a.csv -o other.csv", 2)
    assert "error: a.csv, line 603: the time runs back, from 601.0 to 600.0" in messages
    assert not Path("other.csv").exists()


def three_logs(run, flags):
    files = {"a_csv": FLOW, "b_csv": FLOW.replace("9", "nine"), "c_csv": FLOW + "1876"}
    table, messages = run(f"m.toml a.csv b.csv c.csv {flags}", 2, m_toml=LEVEL, **files)
    for expected in (
        'b.csv, line 5, column "volume"',
        "c.csv, line 7 is cut",
        "1 of 3 logs failed",
    ):
        assert expected in messages
    return table


def assert_written(folder):
    assert sorted(path.name for path in Path(folder).iterdir()) == ["a.csv", "c.csv"]
    assert_allclose(pl.read_csv(f"{folder}/c.csv")[:, 1:], FILTERED)


def test_one_bad_log_does_not_stop_the_others(run):
    table = three_logs(run, "")
    assert table["log"].to_list() == ["a.csv"] * 5 + ["c.csv"] * 5
    assert_allclose(table[:, 2:], np.tile(FILTERED, (2, 1)))
    three_logs(run, "-o out --jobs 2")
    assert_written("out")
    assert "one of the inputs" in run("m.toml a.csv c.csv -o .", 2)[1]


def test_logs_with_one_name_get_their_folders_in_front(run):
    for folder in ("x", "y"):
        Path(folder).mkdir()
        Path(folder, "log.csv").write_text(FLOW)
    run("m.toml x/log.csv y/log.csv -o out/{name}.parquet", m_toml=LEVEL)
    assert sorted(path.name for path in Path("out").iterdir()) == ["x_log.parquet", "y_log.parquet"]


def test_logs_run_on_a_dask_cluster(run):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(
        n_workers=1, host="127.0.0.1", protocol="tcp://", **settings
    ) as cluster:
        three_logs(run, f"-o out --scheduler {cluster.scheduler_address}")
    assert_written("out")
