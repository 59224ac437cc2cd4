"""Calibrates a head to its training data, and tells it which values are signal and which channels are copies.

A bin that `inference.artefacts` would suspect is a rare response if bins like it recur, with some noise:

- at the same time of a trial, or at the same interval, more often than chance allows; or
- as a pattern in which several channels respond, each in its own measure: often, or with a gradual rise.

Some channels are one witness: a unit whose spikes a sorter counted twice, or bridged electrodes. They share their
noise, which the latents would otherwise take for signal. They pass three tests:

1. From bin to bin they change far more like each other than like any other channel.
2. The other channels cannot explain what they share, as they can for channels that are only tuned alike.
3. They share it within one bin and not with the neighbouring bins, unless they are all but identical.
"""

from collections import Counter

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor

from torch_hsde._utils.parallel import map_rows, sum_by
from torch_hsde.data.kinds import spike_size, warn_if_step_is_odd
from torch_hsde.heads.base import Head, channel_range
from torch_hsde.heads.groups import counts_spikes, groups_of, set_spike_size, signal_range, spike_sizes, with_loadings
from torch_hsde.inference.artefacts import LONGEST, brief_excursions, lone_frames
from torch_hsde.inference.batch import Batch, batch_of, make_batch

_ROUNDS = 3  # an artefact that inflates the scales can hide a smaller one
_LOUDEST = 2000  # bins, among which to look for recurrences
_ALIKE, _SIZE_RATIO = 0.6, 2.0  # the least cosine between two patterns, and the most by which their sizes differ
_JITTER, _CHANCE = 2, 0.01  # bins
_FEWEST, _OFTEN = 3, 10  # recurrences
_GRADUAL = 0.2  # of a bin's size, which the bin before it has reached
_TAKING_PART = 0.2  # of the strongest channel's response
_PEAK = 4.0  # standard deviations
_TUNED = 4.0  # the variance between the channels' responses, over what their noise gives

_MOST_BINS, _FEWEST_TRIALS = 20_000, 4
_CLIP = 4.0  # standard deviations, so that a few large responses cannot decide
_MOST_COPIES, _GAP = 8, 2.0  # channels in a witness; how much further the nearest other channel must be
_CONTROLS, _FEWEST_CONTROLS = 24, 3  # the nearest other channels, which get to explain what is shared
_FLOOR = 1e-4  # a share of the variance that is too small to matter
_SHARED, _IDENTICAL, _EXACT = 0.5, 0.95, 1 - 1e-6  # correlations
_BRIEF, _POPULATION = 0.2, 3.0  # a least `reversal`, which is 0.5 for noise; and as a multiple of the population's
_COINCIDENCES = 8, 40  # that exact copies need, and what less similar channels need beyond that


def calibrate(head: Head, trials: list[Tensor], dt: float) -> list[Tensor]:
    """Checks the `trials` (time, M), and gives the head their scales. Returns them without their artefacts."""
    head.limit.fill_(torch.inf)
    for channels, group in groups_of(head):
        group.limit.fill_(torch.inf)
        if counts_spikes(group) and trials[0].shape[1] == head.num_channels:
            spikes = [trial[:, channels] for trial in trials]
            set_spike_size(group, size := spike_size(spikes, dt))
            warn_if_step_is_odd(spikes, dt, size)
    rows, lengths = make_batch(head, torch.cat(trials)[None]).rows, list(map(len, trials))
    for channels, group in groups_of(head):
        if channel_range(rows[:, channels]).isnan().all():
            where = "the training data" if group is head else f"channels {channels.start} to {channels.stop - 1}"
            raise ValueError(f"Every value in {where} is missing (NaN); there is nothing to fit.")
    batch = calibrate_without_artefacts(head, batch_of(rows, lengths))
    for channels, group in with_loadings(head):
        if group.screen_artefacts and group.weight.requires_grad and not getattr(group, "noise_is_given", False):
            per_bin = group.center / spike_sizes(group)
            group._set_optional("witness", find_witnesses(batch._replace(rows=batch.rows[:, channels]), per_bin))
    return list(batch.rows.split(lengths))


