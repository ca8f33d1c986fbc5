"""Say in words why a run stopped, and what it had to do to carry on."""

from collections.abc import Sequence

import numpy as np

from kalmanac.errors import InputError, KalmanacError, NumericalError, warn
from kalmanac.estimation.core.motions import Integrated, StepFunction
from kalmanac.estimation.core.observers import BoundSensor
from kalmanac.estimation.core.steps import PER_SENSOR, PER_STATE, Fault, System
from kalmanac.functions.preparation import evaluators

_DIVERGED = "Check the signs and units in the model, and that Q and P0 are not far too small."


def error_for(
    system: System, code: float, place: str, diffuse: Sequence[str] = ()
) -> KalmanacError:
    """The error for a `Fault` at `place`, such as "row 12", given the model's diffuse states."""
    number, fault = divmod(int(code), PER_SENSOR)
    if number:
        name, observer = list(system.observers.items())[number - 1]
        part, function, noise = observer, f"h(x) of sensor {name!r}", f"R(x) of sensor {name!r}"
    else:
        flow = isinstance(system.motion, Integrated)
        part, name = system.motion, ""  # type: ignore[assignment]
        function, noise = ("dxdt(x, u)", "Qc(x, u)") if flow else ("f(x, u, dt)", "Q(x, u, dt)")
    troubles = [evaluator.trouble for evaluator in evaluators(part)]
    trouble = next(filter(None, troubles), "")
    if fault == Fault.NO_PRIOR:
        state = diffuse[round(code % 1 * PER_STATE)] if diffuse else "a diffuse state"
        return InputError(
            f"At {place}, nothing is yet known of {state}, but {function} or its noise is not "
            f"linear in it, so there is no point to linearise about. Give {state} a prior: x0 and "
            "P0, or its block's sigma."
        )
    if fault == Fault.SLOPE and system.spread:
        text = (
            f"{function} {trouble or 'is not finite'} at a sigma point, though it is sound at the "
            "state itself: the points reach outside its domain. Draw them in with a smaller P0, or "
            'a smaller alpha in sigma_points=; keep the function finite there; or use method="ekf".'
        )
    elif fault == Fault.SLOPE:
        text = (
            f"{function} {trouble or 'has no finite Jacobian'} at the present state, as sqrt, "
            "hypot and arctan2 have none at 0. If the state is still at its start, move x0 off "
            "that point."
        )
    elif fault == Fault.IMPOSSIBLE:
        text = (
            f"sensor {name!r} gave an impossible reading: S is singular, so the model claims to "
            "know it exactly, yet it differs. Give R, Q or P0 some variance."
        )
    elif fault == Fault.NOISE:
        text = f"{noise} {trouble or 'gave a negative or NaN variance'}."
    elif fault == Fault.VALUE:
        stiff = " or is too stiff to integrate" * isinstance(part, Integrated)
        found = trouble or f"returned a NaN or an infinity{stiff}"
        text = f"{function} {found}. The state may have diverged, or left the function's domain."
    elif isinstance(part, StepFunction | Integrated) or (
        isinstance(part, BoundSensor) and callable(part.h)
    ):
        found = trouble or "gives a covariance that is not finite or not valid"
        text = f"the filter diverged: {function} {found}. {_DIVERGED}"
    else:
        where = f"the reading of sensor {name!r}" if number else "the prediction"
        text = f"the filter diverged: {where} made it overflow. {_DIVERGED}"
    return NumericalError(f"At {place}, {text}")


def cannot_hold(form: str, place: str) -> NumericalError:
    """The error for a form that has run out of digits."""
    return NumericalError(
        f'form="{form}" cannot hold this problem: rounding ruins its covariance {place}. '
        'Use form="ud" or form="sqrt", which need half the digits, or leave the form at "auto".'
    )


def warn_of_lockout(name: str, count: float, place: str, patience: float) -> None:
    """Tell the user that a sensor was believed against its own gate."""
    more = f" This happened {count:.0f} times." * bool(count > 1)
    warn(
        f"Sensor {name!r} was locked out: {patience:.0f} readings in a row were rejected, from "
        f"{place}. P was widened to let it back in.{more} The state may have jumped, or Q or R "
        "may be too small."
    )


def warn_of_rounding(place: str) -> None:
    """Tell the user that even a factored form is short of digits."""
    warn(
        f"At {place} the problem is too ill-conditioned even for a factored form, and fewer than "
        "five digits may be right. If P0 is huge, leave it out or use diffuse=."
    )


def warn_of_flat_start(name: str) -> None:
    """Tell the user why a sensor had no effect."""
    warn(
        f"The state never left x0, because h(x) of sensor {name!r} has no slope there in any state "
        "that is uncertain, as a distance or a square has none at 0. Move x0 off that point."
    )


def first_true(flags: object) -> int:
    """The index of the first series for which a flag is set."""
    return int(np.argmax(np.asarray(flags) != 0))
