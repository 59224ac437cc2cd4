from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

from tests.data.common import write_phy
from tests.training.common import QUICK, assert_same_model, hsde, refusal, small_days
from torch_hsde import load

FIT = "fit --data.path mon.npz tue.npz --data.variable counts --data.axes trials,time,channels --model.latent_dim 2"


@pytest.fixture(autouse=True)
def files(isolated, monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.outputs._draw_overview", lambda *_: None)  # slower than the fits
    monkeypatch.setattr("torch_hsde.plots.report.write_report", lambda *_: None)
    for name, day in zip(("mon", "fri", "tue"), small_days(), strict=True):
        np.savez(f"{name}.npz", counts=np.stack(day.trials).astype(int), side=day.labels["condition"], dt=0.02)


def test_days_get_a_folder_each_and_a_new_day_joins_them_and_both_resume():
    hsde(f"{FIT} --align_on side --data.min_spikes 1 --model.waits.minimum 0.04 --model.link exp {QUICK}")
    for day, channels in (("day_1", 10), ("day_2", 9)):
        with xarray.open_dataset(f"runs/fit_001/{day}/results.nc") as results:
            assert (results.sizes["channel"], results.sizes["latent"]) == (channels, 2)
    assert "Held-out score" in hsde("test --ckpt_path runs/fit_001/day_2/model.pt")

    hsde("fit --config runs/fit_001/config.yaml --trainer.max_epochs 1")
    hsde(f"fit --ckpt_path runs/fit_002/checkpoints/last.ckpt {QUICK}")
    assert_same_model(*(load(f"runs/fit_00{run}/day_2/model.pt") for run in (1, 3)))

    output = hsde(f"adapt --ckpt_path runs/fit_001/day_1/model.pt --data.path fri.npz {QUICK}")
    assert "the means by side" in output and "agree with the model's" in output
    friday = load("runs/adapt_001/model.pt")
    assert (friday.num_channels, friday.head.link) == (8, "exp") and Path("runs/adapt_001/results.mat").exists()
    assert_same_model(friday.process, load("runs/fit_001/day_2/model.pt").process)
    hsde("adapt --config runs/adapt_001/config.yaml --trainer.max_epochs 1")
    hsde(f"adapt --ckpt_path runs/adapt_002/checkpoints/last.ckpt {QUICK}")
    assert_same_model(friday, load("runs/adapt_003/model.pt"))


@pytest.fixture
def folders(files):
    for seed, (name, count) in enumerate((("mon", 4), ("tue", 6), ("fri.2", 2))):
        generator = np.random.default_rng(seed)
        write_phy(Path(name), np.sort(generator.integers(0, 30_000 * count, 600)), generator.integers(0, 5, 600))
        table = {"start": np.arange(count) + 0.1, "stop": np.arange(count) + 0.4, "side": ["a", "b"] * (count // 2)}
        pd.DataFrame(table).assign(mouse=name).to_csv(f"{name}/trials.csv", index=False)


def test_each_day_has_its_own_table_of_trials(folders, capsys):
    Path("days.yaml").write_text("data: {path: [mon, tue], bin_size: 0.02}\nmodel: {latent_dim: 1}\nalign_on: side")
    assert "every day the same times" in refusal("fit --config days.yaml --data.trials mon/trials.csv", capsys)
    output = hsde(f"fit --config days.yaml --data.trials '*/trials.csv' --model.inputs side {QUICK}")
    assert "Day 1: read 4 trials" in output and "Day 2: read 6 trials" in output
    assert "Inputs are label values: side=a, side=b" in output
    assert "Read 2 trials" in hsde(f"adapt --ckpt_path runs/fit_001/day_1/model.pt --data.path fri.2 {QUICK}")


def test_a_new_day_is_cut_and_aligned_like_a_single_day(folders, capsys):
    reading = "--data.bin_size 0.02 --data.trials '*/trials.csv' --data.align start --data.window [0,0.2]"
    hsde(f"fit --data.path mon {reading} --model.latent_dim 1 {QUICK} --trainer.default_root_dir one")
    line = f"adapt --ckpt_path one/fit_001/model.pt {QUICK} --data.path"
    Path("tue/trials.csv").unlink()
    capsys.readouterr()
    assert "give its --data.trials" in refusal(f"{line} tue", capsys)
    output = hsde(f"{line} fri.2")
    assert "Read 2 trials of 10 bins" in output and "the means by side" in output


def test_a_new_days_behaviour_is_not_taken_for_channels():
    for name, day in zip(("mon", "fri"), small_days(), strict=False):
        table = pd.DataFrame(day.trials[0].numpy(), columns=day.channel_names)
        table.assign(time=day.times[0], speed=np.arange(16) % 3).to_csv(f"{name}.csv", index=False)
    hsde(f"fit --data.path mon.csv fri.csv --data.behavior speed --model.latent_dim 1 {QUICK}")
    hsde(f"adapt --ckpt_path runs/fit_001/day_1/model.pt --data.path fri.csv {QUICK}")
    assert load("runs/adapt_001/model.pt").num_channels == 8


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --align_on colour", "Day 1: --align_on is 'colour'"),
        (FIT.replace("tue", "fri") + " --align_on side", "Nothing links day 2"),
        (FIT.replace("tue", "sun"), "sun.npz"),
        ("select --data.path mon.npz tue.npz", "takes one path"),
        ("fit --data.path mon.npz --align_on side", "give their paths"),
        ("adapt --data.path fri.npz", "needs --ckpt_path"),
    ],
)
def test_bad_days_end_in_one_line_and_leave_no_folder(line, message, capsys):
    assert message in refusal(line, capsys)
