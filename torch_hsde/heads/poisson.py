"""The head for counts."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.base import channel_counts, channel_moments
from torch_hsde.heads.counts import CountHead
from torch_hsde.heads.likelihoods.poisson import Poisson

_MOST_OVERDISPERSION = 3.0  # spikes stay below 2, bursts and all
_GROSS_OVERDISPERSION = 8.0  # in one channel, where a latent could not tell it from signal
_FEWEST_ZEROS = 0.25
_OUTLIERS = 3  # in each channel; so few large counts are no habit of bursting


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
        overdispersion: None, unless the training data were bursts between zeros, with over three times a
            Poisson's variance. It then holds that factor (M,), which divides each channel's log likelihood;
            EM would otherwise follow every burst.
    """

    @property
    def overdispersion(self) -> Tensor | None:
        return self._buffers.get("overdispersion")

    def _set_overdispersion(self, value: Tensor | None) -> None:
        """A buffer only where it is needed, so that other models keep their `state_dict`."""
        self._buffers.pop("overdispersion", None)
        if value is not None:
            self._buffers["overdispersion"] = value.to(self.knee, copy=True)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        self._set_overdispersion(state_dict.get(f"{prefix}overdispersion"))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def likelihood(self, dtype: torch.dtype) -> Poisson:
        return Poisson(self.count_link(dtype), None if self.overdispersion is None else self.overdispersion.to(dtype))

    def calibrate(self, z: Tensor) -> None:
        super().calibrate(z)
        if not self.weight.requires_grad:
            return
        self._set_overdispersion(None)
        z = self.screen(z[:50_000])
        if (z == 0).count_nonzero() < _FEWEST_ZEROS * channel_counts(z).sum():
            return
        z = z.minimum(z.nan_to_num().topk(min(len(z), _OUTLIERS + 1), dim=0).values[-1])
        shared, own = _unshared_variance(z, self.latent_dim), _own_bursts(z)
        factor = own.clamp(min=shared if shared > _MOST_OVERDISPERSION else 1.0)
        if (bursty := factor > 1).any():
            self._set_overdispersion(factor)
            warnings.warn(
                f"The counts of {int(bursty.sum())} of {len(factor)} channels vary about "
                f"{float(factor[bursty].median()):.0f} times as much as Poisson counts, so they are given that much "
                'less weight. The negative-binomial head models such bursts: use head="negative_binomial", or '
                "--model.head negative_binomial.",
                stacklevel=2,
            )


def _own_bursts(z: Tensor) -> Tensor:
    """(M,) the variance from bin to bin over a Poisson's, where it is gross and most of the channel's; else 1."""
    (mean, deviation), noise = channel_moments(z), 0.5 * z.diff(dim=0).square().nanmean(0)
    return torch.where((noise > _GROSS_OVERDISPERSION * mean) & (noise > 0.7 * deviation.square()), noise / mean, 1.0)


def _unshared_variance(z: Tensor, dim: int) -> Tensor:
    """The variance from bin to bin of `z` (N, M) that `dim` latents cannot explain, over a Poisson's."""
    mean, changes = z.nanmean(0), z.diff(dim=0)
    pairs = channel_counts(changes).long()
    usable = (mean > 0) & (pairs > 0)
    scaled = (changes / (2 * mean * pairs).sqrt())[:, usable].nan_to_num()
    variances = torch.linalg.eigvalsh((scaled.T @ scaled).double())
    return variances[: max(1, len(variances) - dim)].mean().nan_to_num()
