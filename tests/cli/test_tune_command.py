"""``kalmanac tune`` and ``kalmanac allan``."""

import json
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import kalmanac as ka
from kalmanac.cli.app import main

LEVEL = """# The Nile at Aswan
format = 1
states = ["level"]
time = "year"

[dynamics]
F = [[1.0]]
Q = [[1e-3]]  # a wild guess

[sensors.gauge]
columns = ["volume"]
measures = ["level"]
sigma = 1e6  # another
"""
DRIFT = """
time = "t"
[blocks.drift]
kind = "gauss_markov"
sigma = 50  # metres
tau = 0.01  # seconds
[sensors.gauge]
measures = ["drift"]
columns = ["z"]
sigma = 0.3
"""
SQUARED = """
import kalmanac as ka
model = ka.Model.nonlinear(f=lambda x, u, dt: x, h=lambda x: x**2, Q=1, R=1, x0=33, P0=9)
bindings = {"sensors": {"z": {"columns": ["volume"]}}}
"""


@pytest.fixture
def call(tmp_path, monkeypatch, capfd):
    """Run a command beside the Nile's files, and return what it printed and what it said."""
    monkeypatch.chdir(tmp_path)
    Path("level.toml").write_text(LEVEL)
    Path("squared.py").write_text(SQUARED)
    sm.datasets.nile.load_pandas().data.assign(sd=100.0).to_csv("nile.csv", index=False)

    def run(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments.split())
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return out, messages

    return run


@pytest.mark.parametrize("option", ["", "--em --free Q,R"])
def test_only_the_tuned_numbers_change_in_the_file(call, option):
    out, messages = call(f"tune level.toml nile.csv {option}")
    tables = tomllib.loads(out)
    ((Q,),), sigma = tables["dynamics"]["Q"], tables["sensors"]["gauge"]["sigma"]
    assert (Q, sigma**2) == pytest.approx((1469.1, 15099), rel=1e-4)
    assert out == LEVEL.replace("1e-3", repr(Q)).replace("1e6", repr(sigma))
    assert "standard error" in messages
    assert "passes all" in messages


def test_block_parameters_are_written_back(call):
    Path("drift.toml").write_text(DRIFT)
    truth = ka.load_model("drift.toml").replace(**{"drift.sigma": 2, "drift.tau": 10})
    t = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, 1000))
    pl.DataFrame({"t": t, "z": ka.simulate(truth, 1000, t=t, rng=0).z[:, 0]}).write_csv("log.csv")
    out, _ = call("tune drift.toml log.csv --free Q --free drift.tau --json -o tuned.toml")
    fit = json.loads(out)
    assert ka.load_model("tuned.toml").blocks["drift"].tau == fit["parameters"]["drift.tau"]
    assert "  # seconds" in Path("tuned.toml").read_text()
    assert fit["converged"]
    assert fit["consistent"]
    for name, value in fit["parameters"].items():
        assert abs(value - truth.parameters[name]) < 3 * fit["stderr"][name] < value


def test_sigma_from_a_column_stays_and_adds_no_period(call):
    text = LEVEL.replace("sigma = 1e6", 'sigma_columns = ["sd"]')
    Path("own.toml").write_text(text)
    out, _ = call("tune own.toml nile.csv --free Q")
    volume = pl.read_csv("nile.csv")["volume"]
    Q = ka.tune(ka.Model.linear(F=1, H=1, Q=1, R=1e4), volume, free="Q").parameters["Q"]
    assert tomllib.loads(out)["dynamics"] == {"F": [[1.0]], "Q": [[pytest.approx(Q, rel=1e-4)]]}


def test_a_python_model_gets_a_table_and_a_report(call):
    out, _ = call("tune squared.py nile.csv --report page.html")
    assert out.startswith("Converged")
    assert "squared.py, tuned" in Path("page.html").read_text(encoding="utf-8")


def test_a_search_cut_short_exits_with_1(call):
    out, messages = call("tune level.toml nile.csv --iterations 1 --json", status=1)
    assert messages.count("did not converge") == 1
    assert json.loads(out)["stderr"] == {"Q": None, "R": None}


