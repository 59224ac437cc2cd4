import warnings

import numpy as np
import pytest

from torch_hsde.learning.convergence import has_converged, warn_if_diverged

NUM_OBSERVED = 100_000


def test_a_fit_goes_on_while_it_gains_and_stops_on_a_noisy_plateau():
    evidence = -5000 * 0.9 ** np.arange(100) + np.random.default_rng(0).normal(0, 3, 100)
    stop = next(epoch for epoch in range(1, 101) if has_converged(list(evidence[:epoch]), NUM_OBSERVED))
    assert 35 < stop < 70


def test_only_a_large_fall_from_the_best_evidence_warns():
    with warnings.catch_warnings(action="error"):
        warn_if_diverged([-9000.0, -5000.0, -5050.0], NUM_OBSERVED)
    with pytest.warns(UserWarning, match="may have diverged"):
        warn_if_diverged([-9000.0, -5000.0, -20_000.0], NUM_OBSERVED)
