"""The head for continuous data."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.base import channel_moments, channel_quantiles
from torch_hsde.heads.composed import ComposedHead
from torch_hsde.heads.likelihoods.gaussian import Gaussian
from torch_hsde.parameters import (
    Preconditioner,
    as_covariance,
    check_choice,
    cholesky_direction,
    register,
    set_if_learned,
)
from torch_hsde.spelling import suggests_keywords

_ARTEFACT_FACTOR = 30.0
_ROUNDING = 1e-6  # a few units in the last place of float32
_NOISE_PRIOR = 0.01  # one imagined residual with this share of the channel's variance
_LOG_TWO_PI = math.log(2 * math.pi)


@suggests_keywords
class GaussianHead(ComposedHead):
    """`z = W y + b + N(0, R)`. It computes in float64, because raw units can be anything.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,). With `weight` given and `bias` not, the bias is learned.
        noise_variance: fixes `R`: a number, (M,) or (M, M).
        noise: the form of a learned `R`: "isotropic", "diagonal" or "full".
        screen_artefacts: with learned noise, treats as missing, with a warning, any value further from its
            channel's centre than 30 times the span between the training data's 1st and 99th percentiles.
            With learned weights, it does so too for new values in a channel that was constant or missing there.
        manifold: "flat", or "curved" to add a learned smooth function of `y` to each channel's `W y + b`.
    """

    ascent_steps = 3
    log_noise: Tensor
    noise_root: Tensor
    share: Tensor

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        noise_variance: Any = None,
        noise: str = "diagonal",
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        super().__init__(num_channels, latent_dim, weight, bias, screen_artefacts, manifold)
        check_choice("noise", noise, "isotropic", "diagonal", "full")
        given = as_covariance("noise_variance", noise_variance, num_channels)
        if given is not None:
            noise = "diagonal" if given.count_nonzero() == num_channels else "full"
        self.noise, self.noise_is_given = noise, given is not None
        if noise == "full":
            root = None if given is None else torch.linalg.cholesky(given)
            register(self, "noise_root", root, torch.eye(num_channels))
        else:
            logs = None if given is None else given.diagonal().log()
            register(self, "log_noise", logs, torch.zeros(1 if noise == "isotropic" else num_channels))
        # Copies of a channel split one vote, or a latent would be spent on their common noise.
        self.register_buffer("share", torch.ones(num_channels))

    def settings(self) -> dict[str, Any]:
        given = {"noise_variance": self.noise_variance} if self.noise_is_given else {}
        return {**super().settings(), **given, "noise": self.noise}

    @property
    def exact_sites(self) -> bool:  # type: ignore[override]
        return self.curve is None

    def site_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return torch.float64

    @property
    def noise_variance(self) -> Tensor:
        """`R` in float64: (M, M) if it is full, and otherwise its diagonal (M,)."""
        if self.noise == "full":
            root = self.noise_root.double().tril()
            return root @ root.T
        return self.log_noise.double().exp().expand(self.num_channels)

    @property
    def row_size(self) -> int:
        return max(super().row_size, self.num_channels**2 // 16 if self.noise == "full" else 0)

    def mean(self, y: Tensor) -> Tensor:
        return self.predictor(y)

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        """Each channel's marginal; with full noise their sum is not the joint, which `log_likelihood` is."""
        variance = self.noise_variance.diagonal() if self.noise == "full" else self.noise_variance
        return (-0.5 * ((z - self.mean(y)).square() / variance + variance.log() + _LOG_TWO_PI)).to(y.dtype)

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        mean = self.mean(y)
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
        if self.noise == "full":
            return mean + noise @ self.noise_root.to(mean.dtype).tril().T
        return mean + noise * self.noise_variance.sqrt().to(mean.dtype)

    def calibrate(self, z: Tensor) -> None:
        if self.screen_artefacts and not self.noise_is_given:
            low, middle, high = channel_quantiles(z, 0.01, 0.5, 0.99)
            self.center.copy_(middle)
            self.limit.copy_(torch.where(high > low, _ARTEFACT_FACTOR * (high - low), math.inf))
            z = self.screen(z)
        center, deviation = channel_moments(z)
        if (center.abs() * torch.finfo(self.bias.dtype).eps > 0.01 * deviation)[deviation > 0].any():
            raise ValueError(
                f"A channel's offset is too large beside its variation for {self.bias.dtype}; "
                "call model.double(), or subtract the offset."
            )
        if self.screen_artefacts and self.weight.requires_grad and (deviation > 0).any():
            # Nothing is learned of a channel that never varied, so later values would throw the latents off.
            self.limit.copy_(torch.where(deviation > 0, self.limit, _ROUNDING * center.abs()))
        self._set_scales(z, center, deviation)
        variance = self.scale.double().square()
        if self.noise == "full":
            set_if_learned(self.noise_root, (0.5 * variance).sqrt().diag())
        else:
            set_if_learned(self.log_noise, (0.5 * (variance.mean() if self.noise == "isotropic" else variance)).log())
        if self.noise == "diagonal" and not self.noise_is_given and len(z) > 2 * self.latent_dim + 2:
            self.share.copy_(1 / _count_copies(self.standardize(z[:: max(1, len(z) // 20_000)].double())))
        set_if_learned(self.bias, center)

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return self.center, self.scale

    def likelihood(self, dtype: torch.dtype) -> Gaussian:
        """Each channel's marginal, which with full noise is not the whole law."""
        variance = self.noise_variance.diagonal() if self.noise == "full" else self.noise_variance
        center, scale = self.center.to(dtype), self.scale.to(dtype)
        return Gaussian(center, scale, self.share * scale.square() / variance.to(dtype))

    def _full_terms(self, seen: Tensor, merge: bool = True) -> tuple[Tensor, Tensor]:
        """The standardised precision (N, M, M) of the entries `seen`, and the log normaliser (N,).

        If all rows are alike, N is 1.
        """
        patterns, index = seen, None
        if merge:
            patterns, index = (seen[:1], None) if seen.all() else seen.unique(dim=0, return_inverse=True)
        both, scale = patterns[:, :, None] & patterns[:, None, :], self.scale.double()
        identity = torch.eye(self.num_channels, dtype=scale.dtype, device=scale.device)
        root = torch.linalg.cholesky_ex(torch.where(both, self.noise_variance / scale / scale[:, None], identity)).L
        logs = root.diagonal(dim1=-2, dim2=-1).log() + patterns * (scale.log() + 0.5 * _LOG_TWO_PI)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        precision, normalizer = inverse.mT @ inverse * both, -logs.sum(-1)
        if index is None or len(patterns) == 1:
            return precision, normalizer
        return precision[index], normalizer[index]

    def _weigh(self, z: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Under full noise, at predictors (N, P, M): the slopes (N, P, M), log likelihood (N, P) and precision."""
        residual = self.standardize(z.double().nan_to_num())[:, None] - predictor
        # A filter's step has many particles in few rows, and merging rows would wait for the device.
        precision, normalizer = self._full_terms(~z.isnan(), merge=predictor.shape[1] == 1)
        slope = residual @ (precision[0] if len(precision) == 1 else precision)
        return slope, normalizer[:, None] - 0.5 * (slope * residual).sum(-1), precision

    def _normalizer(self, weight: Tensor) -> Tensor:
        """(N,) minus twice the log normaliser of independent noise, for entries that count by `weight` (N, M)."""
        return weight @ (self.noise_variance.log() + _LOG_TWO_PI)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        if self.noise == "full":
            return self._weigh(z, self.standardize(self.predictor(y.double())))[1]
        # The bootstrap filter calls this in every step, so it touches the particles as little as it can.
        weight = ~z.isnan() * self.share.double()
        squares = self.predictor(y.double()).sub_(z.double().nan_to_num()[:, None]).square()
        precision = (weight / self.noise_variance)[:, None]
        return torch.baddbmm(self._normalizer(weight)[:, None, None], precision, squares.mT, beta=-0.5, alpha=-0.5)[
            :, 0
        ]

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        reading = self.readout(torch.float64).read(mean.double(), covariance.double())
        if self.noise == "full":
            _, value, precision = self._weigh(z, reading.mean[:, None])
            diagonal, cross = _split_precision(precision, reading.slopes)
            return value[:, 0] - 0.5 * ((diagonal * reading.variance).sum(-1) + (cross * covariance).sum((-2, -1)))
        misfit = self.likelihood(torch.float64).misfit(z, reading.mean, reading.variance)
        return -0.5 * (misfit + self._normalizer(~z.isnan() * self.share.double()))

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        if self.curve is None:
            return self.mean(mean)
        return self.center + self.scale * self.readout(mean.dtype).read(mean, covariance, variance=False).mean

    def sites(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        if self.noise != "full":
            return super().sites(z, mean, covariance)
        readout, mean, covariance = self.readout(torch.float64), mean.double(), covariance.double()
        reading = readout.read(mean, covariance, variance=False)
        slope, _, precision = self._weigh(z, reading.mean[:, None])
        diagonal, cross = _split_precision(precision, reading.slopes)
        own, gradient = readout.sites(mean, reading, slope[:, 0], diagonal.expand(len(z), -1))
        return own + cross, gradient

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.rows(torch.float64)[:, :-1] if self.curve is None else super().sensitivity(mean, covariance)

    def log_prior(self) -> Tensor:
        floor = _NOISE_PRIOR * self.scale.double().square()
        if self.noise == "full":
            root = self.noise_root.double().tril()
            whitened = torch.linalg.solve_triangular(root, floor.sqrt().diag(), upper=False)
            return super().log_prior() - root.diagonal().abs().log().sum() - 0.5 * whitened.square().sum()
        return super().log_prior() - 0.5 * (self.noise_variance.log() + floor / self.noise_variance).sum()

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        seen = ~z.isnan()
        if self.noise == "full":
            precision = self._full_terms(seen)[0].diagonal(dim1=-2, dim2=-1).expand(len(z), -1)
        else:
            precision = seen * self.likelihood(torch.float64).precision
        return self.information(precision, mean.double(), covariance.double(), seen.sum(0) * self.share.double())

    def precondition_noise(self, information: Tensor) -> Preconditioner:
        """`information` is each channel's number of observations."""
        count = information + 1
        root = self.noise_root.detach().double().clone() if self.noise == "full" else count

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            directions = {}
            if "noise_root" in gradients:
                directions["noise_root"] = cholesky_direction(root, gradients["noise_root"], count.max())
            if "log_noise" in gradients:
                directions["log_noise"] = 2 * gradients["log_noise"] / count.sum_to_size(self.log_noise.shape)
            return directions

        return precondition


def _split_precision(precision: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal (N, M) of a full `precision` (N, M, M), and what the rest adds to a site's (N, D, D)."""
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    return diagonal, slopes @ (precision - diagonal.diag_embed()) @ slopes.mT


def _count_copies(standardized: Tensor) -> Tensor:
    """How many channels (M,) of `standardized` (N, M) equal each one, itself included."""
    filled = standardized.nan_to_num()
    products = filled.T @ filled
    norms = products.diagonal().sqrt()
    return (products.abs() > (1 - 1e-10) * norms * norms[:, None]).sum(0).clamp(min=1)
