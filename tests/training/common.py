"""Tiny problems, a plain Trainer, and the command."""

import contextlib
import io
import shlex
from pathlib import Path

import pytest
import torch
from lightning import Trainer

from lightning_modules import HSDEModule
from lightning_modules.cli import main
from tests.quick import OPTIONS
from torch_hsde import HSDE, NegativeBinomialHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.data.simulators import reaching_day, spikes

DT = 0.02
CHANNELS = 12
QUICK = f"--trainer.max_epochs 2 --trainer.logger false {OPTIONS}"


def ragged_spikes(count=7, steps=40):
    z = spikes(0, count, steps, CHANNELS).observations
    return [trial[: steps - 3 * (index % 5)] for index, trial in enumerate(z)]


def small_days():
    """The first two share no condition, and the third links them."""
    plans = [(6, 10, (0, 90)), (4, 8, (180, 270)), (8, 9, (0, 90, 180, 270))]
    return [reaching_day(seed, count, 16, *rest).recording for seed, (count, *rest) in enumerate(plans)]


def new_module(seed=0, **options):
    return HSDEModule(HSDE(PoissonHead(CHANNELS, 2), DT, RaoBlackwellFilter(16, num_paths=2)), seed, **options)


def new_curved_module(seed=0):
    head = NegativeBinomialHead(CHANNELS, 2, manifold="curved")
    return HSDEModule(HSDE(head, DT, RaoBlackwellFilter(16, num_paths=2)), seed)


def new_trainer(**options):
    defaults = {
        "accelerator": "cpu",
        "max_epochs": 2,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(**{**defaults, **options})


def assert_same_model(first, second, tolerance=0.0):
    """Their signatures may differ in the trials' order and in the file's clock."""

    def state(model):
        return {
            name: value.sort().values if name.endswith("signature.ids") else value
            for name, value in model.state_dict().items()
            if ("signature." not in name or name.endswith(".ids")) and not name.endswith("gains.clock")
        }

    torch.testing.assert_close(state(first), state(second), rtol=tolerance, atol=tolerance, equal_nan=True)


def hsde(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main(shlex.split(line))
    return output.getvalue()


def refusal(line, capsys):
    with pytest.raises(SystemExit) as stop:
        hsde(line)
    (message,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert not list(Path("runs").glob("*"))
    return message


def long_session():
    """(1, 20,000, CHANNELS) counts of two slow latents, with spikes enough that a fit begins on a sample."""
    generator = torch.Generator().manual_seed(0)
    latents = (torch.arange(20_000.0)[:, None] / torch.tensor([7.0, 17.3])).sin()
    return torch.poisson((0.6 * latents @ torch.randn(2, CHANNELS, generator=generator)).exp(), generator)[None]
