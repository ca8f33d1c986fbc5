"""Machine code from IR, by llvmlite, for the processor at hand."""

import os
from functools import cache
from typing import Any, NamedTuple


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
    """The address of one function of a module, and the object that keeps it alive."""
    llvm = _llvm()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=target.name, features=target.features, opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    # The graph is already folded, merged and hoisted, so LLVM need only put variables in registers.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address(name), engine
