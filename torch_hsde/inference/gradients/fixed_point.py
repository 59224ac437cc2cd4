"""Gradients that need no record of the forward pass.

`with_gradients` recomputes in the backward pass, so that a call that is never differentiated costs nothing extra.

Iterated pseudo-observations are differentiated at their fixed point, rather than through every pass. With
`belief = goal(pseudo_obs(belief))`, a gradient `b` that reaches the belief acts on the goal as the solution of
`a = b + A a`, where `A` is the backward pass of one round.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.linalg import diagonal

from torch_hsde._utils.parallel import own_threads
from torch_hsde.heads.arrays import outer
from torch_hsde.inference.batch import Batch, smooth_along
from torch_hsde.inference.engine import without_autocast
from torch_hsde.inference.types import Backend, PseudoObservations
from torch_hsde.inference.variational import Anchor, Belief, Observer, even_paths
from torch_hsde.process.dynamics import Dynamics

# Tensors, and the gradient of the loss on each.
Pairs = Iterable[tuple[Tensor | None, Tensor | None]]
# What a backward pass returns: a gradient for each argument of the forward pass.
Gradients = tuple[Tensor | None, ...]

# On what is left out, relative to the pseudo-observations' gradient; smoothing can multiply it by ten.
_TOLERANCE = 0.002
_MOST_ROUNDS = 12


class Recomputed(torch.autograd.Function):
    """`apply(recompute, outputs, *inputs)` makes `outputs`, which were computed without autograd, depend on `inputs`.

    The backward pass calls `recompute(gradients, *inputs)` with the gradient on each output, or None, and with detached
    inputs. Autograd goes on from the `Pairs` that it gives, which may hold those inputs themselves.
    """

    @staticmethod
    def forward(
        ctx: Any, recompute: Callable[..., Pairs], outputs: Sequence[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.recompute = recompute
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Gradients:
        # Detached, so that hooks on the parameters fire once. Unpacking checks that nothing has changed.
        needed = ctx.needs_input_grad[2:]
        inputs = [
            saved.detach().requires_grad_() if is_needed else saved
            for saved, is_needed in zip(ctx.saved_tensors, needed, strict=True)
        ]
        with torch.enable_grad(), without_autocast(inputs[0].device), own_threads():
            terms = [
                (output * given).sum()
                for output, given in ctx.recompute(gradients, *inputs)
                if output is not None and given is not None and output.requires_grad
            ]
            leaves = list(compress(inputs, needed))
            # Zeros, not None: DistributedDataParallel waits for a gradient of every parameter.
            on_leaves = iter(torch.autograd.grad(terms, leaves, materialize_grads=True) if terms else ())
        return None, None, *(next(on_leaves, None) if is_needed else None for is_needed in needed)


def with_gradients(outputs: Sequence[Tensor], module: nn.Module, batch: Batch) -> Sequence[Tensor]:
    """`outputs`, which were computed without autograd, with gradients if anything asks for them.

    The backward pass calls `module(batch, gradients)` with the gradient on each output, or None.
    That must give the `Pairs` from which autograd goes on: the outputs once more, or tensors nearer to the inputs.
    """
    if not torch.is_grad_enabled():
        return outputs
    state = dict(module.named_parameters()) | dict(module.named_buffers())
    learned = {name: tensor for name, tensor in state.items() if tensor.requires_grad}

    def recompute(gradients: Sequence[Tensor | None], rows: Tensor, drive: Tensor | None, *values: Tensor) -> Pairs:
        saved_state = state | dict(zip(learned, values, strict=True))
        return torch.func.functional_call(module, saved_state, (batch._replace(rows=rows, drive=drive), gradients))

    return Recomputed.apply(recompute, outputs, batch.rows, batch.drive, *learned.values())


def pseudo_obs_at_fixed_point(
    observer: Observer, batch: Batch, dynamics: Dynamics, backend: Backend, anchor: Anchor, paths: Tensor
) -> PseudoObservations:
    """The pseudo-observations at `anchor`, with gradients that allow for how it follows them through `backend`."""
    belief, retaken = Belief._make(moment.detach().clone().requires_grad_() for moment in anchor.belief), anchor.retaken
    pseudo_obs = observer.pseudo_obs(batch, belief, anchor.dtype)
    goal = Belief.of(batch, smooth_along(backend, dynamics, batch, pseudo_obs, even_paths(batch, dynamics)))
    if retaken.any():
        trials = batch.select(retaken)
        theirs = PseudoObservations._make(field[retaken] for field in pseudo_obs)
        moments = smooth_along(backend, dynamics, trials, theirs, paths[retaken])
        goal = goal.with_rows(batch.per_row(retaken), Belief.of(trials, moments))

    # A gradient counts by what one standard deviation of the belief would do to the loss.
    deviation = diagonal(belief.covariance.detach()).clamp(min=1e-30).sqrt()
    scale = torch.cat([deviation, outer(deviation).flatten(1)], 1)

    def pull_back(outputs: tuple[Tensor, ...], gradients: tuple[Tensor, ...]) -> Tensor:
        mean, covariance = torch.autograd.grad(outputs, belief, gradients, retain_graph=True, materialize_grads=True)
        return scale * torch.cat([mean, 0.5 * (covariance + covariance.mT).flatten(1)], 1)

    def on_goal(vector: Tensor) -> tuple[Tensor, ...]:
        vector, dim = (vector / scale).to(goal.mean), deviation.shape[1]
        return vector[:, :dim], vector[:, dim:].unflatten(1, (dim, dim))

    def solve(given: tuple[Tensor, ...], *inputs: Tensor) -> Pairs:
        """The gradients `given` on the pseudo-observations go back to them, and what follows from those to the goal."""
        direct, whole = pull_back(pseudo_obs, given), batch.pack(given[1])
        solution = _solve(batch, lambda vector: pull_back(goal, on_goal(vector)), direct, whole)
        return zip(inputs, given + on_goal(solution), strict=True)

    return PseudoObservations._make(Recomputed.apply(solve, list(map(Tensor.detach, pseudo_obs)), *pseudo_obs, *goal))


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
        active = dot(residual, residual) > enough
        if not active.any():
            break
        direction = residual * active
        image = direction - one_round(direction)
        for earlier, its_image in searched:
            overlap = dot(image, its_image)
            direction, image = direction - overlap * earlier, image - overlap * its_image
        length = dot(image, image).sqrt().clamp(min=1e-300)
        direction, image = direction / length, image / length
        searched.append((direction, image))
        step = dot(residual, image)
        solution, residual = solution + step * direction, residual - step * image
    return solution + residual
