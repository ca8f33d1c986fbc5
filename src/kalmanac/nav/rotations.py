"""Direction cosines, Euler angles and quaternions, all taking body axes to navigation axes.

``rpy`` is roll, pitch and yaw in radians, with ``dcm = Rz(yaw) Ry(pitch) Rx(roll)``; ``wxyz`` is a
Hamilton quaternion with its scalar first. Every function can be used inside a model.
"""

import numpy as np

from kalmanac.boundary import checks
from kalmanac.engine import Value
from kalmanac.engine.tracer import Tracer
from kalmanac.equations import rotation
from kalmanac.errors import InputError

ENU_TO_NED_WXYZ = np.array([0.0, np.sqrt(0.5), np.sqrt(0.5), 0.0])
"""Half a turn about north-east, so it also takes north-east-down to east-north-up."""

# Where the cosine of pitch is smaller, rounding alone would split the turn between roll and yaw.
_GIMBAL_LOCK = 1e-8


def rpy_to_dcm(rpy: Value) -> Value:
    """The body-to-navigation matrix, (3, 3), of roll, pitch and yaw in radians, (3,)."""
    (sr, sp, sy), (cr, cp, cy) = _sines_and_cosines(rpy)
    return _matrix(
        [cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy],
        [cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy],
        [-sp, sr * cp, cr * cp],
    )


def dcm_to_rpy(dcm: Value) -> Value:
    """Roll, pitch and yaw in radians, (3,), of a body-to-navigation matrix, (3, 3).

    At a pitch of ±90° roll and yaw turn about the same axis; roll is then given as 0.
    """
    D = _one("dcm", dcm, (3, 3))
    cos_pitch = np.hypot(D[2, 1], D[2, 2])
    locked = cos_pitch < _GIMBAL_LOCK
    roll = np.where(locked, 0.0, np.arctan2(D[2, 1], D[2, 2]))
    yaw = np.where(locked, np.arctan2(-D[0, 1], D[1, 1]), np.arctan2(D[1, 0], D[0, 0]))
    return np.hstack([roll, np.arctan2(-D[2, 0], cos_pitch), yaw])


def rpy_to_wxyz(rpy: Value) -> Value:
    """The body-to-navigation quaternion (w, x, y, z) of roll, pitch and yaw in radians, (3,)."""
    angles = _one("rpy", rpy, (3,))
    roll, pitch, yaw = (rotation.exp(axis * angles) for axis in np.eye(3))
    return rotation.multiply(yaw, rotation.multiply(pitch, roll))


def wxyz_to_dcm(wxyz: Value) -> Value:
    """The matrix, (3, 3), of the same rotation as a quaternion (w, x, y, z) of any length."""
    return rotation.to_matrix(rotation.normalize(_one("wxyz", wxyz, (4,))))


def dcm_to_wxyz(dcm: Value) -> Value:
    """The quaternion (w, x, y, z), with w ≥ 0, of the same rotation as a matrix, (3, 3)."""
    D = _one("dcm", dcm, (3, 3))
    trace = D[0, 0] + D[1, 1] + D[2, 2]
    axial = np.stack([D[2, 1] - D[1, 2], D[0, 2] - D[2, 0], D[1, 0] - D[0, 1]])
    symmetric = D + D.T + (1 - trace) * np.eye(3)
    # Row i is 4 q[i] q. The one with the largest diagonal entry loses no digits (Shepperd, 1978).
    best, largest = np.hstack([1 + trace, axial]), 1 + trace
    for i in range(3):
        best = np.where(symmetric[i, i] > largest, np.hstack([axial[i], symmetric[i]]), best)
        largest = np.maximum(largest, symmetric[i, i])
    return rotation.normalize(best * np.where(best[0] < 0, -1.0, 1.0))


def rpy_rates(rpy: Value, body_rate: Value) -> Value:
    """The rates of roll, pitch and yaw, (3,), for an angular rate about the body axes, (3,).

    They grow without bound as pitch nears ±90°, where only a matrix or a quaternion will do.
    """
    (sr, sp, _), (cr, cp, _) = _sines_and_cosines(rpy)
    x, y, z = _one("body_rate", body_rate, (3,))
    yaw_rate = (sr * y + cr * z) / cp
    return np.stack([x + sp * yaw_rate, cr * y - sr * z, yaw_rate])


def body_rates(rpy: Value, rpy_rate: Value) -> Value:
    """The angular rate about the body axes, (3,), for rates of roll, pitch and yaw, (3,)."""
    (sr, sp, _), (cr, cp, _) = _sines_and_cosines(rpy)
    roll, pitch, yaw = _one("rpy_rate", rpy_rate, (3,))
    return np.stack([roll - sp * yaw, cr * pitch + sr * cp * yaw, cr * cp * yaw - sr * pitch])


def turn_wxyz(wxyz: Value, body_turn: Value, frame_turn: Value = None) -> Value:
    """One strapdown step, exact for constant rates.

    The turns are rotation vectors (rate times step): the body's, about its own axes, and the
    navigation frame's, about its own, where the Earth's rate and the transport rate matter.
    """
    turned = rotation.multiply(wxyz, rotation.exp(body_turn))
    return turned if frame_turn is None else rotation.multiply(rotation.exp(-frame_turn), turned)


def level_wxyz(specific_force: Value) -> Value:
    """Body to north-east-down, with yaw 0, from an accelerometer at rest."""
    x, y, z = specific_force
    return rpy_to_wxyz(np.hstack([np.arctan2(-y, -z), np.arctan2(x, np.hypot(y, z)), 0.0]))


def _sines_and_cosines(rpy: Value) -> tuple[Value, Value]:
    angles = _one("rpy", rpy, (3,))
    return np.sin(angles), np.cos(angles)


def _matrix(*rows: list[Value]) -> Value:
    return np.stack([np.stack(row) for row in rows])


def _floats(name: str, values: Value) -> Value:
    """A list as an array. Inside a model it may hold traced values."""
    if isinstance(values, list | tuple) and any(isinstance(v, Tracer) for v in values):
        return np.stack(values)
    return checks.floats(name, values, missing=True)


def _one(name: str, value: Value, shape: tuple[int, ...]) -> Value:
    """Refuse a stack: three rows of angles would otherwise be read as roll, pitch and yaw."""
    array = value if hasattr(value, "shape") else _floats(name, value)  # foreign
    if array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape}, but must have shape {shape}. "
            "To convert many rotations at once, use scipy.spatial.transform.Rotation."
        )
    return array
