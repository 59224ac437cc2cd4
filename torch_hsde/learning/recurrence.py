"""Tells rare responses from artefacts in the training data, and teaches the head the range of the responses.

A bin that `inference.artefacts` would suspect is signal if bins like it recur, with some noise, in one of these ways:

- at the same time of a trial, or at the same interval, more often than chance allows;
- as a pattern in which several channels respond, each in its own measure: often, or with a gradual rise.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.base import Head, channel_range
from torch_hsde.heads.groups import groups_of, signal_range, spike_sizes
from torch_hsde.inference.artefacts import LONGEST, brief_excursions, lone_frames
from torch_hsde.inference.batch import Batch

_ROUNDS = 3  # an artefact that inflates the scales can hide a smaller one
_LOUDEST = 2000  # bins, among which to look for recurrences
_ALIKE, _SIZE_RATIO = 0.6, 2.0  # the least cosine between two patterns, and the most by which their sizes differ
_JITTER, _CHANCE = 2, 0.01  # bins
_FEWEST, _OFTEN = 3, 10  # recurrences
_GRADUAL = 0.2  # of a bin's size, which the bin before it has reached
_TAKING_PART = 0.2  # of the strongest channel's response
_PEAK = 4.0  # standard deviations
_TUNED = 4.0  # the variance between the channels' responses, over what their noise gives


def calibrate_without_artefacts(head: Head, batch: Batch) -> Batch:
    """Calibrates `head` to the training `batch`, and returns that without the suspects that nothing confirms."""
    for _, group in groups_of(head):
        group._set_optional("signal_range", None)
    head.calibrate(batch.rows)
    # Counts and events measure their noise from bin to bin, and would take a brief response for bursts of noise.
    counts_spikes = spike_sizes(head) > 0
    is_response = _locked_peaks(head, batch) & counts_spikes
    if is_response.any():
        head.calibrate(batch.rows.masked_fill(is_response, torch.nan))
    for _ in range(_ROUNDS):
        screened = batch._replace(rows=head.screen(batch.rows))
        is_brief = lone_frames(head, batch) | brief_excursions(head, screened)
        if screened.rows is batch.rows and not is_brief.any():
            break
        is_suspect = is_brief | (screened.rows.isnan() != batch.rows.isnan()).any(1)
        is_signal = _confirmed(head, batch, is_suspect)
        if is_signal.any():
            _widen_range(head, batch.rows[is_signal])
        rows = screened.rows.masked_fill(is_brief[:, None] & head.limit.isfinite(), torch.nan)
        batch = batch._replace(rows=batch.rows.where(is_signal[:, None], rows))
        is_response |= is_signal[:, None] & counts_spikes
        head.calibrate(batch.rows.masked_fill(is_response, torch.nan))
    for channels, group in groups_of(head):
        if is_response[:, channels].any():
            spikes = batch.rows[:, channels] / spike_sizes(group)
            responses = spikes[is_response[:, channels]]
            group.allow_for_responses((responses * (responses - 1)).nansum().clamp(min=0) / spikes.nansum())
    return batch._replace(rows=head.screen(batch.rows))


def _locked_peaks(head: Head, batch: Batch) -> Tensor:
    """(N, M) bool, the entries at those times of a trial at which their channel's mean over trials is far out."""
    steps = batch.steps()
    trials = steps.bincount()[:, None]
    totals = batch.rows.new_zeros(len(trials), head.num_channels).index_add_(0, steps, batch.rows.nan_to_num())
    return ((head.standardize(totals / trials) > _PEAK) & (trials >= _OFTEN) & head.limit.isfinite())[steps]


def _widen_range(head: Head, responses: Tensor) -> None:
    """Adds the `responses` (n, M) to the head's `signal_range`."""
    known = signal_range(head)
    ends = channel_range(torch.cat([responses, head.center[None] if known is None else known]))
    for channels, group in groups_of(head):
        if group.limit.isfinite().any():
            group._set_optional("signal_range", ends[:, channels])


