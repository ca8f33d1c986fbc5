"""Turn what users pass into private, read-only float arrays, or say what is wrong with it."""

import difflib
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.errors import InputError

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Names = str | int | Iterable[str | int]

MAX_STATES = 2000
# Asymmetry and negative eigenvalues below this, on the scale of correlations, are rounding.
ROUNDING = 1e-10
_MOST_SHOWN, _LONGEST_SHOWN = 50, 100


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array that we own as read-only."""
    array.flags.writeable = False
    return array


def floats(name: str, value: Any, *, missing: bool = False) -> Array:
    """Copy `value` as float64. With `missing`, NaN, masked values and nulls become NaN."""
    array = converted(name, value)
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        mend = "Write a missing value as NaN." if missing else "Every entry must be finite."
        found = "an infinity" if np.isinf(array[index]) else "a NaN"
        raise InputError(f"{name} holds {found}{place}. {mend}")
    return frozen(array)


def converted(name: str, value: Any) -> Array:
    """Copy `value` as float64, finite or not."""
    try:
        if type(value).__module__.startswith("pandas"):
            value = _from_pandas(value)
        array = np.asanyarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError(f"it holds {'nothing' if value is None else array.dtype.name}")
        if array.dtype.kind == "O" and any(isinstance(v, str | bytes) for v in array.flat):
            raise TypeError("it holds text")
        if np.ma.isMaskedArray(array) if type(array) is not np.ndarray else False:
            array = np.ma.filled(array.astype(np.float64), np.nan)
        with np.errstate(over="ignore"):
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{name} is not an array of real numbers ({error}). Give numbers, in equal rows."
        ) from None


def _from_pandas(table: Any) -> Any:
    """An array with NaN for each null. Text stays text: pandas itself would parse it."""
    dtypes = table.dtypes if getattr(table, "ndim", 1) == 2 else [table.dtype]  # foreign
    kinds = {dtype.kind for dtype in dtypes}
    if kinds <= set("fiub"):
        return table.to_numpy(dtype=np.float64, na_value=np.nan)
    return table.to_numpy() if kinds & set("Mmc") else table.to_numpy(object, na_value=np.nan)


def column_names(table: Any) -> tuple[str, ...]:
    """The names of a pandas or Polars frame's columns; none for anything else."""
    return tuple(map(str, getattr(table, "columns", ())))  # foreign


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """One finite real number."""
    array = floats(name, value)
    if array.ndim or (positive and array <= 0):
        raise InputError(f"{name} must be one {'positive ' * positive}number, not {value!r}.")
    return float(array)


def count(name: str, value: Any, *, least: int = 0) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    chance = number(name, value)
    if not 0 < chance < 1:
        raise InputError(f"{name} is a probability, such as 0.997, but {chance:g} was given.")
    return chance


