"""From fluorescence to events, by non-negative deconvolution (OASIS; Friedrich, Zhou and Paninski 2017).

The model is `trace = baseline + calcium + noise`, with `calcium[t] = g calcium[t - 1] + event[t]`, `event >= 0` and
`g = exp(-step / decay)`. Least squares under that constraint is solved exactly by pooling adjacent violators.
"""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from torch_hsde.data.names import counted, duration

_BLOCK, _BASELINE_BLOCKS = 10.0, 7  # seconds in a block, and the blocks under one value of the baseline
_BASELINE_QUANTILE, _SMOOTHING = 0.15, 0.25  # of the trace, once it is smoothed over that many seconds
_BUSY, _SILENCE = 1.3, 2.5  # see `_tonic_level`
_WINDOWS = (0.0, 0.15), (0.15, 0.6), (0.3, 1.5)  # seconds about an event: those left out, and then those compared
_DECAYS = 0.03, 10.0  # seconds, the plausible range
_CLEAR_SKEW = 4.5  # standard errors
_LEAST_SKEW, _LARGE_SKEW = 0.1, 0.3
_AGAINST = 3.0  # the weight of a downward skew, which no cell has
_OFFSET, _SHORTEST_TRIAL = 3.0, 2.0  # standard deviations, and seconds; see `_offsets`
_CLEAR_JUMP, _LARGE_JUMP = 6.5, 4.0  # standard deviations
_SMOOTHEST = 0.01  # of a trace's spread; what bends less within the smoothing is drift
_ROUGH = 0.05  # likewise, from sample to sample; movement is smoother than that
_SPARSITY = 1.0  # the penalty on events, in standard deviations of the noise's match to a transient
_LEAST_REACH, _PROBED_SAMPLES = 3, 2**15  # of an edge's bias, and of the windows that measure it; see `_events`
_MOST_VALUES = 2**22  # that estimate the decay
_FEWEST_SAMPLES = 10


def _pool_violators(trace: np.ndarray, factor: float) -> np.ndarray:
    """The events (time,) that fit `trace` (time,) best. They are 0 in the first sample of a stretch, and in gaps.

    A pool is a run of free decay from its first value. One that starts below where the pool before it ends would
    need a negative event, so the two become one. A NaN is a pool that joins no other.
    """
    values, weights, lengths = np.empty(len(trace)), np.empty(len(trace)), np.empty(len(trace), np.int64)
    top = -1
    for sample in trace:
        top += 1
        values[top], weights[top], lengths[top] = sample, 1.0, 1
        while top > 0:
            left = factor ** lengths[top - 1]
            if not values[top] < left * values[top - 1]:
                break
            weight = weights[top - 1] + left * left * weights[top]
            values[top - 1] = (weights[top - 1] * values[top - 1] + left * weights[top] * values[top]) / weight
            weights[top - 1], lengths[top - 1] = weight, lengths[top - 1] + lengths[top]
            top -= 1
    events, time = np.zeros(len(trace)), 0
    for pool in range(1, top + 1):
        time += lengths[pool - 1]
        if not math.isnan(values[pool] + values[pool - 1]):  # or its calcium is from before the stretch began
            events[time] = max(0.0, values[pool] - max(0.0, values[pool - 1]) * factor ** lengths[pool - 1])
    return events


@functools.cache
def _compiled() -> Callable[[np.ndarray, float], np.ndarray]:
    import numba  # which takes a while

    try:
        return numba.njit(_pool_violators, cache=True)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(_pool_violators)


def _samples_before(trace: np.ndarray) -> np.ndarray:
    """(time,) how many samples of its stretch precede each one; -1 in a gap."""
    time = np.arange(len(trace))
    return time - np.maximum.accumulate(np.where(np.isnan(trace), time, -1)) - 1


