"""An NWB TimeSeries, in its stated unit: cut into trials as the recording, or resampled as behaviour."""

from typing import Any

import numpy as np

from torch_hsde.data.binning import bin_index, position
from torch_hsde.data.clock import place_on_grid
from torch_hsde.data.names import match, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, dropped_notes

_SMALLER = "give a shorter `window` or fewer `channels`"


class _Clock:
    """The times of a series' samples, which are worked out only as needed where it states a rate."""

    def __init__(self, series: Any) -> None:
        self.length = len(series.data)
        self.timestamps = None
        if series.timestamps is not None:
            self.timestamps = np.asarray(series.timestamps[:], dtype=np.float64)
            if len(self.timestamps) != self.length or not (np.diff(self.timestamps) >= 0).all():
                raise ValueError(
                    f"The timestamps of {series.name} do not rise, or are not one for each row of its data; "
                    "pick another `variable` or other `behavior`."
                )
        elif series.rate > 0:
            self.start, self.step = float(series.starting_time), 1 / float(series.rate)
        else:
            raise ValueError(f"{series.name} has a rate of {series.rate}; pick another `variable` or `behavior`.")

    def first_from(self, time: float) -> int:
        """The first sample that is not before `time`."""
        if self.timestamps is not None:
            return int(np.searchsorted(self.timestamps, time - 1e-9))
        return int(np.clip(np.ceil(position(time, self.start, self.step, round_down=True)), 0, self.length))

    def times(self, first: int, last: int) -> np.ndarray:
        if self.timestamps is not None:
            return self.timestamps[first:last]
        return self.start + np.arange(first, last) * self.step


def column_names(series: Any) -> list[str]:
    return numbered(series.name, series.data.shape[1]) if len(series.data.shape) == 2 else [series.name]


def cut_series(
    series: Any, windows: np.ndarray | None, labels: dict[str, list[Any]], options: Options
) -> tuple[Samples, np.ndarray]:
    """Returns the samples in each of the (trials, 2) windows, NaN where there are none, and their starts."""
    names = column_names(series)
    columns = match(options.channels, names, "channels") if options.channels else list(range(len(names)))
    clock = _Clock(series)
    if clock.timestamps is None:
        step, places = clock.step, None
    else:
        found, (places,) = place_on_grid([clock.timestamps], f"The clock of {series.name}")
        if found is None:
            raise ValueError(f"{series.name} has a single sample, and so no step; pick another `variable`.")
        step = found

    if windows is None:
        start = clock.times(0, 1)[0]
        lengths = np.array([clock.length if places is None else places[-1] + 1])
        windows = np.array([[start, np.inf]])
    else:
        lengths = np.array([np.floor(position(stop, start, step)) for start, stop in windows])
    kept = np.flatnonzero(lengths >= 1)
    options.check_size(lengths[kept].sum(), len(columns), 8, _SMALLER)

    trials, starts = [], []
    for (start, stop), length in zip(windows[kept], lengths[kept].astype(int), strict=True):
        trial = np.full((length, len(columns)), np.nan)
        first, last = clock.first_from(start), clock.length if stop == np.inf else clock.first_from(stop)
        if first < last:
            first_time = clock.times(first, first + 1)[0]
            rows = np.arange(last - first) if places is None else (places[first:last] - places[first]).astype(int)
            rows = rows + bin_index(first_time, start, step)
            trial[rows[rows < length]] = _values(series, first, last, columns)[rows < length]
            start = first_time - rows[0] * step
        trials.append(trial)
        starts.append(start)
    samples = Samples(
        trials,
        [names[column] for column in columns],
        step,
        labels={name: [values[index] for index in kept] for name, values in labels.items()},
        notes=dropped_notes(len(windows) - len(kept), 0),
    )
    return samples, np.array(starts)


def resample(series: Any, starts: np.ndarray, lengths: list[int], width: float) -> list[np.ndarray]:
    """Each trial's (time, k) values: the mean of a bin's samples, or else interpolated at its centre.

    A bin is NaN outside the series, and in a gap of it.
    """
    clock, columns = _Clock(series), list(range(len(column_names(series))))
    period = clock.step if clock.timestamps is None else np.median(np.diff(clock.timestamps) if clock.length > 1 else 0)
    trials = []
    for start, length in zip(starts, lengths, strict=True):
        first = max(clock.first_from(start) - 1, 0)
        last = min(clock.first_from(start + length * width) + 1, clock.length)
        times, values = clock.times(first, last), _values(series, first, last, columns)
        bins, centres = bin_index(times, start, width), start + (np.arange(length) + 0.5) * width
        waits = np.r_[np.inf, np.diff(times), np.inf]
        is_bridged = waits[np.searchsorted(times, centres)] < 1.5 * period
        trial = np.empty((length, len(columns)))
        for column, signal in enumerate(values.T):
            inside = (bins >= 0) & (bins < length) & ~np.isnan(signal)
            counts = np.bincount(bins[inside], minlength=length)
            means = np.bincount(bins[inside], signal[inside], minlength=length) / np.maximum(counts, 1)
            between = np.where(is_bridged, np.interp(centres, times, signal), np.nan)
            trial[:, column] = np.where(counts > 0, means, between)
        trials.append(trial)
    return trials


def _values(series: Any, first: int, last: int, columns: list[int]) -> np.ndarray:
    """(time, columns) of data * conversion * channel_conversion + offset, as the NWB schema defines it."""
    if len(series.data.shape) == 1:
        stored = series.data[first:last][:, None]
    elif len(columns) == series.data.shape[1]:
        stored = series.data[first:last][:, columns]
    else:  # HDF5 picks columns only in rising order.
        rising = sorted(columns)
        stored = series.data[first:last, rising][:, np.searchsorted(rising, columns)]
    scale: Any = float(series.conversion)
    if getattr(series, "channel_conversion", None) is not None:
        scale = scale * np.asarray(series.channel_conversion[:], dtype=np.float64)[columns]
    return stored.astype(np.float64) * scale + float(series.offset)
