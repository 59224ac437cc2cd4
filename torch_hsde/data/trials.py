"""Brings in-memory data into one form: a list of (time, channels) tensors."""

from collections.abc import Iterable, Sequence, Sized
from functools import reduce
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torch_hsde.data.files import is_data_frame
from torch_hsde.data.names import column_name, has_role, in_order_of, listed
from torch_hsde.data.recording import Recording, is_compact, joined
from torch_hsde.data.silence import find_padding

if TYPE_CHECKING:
    from pandas import DataFrame

_LARGEST_EXACT_FLOAT32 = 2**24


def as_trials(data: Any) -> list[Tensor]:
    """Checks data and returns it as trials.

    Args:
        data: A (time,), (time, channels) or (batch, time, channels) array, tensor or nested list; a list of
            trials, which may differ in length; a DataFrame of numbers; a Dataset of trials; or a `Recording`.
            The columns of several DataFrames are put in the order of the first.

    Returns:
        One (time, channels) tensor a trial. float64 stays; other types become float32, except integers
        too large for it. Masked entries become NaN. Tensors keep their device and their gradients.

    Example:
        >>> [trial.shape for trial in as_trials([[[1, 0], [2, 1]], [[0, 3]]])]
        [torch.Size([2, 2]), torch.Size([1, 2])]
    """
    if isinstance(data, DataLoader | Dataset):
        data = _items_of(data)
    if isinstance(data, Recording):
        data = data.trials
    elif are_recordings(data):
        data = joined(list(data)).trials
    if is_list_of_trials(data):
        trials = list(map(_as_tensor, data))
        if first := channel_names_of(data):
            pairs = zip(map(channel_names_of, data), trials, strict=True)
            trials = [in_order_of(first, names or first, [trial])[0] for names, trial in pairs]
    else:
        values = _as_tensor(data)
        trials = list(values) if values.ndim == 3 else [values]
    trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    _check(trials)
    return _in_one_dtype(trials)


def _items_of(data: DataLoader | Dataset) -> list[object]:
    if isinstance(data, Dataset) and isinstance(data, Sized) and not isinstance(data, IterableDataset):
        items = (data[index] for index in range(len(data)))
        items = (item[0] if isinstance(item, tuple) and len(item) == 1 else item for item in items)
        if getattr(first := next(items, None), "ndim", None) == 2:
            return [first, *items]
    raise ValueError(
        "This takes trials that are in memory: a Recording, arrays, or a Dataset whose items are (time, channels). For "
        "a DataLoader, or other Datasets in one, run Trainer().fit(HSDEModule(model), loader), or Trainer().predict."
    )


def stored_trials(data: object) -> list[Tensor]:
    """`as_trials`, except that a `Recording` which is compact stays so."""
    return list(data.stored) if isinstance(data, Recording) and is_compact(data.stored[0]) else as_trials(data)


