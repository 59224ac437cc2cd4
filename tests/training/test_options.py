"""Channels' names, the model's options, and the check that saved values suit a model."""

import copy
import inspect
import math
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
import xarray
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, HSDEModule, TrialDataModule
from lightning_modules.cli.sources import suited_to
from lightning_modules.options import ModelOptions
from tests.heads.examples import seeded
from tests.heads.manifolds import ring
from tests.learning.test_curves import ring_agreement
from tests.quick import fit, fit_sessions
from tests.training.common import CHANNELS, DT, assert_same_model, new_trainer, ragged_spikes
from torch_hsde import HSDE, GroupedHead, LatentEncoder, PoissonHead, infer, load, plots
from torch_hsde.data import Recording
from torch_hsde.data.names import numbered
from torch_hsde.saving.package import pack, restore

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")
RECORDING = Recording(ragged_spikes(), DT, numbered("unit", CHANNELS), "poisson")
SHUFFLED = [5, 0, 11, 3, 8, 1, 10, 2, 7, 4, 9, 6]


def with_channels(columns):
    names = [RECORDING.channel_names[column] for column in columns]
    return replace(RECORDING, trials=[trial[:, columns] for trial in RECORDING.trials], channel_names=names)


@pytest.fixture(scope="module")
def estimator():
    return HSDEEstimator(latent_dim=2, max_epochs=3).fit(RECORDING)


@pytest.mark.filterwarnings("error:The (data lack|model has not|channels)")
def test_named_channels_may_come_in_any_order(estimator):
    model, shuffled = estimator.model_, with_channels(SHUFFLED)
    model.save("model.pt")
    assert load("model.pt").channel_names == RECORDING.channel_names
    xarray.testing.assert_identical(infer(load("model.pt"), shuffled), infer(model, RECORDING))
    assert_close(estimator.transform(shuffled), estimator.transform(RECORDING), atol=0, rtol=0)
    assert estimator.score(shuffled) == estimator.score(RECORDING)
    data = [TrialDataModule(RECORDING, test_trials=own) for own in (shuffled, RECORDING)]
    first, second = (new_trainer().test(HSDEModule(model, 0), own, verbose=False) for own in data)
    assert first == second


def test_plots_take_the_models_names(estimator):
    model, shuffled = estimator.model_, with_channels(SHUFFLED)
    posterior = model(RECORDING.trials[0][None], generator=seeded())
    panels = [
        plots.manifold(model, posterior, channels=["unit_3"], channel_names=own)
        for own in (None, shuffled.channel_names)
    ]
    assert_close(*(figure.axes[1].collections[0].get_array().data for figure in panels))
    rasters = [plots.overview(model, own, posterior).axes[0].images[0].get_array() for own in (RECORDING, shuffled)]
    assert_close(*(raster.data for raster in rasters))


def test_absent_channels_are_missing_and_a_recording_that_shares_none_is_refused(estimator):
    model, hidden = estimator.model_, torch.arange(CHANNELS) >= 9
    with pytest.warns(UserWarning, match=r"lack 3 of the model's 12 channels \(unit_9"):
        found = infer(model, with_channels(range(9)))
    expected = infer(model, [trial.masked_fill(hidden, math.nan) for trial in RECORDING.trials])
    assert_close(found.latents.values, expected.latents.values, equal_nan=True)
    others = replace(RECORDING, channel_names=numbered("cell", CHANNELS))
    with pytest.raises(ValueError, match="named otherwise"):
        infer(model, others)
    unnamed = HSDEEstimator(DT, 2, max_epochs=3).fit(RECORDING.trials).model_
    assert unnamed.channel_names is None
    assert_close(infer(unnamed, others).latents.values, infer(model, RECORDING).latents.values, equal_nan=True)


def test_one_day_among_days_starts_as_it_does_alone():
    z, _, heading = ring(cells=36, opposite=0.15)
    (model,) = fit_sessions([z], 0.05, 2, manifold="curved", max_epochs=3)
    assert ring_agreement(model(z, generator=seeded()).mean, heading) > 0.9 and model.channel_names is None


def test_saved_values_do_not_load_into_a_model_that_would_misread_them():
    def build(dt=DT, inputs=("cue", "reward")):
        return HSDE(PoissonHead(CHANNELS, 2), dt, inputs=inputs, input_span=16 * dt)

    model, inputs = build(), [torch.rand(len(trial), 2) for trial in RECORDING.trials]
    trainer = new_trainer(max_epochs=1)
    trainer.fit(HSDEModule(model), TrialDataModule(RECORDING.trials, val_fraction=0, inputs=inputs))
    trainer.save_checkpoint("last.ckpt")
    with pytest.raises(ValueError, match=r"inputs are \['cue', 'reward'\]"):
        HSDEModule.load_from_checkpoint("last.ckpt", model=build(inputs=("reward", "cue")))
    assert_same_model(HSDEModule.load_from_checkpoint("last.ckpt", model=build(inputs=2)).model, model)

    torch.save(LatentEncoder(model).state_dict(), "state.pt")
    for other, option in ((build(dt=0.05), "dt is 0.02"), (build(inputs=("reward", "cue")), "inputs")):
        with pytest.raises(ValueError, match=option):
            LatentEncoder(other).load_state_dict(torch.load("state.pt"))
        assert not other.initialized


