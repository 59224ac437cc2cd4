"""The latent process as plain tensors, in the units that inference works in, and draws from it."""

from typing import NamedTuple

import torch
from torch import Tensor


class Dynamics(NamedTuple):
    """Parameters of the state `(y, x, m)`, with time in steps, so that `x` and `m` are changes in one step.

    In a segment of `n` steps with `r` left:

        y' = y + x + N(0, latent_variance)
        x' = x + (m - x) / r + N(0, bridge_variance * r * (n - r) / n)

    Segment `i` (from 0) starts by drawing `m ~ N(mark_mean[i] + feedback [y; x], mark_covariance[i])`, and
    `n` from `wait_log_prob[i]`. Segments beyond a table's end use its last row.

    Attributes:
        initial_mean: (2D,) of `(y, x)` at step 0.
        initial_covariance: (2D, 2D).
        mark_mean: (E, D).
        mark_covariance: (E, D, D).
        feedback: (D, 2D).
        latent_variance: (D,).
        bridge_variance: (D,).
        wait_log_prob: (E', N) float64; column `j` is a wait of `j + 1` steps.
        repulsion: the repulsive prior's strength in squared steps.
        window: how many earlier waits repel; 0 without the repulsive prior.
    """

    initial_mean: Tensor
    initial_covariance: Tensor
    mark_mean: Tensor
    mark_covariance: Tensor
    feedback: Tensor
    latent_variance: Tensor
    bridge_variance: Tensor
    wait_log_prob: Tensor
    repulsion: float = 0.0
    window: int = 0

    @property
    def latent_dim(self) -> int:
        return len(self.feedback)

    @property
    def noise_variance(self) -> Tensor:
        """(2, D) the `latent_variance` and the `bridge_variance`."""
        return torch.stack([self.latent_variance, self.bridge_variance])

    def wait_distribution(self) -> tuple[Tensor, Tensor]:
        """The waits' probabilities, and their running sums, which end at exactly 1. Both are like `wait_log_prob`."""
        probability = self.wait_log_prob.exp()
        cumulative = probability.cumsum(-1)
        return probability, cumulative / cumulative[:, -1:]

    def to(self, dtype: torch.dtype) -> "Dynamics":
        """The Gaussian parameters in `dtype`; the waits stay in float64."""
        return Dynamics._make([*(tensor.to(dtype) for tensor in self[:7]), *self[7:]])


def table_row(table: Tensor, segment: Tensor) -> Tensor:
    """Rows (..., *row) of a table (E, *row) for segment numbers (...); a one-row table just broadcasts."""
    return table[0] if len(table) == 1 else table[segment.clamp(max=len(table) - 1)]


def bridge_shape(wait: Tensor, remaining: Tensor, dtype: torch.dtype) -> Tensor:
    """`r (n - r) / n`, the factor on a step's bridge variance; all (...)."""
    return remaining.to(dtype) * (wait - remaining).to(dtype) / wait.to(dtype)


def repulsion_factor(history: Tensor, support: int, repulsion: float) -> Tensor:
    """The factor (..., support) on each wait's probability, after earlier waits (..., window); 0 is none."""
    candidates = torch.arange(1, support + 1, dtype=torch.float64, device=history.device)
    squared = (candidates - history[..., None]).square()
    return torch.where(history[..., None] > 0, squared / (squared + repulsion), 1.0).prod(-2)


def draw_waits(dynamics: Dynamics, uniform: Tensor, segment: Tensor, history: Tensor) -> Tensor:
    """Waits (...) by inverting their distribution function.

    Args:
        dynamics: the parameters.
        uniform: (...) float64 in [0, 1).
        segment: (...) the number of the segment that starts.
        history: (..., window) the latest waits, newest first, 0 where there is none yet.
    """
    probability, cumulative = dynamics.wait_distribution()
    rows, support = probability.shape
    if dynamics.window:
        weights = table_row(probability, segment) * repulsion_factor(history, support, dynamics.repulsion)
        cumulative = weights.cumsum(-1)
        below = (cumulative <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
    else:
        # Lifting row i by i makes the whole table one sorted list.
        lift = torch.arange(rows, device=uniform.device)[:, None]
        row = segment.clamp(max=rows - 1) if rows > 1 else 0
        below = torch.searchsorted((cumulative + lift).flatten(), uniform + row, right=True) - row * support
    return below.clamp(max=support - 1) + 1


class Clock(NamedTuple):
    """Where each path stands in its sequence of segments. All int64.

    Attributes:
        wait: (...) the current segment's length `n`.
        remaining: (...) its steps left, `r`; 0 when a new segment is due.
        segment: (...) its number; -1 before the first.
        history: (..., window) the latest waits, newest first.
    """

    wait: Tensor
    remaining: Tensor
    segment: Tensor
    history: Tensor

    @staticmethod
    def start(shape: tuple[int, ...], window: int, device: torch.device) -> "Clock":
        zero = torch.zeros(shape, dtype=torch.int64, device=device)
        return Clock(zero + 1, zero, zero - 1, zero.new_zeros(*shape, window))

    def tick(self) -> "Clock":
        return self._replace(remaining=self.remaining - 1)

    def begin(self, wait: Tensor) -> "Clock":
        """Starts a segment of `wait` (...) steps wherever that is positive."""
        due = wait > 0
        history = self.history
        if history.shape[-1]:
            history = torch.where(due[..., None], torch.cat([wait[..., None], history[..., :-1]], -1), history)
        return Clock(torch.where(due, wait, self.wait), self.remaining + wait, self.segment + due, history)

    def draw(self, dynamics: Dynamics, uniform: Tensor) -> Tensor:
        """New waits (...) where a segment is due and 0 elsewhere, from float64 uniforms (...)."""
        return draw_waits(dynamics, uniform, self.segment + 1, self.history) * (self.remaining == 0)


def simulate(dynamics: Dynamics, count: int, steps: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
    """States `(y, x, m)` (count, steps, 3D) and paths (count, steps), in the process's own units."""
    dim, dtype, device = dynamics.latent_dim, dynamics.feedback.dtype, dynamics.feedback.device
    noise = torch.randn(steps, 3, count, dim, generator=generator, dtype=dtype, device=device)
    uniforms = torch.rand(steps, count, generator=generator, dtype=torch.float64, device=device)
    mark_root = torch.linalg.cholesky(dynamics.mark_covariance)
    clock = Clock.start((count,), dynamics.window, device)
    first = torch.cat([*noise[0, :2]], -1) @ torch.linalg.cholesky(dynamics.initial_covariance).T
    y, x = (dynamics.initial_mean + first).chunk(2, -1)
    mark, states, paths = torch.zeros_like(y), [], []
    for step, (on_y, on_x, on_mark) in enumerate(noise):
        if step:
            bridge = bridge_shape(clock.wait, clock.remaining, dtype)[:, None] * dynamics.bridge_variance
            y = y + x + dynamics.latent_variance.sqrt() * on_y
            x = x + (mark - x) / clock.remaining[:, None] + bridge.sqrt() * on_x
            clock = clock.tick()
        waits = clock.draw(dynamics, uniforms[step])
        clock = clock.begin(waits)
        fresh = table_row(dynamics.mark_mean, clock.segment) + torch.cat([y, x], -1) @ dynamics.feedback.T
        fresh = fresh + (table_row(mark_root, clock.segment) @ on_mark[..., None])[..., 0]
        mark = torch.where(waits[:, None] > 0, fresh, mark)
        states.append(torch.cat([y, x, mark], -1))
        paths.append(waits)
    return torch.stack(states, 1), torch.stack(paths, 1).int()
