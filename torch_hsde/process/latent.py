"""The hierarchical SDE (Rajaei et al. 2025): inducing points steer Brownian bridges X, which are the drift of Y.

`dX = (m - X) / (t_next - t) dt + noise` toward the next point's mark `m`, and `dY = X dt + sigma_y dW`.
"""

import math
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import Buffer

from torch_hsde._utils.parameters import Preconditioner, as_values, check_choice, register, set_if_learned
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.marks import GaussianMarks, GaussianRegression, Marks, first_variance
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

    def __init__(self, name: str, sigma: ArrayLike, dim: int, unit: float, initial_variance: float) -> None:
        super().__init__()
        self.dim, self.unit = dim, unit
        given, size = None, dim
        if isinstance(sigma, str):
            check_choice(f"{name}, unless it is a number or a list,", sigma, "learned", "shared")
            size = 1 if sigma == "shared" else dim
        else:
            deviation = as_values(name, sigma, (), (dim,))
            if deviation is None or (deviation < 0).any():
                raise ValueError(f"{name} must be 'learned', 'shared', or standard deviations of at least 0.")
            given = (deviation**2 * unit + _NEGLIGIBLE).log()
        initial = torch.full((size,), initial_variance)
        register(self, "log_variance", given, initial.log())
        self.floor = Buffer(initial * _SMALLEST_SHARE)

    @property
    def variance(self) -> Tensor:
        """(D,) float64."""
        return self.log_variance.double().exp().expand(self.dim)

    def initialize_at(self, variance: Tensor) -> None:
        """Starts a learned variance at (D,)."""
        variance = variance.mean() if len(self.log_variance) == 1 else variance
        set_if_learned(self.log_variance, variance.log())
        self.floor.copy_(variance * _SMALLEST_SHARE)

    def objective(self, statistics: Tensor) -> Tensor:
        """The expected log likelihood of one sample: the count can be so small that an ascent would not begin."""
        count, squares = statistics.clamp(min=0).sum_to_size(2, len(self.floor))
        floor, log_variance = self.floor.double(), self.log_variance.double()
        # Where the data say nothing, the floor is the answer.
        mean_square = (squares / (count + _NEGLIGIBLE)).clamp(floor, floor * _WIDEST_RANGE)
        return -0.5 * (log_variance + mean_square / log_variance.exp()).sum()

    def preconditioner(self, statistics: Tensor) -> Preconditioner:
        """Fisher scoring in the variance itself, which takes one step to the maximum.

        A float32 gradient cannot tell a fall by more than a factor of a million from one to 0, so that is the most.
        """
        return lambda gradients: {"log_variance": (1 + 2 * gradients["log_variance"]).clamp(min=1e-6).log()}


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

    def vectors(self, vectors: Tensor) -> Tensor:
        """Differences or drifts (..., D) in users' coordinates."""
        return vectors @ self.basis.to(vectors.dtype).T

    def points(self, points: Tensor) -> Tensor:
        """Values of `y` (..., D) in users' coordinates."""
        return self.vectors(points) + self.origin.to(points.dtype)

    def covariances(self, matrices: Tensor) -> Tensor:
        """Symmetric (..., D, D) in users' coordinates."""
        return self.vectors(self.vectors(matrices).mT.contiguous())


class LatentProcess(nn.Module):
    """Holds the parameters in the process's own coordinates, with time in steps."""

    def __init__(self, dim: int, dt: float, waits: Waits, marks: Marks, sigma_x: ArrayLike, sigma_y: ArrayLike) -> None:
        super().__init__()
        self.dim, self.dt = dim, dt
        self.waits = GammaWaits(waits, dt)
        wait = float(self.waits.center[1].exp())
        self.marks = GaussianMarks(marks, dim, dt, wait)
        self.bridge_noise = Diffusion("sigma_x", sigma_x, dim, dt**4, 0.1 / wait**4)
        self.latent_noise = Diffusion("sigma_y", sigma_y, dim, dt, 0.01 / wait)
        self.initial = GaussianRegression(1, 0, first_variance(dim, wait).diag(), feedback=torch.zeros(()))
        self.basis, self.origin = Buffer(torch.eye(dim)), Buffer(torch.zeros(dim))
        self.envelope = Buffer(torch.stack([self.origin, torch.ones(dim)]))  # the mean and variance of y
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
        return float((self.waits.logs_on_host()[1].exp() * self.dt).mean()) / self.dt

    @property
    def anchored(self) -> bool:
        """Whether some value is given in latent units or frozen, which pins the coordinates."""
        marks = self.marks
        values = [marks.mean, marks.root, self.bridge_noise.log_variance, self.latent_noise.log_variance]
        values += [self.initial.mean, self.initial.root]
        values += [marks.feedback] if marks.settings.kind == "state_dependent" else []
        return marks.settings.prior is not None or not all(value.requires_grad for value in values)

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
        waits = self.waits
        return Dynamics(
            self.initial.mean[0],
            self.initial.covariance[0],
            self.marks.mean,
            self.marks.covariance,
            self.marks.feedback,
            self.latent_noise.variance,
            self.bridge_noise.variance,
            waits.log_prob(waits.support()),
            waits.settings.repulsion / self.dt**2,
            waits.window,
        ).to(dtype)
