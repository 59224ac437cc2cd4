"""The audit that every recording gets, whatever its source: of its clocks as it is cut, and then of its values."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.channels import are_unnamed
from torch_hsde.data.clock import merge
from torch_hsde.data.names import counted, has_role, listed
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import has_trials_for_channels
from torch_hsde.data.recording import Recording
from torch_hsde.data.samples import Clocks, Samples, Series
from torch_hsde.data.silence import describe_silence


def audit(recording: Recording, samples: Samples, options: Options) -> None:
    """Warns where the `recording`, which was made of those `samples`, is unlikely to be what the user means."""
    silence = describe_silence(recording.stored, recording.dt, may_be_padded=not samples.is_trimmed)
    is_bare_array = not options.axes and options.trials is None and are_unnamed(recording.channel_names)
    # Where the axes look swapped, the array's reader has named that cause already.
    if silence and not (is_bare_array and has_trials_for_channels(recording.stored)):
        warn(silence)
    for name, values in recording.labels.items():
        _warn_of_spellings(values, name)


def warn_if_outside(clocks: Clocks, options: Options) -> None:
    """Holds the trials against the data's clock."""
    if len(outside := np.flatnonzero(clocks.outside)):
        warn(
            f"{options.file}The data run from {clocks.span[0]:.10g} to {clocks.span[1]:.10g} s, so bins well outside "
            f"that or in a long pause are taken as missing in {counted(len(outside), 'trial')} ({listed(outside, 4)}). "
            "If the recording did not stop, check the clock: times may be in milliseconds or frames, or those of the "
            "spikes start anew in each trial."
        )


def warn_if_crowded(clocks: Clocks, is_one_clock: bool, options: Options) -> None:
    """Trials that share a time, or a sliver of the data. This needs no names of columns."""
    lead = options.window[0] if options.window else 0
    events = (clocks.bounds[:, 0] - lead).round(6) + 0.0  # which turns -0 into 0
    count, name = len(events), options.align or "The trials' time"
    if count < 4:
        return
    # A few trials may crowd by chance. A train of stimuli may overlap too, but is in order.
    are_disordered = is_one_clock and count >= 8 and min(np.diff(events)) <= 0
    are_early = max(abs(events)) < np.ptp(clocks.span) * min(3 / count, 0.2)
    if are_disordered and are_early and len(merge(clocks.bounds, -1e-6)) <= count / 2:
        warn(
            f"{options.file}{name} lies between {events.min():.6g} and {events.max():.6g} s throughout, so the trials "
            f"overlap in a sliver of the data, which run to {clocks.span[1]:.6g} s. If it counts from each trial's "
            "start, add those starts to it, or give them in seconds as a column named start."
        )
        return
    times, uses = np.unique(events, return_counts=True)
    time, shared = times[uses.argmax()], max(uses)
    is_odd = shared >= 2 if time == times[0] <= 0 else is_one_clock and shared >= max(3, count / 20)
    if is_odd and sum(uses == 1) > max(1, (count - shared) / 2):
        warn(
            f"{options.file}{name} is {time:.10g} s in {shared:,} trials ({listed(np.flatnonzero(events == time), 4)}),"
            " and differs in the others. If that stands for an event that never came, write NaN, and those trials are "
            "dropped."
        )


def audit_behavior_clock(series: Series, time_column: str, clocks: Clocks, options: Options) -> None:
    """A source's own behaviour often covers only a part of it, unlike a table with a `time_column` for these trials."""
    (first, last), length = series.span, np.ptp(clocks.span)
    bounds = clocks.bounds[~clocks.outside].clip(*clocks.span)
    in_frames, is_slow = has_role(time_column, "frame"), last - first >= series.length - 1
    is_long = last - first > length * (1.5 if in_frames else 10 if is_slow else np.inf)
    is_short = time_column and np.diff(bounds.clip(first, last)).sum() < 0.7 * np.diff(bounds).sum()
    if is_long or is_short:
        advice = "Check `frame_rate`" if in_frames else "Check its clock, which is in seconds unless named like time_ms"
        ending = "." if is_long else "; if that is right, it is missing in many bins, which `trials` can leave out."
        warn(
            f"{options.file}The behaviour {series.name} runs from {first:.6g} to {last:.6g} s, but the data from "
            f"{clocks.span[0]:.6g} to {clocks.span[1]:.6g} s. {advice}{ending}"
        )


def _warn_of_spellings(values: Iterable[object], name: str) -> None:
    """Of the label of that `name`. A single letter's case may well mean something."""
    spellings = defaultdict(list)
    for word in dict.fromkeys(value for value in values if isinstance(value, str) and len(value.strip()) > 1):
        spellings[word.strip().casefold()].append(repr(word))
    if twins := [" and ".join(words) for words in spellings.values() if len(words) > 1]:
        warn(
            f"The label {name!r} has values that differ only in letter case or spaces ({listed(twins, 3)}), and "
            "count as different conditions. If they are one, spell them alike."
        )
