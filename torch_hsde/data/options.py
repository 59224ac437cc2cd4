"""The options of `read`, checked once and handed to the readers."""

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np
import torch

from torch_hsde._utils.memory import require_memory
from torch_hsde.data.names import counted, listed, match, matches

_TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}
_FOR_EVERY_SOURCE = (
    "dt",
    "bin_size",
    "head",
    "channels",
    "min_spikes",
    "max_gigabytes",
    "trials",
    "align",
    "window",
    "deconvolve",
    "decay",
    "angles",
    "lengths",
    "as_is",
)
_FOR_SIDE_TABLES = ("decimal", "encoding", "frame_rate")
_LONGEST_DECAY = 30.0  # seconds; no indicator is so slow
_DERIVED = ("behavior_tables", "behavior_patterns", "first_date", "frames", "grades")
REJECTED = {"noise", "rejected"}


@dataclass
class Options:
    """See `read` for their meanings. Readers get `trials` as columns by name, or as the name of a table."""

    dt: float | None
    bin_size: float | None
    head: str | None
    channels: list[str] | None
    min_spikes: int
    variable: str | None
    axes: str | None
    split: str | None
    align: str | None
    window: tuple[float, float] | None
    time_column: str | None
    trial_column: str | None
    unit_column: str | None
    time_unit: str | None
    sample_rate: float | None
    header: bool | None
    decimal: str | None
    encoding: str | None
    max_gigabytes: float
    quality: str | list[str] | None
    deconvolve: bool
    decay: float | None
    angles: list[str] | None = None
    frame_rate: float | None = None
    lengths: Any = None
    as_is: bool = False
    trials: Any = None
    behavior_patterns: list[str] = field(default_factory=list)  # all that were given, for the source or a table
    behavior: list[str] | None = None
    behavior_tables: list[dict[str, np.ndarray]] = field(default_factory=list)  # each with time as its first column
    first_date: np.datetime64 | None = None  # time 0, where the source's clock is dates
    frames: np.ndarray | None = None  # (2, n) the source's own frame numbers and their times, for `trials`
    grades: dict[str, str] = field(default_factory=dict)  # the quality of a table's columns, where it states that

    def __post_init__(self) -> None:
        for name in ("dt", "bin_size", "sample_rate", "max_gigabytes", "decay", "frame_rate"):
            value = getattr(self, name)
            if value is None:
                continue
            if not (_is_finite(value) and value > 0):
                raise ValueError(f"`{name}` must be a positive number, not {value!r}.")
            # By way of its digits, so that a float32 0.02 stays 0.02.
            setattr(self, name, float(str(value)) if isinstance(value, np.float32) else float(value))
        if not (_is_finite(self.min_spikes) and self.min_spikes >= 0):
            raise ValueError(f"`min_spikes` must be 0 or more, not {self.min_spikes!r}.")
        self._choose("head", "poisson", "gaussian", "events")
        if not isinstance(self.deconvolve, bool | np.bool_):
            raise ValueError(f"`deconvolve` must be True or False, not {self.deconvolve!r}; `decay` takes the seconds.")
        if self.decay is not None and not self.deconvolve:
            raise ValueError("`decay` serves the deconvolution; set `deconvolve` too, or leave it out.")
        if self.decay is not None and self.decay > _LONGEST_DECAY:
            raise ValueError(f"`decay` is in seconds: for {self.decay:g} ms, give {self.decay / 1000:g}.")
        if self.deconvolve and self.head == "poisson":
            raise ValueError("`deconvolve` gives events, which are not counts; leave `head` out.")
        self.head = self.head or ("events" if self.deconvolve else None)
        self._choose("split", "train", "eval", "valid", "test")
        self._choose("time_unit", *_TICKS_PER_SECOND)
        self._choose("decimal", ".", ",")
        self.channels, self.angles = _as_patterns(self.channels), _as_patterns(self.angles)
        self.quality = _as_patterns(self.quality) or None
        if self.channels == []:
            raise ValueError("`channels` is empty; give at least one pattern, or leave it out.")
        if self.time_unit and self.sample_rate:
            raise ValueError("`time_unit` and `sample_rate` both give the unit of time; keep one.")
        if self.window is not None:
            edges = list(self.window) if hasattr(self.window, "__len__") else []
            if len(edges) != 2 or not all(map(_is_finite, edges)) or edges[0] >= edges[1]:
                raise ValueError(f"`window` must be (start, stop) in seconds, rising, not {self.window!r}.")
            self.window = (float(edges[0]), float(edges[1]))

    @property
    def ticks_per_second(self) -> float | None:
        return _TICKS_PER_SECOND[self.time_unit] if self.time_unit else self.sample_rate

    @property
    def need_a_clock(self) -> bool:
        return self.trials is not None or bool(self.align or self.window or self.behavior_tables)

    def accept(self, source: str, *names: str) -> None:
        """Refuses an option that would have no effect on this kind of source."""
        names += _FOR_SIDE_TABLES if self.behavior_tables or isinstance(self.trials, dict) else ()
        if self.behavior and self.behavior_tables and "behavior" not in names:
            raise ValueError(f"`behavior`: {self.behavior[0]!r} matches no numeric column of the table beside it.")
        for name in (option.name for option in fields(self)):
            if name not in _FOR_EVERY_SOURCE + _DERIVED + names and getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply to {source}; leave it out.")

    def of_quality(self, labels: list[str] | None, count: int) -> tuple[list[int], list[str]]:
        """Which of `count` channels with these labels `quality` keeps, and a note on the others."""
        if self.quality is None:
            return list(range(count)), []
        if labels is None:
            raise ValueError("`quality` needs a label for each unit, and the source has none; pick by `channels`.")
        wanted = {word.casefold() for word in self.quality}
        kept = [index for index, label in enumerate(labels) if wanted & _words(label)]
        if not kept:
            found = listed(sorted(set("|".join(labels).split("|")) - {""}))
            raise ValueError(f"No unit has the `quality` {listed(self.quality)}; the labels are: {found}.")
        return kept, [f"dropped {counted(count - len(kept), 'unit')} of other quality"] if len(kept) < count else []

    def pick(
        self, names: list[str], labels: list[str] | None, kind: str = "rejected cell"
    ) -> tuple[list[int], list[str]]:
        """Which channels to read, in their order, and notes. One that `channels` names in full is never rejected."""
        kept, notes = self.of_quality(labels, len(names))
        if labels and self.quality is None:
            grades = [label.partition("|")[0] for label in labels]  # what follows is no grade, and rejects nothing
            kept = [at for at in kept if not REJECTED & _words(grades[at]) or names[at] in (self.channels or ())]
            if not kept:
                raise ValueError("The data are empty: the source marks every channel as noise or as no cell.")
            notes += [f"dropped {counted(len(names) - len(kept), kind)}"] * (len(kept) < len(names))
        if self.channels:
            kept = [kept[index] for index in match(self.channels, [names[at] for at in kept], "channels")]
        return kept, notes

    def unit_of(self, name: str, stated: str = "") -> str:
        """Of a behaviour: "angle" for one of the `angles`, unless the source states degrees or radians."""
        is_named = any(matches(pattern, name) for pattern in self.angles or ())
        return "angle" if is_named and not stated.lower().startswith(("deg", "rad")) else stated

    def check_size(self, bins: float, channels: int, bytes_each: int, remedy: str) -> None:
        """Stops before an array over the size limit is allocated."""
        gigabytes = float(bins) * channels * bytes_each / 1e9
        if gigabytes > self.max_gigabytes:
            raise ValueError(
                f"{bins:,.0f} bins of {channels:,} channels would take {gigabytes:.3g} GB, over the limit of "
                f"{self.max_gigabytes:g} GB; {remedy}, or raise `max_gigabytes`."
            )
        require_memory(gigabytes * 1e9, torch.device("cpu"), remedy)

    def _choose(self, name: str, *choices: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not isinstance(value, str) or value.lower() not in choices:
            raise ValueError(f"`{name}` must be one of {listed(map(repr, choices))}, not {value!r}.")
        setattr(self, name, value.lower())


def _words(label: str) -> set[str]:
    return {word.strip() for word in label.casefold().split("|")}


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _as_patterns(patterns: list[str] | str | None) -> list[str] | None:
    if patterns is None:
        return None
    return [patterns] if isinstance(patterns, str) else [str(pattern) for pattern in patterns]
