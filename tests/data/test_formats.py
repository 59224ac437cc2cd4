"""The folders and files of particular programs."""

import re
import sys
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

from tests.data.common import TIMES, UNITS, assert_trials, counts, write_phy
from tests.data.test_array_files import MakesAFolder, cell, mat_file, save_hdf5, save_version_7_3, struct  # noqa: F401
from torch_hsde.data import read
from torch_hsde.data.readers import sorters as sorting

WHOLE, VALUES = counts(0, 6000), np.random.default_rng(0).normal(size=(60, 3))


def test_a_sorting_is_the_same_in_any_order_and_any_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "_CHUNK", 37)
    order = np.random.default_rng(0).permutation(len(TIMES))
    recording = read(write_phy(tmp_path, (TIMES[order] + 600_000) * 30, UNITS[order] * 1000), bin_size=0.1)
    assert_trials(recording, [WHOLE])
    assert (recording.times[0][0], recording.channel_names[2]) == (600, "unit_2000")


def test_spikes_before_the_first_sample_are_reported(tmp_path):
    write_phy(tmp_path, np.r_[-12, TIMES * 30].astype(np.uint64), np.r_[1, UNITS])
    recording = read(tmp_path, bin_size=0.1)
    assert_trials(recording, [WHOLE])
    assert "dropped 1 spike at negative times" in recording.summary()
    assert_trials(read(tmp_path, bin_size=0.1, window=(-0.1, 0)), [[[0, 1, 0]]])


def test_curation_comes_before_kilosorts_labels(tmp_path, refused):
    refused("labels are: none. Leave `quality` out", write_phy(tmp_path), bin_size=0.1, quality="good")
    (tmp_path / "cluster_info.tsv").write_text("id\tKSLabel\tgroup\n0\tgood\tnoise\n1\tgood\t\n2\tmua\tgood\n")
    assert read(tmp_path, bin_size=0.1).channel_names == ["unit_1", "unit_2"]
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n2\tmua\n")
    recording = read(tmp_path, bin_size=0.1, quality="Good")
    assert_trials(recording, [WHOLE[:, 1:2]])
    assert "dropped 2 rejected channels (unit_0, unit_2)" in recording.summary()
    assert read(tmp_path, bin_size=0.1, quality=["mua", "noise"]).channel_names == ["unit_0", "unit_2"]
    refused("the labels are: good, mua, noise", tmp_path, bin_size=0.1, quality="best")


def test_an_alf_session(tmp_path, refused):
    pytest.importorskip("pyarrow")
    probe = tmp_path / "alf" / "probe00" / "pykilosort"
    probe.mkdir(parents=True)
    np.save(probe / "spikes.times.9f3c.npy", TIMES / 1000), np.save(probe / "spikes.clusters.71aa.npy", UNITS)
    assert_trials(read(probe, bin_size=0.1), [WHOLE])
    refused("name one of: .*pykilosort", tmp_path, bin_size=0.1)
    pd.DataFrame({"cluster_id": [0, 1, 2], "label": [1, 2 / 3, 1]}).to_parquet(probe / "clusters.metrics.pqt")
    pd.DataFrame({"intervals_0": [1.0, 3], "intervals_1": [2.0, 4]}).to_parquet(tmp_path / "alf/_ibl_trials.table.pqt")
    np.save(tmp_path / "alf/_ibl_trials.goCue_times.npy", [1.5, 3.2])
    assert_trials(read(probe, bin_size=0.1, quality="good"), [WHOLE[10:20, ::2], WHOLE[30:40, ::2]])
    assert_trials(read(probe, bin_size=0.1, align="goCue_times", window=(0, 0.2)), [WHOLE[15:17], WHOLE[32:34]])


