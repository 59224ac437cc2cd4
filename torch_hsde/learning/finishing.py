"""The first and the last step of every fit, between which EM runs."""

from typing import Any

from torch import Tensor

from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.engine import backend_of
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.signature import MICROSECONDS
from torch_hsde.learning.catalogue.building import learn_dynamics
from torch_hsde.learning.catalogue.pieces import infer_pieces, pieces_at, quietly, rescale_explained_variance, sample_of
from torch_hsde.learning.first_guess import weigh_by_components
from torch_hsde.learning.gains import has_seen, learn_gains
from torch_hsde.learning.lasting_noise import has_noise_to_weigh, is_weighed, weigh_channels
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import WEIGHED_STEPS

_MOST_STEPS, _PIECE = 8000, 1000


def _inferred_sample(model: ModelParts, data: TrialBatch, seed: int) -> tuple[Tensor, Tensor]:
    """Some of the `data` (N, M), and their expected values under the SDE's posterior."""
    pieces = pieces_at(model, data, sample_of(places_of_pieces(data.trials, _PIECE), _MOST_STEPS))
    mean, covariance, _ = infer_pieces(model, pieces, seed, RaoBlackwellFilter(16, 1, 1, backend_of(model.engine)))
    return pieces.rows, expected_observations(model.head, mean, covariance)


def forget_last_step(model: ModelParts) -> None:
    """What an earlier fit learned at its end no longer holds once the latents move."""
    model.finished.fill_(False)
    for learned_last in (model.catalogue, model.guide):
        if learned_last is not None:
            learned_last.clear()


def begin(model: ModelParts, data: TrialBatch) -> None:
    """Readies the model for EM, and notes the training `data`."""
    forget_last_step(model)
    model.held_out = None
    if not has_seen(model, data):
        learn_gains(model, data)
    model.signature.sign(data.trials, model.dt)
    if data.timing:
        onsets = [round(trial.onset * MICROSECONDS) for trial in data.timing]
        model.signature.fill(clock=data.timing[0].clock, onsets=onsets)


def finish(days: TrainingSet, seed: int, inherited: dict[str, Any]) -> None:
    """Learns any nonlinear dynamics, and calibrates any guide and curve. Every process with a day must call it."""
    harvests = days.first_model.catalogue or days.first_model.guide
    for day, model in days.models.items():
        if model.signature.is_empty:
            begin(model, days.data[day])
        with quietly(model):
            data = days.data[day]
            if has_noise_to_weigh(model) and data.num_steps < WEIGHED_STEPS:
                weigh_by_components(model.head, pieces_at(model, data, places_of_pieces(data.trials, _PIECE)))
            elif is_weighed(model.head):  # at the start, the residuals also held what the fit has since explained
                weigh_channels(model.head, *_inferred_sample(model, data, seed))
            if has_learned_curve(model.head) and not harvests:  # which infers the data anyway
                rescale_explained_variance(model, *_inferred_sample(model, data, seed))
    if harvests:
        learn_dynamics(days, seed, inherited)
    for model in days.models.values():
        model.finished.fill_(True)