@pytest.mark.parametrize("function", [fit, fit_sessions, HSDEEstimator])
def test_every_way_in_has_every_option(function):
    names = {option.name for option in fields(ModelOptions)}
    assert names <= inspect.signature(function).parameters.keys()
    assert function is not fit or all(f" {name}: " in function.__doc__ for name in names)


def test_fit_takes_a_link_and_a_checkpoint_and_infer_takes_its_seeds():
    options = {"latent_dim": 2, "link": "exp", "seed": 2**64 - 1, "max_epochs": 3}
    model = fit(RECORDING, callbacks=ModelCheckpoint(".", "{epoch}", save_top_k=-1), **options)
    assert model.head.link == "exp"
    assert_same_model(fit(RECORDING, ckpt_path="epoch=0.ckpt", **options), model)
    with pytest.raises(ValueError, match="sigma_x is learned"):
        fit(RECORDING, ckpt_path="epoch=0.ckpt", sigma_x=1.0, **options)
    assert not infer(model, RECORDING, seed=2**63 + 1).latents.equals(infer(model, RECORDING, seed=0).latents)
    assert LatentEncoder(model, seed=2**63).eval()(RECORDING.trials[0][None]).isfinite().all()


def test_pooled_recordings_are_put_in_one_order(estimator):
    shuffled = with_channels(SHUFFLED)
    pooled, expected = (fit([RECORDING, own], DT, 2, max_epochs=2) for own in (shuffled, RECORDING))
    assert_same_model(pooled, expected)
    assert pooled.channel_names == RECORDING.channel_names
    assert_close(*(estimator.transform([RECORDING, own]) for own in (shuffled, RECORDING)))
    with pytest.warns(UserWarning, match="otherwise than the first recording's"):
        estimator.transform([RECORDING, replace(RECORDING, channel_names=numbered("cell", CHANNELS)[::-1])])


def test_numbers_that_a_reader_made_up_match_nothing(estimator):
    model = copy.deepcopy(estimator.model_)
    with pytest.raises(ValueError, match="have 8 channels, but the model has 12"):
        suited_to(model, with_channels(range(8)))
    model.channel_names = numbered("channel", CHANNELS)
    with pytest.warns(UserWarning, match="in the same order"):
        found = infer(model, replace(RECORDING, channel_names=numbered("channel", CHANNELS + 2)[2:]))
    assert_close(found.latents.values, infer(estimator.model_, RECORDING).latents.values, equal_nan=True)


def test_a_trainer_knows_the_names_from_its_sanity_check_on_and_takes_new_ones():
    named = replace(RECORDING, channel_names=list(np.array(RECORDING.channel_names)))
    module, trainer = HSDEModule(HSDE(PoissonHead(CHANNELS, 2), DT)), new_trainer(max_epochs=1, num_sanity_val_steps=1)
    with pytest.warns(UserWarning, match="lack 3"):
        trainer.fit(module, TrialDataModule(named, val_trials=with_channels(range(9))))
    trainer.save_checkpoint("last.ckpt")
    assert load("last.ckpt").channel_names == RECORDING.channel_names
    renamed = replace(RECORDING, channel_names=numbered("cell", CHANNELS))
    with pytest.warns(UserWarning, match="named otherwise"):
        new_trainer(max_epochs=1).fit(module, TrialDataModule(renamed, val_fraction=0))
    assert module.model.channel_names == renamed.channel_names


def test_links_and_groups_must_agree_too():
    def grouped(first=8, link="softplus"):
        return HSDE(GroupedHead([PoissonHead(first, 2, link=link), PoissonHead(12 - first, 2)]), DT)

    with pytest.raises(ValueError, match="link is softplus, softplus"):
        grouped(link="exp").load_state_dict(grouped().state_dict())
    for other, option in ((grouped(link="exp"), "link in group 1"), (grouped(first=4), "channels in group 1")):
        with pytest.raises(ValueError, match=option):
            restore(pack(grouped()), other)
    HSDE(PoissonHead(4, 2), float(np.float32(DT))).load_state_dict(HSDE(PoissonHead(4, 2), DT).state_dict())
