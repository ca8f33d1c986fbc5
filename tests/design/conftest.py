import numpy as np
import pytest

import kalmanac as ka


@pytest.fixture(scope="session")
def cart():
    """Position and velocity under a known push, with the position read."""
    return ka.Model.linear(
        F=[[1, 1], [0, 1]],
        B=[[0.5], [1]],
        Q=[[0.04, 0.06], [0.06, 0.12]],
        H=[[1, 0]],
        R=0.5,
        x0=[0, 1],
        P0=np.diag([4, 1]),
        states=["position", "velocity"],
    )


@pytest.fixture(scope="session")
def in_units():
    """The same linear model, with each state and reading multiplied by a factor."""

    def converted(model, state, reading):
        x, z = np.array(state, float)[:, None], np.array(reading, float)[:, None]
        return ka.Model.linear(
            F=model.F * x / x.T,
            Q=model.Q * x * x.T,
            H=model.H * z / x.T,
            R=model.R * z * z.T,
            x0=model.x0 * x[:, 0],
            P0=model.P0 * x * x.T,
            states=model.states,
        )

    return converted
