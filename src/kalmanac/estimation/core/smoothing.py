"""The smoothers. Each row is linked to the one before it, and all three follow those links.

A factored form records its links as it filters (see `equations.paired`). For the others a link is
that of Rauch, Tung and Striebel (1965), found as a Joseph update: the next state is a reading of
this one, through F, with noise Q.
"""

from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import Table, Value, branch, fold, seldom
from kalmanac.equations.conventional import Gain, optimal_gain
from kalmanac.equations.form import Encoded, Factored, Form
from kalmanac.equations.guarded import Guarded, cancels
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.linalg import symmetric
from kalmanac.equations.paired import Link
from kalmanac.estimation.core import steps
from kalmanac.estimation.core.bounds import truncated
from kalmanac.estimation.core.driver import RowTables, load, store, store_belief
from kalmanac.estimation.core.steps import System


class Smoothed(NamedTuple):
    """The error of a row's filtered state, given later readings, in that row's coordinates."""

    mean: Value
    cov: Encoded
    lost: Value


class _NextRow(NamedTuple):
    """The next row as a reading of this one, whose innovation is how far the filter `moved` it."""

    P: Value
    F: Value
    Q: Value
    moved: Value
    gain: Gain

    def link(self) -> tuple[Link, Any]:
        P, F, Q, _, gain = self
        noise, doubt = Joseph().posterior(P, gain, F, Q)
        return Link(gain.dx[:, 0], gain.matrix(), noise), (gain.doubt, doubt)


class Past(NamedTuple):
    """What a forward pass left behind."""

    form: Form
    """The factored form that ran, or else a kind of `Joseph`."""
    system: System
    log: RowTables
    filtered: dict[str, Table]
    history: Any
    start: Value
    """The row at which `history` starts."""

    def cov(self, k: Value) -> Encoded:
        """The filter's covariance at row k."""
        held = load(self.history[0], k - self.start) if self.history else self.filtered["P"][k]
        return self.form.restate(held, self.system.links)

    def unsmoothed(self, k: Value, lost: Value) -> Smoothed:
        """Row k, given nothing later."""
        return begun(self.form, self.cov(k), lost)

    def link(self, k: Value) -> tuple[Link, Any]:
        """From row k back to row k - 1, and the doubts of the covariance forms."""
        if self.history:
            offset, slope, noise = load(self.history[1], k - self.start)
            links = self.system.links
            slope = np.where(links, slope, 0.0) if slope.shape == links.shape else slope
            return Link(offset, slope, self.form.restate(noise, links)), None
        return self._next_as_reading(k).link()

    def _next_as_reading(self, k: Value) -> _NextRow:
        system, x, P, tick = self.system, self.filtered["x"], self.cov(k - 1), self.log.tick(k)
        if self.log.steps:
            tick = tick._replace(steps=self.log.steps[k])
        if "Q_factor" in self.filtered:
            tick = tick._replace(factor=self.filtered["Q_factor"][k - 1])
        predicted, F, Q = steps.move(system, x[k - 1], lambda: P, tick)
        if "jump" in self.filtered:
            jump = np.where(self.log.moves(k), self.filtered["jump"][k - 1], 0.0)
            Q = Q + np.outer(jump, jump)
        moved = system.space.minus(x[k], predicted)
        if "correction" in self.filtered:  # The difference of two angles hides whole turns.
            moved = np.where(system.space.wrapping, self.filtered["correction"][k], moved)
        gain = optimal_gain(P, moved[:, None], F, Q)
        if system.bounds is not None and tick.steps is not None:
            pivots, terms = gain.doubt  # This link misses the cuts in a gap.
            gain = gain._replace(doubt=(np.where(tick.steps > 1, -1.0, pivots), terms))
        return _NextRow(P, F, Q, moved, gain)

    def back(self, k: Value, later: Smoothed) -> Smoothed:
        """From row k, smoothed, to row k - 1."""
        later = later._replace(cov=self.form.restate(later.cov, self.system.links))
        if not isinstance(self.form, Guarded):
            return self.through(*self.link(k), later)
        # The textbook's step subtracts, so the link is followed in its place where that cancels.
        P, _, _, moved, gain = reading = self._next_as_reading(k)
        slope = gain.matrix()
        cov = symmetric(P + slope @ symmetric(later.cov - gain.S) @ slope.T)
        return seldom(
            cancels(gain.doubt, (np.diagonal(cov), np.diagonal(P))),
            lambda: self.through(*reading.link(), later),
            Smoothed(slope @ (moved + later.mean), cov, later.lost),
        )

    def through(self, link: Link, doubts: Any, later: Smoothed) -> Smoothed:
        """Follow a link, and judge the precision of the result."""
        earlier = follow(self.form, link, later)
        if doubts is None:
            return earlier
        # The link's own noise may rightly be zero; it is the smoothed variance that must be sound.
        doubts = (doubts[0], (np.diagonal(earlier.cov), doubts[1][1]))
        return earlier._replace(lost=steps.doubted(later.lost, doubts, self.system.tolerance))

    def result(self, k: Value, smoothed: Smoothed) -> tuple[Value, Value]:
        """The smoothed x and P of row k."""
        smoothed = smoothed._replace(cov=self.form.restate(smoothed.cov, self.system.links))
        error, P = in_states(self.form, self.cov(k), smoothed)
        return within_bounds(self.system, self.system.space.plus(self.filtered["x"][k], error), P)


