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
