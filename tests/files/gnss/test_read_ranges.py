"""Raw files written here for circular orbits, whose ranges are known; and real recordings."""

import gzip
import sys

import numpy as np
import pandas as pd
import pymap3d
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import kalmanac as ka
from kalmanac.cli.app import build
from kalmanac.errors import KalmanacWarning

LIGHT, SPIN, GM, RADIUS, TILT = 299_792_458.0, 7.2921151467e-5, 3.986005e14, 26_560e3, 0.96
WEEK, TOE = 2300, 7200  # 2024-02-04 02:00
SITE = (20.0, 10.0, 0.0)
# Each satellite's node and place in its orbit, and its clock's error in seconds.
ORBITS = [(0.7, 0.0, 1e-4), (0.2, 0.9, -2e-4), (1.2, 0.3, 3e-5), (0.2, -0.1, 0), (0.9, 0.9, 0)]


def satellite(node, anomaly, t):
    """In ECEF."""
    angle, node = anomaly + np.sqrt(GM / RADIUS**3) * (t - TOE), node - SPIN * t
    x, y = RADIUS * np.cos(angle), RADIUS * np.sin(angle)
    across = y * np.cos(TILT)
    level = (x + 1j * across) * np.exp(1j * node)
    return np.array([level.real, level.imag, y * np.sin(TILT)])


def pseudorange(node, anomaly, clock, t):
    """In a vacuum, by iterating on the time of flight."""
    flight = 0.07
    for _ in range(3):
        x, y, z = satellite(node, anomaly, t - flight)
        level = (x + 1j * y) * np.exp(-1j * SPIN * flight)
        sight = np.array([level.real, level.imag, z]) - pymap3d.geodetic2ecef(*SITE)
        flight = np.linalg.norm(sight) / LIGHT
    return LIGHT * (flight - clock)


def header(*lines):
    return "".join(f"{text:60}{label}\n" for text, label in [*lines, ("", "END OF HEADER")])


def navigation():
    text = header(
        ("     3.04           N: GNSS NAV DATA    G: GPS", "RINEX VERSION / TYPE"),
        ("GPSA " + "  1.0000E-12" * 4, "IONOSPHERIC CORR"),
    )
    for prn, (node, anomaly, clock) in enumerate(ORBITS, 1):
        lines = [[clock, 0, 0], [1, 0, 0, anomaly], [0, 0, 0, RADIUS**0.5], [TOE, 0, node, 0]]
        lines += [[TILT, 0, 0, 0], [0, 1, WEEK, 0], [2, 0, 0, 1], [TOE - 600, 4]]
        rows = ["".join(f"{value:19.12E}" for value in line) for line in lines]
        text += f"G{prn:02} 2024 02 04 02 00 00" + "\n    ".join(rows) + "\n"
    return text


def rinex(version):
    types = {
        2: ("     2    S1    C1", "# / TYPES OF OBSERV"),
        3: ("G    2 S1C C1C", "SYS / # / OBS TYPES"),
    }
    text = header(
        (f"{version:9.2f}{'':11}OBSERVATION DATA    G", "RINEX VERSION / TYPE"), types[version]
    )
    for second in range(3):
        names = [f"G{prn:02}" for prn in range(1, 6)]
        start = "> 2024 02 04 02 00" if version == 3 else " 24  2  4  2  0"
        text += f"{start}{second:11.7f}  0  5{''.join(names) * (version == 2)}\n"
        for name, orbit in zip(names, ORBITS, strict=True):
            text += (
                f"{name * (version == 3)}{44:14.3f}  {pseudorange(*orbit, TOE + second):14.3f}\n"
            )
    return text


def android():
    text = (
        "# Raw,TimeNanos,FullBiasNanos,Svid,State,ReceivedSvTimeNanos,Cn0DbHz,ConstellationType\n"
    )
    for second in range(3):
        for prn, orbit in enumerate(ORBITS, 1):
            sent = round((TOE + second - pseudorange(*orbit, TOE + second) / LIGHT) * 1e9)
            bias = -(WEEK * 604_800 + TOE) * 10**9
            text += f"Raw,{second * 10**9},{bias},{prn},15,{sent},44,1\n"
    return text


@pytest.fixture
def read(tmp_path):
    def read(measured, orbits=None):
        for name, data in {"a.obs": measured, "a*.nav": orbits or navigation()}.items():
            path = tmp_path / name.replace("*", "[1]")
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return ka.read_ranges(tmp_path / "a.obs", navigation=tmp_path / "a[1].nav")

    return read


