"""What a reader hands over: arrays, series or spikes, with their names and tables, before anything is cut.

A source comes in segments: one for a whole session, or one a trial. All times are seconds on the source's clock.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, nan
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from torch_hsde.data.clock import Indices, Intervals, Mask, Times, lengths_of, merge, position, slack
from torch_hsde.data.columns import Columns
from torch_hsde.data.kinds import are_numbers, are_real, never_falls
from torch_hsde.data.names import counted, joined_by_name, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.silence import SHORT_SILENCE

Values = NDArray  # (time, columns), or (time,) for one column
Chunk = tuple[Times, Indices]  # rising (spikes,) times, and each spike's unit as a position among the names
Observed = Sequence[Intervals | None]  # for each unit, when it was recorded, if the source states that
Span = tuple[float, float]
Labels = dict[str, list]  # one value a trial

_ALL = slice(None)


@dataclass
class Series:
    """Samples at `timestamps` or, without those, every `step` from `start`. They may stay on disk until needed."""

    name: str
    columns: list[str]
    length: int
    read: Callable[[slice, list[int]], Values]  # the values in some rows of some columns
    timestamps: Times | None = None
    start: float = 0.0
    step: float = 1.0
    unit: str = ""
    invalid: Intervals | None = None  # in which the recording is bad
    places: Indices | None = None  # once `timestamps` are on a `Grid`, their numbers on it
    jitter: float = 0.0  # likewise

    @classmethod
    def of(cls, name: str, columns: list[str], values: Values, **clock: Any) -> Self:
        """From (time,) or (time, columns) values in memory."""
        if not are_real(values) or not values.size:
            raise ValueError(f"{name} is empty, or holds no real numbers.")
        block = values.reshape(len(values), -1)
        return cls(name, columns, len(block), lambda rows, picked: block[rows, picked], **clock)

    def values(self, rows: slice = _ALL, columns: list[int] | None = None) -> Values:
        """In float64. The `rows` end at `length`, though more may be stored."""
        rows = slice(*rows.indices(self.length))
        return np.asarray(self.read(rows, columns or list(range(len(self.columns)))), float)

    def times(self, rows: slice = _ALL) -> Times:
        if self.timestamps is None:
            return self.start + np.arange(*rows.indices(self.length)) * self.step
        return self.timestamps[rows]

    @property
    def span(self) -> Span:
        return self.times(slice(1))[0], self.times(slice(-1, None))[0]

    def first_from(self, time: float) -> int:
        """The first sample that is not before `time`."""
        if self.timestamps is None:
            return int(np.clip(-np.floor(position(self.start, time, self.step)), 0, self.length))
        return int(self.timestamps.searchsorted(time - slack(time)))

    def without_bad_times(self, options: Options) -> Self:
        """Leaves out the samples whose timestamp is missing, or out of line with both its neighbours."""
        if (times := self.timestamps) is None:
            return self
        kept = np.flatnonzero(np.isfinite(times))
        neighbours = np.r_[-inf, times[kept], inf]
        before, after = neighbours[:-2], neighbours[2:]
        kept = kept[(before > after) | (times[kept].clip(before, after) == times[kept])]
        if len(times) != self.length or not len(kept) or not never_falls(times[kept]):
            raise ValueError(
                f"The timestamps of {self.name} do not rise, or are not one for each row of its data; "
                "pick another `variable` or other `behavior`."
            )
        if len(kept) == self.length:
            return self
        options.notes.append(
            f"left out {counted(self.length - len(kept), 'sample')} of {self.name} with a bad timestamp"
        )

        def read(rows: slice, columns: list[int]) -> Values:
            wanted = kept[rows]
            return self.read(slice(wanted[0], wanted[-1] + 1), columns)[wanted - wanted[0]]

        return replace(self, length=len(kept), read=read, timestamps=times[kept])


@dataclass
class Spikes:
    """The spikes of one segment.

    Attributes:
        chunks: Gives them a piece at a time, so that a long sorting need not fit into memory.
        observed: Empty if the source says nothing of it.
        invalid: When the recording is bad.
        count: The number of spikes.
        stretches: The (n, 2) intervals in which they come without a pause.
    """

    chunks: Callable[[], Iterable[Chunk]]
    observed: Observed = ()
    invalid: Intervals | None = None

    def __post_init__(self) -> None:
        stretches, self.count = [np.empty((0, 2))], 0
        for times, _ in self.chunks():
            if len(times):
                pauses = np.flatnonzero(np.diff(times) > SHORT_SILENCE)
                stretches.append(np.c_[times[np.r_[0, pauses + 1]], times[np.r_[pauses, -1]]])
                self.count += len(times)
        self.stretches = merge(np.concatenate(stretches), SHORT_SILENCE)

    @classmethod
    def of_rows(cls, times: Times, units: Indices, observed: Observed = ()) -> Self:
        """From (spikes,) seconds and units, in any order."""
        chunk = in_order(times, units)
        return cls(lambda: [chunk], observed)

    @classmethod
    def of(cls, trains: Mapping[str, ArrayLike], ticks: float | None, observed: Observed = ()) -> Self:
        """From each unit's times, of which that many `ticks` make a second."""
        seconds = [as_seconds(train, name, ticks) for name, train in trains.items()]
        return cls.of_rows(np.concatenate(seconds), np.arange(len(trains)).repeat(lengths_of(seconds)), observed)

    @property
    def stated_span(self) -> Span | None:
        """From the first time at which a unit was observed to the last, if that is known of them all."""
        stated = [intervals for intervals in self.observed if intervals is not None]
        if len(stated) < len(self.observed) or not any(map(len, stated)):
            return None
        return span_of(np.concatenate(stated))

    @property
    def span(self) -> Span:
        return self.stated_span or span_of(self.stretches)


