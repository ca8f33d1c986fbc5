"""How a run starts: the prior as a form holds it, and the hand-over from a diffuse start."""

from dataclasses import replace
from typing import Any

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Value
from kalmanac.equations import regression
from kalmanac.equations.diffuse import Augmented, Diffuse
from kalmanac.equations.form import Encoded, Form
from kalmanac.equations.linalg import sandwich
from kalmanac.equations.paired import Paired
from kalmanac.equations.ud import UD, UDFactors
from kalmanac.model.model import Model, space_of

# As the form of a run: keep the start open to the end, for a log that begins all but blind.
UNCOLLAPSED = Diffuse(collapses=False)
# P can be held as a matrix once no state is this nearly a combination of the others.
_WELL_CONDITIONED = 1e-4
_FAINT = 1e-5


def begin(model: Model, form: Form) -> tuple[Form, Encoded]:
    """The form to start in, and P0 as it holds it."""
    with np.errstate(all="ignore"):
        if not model.diffuse:
            return form, form.encode(model.P0)
        finite, names = UD().encode(model.P0), model.error_states
    running, cov = resumed(model, finite, np.eye(len(names))[:, np.isin(names, model.diffuse)])
    return replace(running, collapses=form != UNCOLLAPSED and not _begins_faintly(model)), cov


def _begins_faintly(model: Model) -> bool:
    """Whether some H that varies sees a state far more faintly at first than it does later.

    The state's mean would be huge after a collapse, and would bury the later one in its rounding.
    """
    stacks = [np.abs(s.H).max(axis=-2) for s in model.sensors.values() if np.ndim(s.H) == 3]  # type: ignore[arg-type]
    peaks = (np.maximum.accumulate(stack) for stack in stacks)
    return any(((peak[:-1] > 0) & (peak[:-1] < _FAINT * peak[1:])).any() for peak in peaks)


def resumed(model: Model, finite: UDFactors, unknown: Array) -> tuple[Diffuse, Augmented]:
    """The start from a finite covariance, where nothing is known along the columns of `unknown`."""
    wraps = space_of(model).wraps or any(sensor.angles for sensor in model.sensors.values())
    form = Diffuse(len(unknown), centred=wraps or not model.is_linear)
    return form, Augmented(finite, unknown, regression.ignorant(unknown.shape[1]))


def is_open(form: Form) -> bool:
    """Whether this is the form of a diffuse start."""
    return isinstance(form.inner if isinstance(form, Paired) else form, Diffuse)


def is_over(cov: Any, as_matrix: bool) -> bool:
    """Whether nothing is left of a diffuse start, and if asked, P is fit to be held as a matrix.

    The arrays of `cov` may have the series in front; it must then hold for all of them.
    """
    (V, d), solution = cov.finite, cov.known.solution
    if cov.A.any() or solution.variances.any():
        return False
    return not as_matrix or bool((d >= _WELL_CONDITIONED * (d[..., None] * V * V).sum(-2)).all())


def converted(form: Form, cov: Augmented) -> Encoded:
    """The covariance of a start that is over, as another form holds it."""
    return form.predict(form.encode(np.diag(cov.finite.d)), cov.finite.V.T)


def in_coordinates(running: Form, cov: Augmented, error: Value, P: Value) -> tuple[Value, Encoded]:
    """A smoothed error and its covariance, in the coordinates of a start that is over."""
    assert isinstance(running, Diffuse)
    inverse = np.linalg.inv(cov.finite.V.T)
    inverse = np.vstack([inverse, np.zeros(cov.A.shape[::-1])])
    finite = running.encode(sandwich(inverse, P))
    return inverse @ error, running.coordinates(cov)._replace(finite=finite)
