"""How models, filters and results pickle: a version, and their fields by name.

All but `load` lies in nested bytes, so a later release can follow classes that have moved.
"""

import io
import pickle
from typing import Any, Self

from kalmanac.errors import InputError

VERSION = 2


class Stored:
    """Pickles as the values of `_fields`, lambdas among them. A copy shares nothing."""

    def _fields(self) -> dict[str, Any]:
        """What to store: arrays, numbers, words, models and results, but no working parts."""
        return dict(vars(self))

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        """The object that gave these fields."""
        return cls(**fields)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, value: Any) -> Any:
                # One stream for the whole, so that parts which were one object stay one.
                if isinstance(value, Stored):
                    return _built, (type(value), value._fields())
                return super().reducer_override(value)

        Pickler(data := io.BytesIO()).dump(self)
        return load, (VERSION, data.getvalue())


def _built(kind: type[Stored], fields: dict[str, Any]) -> Stored:
    return kind._from_fields(fields)


def load(version: int, data: bytes) -> Any:
    """Open what `Stored` wrote. Every stored pickle names this function, so it stays here."""
    if version > VERSION:
        raise InputError(
            f"This pickle has format {version}, from a later kalmanac; this one reads up to "
            f"{VERSION}. Upgrade kalmanac to open it."
        )
    return pickle.loads(data)
