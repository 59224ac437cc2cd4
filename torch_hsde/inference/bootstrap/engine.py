"""The paper's engine (Rajaei et al. 2025): a bootstrap particle filter (Gordon, Salmond and Smith 1993).

Every particle carries a value of every latent, and its weight gains `p(z | y) p(step) / proposal(step)` in each bin.

Posterior moments and the M-step's statistics, as averages over one trial's sampled trajectories.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import own_threads, parallel_map
from torch_hsde._utils.parameters import check_count, check_positive
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counted_once
from torch_hsde.inference.batch import Batch, with_drive
from torch_hsde.inference.bootstrap import filtering
from torch_hsde.inference.engine import Engine, Estimate, Training, observe
from torch_hsde.inference.proposals import GuidedProposal, PriorProposal, Proposal
from torch_hsde.inference.types import Moments
from torch_hsde.process.dynamics import Dynamics, bridge_shape
from torch_hsde.process.latent import LatentProcess


def summarize(
    dynamics: Dynamics, states: Tensor, paths: Tensor, reported: Tensor, steps: int, statistics: bool
) -> Moments:
    """One trial's moments, without their batch axis.

    Args:
        dynamics: the parameters.
        states: (K, length, 3D) `(y, x, m)`.
        paths: (K, length).
        reported: the indices of the trajectories whose marks and final states are kept.
        steps: the length to pad to.
        statistics: whether the M-step will follow.
    """
    (count, length, _), dim = states.shape, dynamics.latent_dim
    mean = states[..., : 2 * dim].mean(0)
    offsets = (states[..., : 2 * dim] - mean).unflatten(-1, (2, dim))
    covariance = torch.einsum("ktsi,ktsj->tsij", offsets, offsets) / count
    final, padding = states[reported, -1], steps - length
    initial = final.new_zeros(1 + 2 * dim, 1 + 2 * dim, dtype=torch.float64)
    events, noise = (initial.new_zeros(len(dynamics.mark_mean), 1 + 3 * dim, 1 + 3 * dim), initial.new_zeros(2, 2, dim))
    if statistics:
        initial = _scatter(states[:, 0, : 2 * dim]) / count
        starts = paths > 0
        at_starts, rows = states[starts], (starts.cumsum(1)[starts] - 1).clamp(max=len(events) - 1)
        for row in range(int(rows.max()) + 1):
            events[row] = _scatter(at_starts[rows == row]) / count
        noise = _noise_moments(dynamics, states, paths)
    return Moments(
        pad(mean, (0, 0, 0, padding)),
        pad(covariance, (0, 0, 0, 0, 0, 0, 0, padding)),
        pad(states[reported, :, 2 * dim :], (0, 0, 0, padding)),
        initial.new_zeros(len(reported)),  # there are no pseudo-observations to have a likelihood
        final,
        final.new_zeros(len(reported), 3 * dim, 3 * dim),
        initial,
        events,
        noise,
    )


def _scatter(values: Tensor) -> Tensor:
    """The float64 sum (1 + n, 1 + n) of `v v'` for `v = (1, value)`, over `values` (N, n)."""
    extended = pad(values.double(), (1, 0), value=1.0)
    return extended.T @ extended


def _noise_moments(dynamics: Dynamics, states: Tensor, paths: Tensor) -> Tensor:
    """(2, 2, D): for `y` and for `x`, the number of noisy steps and their squared standardised residuals."""
    step = torch.arange(paths.shape[1], device=paths.device)
    start = (step * (paths > 0)).cummax(1).values
    wait = paths.gather(1, start)[:, :-1, None]
    remaining = wait - (step - start)[:, :-1, None]
    shape = bridge_shape(wait, remaining, torch.float64)
    (y, x, mark), (next_y, next_x, _) = (part.double().chunk(3, -1) for part in (states[:, :-1], states[:, 1:]))
    residuals = next_y - y - x, next_x - x - (mark - x) / remaining
    variances = dynamics.latent_variance.double().expand_as(y), shape * dynamics.bridge_variance
    sums = []
    for residual, variance in zip(residuals, variances, strict=True):
        noisy = variance > 0
        squares = torch.where(noisy, residual.square() / variance, 0.0)
        sums.append(torch.stack([noisy.sum((0, 1)), squares.sum((0, 1))]))
    return torch.stack(sums) / len(paths)


_PROPOSALS = {"prior": PriorProposal, "guided": GuidedProposal}
_CPU_PARTICLES = 2**14  # over the trials that run together: enough to hide the interpreter, and still cached
_GROUP_BYTES = 2**31
_LEAST_TRAJECTORIES, _PARTICLES_PER_TRAJECTORY = 1024, 16
_COLLAPSED_SIZE = 1.5  # an effective sample size below this is one particle


class _Trial(NamedTuple):
    """One trial's part of an `Estimate`, and how degenerate it is.

    Attributes:
        collapsed_steps: those at which one particle held the weight.
        shared_steps: the leading ones at which all trajectories are the same.
    """

    moments: Moments
    paths: Tensor
    event_probability: Tensor
    log_evidence: Tensor
    effective_size: Tensor
    collapsed_steps: int
    shared_steps: int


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
        dynamics, frame = process.dynamics(observe(process, head).dtype), process.frame
        groups = self._groups(dynamics, batch)
        rows = counted_once(head, batch.rows)
        # The drive travels with each step's observations, as further columns.
        rows = rows if batch.drive is None else torch.cat([rows, batch.drive], 1)
        z, guides = batch.unpack(rows, math.nan), self.proposal.prepare(process, head, batch)
        seeds, lengths, steps = batch.seeds(head, seed), batch.lengths.tolist(), z.shape[1]
        count = self.num_trajectories
        reported = (2 * torch.arange(self.num_paths, device=z.device) + 1) * count // (2 * self.num_paths)

        def likelihood(observation: Tensor, y: Tensor) -> Tensor:
            if batch.drive is not None:
                observation, drive = observation.split(head.num_channels, 1)
                y = y + drive[:, None].nan_to_num().to(y)
            return head.log_likelihood(observation, frame.points(y))

        def run(group: slice) -> list[_Trial]:
            longest = max(lengths[group])
            inputs = z[group, :longest], batch.lengths[group], seeds[group]
            common = dynamics, likelihood, *inputs, self.num_particles, self.resample_below
            if z.device.type == "cpu" and type(self.proposal) is PriorProposal:
                from torch_hsde.inference.bootstrap import fused  # importing numba takes a while

                history = fused.run_filter(*common)
            else:
                history = filtering.run_filter(*common, self.proposal, guides[group])
            trajectories, trials = filtering.trace_back(history, seeds[group], count), []
            for index, length in enumerate(lengths[group]):
                states, paths = (part[index, :, :length] for part in trajectories)
                evidence, size = history.log_evidence[:length, index], history.effective_size[:length, index]
                _require_support(evidence)
                trials.append(
                    _Trial(
                        summarize(dynamics, states, paths, reported, steps, training is not None),
                        pad(paths[reported], (0, steps - length)),
                        pad((paths > 0).sum(0).double() / count, (0, steps - length)),
                        evidence.sum(),
                        size.mean(),
                        int((size < _COLLAPSED_SIZE).sum()),
                        int((states[0] == states[-1]).all(-1).sum()),  # the least related two
                    )
                )
            return trials

        trials = [trial for part in parallel_map(run, groups, z.device.type == "cpu") for trial in part]
        _warn_if_collapsed(trials, training is not None)
        moments, *rest = zip(*(trial[:5] for trial in trials), strict=True)
        paths, probability, log_evidence, effective_size = map(torch.stack, rest)
        stacked = Moments._make(torch.stack(parts) for parts in zip(*moments, strict=True))
        return Estimate(with_drive(batch, stacked), paths, probability, log_evidence, effective_size)

    def _groups(self, dynamics: Dynamics, batch: Batch) -> list[slice]:
        """The trials that run together, having checked that they fit in memory."""
        (trials, steps), dim, device = batch.inside.shape, dynamics.latent_dim, batch.rows.device
        state = 3 * dim * dynamics.feedback.dtype.itemsize + 8
        repelling = dynamics.wait_log_prob.shape[1] * dynamics.window
        working = 32 * (batch.rows.shape[1] + repelling + dim * dim + 8 * dim)
        summary = 2 * state + 64 * dim + 48
        each = self.num_particles * (steps * state + working) + self.num_trajectories * steps * summary
        size = _GROUP_BYTES // each
        if device.type == "cpu":
            size = min(size, _CPU_PARTICLES // self.num_particles)
        size = max(1, size)
        with own_threads() as threads:
            at_once = min(trials, size * (threads if device.type == "cpu" else 1))
        require_memory(
            at_once * each + trials * steps * 16 * (2 * dim * dim + self.num_paths * (dim + 1)),
            device,
            f"lower num_particles ({self.num_particles}) or num_paths ({self.num_paths}), cut the recording into "
            "shorter trials, or use RaoBlackwellFilter",
        )
        return [slice(first, first + size) for first in range(0, trials, size)]


def _require_support(log_evidence: Tensor) -> None:
    """Raises if one of a trial's steps (T,) was impossible under every particle."""
    if (impossible := log_evidence == -math.inf).any():
        raise FloatingPointError(
            f"Every particle gives bin {int(impossible.nonzero()[0])} a probability of zero. Raise "
            "num_particles, and check that the head can produce these data."
        )


def _warn_if_collapsed(trials: list[_Trial], training: bool) -> None:
    # Without counts in the text, Python shows each warning once rather than in every epoch.
    if any(trial.collapsed_steps for trial in trials):
        warnings.warn(
            "The bootstrap filter collapsed: at some step one particle held nearly all the weight, so it may "
            "have lost the signal. Raise num_particles, sigma_x or sigma_y, or use RaoBlackwellFilter.",
            stacklevel=2,
        )
    elif not training and any(trial.shared_steps for trial in trials):  # EM can learn from a single draw
        warnings.warn(
            "The bootstrap filter's trajectories collapsed onto one ancestor, so early bands have no width. "
            "Raise num_particles, or get bands for the sampled times from model(z, events=posterior.events).",
            stacklevel=2,
        )
