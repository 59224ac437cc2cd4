import numpy as np
import pytest

from torch_hsde.data import read


@pytest.fixture(params=[(-1,), (-1, 1)], ids=["vector", "column"])
def folder(request, tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([599, 600, 601, 1800, 1801], "u8").reshape(request.param))
    np.save(tmp_path / "spike_clusters.npy", np.array([12, 12, 5, 3, 5], "i4").reshape(request.param))
    np.save(tmp_path / "spike_templates.npy", np.zeros(5, "u4").reshape(request.param))
    (tmp_path / "params.py").write_bytes(
        b"dat_path = 'D:\\\\M\xfcller.bin'\r\nraise SystemExit\r\n# sample_rate = 1\r\nsample_rate = 30000.  # Hz\r\n"
    )
    return tmp_path


def test_noise_is_dropped_and_params_is_not_run(folder):
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tmua\n5\tnoise\n99\tnoise\n")
    for path in (folder, folder / "params.py"):
        recording = read(path, bin_size=0.02)
        assert recording.channel_names == ["unit_3", "unit_12"]
        assert recording.trials[0].T.tolist() == [[0, 0, 0, 1], [1, 1, 0, 0]]
        assert "dropped 1 rejected channel (unit_5)" in recording.summary()


def test_templates_stand_in_before_curation(folder):
    (folder / "spike_clusters.npy").unlink()
    assert read(folder, bin_size=0.02).trials[0].T.tolist() == [[1, 2, 0, 2]]


def test_the_sample_rate_is_never_assumed(folder, refused):
    (folder / "params.py").write_text("sample_rate = 30 * 1000\n")
    refused("give `sample_rate`", folder, bin_size=0.02)
    (folder / "params.py").unlink()
    refused("give `sample_rate`", folder, bin_size=0.02)
    assert read(folder, bin_size=0.02, sample_rate=60000).trials[0].sum(1).tolist() == [3, 2]


def test_files_that_do_not_fit_together_are_refused(folder, refused):
    np.save(folder / "spike_clusters.npy", np.zeros(4, int))
    refused("5 spikes but spike_clusters.npy has 4", folder, bin_size=0.02)
    np.save(folder / "spike_times.npy", np.array([0.1, 0.2, 0.3, 0.4]))
    refused("one whole number a spike", folder, bin_size=0.02)
