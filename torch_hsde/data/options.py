"""The options of `read`: their checks, which sources they apply to, and the names and channels that they pick."""

import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parameters import check_choice, check_positive, is_number
from torch_hsde.data.names import as_text, counted, listed, picked_by, ticks_per_second, without

REJECTED = {"noise", "rejected"}
TIME_UNITS = ("time_unit", "sample_rate")

_CHOICES = {
    "head": ("poisson", "gaussian", "events"),
    "split": ("train", "eval", "valid", "test"),
    "time_unit": ("s", "ms", "us"),
    "decimal": (".", ","),
}
_FOR_SIDE_TABLES = ("decimal", "encoding", "frame_rate")
_FOR_SOME_SOURCES = (
    "variable",
    "axes",
    "split",
    "time_column",
    "trial_column",
    "unit_column",
    "header",
    "behavior",
    *TIME_UNITS,
    *_FOR_SIDE_TABLES,
)
_LONGEST_DECAY = 30.0  # seconds; no indicator is so slow


@dataclass(kw_only=True)
class ReadOptions:
    """The keywords of `read`, which says what they mean."""

    dt: float | None = None
    bin_size: float | None = None
    head: str | None = None
    deconvolve: bool = False
    decay: float | None = None
    channels: list[str] | None = None
    min_spikes: int = 0
    quality: str | list[str] | None = None
    areas: str | list[str] | None = None
    behavior: Any = None
    angles: list[str] | None = None
    frame_rate: float | None = None
    lengths: Any = None
    variable: str | None = None
    axes: str | None = None
    split: str | None = None
    trials: Any = None
    align: str | None = None
    window: tuple[float, float] | None = None
    time_column: str | None = None
    trial_column: str | None = None
    unit_column: str | list[str] | None = None
    time_unit: str | None = None
    sample_rate: float | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    as_is: bool = False
    max_gigabytes: float = 2.0
    verbose: bool = True


