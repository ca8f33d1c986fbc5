"""The tunnel example gives the answers that the manual quotes."""

import re
import runpy
from pathlib import Path


def test_a_car_and_then_smoothing_shrink_the_error_in_the_tunnel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples/navigation.py"), run_name="__main__")
    figures = re.findall(r"([\d.]+) m off .* ([\d.]+) m", capsys.readouterr().out)
    free, smoothed, car = (float(error) for error, _ in figures)
    assert smoothed < car < free / 3
    assert all(float(error) < 3 * float(sigma) for error, sigma in figures)
    assert len(list(tmp_path.iterdir())) == 4
