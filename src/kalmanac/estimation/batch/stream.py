"""Filter a log piece by piece, so that it need never be in memory whole."""

from typing import Any

from kalmanac.equations.forms import forms_to_try
from kalmanac.errors import InputError
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.continuation import carried_on
from kalmanac.estimation.batch.estimate import Estimate, fields_to_keep
from kalmanac.estimation.batch.jobs import bind
from kalmanac.estimation.binding.binding import check_model
from kalmanac.estimation.binding.system import Options
from kalmanac.model.model import Model
from kalmanac.model.record import stack_length
from kalmanac.timeline.continued import next_piece
from kalmanac.timeline.merging import timeline


class Stream:
    """Gives, for each piece in turn, the rows that `filter` would give for the whole log.

    Earlier pieces cannot be run again, so "auto" is the UD form from the start. Pieces are arrays,
    or `Readings` cut so that each piece's stamps (less their delay) all come after the last one's.
    """

    def __init__(self, model: Model, *, form: str = "auto", keep: Any = "std", **options: Any):
        check_model(model)
        if stack_length(model.dynamics, *model.sensors.values()):
            raise InputError("A model whose matrices have a time axis needs the whole log at once.")
        form_choice.check_form(form, model, exact=False)
        self.model, self.form = model, forms_to_try(form, once=True)[0].name
        self._fields, self._options = fields_to_keep(keep), Options(**options)
        self._last: Estimate | None = None
        self.rows = 0

    def feed(self, z: Any, *, t: Any = None, u: Any = None, times: Any = None) -> Estimate:
        """Filter the next piece. Its `loglik` is that of the piece alone."""
        last = self._last
        if last is None:
            line = timeline(self.model, z, u, t, times)
        else:
            line = next_piece(self.model, last._line, z, t, u, times)
        job = bind(self.model, line, self._options)
        job = job if last is None else carried_on(job, last._job, last._done.resume)
        run = lambda job, form: passes.filtered(job, form, self._fields)  # noqa: E731
        self._last = Estimate(
            self.model, *form_choice.solve(job, self.form, run, form_choice.examine)
        )
        self.rows += line.length - (last is not None)
        return self._last