def generator(rng: Any) -> np.random.Generator:
    """A source of random numbers."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a seed or a NumPy Generator, not {rng!r}.") from None


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """One of a few words."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        short = [option[:_LONGEST_SHOWN] for option in options]
        close = difflib.get_close_matches(str(value)[:_LONGEST_SHOWN], short, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(short[:_MOST_SHOWN]) + ", ..." * (len(short) > _MOST_SHOWN)
        raise InputError(f"{name} must be one of {listed}, not {value!r:.{_LONGEST_SHOWN}}.{hint}")
    return value


def vector(name: str, value: Any, size: int | None = None) -> Array:
    """A vector; a scalar or a single column will do."""
    array = floats(name, value)
    flat = array.reshape(-1) if array.shape[1:] in ((), (1,)) else array
    if flat.ndim != 1 or not flat.size or size not in (None, len(flat)):
        raise InputError(f"{name} has shape {array.shape}, but must have shape ({size or 'n'},).")
    return flat


def sizes(name: str, value: Any, m: int | None) -> Array:
    """A size, not negative, for each of m components; one number stands for all of them."""
    array = floats(name, value)
    each = vector(name, np.full(m or 1, array) if array.ndim == 0 else array, m)
    if (each < 0).any():
        raise InputError(f"{name} holds {each.min():g}, but cannot be negative.")
    return each


def matrix(
    name: str,
    value: Any,
    rows: int | None = None,
    columns: int | None = None,
    *,
    varying: bool = True,
) -> Array:
    """A matrix, or with `varying` also one for each row of a log. None leaves a size free."""
    array = floats(name, value)
    given = array.shape
    if array.size == 1 and array.ndim < 2:
        array = array.reshape(1, 1)
    if array.ndim not in (2, 2 + varying) or not all(array.shape[-2:]):
        wanted = f"({rows or 'rows'}, {columns or 'columns'})"
        raise InputError(
            f"{name} has shape {given}, but must be a matrix of shape {wanted}. "
            "Write it as a list of rows, such as [[1, 0]]."
        )
    expect_shape(name, array, rows, columns)
    return array


def expect_shape(name: str, array: Array, rows: int | None, columns: int | None) -> None:
    """Check the last two axes of a matrix, or of a stack of them."""
    wanted = (rows or array.shape[-2], columns or array.shape[-1])
    if array.shape[-2:] != wanted:
        raise InputError(
            f"{name} has shape {array.shape}, but must have shape {array.shape[:-2] + wanted}."
        )


def square(name: str, value: Any, size: int | None = None, *, varying: bool = True) -> Array:
    """A square matrix."""
    array = matrix(name, value, size, size, varying=varying)
    expect_shape(name, array, array.shape[-1], array.shape[-1])
    return array


def covariance(name: str, value: Any, size: int | None = None, *, varying: bool = True) -> Array:
    """A symmetric, positive semidefinite matrix, judged as correlations so that units drop out."""
    array = square(name, value, size, varying=varying)
    stack = array.reshape(-1, *array.shape[-2:])
    variances = np.einsum("kii->ki", stack)
    if np.count_nonzero(stack) == np.count_nonzero(variances) and (variances >= 0).all():
        return array
    scaled = correlations(stack)
    lopsided = np.abs(scaled - scaled.mT) > ROUNDING
    if lopsided.any():
        k, i, j = np.argwhere(lopsided)[0]
        raise InputError(
            f"{name}{f'[{k}]' * (array.ndim == 3)} is not a covariance: it is not symmetric. "
            f"Entry ({i}, {j}) is {stack[k, i, j]:.12g}, but entry ({j}, {i}) is "
            f"{stack[k, j, i]:.12g}. Make them equal."
        )
    indefinite = np.linalg.eigvalsh(scaled)[:, 0] < -ROUNDING
    if indefinite.any():
        k = int(np.argmax(indefinite))
        label = name + f"[{k}]" * (array.ndim == 3)
        raise InputError(f"{label} is not a covariance: {_why_indefinite(stack[k], scaled[k])}")
    return frozen(array / 2 + array.mT / 2)


def correlations(P: Array) -> Array:
    """P, or a stack of them, with unit variances; huge where a zero variance has covariances."""
    sigma = np.sqrt(np.abs(np.einsum("...ii->...i", P)))
    with np.errstate(all="ignore"):
        scaled = np.where(P == 0, 0.0, P / sigma[..., :, None] / sigma[..., None, :])
    return np.clip(scaled, -1e100, 1e100)


def _why_indefinite(P: Array, correlation: Array) -> str:
    reason = f"its smallest eigenvalue is {np.linalg.eigvalsh(P)[0]:.3g}."
    if (np.diag(P) < 0).any():
        i = np.argmin(np.diag(P))
        return f"{reason} Entry ({i}, {i}) is a variance, and cannot be negative."
    i, j = np.unravel_index(np.argmax(np.abs(correlation)), P.shape)
    if P[i, i] * P[j, j] == 0:
        return f"{reason} Entry ({i}, {j}) must be 0, as one of its variances is."
    if abs(correlation[i, j]) > 1 + ROUNDING:
        return (
            f"{reason} Entry ({i}, {j}) implies a correlation of {correlation[i, j]:.3g}; "
            "it must lie between -1 and 1."
        )
    return f"{reason} If rounding did this, ka.repair_covariance gives the nearest valid one."


def from_sigma(name: str, sigma: Array) -> Array:
    """Diagonal covariances (..., m, m) from standard deviations (..., m)."""
    if (sigma < 0).any():
        raise InputError(f"{name} holds {sigma.min():g}, but a standard deviation is not negative.")
    with np.errstate(over="ignore"):
        variances = floats(f"{name} squared", sigma**2)
    return frozen(variances[..., None] * np.eye(sigma.shape[-1]))


def names(name: str, value: Any, size: int | None = None) -> tuple[str, ...]:
    """Distinct, non-empty names."""
    given = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not all(isinstance(item, str) and item for item in given):
        raise InputError(f"{name} must be a list of non-empty names, not {value!r}.")
    if len(set(given)) < len(given):
        twice = next(item for item in given if given.count(item) > 1)
        raise InputError(f"{name} holds {twice!r} twice. Give each its own name.")
    if size not in (None, len(given)):
        raise InputError(f"{name} has {len(given)} names, but must have {size}.")
    return tuple(map(str, given))


def positions(name: str, value: Names | None, among: Sequence[str]) -> tuple[int, ...]:
    """The positions in `among` of some names or indices, in the order given."""
    if value is None:
        return ()
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    found = []
    for item in items:
        if isinstance(item, str):
            found.append(among.index(choice(f"each of {name}", item, among)))
        elif count(f"each of {name}", item) < len(among):
            found.append(int(item))
        else:
            raise InputError(f"{name} holds index {item}, but the last one is {len(among) - 1}.")
    return tuple(dict.fromkeys(found))


def indices(name: str, value: Any, size: int | None) -> tuple[int, ...]:
    """One index or several, into `size` components if that is known."""
    items = () if value is None else np.atleast_1d(np.array(value, object))
    found = tuple(count(f"each of {name}", item) for item in items)
    if size is not None and found and max(found) >= size:
        raise InputError(f"{name} holds {max(found)}, but the last component is {size - 1}.")
    return found


def displacing(changes: Mapping[str, Any], rivals: Iterable[Sequence[str]]) -> dict[str, Any]:
    """`changes`, and None for each argument that cannot be given together with one of them."""
    displaced = {name: None for group in rivals if changes.keys() & set(group) for name in group}
    return {**displaced, **changes}


def function(name: str, value: Any, signature: str) -> Any:
    """Something that can be called."""
    if not callable(value):
        raise InputError(f"{name} must be a function {signature}, not {type(value).__name__}.")
    return value


def one_of(options: Mapping[str, Any], *, required: bool) -> None:
    """Refuse rival arguments given together and, if `required`, none given."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1 or (required and not given):
        found = f"; {' and '.join(given)} were given together" if given else ""
        raise InputError(f"Give one of {' or '.join(options)}{found}.")
