"""``kalmanac export``, through to a compiled filter."""

import errno
import os

import pytest
from c_harness import Compiled

from kalmanac.cli.app import main
from kalmanac.files.c_export import Exported

LEVEL = """
format = 1
states = ["level"]
[dynamics]
F = [[1.0]]
Q = [[2.0]]
[sensors.gauge]
columns = ["volume"]
H = [[1.0]]
R = [[4.0]]
[prior]
x0 = [0.0]
P0 = [[12.0]]
"""
BEACON = """
import numpy as np, kalmanac as ka
model = ka.Model.nonlinear(f=lambda x, u, dt: x + np.sum(u), h=lambda x, p: x * np.sum(p),
                           Q=1, R=1, x0=0, P0=1)
"""


DRIVEN = """
import numpy as np, kalmanac as ka
model = ka.Model.nonlinear(f=lambda x, u, dt: x / 2 + u[0], h=lambda x: x[0] + x[1],
                           Q=np.eye(2), R=1, x0=[0, 0], P0=np.eye(2))
"""


def export(folder, text, *options, file="model.toml"):
    (folder / file).write_text(text)
    with pytest.raises(SystemExit) as ended:
        main(["export", folder / file, "-o", folder / "c", "--name", "kf", *options])
    return ended.value.code


def built(folder):
    return Compiled(Exported(*(folder / f"c/kf{end}" for end in (".h", ".c", "_selftest.c"))))


@pytest.mark.parametrize(
    ("options", "gain"),
    [(["--dtype", "float32"], 0.75), (["--gain", "steady"], 0.5), (["--gain", "3"], 0.75)],
)
def test_a_model_file_becomes_a_filter(options, gain, tmp_path, capsys):
    assert export(tmp_path, LEVEL, *options) == 0
    assert "kf_selftest.c" in capsys.readouterr().err
    c = built(tmp_path)
    c.update([1.0])
    assert c.x == pytest.approx([gain])


def test_noise_from_the_log_becomes_an_argument(tmp_path):
    assert export(tmp_path, LEVEL.replace("R = [[4.0]]", 'sigma_columns = ["sd"]')) == 0
    c = built(tmp_path)
    c.update([1.0], [36.0])
    assert c.x == pytest.approx([0.25])


def test_lengths_that_cannot_be_found_can_be_given(tmp_path, capsys):
    assert export(tmp_path, BEACON, file="model.py") == 2
    assert "--input" in capsys.readouterr().err
    assert export(tmp_path, BEACON, "--input", "1,2,3", "--params", "z=1,2", file="model.py") == 0
    c = built(tmp_path)
    assert (c.constant("NU"), c.constant("NPARAMS")) == (3, 2)


def test_analyze_asks_for_inputs_and_counts_the_filter_that_was_asked_for(tmp_path, capsys):
    (tmp_path / "model.py").write_text(DRIVEN)

    def analyze(*options):
        with pytest.raises(SystemExit):
            main(["analyze", tmp_path / "model.py", "--dt", "1", "--runs", "0", *options])
        return capsys.readouterr()

    assert "--input" in analyze().err
    plain, schmidt = (
        analyze("--input", "1", *more).out.partition("Cost on a processor")[2]
        for more in ([], ["--consider", "x1"])
    )
    assert "float32 is enough" in " ".join(plain.split())
    assert "joseph" in schmidt
    assert plain != schmidt


def test_the_attitude_filter_needs_no_model_file(tmp_path, capsys):
    for options, code in [(["--gain", "steady"], 2), (["--dtype", "float32"], 0)]:
        with pytest.raises(SystemExit) as ended:
            main(["export", "attitude", "-o", tmp_path, *options])
        assert ended.value.code == code
    assert "takes only" in capsys.readouterr().err
    assert (
        "int attitude_sample(attitude_state *s, const float *gyro,"
        in (tmp_path / "attitude.h").read_text()
    )


def test_a_model_with_no_prior_is_bad_input(tmp_path, capsys):
    assert export(tmp_path, LEVEL.partition("[prior]")[0]) == 2
    assert "proper prior" in capsys.readouterr().err
    assert not (tmp_path / "c").exists()


def test_a_full_disk_leaves_the_last_export_whole(tmp_path, monkeypatch):
    assert export(tmp_path, LEVEL) == 0
    before = {path: path.read_bytes() for path in (tmp_path / "c").iterdir()}
    room = [None, None]

    def sync(file):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", sync)
    assert export(tmp_path, LEVEL, "--dtype", "float32") == 2
    assert {path: path.read_bytes() for path in (tmp_path / "c").iterdir()} == before
