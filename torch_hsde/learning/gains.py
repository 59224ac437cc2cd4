"""Estimates the channels' slow gains and offsets from their means in consecutive stretches of the session.

It needs no latents, and so comes first in a fit: a latent that has once taken up a slow change does not give it back.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_hsde._utils.parallel import parallel_map
from torch_hsde._utils.warning import warn
from torch_hsde.data.batches import Place, TrialBatch, places_of_pieces
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes, with_loadings
from torch_hsde.inference.batch import batch_of
from torch_hsde.inference.gains import LEAST_GAIN, Gains, changing, steadied
from torch_hsde.inference.signature import trial_ids
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.slow_changes import MARGIN, separate

_FEWEST_TRIALS = 16
_SESSION_SECONDS, _SESSION_BINS = 60, 1000  # a shorter recording is like a trial, in which change is the signal
_MOST_STRETCHES, _SHORTEST_PIECE = 120, 25
_COSINES = 4  # for the time course that long trials have in common

_OUTLIER = 4.0  # standard deviations
_SILENT, _FLAT_LINE, _FAINTEST = 0.1, 1e-3, 0.01  # shares of the usual rate, of the usual noise, and of the usual rate
_ANSCOMBE = 1.5  # `sqrt(4 count + 1.5)` has a variance of 1 for Poisson counts


def has_seen(model: ModelParts, data: TrialBatch) -> bool:
    """Whether its gains are those of these `data`."""
    gains, clock = model.gains, data.on_a_clock().starts()[0][0]
    return bool(gains and [gains.clock.tolist(), gains.num_steps.tolist()] == [clock, data.num_steps])


def learn_gains(model: ModelParts, data: TrialBatch) -> None:
    """Sets any gains of a `model` whose head is calibrated, from all its training `data`."""
    if not (gains := model.gains):
        return
    data = data.on_a_clock()
    clocks, first_bins = zip(*data.starts(), strict=True)
    gains.clear()
    changes, broad_steps = find_changes(model, data)
    if broad_steps:
        warn(
            f"Many channels change at once, {', '.join(f'{step:.0%}' for step in broad_steps)} of the way through the "
            "recording. That is taken for a new condition, and stays in the latents. If it is one, give the trials a "
            "label for it. If the electrodes moved, fit the parts as days, with fit_sessions."
        )
    if changing(changes):
        must_stay = ~torch.stack(_kinds(model.head, data.num_channels)).any(0)
        changes.gain[:, must_stay] = 1
        changes.offset[:, must_stay] = changes.variance[:, must_stay] = 0
        if (changes.gain != 1).any() or changes.offset.any():
            gains.fill(**changes.state_dict() | {"trial_ids": trial_ids(data.trials), "first_bins": first_bins})
    gains.fill(clock=clocks[0], num_steps=data.num_steps)


def _kinds(head: Head, count: int) -> tuple[Tensor, Tensor]:
    """Which of the first `count` channels may be scaled, and which shifted, by the range of their means; both (M,)."""
    is_scaled, is_shifted = torch.zeros(2, head.num_channels, dtype=torch.bool, device=head.center.device)
    for channels, group in with_loadings(head):
        zeros, fraction = torch.zeros_like(group.center), group.center + group.scale / math.pi
        with suppress(ValueError):  # a likelihood of one's own may refuse a count that is not whole
            group.likelihood.log_prob(fraction, zeros)
            lowest, highest = group.likelihood.mean(zeros - math.inf), group.likelihood.mean(zeros + math.inf)
            is_scaled[channels] = (lowest.abs() < 1e-6 * group.scale) & (highest > 1e3 * group.center)
            is_shifted[channels] = lowest.isinf() & highest.isinf()
    return is_scaled[:count].cpu(), is_shifted[:count].cpu()


@torch.no_grad()
def find_changes(model: ModelParts, data: TrialBatch) -> tuple[Gains, list[float]]:
    """Those that remain in the `data` after the model's present gains; none if the recording is too short to tell.

    Returns:
        The changes, on the CPU; and where many channels step at once, as shares of the session.
    """
    stretches, covariates = _stretches(data.on_a_clock(), model.dt)
    changes, head, count = Gains().double(), model.head, data.num_channels
    if not stretches:
        return changes, []

    def measure(stretch: TrialBatch) -> Tensor:
        """(2, M) the mean, and the variance of the noise from bin to bin."""
        trials = stretch.to(head.center.device).trials
        z = steadied(model.gains, batch_of(torch.cat(trials), map(len, trials)), stretch.starts()).rows
        z = z.masked_fill((z - head.center[:count]).abs() > head.limit[:count], math.nan)
        return torch.stack([z.nanmean(0), z.diff(dim=0).square().nanmean(0) / 2]).double().cpu()

    means, noise = torch.stack(parallel_map(measure, stretches, head.center.is_cpu), 1)
    is_scaled = _kinds(head, count)[0] | (spike_sizes(head)[:count] > 0).cpu()
    is_flat = ~is_scaled & (noise < _FLAT_LINE * noise.nanquantile(0.9, 0))
    is_flat &= is_flat.unfold(0, MARGIN, 1).all(2).any(0)
    flat_line = means.where(is_flat, math.nan).nanmedian(0).values
    means, noise = means.masked_fill(is_flat, math.nan), noise.masked_fill(is_flat, math.nan)

    # In these units, the noise from bin to bin alone would give a stretch's mean a variance of 1.
    level, bins = means.nanmean(0).nan_to_num(), data.num_steps / len(stretches)
    size = torch.where(is_scaled, noise.nanmean(0) / level, noise.nanmean(0))
    size = size.where(size > 0, math.inf)
    unit = torch.where(is_scaled, size / (4 * bins), (size / bins).sqrt())
    values = torch.where(is_scaled, (means / unit + _ANSCOMBE).sqrt(), (means - level) / unit)
    seen_share = values.isfinite().double().mean(0)
    values = _without_outliers(_filled(values))
    is_vanishing = _vanishing(means.nan_to_num()) & is_scaled
    slow, error, broad_steps = separate(values, covariates, seen_share, is_vanishing)

    root, has_changed = values.mean(0) + slow, slow.any(0)
    rates = (root.square() + error - _ANSCOMBE).clamp(min=0)
    is_present = rates >= LEAST_GAIN * rates.square().sum(0) / rates.sum(0)
    usual = (rates * is_present).sum(0) / is_present.sum(0)
    has_gain, has_offset = has_changed & is_scaled & (usual > 0), has_changed & ~is_scaled
    gain = torch.where(has_gain, (rates / usual).clamp(min=_FAINTEST), 1.0 * ~is_flat)
    dispersion = size * (values - slow).var(0).clamp(min=1)
    changes.fill(
        gain=gain,
        offset=torch.where(has_offset, slow * unit, 0.0),
        variance=torch.where(has_gain, error * (2 * root / usual) ** 2, torch.where(has_offset, error * unit**2, 0.0)),
        is_scaled=is_scaled,
        level=level / gain.mean(0).where(is_scaled, 1.0),
        flat_line=(flat_line - level).nan_to_num(),
        unit=dispersion.where(is_scaled, dispersion.sqrt()),
        knots=sorted(map(_middle, stretches)),
    )
    return changes, [step / len(stretches) for step in broad_steps]


def _stretches(data: TrialBatch, dt: float) -> tuple[list[TrialBatch], list[Tensor]]:
    """K runs of trials in their order of time, or of pieces if those are few and long; and their mean covariates."""
    longest = data.num_steps
    if len(data.trials) < _FEWEST_TRIALS and data.num_steps >= max(_SESSION_BINS, _SESSION_SECONDS / dt):
        longest = max(_SHORTEST_PIECE, math.ceil(data.num_steps / (_MOST_STRETCHES - len(data.trials))))
    places = places_of_pieces(data.trials, longest)
    if len(places) < _FEWEST_TRIALS:
        return [], []
    pieces = data.excerpts(places)
    order = np.argsort([first_bin for _, first_bin in pieces.starts()], kind="stable")
    runs = np.array_split(order, len(order) // math.ceil(len(order) / _MOST_STRETCHES))
    covariates = []
    for table in _covariates(data, places):
        means = torch.stack([table[run].nanmean(0) for run in runs])
        deviations = (means - means.nanmean(0)).nan_to_num()
        covariates.append(deviations[:, deviations.norm(dim=0) > 1e-9 * means.nan_to_num().norm(dim=0)])
    return list(map(pieces.pick, runs)), covariates


def _covariates(data: TrialBatch, places: list[Place]) -> Iterator[Tensor]:
    """Tables (places, P) of what may set a piece's activity: a label, an input, the guide, and the trial's course."""
    pieces = data.excerpts(places)
    for label in zip(*(piece.conditions for piece in pieces.timing or ()), strict=True):
        yield one_hot(torch.from_numpy(np.unique(label, return_inverse=True)[1])).double()
    for series in filter(None, (pieces.inputs, pieces.guide)):
        yield from torch.stack([piece.double().nanmean(0) for piece in series]).cpu().split(1, 1)
    if len(data.trials) > 1:
        lengths = torch.tensor([[len(data.trials[index])] for index, _ in places]).double()
        middles = torch.tensor([[bins.start + bins.stop] for _, bins in places]) / 2
        yield lengths
        yield (math.pi * middles / lengths * torch.arange(1, _COSINES + 1)).cos()


def _middle(stretch: TrialBatch) -> int:
    pairs = zip(stretch.starts(), stretch.trials, strict=True)
    return sum(first_bin + len(trial) // 2 for (_, first_bin), trial in pairs) // len(stretch.trials)


def _without_outliers(values: Tensor) -> Tensor:
    """`values` (K, M), held near their running median. A burst at the session's end would otherwise be a step."""
    middle = torch.from_numpy(scipy.ndimage.median_filter(values.numpy(), (5, 1), mode="mirror"))
    reach = _OUTLIER * values.diff(dim=0).abs().median(0).values.clamp(min=1)
    return values.clamp(middle - reach, middle + reach)


def _filled(values: Tensor) -> Tensor:
    """`values` (K, M), with a mean of the nearest stretches in place of each NaN."""
    stretch = torch.arange(len(values)).double()
    nearness = 1 / (1 + (stretch - stretch[:, None]).square())
    local = nearness @ values.nan_to_num() / (nearness @ values.isfinite().double())
    return values.where(values.isfinite(), local.nan_to_num())


def _vanishing(means: Tensor) -> Tensor:
    """(M,) bool, whether a unit with those `means` (K, M) is silent on one side of some step."""
    sums = means.unfold(0, MARGIN, 1).sum(2)
    before, after = sums[:-MARGIN], sums[MARGIN:]
    return (before.minimum(after) <= _SILENT * before.maximum(after)).any(0)
