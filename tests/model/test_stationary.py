"""P0="stationary", against SciPy's solutions of Lyapunov's equations."""

import numpy as np
import pytest
from oracles import assert_close
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import kalmanac as ka
from kalmanac import dynamics as dy

READ = {"H": [[1, 0]], "R": 1, "P0": "stationary"}


def test_steps_and_continuous_motion_settle_as_lyapunov_says():
    F, G, A = [[1.2, -0.5], [1, 0]], np.array([[1], [0.3]]), [[0, 1], [-40, -0.01]]
    model = ka.Model.linear(F=F, G=G, Q=2, **READ)
    assert_close(model.P0, solve_discrete_lyapunov(F, 2 * G @ G.T))
    assert_close(model.replace(Q=4).P0, 2 * model.P0)
    assert (model.x0.tolist(), model.diffuse) == ([0, 0], ())
    spring = ka.Model.continuous(A=A, L=G, Qc=2, x0=[1, 2], **READ)
    assert_close(spring.P0, solve_continuous_lyapunov(A, -2 * G @ G.T))


def test_what_never_settles_is_left_diffuse_or_refused():
    trend = {"F": np.diag([1, 0.5]), "Q": 3 * np.eye(2)}
    assert_close(ka.Model.linear(**trend, diffuse=[0], **READ).P0, np.diag([0, 4]))
    with pytest.raises(ka.InputError, match="diffuse"):
        ka.Model.linear(**trend, **READ)
    with pytest.raises(ka.InputError, match="driven by"):
        ka.Model.linear(**trend | {"F": [[1, 0], [1, 0.5]]}, diffuse=[0], **READ)
    blocks = dy.RandomWalk("level", q=1) + dy.GaussMarkov("drift", tau=3, sigma=2)
    model = ka.Model(blocks, {"z": ka.Sensor(measures="level + drift", R=1)}, P0="stationary")
    assert (model.diffuse, model.P0[1, 1]) == (("level",), pytest.approx(4))
