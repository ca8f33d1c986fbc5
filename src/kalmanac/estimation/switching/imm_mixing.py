"""The equations that interacting multiple models add to a filter (Blom and Bar-Shalom, 1988).

Every probability is held as its logarithm, so that a reading which is unlikely under all the
models still ranks them, and a model that has long been wrong can come back.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, choose
from kalmanac.equations.form import Encoded, Form
from kalmanac.equations.space import Space


def normalized(logs: Value) -> tuple[Value, Value]:
    """The logarithms of weights scaled to add up to 1, and that of their sum, which may be -inf."""
    top = np.max(logs)
    shifted = np.where(top == -np.inf, 0.0, logs - top)
    total = np.log(np.sum(np.exp(shifted)))
    return shifted - total, top + total


def switched(log_p: Value, log_transition: Value) -> tuple[Value, list[Value]]:
    """Each model's probability after a step, and for each the chances of where it came from."""
    columns = [normalized(log_p + column) for column in log_transition.T]
    own = np.eye(len(columns))
    # A model that nothing leads to keeps its own estimate.
    origins = [
        np.where(total == -np.inf, own[j], np.exp(w)) for j, (w, total) in enumerate(columns)
    ]
    return np.stack([total for _, total in columns]), origins


def weighed(log_p: Value, loglik: Value) -> tuple[Value, Value]:
    """Bayes' rule: the probabilities after a row, and the log-likelihood of that row."""
    best = np.max(loglik)  # Taken out first, or a huge misfit would round the prior away.
    log_p, total = normalized(log_p + (loglik - best))
    return log_p, total + best


class Component(NamedTuple):
    """A Gaussian whose covariance is the sum of ``G cov G'`` over its `terms`."""

    x: Value
    terms: list[tuple[Encoded, Value]]


def merged(
    form: Form, space: Space, weights: Value, components: Sequence[Component]
) -> tuple[Value, Encoded]:
    """The mean and covariance of a mixture.

    Adding a covariance is a prediction with F = I, so a factored form stays factored. Angles and
    rotations are averaged about the heaviest component.
    """
    centre, heaviest = components[0].x, np.max(weights)
    for weight, component in zip(weights[1:], components[1:], strict=True):
        centre = choose(weight == heaviest, component.x, centre)
    offsets = np.stack([space.minus(component.x, centre) for component in components])
    mean, roots = weights @ offsets, np.sqrt(weights)
    spread = form.noise(np.eye(len(components))), (offsets - mean).T * roots
    first, *others = (
        (cov, G * root) for root, c in zip(roots, components, strict=True) for cov, G in c.terms
    )
    cov = form.predict(*first)
    for term in (*others, spread):
        cov = form.predict(cov, np.eye(space.dimension), *term)
    return space.plus(centre, mean), cov


class Overlap(NamedTuple):
    """Where each entry of one model's x, and of its error, lies in another's; -1 if nowhere."""

    entries: tuple[int, ...]
    errors: tuple[int, ...]
    dimension: int
    """The length of the other's error."""

    def taken(self, x: Value, cov: Encoded, own: tuple[Value, Encoded] | None = None) -> Component:
        """The other's estimate in these states. Those that it lacks keep their `own` estimate:
        zeros in their place would bias them."""
        G = np.equal.outer(self.errors, np.arange(self.dimension)) * 1.0
        if own is None or min(self.entries) >= 0:
            return Component(np.stack([x[i] for i in self.entries]), [(cov, G)])
        mean = np.stack([own[0][k] if i < 0 else x[i] for k, i in enumerate(self.entries)])
        return Component(mean, [(cov, G), (own[1], np.diag(1 - G.sum(axis=1)))])
