"""The setters of an exported filter, and the features that it shares with the Python one."""

import ctypes

import numpy as np
from c_harness import Compiled, assert_same

import kalmanac as ka
from kalmanac import dynamics as dy

TANK = ka.Model.linear(
    F=[[1, 1], [0, 0.9]], Q=0.05 * np.eye(2), H=[[1, 0]], R=1, x0=[1, 0], P0=np.eye(2)
).replace(bounds={"x0": (0, None)})


def both(c, kf, readings):
    for z in readings:
        kf.update(z)
        assert c.update([z]) == 0
        kf.predict()
        c.predict()
        assert_same(c, kf, 1e-9)


def test_fading_adaptation_bounds_and_setters_match_python(tmp_path):
    options = {"fading": 1.02, "adapt": {"R": 10, "Q": 20}}
    c = Compiled(ka.export_c(TANK, tmp_path, **options))
    kf, P = ka.Filter(TANK, backend="numpy", **options), np.array([[2, 0.5], [0.5, 1]])
    both(c, kf, [1.0, -2, np.nan, 40, -30])
    kf.x, kf.P = [3, -1], P
    assert (c.call("set_mean", [3, -1]), c.call("set_covariance", P)) == (0, 0)
    for bad in ([-1, 0], [np.nan, 0], None):
        assert c.call("set_mean", bad) == c.constant("BAD_ARGUMENT")
    for bad in (-P, [[1, 2], [2, 1]], np.triu(P), np.diag([np.inf, 1]), None):
        assert c.call("set_covariance", bad) == c.constant("BAD_ARGUMENT")
    both(c, kf, [2.0, 1])


def test_a_covariance_cannot_tie_states_that_are_stored_apart(tmp_path):
    eye = np.eye(2)
    model = ka.Model.linear(F=eye, Q=eye, H=eye, R=eye, x0=[0, 0], P0=eye)
    c = Compiled(ka.export_c(model, tmp_path, dtype="float32"))
    assert (c.call("set_covariance", 3 * eye), c.call("set_covariance", eye + 1)) == (0, -1)
    assert (3 * eye == c.P).all()
    assert "stored apart" in c.header


def test_a_parameter_can_be_set_on_the_device(tmp_path):
    cooling = dy.Nonlinear(f=lambda x, u, dt, *, loss: (1 - loss) * x, Q=0.1)
    named = cooling + dy.Parameter("scale", 1.0) + dy.Parameter("loss", 0.0)
    model = ka.Model(named, {"z": ka.Sensor(h=lambda x, *, scale: scale * x, R=1)}, x0=1, P0=1)
    c, kf = Compiled(ka.export_c(model, tmp_path)), ka.Filter(model, backend="numpy")

    def status(which, value):
        return c.call("set_parameter", after=[which, ctypes.c_double(value)])

    both(c, kf, [1.0, 2])
    assert (status(c.constant("P_LOSS"), 0.3), status(c.constant("P_SCALE"), 2)) == (0, 0)
    assert (status(2, 1), status(-1, 1), status(0, np.nan)) == (-1, -1, -1)
    kf.model = model.replace(loss=0.3, scale=2)
    both(c, kf, [1.0, 2])
