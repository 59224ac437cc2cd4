"""Fits a guide's plain decoder by ridge regression, with a penalty that stretches of the training data choose."""

from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torch_hsde._utils import ridge
from torch_hsde.heads.decoder import Decoder

_REACH_SECONDS, _LEAST_REACH, _MOST_REACH = 0.32, 16, 64  # how far the filter looks each way; the last two are bins
_WINDOWS_EACH_WAY = 5
_MOST_AXES, _POOLED_BINS, _POWER_STEPS = 64, 4, 3
_PENALTIES = [10 ** (exponent / 2) for exponent in range(-2, 13)]
_LEAST_R2 = 0.05  # below this it only predicts the mean

Example = tuple[Tensor, Tensor]  # a piece's channels (time, M) without NaN, and its guide's columns (time, K)


class DecoderRegression:
    """The sums of products from which decoders follow.

    Args:
        folds: stretches of time, each a list of pieces.
        spike_sizes: (M,) 0 for a continuous channel.
        dt: the step in seconds.
    """

    def __init__(self, folds: Sequence[Sequence[Example]], spike_sizes: Tensor, dt: float) -> None:
        z, truth = map(torch.cat, zip(*chain(*folds), strict=True))
        variance, center = torch.var_mean(z, 0, correction=0)
        self.center, self.scale = center.to(spike_sizes), _scales(variance.double(), spike_sizes).to(spike_sizes)
        self.axes = _leading_axes(z.sub_(self.center).div_(self.scale))
        self.windows = _windows(min(max(round(_REACH_SECONDS / dt), _LEAST_REACH), _MOST_REACH)).to(self.axes)
        # Columns that are missing in the same bins share their sums.
        patterns = truth.isnan().T.unique(dim=0, return_inverse=True)[1]
        self.groups = [(patterns == number).nonzero()[:, 0] for number in patterns.unique()]
        self.moments = [torch.stack(sums) for sums in zip(*map(self._moments, folds), strict=True)]

    def _moments(self, pieces: Sequence[Example]) -> list[Tensor]:
        """For each group of columns, those of `ridge` for the P axes' means in the W windows, window by window."""
        features = []
        for z, _ in pieces:
            series = (((z - self.center) / self.scale).double() @ self.axes).T[:, None]
            features.append(conv1d(series, self.windows[:, None], padding="same").permute(2, 1, 0).flatten(1))
        design, truth = pad(torch.cat(features), (1, 0), value=1.0), torch.cat([columns for _, columns in pieces])
        tables = (torch.cat([design, truth[:, group]], 1)[~truth[:, group[0]].isnan()] for group in self.groups)
        return [table.T @ table for table in tables]

    def decoders(self, causal: bool) -> list[Decoder]:
        """For each fold one that has not seen it, and then one that has seen all. Their weights are yet to be set.

        A column that they cannot predict has no slopes, and so no presence.
        """
        reach = self.windows.shape[1] // 2
        windows = self.windows[: _WINDOWS_EACH_WAY + 1, : reach + 1] if causal else self.windows
        size, count = 1 + len(windows) * self.axes.shape[1], sum(map(len, self.groups))
        weights, variance = self.axes.new_zeros(len(self.moments[0]) + 1, size, count), self.axes.new_zeros(count)
        for group, moments in zip(self.groups, self.moments, strict=True):
            kept = torch.cat([torch.arange(size), torch.arange(-len(group), 0)]).to(group)
            if moments[:, 0, 0].count_nonzero() > 1:
                weights[..., group], variance[group] = _cross_validated(moments[:, kept][:, :, kept], len(group))
        decoders = [Decoder().to(self.scale) for _ in weights]
        for decoder, fitted in zip(decoders, weights, strict=True):
            slopes = (self.axes @ fitted[1:].unflatten(0, (len(windows), -1))).transpose(0, 1)
            decoder.fill(center=self.center, scale=self.scale, windows=windows, bins_ahead=0 if causal else reach)
            decoder.fill(slopes=slopes.contiguous(), intercept=fitted[0], variance=variance)
        return decoders


def _cross_validated(folds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The weights (folds + 1, 1 + F, count) without each of the `folds` and with all, and their errors' variance."""
    total, penalties = folds.sum(0), folds.new_tensor(_PENALTIES)
    weights = torch.stack([_regress(sums, count, penalties) for sums in (*(total - folds), total)])
    least, best = torch.stack(list(map(ridge.squared_error, folds, weights))).sum(0).min(0)
    predicts = least < (1 - _LEAST_R2) * ridge.scatter(total)[1].diagonal()[-count:]
    return weights.take_along_dim(best[None, None, None], 1)[:, 0] * predicts, least / total[0, 0]


def _regress(moments: Tensor, count: int, penalties: Tensor) -> Tensor:
    """Like `ridge.regress`, but it does not scale the inputs.

    That would blow up a cell that is almost silent in these bins, and active in others.
    """
    means, centred = ridge.scatter(moments)
    spectrum, axes = torch.linalg.eigh(centred[:-count, :-count])
    slopes = axes @ (axes.T @ centred[:-count, -count:] / (spectrum.clamp(min=0)[:, None] + penalties[:, None, None]))
    return torch.cat([(means[-count:] - means[:-count] @ slopes)[:, None], slopes], 1)


def _scales(variance: Tensor, spike_sizes: Tensor) -> Tensor:
    """(M,) standard deviations. A cell's variance is averaged with the usual one, so that a rare spike is not huge."""
    is_spiking, squares = spike_sizes > 0, spike_sizes.double().square()
    usual = (variance / squares)[is_spiking].mean() * squares
    deviations = variance.where(~is_spiking, (variance + usual) / 2).sqrt()
    return deviations.where(deviations > 0, 1.0)


def _windows(reach: int) -> Tensor:
    """(W, 2 reach + 1) triangles that sum to 1, and widen with their distance from the present bin."""
    distances = (reach ** torch.linspace(0, 1, _WINDOWS_EACH_WAY, dtype=torch.float64)).round()
    peaks = pad(distances, (1, 0))
    peaks = torch.cat([-distances.flip(0), peaks])[:, None]
    before, after = torch.cat([peaks[:1] - 1, peaks[:-1]]), torch.cat([peaks[1:], peaks[-1:] + 1])
    lags = torch.arange(-reach, reach + 1)
    triangles = ((lags - before) / (peaks - before)).minimum((after - lags) / (after - peaks)).clamp(min=0)
    return triangles / triangles.sum(1, keepdim=True)


def _leading_axes(scaled: Tensor) -> Tensor:
    """(M, P) the channels of `scaled` (N, M) themselves or, if they are many, about their leading principal axes.

    Subspace iteration (Halko, Martinsson and Tropp 2011) takes time in proportion to M. Pooling bins favours signal.
    """
    if (count := scaled.shape[1]) <= _MOST_AXES:
        return torch.eye(count, dtype=torch.float64, device=scaled.device)
    pooled = scaled.unfold(0, min(_POOLED_BINS, len(scaled)), _POOLED_BINS).mean(2).double()
    axes = torch.randn(count, _MOST_AXES, generator=torch.Generator().manual_seed(0)).to(pooled)
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(pooled.T @ (pooled @ axes)).Q
    return axes
