"""A model knows its training data in disguise, takes no other data for them, and keeps no spike's time."""

import math

import numpy as np
import pytest
import torch

from torch_hsde.inference.signature import Match, Recognizer, Signature, StreamRecognizer, trial_id

DT = 0.02


def draw(kind, seed, shape=(12, 120, 20)):
    """Every trial has the same rates, so only the noise tells them apart."""
    generator = torch.Generator().manual_seed(seed)
    rates = (torch.arange(shape[1])[:, None] / 15 + torch.arange(shape[2])).sin().add(1.2).expand(shape)
    if kind == "signals":
        return 1e3 + rates.double() + 0.3 * torch.randn(shape, generator=generator, dtype=torch.float64)
    if kind == "regular":  # a tenth of the Poisson variance
        return (5 * rates + torch.rand(shape, generator=generator)).floor()
    counts = torch.poisson({"sparse": 0.05, "dense": 3.0, "events": 0.2}[kind] * rates, generator)
    return counts * torch.rand(shape, generator=generator) if kind == "events" else counts


def recognizer_of(trials):
    signature = Signature()
    signature.sign(list(trials), DT)
    return Recognizer(signature)


KINDS = ["sparse", "dense", "regular", "events", "signals"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_training_trial_is_found_in_disguise_and_at_its_place(kind):
    trained, fresh = draw(kind, 0), draw(kind, 1)
    trial, known = trained[4], trial_id(trained[4])
    with_gap = trial.clone()
    with_gap[30:35] = math.nan
    lesioned = trial.masked_fill(torch.arange(20) < 2, 0)
    disguises = {
        0: [trial.double(), trial.masked_fill(torch.arange(20) % 3 == 0, math.nan), with_gap, trial[:80], lesioned],
        -17: [trial[17:110]],
        120: [torch.cat([fresh[0], trial])],
    }
    for shift, forms in disguises.items():
        for form in forms:
            assert {match for match in recognizer_of(trained).find([form]) if match.is_certain} >= {
                Match(0, known, shift)
            }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [1, 3, 20, 60])
def test_other_trials_of_the_same_rates_are_not_taken_for_training_trials(kind, channels):
    recognizer = recognizer_of(draw(kind, 0, (40, 60, channels)))
    fresh = [*draw(kind, 1, (100, 60, channels)), torch.zeros(60, channels), draw(kind, 2, (1, 2000, channels))[0]]
    assert not any(recognizer.holds_training_data(fresh))


def test_spikes_are_found_on_a_shifted_grid_of_bins():
    fine = np.random.default_rng(0).poisson(0.02, (2, 4000, 30))
    trained, shifted, fresh = (
        torch.tensor(spikes.reshape(-1, 10, 30).sum(1)).float() for spikes in (fine[0], fine[0, 1004:2004], fine[1])
    )
    recognizer = recognizer_of([trained])
    assert recognizer.holds_training_data([shifted, fresh]) == [True, False]


def test_trials_shorter_than_a_block_are_found_with_hidden_channels():
    trials = [trial[: 5 + number] for number, trial in enumerate(draw("dense", 0))]
    hidden = [trial.masked_fill(torch.arange(20) < 5, math.nan) for trial in trials]
    assert [match.id for match in recognizer_of(trials).find(hidden)] == list(map(trial_id, trials))


@pytest.mark.parametrize("kind", ["sparse", "signals"])
def test_a_stream_knows_a_training_trial_from_its_first_spikes_or_after_a_block(kind):
    trained = draw(kind, 0)
    streams = torch.stack([trained[2, :100], trained[5, 20:], draw(kind, 1)[0, :100]], 1)
    recognizer = StreamRecognizer(recognizer_of(trained), 3)
    matches = [recognizer.take_in(z) for z in streams]
    assert {match for step in matches[:20] for match in step} == {Match(0, trial_id(trained[2]), 0)}
    later = [match for step in matches for match in step if match.trial]
    assert {(match.trial, match.id) for match in later} == {(1, trial_id(trained[5]))}
    assert all(abs(match.shift + 20) <= 2 for match in later)


def test_the_totals_do_not_tell_in_which_bin_of_a_block_a_spike_fell():
    counts = draw("dense", 0, (6, 100, 10))
    reversed_blocks = counts.unflatten(1, (4, 25)).flip(2).flatten(1, 2)
    first, second = (recognizer_of(z).signature for z in (counts, reversed_blocks))
    totals = [signature.totals[..., signature.channels.argsort()] for signature in (first, second)]
    assert totals[0].equal(totals[1])
    assert sum(buffer.numel() for buffer in first.buffers()) < counts.numel() / 15


@pytest.mark.parametrize(
    ("rates", "shape", "missing"),
    [
        (torch.tensor([1.0, 0.3]).repeat_interleave(40), (12, 60, 80), slice(40)),
        (0.02, (40, 30, 20), slice(1)),
        (0.2, (1500, 25, 40), slice(1)),
    ],
    ids=["a quiet area alone", "sparse", "many trials"],
)
def test_training_trials_with_channels_missing_are_known_and_fresh_ones_are_not(rates, shape, missing):
    generator = torch.Generator().manual_seed(0)
    trained, fresh = torch.poisson(rates * torch.ones(2, *shape), generator)
    recognizer = recognizer_of(trained)
    trained[..., missing] = fresh[..., missing] = math.nan
    assert all(recognizer.holds_training_data(trained[:40]))
    assert not any(recognizer.holds_training_data(fresh[:40]))
