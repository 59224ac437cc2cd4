"""The plain decoder beside a guided model: where it gets a weight, what it may see, and what missing data do to it."""

import copy
import math

import pytest
import torch
from sklearn.metrics import r2_score
from torch.testing import assert_close

from tests.heads.examples import seeded
from tests.heads.manifolds import track, wander
from tests.quick import adapt, fit, fit_sessions
from torch_hsde import LatentEncoder, StreamingEncoder, infer, load
from torch_hsde.analysis import posteriors
from torch_hsde.learning.catalogue import guiding
from torch_hsde.learning.catalogue.guiding import DecoderRegression

DT = 0.05


def echo(trials, seed, channels=16):
    """Counts, and a quick behaviour that half of the cells foretell by three bins and the others echo three later."""
    generator = seeded(seed)
    signal, slow = wander(trials, 106, 1, generator, width=1), wander(trials, 100, 1, generator)
    tuning = torch.randn(2, channels, generator=seeded(100))
    shifted = torch.where(torch.arange(channels) % 2 == 0, signal[:, 6:], signal[:, :-6])
    return torch.poisson((1 + 0.3 * (shifted * tuning[0] + slow * tuning[1])).exp(), generator), signal[:, 3:-3]


def fitted(z, behavior, latent_dim=2, **options):
    return fit(z, DT, latent_dim, guide=list(behavior), max_epochs=4, **options).requires_grad_(False)


def without_decoders(model):
    model = copy.deepcopy(model)
    model.guide.decoder.clear()
    model.guide.causal_decoder.clear()
    return model


def predicted(model, z, **options):
    return torch.tensor(infer(model, z, **options).predicted_behavior.values)


def r2(behavior, prediction):
    return r2_score(behavior.flatten(0, 1), prediction.flatten(0, 1))


@pytest.fixture(scope="module")
def model():
    return fitted(*echo(14, 0))


def test_the_decoder_predicts_what_the_latents_miss_and_the_bands_still_cover(model):
    z, behavior = echo(10, 1)
    for causal in (False, True):
        results = infer(model, z, causal=causal)
        mean, std = (torch.tensor(results[name].values) for name in ("predicted_behavior", "predicted_behavior_std"))
        assert r2(behavior, mean) > r2(behavior, predicted(without_decoders(model), z, causal=causal)) + 0.2
        assert 0.9 < ((mean - behavior).abs() < 1.96 * std).float().mean() < 0.99


@pytest.mark.parametrize(("gains", "widening"), [("fixed", (0.5, 0.25)), ("slow", (1, 1))])
def test_withheld_pieces_narrow_the_bands_only_where_no_gain_changes(gains, widening, monkeypatch):
    monkeypatch.setattr(guiding, "_widening", lambda *_: torch.tensor([0.5]))
    z, behavior = echo(14, 0)
    z[7:, :, 0] = 0
    guide = fit(z, DT, 2, guide=list(behavior), max_epochs=1, gains=gains).guide
    assert (guide.widening, guide.decoder.widening) == widening


def test_a_decoder_that_does_not_help_has_no_weight_and_is_not_kept():
    """A linear filter reads place cells far worse than the chain does, and unrelated behaviour not at all."""
    counts, _, place = track(14)
    for behavior, manifold in ((360 * place[..., None], "curved"), (wander(14, 120, 1, seeded(3)), "flat")):
        guide = fitted(counts, behavior, manifold=manifold, dynamics="nonlinear").guide
        assert guide.decoder.is_empty and guide.causal_decoder.is_empty


def test_each_column_has_its_own_weight_with_angles_gaps_and_continuous_channels():
    (z, signal), (fresh, truth) = echo(14, 0), echo(6, 1)
    behavior = torch.cat([(60 * signal) % 360, wander(14, 100, 1, seeded(7))], 2)
    behavior[::2, 20:50, 0], z[::3, :, 3] = math.nan, math.nan
    units = torch.logspace(-6, 3, 16, dtype=torch.float64)
    recorded = (z + torch.rand(z.shape, generator=seeded(8))) * units
    model = fitted(recorded, behavior, 3, head="gaussian")
    assert model.guide.widths == [2, 1] and model.guide.decoder.weight[1] >= 0.5
    assert model.guide.decoder.weight[2] == 0
    errors = [
        (predicted(one, (fresh + 0.5) * units)[..., :1] - 60 * truth).deg2rad().cos().mean()
        for one in (model, without_decoders(model))
    ]
    assert errors[0] > errors[1] + 0.05