def test_suite2p_gives_cells_and_unpickles_nothing(tmp_path, refused):
    arrays = {"F": VALUES.T, "spks": abs(VALUES.T), "iscell": np.array([[1, 0.9], [0, 0.2], [1, 0.7]])}
    for plane in ("plane0", "plane1"):
        (tmp_path / plane).mkdir()
        for name, values in (arrays | {"ops": np.array([MakesAFolder(tmp_path / "unpickled")])}).items():
            np.save(tmp_path / plane / f"{name}.npy", values)
    cells = VALUES[:, ::2]
    assert_trials(read(tmp_path / "plane0", dt=0.1), [abs(cells)])
    assert_trials(read(tmp_path / "plane0" / "F.npy", dt=0.1, trials=[[1, 2]]), [cells[10:20]])
    recording = read(tmp_path, dt=0.1, variable="fluorescence")
    assert_trials(recording, [np.hstack([cells, cells])])
    assert recording.channel_names[-1] == "plane1_roi_2"
    refused("Give `dt`", tmp_path), refused("traces: spks, F", tmp_path, dt=0.1, variable="ops")
    assert not (tmp_path / "unpickled").exists()
    scipy.io.savemat(tmp_path / "Fall.mat", arrays | {"ops": {"fs": 20.0}})
    recording = read(tmp_path / "Fall.mat", variable="F")
    assert_trials(recording, [cells])
    assert recording.dt == 0.05


def test_inscopix_traces(csv_file):
    rows = "".join(f"{index / 20}, {', '.join(map(str, row))}\n" for index, row in enumerate(VALUES))
    path = csv_file(" , C0, C1, C2\nTime(s)/Cell Status, undecided, rejected, accepted\n" + rows)
    assert_trials(read(path), [VALUES[:, ::2]])
    assert read(path, quality="good").channel_names == ["C2"]


