"""Tells from the values what was recorded: spike times, counts, counts in other units, calcium events, or a signal.

It also notices data that do not suit their step, their head or a fitted model, though they have the right shape.
"""

from collections.abc import Sequence
from itertools import takewhile
from math import ceil, isclose, nan, sqrt

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.warning import warn
from torch_hsde.data.calcium import is_like_fluorescence
from torch_hsde.data.recording import blocks
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counts_spikes, groups_of, spike_sizes

Trials = Sequence[Tensor]  # each (time, channels)

_MOST_VALUES = 2**20  # a sample of this size decides as well as all the data
_LEAST_VALUES = 30  # above zero; fewer may share a factor by chance
_LOWEST_LEVELS = 5  # distinct values; among these are two neighbouring counts, and no artefact
_EXACT, _ROUNDED, _ROUGHLY = 1e-4, 0.04, 0.2  # the distance from a multiple, in spikes
_NEARLY_ALL, _MOST = 0.99, 0.8  # of the values; the rest may be artefacts
_MOST_REGULAR, _MOST_BURSTY = 0.3, 4.0  # Fano factors of spikes
_MOST_EVENTS = 0.8  # of a typical cell's frames, once it is deconvolved
_ROUNDING_ERROR = 1e-6  # of the largest event; a deconvolution may leave its zeros so far from 0
_JUDGED_CHANNELS, _JUDGED_STEPS = 32, 20_000
_SLOWEST_RATE, _FASTEST_RATE = 0.1, 1000.0  # per second, averaged over channels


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
    values, size = _sample_of_bins(trials), spike_size(trials, dt)
    if size or are_whole_counts(trials):
        if 0 in values:  # an instrument stores whole numbers too, but it never reads 0
            return "poisson"
        is_quantized = size and not _varies_like_spikes(trials, size)
        return "gaussian" if is_quantized or (dt and _look_like_fluorescence(trials, dt)) else "poisson"
    is_event = values > _rounding_error(values)
    event_share = (is_event.sum(0) / values.isfinite().sum(0))[is_event.any(0)]
    return "events" if values.numel() >= _LEAST_VALUES and event_share.median() <= _MOST_EVENTS else "gaussian"


def are_numbers(values: NDArray) -> bool:
    return values.dtype.kind in "iuf"


def are_real(values: NDArray) -> bool:
    """Numbers or booleans."""
    return values.dtype.kind in "biuf"


def are_counts(values: NDArray) -> bool:
    return not ((values < 0) | (np.floor(values) < values)).any()


def is_not_count(values: Tensor) -> Tensor:
    """Marks the negative and the fractional entries; NaN is neither."""
    return (values < 0) | (values.frac() > 0)


def are_whole_counts(trials: Trials) -> bool:
    return not any(is_not_count(block).any() for block in blocks(trials))


def is_negative(values: Tensor) -> Tensor:
    """Marks the entries that lie below 0 by more than rounding error."""
    return values < -_rounding_error(values)


def _rounding_error(values: Tensor) -> Tensor:
    return _ROUNDING_ERROR * values.nan_to_num().max().relu()


def _sample_of_bins(trials: Trials) -> Tensor:
    """(n, channels) evenly spread bins of the `trials`, in float64."""
    stride = ceil(sum(map(torch.numel, trials)) / _MOST_VALUES) or 1
    # Each trial starts at another bin, or trials shorter than the stride would give only their first.
    return torch.cat([trial[index % stride :: stride] for index, trial in enumerate(trials)]).detach().cpu().double()


# Counts in other units


def spike_size(trials: Trials, dt: float | None) -> float | None:
    """What one spike adds to the `trials`, if they are counts in other units; otherwise None."""
    values = _sample_of_bins(trials)
    positive, has_zeros = values[values > 0], 0 in values
    if len(positive) < _LEAST_VALUES or (values < 0).any():
        return None
    size = _common_factor(positive, dt)
    if not size or isclose(size, 1, rel_tol=_ROUNDED):
        return None
    is_constant = not has_zeros and positive.max() - positive.min() <= size / 2
    # A quantised signal has a common factor too, so unless it is whole, more must speak for spikes.
    signs = has_zeros + is_per_second(size, dt) + _varies_like_spikes(trials, size)
    return size if not is_constant and (signs >= 2 or are_whole_counts([positive])) else None


def is_per_second(size: float | None, dt: float | None) -> bool:
    """Whether spikes of that `size` in bins of `dt` seconds make rates in Hz."""
    return bool(size and dt and isclose(size * dt, 1, rel_tol=_ROUNDED))


def _common_factor(positive: Tensor, dt: float | None) -> float | None:
    """The largest number of which nearly all the `positive` values (n,) are whole multiples."""
    levels, uses = positive.unique(return_counts=True)
    levels = levels[uses > (1 - _NEARLY_ALL) * uses.max()]  # a stray value would make the grid finer
    gaps = pad(levels, (1, 0)).diff()
    multiples = (positive / gaps[gaps > 1e-5 * levels][:_LOWEST_LEVELS].min()).round()
    is_typical = multiples <= 3 * multiples.median()
    factor = float(positive[is_typical].sum() / multiples[is_typical].sum())
    if factor > 1 and _share_of_multiples(positive, factor, _EXACT) >= _NEARLY_ALL:
        return factor
    # Rates are often written in whole Hz, as 3, 7 and 10 for bins of 0.3 s. In still longer bins, any count would fit.
    if dt and dt < 1 / 3 and factor * dt < 1.5 and _share_of_multiples(positive, 1 / dt, 0.501 * dt) >= _NEARLY_ALL:
        return 1 / dt
    return factor if _share_of_multiples(positive, factor, _ROUNDED) >= _NEARLY_ALL else None


