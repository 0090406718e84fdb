"""Optimising a module with LLVM."""

from typing import Any


def binding() -> Any:
    """llvmlite's binding, with its targets. It takes a tenth of a second to load, so it waits until it is needed."""
    import llvmlite.binding

    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    return llvmlite.binding


def optimised(text: str, machine: Any) -> Any:
    """The module for a target machine. Level 2 takes longer and gains nothing: the graph has shared and folded."""
    llvm = binding()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return module
