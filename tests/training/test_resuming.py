from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch.utils.data import DataLoader

from lightning_modules import HSDEModule, StopWhenConverged, TrialDataModule
from tests.training.common import CHANNELS, assert_same_model, new_module, new_trainer, ragged_spikes
from torch_hsde import HSDE, PoissonHead, load
from torch_hsde.data import pad_trials
from torch_hsde.saving import atomic
from torch_hsde.saving.package import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual", "ignore:Be aware that when"
)
FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"


class Killed(Exception):
    pass


def run(module, data, kill_at=None, ckpt_path=None, callbacks=(), **saving):
    def kill(trainer, *_):
        if trainer.global_step == kill_at:
            raise Killed

    last = ModelCheckpoint("saved", "last", enable_version_counter=False, **saving)
    callbacks = [*callbacks, last, LambdaCallback(on_train_batch_start=kill)]
    trainer = new_trainer(max_epochs=4, callbacks=callbacks, enable_checkpointing=True)
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


@pytest.mark.parametrize(
    ("data", "kill_at", "saving"),
    [
        (lambda: TrialDataModule(ragged_spikes()), 2, {}),
        (lambda: TrialDataModule(ragged_spikes(), 3), 7, {"save_on_train_epoch_end": False}),
        (lambda: TrialDataModule(ragged_spikes(), 3), 5, {"every_n_train_steps": 2}),
        (lambda: TrialDataModule(ragged_spikes(), 3, val_fraction=0), 7, {"every_n_train_steps": 3}),
        (lambda: DataLoader(ragged_spikes(), 3, shuffle=True, collate_fn=pad_trials), 7, {}),
    ],
    ids=["full batch", "after validation", "within an epoch", "at an epoch's last step", "own loader"],
)
def test_a_killed_fit_resumes_to_the_same_end(data, kill_at, saving):
    torch.manual_seed(1)
    whole = new_module(seed=5)
    steps = run(whole, data(), **saving).global_step
    torch.manual_seed(1)
    with pytest.raises(Killed):
        run(new_module(seed=5), data(), kill_at, **saving)
    assert 0 < torch.load("saved/last.ckpt", weights_only=True)["global_step"] <= kill_at
    torch.manual_seed(2)
    resumed = new_module(seed=6)
    assert run(resumed, data(), ckpt_path="saved/last.ckpt", **saving).global_step == steps
    assert_same_model(resumed, whole)
    assert resumed.history == whole.history


def test_a_fit_that_had_converged_takes_no_further_step(monkeypatch):
    monkeypatch.setattr("lightning_modules.callbacks.has_converged", lambda history, observed, **_: len(history) >= 2)
    for path in (None, "saved/last.ckpt"):
        data = TrialDataModule(ragged_spikes())
        assert run(new_module(), data, ckpt_path=path, callbacks=[StopWhenConverged()]).global_step == 2


def test_a_fit_does_not_resume_on_other_trials_but_its_checkpoint_may_score_them():
    trials = ragged_spikes()
    run(new_module(), TrialDataModule(trials, val_fraction=0.25))
    others = TrialDataModule([trial + 1 for trial in trials], val_fraction=0.25)
    for data in (others, TrialDataModule(trials, val_fraction=0)):
        with pytest.raises(ValueError, match="differ in their training trials"):
            run(new_module(), data, ckpt_path="saved/last.ckpt")
    fitted_to_others = new_module()
    new_trainer(max_epochs=1).fit(fitted_to_others, others)
    assert new_trainer().validate(fitted_to_others, others, ckpt_path="saved/last.ckpt", verbose=False)


def test_a_checkpoint_keeps_float64_and_refuses_another_model():
    module, data = new_module().double(), TrialDataModule(ragged_spikes())
    run(module, data)
    narrow = new_module()
    new_trainer().validate(narrow, data, ckpt_path="saved/last.ckpt", verbose=False)
    assert_same_model(narrow, module)
    with pytest.raises(ValueError, match="load_from_checkpoint"):
        other = HSDEModule(HSDE(PoissonHead(CHANNELS, 2), dt=0.05))
        new_trainer().fit(other, data, ckpt_path="saved/last.ckpt")


def test_checkpoints_are_atomic_and_bad_ones_are_explained(monkeypatch):
    module, data, path = new_module(), TrialDataModule(ragged_spikes()), Path("saved/last.ckpt")
    trainer = run(module, data)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(atomic.os, "fsync", lambda file: 1 / 0)
        trainer.save_checkpoint(path, weights_only=True)
    assert path.read_bytes() == before

    path.write_bytes(before[:-100])
    with pytest.raises(ValueError, match="truncated"):
        new_trainer().fit(new_module(), data, ckpt_path=path)
    module.model.save(path)
    with pytest.raises(ValueError, match="a saved model, not a checkpoint"):
        new_trainer().fit(new_module(), data, ckpt_path=path)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_checkpoint_of_every_version_resumes(version):
    path = FIXTURES / f"v{version}" / "checkpoint.ckpt"
    module = HSDEModule.load_from_checkpoint(path)
    earlier, z = module.history[:], np.load(path.with_suffix(".npz"))["z"]
    new_trainer(max_epochs=4).fit(module, TrialDataModule(z, val_fraction=0), ckpt_path=path)
    assert module.history[:3] == earlier
    assert module.history[3:] == pytest.approx(earlier[-1:], rel=0.05)


@pytest.fixture
def lock(monkeypatch):
    """Refuses, as Windows does, the next `lock[name]` attempts to replace the file `name`."""
    refusals, replace = Counter(), Path.replace

    def guarded(source, target):
        refusals[target.name] -= 1
        if refusals[target.name] >= 0:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", guarded)
    return refusals


@pytest.mark.parametrize(("refusals", "name"), [(2, "last.ckpt"), (99, "last-new2.ckpt")])
def test_a_locked_checkpoint_does_not_end_the_fit(lock, refusals, name):
    lock["last.ckpt"] = refusals
    with pytest.warns(UserWarning, match="another program may hold open; the new contents are in last-new"):
        run(new_module(), TrialDataModule(ragged_spikes(2), val_fraction=0))
    assert [path.name for path in Path("saved").iterdir()] == [name]
    assert torch.load(Path("saved", name))["global_step"] == 4


def test_saving_loses_nothing_to_a_lock(lock):
    first, second = new_module().model, new_module().model.double()
    first.save("model.pt")
    lock["model.pt"] = 1
    with pytest.raises(PermissionError, match=r"model-new1\.pt"):
        second.save("model.pt")
    assert_same_model(load("model.pt"), first)
    assert_same_model(load("model-new1.pt"), second)


def test_a_locked_outdated_checkpoint_is_left(monkeypatch):
    monkeypatch.setattr(TorchCheckpointIO, "remove_checkpoint", mock.Mock(side_effect=PermissionError))
    with pytest.warns(UserWarning, match="Cannot delete the outdated"):
        new_trainer(enable_checkpointing=True).fit(new_module(), TrialDataModule(ragged_spikes(2), val_fraction=0))
