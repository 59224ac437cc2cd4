"""The one path from any reader's `Samples` to a `Recording`: padding, channels, trials, behaviour, head and bins."""

from math import isclose, nan

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import lengths_of, touched
from torch_hsde.data.columns import plain, quality_labels, words_in
from torch_hsde.data.cutting.behavior import add_timed_behavior, finish_behavior
from torch_hsde.data.cutting.signals import NO_STEP, cut_series
from torch_hsde.data.cutting.spikes import count_spikes
from torch_hsde.data.cutting.windows import trials_with_a_bin, trim_padding, warn_if_crowded
from torch_hsde.data.kinds import (
    are_whole_counts,
    infer_head,
    is_negative,
    is_not_count,
    is_per_second,
    rises_like_spikes,
    spike_size,
)
from torch_hsde.data.names import counted, duration, listed, spelled_alike, with_role
from torch_hsde.data.options import Options, the_only
from torch_hsde.data.recording import Recording, blocks, count_observed
from torch_hsde.data.samples import Samples, Series
from torch_hsde.data.silence import warn_of_silence
from torch_hsde.data.trials import as_trials

# What a head needs, and the test that marks the values which it cannot take.
_NEEDS = {
    "poisson": ("Poisson head needs counts", is_not_count),
    "events": ("events head needs values of 0 or more", is_negative),
}
_NO_AREA = ("unknown", "none", "nan", "n/a")


def cut(samples: Samples, options: Options) -> None:
    """Leaves `samples` with even (time, channels) trials of the channels that were asked for, without padding."""
    cut_if_timed(samples, options)
    trim_padding(samples, options)
    if not samples.edges and (options.need_a_clock or options.deconvolve):
        _cut_on_clock(samples, options)
    pick_channels(samples, options)


def cut_if_timed(samples: Samples, options: Options) -> None:
    """Cuts a source that has a clock of its own. Arrays without one wait, since a folder's are cut together."""
    if samples.times:
        trim_padding(samples, options)
    if samples.times or samples.series or samples.spikes:
        _cut_on_clock(samples, options)


def _cut_on_clock(samples: Samples, options: Options) -> None:
    if samples.trials:
        _make_series(samples, options)
    channels = pick_channels(samples, options)
    clocks = (count_spikes if samples.spikes else cut_series)(samples, channels, options)
    if len(outside := np.flatnonzero(clocks.outside)):
        warn(
            f"{options.file}The data run from {clocks.span[0]:.10g} to {clocks.span[1]:.10g} s, so bins well outside "
            f"that or in a long pause are taken as missing in {counted(len(outside), 'trial')} ({listed(outside, 4)}). "
            "If the recording did not stop, check the clock: times may be in milliseconds or frames, or those of the "
            "spikes start anew in each trial."
        )
    if samples.is_one_clock or options.align:
        warn_if_crowded(clocks, samples.is_one_clock, options)
    samples.starts = [options.window[0] if options.window else start for start, _ in clocks.bounds]
    segments = samples.spikes or samples.series
    for trial, edges, segment in zip(samples.trials, samples.edges, clocks.segments, strict=True):
        if (invalid := segments[segment].invalid) is not None:
            trial[touched(invalid, edges, samples.step)] = nan
    add_timed_behavior(samples, clocks, options)
    samples.spikes = samples.series = samples.times = ()


def _make_series(samples: Samples, options: Options) -> None:
    """Turns arrays, with their behaviour, into series. Without `times`, each one's clock starts at 0."""
    step = 1.0 if samples.times else _settle_step(samples, options.dt)  # timestamps replace it
    names = samples.channel_names + samples.behavior_names
    arrays = map(np.hstack, zip(samples.trials, samples.behavior, strict=True)) if samples.behavior else samples.trials
    samples.series = [Series.of(samples.clock, names, values, step=step) for values in arrays]
    for series, times in zip(samples.series, samples.times, strict=False):
        series.timestamps = times[: series.length]
    if len(samples.trials) > 1:  # frame numbers serve only where there is one clock
        samples.frames = None
    samples.trials, samples.behavior = [], []
    if options.need_a_clock:  # the trials will be others than those that were padded
        samples.padded_length = 0


