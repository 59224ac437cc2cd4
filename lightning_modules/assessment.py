"""Gives the models of a fit their held-out scores.

Without validation data, a second and shorter fit leaves out a fifth of the data, and is scored there.
It starts afresh, since a model that has once seen a trial takes many epochs to forget it.
"""

from dataclasses import replace
from typing import NamedTuple

import torch

from lightning_modules.base_module import EMModule
from lightning_modules.data_module import split
from lightning_modules.scoring.hiding import held_out_trials
from lightning_modules.scoring.second_fit import fit_briefly
from torch_hsde import HSDE
from torch_hsde.analysis.cosmoothing import Score, co_smooth_each_channel
from torch_hsde.data.batches import TrialBatch
from torch_hsde.inference.signature import trial_ids
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.posterior import HeldOut
from torch_hsde.schedules import FLAT, KEPT_STEPS, SECOND_FIT_STEPS

_HELD_SHARE, _LEAST_SHARE, _HELD_STEPS = 0.2, 0.01, 8000
FAILURES = ValueError, FloatingPointError, torch.linalg.LinAlgError  # after which the fit is still worth having


class Assessment(NamedTuple):
    """The `score` of a `model` that was fitted to the `train` data, on the `held` ones."""

    model: HSDE
    train: TrialBatch
    held: TrialBatch
    score: Score


def assess_on_validation(model: HSDE, train: TrialBatch, held: TrialBatch, whole: TrialBatch, seed: int) -> Assessment:
    """Gives `model` its scores on the `held` part of the `whole` recording."""
    assessment, channel_scores = _assess(model, train, held, seed)
    model.held_out = HeldOut(assessment.score.overall()[0], channel_scores, trial_ids(whole.trials))
    return assessment


def assess_by_second_fit(
    module: EMModule, days: TrainingSet, blank_models: dict[int, HSDE], split_seed: int
) -> dict[int, Assessment | str]:
    """Gives the models of `days` their scores, or says why a day has none. All their processes must call it.

    `blank_models` are like those models, but have never seen any data.
    """
    splits = {day: _hold_out(data, split_seed) for day, data in days.data.items()}
    for day, blank in blank_models.items():
        blank.to(days.models[day].process.basis)
    second = replace(days, models=blank_models, data={day: train for day, (train, _) in splits.items()})
    try:
        fit_briefly(second, module.epochs_to_count or FLAT.least, module.seed, module.inherited)
    except FAILURES as error:
        return dict.fromkeys(splits, str(error))

    def assess(day: int) -> Assessment | str:
        model = days.models[day]
        try:
            assessment, channel_scores = _assess(blank_models[day], *splits[day], module.seed)
            ids = trial_ids(days.data[day].trials) if model.signature.is_empty else model.signature.ids.cpu()
            model.held_out = HeldOut(assessment.score.overall()[0], channel_scores, ids)
        except FAILURES as error:
            return str(error)
        return assessment

    return days.for_own_days(assess)


def _assess(model: HSDE, train: TrialBatch, held: TrialBatch, seed: int) -> tuple[Assessment, torch.Tensor]:
    with quietly(model):
        score, channel_scores = co_smooth_each_channel(model, held_out_trials(held, model), seed)
    return Assessment(model, train, held, score), channel_scores


def _hold_out(data: TrialBatch, seed: int) -> tuple[TrialBatch, TrialBatch]:
    lengths = list(map(len, data.trials))
    if (longest := max(lengths)) > KEPT_STEPS:  # hiding would copy all of it, to use a small part
        size = (SECOND_FIT_STEPS + _HELD_STEPS) // 2
        starts = [longest * quarter // 4 - size // 2 for quarter in (1, 3)]
        data = data.excerpts([(lengths.index(longest), slice(start, start + size)) for start in starts])
        data = data.to(torch.device("cpu"))
    train, held = split(data, max(_LEAST_SHARE, min(_HELD_SHARE, _HELD_STEPS / data.num_steps)), seed)
    assert held is not None
    return train, held
