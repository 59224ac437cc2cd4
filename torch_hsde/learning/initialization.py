"""Initialises the models of any number of days, so that users need to give only `dt` and `latent_dim`.

The work is done on a pilot: a copy of each model without its curve and without responses that are yet to be learned.

1. Each pilot gets a first guess from its own day's principal components.
2. Several days are stitched into one latent space by the Procrustes alignment of their condition averages.
3. If there are curves, the pilots are fitted by EM, and each curve's basis is spread over its day's latents.
"""

import copy
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch
from torch_hsde.heads.groups import gather_scales, learned_curves, without_curves
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.presets import NeedsFloat64Error
from torch_hsde.heads.readouts import FIRST_LENGTH_SCALE
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter, for_device
from torch_hsde.learning.alignment import Conditions, ConditionSums, move_head, stitch
from torch_hsde.learning.curves.placement import place_curve, scatter_sample
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.finishing import forget_last_step
from torch_hsde.learning.first_guess import guess
from torch_hsde.learning.growth import sample_of_pieces
from torch_hsde.learning.maximization import add_up
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.momentum import Momentum
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.process.latent import Frame
from torch_hsde.schedules import KEPT_STEPS, LONG_STEPS, flat_iterations

_CALIBRATED_STEPS = 40_000


class _Pilot(NamedTuple):
    """Its `model`, the `excerpt` of the data that it was guessed from, and whether that was from slow features."""

    model: ModelParts
    excerpt: TrialBatch
    is_unfolded: bool


class _HeldHead(DayLearner):
    def maximize(self, *_: object) -> None:
        """Leaves a head that has unfolded the manifold as it is, since the best flat one would fold it again."""


@torch.no_grad()
def initialize(days: TrainingSet, may_widen: bool = False) -> Momentum:
    """Sets every learned parameter. With `may_widen`, models become float64 if the data's offsets need that.

    Processes that share a day's trials each do all of it.

    Returns:
        That of any flat fit, with which a curve that stays flat goes on as the flat model would.
    """
    whole = days.data
    data = {day: _bounded(trials, days.models[day]) for day, trials in whole.items()}
    unguided, days, team = days.models, replace(days, data=data).guided(), days.team
    models, alignment = days.models, days.alignment
    pilots = team.for_own_days(lambda day: _guess(models[day], days.data[day], whole[day], may_widen, not alignment))
    if torch.float64 in team.for_all_days(lambda day: pilots[day].model.process.basis.dtype):
        for day, pilot in pilots.items():
            pilot.model.double()
            models[day].double()
    process = days.first_model.process
    is_given = bool(alignment and alignment.given)  # the process is then that of a fitted model
    if process.response and process.response.weight.requires_grad and not is_given:
        inputs = team.for_all_days(lambda day: days.data[day].inputs or [])
        process.response.initialize_from(list(chain(*inputs)))
    if alignment:
        _stitch(days, alignment, {day: pilot.model for day, pilot in pilots.items()})
    momentum = Momentum()
    if days.sum(lambda day: len(learned_curves(models[day].head))):
        latents, moments = _fit_flat(days, pilots, is_given, momentum)
    for day, model in models.items():
        model.load_state_dict(dict(pilots[day].model.state_dict()), strict=False)
        gather_scales(unguided[day].head)
        for _, head in learned_curves(model.head):
            _spread_curve(head, process.frame, latents[day], moments)
        model.initialized.fill_(True)
        forget_last_step(unguided[day])
    return momentum


def _bounded(data: TrialBatch, model: ModelParts) -> TrialBatch:
    """A long recording in pieces; and a sample of those. It is small for counts, whose limits need no rare values."""
    if data.num_steps < LONG_STEPS:
        return data
    steps = _CALIBRATED_STEPS if model.head.takes_counts else KEPT_STEPS
    return sample_of_pieces(data, model.dt, steps).to(data.trials[0].device)


