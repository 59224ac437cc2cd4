"""The `torch` backend: the readable reference. It runs on any device, and its time loops never synchronise."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from torch_hsde._utils.parallel import join_rows, sum_by
from torch_hsde.heads.arrays import indices
from torch_hsde.inference import kalman
from torch_hsde.inference.kalman import Gaussian, cholesky
from torch_hsde.inference.resampling import choose_ancestors, spread, take
from torch_hsde.inference.types import Genealogy, Moments, PseudoObservations
from torch_hsde.process.dynamics import Clock, Dynamics


class Particles(NamedTuple):
    """Weighted particles (..., P): a Kalman state, a clock, and normalised float64 log weights."""

    state: Gaussian
    clock: Clock
    log_weights: Tensor

    @staticmethod
    def start(dynamics: Dynamics, shape: tuple[int, ...]) -> "Particles":
        device = dynamics.feedback.device
        log_weights = torch.zeros(shape, dtype=torch.float64, device=device).log_softmax(-1)
        return Particles(
            kalman.initial_state(dynamics, shape), Clock.start(shape, dynamics.window, device), log_weights
        )

    def resample(self, uniform: Tensor) -> tuple["Particles", Tensor]:
        """The particles after resampling, if they need it, and their ancestors (..., P)."""
        ancestors, log_weights = choose_ancestors(self.log_weights, uniform)
        state = Gaussian._make(take(moment, ancestors) for moment in self.state)
        clock = Clock._make(take(field, ancestors) for field in self.clock)
        return Particles(state, clock, log_weights), ancestors

    def move(self, dynamics: Dynamics) -> "Particles":
        return Particles(kalman.advance(dynamics, self.state, self.clock), self.clock.tick(), self.log_weights)

    def renew(self, dynamics: Dynamics, uniform: Tensor) -> tuple["Particles", Tensor]:
        """The particles after starting the segments that are due, and those segments' lengths (..., P)."""
        waits = self.clock.draw(dynamics, spread(uniform, self.clock.segment + 1))
        clock = self.clock.begin(waits)
        state = kalman.renew(dynamics, self.state, waits > 0, clock.segment)
        return Particles(state, clock, self.log_weights), waits

    def reweight(self, factor: Tensor, target: Tensor) -> tuple["Particles", Tensor]:
        """The particles after a pseudo-observation, and its log evidence (...)."""
        state, innovation = kalman.update(self.state, factor, target)
        log_weights = self.log_weights + innovation.log_likelihood
        evidence = log_weights.logsumexp(-1)
        return Particles(state, self.clock, log_weights - evidence[..., None]), evidence


