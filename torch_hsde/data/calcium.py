"""From fluorescence to events, by non-negative deconvolution (OASIS; Friedrich, Zhou and Paninski 2017).

The model is `trace = baseline + calcium + noise`, with `calcium[t] = g calcium[t - 1] + event[t]`, `event >= 0` and
the `factor` `g = exp(-step / decay)`. Least squares under that constraint is solved exactly by pooling adjacent
violators. Before that, the traces themselves tell which cells are active, the decay, the noise and the baseline.
"""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from math import ceil, exp, hypot, log, sqrt

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from torch_hsde.data.names import counted, duration

Trace = NDArray  # (time,) one cell's float64 values, `step` seconds apart; a NaN is a gap, and ends a stretch

_BLOCK, _BASELINE_BLOCKS = 10.0, 7  # seconds in a block, and the blocks under one value of the baseline
_BASELINE_QUANTILE, _SMOOTHING = 0.15, 0.25  # of the trace, once it is smoothed over that many seconds
_BUSY, _SILENCE = 1.3, 2.5  # see `_above_baseline`
_WINDOWS = (0.0, 0.15), (0.15, 0.6), (0.3, 1.5)  # seconds about an event: those left out, and then those compared
_FASTEST_DECAY, _SLOWEST_DECAY = 0.03, 10.0  # seconds, the plausible range
_CLEAR_SKEW = 4.5  # standard errors
_LEAST_SKEW, _LARGE_SKEW = 0.1, 0.3
_AGAINST = 3.0  # the weight of a downward skew, which no cell has
_OFFSET, _SHORTEST_TRIAL = 3.0, 2.0  # standard deviations, and seconds; see `_offsets`
_CLEAR_JUMP, _LARGE_JUMP = 6.5, 4.0  # standard deviations
_SMOOTHEST = 0.01  # of a trace's spread; what bends less within the smoothing is drift
_ROUGH = 0.05  # likewise, from sample to sample; movement is smoother than that
_LEAST_REACH, _PROBED_SAMPLES = 3, 2**15  # of an edge's bias, and of the windows that measure it; see `_events`
_MOST_VALUES = 2**22  # that estimate the decay
_FEWEST_SAMPLES = 10


def deconvolve(trials: Sequence[NDArray], step: float, decay: float | None) -> tuple[list[NDArray], str]:
    """The events of (time, channels) `trials` of fluorescence, in the same shapes, and a note on what was estimated."""
    if any(np.isinf(trial).any() for trial in trials):
        raise ValueError("The fluorescence holds infinities; write NaN for a missing value.")
    levelled = zip(trials, _offsets(trials, step), strict=True)
    trials = [trial - offsets if offsets.any() else trial for trial, offsets in levelled]
    channels, ends = range(trials[0].shape[1]), np.cumsum([len(trial) + 1 for trial in trials])

    def trace_of(channel: int) -> Trace:
        """All its trials, with a gap after each."""
        return np.concatenate([piece for trial in trials for piece in (trial[:, channel], [np.nan])])

    active = _find_active(map(trace_of, channels), step)
    source = "as given" if decay else "estimated"
    if active and not decay:
        sample = active[:: ceil(len(active) * ends[-1] / _MOST_VALUES)]
        decay = _estimate_decay(map(trace_of, sample), step)
    events = np.empty((ends[-1], len(channels)), np.float32, order="F")
    for channel in channels:
        trace = trace_of(channel)
        events[:, channel] = _events(trace, step, decay) if decay and channel in active else 0 * trace

    note = f"deconvolved with a decay of {duration(float(f'{decay:.2g}'))} ({source})" if decay else "deconvolved"
    if quiet := len(channels) - len(active):
        note += f", and no transients in {counted(quiet, 'channel')}"
    return [piece[:-1] for piece in np.split(events, ends[:-1])], note


