"""The first and the last step of every fit, between which EM runs."""

from typing import Any

from torch_hsde.data.batches import TrialBatch
from torch_hsde.inference.signature import MICROSECONDS
from torch_hsde.learning.catalogue.building import learn_dynamics
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.shares import rescale_explained_variance
from torch_hsde.learning.training_set import TrainingSet


def begin(model: ModelParts, data: TrialBatch) -> None:
    """Forgets what an earlier fit learned at its end, since EM is about to move the latents, and notes the `data`."""
    model.held_out = None
    model.finished.fill_(False)
    model.signature.sign(data.trials, model.dt)
    if data.timing:
        onsets = [round(trial.onset * MICROSECONDS) for trial in data.timing]
        model.signature.fill(clock=data.timing[0].clock, onsets=onsets)
    for learned_last in (model.catalogue, model.guide):
        if learned_last is not None:
            learned_last.clear()


def finish(days: TrainingSet, seed: int, inherited: dict[str, Any]) -> None:
    """Learns any nonlinear dynamics, and calibrates any guide and curve. Every process with a day must call it."""
    for day, model in days.models.items():
        if model.signature.is_empty:
            begin(model, days.data[day])
    if any(model.catalogue is not None or model.guide is not None for model in days.models.values()):
        learn_dynamics(days, seed, inherited)
    days.for_own_days(lambda day: rescale_explained_variance(days.models[day], days.data[day], seed))
    for model in days.models.values():
        model.finished.fill_(True)
