import contextlib
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from scipy.io import loadmat

from lightning_modules import HSDEModule
from lightning_modules.cli import main, runs
from tests.quick import fit
from tests.training.common import CHANNELS, QUICK, assert_same_model, hsde, ragged_spikes, refusal
from torch_hsde import infer, load
from torch_hsde.data import pad_trials, read

NAMES = [rf"$\é{{{index}$" for index in range(CHANNELS)]
COUNTS = np.random.default_rng(0).poisson(1.0, (60, 4))


def table():
    """Three ragged trials of 10 ms steps, with behaviour and a neuron that never fires."""
    frames = [
        pd.DataFrame(trial.numpy(), columns=NAMES).assign(
            silent=0, hand_x=np.linspace(0, 1, len(trial)), trial=index, time=0.01 * np.arange(len(trial))
        )
        for index, trial in enumerate(ragged_spikes(3, steps=60))
    ]
    return pd.concat(frames)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a finished fit."""
    folder = tmp_path_factory.mktemp("a $5 run")
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
            patch.setenv(name, "0")  # so that it is removed again
        table().to_csv("session.csv", index=False)
        hsde(
            "fit --data.path session.csv --data.bin_size 2e-2 --data.min_spikes 1 --data.behavior hand_x "
            f"--data.val_fraction 0.1 --model.latent_dim 2 {QUICK}"
        )
    return folder / "runs" / "fit_001"


def quoted(path):
    return shlex.quote(str(path))


def test_the_demo_recovers_the_latents_and_says_where_everything_is():
    output = hsde("fit --trainer.max_epochs 3")
    assert float(re.search(r"R2 = ([\d.]+),", output)[1]) > 0.9
    paths = re.findall(r"^(?:Model|Latents|Figure): +(.*)$", output, re.MULTILINE)
    assert [Path(path).is_file() for path in paths] == [True] * 3
    assert load(paths[0]).latent_dim == 3
    assert "--logdir runs" in output
    assert output.count("bits per spike") == 1
    shares = re.findall(r"(\d+)%", re.search(r"share of the explained variance: (.*)", output)[1])
    assert sum(map(int, shares)) == pytest.approx(100, abs=2)
    assert list(Path("runs/fit_001").glob("events.out.tfevents.*"))


def test_the_results_file_holds_the_posterior(run):
    model, results = load(run / "model.pt"), loadmat(run / "results.mat")
    recording = read(run.parents[1] / "session.csv", bin_size=0.02, channels=NAMES, verbose=False)
    with torch.no_grad():
        posterior = model(*pad_trials(recording.trials), generator=torch.Generator().manual_seed(0))
        rates = model.predict(posterior)
    series = {
        "latents": posterior.mean,
        "latent_std": posterior.std,
        "latent_covariance": posterior.covariance,
        "drift": posterior.drift_mean,
        "rates": rates,
        "event_probability": posterior.event_probability[..., None],
    }
    for trial, length in enumerate(posterior.lengths):
        for name, values in series.items():
            np.testing.assert_allclose(results[name][trial, 0], values[trial, :length], atol=1e-5, err_msg=name)
        first = results["event_draw"][trial, 0][:, 0] == 1
        inside = int(posterior.events.count[trial, 0]) - 1
        times, marks = posterior.events.times[trial, 0], posterior.events.marks[trial, 0]
        np.testing.assert_allclose(results["event_time"][trial, 0][first, 0], times[:inside])
        np.testing.assert_allclose(results["event_mark"][trial, 0][first], marks[:inside], atol=1e-4)
        assert results["behavior"][trial, 0].shape == (length, 1)
    assert [name.item() for name in results["channel_names"][:, 0]] == NAMES
    assert results["dt"].item() == 0.02
    documented = (Path(__file__).resolve().parents[2] / "docs" / "results.md").read_text(encoding="utf-8")
    assert [name for name in results if not name.startswith("__") and f"`{name}`" not in documented] == []


def test_the_netcdf_file_is_what_infer_gives_and_the_mat_file_has_its_times(run):
    recording = read(run.parents[1] / "session.csv", bin_size=0.02, min_spikes=1, behavior=["hand_x"], verbose=False)
    xr.testing.assert_identical(xr.load_dataset(run / "results.nc"), infer(load(run / "model.pt"), recording))
    np.testing.assert_allclose(loadmat(run / "results.mat")["times"][2, 0][:, 0], 0.02 * np.arange(27))
    assert "Held-out score: " in (run / "report.html").read_text(encoding="utf-8")


def test_results_too_large_for_matlab_are_still_saved_and_the_report_says_so(run, monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.outputs._LARGEST_VARIABLE", 3000)
    table().to_csv("later.csv", index=False)
    output = hsde(f"predict --ckpt_path {quoted(run / 'model.pt')} --data.path later.csv")
    assert {"latents", "rates"} & loadmat("runs/predict_001/results.mat").keys() == {"latents"}
    np.testing.assert_array_equal(
        *(xr.load_dataset(Path(place, "results.nc")).rates for place in ("runs/predict_001", run))
    )
    assert re.search(r"results\.mat lacks [\w, ]*rates", Path("runs/predict_001/report.html").read_text("utf-8"))
    assert "that was held out" in output  # a copy of the training data


def test_results_too_ragged_to_pad_in_memory_reach_both_files_whole(run, monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.sources._MOST_VALUES", 10)
    hsde(f"predict --ckpt_path {quoted(run / 'model.pt')}")
    folders = Path("runs/predict_001"), run
    xr.testing.assert_identical(*(xr.load_dataset(folder / "results.nc").reset_coords(drop=True) for folder in folders))
    from_disk, from_memory = (loadmat(folder / "results.mat") for folder in folders)
    assert from_disk.keys() == from_memory.keys()
    for name in ("rates", "latents", "behavior", "event_probability"):
        np.testing.assert_equal(*(list(cells[name][:, 0]) for cells in (from_disk, from_memory)))


def test_the_turns_config_finds_the_true_inducing_points():
    config = Path(__file__).resolve().parents[2] / "configs" / "turns.yaml"
    output = hsde(f"fit --config {quoted(config)} --trainer.max_epochs 15 --trainer.logger false")
    found, true, near, chance = map(int, re.search(r"Found (\d+) .* (\d+) true.* (\d+)% .* (\d+)%", output).groups())
    assert found == pytest.approx(true, rel=0.25) and near > 75 and chance < 20
    assert f"Held-out score: R2 = {load('runs/fit_001/model.pt').held_out_score:.3f}" in output
    assert "true points" in Path("runs/fit_001/report.html").read_text(encoding="utf-8")


def test_help_describes_the_commands_in_the_projects_words(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "fit Fits a model" in text and "select Cross-validates" in text


def test_predict_reuses_the_channels_and_the_bin_size_and_overwrites_nothing(run):
    changed = table().assign(silent=1)
    changed[changed.columns[::-1]].to_csv("later.csv", index=False)
    for path in ("checkpoints/last.ckpt", "model.pt"):
        output = hsde(f"predict --ckpt_path {quoted(run / path)} --data.path later.csv")
    assert "bin_size 0.02" in output
    assert "Read 3 trials" in output
    for folder in ("runs/predict_001", "runs/predict_002"):
        latents = (loadmat(Path(place, "results.mat"))["latents"][2, 0] for place in (folder, run))
        np.testing.assert_array_equal(*latents)


def test_channels_are_matched_by_name_where_training_took_them_all():
    frame = pd.DataFrame(COUNTS, columns=["a", "b", "c", "d"])
    frame.to_csv("first.csv", index=False)
    frame.assign(e=1)[["e", "d", "c", "b", "a"]].to_csv("second.csv", index=False)
    hsde(f"fit --data.path first.csv --data.dt 0.02 --model.latent_dim 1 {QUICK}")
    hsde("predict --ckpt_path runs/fit_001/model.pt --data.path second.csv")
    np.testing.assert_array_equal(*(loadmat(path)["rates"][0, 0] for path in Path("runs").glob("*/*.mat")))


def test_a_model_saved_in_python_predicts_at_its_own_bin_size(run, capsys):
    load(run / "model.pt").save("plain.pt")
    assert "give --data.path" in refusal("predict --ckpt_path plain.pt", capsys)
    np.save("fine.npy", ragged_spikes(1, steps=60)[0].numpy())
    hsde("predict --ckpt_path plain.pt --data.path fine.npy --data.dt 0.01")
    assert loadmat("runs/predict_001/results.mat")["latents"][0, 0].shape == (30, 2)


def test_validate_and_test_score_a_checkpoint(run):
    best = run / "checkpoints" / "best.ckpt"
    (state,) = (s for s in torch.load(best)["callbacks"].values() if s.get("monitor") == "val/score")
    assert f"val/score: {state['best_model_score']:.4f}" in hsde(f"validate --ckpt_path {quoted(best)}")
    assert "test/bits_per_spike: " in hsde(f"test --ckpt_path {quoted(best)}")


def test_a_checkpoint_alone_resumes_to_where_the_saved_config_leads(run):
    longer = "--trainer.max_epochs 4 --trainer.logger false"
    hsde(f"fit --ckpt_path {quoted(run / 'checkpoints' / 'last.ckpt')} {longer}")
    path = quoted(run.parents[1] / "session.csv")
    hsde(f"fit --config {quoted(run / 'config.yaml')} --data.path {path} {longer}")
    assert_same_model(load("runs/fit_001/model.pt"), load("runs/fit_002/model.pt"))
    assert len(HSDEModule.load_from_checkpoint("runs/fit_001/checkpoints/last.ckpt").history) == 4


def test_ctrl_c_says_how_to_go_on(monkeypatch, capsys):
    def interrupt(module):
        if module.current_epoch == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(HSDEModule, "on_train_epoch_start", interrupt)
    with pytest.raises(SystemExit):
        main(shlex.split(f"fit --data.simulate chirp {QUICK}"))
    assert load(shlex.split(capsys.readouterr().out.splitlines()[-1])[-1]).dt == 0.5


CONFIG = """# Réglages
Data:
  Simulate: Chirp
