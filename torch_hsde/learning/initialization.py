"""Initialises the models of any number of days, so that users need to give only `dt` and `latent_dim`.

The work is done on a pilot: a copy of each model without its curve and without responses that are yet to be learned.

1. Each pilot gets a first guess from its own day's principal components.
2. Several days are stitched into one latent space by the Procrustes alignment of their condition averages.
3. If there are curves, the pilots are fitted by EM, and each curve's basis is spread over its day's latents.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch
from torch_hsde.heads.groups import gather_scales, learned_curves, without_curves
from torch_hsde.heads.guide import guide_of
from torch_hsde.heads.presets import NeedsFloat64Error
from torch_hsde.heads.readouts import FIRST_LENGTH_SCALE
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter, for_device
from torch_hsde.learning.alignment import Conditions, move_head, stitch
from torch_hsde.learning.convergence import has_converged
from torch_hsde.learning.coverage import sample_of_pieces
from torch_hsde.learning.curves.learner import place_curve
from torch_hsde.learning.curves.placement import scatter_sample
from torch_hsde.learning.em import DayLearner, ExpectationMaximization, merge
from torch_hsde.learning.first_guess import guess
from torch_hsde.learning.maximization import add_up
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import KEPT_STEPS, LONG_STEPS, flat_iterations

_CALIBRATED_STEPS = 40_000


class _Pilot(NamedTuple):
    """Its `model`, the `excerpt` of the data that it was guessed from, and whether that was from slow features."""

    model: Any
    excerpt: TrialBatch
    is_unfolded: bool


class _HeldHead(DayLearner):
    def maximize(self, *_: object) -> None:
        """Leaves a head that has unfolded the manifold as it is, since the best flat one would fold it again."""


@torch.no_grad()
def initialize(days: TrainingSet, may_widen: bool = False) -> None:
    """Sets every learned parameter. With `may_widen`, models become float64 if the data's offsets need that."""
    if days.conditions is None:
        days = replace(days, data={number: _bounded(own, days.models[number]) for number, own in days.data.items()})
    unguided, days = days.models, days.guided()
    pilots = days.for_own_days(
        lambda number: _guess(days.models[number], days.data[number], may_widen, not days.conditions)
    )
    process = next(iter(days.models.values())).process
    if torch.float64 in days.of_all_days({number: own.model.process.basis.dtype for number, own in pilots.items()}):
        for model in (*days.models.values(), *(own.model for own in pilots.values())):
            model.double()
    is_given = bool(days.conditions and days.conditions.given)  # the process is then that of a fitted model
    if process.response and process.response.weight.requires_grad and not is_given:
        inputs = days.of_all_days({number: data.inputs or [] for number, data in days.data.items()})
        process.response.initialize_from([trial for day in inputs for trial in day])
    if days.conditions:
        _stitch(days, days.conditions, {number: own.model for number, own in pilots.items()})
    curves = {number: learned_curves(model.head) for number, model in days.models.items()}
    fitted = _fit(days, pilots, is_given) if days.sum(lambda number: len(curves[number])) else None
    for number, model in days.models.items():
        model.load_state_dict(dict(pilots[number].model.state_dict()), strict=False)
        gather_scales(unguided[number].head)
        for _, head in curves[number]:
            assert fitted and head.curve
            latents, moments = fitted[0][number], fitted[1]
            sample = scatter_sample(latents, torch.arange(len(latents), device=latents.device), len(latents))
            head.curve.weight.zero_()
            head.curve.amplitude.zero_()
            head.curve.length_scale.fill_(FIRST_LENGTH_SCALE)
            head.curve.set_rbfs(place_curve(head, head.curve, process.frame, sample, moments))
        model.initialized.fill_(True)
        model.finished.fill_(False)
        if model.catalogue is not None:
            model.catalogue.clear()
        if guide := guide_of(model.head):
            guide.clear()


def _bounded(data: TrialBatch, model: Any) -> TrialBatch:
    """A long recording in pieces; and a sample of those. It is small for counts, whose limits need no rare values."""
    if data.num_steps < LONG_STEPS:
        return data
    steps = _CALIBRATED_STEPS if model.head.takes_counts else KEPT_STEPS
    return sample_of_pieces(data, model.dt, steps).to(data.trials[0].device)


def _guess(model: Any, data: TrialBatch, may_widen: bool, is_alone: bool) -> _Pilot:
    engine = model.engine if isinstance(model.engine, RaoBlackwellFilter) else RaoBlackwellFilter()
    swapped = {
        id(model.head): without_curves(model.head),
        id(model.engine): for_device(engine, model.head.center.device),
    }
    pilot = copy.deepcopy(model, swapped | {id(part): None for part in (model.process.response, model.catalogue)})
    may_unfold = bool(learned_curves(model.head))
    try:
        return _Pilot(pilot, *guess(pilot, data, may_unfold, is_alone))
    except NeedsFloat64Error:
        if not may_widen:
            raise
    return _Pilot(pilot.double(), *guess(pilot, data, may_unfold, is_alone))


def _stitch(days: TrainingSet, conditions: Conditions, pilots: dict[int, Any]) -> None:
    """Gives the `pilots` one process, the given one or the largest day's, and maps each head into its space."""

    def condition_sums(number: int) -> Any:
        data = days.data[number]._replace(inputs=None)
        em = ExpectationMaximization(pilots[number], data.num_steps, conditions=Conditions(conditions.grids))
        return add_up([part.conditions[0] for part in em.expect_trials(data, 0, 0, INFERENCE_STEPS) if part.conditions])

    sums, given = days.of_all_days(days.for_own_days(condition_sums)), conditions.given
    sizes = days.of_all_days({number: data.num_steps for number, data in days.data.items()})
    largest, first = sizes.index(max(sizes)), next(iter(pilots))
    changes = stitch(sums, conditions.grids[0], largest, given and given.to("cpu", torch.float64))
    shared = copy.deepcopy((days.models if given else pilots)[first].process)
    if not given:
        states: Any = {
            number: pilot.process.state_dict() if number == largest else {} for number, pilot in pilots.items()
        }
        shared.load_state_dict(days.of_all_days(states)[largest])
    for number, pilot in pilots.items():
        move_head(pilot.head, changes[number], pilot.process.frame, shared.frame)
        pilot.process = shared


def _fit(days: TrainingSet, pilots: dict[int, _Pilot], with_inputs: bool) -> tuple[dict[int, Tensor], Tensor]:
    """Each day's latents (N, D) in the end, and the moments of all days', both in the process's own coordinates."""
    data = [own.excerpt if with_inputs else own.excerpt._replace(inputs=None) for own in pilots.values()]
    learners = [(_HeldHead if held else DayLearner)(model, own.num_steps) for model, own, held in pilots.values()]
    steps = days.sum(lambda number: pilots[number].excerpt.num_steps)
    observed = days.sum(lambda number: pilots[number].excerpt.num_observed)
    em, history = ExpectationMaximization(learners, steps, days.total, days.conditions), list[float]()
    while len(history) < flat_iterations(em.process.dim, steps) and not has_converged(history, observed):
        found: Any = [merge(list(em.expect_trials(trials, em.iteration, day))) for day, trials in enumerate(data)]
        means = (own.rows[1][~own.rows[0].isnan().all(1)] - em.process.origin for own in found)
        latents = [torch.linalg.solve(em.process.basis, mean.T).T for mean in means]
        em.maximize(*found)
        history.append(float(days.total(add_up([own.statistics for own in found]).log_evidence)))
    assert em.running is not None
    return dict(zip(pilots, latents, strict=True)), em.running.latents
