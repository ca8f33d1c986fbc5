"""The letters that users of other filters assign. Each takes effect or is refused."""

from typing import Any, NoReturn

import numpy as np

from kalmanac.estimation.online.copies import copy_of
from kalmanac.model.record import arguments_of


def of_the_model(letter: str) -> property:
    """An argument of the dynamics or of the one sensor. To assign it is to change the model."""

    def get(kf: Any) -> Any:
        dynamics, *sensors = map(arguments_of, (kf.model.dynamics, *kf.model.sensors.values()))
        given = dynamics if letter in dynamics or len(sensors) > 1 else sensors[0]
        if letter not in given:
            raise AttributeError(f"This model has no single {letter}. See kf.model.")
        return copy_of(letter, M) if isinstance(M := given[letter], np.ndarray) else M

    def assign(kf: Any, value: Any) -> None:
        kf.model = kf.model.replace(**{letter: value})

    return property(get, assign)


def refused(name: str, mend: str) -> property:
    """An attribute that users of other filters assign, and that would do nothing here."""

    def refuse(kf: Any, value: Any = None) -> NoReturn:
        raise AttributeError(f"A Filter has no {name} to read or assign. {mend}")

    return property(refuse, refuse)
