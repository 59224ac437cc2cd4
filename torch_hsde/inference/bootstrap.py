"""The paper's engine (Rajaei et al. 2025): a bootstrap particle filter (Gordon, Salmond and Smith 1993).

Every particle carries a value of every latent, and its weight gains `p(z | y) p(step) / proposal(step)` in each bin.
`run_filter` and `Particles` are the paper's Algorithms 1 and 2, in the process's own units. They ask for a tensor's
values only on the CPU, where that is free and lets them skip work. The posterior is an average over trajectories that
are traced back from the final particles.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import own_threads, parallel_map, slices
from torch_hsde._utils.parameters import check_count, check_positive
from torch_hsde._utils.warning import warn
from torch_hsde.heads.arrays import indices
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counted_once
from torch_hsde.inference.batch import Batch, with_drive
from torch_hsde.inference.engine import Engine, Estimate, Training, observe
from torch_hsde.inference.kalman import cholesky, summed_moments
from torch_hsde.inference.proposals import GuidedProposal, PriorProposal, Proposal, Transition, standard_log_density
from torch_hsde.inference.resampling import choose_final, normals, scramble, systematic, take, uniform_stream, uniforms
from torch_hsde.inference.types import History, Moments, Segments, inside_trials, zeros
from torch_hsde.process.dynamics import Clock, Dynamics, bridge_shape, draw_waits, table_row
from torch_hsde.process.latent import LatentProcess

_PROPOSALS = {"prior": PriorProposal, "guided": GuidedProposal}
_CPU_PARTICLES = 2**14  # over the trials that run together: enough to hide the interpreter, and still cached
_GROUP_BYTES = 2**31
_LEAST_TRAJECTORIES, _PARTICLES_PER_TRAJECTORY = 1024, 16
_COLLAPSED_SIZE = 1.5  # an effective sample size below this is one particle
# Without counts in their text, Python shows these warnings once rather than in every epoch.
_ONE_PARTICLE = (
    "The bootstrap filter collapsed: at some step one particle held nearly all the weight, so it may "
    "have lost the signal. Raise num_particles, sigma_x or sigma_y, or use RaoBlackwellFilter."
)
_ONE_ANCESTOR = (
    "The bootstrap filter's trajectories collapsed onto one ancestor, so early bands have no width. "
    "Raise num_particles, or get bands for the sampled times from model(z, events=posterior.events)."
)

# The log probability (B, P) of the observations at a step, given that step and each particle's `y` (B, P, D).
Likelihood = Callable[[int, Tensor], Tensor]


class BootstrapFilter(Engine):
    """Algorithms 1 and 2 of the paper. It is exact in the limit for any head, but needs many particles.

    The posterior is an average over the final particles' trajectories: 1,024 of them, or one for every 16
    particles if that is more. It warns where they have collapsed onto one.

    Args:
        num_particles: for each trial.
        proposal: "prior", "guided" (by each step's observation), or a `Proposal` of your own.
        resample_below: resamples when the effective sample size is below this share of the particles; 1 does
            so at every step, as in the paper.
        num_paths: event sequences to report, and to learn the waits from.

    Example:
        >>> engine = BootstrapFilter(num_particles=500, proposal="guided")
        >>> HSDE(model.head, dt=0.02, engine=engine)(spikes[:1, :10]).mean.shape
        torch.Size([1, 10, 2])
    """

    def __init__(
        self,
        num_particles: int = 10_000,
        proposal: str | Proposal = "prior",
        resample_below: float = 0.5,
        num_paths: int = 32,
    ) -> None:
        super().__init__()
        self.num_particles = check_count("num_particles", num_particles)
        self.num_paths = check_count("num_paths", num_paths)
        self.resample_below = check_positive("resample_below", resample_below)
        if self.resample_below > 1:
            raise ValueError(f"resample_below is a share of the particles; give at most 1, not {resample_below}.")
        if isinstance(proposal, str) and proposal in _PROPOSALS:
            proposal = _PROPOSALS[proposal]()
        if not isinstance(proposal, Proposal):
            raise ValueError(
                f"proposal must be 'prior', 'guided' or an instance of Proposal, not {proposal!r}. To load a "
                "model saved with a proposal of your own, pass engine=BootstrapFilter(proposal=...)."
            )
        self.proposal = proposal

    def settings(self) -> dict[str, Any]:
        kind = type(self.proposal)
        return {
            "num_particles": self.num_particles,
            "proposal": next((name for name, known in _PROPOSALS.items() if known is kind), kind.__name__),
            "resample_below": self.resample_below,
            "num_paths": self.num_paths,
        }

    @property
    def num_trajectories(self) -> int:
        wanted = max(_LEAST_TRAJECTORIES, self.num_particles // _PARTICLES_PER_TRAJECTORY)
        return max(min(wanted, self.num_particles), self.num_paths)

    def forward(
        self, process: LatentProcess, head: Head, batch: Batch, seed: int, training: Training | None = None
    ) -> Estimate:
        dynamics, frame, lengths = process.dynamics(observe(process, head).dtype), process.frame, batch.lengths
        groups, (trials, steps) = self._groups(dynamics, batch), batch.inside.shape
        z, guides = batch.unpack(counted_once(head, batch.rows), math.nan), self.proposal.prepare(process, head, batch)
        drive = None if batch.drive is None else batch.unpack(batch.drive)
        seeds, count = batch.seeds(head, seed), self.num_trajectories
        reported = (2 * indices(self.num_paths, z) + 1) * count // (2 * self.num_paths)
        moments = Moments.blank(dynamics, trials, self.num_paths, steps)
        paths = z.new_zeros(trials, self.num_paths, steps, dtype=torch.int32)
        probability = z.new_zeros(trials, steps, dtype=torch.float64)
        log_evidence, effective_size = probability.new_zeros(trials), probability.new_zeros(trials)
        collapses: set[str] = set()

        def run(group: slice) -> None:
            def likelihood(step: int, y: Tensor) -> Tensor:
                driven = y if drive is None else y + drive[group, step, None].to(y)
                return head.log_likelihood(z[group, step], frame.points(driven))

            longest = int(lengths[group].max())
            history = self.run_filter(dynamics, likelihood, longest, lengths[group], seeds[group], guides[group])
            all_states, all_paths = trace_back(history, seeds[group], count)
            for index, length in enumerate(lengths[group].tolist()):
                trial, states, waits = group.start + index, all_states[index, :, :length], all_paths[index, :, :length]
                evidence, size = history.log_evidence[:length, index], history.effective_size[:length, index]
                _require_support(evidence)
                _summarize(states, reported, moments.select(trial))
                if training is not None:
                    _add_statistics(dynamics, states, waits, moments.select(trial))
                paths[trial, :, :length] = waits[reported]
                probability[trial, :length] = (waits > 0).double().mean(0)
                log_evidence[trial], effective_size[trial] = evidence.sum(), size.mean()
                if size.min() < _COLLAPSED_SIZE:
                    collapses.add(_ONE_PARTICLE)
                # The first trajectory and the last are the least related. EM can learn from a single draw.
                if training is None and (states[0] == states[-1]).all(-1).any():
                    collapses.add(_ONE_ANCESTOR)

        parallel_map(run, groups, z.is_cpu)
        if collapses:
            warn(_ONE_PARTICLE if _ONE_PARTICLE in collapses else _ONE_ANCESTOR)
        return Estimate(with_drive(batch, moments), paths, probability, log_evidence, effective_size)

    def run_filter(
        self, dynamics: Dynamics, likelihood: Likelihood, steps: int, lengths: Tensor, seeds: Tensor, guides: Tensor
    ) -> History:
        """Filters B trials for that many `steps`, given `lengths`, `seeds` (B,) and the proposal's `guides`."""
        history = _start(dynamics, steps, lengths, seeds, self.num_particles)
        if seeds.is_cpu and type(self.proposal) is PriorProposal:
            from torch_hsde.inference.backends.numba import bootstrap  # importing numba takes a while

            particles: Particles | bootstrap.CompiledParticles = bootstrap.CompiledParticles(dynamics, history)
        else:
            particles = Particles(dynamics, history, self.proposal, guides)
        for step, y in enumerate(history.states[:, :, 0]):
            particles.advance(step, self.resample_below * self.num_particles)
            particles.reweight(step, likelihood(step, y))
        return history

    def _groups(self, dynamics: Dynamics, batch: Batch) -> list[slice]:
        """The trials that run together, having checked that they fit in memory."""
        (trials, steps), dim = batch.inside.shape, dynamics.latent_dim
        state = 3 * dim * dynamics.feedback.itemsize + 8
        repelling = dynamics.wait_log_prob.shape[1] * dynamics.window
        working = 32 * (batch.rows.shape[1] + repelling + dim * dim + 8 * dim)
        summary = 2 * state + 64 * dim + 48
        trial_bytes = self.num_particles * (steps * state + working) + self.num_trajectories * steps * summary
        size = _GROUP_BYTES // trial_bytes
        groups = slices(trials, min(size, _CPU_PARTICLES // self.num_particles) if batch.rows.is_cpu else size)
        with own_threads() as threads:
            at_once = groups[: threads if batch.rows.is_cpu else 1][-1].stop
        require_memory(
            at_once * trial_bytes + trials * steps * 16 * (2 * dim * dim + self.num_paths * (dim + 1)),
            batch.rows.device,
            f"lower num_particles ({self.num_particles}) or num_paths ({self.num_paths}), cut the recording into "
            "shorter trials, or use RaoBlackwellFilter",
        )
        return groups


def step_keys(seeds: Tensor, steps: int) -> Tensor:
    """Int64 keys (steps, B) of each step's random numbers, from seeds (B,)."""
    return scramble(scramble(~seeds) + indices(steps, seeds)[:, None])


def _start(dynamics: Dynamics, steps: int, lengths: Tensor, seeds: Tensor, count: int) -> History:
    """The record of `count` particles for each trial, of which only the first step's `y` and `x` are drawn."""
    keys, offsets = step_keys(seeds, steps), uniform_stream(seeds, 1, steps)[:, 0, :, 0].T
    batch, dim = len(seeds), dynamics.latent_dim
    noise = normals(keys.select(0, 0), (2, count, dim))
    states = zeros(dynamics.feedback, steps, batch, 3, count, dim)
    root = cholesky(dynamics.initial_covariance)
    initial = dynamics.initial_mean + torch.cat(noise.unbind(1), -1).to(root) @ root.T
    states[0, :, :2].copy_(torch.stack(initial.chunk(2, -1), 1))
    waits, ancestors = zeros(noise.new_empty(0, dtype=torch.int32), 2, steps, batch, count)
    weights, scores = zeros(offsets, batch, count), zeros(offsets, 2, steps, batch)
    return History(keys, offsets, inside_trials(lengths, steps).T, states, waits, ancestors, weights, *scores)


class Particles:
    """P particles for each of B trials, which write each step into their `history`, and keep their states there."""

    def __init__(self, dynamics: Dynamics, history: History, proposal: Proposal, guides: Tensor) -> None:
        self.dynamics, self.history, self.proposal, self.guides = dynamics, history, proposal, guides
        self.mark_root = cholesky(dynamics.mark_covariance)
        self.log_weights = history.weights.log_softmax(-1)
        self.clock = Clock.start(self.log_weights.shape, dynamics.window, self.log_weights.device)

    def advance(self, step: int, least_size: float) -> None:
        """Draws the `step`, having resampled the trials whose effective sample size is below `least_size`."""
        record, keys = self.history.states[step], self.history.keys[step]
        noise = normals(keys, record.shape[1:]).to(record)
        y, x, mark = record.unbind(1)
        if step:
            y, x, mark = self._resample(step, least_size)
            y, x = self._move(y, x, mark, self.guides[:, step], noise[:, :2])
        waits, mark = self._renew(y, x, mark, uniforms(~keys, y.shape[1]), noise[:, 2])
        self.clock = self.clock.begin(waits)
        self.history.waits[step].copy_(waits)
        record.copy_(torch.stack([y, x, mark], 1))

    def reweight(self, step: int, log_likelihood: Tensor) -> None:
        """Weights by the `step`'s `log_likelihood` (B, P), which counts for the trials that have not ended."""
        history, unnormalized = self.history, self.log_weights + log_likelihood
        evidence = unnormalized.logsumexp(-1)
        self.log_weights = unnormalized - evidence[:, None]
        weights = self.log_weights.exp()
        history.weights.copy_(torch.where(history.inside[step, :, None], weights, history.weights))
        history.log_evidence[step].copy_(evidence)
        history.effective_size[step].copy_(weights.square().sum(-1).reciprocal())

    def _resample(self, step: int, least_size: float) -> Sequence[Tensor]:
        """The `y`, `x` and mark (B, P, D) of the particles' ancestors at the step before."""
        history, count = self.history, self.log_weights.shape[1]
        before = history.states[step - 1].unbind(1)
        needed = history.inside[step] & (history.effective_size[step - 1] < least_size)
        ancestors = indices(count, needed)
        if not needed.is_cpu or needed.any():
            drawn = systematic(history.weights.nan_to_num(), history.offsets[step], count)
            ancestors = torch.where(needed[:, None], drawn, ancestors)
            before = tuple(take(values, ancestors) for values in before)
            self.clock = Clock._make(take(field, ancestors) for field in self.clock)
            self.log_weights = self.log_weights.masked_fill(needed[:, None], -math.log(count))
        history.ancestors[step].copy_(ancestors)
        return before

    def _move(self, y: Tensor, x: Tensor, mark: Tensor, guide: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws the next `(y, x)` from the proposal, and weights by the prior's density over the proposal's."""
        dynamics, (wait, remaining) = self.dynamics, (field.to(x)[..., None] for field in self.clock[:2])
        bridge_variance = bridge_shape(wait, remaining, x.dtype) * dynamics.bridge_variance
        prior = Transition(y + x, dynamics.latent_variance.sqrt(), x + (mark - x) / remaining, bridge_variance.sqrt())
        innovations, log_density = self.proposal.propose(prior, guide, noise)
        if log_density is not None:
            self.log_weights = self.log_weights + (standard_log_density(innovations) - log_density)
        self.clock = self.clock.tick()
        on_y, on_x = innovations.unbind(1)
        return prior.y_mean.addcmul(prior.y_deviation, on_y), prior.x_mean.addcmul(prior.x_deviation, on_x)

    def _renew(self, y: Tensor, x: Tensor, mark: Tensor, uniform: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Waits (B, P) and marks (B, P, D): new ones wherever a bridge has ended, and elsewhere 0 and the `mark`."""
        dynamics, clock, due = self.dynamics, self.clock, self.clock.remaining == 0
        drawn = due.nonzero(as_tuple=True) if due.is_cpu else ...  # a device draws for all, rather than wait
        segment, waits, marks = clock.segment[drawn] + 1, torch.empty_like(clock.wait), torch.empty_like(mark)
        mean = table_row(dynamics.mark_mean, segment) + torch.cat([y[drawn], x[drawn]], -1) @ dynamics.feedback.T
        marks[drawn] = mean + (noise[drawn][..., None, :] @ table_row(self.mark_root, segment).mT)[..., 0, :]
        waits[drawn] = draw_waits(dynamics, uniform[drawn], segment, clock.history[drawn])
        return waits * due, marks.where(due[..., None], mark)


def trace_back(history: History, seeds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draws K = `count` of the final particles, in the order of their ancestry, and follows them back to the start.

    Returns:
        Their states `(y, x, m)` (B, K, T, 3D) and paths (B, K, T). Entries past a trial's end are unspecified.
    """
    lineage = [choose_final(history.weights, seeds, count)]
    for ancestors in history.ancestors.unbind()[:0:-1]:
        lineage.append(ancestors.gather(1, lineage[-1]).long())
    index = torch.stack(lineage[::-1])
    states = torch.cat([take(values, index) for values in history.states.unbind(2)], -1)
    return states.permute(1, 2, 0, 3), take(history.waits, index).permute(1, 2, 0)


def _summarize(states: Tensor, reported: Tensor, out: Moments) -> None:
    """Fills one trial's moments from its trajectories' `states` (K, length, 3D). Only the `reported` keep their marks.

    The final states have no spread, and there are no pseudo-observations to have a likelihood.
    """
    (count, length, _), kept = states.shape, out.mean.shape[1]
    out.mean[:length] = mean = states[..., :kept].mean(0)
    offsets = (states[..., :kept] - mean).unflatten(-1, (2, -1))
    out.covariance[:length] = torch.einsum("ktsi,ktsj->tsij", offsets, offsets) / count
    out.marks[:, :length], out.final_mean[:] = states[reported, :, kept:], states[reported, -1]


def _add_statistics(dynamics: Dynamics, states: Tensor, paths: Tensor, out: Moments) -> None:
    """Fills one trial's statistics for the M-step, from `states` (K, length, 3D) and `paths` (K, length).

    The noise's are the number of noisy steps, and the sum of their squared standardised residuals.
    """
    segments, starts, count = Segments.of(paths), paths > 0, len(paths)
    out.initial_moments[:] = summed_moments(states[:, 0, : 2 * dynamics.latent_dim]) / count
    at_starts, rows = states[starts], segments.number[starts].clamp(max=len(dynamics.mark_mean) - 1)
    for row in range(int(rows.max()) + 1):
        out.event_moments[row] = summed_moments(at_starts[rows == row]) / count
    noisy_steps = torch.stack([torch.ones_like(starts), ~starts])[..., :-1].sum((1, 2))
    variance = dynamics.noise_variance
    squares = segments.kicks(states.double()).square().sum((1, 2)) / variance
    sums = torch.stack([noisy_steps[:, None].expand_as(squares), squares], 1)
    out.noise_moments[:] = torch.where(variance[:, None] > 0, sums / count, 0.0)


def _require_support(log_evidence: Tensor) -> None:
    """Raises if one of a trial's steps (T,) was impossible under every particle."""
    if (impossible := log_evidence == -math.inf).any():
        raise FloatingPointError(
            f"Every particle gives bin {int(impossible.nonzero()[0])} a probability of zero. Raise "
            "num_particles, and check that the head can produce these data."
        )
