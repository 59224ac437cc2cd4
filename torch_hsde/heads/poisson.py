"""The head for counts."""

import torch

from torch_hsde.heads.counts import CountHead
from torch_hsde.heads.likelihoods.poisson import Poisson


class PoissonHead(CountHead):
    """`count ~ Poisson(dt * rate)`, with `rate = exp(W y + b)` or `rate = knee * softplus(W y + b)`.

    Softplus is exponential at rates below the knee and linear above, which predicts real neurons better. The
    knee is set from the training data, at half the rate at which their typical spike is fired.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,); with the "exp" link, the log of a rate per second.
        link: "exp" or "softplus". By default "exp" where `weight` or `bias` is given, and else "softplus".
        screen_artefacts: treats as missing, with a warning, any count more than 30 times one plus the
            busiest channel's 99th percentile in the training data.
        manifold: "flat", or "curved" to add a learned smooth function of `y` to each channel's `W y + b`.

    Attributes:
        knee: in spikes per second; 1 before a fit, with the "exp" link, and where `W` or `b` is fixed.
    """

    def likelihood(self, dtype: torch.dtype) -> Poisson:
        return Poisson(self.count_link(dtype))
