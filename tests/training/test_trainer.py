import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from lightning_modules import HSDEModule, TrialDataModule
from tests.training.common import CHANNELS, DT, assert_same_model, new_module, new_trainer, ragged_spikes
from torch_hsde import HSDE, GaussianHead, Head, load
from torch_hsde.data import batches as grouping
from torch_hsde.data import pad_trials, read
from torch_hsde.data.simulators import lorenz, spikes
from torch_hsde.learning.initialization import initialize
from torch_hsde.metrics import BitsPerSpike


def fitted(data=None, **options):
    module = new_module()
    new_trainer(**options).fit(module, data or TrialDataModule(ragged_spikes(), val_fraction=0))
    return module


def test_fit_validate_test_and_predict():
    trials, module, trainer = ragged_spikes(10), new_module(held_out_channels=[0, 5]), new_trainer()
    data = TrialDataModule(trials[:7], batch_size=3, test_trials=trials[7:])
    trainer.fit(module, data)
    during = float(trainer.callback_metrics["val/score"])
    assert trainer.validate(module, data, verbose=False) == [{"val/score": during, "val/bits_per_spike": during}]

    z, lengths = pad_trials(trials[7:])
    seen = z.index_fill(2, torch.tensor([0, 5]), torch.nan)
    rates = module.model.predict(module(seen, lengths, torch.Generator().manual_seed(0)))
    score = BitsPerSpike()(rates[..., [0, 5]], z[..., [0, 5]])
    assert trainer.test(module, data, verbose=False)[0]["test/score"] == pytest.approx(float(score), abs=1e-6)

    posteriors = trainer.predict(module, data)
    assert torch.cat([p.lengths for p in posteriors]).tolist() == [len(trial) for trial in trials[:7]]


def test_testing_on_validation_data_is_announced_and_no_data_are_refused():
    module = fitted()
    with pytest.warns(UserWarning, match="validation data are scored"):
        new_trainer().test(module, TrialDataModule(ragged_spikes()), verbose=False)
    with pytest.raises(ValueError, match="nothing to validate on"):
        new_trainer().validate(module, TrialDataModule(ragged_spikes(), val_fraction=0))


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual")
def test_one_iteration_is_one_step():
    checkpoints = ModelCheckpoint("saved", "{step}", every_n_train_steps=2, save_top_k=-1)
    trainer = new_trainer(max_epochs=-1, max_steps=5, callbacks=checkpoints, enable_checkpointing=True)
    trainer.fit(new_module(), TrialDataModule(ragged_spikes(), batch_size=3, val_fraction=0))
    assert trainer.global_step == trainer.fit_loop.total_batch_idx + 1 == 5
    assert checkpoints.best_model_path.endswith("step=4.ckpt")


@pytest.mark.parametrize("count", [1, 10])
def test_early_stopping_and_the_best_checkpoint_work_with_default_data(count):
    best = ModelCheckpoint(monitor="val/score", mode="max")
    stop = EarlyStopping("val/score", mode="max", patience=2, min_delta=10.0)
    trainer = new_trainer(max_epochs=9, callbacks=[best, stop], enable_checkpointing=True)
    data = TrialDataModule(ragged_spikes(count, steps=80))
    trainer.fit(new_module(), data)
    assert trainer.current_epoch == 3
    reloaded = HSDEModule.load_from_checkpoint(best.best_model_path)
    assert_same_model(reloaded.model, load(best.best_model_path))
    assert new_trainer().validate(reloaded, data, verbose=False)[0]["val/score"] == best.best_model_score


def test_mini_batches_reach_the_full_batch_score():
    z = spikes(0, 40, 40, CHANNELS).observations
    scores = []
    for batch_size, epochs in ((None, 15), (6, 8)):
        module = fitted(TrialDataModule(z[:24], batch_size, val_fraction=0), max_epochs=epochs)
        scores.append(new_trainer().test(module, DataLoader(z[24:], 16), verbose=False)[0]["test/score"])
    assert scores[0] > 0.02
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


def test_continuous_data_are_scored_whatever_their_units():
    z, scores = lorenz(num_steps=80).observations, []
    for scale in (1.0, torch.logspace(-3, 3, 10)):
        trainer = new_trainer()
        trainer.fit(HSDEModule(HSDE(GaussianHead(10, 3), 0.1), seed=0), TrialDataModule(z * scale))
        scores.append(float(trainer.callback_metrics["val/r2"]))
        assert trainer.callback_metrics["val/score"] == scores[-1]
    assert 0.7 < scores[0] < 1
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(ragged_spikes())


