"""Controls that every fit gets: each warns where the data do not support what the results seem to say.

They ask whether the channels share any signal, whether the rest is as fast as the head assumes, and whether the
recording is the same throughout.
"""

from collections.abc import Iterator
from itertools import compress, pairwise, product
from math import ceil, nan

import numpy as np
import torch
from numpy.linalg import norm, pinv
from numpy.typing import NDArray
from torch import Tensor
from torch.fft import fft
from torch.linalg import eigh
from torch.nn.functional import pad

from torch_hsde._utils.parallel import parallel_map
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.queries import evenly_spread
from torch_hsde.analysis.sampling import Sample, infer_sample, never_fatal
from torch_hsde.data.batches import Place, TrialBatch, places_of_pieces
from torch_hsde.data.compact import expanded
from torch_hsde.data.names import counted, listed, numbered
from torch_hsde.heads.groups import groups_of, spike_sizes
from torch_hsde.learning.catalogue.building import log_score
from torch_hsde.learning.catalogue.pieces import quietly, sample_of
from torch_hsde.model import HSDE
from torch_hsde.schedules import EPOCHS_TO_JUDGE

_CHECKED_PIECE, _MOST_PIECES = 50, 100
_SAMPLED_SHARE, _FEWEST_PIECES = 0.125, 32  # which keeps the checks under a tenth of a fit's time


def check_claims(model: HSDE, data: TrialBatch, is_new: bool = False) -> None:
    """Warns of noise, of bands that are too narrow, of channels that come and go, and of drift.

    Data that the model has never seen, `is_new`, are a fair test of it, and so need none of their own for noise.
    """
    doubts: list[str] = []
    with never_fatal(), quietly(model):
        data = data.in_order_of_time()
        places = places_of_pieces(data.trials, _CHECKED_PIECE)
        wanted = np.clip(_SAMPLED_SHARE * len(places), _FEWEST_PIECES, _MOST_PIECES)
        sample = infer_sample(model, data, places, wanted * _CHECKED_PIECE)
        doubts += [*_noise(model, data, sample, is_new), *_slow_noise(model, sample)]
        if len(data.trials) >= _FEWEST_TRIALS or data.num_steps >= max(_SESSION_BINS, _SESSION_SECONDS / model.dt):
            doubts += [*_lost_channels(model, data), *_drift(model, data, sample)]
    for doubt in doubts:
        warn(doubt)


def warn_if_unpredictive(score: float, epochs: int) -> None:
    """Of the held-out `score` of a fit of that many `epochs`."""
    if score <= 0 and epochs >= EPOCHS_TO_JUDGE:
        warn(
            "On held-out data, the model predicts hidden channels no better than their means do, so its latents may "
            "not hold beyond the training data. Try another latent_dim, a curved manifold or nonlinear dynamics."
        )


# Do the channels share a signal, and is the rest as fast as the head assumes?

_POOLS = (4, 1, 16, 64)  # bins that are averaged; spikes mostly show their signal at the first
_MOST_POOLS, _FEWEST_POOLS, _PIECE = 4000, 16, 512
_FOLDS, _GLANCE = 4, 200  # that many channels mostly suffice
_CLEAR = 4.0  # standard deviations; the folds share their data, so noise reaches 3 too often
_LARGE_GAIN, _SECOND_LOOK = 0.01, 30_000  # nats a value; and the bins that decide where a small sample shows no gain
_FEW_BINS, _FEWEST_CHANGES = 500, 20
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
        z = torch.cat(data.excerpts(sample_of(places, pool * _MOST_POOLS)).trials).to(head.center.device)
        count = len(z) // pool
        if count < _FEWEST_POOLS:
            continue
        z = head.standardize(head.screen(z[: count * pool])).float()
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
    gram, total = z.T @ z, z.sum(0)
    statistic = variance = 0.0
    for fold in z.tensor_split(_FOLDS):
        others = len(z) - len(fold)
        mean = (total - fold.sum(0)) / others
        values, axes = eigh((gram - fold.T @ fold) / others - mean.outer(mean))
        leading, excess = axes[:, -dim:], (values[-dim:] - values.mean()).relu()
        weights = (leading * excess @ leading.T).fill_diagonal_(0)
        centered = fold - mean
        power = fft(centered, dim=0, norm="ortho").abs() ** 2
        statistic += float((centered @ weights * centered).sum())
        variance += 2 * float((power @ weights**2 * power).sum())
    return statistic / variance**0.5 if variance else 0.0


def _beats_means(model: HSDE, sample: Sample) -> bool:
    """A fit that has failed does not, even in its training data."""
    hidden = sample.z.masked_fill(~sample.hidden, nan)
    gain = log_score(model.head, hidden, sample.expected) - log_score(model.head, hidden, model.head.center)
    errors = 1 if len(gain) >= _FEW_BINS else -3  # a few trials can only show that it does worse
    return bool(gain.sum() > min(errors * gain.norm(), _LARGE_GAIN * hidden.isfinite().sum()))


def _slow_noise(model: HSDE, sample: Sample) -> Iterator[str]:
    """Every head takes the noise of consecutive bins to be independent, and so overrates what they say together."""
    residuals = ((sample.z - sample.expected) / model.head.scale).masked_fill(sample.hidden, nan)
    # A silent channel's residual is minus its rate, which is as smooth as can be.
    is_silent = (sample.z.diff(dim=0).abs() > 0).sum(0) < _FEWEST_CHANGES
    pieces = residuals.masked_fill(is_silent, nan).split(sample.lengths)
    for (channels, _), (lag, most) in product(groups_of(model.head), _SLOW.items()):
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


