"""Call a kernel as a built-in function of Python: a call through ctypes costs ten times as much."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from kalmanac.engine import jit

# `self` is a tuple: the kernel's address, that of its slots, and whatever must stay alive.
_WRAPPER = """
define ptr @call(ptr %self, ptr %unused) {{
  %first = call ptr {item}(ptr %self, i64 0)
  %second = call ptr {item}(ptr %self, i64 1)
  %kernel = call ptr {pointer}(ptr %first)
  %slots = call ptr {pointer}(ptr %second)
  call void %kernel(ptr %slots)
  call void {keep}(ptr {none})
  ret ptr {none}
}}"""
_METH_NOARGS = 4


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def _maker() -> Callable[[Any, None], Callable[[], None]]:
    """CPython's constructor of built-in functions, for the wrapper. All of it is stable ABI."""
    api = ctypes.pythonapi
    used = {"item": api.PyTuple_GetItem, "pointer": api.PyLong_AsVoidPtr, "keep": api.Py_IncRef}
    addresses = {name: ctypes.cast(f, ctypes.c_void_p).value for name, f in used.items()}
    addresses["none"] = id(None)
    text = _WRAPPER.format(**{k: f"inttoptr (i64 {a} to ptr)" for k, a in addresses.items()})
    address, engine = jit.machine_code(text, "call", jit.processor())
    definition = _MethodDef(b"kernel", address, _METH_NOARGS, None)
    # Functions point into these until the interpreter's very end, so they are never freed.
    api.Py_IncRef(ctypes.py_object((definition, engine)))
    kinds = (ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return partial(ctypes.PYFUNCTYPE(*kinds)(("PyCFunction_NewEx", api)), ctypes.byref(definition))


def shortcut(kernel: int, slots: int, owner: Any) -> Callable[[], Any]:
    """A function that runs the kernel at this address on these slots, and keeps `owner` alive."""
    if sys.implementation.name == "cpython":
        return _maker()((kernel, slots, owner), None)
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(kernel)
    return partial(lambda _: call(slots), owner)
