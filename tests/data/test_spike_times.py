import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torch_hsde.data import read


@pytest.mark.parametrize("hours", [0, 1, 30])
@pytest.mark.parametrize("samples_per_bin", [30, 210, 600, 3000])
def test_binning_equals_integer_arithmetic_on_and_beside_edges(hours, samples_per_bin):
    start, bins = hours * 3600 * 30000 + 7, 500
    edges = start + samples_per_bin * np.arange(bins + 1)
    trains = [edges, edges - 1, edges[:-1] + 1, np.repeat(edges[3], 1000)]
    expected = [
        np.bincount((train[(train >= start) & (train < edges[-1])] - start) // samples_per_bin, minlength=bins)
        for train in trains
    ]
    options = {"bin_size": samples_per_bin / 30000, "window": (start / 30000, edges[-1] / 30000)}
    for recording in (read([t / 30000 for t in trains], **options), read(trains, sample_rate=30000, **options)):
        assert_array_equal(recording.trials[0].T, expected)
        assert "partial" not in recording.summary()


def test_float32_times_on_edges_keep_their_bins():
    times = (np.arange(5000) * 0.02).astype(np.float32)
    assert read([times], bin_size=np.float32(0.02)).trials[0].flatten().tolist() == [1] * 5000


def test_lists_may_be_ragged_silent_and_in_trials():
    recording = read([[[0.01, 0.25], []], [[], [0.1]]], bin_size=0.1)
    assert [trial.T.tolist() for trial in recording.trials] == [[[1, 0, 1], [0, 0, 0]], [[0, 0, 0], [0, 1, 0]]]


def test_a_partial_last_bin_is_dropped_with_one_notice():
    recording = read([[[0.05, 0.22]]] * 3, bin_size=0.1, window=(-0.1, 0.25))
    assert recording.trials[2].flatten().tolist() == [0, 1, 0]
    assert recording.summary().count("partial") == 1


@pytest.mark.parametrize("start", [-0.5, 2282.6])
def test_no_silence_is_invented_before_the_recording(start):
    recording = read([[start + 0.01, start + 0.21]], bin_size=0.1)
    assert recording.trials[0].flatten().tolist() == [1, 0, 1]
    assert f"from {start} to" in recording.summary()


def test_a_long_table_gives_units_trials_and_labels(csv_file):
    path = csv_file(
        "Trial,Neuron ID,Spike time (ms),side,amplitude\n"
        "7,10,60,left,1.5\n7,2,0,left,2.5\n3,2,59,right,1.1\n3,2,20,right,0.9\n7,2,19,left,3.5\n"
    )
    recording = read(path, bin_size=0.02)
    assert recording.channel_names == ["unit_2", "unit_10"]
    assert recording.labels == {"Trial": [7, 3], "side": ["left", "right"]}
    assert recording.trials[0].T.tolist() == [[2, 0, 0, 0], [0, 0, 0, 1]]
    assert recording.trials[1].T.tolist() == [[0, 1, 1, 0], [0, 0, 0, 0]]


def test_trials_on_a_session_clock_are_not_padded_with_silence(refused):
    table = pd.DataFrame({"trial": [0, 0, 1, 1], "who": list("abab"), "when": [0.51, 0.72, 9.01, 9.15]})
    options = {"bin_size": 0.1, "unit_column": "who", "time_column": "when"}
    assert [trial.T.tolist() for trial in read(table, **options).trials] == [[[1, 0, 0], [0, 0, 1]], [[1, 0], [0, 1]]]
    refused("miss all spikes: trial 1", table, window=(0, 1), **options)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([[0.1, 0.2]], {}, "give `bin_size`"),
        ([[100, 250]], {"bin_size": 0.02}, "whole numbers.*`time_unit`"),
        (pd.DataFrame({"unit": [1, 2], "time": [100, 250]}), {"bin_size": 0.02}, "whole numbers"),
        ([[0.1, np.nan]], {"bin_size": 0.02}, "unit_0 hold NaN"),
        ([[], []], {"bin_size": 0.02}, "not one spike"),
        ([[0.5, 0.1]], {"bin_size": 0.02}, "samples give `dt`"),
        ([[0.1, 0.2, 0.4, 0.7], [0.3]], {"dt": 0.02}, "give `bin_size` and no `dt`"),
        ([[[0.1], [0.2]], [[0.1]]], {"bin_size": 0.02}, "Trial 1 has spike times of 1 unit"),
        ([[0.5, 1.7e9]], {"bin_size": 0.001}, "limit of 2 GB.*`max_gigabytes`"),
        ([[0.5, 10.5]], {"bin_size": 0.001, "max_gigabytes": 1e-5}, "limit of 1e-05 GB"),
        ([[0.5]], {"bin_size": 20, "window": (0, 1)}, "longer than the longest trial"),
        (pd.DataFrame({"unit": [1, 2], "time": [0.1, 0.1], "count": [0, 3]}), {"bin_size": 0.1}, "pivot"),
        (pd.DataFrame({"cell": [1, 2] * 3, "t": np.repeat([0, 0.1, 0.2], 2), "dff": 0.5}), {"dt": 0.1}, "pivot"),
    ],
)
def test_doubtful_spike_times_are_refused(source, options, message, refused):
    refused(message, source, **options)
