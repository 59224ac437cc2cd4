"""The hierarchical SDE (Rajaei et al. 2025): inducing points steer Brownian bridges X, which are the drift of Y.

`dX = (m - X) / (t_next - t) dt + noise` toward the next point's mark `m`, and `dY = X dt + sigma_y dW`.

The noise levels `sigma_x` and `sigma_y`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hsde._utils.parameters import Preconditioner, as_values, check_choice, register, set_if_learned
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.marks import GaussianMarks, GaussianRegression, Marks
from torch_hsde.process.response import Response
from torch_hsde.process.waits import GammaWaits, Waits

_SMALLEST_SHARE = 1e-5  # of the starting variance
_WIDEST_RANGE = 1e11  # above the floor; nothing else bounds the bridges' noise when most waits are one step
_NEGLIGIBLE = 1e-30


class Diffusion(nn.Module):
    """The variance of one step's noise, `sigma^2 * unit`, shared or for each dimension.

    Its statistics (2, D) are an effective number of samples, and their sum of squares.
    """

    log_variance: Tensor
    floor: Tensor

    def __init__(self, name: str, sigma: Any, dim: int, unit: float, initial_variance: float) -> None:
        super().__init__()
        self.dim, self.unit, given = dim, unit, None
        if isinstance(sigma, str):
            check_choice(f"{name}, unless it is a number or a list,", sigma, "learned", "shared")
        elif (given := as_values(name, sigma, (), (dim,))) is None or (given < 0).any():
            raise ValueError(f"{name} must be 'learned', 'shared', or standard deviations of at least 0.")
        initial = torch.full((1 if isinstance(sigma, str) and sigma == "shared" else dim,), initial_variance).log()
        register(self, "log_variance", given if given is None else (given**2 * unit + _NEGLIGIBLE).log(), initial)
        self.register_buffer("floor", initial.exp() * _SMALLEST_SHARE)

    @property
    def variance(self) -> Tensor:
        """(D,) float64."""
        return self.log_variance.double().exp().expand(self.dim)

    def initialize_at(self, variance: Tensor) -> None:
        """Starts a learned variance at (D,)."""
        variance = variance.mean() if len(self.log_variance) == 1 else variance
        set_if_learned(self.log_variance, variance.log())
        self.floor.copy_(variance * _SMALLEST_SHARE)

    def _pool(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        count, squares = statistics.clamp(min=0).sum_to_size(2, len(self.log_variance))
        # Where the data say nothing, the floor is the answer. The result is scaled to one sample, because the
        # effective count can be so small that the ascent would take itself for converged.
        floor = self.floor.double()
        return torch.ones_like(count), (squares / (count + _NEGLIGIBLE)).clamp(floor, floor * _WIDEST_RANGE)

    def solve(self, statistics: Tensor) -> bool:
        """Maximises `objective`, unless the statistics are unsound."""
        best = self._pool(statistics)[1].log()
        if sound := bool(best.isfinite().all()):
            set_if_learned(self.log_variance, best)
        return sound

    def objective(self, statistics: Tensor) -> Tensor:
        count, squares = self._pool(statistics)
        log_variance = self.log_variance.double()
        return -0.5 * (count * log_variance + squares * (-log_variance).exp()).sum()

    def preconditioner(self, statistics: Tensor) -> Preconditioner:
        count, squares = self._pool(statistics)
        information = 0.25 * (count + squares / self.log_variance.detach().double().exp())
        return lambda gradients: {"log_variance": gradients["log_variance"] / information}


class Frame(NamedTuple):
    """The map `y = origin + basis y_own` from the process's own coordinates to those that users and heads see.

    It keeps the process near unit scale, and lets a fit report ordered, whitened latents while the process's
    noise stays diagonal.

    Attributes:
        basis: (D, D).
        origin: (D,).
    """

    basis: Tensor
    origin: Tensor

    def vectors(self, own: Tensor) -> Tensor:
        """Differences or drifts (..., D) in users' coordinates."""
        return own @ self.basis.to(own.dtype).T

    def points(self, own: Tensor) -> Tensor:
        """Values of `y` (..., D) in users' coordinates."""
        return self.vectors(own) + self.origin.to(own.dtype)

    def covariances(self, own: Tensor) -> Tensor:
        """Symmetric (..., D, D) in users' coordinates."""
        return self.vectors(self.vectors(own).mT.contiguous())


class LatentProcess(nn.Module):
    """Holds the parameters in the process's own coordinates, with time in steps."""

    basis: Tensor
    origin: Tensor
    envelope: Tensor

    def __init__(self, dim: int, dt: float, waits: Waits, marks: Marks, sigma_x: Any, sigma_y: Any) -> None:
        super().__init__()
        self.dim, self.dt = dim, dt
        self.waits = GammaWaits(waits, dt)
        wait = float(self.waits.center[1].exp())
        self.marks = GaussianMarks(marks, dim, dt, wait)
        self.bridge_noise = Diffusion("sigma_x", sigma_x, dim, dt**4, 0.1 / wait**4)
        self.latent_noise = Diffusion("sigma_y", sigma_y, dim, dt, 0.01 / wait)
        spread = torch.cat([torch.ones(dim), torch.full((dim,), 0.25 / wait**2)])
        self.initial = GaussianRegression(1, torch.zeros(2 * dim, 0), spread.diag(), feedback=torch.zeros(()))
        self.register_buffer("basis", torch.eye(dim))
        self.register_buffer("origin", torch.zeros(dim))
        self.register_buffer("envelope", torch.stack([torch.zeros(dim), torch.ones(dim)]))  # y's mean and variance
        self.response: Response | None = None

    @property
    def frame(self) -> Frame:
        return Frame(self.basis, self.origin)

    @property
    def input_steps(self) -> int:
        """The bins for which an input acts."""
        return math.ceil(self.response.span / self.dt) if self.response else 0

    @property
    def mean_wait(self) -> float:
        """In steps."""
        return float(self.waits.mean.detach().mean()) / self.dt

    @property
    def anchored(self) -> bool:
        """Whether some value is given in latent units or frozen, which pins the coordinates."""
        marks = self.marks
        values = [marks.mean, marks.root, self.bridge_noise.log_variance, self.latent_noise.log_variance]
        values += [self.initial.mean, self.initial.root]
        values += [marks.feedback] if marks.settings.kind == "state_dependent" else []
        return marks.hyperprior is not None or not all(value.requires_grad for value in values)

    @property
    def sigma_x(self) -> Tensor:
        """(D,) in users' coordinates and seconds."""
        return self._sigma(self.bridge_noise)

    @property
    def sigma_y(self) -> Tensor:
        """(D,) in users' coordinates and seconds."""
        return self._sigma(self.latent_noise)

    def _sigma(self, noise: Diffusion) -> Tensor:
        return (self.basis.double().square() @ noise.variance / noise.unit).sqrt().to(self.basis.dtype)

    def dynamics(self, dtype: torch.dtype) -> Dynamics:
        return Dynamics(
            self.initial.mean[0],
            self.initial.covariance[0],
            self.marks.mean,
            self.marks.covariance,
            self.marks.feedback,
            self.latent_noise.variance,
            self.bridge_noise.variance,
            self.waits.log_prob(self.waits.support()),
            self.waits.settings.repulsion / self.dt**2,
            self.waits.window,
        ).to(dtype)