@dataclass
class Clocks:
    """How trials lie on their source's clock. Cutting follows this, and the audit judges it."""

    bounds: Intervals  # (trials, 2) starts and stops
    segments: Indices  # (trials,) the one that each is cut from
    lengths: NDArray  # (trials,) in whole bins, as floats, since a wrong clock may give more than an integer holds
    span: Span  # of the data, or of their first segment
    outside: Mask  # (trials,) whether each reaches well outside the data


@dataclass
class Samples:
    """A source's contents. A reader gives `trials`, `series` or `spikes`; after cutting there are only `trials`."""

    trials: list[Values]  # each (time, channels)
    channel_names: list[str]
    step: float = 0.0  # of the samples; 0 if the source states none
    series: Sequence[Series] = ()  # one a segment; any `behavior_names` are their last columns
    spikes: Sequence[Spikes] = ()  # one a segment
    times: Sequence[Times] = ()  # for each of the `trials`, the (time,) times of its samples, if stated
    clock: str = "time"  # the name of those
    frames: NDArray | None = None  # (time,) the source's own frame numbers in its first trial; NaN where it has none
    quality: list[str] | None = None  # each channel's label, such as "good" or "rejected"
    channel_table: dict[str, Any] = field(default_factory=dict)  # columns that may hold that label, and the area
    labels: Labels = field(default_factory=dict)  # one value a segment, and after cutting one a trial
    tables: dict[str, Columns] = field(default_factory=dict)  # by name; the one called "trials" is the default
    behavior: list[Values] = field(default_factory=list)  # for each of the `trials`, (time, k) values
    behavior_names: list[str] = field(default_factory=list)
    timed_behavior: list[list[Series]] = field(default_factory=list)  # with times of its own: one series a segment
    notes: list[str] = field(default_factory=list)

    # What cutting finds out.
    source_channels: Sequence[str] = ()  # all of them, once channels have been picked
    starts: Sequence[float] = ()  # see `Recording`
    edges: list[Times] = field(default_factory=list)  # each trial's (time,) left edges of its bins
    is_one_clock: bool = False  # whether all trials were cut from one segment
    circles: dict[str, Span | None] = field(default_factory=dict)  # by behaviour, the ends of an angle's
    is_counted: bool = False  # whether the trials are spike counts in their final bins, perhaps in float16
    is_trimmed: bool = False  # whether the trials are known to hold no padding
    padded_length: int = 0  # of a trial before its padding was cut off

    def add_behavior(self, names: list[str], trials: list[Values]) -> None:
        """Appends each trial's (time, k) values."""
        self.behavior_names = self.behavior_names + names
        self.behavior = list(map(np.hstack, zip(self.behavior, trials, strict=True))) if self.behavior else trials

    def note(self, text: str) -> None:
        """Adds to the printed line."""
        self.notes.append(text)

    def keep_labels(self, rows: Indices) -> None:
        self.labels = {name: [values[row] for row in rows] for name, values in self.labels.items()}


