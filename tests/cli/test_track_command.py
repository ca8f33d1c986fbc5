"""``kalmanac track`` against a simulated walk whose truth is known."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pymap3d
import pytest

import kalmanac as ka
from kalmanac.cli.app import main

ORIGIN, SIGMA = (-17, 179.9995, 0), 2.0
# East, north, a stop, west: in m/s, a minute each. It crosses the antimeridian twice.
VELOCITY = np.repeat([[0, 2], [2, 0], [0, 0], [0, -2]], 60, axis=0)
TRUTH, JUMPS = np.cumsum(VELOCITY, axis=0), [30, 90, 91, 92, 93, 200]


@pytest.fixture
def track(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def call(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["track", *arguments.split()])
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return pl.read_csv(out.encode()) if out else messages

    return call


def fixes():
    seen = TRUTH + SIGMA * np.random.default_rng(0).normal(size=TRUTH.shape)
    seen[JUMPS] += 60
    lat, lon, _ = pymap3d.ned2geodetic(*seen.T, 0, *ORIGIN)
    t = np.datetime64("2024-05-17T09:30", "ms") + 1000 * np.arange(len(seen))
    return pl.DataFrame({"time": t, "Latitude": lat, "Longitude": lon})


def errors(table):
    north, east, _ = pymap3d.geodetic2ned(table["lat_deg"], table["lon_deg"], 0, *ORIGIN)
    return np.linalg.norm(np.column_stack([north, east]) - TRUTH, axis=1)


def test_it_keeps_corners_and_stops_and_rejects_jumps(track):
    fixes().write_csv("walk.csv")
    table = track("walk.csv")
    assert np.flatnonzero(table["rejected"]).tolist() == JUMPS
    assert np.sqrt(np.mean(errors(table) ** 2)) < 0.35 * SIGMA * 2**0.5
    assert errors(table).max() < 2 * SIGMA
    assert table["speed"][130:170].max() < 0.2  # a tenth of the walk
    assert (errors(table) < 3 * np.hypot(*table["sd_n", "sd_e"].to_numpy().T)).all()


def test_a_fast_log_with_no_header_counts_each_fix_once(track):
    rows = fixes().select(pl.all().gather(np.arange(960) // 4))
    rows = rows.with_columns(time=1_715_938_200_000 + 250 * np.arange(960))
    rows.select("Longitude", "Latitude", "time").write_csv("fast.txt", include_header=False)
    assert errors(track("fast.txt")).max() < 2 * SIGMA


def test_a_track_goes_out_and_in_as_gpx_and_has_a_page(track):
    fixes().write_csv("walk.csv")
    track(f"{Path('walk.csv').resolve()} -o walk.gpx --report walk.html")
    assert errors(ka.read_fixes("walk.gpx")).max() < 2 * SIGMA
    page = Path("walk.html").read_text("utf-8")
    assert "6 rejected as jumps" in page
    assert "2024-05-17 09:30:30" in page
    assert str(Path.cwd()) not in page
    track("walk.gpx -o walk.geojson")
    assert len(json.loads(Path("walk.geojson").read_text())["features"]) >= 3


def test_what_holds_no_track_is_refused(track):
    fixes().rename({"Latitude": "a"}).write_csv("odd.csv")
    assert "--position LAT,LON" in track("odd.csv", status=2)
    assert "is no latitude" in track("odd.csv --position Longitude,a", status=2)
    fixes().head(3).write_csv("short.csv")
    assert "too few" in track("short.csv", status=2)
