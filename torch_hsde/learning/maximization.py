"""The M-step: autograd ascent on `E[log p(z, latents | theta) | z] + log p(theta)` (Rajaei et al. 2025, A.5).

A head, the waits and the noises define only that objective and a preconditioner, and `ascend` fits them all. Two
shortcuts save enough time to stay, and are tested against autograd: least squares for the initial state and the marks,
and on the CPU a fused kernel for a built-in head's objective and gradient.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_hsde._utils.parallel import sum_rows
from torch_hsde._utils.parameters import Preconditioner
from torch_hsde.heads.arrays import join_flat, split_like
from torch_hsde.heads.base import Head
from torch_hsde.inference.backends.selection import fuse
from torch_hsde.inference.engine import Estimate
from torch_hsde.inference.kalman import summed_moments
from torch_hsde.inference.variational import Belief
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import WaitCounts, count_waits, segment_waits

TOLERANCE = 1e-3  # nats
_MOST_HALVINGS = 20

# Adds a tensor up over the processes that train together.
Total = Callable[[Tensor], Tensor]


def alone(values: Tensor) -> Tensor:
    """The `Total` of a single process."""
    return values


def in_total(total: Total, sums: Any) -> Any:
    """A named tuple of float64 `sums` over all processes. One exchange serves them all, since each costs a wait."""
    return sums if total is alone else sums._make(split_like(total(join_flat(sums)), sums))


def add_up(sums: Sequence) -> Any:
    """Named tuples of tensors, added field by field; None stays None."""
    first, *others = sums
    return first._make(map(sum, zip(*sums, strict=True))) if first and others else first


class Statistics(NamedTuple):
    """What the M-step needs of the latent process: float64 sums over trials, in the process's own units.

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
        mean, covariance = marginals
        # Far from any data the latents can grow without bound, and must not set the reported scale.
        is_used = observed | ~observed.any()
        if not (is_used.is_cpu and is_used.all()):
            mean, covariance = mean.where(is_used[:, None], 0.0), covariance.where(is_used[:, None, None], 0.0)
        latents = summed_moments(mean) + pad(covariance.sum(0).double(), (1, 0, 1, 0))
        latents[0, 0] = is_used.sum()
        return Statistics(
            moments.initial_moments.sum(0, keepdim=True),
            moments.event_moments.sum(0),
            noise,
            latents / latents[0, 0] * len(observed),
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


@torch.no_grad()
def maximize_process(process: LatentProcess, statistics: Statistics) -> None:
    """Fits each of its laws. Two steps take the waits nearly the whole way, and one takes a noise all of it.

    The noises' objectives are of one sample, so their tolerance is finer.
    """
    process.initial.solve(statistics.initial)
    process.marks.solve(statistics.marks)
    process.marks.learn_prior()
    for noise, sums in zip((process.latent_noise, process.bridge_noise), statistics.noise, strict=True):
        maximize_law(noise, sums, steps=1, tolerance=1e-9)
    maximize_law(process.waits, WaitCounts(*statistics[-2:]))
    process.waits.constrain()


def maximize_law(law: Any, statistics: object, steps: int = 2, tolerance: float = TOLERANCE) -> None:
    """Fits a module that has an `objective` and a `preconditioner` of its `statistics`."""
    evaluate = partial(_value_and_gradient, partial(law.objective, statistics))
    ascend(law, evaluate, law.preconditioner(statistics), steps, tolerance)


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
    fused, skipped = fuse(head, backend, rows[1].dtype), head.fitted_apart()
    # The kernels have no gradient by the loadings beneath a curve. Unless that is frozen, it fits them itself.
    if fused and fused.is_bent and "weight" not in skipped:
        backend = "torch"

    def over_rows(function: Callable, row_size: int) -> Tensor:
        return weight * total(sum_rows(function, *rows, row_size=row_size))

    def evaluate(parameters: list[Tensor]) -> Tensor:
        present = fuse(head, backend, rows[1].dtype) or head

        def of_block(*block: Tensor) -> Tensor:
            return _value_and_gradient(lambda: present.objective(*block).double().sum(), parameters)

        return over_rows(of_block, present.row_size) + _value_and_gradient(head.log_prior, parameters)

    start = fused or head
    preconditioner = head.begin_ascent(over_rows(start.curvature, start.row_size), damping)
    # One Newton step is linear in a mini-batch's gradient, so its noise averages out; a full maximum is not.
    steps = steps or (1 if damping < 1 and preconditioner else head.ascent_steps)
    ascend(head, evaluate, preconditioner, steps, tolerance, damping, skipped)


def _value_and_gradient(objective: Callable[[], Tensor], parameters: list[Tensor]) -> Tensor:
    """One float64 vector: the value of `objective`, and then its gradient by the `parameters`, if there are any."""
    with torch.set_grad_enabled(bool(parameters)):
        value = objective()
        if not value.requires_grad:
            return join_flat([value, *map(torch.zeros_like, parameters)])
        return join_flat([value, *torch.autograd.grad(value, parameters, materialize_grads=True)])


@torch.no_grad()
def ascend(
    module: nn.Module,
    evaluate: Callable[[list[Tensor]], Tensor],
    preconditioner: Preconditioner | None,
    steps: int,
    tolerance: float,
    damping: float = 1.0,
    skipped: Collection[str] = (),
) -> None:
    """Raises an objective by L-BFGS on the module's parameters that require gradients. It never lowers it.

    `torch.optim.LBFGS` takes no preconditioner. With the inverse Fisher information as one, the first step is Newton's,
    and a few steps do what would otherwise take hundreds.

    Args:
        module: whose parameters change.
        evaluate: like `_value_and_gradient`. Every decision follows from it, so processes that share it stay in step.
        preconditioner: approximates the inverse of minus the Hessian.
        steps: the most steps to take.
        tolerance: stops when a step promises less than this.
        damping: the share of the way that the parameters finally move.
        skipped: the names of parameters to leave alone.
    """
    names = [name for name, parameter in module.named_parameters() if parameter.requires_grad and name not in skipped]
    if not names:
        return
    parameters: list[Tensor] = list(map(module.get_parameter, names))
    memory: list[tuple[Tensor, Tensor]] = []  # pairs of a step and the fall in the gradient along it

    def move_to(position: Tensor) -> None:
        for parameter, values in zip(parameters, split_like(position, parameters), strict=True):
            parameter.copy_(values)

    def direction_of(gradient: Tensor, depth: int) -> Tensor:
        """The inverse Hessian after the first `depth` pairs in memory, times `gradient`."""
        if depth:
            step, fall = memory[depth - 1]
            share = step @ gradient / (step @ fall)
            direction = direction_of(gradient - share * fall, depth - 1)
            return direction + (share - fall @ direction / (step @ fall)) * step
        if preconditioner:
            directions = preconditioner(dict(zip(names, split_like(gradient, parameters), strict=True)))
            return join_flat(directions[name] for name in names)
        if memory:
            step, fall = memory[-1]
            return gradient * (step @ fall) / (fall @ fall)
        return 0.1 * gradient / gradient.abs().max().clamp(min=1e-30)

    start = position = join_flat(parameters)
    current = evaluate(parameters)
    if not current.isfinite().all():
        raise FloatingPointError(f"The objective of {type(module).__name__} or its gradient is not finite.")
    for steps_left in reversed(range(steps)):
        step = direction_of(current[1:], len(memory))
        promise = float(step @ current[1:])
        if not promise > 2 * tolerance:
            break
        for _ in range(_MOST_HALVINGS):
            move_to(position + step)
            trial = evaluate(parameters if steps_left else [])  # the last step needs no gradient
            improved = bool(trial.isfinite().all() & (trial[0] >= current[0] + 0.1 * promise))
            if improved or promise < tolerance:
                break
            step, promise = step / 2, promise / 2
        if not improved:
            break
        if steps_left:
            fall = current[1:] - trial[1:]
            if step @ fall > 1e-8 * promise:
                memory.append((step, fall))
        position, current = position + step, trial
    move_to(start.lerp(position, damping))
