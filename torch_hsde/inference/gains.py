"""What each channel does by itself over a session: `E z(t) = offset(t) + gain(t) f(y(t))`, where `f` is the head.

Spikes have a gain, and continuous signals an offset. Both are lines between K knots, which `learning.gains` estimates.
Inference sees the steadied data `(z - offset) / gain`, so neither a head nor a backend knows of them.

A trial takes the values of its time, if it lies on the clock of training or is a training trial. Any other trial takes
their posterior mean over the knots, given its own totals. So no trial depends on another, and nothing but the choice of
the time comes from new data.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_hsde._utils.parameters import ResizableBuffers
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.signature import NO_ID, trial_id

LEAST_GAIN = 0.25  # below it a unit counts as missing: its few spikes, scaled up, would be mostly noise
_SURELY_RECORDED = 0.9  # a flat line would mislead far more than a lost channel does
_CLEAR = 5.0  # standard errors
_LATER = 4.0  # nats, by which a stream's last knot is likelier than its first a priori
_MEMORY = 4  # the spaces between knots over which a long new recording is taken to have one gain

Start = tuple[int, int]  # where a trial begins: the number of a clock, or 0 for none, and the bin on it
Starts = Sequence[Start] | None


class Gains(ResizableBuffers):
    """The tables are empty unless some channel has changed.

    Attributes:
        gain: (K, M) at each knot. That of a continuous channel is 1, or 0 where it is a flat line.
        offset: (K, M) in the data's units; 0 for spikes.
        variance: (K, M) of the gain's error, or else of the offset's.
        is_scaled: (M,) bool, the channels that have a gain, and not an offset.
        level: (M,) the mean of the steadied data.
        flat_line: (M,) the value of any flat line, less that level.
        unit: (M,) of the data, in which they bear on a gain as Poisson counts do, or on an offset as unit Gaussians.
        knots: (K,) their bins on the `clock`.
        clock: that of the training trials; `num_steps` counts their bins.
        trial_ids: (R,) theirs, and `first_bins` (R,) where they begin.
    """

    gain: Tensor
    offset: Tensor
    variance: Tensor
    is_scaled: Tensor
    level: Tensor
    flat_line: Tensor
    unit: Tensor
    knots: Tensor
    clock: Tensor
    num_steps: Tensor
    trial_ids: Tensor
    first_bins: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("gain", "offset", "variance", "level", "flat_line", "unit"):
            self.register_buffer(name, torch.zeros(0))
        self.register_buffer("is_scaled", torch.zeros(0, dtype=torch.bool))
        for name in ("knots", "clock", "num_steps", "trial_ids", "first_bins"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))

    def changed_channels(self, ratio: float = 1.25) -> list[int]:
        """Those whose change is large beside its error, and spans that `ratio` if it is a gain; the clearest first."""
        if not len(self.knots):
            return []
        lowest, highest = (self.gain - 1 + self.offset).aminmax(dim=0)
        clarity = ((highest - lowest) / self.variance.mean(0).sqrt()).nan_to_num()
        is_named = (clarity > _CLEAR) & (~self.is_scaled | (1 + highest > ratio * (1 + lowest)))
        return (clarity * is_named).argsort(descending=True, stable=True)[: int(is_named.sum())].tolist()

    def locate(self, trials: Sequence[Tensor], starts: Starts) -> list[Start]:
        """Where the `trials` (time, M) begin on the clock of training, as far as their `starts` or values tell."""
        clock, pairs = int(self.clock), zip(self.trial_ids.tolist(), self.first_bins.tolist(), strict=True)
        known = {number: (clock, first_bin) for number, first_bin in pairs if number != NO_ID}
        return [
            start if start[0] == clock else known.get(trial_id(trial[:, : len(self.level)]), (0, 0))
            for trial, start in zip(trials, starts or [(0, 0)] * len(trials), strict=True)
        ]

    @torch.no_grad()
    def knot_weights(self, z: Tensor, first_bin: int | None, causal: bool, decay: float) -> Tensor:
        """(time, K) the share of each knot in each bin of a trial `z` (time, M), from any `first_bin` on the clock."""
        if first_bin is not None:
            bins = first_bin + torch.arange(len(z), device=z.device)
            later = torch.searchsorted(self.knots, bins).clamp(1, len(self.knots) - 1)
            earlier_bin, later_bin = self.knots[later - 1], self.knots[later]
            share = ((bins - earlier_bin) / (later_bin - earlier_bin).clamp(min=1)).clamp(0, 1)[:, None]
            return one_hot(later - 1, len(self.knots)) * (1 - share) + one_hot(later, len(self.knots)) * share
        evidence = self.evidence(z)
        if causal:
            for step in range(1, len(z)):
                evidence[step] += decay * evidence[step - 1]
            return self.causal_weights(evidence, torch.arange(1, len(z) + 1, device=z.device))
        pieces = evidence.tensor_split(math.ceil(len(z) * (1 - decay)))
        return torch.cat([piece.sum(0).softmax(0).expand_as(piece) for piece in pieces])

    def causal_weights(self, evidence: Tensor, steps: Tensor) -> Tensor:
        """(N, K) from the summed `evidence` (N, K) of streams that have lasted so many `steps` (N,).

        Over less than the space between knots, totals mostly show the latents, and so count for less.
        A stream usually follows training, so later knots are likelier at first.
        """
        trust = (steps * len(self.knots) / self.num_steps).clamp(max=1)
        return (trust[:, None] * evidence + torch.linspace(0, _LATER, len(self.knots)).to(evidence)).softmax(1)

    @property
    def decay(self) -> float:
        """The share of its evidence that a stream keeps from one bin to the next."""
        return 1 - len(self.knots) / (_MEMORY * int(self.num_steps))

    def evidence(self, z: Tensor) -> Tensor:
        """(N, K) the quasi-likelihood of each knot, in logs, in bins `z` (N, M): Poisson's for a gain, else Gauss's."""
        is_scaled = self.is_scaled
        values = (z[:, : len(self.level)] - self.level * ~is_scaled).to(self.gain) / self.unit
        means = (
            torch.where(is_scaled, self.level * self.gain, self.offset + (1 - self.gain) * self.flat_line) / self.unit
        )
        lowest, highest = means.aminmax(dim=0)
        reach = _CLEAR * (1 + highest * is_scaled).sqrt()
        is_used = (values > lowest - reach) & (values < highest + reach)  # which no artefact is, and no NaN
        natural, partition = self.gain.log().where(is_scaled, means), means.where(is_scaled, means.square() / 2)
        return values.where(is_used, 0.0) @ natural.T - is_used.to(means) @ (partition - partition[0]).T

    def at(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gain and the offset (..., M) under `knot_weights` (..., K). A steady channel's are exactly 1 and 0."""
        weights = weights.to(self.gain)
        return 1 + weights @ (self.gain - 1), weights @ self.offset

    def remove(self, z: Tensor, weights: Tensor) -> Tensor:
        """The steadied bins `z` (N, M), with NaN where a channel is absent. Any columns of a guide stay as they are."""
        gain, offset = self.at(weights)
        is_absent = gain < torch.where(self.is_scaled, LEAST_GAIN, _SURELY_RECORDED)
        of_guide = 0, z.shape[1] - len(self.level)
        steady = (z - pad(offset, of_guide)) / pad(gain.where(self.is_scaled, 1.0), of_guide, value=1.0)
        return steady.masked_fill(pad(is_absent, of_guide), math.nan)

    def apply_to(self, rates: Tensor, weights: Tensor) -> Tensor:
        """The expected observations (..., M), from the head's `rates` (..., M)."""
        gain, offset = self.at(weights)
        return torch.where(self.is_scaled, gain * rates, offset + rates)

    def widen(self, deviation: Tensor, rates: Tensor, weights: Tensor) -> Tensor:
        """The standard deviation (..., M) of `apply_to`, given that `deviation` of the head's `rates`."""
        weights, change = weights.to(self.gain), torch.where(self.is_scaled, self.gain - 1, self.offset)
        mean = weights @ change
        variance = (weights @ (self.variance + change.square()) - mean.square()).clamp(min=0)
        scaled = (1 + mean).square() * deviation.square() + variance * (rates.square() + deviation.square())
        return torch.where(self.is_scaled, scaled, deviation.square() + variance).sqrt()


