"""The built-in heads: a `LikelihoodHead` with each built-in likelihood."""

import functools
import math
from operator import attrgetter
from types import FunctionType
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from torch_hsde._utils.parameters import as_values
from torch_hsde.heads.base import Given, Head, channel_moments, channel_range
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.counts import KNEE_SHARE, Events, NegativeBinomial, Poisson, inverse_softplus
from torch_hsde.heads.likelihoods.gaussian import Gaussian

_ROUNDING = 1e-6  # a few units in the last place of float32
_MOST_ROUNDING = 1e-4  # of a given bias; one that float32 changes by more is in raw units
_MOST_EVENTS = 30.0  # of one cell in one bin
_LEAST_BINS = 100  # in which a cell must fall silent once


class NeedsFloat64Error(ValueError):
    """The data's offsets are too large for the model's dtype."""


def _of_likelihood(name: str, meaning: str) -> Any:
    """A property that reads that attribute of the head's likelihood."""
    return property(attrgetter(f"likelihood.{name}"), doc=meaning)


class GaussianHead(LikelihoodHead):
    """`z = W y + b + N(0, R)`. It computes in float64, because raw units can be anything.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,). With `weight` given and `bias` not, the bias is learned.
        noise_variance: fixes `R`: a number, (M,) or (M, M).
        noise: the form of a learned `R`: "isotropic", "diagonal" or "full".
        screen_artefacts: with learned noise, treats artefacts as missing, and counts bridged channels once.
            With learned weights, it also ignores new values in a channel that was constant or missing in training.
        manifold: "flat", or "curved" to add a learned smooth function of `y` to each channel's `W y + b`.

    Example:
        >>> head = GaussianHead(num_channels=12, latent_dim=2, noise="isotropic")
        >>> fit(signals, dt=0.02, head=head).head.noise_variance.shape
        torch.Size([12])
    """

    ascent_steps, _is_built_in = 3, True
    likelihood: Gaussian
    noise = _of_likelihood("noise", "The form of `R`.")
    noise_is_given = _of_likelihood("noise_is_given", "Whether `R` is fixed.")
    noise_variance = _of_likelihood(
        "noise_variance", "`R` in float64: (M, M) if it is full, and else its diagonal (M,)."
    )

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Given = None,
        bias: Given = None,
        noise_variance: Given = None,
        noise: str = "diagonal",
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        likelihood = Gaussian(num_channels, noise_variance, noise)
        super().__init__(likelihood, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)
        exact_bias = as_values("bias", bias, (), (self.num_channels,))
        if exact_bias is not None and ((self.bias.double() - exact_bias).abs() > _MOST_ROUNDING).any():
            self.double().bias.copy_(exact_bias)

    def settings(self) -> dict[str, Any]:
        given = {"noise_variance": self.noise_variance} if self.noise_is_given else {}
        return {**super().settings(), **given, "noise": self.noise}

    @property
    def is_conjugate(self) -> bool:  # type: ignore[override]
        return self.curve is None

    @property
    def latents_carry_means(self) -> bool:  # type: ignore[override]
        return not self.bias.requires_grad

    @property
    def row_size(self) -> int:
        return max(super().row_size, self.num_channels**2 // 16 if self.noise == "full" else 0)

    def calibrate(self, z: Tensor) -> None:
        super().calibrate(z)
        center, deviation = channel_moments(self.screen(z))
        if (center.abs() * torch.finfo(self.bias.dtype).eps > 0.01 * deviation)[deviation > 0].any():
            raise NeedsFloat64Error(
                f"A channel's offset is too large beside its variation for {self.bias.dtype}; "
                "call model.double(), or subtract the offset."
            )
        if self.screen_artefacts and self.weight.requires_grad and (deviation > 0).any():
            # Nothing is learned of a channel that never varied, so later values would throw the latents off.
            self.limit.copy_(self.limit.where(deviation > 0, _ROUNDING * center.abs()))

    def _start_likelihood(self, z: Tensor) -> Tensor:
        self.likelihood.start_noise(0.5 * self.scale.double().square())
        return channel_moments(z)[0]

    def log_prior(self) -> Tensor:
        return super().log_prior() + self.likelihood.noise_prior(self.scale)

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return self.center, self.scale

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.mean(mean) if self.curve is None else super().predict(mean, covariance)


class _CountHead(LikelihoodHead):
    _is_built_in = True
    likelihood: Poisson
    link = _of_likelihood("link", "How the rate follows from the predictor.")
    knee = _of_likelihood("knee", "The rate at which the softplus link bends.")

    @property
    def _learns_knee(self) -> bool:
        return self.link == "softplus" and self.weight.requires_grad and self.bias.requires_grad

    def _start_likelihood(self, z: Tensor) -> Tensor:
        if self._learns_knee:
            self.likelihood.place_knee(z)
        return self.likelihood.initialize(z)

    def allow_for_responses(self, count: Tensor) -> None:
        """Raises the knee. Far above it, a response would need a leap that the latents' prior forbids."""
        if self._learns_knee:
            rates = self.knee * nn.functional.softplus(self.bias)
            self.knee.add_(KNEE_SHARE * count / self.dt)
            self.bias.copy_(inverse_softplus(rates / self.knee))

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.bias, self.likelihood.offset, dtype=torch.float64), torch.ones_like(self.bias)


def _link(link: str | None, weight: Given, bias: Given) -> str:
    return link or ("softplus" if weight is None and bias is None else "exp")


