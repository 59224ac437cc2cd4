"""Picks series out of batches, and reduces long ones to what a screen can show."""

import numbers
from typing import Any

import numpy as np
import torch

from torch_hsde.analysis.curves import block_means, block_size

MOST_POINTS = 4000


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def check_index(name: str, index: Any, count: int) -> int:
    if not isinstance(index, numbers.Integral) or not -count <= int(index) < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    return int(index) % count


def as_list(channels: Any) -> list[Any]:
    return [channels] if isinstance(channels, str | numbers.Integral) else list(channels)


def channel_index(channel: int | str, names: Any, count: int) -> int:
    if not isinstance(channel, str):
        return check_index("A channel", channel, count)
    if names is None or channel not in list(names):
        raise ValueError(f"No channel is named {channel!r}; give channel_names, or the channel's index.")
    return list(names).index(channel)


def one_trial(name: str, values: Any, trial: int, lengths: Any = None) -> np.ndarray:
    """(time, k) from one trial, (time,) or (time, k), or from many: (batch, time, k) or a list."""
    is_list = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 2
    if is_list or np.ndim(values) == 3:
        values = values[check_index("trial", trial, len(values))]
    array = as_array(values)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must be (time, k) or (batch, time, k), not {array.shape}.")
    length = None if lengths is None else int(lengths[check_index("trial", trial, len(lengths))])
    return array.reshape(len(array), -1)[:length]


def is_counts(values: np.ndarray) -> bool:
    seen = values[~np.isnan(values)]
    return bool(((seen >= 0) & (seen == seen.round())).all())


def is_events(values: np.ndarray) -> bool:
    """Whether they are mostly zeros and never negative, like deconvolved calcium."""
    return not (values < 0).any() and np.sum(values == 0) > np.sum(values > 0)


def envelope(time: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A band, all (time,), on at most `MOST_POINTS` points; it still holds every peak."""
    size = block_size(len(time), MOST_POINTS)
    starts = np.arange(0, len(time), size)
    return block_means(time, size), np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def outline(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line, both (time,), on few enough points to draw quickly; it still reaches every peak."""
    if len(time) <= 2 * MOST_POINTS:
        return time, values
    middle, low, high = envelope(time, values, values)
    return middle.repeat(2), np.stack([low, high], 1).ravel()
