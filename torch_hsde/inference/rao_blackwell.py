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
from torch_hsde.heads.arrays import indices
from torch_hsde.heads.base import Head
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import BACKENDS, select_backend
from torch_hsde.inference.batch import Batch, without_drive
from torch_hsde.inference.engine import Engine, Estimate, Training, observe
from torch_hsde.inference.resampling import choose_final, uniform_stream
from torch_hsde.inference.types import Backend, Genealogy
from torch_hsde.inference.variational import Belief, converge_pseudo_obs, typical_wait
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
        self,
        process: LatentProcess,
        head: Head,
        batch: Batch,
        seed: int,
        training: Training | None = None,
        dtype: torch.dtype | None = None,
    ) -> Estimate:
        """It filters in `dtype`, which is by default the process's, or else in float64 where that will not do."""
        observer = observe(process, head, self.backend).fixed()
        effort, lengths = self.effort(process.dim, training), batch.lengths

        def choose_backend(dynamics: Dynamics) -> Backend:
            backend = select_backend(self.backend, dynamics, effort.particles)
            _check_memory(batch, dynamics, effort, fused=backend is not eager)
            return backend

        known, passes = training[1:] if training else (None, None)
        converged = converge_pseudo_obs(process, observer, batch, choose_backend, known, dtype, passes)
        dynamics, backend, _, pseudo_obs = converged
        seeds, lag = batch.seeds(head, seed), _lag(dynamics, effort.particles)
        uniforms = uniform_stream(seeds, effort.islands, batch.inside.shape[1])
        genealogy = backend.run_filter(
            dynamics, without_drive(batch, pseudo_obs), lengths, uniforms, effort.particles, lag
        )
        votes = _island_votes(genealogy, lengths)
        final_weights = genealogy.weights[indices(len(lengths), lengths), :, (lengths - 1) // lag]
        chosen = choose_final((votes[..., None] * final_weights).flatten(1), seeds, effort.paths)
        paths = backend.trace_paths(genealogy, lengths, chosen)
        probability = (votes[..., None] * eager.event_probability(genealogy, lengths, lag)).sum(1)
        log_evidence = genealogy.log_evidence.logsumexp(1) - math.log(effort.islands)
        effective_size = genealogy.effective_size.sum(1)
        del genealogy, uniforms

        moments, pseudo_obs, anchor, following, gain = observer.smooth(
            batch, converged, paths, training is not None, passes
        )
        log_evidence = log_evidence + gain + observer.evidence_gap(batch, pseudo_obs, Belief.of(batch, moments))
        is_float32 = dynamics.feedback.dtype != torch.float64
        estimate = Estimate(moments, paths, probability, log_evidence, effective_size, is_checked=is_float32)
        if is_float32 and not estimate.is_sound():  # long gaps can outgrow it
            return self.forward(process, head, batch, seed, training, torch.float64)
        if training is None:
            return estimate._replace(anchor=anchor)
        return estimate._replace(belief=following, pseudo_obs=pseudo_obs)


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


def _check_memory(batch: Batch, dynamics: Dynamics, effort: Effort, fused: bool) -> None:
    dim, itemsize = dynamics.latent_dim, dynamics.feedback.itemsize
    (trials, steps), particles = batch.inside.shape, effort.islands * effort.particles
    genealogy = 9 * particles + 64 * effort.islands
    results = itemsize * (10 * dim * dim + effort.paths * (dim + 6))
    state = (3 * dim + 1) ** 2 * itemsize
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
    if isinstance(engine, RaoBlackwellFilter) and engine.backend == "triton" and device.type == "cpu":
        engine = copy.copy(engine)
        engine.backend = "auto"
    return engine
