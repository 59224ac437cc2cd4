from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from lightning_modules import HSDEModule, TrialDataModule
from tests.quick import adapt, fit, fit_sessions
from tests.training.common import assert_same_model, new_trainer, small_days
from torch_hsde import (
    GaussianHead,
    NegativeBinomialHead,
    PoissonHead,
    RaoBlackwellFilter,
    StreamingEncoder,
    infer,
    load,
)
from torch_hsde.data.simulators import reaching_day

ON_CONDITION = {"align_on": "condition", "engine": RaoBlackwellFilter(16, num_paths=1)}


def around_an_event(day, seed):
    """Ragged trials that begin up to five bins late, with times that count from bin 8."""
    recording, (late, early) = day.recording, np.random.default_rng(seed).integers(0, 6, (2, len(day.recording)))
    kept = [slice(first, 24 - last) for first, last in zip(late, early, strict=True)]
    trials = [trial[own] for trial, own in zip(recording.trials, kept, strict=True)]
    truth = torch.cat([trial[own] for trial, own in zip(day.latents, kept, strict=True)])
    return replace(recording, trials=trials, starts=tuple(0.02 * (late - 8)), align="go"), truth


def decoding(models, days):
    """On each day, the R2 of the first day's linear map from latents to the truth."""
    found = [
        infer(model, recording).latents.values.reshape(-1, 3)
        for model, (recording, _) in zip(models, days, strict=True)
    ]
    designs = [np.pad(own[~np.isnan(own[:, 0])], ((0, 0), (0, 1)), constant_values=1) for own in found]
    weight = np.linalg.lstsq(designs[0], days[0][1].numpy(), rcond=None)[0]
    truths = [truth.numpy() for _, truth in days]
    return [1 - np.mean((x @ weight - y) ** 2) / y.var(0).mean() for x, y in zip(designs, truths, strict=True)]


@pytest.fixture(scope="module")
def days():
    plans = [(16, 40, (0, 90, 180, 270)), (9, 34, (0, 90, 180)), (6, 36, (90, 180, 270))]
    return [around_an_event(reaching_day(seed, count, 24, *rest), seed) for seed, (count, *rest) in enumerate(plans)]


@pytest.fixture(scope="module")
def models(days):
    return fit_sessions([recording for recording, _ in days[:2]], latent_dim=3, max_epochs=15, **ON_CONDITION)


def test_days_end_in_one_space_as_independent_models(models, days):
    assert min(decoding(models, days[:2])) > 0.8
    assert [model.num_channels for model in models] == [40, 34]
    assert_same_model(models[0].process, models[1].process)
    assert not {*map(id, models[0].parameters())} & {*map(id, models[1].parameters())}
    pooled = sum(model.explained_variance * model.head.total_variance for model in models)
    assert pooled[0] > pooled[1] > pooled[2] > 0


def test_a_loaded_day_takes_a_new_one_and_stays_as_it_was(models, days):
    models[1].save("tuesday.pt")
    given, (recording, _) = load("tuesday.pt"), days[2]
    as_text = replace(recording, labels={"condition": list(map(str, recording.labels["condition"]))})
    new = adapt(given, as_text, align_on="condition", max_epochs=8)
    assert_same_model(given, models[1])
    assert_same_model(new.process, given.process)
    assert_close(new.averages[0][1:], given.averages[0][1:], rtol=0, atol=0)
    assert all(parameter.requires_grad for parameter in new.parameters())
    assert decoding([models[0], new], days[::2])[1] > 0.75

    new.save("friday.pt")
    stream = StreamingEncoder(load("friday.pt"))
    assert all(stream(row).isfinite().all() for row in recording.trials[0][:3])


def test_a_plain_fit_keeps_its_averages_outside_its_state(days):
    recording = days[0][0]
    options = {"latent_dim": 3, "max_epochs": 6, "engine": ON_CONDITION["engine"]}
    model, bare = fit(recording, **options), fit(recording.trials, 0.02, **options)
    assert_same_model(model, bare)
    bare.save("bare.pt")
    assert "averages" not in torch.load("bare.pt")["hsde"]
    assert decoding([model, adapt(model, days[2][0], "condition", max_epochs=5)], days[::2])[1] > 0.75
    with pytest.raises(ValueError, match=r"keeps no averages .* fit_sessions\(\[recording\], align_on='condition'\)"):
        adapt(bare, days[2][0], "condition")
    new_trainer(max_epochs=1).fit(HSDEModule(model), TrialDataModule(recording.trials, val_fraction=0))
    assert not model.averages