def pick_channels(samples: Samples, options: Options) -> list[int]:
    """Keeps the channels that `channels` and their quality leave, and returns their positions. It acts only once."""
    names = samples.channel_names
    everything = list(range(len(names)))
    if samples.source_channels:
        return everything
    picked = options.pick(names, samples.quality or quality_labels(samples.channel_table))
    samples.source_channels, samples.channel_names = names, [names[index] for index in picked]
    if picked != everything:
        samples.trials = [trial[:, picked] for trial in samples.trials]
    return picked


def to_recording(samples: Samples, options: Options) -> Recording:
    """Checks the values of `samples` that have been cut, settles the step and the head, and widens the bins."""
    trials = list(map(torch.from_numpy, samples.trials)) if samples.is_counted else as_trials(samples.trials)
    step = _settle_step(samples, options.dt)
    head, size = _choose_head(trials, samples, step, options)
    are_hertz = is_per_second(size, step)
    if size:
        samples.note("taken as rates in Hz" if are_hertz else f"taken as counts times {size:.4g}")
    if options.min_spikes:
        trials = _keep_active(trials, samples, options.min_spikes, size)

    width = options.bin_size or step
    factor = _steps_per_bin(step, width)
    lengths = lengths_of(trials)
    kept = trials_with_a_bin(samples, lengths * step, lengths // factor, lengths % factor > 0, width)
    if not samples.is_counted:
        trials = [_widen(trial, factor, head, are_hertz) for trial in trials]
    if not any(map(count_observed, blocks(trials))):
        raise ValueError("The data are empty: every bin is missing (NaN).")

    columns, angles = finish_behavior(samples, factor, options)
    behavior = [torch.from_numpy(np.column_stack(trial)) for trial in zip(*columns.values(), strict=True)]
    labels = {name: _conditions(values, name, samples, options) for name, values in samples.labels.items()}
    recording = Recording(
        trials,
        float(width),
        samples.channel_names,
        head,
        behavior=behavior or None,
        behavior_names=list(columns),
        labels=labels,
        notes=tuple(dict.fromkeys(options.notes + samples.notes)),
        starts=tuple(map(float, samples.starts)),
        onsets=tuple(float(edges[0]) for edges in samples.edges),
        align=options.align,
        angles=tuple(angles),
        padded_length=samples.padded_length // factor,
        areas=_areas(samples, options),
    )
    recording = recording[kept]
    warn_of_silence(recording.stored, recording.dt, may_be_padded=not samples.is_trimmed)
    return recording


def _conditions(values: list, name: str, samples: Samples, options: Options) -> list:
    """The `values` of a label, with one spelling for each word."""
    alike = values if options.as_is else spelled_alike(values)
    words = {word for word in alike if isinstance(word, str)}
    if alike != values:
        samples.note(f"one spelling for each word of {name}")
    if twins := sorted(word for word in words if word.swapcase() in words and word.swapcase() != word):
        warn(f"The label {name!r} has {listed(twins, 4)} as different conditions. If they are one, spell them alike.")
    return alike


def _areas(samples: Samples, options: Options) -> list[str] | None:
    """Each kept channel's area: from a column of the channels' table, or from the names that `areas` lists."""
    table, everything, kept = samples.channel_table, samples.source_channels, samples.channel_names
    given = options.areas
    if given is None:
        # Numbers under such a name are rather a region's size, or a place on the probe.
        columns = [words_in(table[name]) for name in with_role(table, "area")]
        given = max(columns, key=lambda words: len(set(words)) > 1, default=[])
    elif len(given) == 1 < len(everything):
        given = table[the_only(options.matching("areas", table), "The column of areas", "areas")]
    elif len(given) not in (len(everything), len(kept)) or (len(kept) == len(everything) and kept != everything):
        raise ValueError(
            f"`areas` has {counted(len(given), 'name')}; give one for each of the source's {len(everything):,} "
            f"channels, or of the {len(kept):,} that are kept. Their order is open if `channels` only reorders them."
        )
    stated = dict(zip(kept if len(given) == len(kept) != len(everything) else everything, given, strict=False))
    areas = [str(plain(stated.get(name, ""))).strip() for name in kept]
    areas = ["" if area.lower() in _NO_AREA else area for area in spelled_alike(areas)]
    return areas if any(areas) else None


def _settle_step(samples: Samples, given: float | None) -> float:
    """The seconds between samples, from what the source states and what the user has `given`."""
    if stated := samples.step:
        if given and not isclose(stated, given, rel_tol=1e-3):
            raise ValueError(
                f"`dt` is {duration(given)} but the data's own step is {duration(stated)}; leave `dt` out, and "
                "use `bin_size` for wider bins (or `time_unit` if a time column is not in seconds)."
            )
        return given or stated
    for name, values in zip(samples.channel_names, samples.trials[0][:200].T, strict=True):
        if len(values) >= 10 and rises_like_spikes(values[values == values]):
            doubt = (
                f"{name} rises at irregular steps, as spike times do. For spike times give `bin_size` and no `dt`, "
                "with one list or column a unit, or with `time_column` and `unit_column`; only samples take `dt`."
            )
            if not given:
                raise ValueError(doubt)
            warn(doubt)
            break
    if not given:
        raise ValueError(NO_STEP)
    return given


def _choose_head(trials: list[Tensor], samples: Samples, step: float, options: Options) -> tuple[str, float | None]:
    """The head's name, and what one spike adds if the `trials` are counts in other units."""
    if samples.is_counted:
        return options.head or "poisson", None
    if options.as_is and not options.head:
        return "poisson" if are_whole_counts(trials) else "gaussian", None
    head = options.head or infer_head(trials, step)
    size = spike_size(trials, step) if head == "poisson" else None
    if options.head in _NEEDS and not size:
        needs, is_unfit = _NEEDS[head]
        for index, trial in enumerate(trials):
            if len(unfit := is_unfit(trial).nonzero()):
                row, channel = unfit[0].tolist()
                value = trial[row, channel].item()
                raise ValueError(
                    f"The {needs}, but {samples.channel_names[channel]} has the "
                    f"{'negative' if value < 0 else 'fractional'} value {value:.10g} in bin {row} of trial "
                    f"{index}; pick other `channels`, or set `head` to 'gaussian'. For calcium, set `deconvolve` if it "
                    "is fluorescence, or `head` to 'events' if it is deconvolved."
                )
    return head, size


def _keep_active(trials: list[Tensor], samples: Samples, min_spikes: int, size: float | None) -> list[Tensor]:
    """The `trials` in the channels with at least `min_spikes`, where each spike adds that `size` or else 1."""
    if not (size or are_whole_counts(trials)):
        raise ValueError("`min_spikes` needs counts, but the data are continuous; pick by `channels`.")
    totals = sum(block.nansum(0, dtype=torch.float64).numpy() for block in blocks(trials))
    totals = np.round(totals / (size or 1))
    active = np.flatnonzero(totals >= min_spikes)
    if not len(active):
        raise ValueError(f"No channel has {min_spikes} spikes (the most is {totals.max():.0f}); lower `min_spikes`.")
    if len(active) == len(totals):
        return trials
    samples.note(f"dropped {counted(len(totals) - len(active), 'channel')} under {counted(min_spikes, 'spike')}")
    samples.channel_names = [samples.channel_names[index] for index in active]
    return [trial[:, active] for trial in trials]


def _steps_per_bin(step: float, width: float) -> int:
    ratio = width / step
    if not isclose(ratio, round(ratio), rel_tol=1e-5):
        raise ValueError(
            f"`bin_size` {width:g} s is not a multiple of the data's step of {step:.6g} s; "
            f"the nearest that is: {max(1, round(ratio)) * step:.6g}."
        )
    return round(ratio)


def _widen(trial: Tensor, factor: int, head: str, are_hertz: bool) -> Tensor:
    """A (time, channels) trial in whole bins of `factor` steps. Counts and events add up, but Hz stay Hz."""
    steps = trial[: len(trial) // factor * factor].unflatten(0, (-1, factor))
    if head == "gaussian":
        return steps.double().nanmean(1)
    sums = steps.float().sum(1)
    return sums / factor if are_hertz else sums
