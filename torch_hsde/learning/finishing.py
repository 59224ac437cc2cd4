"""The first and the last step of every fit, between which EM runs."""

from typing import Any

from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.engine import backend_of
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.signature import MICROSECONDS
from torch_hsde.learning.catalogue.building import learn_dynamics
from torch_hsde.learning.catalogue.pieces import infer_pieces, pieces_at, quietly, sample_of
from torch_hsde.learning.gains import has_seen, learn_gains
from torch_hsde.learning.lasting_noise import is_weighed, weigh_channels
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import piece_steps

_MOST_STEPS, _PIECE = 4000, 1000


def rescale_explained_variance(model: ModelParts, data: TrialBatch, seed: int) -> None:
    """Keeps the proportions between a curved model's shares, and sets their sum from a sample of the training `data`.

    During EM the shares come from the rates at the latents' means. A mean can lie off the manifold, where a curve
    overshoots. But if `z` is a rate `r` plus noise, the covariance of `z` with `E[r | z]` is the variance of `r`.
    """
    head = model.head
    if not has_learned_curve(head):
        return
    with quietly(model):
        places = sample_of(places_of_pieces(data.trials, piece_steps(model.dt)), _MOST_STEPS)
        pieces = pieces_at(model, data, places)
        mean, covariance, _ = infer_pieces(model, pieces, seed)
        z = head.standardize(pieces.rows).double()
        rates = head.standardize(expected_observations(head, mean, covariance)).double()
        deviations = z - z.nanmean(0)
        share = (deviations * rates).nanmean(0).nansum() / deviations.square().nanmean(0).nansum()
        model.explained_variance.mul_(share.clamp(0, 1) / model.explained_variance.sum().clamp(min=1e-30))


def reweigh_channels(model: ModelParts, data: TrialBatch, seed: int) -> None:
    """Measures the noise's redundancy anew. At the start, the residuals also held what the fit has since explained."""
    if not is_weighed(model.head):
        return
    with quietly(model):
        pieces = pieces_at(model, data, sample_of(places_of_pieces(data.trials, _PIECE), 2 * _MOST_STEPS))
        mean, covariance, _ = infer_pieces(model, pieces, seed, RaoBlackwellFilter(16, 1, 1, backend_of(model.engine)))
        weigh_channels(model.head, pieces.rows, expected_observations(model.head, mean, covariance))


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
    for day, model in days.models.items():
        if model.signature.is_empty:
            begin(model, days.data[day])
        reweigh_channels(model, days.data[day], seed)
    if days.first_model.catalogue or days.first_model.guide:
        learn_dynamics(days, seed, inherited)
    if not days.is_brief:  # whose models are only scored
        days.team.for_own_days(lambda day: rescale_explained_variance(days.models[day], days.data[day], seed))
    for model in days.models.values():
        model.finished.fill_(True)
