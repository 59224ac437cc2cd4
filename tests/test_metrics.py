import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_hsde.metrics import BitsPerSpike, DecodingR2, IntervalCoverage, LatentR2

TRIALS, STEPS = 7, 30


def spike_case():
    rng = np.random.default_rng(0)
    rates = rng.gamma(2.0, 0.4, (TRIALS, STEPS, 5)) * np.linspace(0.2, 2, TRIALS)[:, None, None]
    spikes = rng.poisson(rates).astype(float)
    spikes[..., 0] = 0
    spikes[rng.random(spikes.shape) < 0.2] = np.nan
    rates[0, :5] = 0
    rates[1, 20:] = spikes[1, 20:] = np.nan

    def log_likelihood(predicted):
        return np.nansum(stats.poisson.logpmf(spikes, np.where(predicted == 0, 1e-9, predicted)))

    gain = log_likelihood(rates) - log_likelihood(np.nanmean(spikes, (0, 1)))
    return (rates, spikes), gain / np.nansum(spikes) / np.log(2)


def regression_data():
    rng = np.random.default_rng(1)
    latents = rng.normal(size=(TRIALS, STEPS, 4)) + rng.normal(size=(TRIALS, 1, 4))
    targets = latents @ rng.normal(size=(4, 2)) + rng.normal(size=(TRIALS, STEPS, 2)) * [1, 4] + 1e3
    latents = latents * [1e-3, 1, 1, 1e3] + 5
    targets[2, 10:] = latents[2, 10:] = targets[3, 4, 1] = np.nan
    return latents, targets, ~np.isnan(targets).any(-1)


def latent_case():
    latents, truth, known = regression_data()
    scaled = StandardScaler().fit_transform(latents[known])
    return (latents, truth), LinearRegression().fit(scaled, truth[known]).score(scaled, truth[known])


def decoding_case(penalty=1.0):
    latents, behavior, known = regression_data()
    decoder = make_pipeline(StandardScaler(), Ridge(penalty))
    decoded = cross_val_predict(
        decoder, latents[known], behavior[known], groups=known.nonzero()[0], cv=LeaveOneGroupOut()
    )
    return (latents, behavior), r2_score(behavior[known], decoded)


def coverage_case(level=0.95):
    rng = np.random.default_rng(2)
    mean, truth = rng.normal(size=(2, TRIALS, STEPS, 3))
    std = rng.uniform(0.5, 2, mean.shape)
    truth[0, 10:] = mean[0, 10:] = np.nan
    low, high = stats.norm.interval(level, mean, std)
    return (mean, std, truth), ((low <= truth) & (truth <= high)).sum() / np.isfinite(truth).sum()


CASES = {BitsPerSpike: spike_case, LatentR2: latent_case, DecodingR2: decoding_case, IntervalCoverage: coverage_case}


def score(metric, *inputs):
    metric.update(*inputs)
    return metric.compute().item()


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize("batch_size", [1, 3, TRIALS])
def test_equals_the_oracle_in_any_batches_and_after_reset(kind, batch_size):
    inputs, expected = CASES[kind]()
    metric = kind()
    metric.update(*(2 * values[:2] for values in inputs))
    metric.reset()
    for batch in zip(*(torch.from_numpy(values).split(batch_size) for values in inputs), strict=True):
        metric.update(*batch)
    assert metric.compute().item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", CASES)
def test_calling_scores_the_batch_and_accumulates(kind):
    inputs, expected = CASES[kind]()
    metric, later = kind(), [values[3:] for values in inputs]
    metric(*(values[:3] for values in inputs))
    assert metric(*later).item() == pytest.approx(score(kind(), *later))
    assert metric.compute().item() == pytest.approx(expected, abs=1e-8)


def test_options_reach_the_score():
    inputs, expected = decoding_case(penalty=300.0)
    assert score(DecodingR2(penalty=300.0), *inputs) == pytest.approx(expected, abs=1e-8)
    inputs, expected = coverage_case(level=0.5)
    assert score(IntervalCoverage(level=0.5), *inputs) == pytest.approx(expected)


