"""What the command says and draws once it has the latents."""

import shutil
import sys
from pathlib import Path

import torch

from lightning_modules.cli.results import Trial
from lightning_modules.cli.shell import command_line
from lightning_modules.cli.sources import Source
from lightning_modules.inference import infer
from torch_hsde import HSDE
from torch_hsde.metrics import LatentR2


def recovery(model: HSDE, results: list[Trial], source: Source) -> list[str]:
    """Lines on how near the latents came to those that were simulated."""
    if source.truth is None:
        return []
    latents, truth = torch.stack([trial["latents"] for trial in results]), source.truth.latents
    score = LatentR2(sync_on_compute=False)
    score.update(latents, truth)
    lines = [f"Recovered the true latents with R2 = {float(score.compute()):.4f}, after the best affine map."]
    if "weight" in model.head.settings() and latents.shape == truth.shape:
        error = float((latents - truth).square().mean())
        rates = torch.stack([trial["rates"] for trial in results])
        misfit = float((rates - source.truth.observations).square().mean())
        lines.append(
            f"With no map, the MSE to the true latents is {error:.4g} (RMSE {error**0.5:.4g}); "
            f"the MSE to the observations is {misfit:.4g}."
        )
    return lines


def explained_variance(model: HSDE) -> str:
    shares = ", ".join(
        f"{share:.1%}" if share >= 1e-3 else f"{share:.3%}" for share in model.explained_variance.tolist()
    )
    return f"Variance explained by each latent dimension: {shares}."


def draw_overview(path: Path, model: HSDE, source: Source, seed: int) -> None:
    """Draws the first trial that has any data."""
    from torch_hsde import plots  # matplotlib is slow to load, and bad input should be refused at once

    trials = source.recording.trials
    index = next((index for index, trial in enumerate(trials) if not trial.isnan().all()), 0)
    truth = None if source.truth is None else source.truth.latents[index]
    figure = plots.overview(model, trials[index], infer(model, [trials[index]], seed), truth=truth)
    figure.savefig(path, dpi=110)


def tensorboard_command(folder: Path) -> str:
    """Names the program in full where its environment is not activated."""
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = "tensorboard" if beside_python in (None, shutil.which("tensorboard")) else beside_python
    return command_line(program, "--logdir", folder)
