"""Machine code from IR, by llvmlite, for the processor at hand."""

import os
from functools import cache
from typing import Any, NamedTuple

from llvmlite import __version__ as version

from kalmanac.engine.native import disk_cache

_OPTIONS = {"opt": 2, "jit": True}
# The graph is already folded, merged and hoisted, so LLVM need only put variables in registers.
_PASSES = ("sroa",)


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


def machine_code(text: str, name: str, target: Processor) -> tuple[int, Any]:
    """The address of one function of a module, and the object that keeps it alive.

    The code is kept on disk, so the text must hold no address: see `provide`.
    """
    llvm = _llvm()
    triple = llvm.get_process_triple()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=target.name, features=target.features, **_OPTIONS
    )

    def compiled() -> bytes:
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = triple, str(machine.target_data)
        passes = llvm.create_new_module_pass_manager()
        for each in _PASSES:
            getattr(passes, f"add_{each}_pass")()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return bytes(machine.emit_object(module))

    recipe = (version, llvm.llvm_version_info, triple, target, _OPTIONS, _PASSES)
    code = disk_cache.cached(f"{recipe}\n{text}", compiled)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name), engine


def provide(symbol: str, address: int) -> None:
    """Say what a name that modules declare stands for in this process."""
    _llvm().add_symbol(symbol, address)
