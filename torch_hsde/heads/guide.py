"""Behaviour as a guide: one more group of channels, which training sees and inference does not.

`behaviour = C y + d + N(0, R)` is fitted beside the recorded channels, so some latents come to follow the behaviour and
the channels are tuned to those, as in preferential subspace identification (Sani et al. 2021). An angle enters as its
cosine and sine, so k behaviours make K columns.

The model's prediction of it is mixed with that of a plain `Decoder`. The two err differently, so their weighted mean
can beat both (Bates and Granger 1969).
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Buffer
from torch.nn.functional import pad

from torch_hsde._utils.parameters import ResizableBuffers, check_choice, check_count
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import GroupedHead
from torch_hsde.heads.presets import GaussianHead


class Decoded(NamedTuple):
    """What a `decoder` reads in N bins.

    Attributes:
        columns: (N, K) its prediction of the guide's columns.
        presence: (N, K) 1 where all that it relies on was recorded, and 0 where none of that was.
    """

    decoder: "Decoder"
    columns: Tensor
    presence: Tensor


class Decoder(ResizableBuffers):
    """A linear filter of the channels in the bins around each one (a Wiener filter); empty unless it helps.

    The filter of each channel is a sum of W windows over L lags.

    Attributes:
        center: (M,) of the channels.
        scale: (M,) of the channels.
        windows: (W, L) each sums to 1. The earliest bin comes first.
        bins_ahead: how many of the lags lie in the future; 0 for a stream.
        slopes: (M, W, K) of the guide's columns on the scaled channels' means in the windows.
        intercept: (K,)
        variance: (K,) of its errors.
        weight: (K,) its share of the prediction, where nothing is missing.
        widening: (k,) takes the place of the guide's, to the extent that the decoder is present.
    """

    center: Tensor
    scale: Tensor
    windows: Tensor
    slopes: Tensor
    intercept: Tensor
    variance: Tensor
    weight: Tensor
    widening: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("center", "scale", "windows", "slopes", "intercept", "variance", "weight", "widening"):
            self.register_buffer(name, torch.zeros(0))
        self.bins_ahead = Buffer(torch.tensor(0))

    @property
    def is_empty(self) -> bool:
        return not self.slopes.numel()

    def reliance(self) -> Tensor:
        """(M, W, K) each slope's share of the variance of a column's prediction, were the channels white noise."""
        variances = self.slopes.double().square() * self.windows.double().square().sum(1)[:, None]
        return variances / variances.sum((0, 1)).clamp(min=1e-300)

    def terms(self, z: Tensor, is_recorded: Tensor, reliance: Tensor) -> Tensor:
        """(N, W, 2, K) what bins `z` (N, M) without NaN add to the prediction and to the presence, in each window."""
        scaled = (z - self.center) / self.scale
        prediction = torch.tensordot(scaled, self.slopes.to(scaled), 1)
        return torch.stack([prediction, torch.tensordot(is_recorded.to(scaled), reliance.to(scaled), 1)], 2)

    def over_time(self, terms: Tensor) -> Tensor:
        """The sums (B, T, 2, K) over the windows of `terms` (B, T, W, 2, K), which are 0 outside the trials."""
        ahead, steps, windows = int(self.bins_ahead), terms.shape[1], self.windows.to(terms)
        padded = pad(terms.movedim(2, -1), (0, 0, 0, 0, 0, 0, windows.shape[1] - 1 - ahead, ahead)).contiguous()
        by_lag = ((padded @ shares)[:, lag : lag + steps] for lag, shares in enumerate(windows.T))
        return sum(by_lag, terms.new_zeros(()))

    def decoded(self, sums: Tensor) -> Decoded:
        """From the `sums` (N, 2, K) over the windows. The square makes it give way early as channels are lost."""
        return Decoded(self, sums[:, 0] + self.intercept.to(sums), sums[:, 1].clamp(0, 1).square())


# Each behaviour's name, and for an angle the two ends of its range, such as (0, 360).
Ranges = dict[str, tuple[float, float] | None]

OF_BEHAVIOR = ("behavior", "behavior_std")  # an encoder's outputs, in the order of `Prediction`
_LEAST_VARIANCE = 0.002  # of a prediction, as a share of the column's
_WIDEST_SPREAD = 0.96  # `1 - |E exp(i angle)|^2` at which the circular standard deviation is that of a uniform angle


def as_ranges(guide: object) -> Ranges:
    """From a number of behaviours, their names, or a mapping like `Ranges`."""
    if not isinstance(guide, Mapping | Sequence):
        guide = [f"guide_{number}" for number in range(check_count("guide", guide, most=10**5))]
    given = guide if isinstance(guide, Mapping) else dict.fromkeys([guide] if isinstance(guide, str) else guide)
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError("guide must name one behaviour or more, as in guide=['x', 'y'].")
    for name, ends in given.items():
        is_pair = isinstance(ends, Sequence) and not isinstance(ends, str) and len(ends) == 2
        if ends is not None and not (is_pair and 0 < ends[1] - ends[0] < math.inf):
            raise ValueError(f"The guide {name!r} needs None, or for an angle its range, such as (0, 360).")
    return {str(name): ends and (float(ends[0]), float(ends[1])) for name, ends in given.items()}


def encode(ranges: Ranges, behavior: Tensor) -> Tensor:
    """The columns (..., K) of `behavior` (..., k)."""
    columns = []
    for values, ends in zip(behavior.unbind(-1), ranges.values(), strict=True):
        angle = None if ends is None else values * (2 * math.pi / (ends[1] - ends[0]))
        columns += [values] if angle is None else [angle.cos(), angle.sin()]
    return torch.stack(columns, -1)


def angle_of(columns: Tensor, ends: tuple[float, float]) -> Tensor:
    """(N,) in the range `ends`, from its cosine and sine (N, 2)."""
    turn = ends[1] - ends[0]
    return (torch.atan2(columns[:, 1], columns[:, 0]) * (turn / (2 * math.pi)) - ends[0]) % turn + ends[0]


class Prediction(NamedTuple):
    """Of behaviour, in its own units. Both are (..., k), and an angle's `std` is the circular one."""

    mean: Tensor
    std: Tensor


