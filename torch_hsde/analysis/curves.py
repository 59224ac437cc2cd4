"""Averages and thins series into curves that a figure can show, for matplotlib and for the report alike."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_hsde.analysis.results import COUNT_UNITS, per_second

if TYPE_CHECKING:
    from xarray import Dataset

_DATA_POINTS, _MODEL_POINTS = 30, 600  # in a PSTH; single bins say little about a rate

Groups = dict[str, np.ndarray]  # the positions of each condition's trials


class Curves(NamedTuple):
    """A PSTH. Each curve is its times and its values, both (points,).

    `error` (points,) is the standard error of the `data` over trials, and NaN for a single one.
    """

    data: tuple[np.ndarray, np.ndarray]
    model: tuple[np.ndarray, np.ndarray]
    error: np.ndarray


def block_size(steps: int, most: int) -> int:
    return -(-steps // most)


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """Means (ceil(time / size), ...) of what is not NaN in each run of `size` rows of (time, ...)."""
    starts, seen = np.arange(0, len(values), size), ~np.isnan(values)
    count = np.add.reduceat(seen, starts, dtype=np.float64)
    return np.add.reduceat(np.where(seen, values, 0), starts) / np.where(count > 0, count, np.nan)


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """(time, ...) averaged down to at most `most` rows."""
    return block_means(values, block_size(len(values), most))


def evenly_spread(count: int, most: int) -> np.ndarray:
    """At most `most` of the positions below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def trial_mean(values: np.ndarray) -> np.ndarray:
    """The mean (time, ...) of (trials, time, ...). It is NaN where fewer than half as many have a value as at best.

    The few longest trials would otherwise end every curve in noise.
    """
    count = (~np.isnan(values)).sum(0)
    enough = (count > 0) & (2 * count >= count.max(0))
    return np.nansum(values, 0, dtype=np.float64) / np.where(enough, count, np.nan)


def psth_curves(results: "Dataset", groups: Groups, channel: int) -> dict[str, Curves]:
    """One channel's PSTH in each group, at the bins' centres; in Hz for spikes."""
    one, time = results.isel(channel=channel), results.time.values + results.attrs["dt"] / 2
    observed, rates = per_second(one, "observed").values, per_second(one, "rates").values
    if not np.isnan(observed).all():  # so that both are averaged over the same trials
        rates = np.where(np.isnan(observed), np.nan, rates)
    points = _DATA_POINTS if results.rates.attrs.get("units") == COUNT_UNITS else _MODEL_POINTS

    def curve(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        mean = trial_mean(values)
        return thinned(np.where(np.isnan(mean), np.nan, time), most), thinned(mean, most)

    def error(values: np.ndarray) -> np.ndarray:
        blocks = thinned(values.T, points).T  # first within each trial, whose bins are not independent
        count = np.isfinite(blocks).sum(0)
        return np.sqrt(trial_mean((blocks - trial_mean(blocks)) ** 2) / np.where(count > 1, count - 1, np.nan))

    return {
        name: Curves(curve(observed[trials], points), curve(rates[trials], _MODEL_POINTS), error(observed[trials]))
        for name, trials in groups.items()
    }


def time_label(results: "Dataset") -> str:
    return f"time from {results.attrs['align']} (s)" if "align" in results.attrs else "time (s)"
