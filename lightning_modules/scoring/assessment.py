"""A model's score on data that it never saw, beside that of plain smoothing."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_modules.scoring.baseline import smoothing_predictions
from lightning_modules.scoring.held_out import predict_targets
from lightning_modules.scoring.hiding import held_out_trials, hide_channels, quarters
from torch_hsde import HSDE
from torch_hsde.analysis.sampling import channel_ratios, score_terms
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import places_of_pieces
from torch_hsde.heads.groups import groups_of
from torch_hsde.learning.catalogue.pieces import sample_of

_PIECE, _MOST_STEPS = 500, 15_000  # to which smoothing is fitted


class Assessment(NamedTuple):
    """The `terms` (2, M) of the model and those of `smoothing`, as `score_terms` gives them."""

    terms: Tensor
    smoothing: Tensor

    @property
    def channel_scores(self) -> Tensor:
        return channel_ratios(self.terms)

    def pooled(self, model: HSDE, channels: Sequence[int] | None) -> tuple[float, float]:
        """Both scores over the `channels`, or all, of the first group; NaN if those cannot be scored."""
        chosen = torch.zeros_like(self.terms[0])
        chosen[list(channels) if channels else ...] = 1
        (gain, total), (plain, _) = ((own * chosen)[:, groups_of(model.head)[0][0]].sum(1).tolist() for own in self)
        return (gain / total, plain / total) if total > 0 else (math.nan, math.nan)


def assess(model: HSDE, train: TrialBatch, held: TrialBatch, seed: int) -> Assessment:
    """Hides each quarter of the channels of the `held` data in turn. Smoothing is fitted to the `train` data."""
    held, parts = held_out_trials(held, model), []
    train = train.excerpts(sample_of(places_of_pieces(train.trials, _PIECE), _MOST_STEPS))
    if not held.trials:
        raise ValueError("The held-out data are missing.")
    for channels in quarters(model.num_channels):
        hidden = hide_channels(held, channels)
        groups, expected, targets = zip(*predict_targets(model, hidden, seed), strict=True)
        plain = smoothing_predictions(model, hide_channels(train, channels), hidden.pick(chain(*groups)))
        parts.append(
            [score_terms(model, own, model.head.screen(torch.cat(targets))) for own in (torch.cat(expected), plain)]
        )
    return Assessment._make(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