def test_a_wrong_structure_is_not_passed_off_as_tuned(call):
    z = np.sin(np.arange(300)) + np.random.default_rng(0).normal(0, 0.3, 300)
    pl.DataFrame({"year": range(300), "volume": z}).write_csv("wave.csv")
    assert "still fails" in call("tune level.toml wave.csv")[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("level.toml nile.csv -o level.toml", "one of the inputs"),
        ("level.toml nile.csv -o tuned.py", "not Python"),
        ("level.toml nile.csv -o same --report same", "its own file"),
        ("level.toml nile.csv --free gaage.R", "gauge.R"),
        ("level.toml nile.csv --free Q=dense", "diagonal"),
        ("squared.py nile.csv -o tuned.toml", "TOML cannot hold"),
    ],
)
def test_bad_requests_write_nothing(call, arguments, words):
    before = set(Path().iterdir())
    out, messages = call(f"tune {arguments}", status=2)
    assert words in messages
    assert (out, set(Path().iterdir()), Path("level.toml").read_text()) == ("", before, LEVEL)


def test_allan_writes_a_model_that_fits_its_log(call):
    rng, rows = np.random.default_rng(0), 20_000
    gx = rng.normal(0, 0.01, rows) + np.cumsum(rng.normal(0, 1e-4, rows))
    pl.DataFrame({"t": np.arange(rows) / 100, "gx": gx}).write_csv("rest.csv")
    call("allan rest.csv --sensor gyro -o gyro.toml --curve curve.csv --report allan.html")
    model = ka.load_model("gyro.toml")
    assert model.sensors["gyro"].R.item() == pytest.approx(1e-4, rel=0.05)
    assert ka.innovation_tests(ka.filter(model, gx, t=np.arange(rows) / 100)).passed
    first = pl.read_csv("curve.csv")["gx"][0]
    assert first == pytest.approx(np.sqrt(np.mean(np.diff(gx) ** 2) / 2))
    assert "Allan deviation of rest.csv" in Path("allan.html").read_text(encoding="utf-8")


def split_nile():
    table = pl.read_csv("nile.csv")
    table[:60].write_csv("early.csv")
    table[60:].write_csv("late.csv")
    Path("broken.csv").write_text("year,volume\n1,much\n")
    return table["volume"][:60].to_numpy(), table["volume"][60:].to_numpy()


def test_several_logs_get_one_fit_with_intervals(call):
    logs = split_nile()
    out, _ = call("tune level.toml early.csv late.csv --interval 0.9 --json")
    record, fit = json.loads(out), ka.tune(ka.load_model("level.toml"), list(logs))
    assert record["parameters"] == pytest.approx(dict(fit.parameters))
    assert record["intervals"]["Q"] == pytest.approx(fit.interval(0.9)["Q"], rel=1e-3)
    assert record["aic"] == pytest.approx(fit.aic)


def test_a_fleet_is_tuned_log_by_log_past_a_bad_one(call):
    logs = split_nile()
    _, said = call("tune level.toml early.csv broken.csv late.csv -o summary.csv", status=2)
    assert "1 of 3 logs failed" in said
    summary = pl.read_csv("summary.csv")
    assert summary["log"].to_list() == ["early.csv", "broken.csv", "late.csv"]
    assert summary["error"].is_null().to_list() == [True, False, True]
    alone = [ka.tune(ka.load_model("level.toml"), z).parameters["R"] for z in logs]
    assert summary["R"].drop_nulls().to_list() == pytest.approx(alone)
    out, _ = call("tune level.toml early.csv late.csv --each -o models/ --report pages/")
    assert sorted(page.name for page in Path("pages").iterdir()) == ["early.html", "late.html"]
    assert ka.load_model("models/late.toml").R.item() == pytest.approx(alone[1])
    assert len(out.splitlines()) == 3
    _, said = call("tune level.toml early.csv late.csv --each -o one.toml", status=2)
    assert "folder" in said


def test_a_fleet_is_diagnosed_on_several_processes(call):
    split_nile()
    call("tune level.toml nile.csv -o tuned.toml")
    pl.read_csv("nile.csv").with_columns(pl.col("volume") * 10).write_csv("large.csv")
    out, _ = call("diagnose tuned.toml late.csv large.csv --jobs 2", status=1)
    summary = pl.read_csv(out.encode())
    assert summary["consistent"].to_list() == [True, False]
    assert summary["causes"][1]
