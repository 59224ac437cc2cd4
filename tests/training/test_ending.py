"""The last step of a fit: every model that is used has been through it, and keeps only what it needs."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_modules import HSDEModule, TrialDataModule
from tests.heads.examples import seeded
from tests.heads.manifolds import track
from tests.learning.test_lasting_noise import SHAPES, simulate
from tests.quick import fit, fit_sessions
from tests.training.common import assert_same_model, new_trainer, small_days
from torch_hsde import HSDE, PoissonHead, load
from torch_hsde.analysis.cosmoothing import training_trials
from torch_hsde.data import read

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")
DT, COUNTS, PLACE = 0.05, track(20)[0], track(20)[2][..., None]


def train(epochs, guide=None, **saving):
    """The best checkpoint is the first, whose evidence is the least."""
    data = TrialDataModule(COUNTS[:16], val_fraction=0, test_trials=COUNTS[16:], guide=guide)
    torch.manual_seed(0)
    module = HSDEModule(HSDE(PoissonHead(12, 2), DT, dynamics="nonlinear", guide=data.guide_ranges), 0)
    saver = ModelCheckpoint(f"of_{epochs}", "{epoch}", "train/log_evidence", mode="min", **saving)
    trainer = new_trainer(max_epochs=epochs, callbacks=saver, enable_checkpointing=True)
    trainer.fit(module, data)
    return trainer, module, data


@pytest.mark.filterwarnings("error:This checkpoint lacks")
@pytest.mark.parametrize("guide", [None, list(PLACE[:16])])
def test_the_best_checkpoint_is_the_model_of_a_fit_that_ended_there(guide):
    trainer, module, data = train(4, guide)
    ended_there = train(1, guide)[1].model
    assert ended_there.catalogue.num_states
    assert_same_model(load(trainer.checkpoint_callback.best_model_path), ended_there)
    trainer.test(module, data, ckpt_path="best", verbose=False)
    assert_same_model(module.model, ended_there)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_any_other_checkpoint_is_finished_by_its_training_data_and_by_no_others():
    trainer, module, data = train(4, save_top_k=-1)
    trainer.test(module, data, ckpt_path="of_4/epoch=1.ckpt", verbose=False)
    assert_same_model(module.model, train(2)[1].model)
    other_data = TrialDataModule(COUNTS[4:], val_fraction=0, test_trials=COUNTS[16:])
    with pytest.warns(UserWarning, match="lacks the fit's last step"):
        new_trainer().test(module, other_data, ckpt_path="of_4/epoch=1.ckpt", verbose=False)
    assert not module.model.catalogue.num_states


def test_a_file_holds_no_integer_for_each_bin_but_the_states_cluster():
    trainer, module, _ = train(2)
    trainer.save_checkpoint("last.ckpt")
    state = torch.load("last.ckpt")["state_dict"]
    integers = {name: value.numel() for name, value in state.items() if not value.is_floating_point()}
    large = {name for name, size in integers.items() if size >= 16 * 120}
    assert module.model.catalogue.weight > 0 and large == {"model.catalogue.cluster", "model.catalogue.nearness"}


@pytest.mark.filterwarnings("ignore:.*may be noise")
def test_trajectories_that_do_not_help_are_not_kept():
    noise = torch.poisson(torch.full((40, 30, 12), 0.15), seeded())
    model = fit(noise, DT, 2, dynamics="nonlinear", max_epochs=3, held_out_score=False)
    assert not model.catalogue.mean.numel() and not model.is_unfinished


def test_behaviour_that_the_chain_does_not_predict_is_not_kept(monkeypatch):
    monkeypatch.setattr("torch_hsde.learning.catalogue.building.calibrate_guide", lambda *_: None)
    model = train(2, list(PLACE[:16]))[1].model
    assert model.catalogue.weight > 0 and not model.guide.chain_weight.any()
    torch.testing.assert_close(model.catalogue.behavior, model.guide.mean(model.catalogue.mean[:, 0]))


def test_the_best_checkpoint_of_several_days_is_finished_too():
    saver = ModelCheckpoint("days", "{epoch}", "train/log_evidence", mode="min")
    options = {"latent_dim": 2, "align_on": "condition", "dynamics": "nonlinear"}
    fit_sessions(small_days()[::2], max_epochs=3, callbacks=saver, **options)
    assert "epoch=2" not in saver.best_model_path and not load(saver.best_model_path).is_unfinished


def test_a_further_fit_remembers_the_earlier_trials():
    model = fit(COUNTS[:6], DT, 2, max_epochs=1)
    new_trainer(max_epochs=1).fit(HSDEModule(model), TrialDataModule(COUNTS[6:12], val_fraction=0))
    assert training_trials(model, read(COUNTS, dt=DT, verbose=False)).tolist() == [True] * 12 + [False] * 8


@pytest.mark.parametrize(("trained", "given"), [(20, 1), (1, 2), (0.1, 1)])
def test_the_trainer_refuses_test_trials_in_other_units(trained, given):
    module = HSDEModule(fit(trained * COUNTS[:12], DT, 2, max_epochs=1))
    with pytest.raises(ValueError, match="same units"):
        new_trainer().test(module, TrialDataModule(COUNTS[:12], test_trials=given * COUNTS[12:]))


@pytest.mark.parametrize("monitor", [None, "step"])
@pytest.mark.parametrize("dynamics", ["linear", "nonlinear"])
def test_lasting_noise_is_weighed_in_an_ended_fits_checkpoint_which_still_resumes_exactly(dynamics, monitor):
    values = simulate(SHAPES["slow"])[1][:3, :100, :8]
    fit_for = partial(fit, values, 0.02, 2, dynamics=dynamics)
    saver = ModelCheckpoint("saved", "{epoch}", monitor, mode="min")  # with a monitor, it keeps the first epoch
    ended = fit_for(max_epochs=2, callbacks=saver)
    assert ended.head.redundancy.mean() > 2
    assert_same_model(load(saver.best_model_path), fit_for(max_epochs=1) if monitor else ended)
    assert_same_model(fit_for(max_epochs=3, ckpt_path=saver.best_model_path), fit_for(max_epochs=3))
