"""What the backends take and return. All of it is in the process's own units (see `Dynamics`).

Sizes: B trials, T steps, D latent dimensions, I islands of P particles, K paths. A *path* is an int32 tensor
(..., T) that holds a segment's length at the step where it starts, and 0 elsewhere and past the trial's end.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_hsde.heads.arrays import indices
from torch_hsde.process.dynamics import Dynamics, bridge_shape


def zeros(like: Tensor, *shape: int) -> Tensor:
    """`like.new_zeros(shape)`. On the CPU they are NumPy's, which take no time or memory until they are written."""
    if like.is_cpu:
        return torch.from_numpy(np.zeros(shape, like.detach().numpy().dtype))
    return like.new_zeros(shape)


def inside_trials(lengths: Tensor, steps: int) -> Tensor:
    """(B, steps) bool, False past the end of each trial of those `lengths` (B,)."""
    return indices(steps, lengths) < lengths[:, None]


class Segments(NamedTuple):
    """The segment in which a path stands at each step; all (..., T).

    Attributes:
        number: counted from 0.
        start: its first step.
        wait: its length.
        remaining: its steps left, and 1 after the last segment has ended.
    """

    number: Tensor
    start: Tensor
    wait: Tensor
    remaining: Tensor

    @staticmethod
    def of(paths: Tensor) -> "Segments":
        steps, is_start = indices(paths.shape[-1], paths), paths > 0
        start = (steps * is_start).cummax(-1).values
        wait = paths.gather(-1, start).long()
        return Segments(is_start.cumsum(-1) - 1, start, wait, (wait + start - steps).clamp(min=1))

    def kicks(self, states: Tensor) -> Tensor:
        """The noise (2, N, T - 1, D) on `y` and on `x` that the `states` (N, T, 3D) of N paths imply.

        That on `x` is scaled to the bridge's variance, and is zero in a segment's first step, which has no noise.
        """
        (y, x, mark), (next_y, next_x, _) = states[:, :-1].chunk(3, -1), states[:, 1:].chunk(3, -1)
        remaining = self.remaining[:, :-1, None]
        shape = bridge_shape(self.wait[:, :-1, None], remaining, states.dtype)
        on_x = (next_x - x - (mark - x) / remaining) * torch.where(shape > 0, shape.rsqrt(), 0.0)
        return torch.stack([next_y - y - x, on_x])


class PseudoObservations(NamedTuple):
    """Each step's evidence on `y`, as the factor `exp(-|target - factor' y|^2 / 2)`.

    Attributes:
        factor: (B, T, D, D) lower Cholesky factor of the pseudo-observation's precision; zero past a trial's end.
        target: (B, T, D); zero past a trial's end.
    """

    factor: Tensor
    target: Tensor


