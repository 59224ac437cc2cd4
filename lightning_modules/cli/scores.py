"""The lines that say how well a fit predicts, and on which data."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from lightning_modules.base_module import EMModule
from lightning_modules.cli.messages import one_line
from lightning_modules.data_module import split
from lightning_modules.scoring.assessment import assess
from lightning_modules.scoring.held_out import held_out_score
from lightning_modules.scoring.hiding import quarters
from lightning_modules.scoring.second_fit import fit_briefly
from torch_hsde import HSDE
from torch_hsde.analysis.checks.noise import warn_if_unpredictive
from torch_hsde.analysis.curves import evenly_spread
from torch_hsde.analysis.posteriors import infer_trials
from torch_hsde.analysis.sampling import quietly, score_units
from torch_hsde.data.angles import r_squared
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.names import counted, listed
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import FLAT, KEPT_STEPS, SECOND_FIT_STEPS

_SCORED_STEPS = 20_000  # enough for two digits, at a small part of a large fit's time
_HELD_SHARE, _LEAST_SHARE, _HELD_STEPS = 0.2, 0.01, 8000
_FAILURES = ValueError, FloatingPointError, torch.linalg.LinAlgError  # after which the results are still worth writing


def by_second_fit(module: EMModule, days: TrainingSet, split_seed: int) -> dict[int, list[str]]:
    """For each of the `days` that `module` was fitted to. It gives their models `channel_scores` too."""

    def parts(data: TrialBatch) -> tuple[TrialBatch, TrialBatch | None]:
        if (longest := max(map(len, data.trials))) > KEPT_STEPS:  # hiding would copy all of it, to use a small part
            index, size = [*map(len, data.trials)].index(longest), SECOND_FIT_STEPS // 2 + _HELD_STEPS // 2
            starts = (longest * quarter // 4 - size // 2 for quarter in (1, 3))
            data = data.excerpts([(index, slice(start, start + size)) for start in starts]).to(torch.device("cpu"))
        return split(data, max(_LEAST_SHARE, min(_HELD_SHARE, _HELD_STEPS / data.num_steps)), split_seed)

    splits, epochs = {day: parts(data) for day, data in days.data.items()}, module.epochs_to_count or FLAT.least
    try:
        train = replace(days, data={day: own[0] for day, own in splits.items()})
        models = fit_briefly(train, epochs, module.seed, module._inherited)
    except _FAILURES as error:
        return {day: [_no_score(error)] for day in splits}

    def describe(day: int) -> list[str]:
        (seen, held), model = splits[day], models[day]
        assert held is not None
        lines = on_held_out(model, seen, held, None, module.seed, epochs)
        days.models[day].channel_scores = model.channel_scores
        lines += _guide_score(model, held, module.seed)
        return [*lines, "That is by a shorter fit without those data, so it errs low. The model itself has seen all."]

    return days.for_own_days(describe)


def on_validation(module: EMModule, model: HSDE, train: TrialBatch, held: TrialBatch) -> list[str]:
    """The score that validation logs, of a `model` that was fitted to `train` alone."""
    channels = getattr(module, "held_out_channels", None)
    channels = channels or (quarters(model.num_channels)[-1] if held.targets is None else None)
    return on_held_out(model, train, held, channels, module.seed, module.epochs_to_count)


def on_held_out(
    model: HSDE, train: TrialBatch, held: TrialBatch, channels: Sequence[int] | None, seed: int, epochs: int
) -> list[str]:
    """Of the `channels`, or of all. It gives the `model` its `channel_scores`."""
    try:
        with quietly(model):
            found = assess(model, train, held, seed)
    except _FAILURES as error:
        return [_no_score(error)]
    score, plain = found.pooled(model, channels)
    if score != score:
        return [_no_score("The held-out data are missing or constant")]
    model.channel_scores = found.channel_scores if len(quarters(model.num_channels)) > 1 else None
    warn_if_unpredictive(score, epochs)
    where = f"on {counted(len(held.trials), 'held-out trial')}"
    where = where if held.targets is None else "in stretches of time held out from training"
    line = _predicted(model, score, score_units(model)[0], where)
    return [f"{line} Plain smoothing scores {plain:.3f} there, and their means 0.{_advice(model, score, plain)}"]


def _advice(model: HSDE, score: float, plain: float) -> str:
    if plain <= max(0.0, score):
        return ""
    untried = ["--model.manifold curved"] * (not model.head.is_curved)
    untried += ["--model.dynamics nonlinear"] * (model.dynamics == "linear")
    return f" To do better, try {' or '.join([*untried, 'a larger --model.latent_dim'])}."


def _guide_score(model: HSDE, held: TrialBatch, seed: int) -> list[str]:
    if model.guide is None or not held.guide or held.targets is not None:
        return []
    found = dict(infer_trials(model, held.trials, seed, None, False, held.inputs))
    predicted = torch.cat([found[index]["predicted_behavior"] for index in sorted(found)]).double().numpy()
    columns = zip(model.guide.ranges.items(), torch.cat(held.guide).double().numpy().T, predicted.T, strict=True)
    scores = [
        f"{r_squared(truth, own, ends):.3f} for {name}"
        for (name, ends), truth, own in columns
        if len({*truth[truth == truth]}) > 1
    ]
    return [f"The channels alone predict the guide there with R2 = {listed(scores)}."] if scores else []


def on_sample(model: HSDE, data: TrialBatch, origin: str | None, channels: Sequence[int] | None, seed: int) -> str:
    """On up to 20,000 bins. `origin` says what the trials are, unless they are those of training."""
    count = max(1, len(data.trials) * _SCORED_STEPS // data.num_steps)
    sample = data.pick(evenly_spread(len(data.trials), count)).shortened(_SCORED_STEPS)
    try:
        score, unit = held_out_score(model, sample, seed, channels)
    except _FAILURES as error:
        return _no_score(error)
    line = _predicted(model, score, unit, f"on {origin or 'training trials, which flatters the model'}")
    return line + " Only every fourth one is scored there." * (channels is None and model.num_channels >= 4)


def _predicted(model: HSDE, score: float, unit: str, where: str) -> str:
    hidden = "Hidden neurons" if model.head.takes_counts else "Hidden channels"
    if model.num_channels < 4:
        hidden = "Hidden bins, for which a channel's own past will do,"
    return f"{hidden} are predicted with {f'R2 = {score:.3f}' if unit == 'R2' else f'{score:.3f} {unit}'}, {where}."


def _no_score(error: object) -> str:
    return f"There is no score. {one_line(error).partition(';')[0].rstrip('.')}."
