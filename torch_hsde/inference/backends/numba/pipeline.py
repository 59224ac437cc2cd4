"""Numba's compiler, arranged so that LLVM sees each routine once in a kernel.

By itself, numba optimises every function three times and generates its machine code, and then does all that
again inside each caller. Here a routine is only translated, and a kernel is optimised once with all that it calls.
The libraries override steps of numba's own; should those be renamed, compiling is slower but still right.
"""

import gc
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.registry import cpu_target


class _RoutineLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(codegen.JITCodeLibrary):
    vectorize = False
    _optimize_functions = _RoutineLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = self.vectorize
        options.slp_vectorization = False
        passes = binding.create_pass_builder(self.codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:  # or the kernel that loads first lends its copy
                function.linkage = "internal"


class KernelCompiler(compiler.Compiler):
    """For code that spells out its SIMD, whose short loops lose more than they gain by unrolling."""

    vectorize = False

    def compile_extra(self, function: Any) -> Any:
        self.state.library = library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.vectorize = self.vectorize
        library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # compiling makes millions of objects, and each collection walks all of torch's too
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class VectorizingCompiler(KernelCompiler):
    """For plain loops, which LLVM should vectorise."""

    vectorize = True


def translate(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Numba's result for `function` of the types `arguments`, fit only to be linked into a caller."""
    flags, target = compiler.Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    library = _RoutineLibrary(target.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu_target.typing_context, target, function, arguments, None, flags, {}, library)
