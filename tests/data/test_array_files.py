"""NumPy, HDF5 and MATLAB files."""

import os
import pickle
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from torch_hsde.data import read

BLOCK = np.random.default_rng(0).poisson(2.0, (4, 40, 3))
RAGGED = [BLOCK[0], BLOCK[1, :7], BLOCK[2, :2]]


def assert_trials(recording, expected):
    for trial, values in zip(recording.trials, expected, strict=True):
        assert_array_equal(trial.double().numpy(), np.array(values, dtype=float), strict=True)


def save_hdf5(path, datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def cell(items):
    array = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def struct(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), dtype=[(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cell(items)
    return array


def save_version_7_3(path, variables):
    """MATLAB's HDF5 layout: axes reversed, cells and struct arrays as references, characters as uint16."""

    def write(group, name, value, is_field=False):
        if isinstance(value, str):
            value, kind = np.array([[ord(letter) for letter in value]], dtype=np.uint16), "char"
        else:
            value, kind = np.atleast_2d(value), "double"
        if value.dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                write(node, field, value[field], is_field=True)
        elif value.dtype == object:
            node, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
            for index, item in np.ndenumerate(value.T):
                node[index] = write(references, next(counter), item).ref
        else:
            node = group.create_dataset(name, data=value.T)
        if not is_field:
            node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        references, counter = file.create_group("#refs#"), map(str, range(1000))
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["5", "7.3"])
def mat_file(request, tmp_path):
    def write(**variables):
        (scipy.io.savemat if request.param == "5" else save_version_7_3)(tmp_path / "data.mat", variables)
        return tmp_path / "data.mat"

    return write


def test_datahigh_and_gpfa_structs_are_neurons_by_time(mat_file):
    trials = [*RAGGED, BLOCK[3, :1]]
    path = mat_file(D=struct(data=[t.T for t in trials], condition=["up", "down", "up", "left"]))
    assert_trials(read(path, dt=0.001), trials)
    assert read(path, dt=0.001, bin_size=0.002).labels == {"condition": ["up", "down", "up"]}
    recording = read(mat_file(dat=struct(spikes=[t[:2].T for t in BLOCK], trialId=[5, 6, 7, 9])), dt=0.001)
    assert_trials(recording, BLOCK[:, :2])
    assert recording.labels == {"trialId": [5, 6, 7, 9]}


def test_a_change_in_the_number_of_neurons_is_not_taken_for_time(mat_file, refused):
    refused("number of channels", mat_file(D=struct(data=[BLOCK[0].T, BLOCK[1].T[:2]])), dt=0.001)


def test_the_ragged_axis_of_a_cell_array_is_time(mat_file):
    assert_trials(read(mat_file(trials=cell(RAGGED)), dt=0.1), RAGGED)
    assert_trials(read(mat_file(trials=cell([t.T for t in RAGGED])), dt=0.1), RAGGED)


def test_a_cell_array_of_spike_times(mat_file, refused):
    units = cell([np.array([0.01, 0.25]), 0.1])
    assert_trials(read(mat_file(units=units), bin_size=0.1), [[[1, 0], [0, 1], [1, 0]]])
    assert_trials(read(mat_file(trials=cell([units, units])), bin_size=0.2), [[[1, 1], [1, 0]]] * 2)
    refused(r"\(3, 2\) cell array", mat_file(grid=np.tile(units, (3, 1))), bin_size=0.1)


def test_plain_matlab_arrays_ask_where_their_axes_are_open(mat_file, refused):
    assert_trials(read(mat_file(x=BLOCK[0], note="day 3", dt=0.05)), BLOCK[:1])
    path = mat_file(wide=BLOCK[0].T, cube=BLOCK.T, hand=BLOCK.T[:2] / 2)
    refused(r"cube \(3, 40, 4\), hand .*, wide \(3, 40\); pick one with `variable`", path, dt=0.1)
    refused("`axes`", path, dt=0.1, variable="wide")
    refused("`axes`", path, dt=0.1, variable="cube")
    recording = read(path, dt=0.1, variable="cube", axes="channels,time,trials", behavior=["hand"])
    assert_trials(recording, BLOCK)
    assert_array_equal(np.stack(recording.behavior), BLOCK[..., :2] / 2)


def test_sparse_matrices_respect_the_size_limit(tmp_path, refused):
    scipy.io.savemat(tmp_path / "data.mat", {"x": scipy.sparse.csc_array(BLOCK[0].astype(float))})
    assert_trials(read(tmp_path / "data.mat", dt=0.1), BLOCK[:1])
    refused("`max_gigabytes`", tmp_path / "data.mat", dt=0.1, max_gigabytes=1e-7)


def test_version_7_3_needs_no_extra(tmp_path, monkeypatch):
    save_version_7_3(tmp_path / "data.mat", {"x": BLOCK[0]})
    monkeypatch.setitem(sys.modules, "pymatreader", None)
    assert_trials(read(tmp_path / "data.mat", dt=0.1), BLOCK[:1])


def test_npy_files(tmp_path, refused):
    path = tmp_path / "data.npy"
    np.save(path, BLOCK > 1)
    assert_trials(read(path, dt=0.1), BLOCK > 1)
    np.save(path, BLOCK[0].T)
    refused("either axis could be time.*`axes`", path, dt=0.1)
    assert_trials(read(path, dt=0.1, axes="time,channels"), [BLOCK[0].T])
    np.save(path, np.array([(1, 0.05), (2, 0.15)], dtype=[("unit", int), ("time", float)]))
    assert_trials(read(path, bin_size=0.1), [np.eye(2)])


def test_npz_files(tmp_path, refused):
    path = tmp_path / "data.npz"
    np.savez(path, counts=BLOCK, speed=BLOCK[..., 0] / 2, side=list("lrlr"), dt=np.float32(0.02))
    recording = read(path, behavior=["speed"])
    assert_trials(recording, BLOCK)
    assert (recording.dt, recording.labels) == (0.02, {"side": list("lrlr")})
    assert_array_equal(np.stack(recording.behavior), BLOCK[..., :1] / 2)
    refused("`behavior`: side does not hold numbers", path, variable="counts", behavior=["side"])
    trials = [BLOCK[0, : 3 + index] for index in range(12)]
    np.savez(path, *trials)
    assert_trials(read(path, dt=0.1, variable="arr_*"), trials)


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_a_folder_of_arrays(suffix, tmp_path, refused):
    save = np.save if suffix == ".npy" else np.savez
    for number, trial in zip([1, 2, 10], RAGGED, strict=True):
        save(tmp_path / f"t{number}{suffix}", trial)
    recording = read(tmp_path, dt=0.1, axes="time,channels")
    assert_trials(recording, RAGGED)
    assert recording.labels["file"][-1] == f"t10{suffix}"
    save(tmp_path / f"t11{suffix}", BLOCK[0, :, :2])
    refused("channels", tmp_path, dt=0.1, axes="time,channels")


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_pickles_are_never_opened(tmp_path, refused):
    payload = np.array([MakesAFolder(tmp_path / "unpickled")])
    np.save(tmp_path / "array.npy", payload)
    np.savez(tmp_path / "archive.npz", trials=payload, other=BLOCK)
    (tmp_path / "bare.npy").write_bytes(pickle.dumps(payload))
    for name in ("array.npy", "archive.npz", "bare.npy"):
        refused("pickled array", tmp_path / name, dt=0.1)
    assert_trials(read(tmp_path / "archive.npz", dt=0.1, variable="other"), BLOCK)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("fraction", [0.02, 0.5, 0.98])
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("data.npy", lambda path: np.save(path, BLOCK)),
        ("data.npz", lambda path: np.savez(path, BLOCK)),
        ("data.h5", lambda path: save_hdf5(path, {"x": BLOCK})),
        ("data.mat", lambda path: scipy.io.savemat(path, {"x": BLOCK})),
        ("packed.mat", lambda path: scipy.io.savemat(path, {"x": BLOCK}, do_compression=True)),
        ("new.mat", lambda path: save_version_7_3(path, {"x": BLOCK})),
    ],
)
def test_truncated_files_are_named(name, save, fraction, tmp_path, refused):
    path = tmp_path / name
    save(path)
    os.truncate(path, int(fraction * path.stat().st_size))
    refused(f"{name} is truncated", path, dt=0.1)