def _events(trace: Trace, step: float, decay: float) -> Trace:
    """`oasis` above the baseline, without its bias at the edges of stretches, which a model would take for signal.

    The bias depends on the cell's noise and activity. So it is measured: short windows of the same trace are
    deconvolved by themselves, and compared with the events that the whole stretch gave there. An excess is then
    scaled away, and what the samples cannot show is filled in with the cell's usual activity near such edges.
    """
    factor = max(exp(-step / decay), 1e-6)
    noise = _noise(trace, factor)
    penalty = noise / sqrt(1 - factor**2)  # one standard deviation of the noise's match to a transient
    trace = _above_baseline(trace, step, factor, noise)
    events = oasis(trace, factor, penalty)

    before, after = _places(trace)
    usual_stretch = np.median((before + after + 1)[before >= 0])
    reach = max(1, int(min(max(_LEAST_REACH, decay / step / 2), usual_stretch / 4)))
    starts = np.flatnonzero(after >= 2 * reach - 1)
    windows = starts[:: 1 + len(starts) * reach // _PROBED_SAMPLES, None] + np.arange(2 * reach)
    apart = np.pad(trace[windows], ((0, 0), (0, 1)), constant_values=np.nan)
    cut_sums = oasis(apart.ravel(), factor, penalty).reshape(apart.shape).sum(0)[:-1]
    whole_sums = events[windows].sum(0)
    # The share of the events that is recovered at each place. By differences, since one place has few events.
    recovered = 1 + (cut_sums - whole_sums) / (whole_sums.mean() + 1e-300)
    recovered[0] = 0  # a stretch's first event cannot be told from earlier calcium
    for distance, by_distance in ((before, recovered), (after, recovered[::-1])):
        near = (distance >= 0) & (distance < 2 * reach)
        shares = np.where(distance[near] < reach, by_distance[distance[near]].clip(0), 1)
        level = events[near].sum() / max(shares.sum(), 1)  # of the activity near these edges
        events[near] = events[near] / shares.clip(1) + level * (1 - shares).clip(0)
    return events


def oasis(trace: Trace, factor: float, penalty: float) -> Trace:
    """The events (time,) of a `trace` without baseline, for the decay `factor`. A NaN restarts it.

    They minimise `|trace - calcium|^2 / 2 + penalty * sum(share^(1/4) * event)`. `share` is the information that a
    stretch holds on an event, over what an endless one would hold. Near an edge the full penalty would erase true
    events, and one that fell with the noise of the evidence, as `share^(1/2)`, would turn noise into events.
    """
    # What a run of 0, 1, 2, ... samples holds, to the power of 1/4.
    held = (1 - factor ** (2 * np.arange(min(len(trace), -4 / log(factor)) + 1))) ** 0.25
    before, after = _places(trace)
    left, right, whole = (held.take(count, mode="clip") for count in (before, after + 1, before + after + 1))
    costs = penalty * left * right / whole.clip(held[1])
    # Each event is `calcium[t] - factor * calcium[t - 1]`, so their costs only shift the trace.
    return _compiled()(trace - costs + factor * np.append(costs[1:], 0), factor) + 0 * trace


def _places(trace: Trace) -> tuple[NDArray, NDArray]:
    """How many samples of its stretch come before each sample, and how many after it; each (time,), -1 in a gap."""
    time = np.arange(len(trace))
    before, after = (time - np.maximum.accumulate(np.isnan(trace[::way]) * (time + 1)) for way in (1, -1))
    return before, after[::-1]


def _pool_violators(trace: Trace, factor: float) -> Trace:
    """The events (time,) that fit `trace` best. They are 0 in the first sample of a stretch, and in gaps.

    A pool is a run of free decay from its first value. One that starts below where the pool before it ends would
    need a negative event, so the two become one. A NaN is a pool that joins no other.
    """
    events = np.zeros_like(trace)
    pools = [(np.nan, 1.0, 0)]  # each one's first value, the weight of that, and its start
    for start, value in enumerate(trace):
        weight = 1.0
        while True:
            last_value, last_weight, last_start = pools[-1]
            left = factor ** (start - last_start)
            if not value < left * last_value:
                break
            pools.pop()
            events[start] = 0
            joint_weight = last_weight + left * left * weight
            value = (last_weight * last_value + left * weight * value) / joint_weight
            weight, start = joint_weight, last_start
        pools.append((value, weight, start))
        jump = value - left * np.maximum(last_value, 0)  # NaN beside a gap
        events[start] = jump if jump > 0 else 0
    return events


@functools.cache
def _compiled() -> Callable[[Trace, float], Trace]:
    import numba  # which takes a while

    try:
        return numba.njit(_pool_violators, cache=True)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(_pool_violators)


# Which traces hold transients


def is_like_fluorescence(trace: Trace, step: float) -> bool:
    """Whether `trace` leaves a floor fast, and returns slowly, in both of its halves."""
    bends = _differences(trace, 1)
    if not len(bends) or bends.std() < _ROUGH * np.nanstd(trace) or _skew(_levels(trace, step)) < _LARGE_SKEW:
        return False
    return any(
        _skew(rises) > max(2 * _LEAST_SKEW, chance) and min(map(_skew, np.array_split(rises, 2))) > _LEAST_SKEW
        for rises, chance in _rises(trace, step)
    )


def _find_active(traces: Iterable[Trace], step: float) -> list[int]:
    """Their numbers. Filtered noise is slow too, but calcium only ever adds, so cells are skewed on the whole."""
    active, skews = [], []
    for channel, trace in enumerate(traces):
        if _is_active(trace, step):
            active.append(channel)
        elif not _is_active(-trace, step):  # heavy tails must count wherever they point
            continue
        skew = np.clip(_skew(_levels(trace, step)), -1, 1)
        skews.append(min(skew, _AGAINST * skew))
    return active if sum(skews) > _LEAST_SKEW * len(skews) else []


def _is_active(trace: Trace, step: float) -> bool:
    """Whether `trace` is more than white noise and slow drift. A busy cell's transients can hide each other."""
    fine = _differences(trace, 1)
    for seconds in (_SMOOTHING, 2 * _SMOOTHING):  # the longer for dim cells
        width = _samples(seconds, step, least=2)
        coarse = _differences(trace, width)
        if len(coarse) >= _FEWEST_SAMPLES:
            is_slow = width * coarse.var() > fine.var() * (1 + _CLEAR_SKEW * sqrt(3 * width / len(coarse)))
            if is_slow and coarse.std() > _SMOOTHEST * np.nanstd(trace):
                return True
    changes = _rises(trace, step)
    if not changes:
        return False
    if any(_skew(rises) > chance or _has_a_peak(rises) for rises, chance in changes):
        return True
    # A transient of a frame or two falls as fast as it rises.
    levels = _levels(trace, step)
    return _has_a_peak(levels) and levels.max() > np.nanstd(trace) / 2


def _rises(trace: Trace, step: float) -> list[tuple[NDArray, float]]:
    """The (n,) changes over one sample and over the smoothing, if any, each with the skew that chance could give.

    Noise and drift look the same backwards, so their changes have no skew.
    """
    changes = {width: _differences(trace, width, order=1) for width in (1, _samples(_SMOOTHING, step))}
    return [
        (rises, _CLEAR_SKEW * sqrt(6 * width / len(rises)))
        for width, rises in changes.items()
        if len(rises) >= _FEWEST_SAMPLES and rises.std() > 1e-9 * np.nanmax(abs(trace))
    ]


def _levels(trace: Trace, step: float) -> NDArray:
    """The smoothed values (n,) of `trace` above its drift; 0 if it is too short."""
    levels = _finite(_means(_above_drift(trace, step), _samples(_SMOOTHING, step)))
    return levels if len(levels) >= _FEWEST_SAMPLES else np.zeros(1)


def _has_a_peak(values: NDArray) -> bool:
    values = values - np.median(values)
    return values.max() > max(_CLEAR_JUMP * _spread(values), -1.5 * values.min())


# The decay, the noise and the baseline


def _estimate_decay(traces: Iterable[Trace], step: float) -> float:
    """The seconds in which the `traces` fall to 1 / e.

    The autocovariance would take slow rates for slow calcium. But spike trains look the same backwards, so the right
    `g` is that for which `trace[t] - g trace[t - 1]` is as large after an event as before it. An indicator's
    rise spoils that near the event, so windows further out take over as long as the decay reaches them.
    """
    levelled = [_above_drift(trace, step) for trace in traces]
    decay = None
    for near, width in _WINDOWS:
        if not decay or decay > near / 2:
            decay = _balance(levelled, step, _samples(near, step), _samples(width, step, least=2)) or decay
    if not decay:
        raise ValueError(
            "The traces do not show how fast the calcium decays. Give `decay` in seconds: about 0.5 for GCaMP6f, "
            "and 1.5 for GCaMP6s. If they are deconvolved, leave `deconvolve` out and set `head` to 'events'."
        )
    return decay


def _balance(traces: list[Trace], step: float, near: int, width: int) -> float | None:
    """The decay by windows of `width` samples that lie `near` samples to each side of an event."""
    margin = 2 * near + width + 1
    if len(traces[0]) <= 2 * margin:
        return None
    factor = exp(-step / 0.7)
    for _ in range(3):
        sums = np.zeros(2)
        for trace in traces:
            sizes = _means(_jumps(trace, factor), near)[margin - near : 1 - margin]
            weights = (sizes - np.nanmedian(sizes)).clip(0) ** 2
            weights = (weights - np.nanmean(weights)) / (np.nanstd(weights) * np.nanstd(trace) + 1e-300)
            # A pair of neighbours with a gap counts as a usual one, or a few gaps would leave no window whole.
            pairs = np.stack([trace[1:], trace[:-1]]) + 0 * np.diff(trace)
            windows = _means(np.nan_to_num(pairs - np.nanmean(trace)), width)
            after, before = windows[:, margin + near : -width], windows[:, 1 : len(weights) + 1]
            sums += np.nansum(weights * (after - before), 1)
        now, earlier = sums
        if not 0 < now < earlier:
            return None
        factor = now / earlier
    decay = -step / log(factor)
    return decay if _FASTEST_DECAY < decay < _SLOWEST_DECAY else None


def _noise(trace: Trace, factor: float) -> float:
    """The white noise's standard deviation: the less of two estimates, for sparse cells and for busy ones.

    In the `_jumps`, only the noise makes neighbours differ more than values that are two apart.
    """
    jumps = _jumps(trace, factor)
    seen = _finite(jumps)
    jumps = jumps.clip(max=np.median(seen) + _LARGE_JUMP * _spread(seen))  # large events would swamp the difference
    near, far = _finite(np.diff(jumps)), _finite(jumps[2:] - jumps[:-2])
    sparse = _spread(near) / hypot(1, 1 + factor, factor)
    busy = (near.var() - far.var()) / (2 * factor) if len(far) else 0.0
    return min(sparse, sqrt(max(busy, sparse**2 / 4)))


def _above_baseline(trace: Trace, step: float, factor: float, noise: float) -> Trace:
    """`trace` above its drift, which is corrected for the noise, and lowered where a busy cell never falls to it.

    A cell is busy if even its quieter stretches differ in their events by more than noise. Silence is then taken to
    lie a few times that excess below their median.
    """
    width = _samples(_SMOOTHING, step)
    trace = _above_drift(trace, step) + scipy.special.ndtri(_BASELINE_QUANTILE) * noise / width**0.5
    events = _finite(_means(_jumps(trace, factor), width))
    if len(events) < _FEWEST_SAMPLES:
        return trace
    low, middle = np.quantile(events, [scipy.special.ndtr(-1), 0.5])
    of_noise = noise * sqrt(1 + factor**2 + (width - 1) * (1 - factor) ** 2) / width
    excess = middle - low - _BUSY * of_noise
    return trace + max(0.0, _SILENCE * excess - max(0.0, middle)) / (1 - factor)


def _above_drift(trace: Trace, step: float) -> Trace:
    """`trace` less a running low quantile of its smoothed values."""
    width = _samples(_SMOOTHING, step)
    smoothed = _means(trace, width)
    known = np.flatnonzero(np.isfinite(smoothed))
    if not len(known):
        return trace - np.nanquantile(trace, _BASELINE_QUANTILE)
    size = min(len(known), _samples(_BLOCK, step, least=3 * _FEWEST_SAMPLES))
    blocks = known[: len(known) // size * size].reshape(-1, size)
    lows = np.quantile(smoothed[blocks], _BASELINE_QUANTILE, axis=1)
    # Mirrored through their ends, so that a steady drift is followed there too.
    reach = min(_BASELINE_BLOCKS // 2, len(lows) - 1)
    mirrored = np.pad(lows, reach, "reflect", reflect_type="odd")
    drift = scipy.ndimage.median_filter(mirrored, 2 * reach + 1)[reach : reach + len(lows)]
    return trace - np.interp(np.arange(len(trace)), blocks.mean(1) + width / 2, drift)


def _offsets(trials: Sequence[NDArray], step: float) -> NDArray:
    """(trials, channels) the baselines of trials that have their own, as in dF/F by trial; otherwise 0.

    That shows as a floor which differs from the usual one by far more than the floors of a trial's two halves do.
    """
    floors = np.full((2, len(trials), trials[0].shape[1]), np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of channels without any floor
        for index, trial in enumerate(trials):
            if len(trial) * step >= _SHORTEST_TRIAL and min(len(trials), len(trial)) >= _FEWEST_SAMPLES:
                filled = np.where(np.isnan(trial), np.nanmedian(trial, 0), trial).astype(float)
                smoothed = scipy.ndimage.uniform_filter1d(filled, _samples(_SMOOTHING, step), 0, mode="mirror")
                floors[:, index] = [np.quantile(half, _BASELINE_QUANTILE, 0) for half in np.array_split(smoothed, 2)]
        first, second = floors
        spread = np.nanmedian(abs(first - second), 0) / (0.6745 * sqrt(2))
        offsets = floors.min(0) - np.nanmedian(floors.min(0), 0)
    return np.where(abs(offsets) > _OFFSET * spread, offsets, 0.0)


# Statistics of values with gaps


def _samples(seconds: float, step: float, least: int = 1) -> int:
    return max(least, round(seconds / step))


def _means(values: NDArray, width: int) -> NDArray:
    """(..., time) over the `width` values from each one on; NaN where those reach a gap or the end."""
    origin = -(width // 2)
    has_gap = scipy.ndimage.maximum_filter1d(np.isnan(values), width, mode="constant", cval=1, origin=origin)
    return np.where(has_gap, np.nan, scipy.ndimage.uniform_filter1d(np.nan_to_num(values), width, origin=origin))


def _differences(trace: Trace, width: int, order: int = 2) -> NDArray:
    """(n,) between the means of consecutive runs of `width` samples, wherever those are whole."""
    values = _means(trace, width)
    for _ in range(order):
        values = values[width:] - values[:-width]
    return _finite(values)


def _jumps(trace: Trace, factor: float) -> Trace:
    """(time - 1,) what the decay leaves unexplained: the events, and noise."""
    return trace[1:] - factor * trace[:-1]


def _finite(values: NDArray) -> NDArray:
    return values[np.isfinite(values)]


def _spread(values: NDArray) -> float:
    """A standard deviation that outliers do not move."""
    return np.median(abs(values - np.median(values))) / 0.6745 if len(values) else 0.0


def _skew(values: NDArray) -> float:
    values = (values - values.mean()) / (values.std() + 1e-300)
    return np.mean(values * values * values)
