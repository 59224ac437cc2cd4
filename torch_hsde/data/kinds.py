"""Tells from the values what was recorded: spike counts, counts in other units, calcium events, or a signal.

Notices data that do not suit their step, their head or a fitted model, though they pass every check of shape.
"""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.data.calcium import is_like_fluorescence
from torch_hsde.data.compact import blocks
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counts_spikes, groups_of, spike_sizes

_MOST_VALUES = 2**20  # a sample of this size decides as well as all the data
_LEAST_VALUES = 30  # above zero; fewer may share a factor by chance
_LOWEST_LEVELS = 5  # distinct values; among these are two neighbouring counts, and no artefact
_EXACT, _ROUNDED = 1e-4, 0.04  # the distance from a multiple, in spikes
_LEAST_SHARE = 0.99  # the rest may be artefacts
_FANO_FACTORS = 0.3, 4.0  # of spikes, from the most regular to the most bursty
_FEWEST_ZEROS = 0.2  # of a typical cell's frames, once it is deconvolved
_ROUNDING_ERROR = 1e-6  # of the largest event; a deconvolution may leave its zeros so far from 0
_JUDGED_CHANNELS, _JUDGED_STEPS = 32, 20_000


def infer_head(trials: Sequence[Tensor], dt: float | None = None) -> str:
    """The name of the head that suits (time, channels) `trials`, whose bins last `dt` seconds.

    It is "poisson" for spike counts, also in other units such as Hz; "events" for other values that are often 0 and
    never negative; and otherwise "gaussian".

    Example:
        >>> infer_head(as_trials(spikes)), infer_head(as_trials(spikes / 0.03)), infer_head(as_trials(signals))
        ('poisson', 'poisson', 'gaussian')
    """
    if any(is_negative(block).any() for block in blocks(trials)):
        return "gaussian"
    values, size = sample_of_bins(trials), spike_size(trials, dt)
    if size or are_whole_counts(trials):
        # An instrument stores whole numbers too, but it never reads 0.
        is_quantized = size and not _varies_like_spikes(trials, size)
        is_instrument = not (values == 0).any() and (is_quantized or (dt and look_like_fluorescence(trials, dt)))
        return "gaussian" if is_instrument else "poisson"
    is_event = values > _ROUNDING_ERROR * values.nan_to_num().max()
    event_share = (is_event.sum(0) / (~values.isnan()).sum(0))[is_event.any(0)]
    are_events = values.numel() >= _LEAST_VALUES and event_share.median() <= 1 - _FEWEST_ZEROS
    return "events" if are_events else "gaussian"


def is_not_count(values: Tensor) -> Tensor:
    """Marks the negative and the fractional entries; NaN is neither."""
    return (values < 0) | (values.frac() > 0)


def are_whole_counts(trials: Sequence[Tensor]) -> bool:
    return not any(is_not_count(block).any() for block in blocks(trials))


def is_negative(values: Tensor) -> Tensor:
    """Marks the entries that lie below 0 by more than rounding error."""
    return values < -_ROUNDING_ERROR * values.nan_to_num().max().clamp(min=0)


def spike_size(trials: Sequence[Tensor], dt: float | None) -> float | None:
    """What one spike adds to the (time, channels) `trials`, if they are counts in other units; otherwise None."""
    values = sample_of_bins(trials)
    positive = values[values > 0]
    if len(positive) < _LEAST_VALUES or (values < 0).any() or not (size := _common_factor(positive, dt)):
        return None
    has_zeros = bool((values == 0).any())
    if math.isclose(size, 1, rel_tol=_ROUNDED) or not (has_zeros or positive.max() - positive.min() > size / 2):
        return None
    if not is_not_count(positive).any():
        return size
    # A quantised signal has a common factor too, so more must speak for spikes.
    signs = has_zeros, is_per_second(size, dt), _varies_like_spikes(trials, size)
    return size if sum(signs) >= 2 else None


def is_per_second(size: float | None, dt: float | None) -> bool:
    """Whether spikes of that `size` in bins of `dt` seconds make rates in Hz."""
    return bool(size and dt and math.isclose(size * dt, 1, rel_tol=_ROUNDED))


def share_of_multiples(positive: Tensor, size: float, tolerance: float) -> float:
    """Of the `positive` values (n,), that which lies within `tolerance` spikes of a whole number of them."""
    spikes = positive / size
    return float(((spikes - spikes.round().clamp(min=1)).abs() <= tolerance).double().mean())


def look_like_fluorescence(trials: Sequence[Tensor], dt: float) -> bool:
    """Judged on a sample of the channels, each with a NaN between its trials."""
    every, count = math.ceil(trials[0].shape[1] / _JUDGED_CHANNELS), math.ceil(_JUDGED_STEPS / len(trials[0]))
    excerpts = [trial[:_JUDGED_STEPS, ::every].detach().cpu().double() for trial in trials[:count]]
    traces = torch.cat([pad(excerpt, (0, 0, 0, 1), value=math.nan) for excerpt in excerpts]).T.numpy()
    # Bursts pass by chance, but as often backwards as forwards.
    forward, backward = (sum(is_like_fluorescence(trace[::way], dt) for trace in traces) for way in (1, -1))
    return 5 * (forward - backward) > len(traces) and forward > 3 * backward


