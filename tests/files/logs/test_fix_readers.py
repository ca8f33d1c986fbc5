"""NMEA and GPX as receivers and loggers write them, against values worked out apart."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trips import sentence

import kalmanac as ka
from kalmanac.errors import KalmanacWarning


def gga(time="093000.50", place="4730.000,N,00815.000,W", quality=1, hdop=2.0):
    return sentence(f"GNGGA,{time},{place},{quality},09,{hdop},400.5,M,48.0,M,,")


def rmc(time="093000.50", status="A", date="170524", motion="10.0,90.0"):
    return sentence(f"GPRMC,{time},{status},4730.000,N,00815.000,W,{motion},{date},,,A")


NMEA = gga() + rmc() + gga("093001.50") + rmc("093001.50")
GPX = """<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="test" xmlns="http://www.topografix.com/GPX/1/1">
<trk><name>Zürich</name><trkseg>
<trkpt lat="47.5" lon="-8.25"><ele>400.5</ele><time>2024-05-17T09:30:00.5Z</time>
<geoidheight>48</geoidheight><hdop>2</hdop></trkpt>
</trkseg><trkseg>
<trkpt lat="47.5" lon="-8.25"><ele>400.5</ele><time>2024-05-17T11:30:01.5+02:00</time></trkpt>
</trkseg></trk></gpx>
"""
TIMES = np.array(["2024-05-17T09:30:00.5", "2024-05-17T09:30:01.5"], "datetime64[us]")


@pytest.fixture
def read(tmp_path):
    def call(content):
        path = tmp_path / "receiver.log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ka.read_fixes(path)

    return call


@pytest.mark.parametrize("text", [NMEA, GPX], ids=["nmea", "gpx"])
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
        lambda text: ("\n\n" + text.replace("\r\n", "\r")).encode(),
    ],
    ids=["plain", "bom", "utf-16", "gzip", "blank lines"],
)
def test_the_same_fixes_come_from_any_form(read, text, save):
    fixes = read(save(text))
    assert_array_equal(fixes["t"], TIMES)
    assert_allclose([fixes[k] for k in ("lat_deg", "lon_deg")], [[47.5] * 2, [-8.25] * 2])
    assert_allclose(fixes["height"], 448.5)
    assert fixes["sd_n"][0] == 3.0


def test_knots_and_course_become_a_velocity(read):
    fixes = read(NMEA)
    assert_allclose([fixes["vel_n"][0], fixes["vel_e"][0]], [0, 18520 / 3600], atol=1e-12)


def test_stated_errors_take_the_place_of_the_dilution(read):
    gst = sentence("GNGST,093000.50,0.5,0.3,0.2,10.0,0.011,0.012,0.025")
    fixes = read(gst + gga() + gga("093001.50", quality=4, hdop=0.7))
    assert_allclose([fixes["sd_n"], fixes["sd_d"]], [[0.011, 0.02], [0.025, 0.04]])


def test_a_loggers_stamps_and_binary_messages_are_passed_over(read):
    lines = [
        b"\xb5b\x01\x07\xff\x00NMEA," + line.encode() + b",1715938200\n" for line in NMEA.split()
    ]
    assert_array_equal(read(b"".join(lines))["t"], TIMES)


def test_time_runs_on_through_midnight(read):
    before, after = gga("235959.00"), gga("000000.00")
    assert_array_equal(read(before + after)["t"], [86_399, 86_400])
    dated = read(before + after + rmc("000000.00", date="010125"))["t"]
    assert dated.astype("datetime64[s]").astype(str).tolist() == [
        "2024-12-31T23:59:59",
        "2025-01-01T00:00:00",
    ]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (gga("093002.50").replace("4730", "4731"), "1 of 5 sentences .* line 5"),
        (gga("093002.50")[:38], "1 of 5 sentences"),
        (gga("093002.50", place="4775.000,N,00815.000,W"), "1 of 5 sentences"),
        (gga("093002.50", place="47.50000,N,8.250000,W"), "1 of 5 sentences"),
        (gga("093002.50", quality=0), "no fix at 1 of 3"),
        (gga("093002.50", quality=6), "no fix at 1 of 3"),
        (rmc("093002.50", status="V"), "no fix at 1 of 3"),
        (sentence("GPRMC,093002.50,A,4730.000,N,00815.000,W,1,1,170524,,,E"), "no fix at 1 of 3"),
    ],
    ids=["checksum", "cut", "minutes", "degrees", "no fix", "reckoned", "void", "estimated"],
)
def test_doubtful_sentences_are_left_out_with_a_warning(read, extra, message):
    with pytest.warns(KalmanacWarning, match=message):
        assert_array_equal(read(NMEA + extra)["t"], TIMES)


def test_a_damaged_epoch_does_not_lend_its_velocity_to_the_one_before(read):
    def vtg(knots):
        return sentence(f"GPVTG,0.0,T,,M,{knots},N,,K,A")

    with pytest.warns(KalmanacWarning, match="damaged"):
        fixes = read(gga() + vtg(1) + gga("093001.50").replace("47", "48") + vtg(9))
    assert_allclose(fixes["vel_n"], [1852 / 3600])


def test_points_without_a_time_are_left_out_with_a_warning(read):
    with pytest.warns(KalmanacWarning, match="1 of 2 track points"):
        assert len(read(GPX.replace("2024-05-17T09:30:00.5Z", "soon"))["t"]) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,lat,lon\n0,1,2\n", "neither GPX nor NMEA"),
        ("", "neither GPX nor NMEA"),
        (gga(place=",,,", quality=0), "no valid position"),
        (GPX[:300], "not a whole GPX file"),
        (GPX.replace("47.5", "47,5"), "not a whole GPX file"),
        (GPX.replace("trkpt", "wpt"), "no track points"),
        (GPX.replace("time>", "cmt>"), "no track point with a <time>"),
        (GPX.replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx'), "entities"),
        (gzip.compress(NMEA.encode())[:-20], "cut short"),
    ],
    ids=["csv", "empty", "no fix", "cut", "comma", "waypoints", "no times", "entity", "cut gzip"],
)
def test_a_useless_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ka.KalmanacError, match=message):
        read(content)


def seconds(fixes):
    return (fixes["t"] - fixes["t"][0]).tolist()


@pytest.mark.parametrize(
    ("clocks", "elapsed"),
    [
        (["120010", "120004", "115800"], [0, -6, -130]),
        (["000001", "235958", "000002"], [0, -3, 1]),
        (["070000", "203000", "100000"], [0, 48_600, 97_200]),
    ],
    ids=["corrected", "back over midnight", "long pauses"],
)
def test_only_a_long_step_back_is_a_new_day(read, clocks, elapsed):
    assert seconds(read("".join(map(gga, clocks)))) == elapsed


def test_each_sentence_joins_its_own_epoch(read):
    text = gga("093000.76") + sentence("GPZDA,093001.10,17,05,2024,,")
    text += sentence("GPGLL,4730.000,N,00815.000,W,093000.757,A") + sentence("GPVTG,0,2,10,18.5")
    text += gga("093001.76") + sentence("GPGST,093000.76,1,,,,7,7,9")
    text += sentence("GPVTG,90,T,,M,,N,36,K,A") + sentence("GPGLL,4731.000,N,00815.000,W")
    text += gga("093002.76") + sentence("GPVTG,0,T,,M,0,N,0,K,N") + sentence("GPRMC,,V,,,,,,,,,,N")
    fixes = read(text)
    assert fixes["t"][0] == np.datetime64("2024-05-17T09:30:00.76")
    assert_allclose([fixes["lat_deg"], fixes["sd_n"]], [[47.5] * 3, [7, 3, 3]])
    assert_allclose(np.hypot(fixes["vel_n"], fixes["vel_e"]), [18520 / 3600, 10, np.nan])


def test_gns_gives_the_best_constellations_sigma_and_a_lost_geoid_makes_no_step(read):
    text = sentence("GNGNS,093000,4730.000,N,00815.000,W,ARN,12,3.0,400,48,,,V")
    text += sentence("GLGNS,093000,,,,,,5,,,,2.0,11")
    text += sentence("GNGNS,093001,4730.000,N,00815.000,W,AAN,12,4.0,400,,,,V")
    fixes = read(text)
    assert_allclose([fixes["sd_n"], fixes["height"]], [[0.06, 6], [448, 448]])


def test_gpx_with_a_prefix_loose_times_and_extensions(read):
    text = GPX.replace("<time>", "<time>\n ").replace(
        "</hdop>", "</hdop><extensions><speed>4</speed><course>180</course></extensions>"
    )
    fixes = read(re.sub(r"<(/?)(?=\w)", r"<\1g:", text).replace("xmlns=", "xmlns:g="))
    assert_array_equal(fixes["t"], TIMES)
    assert fixes["vel_n"][0] == -4
