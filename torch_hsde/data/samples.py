"""What a reader hands over, and the steps from there to a `Recording` that all formats share."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hsde.data.angles import angle_range, average, is_angle, marks_missing, unit_of
from torch_hsde.data.compact import blocks, count_observed
from torch_hsde.data.kinds import (
    are_whole_counts,
    infer_head,
    is_negative,
    is_not_count,
    is_per_second,
    rises_like_spikes,
    spike_size,
)
from torch_hsde.data.names import counted, duration, has_role, listed, match, matches
from torch_hsde.data.options import Options
from torch_hsde.data.recording import Recording
from torch_hsde.data.trials import as_trials


class BehaviorClock(NamedTuple):
    name: str
    column: str  # of its times, if it was given as a table
    span: tuple[float, float]
    length: int  # in samples
    has_values: bool  # in any trial


@dataclass
class Clocks:
    """How trials lie on their source's clock, in seconds. Cutting states this for the audit."""

    bounds: np.ndarray  # (trials, 2) as they were asked for
    span: tuple[float, float]  # of the data, or of their first part
    outside: np.ndarray  # (trials,) whether each reaches well outside the data
    is_one_clock: bool  # or each trial has its own
    is_empty: bool = False  # whether no trial holds a sample
    behavior: list[BehaviorClock] = field(default_factory=list)


