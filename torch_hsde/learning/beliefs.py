"""Keeps each trial's variational posterior from one E-step to the next, from which CVI then needs only one pass."""

import hashlib
import threading

import torch
from torch import Tensor

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.variational import Belief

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
