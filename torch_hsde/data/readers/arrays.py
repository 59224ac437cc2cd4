"""Arrays and lists of arrays, in memory or from a file."""

from typing import Any

import numpy as np
import torch

from torch_hsde.data.names import numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers.axes import TIME_FIRST, orient
from torch_hsde.data.readers.spike_times import SPIKE_TIME_OPTIONS, find_spike_times, read_spike_times
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.samples import Samples


def read_arrays(data: Any, options: Options, usual: str | None = TIME_FIRST, name: str = "The array") -> Samples:
    """Reads samples, whose trials have the `usual` order unless `options.axes` says otherwise, or spike times."""
    data = to_numpy(data, options)
    if options.time_column and isinstance(data, np.ndarray) and data.ndim == 2:
        return read_table(dict(zip(numbered("channel", data.shape[1]), data.T, strict=True)), options)
    if (found := find_spike_times(data, options)) is not None:
        options.accept("spike times", *SPIKE_TIME_OPTIONS)
        return read_spike_times(found, options)
    options.accept("arrays of samples", "axes")
    return samples_from(orient(data, options, usual, name))


def samples_from(trials: list[np.ndarray]) -> Samples:
    return Samples(trials, numbered("channel", trials[0].shape[1]))


def to_numpy(data: Any, options: Options) -> Any:
    """An array, or nested lists of arrays. Plain lists of numbers stay lists until their meaning is known."""
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().to_dense()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    if isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.dtype == object and data.ndim):
        items = [item if np.isscalar(item) or item is None else to_numpy(item, options) for item in data]
        return [np.nan if item is None else item for item in items]
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(np.float64), np.nan)
    if hasattr(data, "toarray"):
        options.check_size(max(data.shape), min(data.shape), data.dtype.itemsize, "pass a part of the sparse matrix")
        return data.toarray()
    if not hasattr(data, "__array__"):
        raise ValueError(f"Cannot read the type {type(data).__name__}; pass a path, an array, a list or a DataFrame.")
    return np.asarray(data)