@torch.no_grad()
def run_filter(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, uniforms: Tensor, particles: int, lag: int
) -> Genealogy:
    batch, islands, steps, _ = uniforms.shape
    cloud, record = Particles.start(dynamics, (batch, islands, particles)), Genealogy.blank(uniforms, particles, lag)
    latest = cloud.log_weights.exp()
    for step in range(steps):
        cloud, parents = cloud.resample(uniforms[:, :, step, 0])
        cloud, started = (cloud.move(dynamics) if step else cloud).renew(dynamics, uniforms[:, :, step, 1])
        cloud, evidence = cloud.reweight(pseudo_obs.factor[:, step, None, None], pseudo_obs.target[:, step, None, None])
        inside = (step < lengths)[:, None]
        latest = torch.where(inside[..., None], cloud.log_weights.exp(), latest)
        record.ancestors.select(2, step).copy_(parents)
        record.waits.select(2, step).copy_(started)
        record.weights.select(2, step // lag).copy_(latest)
        record.log_evidence.add_(torch.where(inside, evidence, 0.0))
        record.effective_size.add_(inside / latest.square().sum(-1) / lengths[:, None])
    return record


def trace_paths(genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
    _, _, steps, particles = genealogy.waits.shape
    island_start = chosen - chosen % particles
    columns = []
    for step in reversed(range(steps)):
        inside = (step < lengths)[:, None]
        columns.append(genealogy.waits[:, :, step].flatten(1).gather(1, chosen) * inside)
        parent = genealogy.ancestors[:, :, step].flatten(1).gather(1, chosen)
        chosen = torch.where(inside, island_start + parent, chosen)
    return torch.stack(columns[::-1], -1)


def event_probability(genealogy: Genealogy, lengths: Tensor, lag: int) -> Tensor:
    """(B, I, T) float64: the weight on a segment start, as it stands `lag` to `2 lag` steps later.

    It serves every backend, since its loop is only `lag` steps long.
    """
    _, islands, steps, _ = genealogy.waits.shape
    by_island = *(field.flatten(0, 1) for field in genealogy[:3]), lengths.repeat_interleave(islands)
    (probability,) = join_rows(partial(_weigh_starts, lag), *by_island, row_size=genealogy.weights[0, 0].numel())
    return probability[:, :steps].unflatten(0, (-1, islands))


def _weigh_starts(lag: int, ancestors: Tensor, waits: Tensor, weights: Tensor, lengths: Tensor) -> list[Tensor]:
    """For rows of islands. The particles at the end of each block of `lag` steps all walk back through it together."""
    _, steps, particles = waits.shape
    first, ends = lag * indices(weights.shape[1], lengths), lengths[:, None, None]
    lineage, starts = indices(particles, lengths).expand_as(weights), []
    for offset in reversed(range(min(lag, steps))):
        step = first + offset
        inside, step = step[:, None] < ends, step.clamp(max=steps - 1)
        starts.append(inside & (waits.index_select(1, step).gather(2, lineage) > 0))
        lineage = torch.where(inside, ancestors.index_select(1, step).gather(2, lineage), lineage)
    # A particle takes the weights of its descendants at the end of the next block, if the trial has one.
    handed_back = sum_by(lineage, weights, particles).roll(-1, 1)
    weights = torch.where(first[:, None] + lag < ends, handed_back, weights)
    columns = [(weights * is_start).sum(2) for is_start in reversed(starts)]
    return [torch.stack(columns, 2).flatten(1)]


class _Step(NamedTuple):
    state: Gaussian
    innovation: kalman.Innovation
    clock: Clock


def filter_along(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, paths: Tensor, noise: Tensor | None = None
) -> Iterator[_Step]:
    """The Kalman filter along paths (B, K, T). Standard normal `noise` (B, K, T, 4D) perturbs every input."""
    shape, dim = tuple(paths.shape[:2]), dynamics.latent_dim
    state, clock = kalman.initial_state(dynamics, shape), Clock.start(shape, 0, paths.device)
    if noise is not None:
        initial_root = cholesky(dynamics.initial_covariance)
        mark_root = cholesky(dynamics.mark_covariance)
    for step, (factor, target) in enumerate(zip(pseudo_obs.factor.unbind(1), pseudo_obs.target.unbind(1), strict=True)):
        waits, before, target = paths[..., step].long(), clock, target[:, None]
        if step:
            state = kalman.advance(dynamics, state, clock)
            clock = clock._replace(remaining=(clock.remaining - 1).clamp(min=0))
        clock = clock.begin(waits)
        if noise is not None:
            on_state, on_mark, on_pseudo = noise[:, :, step].split([2 * dim, dim, dim], -1)
            # The floor keeps the root's gradient finite where the bridge has no variance.
            deviation = kalman.step_variance(dynamics, before).clamp(min=1e-30).sqrt()
            kick = deviation * on_state if step else kalman.apply(initial_root, on_state)
            state = state._replace(vector=state.vector + pad(kick, (0, dim)))
        state = kalman.renew(dynamics, state, waits > 0, clock.segment)
        if noise is not None:
            kick = kalman.apply(kalman.table_row(mark_root, clock.segment), on_mark) * (waits > 0)[..., None]
            state, target = state._replace(vector=state.vector + pad(kick, (2 * dim, 0))), target + on_pseudo
        state, innovation = kalman.update(state, factor[:, None], target)
        yield _Step(state, innovation, clock)


def smooth(
    dynamics: Dynamics,
    pseudo_obs: PseudoObservations,
    lengths: Tensor,
    paths: Tensor,
    statistics: bool = False,
    noise: Tensor | None = None,
) -> Moments:
    """See `types.Backend.smooth`, and for `noise` see `filter_along`."""
    record = list(filter_along(dynamics, pseudo_obs, paths, noise))
    (batch, count, steps), dim = paths.shape, dynamics.latent_dim
    final = message = blank = Gaussian._make(map(torch.zeros_like, record[0].state))
    *_, log_likelihood, _, _, initial, events, noise_moments = Moments.blank(dynamics, batch, count, 0)
    mixtures = []
    for step in reversed(range(steps)):
        state, innovation, clock = record[step]
        inside, due = (step < lengths)[:, None], paths[..., step] > 0
        final = state.where((lengths == step + 1)[:, None], final)
        log_likelihood = log_likelihood + torch.where(inside, innovation.log_likelihood, 0.0)
        smoothed = kalman.combine(state, message).where(inside, blank)
        mixtures.append(kalman.mix_paths(smoothed))
        if statistics:
            moments = kalman.second_moments(*smoothed) * due[..., None, None] / count
            events = events + sum_by(clock.segment.clamp(max=events.shape[1] - 1), moments, events.shape[1])
        if step:
            message = kalman.undo_renew(dynamics, kalman.undo_update(message, innovation), due)
            message = message.where(inside, blank)
            before = record[step - 1].clock
            if statistics:
                both = torch.stack([diagonal(message.matrix), message.vector.square()], -2)
                scaled = both[..., : 2 * dim] * kalman.step_variance(dynamics, before)[:, :, None]
                noise_moments = noise_moments + scaled.mean(1).unflatten(2, (2, dim)).transpose(1, 2)
            message = kalman.undo_advance(message, before)
    if statistics:
        initial = moments.sum(1)[:, : 1 + 2 * dim, : 1 + 2 * dim]
    mean, covariance, marks = stack_steps(mixtures[::-1])
    return Moments(mean, covariance, marks, log_likelihood, *final, initial, events, noise_moments)


def stack_steps(mixtures: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of `Moments`, from each step's `kalman.mix_paths`."""
    means, covariances, marks = zip(*mixtures, strict=True)
    return torch.stack(means, 1), torch.stack(covariances, 1), torch.stack(marks, 2)


def sample(dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, path: Tensor, noise: Tensor) -> Tensor:
    """A joint draw of `y` (B, T, D) given one `path` (B, T), from standard normal `noise` (B, T, 4D).

    The mean of a linear Gaussian model whose every input is perturbed by its own noise is a draw from its
    posterior. Unlike simulating the prior and correcting it, this never leaves the data's range.
    """
    return smooth(dynamics, pseudo_obs, lengths, path[:, None], noise=noise[:, None]).mean[..., : dynamics.latent_dim]


class Stream:
    """One island for each of `batch` streams, stepped a pseudo-observation at a time."""

    def __init__(self, dynamics: Dynamics, batch: int, particles: int) -> None:
        self.dynamics = dynamics
        self.cloud = Particles.start(dynamics, (batch, particles))

    def step(self, pseudo_obs: PseudoObservations | None, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Takes in the current step's pseudo-observation and moves on to the next step.

        Args:
            pseudo_obs: (batch, D, D) and (batch, D); None in the first call, which moves to step 0.
            uniforms: (batch, 2) float64.

        Returns:
            The mean (batch, 2, D) and covariance (batch, 2, D, D) of `y`: filtered, then predicted.
        """
        filtered = cloud = self.cloud
        if pseudo_obs is not None:
            filtered, _ = cloud.reweight(pseudo_obs.factor[:, None], pseudo_obs.target[:, None])
            cloud = filtered.resample(uniforms[:, 0])[0].move(self.dynamics)
        self.cloud, _ = cloud.renew(self.dynamics, uniforms[:, 1])
        dim = self.dynamics.latent_dim
        moments = [
            kalman.mix(state.vector[..., :dim], state.matrix[..., :dim, :dim], log_weights.exp())
            for state, _, log_weights in (filtered, self.cloud)
        ]
        means, covariances = zip(*moments, strict=True)
        return torch.stack(means, 1), torch.stack(covariances, 1)

    def adopt(self, index: int, single: "Stream") -> None:
        """Replaces one stream by the only one of `single`."""
        at = torch.tensor([index])
        self.cloud = tree_map(lambda old, new: old.index_copy(0, at, new), self.cloud, single.cloud)
