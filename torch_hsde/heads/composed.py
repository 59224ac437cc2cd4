"""Heads made of a readout and a likelihood, with a learned prior over the rows of `W`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torch_hsde.heads.arrays import outer, with_one
from torch_hsde.heads.base import Head
from torch_hsde.heads.likelihoods import Likelihood
from torch_hsde.heads.pairing import Pairing
from torch_hsde.heads.readouts.curved import Curve, Curved
from torch_hsde.heads.readouts.flat import Flat
from torch_hsde.parameters import Preconditioner, as_values, check_choice, invert_free, register, set_if_learned


def affine_matrix(basis: Tensor, origin: Tensor) -> Tensor:
    """(D + 1, D + 1) float64, which takes `(y, 1)` to `(origin + basis y, 1)`."""
    matrix = torch.block_diag(basis.double(), basis.new_ones((), dtype=torch.float64))
    matrix[:-1, -1] = origin
    return matrix


class ComposedHead(Head):
    """Holds the readout's parameters; a subclass adds those of its likelihood.

    Each channel has a row `(w, b)` and a Gaussian uncertainty about it, which is zero until it is fitted.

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

    def __init__(
        self, num_channels: int, latent_dim: int, weight: Any, bias: Any, screen_artefacts: bool, manifold: str
    ) -> None:
        super().__init__(num_channels, latent_dim)
        check_choice("manifold", manifold, "flat", "curved")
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
        self.curve = Curve(self.num_channels, self.latent_dim) if manifold == "curved" else None

    @property
    def manifold(self) -> str:
        return "flat" if self.curve is None else "curved"

    @property
    def is_curved(self) -> bool:  # type: ignore[override]
        return self.curve is not None

    def settings(self) -> dict[str, Any]:
        given: dict[str, Any] = {name: value for name, value in self.named_buffers() if name in ("weight", "bias")}
        given |= {} if self.curve is None else {"manifold": self.manifold}
        return {**super().settings(), **given, "screen_artefacts": self.screen_artefacts}

    @property
    def row_size(self) -> int:
        if self.curve is not None:
            return self.latent_dim * max(self.curve.weight.shape) // 2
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

    def readout(self, dtype: torch.dtype, change: Tensor | None = None) -> Flat | Curved:
        """The standardised predictors as a function of `y`, or of latents that an `affine_matrix` takes to `y`."""
        rows, covariance = self.rows(dtype), self.row_covariance.to(dtype)
        if change is not None:
            change = change.to(dtype)
            rows, covariance = rows @ change, change.T @ covariance @ change
        if self.curve is None:
            return Flat.of(rows, covariance)
        bumps = self.curve.bumps(dtype)
        bumps = bumps if change is None else bumps.through(change)
        return Curved(Flat.of(rows, covariance), bumps, self.curve.weight.to(dtype))

    def likelihood(self, dtype: torch.dtype) -> Likelihood:
        """The law of the observations given the standardised predictors."""
        raise NotImplementedError

    def pairing(self, dtype: torch.dtype, change: Tensor | None = None) -> Pairing:
        return Pairing(self.readout(dtype, change), self.likelihood(dtype))

    def site_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """What the head computes in, for beliefs in `dtype`."""
        return dtype

    def predictor(self, y: Tensor) -> Tensor:
        """(..., M) at `y` (..., D), not standardised. The bootstrap filter asks in every step, so it is direct."""
        flat = linear(y, self.weight.to(y.dtype), self.bias.to(y.dtype))
        if self.curve is None:
            return flat
        weight = self.curve.weight * self.predictor_units()[1][:, None]
        return flat + linear(self.curve.bumps(y.dtype).at(y), weight.to(y.dtype))

    def sites(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.site_dtype(mean.dtype)
        return self.pairing(dtype).sites(z, mean.to(dtype), covariance.to(dtype))

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        return self.pairing(shift.dtype).distance(z, mean, shift, widening)

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        if self.curve is None:
            return super().sensitivity(mean, covariance)
        # Cubature's few points would lie off the manifold.
        readout, likelihood = self.pairing(torch.float64)
        reading = readout.read(mean[None].double(), covariance[None].double())
        return (reading.slopes[0] * likelihood.moments(reading.mean, reading.variance)[1] / self.scale).T

    def information(self, curvature: Tensor, mean: Tensor, covariance: Tensor, on_noise: Tensor) -> Tensor:
        """The result of `Head.curvature`: (M, (D + 1)^2 + 1), on each row and then on the channel's noise.

        Args:
            curvature: (N, M) minus that of the log likelihood in the predictors.
            mean: (N, D).
            covariance: (N, D, D).
            on_noise: (M,) float64, what `precondition_noise` needs.
        """
        moments = outer(with_one(mean)) + pad(covariance, (0, 1, 0, 1))
        return torch.cat([(curvature.T @ moments.flatten(1)).double(), on_noise[:, None]], 1)

    def precondition_noise(self, information: Tensor) -> Preconditioner:
        """The preconditioner of the likelihood's own parameters, from their `information` (M,)."""
        return lambda gradients: {}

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

    def free_entries(self) -> Tensor:
        """(D + 1,) bool, which entries of a row are learned."""
        return torch.tensor([self.weight.requires_grad] * self.latent_dim + [self.bias.requires_grad])

    def fitted_apart(self) -> set[str]:
        if self.curve is None:
            return set()
        moves_rows = self.curve.is_bent and self.curve.weight.requires_grad
        return {"curve.weight", "weight", "bias"} if moves_rows else {"curve.weight"}

    def begin_ascent(self, curvature: Tensor, damping: float) -> Preconditioner:
        on_noise = self.precondition_noise(curvature[:, -1])
        curvature = curvature[:, :-1].reshape(self.row_curvature.shape)
        free = self.free_entries()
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
            return {"weight": step[:, :-1], "bias": step[:, -1], **on_noise(gradients)}

        return precondition

    def change_coordinates(self, basis: Tensor, origin: Tensor) -> None:
        """Re-expresses the head for new latents `y_new`, where `y = origin + basis y_new`; float64."""
        change = affine_matrix(basis, origin)
        inverse = torch.linalg.inv(change)
        self.set_rows(self.rows(torch.float64) @ change)
        self.row_covariance.copy_(change.T @ self.row_covariance.double() @ change)
        self.row_curvature.copy_(inverse @ self.row_curvature.double() @ inverse.T)
        self.imagined_spread.copy_(basis.T @ self.imagined_spread.double() @ basis)
        if self.curve is not None:
            self.curve.set_bumps(self.curve.bumps(torch.float64).through(change))
