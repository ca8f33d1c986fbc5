"""The numerical forms that users can name."""

from kalmanac.equations.conventional import Conventional
from kalmanac.equations.form import Form
from kalmanac.equations.guarded import Guarded
from kalmanac.equations.information import Information
from kalmanac.equations.joseph import Joseph
from kalmanac.equations.sequential import Sequential
from kalmanac.equations.sqrt import SquareRoot
from kalmanac.equations.ud import UD

FORMS: dict[str, Form] = {
    form.name: form
    for form in (Conventional(), Joseph(), Sequential(), Information(), SquareRoot(), UD())
}
# What "auto" tries first.
FASTEST = Guarded()


def forms_to_try(name: str = "auto", *, exact: bool = False, once: bool = False) -> list[Form]:
    """What a name stands for. For "auto", the cheapest form, then one that keeps its digits.

    Only that one will do for `exact` readings, or where rows can be run only `once`.
    """
    if name != "auto":
        return [FORMS[name]]
    return [FORMS["ud"]] if exact or once else [FASTEST, FORMS["ud"]]
