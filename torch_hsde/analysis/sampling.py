"""Quick inference on pieces of the data, with some channels hidden, for the checks and for each channel's score."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import Place, places_of_pieces
from torch_hsde.heads.groups import groups_of, spike_sizes, witnesses
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.evidence import expected_observations
from torch_hsde.inference.engine import backend_of, make_posterior, require_sound
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.learning.catalogue.pieces import in_batches, pieces_at, sample_of
from torch_hsde.learning.curves.folds import NUM_FOLDS, assign_folds
from torch_hsde.model import HSDE

_PARTICLES = 16
_SCORED_PIECE, _SCORED_STEPS = 250, (2000, 5000)  # a quarter of the data, within those bounds


class Sample(NamedTuple):
    """The N bins of some pieces, one piece after another.

    Attributes:
        places: of the pieces, in the data.
        z: (N, M) their observations.
        hidden: (N, M) bool, those that inference did not see.
        latents: (N, D) the posterior mean.
        expected: (N, M) the expected observations.
    """

    places: list[Place]
    z: Tensor
    hidden: Tensor
    latents: Tensor
    expected: Tensor

    @property
    def lengths(self) -> list[int]:
        return [bins.stop - bins.start for _, bins in self.places]


@contextmanager
def never_fatal() -> Iterator[None]:
    """A diagnostic must never lose a fit, whatever a head of one's own raises."""
    try:
        yield
    except Exception as error:
        warnings.warn(
            f"The fit is whole, but hiding values to check it failed, so missing values may fail too: {error}",
            stacklevel=3,
        )


def infer_sample(
    model: HSDE, data: TrialBatch, places: list[Place], steps: float, fold: int | None = 0, scored: bool = False
) -> Sample:
    """Infers about `steps` bins of the pieces at `places`, each without a quarter of the channels.

    Args:
        fold: which quarter, from 0 to 3; None hides nothing.
        scored: whether nonlinear dynamics take their share, and even few channels are hidden whole.
    """
    places, engine = sample_of(places, round(steps)), RaoBlackwellFilter(_PARTICLES, 1, 1, backend_of(model.engine))

    def infer(batch: Batch) -> list[Tensor]:
        folds = assign_folds(batch, batch.seeds(model.head, 0), model.latent_dim, scored, witnesses(model.head))
        hidden = folds == (-1 if fold is None else fold)
        seen = batch._replace(rows=batch.rows.masked_fill(hidden, math.nan))
        posterior = make_posterior(model.process, require_sound(engine(model.process, model.head, seen, 0)), seen)
        if scored:
            expected = batch.pack(model.predict(posterior := model._mixed(seen, posterior)))
        else:
            expected = expected_observations(model.head, *map(batch.pack, posterior[:2]))
        return [batch.rows, hidden, batch.pack(posterior.mean), expected]

    groups, batches = zip(*in_batches(pieces_at(model, data.trials, data.inputs, places)), strict=True)
    return Sample([places[index] for index in chain(*groups)], *map(torch.cat, zip(*map(infer, batches), strict=True)))


def channel_scores(model: HSDE, data: TrialBatch) -> Tensor:
    """(M,) how well each channel of `data` is predicted from the others, on the CPU; see `score_terms`.

    It is NaN for a channel that has no spike, or never varies, in the bins that are scored.
    """
    if not (places := places_of_pieces(data.trials, _SCORED_PIECE)) or model.num_channels == 1:
        return torch.full((model.num_channels,), math.nan)
    steps = min(max(_SCORED_STEPS[0], data.num_steps / NUM_FOLDS), _SCORED_STEPS[1])
    with quietly(model):
        folds = [infer_sample(model, data, places, steps, fold, scored=True) for fold in range(NUM_FOLDS)]
        expected = torch.stack([own.expected * own.hidden for own in folds]).sum(0)
        return channel_ratios(score_terms(model, expected, folds[0].z))


def channel_ratios(terms: Tensor) -> Tensor:
    return (terms[0] / terms[1].where(terms[1] > 0, math.nan)).float().cpu()


def score_terms(model: HSDE, expected: Tensor, z: Tensor) -> Tensor:
    """(2, M) whose ratio is each channel's score of predictions of `z`, both (N, M).

    For counts and events that is bits per spike above the mean count, and otherwise R2 against the training mean.
    """
    head, sizes, expected, z = model.head, spike_sizes(model.head), expected.double(), z.double()
    rates, spikes = (expected / sizes).clamp(min=1e-9), z / sizes
    mean = spikes.nanmean(0).clamp(min=1e-9)
    bits = (spikes * (rates / mean).log() - rates + mean).nansum(0) / math.log(2)
    error, variation = (((z - guess) / head.scale).square().nansum(0) for guess in (expected, head.center))
    return torch.stack([bits, spikes.nansum(0)]).where(sizes > 0, torch.stack([variation - error, variation]))


def score_units(model: HSDE) -> list[str]:
    """Those of `score_terms`, for each group of channels."""
    sizes = [spike_sizes(head) for _, head in groups_of(model.head)]
    return ["R2" if own.isnan().all() else "bits per spike" if (own == 1).all() else "bits per event" for own in sizes]
