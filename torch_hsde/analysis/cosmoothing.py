"""Co-smoothing, the one score of a model: channels are hidden, and predicted from the others.

Spikes are scored in bits per spike above each channel's mean count (Pei et al. 2021, "Neural Latents Benchmark '21").
Other signals are scored by R2, on standardised channels and against their training means.
Only trials that the model was not fitted to are a fair test.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import product
from math import log, nan
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import unpad_sequence

from torch_hsde._utils.warning import warn
from torch_hsde.analysis.posteriors import (
    infer_sample,
    light_engine,
    never_fatal,
    posteriors_in_groups,
    without_expectations,
)
from torch_hsde.data import Recording
from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch, places_of_pieces
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.names import counted
from torch_hsde.data.recording import blocks
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import as_counts, counts_spikes, groups_of, spike_sizes, witnesses
from torch_hsde.inference.gains import changing
from torch_hsde.inference.signature import NO_ID, Recognizer, trial_ids
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.learning.curves.folds import NUM_FOLDS
from torch_hsde.learning.growth import sample_of_pieces
from torch_hsde.model import HSDE
from torch_hsde.saving.migrations import has_version_2_hash
from torch_hsde.streaming import CPU

UNITS = {"bits_per_spike": "bits per spike", "bits_per_event": "bits per transient", "r2": "R2"}
_LEAST_RATE = 1e-9  # in place of a predicted 0, as in that benchmark


def poisson_sums(rates: Tensor, counts: Tensor) -> Tensor:
    """(3, M) the log likelihood less its factorials, the spikes and the bins of the known `counts` (N, M)."""
    log_likelihood = counts * rates.clamp(min=_LEAST_RATE).log() - rates
    return torch.stack([log_likelihood.nansum(0), counts.nansum(0), counts.isfinite().sum(0)])


def bits_above_mean(sums: Tensor) -> Tensor:
    """(M,) by how much the log likelihood in those `poisson_sums` exceeds that of each channel's mean count."""
    log_likelihood, spikes, bins = sums
    return (log_likelihood - spikes.xlogy(spikes / bins.clamp(min=1)) + spikes) / log(2)


def unit_of(head: Head, are_counts: bool = False) -> str:
    """The name in `UNITS` of one group's score. A head of one's own has bits per spike if its data `are_counts`."""
    if not counts_spikes(head) and (spike_sizes(head) > 0).any():
        return "bits_per_event"
    return "bits_per_spike" if counts_spikes(head) or are_counts else "r2"


class Score:
    """Adds up how well the channels of `head` are predicted.

    Attributes:
        sums: (6, M) float64, which also add up over processes: the `poisson_sums`, the squared errors of the
            predictions and of the means, and the number of batches that were no counts.
    """

    def __init__(self, head: Head) -> None:
        self.head = head
        self.sums = head.center.new_zeros(6, head.num_channels).double()

    def add(self, expected: Tensor, z: Tensor) -> "Score":
        """Adds the predictions (N, M) of `z` (N, M), which is NaN where nothing is scored."""
        expected = expected.double()
        z = z.to(expected)
        if not expected.isfinite().all():
            raise FloatingPointError(f"The predictions are not finite; check {type(self.head).__name__}.mean.")
        error, variation, not_counts = self.sums[3:]
        error += ((z - expected) / self.head.scale).square().nansum(0)
        variation += self.head.standardize(z).square().nansum(0)
        for channels, head in groups_of(self.head):
            if in_spikes := as_counts(head, expected[:, channels], z[:, channels]):
                self.sums[:3, channels] += poisson_sums(*in_spikes)
            else:
                not_counts[channels] += 1
        return self

    def _ratios(self) -> Iterator[tuple[str, Tensor, Tensor]]:
        """For each group, the name of its score, and the gain and the total (m,) whose ratio it is."""
        for channels, head in groups_of(self.head):
            _, spikes, _, error, variation, not_counts = self.sums[:, channels]
            if not_counts.any() or not spikes.any():
                yield "r2", variation - error, variation
            else:
                yield unit_of(head, are_counts=True), bits_above_mean(self.sums[:3, channels]), spikes

    @property
    def gain(self) -> float:
        """Over all channels; it serves to compare predictions of the same data."""
        return sum(float(gain.sum()) for _, gain, _ in self._ratios())

    def by_channel(self) -> Tensor:
        """(M,) on the CPU; NaN for a channel that has no spike, or never varies, in the scored bins."""
        return torch.cat([(gain / total).where(total > 0, nan) for _, gain, total in self._ratios()]).float().cpu()

    def by_group(self) -> list[dict[str, float]]:
        """Each group's score under its name in `UNITS`; nothing for a group that cannot be scored."""
        return [{name: float(gain.sum() / total.sum())} if total.any() else {} for name, gain, total in self._ratios()]

    def overall(self) -> tuple[float, str]:
        """That of all channels, or of the first group of a `GroupedHead`, and its name in `UNITS`."""
        for scores in self.by_group():
            for name, value in scores.items():
                return value, name
        raise ValueError(
            "The held-out data are missing or constant, so they cannot be scored; hold out other channels or trials, "
            "or set `val_fraction` to 0."
        )


