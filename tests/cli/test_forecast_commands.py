"""``kalmanac run --forecast`` and ``kalmanac backtest``."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import kalmanac as ka
from kalmanac.cli.app import main

QUARTERLY = """unit = "quarter"
[blocks.level]
kind = "random_walk"
q = 0.5
sigma = 10
[blocks.year]
kind = "seasonal"
period = 4
sigma = 10
[sensors.sales]
measures = ["level + year"]
columns = ["sales"]
sigma = 1
"""
DRIVEN = """unit = "hour"
inputs = ["power"]
[dynamics]
A = -1
B = 1
Qc = 1
[sensors.probe]
H = 1
columns = ["probe"]
sigma = 1
[prior]
x0 = 0
P0 = 1
"""
SALES = np.random.default_rng(0).normal(size=12) + np.tile([3, 0, -1, -2], 3)
QUARTERS = np.arange("2020-01", "2024-01", 3, dtype="datetime64[M]").astype("datetime64[D]")


@pytest.fixture
def call(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("sales.toml").write_text(QUARTERLY)
    Path("driven.toml").write_text(DRIVEN)
    pl.DataFrame({"date": QUARTERS[:12], "sales": SALES}).write_csv("sales.csv")

    def run(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments.split())
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return out + messages

    return run


def test_a_forecast_follows_the_log_on_its_calendar(call):
    call("run sales.toml sales.csv --forecast 4 --smooth -o out.csv")
    table = pl.read_csv("out.csv", try_parse_dates=True)
    assert table.columns[1:] == [
        f"{name}{end}" for name in ("sales", "level", "year") for end in ("", "_std")
    ] + ["forecast"]
    assert table["forecast"].to_list() == [False] * 12 + [True] * 4
    assert (table["date"].to_numpy() == QUARTERS).all()
    blind = ka.filter(ka.load_model("sales.toml"), np.append(SALES, [np.nan] * 4))
    assert_allclose(table["sales", "sales_std"], np.hstack([blind.z_pred, blind.z_std]), atol=1e-12)


def test_times_in_another_unit_go_on_as_they_were_logged(call):
    Path("free.toml").write_text(DRIVEN.replace('inputs = ["power"]\n', "").replace("B = 1\n", ""))
    Path("log.csv").write_text("time (min),probe\n0,1\n30,2\n60,1\n")
    call("run free.toml log.csv --forecast 2 -o out.csv")
    table = pl.read_csv("out.csv")
    assert table["time (min)"].to_list() == [0, 30, 60, 90, 120]
    assert table["probe"][4] == pytest.approx(table["x0"][2] / np.e)


def test_the_inputs_to_come_are_the_last_rows_of_the_log(call):
    Path("log.csv").write_text("t,power,probe\n0,1,0.1\n1,2,0.5\n2,0,\n3,0,\n")
    assert "It has 2." in call("run driven.toml log.csv --forecast 3", status=2)
    call("run driven.toml log.csv --forecast 2 -o out.csv")
    est = ka.filter(ka.load_model("driven.toml"), [0.1, 0.5], u=[1, 2], t=[0, 1])
    ahead = pl.read_csv("out.csv").filter("forecast")
    assert_allclose(ahead["probe"], est.forecast(2, u=[2, 0]).z_pred[:, 0])


def test_a_backtest_prints_and_writes_what_python_finds(call):
    out = call("backtest sales.toml sales.csv --horizon 3 --start 4 -o out.csv --report page.html")
    result = ka.backtest(ka.load_model("sales.toml"), SALES, horizon=3, start=4)
    assert repr(result) in out
    assert_allclose(pl.read_csv("out.csv")["rmse"], result.rmse[:, 0])
    assert "RMS error of sales" in Path("page.html").read_text("utf-8")
