"""The navigator in C, against the one in Python."""

import ctypes

import numpy as np
import polars as pl
import pymap3d
import pytest
from c_harness import STRICTER, run

import kalmanac as ka
from kalmanac.nav.ins.fixes import COLUMNS

ARM = (0.0, -0.05, 0.0)
IMU = [f"{sensor}_{axis}" for sensor in ("gyro", "accel") for axis in "xyz"]
VECTORS = ["velocity", "rpy", "position_std", "velocity_std", "attitude_std", "gyro_bias"]
OK, IGNORED, WAITING, BAD_ARGUMENT, DIVERGED = 0, 1, 2, -1, -2
STILL = [0, 0, 0, 0, 0, -9.8]


def address(array):
    return ctypes.c_void_p(array.ctypes.data)


class InC:
    """A navigator in a shared library. It must pass its own self-test."""

    def __init__(self, files):
        library = files.source.with_suffix(".so")
        sources = files.source, files.selftest
        run("gcc", *STRICTER, "-shared", "-fPIC", *sources, "-lm", "-o", library)
        self.c, self.state = ctypes.CDLL(str(library)), np.zeros(40_000)
        self.real = (
            ctypes.c_float if "typedef float" in files.header.read_text() else ctypes.c_double
        )
        fields = [("place", float, 3), *((name, self.real, 3) for name in (*VECTORS, "accel_bias"))]
        self.solution = np.dtype([*fields, ("aligned", np.intc)], align=True)
        assert self.c.ins_selftest() == 0

    def init(self, arm=ARM):
        arm = np.array(arm, self.real)
        return self.c.ins_init(address(self.state), address(arm))

    def imu(self, values, dt):
        values = np.array(values, self.real)
        return self.c.ins_imu(
            address(self.state), address(values), address(values[3:]), self.real(dt)
        )

    def fix(self, age=0.0, **columns):
        row = np.array([columns.get(name, np.nan) for name in COLUMNS], float)
        return self.c.ins_fix(address(self.state), address(row), self.real(age))

    def read(self):
        now = np.zeros(1, self.solution)
        return self.c.ins_read(address(self.state), address(now)), now[0]


def differences(c, navigator, imu, fixes, delay, every=25):
    """In Python's standard deviations: of the position, the velocity and the angles, (rows, 9)."""
    t, samples, found = imu["t"], np.column_stack([imu[name] for name in IMU]), []
    arrival = np.searchsorted(t, fixes["t"] + delay)
    for k, sample in enumerate(samples):
        navigator.imu(t[k], sample[:3], sample[3:])
        assert c.imu(sample, t[k] - t[max(k - 1, 0)]) >= 0
        for j in np.flatnonzero(arrival == k):
            row = {name: float(fixes[name][j]) for name in COLUMNS if name in fixes}
            navigator.fix(t=fixes["t"][j], **row)
            assert c.fix(t[k] - fixes["t"][j], **row) >= 0
        if k % every == 0 and not np.isnan(navigator.height):
            now, place = c.read()[1], (navigator.lat_deg, navigator.lon_deg, navigator.height)
            turn = np.angle(np.exp(1j * (now["rpy"] - navigator.rpy)))
            apart = (
                pymap3d.geodetic2ned(*now["place"], *place),
                now["velocity"] - navigator.velocity,
            )
            sigma = navigator.position_std, navigator.velocity_std, navigator.attitude_std
            found.append(np.hstack([*apart, turn]) / np.hstack(sigma))
            assert now["aligned"] == (navigator.aligned_at <= t[k])
    return np.abs(found)


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    folder = tmp_path_factory.mktemp("car")
    return InC(ka.export_c(ka.nav.Navigator(vehicle="car"), folder, "ins", "float32"))


@pytest.mark.parametrize(
    ("delay", "left_out"), [(0.33, ()), (-0.07, ("height", "vel_n", "vel_e", "vel_d"))]
)
def test_it_follows_python_with_fixes_that_are_late_or_early(car, delay, left_out):
    arm, route = (0.8, -0.4, -1.2), [[0, 0, 2], [6, 0, 2], [13, 11, 2], [25, 6, 3.5], [40, 0, 3.5]]
    options = {"imu_rate": 47, "gnss_rate": 3.1, "origin": (-33.9, 151.2, 40.0), "rng": 1}
    trip = ka.nav.simulate_trip(route, lever_arm=arm, **options)
    fixes = {name: column for name, column in trip.fixes.items() if name not in left_out}
    trip.imu["gyro_x"][500:503] = np.nan
    assert car.init(arm) == OK
    navigator = ka.nav.Navigator(lever_arm=arm, vehicle="car")
    with ka.errors.held_warnings():
        assert differences(car, navigator, trip.imu, fixes, delay).max() < 0.05
    assert car.read()[1]["aligned"]


def test_it_follows_python_on_a_recorded_drive(car, data_dir):
    tables = (pl.read_csv(data_dir / "drive" / f"{name}.csv.gz") for name in ("imu", "gnss"))
    imu, fixes = ({name: table[name].to_numpy() for name in table.columns} for table in tables)
    imu = {name: column[:12_000] for name, column in imu.items()}
    fixes = {name: column[fixes["t"] > imu["t"][0]] for name, column in fixes.items()}
    car.init()
    navigator = ka.nav.Navigator(lever_arm=ARM, vehicle="car")
    assert differences(car, navigator, imu, fixes, 0.0, every=100).max() < 0.1


def test_it_waits_for_a_sample_and_a_fix_and_refuses_nonsense(car):
    here = {"lat_deg": 47.0, "lon_deg": 8.0, "height": 500.0}
    car.init()
    assert (car.fix(**here), car.imu(STILL, 0.0), car.read()[0]) == (WAITING,) * 3
    assert np.isnan(car.read()[1]["place"]).all()
    assert car.fix(**here) == OK
    assert car.read()[1]["place"] == pytest.approx([47.0, 8.0, 500.0], abs=0.01)
    before = car.state.tobytes()
    refused = car.imu(STILL, -0.01), car.imu([np.inf] * 6, 0.01), car.fix(lat_deg=4700, lon_deg=8)
    assert (*refused, car.fix(course=90, **here), car.init([np.nan] * 3)) == (BAD_ARGUMENT,) * 5
    ignored = car.imu(STILL, 0.0), car.fix(4.0, **here), car.fix(lat_deg=0, lon_deg=0), car.fix()
    assert ignored == (IGNORED,) * 4
    assert car.state.tobytes() == before


def test_it_starts_again_after_it_has_diverged(car):
    car.init()
    for _ in range(2):
        assert (car.imu(STILL, 0.01), car.fix(lat_deg=47, lon_deg=8)) == (WAITING, OK)
        assert car.imu(STILL, 0.01) == OK
        assert car.imu([1e30] * 6, 0.01) == DIVERGED


def test_options_for_models_are_refused(tmp_path):
    with pytest.raises(ka.InputError, match="only folder, name and dtype"):
        ka.export_c(ka.nav.Navigator(), tmp_path, gate=0.99)
