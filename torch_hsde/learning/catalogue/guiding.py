"""Calibrates the prediction of a guide, on latents that are inferred without it, as they will be from then on."""

from itertools import compress

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils import ridge
from torch_hsde.heads.guide import Guide
from torch_hsde.inference.chain.states import Chain
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.pieces import Piece, in_batches, subsample
from torch_hsde.learning.model_parts import ModelParts

_MOST_BINS = 6000  # of the pieces that the head has seen; the regression has few weights
_LEAST_BINS = 20  # to calibrate on
_PRIOR_BINS = 20.0  # the ridge penalty
_BENT_ERROR = 0.6  # the share of the squared error that a bend may leave
_WEIGHTS = 21  # on a grid from 0 to 1
_BAND, _COVERAGE = 1.96, 0.95


def calibrate_guide(
    guide: Guide, model: ModelParts, pieces: list[Piece], withheld: Tensor, chain: Chain | None, seed: int
) -> None:
    """Sets its correction, its chain's weight and its widening.

    The last two come from the `withheld` (P,) of the `pieces`, which neither the head of `model` nor the `chain` saw.
    """
    seen = list(compress(pieces, (~withheld).tolist()))
    seen = list(compress(seen, subsample(torch.tensor([len(piece.z) for piece in seen]), _MOST_BINS).tolist()))
    fitted = _infer(model, seen, None, seed)
    fresh = _infer(model, list(compress(pieces, withheld.tolist())), chain, seed) if withheld.any() else fitted
    guide.clear()
    _correct(guide, *(torch.cat(parts) for parts in zip(fitted, fresh, strict=False)))

    truth, sde, by_chain = fresh[0], guide.under_sde(*fresh[1:4]), fresh[4] if len(fresh) > 4 else None
    if by_chain is not None:  # by the absolute error, which one stretch at the wrong place cannot dominate
        weights = torch.linspace(0, 1, _WEIGHTS).to(truth)
        errors = torch.lerp(sde[:, 0], by_chain[:, 0], weights[:, None, None]).sub(truth).abs().nansum(1)
        guide.chain_weight.copy_(weights[errors.argmin(0)])
    widening = _widening(guide, truth, sde, by_chain)
    flattered = _widening(guide, fitted[0], guide.under_sde(*fitted[1:4]), None)
    guide.widening.copy_(widening.where(~widening.isnan(), flattered).nan_to_num(1.0))


def _infer(model: ModelParts, pieces: list[Piece], chain: Chain | None, seed: int) -> list[Tensor]:
    """The guide's columns (N, K), the arguments of `Guide.under_sde`, and any chain's `Summary.behavior`."""
    found = []
    for group, batch in in_batches(pieces):
        estimate = require_sound(model.engine(model.process, model.head, batch, seed))
        parts = [torch.cat([own for index in group if (own := pieces[index].guide) is not None])]
        parts += map(batch.pack, make_posterior(model.process, estimate, batch)[:3])
        if chain is not None and (behavior := chain.summary(chain.smooth(batch)[0]).behavior) is not None:
            parts.append(behavior)
        found.append(parts)
    return [torch.cat(parts).double() for parts in zip(*found, strict=True)]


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


def _widening(guide: Guide, truth: Tensor, sde: Tensor, chain: Tensor | None) -> Tensor:
    """(k,) the factor by which the bands cover the columns `truth` (N, K) as they should; NaN for too few bins."""
    predicted, actual = guide.prediction(sde, chain), guide.prediction(torch.stack([truth, 0 * truth], 1)).mean
    misses = (predicted.mean - actual).abs()
    for column, ends in zip(misses.T, guide.ranges.values(), strict=True):
        if ends:
            column.copy_(column.minimum(ends[1] - ends[0] - column))
    factor = (misses / predicted.std).nanquantile(_COVERAGE, 0) / _BAND
    return factor.masked_fill((~misses.isnan()).sum(0) < _LEAST_BINS, torch.nan)
