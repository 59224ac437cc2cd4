"""The lines that say how well a fit predicts, and on which data."""

import warnings
from collections.abc import Callable

import torch

from lightning_modules.assessment import FAILURES, Assessment, assess_by_second_fit, assess_on_validation
from lightning_modules.base_module import EMModule
from lightning_modules.cli.messages import one_line
from lightning_modules.scoring.baseline import score_smoothing
from lightning_modules.scoring.hiding import held_out_trials
from torch_hsde import HSDE
from torch_hsde.analysis.checks import warn_if_unpredictive
from torch_hsde.analysis.cosmoothing import UNITS, hides_bins
from torch_hsde.analysis.held_out import GivenScores
from torch_hsde.analysis.posteriors import infer_trials
from torch_hsde.data.angles import r_squared
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.names import listed
from torch_hsde.learning.catalogue.building import quietly
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import FLAT

_TIE = 0.97  # of the model's score


def by_second_fit(
    module: EMModule, days: TrainingSet, blank_models: dict[int, HSDE], split_seed: int
) -> dict[int, list[str]]:
    """For each of the `days` that `module` was fitted to; see `assess_by_second_fit`."""
    assessments = assess_by_second_fit(module, days, blank_models, split_seed)

    def lines(day: int) -> list[str]:
        outcome = assessments[day]
        return [_no_score(outcome)] if isinstance(outcome, str) else _describe(module, lambda: outcome)

    return days.for_own_days(lines)


def on_validation(module: EMModule, model: HSDE, train: TrialBatch, held: TrialBatch, whole: TrialBatch) -> list[str]:
    """Of a `model` that was fitted to the `train` part of the `whole` recording alone."""
    return _describe(module, lambda: assess_on_validation(model, train, held, whole, module.seed))


def of_given(model: HSDE, scores: GivenScores) -> str:
    """Of the trials that a saved `model` was given."""
    if scores.score is not None:
        return f"{_headline(model, scores.score, scores.unit.partition(' or ')[0])}, on {scores.where}."
    if scores.is_training.all():
        return "There is no held-out score, since these are training trials. For one, give another file."
    return _no_score("These data are missing or constant")


def _describe(module: EMModule, assess: Callable[[], Assessment]) -> list[str]:
    try:
        model, train, held, score = assess()
        held = held_out_trials(held, model)
        with quietly(model):
            smoothing, _ = score_smoothing(model.head, train, held).overall()
            of_guide = _guide_score(model, held, module.seed)
    except FAILURES as error:
        return [_no_score(error)]
    value, name = score.overall()
    warn_if_unpredictive(value, module.epochs_to_count or FLAT.least)
    if smoothing > max(0.0, _TIE * value):
        warnings.warn(f"Plain smoothing is at least as good as the model, so try {_remedies(model)}.", stacklevel=2)
    return [f"{_headline(model, value, UNITS[name])} (smoothing: {smoothing:.3f}; higher is better).", *of_guide]


def _headline(model: HSDE, score: float, unit: str) -> str:
    of_bins = " of hidden bins, for which a channel's own past will do" * hides_bins(model.head)
    return f"Held-out score{of_bins}: {f'R2 = {score:.3f}' if unit == 'R2' else f'{score:.3f} {unit}'}"


def _remedies(model: HSDE) -> str:
    untried = ["--model.manifold curved"] * (not model.head.is_curved)
    untried += ["--model.dynamics nonlinear"] * (model.dynamics == "linear")
    return ", ".join(untried or ["more trials"]) + " or another --model.latent_dim, which hsde select chooses"


def _guide_score(model: HSDE, held: TrialBatch, seed: int) -> list[str]:
    if model.guide is None or not held.guide:
        return []
    results = dict(infer_trials(model, held.trials, seed, None, False, held.inputs))
    predictions = torch.cat([results[index]["predicted_behavior"] for index in sorted(results)]).double().numpy()
    columns = zip(model.guide.ranges.items(), torch.cat(held.guide).double().numpy().T, predictions.T, strict=True)
    scores = [
        f"{r_squared(truth, predicted, ends):.3f} for {name}"
        for (name, ends), truth, predicted in columns
        if len({*truth[truth == truth]}) > 1
    ]
    return [f"In the held-out data, the channels alone predict the guide with R2 = {listed(scores)}."] if scores else []


def _no_score(error: object) -> str:
    return f"There is no score. {one_line(error).partition(';')[0].rstrip('.')}."