@pytest.mark.parametrize(
    "loader",
    [
        lambda: DataLoader(ragged_spikes(), 7, collate_fn=pad_trials),
        lambda: DataLoader(TensorDataset(*pad_trials(ragged_spikes())), 7),
        lambda: DataLoader(Stream(), 7, collate_fn=list),
        lambda: DataLoader(ragged_spikes(), 7, collate_fn=pad_trials, num_workers=1, persistent_workers=True),
    ],
    ids=["collated", "padded", "stream", "workers"],
)
def test_ones_own_loader_gives_the_same_fit(loader):
    module = new_module()
    new_trainer().fit(module, loader())
    assert_same_model(module, fitted())


def test_a_large_loader_starts_the_model_from_a_sample_but_is_counted_whole(monkeypatch):
    monkeypatch.setattr("lightning_modules.loaders._MOST_SURVEYED", 1000)
    module, trials, sizes = new_module(), ragged_spikes(), []

    def start(days, may_widen):
        sizes.append(len(days.data[0].trials))
        initialize(days)

    monkeypatch.setattr("lightning_modules.module.initialize", start)
    new_trainer(max_epochs=1).fit(module, DataLoader(trials, 4, collate_fn=list))
    assert sizes == [2]
    assert module.num_observed == sum(trial.numel() for trial in trials)


def test_grouping_by_length_does_not_change_the_fit(monkeypatch):
    trials = ragged_spikes(1, steps=200) + [trial[:8] for trial in ragged_spikes(6)]
    together = fitted(TrialDataModule(trials, val_fraction=0))
    monkeypatch.setattr(grouping, "_FREE_PADDING", 0)
    assert len(grouping.group_by_length(trials)) == 2
    grouped = fitted(TrialDataModule(trials, val_fraction=0))
    assert grouped.history == pytest.approx(together.history, rel=1e-4)
    torch.testing.assert_close(grouped.model.head.weight, together.model.head.weight, rtol=0, atol=0.01)


def test_mixed_precision_does_not_reach_the_filter():
    data = TrialDataModule(ragged_spikes())
    assert_same_model(fitted(data, precision="bf16-mixed"), fitted(data))
    with pytest.raises(ValueError, match="too coarse"):
        fitted(precision="bf16-true")


class StudentHead(Head):
    def __init__(self):
        super().__init__(10, 2)
        self.linear = torch.nn.Linear(2, 10)

    def mean(self, y):
        return self.linear(y)

    def log_prob(self, z, y):
        return torch.distributions.StudentT(5.0, self.mean(y), 0.5).log_prob(z)


def test_a_head_of_ones_own_trains_validates_in_inference_mode_and_reloads():
    module, trainer = HSDEModule(HSDE(StudentHead(), 0.1)), new_trainer()
    data = TrialDataModule(lorenz(num_steps=60).observations.float())
    trainer.fit(module, data)
    assert trainer.validate(module, data, verbose=False)[0]["val/r2"] > 0.5
    trainer.save_checkpoint("own.ckpt")
    assert_same_model(HSDEModule.load_from_checkpoint("own.ckpt", model=HSDE(StudentHead(), 0.1)), module)


def test_a_started_model_is_not_started_again(monkeypatch):
    module = fitted()
    monkeypatch.setattr("lightning_modules.module.initialize", lambda *_, **__: pytest.fail("started again"))
    new_trainer(max_epochs=1).fit(module, TrialDataModule(ragged_spikes()))
    assert len(module.history) == 1


@pytest.mark.parametrize("stage", ["fit", "validate", "predict"])
def test_a_recording_at_another_bin_size_is_refused(stage):
    recording = read(ragged_spikes(), dt=DT, bin_size=2 * DT, verbose=False)
    with pytest.raises(ValueError, match=r"bins of 0\.04 s, but the model has bins of 0\.02 s"):
        getattr(new_trainer(), stage)(new_module(), datamodule=TrialDataModule(recording))


def test_another_optimiser_is_refused():
    class WithAdam(HSDEModule):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    with pytest.raises(ValueError, match="takes no other optimiser"):
        new_trainer().fit(WithAdam(new_module().model), TrialDataModule(ragged_spikes()))


@pytest.mark.parametrize("channels", [[], [CHANNELS], [-1], [0.5], list(range(CHANNELS))])
def test_bad_held_out_channels_are_refused(channels):
    with pytest.raises(ValueError, match="held_out_channels"):
        new_module(held_out_channels=channels)


def test_a_warning_from_within_the_trainer_names_the_users_line():
    trials = [trial.clone() for trial in ragged_spikes()]
    trials[0][5, 0] = 1000
    with pytest.warns(UserWarning, match="treated as missing") as caught:
        new_trainer(max_epochs=1).fit(new_module(), TrialDataModule(trials, val_fraction=0))
    assert {warning.filename for warning in caught if "treated as missing" in str(warning.message)} == {__file__}
