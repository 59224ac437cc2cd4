"""The hierarchical SDE (Rajaei et al. 2025): inducing points steer Brownian bridges X, which are the drift of Y.

`dX = (m - X) / (t_next - t) dt + noise` toward the next point's mark `m`, and `dY = X dt + sigma_y dW`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hsde.process.diffusion import Diffusion
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.marks import GaussianMarks, Marks
from torch_hsde.process.regression import GaussianRegression
from torch_hsde.process.response import Response
from torch_hsde.process.waits import GammaWaits, Waits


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