@pytest.mark.parametrize("lost", ["one channel", "most channels", "single bins", "stretches", "everything"])
def test_with_missing_data_it_is_no_worse_than_the_model_alone(model, lost):
    z, behavior = echo(10, 1)
    missing = {
        "one channel": torch.arange(16) == model.guide.decoder.reliance().sum((1, 2)).argmax(),
        "most channels": torch.arange(16) > 3,
        "single bins": torch.rand(10, 100, 1, generator=seeded(2)) < 0.3,
        "stretches": torch.arange(100)[:, None] % 40 < 20,
        "everything": torch.tensor(True),
    }[lost]
    z = z.masked_fill(missing, math.nan)
    mixed, alone = (LatentEncoder(one, "behavior").eval()(z) for one in (model, without_decoders(model)))
    assert mixed.equal(alone) if lost == "everything" else r2(behavior, mixed) > r2(behavior, alone)


def test_causal_predictions_ignore_the_future_and_a_stream_gives_the_same(model):
    z = echo(2, 1)[0][:, :40]
    z[0, 5:8], z[1, :, 2] = math.nan, math.nan
    changed = torch.cat([z[:, :20], z[:, 20:] + 2], 1)
    assert_close(predicted(model, changed, causal=True)[:, :20], predicted(model, z, causal=True)[:, :20])
    for output in ("behavior", "behavior_std"):
        encoder, stream = LatentEncoder(model, output, causal=True).eval(), StreamingEncoder(model, output=output)
        assert_close(encoder(changed)[:, :20], encoder(z)[:, :20])
        stream.chunk(changed)
        stream.reset(0)
        stream.reset(1)
        assert_close(stream.chunk(z), encoder(z), atol=1e-3, rtol=0)


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_pass_through_the_decoder_in_float64(model, causal):
    z = echo(1, 1)[0][:, :12].double() + 0.5
    z[0, 4, :5] = math.nan
    gradients = []
    for one in (copy.deepcopy(model), without_decoders(model)):
        source = z.clone().requires_grad_()
        output = LatentEncoder(one.double(), "behavior", causal=causal).eval()(source)
        gradients.append(torch.autograd.grad(output[0, 6, 0], source)[0][0])
        assert output.dtype == torch.float64 and gradients[-1].isfinite().all()
    assert gradients[0][3].norm() > 2 * gradients[1][3].norm()
    assert gradients[0][7:].any() != causal


def test_ragged_trials_windows_and_a_saved_model_give_the_same(model, monkeypatch):
    z = echo(30, 1)[0]
    together = predicted(model, [z[0, :3], z[1], z[2, :40]])
    assert_close(together[2, :40], predicted(model, [z[2, :40]])[0], atol=1e-4, rtol=0)
    model.save("model.pt")
    assert_close(predicted(load("model.pt"), z[:2]), predicted(model, z[:2]))
    whole = predicted(model, [z.flatten(0, 1)])
    for name, value in {"_LONGEST": 1000, "INFERENCE_STEPS": 1000, "_MARGIN_STEPS": 100, "_MARGIN_WAITS": 1}.items():
        monkeypatch.setattr(posteriors, name, value)
    assert 0 < (predicted(model, [z.flatten(0, 1)]) - whole).abs().max() < 0.2


def test_a_new_day_of_events_gets_a_decoder_of_its_own_channels():
    def day(trials, seed, channels):
        counts, behavior = echo(trials, seed, channels)
        return (counts - 2).clamp(min=0) * (0.5 + torch.rand(counts.shape, generator=seeded(seed))), behavior

    (z, behavior), (fresh, truth) = day(14, 1, 24), day(4, 2, 24)
    earlier, guide = day(8, 0, 16)
    (first,) = fit_sessions([earlier], DT, 2, head="events", guide=[list(guide)], max_epochs=4)
    model = adapt(first, z, guide=list(behavior), max_epochs=4)
    assert len(first.guide.decoder.slopes) == 16
    assert len(model.guide.decoder.slopes) == 24
    assert r2(truth, predicted(model, fresh)) > r2(truth, predicted(without_decoders(model), fresh)) + 0.2


def test_thousands_of_channels_make_a_regression_of_the_same_size():
    z, behavior = echo(10, 0, channels=2000)
    folds = [list(zip(*fold, strict=True)) for fold in zip(z.chunk(2), behavior.double().chunk(2), strict=True)]
    regression = DecoderRegression(folds, torch.ones(2000), DT)
    assert regression.moments[0].shape[1] < 1000
    assert regression.decoders(causal=True)[-1].variance < 0.1 * behavior.var()
