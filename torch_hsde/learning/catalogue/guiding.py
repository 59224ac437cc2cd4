"""Calibrates the prediction of a guide, on latents that are inferred without it, as they will be from then on.

It corrects the SDE's prediction, weighs the chain's and a plain decoder's against that, and widens the bands until they
cover. The plain decoder is a ridge regression, with a penalty that stretches of the training data choose.
"""

from collections.abc import Sequence
from itertools import chain, compress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torch_hsde._utils import ridge
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.heads.guide import Decoded, Decoder, Guide
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import Chain
from torch_hsde.inference.decoding import completed, decode_batch
from torch_hsde.inference.gains import changing
from torch_hsde.inference.kalman import summed_moments
from torch_hsde.learning.catalogue.pieces import infer_pieces, subsample, thinned
from torch_hsde.learning.model_parts import ModelParts

_MOST_BINS = 6000  # of the pieces that the head has seen; the regression has few weights
_MOST_DECODED_BINS = 18_000  # the decoder has many, and needs no latents where nothing is missing
_LEAST_BINS = 20  # to calibrate on
_PRIOR_BINS = 20.0  # the ridge penalty
_BENT_ERROR = 0.6  # the share of the squared error that a bend may leave
_WEIGHTS = 21  # on a grid from 0 to 1
_FOLDS = 5  # stretches of time, each of which a decoder predicts from the others
_LEAST_GAIN = 0.005  # the share of the error that a decoder must remove
_BAND, _COVERAGE = 1.96, 0.95

_REACH_SECONDS, _LEAST_REACH, _MOST_REACH = 0.32, 16, 64  # how far the filter looks each way; the last two are bins
_WINDOWS_EACH_WAY = 5
_MOST_AXES, _POOLED_BINS = 64, 4
_PENALTIES = [10 ** (exponent / 2) for exponent in range(-2, 13)]
_LEAST_R2 = 0.05  # below this it only predicts the mean

Example = tuple[Tensor, Tensor]  # a piece's channels (time, M) without NaN, and its guide's columns (time, K)


def calibrate_guide(
    guide: Guide, model: ModelParts, pieces: Batch, behavior: Tensor, withheld: Tensor, chain: Chain | None, seed: int
) -> None:
    """Sets its correction, its chain's weight, its widening and its decoders, from its columns `behavior` (N, K).

    That weight and the widening come from the `withheld` (P,) of the `pieces`, which neither the head of `model` nor
    the `chain` saw.
    """
    is_inferred = withheld | thinned(pieces, ~withheld, _MOST_BINS)
    inferred, inferred_rows = pieces.select(is_inferred), pieces.per_row(is_inferred)
    truth, is_fresh = behavior[inferred_rows], inferred.per_row(withheld[is_inferred])[:, None]
    fresh_truth = truth.where(is_fresh, torch.nan)
    mean, covariance, drift = map(Tensor.double, infer_pieces(model, inferred, seed))
    guide.clear()
    _correct(guide, truth, mean, drift)
    _bend(guide, truth, guide.under_sde(mean, covariance, drift)[:, 0])

    by_sde = guide.under_sde(mean, covariance, drift)
    by_chain = chain.summary(chain.smooth(inferred)[0]).behavior if chain else None
    if by_chain is not None:
        weights, errors = _errors(by_sde[:, 0], by_chain[:, 0] - by_sde[:, 0], fresh_truth)
        guide.chain_weight.copy_(weights[errors.argmin(0)])
    widening = _widening(guide, fresh_truth, by_sde, by_chain)
    flattered = _widening(guide, truth.masked_fill(is_fresh, torch.nan), by_sde, None)
    # Withheld pieces know their gains, and new data do not. So where gains change, those pieces may not narrow a band.
    least = 1.0 if changing(model.gains) else 0.0
    guide.widening.copy_(widening.where(~widening.isnan(), flattered).nan_to_num(1.0).clamp(min=least))
    if not withheld.any():
        return

    # The decoders also learn from further pieces, if those lack no value that only the latents could fill in.
    is_complete = pieces.sum_by_trial(pieces.rows.isnan().any(1)) == 0
    is_used = is_inferred | is_complete & subsample(pieces.lengths, _MOST_DECODED_BINS)
    folds = (is_used.cumsum(0) - 1) * min(_FOLDS, int(is_used.sum())) // is_used.sum()
    z, lengths = pieces.rows.clone(), pieces.lengths.tolist()
    z[inferred_rows] = completed(model.head, inferred.rows, mean, covariance)
    examples = list(zip(z.split(lengths), behavior.split(lengths), strict=True))
    by_fold = [list(compress(examples, is_used & (folds == fold))) for fold in folds[is_used].unique()]
    regression, folds = DecoderRegression(by_fold, spike_sizes(model.head), model.dt), folds[is_inferred]

    without_decoder = guide.under_model(by_sde, by_chain)[:, 0]
    for causal in (False, True):
        *blind, decoder = regression.decoders(causal)
        readings = []
        for fold in folds.unique():
            stretch, rows = inferred.select(folds == fold), inferred.per_row(folds == fold)
            readings.append(decode_batch(blind[fold], model.head, stretch, mean[rows], covariance[rows])[1:])
        columns, presence = map(torch.cat, zip(*readings, strict=True))
        weight = _decoder_weight(without_decoder, presence * (columns - without_decoder), truth)
        if weight.any():
            decoder.fill(weight=weight, widening=guide.widening)
            factor = _widening(guide, fresh_truth, by_sde, by_chain, Decoded(decoder, columns, presence))
            decoder.widening.mul_(factor.nan_to_num(1.0)).clamp_(min=least)
            guide.decoder_for(causal).fill(**decoder.state_dict())