def _guess(model: ModelParts, data: TrialBatch, whole: TrialBatch, may_widen: bool, is_alone: bool) -> _Pilot:
    engine = model.engine if isinstance(model.engine, RaoBlackwellFilter) else RaoBlackwellFilter()
    substitutes = {
        id(model.head): without_curves(model.head),
        id(model.engine): for_device(engine, model.head.center.device),
        id(model.process.response): None,
        id(model.catalogue): None,
    }
    pilot = copy.deepcopy(model, substitutes)
    may_unfold = bool(learned_curves(model.head))
    try:
        return _Pilot(pilot, *guess(pilot, data, whole, may_unfold, is_alone))
    except NeedsFloat64Error:
        if not may_widen:
            raise
    return _Pilot(pilot.double(), *guess(pilot, data, whole, may_unfold, is_alone))


def _stitch(days: TrainingSet, conditions: Conditions, pilots: dict[int, ModelParts]) -> None:
    """Gives the `pilots` one process, the given one or the largest day's, and maps each head into its space."""

    def condition_sums(day: int) -> ConditionSums:
        data = days.data[day]._replace(inputs=None)
        em = ExpectationMaximization([DayLearner(pilots[day], data.num_steps)], Conditions(conditions.grids))
        groups = em.expect_trials(data, 0, 0, INFERENCE_STEPS)
        sums = add_up([group.conditions[0] for group in groups if group.conditions])
        return ConditionSums._make(table.cpu() for table in sums)

    all_sums, given = days.team.for_all_days(condition_sums), conditions.given
    sizes = days.team.for_all_days(lambda day: days.data[day].num_steps)
    largest = sizes.index(max(sizes))
    changes = stitch(all_sums, conditions.grids[0], largest, given and given.to("cpu", torch.float64))
    shared = copy.deepcopy((days.first_model if given else next(iter(pilots.values()))).process)
    if not given:
        shared.load_state_dict(days.team.for_all_days(lambda day: pilots[day].process.state_dict())[largest])
    for day, pilot in pilots.items():
        change = Frame._make(tensor.to(shared.basis.device) for tensor in changes[day])
        move_head(pilot.head, change, pilot.process.frame, shared.frame)
        pilot.process = shared


def _fit_flat(
    days: TrainingSet, pilots: dict[int, _Pilot], with_inputs: bool, momentum: Momentum
) -> tuple[dict[int, Tensor], Tensor]:
    """Each day's latents (N, D) in the end, and the moments of all days', both in the process's own coordinates."""
    batches = [pilot.excerpt if with_inputs else pilot.excerpt._replace(inputs=None) for pilot in pilots.values()]
    learners = [
        (_HeldHead if is_unfolded else DayLearner)(model, excerpt.num_steps)
        for model, excerpt, is_unfolded in pilots.values()
    ]
    em = ExpectationMaximization(learners, days.alignment, days.team.across_days)
    em.momentum = momentum
    last = em.run(batches, lambda iteration: iteration, 1, flat_iterations(em.total_steps, em.process.mean_wait))
    latents = {}
    for day, groups in zip(pilots, last.days, strict=True):
        means = torch.cat([mean[~z.isnan().all(1)] for z, mean, _ in (group.rows for group in groups)])
        latents[day] = torch.linalg.solve(last.frame.basis, (means - last.frame.origin).T).T
    assert em.running
    return latents, em.running.latents.to(em.process.basis.device)


def _spread_curve(head: LikelihoodHead, frame: Frame, latents: Tensor, moments: Tensor) -> None:
    """Makes the curve of `head` flat, with its basis over the `latents` (N, D)."""
    curve = head.curve
    assert curve
    names = torch.arange(len(latents), device=latents.device)
    sample = scatter_sample(latents, names, names >= 0, len(latents))
    curve.weight.zero_()
    curve.amplitude.zero_()
    curve.length_scale.fill_(FIRST_LENGTH_SCALE)
    curve.set_rbfs(place_curve(head, curve, frame, sample, moments))