class PoissonHead(_CountHead):
    """`count ~ Poisson(dt * rate)`, with `rate = exp(W y + b)` or `rate = knee * softplus(W y + b)`.

    Softplus is exponential at rates below the knee and linear above, which predicts real neurons better. The
    knee is set from the training data, at half the rate at which their typical spike is fired.
    If those are counts in other units, such as Hz, the head takes and predicts values in these units.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,); with the "exp" link, the log of a rate per second.
        link: "exp" or "softplus". By default "exp" where `weight` or `bias` is given, and else "softplus".
        screen_artefacts: treats artefacts as missing, and counts once the spikes that several units share.
        manifold: "flat", or "curved" to add a learned smooth function of `y` to each channel's `W y + b`.

    Attributes:
        knee: in spikes per second; 1 before a fit, with the "exp" link, and where `W` or `b` is fixed.
        overdispersion: None, unless the training data were bursts between zeros, with over three times a
            Poisson's variance. It then holds that factor (M,), which divides each channel's log likelihood;
            EM would otherwise follow every burst.

    Example:
        >>> model = fit(spikes, dt=0.02, head=PoissonHead(num_channels=12, latent_dim=2, link="exp"))
        >>> model.head.weight.shape
        torch.Size([12, 2])
    """

    overdispersion = _of_likelihood("overdispersion", "None, or the factor (M,) by which bursts are tempered.")

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Given = None,
        bias: Given = None,
        link: str | None = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        likelihood = Poisson(_link(link, weight, bias))
        super().__init__(likelihood, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "link": self.link}

    def _start_likelihood(self, z: Tensor) -> Tensor:
        if self.weight.requires_grad:
            self.likelihood.temper_bursts(z[:50_000], self.latent_dim)
        return super()._start_likelihood(z)


class NegativeBinomialHead(_CountHead):
    """Counts with the mean of `PoissonHead`, and the variance `mean + dispersion * mean^2`.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: see `PoissonHead`, as for the next four.
        bias: fixes `b`.
        link: "exp" or "softplus".
        screen_artefacts: whether to leave out artefacts and copies.
        manifold: "flat" or "curved".
        dispersion: fixes it, a positive number or (M,).

    Example:
        >>> model = fit(spikes, dt=0.02, head=NegativeBinomialHead(num_channels=12, latent_dim=2))
        >>> model.head.dispersion.shape
        torch.Size([12])
    """

    likelihood: NegativeBinomial

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Given = None,
        bias: Given = None,
        link: str | None = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
        dispersion: Given = None,
    ) -> None:
        likelihood = NegativeBinomial(num_channels, _link(link, weight, bias), dispersion)
        super().__init__(likelihood, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)

    def settings(self) -> dict[str, Any]:
        given = {} if isinstance(self.likelihood.log_dispersion, nn.Parameter) else {"dispersion": self.dispersion}
        return {**super().settings(), "link": self.link, **given}

    @property
    def dispersion(self) -> Tensor:
        """(M,); near 0 the counts are Poisson."""
        return self.likelihood.log_dispersion.exp()


class EventsHead(_CountHead):
    """For non-negative values in any units, such as deconvolved calcium. The arguments are as for `PoissonHead`.

    Attributes:
        size: (M,) what one transient adds to each cell: its noise's variance over its mean in the training data,
            or the other cells' median if it had no event there.

    Example:
        >>> model = fit(0.3 * spikes, dt=0.02, head=EventsHead(12, 2))
        >>> model.head.size.shape
        torch.Size([12])
    """

    size = _of_likelihood("size", "(M,) what one transient adds to each cell.")

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Given = None,
        bias: Given = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        super().__init__(Events("softplus"), num_channels, latent_dim, manifold, weight, bias, screen_artefacts)

    def calibrate(self, z: Tensor) -> None:
        """Training values set their cell's size, so only later ones can be artefacts."""
        super().calibrate(z)
        has_fired = self.size > 0
        # A silent cell borrows the others' units. It then gets a low rate with a band, as a silent unit does.
        for units in (self.scale, self.size) if has_fired.any() else ():
            units[~has_fired] = units[has_fired].median()
        if self.screen_artefacts:
            limit = (_MOST_EVENTS * self.size + self.center).maximum(2 * channel_range(z)[1].nan_to_num())
            self._set_limit(limit.where(self.size > 0, math.inf))

    def check_recorded(self, z: Tensor) -> None:
        was_sparse = self.limit.isfinite() & (self.center < self.scale)
        stays_high = channel_range(z)[0] > self.center + self.scale
        if len(z) >= _LEAST_BINS and (was_sparse & stays_high).float().mean() > 0.5:
            raise ValueError(
                "Most channels never come near 0, unlike the transients that the model was fitted to. If they are "
                "fluorescence, read them with deconvolve=True; otherwise give them in the units of the training data."
            )


HEADS: dict[str, Any] = {
    "gaussian": GaussianHead,
    "poisson": PoissonHead,
    "negative_binomial": NegativeBinomialHead,
    "events": EventsHead,
}


def head_name(head: Head) -> str | None:
    """Its key in `HEADS`; None for any other head."""
    return next((name for name, kind in HEADS.items() if isinstance(head, kind)), None)


@functools.cache
def _methods(kind: type) -> set[str]:
    """The names of a built-in head's methods and properties, apart from those of any module."""
    names = set(dir(kind)) - set(dir(nn.Module))
    return {name for name in names if isinstance(getattr(kind, name), FunctionType | property)}


def is_preset(head: Head) -> bool:
    """Whether it is one, or of a subclass that overrides none of its methods and so has the same law."""
    if (name := head_name(head)) is None:
        return False
    additions = [head, *set(type(head).__mro__) - set(HEADS[name].__mro__)]
    return all(_methods(HEADS[name]).isdisjoint(vars(addition)) for addition in additions)


def has_closed_forms(head: Head) -> TypeGuard[LikelihoodHead]:
    """Whether its formulas have a CPU kernel, and run on NumPy."""
    return is_preset(head) and getattr(head, "noise", None) != "full"
