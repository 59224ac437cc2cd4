"""Picks the code that runs: the backend for a device, and a head's own tensor code or the CPU kernels that equal it.

Before a set of Triton kernels is first used, it is compared with the torch backend on a small problem, on the very
device where it is about to run.
"""

import functools
import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde._utils.warning import warn
from torch_hsde.heads.base import Head
from torch_hsde.heads.presets import has_closed_forms
from torch_hsde.inference.backends import eager
from torch_hsde.inference.resampling import uniform_stream
from torch_hsde.inference.types import Backend, PseudoObservations, inside_trials
from torch_hsde.process.dynamics import Dynamics

if TYPE_CHECKING:
    from torch_hsde.inference.backends.numba.heads.head import FusedHead

BACKENDS = ("auto", "torch", "numba", "triton")

# The triton backend's limits. Beyond them, a state or an island's weights outgrow the registers.
TRITON_MAX_LATENT_DIM = 32
TRITON_MAX_PARTICLES = 1024  # in an island

_TRITON = "torch_hsde.inference.backends.triton"
_warn_once = functools.cache(warn)

# The check on first use.
PARTICLES = 20  # few enough that no resampling in these problems comes near a tie
_LENGTHS, _ISLANDS, _ROWS, _LAG = (12, 7), 2, 2, 4
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-8}  # of a result's largest entry
_CHANCE = 0.05  # how far two runs of a large island may differ


def select_backend(name: str, dynamics: Dynamics, particles: int = 1) -> ModuleType:
    """The module that implements `types.Backend` for `dynamics`' device, with `particles` in an island."""
    device = dynamics.feedback.device
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"The numba backend runs on the CPU, not on {device}; use backend='auto'.")
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return importlib.import_module("torch_hsde.inference.backends.numba")  # importing numba takes a while
    if name == "triton" or (name == "auto" and device.type == "cuda"):
        obstacle = _triton_obstacle(dynamics, particles)
        if obstacle is None:
            return importlib.import_module(_TRITON)
        if name == "triton":
            raise ValueError(f"The triton backend cannot run: {obstacle}. backend='auto' runs anywhere.")
        _warn_once(
            f"Using the slower torch backend, because the triton backend cannot run: {obstacle}. "
            "Pass backend='torch' to silence this warning."
        )
    return eager


def can_fuse(tensor: Tensor, backend: str) -> bool:
    """Whether CPU kernels may work on `tensor` and its like, given the name of the engine's `backend`."""
    return backend in ("auto", "numba") and tensor.is_cpu and not torch.is_grad_enabled()


def fuse(head: Head, backend: str, dtype: torch.dtype, change: Tensor | None = None) -> "FusedHead | None":
    """The `FusedHead` of a single group for beliefs in `dtype`, or None where only its own code will do."""
    if not (can_fuse(head.center, backend) and has_closed_forms(head)):
        return None
    from torch_hsde.inference.backends.numba.heads.head import FusedHead  # importing numba takes a while

    return FusedHead(head, dtype, change)


def _triton_obstacle(dynamics: Dynamics, particles: int) -> str | None:
    """Why the triton backend cannot take this job, if it cannot."""
    device, dtype = dynamics.feedback.device, dynamics.feedback.dtype
    if dynamics.latent_dim > TRITON_MAX_LATENT_DIM:
        return f"latent_dim is {dynamics.latent_dim}, and its limit is {TRITON_MAX_LATENT_DIM}"
    if particles > TRITON_MAX_PARTICLES:
        return f"islands of {particles} particles exceed its limit, {TRITON_MAX_PARTICLES} (see num_islands)"
    if failure := _import_failure():
        return failure
    triton = importlib.import_module(_TRITON)
    if device.type == "cuda":
        width, span = triton.padded_width(dynamics.latent_dim), triton.particle_span(particles)
        return _comparison_failure(triton, Variant(device, dtype, width, span, dynamics.window > 0))
    if device.type == "cpu" and triton.INTERPRETED:
        return None
    return f"it needs CUDA tensors, and the model is on {device} (call model.cuda())"


@functools.cache
def _import_failure() -> str | None:
    try:
        importlib.import_module(_TRITON)
    except Exception as error:  # a Triton that does not fit this torch can fail in any way
        return f'Triton is missing or broken ({_summary(error)}); install it with pip install "torch-hsde[cuda]"'
    return None


