"""SciPy's interpolators, traced as a search in a table and a polynomial on the piece found."""

import itertools
import math
from typing import Any

import numpy as np

from kalmanac.engine import Table, Untraceable, Value, lookups
from kalmanac.engine.graph import Graph
from kalmanac.engine.tracer import lift, wrap


def is_one(value: Any) -> bool:
    """Whether this is an interpolator. SciPy is not imported to find out."""
    return callable(value) and type(value).__module__.startswith("scipy.interpolate")


def evaluated(graph: Graph, curve: Any, x: Value, *args: Any, **options: Any) -> Value:
    """``curve(x, ...)`` for a traced x."""
    from scipy import interpolate

    if isinstance(curve, interpolate.RegularGridInterpolator) and not (args or options):
        return _grid(graph, curve, x)
    if isinstance(curve, interpolate.interp1d) and curve._kind in ("nearest", "previous", "next"):
        return _steps(graph, curve, x)

    def on_numbers(at: Value) -> Value:
        return curve(at, *args, **options)

    nu = args[0] if args else options.get("nu", 0)
    usual = getattr(curve, "extrapolate", None)  # foreign
    periodic = options.get("extrapolate", usual) == "periodic"
    if isinstance(curve, interpolate.interp1d):
        knots = np.unique(curve.x if curve._kind != "spline" else curve._spline.t)
        degree = curve._spline.k if curve._kind == "spline" else 1
        smooth = curve._spline if degree > 1 else None
    elif isinstance(curve, interpolate.PPoly):
        knots, degree, smooth = np.unique(curve.x), len(curve.c) - 1, curve
    elif isinstance(curve, interpolate.BSpline):
        knots, degree = np.unique(curve.t[curve.k : len(curve.t) - curve.k]), curve.k
        smooth = curve
    elif isinstance(curve, interpolate.UnivariateSpline):
        knots, smooth = curve.get_knots(), curve
        degree = len(curve.get_coeffs()) - len(knots) + 1
    else:
        raise Untraceable(f"{type(curve).__name__} has no traced form")
    shape = np.shape(on_numbers(knots[0]))
    if np.ndim(x) and np.shape(on_numbers(np.full(np.shape(x), knots[0]))) != np.shape(x) + shape:
        raise Untraceable("its table runs along another axis than the first")
    if smooth is None:
        values = np.array([np.ravel(curve(knot)) for knot in knots])
        terms = [values[:-1], np.diff(values, axis=0) / np.diff(knots)[:, None]][: degree + 1]
    else:
        # About the middle of each piece, where it is clear which piece is meant.
        orders = range(nu, max(degree, nu) + 1)
        terms = [
            _along(smooth, (knots[:-1] + knots[1:]) / 2, k) / math.factorial(k - nu) for k in orders
        ]
    centres = knots[:-1] if smooth is None else (knots[:-1] + knots[1:]) / 2
    rows = np.column_stack([knots[:-1], centres, *terms])
    beyond = [None, None] if periodic else _beyond(graph, on_numbers, knots, rows)

    def one(x: Value) -> Value:
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0]) if periodic else x
        y = _polynomial(lookups.segment(rows, x)[1], x, math.prod(shape))
        for outside, value in zip((x < knots[0], x > knots[-1]), beyond, strict=True):
            y = y if value is None else np.where(outside, value, y)
        return np.reshape(y, shape)

    return lookups.each(graph, one, x)


def _along(curve: Any, at: Value, order: int) -> Value:
    """A derivative at some points, with one row for each."""
    values = curve(at, order)
    axis = getattr(curve, "axis", 0)  # foreign
    return np.moveaxis(values, axis, 0).reshape(len(at), -1)


def _polynomial(row: Value, x: Value, width: int) -> Value:
    terms = row[2:].reshape(-1, width)
    y = terms[-1]
    for term in terms[-2::-1] if len(terms) > 1 else ():
        y = term + y * (x - row[1])
    return y


