"""Angles and unit quaternions. Quaternions are (w, x, y, z), and multiply by Hamilton's rule."""

import numpy as np

from kalmanac.engine import Value

# Below this squared angle the series are exact to rounding, and keep the derivative finite at 0.
_SMALL = 1e-8


def wrap(angle: Value) -> Value:
    """The same direction in [-π, π]; an angle that is already there keeps every digit."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def skew(v: Value) -> Value:
    """The matrix that takes the cross product with v, (3, 3)."""
    x, y, z = v
    return np.stack([np.stack(row) for row in ([0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0])])


def multiply(p: Value, q: Value) -> Value:
    """The rotation q followed by p, both in the same fixed frame."""
    vector = p[0] * q[1:] + q[0] * p[1:] + np.cross(p[1:], q[1:])
    return np.hstack([p[0] * q[0] - p[1:] @ q[1:], vector])


def conjugate(q: Value) -> Value:
    """The inverse rotation."""
    return np.hstack([q[0], -q[1:]])


def normalize(q: Value) -> Value:
    """The nearest unit quaternion."""
    return q * (1 / np.sqrt(q @ q))


def exp(v: Value) -> Value:
    """The quaternion of a rotation vector, in radians."""
    squared = v @ v
    small = squared < _SMALL
    angle = np.sqrt(np.where(small, 1.0, squared))
    w = np.where(small, 1 - squared / 8, np.cos(angle / 2))
    return np.hstack([w, v * np.where(small, 0.5 - squared / 48, np.sin(angle / 2) / angle)])


def log(q: Value) -> Value:
    """The shortest rotation vector of a unit quaternion, in radians."""
    w, v = np.abs(q[0]), q[1:] * np.where(q[0] < 0, -1.0, 1.0)
    squared = v @ v
    small = squared < _SMALL
    sine = np.sqrt(np.where(small, 1.0, squared))
    return v * np.where(small, 2 + squared / 3, 2 * np.arctan2(sine, w) / sine)


def to_matrix(q: Value) -> Value:
    """The direction cosine matrix of a unit quaternion, (3, 3)."""
    w, v = q[0], q[1:]
    return (w * w - v @ v) * np.eye(3) + 2 * (np.outer(v, v) + w * skew(v))
