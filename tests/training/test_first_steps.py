"""What a new user meets first: the imports, the help, the demo, the choice of a model, and pipelines."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import lightning_modules
import torch_hsde
from lightning_modules import HSDEEstimator
from lightning_modules.cli import main
from tests.conftest import ROOT
from tests.quick import FLAT
from tests.training.common import DT, QUICK, hsde, ragged_spikes, refusal
from torch_hsde.data.simulators import reaches, spikes


def printed(capsys, *words):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(list(words))
    return capsys.readouterr().out


def test_fit_and_the_version_are_where_one_looks(capsys):
    assert torch_hsde.fit is lightning_modules.fit
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert printed(capsys, "--version") == f"hsde {torch_hsde.__version__}\n" == f"hsde {cited}\n"


@pytest.mark.parametrize("line", ["fit --help", "fit --data.path x.nwb --help", "select -h", "predict --help"])
def test_the_help_fits_a_screen_and_names_real_options(capsys, monkeypatch, line):
    whole = printed(capsys, *line.split())
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    first = printed(capsys, *line.split())
    assert whole.startswith(first) and len(first.splitlines()) <= 24
    assert all(option in whole.removeprefix(first) for option in re.findall(r"--[a-z][\w.]+", first))


def test_the_demo_is_spikes_and_beats_smoothing():
    output = hsde(f"fit --config '{ROOT}/configs/demo.yaml' --trainer.max_epochs 8 --trainer.logger false")
    ours, smoothing = map(float, re.search(r"([\d.]+) bits per spike \(smoothing: ([\d.]+)", output).groups())
    assert ours > smoothing


def test_the_demos_targets_come_in_no_cycle():
    targets = np.array(reaches()[0].labels["condition"])
    assert max(np.mean(targets == np.roll(targets, shift)) for shift in range(1, len(targets))) < 0.4


def test_select_compares_models_and_its_config_fits_the_choice(capsys):
    np.save("data.npy", ragged_spikes(1)[0].numpy())
    line = f"select --data.path data.npy --data.dt {DT} --latent_dims 1 --folds 2 {QUICK}"
    assert "other units" in refusal(f"{line} --heads poisson,gaussian", capsys)
    output = hsde(f"{line} --heads negative_binomial,poisson --dynamics nonlinear")
    table = pd.read_csv("runs/select_001/scores.csv")
    assert table["head"].tolist() == ["poisson", "negative_binomial"] and table.score.nunique() == 2
    hsde(re.search("To fit it: hsde (.*)", output)[1])
    model = torch_hsde.load("runs/fit_001/model.pt")
    assert (model.latent_dim, model.dynamics) == (1, "nonlinear")
    assert isinstance(model.head, torch_hsde.PoissonHead) == table.chosen[0]


def test_several_days_get_one_page():
    for day in range(2):
        np.save(
            f"{day}.npy", (spikes(day, 4, 20, 8).observations.numpy() + day) * (np.arange(20) < 20 - 8 * day)[:, None]
        )
    hsde(f"fit --data.path 0.npy 1.npy --data.dt {DT} --model.latent_dim 2 --held_out_score false {QUICK}")
    links = re.findall(r'<a href="(day.*?)">Day', Path("runs/fit_001/report.html").read_text(encoding="utf-8"))
    assert len(links) == 2 and all(Path("runs/fit_001", link).exists() for link in links)
    pages = [Path("runs/fit_001", link).read_text(encoding="utf-8") for link in ("report.html", *links)]
    assert [">Day 2: " in page for page in pages] == [True, False, True]  # of trials that all end in zeros


def test_the_estimator_maps_bins_to_bins_where_a_pipeline_needs_that():
    truth, estimator = spikes(0, 1, 300, 30), HSDEEstimator(DT, 2, max_epochs=2)
    counts, target = truth.observations[0].numpy(), truth.latents[0, :, 0].numpy()
    assert make_pipeline(clone(estimator), Ridge()).fit(counts, target).score(counts, target) > 0.5
    estimator.set_params(**FLAT)  # the rest is about the form of the output
    (alone,) = clone(estimator).fit_transform(counts)
    with config_context(transform_output="pandas"):
        assert list(clone(estimator).fit(counts).transform(counts)) == ["latent_0", "latent_1"]
        assert clone(estimator).fit_transform(counts[None]).shape == (1, 300, 2)
    frame = pd.DataFrame(counts, index=np.arange(300) + 7)
    table = clone(estimator.set_output(transform="pandas")).fit_transform(frame)
    pd.testing.assert_frame_equal(
        table, pd.DataFrame(alone, frame.index, ["latent_0", "latent_1"]), check_column_type=False
    )