def channel_names_of(data: Any) -> list[str] | None:
    """Those of a `Recording`, of a table's columns, or of the first in a list of either; None for arrays."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, Recording):
        return list(first.channel_names)
    return list(map(column_name, first.columns)) if hasattr(first, "columns") else None


def recorded_bins(data: object) -> list[slice] | None:
    """See `find_padding`. What `read` has made of a source stands."""
    return None if was_read(data) else find_padding(stored_trials(data))


def are_recordings(data: object) -> TypeGuard[Sequence[Recording]]:
    return isinstance(data, list | tuple) and bool(data) and all(isinstance(item, Recording) for item in data)


def was_read(data: object) -> bool:
    """Whether they come from `read`, which has checked them."""
    if are_recordings(data):
        return all(map(was_read, data))
    return isinstance(data, Recording) and data.padded_length is not None


def blank_padding(trials: list[Tensor], recorded: list[slice] | None) -> list[Tensor]:
    """The (time, k) `trials` with NaN outside their `recorded` bins."""
    if recorded is None:
        return trials
    return [
        pad(trial[bins], (0, 0, bins.start, len(trial) - bins.stop), value=torch.nan)
        for trial, bins in zip(trials, recorded, strict=True)
    ]


def _in_one_dtype(trials: list[Tensor]) -> list[Tensor]:
    dtype = reduce(torch.promote_types, {trial.dtype for trial in trials})
    return [trial.to(dtype) for trial in trials]


def pad_trials(trials: Iterable[ArrayLike]) -> tuple[Tensor, Tensor]:
    """Stacks (time, channels) tensors or arrays into (batch, time, channels), padded with NaN, and (batch,) lengths.

    Example:
        >>> z, lengths = pad_trials([spikes[0], spikes[1, :20]])
        >>> z.shape, lengths
        (torch.Size([2, 30, 12]), tensor([30, 20]))
    """
    tensors = list(map(_as_tensor, trials))
    if not tensors:
        raise ValueError("The data are empty; at least one trial is needed.")
    padded = torch.nn.utils.rnn.pad_sequence(_in_one_dtype(tensors), batch_first=True, padding_value=torch.nan)
    return padded, torch.tensor(list(map(len, tensors)), device=padded.device)


def is_list_of_trials(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype == object and data.ndim == 1 and not all(map(np.isscalar, data))
    if not isinstance(data, list | tuple) or all(isinstance(item, Number | np.generic) for item in data):
        return False
    # Plain rows of numbers, all of one length, spell a single (time, channels) array.
    are_rows = all(isinstance(row, list | tuple) and not is_list_of_trials(row) for row in data)
    return not (are_rows and len(set(map(len, data))) == 1)


def _as_tensor(values: object) -> Tensor:
    if not isinstance(values, Tensor):
        values = torch.from_numpy(_as_array(values))
    if values.is_complex():
        raise ValueError("The data are complex; pass their real part or their magnitude.")
    if values.is_sparse:
        values = values.to_dense()
    if values.is_floating_point():
        return values if values.dtype == torch.float64 else values.float()
    rounded = values.float()
    return values.double() if (rounded.abs() >= _LARGEST_EXACT_FLOAT32).any() else rounded


def _as_array(values: Any) -> np.ndarray:
    if is_data_frame(values):
        values = _frame_values(values)
    elif hasattr(values, "toarray"):
        values = values.toarray()
    elif np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype in (object, np.longdouble):
            array = array.astype(float)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biufc":
        raise ValueError(f"Expected an array of numbers but got a {type(values).__name__} of something else.")
    # torch shares memory only with writable arrays in native byte order and without negative strides.
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    return array.copy() if min(array.strides, default=0) < 0 else array


def _frame_values(frame: "DataFrame") -> np.ndarray:
    others = [
        name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf" or has_role(str(name), "time", "trial")
    ]
    if others:
        raise ValueError(
            f"These columns are not channels: {listed(others)}. Drop them, or pass the DataFrame to `read`."
        )
    is_double = any(dtype.kind == "f" and dtype.itemsize > 4 for dtype in frame.dtypes)
    values = frame.astype(float).to_numpy()
    return values if is_double or (abs(values) >= _LARGEST_EXACT_FLOAT32).any() else values.astype(np.float32)


def _check(trials: list[Tensor]) -> None:
    if not any(map(torch.numel, trials)):
        raise ValueError("The data are empty; at least one bin of one channel is needed.")
    for index, trial in enumerate(trials):
        if trial.ndim != 2:
            raise ValueError(f"Trial {index} has shape {tuple(trial.shape)}; a trial is (time, channels).")
        if not trial.numel():
            raise ValueError(f"Trial {index} is empty, with shape {tuple(trial.shape)}; leave it out.")
        if trial.shape[1] != trials[0].shape[1]:
            raise ValueError(
                f"Trial {index} has {trial.shape[1]} channels but trial 0 has {trials[0].shape[1]}; "
                "every trial must be (time, channels), with NaN for a channel it lacks."
            )
        if not trial.detach().sum().isfinite() and trial.isinf().any():
            step, channel = trial.isinf().nonzero()[0].tolist()
            raise ValueError(
                f"Trial {index} has an infinite value in bin {step} of channel {channel}; "
                "write NaN for a missing value."
            )