MODEL:
  known_head: TRUE
  Sigma_Y: 1e-4
  marks: {Kind: Independent, covariance: 1e-1}
  waits: {initial_mean: 1e1}
  engine:
    class_path: torch_hsde.RaoBlackwellFilter
    init_args: {num_particles: 16}
stop_when_converged: no
trainer:
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(encoding, capsys):
    Path("config.yaml").write_text(CONFIG, encoding=encoding, newline="\r\n")
    with pytest.raises(SystemExit) as stop:
        main(["fit", "--config", "config.yaml", "--print_config"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert stop.value.code == 0
    assert (config["data"]["simulate"], config["stop_when_converged"]) == ("chirp", False)
    assert (config["model"]["sigma_y"], config["model"]["marks"]["covariance"]) == (1e-4, 0.1)
    assert config["data"].keys() >= inspect.signature(read).parameters.keys() - {"source", "verbose"}


def test_a_config_reaches_the_model():
    Path("config.yaml").write_text(CONFIG, encoding="utf-8")
    output = hsde(f"fit --config config.yaml {QUICK}")
    model = load("runs/fit_001/model.pt")
    assert float(re.search(r"MSE to the true latents is ([\d.]+)", output)[1]) < 0.05
    assert (model.head.weight.item(), model.head.bias.item(), model.engine.num_particles) == (1, 0, 16)
    assert model.process.sigma_y.item() == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data:\n\tpath: a.csv", "line 2, is not valid YAML"),
        ("modle:\n  latent_dim: 3", "modle"),
        ("model:\n  latent_dim: 3\n  Latent_dim: 4", "line 3, gives model.latent_dim again"),
        ("model:\n  marks: independent", "--model.marks: this is a section"),
        ("model:\n  waits: {minimun: 3}", "Did you mean model.waits.minimum?"),
        ("latent_dim: 3", "Did you mean model.latent_dim?"),
        ("", "is empty"),
    ],
)
def test_a_bad_config_gets_one_line(text, message, capsys):
    Path("config.yaml").write_text(text)
    assert message in refusal("fit --config config.yaml", capsys)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (-COUNTS, "--model.head Poisson", "negative"),
        (COUNTS**0.5, "--model.head poisson", "fractional"),
        (np.where(COUNTS > 2, np.inf, COUNTS), "", "infinite"),
        (COUNTS[:0], "", "empty"),
        (np.array([{"a": 1}]), "", "pickle"),
        (COUNTS, "--model.latent_dim 5", "above the number of channels"),
        (COUNTS, "--data.dt 0", "--data.dt must be a positive"),
        (COUNTS, "--data.bin_size 0.03", "--data.bin_size 0.03 s is not a multiple"),
        (COUNTS, "--data.channels channel_1,other", "'other' matches nothing"),
        (COUNTS, "--data.simulate chirp", "keep one"),
        (COUNTS, "--model.known_head true", "needs simulated data"),
        (COUNTS, "--model.latent_dim two", "--model.latent_dim"),
        (COUNTS, "--model.engine RaoBlackwellFilter --model.engine.num_particles 0", "error: num_particles"),
        (COUNTS, "--trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor val/score", "val_fraction"),
        (COUNTS, "--condition side", "the recording's labels are: none"),
        (COUNTS, "--optimizer Adam", "--optimizer"),
        (COUNTS, "--data.bin-size 0.04", "Did you mean --data.bin_size?"),
        (COUNTS, "--latent_dims=3", "Did you mean --model.latent_dim?"),
        (COUNTS, "--model.engine RaoBlackwellFilter --model.engine.particles 8", "Did you mean num_particles?"),
        (COUNTS, "--trainer.accelerator abacus", "abacus"),
        (COUNTS, "--data.path missing.npy", "no file or folder"),
    ],
)
def test_bad_input_to_fit_gets_one_line(values, options, message, capsys):
    np.save("data.npy", values)
    assert message in refusal(f"fit --data.path data.npy --data.dt 0.02 {options}", capsys)


