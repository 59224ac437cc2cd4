"""Calibrates the prediction of a guide, on latents that are inferred without it, as they will be from then on."""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils import ridge
from torch_hsde.heads.decoder import Decoded
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.heads.guide import Guide
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import Chain
from torch_hsde.inference.decoding import completed, decode_batch
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.decoding import DecoderRegression
from torch_hsde.learning.catalogue.pieces import Piece, in_batches, subsample
from torch_hsde.learning.model_parts import ModelParts

_MOST_BINS = 6000  # of the pieces that the head has seen; the regression has few weights
_MOST_DECODED_BINS = 18_000  # the decoder has many, and needs no latents where nothing is missing
_LEAST_BINS = 20  # to calibrate on
_PRIOR_BINS = 20.0  # the ridge penalty
_BENT_ERROR = 0.6  # the share of the squared error that a bend may leave
_WEIGHTS = 21  # on a grid from 0 to 1
_STRETCHES = 8  # of the withheld bins, whose errors count as independent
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

    def pairs(self, model: ModelParts) -> list[tuple[Tensor, Tensor]]:
        """Each piece's channels without NaN, and its columns."""
        z, lengths = completed(model.head, self.batch.rows, *self.sde[:2]), self.batch.lengths.tolist()
        return list(zip(z.split(lengths), self.truth.split(lengths), strict=True))


def calibrate_guide(
    guide: Guide, model: ModelParts, pieces: list[Piece], withheld: Tensor, chain: Chain | None, seed: int
) -> None:
    """Sets its correction, its decoders, their weights and its chain's, and its widening.

    Weights and widening come from the `withheld` (P,) of the `pieces`, which neither the head of `model` nor the
    `chain` saw.
    """
    seen = list(compress(pieces, (~withheld).tolist()))
    sizes = torch.tensor([len(piece.z) for piece in seen])
    is_inferred = subsample(sizes, _MOST_BINS).tolist()
    fitted = _infer(model, list(compress(seen, is_inferred)), None, seed)
    fresh = _infer(model, list(compress(pieces, withheld.tolist())), chain, seed) if withheld.any() else fitted
    guide.clear()
    _correct(guide, *map(torch.cat, zip([fitted.truth, *fitted.sde], [fresh.truth, *fresh.sde], strict=True)))

    sde = guide.under_sde(*fresh.sde)
    if fresh.chain is not None:
        weights, errors = _errors(sde[:, 0], fresh.chain[:, 0] - sde[:, 0], fresh.truth)
        guide.chain_weight.copy_(weights[errors.nansum(1).argmin(0)])
    widening = _widening(guide, fresh.truth, sde, fresh.chain)
    flattered = _widening(guide, fitted.truth, guide.under_sde(*fitted.sde), None)
    guide.widening.copy_(widening.where(~widening.isnan(), flattered).nan_to_num(1.0))

    if withheld.any():
        pairs, inferred = [], iter(fitted.pairs(model))
        for piece, has_latents, is_wanted in zip(seen, is_inferred, subsample(sizes, _MOST_DECODED_BINS), strict=True):
            if has_latents:
                pairs.append(next(inferred))
            elif is_wanted and piece.guide is not None and not piece.z.isnan().any():
                pairs.append((piece.z, piece.guide.double()))
        regression = DecoderRegression(pairs, fresh.pairs(model), spike_sizes(model.head), model.dt)
        for causal in (False, True):
            _add_decoder(guide, model, regression, fresh, causal)


def _infer(model: ModelParts, pieces: list[Piece], chain: Chain | None, seed: int) -> _Inferred:
    by_piece = {}
    for group, batch in in_batches(pieces):
        estimate = require_sound(model.engine(model.process, model.head, batch, seed))
        series = list(map(batch.pack, make_posterior(model.process, estimate, batch)[:3]))
        if chain is not None and (behavior := chain.summary(chain.smooth(batch)[0]).behavior) is not None:
            series.append(behavior)
        split = (values.split(batch.lengths.tolist()) for values in series)
        by_piece.update(zip(group, zip(*split, strict=True), strict=True))
    series = [torch.cat(values).double() for values in zip(*map(by_piece.get, range(len(pieces))), strict=True)]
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
    """A grid of weights (G,), and the errors (G, N, K) of a `prediction` (N, K) with that much of the `change`.

    They are absolute, so that one stretch at the wrong place cannot dominate.
    """
    weights = torch.linspace(0, 1, _WEIGHTS).to(truth)
    return weights, (prediction + weights[:, None, None] * change - truth).abs()


def _add_decoder(
    guide: Guide, model: ModelParts, regression: DecoderRegression, fresh: _Inferred, causal: bool
) -> None:
    """Gives the `guide` its decoder of that kind, if that improves the prediction of the `fresh` bins.

    A causal one, too, must improve on latents that have seen the future, so its weight errs on the low side.
    """
    blind, final, predicts = regression.decoders(causal)
    decoded, sde = decode_batch(blind, model.head, fresh.batch, *fresh.sde[:2]), guide.under_sde(*fresh.sde)
    assert decoded is not None
    alone = guide.under_model(sde, fresh.chain)[:, 0]
    weight = _decoder_weight(alone, decoded.presence * (decoded.columns - alone), fresh.truth) * predicts
    if weight.any():
        blind.fill(weight=weight, widening=guide.widening)
        factor = _widening(guide, fresh.truth, sde, fresh.chain, decoded).nan_to_num(1.0)
        final.fill(weight=weight, widening=guide.widening * factor)
        guide.decoder_for(causal).fill(**final.state_dict())


def _decoder_weight(prediction: Tensor, change: Tensor, truth: Tensor) -> Tensor:
    """(K,) for the arguments of `_errors`: of the weights that help and may be the best, the one nearest to a half.

    Few bins place the best weight poorly, and then a plain mean does better (Smith and Wallis 2009). A weight may be
    the best if its error is within a standard error of the least.
    """
    weights, errors = _errors(prediction, change, truth)
    by_stretch = torch.stack([stretch.nansum(1) for stretch in errors.tensor_split(_STRETCHES, 1)])
    totals = by_stretch.sum(0)
    excess = by_stretch - by_stretch.take_along_dim(totals.argmin(0)[None, None], 1)
    is_eligible = (excess.mean(0) <= excess.std(0) / _STRETCHES**0.5) & (totals < totals[0])
    is_eligible &= (~truth.isnan()).sum(0) >= _LEAST_BINS
    nearest = (weights - 0.5).abs()[:, None].where(is_eligible, torch.inf).argmin(0)
    return weights[nearest] * is_eligible.any(0)


def _widening(guide: Guide, truth: Tensor, sde: Tensor, chain: Tensor | None, decoded: Decoded | None = None) -> Tensor:
    """(k,) the factor by which the bands cover the columns `truth` (N, K) as they should; NaN for too few bins."""
    predicted, actual = guide.prediction(sde, chain, decoded), guide.prediction(torch.stack([truth, 0 * truth], 1)).mean
    misses = (predicted.mean - actual).abs()
    for column, ends in zip(misses.T, guide.ranges.values(), strict=True):
        if ends:
            column.copy_(column.minimum(ends[1] - ends[0] - column))
    factor = (misses / predicted.std).nanquantile(_COVERAGE, 0) / _BAND
    return factor.masked_fill((~misses.isnan()).sum(0) < _LEAST_BINS, torch.nan)
