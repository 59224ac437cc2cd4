import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.data.common import TRAINS, write_nwb
from torch_hsde import HSDE, PoissonHead, infer
from torch_hsde.analysis import save_netcdf, save_nwb
from torch_hsde.data import read


def test_netcdf_opens_as_it_was_saved(results, tmp_path):
    save_netcdf(results, tmp_path / "results.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)


def test_names_that_netcdf_forbids_are_kept_as_text(results, tmp_path):
    odd = {"speed (m/s)": np.arange(12.0), "go cue": ["é <b>", ""] * 6, "#": [True, False] * 6}
    save_netcdf(results.assign_coords({name: ("trial", values) for name, values in odd.items()}), tmp_path / "a.nc")
    opened = xr.load_dataset(tmp_path / "a.nc")
    found = {values.attrs.get("long_name", name): values.values.tolist() for name, values in opened.variables.items()}
    assert [found[name] for name in odd] == [list(values) for values in odd.values()]
    assert "condition" in opened.latents.coords


def test_a_copy_of_an_nwb_file_gains_latents_on_the_sessions_clock(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    source, copy = write_nwb(tmp_path / "session.nwb", TRAINS, [3.0, 1.0, 1.35]), tmp_path / "copy.nwb"
    before, model = source.read_bytes(), HSDE(PoissonHead(3, 2), 0.1)
    recording = read(source, bin_size=0.1, align="move_onset_time", window=(-0.2, 0.4), verbose=False)
    results = infer(model, recording)
    save_nwb(results, source, copy)
    with pynwb.NWBHDF5IO(copy) as io:
        file = io.read()
        module = file.processing["hsde"]
        times, trials = module["latents"].timestamps[:], module["trial"].data[:]
        assert (np.diff(times) >= 0).all() and len(file.units) == 3
        for trial, cue in enumerate([3.0, 1.0, 1.35]):
            assert_allclose(times[trials == trial], cue - 0.2 + 0.1 * np.arange(6))
            assert_allclose(module["latents"].data[:][trials == trial], results.latents[trial])
            assert_allclose(module["rates"].data[:][trials == trial], 10 * results.rates[trial], rtol=1e-6)
        assert (module["rates"].unit, list(module["channels"]["channel"][:])) == ("Hz", recording.channel_names)
    assert pynwb.validate(path=str(copy)) == []

    with pytest.raises(FileExistsError):
        save_nwb(results, source, source)
    with pytest.raises(ValueError, match="another `module`"):
        save_nwb(results, copy, tmp_path / "again.nwb")
    with pytest.raises(ValueError, match="no times on the session's clock"):
        save_nwb(infer(model, recording.trials), source, tmp_path / "again.nwb")
    assert source.read_bytes() == before and sorted(tmp_path.iterdir()) == [copy, source]


def test_an_nwb_copy_gains_a_guides_prediction(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    source, copy = write_nwb(tmp_path / "session.nwb", TRAINS, [1.0]), tmp_path / "copy.nwb"
    model = HSDE(PoissonHead(3, 2), 0.1, guide=["x", "y"])
    results = infer(model, read(source, bin_size=0.1, verbose=False))
    save_nwb(results.transpose(), source, copy)
    with pynwb.NWBHDF5IO(copy) as io:
        module = io.read().processing["hsde"]
        for name in ("predicted_behavior", "predicted_behavior_std"):
            assert_allclose(module[name].data[:], results[name][0])
        assert list(module["guide"]["guide_name"][:]) == ["x", "y"]


def identifiers(path):
    with h5py.File(path) as file:
        nodes = [file]
        file.visititems(lambda _, node: nodes.append(node))
        return {file["identifier"][()], *(node.attrs["object_id"] for node in nodes if "object_id" in node.attrs)}


def test_an_nwb_copy_has_its_own_identifiers_and_is_as_private_as_its_source(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    source, copy = write_nwb(tmp_path / "session.nwb", TRAINS, [1.0]), tmp_path / "copy.nwb"
    source.chmod(0o400)
    results = infer(HSDE(PoissonHead(3, 2), 0.1), read(source, bin_size=0.1, verbose=False))
    save_nwb(results, source, copy)
    assert not identifiers(copy) & identifiers(source)
    assert copy.stat().st_mode & 0o777 == 0o600
    with pynwb.NWBHDF5IO(copy) as io:
        latents = io.read().processing["hsde"]["latents"]
        assert latents.rate == 10
        assert_allclose(latents.get_timestamps(), results.clock_offset.values[0] + results.time.values)


def test_the_copy_of_an_older_nwb_file_stays_valid(public_data, tmp_path):
    pynwb, source = pytest.importorskip("pynwb"), public_data("mc_maze_small_test.nwb")
    recording = read(source, bin_size=0.1, verbose=False)[:2]
    save_nwb(infer(HSDE(PoissonHead(107, 2), 0.1), recording), source, tmp_path / "copy.nwb")
    assert pynwb.validate(path=str(tmp_path / "copy.nwb")) == []
    with pynwb.NWBHDF5IO(tmp_path / "copy.nwb") as io:
        assert io.read().processing["hsde"]["rates"].data.shape[1] == 107
