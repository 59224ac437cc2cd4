"""Fits that could end on a wrong model without a word."""

import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from lightning_modules import HSDEModule, StopWhenConverged, TrialDataModule
from tests.heads.examples import seeded
from tests.quick import fit
from tests.training.common import DT, assert_same_model, new_module, new_trainer, ragged_spikes
from torch_hsde import HSDE, GaussianHead, PoissonHead, StreamingEncoder, load
from torch_hsde.data.simulators import spikes
from torch_hsde.learning.coordinates import fix_coordinates
from torch_hsde.metrics import LatentR2


@pytest.mark.parametrize("factor", [10, 50])
@torch.no_grad()
def test_bursts_between_zeros_get_a_sane_fit(factor, tmp_path):
    truth = spikes(0, 10, 60, 30)
    z = torch.poisson(factor * truth.observations, seeded())
    model = fit(z, DT, 3)
    assert float(model.head.overdispersion.median()) == pytest.approx(factor + 1, rel=0.3)
    posterior, recovery = model(z, generator=seeded()), LatentR2()
    assert recovery(posterior.mean, truth.latents) > 0.7 and 0 < model.explained_variance.sum() < 0.5
    for predicted in (model.predict(posterior), model.sample(20, 60, seeded()).observations):
        assert float(predicted.mean()) == pytest.approx(float(z.mean()), rel=0.3)

    model.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert torch.equal(loaded(z, generator=seeded()).mean, posterior.mean)
    stream = StreamingEncoder(loaded)
    assert ([stream(step) for step in z[0]][-1] - posterior.mean[0, -1]).abs().max() < posterior.std[0, -1].max()


def test_a_few_bursting_channels_lose_weight_and_the_rest_keep_theirs():
    z = spikes(0, 10, 60, 30).observations
    z[..., :2] = torch.poisson(30 * z[..., :2], seeded())
    head = HSDE(PoissonHead(30, 3), DT).initialize(z).head
    assert (head.overdispersion[:2] > 20).all() and (head.overdispersion[2:] == 1).all()


def test_ordinary_spikes_keep_their_full_weight_and_their_state():
    model = HSDE(PoissonHead(12, 2), DT).initialize(ragged_spikes())
    assert model.head.overdispersion is None and "head.overdispersion" not in model.state_dict()


def test_a_fit_that_falls_apart_ends_on_its_best_epoch_and_claims_no_convergence(monkeypatch):
    monkeypatch.setattr("lightning_modules.callbacks.has_converged", lambda history, *_, **__: len(history) > 3)
    module, stopper, states = new_module(), StopWhenConverged(), []

    def spoil(trainer, _):
        if trainer.current_epoch >= 3:
            module.model.head.bias.detach().sub_(6)
        states.append({name: value.clone() for name, value in module.model.state_dict().items()})

    trainer = new_trainer(max_epochs=9, callbacks=[stopper, LambdaCallback(on_train_epoch_start=spoil)])
    with pytest.warns(UserWarning, match="may have diverged. The model is that of epoch"):
        trainer.fit(module, TrialDataModule(ragged_spikes(), val_fraction=0))
    assert len(module.history) == 4 and not stopper.converged
    assert_close(module.model.state_dict(), states[int(np.argmax(module.history))], rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:The number of training", "ignore:Be aware that")
def test_the_log_and_a_resumed_fit_both_end_on_the_best_epoch(tmp_path):
    module, data = new_module(), TrialDataModule(ragged_spikes(), val_fraction=0)
    spoil = LambdaCallback(
        on_train_epoch_start=lambda run, _: module.model.head.bias.detach().sub_(6 * run.current_epoch)
    )
    options = {"callbacks": [spoil, ModelCheckpoint(tmp_path, "last")], "enable_checkpointing": True}
    with pytest.warns(UserWarning, match="that of epoch 1"):
        new_trainer(logger=TensorBoardLogger(tmp_path, "", ""), **options).fit(module, data)
    (final,) = EventAccumulator(str(tmp_path)).Reload().Scalars("final/train_log_evidence")
    assert final.value == pytest.approx(module.history[0] / module.num_observed)

    resumed = new_module()
    with pytest.warns(UserWarning, match="that of epoch 1"):
        new_trainer().fit(resumed, data, ckpt_path=tmp_path / "last.ckpt")
    assert_same_model(resumed.model, module.model)
    other = HSDEModule(HSDE(PoissonHead(12, 2, link="exp"), DT))
    with pytest.raises(ValueError, match=r"link are \('poisson', 'softplus'\)"):
        new_trainer().fit(other, data, ckpt_path=tmp_path / "last.ckpt")


def test_a_frozen_head_keeps_its_curve_and_its_overdispersion_at_a_new_start():
    z = torch.poisson(30 * spikes(0, 4, 40, 12).observations, seeded())
    head = PoissonHead(12, 2, manifold="curved")
    head.calibrate(z.flatten(0, 1))
    head.requires_grad_(False).curve.weight.fill_(0.01)
    before = head.overdispersion.clone(), head.curve.weight.clone()
    HSDE(head, DT).initialize(spikes(1, 4, 40, 12).observations)
    assert_close((head.overdispersion, head.curve.weight), before)


def test_the_shares_of_variance_never_exceed_the_whole():
    model = HSDE(PoissonHead(12, 2, link="exp"), DT).initialize(ragged_spikes())
    model.head.weight.detach().mul_(30)
    fix_coordinates([model], torch.eye(3).double())
    assert float(model.explained_variance.sum()) == pytest.approx(1)


@pytest.mark.parametrize("counts", [True, False])
def test_noise_is_said_to_be_predicted_no_better_than_by_its_means(counts):
    noise = (
        torch.poisson(torch.ones(10, 60, 16) / 2, seeded()) if counts else torch.randn(10, 60, 16, generator=seeded())
    )
    with pytest.warns(UserWarning, match="no better than each channel's mean"):
        fit(noise, DT, 3)


def test_signal_draws_no_such_warning_even_in_one_channel():
    wave = (torch.arange(200) / 9).sin()[:, None] + 0.3 * torch.randn(200, 1, generator=seeded())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no better than")
        assert fit(ragged_spikes(), DT, 2, max_epochs=8).explained_variance.sum() > 0
        assert fit([wave], DT, head=GaussianHead(1, 1), max_epochs=8).explained_variance.sum() > 0.5