def test_workbooks_and_parquet_are_tables(tmp_path, refused, monkeypatch):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    frame = pd.DataFrame(VALUES, pd.Index(np.arange(60) / 20, name="time"), list("abc"))
    frame.to_parquet(tmp_path / "data.parquet")
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"Notes": ["rig two"]}).to_excel(book, sheet_name="cover", index=False)
        frame.to_excel(book, sheet_name="traces", startrow=2, startcol=1)
        frame[:2].to_excel(book, sheet_name="notes")
    assert_trials(read(tmp_path / "data.parquet"), [VALUES])
    assert_trials(read(tmp_path / "data.xlsx", variable="traces"), [VALUES])
    refused("sheets: traces, notes; pick with `variable`", tmp_path / "data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    refused(r"torch-hsde\[tables\]", tmp_path / "data.xlsx", ImportError)


def test_rows_may_omit_empty_cells_but_not_values(csv_file, refused):
    text = "time,ch1,ch2,marker\n0,1,2\n0.1,3,4,go\n0.2,5,6\n0.3,7,8\n"
    assert_trials(read(csv_file(text)), [[[1, 2], [3, 4], [5, 6], [7, 8]]])
    refused("line 4, has 2 cells", csv_file(text.replace("5,6", "5")))


@pytest.mark.parametrize("channel", ["unit_1", "Fz"])
def test_an_empty_label_column_changes_nothing(channel, csv_file):
    path = csv_file(f"trial,time,condition,{channel},speed\n1,0,,1,0.5\n1,0.1,,2,1.5\n")
    recording = read(path, behavior=None if channel == "unit_1" else ["speed"])
    assert (recording.channel_names, recording.behavior[0].tolist()) == ([channel], [[0.5], [1.5]])


@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_sparse_matrices(layout, tmp_path, refused):
    scipy.sparse.save_npz(tmp_path / "counts.npz", layout(WHOLE))
    for source in (layout(WHOLE), tmp_path / "counts.npz"):
        assert_trials(read(source, dt=0.1), [WHOLE])
        refused("`max_gigabytes`", source, dt=0.1, max_gigabytes=1e-7)


def test_fieldtrip(mat_file):  # noqa: F811
    times = [np.arange(40) / 100 - 0.1, np.arange(20) / 100 - 0.1]
    fields = {"trial": cell([VALUES[:40].T, VALUES[40:].T]), "time": cell(times), "label": cell(["Fz", "Cz", "Pz"])}
    recording = read(
        mat_file(data=struct(**{name: [value] for name, value in fields.items()}, trialinfo=[np.c_[[3, 4]]]))
    )
    assert_trials(recording, [VALUES[:40], VALUES[40:]])
    assert (recording.channel_names, recording.labels) == (["Fz", "Cz", "Pz"], {"trialinfo_0": [3, 4]})
    assert_allclose(recording.times[1], times[1], atol=1e-12)


def test_matrices_in_nested_cells_are_trials(mat_file):  # noqa: F811
    blocks = cell([cell([VALUES[:30], VALUES[30:50]]), np.zeros((0, 0)), cell([VALUES[50:], VALUES[:9]])])
    assert_trials(read(mat_file(blocks=blocks), dt=0.1), [VALUES[:30], VALUES[30:50], VALUES[50:], VALUES[:9]])


def test_a_vector_of_times_is_the_clock_of_the_matrix_beside_it(tmp_path, refused):
    np.savez(tmp_path / "data.npz", lfp=VALUES, t=np.arange(60) * 10, cluster=np.arange(60) % 3)
    refused("steps by 10.*`time_unit`", tmp_path / "data.npz")
    assert_trials(read(tmp_path / "data.npz", time_unit="ms", window=(0.1, 0.2)), [VALUES[10:20]])


def test_a_variable_for_each_channel(mat_file):  # noqa: F811
    path = mat_file(ch1=VALUES[:, 0], ch2=VALUES[:, 1], ch10=VALUES[:, 2])
    recording = read(path, dt=0.1, variable="ch*", axes="channels,time")
    assert_trials(recording, [VALUES])
    assert recording.channel_names == ["ch1", "ch2", "ch10"]
    with pytest.warns(UserWarning, match="if they are channels"):
        read(path, dt=0.1, variable="ch*")


def test_version_7_3_loads_only_what_is_asked_for(tmp_path):
    path = tmp_path / "data.mat"
    save_version_7_3(path, {"x": VALUES, "s": struct(y=[VALUES])})
    with h5py.File(path, "r+") as file:
        for name in ("raw", "s/raw"):
            file.create_dataset(name, (10_000, 10_000), "f8").attrs["MATLAB_class"] = np.bytes_("double")
        for name, kind in (("text", "char"), ("handle", "function_handle"), ("broken", "cell")):
            file.create_dataset(name, (2, 2, 2), h5py.ref_dtype if kind == "cell" else "u2")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    tracemalloc.start()
    try:
        for variable in ("x", "s.y"):
            assert_trials(read(path, dt=0.1, variable=variable), [VALUES])
        assert tracemalloc.get_traced_memory()[1] < 80e6  # A tenth of either raw variable.
    finally:
        tracemalloc.stop()


def test_an_evaluation_file_gets_the_training_files_channels(tmp_path):
    block = WHOLE.reshape(3, 20, 3)
    path = save_hdf5(tmp_path / "eval.h5", {"eval_spikes_heldin": block[..., :2]})
    assert_trials(read(path, dt=0.1, channels=["heldin_0", "heldin_1", "heldout_0"]), block * [1, 1, np.nan])
    path = save_hdf5(tmp_path / "lfads.h5", {"train_recon_data": block, "test_encod_data": block[..., :2]})
    assert_trials(read(path, dt=0.1, split="test"), block * [1, 1, np.nan])


@pytest.mark.parametrize(
    "name", ["a.nev", "a.plx", "a.smr", "a.rhd", "a.abf", "CSC1.ncs", "structure.oebin", "a.ap.bin"]
)
def test_other_formats_are_named_with_a_reader_that_neo_has(name, tmp_path):
    neo = pytest.importorskip("neo")
    (tmp_path / name).write_bytes(b"\0")
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(ValueError, match="not read here") as caught:
            read(source)
        reader = getattr(neo.io, re.search(r"neo\.io\.(\w+)", str(caught.value))[1])
        assert name.rpartition(".")[2] in reader.extensions
