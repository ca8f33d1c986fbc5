"""Each way to run a problem. All give beliefs by `(k, last)`: of instant k, given up to `last`."""

import pickle
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

import kalmanac as ka
from kalmanac.estimation.batch.stream import Stream


@dataclass
class Found:
    states: dict = field(default_factory=dict)
    predicted: dict = field(default_factory=dict)
    loglik: float | None = None


def _instants(disguise, est):
    """The instant of each row of an estimate; None if a later row has the same time."""
    world = disguise.world
    if not (world.own_clocks or world.delayed):
        return list(range(len(est.t)))
    times = disguise.stamps(np.array([instant.t for instant in world.instants]))
    ends = np.append(est.t[1:] != est.t[:-1], True)
    return [
        int(k) if end else None for k, end in zip(np.searchsorted(times, est.t), ends, strict=True)
    ]


def _found(disguise, est, key, series=...):
    rows = zip(_instants(disguise, est), est.x[series], est.P[series], strict=True)
    states = {key(k): (x, P) for k, x, P in rows if k is not None}
    return Found(states, loglik=np.asarray(est.loglik)[series])


def filtered(dice, disguise, **options):
    return _found(
        disguise, ka.filter(disguise.model, **disguise.log(), **options), lambda k: (k, k)
    )


def repeated(dice, disguise, **options):
    """After other logs of the same length, which leave their kernel behind for this one."""
    log = disguise.log()
    for _ in range(2):
        ka.filter(disguise.model, **log | {"z": log["z"] * (1 + 1e-9)}, **options)
    return filtered(dice, disguise, **options)


def predicted(dice, disguise, **options):
    est = ka.filter(disguise.model, **disguise.log(), keep=["x", "P", "z_pred", "z_std"], **options)
    found = _found(disguise, est, lambda k: (k, k))
    for name, own in est.sensors.items():
        unit, sensor = disguise.reading_units[name], disguise.world.sensors[name]
        z = own.z_pred / unit - sensor.H @ disguise.origin
        for j, pair in enumerate(zip(z, own.z_std / unit, strict=True)):
            found.predicted[name, j] = pair
    return found


def smoothed(dice, disguise, **options):
    last = len(disguise.world.instants) - 1
    return _found(
        disguise, ka.smooth(disguise.model, **disguise.log(), **options), lambda k: (k, last)
    )


def lagged(dice, disguise, **options):
    lag, last = dice.pick([1, 2]), len(disguise.world.t) - 1
    est = ka.smooth(disguise.model, **disguise.log(), lag=lag, **options)
    return _found(disguise, est, lambda k: (k, min(k + lag, last)))


def fixed_point(dice, disguise, **options):
    point = dice.pick([0, 1, 2])
    est = ka.smooth(disguise.model, **disguise.log(), point=point, **options)
    return _found(disguise, est, lambda k: (point, point + k))


def forecast(dice, disguise, **options):
    world, cut = disguise.world, len(disguise.world.t) - 2
    for sensor in world.sensors.values():
        sensor.z[cut:] = np.nan
    est = ka.filter(disguise.model, **disguise.log(slice(cut)), **options)
    est = pickle.loads(pickle.dumps(est)) if dice.chance(0.2) else est
    ahead = est.forecast(2, u=None if world.u is None else world.u[cut - 1 : -1])
    found = _found(disguise, ahead, lambda k: (cut + k, cut + k))
    return Found(found.states, loglik=est.loglik)


def in_pieces(dice, disguise, *, backend, **options):
    stream, found, T = (
        Stream(disguise.model, keep="P", **options),
        Found(loglik=0),
        len(disguise.world.t),
    )
    edges = [0, *sorted(set(dice.value.integers(1, T, 2).tolist())), T]
    for begin, end in pairwise(edges):
        est = stream.feed(**disguise.log(slice(begin, end)))
        found.states |= _found(disguise, est, lambda k, b=begin: (b + k, b + k)).states
        found.loglik += est.loglik
    return found


def side_by_side(dice, disguise, **options):
    """Beside series of other values, which miss the same ones or others."""
    log, count = disguise.log(), dice.pick([5, 70] if options["backend"] == "native" else [2])
    z = np.stack([log["z"], *(log["z"] * (1 + i / 1e6) for i in range(1, count))])
    if dice.chance(0.5):
        z[1:][dice.value.random(z[1:].shape) < 0.3] = np.nan
    est = ka.filter(disguise.model, **log | {"z": z}, **options)
    return _found(disguise, est, lambda k: (k, k), series=0)


def online(dice, disguise, **options):
    world, stamps = disguise.world, disguise.stamps(disguise.world.t)
    lag = dice.pick([None, None, 2]) if world.optimal and np.diff(world.t).all() else None
    kf, found = ka.Filter(disguise.model, lag=lag, t0=stamps[0], **options), Found()
    readings, saved = {name: disguise.z(name) for name in disguise.names}, dice.pick(range(30))
    for k, t in enumerate(stamps):
        kf = pickle.loads(pickle.dumps(kf)) if k == saved else kf
        for name, z in readings.items():
            kf.update(z[k], sensor=name, t=t, u=None if world.u is None else world.u[k])
        found.states[k, k] = kf.x, kf.P
        if lag:
            found.states[max(k - lag, 0), k] = kf.x_lagged, kf.P_lagged
    found.loglik = kf.loglik
    return found


def suited(world, native):
    """The front ends that take this world, the more important ones more than once."""
    rows, smooths = not (world.own_clocks or world.delayed), world.optimal
    steady = rows and not world.varying
    ends = [filtered, filtered] + [predicted] * ("correlated" not in world.features)
    ends += [smoothed] * 3 * smooths + [lagged, fixed_point] * (smooths and rows)
    ends += [side_by_side, online, online] * rows + [in_pieces, repeated] * (steady and native)
    return ends + [forecast] * (steady and bool((np.diff(world.t) == 1).all()))
