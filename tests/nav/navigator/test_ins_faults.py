"""Logs in the wrong units, axes or clocks get a message that names the likely cause."""

import re
import warnings

import numpy as np
import pytest
from trips import navigate, trip

import kalmanac as ka


@pytest.fixture(scope="module")
def drive():
    return trip()


def scaled(table, factor, *prefixes):
    return {k: v * factor if k.startswith(prefixes) else v for k, v in table.items()}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda imu: scaled(imu, 180 / np.pi, "gyro"), "looks like deg/s"),
        (lambda imu: scaled(imu, np.pi / 180, "gyro"), "twice"),
        (lambda imu: scaled(imu, 1 / 9.81, "accel"), "looks like g"),
        (lambda imu: scaled(imu, -1, "gyro_y", "gyro_z", "accel_y", "accel_z"), "upside down"),
        (lambda imu: scaled(imu, -1, "gyro_z"), "axes"),
        (lambda imu: imu | {"accel_x": imu["accel_z"], "accel_z": imu["accel_x"]}, "on its side"),
        (lambda imu: imu | {"t": imu["t"] + 18}, "GPS time is 18 s ahead"),
        (lambda imu: scaled(imu, -1, "accel_y"), "accel_y"),
        (lambda imu: scaled(imu, -1, "accel_x"), "accel_x"),
    ],
)
def test_the_first_message_names_the_fault(drive, change, cause):
    """The run is stopped at that message, as it may well go on to diverge."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(Warning, match=re.escape(cause)):
            navigate(change(drive.imu), drive.fixes)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("imu", lambda imu: scaled(imu, 1000, "t"), "milliseconds"),
        ("imu", lambda imu: imu | {"t": imu["t"] + 1e5}, "Put both on one clock"),
        ("imu", lambda imu: {k: v for k, v in imu.items() if k != "gyro_y"}, '"gyro_y"'),
        ("imu", lambda imu: imu | {"gyro_x": imu["gyro_x"][1:]}, "has shape"),
        ("imu", lambda imu: scaled(imu, np.nan, "gyro_x"), "at least two rows"),
        ("imu", lambda imu: np.zeros((9, 7)), "named columns"),
        ("gnss", lambda fixes: scaled(fixes, 100, "lat"), "decimal degrees"),
        ("gnss", lambda fixes: scaled(fixes, 0, "lat", "lon"), "no row with lat_deg"),
        ("gnss", lambda fixes: scaled(fixes, -1, "sd_n"), "not negative"),
        ("gnss", lambda fixes: fixes | {"course": fixes["t"]}, "looks like degrees"),
        ("vehicle", lambda _: "boat", "car"),
        ("lever_arm", lambda _: (1, 2), "lever_arm"),
        ("noise", lambda _: 0.1, "ImuNoise"),
    ],
)
def test_bad_input_is_refused(drive, name, change, message):
    arguments = {"imu": drive.imu, "gnss": drive.fixes}
    with pytest.raises(ka.KalmanacError, match=message):
        navigate(**arguments | {name: change(arguments.get(name))})


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("odometry", lambda trip: scaled(trip.odometry, 3.6, "speed"), "km/h"),
        ("gnss", lambda trip: scaled(trip.fixes, 1.944, "vel"), "knots"),
        ("gnss", lambda trip: scaled(trip.fixes, -1, "vel_n"), "north, east"),
    ],
)
def test_speeds_that_do_not_match_the_track_are_named(drive, name, change, cause):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(Warning, match=cause):
            navigate(**{"imu": drive.imu, "gnss": drive.fixes, name: change(drive)})
