"""The streaming filter with gradients: a fused Kalman step and its reverse, with weights and clocks in torch.

States are (B, tiles, 3D + 1, 3D, LANES), as in `steps`. A gradient on a state has the form of a message.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torch_hsde._utils.parallel import parallel_map, slices
from torch_hsde.inference import kalman
from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.compiling import Floats, Integers, kernel, routine
from torch_hsde.inference.backends.numba.lanes import (
    LANES,
    Lanes,
    View,
    any_lane,
    block,
    dot,
    lane_view,
    mirror,
    multiply,
    tile_view,
    transposed,
)
from torch_hsde.inference.backends.numba.steps import (
    DUE,
    LOG_LIKELIHOOD,
    SHAPE,
    Model,
    Parameters,
    as_array,
)
from torch_hsde.inference.resampling import choose_ancestors, spread, take
from torch_hsde.inference.types import PseudoObservations
from torch_hsde.process.dynamics import Clock, Dynamics

_STREAMS_A_JOB = 8  # fixed, so that sums do not depend on the thread count
# Rows of a tile's plan: its particles' ancestors, their clocks before the move, and the number of the segment that
# starts after it, or -1.
ANCESTOR, WAIT, REMAINING, STARTS, PLAN_ROWS = range(5)


class DifferentiableStream:
    """`eager.Stream` in float64 on the CPU, with its gradients: ancestors and waits are fixed, and weights are not.

    Attributes:
        drift_covariance: (batch, D, D) filtered, of `x`.
        event_probability: (batch,) filtered, that a segment starts at this step.
    """

    drift_covariance: Tensor
    event_probability: Tensor

    def __init__(self, dynamics: Dynamics, batch: int, particles: int) -> None:
        self.dynamics, self.parameters, shape = dynamics, Parameters.of(dynamics), (batch, particles)
        self.states = _tiled(steps.first_state(dynamics)[..., None].expand(batch, -1, -1, particles))
        self.clock = Clock.start(shape, dynamics.window, self.states.device)
        self.log_weights = self.states.new_zeros(shape).log_softmax(-1)

    @staticmethod
    def bytes_a_step(dim: int, particles: int) -> int:
        """What autograd keeps for one stream: each particle's state, and its moments of `(y, x)`."""
        return 8 * (particles + -particles % LANES) * (13 * dim**2 + 11 * dim + 16)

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
        before = Clock._make(take(field, ancestors) for field in self.clock)
        clock = before.tick() if advances else before
        waits = clock.draw(self.dynamics, spread(uniform, clock.segment + 1))
        self.clock = clock.begin(waits)
        rows = _tiled(ancestors), _tiled(before.wait, 1), _tiled(before.remaining, 1)
        plans = torch.stack([*rows, _tiled(torch.where(waits > 0, self.clock.segment, -1), -1)], 2)
        self.plans, self.advances, self.starts = as_array(plans.int()), advances, waits > 0


def _tiled(values: Tensor, fill: float = 0) -> Tensor:
    """(B, tiles, ..., LANES) from (B, ..., P)."""
    return pad(values, (0, -values.shape[-1] % LANES), value=fill).unflatten(-1, (-1, LANES)).movedim(-2, 1)


def _untiled(values: Tensor, particles: int) -> Tensor:
    """The inverse of `_tiled`, as a copy."""
    return values.movedim(1, -2).clone(memory_format=torch.contiguous_format).flatten(-2)[..., :particles]


def _by_streams(dynamics: Dynamics, streams: int, run: Callable[[Floats, int, int], list[Floats] | None]) -> list:
    """The results of `run(scratch, begin, end)` on ranges that cover that many `streams`."""
    jobs = slices(streams, _STREAMS_A_JOB)
    return parallel_map(lambda job: run(steps.new_scratch(dynamics), job.start, job.stop), jobs)


