"""Monte Carlo expectation-maximisation, EM (Dempster, Laird and Rubin 1977), one iteration at a time.

The E-step gives `Q(theta) = E[log p(z, latents | theta) | z]`, and the M-step raises `Q + log p(theta)`. Mini-batches
keep running averages of the statistics (online EM; Cappe and Moulines 2009). Days and processes add theirs up.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torch_hsde._utils.parallel import on_host, own_threads, parallel_map, slices
from torch_hsde.data.batches import TrialBatch, group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.data.trials import pad_trials
from torch_hsde.heads.groups import groups_of, learned_curves
from torch_hsde.heads.guide import guide_of, guided, num_recorded
from torch_hsde.inference.artefacts import screening
from torch_hsde.inference.batch import Batch, as_tensor, driven, make_batch, standardized_inputs
from torch_hsde.inference.engine import (
    Estimate,
    Training,
    backend_of,
    make_posterior,
    observe,
    require_sound,
    without_autocast,
)
from torch_hsde.inference.gains import steadied
from torch_hsde.learning.alignment import AlignmentLearner, Conditions, ConditionSums, sum_by_condition
from torch_hsde.learning.convergence import has_converged
from torch_hsde.learning.coordinates import fix_coordinates, record_explained_variance
from torch_hsde.learning.curves.folds import NUM_FOLDS, BeliefCache, content_keys
from torch_hsde.learning.curves.learner import CurveLearner, CurveStatistics, expect_curves
from torch_hsde.learning.curves.placement import gather_sample
from torch_hsde.learning.maximization import Statistics, Total, add_up, in_total, maximize_head, maximize_process
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.momentum import Momentum
from torch_hsde.learning.responses import ResponseLearner, ResponseStatistics
from torch_hsde.learning.training_set import ALONE, Team
from torch_hsde.posterior import Posterior
from torch_hsde.process.latent import Frame
from torch_hsde.schedules import FLAT, KEPT_STEPS, LONG_STEPS, ROUGH_PASSES, Patience, batch_damping, first_passes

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


class Iteration(NamedTuple):
    """What one EM iteration saw.

    Attributes:
        days: for each of this process's days, the E-step of each group of its trials.
        frame: the coordinates of their latents, which the M-step has changed since.
        log_evidence: of the batch, over all days and processes.
        seconds: that the "e_step" and the "m_step" took.
    """

    days: list[list[Expectations]]
    frame: Frame
    log_evidence: float
    seconds: dict[str, float]


def merge(groups: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the `groups` together. The posterior is the first group's."""
    if len(groups) <= 1:
        return next(iter(groups), None)
    z, mean, covariance = map(torch.cat, zip(*(group.rows for group in groups), strict=True))
    sums = tree_map(lambda *terms: None if terms[0] is None else sum(terms), *(group[2:] for group in groups))
    return Expectations(groups[0].posterior, (z, mean, covariance), *sums)