def _correct(guide: Guide, truth: Tensor, mean: Tensor, drift: Tensor) -> None:
    """Fits the guide's `correction`, given its columns `truth` (N, K) and the latents' `mean` and `drift` (N, D)."""
    for column, residual in enumerate((truth - guide.mean(mean)).T):
        rows = torch.column_stack([mean, drift, residual])[~residual.isnan()]
        if len(rows) >= _LEAST_BINS:
            guide.correction[:, column] = ridge.regress(summed_moments(rows), 1, [_PRIOR_BINS]).flatten()


def _bend(guide: Guide, truth: Tensor, predicted: Tensor) -> None:
    """Fits the guide's `bend`, in the columns of `truth` (N, K) where that removes much of the error of `predicted`."""
    bend = truth.new_zeros(4, truth.shape[1])
    bend[1] = 1  # a straight line of slope 1
    for column, is_seen in enumerate(~truth.isnan().T):
        actual, guess = (guide.standardize(series)[is_seen, column] for series in (truth, predicted))
        design = torch.stack([torch.ones_like(guess), guess, guess * guess.abs()], 1)
        weights = torch.linalg.pinv(design) @ actual
        helps = actual.dist(design @ weights) ** 2 < _BENT_ERROR * actual.dist(guess) ** 2
        if len(guess) >= _LEAST_BINS and helps and weights[2] > 0:
            bend[:3, column], bend[3, column] = weights, guess.abs().max()
    guide._set_optional("bend", bend if bend[2].any() else None)


