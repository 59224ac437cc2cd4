"""Whether the channels share any signal, and whether what they do not share is as fast as the head assumes."""

import warnings
from itertools import product

import torch
from torch import Tensor

from torch_hsde.analysis.sampling import Sample, infer_sample
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.grouping import Place, places_of_pieces
from torch_hsde.data.names import counted
from torch_hsde.heads.groups import groups_of
from torch_hsde.learning.catalogue.pieces import sample_of
from torch_hsde.learning.catalogue.weighing import log_score
from torch_hsde.model import HSDE
from torch_hsde.schedules import EPOCHS_TO_JUDGE

_POOLS = (4, 1, 16, 64)  # bins that are averaged; spikes mostly show their signal at the first
_MOST_POOLS, _FEWEST_POOLS, _PIECE = 4000, 16, 512
_FOLDS, _GLANCE = 4, 200  # that many channels mostly suffice
_CLEAR = 4.0  # standard deviations; the folds share their data, so noise reaches 3 too often
_LARGE_GAIN, _SECOND_LOOK = 0.01, 30_000  # nats a value; and the bins that decide where a small sample shows no gain
_FEW_BINS, _FEWEST_CHANGES = 500, 20
_SLOW = {1: 0.25, 4: 0.15}  # the most autocorrelation by its lag; weak noise that lasts adds up too


def noise_doubt(model: HSDE, data: TrialBatch, sample: Sample, is_new: bool) -> str | None:
    remedy = "a larger `bin_size`, or more trials" if model.head.takes_counts else "more data"
    places = places_of_pieces(data.trials, _PIECE)
    if not is_new and not _has_signal(model, data, places):
        finding = "In held-out data, the channels predict one another no better than each channel's mean does"
    elif not (_beats_means(model, sample) or _beats_means(model, infer_sample(model, data, places, _SECOND_LOOK))):
        finding = "The model predicts hidden values no better than each channel's mean does"
    else:
        return None
    return (
        f"{finding}, so the latents, their shares of the variance and their dynamics may be noise. Check the data's "
        f"axes and alignment, or try {remedy}."
    )


def _has_signal(model: HSDE, data: TrialBatch, places: list[Place]) -> bool:
    """It asks the data, not the model, whose loadings find some shared signal in any data that they were fitted to."""
    head = model.head
    for pool in _POOLS:
        z = torch.cat(data.excerpts(sample_of(places, pool * _MOST_POOLS)).trials).to(head.center.device)
        if (count := len(z) // pool) < _FEWEST_POOLS:
            continue
        z = head.standardize(head.screen(z[: count * pool])).float()
        z = (z - z.nanmean(0)).nan_to_num().unflatten(0, (count, pool)).mean(1)
        parts = [z[:, :: 1 + z.shape[1] // _GLANCE]] * (z.shape[1] > _GLANCE) + [z]
        if any(shared_signal(part, model.latent_dim) > _CLEAR for part in parts):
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
    folds = z.tensor_split(_FOLDS)
    grams, whole, total = [own.T @ own for own in folds], z.T @ z, z.sum(0)
    statistic = variance = 0.0
    for own, gram in zip(folds, grams, strict=True):
        mean = (total - own.sum(0)) / (len(z) - len(own))
        values, axes = torch.linalg.eigh((whole - gram) / (len(z) - len(own)) - mean.outer(mean))
        weights = (axes[:, -dim:] * (values[-dim:] - values.mean()).clamp(min=0) @ axes[:, -dim:].T).fill_diagonal_(0)
        own = own - mean
        power = torch.fft.fft(own, dim=0, norm="ortho").abs().square()
        statistic += float((own @ weights * own).sum())
        variance += 2 * float((power @ weights.square() * power).sum())
    return statistic / variance**0.5 if variance else 0.0


def _beats_means(model: HSDE, sample: Sample) -> bool:
    """A fit that has failed does not, even in its training data."""
    hidden = sample.z.masked_fill(~sample.hidden, torch.nan)
    gain = log_score(model.head, hidden, sample.expected) - log_score(model.head, hidden, model.head.center)
    errors = 1 if len(gain) >= _FEW_BINS else -3  # a few trials can only show that it does worse
    return bool(gain.sum() > min(errors * gain.norm(), _LARGE_GAIN * float(hidden.isfinite().sum())))


def slow_noise_doubt(model: HSDE, sample: Sample) -> str | None:
    """Every head takes the noise of consecutive bins to be independent, and so overrates what they say together."""
    residuals = ((sample.z - sample.expected) / model.head.scale).masked_fill(sample.hidden, torch.nan)
    # A silent channel's residual is minus its rate, which is as smooth as can be.
    is_silent = (sample.z.diff(dim=0).abs() > 0).sum(0) < _FEWEST_CHANGES
    pieces = residuals.masked_fill(is_silent, torch.nan).split(sample.lengths)
    for (channels, _), (lag, most) in product(groups_of(model.head), _SLOW.items()):
        early, late = (torch.cat([own[bins, channels] for own in pieces]) for bins in (slice(-lag), slice(lag, None)))
        products = early * late
        correlations = 2 * products.nansum(0) / (early.square() + late.square() + 0 * products).nansum(0)
        typical, pairs = float(correlations.nanmean()), int(products.isfinite().sum())
        if pairs and typical > most + 2 / pairs**0.5:
            active = counted(int(correlations.isfinite().sum()), "channel")
            return (
                f"The residuals of {active} have a mean autocorrelation "
                f"of {typical:.2f} at a lag of {counted(lag, 'bin')}, which the model takes to be 0. So its bands are "
                "too narrow; judge effects by their spread over trials. A larger `bin_size`, more latents or a curved "
                "manifold may mend it."
            )
    return None


def warn_if_unpredictive(score: float, epochs: int) -> None:
    """Of the held-out `score` of a fit of that many `epochs`."""
    if score <= 0 and epochs >= EPOCHS_TO_JUDGE:
        warnings.warn(
            "On held-out data, the model predicts hidden channels no better than their means do, so its latents may "
            "not hold beyond the training data. Try another latent_dim, a curved manifold or nonlinear dynamics.",
            stacklevel=3,
        )
