"""Gradients of iterated pseudo-observations, taken at their fixed point rather than through every pass.

With `belief = goal(pseudo_obs(belief))`, a gradient `b` that reaches the belief acts on the goal as the solution of
`a = b + A a`, where `A` is the backward pass of one round.

Gradients by recomputation, so that a call that is never differentiated costs nothing extra.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde._utils.parallel import own_threads
from torch_hsde.inference.batch import Batch, smooth_along
from torch_hsde.inference.engine import without_autocast
from torch_hsde.inference.types import Backend, PseudoObservations
from torch_hsde.inference.variational import Anchor, Belief, Observer, even_paths, typical_wait
from torch_hsde.process.dynamics import Dynamics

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


_TOLERANCE = (
    0.002  # on what is left out, relative to the pseudo-observations' gradient; smoothing can multiply it by ten
)
_MOST_ROUNDS = 12


def pseudo_obs_at_fixed_point(
    observer: Observer, batch: Batch, dynamics: Dynamics, backend: Backend, anchor: Anchor, paths: Tensor
) -> PseudoObservations:
    """The pseudo-observations at `anchor`, with gradients that allow for how it follows them through `backend`."""
    belief, retaken = Belief._make(part.detach().clone().requires_grad_() for part in anchor), anchor.retaken
    pseudo_obs = observer.pseudo_obs(batch, belief, dynamics.feedback.dtype)
    goal = Belief.of(
        batch, smooth_along(backend, dynamics, batch, pseudo_obs, even_paths(batch, typical_wait(dynamics)))
    )
    if retaken.any():
        some, rows = batch.select(retaken), batch.per_row(retaken)
        moments = smooth_along(
            backend, dynamics, some, PseudoObservations._make(part[retaken] for part in pseudo_obs), paths[retaken]
        )
        goal = Belief._make(
            old.index_put((rows,), new) for old, new in zip(goal, Belief.of(some, moments), strict=True)
        )

    # A gradient counts by what one standard deviation of the belief would do to the loss.
    deviation = belief.covariance.detach().diagonal(dim1=-2, dim2=-1).clamp(min=1e-30).sqrt()
    scale = torch.cat([deviation, (deviation[:, :, None] * deviation[:, None]).flatten(1)], 1)

    def pull_back(outputs: tuple[Tensor, ...], gradients: tuple[Tensor, ...]) -> Tensor:
        mean, covariance = torch.autograd.grad(outputs, belief, gradients, retain_graph=True, materialize_grads=True)
        return scale * torch.cat([mean, 0.5 * (covariance + covariance.mT).flatten(1)], 1)

    def on_goal(vector: Tensor) -> tuple[Tensor, ...]:
        vector, dim = (vector / scale).to(goal.mean), deviation.shape[1]
        return vector[:, :dim], vector[:, dim:].unflatten(1, (dim, dim))

    def solve(on_factor: Tensor, on_target: Tensor) -> tuple[Tensor, ...]:
        with without_autocast(scale.device), own_threads():
            direct, whole = pull_back(pseudo_obs, (on_factor, on_target)), batch.pack(on_target)
            return on_goal(_solve(batch, lambda vector: pull_back(goal, on_goal(vector)), direct, whole))

    return PseudoObservations._make(_Implicit.apply(solve, *pseudo_obs, *goal))


class _Implicit(torch.autograd.Function):
    """Passes the pseudo-observations on. Their gradient goes back to them, and through `solve` to the goal."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[..., tuple[Tensor, ...]], factor: Tensor, target: Tensor, *_: Tensor) -> Any:
        ctx.solve = solve
        return factor.view_as(factor), target.view_as(target)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *on_pseudo_obs: Tensor) -> Any:
        return None, *on_pseudo_obs, *ctx.solve(*on_pseudo_obs)


def _solve(batch: Batch, one_round: Callable[[Tensor], Tensor], direct: Tensor, whole: Tensor) -> Tensor:
    """The `a` (N, n) with `a = direct + one_round(a)`, by generalised conjugate residuals in each trial.

    Plain iteration would need damping where CVI did, and could diverge where that has not converged.
    `whole` (N, D) is the gradient on the pseudo-observations' targets, to which `a` is a correction.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return batch.per_row(batch.sum_by_trial((left.double() * right).sum(1)))[:, None]

    # The last step is a plain one, which shrinks the residual about as the first round shrank `whole`.
    first, size = dot(direct, direct), dot(whole, whole)
    enough = _TOLERANCE**2 * torch.maximum(first, size * size / first.clamp(min=1e-300))
    solution, residual = torch.zeros_like(direct), direct
    searched: list[tuple[Tensor, Tensor]] = []
    for _ in range(_MOST_ROUNDS):
        if not (active := dot(residual, residual) > enough).any():
            break
        direction = residual * active
        image = direction - one_round(direction)
        for earlier, its_image in searched:
            overlap = dot(image, its_image)
            direction, image = direction - overlap * earlier, image - overlap * its_image
        length = dot(image, image).sqrt().clamp(min=1e-300)
        searched.append((direction / length, image / length))
        step = dot(residual, image) / length
        solution, residual = solution + step * searched[-1][0], residual - step * searched[-1][1]
    return solution + residual
