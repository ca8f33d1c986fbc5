"""Run a pass again on the arrays that it has: binding a kernel costs more than a short log."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, leaves
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.passes import Job, Pass


class KernelRun(NamedTuple):
    """The arguments of one call of `Job.run`."""

    kernel: Kernel
    span: Array
    start: int
    stop: int


@dataclass(frozen=True)
class Repeated(Job):
    """A job that runs so often that even its briefest kernels are worth compiling."""

    runs: list[KernelRun] = field(default_factory=list, init=False)

    def run(self, kernel: Kernel, span: Array, start: int, stop: int, halt: Any = None) -> None:
        self.runs.append(KernelRun(kernel, span, start, stop))
        super().run(kernel, span, start, stop, halt)

    def kernel(self, function: Any, *args: Any, rows: int, brief: bool = False) -> Kernel:
        return super().kernel(function, *args, rows=rows)


class Replay:
    """A pass that took one run of one kernel. A `short` one need not pause for Ctrl-C."""

    def __init__(self, job: Repeated, done: Pass, *, short: bool = False) -> None:
        self.job, self._done, (self._run,), self._short = job, done, job.runs, short
        state = passes._start(job, done.segments[0].form).state
        first = done.saved._replace(state=state, sound=np.zeros(1), alive=np.zeros(1))
        self._resets = list(zip(leaves(done.saved), leaves(first), strict=True))

    def __call__(self) -> Pass | None:
        """The pass with what the job's tables now hold; None if it fails or loses its digits."""
        for array, first in self._resets:
            array[...] = first
        if self._short:
            self._run.span[:2] = self._run.start, self._run.stop
            self._run.kernel()
        else:
            Job.run(self.job, *self._run)
        state = self._done.saved.state
        return None if np.count_nonzero(state.fault + state.lost) else self._done