def changing(gains: Gains | None) -> Gains | None:
    """A model's `gains`, unless it has none or all its channels are steady."""
    return gains if gains and len(gains.knots) else None


def steadied(gains: Gains | None, batch: Batch, starts: Starts = None, causal: bool = False) -> Batch:
    """`batch` without the slow changes of its channels. If `causal`, only `starts` can tell the time of a trial."""
    if not (gains := changing(gains)):
        return batch
    sizes, training_clock, decay = batch.sizes(), int(gains.clock), gains.decay  # once, since a GPU is waited for
    starts = starts or [(0, 0)] * len(sizes)
    if not causal and any(clock != training_clock for clock, _ in starts):
        starts = gains.locate(batch.rows.cpu().split(sizes), starts)
    by_trial = (
        gains.knot_weights(trial, first_bin if clock == training_clock else None, causal, decay).to(gains.gain)
        for trial, (clock, first_bin) in zip(batch.rows.split(sizes), starts, strict=True)
    )
    weights = torch.cat(list(by_trial))
    return batch._replace(rows=gains.remove(batch.rows, weights), recorded=batch.rows, knot_weights=weights)


class StreamGains:
    """Follows the gains of `count` streams, as `steadied` does for causal trials."""

    def __init__(self, gains: Gains, count: int) -> None:
        self.gains, self.evidence = gains, gains.gain.new_zeros(count, len(gains.knots))
        self.steps = self.evidence.new_zeros(count)

    def restart(self, stream: int) -> None:
        self.steps = self.steps.index_fill(0, torch.tensor(stream), 0.0)
        self.evidence = self.evidence.index_fill(0, torch.tensor(stream), 0.0)

    def take_in(self, z: Tensor) -> Tensor:
        """The steadied bin `z` (count, M)."""
        self.evidence = self.gains.evidence(z) + self.gains.decay * self.evidence
        self.steps = self.steps + 1
        return self.gains.remove(z, self.gains.causal_weights(self.evidence, self.steps))

    def apply_to(self, rates: Tensor) -> Tensor:
        """The expected observations (count, M) in the latest bin, from the head's `rates`."""
        return self.gains.apply_to(rates, self.gains.causal_weights(self.evidence, self.steps))
