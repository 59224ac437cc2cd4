"""The chain's forward pass, one bin at a time, for the causal encoders.

Mixes the chain's posterior with the SDE's: `p = w p_chain + (1 - w) p_SDE` in each bin.

The weight `w` is the one that a fit chose, times the bin's familiarity. That falls from 1 to 0 where the chain explains
the data much worse than the SDE does, as it must on a trajectory that training never saw.
"""

import math

import torch
from torch import Tensor

from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain.markov import scaled_likelihood
from torch_hsde.inference.chain.states import SPELL, TEMPERING, Chain, PaddedTrials, Summary
from torch_hsde.inference.signature import StreamRecognizer

MEMORY = 2.0  # mean waits, over which the chain's shortfall is averaged
_KERNEL_REACH = 5  # time constants


def mix_gaussians(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor], weight: Tensor) -> list[Tensor]:
    """The mean (N, D) and covariance (N, D, D) of a mixture in which the `second` has the share `weight` (N,)."""
    gap, share = second[0] - first[0], weight[:, None, None]
    between = share * (1 - share) * (gap[:, :, None] * gap[:, None])
    return [first[0] + share[:, 0] * gap, torch.lerp(first[1], second[1], share) + between]


def mix(sde: Summary, chain: Summary, weight: Tensor) -> Summary:
    """The rates are the mixture of both's rates, which the head at the mixture's mean would not give."""
    latents, drift = mix_gaussians(sde[:2], chain[:2], weight), mix_gaussians(sde[2:4], chain[2:4], weight)
    return Summary._make([*latents, *drift, torch.lerp(sde.rates.to(chain.rates), chain.rates, weight[:, None]), None])


def local_mean(batch: Batch, values: Tensor, wait: float) -> Tensor:
    """(N,) the mean of `values` (N,) around each bin, with weights that fall exponentially to both sides."""
    reach = min(math.ceil(_KERNEL_REACH * MEMORY * wait), batch.inside.shape[1])
    kernel = (-torch.arange(-reach, reach + 1, device=values.device).abs() / (MEMORY * wait)).exp().double()
    series = torch.cat([batch.unpack(values.double()), batch.inside.double()])
    size = 2 ** (series.shape[1] + 2 * reach).bit_length()  # `conv1d` would hold the bins times the kernel
    convolved = torch.fft.irfft(torch.fft.rfft(series, size) * torch.fft.rfft(kernel, size), size)
    total, count = convolved[:, reach : reach + series.shape[1]].chunk(2)
    return (batch.pack(total) / batch.pack(count)).to(values.dtype)


def familiarity(shortfall: Tensor, tolerance: float) -> Tensor:
    """1 up to a `shortfall` of the `tolerance`, and 0 from twice that; both are in nats a bin."""
    return (2 - shortfall / tolerance).clamp(0, 1)


_NEVER = -(2**40)  # a step


class _Replays:
    """Follows which training trials `count` streams replay, since a trial must not recall its own trajectory.

    Attributes:
        began: (count,) the step at which each stream began.
        trial_began: (count, P) the step at which a stream began to replay each trajectory's training trial.
    """

    def __init__(self, chain: Chain, count: int) -> None:
        self.chain, self.steps, self.began = chain, 0, torch.zeros(count, dtype=torch.int64)
        self.recognizer = StreamRecognizer(chain.recognizer, count)
        self.trial_began = torch.full((count, chain.num_trajectories), _NEVER)

    def restart(self, stream: Tensor) -> None:
        self.recognizer.restart(int(stream))
        self.trial_began = self.trial_began.index_fill(0, stream, _NEVER)
        self.began = self.began.index_fill(0, stream, self.steps)

    def take_in(self, z: Tensor) -> Tensor:
        """(B, P) bool on the CPU, the trajectories that are barred in the next bin `z` (B, M)."""
        chain, self.steps = self.chain, self.steps + 1
        for match in self.recognizer.take_in(z):
            self.trial_began[match.trial, chain.trial_ids == match.id] = self.began[match.trial] + match.shift
        place = self.steps - self.trial_began
        return (place > chain.first_bins - SPELL) & (place < chain.last_bins + SPELL)


def as_streams(chain: Chain, batch: Batch) -> PaddedTrials:
    """The trials of `batch`, with the trajectories that an `OnlineChain` would bar in each bin."""
    padded, replays = PaddedTrials.of(batch, None, spell=1), _Replays(chain, len(batch.lengths))
    barred = torch.stack([replays.take_in(z) for z in padded.z.unbind(1)], 1)
    return padded._replace(barred=barred.to(batch.rows.device)) if barred.any() else padded


class OnlineChain:
    """Filters `count` streams. No result depends on a later bin.

    Attributes:
        filtered: (B, S) the states' probabilities in the latest bin.
        weight: (B,) the chain's beside the SDE's, in that bin.
    """

    filtered: Tensor
    weight: Tensor

    def __init__(self, chain: Chain, count: int) -> None:
        self.chain, self.replays = chain, _Replays(chain, count)
        self.predicted = chain.transitions.initial.expand(count, -1)
        self.shortfall = chain.values.new_zeros(count)

    def restart(self, index: int) -> None:
        """Forgets one stream's bins."""
        stream = torch.tensor([index % len(self.predicted)])
        self.replays.restart(stream)
        self.predicted = self.predicted.index_copy(0, stream, self.chain.transitions.initial[None])

    def take_in(self, z: Tensor, drive: Tensor | None, sde_mean: Tensor) -> None:
        """Filters a bin `z` (B, M) with a `Batch`'s `drive` (B, D), in which the SDE's mean is `sde_mean` (B, D)."""
        chain, barred = self.chain, self.replays.take_in(z)[None]
        logs = chain.log_likelihood(z[None], None if drive is None else drive[None], barred if barred.any() else None)
        likelihood, peak = scaled_likelihood(logs)
        filtered, total, self.predicted = chain.transitions.filter(self.predicted, likelihood)
        shortfall = chain.evidence.at(z, sde_mean.to(chain.dtype)) - (total.log() + peak)[0] / TEMPERING
        # The first bins are averaged among themselves, so that an unfamiliar start shows at once.
        rate = -math.expm1(-1 / (2 * MEMORY * chain.wait))
        share = (1 / (self.replays.steps - self.replays.began).double()).clamp(min=rate)
        self.shortfall = torch.lerp(self.shortfall, shortfall, share.to(shortfall))
        self.filtered, self.weight = filtered[0], chain.weight * familiarity(self.shortfall, chain.tolerance)

    def summary(self) -> Summary:
        """Of the latest bin."""
        return self.chain.summary(self.filtered @ self.chain.values)

    def output(self, name: str) -> Tensor:
        """`summary().output(name)`, without the cost of the rest of a summary."""
        if name == "rates":
            return self.filtered @ self.chain.rates
        return self.filtered @ self.chain.trajectories.mean[:, ("mean", "drift").index(name)].to(self.filtered)


def filter_batch(chain: Chain, batch: Batch, sde_mean: Tensor) -> list[Tensor]:
    """The filtered means (N, V) of `Chain.values` and the chain's weight (N,), given the `sde_mean` (N, D)."""
    online, padded, mean = OnlineChain(chain, len(batch.lengths)), PaddedTrials.of(batch, None), batch.unpack(sde_mean)
    records = []
    for step, z in enumerate(padded.z.unbind(1)):
        online.take_in(z, None if padded.drive is None else padded.drive[:, step], mean[:, step])
        records.append([online.filtered @ chain.values, online.weight])
    return [batch.pack(torch.stack(column, 1)) for column in zip(*records, strict=True)]
