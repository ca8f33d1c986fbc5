"""The Earth, the strapdown step and the simulator, against closed forms and each other."""

import numpy as np
import pymap3d
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from trips import ARM, BLOCK, PLACE, trip

import kalmanac as ka
from kalmanac.nav import earth
from kalmanac.nav.ins.parts import Aid, assemble, flat
from kalmanac.nav.ins.strapdown import Input, inertial_parts, site
from kalmanac.nav.navigator import monitor

PERFECT = ka.nav.ImuNoise(**dict.fromkeys(vars(ka.nav.ImuNoise()), 0.0))
SPIN = 7.292115e-5


def vectors(table, prefix, axes="xyz"):
    return np.column_stack([table[prefix + axis] for axis in axes])


def coast(imu, origin, velocity, rotation):
    """Position, velocity and attitude at the last row, in the axes of the start, with no aid."""
    here = site(earth.Frame(*origin), np.zeros(3), on_gnss_clock=True)
    start = {"velocity": velocity, "attitude": rotation.as_quat(scalar_first=True)}
    unused = ka.Sensor(h=lambda s: s["position"], sigma=1)
    model = assemble(Aid(inertial_parts(PERFECT, np.ones(12), 0.0), {"unused": unused}), start)
    x, rows = model.x0, np.hstack([vectors(imu, "gyro_"), vectors(imu, "accel_")])
    for row, dt in zip((rows[1:] + rows[:-1]) / 2, np.diff(imu["t"]), strict=True):
        x = model.dynamics.f(x, flat(Input(np.r_[row, here])), dt)
    return x[:3], x[3:6], Rotation.from_quat(x[6:10], scalar_first=True)


def steady_imu(t, gyro, accel):
    names = [f"{sensor}_{axis}" for sensor in ("gyro", "accel") for axis in "xyz"]
    return {"t": t} | {n: np.full(len(t), v) for n, v in zip(names, [*gyro, *accel], strict=True)}


@pytest.mark.parametrize(("lat", "published"), [(0, 9.7803253359), (90, 9.8321849378)])
def test_gravity_is_that_of_wgs84(lat, published):
    g = earth.gravity(earth.to_ecef(lat, 30, 0), np.array([0.0, 0, 1]))
    assert_allclose(earth.ned_axes(lat, 30) @ g, [0, 0, published], atol=2e-4)


def test_the_frame_is_north_east_down_at_its_origin_and_exact_far_away():
    frame, far = earth.Frame(-33.0, 179.5, 20.0), (-31.0, -178.0, 9000.0)
    expected = pymap3d.geodetic2ned(*far, -33.0, 179.5, 20.0)
    assert_allclose(frame.from_ecef(earth.to_ecef(*far)), expected, atol=1e-6)


def test_a_body_at_the_pole_that_feels_gravity_and_the_earth_turn_stays_put():
    imu = steady_imu(np.arange(0, 10.1, 0.25), [0, 0, -SPIN], [0, 0, -9.8321849378])
    position, _, attitude = coast(imu, (90, 0, 0), np.zeros(3), Rotation.identity())
    assert_allclose(position, 0, atol=0.01)
    assert attitude.magnitude() < 1e-12


def test_a_steady_turn_makes_a_circle():
    """At the pole, where the Earth's turning only adds to the yaw rate and to the side force."""
    speed, rate = 10.0, np.pi / 10
    force = [0, speed * (rate - 2 * SPIN), -9.8321849378]
    imu = steady_imu(np.linspace(0, 10, 201), [0, 0, rate - SPIN], force)
    position, velocity, attitude = coast(imu, (90, 0, 0), [speed, 0, 0], Rotation.identity())
    assert_allclose(position, [0, 2 * speed / rate, 0], atol=0.01)
    assert_allclose(velocity, [-speed, 0, 0], atol=2e-3)
    assert attitude.magnitude() == pytest.approx(np.pi, abs=1e-9)