@functools.cache
def _comparison_failure(triton: ModuleType, variant: "Variant") -> str | None:
    """Compiles the kernels of that `variant`, and compares them with the torch backend."""
    print("torch-hsde: checking the CUDA kernels; the first run compiles them.", file=sys.stderr, flush=True)
    try:
        names = disagreements(triton, variant)
    except torch.OutOfMemoryError:
        raise  # says nothing about the kernels, so it must not be remembered
    except Exception as error:  # no C compiler, an old driver, an unsupported GPU, a read-only cache, ...
        return f"a trial run on {variant.device} failed ({_summary(error)})"
    return f"on {variant.device} it disagrees with the torch backend in {', '.join(names)}" if names else None


def _summary(error: Exception) -> str:
    """Triton's compiler quotes the source first, and gives its reason last."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[-1:]])


class Problem(NamedTuple):
    """The first four arguments of `Backend.run_filter`."""

    dynamics: Dynamics
    pseudo_obs: PseudoObservations
    lengths: Tensor
    uniforms: Tensor

    def to(self, device: torch.device, dtype: torch.dtype) -> "Problem":
        dynamics, (factor, target), lengths, uniforms = tree_map_only(Tensor, lambda tensor: tensor.to(device), self)
        return Problem(dynamics.to(dtype), PseudoObservations(factor.to(dtype), target.to(dtype)), lengths, uniforms)


def small_problem(dim: int, window: int) -> Problem:
    """Ragged trials with per-event tables, in float64 on the CPU. It leaves torch's random state alone."""
    generator = torch.Generator("cpu").manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

    def covariance(*shape: int) -> Tensor:
        root = normal(*shape, 2 * shape[-1])
        return root @ root.mT / (2 * shape[-1])

    dynamics = Dynamics(
        normal(2 * dim),
        covariance(2 * dim),
        0.1 * normal(_ROWS, dim),
        0.3 * covariance(_ROWS, dim),
        0.2 * normal(dim, 2 * dim) / dim**0.5,
        0.01 * normal(dim).exp(),
        0.01 * normal(dim).exp(),
        (0.5 * normal(_ROWS, 6)).log_softmax(-1),
        2.0 if window else 0.0,
        window,
    )
    lengths, steps = torch.tensor(_LENGTHS, device="cpu"), max(_LENGTHS)
    inside = inside_trials(lengths, steps)[..., None]
    factor = 2 * torch.linalg.cholesky(covariance(len(lengths), steps, dim)) * inside[..., None]
    pseudo_obs = PseudoObservations(factor, 3 * normal(len(lengths), steps, dim) * inside)
    return Problem(dynamics, pseudo_obs, lengths, uniform_stream(lengths, _ISLANDS, steps))


class Variant(NamedTuple):
    """What tells one set of compiled kernels from another."""

    device: torch.device
    dtype: torch.dtype
    width: int
    span: int
    repulsive: bool

    def problem(self) -> Problem:
        """A problem that runs these kernels, with some padding."""
        return small_problem(max(2, 3 * self.width // 4), 2 * self.repulsive)


def run_backend(backend: Backend, problem: Problem, particles: int) -> dict[str, Tensor]:
    """Everything that a backend computes, by name."""
    dynamics, pseudo_obs, lengths, _ = problem
    genealogy = backend.run_filter(*problem, particles, _LAG)
    last = genealogy.log_evidence.shape[1] * particles - 1
    paths = backend.trace_paths(genealogy, lengths, lengths.new_tensor([0, last]).expand(len(lengths), -1))
    moments = backend.smooth(dynamics, pseudo_obs, lengths, paths, statistics=True)
    return {
        "log_evidence": genealogy.log_evidence,
        "effective_size": genealogy.effective_size,
        "paths": paths,
        "event_probability": eager.event_probability(genealogy, lengths, _LAG),
        **moments._asdict(),
    }


def disagreements(backend: ModuleType, variant: Variant) -> list[str]:
    """The names of the results in which `backend` differs from the torch backend."""
    problem = variant.problem()
    moved = problem.to(variant.device, variant.dtype)
    # Float64 on the CPU, so that the reference depends neither on the device nor on the user's TF32 setting.
    expected, actual = run_backend(eager, problem, PARTICLES), run_backend(backend, moved, PARTICLES)
    names = [name for name in expected if not _close(actual[name], expected[name], _TOLERANCE[variant.dtype])]
    if variant.span > backend.particle_span(PARTICLES):
        # Among so many particles, rounding changes some ancestor, after which only averages agree.
        evidence = backend.run_filter(*moved, variant.span, _LAG).log_evidence
        if not _close(evidence, eager.run_filter(*problem, variant.span, _LAG).log_evidence, _CHANCE):
            names.append("log_evidence of a large island")
    return names


def _close(actual: Tensor, expected: Tensor, tolerance: float) -> bool:
    return bool((actual.cpu() - expected).abs().max() <= tolerance * expected.abs().max())
