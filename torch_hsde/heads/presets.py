"""The built-in heads: a `LikelihoodHead` with each built-in likelihood."""

import functools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_hsde._utils.parameters import as_values
from torch_hsde.heads.base import Head, channel_moments, channel_range
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import Likelihood
from torch_hsde.heads.likelihoods.counts import KNEE_SHARE, inverse_softplus
from torch_hsde.heads.likelihoods.gaussian import Gaussian
from torch_hsde.heads.likelihoods.negative_binomial import NegativeBinomial
from torch_hsde.heads.likelihoods.poisson import Poisson
from torch_hsde.heads.likelihoods.scaled import Events, ScaledCounts

_ROUNDING = 1e-6  # a few units in the last place of float32
_MOST_ROUNDING = 1e-4  # of a given bias; one that float32 changes by more is in raw units
_MOST_EVENTS = 30.0  # of one cell in one bin
_LEAST_BINS = 100  # in which a cell must fall silent once


class NeedsFloat64Error(ValueError):
    """The data's offsets are too large for the model's dtype."""


class _Preset(LikelihoodHead):
    """Holds its likelihood's parameters and settings itself, as in `head.log_noise`, which saved files rely on."""

    _KIND: ClassVar[type[Likelihood]]

    def _adopt(self, likelihood: Likelihood) -> None:
        self._parameters.update(likelihood._parameters)
        self._buffers.update(likelihood._buffers)
        vars(self).update({name: value for name, value in vars(likelihood).items() if name not in vars(self)})

    @property
    def likelihood(self) -> Any:  # type: ignore[override]
        """A view of this head's own attributes, so the two can never disagree."""
        view = self._KIND.__new__(self._KIND)
        object.__setattr__(view, "__dict__", vars(self))
        size = self._buffers.get("spike_unit")
        return view if size is None else ScaledCounts(view, size)  # type: ignore[arg-type]

    def _note_predictor(self, z: Tensor, predictor: Tensor) -> None:
        """Built-in likelihoods know their units, and have their own way around missing values."""


class GaussianHead(_Preset):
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

    _KIND = Gaussian

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        noise_variance: Any = None,
        noise: str = "diagonal",
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        super().__init__(None, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)
        self._adopt(Gaussian(self.num_channels, noise_variance, noise))
        exact_bias = as_values("bias", bias, (), (self.num_channels,))
        if exact_bias is not None and ((self.bias.double() - exact_bias).abs() > _MOST_ROUNDING).any():
            self.double().bias.copy_(exact_bias)

    def settings(self) -> dict[str, Any]:
        given = {"noise_variance": self.noise_variance} if self.noise_is_given else {}
        return {**super().settings(), **given, "noise": self.noise}

    @property
    def noise_variance(self) -> Tensor:
        """`R` in float64: (M, M) if it is full, and otherwise its diagonal (M,)."""
        return self.likelihood.noise_variance

    @property
    def is_conjugate(self) -> bool:  # type: ignore[override]
        return self.curve is None

    @property
    def latents_carry_means(self) -> bool:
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
            self.limit.copy_(torch.where(deviation > 0, self.limit, _ROUNDING * center.abs()))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: object) -> None:
        """Files before version 3 mark exact copies by a `share` below 1. Copies have the same weights, up to a sign."""
        share = state_dict.pop(prefix + "share", None)
        if share is not None and (share < 1).any():
            weights = (state_dict[prefix + "weight"].double() / state_dict[prefix + "scale"][:, None]).abs()
            are_copies = (torch.cdist(weights, weights) < 1e-3) & (share < 1) & (share < 1)[:, None]
            state_dict[prefix + "witness"] = are_copies.fill_diagonal_(True).int().argmax(1)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return self.center, self.scale

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        if self.curve is None:
            return self.mean(mean)
        return self.center + self.scale * self.readout(mean.dtype).read(mean, covariance, variance=False).mean

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.loadings(torch.float64)[:, :-1] if self.curve is None else super().sensitivity(mean, covariance)


