"""The particles' weights and clocks in torch, around the fused step."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.inference import kalman
from torch_hsde.inference.backends.numba import _array, _parameters, _workspace, stream_steps
from torch_hsde.inference.backends.numba.lanes import LANES
from torch_hsde.inference.resampling import choose_ancestors, spread, take
from torch_hsde.inference.types import PseudoObservations
from torch_hsde.process.dynamics import Clock, Dynamics

_STREAMS_A_JOB = 8  # fixed, so that sums do not depend on the thread count


def _jobs(streams: int) -> list[tuple[int, int]]:
    return [(begin, min(begin + _STREAMS_A_JOB, streams)) for begin in range(0, streams, _STREAMS_A_JOB)]


def _tiled(values: Tensor, fill: float = 0) -> Tensor:
    """(B, tiles, ..., LANES) from (B, ..., P)."""
    return pad(values, (0, -values.shape[-1] % LANES), value=fill).unflatten(-1, (-1, LANES)).movedim(-2, 1)


def _untiled(values: Tensor, particles: int) -> Tensor:
    """The inverse of `_tiled`, as a copy."""
    return values.movedim(1, -2).clone(memory_format=torch.contiguous_format).flatten(-2)[..., :particles]


class _Step(torch.autograd.Function):
    """From filtered states to the next, with their moments of `(y, x)` and log likelihoods; P is their last axis."""

    @staticmethod
    def forward(
        ctx: Any, stream: "DifferentiableStream", before: Tensor, factor: Tensor, target: Tensor, *law: Tensor
    ) -> Any:
        (streams, dim), particles = target.shape, stream.log_weights.shape[1]
        after, log_likelihood = before.new_empty(before.shape), before.new_empty(*before.shape[:2], LANES)
        ctx.parameters, ctx.move = stream.parameters, (stream.plans, stream.advances)
        arrays = [_array(part) for part in (before, torch.cat([factor, target[:, None]], 1), after, log_likelihood)]

        def run(job: tuple[int, int]) -> None:
            workspace = _workspace(stream_steps.workspace_cells(dim), torch.float64)
            stream_steps.step(ctx.parameters, workspace, *ctx.move, *arrays, *job)

        parallel_map(run, _jobs(streams))
        ctx.save_for_backward(before, after, factor, target, *law)
        ctx.set_materialize_grads(False)
        parts = after[:, :, -1, : 2 * dim], after[:, :, : 2 * dim, : 2 * dim], log_likelihood
        return after, *(_untiled(part, particles) for part in parts)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_after: Tensor | None, *given: Tensor | None) -> Any:
        before, after, factor, target, *law = ctx.saved_tensors
        (streams, dim), (on_mean, on_covariance, on_weight) = target.shape, given
        # Changed in place: only the next step sees these states, and this is the gradient that it made for them.
        on_after = torch.zeros_like(after) if on_after is None else on_after
        if on_mean is not None:
            on_after[:, :, -1, : 2 * dim] += _tiled(on_mean)
        if on_covariance is not None:
            on_after[:, :, : 2 * dim, : 2 * dim] += _tiled(on_covariance)
        on_weight = torch.zeros_like(after[:, :, 0, 0]) if on_weight is None else _tiled(on_weight)
        pseudo = torch.cat([factor, target[:, None]], 1) @ factor.mT
        arrays = [_array(part) for part in (before, pseudo, after, on_after, on_weight)]
        on_before, on_pseudo = torch.zeros_like(after), pseudo.new_zeros(*pseudo.shape, LANES)

        def run(job: tuple[int, int]) -> tuple[np.ndarray, ...]:
            sums = *(np.zeros(part.shape) for part in law[:3]), np.zeros((2, dim, LANES))
            out = stream_steps.Gradients._make([on_before.numpy(), on_pseudo.numpy(), *sums])
            workspace = _workspace(stream_steps.workspace_cells(dim), torch.float64)
            stream_steps.undo_step(ctx.parameters, workspace, *ctx.move, *arrays, out, *job)
            return sums

        *on_marks, on_variances = (
            torch.from_numpy(sum(p)) for p in zip(*parallel_map(run, _jobs(streams)), strict=True)
        )
        on_precision, on_shift = on_pseudo[:, :dim].sum(-1), on_pseudo[:, dim].sum(-1)
        on_factor = (on_precision + on_precision.mT) @ factor + on_shift[:, :, None] * target[:, None]
        # A log likelihood's term in the target alone is left out: all of a stream's particles share it.
        return None, on_before, on_factor, kalman.apply(factor.mT, on_shift), *on_marks, *on_variances.sum(-1)


class DifferentiableStream:
    """`eager.Stream` in float64 on the CPU, with its gradients: ancestors and waits are fixed, and weights are not.

    Attributes:
        drift_covariance: (batch, D, D) filtered, of `x`.
        event_probability: (batch,) filtered, that a segment starts at this step.
    """

    drift_covariance: Tensor
    event_probability: Tensor

    def __init__(self, dynamics: Dynamics, batch: int, particles: int) -> None:
        self.dynamics, self.parameters, shape = dynamics, _parameters(dynamics), (batch, particles)
        mean, covariance = kalman.initial_state(dynamics, ())
        self.states = _tiled(torch.cat([covariance, mean[None]])[..., None].expand(batch, -1, -1, particles))
        self.clock = Clock.start(shape, dynamics.window, mean.device)
        self.log_weights = mean.new_zeros(shape).log_softmax(-1)

    @staticmethod
    def bytes_a_step(dim: int, particles: int) -> int:
        """What autograd keeps for one stream."""
        return 8 * (particles + -particles % LANES) * ((3 * dim + 1) * 3 * dim + (2 * dim + 4) * 2 * dim + 16)

    def step(self, pseudo_obs: PseudoObservations | None, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """See `eager.Stream.step`."""
        dynamics, dim, (batch, particles) = self.dynamics, self.dynamics.latent_dim, self.log_weights.shape
        if pseudo_obs is None:
            self._plan(torch.arange(particles).repeat(batch, 1), uniforms[:, 1], advances=False)
            mean, covariance = dynamics.initial_mean[:dim], dynamics.initial_covariance[:dim, :dim]
            return mean.expand(batch, 2, -1), covariance.expand(batch, 2, -1, -1)
        self.states, means, covariances, log_likelihood = _Step.apply(self, self.states, *pseudo_obs, *dynamics[2:7])
        log_weights = (self.log_weights + log_likelihood).log_softmax(-1)
        ancestors, self.log_weights = choose_ancestors(log_weights, uniforms[:, 0])
        inherited = torch.zeros_like(log_weights).scatter_add(1, ancestors, self.log_weights.exp())
        weights = torch.stack([log_weights.exp(), inherited], 1)
        mean = weights @ means.mT
        offsets = means[:, None] - mean[..., None]
        covariance = (covariances.flatten(1, 2) @ weights.mT).mT.unflatten(-1, (2 * dim, 2 * dim))
        covariance = covariance + (offsets * weights[:, :, None]) @ offsets.mT
        self.drift_covariance = covariance[:, 0, dim:, dim:]
        self.event_probability = (weights[:, 0] * self.starts).sum(-1)
        self._plan(ancestors, uniforms[:, 1], advances=True)
        ahead = covariance[:, 1].unflatten(1, (2, dim)).unflatten(3, (2, dim)).sum((1, 3))  # of `y + x`
        return (
            mean[..., :dim] + pad(mean[:, 1:, dim:], (0, 0, 1, 0)),
            torch.stack([covariance[:, 0, :dim, :dim], ahead + dynamics.latent_variance.diag()], 1),
        )

    def _plan(self, ancestors: Tensor, uniform: Tensor, advances: bool) -> None:
        """Moves the clocks. The states follow in the next step's kernel, which then reads and writes them once."""
        before = Clock._make(take(part, ancestors) for part in self.clock)
        clock = before.tick() if advances else before
        waits = clock.draw(self.dynamics, spread(uniform, clock.segment + 1))
        self.clock = clock.begin(waits)
        rows = _tiled(ancestors), _tiled(before.wait, 1), _tiled(before.remaining, 1)
        plans = torch.stack([*rows, _tiled(torch.where(waits > 0, self.clock.segment, -1), -1)], 2)
        self.plans, self.advances, self.starts = _array(plans.int()), advances, waits > 0