class Guide(GaussianHead):
    """The head of the behaviour's columns, and what turns a posterior of the recorded channels into a prediction.

    Attributes:
        noise_share: (K,) at which `R` is held, as a share of each column's variance. A learned one would fall to 0 for
            smooth behaviour, whose jitter would then set the dynamics, or rise until stronger signals took the latents.
        correction: (1 + 2D, K) added to `C y + d`, by regression on `(1, y, x)` as the channels alone give them.
            The drift `x` matters where neurons lead or lag the behaviour.
        bend: (4, K) the offset, slope, curvature and edge of a parabola on the standardised prediction, where needed.
        chain_weight: (K,) the share of the training trajectories' own behaviour, with nonlinear dynamics.
        widening: (k,) scales the standard deviations, so that 95% bands cover as much of withheld data.
        decoder: a plain decoder of the channels, which has a share in the prediction where it helps.
        causal_decoder: takes its place where no later bin may count.
    """

    _OPTIONAL_BUFFERS = (*Head._OPTIONAL_BUFFERS, "bend")
    needs_a_channel_a_latent = False
    bend: Tensor | None

    def __init__(self, guide: object, latent_dim: int) -> None:
        ranges = as_ranges(guide)
        widths = [1 if ends is None else 2 for ends in ranges.values()]
        columns = sum(widths)
        super().__init__(columns, latent_dim, screen_artefacts=False)
        self.ranges, self.widths = ranges, widths
        self.noise_share = Buffer(torch.full((columns,), 0.1))
        self.correction = Buffer(torch.zeros(1 + 2 * latent_dim, columns))
        self.chain_weight = Buffer(torch.zeros(columns))
        self.widening = Buffer(torch.ones(len(widths)))
        self.decoder, self.causal_decoder = Decoder(), Decoder()

    @property
    def names(self) -> list[str]:
        return list(self.ranges)

    def clear(self) -> None:
        """Forgets what the end of a fit has learned."""
        self.correction.zero_()
        self.bend = None
        self.chain_weight.zero_()
        self.widening.fill_(1)
        self.decoder.clear()
        self.causal_decoder.clear()

    def decoder_for(self, causal: bool) -> Decoder:
        return self.causal_decoder if causal else self.decoder

    def temper(self) -> None:
        """Holds `R` at its `noise_share`."""
        self.likelihood.log_noise.detach().copy_((self.noise_share * self.scale.square()).log())

    def under_sde(self, mean: Tensor, covariance: Tensor, drift: Tensor) -> Tensor:
        """The columns' mean and variance (N, 2, K), given those of `y` (N, D), (N, D, D) and its `drift` (N, D)."""
        weight, correction = self.weight.to(mean), self.correction.to(mean)
        expected = self.mean(mean) + correction[0] + torch.cat([mean, drift.to(mean)], 1) @ correction[1:]
        variance = (weight @ covariance.to(mean) * weight).sum(2)
        if self.bend is None:
            return torch.stack([expected, variance], 1)
        # Linear dynamics shrink a rare, large excursion far more than a common one, and a parabola undoes that.
        offset, slope, curvature, edge = self.bend.to(mean)
        standardized = self.standardize(expected)
        gain = slope + curvature * standardized.abs().minimum(edge)
        return torch.stack([self.center + self.scale * (offset + gain * standardized), variance * gain.square()], 1)

    def under_model(self, sde: Tensor, chain: Tensor | None) -> Tensor:
        """The mixture of the columns' moments (N, 2, K) under the SDE and any chain."""
        return sde if chain is None else _mixture(sde, chain.to(sde), self.chain_weight.to(sde))

    def prediction(self, sde: Tensor, chain: Tensor | None = None, decoded: Decoded | None = None) -> Prediction:
        """Of N bins, from the arguments of `under_model` and from what any decoder reads in them."""
        moments, widening = self.under_model(sde, chain), self.widening.to(sde)
        if decoded is not None:
            decoder, columns, presence = decoded.decoder, decoded.columns.to(sde), decoded.presence.to(sde)
            by_decoder = torch.stack([columns, decoder.variance.to(sde).expand_as(columns)], 1)
            moments = _mixture(moments, by_decoder, decoder.weight.to(sde) * presence)
            of_behaviors = torch.stack([values.amax(1) for values in presence.split(self.widths, 1)], 1)
            widening = widening.lerp(decoder.widening.to(sde), of_behaviors)
        mean, variance = moments.unbind(1)
        variance = variance.clamp(min=0) + _LEAST_VARIANCE * self.scale.square().to(mean)
        decoded_columns = map(_decode, mean.split(self.widths, 1), variance.split(self.widths, 1), self.ranges.values())
        values, deviations = zip(*decoded_columns, strict=True)
        return Prediction(torch.stack(values, 1), torch.stack(deviations, 1) * widening)