def _share_of_multiples(positive: Tensor, size: float, tolerance: float) -> Tensor:
    """Of the `positive` values (n,), that which lies within `tolerance` spikes of a whole number of them."""
    spikes = positive / size
    return (abs(spikes - spikes.round().clamp(1)) <= tolerance).double().mean()


def _varies_like_spikes(trials: Trials, size: float) -> bool:
    """Neighbouring bins share their rate, so half their squared difference is the noise, which is about the mean."""
    earlier = _sample_of_bins([trial[:-1] for trial in trials])
    later = _sample_of_bins([trial[1:] for trial in trials])
    fano_factor = (((later - earlier) ** 2).nansum(0) / (later + earlier).nansum(0)).nanmedian() / size
    return _MOST_REGULAR < float(fano_factor) < _MOST_BURSTY


# Data that do not suit their step, their head or a model


def warn_if_step_is_odd(trials: Trials, dt: float, size: float | None) -> None:
    """Of `trials` of spikes, each of which adds `size`, or else 1."""
    rate = _sample_of_bins(trials).nanmean() / (size or 1) / dt
    if 1 <= dt <= 1000 and 0 < rate < _SLOWEST_RATE:
        advice = f"dt is in seconds: for bins of {dt:g} ms, give {dt / 1000:g}."
    elif dt < 1e-4 and rate > _FASTEST_RATE:
        advice = "dt is the length of one bin, in seconds."
    else:
        return
    warn(f"With dt = {dt:g} s, the channels fire at {rate:.3g} Hz on average. {advice}")


def warn_if_fluorescence(trials: Trials, dt: float) -> None:
    """Of `trials` that get the Gaussian head by default."""
    if _look_like_fluorescence(trials, dt):
        warn(
            "Many channels rise fast and decay slowly, like calcium fluorescence, so the Gaussian head's latents will "
            "lag. Read the data with deconvolve=True (--data.deconvolve true), or choose the Gaussian head yourself."
        )


def _look_like_fluorescence(trials: Trials, dt: float) -> bool:
    """Judged on a sample of the channels, each with a NaN between its trials."""
    steps, channels = trials[0].shape
    every, count = ceil(channels / _JUDGED_CHANNELS), ceil(_JUDGED_STEPS / steps)
    excerpts = [pad(trial[:_JUDGED_STEPS, ::every].T.cpu().double(), (0, 1), value=nan) for trial in trials[:count]]
    traces = torch.hstack(excerpts).numpy(force=True)
    # Bursts pass by chance, but as often backwards as forwards.
    forward, backward = (sum(is_like_fluorescence(trace[::way], dt) for trace in traces) for way in (1, -1))
    return 5 * (forward - backward) > len(traces) and forward > 3 * backward


def require_same_units(trials: Trials, head: Head) -> None:
    """Refuses `trials` of spikes that are in other units than those which `head` was fitted to."""
    for channels, group in groups_of(head):
        if not counts_spikes(group):
            continue
        spikes = [trial[:, channels] for trial in trials]
        values, fitted = _sample_of_bins(spikes), float(spike_sizes(group)[0])
        size = spike_size(spikes, head.dt) or (1 if fitted < 1 and are_whole_counts([values]) else fitted)
        # A model that took scaled counts for spikes in training expects them again.
        if size > 1.5 * fitted and values.nanmean() > sqrt(size / fitted) * float(group.center.mean()):
            finding = f"multiples of {size:.4g}"
        elif fitted != 1 and _share_of_multiples(values[values > 0], fitted, _ROUGHLY) < _MOST:
            finding = "no multiples of that"
        else:
            continue
        raise ValueError(
            f"One spike added {fitted:.4g} to the data that the model was fitted to, but these are {finding}; "
            f"give them in the same units, as counts times {fitted:.4g}."
        )


# Spike times, as opposed to samples


def rises_like_spikes(values: NDArray, spread: float = 1.5) -> bool:
    """Whether (n,) values only rise, at steps whose quartiles differ by a factor that no clock or ramp shows."""
    if len(values) < 4 or not never_falls(values):
        return False
    steps = np.diff(values)
    shorter, longer = np.quantile(steps, [0.25, 0.75])
    # A clock that is rounded to whole ticks steps by two neighbouring numbers.
    return longer > spread * shorter > 0 and len(np.unique(steps.round(9))) > 2


def unpadded_train(line: NDArray) -> NDArray:
    """(n,) numbers without the NaN or zeros that end them."""
    return line[: np.flatnonzero(abs(line) > 0).max(initial=-1) + 1]


def padded_trains(lines: NDArray) -> list[NDArray] | None:
    """The (units, n) `lines` without their padding, if each is one unit's spike times."""
    trains = list(takewhile(never_falls, map(unpadded_train, lines)))
    is_ragged = len(set(map(len, trains))) > 1  # as no clocks are, so that regular firing counts too
    verdicts = [rises_like_spikes(train) or (is_ragged and np.diff(train).all()) for train in trains if len(train) >= 4]
    return trains if len(trains) == len(lines) and 2 * sum(verdicts) > len(verdicts) else None


def never_falls(values: NDArray) -> bool:
    """Whether (n,) values are numbers in rising order."""
    return are_numbers(values) and bool((values[1:] >= values[:-1]).all())
