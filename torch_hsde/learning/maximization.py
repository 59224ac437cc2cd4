"""The M-step: autograd ascent on `E[log p(z, latents | theta) | z] + log p(theta)` (Rajaei et al. 2025, A.5)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_hsde._utils.parallel import sum_rows
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import all_have_loadings
from torch_hsde.inference.fusing import fuse
from torch_hsde.learning.ascent import ascend, value_and_gradient
from torch_hsde.learning.statistics import Statistics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import WaitCounts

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
