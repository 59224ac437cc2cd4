"""Steps of the Kalman filter and smoother (Kalman 1960) on the state `s = (y, x, m)`, over any leading dimensions.

A step predicts `s' = A s + noise`, and an update multiplies by a pseudo-observation `exp(-|target - factor' y|^2 / 2)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import pad

from torch_hsde.heads.arrays import identity_matrix, outer
from torch_hsde.process.dynamics import Clock, Dynamics, bridge_shape, table_row


class Gaussian(NamedTuple):
    """A vector (..., 3D) and a symmetric matrix (..., 3D, 3D): a state's moments, or a backward message."""

    vector: Tensor
    matrix: Tensor

    def where(self, condition: Tensor, other: "Gaussian") -> "Gaussian":
        """This where `condition` (...) holds, and `other` elsewhere."""
        return Gaussian(
            torch.where(condition[..., None], self.vector, other.vector),
            torch.where(condition[..., None, None], self.matrix, other.matrix),
        )


class Innovation(NamedTuple):
    """What a pseudo-observation did to the state. With `S = I + factor' P_yy factor = C C'`:

    Attributes:
        whitener: (..., D, D) `factor C^-T`.
        gain: (..., 3D, D) `P[:, y] whitener`.
        residual: (..., D) `C^-1 (target - factor' y)`.
        log_likelihood: (...) of the pseudo-observation.
    """

    whitener: Tensor
    gain: Tensor
    residual: Tensor
    log_likelihood: Tensor


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., i) from (..., i, j) and (..., j)."""
    return (matrix * vector[..., None, :]).sum(-1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor. It is not checked, because the check would wait for the device."""
    return torch.linalg.cholesky_ex(matrix).L


def solve_lower(factor: Tensor, vector: Tensor) -> Tensor:
    """`factor^-1 vector` (..., D), for a lower triangular `factor` (..., D, D)."""
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]


def initial_state(dynamics: Dynamics, shape: tuple[int, ...]) -> Gaussian:
    """The state before its first mark, with leading dimensions `shape`."""
    dim = dynamics.latent_dim
    return Gaussian(
        pad(dynamics.initial_mean, (0, dim)).expand(*shape, -1),
        pad(dynamics.initial_covariance, (0, dim, 0, dim)).expand(*shape, -1, -1),
    )


def step_variance(dynamics: Dynamics, clock: Clock) -> Tensor:
    """The variances (..., 2D) of the noise on `(y, x)` in the step that starts at `clock`."""
    shape = bridge_shape(clock.wait, clock.remaining, dynamics.bridge_variance.dtype)
    bridge = shape[..., None] * dynamics.bridge_variance
    return torch.cat([dynamics.latent_variance.expand_as(bridge), bridge], -1)


def advance(dynamics: Dynamics, state: Gaussian, clock: Clock) -> Gaussian:
    """Moves the state one step along its bridge."""
    pull = clock.remaining.clamp(min=1).to(state.vector).reciprocal()[..., None, None]

    def move(rows: Tensor) -> Tensor:
        y, x, mark = rows.chunk(3, -2)
        return torch.cat([y + x, x + pull * (mark - x), mark], -2)

    noise = pad(step_variance(dynamics, clock), (0, dynamics.latent_dim)).diag_embed()
    return Gaussian(move(state.vector[..., None])[..., 0], move(move(state.matrix).mT) + noise)


def renew(dynamics: Dynamics, state: Gaussian, due: Tensor, segment: Tensor) -> Gaussian:
    """Replaces the mark by that of segment number `segment` (...) where `due` (...)."""
    kept, feedback = 2 * dynamics.latent_dim, dynamics.feedback.mT
    mean, covariance = state.vector[..., :kept], state.matrix[..., :kept, :kept]
    cross = covariance @ feedback
    mark = table_row(dynamics.mark_mean, segment) + mean @ feedback
    spread = table_row(dynamics.mark_covariance, segment) + cross.mT @ feedback
    matrix = torch.cat([torch.cat([covariance, cross], -1), torch.cat([cross.mT, spread], -1)], -2)
    return Gaussian(torch.cat([mean, mark], -1), matrix).where(due, state)