def test_a_wrong_velocity_swings_back_with_schulers_period():
    imu = steady_imu(np.arange(0, 240.1, 0.5), [SPIN, 0, 0], [0, 0, -9.7803253359])
    position, _, _ = coast(imu, (0, 0, 0), [1.0, 0, 0], Rotation.identity())
    schuler = np.sqrt(9.7803 / 6_335_439)  # The radius of the meridian at the equator.
    assert position[0] == pytest.approx(np.sin(schuler * 240) / schuler, abs=0.1)  # Not 240.


def test_a_perfect_imu_retraces_a_fast_flight():
    """The simulator works in latitude and longitude. Without Coriolis this would be 9 m off."""
    route = [[0, 250, 1, 0], [8, 260, 1.2, 0.05], [20, 240, 0.9, 0]]
    flight = trip(route, noise=PERFECT, origin=(-50, 179.99, 3000), imu_rate=25)
    truth = flight.truth
    first, last = ([truth[name][k] for name in PLACE] for k in (0, -1))
    position, _, _ = coast(flight.imu, first, truth["velocity"][0], truth["rotation"][0])
    assert last[1] < 0
    assert_allclose(position, pymap3d.geodetic2ned(*last, *first), atol=0.1)


def test_a_parked_imu_reads_gravity_and_the_earths_rate():
    imu = trip([[0, 0, np.pi / 2], [1, 0, np.pi / 2]], noise=PERFECT, origin=(45, 0, 0)).imu
    assert_allclose(vectors(imu, "gyro_")[0], np.array([0, -1, -1]) * SPIN / 2**0.5, atol=1e-11)
    assert_allclose(vectors(imu, "accel_")[0], [0, 0, -9.8061978], atol=1e-6)


def test_simulated_fixes_and_ranges_are_of_the_antenna():
    drive = trip(BLOCK[:5], sd_position=1e-6, sd_pseudorange=1e-6, gnss_rate=50)
    truth, fixes, ranges = drive.truth, drive.fixes, drive.ranges
    offset = pymap3d.geodetic2ned(*(fixes[k] for k in PLACE), *(truth[k] for k in PLACE))
    assert_allclose(np.transpose(offset), truth["rotation"].apply(np.array(ARM)), atol=1e-4)

    seen = (ranges["t"] == 25) & np.char.startswith(ranges["sat"], "G")
    antenna = pymap3d.geodetic2ecef(*(fixes[name][-1] for name in PLACE))
    distance = np.linalg.norm(vectors(ranges, "sat_")[seen] - antenna, axis=1)
    assert seen.sum() >= 4
    assert np.ptp(ranges["pseudorange"][seen] - distance) < 1e-4  # One clock is all that is left.


def test_simulated_noise_has_the_stated_density_and_repeats_with_its_seed():
    parked, noise = [[0, 0, 0], [40, 0, 0]], ka.nav.ImuNoise(gyro=1e-3, accel=2e-2)
    imu = trip(parked, noise=noise).imu
    assert_allclose(vectors(imu, "gyro_").std(axis=0), 1e-3 * 50**0.5, rtol=0.06)
    seen, measured = monitor.ImuMonitor(), []
    for row in np.hstack([vectors(imu, "gyro_"), vectors(imu, "accel_")])[:600]:
        seen = monitor.watch(seen, row, imu["t"][1])
        measured.append(seen.white_noise()[3:])
    assert_allclose(np.median(measured[300:]) ** 0.5, 2e-2, rtol=0.35)
    assert_array_equal(imu["accel_x"], trip(parked, noise=noise).imu["accel_x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": [[0, 1, 0]]}, "two or more rows"),
        ({"route": [[0, 1, 0], [0, 1, 0]]}, "must increase"),
        ({"origin": (90, 0, 0)}, "latitude"),
        ({"imu_rate": 0}, "imu_rate"),
    ],
)
def test_the_simulator_refuses(options, message):
    with pytest.raises(ka.KalmanacError, match=message):
        ka.nav.simulate_trip(**options)