def calibrate_without_artefacts(head: Head, batch: Batch) -> Batch:
    """Calibrates `head` to the training `batch`, and returns that without the suspects that nothing confirms."""
    for _, group in groups_of(head):
        group._set_optional("signal_range", None)
    head.calibrate(batch.rows)
    # Counts and events measure their noise from bin to bin, and would take a brief response for bursts of noise.
    is_spiking = spike_sizes(head) > 0
    is_response = _locked_peaks(head, batch) & is_spiking
    if is_response.any():
        head.calibrate(batch.rows.masked_fill(is_response, torch.nan))
    for _ in range(_ROUNDS):
        z, screened = batch.rows, head.screen(batch.rows)
        is_brief = lone_frames(head, batch) | brief_excursions(head, batch._replace(rows=screened))
        if screened is z and not is_brief.any():
            break
        is_signal = _confirmed(head, batch, is_brief | (screened.isnan() != z.isnan()).any(1))
        if is_signal.any():
            _widen_range(head, z[is_signal])
        screened = screened.masked_fill(is_brief[:, None] & head.limit.isfinite(), torch.nan)
        batch = batch._replace(rows=z.where(is_signal[:, None], screened))
        is_response |= is_signal[:, None] & is_spiking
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
    totals = sum_by(steps, batch.rows.nan_to_num(), len(trials))
    return ((head.standardize(totals / trials) > _PEAK) & (trials >= _OFTEN) & head.limit.isfinite())[steps]


def _widen_range(head: Head, responses: Tensor) -> None:
    """Adds the `responses` (n, M) to the head's `signal_range`."""
    known = signal_range(head)
    ends = channel_range(torch.vstack([responses, head.center if known is None else known]))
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

    steps, is_signal = batch.steps().cpu().numpy(), torch.zeros_like(is_suspect)
    share_near = np.convolve(np.bincount(steps) / len(steps), np.ones(2 * _JITTER + 1))[_JITTER:]
    families, family_of = are_alike.unique(dim=0, return_inverse=True)
    for number, is_alike in enumerate(families):
        members, alike = suspects[family_of == number], loudest[is_alike].tolist()
        onsets = np.extract(np.diff(alike, prepend=-np.inf) > 1, alike)
        if len(onsets) < _FEWEST:
            continue
        is_noisy, is_tuned = _pattern(head, z[alike])
        if not is_noisy:
            continue
        times, intervals = steps[onsets], np.diff(onsets)
        is_locked = is_signal.new_tensor([_coincide(times, time, share_near[time]) for time in map(int, times)])
        is_signal[members] = is_locked[np.searchsorted(onsets, members.tolist(), "right") - 1]
        if 2 * is_locked.sum() <= len(onsets):  # otherwise a bin at another time only resembles the response
            is_regular = _coincide(intervals, np.median(intervals), (2 * _JITTER + 1) / intervals.mean())
            rises = sizes[onsets - 1] / sizes[onsets]
            is_gradual = len(alike) > LONGEST * len(onsets) and rises.quantile(0.5) > _GRADUAL
            is_frequent = len(onsets) >= _OFTEN and not head.beyond_limits(z[alike]).any()
            if is_regular or (is_tuned and (is_gradual or is_frequent)):
                is_signal[members] = True
    return is_signal


def _pattern(head: Head, z: Tensor) -> tuple[Tensor, Tensor]:
    """What the similar bins `z` (n, M) are like in the channels that take part.

    Returns:
        Whether they are noisy: saturated frames and codes for missing values do not differ at all. And whether they
        are tuned, so that several channels respond, each in its own measure: a shock adds the same to every channel,
        and a blank frame leaves the same in each.
    """
    strength = head.standardize(z).nanmean(0).abs().nan_to_num() * head.limit.isfinite()
    takes_part = strength > _TAKING_PART * strength.max()
    values = z.where(~z.isnan(), z.nanmean(0))[:, takes_part].double()

    def channels_differ(responses: Tensor) -> Tensor:
        contrasts = responses - responses.mean(1, keepdim=True)
        return len(z) * contrasts.mean(0).square().mean() > _TUNED * contrasts.var(0).mean()

    is_noisy = (values.std(0) > 1e-6 * values.abs().mean()).any()
    return is_noisy, channels_differ(values) & channels_differ(values - head.center[takes_part])


def _coincide(times: np.ndarray, time: float, chance: float) -> bool:
    """Whether far more of the `times` (n,) are near `time` than if each were so by that `chance`."""
    count = np.count_nonzero(abs(times - time) <= _JITTER)
    by_chance = scipy.special.bdtrc(count - 2, len(times) - 1, min(chance, 1.0))  # one of them has set the time
    return bool(count >= _FEWEST and len(times) * by_chance < _CHANCE)