def _confirmed(head: Head, batch: Batch, is_suspect: Tensor) -> Tensor:
    """(N,) bool, those of the suspect bins (N,) that recur as a response does."""
    z, is_screened = batch.rows, head.limit.isfinite()

    def patterns_of(rows: Tensor) -> Tensor:
        return head.standardize(rows.double()).nan_to_num_()[:, is_screened]

    sizes = torch.cat(map_rows(lambda rows: patterns_of(rows).norm(dim=1), z, row_size=2 * z.shape[1]))
    # Some of a response's repeats may be too weak to be suspected.
    loudest = sizes.masked_fill(is_suspect, torch.inf).topk(min(_LOUDEST, len(z))).indices.sort().values
    suspects, directions = loudest[is_suspect[loudest]], patterns_of(z[loudest]) / sizes[loudest, None]
    are_alike = directions[is_suspect[loudest]] @ directions.T > _ALIKE
    are_alike &= (sizes[suspects, None] / sizes[loudest]).log().abs() < np.log(_SIZE_RATIO)

    is_signal = torch.zeros_like(is_suspect)
    families, family_of = are_alike.unique(dim=0, return_inverse=True)
    timeline = _Timeline(batch.steps().cpu().numpy(), sizes.cpu().numpy())
    for number, is_alike in enumerate(families):
        members, alike = suspects[family_of == number], loudest[is_alike]
        if len(alike) >= _FEWEST and (pattern := _pattern(head, z[alike])).is_noisy:
            verdicts = timeline.confirms(members.cpu().numpy(), alike.cpu().numpy(), pattern)
            is_signal[members] = torch.as_tensor(verdicts, device=z.device)
    return is_signal


class _Pattern(NamedTuple):
    """What similar bins are like in the channels that take part.

    Attributes:
        is_noisy: whether they differ at all, as saturated frames and codes for missing values do not.
        is_tuned: whether several channels respond, each in its own measure. A shock adds the same to every channel,
            and a blank frame leaves the same in each.
        is_moderate: whether they are within the channels' limits.
    """

    is_noisy: bool
    is_tuned: bool
    is_moderate: bool


def _pattern(head: Head, z: Tensor) -> _Pattern:
    """That of the similar bins `z` (n, M)."""
    strength = head.standardize(z).nanmean(0).abs().nan_to_num() * head.limit.isfinite()
    takes_part = strength > _TAKING_PART * strength.max()
    values = z.where(~z.isnan(), z.nanmean(0))[:, takes_part].double()

    def channels_differ(responses: Tensor) -> bool:
        contrasts = responses - responses.mean(1, keepdim=True)
        return bool(len(z) * contrasts.mean(0).square().mean() > _TUNED * contrasts.var(0).mean())

    is_tuned = channels_differ(values) and channels_differ(values - head.center[takes_part])
    is_noisy = (values.std(0) > 1e-6 * values.abs().mean()).any()
    return _Pattern(bool(is_noisy), is_tuned, not head.beyond_limits(z).any())


class _Timeline:
    """Judges when bins come, given each row's step in its trial and its pattern's size, both (N,)."""

    def __init__(self, steps: np.ndarray, sizes: np.ndarray) -> None:
        self.steps, self.sizes = steps, sizes
        self.share_near = np.convolve(np.bincount(steps) / len(steps), np.ones(2 * _JITTER + 1))[_JITTER:]

    def confirms(self, suspects: np.ndarray, alike: np.ndarray, pattern: _Pattern) -> np.ndarray | bool:
        """Whether each of the rows `suspects` is signal, given the sorted rows that are `alike` and their `pattern`."""
        onsets = alike[np.diff(alike, prepend=-np.inf) > 1]
        if len(onsets) < _FEWEST:
            return False
        times, intervals = self.steps[onsets], np.diff(onsets)
        is_locked = np.array([_coincide(times, time, self.share_near[time]) for time in times])
        if is_locked.mean() <= 0.5:  # otherwise a bin that comes at another time only resembles the response
            is_regular = _coincide(intervals, np.median(intervals), (2 * _JITTER + 1) / intervals.mean())
            lasts = len(alike) > LONGEST * len(onsets)
            is_gradual = lasts and np.median(self.sizes[onsets - 1] / self.sizes[onsets]) > _GRADUAL
            is_frequent = len(onsets) >= _OFTEN and pattern.is_moderate
            if is_regular or (pattern.is_tuned and (is_gradual or is_frequent)):
                return True
        return is_locked[np.searchsorted(onsets, suspects, "right") - 1]


def _coincide(times: np.ndarray, time: float, chance: float) -> bool:
    """Whether far more of the `times` (n,) are near `time` than if each were so by that `chance`."""
    count = np.count_nonzero(abs(times - time) <= _JITTER)
    by_chance = scipy.special.bdtrc(count - 2, len(times) - 1, min(chance, 1.0))  # one of them has set the time
    return bool(count >= _FEWEST and len(times) * by_chance < _CHANCE)
