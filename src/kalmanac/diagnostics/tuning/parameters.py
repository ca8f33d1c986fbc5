"""From the names in ``free=`` to parameters, and from their values back to a model."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kalmanac.boundary import checks
from kalmanac.boundary.checks import Array, Flags
from kalmanac.errors import InputError
from kalmanac.model import editing
from kalmanac.model.block import block_traits
from kalmanac.model.model import Model, noise_sources
from kalmanac.model.record import arguments_of
from kalmanac.timeline.rows import Timeline

SHAPES = ("diagonal", "scale", "full")
Names = str | Iterable[str] | Mapping[str, str | None]
_INDEXED = re.compile(r"(.+?)\[([^\]]+)\]")


@dataclass(frozen=True)
class Free:
    """The parameters of one argument of a model.

    The search moves `start`. For a full matrix those are coordinates that keep it a covariance,
    and `values` turns them into its entries; elsewhere the two are the same.
    """

    key: str
    shape: str
    names: tuple[str, ...]
    start: Array
    argument: Callable[[Array], Any]
    linear: bool
    """Whether the filter's matrices are linear in the values."""
    size: int = 1
    """How many variances each parameter scales; of a full matrix, its size."""
    readings: str | None = None
    """The sensor, if what is scaled is the R that its readings carry."""
    unit: Array | None = None
    """For parameters that may change sign: the size of a large step in each."""
    log: int | None = None
    """The one log that they belong to, if not to all."""

    @property
    def positive(self) -> Flags:
        """Which coordinates must stay above zero."""
        if self.unit is not None:
            return np.zeros(len(self.start), bool)
        return np.arange(len(self.start)) < (self.size if self.shape == "full" else np.inf)

    def values(self, point: Array) -> Array:
        """The values at some coordinates."""
        return entries_of(_from_coordinates(point, self.size)) if self.shape == "full" else point

    @property
    def probes(self) -> Array:
        """Valid sets of values, as rows, that span all the others."""
        if self.shape != "full":
            return np.diag(self.start)
        axes = np.diag(np.sqrt(self.values(self.start)[: self.size]))
        pairs = [axes[i] + axes[j] for i, j in zip(*np.tril_indices(self.size, -1), strict=True)]
        return np.array([entries_of(np.outer(v, v)) for v in [*axes, *pairs]])


def entries_of(M: Array) -> Array:
    """The diagonal of a symmetric matrix, then the entries below it."""
    return np.concatenate([np.diagonal(M), M[np.tril_indices(len(M), -1)]])


def from_entries(values: Array, size: int) -> Array:
    """Undo `entries_of`."""
    lower = np.zeros((size, size))
    lower[np.tril_indices(size, -1)] = values[size:]
    return lower + lower.T + np.diag(values[:size])


def _from_coordinates(point: Array, size: int) -> Array:
    """L D L', from D and then the entries of L below its unit diagonal."""
    L = np.tril(from_entries(point, size), -1) + np.eye(size)
    return L * point[:size] @ L.T


def coordinates_of(M: Array) -> Array:
    """Undo `_from_coordinates`; a singular matrix moves just inside."""
    sigma = np.sqrt(np.diagonal(M))
    root = sigma[:, None] * np.linalg.cholesky(M / np.outer(sigma, sigma) + 1e-12 * np.eye(len(M)))
    pivots = np.diagonal(root)
    return np.concatenate([pivots**2, entries_of(root / pivots)[len(M) :]])


def applied(
    model: Model, line: Timeline, parts: Sequence[Free], values: Array, log: int | None
) -> tuple[Model, Timeline]:
    """The model and the rows of one log, with these values in place."""
    changes, sensors = {}, dict(line.sensors)
    for part, own in zip(parts, split(parts, values), strict=True):
        if part.readings in sensors:
            rows = sensors[part.readings]
            sensors[part.readings] = replace(rows, R=_scale(rows.R, own))
        elif part.readings is None and part.log in (None, log):
            changes[part.key] = part.argument(own)
    # Only the noise could be mistaken for that of all the states, blocks and all.
    noise: dict[str, Any] = {key: changes.pop(key) for key in ("Q", "Qc") if key in changes}
    if noise and model.blocks:
        model, noise = editing.changed(model, noise), {}
    return model.replace(**noise, **changes), replace(line, sensors=sensors)


def split(parts: Sequence[Free], vector: Array) -> list[Array]:
    """Each part's share of a vector of all the parameters."""
    return np.split(vector, np.cumsum([len(part.start) for part in parts], dtype=int))[:-1]


