"""Posteriors from which a fold of the channels was hidden, and the cache that carries them between E-steps.

A flexible curve fitted to the full posterior learns how each channel's own noise moved the latents, and then
predicts other channels worse. So each channel is regressed on latents that were inferred without it.
"""

import hashlib
import math
import threading
from functools import partial

import torch
from torch import Tensor

from torch_hsde._utils.parallel import parallel_map, send
from torch_hsde.heads.arrays import indices
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, backend_of, observe
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.variational import Belief, converge_pseudo_obs
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.rounds import State
from torch_hsde.schedules import HIDDEN_PASSES, LONG_STEPS

NUM_FOLDS = 4
# The mark of a guide's columns. Only the first fold sees them: curves must suit latents that the channels alone give,
# but without any sight of the behaviour they lose some of their tuning to it.
GUIDE = NUM_FOLDS
_SPARE_CHANNELS = 4
_LOCK = threading.Lock()  # threads share an E-step; a lock in the cache could not be pickled


def content_keys(batch: Batch) -> list[str]:
    """A name for each trial that follows from its values, so that any loader will do."""
    rows = batch.rows.contiguous()
    if not rows.is_cpu:  # only one number for each bin comes to the host
        bits = rows.view(torch.int32)
        rows = (bits * scramble(1 + indices(bits.shape[1], bits))).sum(1).cpu()
    trials = rows.split(batch.sizes())
    return parallel_map(lambda trial: hashlib.sha256(trial.numpy().data).hexdigest()[:32], trials)


class BeliefCache(dict[str, list[Tensor]]):
    """Keeps each trial's variational posterior from one E-step to the next, from which CVI then needs only one pass.

    It maps a trial's key to its mean and covariance, the oldest trial first. It holds only the latest `capacity` steps,
    since a loader that augments its trials never repeats one.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity

    def recall(self, keys: list[str], device: torch.device, dtype: torch.dtype) -> Belief | None:
        """The beliefs of these trials, one after another; None unless all are known."""
        with _LOCK:
            known = [self[key] for key in keys if key in self]
        if not keys or len(known) < len(keys):
            return None
        return Belief._make(torch.cat(moments).to(device, dtype) for moments in zip(*known, strict=True))

    def remember(self, keys: list[str], belief: Belief, lengths: list[int]) -> None:
        by_trial = (torch.ops.aten.split_with_sizes_copy(moments, lengths) for moments in belief)
        fresh = list(zip(keys, *by_trial, strict=True))
        with _LOCK:
            for key, *moments in fresh:
                self.pop(key, None)
                self[key] = moments
            excess = sum(len(mean) for mean, _ in self.values()) - self.capacity
            while excess > 0:
                excess -= len(self.pop(next(iter(self)))[0])

    def state_dict(self) -> State:
        return dict(self)

    def load_state_dict(self, state: State, device: torch.device) -> None:
        self.clear()
        self.update({key: [moment.to(device) for moment in moments] for key, moments in state.items()})


def hides_whole_channels(witness: Tensor, dim: int) -> bool:
    """Whether the channels that a fold leaves can still locate `dim` latents; `witness` is as for `assign_folds`."""
    return len(witness.unique()) * (NUM_FOLDS - 1) // NUM_FOLDS >= dim + _SPARE_CHANNELS


def assign_folds(batch: Batch, seeds: Tensor, dim: int, witness: Tensor) -> Tensor:
    """(N, M) the fold that hides each entry. Every trial deals out its channels by its own seed, from `seeds` (B,).

    Where the remaining channels could hardly locate `dim` latents, pairs of bins take turns.
    Channels that have the same number in `witness` (M,), which is `witnesses(head)`, are always hidden together.
    """
    distinct, place = witness.unique(return_inverse=True)
    ranks = scramble(scramble(seeds)[:, None] + torch.arange(len(distinct), device=seeds.device)).argsort()
    folds = (ranks % NUM_FOLDS).to(torch.int8)[:, send(place, seeds)]
    folds = folds.repeat_interleave(batch.lengths, 0, output_size=len(batch.rows))
    if hides_whole_channels(witness, dim):
        return folds
    return (folds + (batch.steps() // 2 % NUM_FOLDS).to(folds)[:, None]) % NUM_FOLDS


def hidden_posteriors(
    model: ModelParts,
    batch: Batch,
    folds: Tensor,
    estimate: Estimate,
    cache: BeliefCache,
    keys: list[str],
) -> list[Tensor]:
    """The mean (N, folds, D) and covariance (N, folds, D, D) of `y` without each fold, along one path of `estimate`.

    Each fold keeps a belief of its own from one iteration to the next. Pseudo-observations taken at the full posterior,
    which is where a new trial starts, would give the hidden channels away; so that takes several passes.
    """
    observer = observe(model.process, model.head, backend_of(model.engine)).fixed()
    choose_backend = partial(select_backend, observer.backend)
    start, paths = estimate.marginals_in(batch), estimate.paths[:, :1].contiguous()
    dtype = estimate.pseudo_obs.target.dtype if estimate.pseudo_obs else None  # which holds fewer channels too
    names = [[f"{key}/{fold}" for key in keys] for fold in range(NUM_FOLDS)]

    def without(fold: int) -> tuple[Belief, Belief]:
        """The posterior, and the belief for the next iteration."""
        is_hidden = (folds == fold) | (folds == GUIDE) & (fold > 0)
        seen = batch._replace(rows=batch.rows.masked_fill(is_hidden, math.nan))
        known = cache.recall(names[fold], folds.device, observer.dtype)
        belief = known or start.to(observer.dtype)
        for _ in range(1 if known else HIDDEN_PASSES):
            converged = converge_pseudo_obs(model.process, observer, seen, choose_backend, belief, dtype)
            goal = Belief.of(seen, converged.smooth(seen, paths)).to(observer.dtype)
            belief, _ = observer.approach(seen.rows, belief, goal, observer.rate(0) if known else 1.0)
        return goal, belief

    # The stages of a small batch are too short to share out, so each thread takes a whole fold.
    results = parallel_map(without, range(NUM_FOLDS), folds.is_cpu and len(folds) < LONG_STEPS)
    for of_fold, (_, belief) in zip(names, results, strict=True):
        cache.remember(of_fold, belief, batch.sizes())
    return [torch.stack(moments, 1) for moments in zip(*(goal for goal, _ in results), strict=True)]
