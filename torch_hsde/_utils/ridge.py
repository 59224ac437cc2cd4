"""Principal components, and ridge regression.

That takes `moments`: the float64 sums of products (1 + D + k, 1 + D + k) of rows [1, inputs, targets].
Moments add up over trials, so leaving some out costs a subtraction.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# Below this fraction of the mean square, a variance computed from float64 sums is rounding error.
_NO_VARIANCE = 1e-14
_NO_RANK = 1e-12  # of the largest eigenvalue
_SPARE_AXES, _POWER_STEPS = 24, 5


def principal_axes(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Its eigenvalues (M,), the largest first, and axes (M, M) with signs that do not depend on the library."""
    values, axes = torch.linalg.eigh(gram)
    return values.flip(0), axes.where(axes.pow(3).sum(0) >= 0, -axes).flip(1)


def leading_axes(series: Tensor, count: int) -> Tensor:
    """The leading principal axes (M, count) of `series` (N, M).

    For many channels, subspace iteration (Halko, Martinsson and Tropp 2011) takes time in proportion to M.
    """
    channels, searched = series.shape[1], count + _SPARE_AXES
    if channels <= 2 * _POWER_STEPS * searched:
        return principal_axes(series.T @ series)[1][:, :count]
    axes = torch.randn(channels, searched, generator=torch.Generator().manual_seed(0)).to(series)
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(series.T @ (series @ axes)).Q
    return axes @ leading_axes(series @ axes, count)


def components(series: Tensor, count: int) -> Tensor:
    """(N, count) the `series` (N, M) along their `leading_axes`."""
    return series @ leading_axes(series, count)


def scatter(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The means and the centred sums of products of [inputs, targets]; a constant column gets zeros."""
    means = moments[0, 1:] / moments[0, 0]
    centred = moments[1:, 1:] - means.outer(moments[0, 1:])
    varies = centred.diagonal() > _NO_VARIANCE * moments.diagonal()[1:]
    return means, centred * varies.outer(varies)


class Solver:
    """For inputs with the `moments` (1 + D, 1 + D), and any targets.

    The penalties apply to the inputs once they are `scaled` to unit variance, or else as they are.
    """

    def __init__(self, moments: Tensor, penalties: Sequence[float], scaled: bool = True) -> None:
        (self.means, centred), self.count = scatter(moments), moments[0, 0]
        deviations = (centred.diagonal() / self.count).sqrt()
        scales = torch.where(deviations > 0, 1 / deviations if scaled else 1.0, 0.0)[:, None]
        spectrum, axes = torch.linalg.eigh(centred * (scales * scales.T))
        spectra = spectrum + spectrum.new_tensor(penalties)[:, None]
        self.axes, self.gains = axes * scales, torch.where(spectra > _NO_RANK * spectra[:, -1:], 1 / spectra, 0.0)

    def weights(self, products: Tensor) -> Tensor:
        """(penalties, 1 + D, k), intercept first, from the sums of `products` (1 + D, k) of [1, inputs] and targets."""
        centred = products[1:] - self.means.outer(products[0])
        slopes = self.axes @ (self.gains[..., None] * (self.axes.T @ centred))
        return torch.cat([(products[0] / self.count - self.means @ slopes)[:, None], slopes], 1)


def regress(moments: Tensor, num_targets: int, penalties: Sequence[float], scaled: bool = True) -> Tensor:
    """See `Solver` and its `weights`."""
    solver = Solver(moments[:-num_targets, :-num_targets], penalties, scaled)
    return solver.weights(moments[:-num_targets, -num_targets:])


def squared_error(moments: Tensor, weights: Tensor) -> Tensor:
    """Each target's sum of squared residuals (..., k), under `weights` (..., 1 + D, k)."""
    identity = torch.eye(weights.shape[-1]).to(weights).expand(*weights.shape[:-2], -1, -1)
    residual = torch.cat([-weights, identity], -2)
    return (residual * (moments @ residual)).sum(-2).clamp(min=0)