def update(state: Gaussian, factor: Tensor, target: Tensor) -> tuple[Gaussian, Innovation]:
    """Conditions the state on a pseudo-observation: `factor` (..., D, D), `target` (..., D)."""
    dim = target.shape[-1]
    identity = identity_matrix(dim, factor)
    root = cholesky(identity + factor.mT @ state.matrix[..., :dim, :dim] @ factor)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    whitener = factor @ inverse.mT
    gain = state.matrix[..., :dim] @ whitener
    residual = apply(inverse, target - apply(factor.mT, state.vector[..., :dim]))
    log_likelihood = -0.5 * residual.square().sum(-1) - diagonal(root).log().sum(-1)
    matrix = state.matrix - gain @ gain.mT
    updated = Gaussian(state.vector + apply(gain, residual), 0.5 * (matrix + matrix.mT))
    return updated, Innovation(whitener, gain, residual, log_likelihood)


def combine(state: Gaussian, message: Gaussian) -> Gaussian:
    """The smoothed state, from the filtered one and the message of all later steps."""
    return Gaussian(
        state.vector + apply(state.matrix, message.vector), state.matrix - state.matrix @ message.matrix @ state.matrix
    )


def undo_update(message: Gaussian, innovation: Innovation) -> Gaussian:
    """Carries the Durbin-Koopman message back across `update`."""
    whitener, gain, residual, _ = innovation
    rest = gain.shape[-2] - gain.shape[-1]
    vector = message.vector + pad(apply(whitener, residual - apply(gain.mT, message.vector)), (0, rest))
    pulled = message.matrix @ gain
    side = pad(pulled @ whitener.mT, (0, rest))
    corner = (whitener + whitener @ gain.mT @ pulled) @ whitener.mT
    matrix = message.matrix - side - side.mT + pad(corner, (0, rest, 0, rest))
    return Gaussian(vector, 0.5 * (matrix + matrix.mT))


def undo_renew(dynamics: Dynamics, message: Gaussian, due: Tensor) -> Gaussian:
    """Carries the message back across `renew`."""
    dim = dynamics.latent_dim

    def fold(columns: Tensor) -> Tensor:
        return pad(columns[..., : 2 * dim] + columns[..., 2 * dim :] @ dynamics.feedback, (0, dim))

    return Gaussian(fold(message.vector), fold(fold(message.matrix).mT)).where(due, message)


def undo_advance(message: Gaussian, clock: Clock) -> Gaussian:
    """Carries the message back across `advance`."""
    pull = clock.remaining.clamp(min=1).to(message.vector).reciprocal()[..., None, None]

    def move(rows: Tensor) -> Tensor:
        y, x, mark = rows.chunk(3, -2)
        return torch.cat([y, y + (1 - pull) * x, mark + pull * x], -2)

    return Gaussian(move(message.vector[..., None])[..., 0], move(move(message.matrix).mT))


def mix(mean: Tensor, covariance: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Moments (..., D), (..., D, D) of a mixture of (..., K, D), (..., K, D, D); `weights` (..., K)."""
    share = 1 / mean.shape[-2] if weights is None else weights[..., None].to(mean)
    center = (share * mean).sum(-2)
    total = covariance + outer(mean - center[..., None, :])
    return center, (share * total.flatten(-2)).sum(-2).unflatten(-1, covariance.shape[-2:])


def mix_paths(states: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
    """The first three fields of `Moments`, from the `states` (..., K) of equally likely paths.

    Returns:
        The mixture's mean (..., 2D) of `(y, x)` and its covariances (..., 2, D, D), and each path's mark (..., K, D).
    """
    dim = states.vector.shape[-1] // 3
    kept = 2 * dim
    mean, covariance = mix(states.vector[..., :kept], states.matrix[..., :kept, :kept])
    blocks = torch.stack([covariance[..., :dim, :dim], covariance[..., dim:, dim:]], -3)
    return mean, blocks, states.vector[..., kept:]


def second_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """Float64 `E[v v']` (..., 1 + n, 1 + n) of `v = (1, s)`, from the moments (..., n), (..., n, n) of `s`."""
    return pad(covariance.double(), (1, 0, 1, 0)) + outer(with_intercept(mean))


def with_intercept(values: Tensor) -> Tensor:
    """Float64 `v = (1, value)` (..., 1 + n), from `values` (..., n)."""
    return pad(values.double(), (1, 0), value=1.0)


def summed_moments(values: Tensor) -> Tensor:
    """The float64 sum (1 + n, 1 + n) of `v v'` for `v = (1, value)`, over `values` (N, n)."""
    extended = with_intercept(values)
    return extended.T @ extended
