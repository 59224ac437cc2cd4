"""Heads that see `y` through `W y + b`, with a learned prior over the rows of `W`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.heads.base import Head
from torch_hsde.parameters import Preconditioner, as_values, invert_free, register, set_if_learned


def outer(vectors: Tensor) -> Tensor:
    """(..., n, n) from (..., n)."""
    return vectors[..., :, None] * vectors[..., None, :]


class LinearHead(Head):
    """Each channel has a row `(w, b)` and a Gaussian uncertainty about it, which is zero until it is fitted.

    The rows share a Gaussian prior whose mean and covariance are learned. A fixed ridge would not do: the
    latents would grow until it had no effect. Prior and uncertainty are in standardised units.
    """

    weight: Tensor
    bias: Tensor
    row_covariance: Tensor
    row_curvature: Tensor
    prior_mean: Tensor
    prior_precision: Tensor
    imagined_spread: Tensor

    def __init__(self, num_channels: int, latent_dim: int, weight: Any, bias: Any, screen_artefacts: bool) -> None:
        super().__init__(num_channels, latent_dim)
        self.screen_artefacts = bool(screen_artefacts)
        shape, size = (self.num_channels, self.latent_dim), self.latent_dim + 1
        given = as_values("weight", weight, shape, ()) if shape == (1, 1) else as_values("weight", weight, shape)
        register(self, "weight", given, torch.randn(shape) / size**0.5 if given is None else torch.zeros(shape))
        register(self, "bias", as_values("bias", bias, (), shape[:1]), torch.zeros(num_channels))
        self.register_buffer("row_covariance", torch.zeros(num_channels, size, size))
        self.register_buffer("row_curvature", torch.zeros(num_channels, size, size))
        self.register_buffer("prior_mean", torch.zeros(size))
        self.register_buffer("prior_precision", torch.eye(size))
        self.register_buffer("imagined_spread", torch.eye(latent_dim) / size)

    def settings(self) -> dict[str, Any]:
        given = {name: value for name, value in self.named_buffers() if name in ("weight", "bias")}
        return {**super().settings(), **given, "screen_artefacts": self.screen_artefacts}

    @property
    def row_size(self) -> int:
        return max(self.num_channels, self.latent_dim**2 // 2)

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        """The offset and the scale (M,) that standardise `W y + b`."""
        raise NotImplementedError

    def rows(self, dtype: torch.dtype) -> Tensor:
        """(M, D + 1) the standardised rows."""
        offset, unit = self.predictor_units()
        return (
            torch.cat([self.weight.to(dtype), (self.bias.to(dtype) - offset.to(dtype))[:, None]], 1)
            / unit.to(dtype)[:, None]
        )

    def set_rows(self, rows: Tensor) -> None:
        """Sets what is learned of the standardised `rows` (M, D + 1)."""
        offset, unit = self.predictor_units()
        set_if_learned(self.weight, rows[:, :-1] * unit[:, None])
        set_if_learned(self.bias, rows[:, -1] * unit + offset)

    def _spread(self, rows: Tensor) -> Tensor:
        """(M, D^2) `E[w w']`."""
        return (outer(rows[:, :-1]) + self.row_covariance[:, :-1, :-1].to(rows.dtype)).flatten(1)

    def _row_variance(self, mean: Tensor) -> Tensor:
        """(N, M) the variance of the standardised predictor at `y = mean`."""
        return outer(pad(mean, (0, 1), value=1.0)).flatten(1) @ self.row_covariance.to(mean.dtype).flatten(1).T

    def predictor(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (N, M) of the standardised predictor."""
        rows = self.rows(mean.dtype)
        variance = torch.addmm(self._row_variance(mean), covariance.flatten(1), self._spread(rows).T)
        return torch.addmm(rows[:, -1], mean, rows[:, :-1].T), variance

    def derivatives(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Expected slope and minus the curvature (N, M) of the log likelihood in the predictor; 0 if missing."""
        raise NotImplementedError

    def sites(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = self.derivatives(z, mean, covariance)
        rows, dim = self.rows(slope.dtype), self.latent_dim
        doubt = (curvature @ self.row_covariance[:, :-1].to(slope.dtype).flatten(1)).unflatten(1, (dim, dim + 1))
        precision = (curvature @ outer(rows[:, :-1]).flatten(1)).unflatten(1, (dim, dim)) + doubt[..., :-1]
        pull = (doubt * pad(mean.to(slope.dtype), (0, 1), value=1.0)[:, None]).sum(-1)
        return precision, slope @ rows[:, :-1] - pull

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """(M, D + 1, D + 1) the information on each row."""
        curvature = self.derivatives(z, mean, covariance)[1]
        mean, covariance = mean.to(curvature.dtype), covariance.to(curvature.dtype)
        moments = outer(pad(mean, (0, 1), value=1.0)) + pad(covariance, (0, 1, 0, 1))
        return (curvature.T @ moments.flatten(1)).double().view_as(self.row_curvature)

    def log_prior(self) -> Tensor:
        offset = self.rows(torch.float64) - self.prior_mean
        return -0.5 * (offset @ self.prior_precision.double() * offset).sum()

    def anchor_prior(self) -> None:
        """Gives the imagined channel of `_learn_prior` the present size of the weights."""
        weights = self.rows(torch.float64)[:, :-1]
        typical = weights.square().mean() + self.row_covariance.diagonal(dim1=1, dim2=2)[:, :-1].mean()
        self.imagined_spread.copy_(typical.clamp(min=1e-12) * torch.eye(self.latent_dim).to(weights))

    def _learn_prior(self) -> None:
        """Empirical Bayes, with one imagined channel that keeps the covariance from collapsing.

        That channel keeps its size, so it also stops the weights and the latents from trading scale for ever.
        """
        rows, count = self.rows(torch.float64), self.num_channels
        center = rows.sum(0) / rows.new_tensor([count + 1] * self.latent_dim + [count])
        scatter = (rows - center).T @ (rows - center) + self.row_covariance.double().sum(0)
        of_weights = scatter[:-1, :-1] + outer(center[:-1]) + self.imagined_spread
        covariance = torch.block_diag(of_weights, scatter[-1, -1] + 1)
        self.prior_mean.copy_(center)
        self.prior_precision.copy_(torch.linalg.inv(covariance / (count + 1)))
        if not self.weight.requires_grad:
            # The latents' origin is then the user's, and the biases need not resemble each other at all.
            self.prior_precision.copy_(torch.eye(self.latent_dim + 1) * 1e-6)

    def begin_ascent(self, curvature: Tensor, damping: float) -> Preconditioner:
        free = torch.tensor([self.weight.requires_grad] * self.latent_dim + [self.bias.requires_grad])
        covariance = torch.zeros_like(curvature)
        if free.any():
            self._learn_prior()
            information = torch.lerp(self.row_curvature.double(), curvature, damping)
            self.row_curvature.copy_(information)
            covariance = invert_free(information + self.prior_precision, free.to(curvature.device))
            if self.weight.requires_grad:
                self.row_covariance.copy_(covariance)
        unit = self.predictor_units()[1].double()

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            by_weight = gradients.get("weight", unit.new_zeros(self.weight.shape))
            both = torch.cat([by_weight, gradients.get("bias", torch.zeros_like(unit))[:, None]], 1)
            step = (covariance @ both[..., None])[..., 0] * unit[:, None] ** 2
            return {"weight": step[:, :-1], "bias": step[:, -1]}

        return precondition

    def change_coordinates(self, basis: Tensor, origin: Tensor) -> None:
        """Re-expresses the head for new latents `y_new`, where `y = origin + basis y_new`; float64."""
        change = torch.block_diag(basis, basis.new_ones(()))
        change[:-1, -1] = origin
        inverse = torch.linalg.inv(change)
        self.set_rows(self.rows(torch.float64) @ change)
        self.row_covariance.copy_(change.T @ self.row_covariance.double() @ change)
        self.row_curvature.copy_(inverse @ self.row_curvature.double() @ inverse.T)
        self.imagined_spread.copy_(basis.T @ self.imagined_spread.double() @ basis)
