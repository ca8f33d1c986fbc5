"""An update under a gain other than the optimal one. P stays the true covariance."""

import numpy as np

from kalmanac.engine import Value, choose
from kalmanac.equations.conventional import Conventional
from kalmanac.equations.form import Encoded, Form, Update
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.linalg import cancelled
from kalmanac.equations.sequential import Sequential
from kalmanac.equations.ud import UD
from kalmanac.estimation.core.observers import BoundSensor, GivenGain, LinearReading

# The tolerance asks for nine digits, but a factored form is the last resort.
_FIVE_DIGITS = 1e-3
_HOLDING_P = (Conventional, Joseph, Sequential)


def moved(form: Form, before: Encoded, step: Update) -> Value:
    """How far an update moves the mean of the state."""
    apart = form.mean(before)
    return step.dx[:, 0] if apart is None else step.dx[:, 0] + (form.mean(step.cov) - apart)


def estimated(form: Form, sensor: BoundSensor, n: int) -> int:
    """How many states come before the frozen ones, if `schmidt.update` can serve; or else 0."""
    gain = sensor.gain
    if not gain or gain.table is not None or gain.projection or sensor.exact or form != UD():
        return 0
    first = n - len(gain.frozen)
    return first if gain.frozen == tuple(range(first, n)) else 0


def with_gain(
    form: Form,
    cov: Encoded,
    optimal: Update,
    gain: GivenGain,
    linear: LinearReading,
    j: Value,
    present: Value,
) -> Update:
    """From the `optimal` update, whose gain follows its correction in `dx`, for reading `j`."""
    (y, H, R), K, n = linear, optimal.dx[:, 1:], linear.H.shape[1]
    frozen = np.isin(np.arange(n), gain.frozen)
    if gain.table is None and not gain.projection and form.mean(cov) is None:
        return _schmidt(form, cov, optimal, frozen, linear)
    if gain.table is not None:
        K = gain.table[np.minimum(j, gain.last)]
    if gain.projection:
        absent = np.diag(np.where(present, 0.0, 1.0))
        K = H.T @ np.linalg.inv(H @ H.T + absent)
    K = np.where(frozen[:, None] | ~present, 0.0, K)
    # Any gain is a prediction: ``(I - K H) error - K v``.
    rest = np.eye(n) - K @ H
    if form.mean(cov) is not None:  # Rounding left here would be multiplied by an infinite error.
        rest = cancelled(rest, np.abs(K) @ np.abs(H), 2.0**-42)
    after = form.predict(cov, rest, form.noise(R), K)
    doubts = (*optimal.doubts[:1], *form.prediction_doubts(cov, rest, after))
    step = Update(after, np.hstack([(K @ y)[:, None], K]), optimal.score, doubts)
    if gain.projection or form.mean(cov) is None:
        return step
    # In a diffuse start K may be huge, and I - K H all rounding. But to freeze a state is only to
    # give back what the optimal update took from it, so long as that is finite.
    rows = np.eye(n)[frozen]
    taken = form.project(cov, rows) - form.project(optimal.cov, rows)
    after = form.predict(optimal.cov, np.eye(n), form.noise(taken), rows.T)
    dx = optimal.dx[:, 0] - (rows @ moved(form, cov, optimal)) @ rows
    given_back = Update(after, np.hstack([dx[:, None], K]), optimal.score, doubts)
    return choose(np.all(np.isfinite(np.diagonal(taken))), given_back, step)


def _schmidt(
    form: Form, cov: Encoded, optimal: Update, frozen: Value, linear: LinearReading
) -> Update:
    """Schmidt's update (1966) is the optimal one, but that the frozen block stays as it was.

    Where P is held, the graph then drops all work on that block. Factors that mix the blocks
    must be given back what was taken.
    """
    optimal, K = optimal._replace(dx=np.where(frozen[:, None], 0.0, optimal.dx)), optimal.dx[:, 1:]
    if isinstance(form, _HOLDING_P):
        return optimal._replace(cov=np.where(frozen[:, None] & frozen, cov, optimal.cov))
    S, K = form.project(cov, linear.H) + linear.R, np.where(frozen[:, None], K, 0.0)
    # The gain's rounding is harmless only while the frozen states move with the others.
    terms = np.abs(linear.H) * np.sqrt(np.abs(np.diagonal(form.decode(cov))))
    doubt = (np.diagonal(S), _FIVE_DIGITS * (terms @ (frozen * 1.0)) * np.sum(terms, axis=1))
    after = form.predict(optimal.cov, np.eye(len(K)), form.noise(S), K)
    return optimal._replace(cov=after, doubts=(*optimal.doubts, doubt))
