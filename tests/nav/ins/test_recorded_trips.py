"""Real recordings, against the figures of other methods. The benchmark scores them more fully."""

import numpy as np
import pandas as pd
import pymap3d
from trips import PLACE, level_rms, position_error

import kalmanac as ka


def load(folder, *names):
    return [pd.read_csv(folder / f"{name}.csv.gz") for name in names]


def test_a_car_ends_outages_within_five_metres_and_knows_it(data_dir):
    imu, fixes = load(data_dir / "drive", "imu", "gnss")
    since = (fixes.t - fixes.t[0]).round(3)
    withheld = since.between(60, 495) & (since % 60).between(0, 15, inclusive="right")
    nav = ka.nav.ins_gnss(imu, fixes[~withheld], lever_arm=(0, -0.05, 0), vehicle="car")
    ends = np.searchsorted(nav.t, fixes.t[withheld & (since % 60 == 15)])
    error = level_rms(position_error(nav, fixes)[ends])
    assert error < 5
    assert 0.4 < level_rms(nav.position_std[ends]) / error < 2.5  # Eight outages are few.


def test_ranges_under_open_sky_beat_least_squares_by_a_fifth(data_dir):
    ranges, reference = load(data_dir / "walk", "ranges", "gnss")
    error = position_error(ka.nav.gnss(ranges), reference)
    assert level_rms(error - error.mean(axis=0)) < 0.8 * 0.66


def test_in_a_street_canyon_the_error_is_under_half_that_of_least_squares(data_dir):
    ranges, odometry, reference = load(data_dir / "berlin", "ranges", "odometry", "reference")
    place = pymap3d.ecef2geodetic(*reference[["x", "y", "z"]].to_numpy().T)
    reference = reference.assign(**dict(zip(PLACE, place, strict=True)))
    assert level_rms(position_error(ka.nav.gnss(ranges, odometry=odometry), reference)) < 36 / 2