def wishes(free: Names) -> dict[str, str | None]:
    """Each name in `free`, with its shape if it was given one."""
    if isinstance(free, Mapping):
        return {name: free[name] for name in checks.names("free", list(free))}
    return dict.fromkeys(checks.names("free", free))


def parse(
    model: Model,
    lines: Sequence[Timeline],
    wished: Mapping[str, str | None],
    signed: checks.Names | None,
    notes: list[str],
) -> list[Free]:
    """The parts that are named. Remarks on what stays fixed are added to `notes`."""
    carried = _carried(lines)
    shapes: dict[str, str | None] = {}
    picks: dict[str, list[str]] = {}
    for name, shape in wished.items():
        indexed = _INDEXED.fullmatch(name)
        for key in _keys(model, carried, indexed[1] if indexed else name, bool(indexed), notes):
            if key in shapes and not (indexed and key in picks):
                raise InputError(f"free names {key} twice. Name all of it, or some of its entries.")
            shapes[key] = shape and checks.choice(f"free[{name!r}]", shape, SHAPES)
            if indexed:
                picks.setdefault(key, []).append(indexed[2])
    named = [key for key in shapes if key in _named(model)]
    if signed is not None and not named:
        raise InputError("signed is for a function's arguments, or for a Parameter in free.")
    either = {named[i] for i in checks.positions("signed", signed, named)}
    return [
        _of_number(key, _named(model)[key], key in either)
        if key in named
        else _part(model, carried, key, shapes[key], picks.get(key), notes)
        for key in shapes
    ]


def _carried(lines: Sequence[Timeline]) -> dict[str, Array | None]:
    """For each sensor that has readings, the R that they bring, if any."""
    found: dict[str, Array | None] = {}
    for name, rows in (pair for line in lines for pair in line.sensors.items()):
        if (found.setdefault(name, rows.R) is None) != (rows.R is None):
            raise InputError(
                f'The readings of "{name}" carry their own R in some logs only. Give it in all of '
                "them or in none, or tune each log on its own."
            )
    return found


def _named(model: Model) -> dict[str, Any]:
    """The numbers that a model's functions take by name."""
    return {key: value for key, value in model.parameters.items() if "." not in key}


def _of_number(key: str, value: float, signed: bool) -> Free:
    unit = np.array([abs(value) or 1.0]) if signed or value <= 0 else None
    return Free(key, "block", (key,), np.array([value], float), _first, False, unit=unit)


def _keys(
    model: Model, carried: Mapping[str, Any], name: str, indexed: bool, notes: list[str]
) -> list[str]:
    """The arguments that a name stands for."""
    if name in ("Q", "Qc"):
        own = [] if model.base is None else [editing.noise_name(model.base)]
        if indexed and not own:
            raise InputError(f"This model is all blocks: free one of {list(model.parameters)}.")
        noises = [key for key in model.parameters if key.endswith((".q", ".sigma"))]
        return own if indexed else own + noises
    if name == "R":
        if indexed and len(model.sensors) > 1:
            raise InputError(f"Say whose R is free: {next(iter(model.sensors))}.R[...].")
        held = [key for key, R in carried.items() if R is None] or list(carried)
        notes += [
            f'The readings of "{key}" carry their own R, which stays. Free "{key}.R" to scale it.'
            for key in carried
            if key not in held
        ]
        return [f"{key}.R" for key in held]
    known = ["Q", "R", "x0", *(f"{key}.R" for key in carried)]
    known += [*_block_parameters(model), *_named(model)]
    return [checks.choice("each of free", name, known)]


def _block_parameters(model: Model) -> dict[str, Any]:
    """Those at zero as well, which are tuned only when they are named."""
    return {
        f"{block.name}.{key}": arguments_of(block)[key]
        for block in model.blocks.values()
        for key in block_traits(block).tunable
        if arguments_of(block)[key] is not None
    }


def _part(
    model: Model,
    own_noise: Mapping[str, Any],
    key: str,
    shape: str | None,
    picks: list[str] | None,
    notes: list[str],
) -> Free:
    owner, _, argument = key.rpartition(".")
    plain = all(sensor.C is None for sensor in model.sensors.values())
    if owner and argument != "R":
        block, value = model.blocks[owner], _block_parameters(model)[key]
        linear = (
            plain and argument == "q" and not block_traits(block).stationary and model.is_linear
        )
        if np.ndim(value) == 0 and shape != "diagonal" and not picks:
            return Free(key, "block", (key,), _seeded(np.array([value])), _first, linear)
        each = np.array(np.broadcast_to(value, len(block.axes)))
        return replace(_some(key, key, each, block.axes, picks, notes), linear=linear)
    labels: Sequence[str]
    if owner:
        carried = own_noise[owner]
        noise = arguments_of(model)["sensors"][owner].R if carried is None else carried
        label, labels = key if len(model.sensors) > 1 else "R", ()
    else:
        assert model.base is not None
        noise, carried, label = getattr(model.base, key), None, key
        labels = () if callable(noise) else tuple(noise_sources(model))[: noise.shape[-1]]
    if carried is not None or callable(noise) or noise.ndim == 3:
        if picks or shape not in (None, "scale"):
            raise InputError(f"{label} varies from row to row, so only its scale can be free.")
        shape = "scale"
    part = _of_matrix(key, label, noise, labels, shape, picks, notes)
    readings = None if carried is None else owner
    return replace(part, linear=plain and not callable(noise), readings=readings)


