"""The trial table's columns as impulses: which hold times, and in which bins their events fall."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np

from torch_hsde.data.cutting.binning import slack
from torch_hsde.data.names import counted
from torch_hsde.data.recording import Recording
from torch_hsde.data.tables.roles import has_role, ticks_per_second


def label_text(value: Any) -> str:
    """A label's value as text that is the same for 1 and 1.0; empty for a missing one."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else str(value).removesuffix(".0") if value % 1 == 0 else f"{value:.7g}"
    return "" if value is None else str(value)


def _as_time(value: Any) -> float:
    """NaN unless it is a number. One word such as "missed" makes text of a whole column."""
    try:
        return math.nan if isinstance(value, bool | np.bool_) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _filled(recording: Recording, name: str) -> int:
    """The number of trials that have a value in this column."""
    return sum(map(bool, map(label_text, recording.labels[name])))


def _event_bins(recording: Recording, name: str) -> np.ndarray:
    """(trials,) the bin of each trial's event, which may lie outside it; NaN where there is none."""
    times = np.array(list(map(_as_time, recording.labels[name]))) / (ticks_per_second(name) or 1.0)
    first = np.array(recording.onsets or [own[0] for own in recording.times])
    return np.floor((times + slack(times) - first) / recording.dt + 1e-6)


def _lies_inside(recording: Recording, bins: np.ndarray) -> np.ndarray:
    return (bins >= 0) & (bins < [len(trial) for trial in recording.stored])


def is_event(recording: Recording, name: str) -> bool:
    """Whether a column holds times. Where trials share a clock, a few repeated numbers are taken for a label."""
    inside = _lies_inside(recording, _event_bins(recording, name))
    if not inside.any():
        return False
    distinct = len({value for value, ok in zip(recording.labels[name], inside, strict=True) if ok})
    if has_role(name, "time") or has_role(name, "start") or ticks_per_second(name) or name == recording.align:
        return True
    return bool(2 * inside.sum() >= _filled(recording, name) and 2 * distinct > inside.sum())


def alignment_bins(recording: Recording) -> list[int]:
    """Each trial's bin at time 0, or else its first."""
    bins = np.floor(-np.array([times[0] for times in recording.times]) / recording.dt + 1e-6)
    return np.where(_lies_inside(recording, bins), bins, 0).astype(int).tolist()


def events_inside(recording: Recording, name: str) -> list[tuple[int, int]]:
    """Each trial that holds the event, and its bin."""
    bins = _event_bins(recording, name)
    inside = _lies_inside(recording, bins)
    if early := int((bins < 0).sum()):
        warnings.warn(
            f"In {counted(early, 'trial')}, {name} comes before the first bin, and is left out. Check that its times "
            "are seconds on the recording's clock, or start the `window` earlier.",
            stacklevel=4,
        )
    elif _filled(recording, name) and not inside.any():
        warnings.warn(
            f"No value of {name} is a time within its trial, so this input never acts here. Check that they are "
            "seconds on the recording's clock, or end the `window` later.",
            stacklevel=4,
        )
    return [(int(trial), int(bins[trial])) for trial in np.flatnonzero(inside)]
