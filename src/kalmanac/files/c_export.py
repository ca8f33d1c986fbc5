"""Write a filter as C files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from kalmanac.boundary.checks import Names
from kalmanac.errors import InputError, warn
from kalmanac.estimation.binding.system import Options
from kalmanac.export.device import Device
from kalmanac.export.names import check_name
from kalmanac.export.plan import planned
from kalmanac.export.sources import sources
from kalmanac.files.output import PathLike, check_output, write_together
from kalmanac.model.model import Model
from kalmanac.nav.ahrs import firmware
from kalmanac.nav.navigator.firmware import navigator_sources
from kalmanac.nav.navigator.live import Navigator

_SIGNATURE = b"Written by kalmanac"


class Exported(NamedTuple):
    """The files that `export_c` wrote."""

    header: Path
    source: Path
    selftest: Path


def export_c(
    model: Model | Navigator,
    folder: PathLike,
    name: str = "filter",
    dtype: DTypeLike = "float64",
    *,
    form: str = "auto",
    gain: Any = None,
    method: str = "ekf",
    gate: float | None = None,
    consider: Names | None = None,
    fading: float | None = None,
    adapt: Mapping[str, float] | None = None,
    dt: float | None = None,
    u: ArrayLike | None = None,
    params: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Exported:
    """Write the filter as C99 that needs only libm, with a self-test made from a Python run.

    Parameters
    ----------
    model : Model or nav.Navigator
        With a proper prior, and functions that can be traced. `nav.attitude_model` also gets
        ``NAME_sample``, ``NAME_quaternion`` and ``NAME_std``. A navigator gives its settings,
        not what it has seen; it has calls of its own, and takes no option after `dtype`.
    folder : str or path
        Gets ``NAME.h``, ``NAME.c`` and ``NAME_selftest.c``. It is made if need be.
    name : str
        A C identifier, which starts every name in the files.
    dtype : "float64" or "float32"
    form, method, gate, consider, fading, adapt
        As for `Filter`; "auto" is the UD form.
    gain : "steady", a result of `steady_state`, `observer` or `gain_table`, or matrices, optional
        With a designed gain, a linear filter without gates carries no covariance, unless `form`
        names one.
    dt : float, optional
        The usual step, for a steady gain and for the self-test. The C takes its step at run time.
    u : (p,) or (T, p) array, optional
    params : (k,) or (T, ...) array, or a dict of them by sensor, optional
        Typical inputs and parameters. They fix the lengths in C and drive the self-test. By
        default the lengths are found from what the functions read.

    Returns
    -------
    Exported
        The paths ``.header``, ``.source`` and ``.selftest``.
    """
    check_name(name)
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"folder must be a path, not a {type(folder).__name__}.")
    single = _is_single(dtype)
    if isinstance(model, Navigator):
        unused = gain, gate, consider, fading, adapt, dt, u, params
        if (form, method) != ("auto", "ekf") or any(option is not None for option in unused):
            raise InputError("A navigator's export takes only folder, name and dtype.")
        return _written(navigator_sources(model, name, single=single), folder, name)
    extension = firmware.extension(model) if firmware.is_attitude(model) else None
    if extension and u is None:
        u, dt = firmware.example_inputs(), firmware.EXAMPLE_STEP if dt is None else dt
    options = Options(method, gate, consider, gain, fading=fading, adapt=adapt)
    plan = planned(model, options, dt, u, params)
    for sensor in (key for key, own in model.sensors.items() if own.delay):
        warn(
            f"The delay of sensor {sensor!r} is left out: C has no stamps, so a reading describes "
            "the state at the moment of its call."
        )
    return _written(sources(Device(plan, form, single=single), name, extension), folder, name)


def _written(texts: Mapping[str, str], folder: PathLike, name: str) -> Exported:
    files = {Path(folder, name + end): text for end, text in texts.items()}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path in files:
            _check_replaceable(path)
    except OSError as error:
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror}.") from None
    write_together(files)
    return Exported(*files)


def _is_single(dtype: Any) -> bool:
    for single, kind in enumerate((np.float64, np.float32)):
        if dtype is kind or str(dtype) == kind.__name__:
            return bool(single)
    raise InputError(f'dtype is {dtype!r}, but must be "float64" or "float32".')


def _check_replaceable(path: Path) -> None:
    """A firmware folder may well hold a filter.c that somebody wrote by hand."""
    check_output(path)
    if path.is_file() and path.stat().st_size and _SIGNATURE not in path.read_bytes()[:1000]:
        raise InputError(
            f"{path} was not written by kalmanac, and would be lost. Choose another name or folder."
        )
