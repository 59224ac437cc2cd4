import numpy as np

from torch_hsde import PoissonHead
from torch_hsde.learning.convergence import has_converged, has_diverged, patience_for

NUM_OBSERVED = 100_000


def test_a_fit_goes_on_while_it_gains_and_stops_on_a_noisy_plateau():
    evidence = -5000 * 0.9 ** np.arange(100) + np.random.default_rng(0).normal(0, 3, 100)
    stop = next(epoch for epoch in range(1, 101) if has_converged(list(evidence[:epoch]), NUM_OBSERVED))
    assert 35 < stop < 70


def first_stop(evidence, num_observed, **options):
    return next(n for n in range(1, len(evidence)) if has_converged(list(evidence[:n]), num_observed, **options))


def test_only_a_standstill_without_noise_ends_a_fit_early():
    evidence = -5000 * 0.3 ** np.arange(40)
    assert first_stop(evidence, NUM_OBSERVED) == 12
    assert first_stop(evidence + np.random.default_rng(0).normal(0, 10, 40), NUM_OBSERVED) >= 20
    assert first_stop(0.1 * np.arange(40), NUM_OBSERVED) == 20  # a rise that is slow, but steady


def test_a_curve_stops_once_it_has_most_of_its_gain():
    head = PoissonHead(10, 8, manifold="curved")
    head.curve.amplitude.fill_(1)
    quick, slow = (-5000 * ratio ** np.arange(40) for ratio in (0.3, 0.9))
    assert first_stop(quick, NUM_OBSERVED, patience=patience_for(head)) == 7
    assert first_stop(slow, NUM_OBSERVED, patience=patience_for(head)) > 7


def test_only_a_large_fall_from_the_best_evidence_is_a_divergence():
    assert not has_diverged([-9000.0, -5000.0, -5050.0], NUM_OBSERVED)
    assert has_diverged([-9000.0, -5000.0, -20_000.0], NUM_OBSERVED)
