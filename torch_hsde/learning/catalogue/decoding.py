"""Fits a guide's plain decoder by ridge regression, with a penalty that stretches of the training data choose."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torch_hsde._utils import ridge
from torch_hsde.heads.decoder import Decoder

_REACH_SECONDS, _LEAST_REACH, _MOST_REACH = 0.32, 16, 64  # how far the filter looks each way; the last two are bins
_WINDOWS_EACH_WAY = 5
_MOST_AXES, _POOLED_BINS, _POWER_STEPS = 64, 4, 3
_FOLDS = 5
_PENALTIES = [10 ** (exponent / 2) for exponent in range(-2, 13)]
_LEAST_R2 = 0.05  # below this it only predicts the mean


class DecoderRegression:
    """The sums of products from which decoders follow.

    Args:
        seen: pieces in their order in time, each as its channels (time, M) without NaN and its columns (time, K).
        withheld: likewise. They count only where `decoder` is asked for that.
        spike_sizes: (M,) 0 for a continuous channel.
        dt: the step in seconds.
    """

    def __init__(
        self,
        seen: Sequence[tuple[Tensor, Tensor]],
        withheld: Sequence[tuple[Tensor, Tensor]],
        spike_sizes: Tensor,
        dt: float,
    ) -> None:
        z = torch.cat([channels for channels, _ in seen])
        variance, center = torch.var_mean(z, 0, correction=0)
        self.center, self.scale = center.to(spike_sizes), _scales(variance.double(), spike_sizes).to(spike_sizes)
        self.axes = _leading_axes(z.sub_(self.center).div_(self.scale))
        self.windows = _windows(min(max(round(_REACH_SECONDS / dt), _LEAST_REACH), _MOST_REACH)).to(self.axes)
        folds = [seen[fold * len(seen) // _FOLDS : (fold + 1) * len(seen) // _FOLDS] for fold in range(_FOLDS)]
        # Columns that are missing in the same bins share their sums.
        truth = torch.cat([columns for _, columns in (*seen, *withheld)])
        patterns = truth.isnan().T.unique(dim=0, return_inverse=True)[1]
        self.groups = [(patterns == number).nonzero()[:, 0] for number in patterns.unique()]
        self.moments = list(zip(*(self._moments(fold) for fold in (*folds, withheld) if fold), strict=True))

    def _moments(self, pieces: Sequence[tuple[Tensor, Tensor]]) -> list[Tensor]:
        """For each group of columns, those of `ridge` for the P axes' means in the W windows, window by window."""
        features = []
        for z, _ in pieces:
            series = (((z - self.center) / self.scale).double() @ self.axes).T[:, None]
            features.append(conv1d(series, self.windows[:, None], padding="same").permute(2, 1, 0).flatten(1))
        design, truth = pad(torch.cat(features), (1, 0), value=1.0), torch.cat([columns for _, columns in pieces])
        tables = (torch.cat([design, truth[:, group]], 1)[~truth[:, group[0]].isnan()] for group in self.groups)
        return [table.T @ table for table in tables]

    def decoders(self, causal: bool) -> tuple[Decoder, Decoder, Tensor]:
        """One that has not seen the withheld pieces, one that has, and (K,) whether they predict a column at all."""
        reach = self.windows.shape[1] // 2
        windows = self.windows[: _WINDOWS_EACH_WAY + 1, : reach + 1] if causal else self.windows
        size, count = 1 + len(windows) * self.axes.shape[1], sum(map(len, self.groups))
        weights, variance = self.axes.new_zeros(2, size, count), self.axes.new_zeros(count)
        predicts = torch.zeros_like(variance, dtype=torch.bool)
        for group, moments in zip(self.groups, self.moments, strict=True):
            kept = torch.cat([torch.arange(size), torch.arange(-len(group), 0)]).to(group)
            *folds, withheld = (sums[kept][:, kept] for sums in moments)
            if len(folds := [sums for sums in folds if sums[0, 0]]) > 1:
                weights[..., group], variance[group], predicts[group] = _cross_validated(folds, withheld, len(group))
        blind, final = Decoder().to(self.scale), Decoder().to(self.scale)
        for decoder, fitted in zip((blind, final), weights * predicts, strict=True):
            slopes = (self.axes @ fitted[1:].unflatten(0, (len(windows), -1))).transpose(0, 1)
            decoder.fill(center=self.center, scale=self.scale, windows=windows, bins_ahead=0 if causal else reach)
            decoder.fill(slopes=slopes.contiguous(), intercept=fitted[0], variance=variance)
        return blind, final, predicts


def _cross_validated(folds: list[Tensor], withheld: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The weights (2, 1 + F, count) without and with `withheld`, their errors' variance, and whether they predict."""
    total, penalties = torch.stack(folds).sum(0), withheld.new_tensor(_PENALTIES)[:, None]
    errors = torch.stack([ridge.squared_error(fold, _regress(total - fold, count, penalties)) for fold in folds])
    least, best = errors.sum(0).min(0)
    weights = torch.stack([_regress(sums, count, penalties[best].T)[0] for sums in (total, total + withheld)])
    return weights, least / total[0, 0], least < (1 - _LEAST_R2) * ridge.scatter(total)[1].diagonal()[-count:]


def _regress(moments: Tensor, count: int, penalties: Tensor) -> Tensor:
    """Like `ridge.regress`, for `penalties` (n, 1 or count), but it does not scale the inputs.

    That would blow up a cell that is almost silent in these bins, and active in others.
    """
    means, centred = ridge.scatter(moments)
    spectrum, axes = torch.linalg.eigh(centred[:-count, :-count])
    slopes = axes @ (axes.T @ centred[:-count, -count:] / (spectrum.clamp(min=0)[:, None] + penalties[:, None]))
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
