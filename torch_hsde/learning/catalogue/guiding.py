"""Calibrates the prediction of a guide, on latents that are inferred without it, as they will be from then on.

Fits a guide's plain decoder by ridge regression, with a penalty that stretches of the training data choose.
"""

from collections.abc import Sequence
from itertools import chain, compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from torch_hsde._utils import ridge
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.heads.guide import Decoded, Decoder, Guide
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import Chain
from torch_hsde.inference.decoding import completed, decode_batch
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.pieces import Piece, in_batches, subsample
from torch_hsde.learning.model_parts import ModelParts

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


_MOST_BINS = 6000  # of the pieces that the head has seen; the regression has few weights
_MOST_DECODED_BINS = 18_000  # the decoder has many, and needs no latents where nothing is missing
_LEAST_BINS = 20  # to calibrate on
_PRIOR_BINS = 20.0  # the ridge penalty
_BENT_ERROR = 0.6  # the share of the squared error that a bend may leave
_WEIGHTS = 21  # on a grid from 0 to 1
_FOLDS = 5  # stretches of time, each of which a decoder predicts from the others
_LEAST_GAIN = 0.005  # the share of the error that a decoder must remove
_BAND, _COVERAGE = 1.96, 0.95


class _Inferred(NamedTuple):
    """The N bins of some pieces, in their order.

    Attributes:
        truth: (N, K) the guide's columns.
        sde: the arguments of `Guide.under_sde`.
        chain: any chain's `Summary.behavior`.
    """

    batch: Batch
    truth: Tensor
    sde: list[Tensor]
    chain: Tensor | None

    def select(self, pieces: Tensor) -> "_Inferred":
        """Those where `pieces` (P,) holds."""
        rows = self.batch.per_row(pieces)
        chain = None if self.chain is None else self.chain[rows]
        return _Inferred(self.batch.select(pieces), self.truth[rows], [series[rows] for series in self.sde], chain)


def calibrate_guide(
    guide: Guide, model: ModelParts, pieces: list[Piece], withheld: Tensor, chain: Chain | None, seed: int
) -> None:
    """Sets its correction, its chain's weight, its widening and its decoders.

    That weight and the widening come from the `withheld` (P,) of the `pieces`, which neither the head of `model` nor
    the `chain` saw.
    """
    sizes, is_inferred = torch.tensor([len(piece.z) for piece in pieces]), withheld.clone()
    is_inferred[~withheld] = subsample(sizes[~withheld], _MOST_BINS)
    inferred = _infer(model, list(compress(pieces, is_inferred.tolist())), chain, seed)
    is_fresh = withheld[is_inferred].to(inferred.truth.device)
    fitted, fresh = inferred.select(~is_fresh), inferred.select(is_fresh) if withheld.any() else inferred
    guide.clear()
    _correct(guide, inferred.truth, *inferred.sde)

    sde = guide.under_sde(*fresh.sde)
    if fresh.chain is not None:
        weights, errors = _errors(sde[:, 0], fresh.chain[:, 0] - sde[:, 0], fresh.truth)
        guide.chain_weight.copy_(weights[errors.argmin(0)])
    widening = _widening(guide, fresh.truth, sde, fresh.chain)
    flattered = _widening(guide, fitted.truth, guide.under_sde(*fitted.sde), None)
    guide.widening.copy_(widening.where(~widening.isnan(), flattered).nan_to_num(1.0))

    if withheld.any():
        regression, folds = _regression(model, pieces, is_inferred, inferred)
        for causal in (False, True):
            *blind, final = regression.decoders(causal)
            decoded = _decode_unseen(blind, folds, model, inferred)
            if _weigh_decoder(guide, final, decoded, inferred, inferred.batch.per_row(is_fresh)):
                guide.decoder_for(causal).fill(**final.state_dict())


def _infer(model: ModelParts, pieces: list[Piece], chain: Chain | None, seed: int) -> _Inferred:
    by_piece: dict[int, tuple[Tensor, ...]] = {}
    for group, batch in in_batches(pieces):
        estimate = require_sound(model.engine(model.process, model.head, batch, seed))
        series = list(map(batch.pack, make_posterior(model.process, estimate, batch)[:3]))
        if chain is not None and (behavior := chain.summary(chain.smooth(batch)[0]).behavior) is not None:
            series.append(behavior)
        split = (values.split(batch.lengths.tolist()) for values in series)
        by_piece.update(zip(group, zip(*split, strict=True), strict=True))
    in_order = (by_piece[index] for index in range(len(pieces)))
    series = [torch.cat(values).double() for values in zip(*in_order, strict=True)]
    z, lengths = torch.cat([piece.z for piece in pieces]), [len(piece.z) for piece in pieces]
    truth = torch.cat([piece.guide for piece in pieces if piece.guide is not None]).double()
    batch = Batch.of_rows(z, torch.tensor(lengths, device=z.device), max(lengths))
    return _Inferred(batch, truth, series[:3], series[3] if len(series) > 3 else None)


def _correct(guide: Guide, truth: Tensor, mean: Tensor, covariance: Tensor, drift: Tensor) -> None:
    design = pad(torch.cat([mean, drift], 1), (1, 0), value=1.0)
    for column, residual in enumerate((truth - guide.mean(mean)).T):
        rows = torch.cat([design, residual[:, None]], 1)[~residual.isnan()]
        if len(rows) >= _LEAST_BINS:
            guide.correction[:, column] = ridge.regress(rows.T @ rows, 1, [_PRIOR_BINS])[0, :, 0]
    _bend(guide, truth, guide.under_sde(mean, covariance, drift)[:, 0])


