"""What all building blocks share: named axes, a place in the model, and adding up."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from kalmanac.boundary import checks, durations
from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.errors import InputError
from kalmanac.model.dynamics import Dynamics
from kalmanac.model.process import Process
from kalmanac.model.record import Record

Axes = str | Sequence[str]
_TIMES = ("period", "tau")


_WHOLE = ("order", "harmonics", "on")


class Placement(TypedDict, total=False):
    """The options of every block; `Block` describes them."""

    name: str | None
    x0: ArrayLike | None
    sensor: str | None
    components: int | Sequence[int] | None
    drives: Axes | None
    inputs: int | Sequence[int] | None


class Block(Record):
    """The base of the building blocks. Add blocks with ``+``, to each other or to any dynamics.

    Every block takes `axes`, one state name or several, and runs one independent copy of its
    process on each. A parameter is one number for all the axes, or one for each. A period or a
    time constant may be a timedelta, which a model turns into its own unit.

    A block added to `Nonlinear` or `ODE` dynamics can be an unknown parameter of theirs: a
    function with a keyword-only argument named after a block's state, as in
    ``f(x, u, dt, *, drag)`` or ``h(x, *, scale)``, is passed that state.

    Parameters
    ----------
    name : str, optional
        Names the block's parameters (``"name.tau"``) and its noise. Its axes joined by ``_``
        by default.
    x0 : float or one for each of the block's states, optional
        The prior mean; zero by default.
    sensor : str, optional
        Add the block to this sensor's readings, as its bias or coloured noise.
    components : list of int, optional
        The sensor's component for each axis; all, in order, by default. A block of one axis
        may name several, which then share it.
    drives : state name or one for each axis, optional
        Add the block to these states' rates of change, as coloured process noise.
    inputs : int or one for each axis, optional
        Entries of u that enter where the block's noise does: a measured acceleration, say.

    Attributes
    ----------
    states : tuple of str
    """

    kind: ClassVar[str]
    """The block's name in a model file."""
    _stationary: ClassVar[bool] = False
    _tunable: ClassVar[tuple[str, ...]] = ()
    _rivals: ClassVar[tuple[tuple[str, ...], ...]] = ()

    axes: tuple[str, ...]
    name: str
    states: tuple[str, ...]
    x0: Array
    sensor: str | None
    components: tuple[int, ...] | None
    drives: tuple[str, ...] | None
    inputs: tuple[int, ...] | None
    _processes: tuple[Process, ...]

    def _name_states(self, axes: Axes, suffixes: Sequence[str]) -> None:
        axes = checks.names("axes", axes)
        if not 0 < len(axes) * len(suffixes) <= checks.MAX_STATES:
            raise InputError(f"axes must give the block from 1 to {checks.MAX_STATES} states.")
        vars(self).update(axes=axes, states=tuple(a + s for a in axes for s in suffixes))

    def _each(
        self,
        name: str,
        value: ArrayLike | None,
        *,
        positive: bool = False,
        among: Sequence[str] | None = None,
    ) -> Array:
        """A size for each axis, or for each of `among`."""
        among = among or self.axes
        sizes = _spread(name, durations.counted(name, value) if name in _TIMES else value, among)
        if sizes.min() < 0 or (positive and sizes.min() == 0):
            wanted = "be positive" if positive else "not be negative"
            raise InputError(f"{name} must {wanted}, but {sizes.min():g} was given.")
        return sizes

    def _finish(
        self, given: Mapping[str, Any], placement: Placement, processes: Iterable[Process]
    ) -> None:
        """Check the placement, and keep the block. `processes` is drawn with overflow muted."""
        with np.errstate(all="ignore"):
            processes = tuple(processes)
        parts = [part for process in processes for part in process if part is not None]
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(
                f"The matrices of {self.axes[0]!r} overflow. Choose units nearer to its sizes."
            )
        place = self._placement(placement)
        if place["x0"] is not None and processes[0].P0 is None:
            raise InputError("x0 needs sigma too: without it the block's start is diffuse.")
        numbers = {key: value if key in _WHOLE else _plain(value) for key, value in given.items()}
        self._keep(
            {"axes": self.axes, **numbers, **place},
            name=place["name"] or "_".join(self.axes),
            x0=_spread("x0", 0.0 if place["x0"] is None else place["x0"], self.states),
            _processes=processes,
        )

    def _placement(self, placement: Placement) -> dict[str, Any]:
        place: dict[str, Any] = {**dict.fromkeys(Placement.__annotations__), **placement}
        for key in placement:
            checks.choice(f"An option of {type(self).__name__}", key, Placement.__annotations__)
        checks.one_of({key: place[key] for key in ("sensor", "drives")}, required=False)
        if place["components"] is not None and place["sensor"] is None:
            raise InputError("components needs sensor too: the name of the sensor that has them.")
        for key in ("name", "sensor"):
            if place[key] is not None:
                place[key] = checks.names(key, place[key], 1)[0]
        if place["x0"] is not None:
            place["x0"] = _plain(checks.floats("x0", place["x0"]))
        if place["drives"] is not None:
            place["drives"] = checks.names("drives", place["drives"], len(self.axes))
        for key in ("components", "inputs"):
            if place[key] is not None:
                place[key] = found = checks.indices(key, place[key], checks.MAX_STATES)
                shared = key == "components" and len(self.axes) == 1 and found
                if len(found) != len(self.axes) and not shared:
                    raise InputError(f"{key} must have one entry for each of {list(self.axes)}.")
        return place

    @property
    def _attached(self) -> bool:
        """Whether the block is a noise on something else, rather than a part of the signal."""
        return self.sensor is not None or self.drives is not None

    @property
    def _grid(self) -> float | None:
        """The step, if the block is defined only at whole multiples of one."""
        return None

    @property
    def _inner(self) -> tuple[str, ...]:
        """The states that only carry the phase of a cycle, and that plots leave out."""
        return ()

    @property
    def _regressors(self) -> dict[str, int]:
        """The states that a sensor reads times an entry of u, and that entry."""
        return {}

    def _step(self, process: Process, dt: Value) -> tuple[Value, Value]:
        """F and Q of one axis over dt, with no branch, so that a traced function can hold it."""
        return process.step(dt)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed; `frequency` displaces `period`, and so on."""
        return super().replace(**checks.displacing(changes, self._rivals))

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return Sum([other, self])


class BlockTraits(NamedTuple):
    """What a block is like, as the members of `Block` with these names describe it."""

    stationary: bool
    attached: bool
    tunable: tuple[str, ...]
    inner: tuple[str, ...]
    regressors: dict[str, int]
    processes: tuple[Process, ...]


def block_traits(block: Block) -> BlockTraits:
    """A function, because an attribute is public for good."""
    return BlockTraits(
        block._stationary,
        block._attached,
        block._tunable,
        block._inner,
        block._regressors,
        block._processes,
    )


class Parameter(Record):
    """A named number, for the keyword-only argument of that name in a model's functions.

    Add it to any dynamics with ``+``. It adds no state. `Model.parameters` lists it,
    `Model.replace` changes it and `tune` fits it, all with no new compile. To estimate it as the
    filter runs, write `Constant` in its place.

    Parameters
    ----------
    name : str
    value : float
    """

    name: str
    value: float

    def __init__(self, name: str, value: float) -> None:
        if not (isinstance(name, str) and name.isidentifier()) or name == "u":
            raise InputError(
                f"A parameter is named as an argument is, such as 'loss', and u is the input. "
                f"Choose another name than {name!r:.60}."
            )
        self._keep({"name": name, "value": checks.number(f"Parameter {name!r}", value)})

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return Sum([other, self])


class Sum(Record):
    """Blocks, parameters, and at most one set of plain dynamics, whose states come first."""

    parts: tuple[Block | Dynamics | Parameter, ...]
    parameters: Mapping[str, float]
    base: Dynamics | None
    blocks: tuple[Block, ...]

    def __init__(self, parts: Iterable[Any]) -> None:
        # Python's sum() starts from 0.
        given = [part for part in parts if not (isinstance(part, int) and part == 0)]
        flat = [p for part in given for p in (part.parts if isinstance(part, Sum) else [part])]
        for part in flat:
            if not isinstance(part, Block | Dynamics | Parameter):
                raise InputError(f"Only ka.dynamics add up, not {type(part).__name__}.")
        blocks = tuple(part for part in flat if isinstance(part, Block))
        named = [part for part in flat if isinstance(part, Parameter)]
        bases = [part for part in flat if isinstance(part, Dynamics)]
        if len(bases) > 1 or not (blocks or named):
            raise InputError("A sum holds blocks, and at most one of the other dynamics.")
        checks.names("The list of the blocks' states", [s for b in blocks for s in b.states])
        checks.names("The list of the blocks' names", [block.name for block in blocks])
        checks.names("The list of parameters", [part.name for part in named])
        self._keep(
            {"parts": (*bases, *blocks, *named)},
            base=next(iter(bases), None),
            blocks=blocks,
            parameters={part.name: part.value for part in named},
        )

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return Sum([other, self])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def in_unit(part: Any, unit: str | None) -> Any:
    """Dynamics or a sensor, with each timedelta as a number of the model's unit."""
    if isinstance(part, Sum):
        parts = [in_unit(own, unit) for own in part.parts]
        return part if all(map(operator.is_, parts, part.parts)) else Sum(parts)
    spans = {key: v for key, v in part._given.items() if isinstance(v, np.timedelta64)}
    numbers = {key: durations.counted(key, span, unit) for key, span in spans.items()}
    return part.replace(**numbers) if numbers else part


def _spread(name: str, value: ArrayLike | None, among: Sequence[str]) -> Array:
    array = checks.floats(name, value)
    if array.shape not in ((), (len(among),)):
        raise InputError(
            f"{name} has shape {array.shape}, but must be one number, "
            f"or one for each of {', '.join(among)}."
        )
    return checks.frozen(np.full(len(among), array))


def _plain(value: Any) -> Any:
    """A checked argument as a number or a private array, so that it cannot change later."""
    if value is None or durations.duration(value) is not None:
        return durations.duration(value)
    array = checks.floats("A parameter", value)
    return array if array.ndim else float(array)
