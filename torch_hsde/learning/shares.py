"""Measures how much of the data's variance a curved model explains, once EM has ended.

During EM the shares come from the rates at the latents' means. A mean can lie off the manifold, where a curve
overshoots. But if `z` is a rate `r` plus noise, the covariance of `z` with `E[r | z]` is the variance of `r` itself.
"""

import torch

from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import places_of_pieces
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.inference.chain.evidence import expected_observations
from torch_hsde.inference.engine import make_posterior, require_sound
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.learning.catalogue.pieces import in_batches, pieces_at, sample_of
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.schedules import piece_steps

_MOST_STEPS = 4000


def rescale_explained_variance(model: ModelParts, data: TrialBatch, seed: int) -> None:
    """Keeps the proportions between the latents' shares, and sets their sum from a sample of the training `data`."""
    head = model.head
    if not has_learned_curve(head):
        return
    with quietly(model):
        places = sample_of(places_of_pieces(data.trials, piece_steps(model.dt)), _MOST_STEPS)
        observed, expected = [], []
        for _, batch in in_batches(pieces_at(model, data.trials, data.inputs, places)):
            estimate = require_sound(model.engine(model.process, head, batch, seed))
            posterior = make_posterior(model.process, estimate, batch)
            observed.append(batch.rows)
            expected.append(expected_observations(head, batch.pack(posterior.mean), batch.pack(posterior.covariance)))
        z, rates = (head.standardize(torch.cat(series)).double() for series in (observed, expected))
        deviations = z - z.nanmean(0)
        share = (deviations * rates).nanmean(0).nansum() / deviations.square().nanmean(0).nansum()
        model.explained_variance.mul_(share.clamp(0, 1) / model.explained_variance.sum().clamp(min=1e-30))
