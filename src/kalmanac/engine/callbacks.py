"""Call a Python function from a kernel, which is native code all the same."""

import ctypes
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanac.engine.graph import RECORDING, ZERO
from kalmanac.engine.native.ir import Function
from kalmanac.engine.tables import Table, TracedTable
from kalmanac.engine.tracer import Untraceable, Value, lift, wrap

Vector = NDArray[np.float64]
_NATIVE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Callback(Table):
    """``function(inputs, outputs)``, which fills a vector of NaNs from another vector.

    To a kernel it is a table, whose address is the one to call. So that is an argument like any
    other, and the compiled code serves any function of the same sizes. Its array is a constant
    zero, so code that compares or mixes the tables of two kernels leaves it alone.
    """

    __slots__ = ("_entry", "function", "interrupts", "lock", "sizes")

    def __init__(self, function: Callable[[Vector, Vector], None], inputs: int, outputs: int):
        self.function, self.sizes = function, (inputs, outputs)
        self.interrupts: list[BaseException] = []
        self.lock = threading.RLock()
        server = self._serve()
        next(server)
        self._entry = _NATIVE(server.send)
        super().__init__(np.zeros(1))

    @property
    def address(self) -> int:
        """That of the code to call."""
        return ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Callback, (self.function, *self.sizes)

    def _serve(self) -> Generator[None, int, None]:
        """No exception can cross native code, so it is kept for `guarded` to raise.

        A generator resumes inside its `try`. A function would meet Ctrl-C before reaching it.
        """
        (inputs, outputs), known, views = self.sizes, 0, None
        while True:
            try:
                while True:
                    address = yield
                    if views is None or address != known:
                        cells = (ctypes.c_double * (inputs + outputs)).from_address(address)
                        known, views = address, np.split(np.ctypeslib.as_array(cells), [inputs])
                    if not self.interrupts:
                        self.function(*views)
            except GeneratorExit:
                return
            except BaseException as error:
                self.interrupts.append(error)


def guarded(callbacks: Sequence[Callback], run: Callable[..., Any], *args: Any) -> Any:
    """Run native code that may call these, one thread at a time, and raise what they could not."""
    # After one is interrupted they all give NaN, so that none stands in for it and the run stops.
    interrupts: list[BaseException] = []
    for callback in callbacks:
        callback.lock.acquire()
        callback.interrupts = interrupts
    try:
        with np.errstate(all="ignore"):
            result = run(*args)
    finally:
        for callback in callbacks:
            callback.lock.release()
    if interrupts:
        raise interrupts[0]
    return result


def can_call_back(callback: Any) -> bool:
    """Whether what is being computed or recorded will have Python at hand. Exported C will not."""
    return isinstance(callback, TracedTable) or RECORDING.get() is None


def call_back(callback: Any, inputs: Value, count: int, when: Value = True) -> Value:
    """The `count` outputs of a `Callback`, or of what stands for one; NaN unless `when` holds."""
    graph = RECORDING.get()
    if graph is None:
        outputs = np.full(count, np.nan)
        if when:
            with np.errstate(all="ignore"):
                callback.function(np.array(inputs, np.float64), outputs)
        return outputs
    if not can_call_back(callback):
        raise Untraceable("it calls a function that cannot be traced")
    graph.divergent = True
    args = [graph.pinned("row", ZERO, detail=callback.number), int(lift(graph, when))]
    call = graph.pinned("call", *args, *lift(graph, inputs).tolist(), detail=count)
    return wrap(graph, np.array([graph.pinned("result", call, detail=k) for k in range(count)]))


def write_call(f: Function, callee: str, when: str, inputs: Sequence[str], count: int) -> str:
    """The IR of a call to an address. Gives the place of its outputs."""
    buffer, inside, end = f.variable(f"[{len(inputs) + count} x double]"), f.name(), f.name()
    outputs = f.at(buffer, len(inputs))
    f.declarations.add("declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)")
    f.do(f"call void @llvm.memset.p0.i64(ptr {outputs}, i8 -1, i64 {8 * count}, i1 false)")  # NaN
    f.do(f"br i1 {when}, label %{inside}, label %{end}\n{inside}:")
    for k, value in enumerate(inputs):
        wide = value if f.real == "double" else f.let(f"fpext {f.real} {value} to double")
        f.do(f"store double {wide}, ptr {f.at(buffer, k)}")
    f.do(f"call void {callee}(ptr {buffer})")
    f.label(end)
    return outputs
