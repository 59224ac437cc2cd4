import warnings

import numpy as np
import pytest
import torch

from lightning_modules import TrialDataModule, fit
from tests.training.common import DT, QUICK, hsde, new_module, new_trainer, ragged_spikes, refusal
from torch_hsde import GaussianHead
from torch_hsde.data import as_trials, read
from torch_hsde.data.plausibility import check_counts, warn_if_rates

pytestmark = pytest.mark.filterwarnings("error:.*(multiples of|channels fire)")
COUNTS = np.random.default_rng(0).poisson(0.4, (4, 50, 12)).astype(float)


def spoiled(values):
    values = values.copy()
    values[0, 0, 0], values[1, :10] = 32767, np.nan
    return values


@pytest.mark.parametrize(
    ("values", "dt", "message"),
    [
        (COUNTS / 0.02, 0.02, "multiples of 50, so they look like rates in Hz"),
        (COUNTS * 300, 0.02, "multiples of 300, so they look like rates or scaled counts"),
        (COUNTS * 5, 0.02, "multiples of 5,"),
        (COUNTS / 0.03, 0.03, "multiples of 33.33, so they look like rates in Hz"),
        ((COUNTS / 0.03).round(), 0.03, r"multiples of 33\.\d+, so they look like rates in Hz"),
        ((COUNTS > 0) * 1000, 0.001, "multiples of 1000,"),
        (np.random.default_rng(0).poisson(80, COUNTS.shape) * 10, 0.1, "multiples of 10,"),
        (spoiled(COUNTS * 50), 0.02, "multiples of 50,"),
    ],
    ids=["Hz", "scaled", "least", "fractional", "rounded", "binary", "never zero", "artefact"],
)
def test_a_large_common_factor_is_refused_by_name(values, dt, message):
    with pytest.raises(ValueError, match=message):
        fit(values, dt, 2, head="poisson", max_epochs=1)


def test_the_trainer_and_the_command_refuse_rates_too(capsys):
    with pytest.raises(ValueError, match="multiples of 50"):
        new_trainer().fit(new_module(), TrialDataModule(COUNTS * 50))
    np.save("rates.npy", COUNTS[0] * 50)
    new_module().model.initialize(COUNTS).save("model.pt")
    for command in ("fit", "predict --ckpt_path model.pt"):
        assert "multiples of 50" in refusal(f"{command} --data.path rates.npy --data.dt 0.02", capsys)


def test_a_small_common_factor_is_only_suspicious():
    with pytest.warns(UserWarning, match="multiples of 2,"):
        assert fit(COUNTS * 2, DT, 2, max_epochs=1).initialized


def test_rates_get_the_gaussian_head_with_a_warning_unless_it_was_chosen(capsys):
    with pytest.warns(UserWarning, match="multiples of 33.33.*multiply them by 0.03"):
        assert isinstance(fit(COUNTS / 0.03, 0.03, 2, max_epochs=1).head, GaussianHead)
    with pytest.warns(UserWarning, match="multiples of 33.33.*scaled counts"):
        warn_if_rates(as_trials(COUNTS / 0.03), 0.02)
    for dt in (0.02, 0.03):
        fit(COUNTS / dt, dt, 2, head="gaussian", max_epochs=1)
    np.save("rates.npy", COUNTS[0] / 0.03)
    warnings.simplefilter("default")
    hsde(f"fit --data.path rates.npy --data.dt 0.03 --model.latent_dim 1 {QUICK}")
    assert "hsde: warning: The data are multiples of 33.33" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dt", "message"), [(20, "for bins of 20 ms, give 0.02"), (1 / 30_000, "the length of one bin")]
)
def test_a_step_in_other_units_is_noticed_by_the_firing_rates(dt, message):
    with pytest.warns(UserWarning, match=f"fire at .* Hz on average.*{message}"):
        fit(ragged_spikes(2), dt, 1, max_epochs=1)


@pytest.mark.parametrize(
    ("values", "dt"),
    [
        (spoiled(COUNTS), DT),
        (np.random.default_rng(0).poisson(50 * COUNTS), DT),
        (np.random.default_rng(0).poisson(1e7, COUNTS.shape), DT),
        (np.random.default_rng(0).poisson(100, COUNTS.shape), 20),
        (COUNTS, 86_400),
        (np.full((50, 3), 10), DT),
        (np.zeros((50, 3)), 20),
        (np.array([[0, 10], [20, 0]]), DT),
    ],
    ids=["artefact", "bursts", "huge", "long bins", "days", "constant", "silent", "few"],
)
def test_true_counts_raise_no_alarm(values, dt):
    with warnings.catch_warnings(action="error"):
        check_counts(as_trials(values), dt)


def test_a_quantised_signal_is_not_taken_for_rates():
    signal = torch.randn(200, 3, dtype=torch.float64).mul(3).round()
    with warnings.catch_warnings(action="error"):
        for values in (signal / 0.03, (signal + 100) / 0.03, signal.abs() * 2.5):
            warn_if_rates([values], 0.03)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("reach_datahigh.mat", {"dt": 0.001}),
        ("visual_day1.npz", {"dt": 0.01, "bin_size": 0.02, "variable": "counts"}),
        ("place_cells.npz", {"dt": 0.1, "variable": "counts"}),
    ],
)
def test_public_recordings_pass_as_counts_but_not_as_rates(public_data, name, options):
    recording = read(public_data(name), verbose=False, **options)
    check_counts(recording.trials, recording.dt)
    with pytest.raises(ValueError, match="rates in Hz"):
        check_counts([trial / recording.dt for trial in recording.trials], recording.dt)
    with pytest.warns(UserWarning, match="dt is in seconds"):
        check_counts(recording.trials, 1000 * recording.dt)
