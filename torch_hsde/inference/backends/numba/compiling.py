"""Decorators that compile the kernels and keep them on disk.

By itself, numba optimises every function three times and generates its machine code, and then does all that again
inside each caller. Here a `routine` is only translated, and a `kernel` is optimised once with all that it calls. The
libraries below override steps of numba's own; should those be renamed, compiling is slower but still right.
"""

import functools
import gc
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numba
import numpy as np
from llvmlite import binding
from llvmlite.ir import IRBuilder, Module, Value
from numba import types
from numba.core import codegen, compiler
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

# The arrays that compiled code takes.
Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]

# Compiled code allocates nothing. Counting references to shared arrays would make threads contend.
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The files of `torch_hsde` beyond this folder whose formulas, constants or named tuples become part of a kernel.
COMPILED_IN = (
    "heads/likelihoods/*.py",
    "heads/arrays.py",
    "heads/readouts.py",
    "inference/resampling.py",
    "inference/types.py",
)


class _RoutineLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Module) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(codegen.JITCodeLibrary):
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


@functools.cache
def _explain_the_pause() -> None:
    print("torch-hsde: compiling the CPU kernels; later runs reuse them.", file=sys.stderr, flush=True)


class KernelCompiler(compiler.Compiler):
    """For code that spells out its SIMD, whose short loops lose more than they gain by unrolling."""

    vectorize = False

    def compile_extra(self, function: Callable) -> CompileResult:
        _explain_the_pause()  # numba comes here only when its cache has missed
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


def translate(function: Callable, arguments: tuple[Type, ...], options: dict[str, object]) -> CompileResult:
    """Numba's result for `function` of the types `arguments`, fit only to be linked into a caller."""
    flags, target = compiler.Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    library = _RoutineLibrary(target.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu_target.typing_context, target, function, arguments, None, flags, {}, library)


def routine(function: Callable, inline: bool = False) -> Callable:
    """Lets compiled code call `function`, with all its arguments by position. To Python it stays as it is."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": inline}
    translated = functools.cache(lambda arguments: translate(function, arguments, options))

    def signature(*arguments: Type) -> Signature:
        return translated(tuple(map(types.unliteral, arguments))).signature  # not once more for each constant

    def call(context: BaseContext, builder: IRBuilder, called: Signature, values: list[Value]) -> Value:
        result = translated(called.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, called, values)

    signature.pysig = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda context: signature)
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


inlined = functools.partial(routine, inline=True)  # a routine that always becomes part of its caller


@functools.cache
def _source_digest(file: Path) -> str:
    """Of all that a kernel in `file` may have compiled in: this folder, its own, and the files in `COMPILED_IN`."""
    folder = Path(__file__).parent
    sources = {*folder.glob("*.py"), *file.parent.glob("*.py")}
    for pattern in COMPILED_IN:
        sources.update(folder.parents[2].glob(pattern))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(sources)))).hexdigest()[:8]


def kernel(function: Callable, compiler: type = KernelCompiler) -> Callable:
    """Compiles an entry point on first use."""
    # Numba checks only the entry point's own file for changes; the name makes its cache follow the others too.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    try:
        return numba.jit(cache=True, pipeline_class=compiler, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return numba.jit(pipeline_class=compiler, **_OPTIONS)(function)


# A kernel of plain loops, for LLVM to vectorise. That takes longer to compile.
scalar_kernel = functools.partial(kernel, compiler=VectorizingCompiler)
