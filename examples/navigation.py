"""Drive through a tunnel: how far an IMU carries the track when the fixes stop.

    python examples/navigation.py

The drive is simulated. This leaves track.geojson for a map, track.html to read, and imu.csv and
fixes.csv for trying `kalmanac ins`.
"""

import numpy as np
import polars as pl
import pymap3d

import kalmanac as ka

LEVER_ARM = (0.8, 0.0, -1.2)  # The antenna is on the roof, ahead of the IMU.
TUNNEL = (115.0, 160.0)  # s


def drive():
    """A trip with the IMU a little askew, and its fixes outside the tunnel."""
    trip = ka.nav.simulate_trip(lever_arm=LEVER_ARM, mounting=(0, 0.05, -0.1), imu_rate=50, rng=0)
    outside = (trip.fixes["t"] < TUNNEL[0]) | (trip.fixes["t"] > TUNNEL[1])
    return trip, {name: column[outside] for name, column in trip.fixes.items()}


def worst_in_tunnel(nav, truth):
    """The largest horizontal error, and the largest sigma claimed, in metres."""
    true = truth["lat_deg"], truth["lon_deg"], truth["height"]
    north, east, _ = pymap3d.geodetic2ned(nav.lat_deg, nav.lon_deg, nav.height, *true)
    inside = (nav.t > TUNNEL[0]) & (nav.t < TUNNEL[1])
    return np.hypot(north, east)[inside].max(), np.hypot(*nav.position_std[inside, :2].T).max()


if __name__ == "__main__":
    trip, fixes = drive()
    for label, options in {
        "any vehicle": {},
        "a car, smoothed": {"vehicle": "car", "smooth": True},
        "a car": {"vehicle": "car"},
    }.items():
        nav = ka.nav.ins_gnss(trip.imu, fixes, lever_arm=LEVER_ARM, **options)
        error, sigma = worst_in_tunnel(nav, trip.truth)
        print(f"{label}: {error:.1f} m off at worst, and claims a sigma of {sigma:.1f} m")

    ka.write_track(nav, "track.geojson", every=1.0)
    ka.write_report(nav, "track.html", title="Through a tunnel")
    pl.DataFrame(trip.imu).write_csv("imu.csv")
    pl.DataFrame(fixes).write_csv("fixes.csv")