def to_numpy(data: Any, options: Options) -> NDArray | list:
    """An array, or nested lists of arrays. Plain lists of numbers stay lists until their meaning is known."""
    if isinstance(data, torch.Tensor):
        return (data.float() if data.dtype == torch.bfloat16 else data).to_dense().numpy(force=True)
    if isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.dtype == object and data.ndim):
        entries = (nan if entry is None else entry for entry in data)
        return [entry if np.isscalar(entry) else to_numpy(entry, options) for entry in entries]
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(float), nan)
    if hasattr(data, "toarray"):
        options.check_size(max(data.shape), min(data.shape), data.dtype.itemsize, "pass a part of the sparse matrix")
        return data.toarray()
    if not hasattr(data, "__array__"):
        raise ValueError(f"Cannot read the type {type(data).__name__}; pass a path, an array, a list or a DataFrame.")
    return np.asarray(data)


def of_arrays(trials: list[Values], names: Iterable[object] = ()) -> Samples:
    """From (time, channels) trials. The channels are numbered, unless there is one of the `names` for each."""
    return Samples(trials, unique_or(names, numbered("channel", trials[0].shape[1])))


def of_series(segments: list[Series]) -> Samples:
    """From one series a segment. They must agree in their columns and their step."""
    return join([Samples([], series.columns, series.step, series=[series]) for series in segments])


def join(sources: list[Samples], files: Sequence[str] = ()) -> Samples:
    """The first of the `sources`, with the segments of the others appended, and the labels that all have."""
    first, names = sources[0], files or numbered("item", len(sources))
    for name, other in zip(names[1:], sources[1:], strict=True):
        for attribute in ("channel_names", "behavior_names", "step"):
            if getattr(other, attribute) != getattr(first, attribute):
                raise ValueError(
                    f"{name} and {names[0]} differ in their {attribute.removesuffix('_names')}s, "
                    "so they are not trials of one recording; read them one by one."
                )
        first.tables = {}  # they describe one segment
    first.labels = joined_by_name([source.labels for source in sources])
    for attribute in ("trials", "series", "spikes", "times", "behavior", "starts", "edges"):
        setattr(first, attribute, [value for source in sources for value in getattr(source, attribute)])
    return first


def pool(segments: Sequence[Series]) -> Series:
    """One series of `segments` that follow each other on one clock."""
    if len(segments) == 1:
        return segments[0]
    segments = sorted(segments, key=lambda series: series.span)
    first, times = segments[0], np.concatenate([series.times() for series in segments])
    if (np.diff(times) <= 0).any():
        raise ask_for_one_clock(len(segments))
    values = np.concatenate([series.values() for series in segments])
    return Series.of(first.name, first.columns, values, timestamps=times, unit=first.unit)


def ask_for_one_clock(num_segments: int) -> ValueError:
    return ValueError(
        f"The data are already {num_segments} trials, each on a clock of its own, so a table of times does not "
        "apply; leave it out, or cut each trial with `window`."
    )


def in_order(times: Times, units: Indices) -> Chunk:
    order = _ALL if never_falls(times) else times.argsort(kind="stable")
    return times[order], units[order]


def as_seconds(times: ArrayLike, name: str, ticks_per_second: float | None) -> Times:
    """Spike times, checked, in float64 seconds."""
    times = np.ravel(times)
    if not are_numbers(times) or not np.isfinite(times).all():
        raise ValueError(f"The spike times of {name} hold NaN, infinite or other values that are no times.")
    seconds = times.astype(float)
    if times.dtype == np.float32:
        # The float32 nearest to a bin edge may lie half a step below it.
        seconds += np.spacing(abs(times)) / 2
    return seconds / (ticks_per_second or 1.0)


def span_of(times: Times | Intervals) -> Span:
    return times.min(initial=inf), times.max(initial=-inf)


def as_labels(columns: Columns) -> Labels:
    """Python's own values, with dates and durations as text."""
    return {
        name: (values.astype(str) if values.dtype.kind in "mM" else values).tolist() for name, values in columns.items()
    }


def as_list(source: object) -> list:
    """The objects of a source that may be one, or a list of several."""
    return list(source) if isinstance(source, list | tuple) else [source]


def column_names(name: str, count: int) -> list[str]:
    return numbered(name, count) if count > 1 else [name]
