"""SLURM is played by its environment variables and by a stub of scontrol."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

from lightning_modules import HSDEModule, TrialDataModule
from lightning_modules.cluster import membership
from tests.conftest import ROOT
from tests.quick import OPTIONS, fit
from tests.training.common import DT, assert_same_model, hsde, new_module, new_trainer, ragged_spikes, refusal
from torch_hsde import load

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
FIT = "fit --data.path data.npy --data.dt 0.02 --model.latent_dim 1 --trainer.max_epochs 4 --trainer.logger false"
FIT += f" {OPTIONS}"


@pytest.fixture(autouse=True)
def job(monkeypatch):
    """Sets SLURM's variables for one task of job 7."""

    def enter(procid=0, ntasks=1, **more):
        variables = {"procid": procid, "localid": procid, "ntasks": ntasks, **more}
        os.environ.update({f"SLURM_{name.upper()}": str(value) for name, value in variables.items()})
        monkeypatch.setattr(rank_zero_only, "rank", procid)  # as Lightning reads it on import

    np.save("data.npy", ragged_spikes(1)[0].numpy())
    Path("scontrol").write_text(f'#!/bin/sh\necho "$@" >> {shlex.quote(os.getcwd())}/scontrol.log\n')
    Path("scontrol").chmod(0o755)
    os.environ["PATH"] = f"{os.getcwd()}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.setattr("lightning_modules.cli.outputs._draw_overview", lambda *_: None)  # slower than the fits
    enter(job_id=7, job_name="fits", nodeid=0, nnodes=1, nodelist="127.0.0.1")
    return enter


@pytest.fixture
def epochs(monkeypatch):
    """Records the epochs that start, and sends `epochs.signals[epoch]` in them, once."""

    class Epochs(list):
        def __init__(self):
            self.signals = {}

    def start(module, *_):
        seen.append(module.current_epoch)
        if number := seen.signals.pop(module.current_epoch, None):
            signal.raise_signal(number)

    seen = Epochs()
    monkeypatch.setattr(HSDEModule, "on_train_batch_start", start)
    return seen


def folders():
    return sorted(path.name for path in Path("runs").iterdir())


def kill_in_epoch(epochs, epoch, line):
    epochs.signals[epoch] = signal.SIGTERM
    with pytest.raises(SystemExit) as stop:
        hsde(line)
    assert stop.value.code == 143
    epochs.clear()


def assert_ended_as_if_uninterrupted():
    assert_same_model(load("runs/fit_001/model.pt"), fit(np.load("data.npy"), DT, 1, max_epochs=4))


def test_independent_tasks_each_write_a_run_of_their_own(job):
    for task in (2, 1):
        job(task, 4)  # as after --ntasks=4, which sets no number for each node
        assert f"fit_00{3 - task}" in hsde(f"{FIT} --model.latent_dim {task}")
    hsde("predict --ckpt_path runs/fit_001/model.pt")
    assert folders() == ["fit_001", "fit_002", "predict_001"]
    assert [load(f"runs/fit_00{run}/model.pt").latent_dim for run in (1, 2)] == [2, 1]
    assert len(list(Path("runs").glob("*/results.mat"))) == 3
    assert rank_zero_only.rank == 1


@pytest.mark.parametrize("options", ["", "--trainer.callbacks+=ModelCheckpoint"], ids=["default", "own checkpoints"])
def test_a_preempted_job_resumes_in_its_folder_to_the_same_end(job, epochs, options):
    kill_in_epoch(epochs, 1, f"{FIT} {options}")
    job(restart_count=1)
    shutil.copy("data.npy", "staged.npy")
    assert "resuming" in hsde(f"{FIT} {options} --data.path staged.npy")
    assert (epochs, folders()) == ([2, 3], ["fit_001"])
    assert_ended_as_if_uninterrupted()


def test_the_signal_saves_and_requeues_one_element_of_an_array(job, epochs):
    job(array_job_id=7, array_task_id=3)
    epochs.signals[1] = signal.SIGUSR1
    line = f"{FIT} --trainer.enable_checkpointing false"
    kill_in_epoch(epochs, 2, line)
    assert Path("scontrol.log").read_text() == "requeue 7_3\n"
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    job(restart_count=1)
    hsde(line)
    assert epochs == [2, 3]
    assert_ended_as_if_uninterrupted()


def test_a_requeued_script_tells_its_fits_apart(job, epochs):
    drawn = f"{FIT} --seed_everything true"
    hsde(drawn)
    finished = load("runs/fit_001/model.pt")
    kill_in_epoch(epochs, 1, drawn)
    job(restart_count=1)
    assert "Writing to runs/fit_003" in hsde(f"{drawn} --model.latent_dim 2")
    np.save("other.npy", np.load("data.npy")[::-1])
    assert "Writing to runs/fit_004" in hsde(f"{drawn} --data.path other.npy")
    job(1, 2)
    assert "Writing to runs/fit_005" in hsde(drawn)
    job(0, 2)
    epochs.clear()
    assert "runs/fit_001 had ended" in hsde(drawn)
    assert "resuming from runs/fit_002" in hsde(drawn)
    assert epochs == [2, 3]
    assert_same_model(load("runs/fit_001/model.pt"), finished)