def test_a_binning_beyond_the_size_limit_gets_one_line(capsys):
    Path("spikes.csv").write_text("unit,spike_time\n1,0.5\n2,0.75\n1,90000.25\n")
    assert "--data.max_gigabytes" in refusal("fit --data.path spikes.csv --data.bin_size 1e-5", capsys)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data.bin_size 0.04", "bins of 0.04 s, but the model has bins of 0.02 s"),
        ("--data.path data.npy --data.dt 0.02 --data.channels null", "4 channels, but the model has 12"),
        ("--data.path cut.npy --data.dt 0.02", "truncated"),
        ("--model.latent_dim 3", "differs from the saved model's"),
        ("--ckpt_path cut.pt", "truncated"),
        ("--ckpt_path missing.pt", "missing.pt"),
        ("--ckpt_path null", "needs --ckpt_path"),
    ],
)
def test_bad_input_to_predict_gets_one_line(run, options, message, capsys):
    np.save("data.npy", COUNTS)
    Path("cut.npy").write_bytes(Path("data.npy").read_bytes()[:-50])
    Path("cut.pt").write_bytes((run / "model.pt").read_bytes()[:-50])
    assert message in refusal(f"predict --ckpt_path {quoted(run / 'model.pt')} {options}", capsys)


@pytest.mark.parametrize("path", ["runs/fit_001", "my runs/fit_001", "R&D", "a $5 run", "the lab's"])
def test_a_path_in_a_printed_command_is_one_word_to_the_shell(path):
    assert list(shlex.shlex(runs.quoted(path), posix=True, punctuation_chars=True)) == [path]


