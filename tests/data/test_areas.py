"""Each channel's brain area, from wherever a source states it to the results."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.io import savemat

from tests.data.common import TIMES, TRAINS, UNITS, write_phy
from torch_hsde import HSDE, PoissonHead, infer
from torch_hsde.analysis import save_netcdf, save_nwb, to_pynapple
from torch_hsde.data import read

AREAS = ["VISp", "CA1", "VISp"]
COUNTS = np.random.default_rng(0).poisson([2, 0.02, 1], (4, 20, 3))


def save(variables, path):
    if path.suffix == ".npz":
        np.savez(path, **variables)
    elif path.suffix == ".mat":
        savemat(path, variables)
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("trials", [4, 3])
def test_a_variable_states_them(suffix, trials, tmp_path):
    variables = {"counts": COUNTS[:trials], "brain_area": AREAS, "shank": [2, 2, 5], "dt": 0.02}
    path, axes = save(variables, tmp_path / f"session{suffix}"), "trials,time,channels"
    assert read(path, axes=axes).areas == AREAS
    assert read(path, axes=axes, areas="shank").areas == ["2", "2", "5"]


def test_a_size_or_a_label_of_trials_is_no_area():
    assert read({"counts": COUNTS, "area": [120, 80, 95], "location": list("abab")}, dt=0.02).areas is None


def test_tables_of_units_state_them(tmp_path):
    spikes = pd.DataFrame({"time": TIMES / 1000, "unit": UNITS, "Region": np.array(AREAS)[UNITS]})
    assert read(spikes, bin_size=0.1).areas == AREAS
    array = xr.DataArray(COUNTS, {"area": ("unit", AREAS)}, ("trial", "time", "unit"))
    assert read(array, dt=0.02).areas == AREAS

    (write_phy(tmp_path) / "cluster_info.tsv").write_text(
        "cluster_id\tgroup\tbrain_region\n0\tnoise\tVISp\n1\tgood\tCA1\n2\tgood\t\n"
    )
    assert read(tmp_path, bin_size=0.1).areas == ["CA1", ""]
    assert list(read(tmp_path, bin_size=0.1).by_area()) == ["CA1"]

    (alf := tmp_path / "alf").mkdir()
    for name, values in {"spikes.times": TIMES / 1000, "spikes.clusters": UNITS, "clusters.acronym": AREAS}.items():
        np.save(alf / f"{name}.npy", values)
    assert read(alf, bin_size=0.1).areas == AREAS


def test_nwb_electrodes_state_them_and_its_copy_keeps_them(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    session = pynwb.NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=UTC))
    group = session.create_electrode_group("probe", "", "brain", session.create_device("probe"))
    for location in ("CA1", "unknown", "VISp"):
        session.add_electrode(group=group, location=location)
    for train, electrodes in zip(TRAINS, ([2, 1], [0], [2]), strict=True):
        session.add_unit(spike_times=train, electrodes=electrodes)
    region = session.create_electrode_table_region([1, 2], "")
    session.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="lfp", data=COUNTS[0, :, :2] - 0.5, electrodes=region, rate=50.0)
    )
    with pynwb.NWBHDF5IO(path := tmp_path / "session.nwb", "w") as io:
        io.write(session, cache_spec=False)
    assert read(path, variable="lfp").areas == ["", "VISp"]
    assert read(path, bin_size=0.1, areas="group_name").areas == ["probe"] * 3
    save_nwb(infer(HSDE(PoissonHead(3, 2), 0.1), read(path, bin_size=0.1)), path, tmp_path / "copy.nwb")
    with h5py.File(tmp_path / "copy.nwb") as copy:
        assert copy["processing/hsde/channels/area"].asstr()[:].tolist() == AREAS


def test_they_follow_the_channels_that_are_kept(refused):
    assert read(COUNTS, dt=0.02, areas=AREAS, channels=["*1", "*0"]).areas == ["CA1", "VISp"]
    assert read(COUNTS, dt=0.02, areas=["a", "b"], channels=["*1", "*0"]).areas == ["a", "b"]
    assert read(COUNTS, dt=0.02, areas=["a", "b", "c"], min_spikes=20).areas == ["a", "c"]
    refused("2 names.*3 channels", COUNTS, dt=0.02, areas=["a", "b"])
    refused("order is open", COUNTS, dt=0.02, areas=AREAS, channels=["*2", "*"])
    refused("`areas`: 'depth' matches nothing.*area", {"counts": COUNTS, "area": AREAS}, dt=0.02, areas="depth")


def test_an_area_has_its_channels_and_all_else():
    source = {"counts": COUNTS, "area": AREAS, "side": list("lrlr"), "speed": COUNTS[..., 0] / 2}
    recording = read(source, dt=0.02, window=(0.1, 0.3))
    visual, hippocampus = recording.by_area().values()
    assert (visual.channel_names, hippocampus.areas) == (["channel_0", "channel_2"], ["CA1"])
    assert_array_equal(np.stack(visual.trials), COUNTS[:, 5:15, [0, 2]])
    assert_array_equal(np.stack(visual.behavior)[..., 0], COUNTS[:, 5:15, 0] / 2)
    assert (visual.labels, visual.starts, visual.onsets) == ({"side": list("lrlr")}, (0.1,) * 4, recording.onsets)
    with pytest.raises(ValueError, match="`areas`"):
        read(COUNTS, dt=0.02).by_area()


def test_results_have_them_in_the_models_order(tmp_path):
    frame = pd.DataFrame(COUNTS[0], columns=["a", "b", "c"])
    model = HSDE(PoissonHead(3, 2), 0.02)
    model.channel_names = ["b", "c", "a"]
    results = infer(model, read(frame, dt=0.02, areas=AREAS))
    save_netcdf(results, tmp_path / "results.nc")
    assert xr.load_dataset(tmp_path / "results.nc").rates.area.values.tolist() == ["CA1", "VISp", "VISp"]
    pytest.importorskip("pynapple")
    assert list(to_pynapple(results, "rates").metadata["area"]) == ["CA1", "VISp", "VISp"]


def test_areas_as_people_hold_them(refused):
    values = np.random.default_rng(0).poisson(1, (50, 3))
    assert read(values, dt=0.1, areas=np.array([b"CA1", b"ca1", b"PFC"])).areas == ["CA1", "CA1", "PFC"]
    refused("no dict", values, dt=0.1, areas={"V1": [0], "V2": [1], "V4": [2]})