def within_bounds(system: System, x: Value, P: Value) -> tuple[Value, Value]:
    """A smoothed x and P, which later readings may have moved out of the bounds."""
    if system.bounds is None:
        return x, P
    vague = np.diagonal(P) == np.inf
    unknown = vague[:, None] | vague
    # What is undetermined takes no part, and is put back as it was.
    x, cut, _ = truncated(
        Joseph(), system.bounds, system.space, x, np.where(unknown, 0.0, P), symmetric
    )
    return x, np.where(unknown, P, cut)


def begun(form: Form, cov: Encoded, lost: Value = 0.0) -> Smoothed:
    """A filtered row, in its own coordinates."""
    if not isinstance(form, Factored):
        return Smoothed(np.zeros(len(cov)), cov, lost)
    return Smoothed(np.zeros(form.basis(cov).shape[1]), form.coordinates(cov), lost)


def follow(form: Form, link: Link, later: Smoothed) -> Smoothed:
    """One step back."""
    mean = link.offset + link.slope @ later.mean
    return Smoothed(mean, form.predict(later.cov, link.slope, link.noise), later.lost)


def in_states(form: Form, filtered: Encoded, smoothed: Smoothed) -> tuple[Value, Value]:
    """The smoothed error and its covariance, from the coordinates of a filtered covariance."""
    if not isinstance(form, Factored):
        return smoothed.mean, smoothed.cov
    basis, apart = form.basis(filtered), form.mean(smoothed.cov)
    mean = smoothed.mean if apart is None else smoothed.mean + apart
    return basis @ mean, form.project(smoothed.cov, basis)


def interval(past: Past, out: dict[str, Table], saved: Smoothed, span: Value) -> None:
    """Smooth the rows from -span[0] down to, but not including, -span[1]; in place if need be."""

    def row(minus_k: Value, smoothed: Smoothed) -> Smoothed:
        k = -minus_k
        x, P = past.result(k, smoothed)
        smoothed = branch(k > 0, lambda later: past.back(k, later), smoothed)
        store_belief(out, k, x, lambda: P)
        return smoothed

    store(saved, fold(span[0], span[1], row, load(saved)))


def lagged(past: Past, out: dict[str, Table], saved: tuple[Table, Table], span: Value) -> None:
    """Smooth the rows from span[0] up to span[1].

    `saved` holds the last row that each may use, and whether precision was lost.
    """
    ahead, lost = saved

    def row(k: Value, lost: Value) -> Value:
        last = ahead[k]
        smoothed = fold(-last, -k, lambda i, s: past.back(-i, s), past.unsmoothed(last, lost))
        x, P = past.result(k, smoothed)
        store_belief(out, k, x, lambda: P)
        return smoothed.lost

    lost[0] = fold(span[0], span[1], row, lost[0])


def fixed_point(past: Past, out: dict[str, Table], saved: Any, span: Value) -> None:
    """Estimate row span[2] anew after each of the rows from span[0] up to span[1].

    `saved` holds the link from the latest row all the way back, and whether precision was lost.
    """
    form = past.form

    def further(k: Value, carry: tuple[Link, Value]) -> tuple[Link, Value]:
        (total, lost), (link, doubts) = carry, past.link(k)
        noise = form.predict(total.noise, np.eye(len(link.slope)), link.noise, total.slope)
        lost = steps.doubted(lost, doubts[:1], past.system.tolerance) if doubts else lost
        return Link(total.offset + total.slope @ link.offset, total.slope @ link.slope, noise), lost

    def row(k: Value, carry: tuple[Link, Value]) -> tuple[Link, Value]:
        carry = branch(k > span[2], lambda c: further(k, c), carry)
        x, P = past.result(span[2], follow(form, carry[0], past.unsmoothed(k, 0.0)))
        store_belief(out, k, x, lambda: P)
        return carry

    store(saved, fold(span[0], span[1], row, load(saved)))
