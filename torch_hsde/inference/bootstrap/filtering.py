"""The time loops of the paper's Algorithms 1 and 2, on plain tensors in the process's own units.

They ask for a tensor's values only on the CPU, where that is free and lets them skip work.

Each particle's random numbers, as a hash of a trial's seed, the step and the index.

A generator would tie a trial's numbers to its place in the batch, and to the device.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.inference.proposals import Proposal, Transition, standard_log_density
from torch_hsde.inference.resampling import scramble, systematic, take, uniform_stream
from torch_hsde.process.dynamics import Clock, Dynamics, bridge_shape, draw_waits, table_row

COUNTER_STRIDE = 0x9E3779B97F4A7C15 - 2**64
TO_OPEN_INTERVAL = (1 - 2.0**-24) * 2.0**-31  # takes an int32 into (-1, 1), even after rounding to float32


def step_keys(seeds: Tensor, steps: int) -> Tensor:
    """Int64 keys (steps, B) from seeds (B,)."""
    return scramble(scramble(~seeds) + torch.arange(steps, device=seeds.device)[:, None])


def normals(keys: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Float32 standard normals (B, *shape) from one step's keys (B,)."""
    size = math.prod(shape)
    counter = torch.arange(-(-size // 2), device=keys.device) * COUNTER_STRIDE
    bits = scramble(keys[:, None] + counter).view(torch.int32)[:, :size]
    return bits.float().mul_(TO_OPEN_INTERVAL).erfinv_().mul_(math.sqrt(2)).unflatten(1, shape)


def uniforms(keys: Tensor, count: int) -> Tensor:
    """Float64 uniforms (B, count) in [0, 1) from one step's keys (B,), independent of its normals."""
    counter = torch.arange(count, device=keys.device) * COUNTER_STRIDE
    return (scramble(~keys[:, None] + counter) & (2**53 - 1)).double() * 2.0**-53


# The log probability (B, P) of one step's observations (B, M), given each particle's `y` (B, P, D).
Likelihood = Callable[[Tensor, Tensor], Tensor]


class Particles(NamedTuple):
    """`y`, `x` and the mark ahead (B, P, D), a clock (B, P), and float64 log weights (B, P)."""

    y: Tensor
    x: Tensor
    mark: Tensor
    clock: Clock
    log_weights: Tensor

    @staticmethod
    def start(dynamics: Dynamics, noise: Tensor) -> "Particles":
        """Draws from the initial law, given standard normals (B, 2, P, D)."""
        root = torch.linalg.cholesky_ex(dynamics.initial_covariance).L
        y, x = (dynamics.initial_mean + torch.cat(noise.unbind(1), -1) @ root.T).chunk(2, -1)
        shape = tuple(y.shape[:2])
        log_weights = y.new_full(shape, -math.log(shape[1]), dtype=torch.float64)
        return Particles(y, x, torch.zeros_like(y), Clock.start(shape, dynamics.window, y.device), log_weights)

    def resample(self, needed: Tensor, uniform: Tensor) -> tuple["Particles", Tensor]:
        """The particles after resampling the trials where it is `needed` (B,), and their ancestors (B, P)."""
        count = self.log_weights.shape[1]
        themselves = torch.arange(count, device=needed.device)
        if _values_are_free(needed) and not needed.any():
            return self, themselves.expand_as(self.log_weights)
        drawn = systematic(self.log_weights.exp().nan_to_num(), uniform, count)
        ancestors = torch.where(needed[:, None], drawn, themselves)
        y, x, mark = (take(part, ancestors) for part in (self.y, self.x, self.mark))
        clock = Clock._make(take(part, ancestors) for part in self.clock)
        log_weights = self.log_weights.masked_fill(needed[:, None], -math.log(count))
        return Particles(y, x, mark, clock, log_weights), ancestors

    def move(self, dynamics: Dynamics, proposal: Proposal, guide: Tensor, noise: Tensor) -> "Particles":
        """Draws the next `(y, x)` from the proposal, and weights by the prior's density over its own."""
        wait, remaining = (part.to(self.x.dtype)[..., None] for part in (self.clock.wait, self.clock.remaining))
        prior = Transition(
            self.y + self.x,
            dynamics.latent_variance.sqrt(),
            self.x + (self.mark - self.x) / remaining,
            (bridge_shape(wait, remaining, self.x.dtype) * dynamics.bridge_variance).sqrt(),
        )
        innovations, log_density = proposal.propose(prior, guide, noise)
        log_weights = self.log_weights
        if log_density is not None:
            log_weights = log_weights + (standard_log_density(innovations) - log_density)
        y = prior.y_mean.addcmul(prior.y_deviation, innovations[:, 0])
        x = prior.x_mean.addcmul(prior.x_deviation, innovations[:, 1])
        return Particles(y, x, self.mark, self.clock.tick(), log_weights)

    def renew(
        self, dynamics: Dynamics, mark_root: Tensor, uniform: Tensor, noise: Tensor
    ) -> tuple["Particles", Tensor]:
        """Draws a wait and a mark wherever a bridge has ended, and returns the waits (B, P), 0 elsewhere."""
        ready = self.y, self.x, self.clock.segment + 1, self.clock.history, uniform, noise
        due = self.clock.remaining == 0
        if _values_are_free(due):
            index = due.nonzero(as_tuple=True)
            waits, marks = _draw_events(dynamics, mark_root, *(part[index] for part in ready))
            waits, marks = (
                torch.zeros_like(self.clock.wait).index_put_(index, waits),
                self.mark.index_put(index, marks),
            )
        else:
            waits, marks = _draw_events(dynamics, mark_root, *ready)
            waits, marks = waits * due, torch.where(due[..., None], marks, self.mark)
        return self._replace(mark=marks, clock=self.clock.begin(waits)), waits

    def reweight(self, log_likelihood: Tensor) -> tuple["Particles", Tensor]:
        """The particles with normalised weights, and the step's log evidence (B,)."""
        unnormalized = self.log_weights + log_likelihood
        evidence = unnormalized.logsumexp(-1)
        return self._replace(log_weights=unnormalized - evidence[:, None]), evidence


class History(NamedTuple):
    """The record of a run. Each step is written once; only ancestors tell which particles form a trajectory.

    Attributes:
        states: (T, B, 3, P, D) `y`, `x` and the mark.
        waits: (T, B, P) int32, the length of the segment that a particle starts, or 0.
        ancestors: (T, B, P) int32, its parent at the step before; itself past the trial's end.
        weights: (B, P) float64, normalised, after the trial's last step.
        log_evidence: (T, B) float64, each step's share; unspecified past the trial's end.
        effective_size: (T, B) float64, likewise.
    """

    states: Tensor
    waits: Tensor
    ancestors: Tensor
    weights: Tensor
    log_evidence: Tensor
    effective_size: Tensor


class Trajectories(NamedTuple):
    """K equally weighted draws, in the order of their ancestry. Entries past a trial's end are unspecified.

    Attributes:
        states: (B, K, T, 3D) `(y, x, m)`.
        paths: (B, K, T) int32.
    """

    states: Tensor
    paths: Tensor


def run_filter(
    dynamics: Dynamics,
    likelihood: Likelihood,
    z: Tensor,
    lengths: Tensor,
    seeds: Tensor,
    particles: int,
    resample_below: float,
    proposal: Proposal,
    guides: Tensor,
) -> History:
    """Filters `z` (B, T, M), given `lengths` (B,), `seeds` (B,) and the proposal's `guides` (B, T, ...)."""
    (batch, steps, _), dim, dtype = z.shape, dynamics.latent_dim, dynamics.feedback.dtype
    mark_root = torch.linalg.cholesky_ex(dynamics.mark_covariance).L
    offsets, keys = uniform_stream(seeds, 1, steps)[:, 0, :, 0], step_keys(seeds, steps)
    states = z.new_empty(steps, batch, 3, particles, dim, dtype=dtype)
    waits, ancestors = lengths.new_zeros(2, steps, batch, particles, dtype=torch.int32)
    log_evidence, effective_size = offsets.new_zeros(2, steps, batch)
    final_weights = offsets.new_zeros(batch, particles)
    cloud = Particles.start(dynamics, normals(keys.select(0, 0), (2, particles, dim)).to(dtype))
    for step, key in enumerate(keys.unbind()):
        noise, inside = normals(key, (3, particles, dim)).to(dtype), step < lengths
        if step:
            needed = inside & (effective_size.select(0, step - 1) < resample_below * particles)
            cloud, parents = cloud.resample(needed, offsets[:, step])
            cloud = cloud.move(dynamics, proposal, guides[:, step], noise[:, :2])
            ancestors.select(0, step).copy_(parents)
        cloud, started = cloud.renew(dynamics, mark_root, uniforms(key, particles), noise[:, 2])
        cloud, evidence = cloud.reweight(likelihood(z[:, step], cloud.y))

        weights = cloud.log_weights.exp()
        final_weights = torch.where(inside[:, None], weights, final_weights)
        torch.stack([cloud.y, cloud.x, cloud.mark], 1, out=states.select(0, step))
        waits.select(0, step).copy_(started)
        log_evidence.select(0, step).copy_(evidence)
        effective_size.select(0, step).copy_(weights.square().sum(-1).reciprocal())
    return History(states, waits, ancestors, final_weights, log_evidence, effective_size)


def trace_back(history: History, seeds: Tensor, count: int) -> Trajectories:
    """Draws `count` of the final particles, and follows their ancestors to the start."""
    uniform = uniform_stream(scramble(seeds), 1, 1)[:, 0, 0, 0]
    lineage = [systematic(history.weights.nan_to_num(), uniform, count)]
    for ancestors in history.ancestors.unbind()[:0:-1]:
        lineage.append(ancestors.gather(1, lineage[-1]).long())
    index = torch.stack(lineage[::-1])
    states = torch.cat([take(part, index) for part in history.states.unbind(2)], -1)
    return Trajectories(states.permute(1, 2, 0, 3), take(history.waits, index).permute(1, 2, 0))


def _draw_events(
    dynamics: Dynamics,
    mark_root: Tensor,
    y: Tensor,
    x: Tensor,
    segment: Tensor,
    history: Tensor,
    uniform: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """Waits (...) and marks (..., D) of the segments numbered `segment` (...) that start at `(y, x)`."""
    mean = table_row(dynamics.mark_mean, segment) + torch.cat([y, x], -1) @ dynamics.feedback.T
    marks = mean + (noise[..., None, :] @ table_row(mark_root, segment).mT)[..., 0, :]
    return draw_waits(dynamics, uniform, segment, history), marks


def _values_are_free(tensor: Tensor) -> bool:
    return tensor.device.type == "cpu"