@pytest.mark.parametrize(
    "measured",
    [rinex(2), rinex(3), android(), gzip.compress(rinex(3).replace("\n", "\r\n").encode())],
    ids=["RINEX 2", "RINEX 3", "GnssLogger", "gzipped from Windows"],
)
def test_the_ranges_are_the_distances_less_the_atmosphere(read, measured):
    ranges = read(measured)
    sight = np.column_stack([ranges[f"sat_{a}"] for a in "xyz"]) - pymap3d.geodetic2ecef(*SITE)
    taken_off = np.linalg.norm(sight, axis=1) - ranges["pseudorange"]
    # At night the ionosphere is 5 ns at the zenith, and a standard troposphere 2.4 m.
    sine, slant = np.sin(ranges["elevation"]), 1 + 16 * (0.53 - ranges["elevation"] / np.pi) ** 3
    assert_allclose(taken_off, 1.5 * slant + 2.42 / sine, atol=0.25)
    assert_allclose(ranges["t"], np.repeat([7200, 7201, 7202], 5))
    assert ranges["utc"][0] == np.datetime64("2024-02-04T01:59:42")
    assert (ranges["cn0_dbhz"] == 44).all()
    assert "range_rate" not in ranges


@pytest.mark.parametrize(
    ("measured", "orbits", "message"),
    [
        (rinex(3).replace("44.000", "4#.000", 1), None, "line 5: '4#.000' is not a number"),
        (rinex(3).replace("G02", "G0x", 1), None, "line 6.* is not a satellite"),
        (rinex(2).replace(" 24  2", " 24 13"), None, "is not a date"),
        (rinex(3)[:100], None, "ends inside its header"),
        (rinex(3).replace("3.00", "4.01"), None, "only versions 2 and 3"),
        (rinex(3).replace("2024 02 04", "2024 02 06"), None, "no orbit for .* 2024-02-06"),
        (rinex(3), navigation().replace("E+03", "E+0?", 1), "is not a number"),
        (rinex(3), rinex(3), "neither RINEX 2 nor RINEX 3 navigation"),
        (navigation(), None, "Give the observations first"),
        (android().replace(",15,", ",15,,", 1), None, "line 2"),
        (gzip.compress(rinex(3).encode())[:-30], None, "a.obs"),
        ("t,x\n1,2\n", None, "neither RINEX"),
    ],
    ids=map(str, range(12)),
)
def test_a_damaged_or_wrong_file_gets_an_error_that_names_the_cause(
    read, measured, orbits, message
):
    with pytest.raises(ka.KalmanacError, match=message):
        read(measured, orbits)


def test_a_log_that_was_cut_off_loses_only_its_last_epoch(read):
    with pytest.warns(KalmanacWarning, match="ends in the middle of an epoch"):
        assert read(rinex(3)[:-6])["t"].max() == 7201


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyrtklib", None)
    with pytest.raises(ka.KalmanacError, match='extra "gnss"'):
        read(rinex(3))


def test_the_command_makes_a_dated_track_of_raw_files(read, tmp_path):
    read(rinex(2))
    files = [str(tmp_path / name) for name in ("a[1].nav", "a.obs", "track.gpx")]
    assert CliRunner().invoke(build(), ["ins", *files[:2], "-o", files[2]]).exit_code == 0
    track = ka.read_fixes(files[2])
    assert_allclose([track["lat_deg"][-1], track["lon_deg"][-1]], SITE[:2], atol=1e-4)
    assert track["t"][0] == np.datetime64("2024-02-04T01:59:42")


@pytest.mark.parametrize(
    ("folder", "measured", "orbits"),
    [
        ("phone_duty", "gnss_logger.txt", "hour1820.16n"),
        ("mosaic_static", "rover.obs.gz", "base.nav"),
        ("geonet_30s", "07590920.05o", "07590920.05n"),
    ],
)
def test_recordings_match_their_published_ranges(data_dir, folder, measured, orbits):
    ours = ka.read_ranges(data_dir / folder / measured, navigation=[data_dir / folder / orbits])
    theirs = pd.read_csv(data_dir / folder / "ranges.csv.gz")
    assert ours.pop("sat").tolist() == theirs.pop("sat").tolist()
    for name, column in theirs.items():
        assert_allclose(ours[name], column, rtol=0, atol=0.2 if name == "pseudorange" else 0.002)
