"""What all sources share: options, wider bins, channel selection and the summary."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from torch_hsde.data import read

COUNTS = np.array([[1, 0, 200], [2, 0, 200], [0, 1, 200], [3, 0, 200], [9, 0, 200]], dtype=np.uint8)


def test_counts_are_summed_without_overflow_and_reported_in_one_line(capsys):
    recording = read([COUNTS, COUNTS[:3], COUNTS[:1]], dt=0.01, bin_size=0.02)
    assert [trial.tolist() for trial in recording.trials] == [[[3, 0, 400], [3, 1, 400]], [[3, 0, 400]]]
    assert (recording.dt, recording.head, recording.trials[0].dtype) == (0.02, "poisson", torch.float32)
    assert capsys.readouterr().out == (
        "Read 2 trials of 1 to 2 bins of 20 ms, 3 channels (channel_0, channel_1, channel_2), poisson head; "
        "dropped 1 trial shorter than a bin; dropped a partial last bin in 2 trials\n"
    )
    read(COUNTS, dt=0.01, verbose=False)
    assert capsys.readouterr().out == ""


def test_a_partly_missing_bin_has_no_count_but_has_a_mean():
    values = np.array([1, np.nan, 2, 4, np.nan, np.nan])
    assert_array_equal(read(values, dt=0.1, bin_size=0.2).trials[0][:, 0], [np.nan, 6, np.nan])
    assert_array_equal(read(values, dt=0.1, bin_size=0.2, head="Gaussian").trials[0][:, 0], [1, 3, np.nan])


def test_a_large_offset_loses_nothing():
    values = 1e6 + np.array([[1e-4], [2e-4]])
    assert_array_equal(read(values, dt=1.0).trials[0].numpy(), values, strict=True)


def test_channels_come_in_the_order_asked_for():
    recording = read(COUNTS, dt=0.01, channels=["channel_2", "CHANNEL_[01]"], min_spikes=15)
    assert recording.channel_names == ["channel_2", "channel_0"]
    assert_array_equal(recording.trials[0], COUNTS[:, [2, 0]])


def test_a_channel_that_is_left_out_does_not_decide_the_head():
    assert read(np.array([[1, 0.5, np.inf]]), dt=1.0, channels=["channel_0"]).head == "poisson"


@pytest.mark.parametrize(
    ("order", "axes"),
    [((2, 1, 0), "channels,time,trials"), ((1, 2, 0), "time channels trials"), ((0, 2, 1), "Trials, Neurons, Time")],
)
def test_axes_name_any_order(order, axes):
    block = np.arange(24).reshape(2, 4, 3)
    assert_array_equal(torch.stack(read(block.transpose(order), dt=1.0, axes=axes).trials), block)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": None}, "give `dt`"),
        *(({"dt": dt}, "`dt` must be a positive") for dt in (0, -0.1, np.nan, np.inf, "0.1")),
        ({"bin_size": 0.025}, "not a multiple .* 0.02"),
        ({"bin_size": 0.004}, "not a multiple"),
        ({"bin_size": 20}, "longer than the longest trial"),
        ({"head": "binomial"}, "`head` must be one of"),
        ({"channels": ["unit_*"]}, "matches nothing; the names are: channel_0"),
        ({"channels": []}, "`channels` is empty"),
        ({"min_spikes": 1001}, "the most is 1000"),
        ({"min_spikes": -1}, "`min_spikes` must"),
        ({"axes": "time,time"}, "`axes` must"),
        ({"axes": "trials,time,channels"}, "does not fit"),
        ({"split": "eval"}, "`split` does not apply"),
        ({"window": (1, 0)}, "`window` must"),
    ],
)
def test_bad_options_are_named(options, message, refused):
    refused(message, COUNTS, **{"dt": 0.01, **options})


def test_unfit_values_are_named(refused):
    refused("channel_1 has the negative value -2 in bin 0", np.array([[1, -2]]), dt=1, head="poisson")
    # The halves would add up to a whole count.
    refused("fractional value 0.5", np.array([0.5, 0.5]), dt=1, bin_size=2, head="poisson")
    refused("every bin is missing", np.full((3, 2), np.nan), dt=1)
    refused("`min_spikes` needs counts", np.array([0.5]), dt=1, min_spikes=1)


def test_unfit_paths_are_named(tmp_path, refused):
    refused("no file or folder", tmp_path / "absent.csv", FileNotFoundError)
    refused("path is empty", "")
    refused("empty of data", tmp_path)
    (tmp_path / "book.xlsx").write_bytes(b"PK")
    refused("save it as one of .*csv", tmp_path / "book.xlsx")


@pytest.mark.parametrize("suffix", [".nwb", ".h5", ".mat", ".npy", ".npz", ".csv"])
def test_empty_and_foreign_files_are_named(suffix, tmp_path, refused):
    path = tmp_path / f"data{suffix}"
    path.touch()
    refused("is empty", path)
    path.write_bytes(b"\x89PNG" + bytes(range(256)))
    refused(f"data{suffix}.* (damaged|not UTF-8)", path)


def test_a_warning_names_the_line_that_called_read():
    with pytest.warns(UserWarning, match="as spike times do") as caught:
        read(np.random.default_rng(0).exponential(size=50).cumsum(), dt=0.1)
    assert caught[0].filename == __file__


def test_what_is_worked_out_while_reading_is_no_keyword():
    with pytest.raises(TypeError, match="unexpected keyword argument 'first_date'"):
        read(np.ones((5, 2)), dt=0.1, first_date=None)
