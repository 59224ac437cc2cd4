import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from torch_hsde.data import as_trials, read


@pytest.fixture
def recording():
    trial = np.repeat([0, 1, 2], 4)
    columns = {"trial": trial, "time": 10 * trial + np.arange(12) % 4 / 10, "unit_1": trial, "x": np.arange(12.0)}
    return read(pd.DataFrame(columns), bin_size=0.2)


def test_times_are_left_edges_on_the_sources_clock(recording):
    assert_allclose(np.stack(recording.times), [[0, 0.2], [10, 10.2], [20, 20.2]])
    assert_allclose(read(np.ones((3, 2)), dt=0.5).times[0], [0, 0.5, 1])
    assert_allclose(read([[0.0, 0.1]], bin_size=0.1, window=(-0.1, 0.2)).times[0], [-0.1, 0, 0.1], atol=1e-15)


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (-1, [2]),
        (slice(1, None), [1, 2]),
        ([2, 0], [2, 0]),
        ([True, False, True], [0, 2]),
        (torch.tensor([False, True, False]), [1]),
        (pd.Series([True, True, False]), [0, 1]),
    ],
)
def test_a_selection_keeps_everything_in_step(index, rows, recording):
    picked = recording[index]
    assert (len(picked), picked.labels, picked.dt) == (len(rows), {"trial": rows}, 0.2)
    assert [trial[0].item() for trial in picked.trials] == [2 * row for row in rows]
    assert [values[0].item() for values in picked.behavior] == [4 * row + 0.5 for row in rows]
    assert [times[0].item() for times in picked.times] == [10 * row for row in rows]


def test_a_recording_can_be_taken_apart_and_joined(recording):
    assert [trial.tolist() for trial in as_trials(list(recording))] == [trial.tolist() for trial in recording.trials]


@pytest.mark.parametrize(
    ("index", "error"), [(3, IndexError), (False, IndexError), ("trial", TypeError), ([], ValueError)]
)
def test_a_mistaken_selection_is_refused(index, error, recording):
    with pytest.raises(error):
        recording[index]