def test_the_program_itself_prints_one_line_and_fails():
    command = [sys.executable, "-m", "lightning_modules.cli", "fit", "--data.path", "missing.csv"]
    job = subprocess.run(command, capture_output=True, text=True)
    assert (job.returncode, job.stdout, len(job.stderr.splitlines())) == (2, "", 1), job.stderr


def test_a_public_recording_keeps_its_labels(public_data):
    path = quoted(public_data("reach_datahigh.mat"))
    hsde(f"fit --data.path {path} --data.dt 0.001 --data.bin_size 0.1 --model.latent_dim 2 {QUICK}")
    results = loadmat("runs/fit_001/results.mat")
    assert results["latents"].shape == results["labels"].shape == (112, 1)
    assert results["label_names"][0, 0].item() == "condition"
    assert len({label.item() for label in results["labels"][:, 0]}) > 1


def test_a_full_device_gets_one_line_and_stays_torchs_error_in_python(monkeypatch, capsys):
    def allocate(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of")

    monkeypatch.setattr("torch_hsde.learning.initialization.guess", allocate)
    assert "2.00 GiB); pass fewer trials at once (--data.batch_size)" in refusal("fit --data.simulate chirp", capsys)
    with pytest.raises(torch.OutOfMemoryError, match="batch_size"):
        fit(COUNTS, 0.02)


def test_a_command_must_be_named_and_may_stand_anywhere(capsys):
    assert "Name a command: fit, adapt" in refusal("fitt data.npy", capsys)
    assert "latent_dim" in refusal("--model.latent_dim two fit", capsys)
