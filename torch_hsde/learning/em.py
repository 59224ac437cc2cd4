"""Monte Carlo expectation-maximisation, EM (Dempster, Laird and Rubin 1977), one iteration at a time.

The E-step gives `Q(theta) = E[log p(z, latents | theta) | z]`, and the M-step raises `Q + log p(theta)`. Mini-batches
keep running averages of the statistics (online EM; Cappe and Moulines 2009). Days and processes add theirs up.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_hsde._utils.parallel import concatenate, own_threads, parallel_map
from torch_hsde.data.batches import TrialBatch, group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.data.trials import pad_trials
from torch_hsde.heads.groups import groups_of, learned_curves
from torch_hsde.heads.guide import guide_of, guided, num_recorded
from torch_hsde.inference.artefacts import without_artefacts
from torch_hsde.inference.batch import Batch, driven, make_batch, standardized_inputs
from torch_hsde.inference.engine import (
    Estimate,
    Training,
    backend_of,
    make_posterior,
    observe,
    require_sound,
    without_autocast,
)
from torch_hsde.learning.alignment import AlignmentLearner, Conditions, ConditionSums, sum_by_condition
from torch_hsde.learning.coordinates import fix_coordinates, record_explained_variance
from torch_hsde.learning.curves.folds import NUM_FOLDS, BeliefCache, content_keys
from torch_hsde.learning.curves.learner import CurveLearner, CurveStatistics, expect_curves
from torch_hsde.learning.curves.placement import gather_sample
from torch_hsde.learning.maximization import Statistics, Total, add_up, alone, in_total, maximize_head, maximize_process
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.momentum import Momentum
from torch_hsde.learning.responses import ResponseLearner, ResponseStatistics
from torch_hsde.posterior import Posterior
from torch_hsde.schedules import KEPT_STEPS, LONG_STEPS, batch_damping, first_passes, hidden_passes

_SHARE_STEPS, _LANES = 8000, 8  # of a thread's part of an E-step; the trials that the CPU smooths at once


class Expectations(NamedTuple):
    """An E-step's result.

    Attributes:
        posterior: of the batch.
        rows: its observations (N, M), and the mean (N, D) and covariance (N, D, D) of `y`, without padding.
        statistics: of the latent process.
        curves: those of each curve that is learned.
        response: those of the responses to inputs, if they are learned.
        conditions: the latents' sums on each grid, if the fit averages them.
    """

    posterior: Posterior
    rows: tuple[Tensor, Tensor, Tensor]
    statistics: Statistics
    curves: list[CurveStatistics] | None = None
    response: ResponseStatistics | None = None
    conditions: list[ConditionSums] | None = None


def merge(parts: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the groups together. The posterior is the first group's."""
    if len(parts) <= 1:
        return next(iter(parts), None)
    z, mean, covariance = map(concatenate, zip(*(part.rows for part in parts), strict=True))
    _, _, statistics, curves, response, conditions = zip(*parts, strict=True)
    by_curve, by_grid = (own[0] and list(map(add_up, zip(*own, strict=True))) for own in (curves, conditions))
    sums = add_up(statistics), by_curve, add_up(response), by_grid
    return Expectations(parts[0].posterior, (z, mean, covariance), *sums)


