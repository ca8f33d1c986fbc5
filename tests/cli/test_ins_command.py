"""``kalmanac ins`` from files to files, with its tracks and its report."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pymap3d
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trips import BLOCK, PLACE, level_rms, navigate, sentence, trip, without

import kalmanac as ka
from kalmanac.cli.app import main

ARM = "--lever-arm 0.8,-0.4,-1.2"


@pytest.fixture(scope="module")
def drive():
    """It starts 30 m west of the antimeridian, and crosses it."""
    return trip(BLOCK[:7], origin=(-17, 179.9997, 40))


@pytest.fixture
def ins(drive, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for name in ("imu", "fixes", "ranges"):
        pl.DataFrame(getattr(drive, name)).write_csv(f"{name}.csv")

    def call(arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["ins", *arguments.split()])
        out, messages = capfd.readouterr()
        assert stop.value.code == status, messages
        return pl.read_csv(out.encode()) if out else " ".join(messages.split())

    return call


def nmea(fixes):
    """The fixes from 00:10 UTC on 17 May 2024, on a geoid 50 m above the ellipsoid."""

    def angle(degrees, digits, sides):
        whole, part = divmod(abs(degrees), 1)
        return f"{int(whole):0{digits}}{60 * part:010.7f},{sides[int(degrees < 0)]}"

    for fix in pl.DataFrame(fixes).iter_rows(named=True):
        time = f"0010{fix['t']:05.2f}"
        place = f"{angle(fix['lat_deg'], 2, 'NS')},{angle(fix['lon_deg'], 3, 'EW')}"
        velocity = complex(fix["vel_n"], fix["vel_e"])
        motion = f"{abs(velocity) * 3600 / 1852:.3f},{np.angle(velocity, deg=True) % 360:.2f}"
        yield sentence(f"GNGGA,{time},{place},2,12,0.9,{fix['height'] - 50:.3f},M,50.0,M,,")
        yield sentence(f"GNRMC,{time},A,{place},{motion},170524,,,D")


def test_the_table_is_the_librarys(ins, drive):
    expected = navigate(drive.imu, drive.fixes).to_frame()
    table = ins(f"imu.csv fixes.csv {ARM}")
    assert table.columns == expected.columns
    assert_array_equal(table, expected)


def test_other_names_units_and_axes_can_be_given(ins, drive):
    imu = drive.imu
    columns = {f"w{a}": np.degrees(imu[f"gyro_{a}"]) * (1 if a == "x" else -1) for a in "xyz"}
    columns |= {f"a{a} (g)": imu[f"accel_{a}"] / 9.80665 for a in "xyz"}
    pl.DataFrame({"time": imu["t"], **columns}).write_csv("other.csv")
    table = ins(f"other.csv fixes.csv {ARM} --gyro wx,-wy,-wz --gyro-unit deg/s")
    assert_allclose(table["yaw"], navigate(imu, drive.fixes).rpy[:, 2], atol=1e-6)


def test_nmea_in_and_gpx_out(ins, drive):
    Path("receiver.nmea").write_text("".join(nmea(drive.fixes)))
    assert "whole days" in ins(f"imu.csv receiver.nmea {ARM} --shift 600 --every 1 -o track.gpx")
    points = ElementTree.parse("track.gpx").findall(".//{*}trkpt")
    assert points[1].find("{*}time").text == "2024-05-17T00:10:01Z"
    track = [[float(p.get("lat")), float(p.get("lon")), float(p[0].text)] for p in points]
    errors = pymap3d.geodetic2ned(*np.transpose(track), *(drive.truth[k][::50] for k in PLACE))
    assert level_rms(np.transpose(errors)) < 0.5
    assert np.abs(errors[2]).max() < 3
    assert_allclose(ka.read_fixes("track.gpx")["height"], np.array(track)[:, 2])


def test_ranges_alone_give_geojson_that_is_cut_at_the_antimeridian(ins, drive):
    ins("ranges.csv -o track.geojson")
    features = json.loads(Path("track.geojson").read_text())["features"]
    lines = [np.array(feature["geometry"]["coordinates"]) for feature in features]
    nav = ka.nav.gnss(drive.ranges)
    assert len(lines) == 2
    assert all(np.ptp(line[:, 0]) < 0.01 for line in lines)
    assert_allclose(np.vstack(lines)[:, :2].T, [nav.lon_deg, nav.lat_deg], rtol=0, atol=1e-9)
    assert_allclose(features[-1]["properties"]["sd_n"][-1], nav.position_std[-1, 0], atol=1e-4)


def test_the_report_has_the_track_and_its_outages(ins, drive):
    pl.DataFrame(without(drive.fixes, 26, 33)).write_csv("a<b.csv")
    ins(f"imu.csv a<b.csv {ARM} -o track.csv --report track.html")
    page = Path("track.html").read_text("utf-8")
    for text in ("Track of a&lt;b.csv", "Position within about 0.", "Outages", "7.2"):
        assert text in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fixes.csv", "need an IMU"),
        ("imu.csv fixes.csv ranges.csv", "not both"),
        ("imu.csv", "neither fixes"),
        ("imu.csv absent.nmea", "absent.nmea"),
        ("imu.csv fixes.csv --lever-arm 1,2", "three numbers"),
        ("imu.csv fixes.csv --shift 5000", "--shift 0.000 does that"),
        ("imu.csv fixes.csv --every 0", "--every"),
        ("imu.csv fixes.csv -o imu.csv", "imu.csv"),
        ("imu.csv fixes.csv -o track.kml", ".geojson"),
        ("ranges.csv --vehicle car", "need an IMU"),
    ],
)
def test_bad_arguments_exit_with_the_cause(ins, arguments, message):
    assert message in ins(arguments, status=2)


@pytest.mark.parametrize("options", ["", "--axes rfu --gyro-unit deg/s --time-unit ms"])
def test_one_log_may_hold_everything_in_a_loggers_own_units(ins, drive, options):
    imu, fixes = drive.imu, drive.fixes
    held = np.searchsorted(fixes["t"], imu["t"] + 1e-9) - 1
    velocity = (fixes["vel_n"] + 1j * fixes["vel_e"])[held]
    columns = {"time": np.rint(1000 * imu["t"]).astype(int)}
    for own, axis, sign in zip("xyz", "yxz", (1, 1, -1), strict=True):
        columns[f"g{own}"] = sign * np.degrees(imu[f"gyro_{axis}"])
        columns[f"a{own}"] = sign * imu[f"accel_{axis}"] / 9.80665
    columns |= {
        name: fixes[key][held] for name, key in zip(("lat", "lng", "alt"), PLACE, strict=True)
    }
    columns |= {"speed": 3.6 * np.abs(velocity), "course": np.angle(velocity, deg=True) % 360}
    pl.DataFrame(columns).write_csv("all.csv")
    table = ins(f"all.csv {ARM} {options}")
    expected = navigate(imu, fixes).rpy
    turn = table.select("roll", "pitch", "yaw").to_numpy() - expected
    assert np.abs(np.angle(np.exp(1j * turn[-200:]))).max() < 0.03
