"""The geometry of a state vector: how an error is added to it, and how two of them differ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmanac.engine import Value
from kalmanac.equations import rotation


@dataclass(frozen=True)
class Space:
    """A vector of `size` entries, some of them angles, quaternions, or carried without error.

    A quaternion's error is a rotation vector applied on the left: true = exp(error) ⊗ estimate.
    """

    size: int
    angles: tuple[int, ...] = ()
    rotations: tuple[int, ...] = ()
    auxiliary: tuple[int, ...] = ()
    turns: tuple[float, ...] = ()
    """For each entry, what a full turn of an angle reads; empty if all are in radians."""
    signless: tuple[tuple[int, ...], ...] = ()
    """Sets of plain entries that mean the same with their signs changed: measured quaternions."""

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The first entry of each part that has an error."""
        skipped = {*self.auxiliary, *(i + j for i in self.rotations for j in (1, 2, 3))}
        return tuple(i for i in range(self.size) if i not in skipped)

    @property
    def dimension(self) -> int:
        """The length of the error."""
        return self.size - len(self.rotations) - len(self.auxiliary)

    @property
    def flat(self) -> bool:
        """Whether plain addition will do."""
        return not (self.angles or self.rotations or self.auxiliary)

    @property
    def wraps(self) -> bool:
        """Whether any part comes round again after a turn."""
        return bool(self.angles or self.rotations)

    @property
    def wrapping(self) -> Value:
        """Which entries of the error do."""
        sizes = [3 if i in self.rotations else 1 for i in self.starts]
        return np.repeat(np.isin(self.starts, [*self.angles, *self.rotations]), sizes)

    @cached_property
    def _parts(self) -> tuple[tuple[int, int], ...]:
        """Where each part starts in the vector, and in its error."""
        return tuple(
            (i, k + 2 * sum(start < i for start in self.rotations))
            for k, i in enumerate(self.starts)
        )

    def entry_of(self, k: int) -> int:
        """The first entry of the part to which entry k of the error belongs."""
        return max(i for i, first in self._parts if first <= k)

    def plus(self, x: Value, error: Value) -> Value:
        """Move x by an error."""
        if self.flat:
            return x + error
        entries = list(x)
        for i, k in self._parts:
            if i in self.rotations:
                turned = rotation.multiply(rotation.exp(error[k : k + 3]), x[i : i + 4])
                entries[i : i + 4] = turned
            else:
                entries[i] = x[i] + error[k]
        return self.tidy(np.stack(entries))

    def minus(self, a: Value, b: Value) -> Value:
        """The error that moves b to a."""
        for entries in self.signless:
            own = np.isin(range(self.size), entries)
            agreement = np.sum(np.where(own & ~np.isnan(a), a * b, 0.0))
            a = np.where(own & (agreement < 0), -a, a)
        if self.flat:
            return a - b
        return np.hstack([self._difference(i, a, b) for i in self.starts])

    def _difference(self, i: int, a: Value, b: Value) -> Value:
        if i in self.rotations:
            return rotation.log(rotation.multiply(a[i : i + 4], rotation.conjugate(b[i : i + 4])))
        return self._wrapped(i, a[i] - b[i]) if i in self.angles else a[i] - b[i]

    def _wrapped(self, i: int, angle: Value) -> Value:
        if not self.turns:
            return rotation.wrap(angle)
        radian = self.turns[i] / (2 * np.pi)
        return rotation.wrap(angle / radian) * radian

    def tidy(self, x: Value) -> Value:
        """Wrap the angles and normalise the quaternions."""
        if self.flat:
            return x
        entries = [self._wrapped(i, v) if i in self.angles else v for i, v in enumerate(x)]
        for i in self.rotations:
            entries[i : i + 4] = rotation.normalize(x[i : i + 4])
        return np.stack(entries)

    def lift(self, x: Value) -> Value:
        """The derivative of `plus` in the error, at zero: (size, dimension)."""
        identity, columns = np.eye(self.size), []
        for i in self.starts:
            if i in self.rotations:
                w, v = x[i], x[i + 1 : i + 4]
                tangent = np.vstack([-v, w * np.eye(3) - rotation.skew(v)]) / 2
                columns.append(identity[:, i : i + 4] @ tangent)
            else:
                columns.append(identity[:, i : i + 1])
        return np.hstack(columns)

    def project(self, x: Value) -> Value:
        """The derivative of `minus` in its first argument, at x: (dimension, size)."""
        if not self.rotations:
            return self.lift(x).T
        # A quaternion's tangent columns are orthogonal, and half as long as it is.
        factor = {i: np.ones(3) * 4 / (x[i : i + 4] @ x[i : i + 4]) for i in self.rotations}
        scale = np.hstack([factor.get(i, 1.0) for i in self.starts])
        return (self.lift(x) * scale).T

    def reset(self, error: Value) -> Value:
        """What becomes of the remaining error once `error` is moved into the state (Solà, 2017)."""
        identity = np.eye(self.dimension)
        J: Value = identity
        for i, k in self._parts:
            if i in self.rotations:
                axes = identity[:, k : k + 3]
                J = J + axes @ rotation.skew(error[k : k + 3] / 2) @ axes.T
        return J
