"""The lines that say how well a fit predicts, and on which data."""

import torch

from lightning_modules.assessment import FAILURES, Assessment
from lightning_modules.baseline import score_smoothing
from lightning_modules.cli.parser import one_line
from lightning_modules.module import HSDEModule
from torch_hsde import HSDE
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.checks import warn_if_unpredictive
from torch_hsde.analysis.cosmoothing import UNITS, GivenScores, hides_bins
from torch_hsde.analysis.posteriors import infer_trials
from torch_hsde.data.angles import r_squared
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.names import listed
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.schedules import FLAT

_TIE = 0.97  # of the model's score


def of_given(model: HSDE, scores: GivenScores) -> str:
    """Of the trials that a saved `model` was given."""
    if scores.score is not None:
        return f"{_headline(model, scores.score, scores.unit.partition(' or ')[0])}, on {scores.where}."
    if scores.is_training.all():
        return "There is no held-out score, since these are training trials. For one, give another file."
    return _no_score("These data are missing or constant")


def describe(module: HSDEModule, outcome: Assessment | str | None) -> list[str]:
    """Of one day of the fit of `module`, from what `assess` has given for it, if anything."""
    if not isinstance(outcome, Assessment):
        return [_no_score(outcome)] if outcome else []
    model, train, held, score = outcome
    try:
        with quietly(model):
            smoothing, _ = score_smoothing(model.head, train, held).overall()
            of_guide = _guide_score(model, held, module.seed)
    except FAILURES as error:
        return [_no_score(error)]
    value, name = score.overall()
    warn_if_unpredictive(value, module.epochs_to_count or FLAT.least)
    if smoothing > max(0.0, _TIE * value):
        warn(f"Plain smoothing is at least as good as the model, so try {_remedies(model)}.")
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
    results = dict(infer_trials(model, held, seed, None, False))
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
