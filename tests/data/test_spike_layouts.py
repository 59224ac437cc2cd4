"""Spike times are found in any layout, and never taken for samples without a word."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.data.common import MILLISECONDS, TIMES, TRAINS, UNITS, assert_trials, counts
from tests.data.test_array_files import cell, mat_file, save_hdf5, struct  # noqa: F401
from torch_hsde.data import read

SECONDS, WHOLE = TIMES / 1000, counts(0, 6000)
PADDED = pd.DataFrame({f"sig{unit}": pd.Series(train) for unit, train in enumerate(TRAINS)})
BY_TRIAL = [[(train[train // 2000 == k] - 2000 * k) / 1000 for train in MILLISECONDS] for k in range(3)]
LAYOUTS = {
    "pair": (SECONDS, UNITS),
    "pair by unit": [np.sort(UNITS), np.concatenate(TRAINS)],
    "two columns": np.c_[UNITS, SECONDS],
    "two rows": np.array([SECONDS, UNITS]),
    "padded columns": PADDED,
    "padded rows": PADDED.to_numpy().T,
    "zero padding": PADDED.fillna(0).to_numpy(),
    "dict of units": dict(enumerate(TRAINS)),
    "dict of columns": {"spike_times": SECONDS, "spike_clusters": UNITS},
    "unknown names": pd.DataFrame({"who": UNITS, "when": SECONDS}),
    "list of rows": list(zip(UNITS.tolist(), SECONDS.tolist(), strict=True)),
    "lines.txt": lambda path: path.write_text("".join(" ".join(map(str, train)) + "\n" for train in TRAINS)),
    "a.npy": lambda path: np.save(path, np.c_[SECONDS, UNITS]),
    "a.npz": lambda path: np.savez(path, times=SECONDS, clusters=UNITS, amplitudes=SECONDS, waveforms=np.ones((3, 9))),
    "a.h5": lambda path: save_hdf5(path, {"spikes/times": SECONDS[:, None], "spikes/unit_id": UNITS}),
    "a.mat": lambda path: scipy.io.savemat(path, {"sp": {"st": SECONDS, "clu": UNITS, "spikeTemplates": UNITS * 0}}),
    "a.txt": lambda path: np.savetxt(path, np.c_[UNITS, SECONDS]),
    "rows.txt": lambda path: np.savetxt(path, PADDED.to_numpy().T),
    "a.csv": lambda path: PADDED.to_csv(path, index=False),
    "indexed.csv": lambda path: PADDED.to_csv(path),
    "trimmed.tsv": lambda path: path.write_text(
        "\n".join(map(str.rstrip, PADDED.to_csv(sep="\t", index=False).split("\n")))
    ),
    "inscopix.csv": lambda path: pd.DataFrame({"Time (s)": SECONDS, " Cell Name": UNITS, " Value": 2.5}).to_csv(
        path, index=False
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_is_counted_and_dt_never_makes_samples_of_it(name, tmp_path, refused):
    source = LAYOUTS[name]
    if callable(source):
        source(tmp_path / name)
        source = tmp_path / name
    assert_trials(read(source, bin_size=0.1), [WHOLE])
    refused("spike times; give `bin_size`", source)
    if name == "a.npz":  # With a step, the matrix beside the spikes is the likelier recording.
        return
    try:
        assert_trials(read(source, dt=0.1), [WHOLE])
    except ValueError as error:
        assert "spike times give `bin_size`" in str(error)


def test_one_units_times(csv_file):
    for source in (TRAINS[0], csv_file("spike_times\n" + "\n".join(map(str, TRAINS[0])))):
        assert_trials(read(source, bin_size=0.1), [WHOLE[:, :1]])
    with pytest.warns(UserWarning, match="as spike times do"):
        read(TRAINS[0], dt=0.1)


def test_a_layout_that_is_not_recognised_gets_the_hint_that_reads_it(refused):
    table = pd.DataFrame({"a": TIMES * 30, "b": UNITS, "c": TIMES % 7})
    refused("`time_column` and `unit_column`", table, bin_size=0.1)
    assert_trials(read(table, bin_size=0.1, time_column="a", unit_column="b", sample_rate=30000), [WHOLE])


def test_the_hint_to_give_dt_for_uneven_times_does_not_make_samples_of_units():
    table = pd.DataFrame({"time": SECONDS, "electrode": UNITS})
    with pytest.warns(UserWarning, match="electrode holds whole numbers.*`unit_column`"):
        read(table, dt=0.001)
    assert_trials(read(table, bin_size=0.1, unit_column="electrode"), [WHOLE])


@pytest.mark.parametrize(("suffix", "save"), [(".npy", np.save), (".txt", np.savetxt)])
def test_a_folder_with_a_file_for_each_unit(suffix, save, tmp_path):
    for name, train in zip(("tt1", "tt2", "tt10"), TRAINS, strict=True):
        save(tmp_path / f"{name}{suffix}", train)
    recording = read(tmp_path, bin_size=0.1)
    assert_trials(recording, [WHOLE])
    assert recording.channel_names == ["tt1", "tt2", "tt10"]


def test_milliseconds_are_noticed_though_they_are_not_whole():
    trains = [train + 0.25 for train in MILLISECONDS]
    with pytest.warns(UserWarning, match="`time_unit`"):
        read(trains, bin_size=0.1)
    assert_trials(read(trains, bin_size=0.1, time_unit="ms"), [WHOLE])


@pytest.mark.filterwarnings("error")
def test_samples_that_rise_evenly_stay_samples():
    ramp = np.c_[np.arange(50) / 30, np.arange(50) % 3]
    assert_trials(read(ramp.round(3), dt=0.1), [ramp.round(3)])


@pytest.mark.filterwarnings("error::UserWarning")
def test_matlab_nests_of_trials_and_units(mat_file, refused):  # noqa: F811
    expected, by_unit = WHOLE.reshape(3, 20, 3)[:2], list(zip(*BY_TRIAL[:2], strict=True))
    grid = np.vstack([cell(trial) for trial in BY_TRIAL[:2]])
    structs = np.vstack([struct(times=trial) for trial in BY_TRIAL[:2]])
    for variables, axes in [
        ({"neuron": struct(spikes=list(map(cell, by_unit)), depth=[1, 2, 3])}, None),
        ({"data": struct(trial=[struct(spikeTimes=unit) for unit in by_unit])}, None),
        ({"trial": struct(spikes=list(map(cell, BY_TRIAL[:2])))}, None),
        ({"x": cell(list(map(cell, by_unit)))}, "units,trials"),
        ({"x": grid}, "trials,channels"),
        ({"x": grid.T}, "channels,trials"),
        ({"x": structs}, "trials,channels"),
    ]:
        assert_trials(read(mat_file(**variables), bin_size=0.1, axes=axes), expected)
    refused(r"\(2, 3\) struct array", mat_file(x=structs), bin_size=0.1)
    with pytest.warns(UserWarning, match="3 trials of 2 units; give `axes`"):
        read(mat_file(x=cell(list(map(cell, by_unit)))), bin_size=0.1)


def test_matlab_tetrodes(mat_file, refused):  # noqa: F811
    first, second, third = (struct(time=[train], timerange=[np.array([0, 6.0])]) for train in TRAINS)
    tetrodes = cell([cell([first, np.zeros((0, 0)), second]), np.zeros((0, 0)), cell([third])])
    assert_trials(read(mat_file(spikes=cell([tetrodes])), bin_size=0.1), [WHOLE])
    path = mat_file(units=struct(times=TRAINS, quality=["good", "mua", "good"]))
    assert_trials(read(path, bin_size=0.1, quality="good"), [WHOLE[:, ::2]])
    refused("days or epochs", mat_file(spikes=cell([tetrodes, cell([tetrodes, tetrodes, tetrodes])])), bin_size=0.1)
    path = mat_file(x=cell([cell(TRAINS[:2]), cell(TRAINS[2:])]))
    refused("`axes` as 'channels'", path, bin_size=0.1)
    assert_trials(read(path, bin_size=0.1, axes="channels"), [WHOLE])


def test_the_linear_track_as_its_lab_saved_it(public_data):
    (trial,) = read(public_data("linear_track_spikes.mat"), bin_size=0.1).trials
    assert (trial.shape[1], trial.sum()) == (31, 28829)


@pytest.mark.parametrize("form", [np.array, list])
def test_each_trial_may_be_a_padded_matrix_of_spike_times(form):
    times = np.sort(np.random.default_rng(0).uniform(0, 1, (3, 5, 12)))
    times[:, ::2, 8:] = np.nan
    recording = read(form(times), bin_size=0.1, verbose=False)
    assert [trial.sum(0).tolist() for trial in recording.trials] == [[8, 12, 8, 12, 8]] * 3
