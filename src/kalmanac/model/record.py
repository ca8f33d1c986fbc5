"""The base of models and their parts: immutable, readable, and picklable with lambdas inside."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from kalmanac.boundary import legacy
from kalmanac.boundary.checks import choice
from kalmanac.boundary.saving import Stored


class Record(Stored):
    """An immutable object that remembers the checked arguments from which it was built."""

    _given: Mapping[str, Any]

    def _keep(self, given: Mapping[str, Any], **derived: Any) -> None:
        """Store the arguments that rebuild this record as attributes, then what follows."""
        vars(self).update({**given, **derived}, _given=dict(given))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed, checked afresh."""
        for name in changes:
            choice(f"An argument of {type(self).__name__}.replace", name, self._given)
        return type(self)(**{**self._given, **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A {type(self).__name__} is immutable. Use .replace({name}=...) for a changed copy."
        )

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    def _fields(self) -> dict[str, Any]:
        return dict(self._given)

    def __repr__(self) -> str:
        shown = (f"{key}={brief(value)}" for key, value in self._given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _rebuild(kind: type, given: bytes) -> Any:
    """Pickles of the first release name this."""
    return kind(**legacy.loads(given))


def arguments_of(record: Record) -> Mapping[str, Any]:
    """The checked arguments that would build this record again."""
    return record._given


def stack_length(*records: Record) -> int | None:
    """The entries that every matrix with a time axis has; None if there is no such matrix."""
    matrices = (M for record in records for M in record._given.values())
    return min(
        (len(M) for M in matrices if isinstance(M, np.ndarray) and M.ndim == 3), default=None
    )


def brief(value: Any) -> str:
    """A one-line view of a value: small arrays in full, large ones by their shape."""
    if isinstance(value, np.ndarray):
        if value.size > 16:
            return f"<array {value.shape}>"
        text = np.array2string(value, separator=", ", formatter={"float_kind": "{:.6g}".format})
        return " ".join(text.split())
    return getattr(value, "__name__", None) or repr(value)  # foreign
