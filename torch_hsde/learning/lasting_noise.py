"""Weighs each continuous channel by how long its noise lasts.

A smoother with the transfer function `H` passes noise of the spectrum `S` as if it were white and of the variance

    sum over f of H(f)^2 S(f) / sum over f of H(f)^2.

That over the noise's own variance `R` is the channel's redundancy, which divides its log likelihood. For very slow
latents it is `1 + 2 * sum of autocorrelations` (Newey and West 1987), and for latents that change in every bin it is 1.
It holds for noise of any shape, an oscillation too, since it asks only for the power at the latents' frequencies.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torch_hsde._utils.ridge import leading_axes
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import groups_of, spike_sizes
from torch_hsde.heads.guide import Guide
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.learning.model_parts import ModelParts

_MOST_BINS, _FEWEST_BINS = 8192, 100
_BANDS, _FEWEST_IN_BAND = 256, 8  # into which the frequencies are pooled
_ROUNDS = 10
_CLEAR, _NOTABLE = 4.0, 1.25  # standard errors; a redundancy
_LEAST = 0.4  # with less, the latents would follow an oscillating noise
_SPARE_CHANNELS = 2  # beyond the latents, or no residual would show the noise


def is_weighed(head: Head) -> bool:
    """Whether some channel has a redundancy."""
    return any(group.redundancy is not None for _, group in groups_of(head))


def has_noise_to_weigh(model: ModelParts) -> bool:
    """Whether it allows for lasting noise, and some of its channels may have that."""
    return bool(model.gains) and any(may_be_weighed(group) for _, group in groups_of(model.head))


def may_be_weighed(group: Head) -> bool:
    """Whether its channels are recorded, continuous and many enough, and have a noise that is learned."""
    if isinstance(group, Guide) or getattr(group, "noise_is_given", False):
        return False
    return group.num_channels >= group.latent_dim + _SPARE_CHANNELS and not (spike_sizes(group) > 0).any()


def weigh_channels(head: Head, z: Tensor, expected: Tensor, least: float = _LEAST) -> None:
    """Sets the `redundancy` of each group that may have one, from data and predictions (N, M).

    One below 1 is for noise that is faster than the latents. Before EM the `least` must be 1, or the latents would
    learn to follow that noise.
    """
    for channels, group in groups_of(head):
        if may_be_weighed(group):
            factor = redundancy(z[:, channels], expected[:, channels], head.latent_dim)
            if getattr(group, "noise", None) == "full":  # whose channels are not weighed one by one
                factor = factor.mean(0, keepdim=True)
            if isinstance(group, LikelihoodHead):  # whose loadings are as uncertain as the noise makes them
                group.row_covariance.mul_(group.weighed(factor.clamp(min=least)).view(-1, 1, 1))
            group._set_optional("redundancy", factor.clamp(min=least) if (factor != 1).any() else None)


def redundancy(z: Tensor, expected: Tensor, dim: int) -> Tensor:
    """(M,) of `z` (N, M), whose `expected` values (N, M) follow from `dim` latents; it is 1 unless clearly not."""
    z, expected = z[:_MOST_BINS].double(), expected[:_MOST_BINS].double()
    deviation = (z - expected).square().nanmean(0).sqrt()
    is_used, factors = (deviation > 0) & (z.diff(dim=0).abs().nansum(0) > 0), torch.ones_like(deviation)
    if len(z) < _FEWEST_BINS or is_used.sum() < dim + _SPARE_CHANNELS:
        return factors
    residuals, signal = (((series - series.nanmean(0)) / deviation)[:, is_used] for series in (z - expected, expected))

    # The smoother has taken the slow part of the noise along the latents' axes. Across them, all of it remains.
    axes = leading_axes(signal, dim)
    along = residuals.nan_to_num() @ axes
    noise = _spectrum((residuals - along @ axes.T).nan_to_num())
    variance = noise.mean(0)
    noise, of_latents = noise / variance, _spectrum(signal @ axes + along)
    white = (variance / (1 - axes.square().sum(1)).clamp(min=0.1)) @ axes.square()  # the noise's variance on each axis

    # `H` is that of the smoother at hand, or that of the Wiener filter under the new weights where that is less.
    factor, at_hand = torch.ones_like(variance), (_spectrum(signal @ axes) / of_latents).clamp(max=1)
    for _ in range(_ROUNDS):
        wiener = (1 - white * (factor @ axes.square()) / of_latents).clamp(min=0)
        passed = wiener.square().minimum(at_hand).sum(1) + 1e-12
        passed /= passed.sum()
        factor = (passed @ noise).clamp(min=1)

    # A channel's own estimate is drawn toward the others' by its error (James and Stein).
    logs, error = (passed @ noise).log(), passed.square().sum() * 2 * len(noise) / len(z)
    shrunk = logs.lerp(logs.mean(), (error / logs.var()).clamp(max=1)).exp()
    is_clear = logs.square().maximum(logs.mean().square() * len(logs)) > _CLEAR**2 * error
    return factors.masked_scatter(is_used, shrunk.where(is_clear & (shrunk.maximum(1 / shrunk) > _NOTABLE), 1.0))


def _spectrum(series: Tensor) -> Tensor:
    """(bands, k) the periodogram of `series` (N, k), averaged over neighbouring frequencies."""
    power = torch.fft.rfft(series, dim=0, norm="ortho")[1:].abs().square()
    return avg_pool1d(power.T, max(_FEWEST_IN_BAND, len(power) // _BANDS)).T
