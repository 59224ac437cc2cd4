"""Curved and negative-binomial models through the Trainer and the command."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_modules import TrialDataModule
from tests.heads.examples import seeded
from tests.heads.manifolds import ring
from tests.quick import fit
from tests.training.common import CHANNELS, DT, assert_same_model, hsde, new_curved_module, new_trainer, refusal
from torch_hsde import BootstrapFilter, LatentEncoder, PoissonHead, load
from torch_hsde.saving.package import TRAINING_KEY

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")


def ragged_ring():
    return [trial[: 50 - 20 * (index % 2)] for index, trial in enumerate(ring(6, 50, CHANNELS)[0])]


def test_a_fit_in_mini_batches_resumes_within_a_round_to_the_same_end():
    whole, resumed = new_curved_module(), new_curved_module(seed=1)
    saving = ModelCheckpoint("saved", "{step}", save_top_k=-1, every_n_train_steps=5)
    trainer = new_trainer(max_epochs=4, callbacks=saving, enable_checkpointing=True)
    trainer.fit(whole, TrialDataModule(ragged_ring(), 2, val_fraction=0))
    new_trainer(max_epochs=4).fit(
        resumed, TrialDataModule(ragged_ring(), 2, val_fraction=0), ckpt_path="saved/step=5.ckpt"
    )
    assert whole.model.head.curve.is_active and whole.history[-1] > whole.history[0]
    assert_same_model(resumed.model, whole.model)


def test_a_round_that_version_2_left_unfinished_is_taken_again_in_the_next_epoch():
    """Begun again at once, it would span two shuffled epochs, and count some trials twice."""
    data, resumed = TrialDataModule(ragged_ring(), 2, val_fraction=0), new_curved_module()
    saving = ModelCheckpoint("saved", "{step}", save_top_k=-1, every_n_train_steps=1)
    new_trainer(max_epochs=1, callbacks=saving, enable_checkpointing=True).fit(new_curved_module(), data)
    checkpoint = torch.load("saved/step=1.ckpt")
    training = checkpoint[TRAINING_KEY]
    (em,), (random_state,) = training.pop("days")[0]["em"], training.pop("random_states")
    training["processes"] = [{"em": em, "random_state": random_state}]
    em["curves"][0]["sums"][0] = torch.ones(3, CHANNELS, 133, 131).double()  # it regressed on all 128 RBFs
    torch.save(checkpoint, "old.ckpt")

    states = []
    watch = LambdaCallback(on_train_epoch_end=lambda *_: states.append(resumed.em.days[0].curves[0].state_dict()))
    new_trainer(callbacks=watch).fit(resumed, data, ckpt_path="old.ckpt")
    assert [(state["round"], state["steps"]) for state in states] == [(0, 0), (1, 0)]
    assert resumed.model.head.curve.is_active


def test_the_command_fits_saves_logs_and_predicts(capsys):
    np.save("ring.npy", ring(5, 50, CHANNELS)[0].numpy())
    data = f"--data.path ring.npy --data.dt {DT}"
    assert "manifold must be one of" in refusal(f"fit {data} --model.manifold round", capsys)
    choices = "--model.latent_dim 2 --model.manifold curved --model.head negative_binomial"
    hsde(f"fit {data} {choices} --trainer.max_epochs 2 --held_out_score false")
    (saved,) = Path("runs").rglob("model.pt")
    head = load(saved).head
    assert type(head).__name__ == "NegativeBinomialHead" and head.curve.is_active
    (events,) = Path("runs").rglob("events.out*")
    logged = EventAccumulator(str(events)).Reload()
    for tag, value in {"noise/dispersion": head.dispersion, "curve/amplitude": head.curve.amplitude}.items():
        assert logged.Scalars(tag)[-1].value == pytest.approx(float(value.detach().median()))
    assert "manifold: curved" in (saved.parent / "config.yaml").read_text()
    assert "results.mat" in hsde(f"predict --ckpt_path {saved} --data.path ring.npy")


@pytest.mark.filterwarnings("ignore:The bootstrap filter")
def test_the_bootstrap_filter_fits_a_curve_that_the_encoder_can_train():
    z = ring(4, 50, CHANNELS)[0]
    model = fit(z, DT, 2, manifold="curved", engine=BootstrapFilter(500), max_epochs=2)
    assert isinstance(model.engine, BootstrapFilter) and model.head.curve.is_active
    assert (model.predict(model(z, generator=seeded())) - z).square().mean() < 0.7 * z.var()
    LatentEncoder(model)(z[:1, :8]).square().sum().backward()
    assert model.head.curve.weight.grad.isfinite().all() and model.head.curve.weight.grad.any()


def test_a_manifold_that_contradicts_a_given_head_is_refused():
    with pytest.raises(ValueError, match="manifold is an option of the head"):
        fit(torch.ones(2, 9, 3), DT, head=PoissonHead(3, 2), manifold="curved")
