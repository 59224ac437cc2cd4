"""Controls that every fit gets: each warns where the data do not support what the results seem to say.

They ask whether the channels share any signal, whether the rest is as fast as the head assumes, and whether the
recording is the same throughout. Of several days, they ask whether those agree.
"""

from collections.abc import Iterator
from itertools import product
from math import ceil, nan
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft
from torch.linalg import eigh

from torch_hsde._utils.parallel import sum_by
from torch_hsde._utils.ridge import leading_axes
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.posteriors import Sample, infer_sample, never_fatal
from torch_hsde.averages import ConditionAverages
from torch_hsde.data.batches import Place, TrialBatch, places_of_pieces
from torch_hsde.data.names import counted, listed, numbered
from torch_hsde.heads.arrays import outer
from torch_hsde.heads.groups import groups_of
from torch_hsde.heads.guide import encode
from torch_hsde.heads.presets import is_preset
from torch_hsde.inference.kalman import with_intercept
from torch_hsde.learning.alignment import nearest_states
from torch_hsde.learning.catalogue.pieces import pieces_at, quietly, sample_of
from torch_hsde.learning.gains import find_changes, has_seen
from torch_hsde.learning.lasting_noise import may_be_weighed
from torch_hsde.model import HSDE
from torch_hsde.schedules import EPOCHS_TO_JUDGE

_CHECKED_PIECE, _MOST_PIECES = 50, 100
_SAMPLED_SHARE, _FEWEST_PIECES = 0.125, 32  # which keeps the checks under a tenth of a fit's time


def check_claims(model: HSDE, data: TrialBatch, is_new: bool = False) -> None:
    """Warns of noise, of bands that are too narrow, and of slow changes that the model does not follow.

    Data that the model has never seen, `is_new`, are a fair test of it, and so need none of their own for noise.
    """
    doubts: list[str] = []
    with never_fatal(), quietly(model):
        places = places_of_pieces(data.trials, _CHECKED_PIECE)
        wanted = np.clip(_SAMPLED_SHARE * len(places), _FEWEST_PIECES, _MOST_PIECES)
        sample = infer_sample(model, data, places, wanted * _CHECKED_PIECE)
        doubts += [*_noise(model, data, sample, is_new), *_slow_noise(model, sample), *_slow_changes(model, data)]
    for doubt in doubts:
        warn(doubt)


def warn_if_unpredictive(score: float, epochs: int) -> None:
    """Of the held-out `score` of a fit of that many `epochs`."""
    if score <= 0 and epochs >= EPOCHS_TO_JUDGE:
        warn(
            "On held-out data, the model predicts hidden channels no better than their means do, so its latents may "
            "not hold beyond the training data. Try another latent_dim, a curved manifold or nonlinear dynamics."
        )


_POOLS = (4, 1, 16, 64)  # bins that are averaged; spikes mostly show their signal at the first
_MOST_POOLS, _FEWEST_POOLS, _PIECE = 4000, 16, 512
_FOLDS, _GLANCE = 4, 200  # that many channels mostly suffice
_CLEAR = 4.0  # standard deviations; the folds share their data, so noise reaches 3 too often
_LARGE_GAIN, _SECOND_LOOK = 0.01, 30_000  # nats a value; and the bins that decide where a small sample shows no gain
_FEW_BINS, _FEWEST_CHANGES = 500, 20
_LARGE_CHANGE = 2.0  # a ratio of gains
_SLOW = {1: 0.25, 4: 0.15}  # the most autocorrelation by its lag; weak noise that lasts adds up too


def _noise(model: HSDE, data: TrialBatch, sample: Sample, is_new: bool) -> Iterator[str]:
    remedy = "a larger `bin_size`, or more trials" if model.head.takes_counts else "more data"
    places = places_of_pieces(data.trials, _PIECE)
    if not is_new and not _has_signal(model, data, places):
        finding = "In held-out data, the channels predict one another no better than each channel's mean does"
    elif not (_beats_means(model, sample) or _beats_means(model, infer_sample(model, data, places, _SECOND_LOOK))):
        finding = "The model predicts hidden values no better than each channel's mean does"
    else:
        return
    yield (
        f"{finding}, so the latents, their shares of the variance and their dynamics may be noise. Check the data's "
        f"axes and alignment, or try {remedy}."
    )