def _beyond(graph: Graph, curve: Any, knots: Value, rows: Value = None) -> list[Value]:
    """What a curve is below and above its table: a constant, or None where its end piece goes on.

    Each class spells this in its own way, so the curve is asked.
    """
    found: list[Value] = []
    for end, step in ((0, knots[0] - knots[1]), (-1, knots[-1] - knots[-2])):
        points = knots[end] + step * np.array([1.0, 2.0])
        try:
            near, far = (np.ravel(curve(point)) for point in points)
        except ValueError:
            found.append(np.nan)
            graph.explorer.gaps = True
            continue
        constant = rows is None or np.array_equal(near, far, equal_nan=True)
        found.append(near if constant else None)
    return found


def _steps(graph: Graph, curve: Any, x: Value) -> Value:
    knots, kind = np.asarray(curve.x, float), curve._kind
    values = np.array([np.ravel(curve(knot)) for knot in knots])
    edges = {"nearest": (knots[:-1] + knots[1:]) / 2, "previous": knots[1:], "next": knots[:-1]}
    below, above = _beyond(graph, curve, knots)

    def one(x: Value) -> Value:
        k = np.searchsorted(edges[kind], x, "right" if kind == "previous" else "left")
        y = lookups.indexed(graph, values, (k,))
        y = np.where(x < knots[0], below, np.where(x > knots[-1], above, y))
        return np.reshape(y, np.shape(curve(knots[0])))

    return lookups.each(graph, one, x)


def of_knots(graph: Graph, x: Value, tck: Any, der: int = 0) -> Value:
    """`scipy.interpolate.splev`."""
    from scipy.interpolate import BSpline

    return evaluated(graph, BSpline(*map(np.asarray, tck[:2]), tck[2]), x, der)


def on_grid(graph: Graph, points: Any, values: Any, xi: Value, **options: Any) -> Value:
    """`scipy.interpolate.interpn`."""
    from scipy.interpolate import RegularGridInterpolator

    grid = RegularGridInterpolator([np.asarray(p) for p in points], np.asarray(values), **options)
    return _grid(graph, grid, xi)


def _grid(graph: Graph, curve: Any, x: Value) -> Value:
    if curve.method not in ("linear", "nearest"):
        raise Untraceable(
            f'a grid is traced with the method "linear" or "nearest", not "{curve.method}"'
        )
    axes, values = curve.grid, np.asarray(curve.values, float)
    # A tuple has one entry for each axis. Any other point has them along its last axis.
    points = np.stack(x, axis=-1) if isinstance(x, tuple) else np.reshape(x, (-1, len(axes)))
    lead = np.shape(points if isinstance(x, tuple) or np.ndim(x) < 2 else x)[:-1]
    flat = values.reshape(-1, math.prod(values.shape[len(axes) :]))
    fill = np.nan if curve.bounds_error else curve.fill_value
    graph.explorer.gaps |= bool(curve.bounds_error)

    def one(point: Value) -> Value:
        first, shares, outside = 0.0, [], False
        for knots, at in zip(axes, point, strict=True):
            k, (start, width) = lookups.segment(np.column_stack([knots[:-1], np.diff(knots)]), at)
            share = (at - start) / width
            shares.append(share if curve.method == "linear" else np.where(share > 0.5, 1.0, 0.0))
            first, outside = first * len(knots) + k, outside | (at < knots[0]) | (at > knots[-1])
        y = 0.0
        for corner in itertools.product((0, 1), repeat=len(axes)):
            weight = math.prod(s if up else 1 - s for s, up in zip(shares, corner, strict=True))
            offset = int(np.ravel_multi_index(corner, values.shape[: len(axes)]))
            y = y + weight * lookups.row(Table(flat), first + offset)
        return y if fill is None else np.where(outside, fill, y)

    results = [lift(graph, one(point)) for point in np.reshape(points, (-1, len(axes)))]
    return wrap(graph, np.reshape(results, lead + values.shape[len(axes) :]))
