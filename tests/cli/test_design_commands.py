"""``kalmanac simulate`` and ``kalmanac analyze``."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from kalmanac.cli.app import main

LEVEL = """
states = ["level"]
time = "year"
[dynamics]
F = [[1.0]]
Q = [[1.0]]
[sensors.gauge]
columns = ["volume"]
H = [[1.0]]
R = [[1.0]]
[prior]
x0 = [0.0]
P0 = [[4.0]]
"""
BIASED = LEVEL + '[blocks.offset]\nkind = "constant"\nsigma = 2\nsensor = "gauge"\n'
NO_PRIOR = LEVEL[: LEVEL.index("[prior]")]
CART = """
states = ["x", "v"]
time = "stamp"
time_unit = "ms"
inputs = ["push (g)"]
[dynamics]
A = [[0, 1], [0, -0.1]]
Qc = [[0, 0], [0, 5]]
B = [[0], [1]]
[sensors.gps]
columns = ["east, m"]
sigma_columns = ["sd"]
measures = ["x"]
[sensors.wheel]
measures = ["v"]
sigma = 0.3
[prior]
x0 = [0, 0]
sigma = 1
"""
STEPPED = """
inputs = ["a"]
time = "millis"
[dynamics]
F = [[0.5, 0], [0, 0.1]]
Q = [[1, 0], [0, 1]]
B = [[1], [0]]
period = 0.1
[sensors.both]
H = [[1, 0], [1, 1]]
sigma = 1
[prior]
x0 = [0, 0]
sigma = 1
"""
RANGE = """
import numpy as np
import kalmanac as ka
sensor = ka.Sensor(h=lambda x, beacon: np.abs(x - beacon), sigma=[0.1])
motion = ka.dynamics.Linear(F=0.5, Q=0.1, period=1)
model = ka.Model(motion, {"range": sensor}, x0=0, P0=0.1, states=["x"])
bindings = {"sensors": {"range": {"columns": ["r"], "params_columns": ["beacon"]}}}
"""
FILES = {"level": LEVEL, "biased": BIASED, "blind": NO_PRIOR, "cart": CART, "stepped": STEPPED}


@pytest.fixture
def call(tmp_path, monkeypatch, capfd):
    """Run a command among the model files, and return what it printed and what it said."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(f"{name}.toml").write_text(text)
    Path("range.py").write_text(RANGE)

    def run(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments.split())
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return out, messages

    return run


def figures(out, title, row):
    """The numbers in one row of one section's table."""
    section = next(part for part in out.split("\n\n") if part.startswith(title))
    line = next(line for line in section.splitlines() if line.startswith(f"  {row}  "))
    return [float(word) for word in re.findall(r"-?\d[\d.e-]*", line)]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("level.toml", ""),
        ("cart.toml", "--dt 0.3 --every gps=2 --sigma gps=0.2 --input 4"),
        ("stepped.toml", "--input 3"),
        ("range.py", "--params range=10"),
    ],
)
def test_run_reads_a_simulated_log_and_finds_its_truth(call, model, options):
    assert call(f"simulate {model} --seed 1 -o log.csv {options}") == ("", "")
    out, messages = call(f"run {model} log.csv")
    log, estimate = pl.read_csv("log.csv"), pl.read_csv(out.encode())
    assert (len(log), len(estimate), messages) == (1000, 1000, "")
    states = [name.removeprefix("true_") for name in log.columns if name.startswith("true_")]
    assert states == estimate.columns[1::2]
    for name in states:
        ratio = (estimate[name] - log[f"true_{name}"]) / estimate[f"{name}_std"]
        assert (ratio**2).mean() == pytest.approx(1, abs=0.25)


