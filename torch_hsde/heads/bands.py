"""The posterior standard deviation of the rates: that of the latents and of each channel's tuning, through the link."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.base import Head, cubature_points
from torch_hsde.heads.groups import groups_of
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import normal_quadrature
from torch_hsde.heads.readouts import Curve, Curved

_NODES = 5
_CLEAR = 3.0  # times its sampling error, which the tuning of a constant channel seldom exceeds
_NO_RANGE = 1e-5  # a limit below this share of the scale admits only rounding


def rate_std(head: Head, mean: Tensor, covariance: Tensor, rates: Tensor) -> Tensor:
    """(N, M) the root mean square distance of the true rates from `rates` (N, M), for latents (N, D) and (N, D, D)."""
    deviations = []
    for channels, group in groups_of(head):
        spread = (
            _tuning_spread(group, mean.dtype) if isinstance(group, LikelihoodHead) else partial(_latent_spread, group)
        )
        variance = torch.cat(map_rows(spread, mean, covariance, rates[:, channels], row_size=2 * group.row_size))
        deviations.append((variance + _ignorance(group)).sqrt().to(rates))
    return torch.cat(deviations, 1)


def _ignorance(head: Head) -> Tensor:
    """(M,) a typical channel's variance for a continuous one that never varied in training, and 0 for the rest.

    Such a channel was not recording, so the model knows nothing of what it would have shown.
    """
    never_varied = head.limit < _NO_RANGE * head.scale
    return never_varied * head.scale[~never_varied].double().nanmedian().nan_to_num().square()


def _latent_spread(head: Head, mean: Tensor, covariance: Tensor, rates: Tensor) -> Tensor:
    """A head of one's own does not say how certain its parameters are."""
    return (head.mean(cubature_points(mean, covariance)) - rates[:, None]).square().mean(1)


def _tuning_spread(head: LikelihoodHead, dtype: torch.dtype) -> Callable:
    """Like `_latent_spread`. Each predictor is Gaussian, with the variance of the latents, loadings and any curve."""
    dtype = head.compute_dtype(dtype)
    readout, (offset, unit) = head.readout(dtype), head.predictor_units()
    if head.curve:
        axes, variances = _curve_uncertainty(head, head.curve, dtype)

    def spread(mean: Tensor, covariance: Tensor, rates: Tensor) -> Tensor:
        mean = mean.to(dtype)
        predictor, variance, _ = readout.read(mean, covariance.to(dtype))
        if isinstance(readout, Curved):
            variance = variance + (readout.rbfs.at(mean) @ axes).square() @ variances
        center, deviation = offset + unit * predictor, unit * variance.clamp(min=0).sqrt()
        total = 0 * center
        for node, weight in normal_quadrature(_NODES).items():
            total = total + weight * (head.likelihood.mean(center + node * deviation) - rates).square()
        return total

    return spread


def _curve_uncertainty(head: LikelihoodHead, curve: Curve, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Axes (K, K) among the RBFs, and along each the variance (K, M) of every channel's curve.

    A curve's weights have the posterior covariance `(1 / amplitude^2 + information G)^-1`, where `G` is the mean outer
    product of the basis functions. Their centres were spread like the training latents, and stand in for those.
    Part of that covariance is the sampling error, and the rest is for bends that the data are too few to show.
    A channel gets that rest in so far as it is tuned at all: by the share of its tuning that chance cannot give.
    """
    rbfs = curve.rbfs(torch.float64)
    whitening = rbfs.whitening()
    spectrum = (rbfs.gram() @ whitening).square().mean(0)
    prior, information = curve.amplitude.double().square(), head.row_curvature[:, -1, -1]
    unresolved = 1 / (1 + prior * information * spectrum[:, None])
    sampling, unseen = prior * unresolved * (1 - unresolved), prior * unresolved**2
    centers = torch.linalg.solve(rbfs.metric, rbfs.centers.T).T.to(dtype)
    tuning, flat_error, _ = head.readout(dtype).read(centers, torch.diag_embed(0 * centers))
    by_chance = _CLEAR * (flat_error.mean(0) + spectrum @ sampling)
    is_tuned = (1 - by_chance / tuning.var(0)).nan_to_num().clamp(min=0)
    return whitening.to(dtype), (sampling + is_tuned * unseen).to(dtype)
