"""Every public name has an example in its docstring, and each runs with the names that docs/reference.rst lists."""

import doctest
import inspect
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning import Trainer

import lightning_modules
import torch_hsde
from tests.data.common import write_nwb
from torch_hsde import HSDE, analysis, data, metrics, plots
from torch_hsde.data import simulators

pytestmark = pytest.mark.filterwarnings("ignore")
PACKAGES = torch_hsde, lightning_modules, data, analysis, plots
METHODS = "forward", "predict", "forecast", "sample", "reconstruct", "initialize", "save"
PUBLIC = [getattr(package, name) for package in PACKAGES for name in package.__all__]
PUBLIC += [getattr(HSDE, name) for name in METHODS]
PUBLIC += [data.Recording.by_area]
PUBLIC += [metrics.BitsPerSpike, metrics.DecodingR2, metrics.IntervalCoverage, metrics.LatentR2]
PUBLIC += [simulators.chirp, simulators.lorenz, simulators.spikes, simulators.turns, simulators.reaching_day]


@pytest.fixture(scope="module")
def names():
    (recording, truth), (another_day, _) = (simulators.reaching_day(n, 8, 30, 12 - 2 * n, (0, 180)) for n in range(2))
    recording = replace(recording, behavior=list(truth[..., :1].double()), behavior_names=["speed"])
    spikes, model = torch.stack(recording.trials), lightning_modules.fit(recording, latent_dim=2, max_epochs=3)
    signals = truth @ torch.randn(3, 12) / 3 + 0.3 * torch.randn(8, 30, 12)
    with torch.no_grad():
        posterior, results = model(spikes), torch_hsde.infer(model, recording)
    area_results = {name: torch_hsde.infer(model, torch.poisson(spikes.repeat(3, 1, 1))) for name in ("V1", "V2")}
    exported = {name: getattr(package, name) for package in PACKAGES[:3] for name in package.__all__}
    modules = {"torch": torch, "Trainer": Trainer, "analysis": analysis, "plots": plots, "metrics": metrics}
    return exported | modules | {"simulators": simulators} | locals()


@pytest.mark.parametrize("public", dict.fromkeys(PUBLIC), ids=lambda public: public.__qualname__)
def test_the_example_runs(public, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole_fit, text = Trainer.fit, inspect.getdoc(public)

    def one_epoch(trainer, *arguments, **options):
        trainer.fit_loop.max_epochs = 1
        return whole_fit(trainer, *arguments, **options)

    monkeypatch.setattr(Trainer, "fit", one_epoch)
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    if "session.nwb" in text:
        pytest.importorskip("pynwb")
        write_nwb(
            tmp_path / "session.nwb", list(np.sort(np.random.default_rng(0).uniform(0, 4, (6, 80)))), np.arange(4) + 0.4
        )
    example = doctest.DocTestParser().get_doctest(text, dict(names), public.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