def _thread_shares(group: list[int], batch: TrialBatch) -> list[list[int]]:
    """The trials of a `group`, divided for threads. Neither these shares nor the results depend on their number."""
    steps = batch.pick(group).num_steps
    count = min(max(2, 2 * round(steps / _SHARE_STEPS / 2)), max(1, len(group) // _LANES))
    size = _LANES * math.ceil(len(group) / count / _LANES)
    return [group[share] for share in slices(len(group), size)]


class DayLearner:
    """What EM keeps for one head, whose part of the training set has `total_steps` steps.

    Its `model` is the `guided` view, whose data are the channels and then the columns of any guide.
    """

    def __init__(self, model: ModelParts, total_steps: int) -> None:
        model = guided(model)
        self.model, self.total_steps = model, total_steps
        self.curves = [CurveLearner(model, *group, total_steps) for group in learned_curves(model.head)]
        self.first_passes = ROUGH_PASSES if self.curves else None
        self.beliefs = BeliefCache(2 * min(total_steps, KEPT_STEPS) * (1 + NUM_FOLDS if self.curves else 1))
        self._kept: tuple | None = None

    def resize(self, total_steps: int) -> None:
        """Between rounds, takes this day's training trials to be a sample of that many steps."""
        self.total_steps, self.first_passes = total_steps, first_passes(bool(self.curves))
        for curve in self.curves:
            curve.total_steps = total_steps
            curve.search_if_flat()
        if total_steps > KEPT_STEPS:
            self.beliefs = BeliefCache(0)

    def sampled_latents(self) -> Tensor:
        """(n, D) in the process's own coordinates, from this round so far; none unless a curve is learned."""
        tables = [curve.sums.sample for curve in self.curves if curve.sums is not None]
        return gather_sample(tables[0]) if tables else torch.zeros(0)

    def empty(self) -> Expectations:
        """Of no trials; there is no posterior."""
        model, dim = self.model, self.model.latent_dim
        blank = model.process.basis.new_zeros(0, dtype=observe(model.process, model.head).dtype)
        rows = blank.view(0, model.num_channels), blank.view(0, dim), blank.view(0, dim, dim)
        return Expectations(cast(Posterior, None), rows, Statistics.empty(model.process))

    def prepared(self, group: TrialBatch) -> Batch:
        """Its trials, checked, steadied and without artefacts. On a GPU that is mostly waiting, so the last is kept."""
        model, series = self.model, [*group.trials, *(group.guide or ())]
        key = [(id(tensor), tensor.is_inference() or tensor._version) for tensor in series], group.starts()
        if self._kept and self._kept[0] == key:
            return self._kept[1]()
        batch = make_batch(model.head, *pad_trials(group.joined(guide_of(model.head)).trials))
        judge = screening(model.process, model.head, steadied(model.gains, batch, group.starts()))
        if series[0].is_cuda:
            self._kept = key, judge, series  # while those are held, no other tensors get their ids
        return judge()

    def expect(self, batch: Batch, seed: int, all_steps: int) -> tuple[Expectations, Estimate]:
        """The E-step, as far as the head and the process need it. The training set has `all_steps` over all days."""
        model = self.model
        keys = [] if model.head.is_conjugate else content_keys(batch)
        known = self.beliefs.recall(keys, batch.rows.device, observe(model.process, model.head).dtype)
        training = Training(all_steps, known, self.first_passes)
        estimate = require_sound(model.engine(model.process, model.head, batch, seed, training))
        if estimate.belief is not None:
            self.beliefs.remember(keys, estimate.belief, batch.sizes())
        posterior = make_posterior(model.process, estimate, batch)
        rows = batch.rows, batch.pack(posterior.mean), batch.pack(posterior.covariance)
        marginals = estimate.marginals_in(batch)
        curves = expect_curves(self.curves, batch, estimate, self.beliefs, keys) if self.curves else None
        statistics = Statistics.of(model.process, estimate, marginals, batch.observed())
        return Expectations(posterior, rows, statistics, curves), estimate

    def maximize(self, expectations: Expectations, iteration: int, total: Total) -> None:
        """Moves the head. `total` adds up over the processes that share this day's trials."""
        if not (steps := _count_steps(expectations, total)):
            return
        fraction = min(1.0, steps / self.total_steps)
        damping = min(batch_damping(fraction, iteration), fraction**0.5)
        (z, *belief), backend = expectations.rows, backend_of(self.model.engine)
        for channels, head in groups_of(self.model.head):
            maximize_head(head, (z[:, channels], *belief), 1 / fraction, damping, total, backend=backend)
        if guide := guide_of(self.model.head):
            guide.temper()

    def maximize_curves(self, expectations: Expectations, total: Total) -> None:
        """Follows `maximize`."""
        if self.curves and (steps := _count_steps(expectations, total)):
            curve_sums = expectations.curves or [curve.empty() for curve in self.curves]
            for curve, sums in zip(self.curves, curve_sums, strict=True):
                curve.add(CurveStatistics._make(map(total, sums)), steps)


def _count_steps(expectations: Expectations, total: Total) -> float:
    return float(total(torch.tensor([len(expectations.rows[0])])))


class ExpectationMaximization:
    """Holds what EM carries from one iteration to the next.

    Args:
        days: those that this process holds. Their models are initialised, share one latent process, and are fitted in
            place.
        conditions: by which to average the latents, and to align days.
        team: the processes of the fit, which must all take the same steps.
    """

    def __init__(self, days: Sequence[DayLearner], conditions: Conditions | None = None, team: Team = ALONE) -> None:
        self.days, self.team = days, team
        self.models = [day.model for day in days]
        self.process, self.learns_process = self.models[0].process, not (conditions and conditions.given)
        self.total_steps = self._steps_of_all_days()
        self.shares_e_steps = self.total_steps >= LONG_STEPS and self.process.basis.is_cpu
        self.iteration, self.momentum = 0, Momentum()
        self.running: Statistics | None = None
        self.response, response = None, self.process.response
        if self.learns_process and response and response.weight.requires_grad:
            self.response = ResponseLearner(response, self.total_steps)
        self.alignment = conditions and AlignmentLearner(
            conditions, self.models, self.total_steps, team.across_days.total
        )

    def _steps_of_all_days(self) -> int:
        return sum(self.team.across_days.gather(sum(day.total_steps for day in self.days)))

    def resize(self, steps: Sequence[int]) -> None:
        """Between rounds, takes each of its days to have that many training `steps`."""
        for day, day_steps in zip(self.days, steps, strict=True):
            day.resize(day_steps)
        self.total_steps, self.momentum = self._steps_of_all_days(), Momentum()
        for learner in filter(None, (self.response, self.alignment)):
            learner.total_steps = self.total_steps  # type: ignore[attr-defined]

    def step(self, batches: Sequence[TrialBatch], seed: int) -> Iteration:
        """One E-step and one M-step, on a batch of each of this process's days. A batch may be empty."""
        start, frame = perf_counter(), Frame(self.process.basis.clone(), self.process.origin.clone())
        with self.process.waits.unchanging():
            days = [list(self.expect_trials(batch, seed, day)) for day, batch in enumerate(batches)]
        if frame.basis.is_cuda:
            torch.cuda.synchronize(frame.basis.device)
        middle = perf_counter()
        log_evidence = self.maximize(*map(merge, days))
        return Iteration(days, frame, log_evidence, {"e_step": middle - start, "m_step": perf_counter() - middle})

    def run(
        self,
        batches: Sequence[TrialBatch],
        seed_of: Callable[[int], int],
        least: int,
        most: int,
        patience: Patience = FLAT,
    ) -> Iteration:
        """Takes from `least` to `most` steps on the same `batches`, until the evidence stops rising.

        `seed_of` gives each step's seed from the number of steps before it. The last step is returned.
        """
        observed = sum(self.team.gather(sum(batch.num_observed for batch in batches)))
        history, batches = [], [batch.to(self.process.basis.device) for batch in batches]
        for count in range(1, most + 1):
            iteration = self.step(batches, seed_of(self.iteration))
            history.append(iteration.log_evidence)
            if count >= least and has_converged(history, observed, patience):
                break
        return iteration

    @torch.no_grad()
    def expect(self, z: Tensor, lengths: Tensor | None, seed: int, inputs: Tensor | None = None) -> Expectations:
        """The E-step on `z` (batch, time, channels) of the first day, with any `inputs` (batch, time, k)."""
        z = as_tensor(z)
        trials = z if lengths is None else [trial[:length] for trial, length in zip(z, lengths, strict=True)]
        return self._expect_group(TrialBatch(list(trials), inputs=None if inputs is None else list(inputs)), seed, 0)

    @torch.no_grad()
    def _expect_group(self, group: TrialBatch, seed: int, day: int) -> Expectations:
        """A trial's random numbers follow from `seed` and its data."""
        model, learner = self.models[day], self.days[day]
        with without_autocast(model.initialized.device), own_threads():
            batch = learner.prepared(group)
            standardized = standardized_inputs(model.process, pad_inputs(group.inputs), batch.inside)
            batch = driven(model.process, batch, standardized)
            expectations, estimate = learner.expect(batch, seed, self.total_steps)
            response = conditions = None
            if self.response and standardized is not None:
                response = self.response.expect(model, batch, standardized, estimate)
            if self.alignment and group.cells:
                marginals, cells = estimate.marginals_in(batch), torch.stack(group.cells)
                guide = batch.rows[:, num_recorded(model.head) :]
                conditions = sum_by_condition(self.alignment.conditions.grids, cells, batch, marginals, guide)
            return expectations._replace(response=response, conditions=conditions)

    def expect_trials(
        self, batch: TrialBatch, seed: int, day: int, most_steps: float = math.inf
    ) -> Iterator[Expectations]:
        """The E-step of each group of the batch's trials that are of similar length."""

        def expect(indices: list[int]) -> Expectations:
            return self._expect_group(batch.pick(indices), seed, day)

        groups = group_by_length(batch.trials, most_steps)
        if not self.shares_e_steps or self.days[day].curves or self.response:  # whose sums are large, and stages long
            return map(expect, groups)
        return iter(parallel_map(expect, [share for group in groups for share in _thread_shares(group, batch)]))

    @torch.no_grad()
    def maximize(self, *e_steps: Expectations | None) -> float:
        """The M-step, from the E-step of each day, or None for one that has no trials in this batch and process.

        Returns:
            The batch's log evidence, over all days and processes.
        """
        days = [e_step or learner.empty() for learner, e_step in zip(self.days, e_steps, strict=True)]
        self.iteration += 1
        with without_autocast(self.process.basis.device), own_threads():
            for learner, day in zip(self.days, days, strict=True):
                learner.maximize(day, self.iteration, self.team.within_day.total)
            # The rest needs only sums, and its many small steps and decisions would keep a GPU waiting.
            with on_host(nn.ModuleList(cast(list, self.models)), [day[2:] for day in days]) as sums:
                days = [Expectations._make(day[:2] + rest) for day, rest in zip(days, sums, strict=True)]
                return self._maximize_from_sums(days)

    def _maximize_from_sums(self, days: list[Expectations]) -> float:
        total, within_day = self.team.total, self.team.within_day.total
        sums = in_total(total, add_up([day.statistics for day in days]))
        steps = float(sums.latents[0, 0])
        fraction = min(1.0, steps / self.total_steps)
        statistics = Statistics._make(field / fraction for field in sums)
        damping = batch_damping(fraction, self.iteration)
        self.running = running = statistics if self.running is None else self.running.blend(statistics, damping)
        for learner, day in zip(self.days, days, strict=True):
            learner.maximize_curves(day, within_day)
        if self.learns_process:
            maximize_process(self.process, running)
        if self.response:
            responses = add_up([day.response or self.response.empty() for day in days])
            self.response.add(in_total(total, responses), steps)
        if self.alignment:
            by_day = [day.conditions or self.alignment.empty() for day in days]
            self.alignment.add([[in_total(within_day, grid) for grid in grids] for grids in by_day], steps)
        self._extrapolate(statistics, fraction)
        self._tidy(running)
        return float(sums.log_evidence)

    def _extrapolate(self, statistics: Statistics, fraction: float) -> None:
        active = sum(learner.curve.is_active for day in self.days for learner in day.curves)
        if self.team.across_days.total(torch.tensor([active])):  # a curve's steps do not climb the evidence
            self.momentum = Momentum()
        elif fraction == 1:  # mini-batches are too noisy to extrapolate
            self.momentum.push(self.models, float(statistics.log_evidence))

    def _tidy(self, running: Statistics) -> None:
        """Keeps the process stable and the latents whitened, and lets the curves follow them."""
        samples = [day.sampled_latents() for day in self.days]
        if self.learns_process:
            self.process.marks.stabilize(running.marks, self.process.mean_wait)
            fix_coordinates(self.models, running.latents, self.team.across_days.total, samples)
        else:
            record_explained_variance(self.models, running.latents, samples)
        for day in self.days:
            for curve in day.curves:
                curve.go_on(running.latents)

    def state_dict(self, day: int) -> dict[str, Any]:
        """What the days share, and one day's own, as tensors and plain data. `beliefs` are of this process's trials."""
        return {
            "iteration": self.iteration,
            "running": self.running and self.running._asdict(),
            "momentum": self.momentum.state_dict(day),
            "beliefs": self.days[day].beliefs.state_dict(),
            "curves": [curve.state_dict() for curve in self.days[day].curves],
            "response": self.response and self.response.state_dict(),
            "alignment": self.alignment and self.alignment.state_dict(day),
        }

    def load_state_dict(self, state: dict[str, Any], day: int) -> None:
        """Takes the days' states in their order."""
        device, running = self.process.basis.device, state["running"]
        self.iteration = state["iteration"]
        self.momentum.load_state_dict(state["momentum"], day)
        self.running = running and Statistics(**running)
        self.days[day].beliefs.load_state_dict(state["beliefs"], device)
        for curve, saved in zip(self.days[day].curves, state["curves"], strict=False):
            curve.load_state_dict(saved)
        if self.response and state["response"]:
            self.response.load_state_dict(state["response"])
        if self.alignment and state["alignment"]:
            self.alignment.load_state_dict(state["alignment"], day)
