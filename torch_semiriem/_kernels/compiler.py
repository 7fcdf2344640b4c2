"""numba's compiler, without the work that no kernel needs. That halves its time.

In return a kernel allocates nothing, defines no inner function, has no expression of whole arrays
and gives each variable values of one type.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder

_IDLE_PASSES = {
    "ir_processing",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "reconstruct_ssa",
    "strip_phis",
    "inline_overloads",
    "nopython_rewrites",
    # It releases references, which kernels do not count.
    "ir_legalization",
}


class _KernelLibrary(JITCodeLibrary):
    """Optimised once and as a whole, where numba takes three turns."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        pass

    def _optimize_final_module(self) -> None:
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(cpu=binding.get_host_cpu_name())
        builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Left as it is for its callers, which optimise it and generate its code in any case."""

    def _optimize_final_module(self) -> None:
        self._for_callers = _with_linkage(self._final_module.clone(), "linkonce_odr")
        _with_linkage(self._final_module, "available_externally")

    def _get_module_for_linking(self) -> binding.ModuleRef:
        return self._for_callers


def _with_linkage(module: binding.ModuleRef, linkage: str) -> binding.ModuleRef:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage
    return module


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        # numba documents its pipelines but not its libraries, so it may have changed those.
        if hasattr(JITCodeLibrary, "_get_module_for_linking"):
            kind = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
            state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


# Nothing calls a kernel from C, and `_nrt` is the counting of references.
OPTIONS = {
    "pipeline_class": _Compiler,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
