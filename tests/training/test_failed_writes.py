"""A write that fails, or Ctrl-C, ends the command in one line, and leaves the model and no broken file."""

import contextlib
import os
import shlex
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from lightning_modules.cli import main, outputs, sources
from tests.training.common import QUICK
from torch_hsde import load
from torch_hsde.saving import atomic
from torch_hsde.saving.atomic import ShieldedFile

resource = pytest.importorskip("resource")
FIT = f"fit --data.dt 0.02 --model.latent_dim 2 --trainer.max_epochs 1 {QUICK} --trainer.logger false --data.path"
SELECT = f"select --data.dt 0.02 --latent_dims 1 --folds 2 {QUICK} --data.path"


@pytest.fixture(autouse=True)
def days():
    for seed in (1, 2):
        np.save(f"day{seed}.npy", np.random.default_rng(seed).poisson(1.0, (4, 20, 6)))


@contextlib.contextmanager
def no_room_for(name):
    """The system itself refuses large files, from when the one of that `name` is begun."""
    create, before = atomic._create, resource.getrlimit(resource.RLIMIT_FSIZE)

    def create_and_limit(partial, target):
        create(partial, target)
        if target.match(name):
            resource.setrlimit(resource.RLIMIT_FSIZE, (20, before[1]))

    try:
        with mock.patch.object(atomic, "_create", create_and_limit):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def last_words(command, capsys, status):
    with pytest.raises(SystemExit) as ending:
        main(shlex.split(command))
    (line,) = [line for line in capsys.readouterr().err.splitlines() if line.startswith(("hsde: e", "hsde: i"))]
    assert ending.value.code == status and not list(Path().rglob("*.partial"))
    return line


@pytest.mark.parametrize(
    ("command", "name", "model"),
    [
        (f"{FIT} day1.npy", "fit_001/model.pt", "fit_001/checkpoints/last.ckpt"),
        (f"{FIT} day1.npy day2.npy", "fit_001/day_1/results.nc", "fit_001/day_2/model.pt"),
        (f"{SELECT} day1.npy", "select_001/scores.csv", None),
    ],
)
def test_a_failed_write_names_its_file(capsys, command, name, model):
    with no_room_for(name):
        line = last_words(command, capsys, 2)
    assert f"File too large: runs/{name}." in line and not Path("runs", name).exists()
    assert model is None or (f"runs/{model}" in line and load(f"runs/{model}").latent_dim == 2)


def test_so_does_one_of_results_that_are_written_piece_by_piece(capsys, monkeypatch):
    monkeypatch.setattr(sources, "_MOST_VALUES", 10)
    with no_room_for("results.nc"):
        line = last_words(f"{FIT} day1.npy", capsys, 2)
    assert "File too large: runs/fit_001/results.nc. The fit is kept in runs/fit_001/model.pt" in line


@pytest.mark.parametrize(("owner", "step", "name"), [(ShieldedFile, "write", "nc"), (outputs, "write_matlab", "mat")])
def test_ctrl_c_in_a_write_or_before_it_names_the_file(capsys, monkeypatch, owner, step, name):
    carry_on = getattr(owner, step)

    def press_ctrl_c(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return carry_on(*arguments)

    monkeypatch.setattr(owner, step, press_ctrl_c)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        line = last_words(f"{FIT} day1.npy", capsys, 130)
    finally:
        signal.signal(signal.SIGINT, before)
    assert line.startswith(f"hsde: interrupted. runs/fit_001/results.{name} was not written. The fit is kept in")
    assert not Path(f"runs/fit_001/results.{name}").exists()
