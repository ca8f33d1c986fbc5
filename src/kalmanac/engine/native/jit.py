"""Machine code from IR, by llvmlite, for the processor at hand."""

import os
import re
from functools import cache
from typing import Any, NamedTuple

from llvmlite import __version__ as version

from kalmanac.engine.native import disk_cache

_OPTIONS = {"opt": 2, "jit": True}
# The graph is already folded, merged and hoisted, so LLVM need only put variables in registers.
_PASSES = ("sroa",)


class Unavailable(Exception):
    """This process cannot run some machine code. The message says why."""


class Processor(NamedTuple):
    """What to compile for, and how many doubles its vectors hold."""

    name: str
    features: str
    width: int


def processor() -> Processor:
    """This machine's processor or, with ``KALMANAC_CPU=baseline``, the plainest of its family."""
    return Processor("", "", 2) if os.environ.get("KALMANAC_CPU") == "baseline" else _host()


@cache
def _host() -> Processor:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return Processor("", "", 2)
    width = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
    return Processor(llvm.get_host_cpu_name(), features.flatten(), width)


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def check_allowed() -> None:
    """Raise unless this process may run code that it writes; LLVM would crash it."""
    try:
        _llvm().check_jit_execution()
    except OSError:
        raise Unavailable(
            "This host forbids executable memory, as SELinux or systemd's "
            "MemoryDenyWriteExecute can. To compile, allow it for Python."
        ) from None


def _resolve(text: str) -> None:
    """Find each function that a module calls; LLVM would abort at one that is missing."""
    llvm = _llvm()
    for name in re.findall(r"^declare [^@]*@(\w+)\(", text, re.MULTILINE):
        if not llvm.address_of_symbol(name):
            # Windows has a few, such as hypotf, only under an underscore.
            if not (address := llvm.address_of_symbol("_" + name)):
                raise Unavailable(f"This system's C library has no {name}.")
            provide(name, address)


def machine_code(text: str, name: str, target: Processor) -> tuple[int, Any]:
    """The address of one function of a module, and the object that keeps it alive.

    The code is kept on disk, so the text must hold no address: see `provide`.
    """
    llvm = _llvm()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.name, features=target.features, **_OPTIONS
    )

    def compiled() -> bytes:
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        for each in _PASSES:
            getattr(passes, f"add_{each}_pass")()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return bytes(machine.emit_object(module))

    recipe = (version, llvm.llvm_version_info, machine.triple, target, _OPTIONS, _PASSES)
    code = disk_cache.cached(f"{recipe}\n{text}", compiled)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    _resolve(text)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name), engine


def provide(symbol: str, address: int) -> None:
    """Say what a name that modules declare stands for in this process."""
    _llvm().add_symbol(symbol, address)
