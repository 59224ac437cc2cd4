"""The chain beside the SDE, one bin at a time, for the causal encoders.

In each bin the posterior is the mixture `p = w p_chain + (1 - w) p_SDE`. The weight `w` is the one that a fit chose,
times the bin's familiarity. That falls from 1 to 0 where the chain explains the data much worse than the SDE does, as
it must on a trajectory that training never saw.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hsde._utils.parallel import send
from torch_hsde.heads.arrays import outer
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.states import SPELL, Chain, Summary
from torch_hsde.inference.signature import StreamRecognizer

MEMORY = 2.0  # mean waits, over which the chain's shortfall is averaged
_NEVER = -(2**40)  # a step


def mix_gaussians(first: Sequence[Tensor], second: Sequence[Tensor], weight: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (N, D) and covariance (N, D, D) of a mixture in which the `second` has the share `weight` (N,)."""
    gap, share = second[0] - first[0], weight[:, None, None]
    return first[0] + share[:, 0] * gap, first[1].lerp(second[1], share) + share * (1 - share) * outer(gap)


def familiarity(shortfall: Tensor, tolerance: float) -> Tensor:
    """1 up to a `shortfall` of the `tolerance`, and 0 from twice that; both are in nats a bin."""
    return (2 - shortfall / tolerance).clamp(0, 1)


class OnlineChain:
    """Filters `count` streams. No result depends on a later bin.

    A trial must not recall its own trajectory, so it also follows which training trials the streams replay.

    Attributes:
        trial_began: (B, P) the step at which a stream began to replay each trajectory's training trial.
        barred: (B, P) bool, the trajectories that were barred in the latest bin.
        filtered: (B, S) the states' probabilities in that bin.
        weight: (B,) the chain's beside the SDE's, in that bin.
    """

    def __init__(self, chain: Chain, count: int) -> None:
        self.chain, self.recognizer = chain, StreamRecognizer(chain.recognizer, count)
        self.trial_began = torch.full((count, len(chain.trial_ids)), _NEVER)
        self.predicted = chain.transitions.initial.expand(count, -1)
        self.shortfall = chain.values.new_zeros(count)

    def restart(self, index: int) -> None:
        """Forgets one stream's bins."""
        stream = torch.tensor([index % len(self.predicted)])
        self.recognizer.restart(int(stream))
        self.trial_began = self.trial_began.index_fill(0, stream, _NEVER)
        self.predicted = self.predicted.index_copy(0, stream, self.chain.transitions.initial[None])

    def take_in(self, z: Tensor, given: Tensor, drive: Tensor | None, sde_mean: Tensor) -> None:
        """Filters a bin: a `Batch`'s rows `z` and `given` (B, M), and its `drive` and the `sde_mean` (B, D)."""
        chain, recognizer = self.chain, self.recognizer
        for match in recognizer.take_in(given):
            self.trial_began[match.trial, chain.trial_ids == match.id] = match.shift
        place = recognizer.steps[:, None] - self.trial_began
        self.barred = send((place > chain.first_bins - SPELL) & (place < chain.last_bins + SPELL), z.device)

        logs = chain.log_likelihood(z, drive, self.barred)
        self.predicted, filtered, *_, log_probability = chain.transitions.filter(self.predicted, logs[None])
        self.filtered, shortfall = filtered[0], chain.shortfall(z, sde_mean, log_probability[0])
        # The first bins are averaged among themselves, so that an unfamiliar start shows at once.
        rate = -math.expm1(-1 / (2 * MEMORY * chain.wait))
        share = (1 / send(recognizer.steps, shortfall)).clamp(min=rate)
        self.shortfall = self.shortfall.lerp(shortfall, share)
        self.weight = chain.weight * familiarity(self.shortfall, chain.tolerance)

    def summary(self) -> Summary:
        """Of the latest bin."""
        return self.chain.summary(self.filtered @ self.chain.values)

    def output(self, name: str) -> Tensor:
        """`summary().output(name)`, without the cost of the rest of a summary."""
        if name == "rates":
            return self.filtered @ self.chain.rates
        return self.filtered @ self.chain.catalogue.mean[:, ("mean", "drift").index(name)]


def filter_batch(chain: Chain, batch: Batch, sde_mean: Tensor) -> list[Tensor]:
    """Filters the trials as streams, given the `sde_mean` (N, D).

    Returns:
        The means (N, V) of `Chain.values`, the chain's weight (N,), and the barred trajectories (N, P).
    """
    online, mean = OnlineChain(chain, len(batch.lengths)), batch.unpack(sde_mean)
    drive, records = None if batch.drive is None else batch.unpack(batch.drive), []
    given = batch.unpack(batch.given, math.nan).cpu()
    for step, z in enumerate(batch.unpack(batch.rows, math.nan).unbind(1)):
        online.take_in(z, given[:, step], None if drive is None else drive[:, step], mean[:, step])
        records.append([online.filtered @ chain.values, online.weight, online.barred])
    return [batch.pack(torch.stack(series, 1)) for series in zip(*records, strict=True)]