def find_witnesses(batch: Batch, spikes: Tensor) -> Tensor | None:
    """(M,) for each channel, the cleanest of the channels that are one witness with it; None if each is its own.

    Of counts or events the cleanest has the most `spikes` (M,), which are NaN for other signals.
    """
    changes, roughness = _changes(batch)
    roughness = roughness.where(spikes.isnan(), -spikes)
    closeness, nearest = (changes.T @ changes).abs().topk(min(len(roughness), _MOST_COPIES + _CONTROLS))
    closeness = closeness[:, 1 : _MOST_COPIES + 1]  # the nearest channel is itself
    distance = 1 + 1e-5 - closeness.clamp(max=1)
    ends_group = (distance[:, 1:] > _GAP * distance[:, :-1]) & (closeness[:, :-1] > _SHARED)
    # The smaller groups come first, so that a larger one can take them in.
    named = Counter(
        tuple(sorted(nearest[channel, : others + 2].tolist())) for others, channel in ends_group.T.nonzero().tolist()
    )
    alone = torch.arange(len(nearest), device=changes.device)
    witness = alone.clone()
    for group, votes in named.items():  # each member must have named it
        members = list(group)
        if votes == len(members) and _share_noise(changes[:, nearest[members[0], : votes + _CONTROLS]].double(), votes):
            witness[members] = members[roughness[members].argmin()]
    return None if witness.equal(alone) else witness


def _changes(batch: Batch) -> tuple[Tensor, Tensor]:
    """Each channel's changes from bin to bin (n, M), with a length of 1; and (M,) their size beside its variance."""
    z, steps = batch.rows[:_MOST_BINS], batch.steps()[1:_MOST_BINS]
    changes = z.diff(dim=0).float().masked_fill_(steps[:, None] == 0, torch.nan)
    roughness = changes.square().nanmean(0) / (z - z.nanmean(0)).square().nanmean(0)
    is_seen = ~changes.isnan()
    changes.nan_to_num_()
    for _ in range(2):
        bound = _CLIP * (changes.square().sum(0) / is_seen.sum(0).clamp(min=1)).sqrt()
        changes.clamp_(-bound, bound)
    # What recurs at the same time of a trial is signal, however brief it is.
    totals, counts = (sum_by(steps, terms, min(len(z), batch.inside.shape[1])) for terms in (changes, is_seen.float()))
    changes -= torch.where(counts >= _FEWEST_TRIALS, totals / counts, 0.0)[steps] * is_seen
    return changes.div_(changes.square().sum(0).sqrt().clamp(min=1e-30)), roughness


def _share_noise(changes: Tensor, size: int) -> bool:
    """Whether the first `size` channels of `changes` (n, size + controls) pass the second and the third test."""
    members, controls = changes[:, :size], changes[:, size : size + len(changes) // 8]
    others, num_controls = members[:, 1:], controls.shape[1]
    ridge = 1e-8 * torch.eye(num_controls).to(changes)
    explained = controls @ torch.linalg.solve(controls.T @ controls + ridge, controls.T @ members)
    residuals, products = members - explained, members[:, :1] * others
    covariance, variances = residuals[:, 0] @ residuals[:, 1:], residuals.square().sum(0).clamp(min=_FLOOR)
    correlation = covariance.abs() / (variances[0] * variances[1:]).sqrt()

    def reversal(series: Tensor) -> Tensor:
        """How far a change in `series` (n,) is undone in the neighbouring bins of each other member."""
        return -(series[1:] @ others[:-1] + series[:-1] @ others[1:]) / (2 * covariance)

    # Where the latents themselves change in every bin, the controls show so, and brevity proves nothing.
    is_brief = reversal(residuals[:, 0]) > (_POPULATION * reversal(explained[:, 0])).clamp(min=_BRIEF)
    is_noise = is_brief & (correlation > _SHARED) & (num_controls >= _FEWEST_CONTROLS)
    # Without channels enough to explain them, two clean channels of the same latent look identical.
    is_identical = (correlation > _IDENTICAL) & ((num_controls >= _MOST_COPIES) | (products.sum(0).abs() > _EXACT))
    coincidences = products.sum(0) ** 2 / products.square().sum(0)
    is_sure = coincidences > _COINCIDENCES[0] + _COINCIDENCES[1] * (1 - correlation**2)
    return bool((is_sure & (is_noise | is_identical)).all())
