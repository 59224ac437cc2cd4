import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

from torch_hsde.data import as_trials, infer_head, pad_trials, read

BLOCK = np.arange(24).reshape(2, 4, 3)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (BLOCK, BLOCK),
        (torch.from_numpy(BLOCK), BLOCK),
        (BLOCK.tolist(), BLOCK),
        (BLOCK[0], BLOCK[:1]),
        (BLOCK[0].tolist(), BLOCK[:1]),
        (BLOCK[0, :, 0], BLOCK[:1, :, :1]),
        ([0, 3, 6, 9], BLOCK[:1, :, :1]),
        ([BLOCK[0], torch.from_numpy(BLOCK[1, :1])], [BLOCK[0], BLOCK[1, :1]]),
        (np.array([BLOCK[0], BLOCK[1, :2]], dtype=object), [BLOCK[0], BLOCK[1, :2]]),
        ([np.array([1, 2]), np.array([3, 4])], [[[1], [2]], [[3], [4]]]),
        (BLOCK[:, ::-1].astype(">i2"), BLOCK[:, ::-1]),
        (BLOCK[0, :1][::-1], BLOCK[:1, :1]),
        (pd.DataFrame(BLOCK[0]), BLOCK[:1]),
        (pd.DataFrame({"a": pd.array([1, None], dtype="Int64")}), [[[1], [np.nan]]]),
        (np.ma.masked_equal([[1, 2]], 2), [[[1, np.nan]]]),
    ],
)
def test_every_form_becomes_time_by_channels(data, expected):
    for trials in (as_trials(data), read(data, dt=1.0).trials, as_trials(read(data, dt=1.0))):
        for trial, values in zip(trials, expected, strict=True):
            assert_array_equal(trial.double().numpy(), np.array(values, dtype=float), strict=True)


@pytest.mark.parametrize("dtype", [bool, "u1", "u2", "u4", "u8", "i8", "f2", "f4", "f8"])
def test_only_float64_stays_double(dtype):
    (trial,) = as_trials(np.array([[0, 1]], dtype=dtype))
    assert trial.dtype == (torch.float64 if dtype == "f8" else torch.float32)
    assert trial.tolist() == [[0, 1]]


def test_large_integers_and_gradients_survive():
    assert as_trials(np.array([2**24 + 1]))[0].item() == 2**24 + 1
    values = torch.ones(2, 3, 1, requires_grad=True)
    as_trials(values)[1].sum().backward()
    assert values.grad.flatten().tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        (np.zeros((0, 3)), "empty"),
        (np.zeros((0, 4, 3)), "empty"),
        ([np.ones((2, 3)), np.ones((0, 3))], "empty"),
        (np.array([[0, 1], [2, -np.inf]]), "infinite value in bin 1 of channel 1"),
        ([np.ones((4, 3)), np.ones((4, 2))], "channels"),
        (np.ones((2, 2, 2, 2)), r"\(time, channels\)"),
        (np.ones((2, 2), dtype=complex), "complex"),
        (np.array([["a", "b"]]), "numbers"),
        ({"a": 1}, "dict"),
    ],
)
def test_unfit_data_are_refused(data, message, refused):
    with pytest.raises(ValueError, match=message):
        as_trials(data)
    refused(message, data, dt=1.0)


def test_a_time_column_is_not_a_channel():
    with pytest.raises(ValueError, match="not channels: Time"):
        as_trials(pd.DataFrame({"Time": [0.0, 0.1], "a": [1, 2]}))


def test_padding_is_nan():
    padded, lengths = pad_trials([torch.ones(1, 1), torch.zeros(2, 1)])
    assert_array_equal(padded, [[[1], [np.nan]], [[0], [0]]])
    assert lengths.tolist() == [1, 2] and lengths.dtype == torch.int64


@pytest.mark.parametrize("first", [np.ones((1, 1), np.uint8), torch.ones(1, 1).long(), torch.ones(1, 1)])
def test_arrays_and_integers_are_padded_too(first):
    assert_array_equal(pad_trials([first, first[[0, 0]]])[0], [[[1], [np.nan]], [[1], [1]]])
    assert pad_trials([first, np.full((2, 1), 1e9 + 0.5)])[0][1, 0, 0].item() == 1e9 + 0.5


@pytest.mark.parametrize(
    ("value", "head"), [(1000, "poisson"), (np.nan, "poisson"), (-1, "gaussian"), (0.5, "gaussian")]
)
def test_head_follows_the_values(value, head):
    assert infer_head([torch.zeros(2, 1), torch.tensor([[1.0], [value]])]) == head


def test_format_libraries_load_only_when_needed():
    heavy = "{'pandas', 'h5py', 'scipy.io', 'pynwb', 'pymatreader', 'neo', 'pynapple', 'mne', 'xarray', 'openpyxl'}"
    program = f"import sys, torch_hsde.data; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