def test_every_days_head_is_a_submodule_and_follows_the_trainers_precision():
    seen = []
    watch = LambdaCallback(on_train_epoch_end=lambda _, module: seen.extend(module.modules()))
    models = fit_sessions(small_days()[::2], latent_dim=2, max_epochs=1, precision="64-true", callbacks=watch)
    assert [module.num_channels for module in seen if isinstance(module, PoissonHead)] == [10, 9]
    assert all(model.head.weight.dtype == torch.float64 for model in models)


def test_a_checkpoint_of_days_and_one_of_a_single_recording_are_told_apart():
    day, options = small_days()[2], {"latent_dim": 2, "max_epochs": 1}
    fit(day, callbacks=ModelCheckpoint("one", "last"), **options)
    fit_sessions([day], callbacks=ModelCheckpoint("days", "last"), **options)
    with pytest.raises(ValueError, match="one of fit_sessions; give it to that function"):
        fit(day, ckpt_path="days/last.ckpt", **options)
    with pytest.raises(ValueError, match="one of fit; give it to that function"):
        fit_sessions([day], ckpt_path="one/last.ckpt", **options)


def test_a_head_that_has_turned_is_brought_back(models, days):
    def turn(trainer, module):
        if trainer.current_epoch == 1:
            module.model.head.change_coordinates(torch.eye(3).double().roll(1, 0), torch.ones(3).double())

    turned = adapt(
        models[0], days[1][0], "condition", max_epochs=6, callbacks=LambdaCallback(on_train_epoch_start=turn)
    )
    assert decoding([models[0], turned], days[:2])[1] > 0.75


def test_days_may_differ_in_their_heads_and_need_no_labels():
    spikes, signal = small_days()[2], reaching_day(5, 4, 16).latents.double() @ torch.randn(3, 5).double()
    signal = 1e9 + signal + 0.1 * torch.randn(signal.shape)  # which float32 cannot hold
    first, second = fit_sessions([spikes, signal], 0.02, 2, noise="isotropic", max_epochs=2)
    assert first.head.takes_counts and second.head.noise == "isotropic"
    with pytest.raises(ValueError, match="noise applies to the Gaussian head only"):
        fit_sessions([spikes, spikes], noise="isotropic")
    assert first.head.weight.dtype == second.head.weight.dtype == torch.float64
    assert isinstance(adapt(first, signal, max_epochs=1).head, GaussianHead)


@pytest.mark.parametrize(
    "options", [{"inputs": "condition"}, {"manifold": "curved", "head": "negative_binomial", "batch_size": 2}]
)
def test_a_resumed_fit_ends_with_the_same_bits(options, monkeypatch):
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    monkeypatch.setattr("torch_hsde.learning.curves.learner._LEAST_EVIDENCE", -1e9)  # so few bins prove no curve
    days, options = (
        small_days(),
        {"latent_dim": 2, "max_epochs": 2 if "head" in options else 5, **ON_CONDITION, **options},
    )
    days[1] = days[1][:2]  # fewer trials than an epoch has batches
    whole = fit_sessions(
        days, callbacks=ModelCheckpoint(".", "{step}", save_top_k=-1, every_n_train_steps=3), **options
    )
    for model, resumed in zip(whole, fit_sessions(days, ckpt_path="step=3.ckpt", **options), strict=True):
        assert_same_model(model, resumed)
        assert_close(model.averages[0][1:], resumed.averages[0][1:], rtol=0, atol=0)
    with pytest.raises(ValueError, match="differ in their training trials"):
        fit_sessions(days[::-1], ckpt_path="step=3.ckpt", **options)
    other = {"manifold": "flat"} if "head" in options else {"input_span": 0.1}
    with pytest.raises(ValueError, match=r"checkpoint's (manifold is curved|input_span is 1.0), but this fit's is"):
        fit_sessions(days, ckpt_path="step=3.ckpt", **options | other)

    new = adapt(whole[1], days[0], "condition", max_epochs=1)
    if "head" in options:
        assert isinstance(new.head, NegativeBinomialHead) and all(model.head.curve.is_active for model in [*whole, new])
    else:
        assert new.input_names == [f"condition={angle}" for angle in (0, 90, 180, 270)]
        assert new.process.response.weight.flatten(1).any(1).all()


