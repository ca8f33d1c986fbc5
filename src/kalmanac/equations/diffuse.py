"""An exact diffuse start, by de Jong's augmented filter (1991).

The error is ``A δ`` plus a finite part, where δ is what is unknown of the start. The UD form
filters as if δ were 0, and its innovations are readings of δ for a regression. Once that is well
conditioned, it is collapsed into the finite part. The likelihood is that of Durbin and Koopman
(2012, section 7.2.2).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kalmanac.engine import Value, branch, epsilon, fold
from kalmanac.equations import regression
from kalmanac.equations.form import Encoded, Factored, Links, Score, Update
from kalmanac.equations.linalg import block_diagonal, cancelled, ldl, reciprocal, symmetric
from kalmanac.equations.regression import Unknowns, product, reach
from kalmanac.equations.ud import UD, UDFactors

_UD = UD()
# A collapse may cost three digits: variances that are this much above what they will come to.
_WELL_CONDITIONED = 1e6
# To move the state to its mean may cost six.
_CENTRED = 1e12
# Readings that were this much sharper than the present one are collapsed before it is taken.
_SHARPER = 1e8
# An angle this small, in radians, is what rounding leaves of a whole number of quarter turns.
_NO_TURN = 1e-9
_RANGE, _NEGLIGIBLE, _ROUNDING = 1e40, 1e-150, 2.0**-49


class Augmented(NamedTuple):
    """The error is ``A δ`` plus an independent part whose covariance is `finite`."""

    finite: UDFactors
    A: Value
    known: Unknowns


class _Reading(NamedTuple):
    """What one component of a reading has given."""

    cov: Augmented
    dx: Value
    K: Value
    cost: Value
    exact: Value
    precision: Value


def _without_false_turns(F: Value) -> Value:
    """A wave sampled at twice its frequency has a state that no reading sees. But sin(π) is 1e-16
    and not 0, which in other units would be a sound way to see it. So too for cos(π / 2)."""
    diagonal, loop = np.diagonal(F), -F * F.T
    straight = np.outer(diagonal, diagonal)
    # A slow oscillator looks like a whole turn, so that must be plainly one, or rounding itself.
    plain = (diagonal[:, None] < 0) | (np.abs(F + F.T) <= 1e-3 * np.abs(F))
    halves = (loop > 0) & (loop <= np.where(plain, _NO_TURN**2, _NO_TURN**3) * straight)
    halves = halves & (np.abs(diagonal[:, None] - diagonal) <= _NO_TURN * np.abs(diagonal))
    small = (diagonal * diagonal)[:, None] <= _NO_TURN**2 * loop
    quarters = np.sum(np.where(small & small.T, 1.0, 0.0), axis=1) > 0
    return np.where(halves | (np.eye(len(F), dtype=bool) & quarters), 0.0, F)


def _variances(finite: UDFactors) -> Value:
    return finite.d @ (finite.V * finite.V)


def _pending(cov: Augmented, h: Value) -> Value:
    """The variance that the seen part of δ would give a reading, if nothing in it cancelled."""
    solution = cov.known.solution
    return solution.variances @ (np.abs(h) @ np.abs(cov.A) @ np.abs(solution.W)) ** 2


def _collapsed(cov: Augmented, doubt: Value) -> tuple[Augmented, Value]:
    """Move what has been seen of δ into the finite part; with it, the move of the mean."""
    seen, unseen = reach(cov.known, cov.A, _variances(cov.finite))
    n, d = cov.A.shape
    finite = _UD.predict(cov.finite, np.eye(n), UDFactors(np.eye(d), np.ones(d)), seen)
    after = Augmented(finite, unseen, regression.remainder(cov.known, doubt))
    return after, cov.A @ cov.known.solution.mean


@dataclass(frozen=True)
class Diffuse(Factored):
    """Holds an `Augmented` covariance. It takes noises, and any other finite one, as UD factors.

    Its coordinates are those of the finite part, and then δ.
    """

    name = "ud"
    coordinates_first = True

    size: int = 0
    """The number of states."""
    centred: bool = False
    """Keep the state at its mean as far as is safe, for a model that is linearised about it."""
    collapses: bool = True
    """Otherwise only what is negligible is collapsed."""

    def encode(self, P: Value) -> Encoded:
        return _UD.encode(P)

    def noise(self, Q: Value) -> Encoded:
        return _UD.noise(Q)

    def restate(self, cov: Encoded, links: Links) -> Encoded:
        return cov

    def pivots(self, cov: Augmented) -> Value:
        return np.hstack([cov.finite.d, np.sum(cov.A, axis=0)])

    def mean(self, cov: Augmented) -> Value:
        return cov.A @ cov.known.solution.mean

    def decode(self, cov: Augmented) -> Value:
        return self.project(cov, np.eye(len(cov.A)))

    def project(self, cov: Augmented, H: Value) -> Value:
        """What an unseen direction reaches has an infinite variance, and no covariances."""
        P = _UD.project(cov.finite, H)
        seen, unseen = reach(cov.known, cov.A, np.diagonal(P), H)
        vague = np.sum(np.abs(unseen), axis=1) > 0
        undefined = np.where(np.eye(len(H), dtype=bool), np.inf, np.nan)
        return np.where(vague[:, None] | vague, undefined, symmetric(P + seen @ seen.T))

    def spread(self, cov: Augmented) -> Value:
        """Leaves out what is undetermined, or nearly so; functions must be linear in that."""
        solution = cov.known.solution
        sound = solution.variances * solution.terms <= _WELL_CONDITIONED
        slopes = cov.A @ solution.W
        seen = (slopes * np.where(sound, solution.variances, 0.0)) @ slopes.T
        return symmetric(_UD.decode(cov.finite) + seen)

    def undetermined(self, cov: Augmented) -> Value:
        """The directions in which nothing is known, as columns; the others are 0."""
        return reach(cov.known, cov.A, _variances(cov.finite))[1]

    def predict(self, cov: Encoded, F: Value, noise: Encoded = None, G: Value = None) -> Encoded:
        if not isinstance(cov, Augmented):
            return _UD.predict(cov, F, noise, G)
        (n, d), known = cov.A.shape, cov.known
        backwards = n == self.size + d  # These are coordinates, on a smoother's way back.
        A = product(F if backwards else _without_false_turns(F), cov.A, known.negligible)
        A = np.where(np.abs(A) < _NEGLIGIBLE, 0.0, A)
        after = Augmented(_UD.predict(cov.finite, F, noise, G), A, known)
        if backwards:
            return after
        after = after._replace(known=known._replace(age=known.age + 1))
        untouched = np.where(known.terms == 0, known.live, 0.0)
        return branch(np.any(untouched > 0), lambda c: self._rebased(c, untouched), after)

    def _rebased(self, cov: Augmented, untouched: Value) -> Augmented:
        """Give the unknowns that no reading has touched a fresh basis. Through a long gap their
        columns would all turn towards the slowest mode, and then leave the range of floats."""
        d, known = len(untouched), cov.known
        both = np.vstack([known.origin, cov.A])
        both = regression.reduced(both, untouched, self.size, known.tolerance)
        sizes = untouched * np.sum(np.abs(both[-self.size :]), axis=0)
        small = (sizes > 0) & (sizes < 1 / _RANGE)
        factors = np.where(small, _RANGE, np.where(sizes > _RANGE, 1 / _RANGE, 1.0))
        known = known._replace(origin=both[:d], rescaled=known.rescaled + np.log(factors))
        return Augmented(cov.finite, both[d:] * factors, known)

    def update(self, cov: Encoded, Y: Value, H: Value, R: Value, *, exact: bool = False) -> Update:
        """The first column of Y, and of the correction, is measured from the state as it is held,
        which differs from its mean by `mean`."""
        (m, n), (_, r, whiten) = H.shape, ldl(R, semidefinite=True)
        Y, H, places = whiten @ Y, whiten @ H, np.arange(float(m))

        def take(i: Value, carry: tuple[Augmented, Value, Score, Value]) -> Encoded:
            (cov, dx, score, precision), here = carry, places == i
            pick = np.where(here, 1.0, 0.0)
            h, noise = pick @ H, pick @ r
            cov, moved = self._collapsed_if_safe(cov, h, noise)
            y = pick @ Y - h @ dx
            y, first = np.hstack([y[0] - h @ moved, y[1:]]), dx[:, 0] + moved
            innovation = y[0] - h @ self.mean(cov)
            variance = self.project(cov, h[None])[0, 0] + noise
            nis = innovation * innovation * reciprocal(variance)
            step = self._scalar(cov, y[0], h, noise, exact)
            # A reading of something undetermined says nothing of the states that are determined.
            vague = np.sum(np.abs(self.undetermined(cov)), axis=1) > 0 if len(y) > 1 else True
            K = np.where(vague | (variance < np.inf), step.K, 0.0)
            dx = np.hstack([(first + step.dx)[:, None], dx[:, 1:] + K[:, None] * y[1:]])
            score = Score(
                score.nis + nis,
                score.log_det + (step.cost - nis),
                np.where(here, step.exact * 1.0, score.exact),
                np.where(here, innovation, score.residual),
            )
            precision = np.minimum(precision, step.precision)
            if self.centred:  # The state holds a mean as large as its spread, and its rounding.
                held = np.where(cov.known.condition <= _CENTRED, _pending(cov, h), 0.0)
                left = np.where((noise > 0) & (held > 0), noise / held, np.inf)
                precision = np.minimum(precision, left / epsilon())
            return step.cov, dx, score, precision

        zero = np.float64(0)
        start = (
            cov,
            np.zeros((n, Y.shape[1])),
            Score(zero, zero, *np.zeros((2, m))),
            zero + np.inf,
        )
        cov, dx, score, precision = fold(0.0, float(m), take, start)
        if self.centred:
            safe = cov.known.condition <= _CENTRED
            moved = np.where(safe, self.mean(cov), 0.0)
            dx = np.hstack([(dx[:, 0] + moved)[:, None], dx[:, 1:]])
            cov = cov._replace(known=branch(safe, regression.centred, cov.known))
        return Update(cov, dx, score._replace(exact=score.exact > 0), ((precision, 1.0),))

    def _scalar(self, cov: Augmented, y: Value, h: Value, r: Value, exact: bool) -> _Reading:
        """Given δ, this is an ordinary update; and its innovation is a reading of δ."""
        step = _UD.update(cov.finite, np.ones((1, 1)), h[None], np.stack([r])[None], exact=exact)
        K, weight = step.dx[:, 0], step.score.nis
        terms = np.abs(h) @ np.abs(cov.A)
        e = cancelled(h @ cov.A, terms, cov.known.negligible)
        # A state's own share is kept apart, so that a sharp reading of it leaves no rounding.
        kept, others = cancelled(1 - K * h, 1.0, _ROUNDING), e - h[:, None] * cov.A
        others = K[:, None] * cancelled(others, np.abs(e), _ROUNDING)
        A = cancelled(kept[:, None] * cov.A - others, np.abs(others), _ROUNDING)
        stalled = cov.known.stalled + np.any(h != 0)
        zeros, informative = np.zeros(len(h)), np.any(e != 0)
        taken = branch(
            informative,
            lambda _: regression.take(cov.known, A, e, terms, y, weight),
            regression.Absorbed(
                cov.known._replace(stalled=stalled), A, zeros, zeros, y * y * weight
            ),
        )
        ((value, magnitude),) = step.doubts
        return _Reading(
            Augmented(step.cov, taken.A, taken.regression),
            K * y + taken.dx,
            K + taken.K,
            step.score.log_det + taken.cost,
            step.score.exact[0] & ~informative,
            np.where(magnitude > 0, value / magnitude, np.inf),
        )

    def _collapsed_if_safe(self, cov: Augmented, h: Value, r: Value) -> tuple[Augmented, Value]:
        """Collapse before a reading, if that reading shows that it would cost few digits.

        While some direction is unseen the next rows may yet see it, faintly; so that case waits.
        """
        known, solution, still = cov.known, cov.known.solution, (cov, np.zeros(len(h)))
        terms, variance = np.abs(h) @ np.abs(cov.A), _pending(cov, h)
        rest = _UD.project(cov.finite, h[None])[0, 0] + r
        sees_all = np.all((terms > 0) | (solution.variances == 0))
        complete, waited = np.all(solution.unseen == 0), known.stalled >= 4 * len(terms) + 8
        conditioned = known.condition <= np.where(complete, 1.0, 0.01) * _WELL_CONDITIONED
        sound = (complete & sees_all) | ((complete | waited) & conditioned)
        sharper = ~waited & (_SHARPER * variance < rest)
        due = (variance > 0) & (
            sharper | (sound & self.collapses & (variance <= _WELL_CONDITIONED * rest))
        )
        return branch(due, lambda both: _collapsed(both[0], ~sharper), still)

    def basis(self, cov: Augmented) -> Value:
        return np.hstack([_UD.basis(cov.finite), cov.A])

    def coordinates(self, cov: Augmented) -> Augmented:
        n, d = cov.A.shape
        finite = UDFactors(np.eye(n + d), np.hstack([cov.finite.d, np.zeros(d)]))
        return Augmented(finite, np.eye(n + d, d, -n) * cov.known.live, cov.known)

    def pair(self, cov: Augmented) -> Augmented:
        (n, d), (V, variances) = cov.A.shape, cov.finite
        V = block_diagonal(np.eye(n + d), V) + np.eye(2 * n + d, k=-(n + d))
        finite = UDFactors(V, np.hstack([np.zeros(n + d), variances]))
        return Augmented(finite, np.vstack([self.coordinates(cov).A, cov.A]), cov.known)

    def split(self, joint: Augmented) -> tuple[Augmented, Value, UDFactors]:
        (V, variances), k = joint.finite, len(joint.A) - self.size
        own = Augmented(UDFactors(V[k:, k:], variances[k:]), joint.A[k:], joint.known)
        return own, np.hstack([V[k:, :k].T, joint.A[:k]]), UDFactors(V[:k, :k], variances[:k])
