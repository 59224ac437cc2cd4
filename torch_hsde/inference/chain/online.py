"""The chain's forward pass, one bin at a time, for the causal encoders."""

import math

import torch
from torch import Tensor

from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import scaled_likelihood
from torch_hsde.inference.chain.mixture import MEMORY, familiarity
from torch_hsde.inference.chain.states import SPELL, TEMPERING, Chain
from torch_hsde.inference.recognition import StreamRecognizer

_NEVER = -(2**40)  # a step


class OnlineChain:
    """Filters `count` streams. No result depends on a later bin.

    Attributes:
        trial_began: (count, P) the step at which a stream began to replay each trajectory's training trial.
    """

    def __init__(self, chain: Chain, count: int) -> None:
        self.chain, self.steps, self.began = chain, 0, torch.zeros(count, dtype=torch.int64)
        self.recognizer = StreamRecognizer(chain.recognizer, count)
        self.trial_began = torch.full((count, chain.num_trajectories), _NEVER)
        self.predicted = chain.transitions.initial.expand(count, -1)
        self.shortfall = self.log_probability = chain.values.new_zeros(count)

    def restart(self, index: int) -> None:
        """Forgets one stream's bins."""
        at = torch.tensor([index % len(self.began)])
        self.recognizer.restart(int(at))
        self.trial_began = self.trial_began.index_fill(0, at, _NEVER)
        self.began = self.began.index_fill(0, at, self.steps)
        self.predicted = self.predicted.index_copy(0, at, self.chain.transitions.initial[None])

    def take_in(self, z: Tensor, drive: Tensor | None) -> Tensor:
        """The filtered means (B, V) of `Chain.values` after a bin `z` (B, M) with a `Batch`'s `drive` (B, D)."""
        chain, self.steps = self.chain, self.steps + 1
        for match in self.recognizer.take_in(z):
            self.trial_began[match.trial, chain.trial_ids == match.id] = self.began[match.trial] + match.shift
        place = self.steps - self.trial_began
        is_own = (place > chain.first_bins - SPELL) & (place < chain.last_bins + SPELL)
        barred = is_own[None].to(chain.values) if is_own.any() else None
        logs = chain.log_likelihood(z[None], drive if drive is None else drive[None], barred)
        likelihood, peak = scaled_likelihood(logs)
        filtered, total, self.predicted = chain.transitions.filter(self.predicted, likelihood)
        self.log_probability = (total.log() + peak)[0].detach() / TEMPERING
        return filtered[0] @ chain.values

    def weigh(self, z: Tensor, sde_mean: Tensor) -> Tensor:
        """The chain's weight (B,) in the bin `z` that it has just taken in, given the SDE's filtered mean (B, D)."""
        chain = self.chain
        shortfall = chain.evidence.at(z, sde_mean.to(chain.dtype)) - self.log_probability
        # The first bins are averaged among themselves, so that an unfamiliar start shows at once.
        rate = -math.expm1(-1 / (2 * MEMORY * chain.wait))
        self.shortfall = torch.lerp(
            self.shortfall, shortfall, (1 / (self.steps - self.began).double()).clamp(min=rate).to(shortfall)
        )
        return chain.weight * familiarity(self.shortfall, chain.tolerance)


def filter_batch(chain: Chain, batch: Batch, sde_mean: Tensor | None = None) -> list[Tensor]:
    """The results of `take_in` (N, V) in each bin of `batch`, and with an `sde_mean` (N, D) those of `weigh` (N,)."""
    online, z, records = OnlineChain(chain, len(batch.lengths)), batch.unpack(batch.rows, math.nan), []
    drive, mean = (None if rows is None else batch.unpack(rows) for rows in (batch.drive, sde_mean))
    for step in range(z.shape[1]):
        values = online.take_in(z[:, step], None if drive is None else drive[:, step])
        records.append([values] if mean is None else [values, online.weigh(z[:, step], mean[:, step])])
    return [batch.pack(torch.stack(column, 1)) for column in zip(*records, strict=True)]
