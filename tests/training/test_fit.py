import logging
import random
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from lightning_modules import HSDEModule, TrialDataModule
from lightning_modules.callbacks import convergence
from tests.quick import fit
from tests.training.common import CHANNELS, DT, assert_same_model, new_trainer, ragged_spikes
from torch_hsde import GaussianHead, PoissonHead, RaoBlackwellFilter, Waits
from torch_hsde.data import read
from torch_hsde.data.simulators import lorenz, spikes
from torch_hsde.metrics import LatentR2
from torch_hsde.schedules import MAX_EPOCHS


def watch(seen):
    return LambdaCallback(on_train_end=lambda trainer, module: seen.update(trainer=trainer, module=module))


def test_fit_trains_on_everything_stops_by_itself_and_recovers_the_latents():
    data, seen = spikes(num_trials=10, num_steps=60, num_channels=40), {}
    model = fit(data.observations, dt=data.dt, latent_dim=3, callbacks=watch(seen))
    assert seen["module"].num_observed == data.observations.numel()
    assert len(seen["module"].history) == seen["trainer"].global_step < MAX_EPOCHS
    assert LatentR2()(model(data.observations).mean, data.latents) > 0.85


@pytest.mark.parametrize(("stop", "epochs"), [(True, 2), (False, 4)])
def test_the_convergence_rule_decides_unless_it_is_off(monkeypatch, stop, epochs):
    monkeypatch.setattr(convergence, "has_converged", lambda history, observed, **_: len(history) >= 2)
    seen = {}
    fit(ragged_spikes(2), DT, 1, max_epochs=4, stop_when_converged=stop, callbacks=[watch(seen)])
    assert seen["trainer"].current_epoch == epochs


def test_fit_leaves_no_trace(tmp_path, capfd, caplog):
    def state():
        loggers = [logging.getLogger(name) for name in ("", "lightning.pytorch", "lightning.fabric")]
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return generators, [logger.level for logger in loggers], torch.is_grad_enabled(), warnings.filters[:]

    fit(ragged_spikes(2), DT, 1, max_epochs=1)  # libraries add warning filters when first imported
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = state()
        fit(ragged_spikes(), DT, 2, max_epochs=2)
        assert state() == before
    assert not caught
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("head", "count", "options", "unit"),
    [("poisson", 5, {}, "bits per spike"), ("gaussian", 1, {"accelerator": "cpu"}, "R2")],
)
def test_withheld_data_give_the_score_of_the_returned_model(head, count, options, unit, capsys):
    trials = ragged_spikes(count)
    with warnings.catch_warnings(action="error"):
        model = fit(trials, DT, 2, head, val_fraction=0.2, max_epochs=2, **options)
    (scores,) = new_trainer().validate(HSDEModule(model, 0), TrialDataModule(trials, None, 0.2), verbose=False)
    assert model.validation_score == scores["val/score"]
    assert capsys.readouterr().out == f"Validation score: {scores['val/score']:.4f} ({unit}).\n"
    model(trials[0][None]).mean.sum().backward()  # scoring runs in inference mode, which must leave nothing behind


def test_the_seed_alone_decides_the_model():
    head, trials = PoissonHead(CHANNELS, 2), ragged_spikes()
    first = fit(trials, DT, head=head, seed=1, batch_size=4, max_epochs=2)
    torch.manual_seed(99)
    with torch.inference_mode():
        again = fit(trials, DT, head=head, seed=1, batch_size=4, max_epochs=2)
    other = fit(trials, DT, head=head, seed=2, batch_size=4, max_epochs=2)
    assert_same_model(first, again)
    assert not torch.equal(first.head.weight, other.head.weight)


def test_a_recording_gives_its_step_and_head_and_options_reach_the_model():
    recording = read(ragged_spikes(2), dt=0.01, head="gaussian", channels=["channel_[0-2]"], verbose=False)
    options = {"engine": RaoBlackwellFilter(8), "waits": Waits(mean=0.1), "marks": "independent"}
    model = fit(recording, noise="isotropic", sigma_y=0.5, max_epochs=1, **options)
    assert (model.dt, model.latent_dim, model.head.noise) == (0.01, 3, "isotropic")
    assert (model.engine.num_particles, model.settings()["marks"]["kind"]) == (8, "independent")
    assert model.process.waits.mean.item() == pytest.approx(0.1)
    assert model.process.sigma_y.tolist() == pytest.approx([0.5] * 3)


def test_a_huge_offset_switches_to_float64():
    z = lorenz(num_steps=60).observations
    plain, shifted = (fit(z + offset, 0.1, 3, max_epochs=2) for offset in (0, 1e9))
    assert isinstance(plain.head, GaussianHead)
    assert (plain.head.weight.dtype, shifted.head.weight.dtype) == (torch.float32, torch.float64)
    assert (shifted.predict(shifted(z + 1e9)) - 1e9 - z).std() < 0.5 * z.std()


def test_a_coarse_grid_is_reported():
    with pytest.warns(UserWarning, match="too coarse"):
        fit(ragged_spikes(2), DT, 1, waits=Waits(mean=1.5 * DT), max_epochs=1)


def test_ctrl_c_stays_a_keyboard_interrupt():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(ragged_spikes(2), DT, 1, callbacks=LambdaCallback(on_train_batch_end=interrupt))


def test_data_beyond_memory_are_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr("torch_hsde._utils.memory._WORTH_CHECKING", 0)
    monkeypatch.setattr("torch_hsde._utils.memory.available_bytes", lambda device: 1000)
    with pytest.raises(MemoryError, match="batch_size"):
        fit(ragged_spikes(), DT, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": None}, "dt is missing"),
        ({"dt": 0}, "dt must be a positive"),
        ({"head": "binomial"}, "head must be one of"),
        ({"latent_dim": CHANNELS + 1}, "above the number of channels"),
        ({"latent_dim": 3, "head": PoissonHead(CHANNELS, 2)}, "the head has 2"),
        ({"head": PoissonHead(CHANNELS + 1, 2)}, "12 channels, but the model has 13"),
        ({"noise": "full"}, "Gaussian head only"),
        ({"seed": -1}, "seed must be"),
        ({"max_epochs": 0}, "max_epochs must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"val_fraction": 1}, "val_fraction"),
        ({"trials": read(ragged_spikes(2), dt=0.01, verbose=False)}, "the recording has bins of 0.01"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"trials": ragged_spikes(2), "dt": DT, **options})


@pytest.mark.parametrize(
    ("call", "ending"),
    [
        (lambda: fit(ragged_spikes(2), DT, latent_dims=2), "'latent_dims'. Did you mean 'latent_dim'?"),
        (lambda: fit(ragged_spikes(2), DT, acelerator="cpu"), "Did you mean 'accelerator'?"),
        (lambda: fit(ragged_spikes(2), DT, colour="red"), "fit() got an unexpected keyword argument 'colour'."),
        (lambda: read(ragged_spikes(2), binsize=DT), "unexpected keyword argument 'binsize'"),
        (lambda: Waits(minimun=DT), "unexpected keyword argument 'minimun'"),
        (lambda: RaoBlackwellFilter(particles=8), "unexpected keyword argument 'particles'"),
    ],
)
def test_a_mistyped_keyword_is_named(call, ending):
    with pytest.raises(TypeError) as error:
        call()
    assert ending in str(error.value)
