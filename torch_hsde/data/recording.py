"""What `read` returns, and how it holds its trials.

Large recordings of spikes are *compact*: float16, which is exact up to 2,048 and has NaN, until a batch needs them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from math import isclose
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_hsde.data.names import counted, duration, in_order_of, joined_by_name, listed

COMPACT_VALUES = 2**24  # from which on that is worth it
_LARGEST_EXACT, _BLOCK_VALUES = 2048, 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Trials on a common time step, with what is known about them.

    `recording[index]` is a `Recording` of some trials, picked by a number, a slice, a list of numbers or a mask.

    Attributes:
        trials: One (time, channels) tensor a trial: float32 counts, or float64 values. NaN is missing.
        dt: The length of a bin, in seconds.
        channel_names: One name a channel.
        head: The observation model that suits the data, "poisson", "events" or "gaussian".
        behavior: One float64 (time, k) tensor a trial, on the same bins, or None.
        behavior_names: The k names.
        labels: For each name, such as "condition", one value a trial.
        notes: What the reader decided or left out; the summary ends with these.
        starts: Where each trial's `times` begin, in seconds; empty if all begin at 0.
        onsets: Where each trial begins on the source's clock, in seconds; empty if it has none.
        align: The name of the event that `times` count from, if one was given.
        angles: Those of the behaviour names that are known to be angles.
        padded_length: The bins that a trial had with its padding, and that arrays of inputs may have too. It is 0 if
            there was none, and None if the trials have not been checked for it.
        clock: A number for the file on whose one clock all the trials lie; 0 if there is none.
        areas: Each channel's brain area, with "" where it is unknown; None if no area is known.

    Example:
        >>> left = recording[[value == 180 for value in recording.labels["condition"]]]
        >>> len(left), left.trials[0].shape
        (4, torch.Size([30, 12]))
    """

    trials: list[Tensor]
    dt: float
    channel_names: list[str]
    head: str
    behavior: list[Tensor] | None = None
    behavior_names: list[str] = field(default_factory=list)
    labels: dict[str, list[Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    starts: tuple[float, ...] = ()
    onsets: tuple[float, ...] = ()
    align: str | None = None
    angles: tuple[str, ...] = ()
    padded_length: int | None = None
    clock: int = 0
    areas: list[str] | None = None

    @property
    def stored(self) -> list[Tensor]:
        """The `trials` as they are held. Those of many spikes are float16, until `trials` is first asked for."""
        return vars(self)["trials"]

    @cached_property
    def times(self) -> list[NDArray]:
        """One (time,) array a trial: each bin's left edge in seconds, from `align` if that was given."""
        return [
            (self.starts[index] if self.starts else 0.0) + self.dt * np.arange(len(trial))
            for index, trial in enumerate(self.stored)
        ]

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: slice | ArrayLike) -> Self:
        rows = self._rows(index)
        if not len(rows):
            raise ValueError(f"The selection holds none of the {counted(len(self), 'trial')}.")
        return replace(
            self,
            trials=[self.stored[row] for row in rows],
            behavior=self.behavior and [self.behavior[row] for row in rows],
            labels={name: [values[row] for row in rows] for name, values in self.labels.items()},
            starts=self.starts and tuple(self.starts[row] for row in rows),
            onsets=self.onsets and tuple(self.onsets[row] for row in rows),
        )

    def _rows(self, index: slice | ArrayLike) -> NDArray:
        rows = np.arange(len(self))
        if isinstance(index, slice):
            return rows[index]
        index = np.atleast_1d(index.cpu() if isinstance(index, Tensor) else index)
        if not index.size:
            return rows[:0]
        if index.ndim != 1 or index.dtype.kind not in "biu":
            raise TypeError("Pick trials by a number, a slice, a list of numbers or a mask; names are in `labels`.")
        if index.dtype == bool and len(index) != len(self):
            raise IndexError(
                f"The mask has {counted(len(index), 'value')} for {counted(len(self), 'trial')}; "
                "labels are lists, so compare them as in np.array(recording.labels[name]) == value."
            )
        return rows[index]

    def by_area(self) -> dict[str, Self]:
        """For each brain area, a `Recording` of its channels. Channels of no known area are in none of them.

        Example:
            >>> probe = read(spikes, dt=0.02, areas=["V1"] * 8 + ["V2"] * 4, verbose=False)
            >>> {name: len(area.channel_names) for name, area in probe.by_area().items()}
            {'V1': 8, 'V2': 4}
        """
        if not self.areas:
            raise ValueError("The recording has no areas; give `read` their column as `areas`, or one name a channel.")
        recordings = {}
        for area in dict.fromkeys(filter(None, self.areas)):
            columns = np.flatnonzero(np.array(self.areas) == area)
            names = [self.channel_names[column] for column in columns]
            recordings[area] = self.with_channels(names, [trial[:, columns] for trial in self.stored])
        return recordings

    def with_channels(self, names: list[str], trials: list[Tensor]) -> Self:
        """With other (time, channels) `trials` on the same bins. Areas follow the channels' `names`.

        :meta private:
        """
        known = dict(zip(self.channel_names, self.areas or (), strict=False))
        areas = self.areas and [known.get(name, "") for name in names]
        return replace(self, trials=trials, channel_names=names, areas=areas)

    def summary(self) -> str:
        """One line: trials, bins, step, channels, head, and whatever the reader decided."""
        lengths = list(map(len, self.stored))
        bins = counted(max(lengths), "bin")
        if len(set(lengths)) > 1:
            bins = f"{min(lengths):,} to {bins}"
        clauses = [
            f"{counted(len(lengths), 'trial')} of {bins} of {duration(self.dt)}, "
            f"{counted(len(self.channel_names), 'channel')} ({listed(self.channel_names, 3)}), {self.head} head"
        ]
        size = sum(lengths) * len(self.channel_names)
        if missing := size - sum(map(count_observed, self.stored)):
            clauses.append(f"{100 * missing / size:.3g}% missing")
        areas = dict.fromkeys(filter(None, self.areas or ()))
        for title, names in (("areas", areas), ("behaviour", self.behavior_names), ("labels", self.labels)):
            if names:
                clauses.append(f"{title}: {listed(names, 3)}")
        return "; ".join([*clauses, *self.notes])

    def __repr__(self) -> str:
        return f"Recording({self.summary()})"


def _expanded_for_good(recording: Recording) -> list[Tensor]:
    if any(map(is_compact, recording.stored[:1])):
        _store(recording, list(map(expanded, recording.stored)))
    return recording.stored


def _store(recording: Recording, trials: list[Tensor]) -> None:
    vars(recording)["trials"] = trials


# Set only now, since the dataclass would take it for the field's default.
Recording.trials = property(_expanded_for_good, _store)  # type: ignore[assignment]


def joined(recordings: list[Recording]) -> Recording:
    """The trials of recordings that have the same bins and channels, in any order, with what is known of them all."""

    def chained(field: str) -> list[Any]:
        """Empty unless every recording has it."""
        values = [getattr(other, field) for other in recordings]
        return list(chain(*values)) if all(values) else []

    first = recordings[0]
    behavior = chained("behavior") if all(other.behavior_names == first.behavior_names for other in recordings) else []
    trials = [in_order_of(first.channel_names, other.channel_names, other.trials) for other in recordings]
    return replace(
        first,
        trials=list(chain(*trials)),
        behavior=behavior or None,
        behavior_names=first.behavior_names if behavior else [],
        angles=first.angles if behavior else (),
        labels=joined_by_name([other.labels for other in recordings]),
        starts=tuple(chained("starts")),
        onsets=tuple(chained("onsets")),
        clock=first.clock if all(other.clock == first.clock for other in recordings) else 0,
    )


def require_same_step(data_dt: float | None, model_dt: float) -> None:
    if data_dt is not None and not isclose(data_dt, model_dt, rel_tol=1e-4):
        raise ValueError(
            f"The data have bins of {data_dt:g} s, but the model has bins of {model_dt:g} s; read them with "
            f"`bin_size` {model_dt:g}, or fit a model with dt={data_dt:g}."
        )


# Compact counts


def as_floats(counts: NDArray) -> NDArray:
    """uint16 `counts` (time, channels) as float16 in the same memory, or as float32 if they are too large for that."""
    if counts.max() > _LARGEST_EXACT:
        return counts.astype(np.float32)
    for block in blocks([torch.from_numpy(counts.view(np.int16))]):
        block.view(torch.float16).copy_(block.half())
    return counts.view(np.float16)


def is_compact(trial: object) -> bool:
    return isinstance(trial, Tensor) and trial.dtype == torch.float16


def expanded(trial: Tensor) -> Tensor:
    """Compact counts as float32."""
    return trial.float() if is_compact(trial) else trial


def blocks(trials: Iterable[Tensor]) -> Iterator[Tensor]:
    """Views of consecutive bins of `trials` (time, channels), small enough to be copied."""
    for trial in trials:
        yield from [trial] if trial.numel() <= _BLOCK_VALUES else trial.split(max(1, _BLOCK_VALUES // trial.shape[1]))


def count_observed(trial: Tensor) -> int:
    return trial.numel() - sum(int(block.isnan().sum()) for block in blocks([trial]) if block.sum().isnan())