def test_a_stray_hpc_checkpoint_is_never_resumed():
    trials = ragged_spikes(2)
    expected, score = fit(trials, DT, 2, max_epochs=2), "test --ckpt_path model.pt --data.path data.npy --data.dt 0.02"
    expected.save("model.pt")
    expected_score = hsde(score)
    trainer = new_trainer()
    trainer.fit(new_module(), TrialDataModule(ragged_spikes()[2:], val_fraction=0))
    for path in ("hpc_ckpt_1.ckpt", "runs/hpc_ckpt_1.ckpt"):
        trainer.save_checkpoint(path)
    assert_same_model(fit(trials, DT, 2, max_epochs=2), expected)
    assert hsde(score) == expected_score


def test_fit_runs_alone_in_any_task_and_its_logger_writes(job):
    job(3, 4)
    fit(ragged_spikes(2), DT, 1, max_epochs=1, devices=1, logger=CSVLogger("logs"))
    assert list(Path("logs").rglob("metrics.csv"))


def test_a_batch_script_starts_its_own_processes_and_other_task_counts_are_refused(job, capsys):
    job(ntasks=4)
    assert "srun --nodes=1 --ntasks-per-node=2" in refusal(f"{FIT} --trainer.devices 2", capsys)
    os.environ["ENVIRONMENT"] = "BATCH"
    fit(np.load("data.npy"), DT, 1, max_epochs=1).save("model.pt")
    hsde("predict --ckpt_path model.pt --data.path data.npy --data.dt 0.02 --trainer.num_nodes 2")
    assert Path("runs/predict_001/results.mat").exists()
    with membership({"accelerator": "cpu", "devices": 4}) as member:
        assert isinstance(member.environment, LightningEnvironment)
    job(3, 4, step_id=0)
    with membership({"accelerator": "cpu", "devices": 4}) as member:
        assert (isinstance(member.environment, SLURMEnvironment), member.rank) == (True, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="forks its tasks")
def test_the_tasks_of_a_distributed_fit_requeue_and_resume_together(job):
    job(ntasks=2)
    np.save("data.npy", torch.stack([trial[:25] for trial in ragged_spikes(4)]).numpy())
    fit(np.load("data.npy"), DT, 1, max_epochs=1)  # leaves the kernels compiled
    command = [sys.executable, "-m", "tests.training.slurm_job", *shlex.split(FIT), "--trainer.devices=2"]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert re.findall(r"statuses (.*)", done.stdout) == ["[9, 9]", "[0, 0]"], done.stderr
    assert sorted(re.findall(r"task (.) in epoch (.)", done.stdout)) == list(product("01", "23"))
    assert done.stdout.count("Stopped after 4 epochs") == 1
    assert (Path("scontrol.log").read_text(), folders()) == ("requeue 7\n", ["fit_001"])


def test_mps_is_refused_before_the_fit_starts(monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", staticmethod(lambda: True))
    with pytest.raises(ValueError, match=r"MPS.*accelerator='cpu'"):
        new_trainer(accelerator="auto").fit(new_module(), TrialDataModule(ragged_spikes()))
    assert "--trainer.accelerator cpu" in refusal(f"{FIT} --trainer.accelerator auto", capsys)


@pytest.mark.parametrize("phase", ["module.initialize", "module.HSDEModule.on_train_end", "cli.outputs.write_matlab"])
def test_the_signal_requeues_before_and_after_the_fit(job, monkeypatch, phase):
    def signalled(*_, **__):
        signal.raise_signal(signal.SIGUSR1)
        raise SystemExit(143)  # as SLURM then ends the job

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(f"lightning_modules.{phase}", signalled)
        hsde(FIT)
    assert Path("scontrol.log").read_text() == "requeue 7\n"
    job(restart_count=1)
    hsde(FIT)
    assert folders() == ["fit_001"] and Path("runs/fit_001/results.mat").exists()
    assert_ended_as_if_uninterrupted()


def test_a_signal_waits_while_the_command_loads_and_a_restart_clears_unfinished_files(job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            "lightning_modules.cli.invocation.seed_everything",
            lambda *_, **__: signal.raise_signal(signal.SIGUSR1) or 0,
        )
        before = signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # a failure must not kill the tests
        hsde(FIT)
        signal.signal(signal.SIGUSR1, before)
    assert Path("scontrol.log").read_text() == "requeue 7\n"
    hsde(FIT)
    (unfinished := Path(f"runs/fit_001/.{'a' * 32}.partial")).touch()
    job(restart_count=1)
    hsde(FIT)
    assert not unfinished.exists() and folders() == ["fit_001", "fit_002"]


def test_a_requeued_selection_keeps_the_fits_that_it_has_made(job, epochs, monkeypatch):
    def stop_in_the_third(module):
        if len(epochs) == 2:
            signal.raise_signal(signal.SIGUSR1)
            raise SystemExit(143)

    line = "select --data.path data.npy --data.dt 0.02 --latent_dims 1,2 --folds 2 --trainer.max_epochs 1"
    line += f" {OPTIONS}"
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(HSDEModule, "on_train_epoch_start", stop_in_the_third)
        hsde(line)
    assert Path("scontrol.log").read_text() == "requeue 7\n"
    job(restart_count=1)
    hsde(line)
    assert (len(epochs), folders()) == (4, ["select_001"])
    hsde(line)
    assert Path("runs/select_001/scores.csv").read_text() == Path("runs/select_002/scores.csv").read_text()