class Genealogy(NamedTuple):
    """The record of a filter run. Entries past a trial's end are unspecified.

    Attributes:
        ancestors: (B, I, T, P) int32, each particle's parent in its island at the step before.
        waits: (B, I, T, P) int32, the length of the segment that the particle starts at this step, or 0.
        weights: (B, I, ceil(T / lag), P) float64, normalised, after step `min((c + 1) lag, length) - 1`.
        log_evidence: (B, I) float64, of the pseudo-observations.
        effective_size: (B, I) float64, the effective sample size, averaged over steps.
    """

    ancestors: Tensor
    waits: Tensor
    weights: Tensor
    log_evidence: Tensor
    effective_size: Tensor

    @staticmethod
    def blank(uniforms: Tensor, particles: int, lag: int) -> "Genealogy":
        """Zeros, for those arguments of `Backend.run_filter`."""
        (batch, islands, steps, _), integers = uniforms.shape, uniforms.new_empty(0, dtype=torch.int32)
        ancestors, waits = zeros(integers, 2, batch, islands, steps, particles)
        weights = zeros(uniforms, batch, islands, -(-steps // lag), particles)
        return Genealogy(ancestors, waits, weights, *zeros(uniforms, 2, batch, islands))


class History(NamedTuple):
    """The record of a bootstrap filter's run. Only the ancestors tell which particles form a trajectory.

    The first three fields are known before the run.

    Attributes:
        keys: (T, B) int64, of each step's random numbers.
        offsets: (T, B) float64, the uniform by which a step resamples.
        inside: (T, B) bool, False past the trial's end.
        states: (T, B, 3, P, D) `y`, `x` and the mark.
        waits: (T, B, P) int32, the length of the segment that a particle starts, or 0.
        ancestors: (T, B, P) int32, its parent at the step before; itself past the trial's end.
        weights: (B, P) float64, normalised, after the trial's latest step.
        log_evidence: (T, B) float64, each step's share; unspecified past the trial's end.
        effective_size: (T, B) float64, likewise.
    """

    keys: Tensor
    offsets: Tensor
    inside: Tensor
    states: Tensor
    waits: Tensor
    ancestors: Tensor
    weights: Tensor
    log_evidence: Tensor
    effective_size: Tensor


class Moments(NamedTuple):
    """The equal mixture of Kalman smoothers along K paths. Zero past a trial's end.

    Attributes:
        mean: (B, T, 2D) of `(y, x)`.
        covariance: (B, T, 2, D, D) of `y` and of `x`.
        marks: (B, K, T, D) each path's mean of `m`.
        log_likelihood: (B, K) float64, of the pseudo-observations given the path.
        final_mean: (B, K, 3D) of `(y, x, m)` at the trial's last step.
        final_covariance: (B, K, 3D, 3D).
        initial_moments: (B, 1 + 2D, 1 + 2D) float64, `E[v v']` for `v = (1, y, x)` at step 0.
        event_moments: (B, E, 1 + 3D, 1 + 3D) float64, `E[v v']` for `v = (1, y, x, m)`, summed over the
            starts of the segments that use each row of the mark table.
        noise_moments: (B, 2, 2, D) float64. For the noise of `y` and of `x`, the sums over steps of `q N`
            and of `q u^2`: `q` is the step's variance, `u` and `N` the smoother's backward vector and matrix.

    The last three are zero unless the smoother is asked for statistics.
    """

    mean: Tensor
    covariance: Tensor
    marks: Tensor
    log_likelihood: Tensor
    final_mean: Tensor
    final_covariance: Tensor
    initial_moments: Tensor
    event_moments: Tensor
    noise_moments: Tensor

    @staticmethod
    def blank(dynamics: Dynamics, batch: int, count: int, steps: int) -> "Moments":
        """Zeros, for `count` paths of each trial."""
        working, double, dim = dynamics.feedback, dynamics.wait_log_prob, dynamics.latent_dim
        return Moments(
            zeros(working, batch, steps, 2 * dim),
            zeros(working, batch, steps, 2, dim, dim),
            zeros(working, batch, count, steps, dim),
            zeros(double, batch, count),
            zeros(working, batch, count, 3 * dim),
            zeros(working, batch, count, 3 * dim, 3 * dim),
            zeros(double, batch, 1 + 2 * dim, 1 + 2 * dim),
            zeros(double, batch, len(dynamics.mark_mean), 1 + 3 * dim, 1 + 3 * dim),
            zeros(double, batch, 2, 2, dim),
        )

    def select(self, trials: int | slice) -> "Moments":
        """Views of those `trials`."""
        return Moments._make(field[trials] for field in self)


class Backend(Protocol):
    """A module that implements the Rao-Blackwellised recursion. `lengths` is (B,) int64, each at least 1.

    On CUDA the caller must have turned TF32 off, as `engine.without_autocast` does.
    """

    def run_filter(
        self,
        dynamics: Dynamics,
        pseudo_obs: PseudoObservations,
        lengths: Tensor,
        uniforms: Tensor,
        particles: int,
        lag: int,
    ) -> Genealogy:
        """Filters with `particles` in each island. `uniforms` (B, I, T, 2), float64, resample and draw."""

    def trace_paths(self, genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
        """Paths (B, K, T) of the final particles `chosen` (B, K), each `island * P + particle`."""

    def smooth(
        self,
        dynamics: Dynamics,
        pseudo_obs: PseudoObservations,
        lengths: Tensor,
        paths: Tensor,
        statistics: bool = False,
    ) -> Moments:
        """Smooths along `paths` (B, K, T)."""
