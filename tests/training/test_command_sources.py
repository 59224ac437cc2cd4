"""The command on sources that come with tables of their own."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from scipy.io import loadmat

from tests.data.common import write_phy
from tests.training.common import QUICK, hsde, ragged_spikes


def test_trials_quality_and_behaviour_hold_for_their_own_session_only():
    for name in ("monday", "tuesday"):
        write_phy(Path(name))
        Path(name, "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n1\tmua\n2\tgood\n")
        Path(name, "cluster_sh.tsv").write_text("cluster_id\tsh\n0\tM1\n1\tM1\n2\tPMd\n")
    Path("trials.csv").write_text("cue,side\n1.2,left\n3.1,right\n")
    Path("hand.csv").write_text("time,x,y\n0,0,1\n6,6,1\n")
    output = hsde(
        "fit --data.path monday --data.bin_size 0.05 --data.trials trials.csv --data.align cue "
        f"--data.window [-0.5,1] --data.quality good --data.areas sh --data.behavior hand.csv,x {QUICK}"
    )
    assert "2 trials of 30 bins of 50 ms, 2 channels (unit_0, unit_2)" in output
    assert loadmat("runs/fit_001/results.mat")["behavior"][1, 0][0, 0] == pytest.approx(2.625)
    assert yaml.safe_load(Path("runs/fit_001/config.yaml").read_text())["data"]["trials"] == "trials.csv"

    predict = "predict --ckpt_path runs/fit_001/model.pt"
    assert "2 trials of 30 bins" in hsde(predict)
    assert loadmat("runs/predict_001/results.mat", simplify_cells=True)["channel_areas"].tolist() == ["M1", "PMd"]
    assert "1 trial of 120 bins of 50 ms, 2 channels" in hsde(f"{predict} --data.path tuesday")
    assert "3 trials of 30 bins" in hsde(f"{predict} --data.path tuesday --data.trials [1,2,3]")


def test_a_model_of_the_training_file_predicts_the_evaluation_file():
    counts = np.stack([trial[:20] for trial in ragged_spikes(4, steps=60)])
    with h5py.File("train.h5", "w") as train, h5py.File("eval.h5", "w") as evaluation:
        train["train_spikes_heldin"], train["train_spikes_heldout"] = counts[..., :-2], counts[..., -2:]
        evaluation["eval_spikes_heldin"] = counts[:2, :, :-2]
    hsde(f"fit --data.path train.h5 --data.dt 0.02 --model.latent_dim 2 {QUICK}")
    assert "2 held-out neurons added as missing" in hsde(
        "predict --ckpt_path runs/fit_001/model.pt --data.path eval.h5"
    )
    rates = loadmat("runs/predict_001/results.mat")["rates"][0, 0]
    assert rates.shape == counts.shape[1:] and (rates > 0).all()


def test_inputs_are_named_once_and_found_again_in_another_file():
    counts, rng = np.stack([trial[:20] for trial in ragged_spikes(6, steps=60)]), np.random.default_rng(0)
    tones = rng.poisson(0.1, (6, 20, 2))
    for name, part in (("monday", slice(None)), ("tuesday", slice(4))):
        np.savez(name, counts=counts[part], tones=tones[part], side=np.array([1, 2] * 3)[part], dt=0.02)
    data = "--data.path monday.npz --data.variable counts --data.axes trials,time,channels"
    output = hsde(f"fit {data} --model.latent_dim 2 --model.inputs tones,side --model.input_span 0.1 {QUICK}")
    assert "Inputs are series: tones_0, tones_1; label values: side=1, side=2" in output
    assert "Responses to inputs" in Path("runs/fit_001/report.html").read_text()
    hsde("predict --ckpt_path runs/fit_001/model.pt --data.path tuesday.npz")
    results = loadmat("runs/predict_001/results.mat")
    np.testing.assert_array_equal(results["inputs"][1, 0][:, :2], tones[1])
    assert results["driven_latents"][1, 0].any() and results["input_names"][2, 0] == "side=1"
    counts[4:] = rng.poisson(1.0, counts[4:].shape)
    np.savez("friday", counts=counts, tones=tones, side=[1, 2] * 3, dt=0.02)
    output = hsde("test --ckpt_path runs/fit_001/model.pt --data.path friday.npz")
    assert "Left out 4 trials" in output and "test/score" in output
    with pytest.raises(SystemExit):
        hsde(f"fit {data} --model.inputs smell {QUICK}")