@dataclass
class Options(ReadOptions):
    """Those of one source, checked, with what is worked out while reading it.

    The source's reader adds what the source states, such as its sample rate, and clears what is spent.
    """

    trials: dict[str, NDArray] | str | None = None  # columns by name, or the name of a table in the source
    behavior: list[str] | None = None  # the patterns that are meant for the source
    behavior_patterns: Sequence[str] = ()  # all that were given, for the source or a table
    behavior_tables: Sequence[dict[str, NDArray]] = ()  # each with time as its first column
    first_date: np.datetime64 | None = None  # time 0, where the source's clock is dates
    frames: NDArray | None = None  # (2, n) the source's own frame numbers and their times, for `trials`
    notes: list[str] = field(default_factory=list)  # for the printed line, shared by all the source's files
    file: str = ""  # for one file of a folder, how warnings begin
    open_files: ExitStack = field(default_factory=ExitStack)  # which stay open until their series have been cut

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                setattr(self, name, _checked(name, value))
        if not (_is_finite(self.min_spikes) and self.min_spikes >= 0):
            raise ValueError(f"`min_spikes` must be 0 or more, not {self.min_spikes!r}.")
        if not isinstance(self.deconvolve, bool | np.bool_):
            raise ValueError(f"`deconvolve` must be True or False, not {self.deconvolve!r}; `decay` takes the seconds.")
        if self.deconvolve:
            if self.decay and self.decay > _LONGEST_DECAY:
                raise ValueError(f"`decay` is in seconds: for {self.decay:g} ms, give {self.decay / 1000:g}.")
            if self.head == "poisson":
                raise ValueError("`deconvolve` gives calcium transients, which are not counts; leave `head` out.")
            self.head = self.head or "events"
        elif self.decay:
            raise ValueError("`decay` serves the deconvolution; set `deconvolve` too, or leave it out.")
        if self.channels == []:
            raise ValueError("`channels` is empty; give at least one pattern, or leave it out.")
        if self.time_unit and self.sample_rate:
            raise ValueError("`time_unit` and `sample_rate` both give the unit of time; keep one.")

    @property
    def ticks_per_second(self) -> float | None:
        return ticks_per_second(self.time_unit) if self.time_unit else self.sample_rate

    @property
    def need_a_clock(self) -> bool:
        return self.trials is not None or bool(self.align or self.window or self.behavior_tables)

    def accept(self, source: str, *names: str) -> None:
        """Refuses an option that only some sources take, unless it is among the `names` that this `source` takes."""
        if self.behavior and self.behavior_tables and "behavior" not in names:
            raise ValueError(f"`behavior`: {self.behavior[0]!r} matches no numeric column of the table beside it.")
        if self.behavior_tables or isinstance(self.trials, dict):
            names += _FOR_SIDE_TABLES
        for name in _FOR_SOME_SOURCES:
            if name not in names and getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply to {source}; leave it out.")

    def matching(self, option: str, names: Iterable[str]) -> list[str]:
        """The `names` that the patterns of an `option` pick, in the patterns' order; none if it was not given."""
        return picked_by(_as_patterns(getattr(self, option) or ()), dict.fromkeys(names), option)

    def pick(self, names: list[str], labels: list[str] | None) -> list[int]:
        """Which channels to read, in their order. Those that are dropped for their `labels` are noted.

        A label is a grade such as "good", and perhaps other words after a "|", which reject nothing. A channel that
        `channels` names in full is never rejected.
        """
        words = [re.split(r"\s*\|\s*", label.strip().casefold()) for label in labels or [""] * len(names)]
        wanted, named = set(map(str.casefold, self.quality or ())), self.channels or ()
        kept = {
            name: index
            for index, (name, said) in enumerate(zip(names, words, strict=True))
            if (wanted.intersection(said) if wanted else said[0] not in REJECTED or name in named)
        }
        if not kept:
            stated = listed(sorted(set(chain(*words)) - {""}))
            raise ValueError(
                f"The data are empty: no channel has the right `quality`, and the labels are: {stated}. "
                + ("Give one of those, or name the `channels`." if stated != "none" else "Leave `quality` out.")
            )
        if dropped := without(names, kept):
            self.notes.append(f"dropped {counted(len(dropped), 'rejected channel')} ({listed(dropped, 3)})")
        return [kept[name] for name in self.matching("channels", kept) or kept]

    def check_size(self, bins: float, channels: int, bytes_each: int, remedy: str) -> None:
        """Stops before an array over the size limit is allocated."""
        gigabytes = float(bins) * channels * bytes_each / 1e9
        if gigabytes > self.max_gigabytes:
            raise ValueError(
                f"{bins:,.0f} bins of {channels:,} channels would take {gigabytes:.3g} GB, over the limit of "
                f"{self.max_gigabytes:g} GB; {remedy}, or raise `max_gigabytes`."
            )
        require_memory(gigabytes * 1e9, torch.device("cpu"), remedy)


def _checked(name: str, value: Any) -> object:
    """The value of one option in its standard form."""
    if name in ("dt", "bin_size", "sample_rate", "max_gigabytes", "decay", "frame_rate"):
        check_positive(f"`{name}`", value)
        return by_digits(value)
    if choices := _CHOICES.get(name):
        check_choice(f"`{name}`", str(value).lower(), *choices)
        return value.lower()
    if name == "window":
        edges = list(value) if np.iterable(value) else []
        if len(edges) != 2 or not all(map(_is_finite, edges)) or edges[0] >= edges[1]:
            raise ValueError(f"`window` must be (start, stop) in seconds, rising, not {value!r}.")
        return tuple(map(float, edges))
    if name == "areas" and isinstance(value, dict):
        raise ValueError("`areas` takes a list with one name a channel, or the name of a column, and no dict.")
    return _as_patterns(value) if name in ("channels", "angles", "quality", "areas", "unit_column") else value


def the_only(candidates: list[str], what: str, option: str, others: Iterable[str] = ()) -> str:
    """The one name that could be `what`. With several, or with none but `others`, the user must pick by an `option`."""
    if len(candidates) != 1:
        raise ValueError(f"{what} could be any of: {listed(candidates or others)}; pick with `{option}`.")
    return candidates[0]


def by_digits(number: float | np.number) -> float:
    """By way of its digits, so that a float32 0.02 stays 0.02."""
    return float(str(number) if isinstance(number, np.float32) else number)


def _is_finite(value: object) -> bool:
    return is_number(value, Real) and isfinite(value)


def _as_patterns(patterns: str | Iterable[object]) -> list[str]:
    names = [patterns] if isinstance(patterns, str) else patterns
    return [str(as_text(name)) for name in names]
