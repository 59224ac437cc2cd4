"""The M-step: autograd ascent on `E[log p(z, latents | theta) | z] + log p(theta)` (Rajaei et al. 2025, A.5).

What the M-step needs to know about the latent process, in a form that adds up over trials.

Preconditioned L-BFGS ascent on autograd gradients.

`torch.optim.LBFGS` takes no preconditioner. With the inverse Fisher information as one, the first step is
Newton's, and a few steps do what would otherwise take hundreds.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_hsde._utils.parallel import sum_rows
from torch_hsde._utils.parameters import Preconditioner
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import all_have_loadings
from torch_hsde.inference.engine import Estimate
from torch_hsde.inference.fusing import fuse
from torch_hsde.inference.variational import Belief
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import WaitCounts, count_waits, segment_waits


def add_up(sums: Sequence[Any]) -> Any:
    """Named tuples of tensors, added field by field; None stays None."""
    if len(sums) == 1:
        return sums[0]
    return sums[0] and sums[0]._make(torch.stack(field).sum(0) for field in zip(*sums, strict=True))


class Statistics(NamedTuple):
    """Float64 sums over trials, in the process's own units.

    Attributes:
        initial: (1, 1 + 2D, 1 + 2D) moments of `(1, y, x)` at step 0.
        marks: (E, 1 + 3D, 1 + 3D) moments of `(1, y, x, m)` where segments start.
        noise: (2, 2, D) for `y` and `x`, an effective count and a sum of squares.
        latents: (1 + D, 1 + D) moments of `(1, y)` over the steps that hold data, scaled up to all steps.
        log_evidence: (1,).
        wait_counts: (E', N); see `WaitCounts`.
        wait_relief: (E', N).
    """

    initial: Tensor
    marks: Tensor
    noise: Tensor
    latents: Tensor
    log_evidence: Tensor
    wait_counts: Tensor
    wait_relief: Tensor

    @staticmethod
    def of(process: LatentProcess, estimate: Estimate, marginals: Belief, observed: Tensor) -> "Statistics":
        """`marginals` are those of the N rows, and `observed` (N,) says which of them hold any data."""
        moments, dynamics = estimate.moments, process.dynamics(torch.float64)
        # The fixed point q <- q sum(q u^2) / sum(q N) moves much faster than plain EM's, and ends where it does.
        noise = moments.noise_moments.sum(0)
        noise[:, 1] *= torch.stack([dynamics.latent_variance, dynamics.bridge_variance])
        # Far from any data the latents can grow without bound, and must not set the reported scale.
        if observed.any() and not observed.all():
            marginals = Belief._make(part[observed] for part in marginals)
        extended = pad(marginals.mean.double(), (1, 0), value=1.0)
        latents = extended.T @ extended + pad(marginals.covariance.sum(0).double(), (1, 0, 1, 0))
        if len(extended) < len(observed):
            latents = latents / len(extended) * len(observed)
        return Statistics(
            moments.initial_moments.sum(0, keepdim=True),
            moments.event_moments.sum(0),
            noise,
            latents,
            estimate.log_evidence.sum(0, keepdim=True),
            *count_waits(dynamics, segment_waits(estimate.paths)),
        )

    @staticmethod
    def empty(process: LatentProcess) -> "Statistics":
        dim, waits = process.dim, (len(process.waits.log_mean), process.waits.support())
        marks = (len(process.marks.mean), 1 + 3 * dim, 1 + 3 * dim)
        shapes = [(1, 1 + 2 * dim, 1 + 2 * dim), marks, (2, 2, dim), (1 + dim, 1 + dim), (1,), waits, waits]
        return Statistics._make(process.basis.new_zeros(shape, dtype=torch.float64) for shape in shapes)

    def blend(self, newer: "Statistics", share: float) -> "Statistics":
        """A running average. The tables of waits widen to the wider of the two, less any tail that has faded."""
        blended = []
        for old, new in zip(self, newer, strict=True):
            width = max(old.shape[-1], new.shape[-1])
            blended.append(pad(old, (0, width - old.shape[-1])).lerp(pad(new, (0, width - new.shape[-1])), share))
        width = max(newer.wait_counts.shape[-1], int((blended[-2].sum(0) > 1e-9).nonzero().max()) + 1)
        return Statistics._make([*blended[:-2], *(table[:, :width] for table in blended[-2:])])


# Returns the objective's value followed by its flattened gradient by the given parameters, in float64.
Evaluation = Callable[[list[Tensor]], Tensor]

_MOST_HALVINGS = 20


def value_and_gradient(objective: Callable[[], Tensor], parameters: list[Tensor]) -> Tensor:
    """An `Evaluation` of a scalar function."""
    with torch.set_grad_enabled(bool(parameters)):
        value = objective()
        gradients = [torch.zeros_like(parameter) for parameter in parameters]
        if value.requires_grad:
            gradients = list(torch.autograd.grad(value, parameters, materialize_grads=True))
    return torch.cat([part.detach().double().flatten() for part in (value, *gradients)])


class _Flattened:
    """A module's learned parameters as one float64 vector."""

    def __init__(self, module: nn.Module, skipped: Collection[str]) -> None:
        self.named = {
            name: part for name, part in module.named_parameters() if part.requires_grad and name not in skipped
        }
        self.parameters: list[Tensor] = list(self.named.values())

    def join(self, parts: dict[str, Tensor] | dict[str, nn.Parameter]) -> Tensor:
        return torch.cat([parts[name].detach().double().flatten() for name in self.named])

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = vector.split([part.numel() for part in self.parameters])
        return {name: piece.view(part.shape) for (name, part), piece in zip(self.named.items(), pieces, strict=True)}

    def assign(self, vector: Tensor) -> None:
        for name, piece in self.split(vector).items():
            self.named[name].copy_(piece)


def _direction(
    gradient: Tensor, memory: list[tuple[Tensor, Tensor]], first_guess: Callable[[Tensor], Tensor]
) -> Tensor:
    """The two-loop recursion, over pairs of a step and the fall in the gradient along it."""
    shares = []
    for step, fall in reversed(memory):
        shares.append(step @ gradient / (step @ fall))
        gradient = gradient - shares[-1] * fall
    direction = first_guess(gradient)
    for (step, fall), share in zip(memory, reversed(shares), strict=True):
        direction = direction + (share - fall @ direction / (step @ fall)) * step
    return direction


@torch.no_grad()
def ascend(
    module: nn.Module,
    evaluate: Evaluation,
    preconditioner: Preconditioner | None,
    steps: int,
    tolerance: float,
    damping: float = 1.0,
    skipped: Collection[str] = (),
) -> None:
    """Raises an objective by changing the module's parameters that require gradients. It never lowers it.

    Args:
        module: whose parameters change.
        evaluate: the objective. Every decision follows from its result, so processes that share it stay in step.
        preconditioner: approximates the inverse of minus the Hessian.
        steps: the most steps to take.
        tolerance: stops when a step promises less than this.
        damping: the share of the way that the parameters finally move.
        skipped: the names of parameters to leave alone.
    """
    flat = _Flattened(module, skipped)
    if not flat.parameters:
        return
    memory: list[tuple[Tensor, Tensor]] = []

    def first_guess(gradient: Tensor) -> Tensor:
        if preconditioner is not None:
            return flat.join(preconditioner(flat.split(gradient)))
        if memory:
            return gradient * (memory[-1][0] @ memory[-1][1]) / memory[-1][1].square().sum()
        return 0.1 * gradient / gradient.abs().max().clamp(min=1e-30)

    start = position = flat.join(flat.named)
    current = evaluate(flat.parameters)
    if not current.isfinite().all():
        raise FloatingPointError(f"The objective of {type(module).__name__} or its gradient is not finite.")
    for left in reversed(range(steps)):
        direction = _direction(current[1:], memory, first_guess)
        slope = float(direction @ current[1:])
        if not slope > 2 * tolerance:
            break
        for halvings in range(_MOST_HALVINGS):
            share = math.ldexp(1, -halvings)
            flat.assign(position + share * direction)
            trial = evaluate(flat.parameters if left else [])  # the last step needs no gradient
            improved = bool(trial.isfinite().all() and trial[0] >= current[0] + 0.1 * share * slope)
            if improved or share * slope < tolerance:
                break
        if not improved:
            break
        step = share * direction
        if left and step @ (fall := current[1:] - trial[1:]) > 1e-8 * share * slope:
            memory.append((step, fall))
        position, current = position + step, trial
    flat.assign(torch.lerp(start, position, damping))


# Adds a tensor up over the processes that train together.
Total = Callable[[Tensor], Tensor]

TOLERANCE = 1e-3  # nats


def alone(values: Tensor) -> Tensor:
    """The `Total` of a single process."""
    return values


def in_total(total: Total, sums: Any) -> Any:
    """A named tuple of float64 `sums` over all processes. One exchange serves them all, since each costs a wait."""
    if total is alone:
        return sums
    joined = total(torch.cat([part.flatten() for part in sums])).split([part.numel() for part in sums])
    return sums._make(own.view_as(part) for own, part in zip(joined, sums, strict=True))


def maximize_part(part: Any, statistics: Any, steps: int = 10, tolerance: float = TOLERANCE) -> None:
    """Fits one part of the process, which has an `objective` and a `preconditioner` of its statistics.

    A part may also have a method `solve`, which goes straight to the maximum, and says whether it could.
    """
    learns = any(parameter.requires_grad for parameter in part.parameters())
    if learns and not (hasattr(part, "solve") and part.solve(statistics)):
        evaluate = partial(value_and_gradient, partial(part.objective, statistics))
        ascend(part, evaluate, part.preconditioner(statistics), steps, tolerance)


@torch.no_grad()
def maximize_process(process: LatentProcess, statistics: Statistics) -> None:
    maximize_part(process.initial, statistics.initial)
    maximize_part(process.marks, statistics.marks)
    process.marks.learn_prior()
    maximize_part(process.latent_noise, statistics.noise[0], tolerance=1e-6)
    maximize_part(process.bridge_noise, statistics.noise[1], tolerance=1e-6)
    maximize_part(process.waits, WaitCounts(statistics.wait_counts, statistics.wait_relief))
    process.waits.constrain()


@torch.no_grad()
def maximize_head(
    head: Head,
    rows: Sequence[Tensor],
    weight: float = 1.0,
    damping: float = 1.0,
    total: Total = alone,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
    backend: str = "auto",
) -> None:
    """Fits the head.

    Args:
        head: that of one group of channels.
        rows: observations (N, M), and the mean (N, D) and covariance (N, D, D) of `y` in users' coordinates.
        weight: how many rows of the training set each of these stands for.
        damping: the share of the way to move; below 1 for a mini-batch.
        total: adds up over processes.
        steps: the most ascent steps. By default few, since the next E-step moves the target anyway.
        tolerance: in nats.
        backend: the name of the engine's.
    """
    if not any(parameter.requires_grad for parameter in head.parameters()):
        return

    def over_rows(function: Callable[..., Tensor], row_size: int) -> Tensor:
        return weight * total(sum_rows(function, *rows, row_size=row_size))

    def evaluate(parameters: list[Tensor]) -> Tensor:
        def piece(*part: Tensor) -> Tensor:
            return value_and_gradient(lambda: head.objective(*part).double().sum(), parameters)

        return over_rows(piece, head.row_size) + value_and_gradient(head.log_prior, parameters)

    def evaluate_fused(parameters: list[Tensor]) -> Tensor:
        now = fused if known else fuse(head, backend, rows[1].dtype)
        assert now is not None
        if not parameters:
            return over_rows(now.objective, now.row_size) + head.log_prior()
        sums = known.pop() if known else over_rows(now.objective_and_sums, now.row_size)
        return value_and_gradient(lambda: now.tangent(sums) + head.log_prior(), parameters)

    one_step = all_have_loadings(head) and (steps or (1 if damping < 1 else head.ascent_steps)) == 1
    fused, skipped, known = fuse(head, backend, rows[1].dtype), head.fitted_apart(), []
    if fused is None:
        curvature = over_rows(head.curvature, head.row_size)
    elif one_step and fused.curved is None:
        known.append(over_rows(partial(fused.objective_and_sums, curvature=True), fused.row_size))
        curvature = fused.unpack_curvature(known[0])
    else:
        curvature = fused.unpack_curvature(over_rows(fused.curvature, fused.row_size))
    # A single step is taken under the loadings' earlier uncertainty, so that one pass serves it and the curvature.
    earlier = head.get_buffer("row_covariance").clone() if one_step else None
    preconditioner = head.begin_ascent(curvature, damping)
    # One Newton step is linear in a mini-batch's gradient, so its noise averages out; a full maximum is not.
    steps = steps or (1 if damping < 1 and preconditioner is not None else head.ascent_steps)
    # The kernels have no gradient by the loadings beneath a curve. Unless that is frozen, it fits them itself.
    covered = fused and (fused.curved is None or "weight" in skipped)
    with nullcontext() if earlier is None else _holding(head.get_buffer("row_covariance"), earlier):
        ascend(head, evaluate_fused if covered else evaluate, preconditioner, steps, tolerance, damping, skipped)


@contextmanager
def _holding(buffer: Tensor, values: Tensor) -> Iterator[None]:
    own = buffer.clone()
    buffer.copy_(values)
    try:
        yield
    finally:
        buffer.copy_(own)