# Is the recording the same throughout? Its trials must be in their order of time.

_FEWEST_TRIALS = 16
_SESSION_SECONDS, _SESSION_BINS = 60, 1000  # a shorter recording is like a trial, in which change is the signal
_BLOCKS, _FEWEST_BLOCKS = 24, 3  # of the session, and on either side of a change
_FAINT, _CLEAR_STEP = 0.1, 5.0  # a share of the channel's activity at other times; standard errors
_FEWEST_MISSED = 30  # spikes, since a sparse unit falls silent by chance
_DRIFT_SHARE, _DRIFT_LEVEL = 0.2, 1e-3


def _lost_channels(model: HSDE, data: TrialBatch) -> Iterator[str]:
    """Names the channels that are nearly silent or flat in one part of the session and steadily active otherwise."""
    sizes = spike_sizes(model.head).cpu()
    activity = _activity(data, sizes > 0)
    count = len(activity)
    starts, stops = torch.combinations(torch.arange(count + 1)).T[..., None]
    blocks = torch.arange(count)
    inside = (starts <= blocks) & (blocks < stops)
    sides = torch.stack([inside, ~inside]).double()  # (2, runs, blocks): each run of blocks, and all the others
    size, activity = sides @ activity.isfinite().double(), activity.nan_to_num()
    level, root = sides @ activity / size, sides @ activity.sqrt() / size  # roots have the same noise at any rate
    # A silent side has no variance of its own, but would have the other's if nothing had changed.
    variance = ((level - root**2) * size / (size - 1)).amax(0).relu()
    error = (variance * (1 / size).sum(0)).sqrt()
    high = level.amax(0)
    low, faint_side = level.min(0, keepdim=True)
    missed_spikes = high * size.gather(0, faint_side) * data.num_steps / count / sizes  # NaN for other signals
    is_step = (low < _FAINT * high) & (abs(root[0] - root[1]) > _CLEAR_STEP * error)
    is_lost = is_step & ~(missed_spikes < _FEWEST_MISSED) & (size >= _FEWEST_BLOCKS).all(0)
    lost = list(compress(model.channel_names or numbered("channel", len(sizes)), is_lost[0].any(0)))
    if lost:
        yield (
            f"Activity vanishes or appears part of the way through the recording in {counted(len(lost), 'channel')} "
            f"({listed(lost, 20)}), as when a unit is lost or split. A latent may stand for that alone. Unless the "
            "task changed there, leave them out, or set them to NaN where they are absent."
        )


def _activity(data: TrialBatch, are_spikes: Tensor) -> Tensor:
    """(blocks, M) in consecutive parts of the session: the mean of spikes, or the mean change of other signals."""
    longest = data.num_steps if len(data.trials) >= _FEWEST_TRIALS else max(2, data.num_steps // (2 * _BLOCKS))
    pieces = data.excerpts(places_of_pieces(data.trials, longest)).trials

    def mean(block: tuple[int, int]) -> Tensor:
        z = expanded(torch.cat(pieces[slice(*block)])).cpu()
        if not are_spikes.all():
            z = z.where(are_spikes, pad(abs(z.diff(dim=0)), (0, 0, 1, 0), value=nan))
        plain = z.mean(0)  # which is much quicker
        return z.nanmean(0) if plain.isnan().any() else plain

    edges = evenly_spread(len(pieces) + 1, _BLOCKS + 1)
    return torch.stack(parallel_map(mean, list(pairwise(edges)))).double()


def _drift(model: HSDE, data: TrialBatch, sample: Sample) -> Iterator[str]:
    """Regresses time in the session on the latents. The F test counts each trial, or each piece of a long one, once.

    It is made within the blocks of a sorted file, since what tells its conditions apart is no drift.
    """
    from scipy.special import betaincc  # slow to load

    by_trial = len(data.trials) >= _FEWEST_TRIALS
    starts = np.cumsum([0, *map(len, data.trials)])
    places = [
        (starts[index] + (0 if by_trial else bins.start), data.timing[index].block if data.timing else 0)
        for index, bins in sample.places
    ]
    time, block = np.repeat(places, sample.lengths, 0).T
    rows = np.column_stack([sample.latents.numpy(force=True), time / starts[-1]])
    overall = _explained(rows - rows.mean(0))
    blocks = np.unique(block)
    for number in blocks:
        rows[block == number] -= rows[block == number].mean(0)
    means = np.stack([rows[time == start].mean(0) for start in np.unique(time)])
    dim, share = model.latent_dim, max(overall, _explained(rows))
    spare = len(means) - dim - len(blocks)
    # Without drift, the means' R2 has a Beta distribution; that is the F test.
    if (
        spare < 1
        or share < _DRIFT_SHARE
        or betaincc(dim / 2, spare / 2, np.clip(_explained(means), 0, 1)) > _DRIFT_LEVEL
    ):
        return
    latent = (abs(rows[:, -1] @ rows[:, :-1]) / norm(rows[:, :-1], axis=0).clip(1e-30)).argmax()
    yield (
        f"The latents follow the order of {'the trials' if by_trial else 'time in the session'} (R2 = {share:.2f}; "
        f"chiefly latent {latent}, counted from 0), as under drift, learning or a change of state. A condition or cue "
        "that is not spread evenly over the session will seem to have an effect; compare trials that are near in time."
    )


def _explained(rows: NDArray) -> float:
    """The R2 of the last of the centred columns of `rows` (N, D + 1), regressed on the others."""
    inputs, target = rows[:, :-1], rows[:, -1]
    return target @ inputs @ pinv(inputs) @ target / max(target @ target, 1e-30)
