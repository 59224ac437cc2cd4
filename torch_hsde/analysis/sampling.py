"""Quick inference on pieces of the data, with some channels hidden, for the checks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from math import nan
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import Place, TrialBatch
from torch_hsde.heads.groups import witnesses
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.engine import backend_of, make_posterior, require_sound
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.learning.catalogue.pieces import in_batches, pieces_at, sample_of
from torch_hsde.learning.curves.folds import assign_folds
from torch_hsde.model import HSDE

_PARTICLES = 16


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


def light_engine(model: HSDE) -> RaoBlackwellFilter:
    return RaoBlackwellFilter(_PARTICLES, 1, 1, backend_of(model.engine))


def infer_sample(model: HSDE, data: TrialBatch, places: list[Place], steps: float, hides: bool = True) -> Sample:
    """Infers about `steps` bins of the pieces at `places` by the SDE. If it `hides`, a quarter of each is hidden."""
    places, engine = sample_of(places, round(steps)), light_engine(model)

    def infer(batch: Batch) -> list[Tensor]:
        folds = assign_folds(batch, batch.seeds(model.head, 0), model.latent_dim, witnesses(model.head))
        hidden = (folds == 0) & hides
        seen = batch._replace(rows=batch.rows.masked_fill(hidden, nan))
        posterior = make_posterior(model.process, require_sound(engine(model.process, model.head, seen, 0)), seen)
        mean, covariance = batch.pack(posterior.mean), batch.pack(posterior.covariance)
        return [batch.rows, hidden, mean, expected_observations(model.head, mean, covariance)]

    groups, batches = zip(*in_batches(pieces_at(model, data.trials, data.inputs, places)), strict=True)
    return Sample([places[index] for index in chain(*groups)], *map(torch.cat, zip(*map(infer, batches), strict=True)))
