"""Keeps `torch.compile` out of a method, without loading it for programs that never compile, and refuses tracing."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NO_GRAPH = (
    "{} cannot record the particle filter, whose steps depend on the data; run the model in Python, and export only "
    "the layers around it."
)
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # from torch 2.7 on


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, put off until dynamo is loaded: loading it takes as long as importing torch."""

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.jit.is_tracing():
            raise NotImplementedError(_NO_GRAPH.format("torch.jit.trace"))
        if any(level.key().name == "Vmap" for level in torch._C._functorch.get_interpreter_stack() or ()):
            raise NotImplementedError("vmap cannot map over the particle filter; pass the trials as one batch instead.")
        return function(*arguments, **keywords)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _is_exporting():
            raise NotImplementedError(_NO_GRAPH.format("torch.export"))
        chosen = torch.compiler.disable(checked) if "torch._dynamo" in sys.modules else checked
        return chosen(*arguments, **keywords)

    return call
