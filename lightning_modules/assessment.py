"""Judges the models of an ended fit: their held-out scores, that of plain smoothing, and whether days agree.

Without validation data, a second and shorter fit leaves out a fifth of the data, and is scored there.
It starts afresh, since a model that has once seen a trial takes many epochs to forget it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_modules.data_module import TrialDataModule
from lightning_modules.days import Days
from lightning_modules.module import HSDEModule
from lightning_modules.splitting import held_out_trials, split
from torch_hsde import HSDE, Head, RaoBlackwellFilter
from torch_hsde._utils.ridge import Solver, leading_axes
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.checks import measure_agreement
from torch_hsde.analysis.cosmoothing import Score, co_smooth_each_channel, folds_for, hide
from torch_hsde.analysis.posteriors import never_fatal
from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.inference.batch import batch_of
from torch_hsde.inference.signature import trial_ids
from torch_hsde.learning.catalogue.pieces import quietly, sample_of
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.finishing import begin, finish
from torch_hsde.learning.first_guess import smooth
from torch_hsde.learning.growth import sample_of_pieces
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.posterior import HeldOut
from torch_hsde.schedules import EPOCHS_TO_JUDGE, FLAT, KEPT_STEPS, SECOND_FIT_STEPS, second_fit_epochs

FAILURES = ValueError, FloatingPointError, torch.linalg.LinAlgError  # after which the fit is still worth having
_HELD_SHARE, _LEAST_SHARE, _HELD_STEPS = 0.2, 0.01, 8000
_LEAST_AGREEMENT = 0.5  # pure noise can reach 0.3, since the shared process lends it the mean time course

# Of plain smoothing.
_PIECE, _MOST_STEPS = 500, 15_000  # of the training data
_MOST_CHANNELS, _AXES = 800, 128  # the time grows with the cube of the inputs, so more enter by their components
_WIDTHS = (0.5, 1, 2, 4, 8, 16, 32, 64)  # bins
_PENALTIES = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)  # as shares of an input's mean sum of squares
_FLOORS = (0.3, 0.1, 0.6)  # of a predicted rate, as a share of the mean; the penalty is chosen under the first


class Assessment(NamedTuple):
    """The `score` of a `model` that was fitted to the `train` data, on the `held` trials."""

    model: HSDE
    train: TrialBatch
    held: TrialBatch
    score: Score


def assess(module: HSDEModule, data: TrialDataModule) -> dict[int, Assessment | str]:
    """Gives the model of each of this process's days its held-out scores, or says why it has none.

    Processes that hold different days must all call it.
    """
    days, scored = data.days, module.models
    splits = {number: (day.train, day.val) for number, day in days.opened.items()}
    if not data.validates:
        model = module.model
        scored = {number: blank.to(model.process.basis) for number, blank in module.blank_models.items()}
        splits = {number: _hold_out(day.train, data.seed) for number, day in days.opened.items()}
        samples = {
            number: sample_of_pieces(train, model.dt, SECOND_FIT_STEPS, model.process.input_steps)
            for number, (train, _) in splits.items()
        }
        try:
            _fit_briefly(TrainingSet(scored, samples, days.conditions, days.team), module)
        except FAILURES as error:
            return dict.fromkeys(splits, str(error))

    def score_day(number: int) -> Assessment | str:
        model, (train, held) = scored[number], splits[number]
        assert held is not None
        held = held_out_trials(held, model)
        try:
            with quietly(model):
                score, channel_scores = co_smooth_each_channel(model, held, module.seed)
            ids = trial_ids(days.opened[number].all.trials)
            module.models[number].held_out = HeldOut(score.overall()[0], channel_scores, ids)
        except FAILURES as error:
            return str(error)
        return Assessment(model, train, held, score)

    return days.team.for_own_days(score_day)


def _hold_out(data: TrialBatch, seed: int) -> tuple[TrialBatch, TrialBatch | None]:
    lengths = list(map(len, data.trials))
    longest = max(lengths)
    if longest > KEPT_STEPS:  # hiding would copy all of it, to use a small part
        size = (SECOND_FIT_STEPS + _HELD_STEPS) // 2
        starts = [longest * quarter // 4 - size // 2 for quarter in (1, 3)]
        data = data.excerpts([(lengths.index(longest), slice(start, start + size)) for start in starts])
        data = data.to(torch.device("cpu"))
    return split(data, max(_LEAST_SHARE, min(_HELD_SHARE, _HELD_STEPS / data.num_steps)), seed)


def _fit_briefly(days: TrainingSet, first_fit: HSDEModule) -> None:
    """Fits the new models of `days` outside the Trainer, for fewer epochs than the `first_fit` had."""
    data, epochs = days.data, second_fit_epochs(first_fit.epochs_to_count or FLAT.least)
    with quietly(days.first_model):
        if not days.first_model.initialized:
            initialize(days)
        for day, model in days.models.items():
            begin(model, data[day])
        learners = [DayLearner(model, data[day].num_steps) for day, model in days.models.items()]
        em = ExpectationMaximization(learners, days.alignment, days.team)
        em.run(list(data.values()), lambda epoch: first_fit.seed + epoch, epochs, epochs)
        finish(days, first_fit.seed, first_fit.inherited)
    for model in days.models.values():
        if isinstance(model.engine, RaoBlackwellFilter):  # more particles would hardly change the score
            model.engine = RaoBlackwellFilter(32, num_paths=2, backend=model.engine.backend)


def score_smoothing(head: Head, train: TrialBatch, held: TrialBatch) -> Score:
    """What a model must beat: each hidden channel of the `held` data, regressed on the Gaussian-smoothed others.

    The folds are those that `co_smooth` hides. The `head` only says how channels are scored.
    """
    train, score = train.excerpts(sample_of(places_of_pieces(train.trials, _PIECE), _MOST_STEPS)), Score(head)
    for fold in folds_for(head):
        hidden = hide(held, fold)
        expected = _smoothed_predictions(head, hide(train, fold), hidden)
        score.add(expected, head.screen(torch.cat(hidden.targets or []).to(expected)))
    return score


def _smoothed_predictions(head: Head, train: TrialBatch, test: TrialBatch) -> Tensor:
    """(N, M) of the targets of `test`, by ridge regression. The same channels must be hidden in `train`.

    The width, the penalty and the rates' floor are those that do best on the last quarter of the training data.
    """
    targets = head.screen(torch.cat(train.targets or []).to(head.center.device)).double()
    seen, hidden = ~torch.cat(train.trials).to(targets.device).isnan().all(0), ~targets.isnan().all(0)
    mean, is_rate = targets.nanmean(0).where(hidden, head.center), spike_sizes(head) > 0
    split = len(targets) * 3 // 4

    def smoothed(data: TrialBatch, width: float) -> Tensor:
        z = head.standardize(head.screen(torch.cat(data.trials).to(targets.device)))[:, seen].float()
        return smooth(batch_of(z, map(len, data.trials)), z, width)

    axes = leading_axes(smoothed(train, 2), _AXES) if seen.sum() > _MOST_CHANNELS else None

    def features(data: TrialBatch, width: float) -> Tensor:
        values = smoothed(data, width)
        return pad((values if axes is None else values @ axes).double(), (1, 0), value=1.0)

    def fitted(inputs: Tensor) -> Tensor:
        """(penalties, 1 + F, hidden channels), on the first bins."""
        deviations = (targets[: len(inputs)] - mean)[:, hidden]
        deviations = deviations.nan_to_num() / deviations.isfinite().double().mean(0).clamp(min=1e-3)
        # Scaling each input to unit variance would blow up a cell that is almost silent in these bins.
        unit = len(inputs) * float(inputs[:, 1:].var(0).mean())
        solver = Solver(inputs.T @ inputs, [unit * penalty for penalty in _PENALTIES], scaled=False)
        return solver.weights(inputs.T @ deviations)

    def predicted(change: Tensor, floor: float) -> Tensor:
        values = mean.repeat(len(change), 1)
        values[:, hidden] += change
        return values.maximum(torch.where(is_rate, floor * mean + 1e-6 * head.scale, -torch.inf))

    def best_at(width: float) -> tuple[float, float, int, float]:
        inputs = features(train, width)
        changes = inputs[split:] @ fitted(inputs[:split])

        def scored(penalty: int, floor: float) -> tuple[float, float, int, float]:
            return Score(head).add(predicted(changes[penalty], floor), targets[split:]).gain, width, penalty, floor

        best = max(scored(penalty, _FLOORS[0]) for penalty in range(len(changes)))
        return max([best, *(scored(best[2], floor) for floor in _FLOORS[1:] if is_rate.any())])

    tried = []
    for width in _WIDTHS:
        tried.append(best_at(width))
        if max(tried) not in tried[-2:]:
            break
    _, width, penalty, floor = max(tried)
    return predicted(features(test, width) @ fitted(features(train, width))[penalty], floor)


def judge_alignment(module: HSDEModule, days: Days, number: int) -> list[str]:
    """A line on how the day of that `number` agrees with the others, or with a fitted model; and a warning if ill."""
    alignment = module.em and module.em.alignment
    if not (alignment and alignment.others):
        return []
    position, beyond_chance = list(days.opened).index(number), None
    with never_fatal():
        beyond_chance = measure_agreement(module.models[number], days.opened[number].train, alignment.others[position])
    r2, findings = alignment.agreement[position], []
    others, theirs = ("the model", "the model's") if days.fitted else ("the other days", "the other days'")
    if beyond_chance and beyond_chance.is_at_chance:
        findings.append(
            f"What tells the conditions apart agrees with {others} at chance, or too little to be sure "
            f"({beyond_chance.correlation:.2f}, against {beyond_chance.chance:.2f} with {beyond_chance.control})."
        )
    if r2 < _LEAST_AGREEMENT:
        findings.append(f"The latents' averages hardly resemble those of {others} (R2 = {r2:.2f}).")
    remedy = "Check `align_on` and its values, and that trials are timed from the same event."
    if alignment.conditions.grids[0].states:
        remedy = "Only those that follow the guide are tied; check its units, or try a smaller `latent_dim`."
    if findings and module.epochs_to_count >= EPOCHS_TO_JUDGE:
        warn(f"{' '.join(findings)} So the latents may not mean the same, however alike they look. {remedy}")
    if beyond_chance:
        return [
            f"Without their common time course, the conditions' latents agree with {theirs} at a correlation of "
            f"{beyond_chance.correlation:.2f}, on training trials. With {beyond_chance.control} it is "
            f"{beyond_chance.chance:.2f}."
        ]
    if math.isnan(r2):
        return []
    return [
        f"The latents' means agree with {theirs} with R2 = {r2:.2f}. Alignment gives even noise much of that, and "
        "without two shared conditions there is no control."
    ]
