"""Quick inference on pieces of the data, with some channels hidden, for the checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import nan
from typing import NamedTuple

from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.data.batches import Place, TrialBatch
from torch_hsde.heads.groups import witnesses
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.engine import backend_of
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.learning.catalogue.pieces import infer_pieces, pieces_at, sample_of
from torch_hsde.learning.curves.folds import assign_folds
from torch_hsde.model import HSDE
from torch_hsde.schedules import ROUGH_PASSES

_PARTICLES = 16


class Sample(NamedTuple):
    """The N bins of some pieces, one piece after another.

    Attributes:
        places: of the pieces, in the data.
        lengths: their numbers of bins.
        z: (N, M) their observations.
        hidden: (N, M) bool, those that inference did not see.
        latents: (N, D) the posterior mean.
        expected: (N, M) the expected observations.
    """

    places: list[Place]
    lengths: list[int]
    z: Tensor
    hidden: Tensor
    latents: Tensor
    expected: Tensor


@contextmanager
def never_fatal(failure: str = "hiding values to check it failed, so missing values may fail too") -> Iterator[None]:
    """A diagnostic must never lose a fit, whatever a head of one's own raises."""
    try:
        yield
    except Exception as error:
        warn(f"The fit is whole, but {failure}: {error}")


def light_engine(model: HSDE) -> RaoBlackwellFilter:
    return RaoBlackwellFilter(_PARTICLES, 1, 1, backend_of(model.engine))


def infer_sample(model: HSDE, data: TrialBatch, places: list[Place], steps: float, hides: bool = True) -> Sample:
    """Infers about `steps` bins of the pieces at `places` by the SDE. If it `hides`, a quarter of each is hidden."""
    places, head = sample_of(places, round(steps)), model.head
    pieces = pieces_at(model, data, places)
    hidden = (assign_folds(pieces, pieces.seeds(head, 0), model.latent_dim, witnesses(head)) == 0) & hides
    seen = pieces._replace(rows=pieces.rows.masked_fill(hidden, nan))
    mean, covariance, _ = infer_pieces(model, seen, 0, light_engine(model), ROUGH_PASSES)
    expected = expected_observations(head, mean, covariance)
    return Sample(places, pieces.lengths.tolist(), pieces.rows, hidden, mean, expected)
