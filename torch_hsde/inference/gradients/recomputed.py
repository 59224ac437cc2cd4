"""Gradients by recomputation, so that a call that is never differentiated costs nothing extra."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde._utils.parallel import own_threads
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import without_autocast

# Tensors, and the gradient of the loss on each.
Pairs = Iterable[tuple[Tensor | None, Tensor | None]]


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recompute: Callable[..., Pairs], outputs: Sequence[Tensor], *inputs: Tensor) -> Any:
        ctx.recompute = recompute
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        # Detached, so that hooks on the parameters fire once. Unpacking checks that nothing has changed.
        needed = ctx.needs_input_grad[2:]
        inputs: list[Any] = [
            part if part is None else part.detach().requires_grad_(need)
            for part, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad(), without_autocast(inputs[0].device), own_threads():
            pairs = [
                (output, given)
                for output, given in ctx.recompute(gradients, *inputs)
                if given is not None and output.requires_grad
            ]
            if not pairs:
                return (None,) * (2 + len(inputs))
            total = torch.stack([(output * given).sum().double() for output, given in pairs]).sum()
            # Zeros, not None: DistributedDataParallel waits for a gradient of every parameter.
            wanted = [part for part, need in zip(inputs, needed, strict=True) if need]
            found = iter(torch.autograd.grad(total, wanted, materialize_grads=True))
        return None, None, *(next(found) if need else None for need in needed)


def with_gradients(outputs: Sequence[Tensor], module: nn.Module, batch: Batch) -> Sequence[Tensor]:
    """`outputs`, which were computed without autograd, with gradients if anything asks for them.

    The backward pass calls `module(batch, gradients)` with the gradient on each output, or None.
    That must give the `Pairs` from which autograd goes on: the outputs once more, or tensors nearer to the inputs.
    """
    if not torch.is_grad_enabled():
        return outputs
    tensors = {**dict(module.named_parameters()), **dict(module.named_buffers())}
    learned = {name: part for name, part in tensors.items() if part.requires_grad}
    if not (learned or any(part is not None and part.requires_grad for part in (batch.rows, batch.drive))):
        return outputs

    def recompute(gradients: Sequence[Tensor | None], rows: Tensor, drive: Tensor | None, *values: Tensor) -> Pairs:
        state = {**tensors, **dict(zip(learned, values, strict=True))}
        return torch.func.functional_call(module, state, (batch._replace(rows=rows, drive=drive), gradients))

    return _Recomputed.apply(recompute, outputs, batch.rows, batch.drive, *learned.values())
