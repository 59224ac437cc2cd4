import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.problems import random_problem
from torch_hsde.inference.backends import eager, numba
from torch_hsde.inference.types import PseudoObservations

CASES = [
    pytest.param(1, 8, {}, id="one dimension"),
    pytest.param(2, 13, {"rows": 3}, id="per event, a part-filled tile"),
    pytest.param(4, 16, {"window": 2}, id="repulsive"),
    pytest.param(7, 3, {"rows": 2, "window": 1}, id="seven dimensions"),
]


@pytest.mark.parametrize(("dim", "particles", "options"), CASES)
def test_backends_agree_given_the_same_random_numbers(dim, particles, options):
    dynamics, pseudo_obs, lengths, uniforms = random_problem(dim, [140, 1, 17, 128], **options)
    chosen = torch.tensor([0, particles + 1, 2 * particles - 1]).expand(4, -1)
    results = []
    for backend in (eager, numba):
        genealogy = backend.run_filter(dynamics, pseudo_obs, lengths, uniforms, particles, 6)
        paths = backend.trace_paths(genealogy, lengths, chosen)
        moments = backend.smooth(dynamics, pseudo_obs, lengths, paths, statistics=True)
        probability = eager.event_probability(genealogy, lengths, 6)
        results.append((genealogy.log_evidence, genealogy.effective_size, paths, probability, *moments))
    assert (genealogy.ancestors[0] != torch.arange(particles)).any(), "the case must resample"
    assert_close(*results, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("lag", [1, 4, 30])
@torch.no_grad()
def test_event_probability_is_the_weight_of_the_lineages_that_start_a_segment(lag, monkeypatch):
    monkeypatch.setattr("torch_hsde._utils.parallel._CPU_ENTRIES", 20)  # so that the islands are taken in pieces
    dynamics, (factor, target), lengths, uniforms = random_problem(1, [19, 1, 8, 9], mean_wait=2.0)
    genealogy = eager.run_filter(dynamics, PseudoObservations(4 * factor, 20 * target), lengths, uniforms, 6, lag)
    ancestors, waits, weights = (field.numpy() for field in genealogy[:3])
    assert (ancestors[0] != range(6)).any(), "the case must resample"
    expected = np.zeros((4, 2, 19))
    for trial, island, step in np.ndindex(expected.shape):
        if step < lengths[trial]:
            last, forebears = min((step // lag + 2) * lag, int(lengths[trial])) - 1, np.arange(6)
            for later in range(last, step, -1):
                forebears = ancestors[trial, island, later, forebears]
            starts = waits[trial, island, step, forebears] > 0
            expected[trial, island, step] = weights[trial, island, last // lag] @ starts
    assert_close(eager.event_probability(genealogy, lengths, lag), torch.from_numpy(expected))


def test_streams_agree():
    dynamics, pseudo_obs, _, uniforms = random_problem(3, [30, 30], islands=1, window=1)
    streams = [backend.Stream(dynamics, 2, 20) for backend in (eager, numba)]
    for stream in streams:
        stream.step(None, uniforms[:, 0, 0])
    for step in range(29):
        pseudo = PseudoObservations(pseudo_obs.factor[:, step], pseudo_obs.target[:, step])
        assert_close(*[stream.step(pseudo, uniforms[:, 0, step + 1]) for stream in streams])


def test_float32_stays_close_to_float64_over_10000_steps():
    dynamics, pseudo_obs, lengths, uniforms = random_problem(3, [10_000], islands=1)
    single = dynamics.to(torch.float32), PseudoObservations(pseudo_obs.factor.float(), pseudo_obs.target.float())
    genealogy = numba.run_filter(dynamics, pseudo_obs, lengths, uniforms, 64, 50)
    paths = numba.trace_paths(genealogy, lengths, torch.tensor([[0, 40]]))
    exact, rounded = numba.smooth(dynamics, pseudo_obs, lengths, paths), numba.smooth(*single, lengths, paths)
    assert_close(rounded.mean.double(), exact.mean, rtol=0, atol=1e-4)
    assert_close(rounded.covariance.double(), exact.covariance, rtol=1e-3, atol=1e-5)
    assert_close(rounded.log_likelihood, exact.log_likelihood, rtol=1e-6, atol=0)
    # Rounding flips a resampling sooner or later, after which the filters differ as two seeds do.
    evidence = numba.run_filter(*single, lengths, uniforms, 64, 50).log_evidence
    assert_close(evidence, genealogy.log_evidence, rtol=2e-3, atol=0)
