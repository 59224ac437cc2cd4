"""The default engine: a Rao-Blackwellised particle filter (Doucet, de Freitas, Murphy and Russell 2000).

`p(y, times | z) = p(times | z) p(y | times, z)`: particles sample the inducing points' times, and given those a Kalman
filter in each is exact. Particles run in independent islands (Verge, Dubarry, Del Moral and Moulines 2015).
"""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parameters import check_choice, check_count
from torch_hsde.heads.base import Head
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import BACKENDS, select_backend
from torch_hsde.inference.batch import Batch, without_drive
from torch_hsde.inference.engine import Engine, Estimate, Training, backend_of, observe
from torch_hsde.inference.resampling import scramble, systematic, uniform_stream
from torch_hsde.inference.types import Backend, Genealogy
from torch_hsde.inference.variational import Anchor, converge_pseudo_obs, typical_wait
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess

_TRAINING_PATH_STEPS = 2000  # training samples enough paths to cover about this many steps
_UNTEMPERED_STEPS = 20


class Effort(NamedTuple):
    islands: int
    particles: int  # in each island
    paths: int


class RaoBlackwellFilter(Engine):
    """Samples event times with independent islands of particles, and integrates out everything else.

    The paths of one particle filter share their early history. Islands do not, so the reported mixture is as
    diverse at a trial's start as at its end, and an island that loses the signal is outvoted.

    Args:
        num_particles: for each trial, over all islands. By default 256; twice that up to 4 latent dimensions
            and four times up to 2, where they are cheap and event times matter most; fewer while training.
        num_islands: by default 8; fewer below 256 particles, and more above 1,300.
        num_paths: event sequences to smooth along and report; by default one for every 32 particles, at least 8.
        backend: "auto", "torch", "numba" (CPU) or "triton" (CUDA).

    Example:
        >>> quick = HSDE(model.head, dt=0.02, engine=RaoBlackwellFilter(num_particles=16, num_paths=1))
        >>> quick(spikes).events.count.shape
        torch.Size([8, 1])
    """

    def __init__(
        self,
        num_particles: int | None = None,
        num_islands: int | None = None,
        num_paths: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        check_choice("backend", backend, *BACKENDS)
        self.num_particles = None if num_particles is None else check_count("num_particles", num_particles)
        self.num_islands = None if num_islands is None else check_count("num_islands", num_islands)
        self.num_paths = None if num_paths is None else check_count("num_paths", num_paths)
        self.backend = backend

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("num_particles", "num_islands", "num_paths", "backend")}

    def effort(self, dim: int, training: Training | None = None) -> Effort:
        total = self.num_particles or (1024 if dim <= 2 else 512 if dim <= 4 else 256)
        islands, paths = max(1, min(8, total // 32), int(math.sqrt(total) / 4)), max(8, total // 32)
        if training is not None and self.num_particles is None:
            # The M-step averages over the whole training set, and with it the Monte Carlo error.
            islands = paths = next((n for n in (1, 2, 4) if n * training.total_steps >= _TRAINING_PATH_STEPS), 8)
            total = islands * total // (16 if islands == 1 else 8)
        islands = min(self.num_islands or islands, total)
        return Effort(islands, -(-total // islands), self.num_paths or paths)

    def forward(
        self, process: LatentProcess, head: Head, batch: Batch, seed: int, training: Training | None = None
    ) -> Estimate:
        dtype = observe(process, head).dtype
        estimate = self._estimate(process, head, batch, seed, training, dtype)
        if dtype == torch.float64 or estimate.is_sound():
            return estimate._replace(is_checked=dtype != torch.float64)
        return self._estimate(process, head, batch, seed, training, torch.float64)  # long gaps can outgrow float32

    def _estimate(
        self, process: LatentProcess, head: Head, batch: Batch, seed: int, training: Training | None, dtype: torch.dtype
    ) -> Estimate:
        observer = observe(process, head, self.backend).fixed()
        effort, lengths = self.effort(process.dim, training), batch.lengths

        def choose_backend(dynamics: Dynamics) -> Backend:
            backend = select_backend(self.backend, dynamics, effort.particles)
            _check_memory(batch, process.dim, effort, dynamics.feedback.dtype, fused=backend is not eager)
            return backend

        known, passes = training[1:] if training else (None, None)
        dynamics, backend, belief, pseudo_obs = converge_pseudo_obs(
            process, observer, batch, choose_backend, known, dtype, passes
        )
        seeds, lag = batch.seeds(head, seed), _lag(dynamics, effort.particles)
        uniforms = uniform_stream(seeds, effort.islands, batch.inside.shape[1])
        genealogy = backend.run_filter(
            dynamics, without_drive(batch, pseudo_obs), lengths, uniforms, effort.particles, lag
        )
        votes = _island_votes(genealogy, lengths)
        paths = backend.trace_paths(genealogy, lengths, _choose(genealogy, votes, lengths, lag, seeds, effort.paths))
        probability = (votes[..., None] * backend.event_probability(genealogy, lengths, lag)).sum(1)
        log_evidence = genealogy.log_evidence.logsumexp(1) - math.log(effort.islands)
        effective_size = genealogy.effective_size.sum(1)
        del genealogy, uniforms

        moments, pseudo_obs, following, gain, marginals = observer.smooth(
            batch, dynamics, backend, belief, pseudo_obs, paths, statistics=training is not None, passes=passes
        )
        log_evidence = log_evidence + gain + observer.evidence_gap(batch, pseudo_obs, marginals)
        estimate = Estimate(moments, paths, probability, log_evidence, effective_size)
        if training is not None:
            return estimate._replace(belief=following, pseudo_obs=pseudo_obs, marginals=marginals)
        return estimate._replace(belief=following and Anchor.after(batch, belief, following, gain))


def _lag(dynamics: Dynamics, particles: int) -> int:
    """The steps after which an event's probability is read off: before the particles' ancestry has merged."""
    return max(8, round(typical_wait(dynamics) * max(1, math.log2(particles / 32) / 2)))


def _island_votes(genealogy: Genealogy, lengths: Tensor) -> Tensor:
    """Weights (B, I) of the islands: their evidence, tempered because its Monte Carlo error grows with time.

    Untempered, one island would win every long trial by chance. Only the evidence near a step bears on that
    step, so each island gets the average of a short stretch. With more particles the islands' evidence
    agrees and the tempering has no effect, so the estimate stays consistent.
    """
    temper = (_UNTEMPERED_STEPS / lengths.double()).clamp(max=1)
    return (genealogy.log_evidence.nan_to_num(-1e300) * temper[:, None]).softmax(1)


def _choose(genealogy: Genealogy, votes: Tensor, lengths: Tensor, lag: int, seeds: Tensor, count: int) -> Tensor:
    """`count` final particles (B, count) of each trial, over all its islands."""
    final = genealogy.weights[torch.arange(len(lengths), device=lengths.device), :, (lengths - 1) // lag]
    weights = (votes[..., None] * final.nan_to_num()).flatten(1)
    return systematic(weights, uniform_stream(scramble(seeds), 1, 1)[:, 0, 0, 0], count)


def _check_memory(batch: Batch, dim: int, effort: Effort, dtype: torch.dtype, fused: bool) -> None:
    (trials, steps), particles = batch.inside.shape, effort.islands * effort.particles
    genealogy = 9 * particles + 64 * effort.islands
    results = dtype.itemsize * (10 * dim * dim + effort.paths * (dim + 6))
    state = (3 * dim + 1) ** 2 * dtype.itemsize
    # The torch backend copies all islands' states several times in a step, and its smoother keeps every step's.
    states = 2 * effort.particles if fused else max(7 * particles, 3 * effort.paths * steps)
    require_memory(
        trials * (steps * (genealogy + results) + states * state),
        batch.rows.device,
        f"lower num_particles ({particles}), num_paths ({effort.paths}) or latent_dim ({dim}), pass fewer trials at "
        "once (batch_size), or use a larger bin_size",
    )


def for_device(engine: Engine, device: torch.device) -> Engine:
    """`engine`, or where its backend is for a GPU and `device` is the CPU, a copy that chooses its own."""
    if backend_of(engine) != "triton" or device.type != "cpu":
        return engine
    own: Any = copy.copy(engine)
    own.backend = "auto"
    return own
