"""The audit that every recording gets once it is cut, whatever its source."""

import warnings
from collections.abc import Iterator

import numpy as np

from torch_hsde.data.angles import warn_if_it_wraps
from torch_hsde.data.channels import are_unnamed
from torch_hsde.data.clock import merge
from torch_hsde.data.names import counted, has_role, listed
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import has_trials_for_channels
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Clocks, Samples
from torch_hsde.data.silence import describe_silence


def audit_clocks(samples: Samples, options: Options) -> None:
    """Holds the trials and the behaviour against the data's clock."""
    for file, clocks in samples.clocks.items():
        for doubt in filter(None, (_outside_the_data(clocks), _crowded(clocks, options), *_behavior_clocks(clocks))):
            warnings.warn(f"{file}: {doubt}" if file else doubt, stacklevel=4)


def audit(recording: Recording, samples: Samples, options: Options) -> None:
    """Warns where the `recording`, which was made of those `samples`, is unlikely to be what the user means."""
    silence = describe_silence(recording.stored, recording.dt, may_be_padded=not samples.is_trimmed)
    is_bare_array = not options.axes and options.trials is None and are_unnamed(recording.channel_names)
    if silence and is_bare_array and has_trials_for_channels(recording.stored):  # its reader has named that cause
        silence = None
    for doubt in filter(None, (silence, *_spellings(recording))):
        warnings.warn(doubt, stacklevel=4)
    if recording.behavior and options.angles != []:
        for name, values in zip(recording.behavior_names, np.concatenate(recording.behavior).T, strict=True):
            if name not in recording.angles:
                warn_if_it_wraps(values, name)


def _outside_the_data(clocks: Clocks) -> str | None:
    if clocks.is_empty:
        raise ValueError(
            f"The data are empty: no trial holds a sample, and the samples run from {clocks.span[0]:.10g} to "
            f"{clocks.span[1]:.10g} s; `trials` and `window` are in seconds, on that clock."
        )
    if not len(outside := np.flatnonzero(clocks.outside)):
        return None
    return (
        f"The data run from {clocks.span[0]:.10g} to {clocks.span[1]:.10g} s, so bins well outside that or in a long "
        f"pause are taken as missing in {counted(len(outside), 'trial')} ({listed(outside, 4)}). If the recording did "
        "not stop, check the clock: times may be in milliseconds or frames, or those of the spikes start anew in each "
        "trial."
    )


def _crowded(clocks: Clocks, options: Options) -> str | None:
    """Trials that share a time, or a sliver of the data. This needs no names of columns."""
    events = (clocks.bounds[:, 0] - (options.window or (0,))[0]).round(6) + 0.0
    if len(events) < 4 or not (clocks.is_one_clock or options.align):
        return None
    name = options.align or "The trials' time"
    # A few trials may crowd by chance. A train of stimuli may overlap too, but is in order.
    if clocks.is_one_clock and len(events) >= 8 and (np.diff(events) <= 0).any():
        stretches = merge(clocks.bounds, -1e-6)
        if len(stretches) <= len(events) / 2 and np.abs(events).max() < np.ptp(clocks.span) * min(3 / len(events), 0.2):
            return (
                f"{name} lies between {events.min():.6g} and {events.max():.6g} s throughout, so the trials overlap "
                f"in a sliver of the data, which run to {clocks.span[1]:.6g} s. If it counts from each trial's start, "
                "add those starts to it, or give them in seconds as a column named start."
            )
    times, uses = np.unique(events, return_counts=True)
    time, count = times[uses.argmax()], uses.max()
    is_odd = count >= 2 if time == times[0] <= 0 else clocks.is_one_clock and count >= max(3, len(events) / 20)
    if is_odd and np.sum(uses == 1) > max(1, (len(events) - count) / 2):
        return (
            f"{name} is {time:.10g} s in {count:,} trials ({listed(np.flatnonzero(events == time), 4)}), and differs "
            "in the others. If that stands for an event that never came, write NaN, and those trials are dropped."
        )
    return None


def _behavior_clocks(clocks: Clocks) -> Iterator[str]:
    """A source's own behaviour often covers only a part of it, whereas a table was given for these trials."""
    bounds, length = clocks.bounds[~clocks.outside].clip(*clocks.span), np.ptp(clocks.span)
    for name, clock, (first, last), count, has_values in clocks.behavior:
        if clock and not has_values:
            raise ValueError(
                f"`behavior`: {name} runs from {first:.10g} to {last:.10g} s, and has no value in any trial; its "
                "times must be on the recording's clock, in seconds or named like time_ms."
            )
        in_frames, is_slow = has_role(clock, "frame"), last - first >= count - 1
        is_long = last - first > length * (1.5 if in_frames else 10 if is_slow else np.inf)
        is_short = clock and np.diff(bounds.clip(first, last)).sum() < 0.7 * np.diff(bounds).sum()
        if clocks.is_one_clock and (is_long or is_short):
            yield (
                f"The behaviour {name} runs from {first:.6g} to {last:.6g} s, but the data from "
                f"{clocks.span[0]:.6g} to {clocks.span[1]:.6g} s. "
                + (
                    "Check `frame_rate`"
                    if in_frames
                    else "Check its clock, which is in seconds unless named like time_ms"
                )
                + ("." if is_long else "; if that is right, it is missing in many bins, which `trials` can leave out.")
            )


def _spellings(recording: Recording) -> Iterator[str]:
    """A single letter's case may well mean something."""
    for name, values in recording.labels.items():
        alike: dict[str, list[str]] = {}
        for word in dict.fromkeys(value for value in values if isinstance(value, str) and len(value.strip()) > 1):
            alike.setdefault(word.strip().casefold(), []).append(word)
        if twins := [" and ".join(map(repr, words)) for words in alike.values() if len(words) > 1]:
            yield (
                f"The label {name!r} has values that differ only in letter case or spaces ({listed(twins, 3)}), and "
                "count as different conditions. If they are one, spell them alike."
            )
