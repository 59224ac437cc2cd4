"""Tells the trials that a model was fitted to from new ones, and scores it only where that is a fair test."""

import copy
from contextlib import suppress
from math import nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.analysis.cosmoothing import UNITS, co_smooth_each_channel, unit_of
from torch_hsde.analysis.posteriors import without_expectations
from torch_hsde.analysis.queries import BAND
from torch_hsde.analysis.sampling import infer_sample, light_engine, never_fatal
from torch_hsde.data import Recording
from torch_hsde.data.angles import r_squared
from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.names import counted
from torch_hsde.data.recording import blocks
from torch_hsde.heads.groups import groups_of
from torch_hsde.inference.signature import NO_ID, Recognizer, trial_ids
from torch_hsde.learning.catalogue.building import log_score
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.learning.growth import sample_of_pieces
from torch_hsde.model import HSDE
from torch_hsde.saving.migrations import has_version_2_hash
from torch_hsde.streaming import CPU

if TYPE_CHECKING:
    from xarray import Dataset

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
        model = copy.copy(model)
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
            hidden = sample.z.masked_fill(~sample.hidden, nan)
            score = log_score(model.head, hidden, sample.expected) - log_score(model.head, hidden, model.head.center)
            scores.append(torch.stack([piece.sum() for piece in score.split(sample.lengths)]))
        by_model, gains = scores[0].sum(), scores[1] - scores[0]
        tempered = gains.asinh()  # so that a few pieces cannot decide
        return bool(tempered.sum() > _CLEAR * tempered.norm() and gains.sum() > max(_LARGE * by_model, -by_model))
    return False


def score_guide(results: "Dataset") -> dict[str, tuple[float, float]]:
    """For each guide that was measured, the R2 of its prediction and the share of its values in the 95% bands.

    They are of the trials that the fit never saw, so without any there are none.
    """
    if "guide_name" not in results or "behavior" not in results:
        return {}
    scores = {}
    unseen = results[["behavior", "predicted_behavior", "predicted_behavior_std"]].isel(trial=~results.is_training)
    for name, turn in results.guide_turn.to_series().items():
        if name not in results.behavior_name:
            continue
        guide = unseen.sel(guide_name=name, behavior_name=name)
        truth, predicted = guide.behavior.values, guide.predicted_behavior.values
        known = np.isfinite(truth)
        if len(np.unique(truth[known])) > 1:
            miss = (predicted - truth + turn / 2) % turn - turn / 2 if turn > 0 else predicted - truth
            is_covered = abs(miss) <= BAND * guide.predicted_behavior_std.values
            scores[name] = r_squared(truth, predicted, (0, turn) if turn > 0 else None), is_covered[known].mean()
    return scores
