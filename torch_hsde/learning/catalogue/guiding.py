"""Calibrates the prediction of a guide, on latents that are inferred without it, as they will be from then on."""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils import ridge
from torch_hsde.heads.decoder import Decoded, Decoder
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.heads.guide import Guide
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import Chain
from torch_hsde.inference.decoding import completed, decode_batch
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.decoding import DecoderRegression, Example
from torch_hsde.learning.catalogue.pieces import Piece, in_batches, subsample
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
