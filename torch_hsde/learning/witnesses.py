"""Finds the channels that are one witness: a unit whose spikes a sorter counted twice, or bridged electrodes.

Such channels share their noise, which the latents would otherwise take for signal. They pass three tests:

1. From bin to bin they change far more like each other than like any other channel.
2. The other channels cannot explain what they share, as they can for channels that are only tuned alike.
3. They share it within one bin and not with the neighbouring bins, unless they are all but identical.
"""

import torch
from torch import Tensor

from torch_hsde.inference.batch import Batch

_MOST_BINS, _FEWEST_TRIALS = 20_000, 4
_CLIP = 4.0  # standard deviations, so that a few large responses cannot decide
_MOST_COPIES, _GAP = 8, 2.0  # channels in a witness; how much further the nearest other channel must be
_CONTROLS, _FEWEST_CONTROLS = 24, 3  # the nearest other channels, which get to explain what is shared
_FLOOR = 1e-4  # a share of the variance that is too small to matter
_SHARED, _IDENTICAL, _EXACT = 0.5, 0.95, 1 - 1e-6  # correlations
_BRIEF, _POPULATION = 0.2, 3.0  # a least `reversal`, which is 0.5 for noise; and as a multiple of the population's
_COINCIDENCES = 8, 40  # that exact copies need, and what less similar channels need beyond that


def find_witnesses(batch: Batch, spikes: Tensor | None = None) -> Tensor | None:
    """(M,) for each channel, the cleanest of the channels that are one witness with it; None if each is its own.

    Of counts or events the cleanest has the most `spikes` (M,), which are NaN for other signals.
    """
    changes, roughness = _changes(batch)
    if spikes is not None:
        roughness = torch.where(spikes.isnan(), roughness, -spikes)
    correlation = (changes.T @ changes).abs()
    closeness, nearest = correlation.topk(min(len(correlation), _MOST_COPIES + _CONTROLS))
    distance = 1 + 1e-5 - closeness[:, : _MOST_COPIES + 1].clamp(max=1)
    ends_group = (distance[:, 2:] > _GAP * distance[:, 1:-1]) & (closeness[:, 1 : distance.shape[1] - 1] > _SHARED)
    naming: dict[tuple[int, ...], list[int]] = {}
    for size, channel in (ends_group.T.nonzero() + torch.tensor([2, 0], device=changes.device)).tolist():
        naming.setdefault(tuple(sorted(nearest[channel, :size].tolist())), []).append(channel)
    alone = torch.arange(len(correlation), device=changes.device)
    witness = alone.clone()
    for group, members in naming.items():  # the smaller groups come first, so that a larger one can take them in
        size = len(members)
        if size == len(group) and _share_noise(changes[:, nearest[group[0], : size + _CONTROLS]].double(), size):
            witness[members] = members[int(roughness[members].argmin())]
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
    totals, counts = (
        changes.new_zeros(batch.inside.shape[1], z.shape[1])[: len(z)].index_add_(0, steps, terms)
        for terms in (changes, is_seen.float())
    )
    changes -= torch.where(counts >= _FEWEST_TRIALS, totals / counts, 0.0)[steps] * is_seen
    return changes.div_(changes.square().sum(0).sqrt().clamp(min=1e-30)), roughness


def _share_noise(changes: Tensor, size: int) -> bool:
    """Whether the first `size` channels of `changes` (n, size + controls) pass the second and the third test."""
    members, controls = changes[:, :size], changes[:, size : size + len(changes) // 8]
    ridge = 1e-8 * torch.eye(controls.shape[1]).to(changes)
    explained = controls @ torch.linalg.solve(controls.T @ controls + ridge, controls.T @ members)
    residuals, products = members - explained, members[:, :1] * members[:, 1:]
    covariance, variances = residuals[:, 0] @ residuals[:, 1:], residuals.square().sum(0).clamp(min=_FLOOR)
    correlation = covariance.abs() / (variances[0] * variances[1:]).sqrt()

    def reversal(series: Tensor) -> Tensor:
        """How far a change in `series` (n,) is undone in the neighbouring bins of each other member."""
        return -(series[1:] @ members[:-1, 1:] + series[:-1] @ members[1:, 1:]) / (2 * covariance)

    # Where the latents themselves change in every bin, the controls show so, and brevity proves nothing.
    is_brief = reversal(residuals[:, 0]) > (_POPULATION * reversal(explained[:, 0])).clamp(min=_BRIEF)
    is_noise = is_brief & (correlation > _SHARED) & (controls.shape[1] >= _FEWEST_CONTROLS)
    # Without channels enough to explain them, two clean channels of the same latent look identical.
    is_identical = (correlation > _IDENTICAL) & ((controls.shape[1] >= _MOST_COPIES) | (products.sum(0).abs() > _EXACT))
    coincidences = products.sum(0).square() / products.square().sum(0)
    is_sure = coincidences > _COINCIDENCES[0] + _COINCIDENCES[1] * (1 - correlation.square())
    return bool((is_sure & (is_noise | is_identical)).all())