def _errors(prediction: Tensor, change: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """A grid of weights (G,), and the total errors (G, K) of a `prediction` (N, K) with that much of the `change`.

    They are absolute, so that one stretch at the wrong place cannot dominate.
    """
    weights = torch.linspace(0, 1, _WEIGHTS).to(truth)
    return weights, (prediction + weights[:, None, None] * change - truth).abs().nansum(1)


def _decoder_weight(prediction: Tensor, change: Tensor, truth: Tensor) -> Tensor:
    """(K,) that of a decoder which would make that `change` to the model's `prediction` of `truth`, all (N, K).

    The withheld bins are too few to choose a weight, so the others count too. Those flatter the model, and a plain
    mean is hard to beat. So a decoder that helps gets as near to a half as does no harm.
    A causal one, too, must improve on latents that have seen the future, so its weight errs on the low side.
    """
    weights, errors = _errors(prediction, change, truth)
    least, best = errors.min(0)
    harmless = (weights[:, None] * (errors < errors[0])).amax(0)
    return harmless.clamp(max=0.5).maximum(weights[best]) * (least < (1 - _LEAST_GAIN) * errors[0])


def _widening(guide: Guide, truth: Tensor, sde: Tensor, chain: Tensor | None, decoded: Decoded | None = None) -> Tensor:
    """(k,) the factor by which the bands cover the columns `truth` (N, K) as they should; NaN for too few bins."""
    predicted, std = guide.prediction(sde, chain, decoded)
    misses = (predicted - guide.prediction(torch.stack([truth, 0 * truth], 1)).mean).abs()
    turns = misses.new_tensor([ends[1] - ends[0] if ends else torch.inf for ends in guide.ranges.values()])
    factor = (misses.minimum(turns - misses) / std).nanquantile(_COVERAGE, 0) / _BAND
    return factor.where(misses.isfinite().sum(0) >= _LEAST_BINS, torch.nan)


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
        self.groups = [patterns == number for number in patterns.unique()]
        self.moments = list(map(torch.stack, zip(*map(self._moments, folds), strict=True)))

    def _moments(self, pieces: Sequence[Example]) -> list[Tensor]:
        """For each group of columns, those of `ridge` for the P axes' means in the W windows, window by window."""
        features = []
        for z, _ in pieces:
            series = (((z - self.center) / self.scale).double() @ self.axes).T[:, None]
            features.append(conv1d(series, self.windows[:, None], padding="same").permute(2, 1, 0).flatten(1))
        design, truth = torch.cat(features), torch.cat([columns for _, columns in pieces])
        tables = (torch.cat([design, truth[:, group]], 1)[~truth[:, group].isnan().any(1)] for group in self.groups)
        return list(map(summed_moments, tables))

    def decoders(self, causal: bool) -> list[Decoder]:
        """For each fold one that has not seen it, and then one that has seen all. Their weights are yet to be set.

        A column that they cannot predict has no slopes, and so no presence.
        """
        reach = self.windows.shape[1] // 2
        windows = self.windows[: _WINDOWS_EACH_WAY + 1, : reach + 1] if causal else self.windows
        size, variance = 1 + len(windows) * self.axes.shape[1], self.axes.new_zeros(len(self.groups[0]))
        weights = self.axes.new_zeros(len(self.moments[0]) + 1, size, len(variance))
        for group, moments in zip(self.groups, self.moments, strict=True):
            count = int(group.sum())
            kept = [*range(size), *range(-count, 0)]
            if moments[:, 0, 0].count_nonzero() > 1:
                weights[..., group], variance[group] = _cross_validated(moments[:, kept][:, :, kept], count)
        decoders = [Decoder().to(self.scale) for _ in weights]
        for decoder, fitted in zip(decoders, weights, strict=True):
            decoder.fill(
                center=self.center,
                scale=self.scale,
                windows=windows,
                bins_ahead=0 if causal else reach,
                slopes=(self.axes @ fitted[1:].unflatten(0, (len(windows), -1))).transpose(0, 1).contiguous(),
                intercept=fitted[0],
                variance=variance,
            )
        return decoders


def _cross_validated(folds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The weights (folds + 1, 1 + F, count) without each of the `folds` and with all, and their errors' variance.

    The inputs are not standardised. That would blow up a cell that is almost silent in these bins and active in others.
    """
    total = folds.sum(0)
    weights = torch.stack([ridge.regress(sums, count, _PENALTIES, scaled=False) for sums in (*(total - folds), total)])
    least, best = torch.stack(list(map(ridge.squared_error, folds, weights))).sum(0).min(0)
    predicts = least < (1 - _LEAST_R2) * ridge.scatter(total)[1].diagonal()[-count:]
    return weights.take_along_dim(best[None, None, None], 1)[:, 0] * predicts, least / total[0, 0]


def _scales(variance: Tensor, spike_sizes: Tensor) -> Tensor:
    """(M,) standard deviations. A cell's variance is averaged with the usual one, so that a rare spike is not huge."""
    is_spiking, squares = spike_sizes > 0, spike_sizes.double() ** 2
    usual = (variance / squares)[is_spiking].mean() * squares
    deviations = variance.where(~is_spiking, (variance + usual) / 2).sqrt()
    return deviations.where(deviations > 0, 1.0)


def _windows(reach: int) -> Tensor:
    """(W, 2 reach + 1) triangles that sum to 1, and widen with their distance from the present bin."""
    distances = np.geomspace(1, reach, _WINDOWS_EACH_WAY).round()
    peaks = [*-distances[::-1], 0, *distances]
    triangles = np.array([np.interp(range(-reach, reach + 1), peaks, heights) for heights in np.eye(len(peaks))])
    return torch.tensor(triangles / triangles.sum(1)[:, None])


def _leading_axes(scaled: Tensor) -> Tensor:
    """(M, P) the channels of `scaled` (N, M) or, if they are many, their leading axes. Pooling bins favours signal."""
    if scaled.shape[1] <= _MOST_AXES:
        return torch.eye(scaled.shape[1]).to(scaled).double()
    pooled = scaled.unfold(0, min(_POOLED_BINS, len(scaled)), _POOLED_BINS).mean(2)
    return ridge.leading_axes(pooled.double(), _MOST_AXES)