def _shares(group: list[int], batch: TrialBatch) -> list[list[int]]:
    """The trials of a `group` in parts for threads. They do not depend on the number of threads, nor do the results."""
    steps = sum(len(batch.trials[index]) for index in group)
    count = min(max(2, 2 * round(steps / _SHARE_STEPS / 2)), max(1, len(group) // _LANES))
    size = _LANES * math.ceil(len(group) / count / _LANES)
    return [group[first : first + size] for first in range(0, len(group), size)]


class DayLearner:
    """What EM keeps for one head, whose part of the training set has `total_steps` steps.

    Its `model` is the `guided` view, whose data are the channels and then the columns of any guide.
    """

    def __init__(self, model: ModelParts, total_steps: int) -> None:
        model = guided(model)
        self.model, self.total_steps = model, total_steps
        self.curves = [CurveLearner(model, *group, total_steps) for group in learned_curves(model.head)]
        self.first_passes: int | None = None
        self.beliefs = BeliefCache(2 * min(total_steps, KEPT_STEPS) * (1 + NUM_FOLDS if self.curves else 1))

    def sampled_latents(self) -> Tensor:
        """(n, D) in the process's own coordinates, from this round so far; none unless a curve is learned."""
        tables = [curve.sums.sample for curve in self.curves if curve.sums is not None]
        return gather_sample(tables[0]) if tables else torch.zeros(0)

    def empty(self) -> Expectations:
        """Of no trials; there is no posterior."""
        model, dim, nothing = self.model, self.model.latent_dim, cast(Posterior, None)
        blank = model.process.basis.new_zeros(0, dtype=observe(model.process, model.head).dtype)
        rows = blank.view(0, model.num_channels), blank.view(0, dim), blank.view(0, dim, dim)
        return Expectations(nothing, rows, Statistics.empty(model.process))

    def expect(self, batch: Batch, seed: int, all_steps: int) -> tuple[Expectations, Estimate]:
        """The E-step, as far as the head and the process need it. The training set has `all_steps` over all days."""
        model = self.model
        keys = [] if model.head.is_conjugate else content_keys(batch)
        known = self.beliefs.recall(keys, batch.rows.device, observe(model.process, model.head).dtype)
        training = Training(all_steps, known, self.first_passes)
        estimate = require_sound(model.engine(model.process, model.head, batch, seed, training))
        if estimate.belief is not None:
            self.beliefs.remember(keys, estimate.belief, batch.lengths)
        posterior = make_posterior(model.process, estimate, batch)
        rows = batch.rows, batch.pack(posterior.mean), batch.pack(posterior.covariance)
        marginals = estimate.marginals_in(batch)
        passes = hidden_passes(has_grown=self.first_passes is not None)
        curves = expect_curves(self.curves, batch, estimate, self.beliefs, keys, passes) if self.curves else None
        statistics = Statistics.of(model.process, estimate, marginals, batch.observed())
        return Expectations(posterior, rows, statistics, curves), estimate

    def maximize(self, expectations: Expectations, iteration: int, total: Total) -> None:
        """Moves the head. `total` adds up over the processes that share this day's trials."""
        steps = float(total(expectations.statistics.latents[0, :1]))
        if not steps:
            return
        fraction = min(1.0, steps / self.total_steps)
        damping = min(batch_damping(fraction, iteration), fraction**0.5)
        (z, *belief), backend = expectations.rows, backend_of(self.model.engine)
        for channels, head in groups_of(self.model.head):
            maximize_head(head, (z[:, channels], *belief), 1 / fraction, damping, total, backend=backend)
        if guide := guide_of(self.model.head):
            guide.temper()
        for curve, sums in zip(self.curves, expectations.curves or [own.empty() for own in self.curves], strict=True):
            curve.add(CurveStatistics._make(map(total, sums)), steps)


class ExpectationMaximization:
    """Holds what EM carries from one iteration to the next. The model must be initialised.

    Args:
        model: the model to fit, in place; processes then share its trials. Or the days that this process holds, whole
            and alone, whose models share one latent process.
        total_steps: the number of time steps in the whole training set, over all days and processes.
        total: adds a float64 tensor up over processes. Every process must then call `maximize` equally often.
        conditions: by which to average the latents, and to align days.
    """

    def __init__(
        self,
        model: ModelParts | Sequence[DayLearner],
        total_steps: int,
        total: Total = alone,
        conditions: Conditions | None = None,
    ) -> None:
        self.total_steps, self.total = total_steps, total
        self.days = model if isinstance(model, Sequence) else [DayLearner(model, total_steps)]
        self._within_day: Total = alone if isinstance(model, Sequence) else total
        self._across_days: Total = total if isinstance(model, Sequence) else alone
        self.models = [day.model for day in self.days]
        self.process, self.learns_process = self.models[0].process, not (conditions and conditions.given)
        self.iteration, self.shares_e_steps = 0, total_steps >= LONG_STEPS and self.process.basis.is_cpu
        self.running: Statistics | None = None
        self.momentum = Momentum()
        self.response = ResponseLearner.of(self.process, total_steps) if self.learns_process else None
        self.alignment = conditions and AlignmentLearner(conditions, self.models, total_steps, self._across_days)

    def resize(self, total_steps: int) -> None:
        """Between rounds, takes the training set of its one day to have that many steps."""
        (day,) = self.days
        for learner in filter(None, (self, day, *day.curves, self.response, self.alignment)):
            learner.total_steps = total_steps  # type: ignore[attr-defined]
        for curve in day.curves:
            curve.search_if_flat()
        self.momentum, day.first_passes = Momentum(), first_passes(bool(day.curves))
        if total_steps > KEPT_STEPS:
            day.beliefs = BeliefCache(0)

    @torch.no_grad()
    def expect(
        self, z: Any, lengths: Any, seed: int, inputs: Any = None, cells: Tensor | None = None, day: int = 0
    ) -> Expectations:
        """The E-step on `z` (batch, time, channels) of one of the days, with any `inputs` (batch, time, k).

        A trial's random numbers follow from `seed` and its data. `cells` (batch, grids) are the trials' `first_cells`.
        """
        own, model = self.days[day], self.models[day]
        with without_autocast(model.initialized.device), own_threads():
            batch = without_artefacts(model.process, model.head, make_batch(model.head, z, lengths))
            standardized = standardized_inputs(model.process, inputs, batch.inside)
            batch = driven(model.process, batch, standardized)
            expectations, estimate = own.expect(batch, seed, self.total_steps)
            response = conditions = None
            if self.response and standardized is not None:
                response = self.response.expect(model, batch, standardized, estimate)
            if self.alignment and cells is not None:
                marginals = estimate.marginals_in(batch)
                guide = batch.rows[:, num_recorded(model.head) :]
                conditions = sum_by_condition(self.alignment.conditions.grids, cells, batch, marginals, guide)
            return expectations._replace(response=response, conditions=conditions)

    def expect_trials(
        self, batch: TrialBatch, seed: int, day: int, most_steps: float = math.inf
    ) -> Iterator[Expectations]:
        """The E-step of each group of the batch's trials that are of similar length."""
        batch = batch.joined(guide_of(self.models[day].head))

        def expect(indices: list[int]) -> Expectations:
            group = batch.pick(indices)
            cells = torch.stack(group.cells) if group.cells else None
            return self.expect(*pad_trials(group.trials), seed, pad_inputs(group.inputs), cells, day)

        groups = group_by_length(batch.trials, most_steps)
        if not self.shares_e_steps or self.days[day].curves or self.response:  # whose sums are large, and stages long
            return map(expect, groups)
        return iter(parallel_map(expect, [own for group in groups for own in _shares(group, batch)]))

    @torch.no_grad()
    def maximize(self, *expectations: Expectations | None) -> None:
        """The M-step, from the E-step of each day. One that has no trials in this batch and process passes None."""
        found = [own or day.empty() for day, own in zip(self.days, expectations, strict=True)]
        with without_autocast(self.process.basis.device), own_threads():
            statistics = in_total(self.total, add_up([own.statistics for own in found]))
            steps = float(statistics.latents[0, 0])
            fraction = min(1.0, steps / self.total_steps)
            statistics = Statistics._make(part / fraction for part in statistics)
            self.iteration += 1
            damping = batch_damping(fraction, self.iteration)
            self.running = running = statistics if self.running is None else self.running.blend(statistics, damping)
            for day, own in zip(self.days, found, strict=True):
                day.maximize(own, self.iteration, self._within_day)
            if self.learns_process:
                maximize_process(self.process, running)
            if self.response:
                responses = add_up([own.response or self.response.empty() for own in found])
                self.response.add(in_total(self.total, responses), steps)
            if self.alignment:
                days = (own.conditions or self.alignment.empty() for own in found)
                sums = [[in_total(self._within_day, part) for part in day] for day in days]
                self.alignment.add(sums, steps)
            self._extrapolate(statistics, fraction)
            self._tidy(running)

    def _extrapolate(self, statistics: Statistics, fraction: float) -> None:
        active = sum(own.curve.is_active for day in self.days for own in day.curves)
        if self._across_days(statistics.latents.new_tensor([active])):  # a curve's steps do not climb the evidence
            self.momentum = Momentum()
        elif fraction == 1:  # mini-batches are too noisy to extrapolate
            self.momentum.push(self.models, float(statistics.log_evidence))

    def _tidy(self, running: Statistics) -> None:
        samples = [day.sampled_latents() for day in self.days]
        if self.learns_process:
            self.process.marks.stabilize(running.marks, self.process.mean_wait)
            fix_coordinates(self.models, running.latents, self._across_days, samples)
        else:
            record_explained_variance(self.models, running.latents, samples)
        for day in self.days:
            for curve in day.curves:
                curve.go_on(running.latents)

    def state_dict(self, day: int = 0) -> dict[str, Any]:
        """What the days share, and one day's own, as tensors and plain data. `beliefs` are of this process's trials."""
        own = self.days[day]
        return {
            "iteration": self.iteration,
            "running": None if self.running is None else self.running._asdict(),
            "momentum": self.momentum.state_dict(day),
            "beliefs": own.beliefs.state_dict(),
            "curves": [curve.state_dict() for curve in own.curves],
            "response": self.response.state_dict() if self.response else None,
            **({"alignment": self.alignment.state_dict(day)} if self.alignment else {}),
        }

    def load_state_dict(self, state: dict[str, Any], day: int = 0) -> None:
        """Takes the days' states in their order."""
        own, device, running = self.days[day], self.process.basis.device, state["running"]
        self.iteration = state["iteration"]
        self.momentum.load_state_dict(state["momentum"], day)
        self.running = running and Statistics(**{name: part.to(device) for name, part in running.items()})
        own.beliefs.load_state_dict(state["beliefs"], device)
        for curve, saved in zip(own.curves, filter(None, state.get("curves", [state.get("curve")])), strict=False):
            curve.load_state_dict(saved)
        if self.response and state.get("response"):
            self.response.load_state_dict(state["response"])
        if self.alignment and state.get("alignment"):
            self.alignment.load_state_dict(state["alignment"], day)