def _bend(guide: Guide, truth: Tensor, predicted: Tensor) -> None:
    """Fits the guide's `bend`, in the columns of `truth` (N, K) where that removes much of the error of `predicted`."""
    bend = truth.new_tensor([0, 1, 0, 0])[:, None].repeat(1, truth.shape[1])
    for column, is_seen in enumerate(~truth.isnan().T):
        actual, guess = (guide.standardize(series)[is_seen, column] for series in (truth, predicted))
        design = torch.stack([torch.ones_like(guess), guess, guess * guess.abs()], 1)
        weights = torch.linalg.pinv(design.T @ design) @ design.T @ actual
        helps = (design @ weights - actual).square().sum() < _BENT_ERROR * (guess - actual).square().sum()
        if len(guess) >= _LEAST_BINS and helps and weights[2] > 0:
            bend[:3, column], bend[3, column] = weights, guess.abs().max()
    guide._set_optional("bend", bend if bend[2].any() else None)


def _errors(prediction: Tensor, change: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """A grid of weights (G,), and the total errors (G, K) of a `prediction` (N, K) with that much of the `change`.

    They are absolute, so that one stretch at the wrong place cannot dominate.
    """
    weights = torch.linspace(0, 1, _WEIGHTS).to(truth)
    return weights, (prediction + weights[:, None, None] * change - truth).abs().nansum(1)


def _regression(
    model: ModelParts, pieces: list[Piece], is_inferred: Tensor, inferred: _Inferred
) -> tuple[DecoderRegression, Tensor]:
    """That of a sample of the `pieces`, and the fold of each one that `is_inferred` (P,)."""
    is_complete = torch.tensor([not piece.z.isnan().any() for piece in pieces])
    is_used = is_inferred | is_complete & subsample(
        torch.tensor([len(piece.z) for piece in pieces]), _MOST_DECODED_BINS
    )
    count = min(_FOLDS, int(is_used.sum()))
    folds = (is_used.cumsum(0) - 1) * count // is_used.sum()
    filled = iter(completed(model.head, inferred.batch.rows, *inferred.sde[:2]).split(inferred.batch.lengths.tolist()))
    examples: list[list[Example]] = [[] for _ in range(count)]
    for piece, fold, has_latents in compress(zip(pieces, folds, is_inferred, strict=True), is_used):
        assert piece.guide is not None
        examples[fold].append((next(filled) if has_latents else piece.z, piece.guide.double()))
    return DecoderRegression(examples, spike_sizes(model.head), model.dt), folds[is_inferred].to(inferred.truth.device)


def _decode_unseen(blind: list[Decoder], folds: Tensor, model: ModelParts, inferred: _Inferred) -> list[Tensor]:
    """The columns and the presence (N, K), from the decoder that is `blind` to each piece's fold. `folds` ascend."""
    readings = []
    for fold in folds.unique():
        pieces = inferred.select(folds == fold)
        readings.append(decode_batch(blind[fold], model.head, pieces.batch, *pieces.sde[:2])[1:])
    return [torch.cat(series) for series in zip(*readings, strict=True)]


def _weigh_decoder(guide: Guide, decoder: Decoder, unseen: list[Tensor], inferred: _Inferred, is_fresh: Tensor) -> bool:
    """Sets the weight and the widening of `decoder`, and says whether it has any weight.

    The withheld bins, `is_fresh` (N,), are too few to choose a weight, so the others count too. Those flatter the
    model, and a plain mean is hard to beat. So a decoder that helps gets as near to a half as does no harm.
    A causal one, too, must improve on latents that have seen the future, so its weight errs on the low side.
    """
    (columns, presence), sde = unseen, guide.under_sde(*inferred.sde)
    alone = guide.under_model(sde, inferred.chain)[:, 0]
    weights, errors = _errors(alone, presence * (columns - alone), inferred.truth)
    least, best = errors.min(0)
    harmless = (weights[:, None] * (errors < errors[0])).amax(0)
    weight = harmless.clamp(max=0.5).maximum(weights[best]) * (least < (1 - _LEAST_GAIN) * errors[0])

    decoder.fill(weight=weight, widening=guide.widening)
    truth = inferred.truth.masked_fill(~is_fresh[:, None], torch.nan)
    factor = _widening(guide, truth, sde, inferred.chain, Decoded(decoder, columns, presence))
    decoder.fill(widening=guide.widening * factor.nan_to_num(1.0))
    return bool(weight.any())


def _widening(guide: Guide, truth: Tensor, sde: Tensor, chain: Tensor | None, decoded: Decoded | None = None) -> Tensor:
    """(k,) the factor by which the bands cover the columns `truth` (N, K) as they should; NaN for too few bins."""
    predicted, actual = guide.prediction(sde, chain, decoded), guide.prediction(torch.stack([truth, 0 * truth], 1)).mean
    misses = (predicted.mean - actual).abs()
    for column, ends in zip(misses.T, guide.ranges.values(), strict=True):
        if ends:
            column.copy_(column.minimum(ends[1] - ends[0] - column))
    factor = (misses / predicted.std).nanquantile(_COVERAGE, 0) / _BAND
    return factor.masked_fill((~misses.isnan()).sum(0) < _LEAST_BINS, torch.nan)