def _of_matrix(
    key: str,
    label: str,
    M: Any,
    labels: Sequence[str],
    shape: str | None,
    picks: list[str] | None,
    notes: list[str],
) -> Free:
    size = 1 if callable(M) else M.shape[-1]
    diagonal = shape != "scale" and np.count_nonzero(M) == np.count_nonzero(np.diagonal(M))
    shape = shape or ("diagonal" if diagonal or picks else "scale")
    if shape == "scale":
        if not callable(M) and not M.any():
            raise InputError(f"{label} is zero, so it has no scale. Free its diagonal.")
        rank = 1 if callable(M) else _rank(M.reshape(-1, size, size)[0])
        return Free(key, shape, (f"{label} scale",), np.ones(1), partial(_scale, M), True, rank)
    labels = [str(i) if name == f"w[{i}]" else name for i, name in enumerate(labels)]
    labels, variances = labels or [str(i) for i in range(size)], np.diagonal(M)
    if shape == "full" and size > 1:
        if picks:
            raise InputError(f'"full" is for all of {label}, not for some of its entries.')
        pairs = zip(*np.tril_indices(size, -1), strict=True)
        names = [*labels, *(f"{labels[j]}, {labels[i]}" for i, j in pairs)]
        # Noise that enters along one line only would leave the search no room to turn it.
        start = coordinates_of(
            from_entries(np.append(_seeded(variances), 0.999 * entries_of(M)[size:]), size)
        )
        matrix = partial(from_entries, size=size)
        return Free(
            key, shape, tuple(f"{label}[{name}]" for name in names), start, matrix, True, size
        )
    if not diagonal:
        raise InputError(
            f"{label} is not diagonal, so its variances cannot move alone. "
            f'Use free={{"{label}": "scale"}} or free={{"{label}": "full"}}.'
        )
    part = _some(key, label, variances, labels, picks, notes)
    return replace(part, shape="diagonal", argument=lambda v: np.diag(part.argument(v)))


def _some(
    key: str,
    label: str,
    sizes: Array,
    labels: Sequence[str],
    picks: list[str] | None,
    notes: list[str],
) -> Free:
    """Some entries of a vector of sizes: those picked, or else those that are not zero."""
    names = [label] if len(sizes) == 1 else [f"{label}[{name}]" for name in labels]
    if picks:
        chosen = sorted({_position(label, pick, labels) for pick in picks})
    else:
        chosen = [i for i, size in enumerate(sizes) if size or not sizes.any()]
        if zeros := [name for i, name in enumerate(names) if i not in chosen]:
            notes.append(f"Zero stays zero in {', '.join(zeros)}. Name it in free to tune it.")
    argument = partial(filled, sizes, chosen)
    return Free(
        key, "block", tuple(names[i] for i in chosen), _seeded(sizes)[chosen], argument, True
    )


def filled(vector: Array, chosen: list[int], values: Array) -> Array:
    """A copy of a vector, with some entries replaced."""
    whole = np.array(vector)
    whole[chosen] = values
    return whole


def _position(label: str, pick: str, labels: Sequence[str]) -> int:
    first, *others = {word.strip() for word in pick.split(",")}
    if others:
        raise InputError(f'{label}[{pick}] lies off the diagonal. Use free={{"{label}": "full"}}.')
    item = int(first) if first.isdecimal() and first not in labels else first
    return checks.positions(f"the entries of {label} in free", [item], labels)[0]


def _seeded(sizes: Array) -> Array:
    """A zero cannot be multiplied into anything; any other start will do."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _rank(M: Array) -> int:
    return max(1, int(np.linalg.matrix_rank(checks.correlations(M), tol=1e-10)))


def _scale(noise: Any, values: Array) -> Any:
    return editing.scaled(noise, values[0])


def _first(values: Array) -> float:
    return float(values[0])