def test_benchmark_tensors(tmp_path, refused):
    tensors = {
        "train_spikes_heldin": BLOCK[:3, :, :2],
        "train_spikes_heldout": BLOCK[:3, :, 2:],
        "train_spikes_heldin_forward": BLOCK[:3, :5, :2],
        "train_behavior": BLOCK[:3] / 2,
        "eval_spikes_heldin": BLOCK[3:, :, :2],
    }
    path = save_hdf5(tmp_path / "nlb.h5", tensors)
    recording = read(path, dt=0.005)
    assert_trials(recording, BLOCK[:3])
    assert recording.channel_names == ["heldin_0", "heldin_1", "heldout_0"]
    assert_array_equal(np.stack(recording.behavior), BLOCK[:3] / 2)
    assert_trials(read(path, dt=0.005, split="eval"), BLOCK[3:] * [1, 1, np.nan])
    assert_trials(read(path, dt=0.005, variable="train_spikes_heldin_forward"), BLOCK[:3, :5, :2])
    refused("give `dt`", path)
    refused("`split` to one of: eval, train", path, dt=0.005, split="test")
    refused("`max_gigabytes`", path, dt=0.005, max_gigabytes=1e-7)

    tensors["train_behavior"] = np.array([[1.0], [2.0], [3.0]])
    save_hdf5(path, {f"{group}/{name}": values for name, values in tensors.items() for group in ("rsg", "rtt")})
    refused("rsg, rtt; pick with `variable`", path, dt=0.005)
    assert read(path, dt=0.005, variable="rsg").labels == {"behavior_0": [1, 2, 3]}


def test_lfads_torch_tensors(tmp_path):
    tensors = {
        "train_recon_data": BLOCK[:3],
        "valid_encod_data": BLOCK[3:, :30, :2],
        "valid_recon_data": BLOCK[3:],
        "valid_behavior": np.ones((1, 30, 1)),
    }
    recording = read(save_hdf5(tmp_path / "lfads.h5", tensors), dt=0.005, split="eval")
    assert_trials(recording, BLOCK[3:])
    assert_array_equal(recording.behavior[0][:, 0], [1] * 30 + [np.nan] * 10)


def test_any_hdf5_dataset(tmp_path):
    path = save_hdf5(tmp_path / "lab.hdf5", {"day1/counts": BLOCK, "side": list("lrlr"), "none": h5py.Empty("f")})
    recording = read(path, dt=0.1)
    assert_trials(recording, BLOCK)
    assert recording.labels == {"side": list("lrlr")}
