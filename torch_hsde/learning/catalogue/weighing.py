"""Chooses the chain's weight by co-smoothing and by forecasting pieces that neither the head nor the chain has seen.

Training trials cannot choose it: the head has fitted their noise, which only the SDE can follow.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import even_slices
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes, witnesses
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.online import familiarity, local_mean
from torch_hsde.inference.chain.states import Chain, expected_observations
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.pieces import Piece, in_batches
from torch_hsde.learning.curves.folds import NUM_FOLDS, assign_folds
from torch_hsde.learning.model_parts import ModelParts

_WEIGHTS = 21  # on a grid from 0 to 1
_CLEAR_GAIN = 1.5  # standard errors; for less, the weight is 0
_FEW_BLOCKS = 10  # with so few it takes twice that, since their standard error is itself uncertain
_USUAL_WEIGHT, _WEIGHT_SPREAD = 0.7, 0.075  # a Gaussian prior, from validation folds of recordings that gain
_INDEPENDENT_WAITS = 3  # bins further apart than this many mean waits count as independent
_LEAST_BLOCK = 10  # bins; residuals can be slow even where the latents are fast, as in fMRI
_FORECAST_WAITS, _FORECAST_SHARE = 10, 0.25  # the length of a stretch, and its end that is forecast
_FAMILIAR = 0.8  # the share of the withheld bins that lie within the tolerance; some of the rest may be novel
_LEAST_TOLERANCE = 0.05  # nats a bin


class Weights(NamedTuple):
    """See `Catalogue`."""

    weight: float
    forecast_weight: float
    tolerance: float


class _Predictions(NamedTuple):
    """The `hidden` values (N, M), NaN elsewhere; the rates (N, M) of both; and the chain's local `shortfall` (N,)."""

    hidden: Tensor
    sde: Tensor
    chain: Tensor
    shortfall: Tensor


def _predict(model: ModelParts, chain: Chain, batch: Batch, hidden: Tensor, seed: int) -> _Predictions:
    """Predicts the entries where `hidden` (N, M) holds from the others."""
    seen = batch._replace(rows=batch.rows.masked_fill(hidden, math.nan))
    estimate = require_sound(model.engine(model.process, model.head, seen, seed))
    posterior = make_posterior(model.process, estimate, seen)
    mean, covariance = batch.pack(posterior.mean), batch.pack(posterior.covariance)
    values, log_probability = chain.smooth(seen)
    shortfall = local_mean(batch, chain.evidence.at(seen.rows, mean) - log_probability, chain.wait)
    rates = expected_observations(model.head, mean, covariance), chain.summary(values).rates
    return _Predictions(batch.rows.masked_fill(~hidden, math.nan), *rates, shortfall)


def _co_smooth(model: ModelParts, chain: Chain, pieces: list[Piece], seed: int) -> _Predictions:
    """Each quarter of the channels in turn."""
    parts = []
    for _, batch in in_batches(pieces):
        folds = assign_folds(batch, batch.seeds(model.head, seed), model.latent_dim, witness=witnesses(model.head))
        copies = Batch._make(part if part is None else torch.cat([part] * NUM_FOLDS) for part in batch)
        parts.append(_predict(model, chain, copies, torch.cat([folds == fold for fold in range(NUM_FOLDS)]), seed))
    return _Predictions._make(map(torch.cat, zip(*parts, strict=True)))


def _forecast(model: ModelParts, chain: Chain, pieces: list[Piece], seed: int) -> _Predictions:
    """The end of each short stretch of the pieces."""
    longest, parts = max(4, round(_FORECAST_WAITS * chain.wait)), []
    stretches = [
        Piece(z[bins], None if drive is None else drive[bins], place)
        for z, drive, place, _ in pieces
        for bins in even_slices(len(z), longest)
    ]
    for _, batch in in_batches(stretches):
        steps = torch.arange(batch.inside.shape[1], device=batch.inside.device)
        is_late = batch.pack(steps >= (1 - _FORECAST_SHARE) * batch.lengths[:, None])
        parts.append(_predict(model, chain, batch, is_late[:, None].expand_as(batch.rows), seed))
    return _Predictions._make(map(torch.cat, zip(*parts, strict=True)))


def log_score(head: Head, z: Tensor, rates: Tensor) -> Tensor:
    """(N,) the Poisson log likelihood of counts, or else minus half the standardised squared error."""
    poisson, gaussian = z * rates.clamp(min=1e-30).log() - rates, -0.5 * ((z - rates) / head.scale).square()
    sizes = spike_sizes(head)
    return torch.where(sizes > 0, poisson / sizes, gaussian).nansum(1).double()


def best_weight(head: Head, z: Tensor, sde: Tensor, chain: Tensor, block: int, clear: float = _CLEAR_GAIN) -> float:
    """The `w` for which `(1 - w) sde + w chain` best predicts `z`, all (N, M); 0 unless it clearly gains.

    The score's peak is flat, so few data place it badly, and it is shrunk toward the usual weight by its standard
    error. That is the sandwich estimate, from the score's sums over blocks of `block` bins.
    """
    step = 1 / (_WEIGHTS - 1)
    scores = torch.stack(
        [log_score(head, z, torch.lerp(sde, chain.to(sde), index * step)) for index in range(_WEIGHTS)]
    )
    gains = torch.stack([part.sum(1) for part in (scores - scores[0]).split(block, 1)], 1)
    best, count = int(gains.sum(1).argmax()), gains.shape[1]
    halfway = gains[(best + 1) // 2]  # where the gain stands out more from its noise than at the peak
    if count <= 2 or not halfway.sum() > clear * (1 + _FEW_BLOCKS / count) * halfway.std() * count**0.5:
        return 0.0
    middle = min(max(best, 3), _WEIGHTS - 4)  # the ends' slopes rest on a few bins
    below, at, above = gains[middle - 2 : middle + 3 : 2]
    slopes, curvature = (above - below) / (4 * step), (2 * at - below - above).sum() / (2 * step) ** 2
    trust = float((1 + count * slopes.var() / (_WEIGHT_SPREAD * curvature) ** 2).reciprocal().nan_to_num())
    # At twice the peak nothing would be gained.
    return min(trust * best * step + (1 - trust) * _USUAL_WEIGHT, 1.5 * best * step)


def choose_weights(model: ModelParts, chain: Chain, withheld: list[Piece], seed: int) -> Weights:
    """Neither the head of `model` nor the `chain` may have seen the `withheld` pieces."""
    found, block = _co_smooth(model, chain, withheld, seed), max(_LEAST_BLOCK, round(_INDEPENDENT_WAITS * chain.wait))
    # With all channels, the shortfall is that much larger than with three quarters of them.
    tolerance = max(_LEAST_TOLERANCE, float(found.shortfall.quantile(_FAMILIAR)) * NUM_FOLDS / (NUM_FOLDS - 1))
    mixed = torch.lerp(
        found.sde, found.chain.to(found.sde), familiarity(found.shortfall, tolerance)[:, None].to(found.sde)
    )
    weight = best_weight(model.head, found.hidden, found.sde, mixed, block)
    # The SDE's forecasts leave the manifold, so where the chain is the better of the two, it takes over.
    ahead = weight
    if weight < 0.5:
        clear = _CLEAR_GAIN * (1 if weight else 2)  # a second chance is also a second chance of a fluke
        ahead = max(weight, best_weight(model.head, *_forecast(model, chain, withheld, seed)[:3], block, clear))
    return Weights(weight, 1.0 if ahead >= 0.5 else ahead, tolerance)
