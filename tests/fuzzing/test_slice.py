"""A few of the problems; CONTRIBUTING.md says how to try many."""

import numpy as np
import pytest
from fuzzing import trials, worlds
from fuzzing.exact import Answer
from oracles import JointGaussian, Problem, assert_close


@pytest.mark.parametrize("seed", [*(s for s in range(6, 170) if s % 10), 0, 10, 12018])
def test_a_drawn_problem_is_answered_rightly_or_refused_truly(seed):
    verdict = trials.trial(seed)
    assert verdict.kind != "fault", verdict


def test_the_oracle_agrees_with_the_dense_joint_gaussian():
    dice, n, T = worlds.Dice(0, 0), 3, 5
    joint, z = dice.covariance(n + 2), dice.matrix(T, 2)
    args = {"F": dice.matrix(n, n), "H": dice.matrix(2, n), "x0": np.zeros(n), "diffuse": [0]}
    args |= {"Q": joint[:n, :n], "C": joint[:n, n:], "R": joint[n:, n:], "P0": np.diag([0, 1, 2])}
    z[1, 0], first = np.nan, np.arange(n) == 0
    sensors = {"s": worlds.Sensor(args["H"], args["R"], C=args["C"], z=z)}
    start = args["x0"], args["P0"], first, first & False
    world = worlds.World(args["F"], args["Q"], False, None, *start, sensors, np.arange(T))
    ours, dense = Answer(world, [(1, T - 1)]), JointGaussian(Problem(args, z), 80, vague=1e30)
    for key in ((1, T - 1), (2, 2)):
        for part, expected in zip(ours.states[key], dense.state(*key), strict=True):
            assert_close(part, expected, 1e-12)
    assert ours.loglik == pytest.approx(dense.loglik + np.log(1e30) / 2, rel=1e-12)


def test_a_wrong_answer_is_caught(monkeypatch):
    monkeypatch.setattr(trials.Disguise, "loglik", lambda self, loglik: loglik + 0.01)
    assert [trials.trial(seed).kind for seed in (6, 7, 8)].count("fault") >= 2
