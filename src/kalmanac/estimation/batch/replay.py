"""Run a pass again on the arrays that it has: binding a kernel costs more than a short log."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanac.boundary.checks import Array
from kalmanac.engine import Kernel, leaves, tree_map
from kalmanac.equations.form import Factored
from kalmanac.estimation.batch import passes
from kalmanac.estimation.batch.passes import Job, Pass
from kalmanac.estimation.binding.start import is_over


class KernelRun(NamedTuple):
    """The arguments of one call of `Job.run`."""

    kernel: Kernel
    span: Array
    start: int
    stop: int


@dataclass(frozen=True)
class Repeated(Job):
    """A job that runs so often that even its briefest kernels are worth compiling."""

    repeated = True

    runs: list[KernelRun] = field(default_factory=list, init=False)
    kernels: list[Kernel] = field(default_factory=list, init=False)

    def run(self, kernel: Kernel, span: Array, start: int, stop: int, halt: Any = None) -> None:
        self.runs.append(KernelRun(kernel, span, start, stop))
        super().run(kernel, span, start, stop, halt)

    def kernel(self, function: Any, *args: Any, rows: int, brief: bool = False) -> Kernel:
        self.kernels.append(super().kernel(function, *args, rows=rows))
        return self.kernels[-1]


class Replay:
    """A pass that ran each of its segments once. A `short` one need not pause for Ctrl-C."""

    def __init__(self, job: Repeated, done: Pass, *, short: bool = False) -> None:
        self.job, self._done, self._short = job, done, short
        self._runs, self._kernels = list(job.runs), list(job.kernels)
        state = passes._start(job, done.segments[0].form).state
        first = done.saved._replace(state=state, sound=np.zeros(1), alive=np.zeros(1))
        # A diffuse start has a covariance of its own, which the kernel before the last hands over.
        self._hand_over = self._kernels[-2] if len(self._kernels) > len(self._runs) > 1 else None
        self._open = self._hand_over and tree_map(
            lambda table: table.array, self._hand_over.args[1]
        )
        saved = done.saved._replace(state=done.saved.state._replace(cov=self._open))
        self._resets = list(
            zip(leaves(saved if self._open else done.saved), leaves(first), strict=True)
        )

    @staticmethod
    def suits(job: Repeated, done: Pass) -> bool:
        """Whether this pass is all that the job has run."""
        return len(job.runs) == len(done.segments) >= len(job.kernels) - 1

    def __call__(self, series: int | None = None) -> Pass | None:
        """The pass with what the job's tables now hold, for all the series or the first few.

        None if it fails, loses its digits, or needs more rows to start. It is then of no more use.
        """
        if series is not None:
            for kernel in self._kernels:
                kernel.active = series
        for array, first in self._resets:
            array[:series] = first[:series]
        for run in self._runs:
            if self._hand_over and run is self._runs[-1]:
                if not is_over(self._open, not isinstance(self._done.segments[-1].form, Factored)):
                    return None
                self._hand_over()
            if self._short:
                run.span[:2] = run.start, run.stop
                run.kernel()
            else:
                Job.run(self.job, *run)
        state = self._done.saved.state
        return None if np.count_nonzero(state.fault + state.lost) else self._done