@dataclass
class Samples:
    """Evenly sampled (time, channels) trials as the source holds them. `step` is None if it states none."""

    trials: list[np.ndarray]
    channel_names: list[str]
    step: float | None = None
    behavior: list[np.ndarray] | None = None
    behavior_names: list[str] = field(default_factory=list)
    labels: dict[str, list[Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)  # see `Recording`
    edges: list[np.ndarray] = field(default_factory=list)  # once cut, each trial's (time,) on the source's clock
    behavior_units: dict[str, str] = field(default_factory=dict)
    is_deconvolved: bool = False
    is_counted: bool = False  # whether the trials are spike counts in their final bins, perhaps in float16
    is_trimmed: bool = False  # whether the trials are known to hold no padding
    padded_length: int | None = None  # of a trial before its padding was cut off
    quality: list[str] | None = None  # each channel's label, such as "good" or "rejected", until channels are picked
    source_channels: list[str] = field(default_factory=list)  # see `Recording`
    clocks: dict[str, Clocks] = field(default_factory=dict)  # once cut; by the name of the file, if there are several
    frames: np.ndarray | None = None  # (time,) the source's own frame numbers in its first trial; NaN where it has none

    def add_behavior(self, names: list[str], trials: list[np.ndarray]) -> None:
        """Appends each trial's (time, k) values."""
        self.behavior_names = self.behavior_names + names
        if self.behavior is not None:
            trials = [np.hstack(pair) for pair in zip(self.behavior, trials, strict=True)]
        self.behavior = trials


def pick_channels(samples: Samples, options: Options) -> None:
    """Keeps those that `channels` and their quality leave."""
    if not (options.channels or samples.quality):
        return
    names = samples.channel_names
    picked, notes = (options if samples.quality else replace(options, quality=None)).pick(names, samples.quality)
    if picked != list(range(len(names))):
        samples.trials = [own.T[picked].T if own.flags.f_contiguous else own[:, picked] for own in samples.trials]
    samples.source_channels = samples.source_channels or (names if len(picked) < len(names) else [])
    samples.channel_names, samples.quality, samples.notes = [names[at] for at in picked], None, samples.notes + notes


def to_recording(samples: Samples, options: Options) -> Recording:
    """Picks channels, checks the values, settles the step and the head, and widens the bins."""
    pick_channels(samples, options)
    trials, names, notes = samples.trials, samples.channel_names, list(samples.notes)
    tensors = list(map(torch.from_numpy, trials)) if samples.is_counted else as_trials(trials)
    step = settle_step(samples, options.dt)
    head, size = ("poisson", None) if samples.is_counted else _choose_head(tensors, names, step, options)
    head = options.head or head
    if size:
        notes.append("taken as rates in Hz" if is_per_second(size, step) else f"taken as counts times {size:.4g}")
    if options.min_spikes:
        tensors, names = _keep_active(tensors, names, options.min_spikes, size, notes)

    factor = _steps_per_bin(step, options.bin_size)
    kept = _trials_with_a_bin(tensors, factor, step, notes)
    if samples.is_counted:
        tensors = [tensors[index] for index in kept]
    elif head != "gaussian":
        tensors = [_group(tensors[index].float(), factor).sum(1) for index in kept]
        tensors = [trial / factor for trial in tensors] if is_per_second(size, step) else tensors  # Hz stay Hz
    else:
        tensors = [_group(tensors[index].double(), factor).nanmean(1) for index in kept]
    if not any(map(count_observed, blocks(tensors))):
        raise ValueError("The data are empty: every bin is missing (NaN).")

    behavior, angles = None, _sort_out_behavior(samples, options, notes)
    if samples.behavior is not None:
        behavior = [_behavior_bins(samples.behavior[index], factor, samples) for index in kept]
    return Recording(
        trials=tensors,
        dt=float(options.bin_size or step),
        channel_names=names,
        head=head,
        behavior=behavior,
        behavior_names=samples.behavior_names,
        labels={name: [values[index] for index in kept] for name, values in samples.labels.items()},
        notes=tuple(dict.fromkeys(notes)),
        starts=tuple(float(samples.starts[index]) for index in kept) if samples.starts else (),
        onsets=tuple(float(samples.edges[index][0]) for index in kept) if samples.edges else (),
        align=options.align,
        angles=angles,
        source_channels=() if options.channels or options.quality else tuple(samples.source_channels),
        padded_length=(samples.padded_length or 0) // factor,
    )


def _choose_head(trials: list[Tensor], names: list[str], step: float, options: Options) -> tuple[str, float | None]:
    """The head's name, and what one spike adds if the `trials` are counts in other units."""
    if options.as_is and not options.head:
        return "poisson" if are_whole_counts(trials) else "gaussian", None
    head = options.head or infer_head(trials, step)
    size = spike_size(trials, step) if head == "poisson" else None
    if options.head in ("poisson", "events") and not size:
        _check_counts(trials, names, head)
    return head, size


def _sort_out_behavior(samples: Samples, options: Options, notes: list[str]) -> tuple[str, ...]:
    """Leaves out any clock that nobody asked for, and returns the names of the angles."""
    names, units = samples.behavior_names, samples.behavior_units
    if names:  # another session may have no behaviour at all
        match(options.angles or [], names, "angles")
    if samples.behavior is None:
        return ()
    for column, name in enumerate(names):
        trials = [values[:, column].astype(np.float64) for values in samples.behavior]
        units[name] = unit_of(name, units.get(name, ""), trials, options)
        if units[name] == "angle" and not is_angle(name, options.unit_of(name)):
            notes.append(f"{name} taken as an angle")
    columns = dict(zip(names, np.concatenate(samples.behavior).T, strict=True))
    for name in (name for name in names if is_angle(name, units[name]) and marks_missing(columns[name])):
        notes.append(f"-1 taken as missing in {name}")
        samples.behavior = [np.where((own == -1) & (np.array(names) == name), np.nan, own) for own in samples.behavior]
        columns[name] = np.where(columns[name] == -1, np.nan, columns[name])
    asked = [name for name in names if any(matches(pattern, name) for pattern in options.behavior_patterns)]
    if clocks := [name for name in names if name not in asked and _is_clock(name, columns[name])]:
        notes.append(f"left out the timestamps {listed(clocks, 3)}")
        kept = [name not in clocks for name in names]
        samples.behavior = [own[:, kept] for own in samples.behavior] if any(kept) else None
        samples.behavior_names = names = [name for name in names if name not in clocks]
    return tuple(name for name in names if units[name] == "angle" or angle_range(columns[name], name, units[name]))


def _is_clock(name: str, values: np.ndarray) -> bool:
    """Whether (n,) values rise evenly, and are named like time or count from 1970."""
    if len(values := values[np.isfinite(values)]) < 10 or not (has_role(name, "clock") or values.min() > 1e9):
        return False
    step = np.median(steps := np.diff(values))
    return bool(step > 0 and np.mean(np.abs(steps - step) < 0.6 * step) > 0.8)


def _check_counts(trials: list[Tensor], names: list[str], head: str) -> None:
    for index, trial in enumerate(trials):
        wrong = (is_not_count(trial) if head == "poisson" else is_negative(trial)).nonzero()
        if len(wrong):
            step, channel = wrong[0].tolist()
            value = trial[step, channel].item()
            needs = "Poisson head needs counts" if head == "poisson" else "events head needs values of 0 or more"
            raise ValueError(
                f"The {needs}, but {names[channel]} has the "
                f"{'negative' if value < 0 else 'fractional'} value {value:.10g} in bin {step} of trial "
                f"{index}; pick other `channels`, or set `head` to 'gaussian'. For calcium, set `deconvolve` if it "
                "is fluorescence, or `head` to 'events' if it is deconvolved."
            )


def _keep_active(
    trials: list[Tensor], names: list[str], min_spikes: int, size: float | None, notes: list[str]
) -> tuple[list[Tensor], list[str]]:
    if not (size or are_whole_counts(trials)):
        raise ValueError("`min_spikes` needs counts, but the data are continuous; pick by `channels`.")
    totals = torch.stack([part.nansum(0, dtype=torch.float64) for part in blocks(trials)]).sum(0)
    totals = (totals / (size or 1)).round()
    active = (totals >= min_spikes).nonzero()[:, 0].tolist()
    if not active:
        raise ValueError(f"No channel has {min_spikes} spikes (the most is {totals.max():.0f}); lower `min_spikes`.")
    if len(active) < len(names):
        notes.append(f"dropped {counted(len(names) - len(active), 'channel')} under {counted(min_spikes, 'spike')}")
    return [trial[:, active] for trial in trials] if len(active) < len(names) else trials, [
        names[index] for index in active
    ]


def settle_step(samples: Samples, given: float | None) -> float:
    """The seconds between samples, from what the source states and what the user has `given`."""
    if (stated := samples.step) is None:
        doubt = _doubt_of_samples(samples)
        if given is None:
            raise ValueError(doubt or "The data do not state their time step; give `dt`, the seconds between samples.")
        if doubt:
            warnings.warn(doubt, stacklevel=2)
        return given
    if given is not None and not math.isclose(stated, given, rel_tol=1e-3):
        raise ValueError(
            f"`dt` is {duration(given)} but the data's own step is {duration(stated)}; leave `dt` out, and "
            "use `bin_size` for wider bins (or `time_unit` if a time column is not in seconds)."
        )
    return given or stated


def _doubt_of_samples(samples: Samples) -> str | None:
    for trial in samples.trials[:1]:
        for name, values in zip(samples.channel_names, trial[:200].T, strict=True):
            if len(values) >= 10 and rises_like_spikes(values[values == values]):
                return (
                    f"{name} rises at irregular steps, as spike times do. For spike times give `bin_size` and no "
                    "`dt`, with one list or column a unit, or with `time_column` and `unit_column`; only samples "
                    "take `dt`."
                )
    return None


def are_counts(values: np.ndarray) -> bool:
    return not ((values < 0) | (np.floor(values) < values)).any()


def _steps_per_bin(step: float, bin_size: float | None) -> int:
    if bin_size is None:
        return 1
    ratio = bin_size / step
    if not math.isclose(ratio, round(ratio), rel_tol=1e-5):
        nearest = sorted({max(1, math.floor(ratio)), math.ceil(ratio)})
        raise ValueError(
            f"`bin_size` {bin_size:g} s is not a multiple of the data's step of {step:.6g} s; "
            f"the nearest that are: {listed(f'{factor * step:.6g}' for factor in nearest)}."
        )
    return round(ratio)


def _trials_with_a_bin(trials: list[Tensor], factor: int, step: float, notes: list[str]) -> list[int]:
    kept = [index for index, trial in enumerate(trials) if len(trial) >= factor]
    if not kept:
        longest = duration(step * max(map(len, trials)))
        raise ValueError(f"`bin_size` is longer than the longest trial ({longest}); it is in seconds.")
    notes += dropped_notes(len(trials) - len(kept), sum(len(trials[index]) % factor > 0 for index in kept))
    return kept


def dropped_notes(short_trials: int, partial_bins: int) -> list[str]:
    """The notices for what did not fill a bin."""
    notes = [f"dropped {counted(short_trials, 'trial')} shorter than a bin"] if short_trials else []
    return notes + ([f"dropped a partial last bin in {counted(partial_bins, 'trial')}"] if partial_bins else [])


def _group(trial: Tensor, factor: int) -> Tensor:
    """(time, channels) to (bins, factor, channels), without a partial last bin."""
    bins = len(trial) // factor
    return trial[: bins * factor].reshape(bins, factor, trial.shape[1])


def _behavior_bins(values: np.ndarray, factor: int, samples: Samples) -> Tensor:
    names = samples.behavior_names
    infinite = np.isinf(values).any(0)
    if infinite.any():
        raise ValueError(
            f"The behaviour {names[infinite.argmax()]} has an infinite value; "
            "write NaN for a missing value, or pick other `behavior`."
        )
    values = values.astype(np.float64)
    if factor == 1:
        return torch.from_numpy(values)

    def means(column: np.ndarray) -> np.ndarray:
        return _group(torch.from_numpy(column)[:, None], factor).nanmean(1)[:, 0].numpy()

    columns = zip(values.T, names, strict=True)
    averaged = [average(column, name, samples.behavior_units.get(name, ""), means) for column, name in columns]
    return torch.from_numpy(np.column_stack(averaged))