def test_knowing_which_half_holds_the_spikes_is_one_bit():
    spikes = torch.tensor([[2.0, torch.nan], [0.0, torch.nan]])
    assert score(BitsPerSpike(), spikes, spikes) == pytest.approx(1.0)


def test_latent_r2_ignores_affine_maps_and_useless_dimensions():
    truth = torch.randn(200, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mixed = truth @ torch.tensor([[2.0, 1.0], [-1.0, 3.0]], dtype=torch.float64) + 100
    latents = torch.cat([mixed, mixed[:, :1], torch.full((200, 1), 0.1)], dim=1)
    assert score(LatentR2(), latents, truth) == pytest.approx(1.0, abs=1e-9)
    assert score(LatentR2(), latents[:, 3:], truth) == pytest.approx(0.0, abs=1e-9)


def test_decoding_does_not_reward_memorising_trials():
    rng = np.random.default_rng(0)
    latents = np.repeat(np.eye(6)[:, None], 20, axis=1)
    behavior = np.repeat(rng.normal(size=(6, 1, 1)), 20, axis=1)
    assert score(LatentR2(), latents, behavior) == pytest.approx(1.0)
    assert score(DecodingR2(), latents, behavior) < 0


ONES, NANS, RAMP = torch.ones(4, 2), torch.full((4, 2), torch.nan), torch.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize(
    ("kind", "inputs", "message"),
    [
        (BitsPerSpike, (ONES, 0 * ONES), "no spike"),
        (BitsPerSpike, (NANS, ONES), "`rates` is NaN"),
        (BitsPerSpike, (-ONES, ONES), "negative"),
        (BitsPerSpike, (ONES[:, :1], ONES), "shapes must be equal"),
        (LatentR2, (RAMP, ONES), "constant"),
        (LatentR2, (RAMP, NANS), "no step"),
        (LatentR2, (NANS, RAMP), "`latents` is NaN"),
        (LatentR2, (RAMP[:3], RAMP), "alike"),
        (DecodingR2, (RAMP, RAMP), "at least two"),
        (IntervalCoverage, (ONES, ONES, NANS), "no true value"),
        (IntervalCoverage, (ONES, -ONES, ONES), "negative"),
        (IntervalCoverage, (ONES, NANS, ONES), "`std` is NaN"),
    ],
)
def test_an_undefined_score_is_an_error(kind, inputs, message):
    with pytest.raises(ValueError, match=message):
        score(kind(), *inputs)


@pytest.mark.parametrize("kind", [BitsPerSpike, LatentR2, DecodingR2])
def test_a_change_of_width_is_an_error(kind):
    metric = kind()
    metric.update(RAMP[:, :1], RAMP[:, :1])
    with pytest.raises(ValueError, match="differs from earlier"):
        metric.update(RAMP, RAMP)


def test_bad_settings_are_errors():
    with pytest.raises(ValueError, match="`level`"):
        IntervalCoverage(level=95)
    with pytest.raises(ValueError, match="`penalty`"):
        DecodingR2(penalty=-1)


def score_a_share(rank, rendezvous, cases):
    dist.init_process_group("gloo", rendezvous, timedelta(seconds=60), world_size=2, rank=rank)
    for kind, (inputs, expected) in cases.items():
        for cut in (2, TRIALS):  # Unequal shares, then one process with nothing.
            metric, share = kind(), [values[cut:] if rank else values[:cut] for values in inputs]
            if len(share[0]):
                metric.update(*share)
            assert metric.compute().item() == pytest.approx(expected, abs=1e-8), (kind, cut)
    dist.destroy_process_group()


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
def test_two_processes_agree_with_the_oracle(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    cases = {kind: case() for kind, case in CASES.items()}
    method = "fork" if sys.platform == "linux" else "spawn"  # a fork need not import everything again
    arguments = (tmp_path / "rendezvous").as_uri(), cases
    torch.multiprocessing.start_processes(score_a_share, arguments, nprocs=2, start_method=method)
