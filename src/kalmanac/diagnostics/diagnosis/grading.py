"""What the faults cost, in a grade and a sentence."""

import numpy as np

from kalmanac.diagnostics.diagnosis.case import Case
from kalmanac.diagnostics.diagnosis.confirmation import Confirmed
from kalmanac.diagnostics.diagnosis.consequences import Gap
from kalmanac.diagnostics.innovations.severity import GROSS, misfit

# A claimed sigma is usable while the real error lies between these multiples of it.
_LEAST, _MOST = 0.4, 2.0


def graded(given: Case, confirmed: Confirmed) -> tuple[str, str]:
    """The grade of a model that is not healthy, and what its faults cost."""
    if given.run is None:
        return "unreliable", "the filter breaks down on this log."
    truth, unexplained = confirmed.truth, min(confirmed.left, misfit(given.run.estimate))
    ratios = (
        np.ones(1) if truth is None else Gap.between(given.model, given.run, truth).overconfidence
    )
    high, low = ratios.max(), ratios.min()
    if high <= _MOST and unexplained > GROSS:
        return "unreliable", "the readings are far from what it expects, and nothing explains that."
    if truth is None or truth is given.run:
        return "usable", "the readings are close to what it expects."
    worst = ratios.argmax() if high > _MOST or high * low >= 1 else ratios.argmin()
    name, ratio = given.model.error_states[worst], ratios[worst]
    # Repairs that do not explain the log are a poor stand-in for the truth.
    how = "is about" if confirmed.explained else "may be"
    size = f"{float(f'{ratio:.2g}'):g}"
    words = f"the real error of {name} {how} {size} times the sigma that it claims."
    return "usable" if _LEAST <= ratio <= _MOST else "unreliable", words