def hides_bins(head: Head) -> bool:
    """Whether it has too few channels to hide a quarter of them."""
    return len(witnesses(head).unique()) < NUM_FOLDS


def folds_for(head: Head, channels: Sequence[int] | None = None, whole_channels: bool = False) -> list[Tensor]:
    """Masks (1, M) that hide each quarter of the channels in turn, or just those `channels`.

    Channels that hold the same spikes are hidden together, since one would give the other away. If the head
    `hides_bins`, and unless `whole_channels` are asked for, they take turns in masks (8, M), two bins at a time.
    """
    witness = witnesses(head).cpu().unique(return_inverse=True)[1][None]
    if channels is not None:
        return [torch.isin(witness, witness[:, list(channels)])]
    if hides_bins(head) and not whole_channels:
        witness = witness + torch.arange(2 * NUM_FOLDS)[:, None] // 2
    turns = witness % NUM_FOLDS
    return [turns == fold for fold in turns.unique()]


def hide(data: TrialBatch, *folds: Tensor) -> TrialBatch:
    """A copy of the `data` for each fold (period, M), which repeats in time. Its entries move to the `targets`."""
    trials, targets = [], []
    for fold, trial in product(folds, data.trials):
        mask = fold[torch.arange(len(trial)) % len(fold)].to(trial.device)
        trials.append(trial.masked_fill(mask, nan))
        targets.append(trial.masked_fill(~mask, nan))
    return data.pick([*range(len(data.trials))] * len(folds))._replace(trials=trials, targets=targets)


@torch.no_grad()
def co_smooth(
    model: HSDE, data: TrialBatch, seed: int, folds: list[Tensor] | None = None, of_gains: Score | None = None
) -> Score:
    """Predicts each of the `folds` of the `data` from the rest; by default those of `folds_for`.

    Any score `of_gains` is given what the model's gains alone predict.
    """
    score = Score(model.head)
    folds = folds or folds_for(model.head)
    # Few data are quicker with all their folds in one call of the model.
    for together in [folds] if len(folds) * data.num_steps <= INFERENCE_STEPS // 4 else zip(folds):
        copies = hide(data, *together)
        for indices, posterior in posteriors_in_groups(model, copies, seed):
            rows = partial(unpad_sequence, lengths=posterior.lengths.cpu(), batch_first=True)
            expected = torch.cat(rows(model.predict(posterior)))
            z = torch.cat(copies.pick(indices).targets or []).to(expected.device).double()
            model.head.check(z)
            score.add(expected, z := model.head.screen(z))
            if of_gains and (gains := changing(model.gains)):
                of_gains.add(gains.apply_to(model.head.center, torch.cat(rows(vars(posterior)["knot_weights"]))), z)
    return score


def co_smooth_each_channel(model: HSDE, data: TrialBatch, seed: int) -> tuple[Score, Tensor]:
    """The score, and each channel's (M,). Neither its own past nor its gain may help in the latter."""
    folds, of_gains = folds_for(model.head, whole_channels=True), Score(model.head)
    whole = co_smooth(model, data, seed, folds, of_gains) if len(folds) > 1 else Score(model.head)
    score = co_smooth(model, data, seed) if hides_bins(model.head) else whole
    return score, whole.by_channel() - of_gains.by_channel().nan_to_num().clamp(min=0)


# Which of the trials that a model is given are new to it, and their score.

_QUICK_STEPS, _THOROUGH_STEPS = (2000, 5000), 8000  # a quick score takes a quarter of the data, within those bounds
_PACED_PIECE, _PACED_STEPS = 50, 4000
_CLEAR, _LARGE = 3.0, 0.05  # standard errors; a share of what the model gains over the channels' means


class GivenScores(NamedTuple):
    """The held-out scores of R trials that a model is given.

    Attributes:
        is_training: (R,) bool, the trials that hold training data.
        channel_scores: (M,) NaN where there is none.
        score: over all channels, if there is one.
        unit: of the scores, with " or " between those of different groups of channels.
        where: the data that they are of, or why there are none.
    """

    is_training: NDArray
    channel_scores: Tensor
    score: float | None
    unit: str
    where: str