def test_a_log_has_the_columns_and_the_clock_of_its_model(call):
    options = "simulate cart.toml --steps 4 --dt 0.1 --every gps=2 --sigma gps=3 --seed"
    out = call(f"{options} 1")[0]
    log = pl.read_csv(out.encode())
    assert log.columns == ["stamp", "east, m", "sd", "wheel", "push (g)", "true_x", "true_v"]
    assert log["stamp"].to_list() == [0, 100, 200, 300]
    assert log["sd"].to_list() == [3, None, 3, None]
    assert call(f"{options} 1")[0] == out != call(f"{options} 2")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate blind.toml", "proper prior"),
        ("simulate cart.toml --dt 1", "--sigma gps=VALUE"),
        ("simulate level.toml -o level.toml", "one of the inputs"),
        ("simulate level.toml --every gauge=1.5", "whole number"),
        ("simulate level.toml --every gage=2", "gauge"),
        ("simulate level.toml --sigma gauge=big", "not a number"),
        ("simulate level.toml --input 1", "no input"),
        ("simulate stepped.toml --dt 0.15", "period"),
        ("analyze blind.toml --steady-gain", "proper prior"),
        ("analyze level.toml --dt 0", "--dt"),
        ("analyze level.toml --require level", "NAME=VALUE"),
        ("analyze level.toml --require level=1,5", "one number"),
        ("analyze level.toml --require level=1 --after 500", "more steps"),
        ("analyze level.toml --sigmas 3", "--require"),
        ("analyze level.toml --truth stepped.toml", "same name and size"),
        ("analyze level.toml --truth biased.toml --report biased.toml", "one of the inputs"),
        ("analyze stepped.toml --input 1,2", "inputs"),
    ],
)
def test_bad_input_gives_a_message_and_no_result(call, arguments, message):
    out, messages = call(arguments, status=2)
    assert message in messages
    assert not out


@pytest.mark.parametrize("model", ["level.toml", "blind.toml"])
def test_a_random_walk_settles_at_the_golden_ratio(call, model):
    out, messages = call(f"analyze {model}")
    golden = (1 + 5**0.5) / 2
    assert_allclose(figures(out, "Steady", "level"), [golden**0.5, golden**-0.5, 1 / golden], 1e-3)
    assert figures(out, "Error budget", "sensor gauge") == [0.669, 72]
    assert_allclose(figures(out, "Monte Carlo", "level")[-3:], golden**-0.5, 1e-3)
    assert "Observable: rank 1 of 1." in out
    assert ("No answer" in out, "float32" in out) == (False, True)
    assert (out.splitlines()[-1], messages) == ("No fault found.", "")


def test_a_truth_with_a_bias_shows_in_the_terminal_and_on_the_page(call):
    out, _ = call("analyze level.toml --truth biased.toml --report design.html")
    assert_allclose(figures(out, "Actual", "level")[:3], [0, np.hypot(2, 0.786), 0.786], 1e-3)
    assert figures(out, "Error budget", "offset") == [2, 87]
    finding = "The error in level is 2.73 times what the filter claims"
    assert finding in out
    assert finding in Path("design.html").read_text()


@pytest.mark.parametrize(("limit", "status"), [(2.4, 0), (2.3, 1)])
def test_a_missed_requirement_is_a_fault(call, limit, status):
    out, _ = call(
        f"analyze level.toml --runs 0 --require level={limit} --sigmas 3 --after 9", status
    )
    assert ("MISSED" in out) == bool(status)


def test_a_state_that_is_never_determined_is_a_fault_and_stops_no_other_answer(call):
    out, _ = call("analyze biased.toml --runs 0", status=1)
    assert "level and offset cannot be told apart" in out
    assert figures(out, "Error budget", "offset")[0] > 0


def test_cheaper_filters_and_schedules_can_be_asked_for(call):
    out, messages = call(
        "analyze cart.toml --sigma gps=1 --steps 6 --runs 0 --steady-gain --choose-for x=1"
    )
    assert figures(out, "Actual", "x")[-1] == 1
    assert figures(out, "Stored", "x")[2] > 1
    assert "with this schedule" in " ".join(out.split())
    assert "Give --dt" in messages


def test_names_from_a_file_stay_text(call):
    Path("odd.toml").write_text(LEVEL.replace('["level"]', r'["<b>\u001b[2J"]'))
    out, _ = call("analyze odd.toml --runs 0 -o odd.html")
    assert "\x1b" not in out
    assert "&lt;b&gt;" in Path("odd.html").read_text()
