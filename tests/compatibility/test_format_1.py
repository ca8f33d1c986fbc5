"""Every release must read a file of format 1 to the same numbers. Never edit this to pass."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from kalmanac.files.models.model_file import read_model_file

FILE = Path(__file__).with_name("format_1.toml")
STATES = (
    *("height", "climb", "east", "east_rate", "north", "north_rate"),
    *("boom", "boom_rate", "boom_accel", "swell", "swell_rate", "tide", "tide_quad", "gust"),
    *("path_east", "path_east_2", "path_north", "path_north_2", "offset", "drift"),
)
SWELL, TIDE = np.pi / 4, np.pi / 2


def row(**weights):
    return [weights.get(state, 0) for state in STATES]


def test_the_dynamics():
    model = read_model_file(FILE).model
    chain, lags = [[0, 1], [0, 0]], [[-0.5, 1], [0, -0.5]]
    waves = [[0, 1], [-(SWELL**2), -0.2 * SWELL]], [[0, TIDE], [-TIDE, 0]]
    A = block_diag([[0, 1], [0, -0.5]], chain, chain, np.eye(3, k=1), *waves, -4, lags, lags, 0, 0)
    A[STATES.index("climb"), STATES.index("gust")] = 1
    densities = row(
        **{"climb": 0.3, "east_rate": 1, "north_rate": 2, "boom_accel": 0.01, "gust": 4},
        **{"swell_rate": 0.1 * SWELL**3, "tide": 1e-6, "tide_quad": 1e-6, "drift": 1e-4},
        **{"path_east_2": 2, "path_north_2": 2},
    )
    dynamics = model.dynamics
    assert model.states == STATES
    assert_allclose(dynamics.A, A)
    assert_allclose(dynamics.L @ dynamics.Qc @ dynamics.L.T, np.diag(densities))
    assert_array_equal(dynamics.B.T, [row(climb=1), row(boom_accel=1)])


def test_the_prior():
    model = read_model_file(FILE).model
    path = [[4, 2], [2, 2]]
    known = np.diag([0, 0, 0, 0, 9, 4, 1, 0.25, 0.25 * SWELL**2, 4, 4, 0.5])
    assert_array_equal(model.x0, row(height=100, boom=1))
    assert_allclose(model.P0, block_diag([[25, 1], [1, 4]], known, path, path, 100, 0), atol=1e-12)
    assert model.diffuse == ("east", "east_rate", "north", "north_rate", "drift")


def test_the_sensors():
    model = read_model_file(FILE).model
    H = [
        row(east=1, path_east=1),
        row(north=1, path_north=1, drift=1),
        row(height=1, swell=1, tide=-1, offset=1),
        row(boom=0.5, climb=-2),
    ]
    assert_array_equal(model.H, H)
    assert_allclose(model.R, np.diag([9, 16, 0.25, 0.0004]))
    gps, baro, vane = (model.sensors[name] for name in ("gps", "baro", "vane"))
    assert (gps.delay, gps.gate, gps.patience, *gps.max_innovation) == (0.12, 0.997, 5, 50, 50)
    assert (*baro.D[0], *baro.quantization, baro.robust, *baro.max_change) == (
        0.5,
        0,
        0.1,
        0.99,
        20,
    )
    assert (baro.moves, vane.angles) == (("height", "offset"), (0,))


def test_the_columns():
    bindings = read_model_file(FILE).bindings
    gps = bindings.sensors["gps"]
    assert (bindings.time, bindings.time_unit) == ("stamp", "ms")
    assert bindings.inputs == ("accel_up", "accel_east")
    assert (gps.columns, gps.sigma_columns) == (("east, m", "north, m"), ("sd_e", "sd_n"))
    assert (gps.time, bindings.sensors["baro"].columns) == ("gps_time", ("Höhe",))