def _has_signal(model: HSDE, data: TrialBatch, places: list[Place]) -> bool:
    """It asks the data, not the model, whose loadings find some shared signal in any data that they were fitted to."""
    head = model.head
    for pool in _POOLS:
        z = pieces_at(model, data._replace(inputs=None), sample_of(places, pool * _MOST_POOLS)).rows
        count = len(z) // pool
        if count < _FEWEST_POOLS:
            continue
        z = head.standardize(z[: count * pool]).float()
        z = (z - z.nanmean(0)).nan_to_num().unflatten(0, (count, pool)).mean(1)
        strides = sorted({1, ceil(head.num_channels / _GLANCE)}, reverse=True)
        if any(shared_signal(z[:, ::stride], model.latent_dim) > _CLEAR for stride in strides):
            return True
        products = z[1:] * z[:-1]  # with a latent for each channel, or very few, the model serves to smooth them
        if z.shape[1] <= max(3, model.latent_dim) and products.sum() > _CLEAR * products.norm():
            return True
    return False


def shared_signal(z: Tensor, dim: int) -> float:
    """The z-score of the covariance between channels in `z` (N, M), by cross-validated principal components.

    The leading `dim` components of the other folds give weights `W`, with a zero diagonal, and a fold's statistic is
    `sum_t z(t)' W z(t)`. Over circular shifts of the channels against each other, that has the mean 0 and the variance
    `2 sum_ij W_ij^2 sum_f P_i(f) P_j(f)`, where `P` are their periodograms. So each may be as slow as it likes.
    """
    z, statistic, variance = z.double(), 0.0, 0.0
    for fold in torch.arange(len(z)).tensor_split(_FOLDS):
        others = torch.cat([z[: fold[0]], z[fold[-1] + 1 :]])
        centered, others = z[fold] - others.mean(0), others - others.mean(0)
        axes = leading_axes(others, dim)
        root = axes * ((others @ axes).square().mean(0) - others.square().mean()).relu().sqrt()
        diagonal = root.square().sum(1)  # `W` is `root root'` less this, and is never formed
        power = fft(centered, dim=0, norm="ortho").abs() ** 2
        statistic += float((centered @ root).square().sum() - (centered.square() @ diagonal).sum())
        variance += 2 * float((power @ outer(root).flatten(1)).square().sum() - (power * diagonal).square().sum())
    return statistic / variance**0.5 if variance > 0 and z.shape[1] > 1 else 0.0


def _beats_means(model: HSDE, sample: Sample) -> bool:
    """A fit that has failed does not, even in its training data."""
    gain = sample.gain(model.head)
    errors = 1 if len(gain) >= _FEW_BINS else -3  # a few trials can only show that it does worse
    return bool(gain.sum() > min(errors * gain.norm(), _LARGE_GAIN * sample.z[sample.hidden].isfinite().sum()))


def _slow_noise(model: HSDE, sample: Sample) -> Iterator[str]:
    """A head whose channels are not weighed takes their noise to be white, and overrates what bins say together."""
    residuals = ((sample.z - sample.expected) / model.head.scale).masked_fill(sample.hidden, nan)
    # A silent channel's residual is minus its rate, which is as smooth as can be.
    is_silent = (sample.z.diff(dim=0).abs() > 0).sum(0) < _FEWEST_CHANGES
    pieces = residuals.masked_fill(is_silent, nan).split(sample.lengths)
    unweighed = [channels for channels, group in groups_of(model.head) if not (model.gains and may_be_weighed(group))]
    for channels, (lag, most) in product(unweighed, _SLOW.items()):
        early = torch.cat([piece[:-lag, channels] for piece in pieces])
        late = torch.cat([piece[lag:, channels] for piece in pieces])
        products = early * late
        correlations = 2 * products.nansum(0) / (early**2 + late**2 + 0 * products).nansum(0)
        typical, pairs = correlations.nanmean(), products.isfinite().sum()
        if pairs and typical > most + 2 / pairs**0.5:
            active = counted(int(correlations.isfinite().sum()), "channel")
            yield (
                f"The residuals of {active} have a mean autocorrelation "
                f"of {typical:.2f} at a lag of {counted(lag, 'bin')}, which the model takes to be 0. So its bands are "
                "too narrow; judge effects by their spread over trials. A larger `bin_size`, more latents or a curved "
                "manifold may mend it."
            )
            return


def _slow_changes(model: HSDE, data: TrialBatch) -> Iterator[str]:
    """Names the channels that change over the session in a way that the model's gains do not follow."""
    if has_seen(model, data) and all(is_preset(group) for _, group in groups_of(model.head)):
        return
    if channels := find_changes(model, data)[0].changed_channels(_LARGE_CHANGE):
        names = model.channel_names or numbered("channel", model.num_channels)
        remedy = "Fit these data with gains='slow' and a built-in head, or set lost units to NaN where they are absent."
        yield (
            f"Activity changes slowly, vanishes or appears in {counted(len(channels), 'channel')} "
            f"({listed([names[channel] for channel in channels], 20)}), and the model's gains do not follow it. The "
            f"latents may do so, and a condition that is not spread evenly may then seem to have an effect. {remedy}"
        )