class _Step(torch.autograd.Function):
    """From filtered states to the next, with their moments of `(y, x)` and log likelihoods; P is their last axis."""

    @staticmethod
    def forward(
        ctx: Any, stream: DifferentiableStream, before: Tensor, factor: Tensor, target: Tensor, *law: Tensor
    ) -> tuple[Tensor, ...]:
        kept, particles = 2 * target.shape[1], stream.log_weights.shape[1]
        after, log_likelihood = before.new_empty(before.shape), before.new_empty(*before.shape[:2], LANES)
        ctx.dynamics, ctx.move = stream.dynamics, (stream.parameters, stream.plans, stream.advances)
        arrays = map(as_array, (before, factor, target, after, log_likelihood))
        _by_streams(ctx.dynamics, len(target), partial(_step, *ctx.move, *arrays))
        ctx.save_for_backward(before, after, factor, target, *law)
        ctx.set_materialize_grads(False)
        results = after[:, :, -1, :kept], after[:, :, :kept, :kept], log_likelihood
        return after, *(_untiled(tiles, particles) for tiles in results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_after: Tensor | None, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        before, after, factor, target, *law = ctx.saved_tensors
        (streams, dim), (on_mean, on_covariance, on_weight) = target.shape, given
        # Changed in place: only the next step sees these states, and this is the gradient that it made for them.
        on_after = torch.zeros_like(after) if on_after is None else on_after
        if on_mean is not None:
            on_after[:, :, -1, : 2 * dim] += _tiled(on_mean)
        if on_covariance is not None:
            on_after[:, :, : 2 * dim, : 2 * dim] += _tiled(on_covariance)
        on_weight = torch.zeros_like(after[:, :, 0, 0]) if on_weight is None else _tiled(on_weight)
        precision, shift = factor @ factor.mT, kalman.apply(factor, target)
        arrays = list(map(as_array, (before, precision, shift, after, on_after, on_weight)))
        on_before, on_pseudo = torch.zeros_like(after), after.new_zeros(streams, dim + 1, dim, LANES)

        def run(*job: object) -> list[Floats]:
            sums = [*(np.zeros(table.shape) for table in law[:3]), np.zeros((2, dim, LANES))]
            out = Gradients(on_before.numpy(), on_pseudo.numpy(), *sums)
            _undo_step(*ctx.move, *arrays, out, steps.new_states(ctx.dynamics, 2), *job)
            return sums

        by_job = zip(*_by_streams(ctx.dynamics, streams, run), strict=True)
        *on_marks, on_variances = map(torch.from_numpy, map(sum, by_job))
        on_precision, on_shift = on_pseudo[:, :dim].sum(-1), on_pseudo[:, dim].sum(-1)
        on_factor = (on_precision + on_precision.mT) @ factor + on_shift[:, :, None] * target[:, None]
        # A log likelihood's term in the target alone is left out: all of a stream's particles share it.
        return None, on_before, on_factor, kalman.apply(factor.mT, on_shift), *on_marks, *on_variances.sum(-1)


class Gradients(NamedTuple):
    """Sums, some still over lanes.

    Attributes:
        states: on those before the step.
        pseudo_obs: (B, D + 1, D, LANES) on each pseudo-observation's precision, and in the last row on its shift.
        mark_mean: (E, D).
        mark_covariance: (E, D, D).
        feedback: (D, 2D).
        variances: (2, D, LANES) on those of `y` and of the bridges.
    """

    states: Floats
    pseudo_obs: Floats
    mark_mean: Floats
    mark_covariance: Floats
    feedback: Floats
    variances: Floats


@routine
def _predict(model: Model, before: Floats, rows: Integers, advances: bool, state: View) -> None:
    """`before` has all tiles of the stream, and `rows` are those of this tile's plan."""
    steps.inherit(model, state, before, rows[ANCESTOR])
    plan = lane_view(rows, 0, 1)
    for lane in range(LANES):
        model.control[DUE, 0, lane] = plan[STARTS, 0, lane] >= 0
    if advances:
        steps.set_bridge(model, plan[WAIT, 0], plan[REMAINING, 0])
        steps.advance(model, state)
    else:
        mirror(state, 2 * model.dim)
    steps.renew(model, state, block(plan, STARTS, 0))


@kernel
def _step(parameters: Parameters, plans: Integers, advances: bool, before: Floats, factor: Floats, target: Floats,
          after: Floats, log_likelihood: Floats, scratch: Floats, begin: int, end: int) -> None:  # fmt: skip
    """Moves and updates streams `begin` to `end`."""
    model = steps.open_model(parameters, scratch)
    for stream in range(begin, end):
        steps.set_pseudo_obs(model, factor[stream], target[stream])
        for tile, plan in enumerate(plans[stream]):
            state = tile_view(after[stream, tile])
            _predict(model, before[stream], plan, advances, state)
            steps.update(model, state, model.innovation)
            mirror(state, model.last)
            tile_view(log_likelihood)[stream, tile] = model.control[LOG_LIKELIHOOD, 0]


@routine
def _undo_update(model: Model, state: View, message: View, on_weight: Lanes, on_pseudo: View) -> None:
    """Carries `message` back across the update that led to `state`; `model.pseudo` holds its precision and shift.

    In terms of the filtered state no solve is needed: the gain is its columns of `y` times the precision.
    """
    dim, last, pseudo = model.dim, model.last, model.pseudo
    pulled, side, inner = model.tall, model.innovation, model.square
    turned, slope = block(inner, dim, 0), block(inner, 2 * dim, 0)
    multiply(pulled, message, state, last + 1, dim, last, False)
    multiply(inner, state, transposed(pulled), dim, dim, last, False)
    for i in range(dim):
        # The log pseudo-observation's slope, at the filtered mean.
        slope[0, i] = pseudo[dim, i] - dot(pseudo, i, state, last, 0, dim)
        weighted = on_weight * state[last, i]
        on_pseudo[dim, i] += pulled[last, i] + weighted
        for j in range(dim):
            inner[i, j] += 0.5 * on_weight * state[i, j]
            on_pseudo[i, j] -= inner[i, j] + (pulled[last, i] + 0.5 * weighted) * state[last, j]
    # The matrix's columns of `y` lose `side`, and so do its rows.
    multiply(turned, pseudo, inner, dim, dim, dim, False)
    for i in range(dim):
        for j in range(dim):
            pulled[i, j] -= 0.5 * turned[i, j]
        pulled[i, i] += 0.25 * on_weight
    multiply(side, pulled, pseudo, last + 1, dim, dim, False)
    for j in range(dim):
        message[last, j] += 0.5 * on_weight * slope[0, j] - side[last, j]  # the matrix needs it halfway
    for j in range(dim):
        for i in range(last):
            change = 0.5 * message[last, i] * slope[0, j] - side[i, j]
            message[i, j] += change
            message[j, i] += change
    for j in range(dim):
        message[last, j] += 0.5 * on_weight * slope[0, j]


@routine
def _add_marks(model: Model, predicted: View, message: View, plan: Integers, out: Gradients) -> None:
    dim, kept, last = model.dim, 2 * model.dim, model.last
    on_feedback = transposed(model.tall)
    multiply(on_feedback, block(message, kept, 0), transposed(predicted), dim, kept, last, False)
    for lane in range(LANES):
        row = min(plan[STARTS, lane], model.mark_rows - 1)
        for i in range(dim if row >= 0 else 0):
            on_mean = message[last, kept + i, lane]
            out.mark_mean[row, i] += on_mean
            for j in range(dim):
                out.mark_covariance[row, i, j] += message[kept + i, kept + j, lane]
            for k in range(kept):
                out.feedback[i, k] += 2 * on_feedback[i, k, lane] + on_mean * predicted[last, k, lane]


@kernel
def _undo_step(parameters: Parameters, plans: Integers, advances: bool, before: Floats, precision: Floats,
               shift: Floats, after: Floats, on_after: Floats, on_weight: Floats, out: Gradients, work: Floats,
               scratch: Floats, begin: int, end: int) -> None:  # fmt: skip
    """Adds to `out`, given the gradients on `_step`'s results, and the pseudo-observations in their natural form."""
    model = steps.open_model(parameters, scratch)
    dim, last = model.dim, model.last
    message, predicted, on_variances = tile_view(work[0]), tile_view(work[1]), tile_view(out.variances)
    for stream in range(begin, end):
        steps.set_pseudo_obs(model, precision[stream], shift[stream])
        for tile, plan in enumerate(plans[stream]):
            given = tile_view(on_after[stream, tile])
            for i in range(last):
                message[last, i] = given[last, i]
                for j in range(i + 1):
                    message[i, j] = message[j, i] = 0.5 * (given[i, j] + given[j, i])
            state, weight = tile_view(after[stream, tile]), tile_view(on_weight)[stream, tile]
            _undo_update(model, state, message, weight, tile_view(out.pseudo_obs[stream]))
            _predict(model, before[stream], plan, advances, predicted)
            if any_lane(model.control, DUE, 0):
                _add_marks(model, predicted, message, plan, out)
                steps.undo_renew(model, message)
            if advances:
                for i in range(dim):
                    on_variances[0, i] += message[i, i]
                    on_variances[1, i] += model.control[SHAPE, 0] * message[dim + i, dim + i]
                steps.undo_advance(model, message)
            _hand_back(message, last, plan[ANCESTOR], out.states[stream])


@routine
def _hand_back(message: View, last: int, ancestors: Integers, on_before: Floats) -> None:
    """Adds each lane to its ancestor's, folded into the lower triangle."""
    for lane, ancestor in enumerate(ancestors):
        target, its_lane = tile_view(on_before[ancestor // LANES]), ancestor % LANES
        for i in range(last):
            target[last, i, its_lane] += message[last, i, lane]
            target[i, i, its_lane] += message[i, i, lane]
            for j in range(i):
                target[i, j, its_lane] += 2 * message[i, j, lane]