def _mixture(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """The mean and variance (N, 2, K) of a mixture, from those of its two components and the second one's `share`."""
    gap = second[:, 0] - first[:, 0]
    variance = torch.lerp(first[:, 1], second[:, 1], share) + share * (1 - share) * gap.square()
    return torch.stack([first[:, 0] + share * gap, variance], 1)


def _decode(mean: Tensor, variance: Tensor, ends: tuple[float, float] | None) -> tuple[Tensor, Tensor]:
    """One behaviour's value and standard deviation (N,), from those of its columns (N, 1 or 2)."""
    if ends is None:
        return mean[:, 0], variance[:, 0].sqrt()
    deviation = (-torch.log1p(-variance.sum(1).clamp(max=_WIDEST_SPREAD))).sqrt()
    return angle_of(mean, ends), deviation * ((ends[1] - ends[0]) / (2 * math.pi))


def check_output(output: object, guide: Guide | None, *others: str) -> None:
    """Refuses an encoder's `output` that is neither one of the `others` nor given by the model's `guide`."""
    if guide is None and output in OF_BEHAVIOR:
        raise ValueError(f"output={output!r} needs a model that behaviour has guided; fit one with guide=[...].")
    check_choice("output", output, *others, *OF_BEHAVIOR)


class GuidedHead(GroupedHead):
    """What training sees: the groups of `head`, and then the `guide`. Only the first count as variance to explain."""

    def __init__(self, head: Head, guide: Guide) -> None:
        super().__init__([head, guide])
        self.to(head.center).dt = head.dt
        self._gather_scales()

    def _gather_scales(self) -> None:
        super()._gather_scales()
        self.total_variance.sub_(float(self.heads[-1].total_variance))  # a new head is not yet on their GPU

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return super().sensitivity(mean, covariance)[: num_recorded(self)]


def guide_of(head: Head) -> Guide | None:
    return head.heads[-1] if isinstance(head, GuidedHead) else None


def num_recorded(head: Head) -> int:
    """Its channels, without the columns of a guide."""
    guide = guide_of(head)
    return head.num_channels - (guide.num_channels if guide else 0)


def guided(model: Any) -> Any:
    """A view of `model` whose head holds its guide too, and which shares all its values. Without one, it is `model`."""
    if model.guide is None:
        return model
    view = copy.copy(model)
    view._modules = model._modules | {"head": GuidedHead(model.head, model.guide), "guide": None}
    return view