# Whether a day's latents tell the conditions apart as the other days' do. Alignment turns and stretches each day toward
# the others, and all conditions share a time course, so any two days look alike. The test takes that course out, and
# gives permuted labels the same alignment as the true ones.

_MOST_STEPS, _GUIDED_PIECE = 8000, 250
_PERMUTATIONS = 100
_CLEAR_AGREEMENT = 3.5  # standard deviations of the permutations' values, whose distribution is skewed


class Agreement(NamedTuple):
    """The Procrustes correlation of what tells the conditions apart, and its mean under a `control`."""

    correlation: float
    chance: float
    control: str
    is_at_chance: bool


def measure_agreement(model: HSDE, data: TrialBatch, others: ConditionAverages) -> Agreement | None:
    """Of a day's `data` with the averages of the `others`; None unless they share two conditions.

    The states of a guide are shifted in time instead of permuted.
    """
    grid, generator = others.grid, torch.Generator().manual_seed(0)
    if len(grid.conditions) < 2 or not data.cells:
        return None
    known = [index for index, cells in enumerate(data.cells) if grid.states or cells[0] >= 0]
    data = data.pick(known)._replace(inputs=None)  # which may hold the label
    places = places_of_pieces(data.trials, _GUIDED_PIECE if grid.states else data.num_steps)
    if not places:
        return None
    with quietly(model):
        sample = infer_sample(model, data, places, _MOST_STEPS, hides=False)
    lengths, pieces = torch.tensor(sample.lengths), data.excerpts(sample.places)
    if grid.states and model.guide and pieces.guide:
        cells = nearest_states(grid, encode(model.guide.ranges, torch.cat(pieces.guide).cpu()), lengths)
        shifts = len(cells) * (0.1 + 0.8 * torch.rand(_PERMUTATIONS, generator=generator))
        draws = [cells, *(cells.roll(int(shift)) for shift in shifts)]
    else:
        first_cells, bins = torch.stack(pieces.cells or [])[:, 0].cpu(), len(grid.bins)
        first_bins = first_cells % bins
        times = torch.cat(list(map(torch.arange, first_bins, first_bins + lengths)))
        conditions = first_cells - first_bins  # each as the cell of its first bin
        permuted = conditions[torch.rand(_PERMUTATIONS, len(conditions), generator=generator).argsort(1)]
        draws = [labels.repeat_interleave(lengths) + times for labels in (conditions, *permuted)]
    statistics = _correlations(sample, draws, others.to("cpu", torch.float64))
    true, null = statistics[0], statistics[1:]
    if not true.isfinite().all():
        return None
    null = null[null.isfinite().all(1)]
    correlation, covariance = (true - null.mean(0)) / null.std(0)
    # Few permuted trials keep much of the true pattern, and so of its correlation, but not of its size.
    is_clear = correlation > _CLEAR_AGREEMENT or (covariance > _CLEAR_AGREEMENT and correlation > 1)
    control = "the guide shifted in time" if grid.states else "permuted labels"
    return Agreement(float(true[0]), float(null[:, 0].mean()), control, not is_clear)


def _correlations(sample: Sample, draws: list[Tensor], others: ConditionAverages) -> Tensor:
    """(draws, 2) the correlation and the covariance, for each way to put the bins in cells (N,); -1 is none."""
    shape, latents = (len(others.grid.conditions), len(others.grid.bins), -1), sample.latents.double().cpu()
    moves = others.means - others.counts @ others.means / others.counts.sum()
    theirs = moves @ _whitening(others.spread + moves.T * others.counts @ moves / others.counts.sum())
    extended = with_intercept(latents @ _whitening(torch.atleast_2d(latents.T.cov())))
    statistics = []
    for cells in draws:
        table = sum_by(cells + 1, extended, others.grid.size + 1)[1:]
        weight = (table[:, 0] * (others.counts > 0)).view(shape)
        both = torch.cat([table[:, 1:] / table[:, :1].clamp(min=1), theirs], 1).view(shape)
        common = (weight * both).sum(0) / weight.sum(0).clamp(min=1)
        ours, other = ((both - common) * weight.sqrt()).flatten(0, 1).chunk(2, 1)
        is_shared = ((weight > 0).sum(0) > 1).any()
        covariance = ((ours.T @ other).norm("nuc") / other.norm()).where(is_shared, nan)
        statistics.append(torch.stack([covariance / ours.norm(), covariance]))
    return torch.stack(statistics)


def _whitening(covariance: Tensor) -> Tensor:
    values, axes = eigh(covariance)
    return axes / values.clamp(min=1e-10 * values[-1] + 1e-30).sqrt()