def sample_of_bins(trials: Sequence[Tensor]) -> Tensor:
    """(n, channels) evenly spread bins of the `trials`, in float64."""
    stride = max(1, math.ceil(sum(trial.numel() for trial in trials) / _MOST_VALUES))
    # Each trial starts at another bin, or trials shorter than the stride would give only their first.
    return torch.cat([trial.detach()[index % stride :: stride] for index, trial in enumerate(trials)]).cpu().double()


def _common_factor(positive: Tensor, dt: float | None) -> float | None:
    """The largest number of which nearly all the `positive` values (n,) are whole multiples."""
    levels, uses = positive.unique(return_counts=True)
    levels = levels[uses > (1 - _LEAST_SHARE) * uses.max()]  # a stray value would make the grid finer
    gaps = levels.diff(prepend=levels.new_zeros(1))
    multiples = (positive / gaps[gaps > 1e-5 * levels][:_LOWEST_LEVELS].min()).round()
    is_typical = multiples <= 3 * multiples.median()
    factor = float(positive[is_typical].sum() / multiples[is_typical].sum())
    if factor > 1 and share_of_multiples(positive, factor, _EXACT) >= _LEAST_SHARE:
        return factor
    # Rates are often written in whole Hz, as 3, 7 and 10 for bins of 0.3 s. In still longer bins, any count would fit.
    if dt and dt < 1 / 3 and factor * dt < 1.5 and share_of_multiples(positive, 1 / dt, 0.501 * dt) >= _LEAST_SHARE:
        return 1 / dt
    return factor if share_of_multiples(positive, factor, _ROUNDED) >= _LEAST_SHARE else None


def _varies_like_spikes(trials: Sequence[Tensor], size: float) -> bool:
    """Neighbouring bins share their rate, so half their squared difference is the noise, which is about the mean."""
    earlier = sample_of_bins([trial[:-1] for trial in trials]) / size
    later = sample_of_bins([trial[1:] for trial in trials]) / size
    fano_factor = ((later - earlier).square().nansum(0) / (later + earlier).nansum(0)).nanmedian()
    return bool(_FANO_FACTORS[0] < fano_factor < _FANO_FACTORS[1])


_SLOWEST_RATE, _FASTEST_RATE = 0.1, 1000.0  # per second, averaged over channels
_TOLERANCE, _PLAUSIBILITY_LEAST_SHARE = (
    0.2,
    0.8,
)  # of a spike, which allows for rounding; of the values that must lie so close


def warn_if_step_is_odd(trials: Sequence[Tensor], dt: float, size: float | None) -> None:
    """Of (time, channels) `trials` of spikes, each of which adds `size`, or else 1."""
    rate = float(sample_of_bins(trials).nanmean()) / (size or 1) / dt
    if 1 <= dt <= 1000 and 0 < rate < _SLOWEST_RATE:
        advice = f"dt is in seconds: for bins of {dt:g} ms, give {dt / 1000:g}."
    elif dt < 1e-4 and rate > _FASTEST_RATE:
        advice = "dt is the length of one bin, in seconds."
    else:
        return
    warnings.warn(f"With dt = {dt:g} s, the channels fire at {rate:.3g} Hz on average. {advice}", stacklevel=3)


def warn_if_fluorescence(trials: Sequence[Tensor], dt: float) -> None:
    """Of (time, channels) `trials` that get the Gaussian head by default."""
    if look_like_fluorescence(trials, dt):
        warnings.warn(
            "Many channels rise fast and decay slowly, like calcium fluorescence, so the Gaussian head's latents will "
            "lag. Read the data with deconvolve=True (--data.deconvolve true), or choose the Gaussian head yourself.",
            stacklevel=3,
        )


def require_same_units(trials: Sequence[Tensor], head: Head) -> None:
    """Refuses (time, channels) `trials` of spikes that are in other units than those which `head` was fitted to."""
    for channels, group in groups_of(head):
        if not counts_spikes(group):
            continue
        spikes = [trial[:, channels] for trial in trials]
        values, fitted_size = sample_of_bins(spikes), float(spike_sizes(group)[0])
        are_counts = fitted_size < 1 and not (values.nan_to_num() % 1).any()
        ratio = (spike_size(spikes, head.dt) or (1 if are_counts else fitted_size)) / fitted_size
        # A model that took scaled counts for spikes in training expects them again.
        is_coarser = ratio > 1.5 and values.nanmean() > math.sqrt(ratio) * float(group.center.mean())
        is_finer = (
            fitted_size != 1
            and share_of_multiples(values[values > 0], fitted_size, _TOLERANCE) < _PLAUSIBILITY_LEAST_SHARE
        )
        if is_coarser or is_finer:
            finding = f"multiples of {ratio * fitted_size:.4g}" if is_coarser else "no multiples of that"
            raise ValueError(
                f"One spike added {fitted_size:.4g} to the data that the model was fitted to, but these are {finding}; "
                f"give them in the same units, as counts times {fitted_size:.4g}."
            )
