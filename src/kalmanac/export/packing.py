"""A covariance in as few numbers as its form needs: one triangle, less what is always 0 or 1."""

import numpy as np

from kalmanac.engine import Value, leaves, tree_map
from kalmanac.engine.c_routine import Values, record
from kalmanac.engine.graph import ONE, ZERO
from kalmanac.equations.form import Encoded, Form, Links


def _flat(cov: Encoded) -> Value:
    return np.hstack([np.ravel(leaf) for leaf in leaves(cov)])


class Packing:
    """Learns which entries are free by tracing the form's own statement of its structure."""

    def __init__(self, form: Form, example: Encoded, links: Links) -> None:
        self._example = example

        def restated(_: None, values: Values) -> Values:
            return {"cov": _flat(form.restate(self._shaped(values["cov"]), links))}

        ids = record(restated, None, {"cov": _flat(example)}).outputs["cov"]
        _, first, sources = np.unique([ZERO, ONE, *ids], return_index=True, return_inverse=True)
        self._kept, self._sources = first[2:] - 2, sources[2:]

    def pack(self, cov: Encoded) -> Value:
        """The free entries, by rows."""
        return _flat(cov)[self._kept]

    def unpack(self, packed: Value) -> Encoded:
        """The covariance as its form holds it."""
        return self._shaped(np.hstack([0.0, 1.0, packed])[self._sources])

    def _shaped(self, flat: Value) -> Encoded:
        ends = iter(np.cumsum([leaf.size for leaf in leaves(self._example)]).tolist())

        def part(leaf: Value) -> Value:
            end = next(ends)
            return flat[end - leaf.size : end].reshape(leaf.shape)

        return tree_map(part, self._example)
