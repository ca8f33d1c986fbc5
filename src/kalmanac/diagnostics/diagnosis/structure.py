"""Faults that no fit would show: states that no reading sees, and arithmetic short of digits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kalmanac.design.observable import of_matrices
from kalmanac.diagnostics.diagnosis.findings import Finding
from kalmanac.diagnostics.diagnosis.linearized_log import LinearizedLog
from kalmanac.equations.forms import FORMS
from kalmanac.estimation.batch import form_choice, passes
from kalmanac.estimation.batch.passes import Job

# Rounding is a fault once it moves a standard deviation by this share.
_HARM = 0.01
_USE_UD = 'Use form="ud" or form="sqrt", which need half the digits'


def unobservable(scene: LinearizedLog) -> Iterator[Finding]:
    """The combinations of states that this log never shows, and whose errors never die away."""
    system, n = scene.system, len(scene.states)
    # Along the path of a nonlinear model, rounding cannot be told from a weak view.
    if not scene.detailed and not scene.model.is_linear:
        return
    fixed = all((system.h[c.at] == system.h[c.at[0]]).all() for c in scene.channels)
    covered = sum(len(channel.at) for channel in scene.channels) == len(scene.row) > 0
    if len(system.F) == 1 and fixed and covered:
        F, H = system.F[0], system.h[[channel.at[0] for channel in scene.channels]]
    else:
        place = np.arange(len(scene.row)) - np.searchsorted(scene.row, scene.row)
        H = np.zeros((len(scene.rows), place.max(initial=0) + 1, n))
        H[scene.row, place] = system.h
        F = np.broadcast_to(system.F, (len(H), n, n))[:-1]
    hidden = of_matrices(F, H, scene.states)
    if hidden.detectable or len(scene.row) < n or len(scene.span) < scene.job.line.length:
        return
    lasting = np.flatnonzero(~hidden.decays)
    words = [hidden.descriptions[i].removesuffix(" That error does not decay.") for i in lasting]
    yield Finding(
        "unobservable",
        " ".join(words),
        "No amount of data will reduce that error, and the innovations cannot show it. Add a "
        "sensor that sees it, or estimate only the combination that is seen.",
        state=scene.states[int(np.flatnonzero(hidden.unobservable[:, lasting[0]])[0])],
        size=len(lasting),
    )


def roundoff(job: Job, asked: str, ran: str, lost: bool) -> Iterator[Finding]:
    """Whether the form that was `asked` for holds this problem, which the form that `ran` does."""
    if lost:
        yield Finding(
            "roundoff",
            "The problem is too ill-conditioned even for a factored form: fewer than five digits "
            "of the covariance may be right.",
            "If P0 is huge, leave it out. Else drop states that are nearly alike.",
        )
    elif asked not in ("auto", ran):
        summary = f'Rounding ruins the covariance in form="{asked}".'
        yield Finding("roundoff", summary, f'{_USE_UD}, or leave the form at "auto".')
    elif asked == "auto" and ran != "joseph" and not form_choice.exact(job.system) and _ruined(job):
        yield Finding(
            "roundoff",
            "Rounding ruins the covariance of any filter that holds P itself, even in Joseph's "
            "form. This run is sound only because it changed to the UD form.",
            f"{_USE_UD}, wherever else this model runs: online, in C, or in another library.",
        )


def _ruined(job: Job) -> bool:
    """Whether Joseph's form fails, or stays wrong; it recovers by itself from a vague prior."""
    job = replace(job, system=job.system._replace(tolerance=-np.inf))
    plain, sound = (passes.filtered(job, FORMS[name], ["std"]) for name in ("joseph", "ud"))
    wrong = ~np.isclose(plain.rows["std"], sound.rows["std"], rtol=_HARM, atol=0)
    return plain.failed or bool(wrong.any(axis=-1).mean() > 0.1)
