"""Heat in a rod: many modes, close together, whose visibility is known in closed form."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm, solve_discrete_are

import kalmanac as ka


def rod(n, insulated=False):
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    A[[0, -1], [0, -1]] += insulated
    return A, np.isin(np.arange(n), range(8, 13))[None] * 1.0


def sampled(A, H, dt=1.0):
    return ka.Model.linear(F=expm(A * dt), Q=np.eye(len(A)), H=H, R=1)


@pytest.mark.parametrize(("n", "insulated", "rank"), [(40, 0, 40), (100, 0, 100), (40, 1, 38)])
def test_the_rank_is_the_number_of_modes_that_the_sensor_sees(n, insulated, rank):
    """Five cells of an insulated rod of 40 sum the cosines of orders 16 and 32 to nothing."""
    A, H = rod(n, insulated)
    for model in (sampled(A, H), ka.Model.continuous(A=A, Qc=np.eye(n), H=H, R=1)):
        found = ka.observability(model)
        assert (found.rank, found.detectable) == (rank, True)


@pytest.mark.parametrize("dt", [1, 30])
@pytest.mark.parametrize("seen", [False, True])
def test_only_a_lasting_mode_can_make_a_rod_undetectable(seen, dt):
    A, H = rod(40)
    assert ka.observability(sampled(block_diag(A, 0), np.c_[H, seen], dt)).detectable == seen


def test_a_rod_has_a_steady_state():
    model = sampled(*rod(40))
    expected = solve_discrete_are(model.F.T, model.H.T, model.Q, model.R)
    np.testing.assert_allclose(ka.steady_state(model).P_pred, expected, atol=1e-8)