def test_each_day_has_its_scores_in_tensorboard_and_its_own_inputs(monkeypatch, capsys):
    monkeypatch.setattr("lightning_modules.TensorBoardReport._draw", lambda *_: None)
    days, logger = small_days()[::2], TensorBoardLogger(".")
    tones = [torch.rand(len(day), 16, 2) for day in days]
    models = fit_sessions(days, None, 2, inputs=tones, val_fraction=0.25, max_epochs=2, logger=logger, **ON_CONDITION)
    events = EventAccumulator(logger.log_dir).Reload()
    for number, model in enumerate(models, 1):
        assert events.Scalars(f"day_{number}/val_score")[-1].value == pytest.approx(model.validation_score)
        assert len(events.Scalars(f"day_{number}/log_evidence")) == len(events.Scalars(f"day_{number}/agreement")) == 2
    evidence = [events.Scalars(f"{group}/log_evidence")[0].value for group in ("day_1", "train", "day_2")]
    assert min(evidence[::2]) < evidence[1] < max(evidence[::2])
    assert "Day 2: Validation score" in capsys.readouterr().out
    with pytest.raises(ValueError, match="needs its inputs"):
        adapt(models[0], days[1], "condition")
    assert adapt(models[0], days[1], "condition", inputs=tones[1], max_epochs=1).input_names == models[0].input_names


def test_bad_days_are_refused_by_name(models):
    first, second, third = small_days()
    later = replace(third, starts=(1.0,) * len(third))
    for sessions, message in [
        ([first, replace(third, dt=0.01)], "Day 2 has bins of 0.01 s, but day 1 has 0.02 s"),
        (
            [first, replace(third, labels={"side": [0] * 8})],
            "Day 2: `align_on` is 'condition', but .* labels are: side",
        ),
        ([first, second], "Nothing links day 2 to the other days: condition is 180, 270"),
        ([later, first], "Nothing links day 2 .* cover different times"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit_sessions(sessions, latent_dim=2, **ON_CONDITION)
    for recording, label, message in [
        (replace(first, dt=0.01), "condition", "the model has bins of 0.02 s"),
        (replace(first, labels={}), "condition", "labels are: none"),
        (replace(first, trials=[z[:, :2] for z in first.trials]), "condition", "2 channels, too few for the model's 3"),
        ([first, first], "condition", "A day is one Recording"),
        (first, None, r"one that it has \('condition'\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapt(models[0], recording, label)
    with pytest.raises(ValueError, match="Use fit_sessions"):
        fit([first, second])
    with pytest.raises(TypeError, match="one item for each day"):
        fit_sessions(first)
    with pytest.raises(TypeError, match="unexpected keyword argument 'latent_dim'"):
        adapt(models[0], first, latent_dim=2)


def test_a_column_is_the_same_kind_of_input_on_every_day():
    day = replace(small_days()[2], labels={"level": [0.1, 0.2] * 4})
    with pytest.raises(ValueError, match="'level' looks like times on day 2, but like a label on day 1"):
        fit_sessions([day, day[:2]], inputs="level")
    models = fit_sessions([day, day[:2]], latent_dim=2, inputs="label:level", max_epochs=1)
    assert models[1].input_names == ["level=0.1", "level=0.2"]
    with pytest.raises(ValueError, match="`inputs` has 1 item for 2 days"):
        fit_sessions([day, day], inputs=2)


def test_days_that_do_not_resemble_each_other_are_warned_of(models, days):
    recording = days[0][0]
    noise = [torch.poisson(torch.full_like(trial, 0.4)) for trial in recording.trials]
    with pytest.warns(UserWarning) as caught:
        adapt(models[0], replace(recording, trials=noise, align="reward"), "condition", max_epochs=8)
    said = " ".join(str(warning.message) for warning in caught)
    assert "different events (go, reward)" in said and "hardly resemble those of the model" in said
