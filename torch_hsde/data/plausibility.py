"""Notices data that do not suit their step, their head or a fitted model, though they pass every check of shape."""

import math
import warnings
from collections.abc import Sequence

from torch import Tensor

from torch_hsde.data.kinds import look_like_fluorescence, sample_of_bins, share_of_multiples, spike_size
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counts_spikes, groups_of, spike_sizes

_SLOWEST_RATE, _FASTEST_RATE = 0.1, 1000.0  # per second, averaged over channels
_TOLERANCE, _LEAST_SHARE = 0.2, 0.8  # of a spike, which allows for rounding; of the values that must lie so close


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
        is_finer = fitted_size != 1 and share_of_multiples(values[values > 0], fitted_size, _TOLERANCE) < _LEAST_SHARE
        if is_coarser or is_finer:
            finding = f"multiples of {ratio * fitted_size:.4g}" if is_coarser else "no multiples of that"
            raise ValueError(
                f"One spike added {fitted_size:.4g} to the data that the model was fitted to, but these are {finding}; "
                f"give them in the same units, as counts times {fitted_size:.4g}."
            )
