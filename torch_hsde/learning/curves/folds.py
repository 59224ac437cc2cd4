"""Posteriors from which part of the data was hidden.

A flexible curve fitted to the full posterior learns how each channel's own noise moved the latents, and then
predicts other channels worse.

Keeps each trial's variational posterior from one E-step to the next, from which CVI then needs only one pass.
"""

import hashlib
import math
import threading

import torch
from torch import Tensor

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch, smooth_along
from torch_hsde.inference.conditioning import pseudo_obs_at
from torch_hsde.inference.engine import backend_of, observe
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.model_parts import ModelParts

_LOCK = threading.Lock()  # threads share an E-step; a lock in the cache could not be pickled
_GROUPS = 8  # of trials, which are hashed side by side


def content_keys(batch: Batch) -> list[str]:
    """A name for each trial that follows from its values, so that any loader will do."""
    trials = batch.rows.cpu().contiguous().split(batch.lengths.tolist())

    def name(first: int) -> list[str]:
        return [hashlib.sha256(trial.numpy().data).hexdigest()[:32] for trial in trials[first : first + size]]

    size = -(-len(trials) // _GROUPS)
    return [key for keys in parallel_map(name, range(0, len(trials), size)) for key in keys]


class BeliefCache:
    """Holds the latest `capacity` steps; a loader that augments its trials never repeats one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.beliefs: dict[str, Belief] = {}  # oldest first

    def recall(self, keys: list[str], device: torch.device, dtype: torch.dtype) -> Belief | None:
        """The beliefs of these trials, one after another; None unless all are known."""
        known = [own for key in keys if (own := self.beliefs.get(key))]
        if not keys or len(known) < len(keys):
            return None
        return Belief._make(torch.cat(part).to(device, dtype) for part in zip(*known, strict=True))

    def remember(self, keys: list[str], belief: Belief, lengths: Tensor) -> None:
        pieces = zip(keys, *(part.split(lengths.tolist()) for part in belief), strict=True)
        fresh = {key: Belief(mean.clone(), covariance.clone()) for key, mean, covariance in pieces}
        with _LOCK:
            beliefs = {key: own for key, own in self.beliefs.items() if key not in fresh} | fresh
            excess = sum(own.mean.shape[0] for own in beliefs.values()) - self.capacity
            while excess > 0:
                excess -= len(beliefs.pop(next(iter(beliefs))).mean)
            self.beliefs = beliefs

    def state_dict(self) -> dict[str, list[Tensor]]:
        return {key: list(belief) for key, belief in self.beliefs.items()}

    def load_state_dict(self, state: dict[str, list[Tensor]], device: torch.device) -> None:
        self.beliefs = {key: Belief._make(part.to(device) for part in parts) for key, parts in state.items()}


NUM_FOLDS = 4
# The mark of a guide's columns. Only the first fold sees them: curves must suit latents that the channels alone give,
# but without any sight of the behaviour they lose some of their tuning to it.
GUIDE = NUM_FOLDS
_SPARE_CHANNELS = 4


def hides_whole_channels(channels: int, dim: int) -> bool:
    return channels - math.ceil(channels / NUM_FOLDS) >= dim + _SPARE_CHANNELS


def assign_folds(batch: Batch, seeds: Tensor, dim: int, witness: Tensor | None = None) -> Tensor:
    """(N, M) the fold that hides each entry. Every trial deals out its channels by its own seed, from `seeds` (B,).

    Where the remaining channels could hardly locate `dim` latents, pairs of bins take turns.
    Channels that have the same number in `witness` (M,), which is `witnesses(head)`, are always hidden together.
    """
    if witness is None:
        witness = torch.arange(batch.rows.shape[1], device=seeds.device)
    distinct, place = witness.unique(return_inverse=True)
    ranks = scramble(scramble(seeds)[:, None] + torch.arange(len(distinct), device=seeds.device)).argsort(1)
    folds = (ranks % NUM_FOLDS).to(torch.int8)[:, place].repeat_interleave(batch.lengths, 0)
    if hides_whole_channels(len(distinct), dim):
        return folds
    return (folds + (batch.steps() // 2 % NUM_FOLDS).to(folds)[:, None]) % NUM_FOLDS


def hidden_posteriors(
    model: ModelParts,
    batch: Batch,
    folds: Tensor,
    paths: Tensor,
    start: Belief,
    cache: BeliefCache,
    keys: list[str],
    passes: int,
) -> list[Belief]:
    """The marginals without each fold, along `paths` (B, 1, T).

    Each fold keeps a belief of its own from one iteration to the next. Pseudo-observations taken at the full posterior,
    which is the `start` of a new trial, would give the hidden channels away; so that takes several `passes`.
    """
    observer, posteriors = observe(model.process, model.head, backend_of(model.engine)).fixed(), []
    for fold in range(NUM_FOLDS):
        is_hidden = (folds == fold) | (folds == GUIDE) & (fold > 0)
        hidden = batch._replace(rows=batch.rows.masked_fill(is_hidden, math.nan))
        names = [f"{key}/{fold}" for key in keys]
        known = cache.recall(names, batch.rows.device, observer.dtype)
        belief = known or start.to(observer.dtype)
        rate = torch.full_like(belief.mean[:, 0], observer.rate(0) if known else 1.0)
        for _ in range(1 if known else passes):
            dynamics, pseudo_obs = pseudo_obs_at(model.process, observer, hidden, belief)
            backend = select_backend(observer.backend, dynamics, 1)
            goal = Belief.of(hidden, smooth_along(backend, dynamics, batch, pseudo_obs, paths)).to(observer.dtype)
            belief, _ = observer.approach(hidden.rows, belief, goal, rate)
        cache.remember(names, belief, batch.lengths)
        posteriors.append(goal)
    return posteriors
