"""Controls that every fit gets: each warns where the data do not support what the results seem to say."""

import warnings

from torch_hsde.analysis.checks.noise import noise_doubt, slow_noise_doubt
from torch_hsde.analysis.checks.stability import drift_doubt, lost_channels_doubt
from torch_hsde.analysis.sampling import infer_sample, never_fatal
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import places_of_pieces
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.model import HSDE

_PIECE, _MOST_PIECES = 50, 100
_SAMPLED_SHARE, _FEWEST_PIECES = 0.125, 32  # which keeps the checks under a tenth of a fit's time


def check_claims(model: HSDE, data: TrialBatch, is_new: bool = False) -> None:
    """Warns of noise, of bands that are too narrow, of channels that come and go, and of drift.

    Data that the model has never seen, `is_new`, are a fair test of it, and so need none of their own for noise.
    """
    doubts: list[str | None] = []
    with never_fatal(), quietly(model):
        data = data.in_order_of_time()
        places = places_of_pieces(data.trials, _PIECE)
        wanted = min(_MOST_PIECES, max(_FEWEST_PIECES, _SAMPLED_SHARE * len(places)))
        sample = infer_sample(model, data, places, wanted * _PIECE)
        doubts += [noise_doubt(model, data, sample, is_new), slow_noise_doubt(model, sample)]
        doubts += [lost_channels_doubt(model, data), drift_doubt(model, data, sample)]
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=3)
