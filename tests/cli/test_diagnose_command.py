"""``kalmanac diagnose``."""

import json

import numpy as np
import polars as pl
import pytest

import kalmanac as ka
from kalmanac.cli.app import main

MODEL = """format = 1
states = ["level"]
time = "t"

[dynamics]
F = [[0.9]]
Q = [[0.2]]
period = 1

[sensors.gauge]
columns = ["depth"]
H = [[1.0]]
sigma = 0.5  # from the data sheet
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    z = ka.simulate(ka.Model.linear(F=0.9, H=1, Q=0.2, R=1, x0=0, P0=1), 2000, rng=1).z[:, 0]
    t = np.arange(2000)
    pl.DataFrame({"t": t, "depth": z + 2 * np.sin(1.3 * t)}).write_csv("log.csv")

    def run(*words):
        with pytest.raises(SystemExit) as stopped:
            main(["diagnose", *words])
        return stopped.value.code, *capfd.readouterr()

    return run


def test_the_repaired_file_keeps_its_comments_and_is_healthy(run, tmp_path):
    status, out, _ = run("model.toml", "log.csv", "-o", "repaired.toml", "--report", "page.html")
    assert status == 1
    assert "[oscillation] gauge" in out
    assert "[r_too_small] gauge" in out
    assert "# from the data sheet" in (tmp_path / "repaired.toml").read_text()
    assert "times too small" in (tmp_path / "page.html").read_text(encoding="utf-8")
    status, out, _ = run("repaired.toml", "log.csv")
    assert (status, out[:7]) == (0, "Healthy")


def test_json_holds_the_findings_and_the_tests(run):
    status, out, _ = run("model.toml", "log.csv", "--json")
    record = json.loads(out, parse_constant=pytest.fail)
    assert (status, record["consistent"], record["repaired_passes"]) == (1, False, True)
    wave, noise = record["findings"]
    assert wave["frequency"] == pytest.approx(1.3 / (2 * np.pi), rel=1e-3)
    assert (noise["sensor"], noise["size"]) == ("gauge", pytest.approx(4, rel=0.15))
    assert not all(test["passed"] for test in record["tests"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["-o", "model.toml"], "model.toml"),
        (["-o", "repaired.py"], "TOML"),
        (["-o", "-"], "must name a file"),
        (["--false-alarm", "2"], "false_alarm"),
    ],
)
def test_bad_input_is_status_2_and_harms_no_file(run, tmp_path, options, words):
    status, out, err = run("model.toml", "log.csv", *options)
    assert (status, out) == (2, "")
    assert words in err
    assert (tmp_path / "model.toml").read_text() == MODEL
