"""A covariance in as few numbers as its form needs: one triangle, less what is always 0 or 1."""

from typing import Any

import numpy as np

from kalmanac.engine import Value, leaves, tree_map
from kalmanac.engine.c_routine import Values, record
from kalmanac.engine.graph import ONE, ZERO
from kalmanac.equations.form import Encoded, Form, Links


def flat(tree: Any) -> Value:
    """The leaves of a tree, end to end."""
    return np.hstack([np.ravel(leaf) for leaf in leaves(tree)])


def shaped(example: Any, entries: Value) -> Any:
    """The way back, to a tree like `example`."""
    ends = iter(np.cumsum([np.size(leaf) for leaf in leaves(example)]).tolist())

    def part(leaf: Value) -> Value:
        end = next(ends)
        return entries[end - np.size(leaf) : end].reshape(np.shape(leaf))

    return tree_map(part, example)


class Packing:
    """Learns which entries are free by tracing the form's own statement of its structure."""

    def __init__(self, form: Form, example: Encoded, links: Links) -> None:
        self._example = example

        def restated(_: None, values: Values) -> Values:
            return {"cov": flat(form.restate(shaped(self._example, values["cov"]), links))}

        ids = record(restated, None, {"cov": flat(example)}).outputs["cov"]
        _, first, sources = np.unique([ZERO, ONE, *ids], return_index=True, return_inverse=True)
        self._kept, self._sources = first[2:] - 2, sources[2:]

    def pack(self, cov: Encoded) -> Value:
        """The free entries, by rows."""
        return flat(cov)[self._kept]

    def unpack(self, packed: Value) -> Encoded:
        """The covariance as its form holds it."""
        return shaped(self._example, np.hstack([0.0, 1.0, packed])[self._sources])