def oasis(trace: np.ndarray, factor: float, penalty: float) -> np.ndarray:
    """The events (time,) of a `trace` (time,) without baseline, for the decay `factor`. A NaN restarts it.

    They minimise `|trace - calcium|^2 / 2 + penalty * sum(share^(1/4) * event)`. `share` is the information that a
    stretch holds on an event, over what an endless one would hold. Near an edge the full penalty would erase true
    events, and one that fell with the noise of the evidence, as `share^(1/2)`, would turn noise into events.
    """
    # What a run of 0, 1, 2, ... samples holds, to the power of 1/4.
    held = (1 - factor ** (2 * np.arange(min(len(trace), math.ceil(-4 / math.log(factor))) + 1))) ** 0.25
    before, from_here = _samples_before(trace), _samples_before(trace[::-1])[::-1] + 1
    left, right, whole = (held.take(count, mode="clip") for count in (before, from_here, before + from_here))
    costs = penalty * left * right / np.maximum(whole, held[1])
    # Each event is `calcium[t] - factor * calcium[t - 1]`, so their costs only shift the trace.
    return _compiled()(trace - costs + factor * np.append(costs[1:], 0), factor) + 0 * trace


def _events(trace: np.ndarray, factor: float, penalty: float) -> np.ndarray:
    """`oasis`, without its bias at the edges of stretches, which all cells share and a model would take for signal.

    The bias depends on the cell's noise and activity. So it is measured: short windows of the same trace are
    deconvolved by themselves, and compared with the events that the whole stretch gave there. An excess is then
    scaled away, and what the samples cannot show is filled in with the cell's usual activity near such edges.
    """
    events, before, after = oasis(trace, factor, penalty), _samples_before(trace), _samples_before(trace[::-1])[::-1]
    usual_stretch = np.median((before + after + 1)[before >= 0])
    reach = max(1, int(min(max(_LEAST_REACH, -0.5 / math.log(factor)), usual_stretch / 4)))
    starts = np.flatnonzero(after >= 2 * reach - 1)
    windows = starts[:: 1 + len(starts) * reach // _PROBED_SAMPLES, None] + np.arange(2 * reach)
    apart = np.pad(trace[windows], ((0, 0), (0, 1)), constant_values=np.nan)
    cut_sums = oasis(apart.ravel(), factor, penalty).reshape(apart.shape)[:, :-1].sum(0)
    whole_sums = events[windows].sum(0)
    # The share of the events that is recovered at each place. By differences, since one place has few events.
    recovered = 1 + (cut_sums - whole_sums) / (whole_sums.mean() + 1e-300)
    recovered[0] = 0  # a stretch's first event cannot be told from earlier calcium
    for distance, by_distance in ((before, recovered), (after, recovered[::-1])):
        near = np.flatnonzero((distance >= 0) & (distance < 2 * reach))
        shares = np.where(distance[near] < reach, by_distance[distance[near]].clip(0), 1)
        level = events[near].sum() / max(shares.sum(), 1)  # of the activity near these edges
        events[near] = events[near] / np.maximum(shares, 1) + level * np.maximum(1 - shares, 0)
    return events


def _smoothing_width(step: float) -> int:
    """In samples."""
    return max(1, round(_SMOOTHING / step))


def _sums(values: np.ndarray, width: int) -> np.ndarray:
    """(time - width + 1,) over each run of `width` values; NaN where one is missing."""
    totals, gaps = (np.concatenate([[0], part.cumsum()]) for part in (np.nan_to_num(values), np.isnan(values)))
    return np.where(gaps[width:] > gaps[:-width], np.nan, totals[width:] - totals[:-width])


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _spread(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return float(np.median(np.abs(values - np.median(values)))) / 0.6745 if len(values) else 0.0


def _rises(trace: np.ndarray, width: int) -> np.ndarray:
    """The sum of the next `width` samples less that of the last, wherever both are whole."""
    sums = _sums(trace, width)
    return _finite(sums[width:] - sums[:-width])


def _skew(values: np.ndarray) -> float:
    values = (values - values.mean()) / (values.std() + 1e-300)
    return float(np.mean(values * values * values))


def _changes(trace: np.ndarray, step: float) -> Iterator[tuple[int, np.ndarray]]:
    """The `_rises` of `trace` (time,) over one sample and over the smoothing, with that width, where it has any."""
    for width in {1, _smoothing_width(step)}:
        rises = _rises(trace, width)
        if len(rises) >= _FEWEST_SAMPLES and rises.std() > 1e-9 * np.abs(_finite(trace)).max():
            yield width, rises


def _rises_faster(rises: np.ndarray, width: int, least: float = 0.0) -> bool:
    """Whether `rises` are skewed, by `least` or more. Noise and drift look the same backwards."""
    return _skew(rises) > max(least, _CLEAR_SKEW * math.sqrt(6 * width / len(rises)))


def _has_a_peak(values: np.ndarray) -> bool:
    values = values - np.median(values)
    return bool(values.max() > max(_CLEAR_JUMP * _spread(values), -1.5 * values.min()))


def _levels(trace: np.ndarray, step: float) -> np.ndarray:
    """The smoothed values (n,) of `trace` (time,) above its drift; 0 if it is too short."""
    width = _smoothing_width(step)
    levels = _finite(_sums(trace - _drift(trace, step), width)) / width
    return levels if len(levels) >= _FEWEST_SAMPLES else np.zeros(1)


def is_like_fluorescence(trace: np.ndarray, step: float) -> bool:
    """Whether `trace` (time,) leaves a floor fast, and returns slowly, in both of its halves."""
    bends = _finite(np.diff(trace, 2))
    if not len(bends) or bends.std() < _ROUGH * np.nanstd(trace) or _skew(_levels(trace, step)) < _LARGE_SKEW:
        return False
    return any(
        _rises_faster(rises, width, 2 * _LEAST_SKEW) and min(map(_skew, np.array_split(rises, 2))) > _LEAST_SKEW
        for width, rises in _changes(trace, step)
    )


def _find_active(traces: Iterable[np.ndarray], step: float) -> np.ndarray:
    """(channels,) bool. Filtered noise is slow too, but calcium only ever adds, so cells are skewed on the whole."""
    is_active, skews = [], []
    for trace in traces:
        is_active.append(_is_active(trace, step))
        if is_active[-1] or _is_active(-trace, step):  # or heavy tails would count only where they point up
            skew = np.clip(_skew(_levels(trace, step)), -1, 1)
            skews.append(min(skew, _AGAINST * skew))
    return np.array(is_active) & bool(skews and np.mean(skews) > _LEAST_SKEW)


def _is_active(trace: np.ndarray, step: float) -> bool:
    """Whether `trace` (time,) is more than white noise and slow drift. A busy cell's transients can hide each other."""
    fine = _finite(np.diff(trace, 2))
    for seconds in (_SMOOTHING, 2 * _SMOOTHING):  # the longer for dim cells
        sums = _sums(trace, width := max(2, round(seconds / step)))
        coarse = _finite(sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width])
        if len(coarse) < _FEWEST_SAMPLES:
            continue
        is_slow = coarse.var() / width > fine.var() * (1 + _CLEAR_SKEW * math.sqrt(3 * width / len(coarse)))
        if is_slow and coarse.std() / width > _SMOOTHEST * np.nanstd(trace):
            return True
    changes = list(_changes(trace, step))
    if any(_rises_faster(rises, width) or _has_a_peak(rises) for width, rises in changes):
        return True
    # A transient of a frame or two falls as fast as it rises.
    return bool(changes) and _has_a_peak(levels := _levels(trace, step)) and levels.max() > 0.5 * np.nanstd(trace)


def estimate_decay(traces: Sequence[np.ndarray], step: float) -> float | None:
    """The seconds in which the `traces`, each (time,), fall to 1 / e; None if they do not show it.

    The autocovariance would take slow rates for slow calcium. But spike trains look the same backwards, so the right
    `g` is that for which `trace[t] - g trace[t - 1]` is as large after an event as before it. An indicator's
    rise spoils that near the event, so windows further out take over as long as the decay reaches them.
    """
    decay, traces = None, [trace - _drift(trace, step) for trace in traces]
    for near, width in _WINDOWS:
        if decay is None or decay > 0.5 * near:
            decay = _balance(traces, step, max(1, round(near / step)), max(2, round(width / step))) or decay
    return decay


def _balance(traces: Sequence[np.ndarray], step: float, near: int, width: int) -> float | None:
    """The decay by windows of `width` samples that lie `near` samples to each side of an event."""
    factor = math.exp(-step / 0.7)
    margin = 2 * near + width + 1
    for _ in range(3):
        sums = np.zeros(2)
        for trace in (own for own in traces if len(own) > 2 * margin):
            now, earlier = trace[1:], trace[:-1]
            jumps = _sums(now - factor * earlier, near)[margin - near : near - margin]
            sizes = np.maximum(jumps - np.nanmedian(jumps), 0) ** 2
            sizes = (sizes - np.nanmean(sizes)) / (np.nanstd(sizes) * np.nanstd(trace) + 1e-300)
            pairs = np.stack([now, earlier]) + 0 * (now + earlier)
            # A missing pair counts as a usual one, or a few gaps would leave no window whole.
            windows = np.stack([_sums(own, width) for own in np.nan_to_num(pairs - np.nanmean(trace))])
            after, before = windows[:, margin + near :], windows[:, 1:]
            sums += np.nansum(sizes * (after[:, : len(sizes)] - before[:, : len(sizes)]), 1)
        if not 0 < sums[0] < sums[1]:
            return None
        factor = sums[0] / sums[1]
    decay = -step / math.log(factor)
    return decay if _DECAYS[0] < decay < _DECAYS[1] else None


def _noise(trace: np.ndarray, factor: float) -> float:
    """The white noise's standard deviation: the less of two estimates, for sparse cells and for busy ones.

    In `trace[t] - g trace[t - 1]`, only the noise makes neighbours differ more than values that are two apart.
    """
    jumps = trace[1:] - factor * trace[:-1]
    if len(seen := _finite(jumps)):  # a few large events would swamp the difference
        jumps = np.minimum(jumps, np.median(seen) + _LARGE_JUMP * _spread(seen))
    near, far = _finite(np.diff(jumps)), _finite(jumps[2:] - jumps[:-2])
    sparse = _spread(near) / math.sqrt(1 + (1 + factor) ** 2 + factor**2)
    busy = (near.var() - far.var()) / (2 * factor) if len(far) else 0.0
    return min(sparse, math.sqrt(max(busy, 0.25 * sparse**2)))


def _tonic_level(rest: np.ndarray, width: int, factor: float, noise: float) -> float:
    """The calcium that a busy cell always holds, and that `rest` (time,) has lost with its baseline.

    A cell is busy if even its quieter stretches differ in their events by more than noise. Silence is then taken to
    lie a few times that excess below their median.
    """
    events = _finite(_sums(rest[1:] - factor * rest[:-1], width))
    if len(events) < _FEWEST_SAMPLES:
        return 0.0
    low, middle = np.quantile(events, [scipy.special.ndtr(-1), 0.5])
    of_noise = noise * math.sqrt(1 + factor**2 + (width - 1) * (1 - factor) ** 2)
    return max(0.0, _SILENCE * max(0.0, middle - low - _BUSY * of_noise) - max(0.0, middle)) / (width * (1 - factor))


def _drift(trace: np.ndarray, step: float) -> np.ndarray:
    """(time,) a running low quantile of the smoothed `trace`."""
    width, time = _smoothing_width(step), np.arange(len(trace))
    smoothed = _sums(trace, width) / width
    known = np.flatnonzero(np.isfinite(smoothed))
    if not len(known):
        return np.full(len(trace), np.nanquantile(trace, _BASELINE_QUANTILE))
    size = min(len(known), max(round(_BLOCK / step), 3 * _FEWEST_SAMPLES))
    blocks = known[: len(known) // size * size].reshape(-1, size)
    lows, middles = np.quantile(smoothed[blocks], _BASELINE_QUANTILE, axis=1), blocks.mean(1) + width / 2
    # Mirrored through their ends, so that a steady drift is followed there too.
    reach = min(_BASELINE_BLOCKS // 2, len(lows) - 1)
    lows = np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(lows, reach, "reflect", reflect_type="odd"), 2 * reach + 1), 1
    )
    return np.interp(time, middles, lows)


def _baseline(trace: np.ndarray, step: float, factor: float, noise: float) -> np.ndarray:
    """(time,) the drift, corrected for the noise, and lowered where a busy cell never falls to it."""
    width = _smoothing_width(step)
    baseline = _drift(trace, step) - scipy.special.ndtri(_BASELINE_QUANTILE) * noise / width**0.5
    return baseline - _tonic_level(trace - baseline, width, factor, noise)


def _offsets(parts: Sequence[np.ndarray], step: float) -> np.ndarray:
    """(parts, channels) of trials (time, channels) that have baselines of their own, as in dF/F by trial; else 0.

    That shows as a floor which differs from the usual one by far more than the floors of a trial's two halves do.
    """
    width, channels = _smoothing_width(step), parts[0].shape[1]
    floors = np.full((len(parts), 2, channels), np.nan)
    for own, part in zip(floors, parts if len(parts) >= _FEWEST_SAMPLES else (), strict=False):
        if len(part) * step >= _SHORTEST_TRIAL and len(part) >= _FEWEST_SAMPLES:
            smoothed = scipy.ndimage.uniform_filter1d(_without_gaps(part), width, axis=0, mode="mirror")
            own[:] = [np.quantile(half, _BASELINE_QUANTILE, axis=0) for half in np.array_split(smoothed, 2)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of channels without any floor
        spread = np.nanmedian(np.abs(floors[:, 0] - floors[:, 1]), 0) / (0.6745 * math.sqrt(2))
        offsets = floors.min(1) - np.nanmedian(floors.min(1), 0)
    return np.where(np.abs(offsets) > _OFFSET * spread, offsets, 0.0)


def _without_gaps(part: np.ndarray) -> np.ndarray:
    """`part` (time, channels) with each missing value replaced by its channel's median, if it has one."""
    if not (gaps := np.isnan(part)).any():
        return part.astype(float)
    return np.where(gaps, np.ma.median(np.ma.array(part, dtype=float, mask=gaps), 0).filled(np.nan), part)


class Deconvolved(NamedTuple):
    """The `events`, like the traces, and a `note` on what was estimated."""

    events: list[np.ndarray]
    note: str


def _traces(parts: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Each channel's samples (time,) of all `parts` (time, channels), with a NaN after each part."""
    for channel in range(parts[0].shape[1]):
        yield np.concatenate([piece for part in parts for piece in (part[:, channel], [np.nan])], dtype=np.float64)


def deconvolve(parts: Sequence[np.ndarray], step: float, decay: float | None) -> Deconvolved:
    """Of `parts` (time, channels) of fluorescence, `step` seconds a sample. Each part, and each gap, restarts it."""
    if any(np.isinf(part).any() for part in parts):
        raise ValueError("The fluorescence holds infinities; write NaN for a missing value.")
    levelled = zip(parts, _offsets(parts, step), strict=True)
    parts = [np.asfortranarray(part - offsets if offsets.any() else part) for part, offsets in levelled]
    is_active = _find_active(_traces(parts), step)
    source, (steps, channels) = "as given", (sum(map(len, parts)), len(is_active))
    if decay is None and is_active.any():
        sample = np.flatnonzero(is_active)[:: math.ceil(is_active.sum() * steps / _MOST_VALUES)]
        decay, source = estimate_decay(list(_traces([part[:, sample] for part in parts])), step), "estimated"
        if decay is None:
            raise ValueError(
                "The traces do not show how fast the calcium decays. Give `decay` in seconds: about 0.5 for GCaMP6f, "
                "and 1.5 for GCaMP6s. If they are events already, leave `deconvolve` out and set `head` to 'events'."
            )
    events, ends = (
        [np.empty(part.shape, np.float32, "F") for part in parts],
        np.cumsum([len(part) + 1 for part in parts]),
    )
    for channel, trace in enumerate(_traces(parts)):
        found = 0 * trace
        if decay and is_active[channel]:
            factor = max(math.exp(-step / decay), 1e-6)
            noise = _noise(trace, factor)
            penalty = _SPARSITY * noise / math.sqrt(1 - factor**2)
            found = _events(trace - _baseline(trace, step, factor, noise), factor, penalty)
        for own, end in zip(events, ends, strict=True):
            own[:, channel] = found[end - len(own) - 1 : end - 1]
    note = f"deconvolved with a decay of {duration(float(f'{decay:.2g}'))} ({source})" if decay else "deconvolved"
    quiet = f", and no transients in {counted(int(channels - is_active.sum()), 'channel')}" * (not is_active.all())
    return Deconvolved(events, note + quiet)
