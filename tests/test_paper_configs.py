"""The configs of the paper's three experiments run through the command, at small size."""

from pathlib import Path

import numpy as np
import pytest

from lightning_modules.cli import main
from torch_hsde import BootstrapFilter, load

CONFIGS = Path(__file__).resolve().parent.parent / "configs"

pytestmark = pytest.mark.filterwarnings("ignore:The bootstrap filter")


def run(name, folder, *options):
    small = ["--trainer.max_epochs=1", f"--trainer.default_root_dir={folder}", "--trainer.logger=false"]
    if name.endswith("_paper"):
        small.append("--model.engine.init_args.num_particles=64")
    main(["fit", "--config", str(CONFIGS / f"{name}.yaml"), *small, *options])
    (path,) = folder.glob("*/model.pt")
    model = load(path)
    is_the_papers = name.endswith("_paper")
    assert isinstance(model.engine, BootstrapFilter) == is_the_papers
    assert (model.settings()["marks"]["kind"] == "per_event") == is_the_papers
    assert not is_the_papers or model.engine.resample_below == 1
    return model


@pytest.mark.parametrize("variant", ["", "_paper"])
@pytest.mark.parametrize(("name", "shape"), [("chirp", (1, 1)), ("lorenz", (10, 3))])
def test_simulated_experiments_fit_with_a_known_head(name, shape, variant, tmp_path):
    head = run(name + variant, tmp_path).head
    assert head.weight.shape == shape
    assert not list(head.parameters())


@pytest.mark.parametrize(("name", "dt"), [("mc_maze", 0.01), ("mc_maze_paper", 0.001)])
def test_the_reach_configs_bin_and_select_units(name, dt, tmp_path):
    counts = np.random.default_rng(0).poisson([0.1] * 5 + [0], (300, 6))
    counts[:5, -1] = 1  # one spike too few
    table, header = np.column_stack([np.arange(300) / 1000, counts]), [f"unit_{index}" for index in range(6)]
    np.savetxt(tmp_path / "trial.csv", table, "%g", ",", header=",".join(["timestamp", *header]), comments="")
    model = run(name, tmp_path, f"--data.path={tmp_path / 'trial.csv'}")
    assert (model.num_channels, model.latent_dim, model.dt) == (5, 3, pytest.approx(dt))


def test_the_papers_trial_has_its_79_units(public_data, tmp_path):
    assert run("mc_maze", tmp_path, f"--data.path={public_data('mc_maze_trial_748.csv')}").num_channels == 79
