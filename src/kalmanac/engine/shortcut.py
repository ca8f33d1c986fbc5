"""Call a kernel as a built-in function of Python: a call through ctypes costs ten times as much."""

import ctypes
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from kalmanac.engine.native import jit

# `self` is a tuple: the kernel's address, that of its slots, and whatever must stay alive.
_WRAPPER = """
declare ptr @PyTuple_GetItem(ptr, i64)
declare ptr @PyLong_AsVoidPtr(ptr)
declare void @Py_IncRef(ptr)
@kalmanac_none = external global i8
define ptr @call(ptr %self, ptr %unused) {
  %first = call ptr @PyTuple_GetItem(ptr %self, i64 0)
  %second = call ptr @PyTuple_GetItem(ptr %self, i64 1)
  %kernel = call ptr @PyLong_AsVoidPtr(ptr %first)
  %slots = call ptr @PyLong_AsVoidPtr(ptr %second)
  call void %kernel(ptr %slots)
  call void @Py_IncRef(ptr @kalmanac_none)
  ret ptr @kalmanac_none
}"""
_METH_NOARGS = 4


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def builtin(text: str, flags: int) -> Callable[[Any, None], Callable[..., Any]]:
    """CPython's constructor of built-in functions, for the function `call` of this IR.

    It takes their `self`, and None. The IR may declare whatever is in the stable ABI.
    """
    api = ctypes.pythonapi
    for name in sorted(set(re.findall(r"@(Py\w+)", text))):
        jit.provide(name, ctypes.cast(api[name], ctypes.c_void_p).value or 0)
    jit.provide("kalmanac_none", id(None))
    address, engine = jit.machine_code(text, "call", jit.processor())
    definition = _MethodDef(b"kernel", address, flags, None)
    # Functions point into these until the interpreter's very end, so they are never freed.
    api.Py_IncRef(ctypes.py_object((definition, engine)))
    kinds = (ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return partial(ctypes.PYFUNCTYPE(*kinds)(("PyCFunction_NewEx", api)), ctypes.byref(definition))


def shortcut(kernel: int, slots: int, owner: Any) -> Callable[[], Any]:
    """A function that runs the kernel at this address on these slots, and keeps `owner` alive."""
    if sys.implementation.name == "cpython":
        return builtin(_WRAPPER, _METH_NOARGS)((kernel, slots, owner), None)
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(kernel)
    return partial(lambda _: call(slots), owner)
