"""Fits a long recording on a sample that grows, so that few passes over all of it remain.

Far from the maximum, a small sample shows the way as well as all the data do (Byrd, Chin, Nocedal and Wu 2012).
"""

from collections.abc import Callable

import torch

from torch_hsde.data.batches import TrialBatch
from torch_hsde.learning.catalogue.pieces import subsample
from torch_hsde.learning.convergence import has_converged
from torch_hsde.learning.coverage import covering, first_sample, presence
from torch_hsde.learning.em import ExpectationMaximization, merge
from torch_hsde.schedules import FIRST_SAMPLE, growing_samples


def grow(em: ExpectationMaximization, data: TrialBatch, share: slice, seed: Callable[[], int]) -> bool:
    """Every process must call it, with all the pieces and its `share` of any list of them.

    Returns:
        Whether the recording was long enough for a sample.
    """
    whole, sizes = em.total_steps, torch.tensor(list(map(len, data.trials)))
    if (first := first_sample(em.models[0].head, whole)) == whole:
        return False
    is_curved, present = any(day.curves for day in em.days), presence(data)
    for steps, least, most in growing_samples(first, whole, is_curved):
        chosen = covering(subsample(sizes, steps), present)
        own, observed = data.pick(chosen[share]).to(em.process.basis.device), data.pick(chosen).num_observed
        history: list[float] = []
        em.resize(int(sizes[chosen].sum()))
        while len(history) < least or (len(history) < most and not has_converged(history, observed, FIRST_SAMPLE)):
            parts = list(em.expect_trials(own, seed(), 0))
            evidence = sum((part.statistics.log_evidence for part in parts), em.process.basis.new_zeros(1).double())
            em.maximize(merge(parts))
            history.append(float(em.total(evidence)))
    em.resize(whole)
    return True