def training_trials(model: HSDE, recording: Recording, ids: Tensor | None = None) -> NDArray:
    """(R,) bool, whether each trial holds data that the `model` was fitted to. `ids` (R,) are their `trial_ids`."""
    signature, trials = model.signature, recording.stored
    if signature.is_empty:
        is_whole_recording = _has_training_means(model, trials)
        return np.array([is_whole_recording or has_version_2_hash(z, signature.version_2_hashes) for z in trials])
    ids = trial_ids(trials) if ids is None else ids
    is_training = torch.isin(ids, torch.cat([signature.ids, signature.earlier_ids]).cpu()).numpy()
    for index, timing in enumerate(timing_of(recording)):
        is_training[index] |= signature.overlaps(timing.clock, timing.onset, len(trials[index]), model.dt)
    others = np.flatnonzero(~is_training)
    if len(others):
        is_training[others] = Recognizer(signature).holds_training_data([trials[index] for index in others])
    return is_training


def _has_training_means(model: HSDE, trials: list[Tensor]) -> bool:
    """A file of an earlier format has no signature, but its head knows each channel's mean in training."""
    sums = torch.stack([torch.stack([bins.double().nansum(0), bins.isfinite().sum(0)]) for bins in blocks(trials)])
    total, count = sums.sum(0).to(model.head.center)
    agrees = abs(total / count - model.head.center) < 1e-4 * model.head.scale
    return bool(model.initialized and 2 * agrees.sum() > len(agrees))


def score_given(model: HSDE, recording: Recording, inputs: list[Tensor] | None, thorough: bool = False) -> GivenScores:
    """Scores the new trials of `recording`. For training trials, it passes on what their fit found on a held-out part.

    Unless it is `thorough`, it uses fewer bins and particles, so that it adds little to the time of `infer`.
    """
    ids, held_out = trial_ids(recording.stored), model.held_out
    is_training = training_trials(model, recording, ids)
    units = " or ".join(dict.fromkeys(UNITS[unit_of(head)] for _, head in groups_of(model.head)))
    unknown = torch.full([model.num_channels], nan)
    new_trials = np.flatnonzero(~is_training & (ids != NO_ID).numpy()).tolist()

    if held_out is not None:
        are_its_trials = torch.isin(ids, held_out.trial_ids).all() or (not len(held_out.trial_ids) and not new_trials)
        if are_its_trials and (not new_trials or torch.isin(held_out.trial_ids, ids).all()):
            where = "a part of the training recording that was held out"
            return GivenScores(is_training, held_out.channel_scores, held_out.score, units, where)
    if not new_trials:
        reason = "are silent" if (ids == NO_ID).all() else "are training data, of which the fit held out none"
        return GivenScores(is_training, unknown, None, units, f"no data, since these trials {reason}")

    data = TrialBatch(recording.stored, inputs=inputs, timing=timing_of(recording)).pick(new_trials)
    if _moves_faster(model, data):
        warn(
            "These data move much faster than the model allows, so its latents lag behind and its bands are too "
            "narrow. For the same cells in another state, use adapt(model, recording, learn='dynamics')."
        )
    where = counted(len(new_trials), "trial")
    if model.signature.is_empty:
        where += ", held out unless the model learned from them (it does not say)"
    else:
        where += " that the fit never saw"
    steps = _THOROUGH_STEPS
    if not thorough:
        steps = int(np.clip(data.num_steps // 4, *_QUICK_STEPS))
        model = copy(model)
        model._modules = model._modules | {"engine": light_engine(model)}
    with never_fatal(), quietly(model):
        sample = sample_of_pieces(data, model.dt, steps, model.process.input_steps) if data.num_steps > steps else data
        score, channel_scores = co_smooth_each_channel(model, sample.to(CPU), 0)
        if any(score.by_group()):
            value, name = score.overall()
            unit = UNITS[name] if len(groups_of(model.head)) == 1 else units
            return GivenScores(is_training, channel_scores, value, unit, where)
    return GivenScores(is_training, unknown, None, units, "no data, since these trials cannot be scored")


def _moves_faster(model: HSDE, data: TrialBatch) -> bool:
    """Whether a quick random walk predicts hidden channels clearly better than the model's own dynamics.

    The latents' speed would not tell, since the posterior of data that are far too fast stands still.
    """
    places, scores = places_of_pieces(data.trials, _PACED_PIECE), []
    with suppress(Exception), quietly(model):  # scoring meets the same fault, and reports it
        for view in model, without_expectations(model):
            sample = infer_sample(view, data, places, _PACED_STEPS)
            scores.append(torch.stack([piece.sum() for piece in sample.gain(model.head).split(sample.lengths)]))
        by_model, gains = scores[0].sum(), scores[1] - scores[0]
        tempered = gains.asinh()  # so that a few pieces cannot decide
        return bool(tempered.sum() > _CLEAR * tempered.norm() and gains.sum() > max(_LARGE * by_model, -by_model))
    return False