class _CountHead(_Preset):
    link: str
    knee: Tensor

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "link": self.link}

    def calibrate(self, z: Tensor) -> None:
        self.learns_loadings, self.learns_bias = self.weight.requires_grad, self.bias.requires_grad
        super().calibrate(z)

    def allow_for_responses(self, count: Tensor) -> None:
        """Raises the knee. Far above it, a response would need a leap that the latents' prior forbids."""
        if self.link == "softplus" and self.weight.requires_grad and self.bias.requires_grad:
            rates = self.knee * nn.functional.softplus(self.bias)
            self.knee.add_(KNEE_SHARE * count / self.dt)
            self.bias.copy_(inverse_softplus(rates / self.knee))

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.bias, self.likelihood.offset, dtype=torch.float64), torch.ones_like(self.bias)


def _link(link: str | None, weight: Any, bias: Any) -> str:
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

    _KIND = Poisson

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        link: str | None = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        super().__init__(None, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)
        self._adopt(Poisson(_link(link, weight, bias)))

    @property
    def overdispersion(self) -> Tensor | None:
        return self._buffers.get("overdispersion")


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

    _KIND = NegativeBinomial
    log_dispersion: Tensor

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        link: str | None = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
        dispersion: Any = None,
    ) -> None:
        super().__init__(None, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)
        self._adopt(NegativeBinomial(self.num_channels, _link(link, weight, bias), dispersion))

    def settings(self) -> dict[str, Any]:
        given = {} if isinstance(self.log_dispersion, nn.Parameter) else {"dispersion": self.dispersion}
        return {**super().settings(), **given}

    @property
    def dispersion(self) -> Tensor:
        """(M,); near 0 the counts are Poisson."""
        return self.log_dispersion.exp()


class EventsHead(_CountHead):
    """For non-negative values in any units, such as deconvolved calcium. The arguments are as for `PoissonHead`.

    Attributes:
        size: (M,) what one event adds to each cell: its noise's variance over its mean in the training data,
            or the other cells' median if it had no event there.

    Example:
        >>> model = fit(0.3 * spikes, dt=0.02, head=EventsHead(12, 2))
        >>> model.head.size.shape
        torch.Size([12])
    """

    _KIND = Events
    size: Tensor

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        screen_artefacts: bool = True,
        manifold: str = "flat",
    ) -> None:
        super().__init__(None, num_channels, latent_dim, manifold, weight, bias, screen_artefacts)
        self._adopt(Events(self.num_channels))

    def calibrate(self, z: Tensor) -> None:
        """Training values set their cell's size, so only later ones can be artefacts."""
        super().calibrate(z)
        if (has_fired := self.size > 0).any():
            # A silent cell borrows the others' units. It then gets a low rate with a band, as a silent unit does.
            self.scale.copy_(self.scale.where(has_fired, self.scale[has_fired].median()))
            self.size.copy_(self.size.where(has_fired, self.size[has_fired].median()))
        if self.screen_artefacts:
            limit = (_MOST_EVENTS * self.size + self.center).maximum(2 * channel_range(z)[1].nan_to_num())
            self._set_limit(limit.where(self.size > 0, math.inf))

    def check_recorded(self, z: Tensor) -> None:
        was_sparse = self.limit.isfinite() & (self.center < self.scale)
        stays_high = channel_range(z)[0] > self.center + self.scale
        if len(z) >= _LEAST_BINS and (was_sparse & stays_high).float().mean() > 0.5:
            raise ValueError(
                "Most channels never come near 0, unlike the events that the model was fitted to. If they are "
                "fluorescence, read them with deconvolve=True; otherwise give them in the units of the training data."
            )

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "link"}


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
def _methods(kind: type) -> frozenset[str]:
    """The names of a built-in head's methods and properties, apart from those of any module."""
    own = (vars(base).items() for base in kind.__mro__ if issubclass(base, Head))
    names = {name for items in own for name, value in items if callable(value) or isinstance(value, property)}
    return frozenset(names - set(dir(nn.Module)))


def is_preset(head: Head) -> bool:
    """Whether it is one, or of a subclass that overrides none of its methods and so has the same law."""
    if (name := head_name(head)) is None:
        return False
    additions = [head, *(base for base in type(head).__mro__ if base not in HEADS[name].__mro__)]
    return all(_methods(HEADS[name]).isdisjoint(vars(addition)) for addition in additions)


def has_closed_forms(head: Head) -> bool:
    """Whether its formulas have a CPU kernel, and run on NumPy."""
    return is_preset(head) and getattr(head, "noise", None) != "full"
