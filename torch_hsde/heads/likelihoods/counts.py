"""The likelihoods of counts: Poisson, negative binomial, and Poisson for calcium events.

Each is an exponential family, `log p(k) = k eta - A + constant`, for the count `k = z / size`. The size is 1, unless
the data are in other units, such as Hz. The expected count follows from the predictor by a link.

Bursty channels, and events, get a quasi-likelihood (Wedderburn 1974). It needs no whole numbers, and its variance is
any multiple of the mean.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import Buffer

from torch_hsde._utils.parameters import as_values, check_choice, check_count, register, set_if_learned
from torch_hsde._utils.ridge import components
from torch_hsde.heads.arrays import Array, clip, library, sigmoid, softplus, split_missing, unless_zero
from torch_hsde.heads.base import Given, Head, channel_counts, channel_moments, channel_quantiles, channel_range
from torch_hsde.heads.likelihoods.base import (
    LOWEST,
    PREDICTING_NODES,
    Formulas,
    Likelihood,
    expectation,
    expected_derivatives,
)
from torch_hsde.heads.readouts import Readout

KNEE_SHARE = 0.5  # of the rate at which the typical spike is fired
_HIGHEST = 25.0  # of a log count, so that float32 does not overflow
_FITTING_NODES = 3
_ARTEFACT_FACTOR = 30.0
_MOST_OVERDISPERSION = 3.0  # spikes stay below 2, bursts and all
_GROSS_OVERDISPERSION = 8.0  # in one channel, where a latent could not tell it from signal
_FEWEST_ZEROS = 0.25
_OUTLIERS = 3  # in each channel; so few large counts are no habit of bursting
_TYPICAL, _TYPICAL_SPREAD = math.log(0.1), 3.0  # the prior on the channels' mean log dispersion
_MOST_SPIKES = 100.0  # in a bin, on average; a nearly constant channel would otherwise claim endless precision
_ROUNDING_ERROR = 1e-6  # of the largest event; a deconvolution may leave its zeros so far from 0


@dataclass
class PoissonFormulas(Formulas):
    """`log p(k) = weight * (k log(mean) - mean - log k!)`.

    Attributes:
        inverse_size: `1 / size`, or 0 for a cell that has no size, and whose values count for nothing.
        weight: 1 over the overdispersion.
        exponential: whether the expected count is `exp(predictor)`, and not `unit * softplus(predictor)`.
    """

    inverse_size: Array
    weight: Array
    exponential: bool
    unit: Array

    def rescale(self, z: Array) -> Array:
        return z * self.inverse_size

    def weigh(self, z: Array, like: Array) -> tuple[Array, Array]:
        """`split_missing` of the counts, both times the `weight`."""
        seen, counts = split_missing(self.rescale(z), like)
        return self.weight * seen, self.weight * counts

    def count(self, predictor: Array) -> Array:
        """The expected count, for a predictor of at least `LOWEST`."""
        if self.exponential:
            return library(predictor).exp(clip(predictor, high=_HIGHEST))
        return self.unit * softplus(predictor)

    def natural(self, count: Array) -> Array:
        """`eta` at that expected count."""
        return self.damp(count, count).log()

    def partition(self, count: Array) -> Array:
        """`A` at that expected count."""
        return count

    def clumping(self, counts: Array) -> Array:
        """The terms without the expected count that depend on a parameter."""
        return 0.0

    def constant(self, counts: Array) -> Array:
        """All the terms without the expected count."""
        return -self.weight * (counts + 1).lgamma() + self.clumping(counts)

    def damp(self, values: Array, count: Array) -> Array:
        """`values` over the factor by which the variance at that expected count exceeds a Poisson's."""
        return values

    def _expected_log_ratio(self, z: Array, mean: Array, variance: Array) -> Array:
        """The mean of `k eta - A`."""
        seen, counts = self.weigh(z, mean)

        def log_ratio(predictor: Array) -> Array:
            count = self.count(predictor)
            return unless_zero(counts, lambda: counts * self.natural(count)) - seen * self.partition(count)

        return expectation(log_ratio, mean, variance, _FITTING_NODES)

    def objective_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        return self._expected_log_ratio(z, mean, variance) + self.clumping(self.statistic(z))

    def log_prob_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        return self._expected_log_ratio(z, mean, variance) + self.constant(self.statistic(z))

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, counts = self.weigh(z, mean)
        exposure = seen * self.unit

        def slope(predictor: Array) -> Array:
            """The log count's derivative, times the residual over the variance's excess."""
            if self.exponential:
                count = self.count(predictor)
                return self.damp(counts - seen * count, count)
            relative = softplus(predictor)
            residual = unless_zero(counts, lambda: counts / relative) - exposure
            return self.damp(sigmoid(predictor) * residual, self.unit * relative)

        return expected_derivatives(slope, mean, variance, _FITTING_NODES)

    def expected_count(self, mean: Array, variance: Array) -> Array:
        if self.exponential:
            return self.count(clip(mean + 0.5 * variance, LOWEST))
        return self.unit * expectation(softplus, mean, variance, PREDICTING_NODES)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.size * self.expected_count(mean, variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        count = self.expected_count(mean, variance)
        growth = count if self.exponential else self.unit * expectation(sigmoid, mean, variance, PREDICTING_NODES)
        return count, growth, count / self.damp(self.weight, count)

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        """Roughly that of the log count."""
        easing = 1.0 if self.exponential else 1 / (1 + abs(predictor))
        return abs((moved + 0.5 * widened * easing) * easing)

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        count = self.rescale(expected) + 1e-30
        return self.weight * self.natural(count), self.weight * self.partition(count)


class _LogPoissonFormulas(PoissonFormulas):
    """Under the exponential link the Poisson's expectations need no quadrature."""

    def _expected_log_ratio(self, z: Array, mean: Array, variance: Array) -> Array:
        seen, counts = self.weigh(z, mean)
        return counts * mean - seen * self.expected_count(mean, variance)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, counts = self.weigh(z, mean)
        expected = seen * self.expected_count(mean, variance)
        return counts - expected, expected


class Poisson(Likelihood):
    """The rate per second is `exp(predictor)` or `knee * softplus(predictor)`, as the `link` says.

    Attributes:
        size: what one spike adds to the data, () or (M,); None for whole counts.
        overdispersion: see `PoissonHead`.
    """

    _OPTIONAL_BUFFERS = ("size", "overdispersion")
    size: Tensor | None
    overdispersion: Tensor | None

    def __init__(self, link: str) -> None:
        super().__init__()
        check_choice("link", link, "exp", "softplus")
        self.link, self.knee = link, Buffer(torch.ones(()))

    @property
    def takes_counts(self) -> bool:  # type: ignore[override]
        return self.size is None

    @property
    def offset(self) -> float:
        """What standardises a predictor: under the exponential link, it becomes a log count in one bin."""
        return -math.log(self.dt) if self.link == "exp" else 0.0

    def spike_size(self) -> Tensor | float:
        """Infinite for a cell that has no size."""
        return 1.0 if self.size is None else self.size.where(self.size > 0, math.inf)

    def _in_data_units(self, counts: Tensor) -> Tensor:
        return counts if self.size is None else counts * self.size.to(counts.dtype)

    def formulas(self, head: Head | None, readout: Readout | None, dtype: torch.dtype) -> PoissonFormulas:
        one, exponential = self.knee.new_ones((), dtype=dtype), self.link == "exp"
        size = self._in_data_units(one)
        weight = one if self.overdispersion is None else 1 / self.overdispersion.to(dtype)
        kind = _LogPoissonFormulas if exponential else PoissonFormulas
        return kind(readout, size, (1 / size).where(size > 0, 0), weight, exponential, self.knee.to(dtype) * self.dt)

    def _at(self, predictor: Tensor) -> tuple:
        """The formulas, and the expected count at a `predictor` that is not standardised."""
        formulas = self.formulas(None, None, predictor.dtype)
        standardized = predictor - self.offset if self.offset else predictor
        return formulas, formulas.count(standardized.clamp(LOWEST))

    def mean(self, predictor: Tensor) -> Tensor:
        return self._in_data_units(self._at(predictor)[1])

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        formulas, count = self._at(predictor)
        counts = formulas.rescale(z)
        log_ratio = counts * formulas.natural(count) - formulas.partition(count)
        return formulas.weight * log_ratio + formulas.constant(counts)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        """The bootstrap filter calls this in every step, so the sums over channels are matrix products."""
        formulas, count = self._at(predictor)
        seen, counts = formulas.weigh(z[:, None], count)
        log_ratio = formulas.natural(count) @ counts.mT - formulas.partition(count) @ seen.mT
        return log_ratio[..., 0] + formulas.constant(formulas.statistic(z)).sum(1, keepdim=True)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._in_data_units(torch.poisson(self._at(predictor)[1], generator))

    def check(self, z: Tensor) -> None:
        if (channel_range(z) < 0).any():
            raise ValueError(
                f"{type(self).__name__}Head needs counts, but the data are negative; use the Gaussian head, or for "
                "calcium fluorescence read them with deconvolve=True."
            )

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        return z.new_zeros(()), _ARTEFACT_FACTOR * (self.spike_size() + channel_quantiles(z, 0.99).max())

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The population's mean damps the few spikes of a nearly silent unit, and gives a silent one a rate."""
        mean = channel_moments(z)[0] / self.spike_size()
        return self._in_data_units(mean), self._in_data_units((mean + 0.1 * mean.mean()).sqrt())

    def _mean_counts(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's (M,), with half a spike of the population's; and the population's."""
        seen = channel_counts(z)
        spikes = channel_moments(z)[0] / self.spike_size() * seen
        pooled = (spikes.sum() + 0.5) / seen.sum()
        return (spikes + 0.5) / (seen + 0.5 / pooled), pooled

    def initialize(self, z: Tensor) -> Tensor:
        count, _ = self._mean_counts(z)
        if self.link == "exp":
            return count.log() + self.offset
        return inverse_softplus(count / (self.knee * self.dt))

    def place_knee(self, z: Tensor) -> None:
        """By the mean count of a unit in the bins after its own spikes, in `z` (N, M): about `E[r^2] / E[r]`."""
        products, spikes = z.new_zeros(2)
        for piece in z.split(4096):
            counts = piece / self.spike_size()
            for lag in range(1, 5):
                products += (counts[lag:] * counts[:-lag]).nansum()
                spikes += (counts[lag:] * 0 + counts[:-lag]).nansum()
        near_spikes = (products / spikes.clamp(min=1)).clamp(min=self._mean_counts(z)[1])
        self.knee.copy_(KNEE_SHARE * near_spikes / self.dt)

    def temper_bursts(self, z: Tensor, latent_dim: int) -> None:
        """Sets the `overdispersion`, from the variance of `z` (N, M) between neighbouring bins over a Poisson's."""
        self.overdispersion = None
        if (z == 0).count_nonzero() < _FEWEST_ZEROS * channel_counts(z).sum():
            return
        z = z.minimum(z.nan_to_num().topk(min(len(z), _OUTLIERS + 1), dim=0).values[-1]).div_(self.spike_size())
        (mean, deviation), changes = channel_moments(z), z.diff(dim=0)
        pairs = channel_counts(changes)
        noise = changes.nan_to_num_().square().sum(0) / (2 * pairs)

        # All channels share the mean excess of the directions that the latents cannot explain.
        usable = (mean > 0) & (pairs > 0)
        scaled = changes[:, usable].div_((2 * mean * pairs)[usable].sqrt())
        explained = components(scaled, min(latent_dim, scaled.shape[1] - 1))
        shared = (scaled.square_().sum() - explained.square().sum()) / (scaled.shape[1] - explained.shape[1])

        # A channel has its own where that is gross, and most of its variance.
        is_gross = (noise > _GROSS_OVERDISPERSION * mean) & (noise > 0.7 * deviation.square())
        factor = (noise / mean).where(is_gross, 1.0).clamp(min=shared if shared > _MOST_OVERDISPERSION else 1.0)
        if (factor > 1).any():
            self._set_optional("overdispersion", factor)


def inverse_softplus(values: Tensor) -> Tensor:
    return values + (-(-values).expm1()).log()


@dataclass
class _NegativeBinomialFormulas(PoissonFormulas):
    """With `excess = dispersion * mean`: `eta = log(mean / (1 + excess))` and `A = log(1 + excess) / dispersion`."""

    dispersion: Array

    def partition(self, count: Array) -> Array:
        return (self.dispersion * count).log1p() / self.dispersion

    def clumping(self, counts: Array) -> Array:
        """`log(1 + k dispersion)`, summed over k below the count."""
        if not isinstance(counts, Tensor):
            return counts.clumping(self.dispersion)
        size, precise = 1 / self.dispersion.double(), counts.double()  # the gamma functions nearly cancel
        return ((precise + size).lgamma() - size.lgamma() - precise * size.log()).to(counts)

    def damp(self, values: Array, count: Array) -> Array:
        return values / (1 + self.dispersion * count)

    def noise_slope(self, z: Array, mean: Array, variance: Array) -> Array:
        """On `Vector`s, which have no autograd: the derivative of `objective_terms` by the log dispersion."""
        seen, counts = self.weigh(z, mean)

        def slope(predictor: Array) -> Array:
            count = self.count(predictor)
            return seen * self.partition(count) - self.damp(count * (seen + counts * self.dispersion), count)

        return expectation(slope, mean, variance, _FITTING_NODES) + counts.clumping(self.dispersion, 1)

    def noise_information(self, z: Array, mean: Array, variance: Array) -> Array:
        """Fisher's, on each log dispersion; exact where that is small."""
        seen, _ = split_missing(z, mean)
        count = self.count(clip(mean, LOWEST))
        share = self.damp(self.dispersion * count, count)
        return 0.5 * seen * share * share / (1 + self.dispersion).sqrt()


class NegativeBinomial(Poisson):
    """A Poisson whose rate has a Gamma-distributed gain, so that its variance is `mean + dispersion * mean^2`.

    The log dispersions have a Gaussian prior of unit spread about their own mean, so that a unit with few spikes
    borrows from the rest.
    """

    log_dispersion: Tensor

    def __init__(self, num_channels: int, link: str, dispersion: Given) -> None:
        super().__init__(link)
        shape = (check_count("num_channels", num_channels),)
        given = as_values("dispersion", dispersion, (), shape)
        if given is not None and (given <= 0).any():
            raise ValueError("dispersion must be positive; for none, use PoissonHead.")
        register(self, "log_dispersion", None if given is None else given.log(), torch.full(shape, _TYPICAL))

    def formulas(self, head: Head | None, readout: Readout | None, dtype: torch.dtype) -> PoissonFormulas:
        constants = vars(super().formulas(head, readout, dtype))
        return _NegativeBinomialFormulas(**constants, dispersion=self.log_dispersion.to(dtype).exp())

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        formulas, count = self._at(predictor)
        shape = (1 / formulas.dispersion).expand_as(count).contiguous()
        gain = torch._standard_gamma(shape, generator) / shape  # `distributions.Gamma` takes no generator
        return self._in_data_units(torch.poisson(gain * count, generator))

    def initialize(self, z: Tensor) -> Tensor:
        """Neighbouring bins share their rate, so what differs between them beyond a Poisson's noise is dispersion."""
        counts = z[:100_000] / self.spike_size()
        mean, deviation = channel_moments(counts)
        noise = _noise_between_bins(counts)
        excess = (noise - mean).sum() / (mean.square() + (deviation.square() - noise).clamp(min=0)).sum()
        set_if_learned(self.log_dispersion, excess.nan_to_num().clamp(0.05, 20).log())
        return super().initialize(z)

    def log_prior(self) -> Tensor:
        logs = self.log_dispersion.double()
        spread = (logs - logs.mean()).square().sum() + ((logs.mean() - _TYPICAL) / _TYPICAL_SPREAD).square()
        return -0.5 * spread

    def scalars(self) -> dict[str, Tensor]:
        return {"noise/dispersion": self.log_dispersion.detach().exp().median()}

    def preconditioner(self, information: Tensor, gradient: Tensor) -> Tensor:
        """The prior ties the channels to their mean, and leaves that mean nearly free: Sherman-Morrison."""
        count = len(information)
        inverse, tie = 1 / (information + 1), 1 / count - 1 / (count * _TYPICAL_SPREAD) ** 2
        step = inverse * (gradient + tie * (inverse @ gradient) / (1 - tie * inverse.sum()))
        return step / step.abs().max().clamp(min=1)


def _noise_between_bins(z: Tensor) -> Tensor:
    """(M,) half the variance of the differences between neighbouring rows of `z` (N, M), which share their rate."""
    return 0.5 * channel_moments(z.diff(dim=0))[1].square()


class Events(Poisson):
    """Deconvolved calcium events, or any non-negative values. Their variance is `size * mean`, with a size a cell."""

    size: Tensor

    def build(self, num_channels: int) -> None:
        self.size = torch.ones(num_channels)

    def check(self, z: Tensor) -> None:
        lowest, highest = channel_range(z).nan_to_num()
        if lowest.min() < -_ROUNDING_ERROR * highest.maximum(self.size).max():
            raise ValueError(
                "The events head needs values of 0 or more, but the data are negative. For fluorescence or dF/F, read "
                "them with deconvolve=True; for other signals, use the Gaussian head."
            )

    def limits(self, z: Tensor) -> None:
        """None before the sizes are known; see `EventsHead.calibrate`."""

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Also sets the sizes. A cell without any event has no units, and gets the size 0."""
        (mean, deviation), noise = channel_moments(z), _noise_between_bins(z)
        size = (noise.where(noise > 0, deviation.square()) / mean).maximum(mean / _MOST_SPIKES)
        self.size.copy_(size.where(mean > 0, 0.0))
        return super().scales(z)
