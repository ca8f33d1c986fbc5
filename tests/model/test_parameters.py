"""Named parameters, against the same models with their numbers written in."""

import pickle

import numpy as np
import pytest
from oracles import assert_close

import kalmanac as ka
from kalmanac import dynamics as dy
from kalmanac.engine import kernel
from kalmanac.model import editing

Z = np.array([9.1, 8.2, 7.0, 6.6, 5.9])


def cooling(x, u, dt, *, loss):
    return x - dt * loss * x


def room(*parts, h=lambda x: x[0], f=cooling):
    dynamics = sum(parts, dy.Nonlinear(f=f, Q=0.01))
    return ka.Model(dynamics, {"probe": ka.Sensor(h=h, sigma=0.2)}, x0=10, P0=1)


def written_in(loss, gain=1.0):
    return ka.filter(ka.Model.linear(F=1 - loss, H=gain, Q=0.01, R=0.04, x0=10, P0=1), Z).x


def test_a_parameter_is_listed_replaced_and_pickled_by_name():
    named = dy.Parameter("loss", 0.1), dy.Parameter("gain", -2)
    model = room(*named, h=lambda x, *, gain: gain * x)
    assert model.parameters == {"loss": 0.1, "gain": -2}
    assert model.states == ("x0",)
    assert "parameter 'loss': 0.1" in repr(model)
    other = pickle.loads(pickle.dumps(model.replace(loss=0.3)))
    assert_close(ka.filter(model, Z).x, written_in(0.1, -2))
    assert_close(ka.filter(other, Z).x, written_in(0.3, -2))


def test_no_value_of_a_parameter_needs_a_new_compile():
    model = room(dy.Parameter("loss", 0.1))
    expected = {loss: written_in(loss) for loss in (0, 1, 0.5, -1, 2)}
    ka.filter(model, Z, backend="native")
    known = set(kernel._cache)
    for loss, x in expected.items():
        assert_close(ka.filter(model.replace(loss=loss), Z, backend="native").x, x)
    assert set(kernel._cache) == known


def test_a_parameter_outlives_the_blocks_beside_it():
    model = room(dy.Parameter("loss", 0.1), dy.Constant("bias", sigma=1e-9, sensor="probe"))
    flat = model.replace(Q=model.Q)
    assert not flat.blocks
    assert_close(ka.filter(flat.replace(loss=0.3), Z).x[:, :1], written_in(0.3))


def test_constant_in_its_place_estimates_it():
    z = 10 * 0.85 ** np.arange(20)
    added = room(dy.Parameter("loss", 0.1)).add(dy.Constant("loss", 0.1))
    for model in (room(dy.Constant("loss", 0.1)), added):
        assert not model.parameters
        assert ka.filter(model, z).x[-1, 1] == pytest.approx(0.15, abs=0.005)


def test_a_parameter_may_share_its_name_with_a_matrix():
    model = room(dy.Parameter("R", 0.1), f=lambda x, u, dt, *, R: x - R * x)
    assert model.replace(R=0.3).parameters == {"R": 0.3}
    assert model.replace(R=[[5.0]]).R == 5


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: room(dy.Parameter("los", 1)), "No function takes the parameter 'los'"),
        (lambda: room(dy.Parameter("loss", 1), dy.Constant("loss", 1)), "both a parameter and"),
        (lambda: room(dy.Parameter("loss", 1), dy.Parameter("loss", 2)), "'loss' twice"),
        (lambda: room(dy.Parameter("loss", 1)).replace(loss=[1, 2]), "one number"),
        (lambda: room(dy.Parameter("loss", 1)).replace(los=1), "Did you mean 'loss'"),
        (lambda: dy.Parameter("heat loss", 1), "another name"),
        (lambda: dy.Constant("loss", 0), "Give sigma"),
    ],
)
def test_mistakes_with_parameters_are_named(build, words):
    with pytest.raises(ka.InputError, match=words):
        build()


RATE = 0.1


def test_numbers_that_a_function_finds_for_itself_are_listed_and_replaced():
    class Probe:
        def __init__(self):
            self.gain, self.unused = 2.0, 7.0

        def read(self, x):
            return self.gain * config["scale"] * x

    config, probe = {"scale": 1.5}, Probe()
    model = room(h=probe.read, f=lambda x, u, dt: x - RATE * x)
    assert editing.numbers(model) == {"RATE": 0.1, "self.gain": 2.0, "config['scale']": 1.5}
    other = pickle.loads(pickle.dumps(editing.with_numbers(model, {"RATE": 0.3, "self.gain": 4.0})))
    assert_close(ka.filter(other, Z).x, written_in(0.3, 6))
    assert_close(ka.filter(model, Z).x, written_in(0.1, 3))
