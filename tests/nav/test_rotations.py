import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import kalmanac as ka
from kalmanac.errors import InputError
from kalmanac.nav import rotations

RPY, RATE = np.array([0.1, 0.2, 0.3]), np.array([0.3, -0.2, 0.5])
angles = st.tuples(st.floats(-3.1, 3.1), st.floats(-1.5, 1.5), st.floats(-3.1, 3.1))


def test_worked_example():
    first_row = [0.9362933636, -0.2750958473, 0.2183506631]
    assert_allclose(rotations.rpy_to_dcm(RPY)[0], first_row, atol=1e-9)
    rates = [0.3968012178, -0.2489175414, 0.4872479178]
    assert_allclose(rotations.rpy_rates(RPY, RATE), rates, atol=1e-9)
    assert_allclose(rotations.body_rates(RPY, rates), RATE, atol=1e-9)
    later = rotations.wxyz_to_dcm(rotations.turn_wxyz(rotations.rpy_to_wxyz(RPY), RATE))
    after_a_second = [0.423640568, -0.126376614, 0.7279432343]
    assert_allclose(rotations.dcm_to_rpy(later), after_a_second, atol=1e-9)


@given(rpy=angles)
def test_conversions_match_scipy(rpy):
    truth = Rotation.from_euler("xyz", rpy)
    wxyz = truth.as_quat(canonical=True, scalar_first=True)
    assert_allclose(rotations.rpy_to_dcm(rpy), truth.as_matrix(), atol=1e-14)
    assert_allclose(rotations.dcm_to_rpy(truth.as_matrix()), rpy, atol=1e-13)
    assert_allclose(rotations.wxyz_to_dcm(3 * wxyz), truth.as_matrix(), atol=1e-14)
    assert_allclose(rotations.dcm_to_wxyz(truth.as_matrix()), wxyz, atol=1e-14)
    assert abs(rotations.rpy_to_wxyz(rpy) @ wxyz) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("axis", [*np.eye(3), np.array([0.6, -0.8, 0.0])])
def test_half_turns_keep_their_digits(axis):
    wxyz = rotations.dcm_to_wxyz(2 * np.outer(axis, axis) - np.eye(3))
    assert abs(wxyz[1:] @ axis) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize("pitch", [np.pi / 2, -np.pi / 2])
def test_gimbal_lock_still_gives_the_same_rotation(pitch):
    dcm = Rotation.from_euler("xyz", [0.4, pitch, -1.0]).as_matrix()
    assert_allclose(rotations.rpy_to_dcm(rotations.dcm_to_rpy(dcm)), dcm, atol=1e-14)


def test_a_body_that_turns_with_its_frame_keeps_its_attitude():
    wxyz = rotations.rpy_to_wxyz(RPY)
    turned = rotations.turn_wxyz(wxyz, RATE, frame_turn=rotations.rpy_to_dcm(RPY) @ RATE)
    assert_allclose(turned, wxyz, atol=1e-15)


def test_levelling_finds_roll_and_pitch():
    force = rotations.rpy_to_dcm(RPY).T @ [0, 0, -9.81]
    assert_allclose(rotations.level_wxyz(force), rotations.rpy_to_wxyz([0.1, 0.2, 0]), atol=1e-15)


def test_east_north_up_becomes_north_east_down():
    swap = rotations.wxyz_to_dcm(rotations.ENU_TO_NED_WXYZ)
    assert_allclose(swap @ [1, 2, 3], [2, 1, -3], atol=1e-15)


@pytest.mark.parametrize("rpy", [["a", "b", "c"], [1, [2, 3], 4], None])
def test_what_is_not_three_numbers_is_named(rpy):
    with pytest.raises(ka.InputError, match="rpy"):
        ka.nav.rpy_to_dcm(rpy)


def test_a_list_of_states_is_traced_inside_a_model():
    def h(x):
        return ka.nav.rpy_to_dcm([x[0], x[1], 0.0])[2, :2]

    model = ka.Model.nonlinear(
        f=lambda x, u, dt: x, h=h, Q=np.eye(2), R=np.eye(2), x0=[0, 0], P0=np.eye(2)
    )
    est = ka.filter(model, [[0.2, 0.4]], backend="native")
    assert_allclose(est.x[0], [0.2, -0.1])


def test_three_rows_of_angles_are_not_taken_for_one():
    with pytest.raises(InputError, match=r"rpy has shape \(3, 3\)"):
        rotations.rpy_to_dcm(np.zeros((3, 3)))
