"""The head for counts that vary more than a Poisson's."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde.heads.base import channel_moments
from torch_hsde.heads.counts import CountHead
from torch_hsde.heads.likelihoods.negative_binomial import NegativeBinomial
from torch_hsde.parameters import Preconditioner, as_values, register, set_if_learned
from torch_hsde.spelling import suggests_keywords

_TYPICAL, _TYPICAL_SPREAD = math.log(0.1), 3.0  # the prior on the channels' mean log dispersion


@suggests_keywords
class NegativeBinomialHead(CountHead):
    """Counts with the mean of `PoissonHead`, and the variance `mean + dispersion * mean^2`.

    The log dispersions have a Gaussian prior of unit spread about their own mean, so that a unit with few spikes
    borrows from the rest.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: see `PoissonHead`, as for the next four.
        bias: fixes `b`.
        link: "exp" or "softplus".
        screen_artefacts: whether to treat enormous counts as missing.
        manifold: "flat" or "curved".
        dispersion: fixes it, a positive number or (M,).
    """

    log_dispersion: Tensor

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        link: str | None = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
        dispersion: Any = None,
    ) -> None:
        super().__init__(num_channels, latent_dim, weight, bias, link, screen_artefacts, manifold)
        given = as_values("dispersion", dispersion, (), (self.num_channels,))
        if given is not None and (given <= 0).any():
            raise ValueError("dispersion must be positive; for none, use PoissonHead.")
        register(self, "log_dispersion", None if given is None else given.log(), torch.full((num_channels,), _TYPICAL))

    def settings(self) -> dict[str, Any]:
        given = {} if isinstance(self.log_dispersion, nn.Parameter) else {"dispersion": self.dispersion}
        return {**super().settings(), **given}

    @property
    def dispersion(self) -> Tensor:
        """(M,); near 0 the counts are Poisson."""
        return self.log_dispersion.exp()

    def likelihood(self, dtype: torch.dtype) -> NegativeBinomial:
        return NegativeBinomial(self.count_link(dtype), self.log_dispersion.to(dtype).exp())

    def calibrate(self, z: Tensor) -> None:
        super().calibrate(z)
        # Neighbouring bins share their rate, so what differs between them beyond a Poisson's noise is dispersion.
        z = self.screen(z[:100_000])
        mean, deviation = channel_moments(z)
        noise = 0.5 * channel_moments(z.diff(dim=0))[1].square() if len(z) > 1 else mean
        excess = (noise - mean).sum() / (mean.square() + (deviation.square() - noise).clamp(min=0)).sum()
        set_if_learned(self.log_dispersion, excess.nan_to_num().clamp(0.05, 20).log())

    def log_prior(self) -> Tensor:
        logs = self.log_dispersion.double()
        spread = (logs - logs.mean()).square().sum() + ((logs.mean() - _TYPICAL) / _TYPICAL_SPREAD).square()
        return super().log_prior() - 0.5 * spread

    def noise_information(self, z: Tensor, predictor: Tensor) -> Tensor:
        """Fisher's, on each log dispersion; exact where that is small."""
        excess = self.dispersion.to(predictor.dtype) * self.count_link(predictor.dtype).count(predictor)
        share = 0.5 * (~z.isnan() * (excess / (1 + excess)).square()).sum(0)
        return share.double() / (1 + self.dispersion.double()).sqrt()

    def precondition_noise(self, information: Tensor) -> Preconditioner:
        # The prior ties the channels to their mean, and leaves that mean nearly free: Sherman-Morrison.
        count = self.num_channels
        inverse, tie = 1 / (information + 1), 1 / count - 1 / (count * _TYPICAL_SPREAD) ** 2

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            if "log_dispersion" not in gradients:
                return {}
            own = inverse * gradients["log_dispersion"]
            step = own + inverse * tie * own.sum() / (1 - tie * inverse.sum())
            return {"log_dispersion": step / step.abs().max().clamp(min=1)}

        return precondition
