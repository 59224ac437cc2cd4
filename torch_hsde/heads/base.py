"""`Head`, the observation model `p(z | y)`, and the statistics of each channel from which a head starts.

All that inference needs follows from `log_prob` and `mean`. Expectations under a Gaussian belief use the 2D points of
the spherical cubature rule (Arasaratnam and Haykin 2009): `E f(y) = mean of f(m +- sqrt(D) L e_i)`, with
`L L' = covariance`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.linalg import diagonal
from torch.nn import Buffer

from torch_hsde._utils.memory import require_tractable
from torch_hsde._utils.parallel import join_rows, map_rows, sum_rows
from torch_hsde._utils.parameters import Preconditioner, check_count, require_no_rounding
from torch_hsde._utils.warning import warn

Given: TypeAlias = ArrayLike | None  # a value that stays fixed, or None to learn it

_MOST_MATRICES = 16_384  # in one call; cuSOLVER is reported to fail on twice as many
_SORTED_ROWS = 20_000


class ObservationModule(nn.Module):
    """What a head and a likelihood share: the model's step `dt`, and buffers that are None unless data need them."""

    _OPTIONAL_BUFFERS: tuple[str, ...] = ()
    dt = 1.0
    takes_counts = False

    def __init__(self) -> None:
        super().__init__()
        for name in self._OPTIONAL_BUFFERS:
            self.register_buffer(name, None)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        for module in self.modules() if name == "dt" else ():
            if isinstance(module, ObservationModule):
                vars(module)["dt"] = value

    def _set_optional(self, name: str, value: Tensor | None) -> None:
        """To a copy of `value`, on this module's device, and unless it is integer in this module's dtype."""
        if value is not None:
            like = next(self.buffers())
            value = value.to(like if value.is_floating_point() else like.device, copy=True)
        setattr(self, name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        require_no_rounding(self, state_dict, prefix, arguments[0])
        for name in self._OPTIONAL_BUFFERS:
            self._set_optional(name, state_dict.get(prefix + name))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class Head(ObservationModule):
    """The law of the observations given the latent `y`. A subclass needs only `log_prob` and `mean`.

    The other methods work on N rows, one for each time step: observations `z` (N, M) with NaN where missing,
    and a Gaussian belief about `y` with `mean` (N, D) and `covariance` (N, D, D). By default they use autograd and
    cubature, so `log_prob` must be deterministic. Files hold no code, so `load` needs a new instance as its `head`.

    Attributes:
        dt: the step in seconds, set by the model.
        is_conjugate: whether `pseudo_obs` is the same at every belief, so that it needs no iteration.
        is_curved: whether it linearises a curve. CVI then takes shorter steps, and begins from a belief
            as wide as the training latents: at the centre of a ring, the curve's slopes would say nothing.
        ascent_steps: the most L-BFGS steps in one M-step.
        takes_counts: whether fractional data are refused, except from a network in front of an encoder.

    Example:
        >>> class Wave(Head):
        ...     def mean(self, y):
        ...         return y.sum(-1, keepdim=True).sin().expand(*y.shape[:-1], self.num_channels)
        ...
        ...     def log_prob(self, z, y):
        ...         return -0.5 * (z - self.mean(y)).square()
        >>> HSDE(Wave(num_channels=12, latent_dim=1), dt=0.02)(signals[:1]).mean.shape
        torch.Size([1, 30, 1])
    """

    _OPTIONAL_BUFFERS: tuple[str, ...] = ("_fill_values", "redundancy", "signal_range", "witness")
    _fill_values: Tensor | None  # see `observed_log_prob`
    redundancy: Tensor | None  # (M,) divides the log likelihoods; see `learning.lasting_noise`
    signal_range: Tensor | None  # this and the next are explained in `groups.py`
    witness: Tensor | None
    is_conjugate = is_curved = False
    needs_a_channel_a_latent = True
    ascent_steps = 10

    def __init__(self, num_channels: int, latent_dim: int) -> None:
        super().__init__()
        self.num_channels = check_count("num_channels", num_channels)
        self.latent_dim = check_count("latent_dim", latent_dim)
        if latent_dim > num_channels and self.needs_a_channel_a_latent:
            raise ValueError(
                f"latent_dim ({latent_dim}) is above the number of channels ({num_channels}); "
                f"use latent_dim={num_channels} or less."
            )
        require_tractable(self.latent_dim)
        self.center = Buffer(torch.zeros(num_channels))
        self.scale = Buffer(torch.ones(num_channels))
        self.limit = Buffer(self.scale * math.inf)  # on |z - center|, for artefacts
        self.total_variance = Buffer(self.scale.sum())  # of the standardised data

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        """Each channel's log probability (..., M) of `z` (..., M), which holds no NaN, given `y` (..., D)."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(z, y).")

    def mean(self, y: Tensor) -> Tensor:
        """The expected observation (..., M) given `y` (..., D)."""
        raise NotImplementedError(f"{type(self).__name__} must define mean(y).")

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Observations (..., M) given `y` (..., D). Only `HSDE.sample` needs it."""
        raise NotImplementedError(f"To simulate, {type(self).__name__} must define sample(y, generator).")

    def check(self, z: Tensor) -> None:
        """Raises a ValueError if `z` (N, M) holds values that this head cannot produce."""

    def check_recorded(self, z: Tensor) -> None:
        """Likewise, for what only a recording must satisfy, and the output of a network need not."""

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, for saving."""
        return {"num_channels": self.num_channels, "latent_dim": self.latent_dim}

    @property
    def row_size(self) -> int:
        """Roughly the size of the largest tensor that one row gives rise to."""
        return 2 * self.latent_dim * self.num_channels

    def calibrate(self, z: Tensor) -> None:
        """Notes each channel's level and spread in the training data `z` (N, M)."""
        self._set_scales(z, *channel_moments(z))
        self._note_fill_values(z)

    def allow_for_responses(self, count: Tensor) -> None:
        """After `calibrate`: brief responses, which it did not see, add `count` to the count near a typical spike."""

    def _note_fill_values(self, z: Tensor) -> None:
        medians, is_seen = channel_quantiles(z, 0.5)[0], channel_counts(_thin(z)) > 0
        self._set_optional("_fill_values", medians.where(is_seen, medians[is_seen.int().argmax()]))

    def _set_scales(self, z: Tensor, center: Tensor, scale: Tensor) -> None:
        self.center.copy_(center)
        self.scale.copy_(scale.where(scale > 0, center.abs().where(center != 0, 1.0)))
        self.total_variance.copy_((channel_moments(z)[1] / self.scale).square().sum().clamp(min=1e-12))

    def standardize(self, z: Tensor) -> Tensor:
        """`z` (N, M) with each channel centred and near unit variance."""
        return (z - self.center) / self.scale

    def beyond_limits(self, z: Tensor) -> Tensor:
        """(M,) bool, the channels in which `screen` would remove a value of `z` (N, M)."""
        return ((channel_range(z) - self.center).abs() > self.limit).any(0)

    def screen(self, z: Tensor) -> Tensor:
        """`z` (N, M) with NaN for each value that is an artefact by its size alone; see `inference.artefacts`."""
        if not self.beyond_limits(z).any():
            return z

        def screened(piece: Tensor) -> list[Tensor]:
            return [piece.masked_fill((piece - self.center).abs() > self.limit, math.nan)]

        return join_rows(screened, z, row_size=self.num_channels)[0]

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        """The log probability (N, P) of the observed entries of `z` (N, M), for P latents each (N, P, D)."""
        return self.weighed(observed_log_prob(self.log_prob, z[:, None], y, self._fill_values)).sum(-1)

    def weighed(self, terms: Tensor) -> Tensor:
        """Each channel's `terms` (..., M) of the log likelihood, over any `redundancy` of its noise."""
        return terms if self.redundancy is None else terms / self.redundancy.to(terms)

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """(N,) `E[log p(z | y)]` of the observed entries."""
        return self.log_likelihood(z, cubature_points(mean, covariance)).mean(-1)

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """(N,) `expected_log_prob`, up to terms that depend on `z` alone."""
        return self.expected_log_prob(z, mean, covariance)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """(N, M) `E[z]`."""
        return self.mean(cubature_points(mean, covariance)).mean(-2)

    def pseudo_obs(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian that best stands in for each row's likelihood near the belief.

        Returns:
            Its precision `J` (N, D, D), and its log's gradient at `mean`, `h - J mean` (N, D). They are
            `-2 dE/dV` and `dE/dm` for `E = expected_log_prob`.
        """
        with with_autograd() as differentiable:
            z, mean, covariance = z.clone(), mean.clone().requires_grad_(), covariance.clone().requires_grad_()
            value = self.expected_log_prob(z, mean, covariance).sum()
            gradient, slope = torch.autograd.grad(value, (mean, covariance), create_graph=differentiable)
        precision = -(slope + slope.mT)
        # A likelihood that is not log-concave has directions of negative curvature, which no Gaussian can hold.
        pieces = precision.nan_to_num().split(_MOST_MATRICES)
        lowest = torch.cat([torch.linalg.eigvalsh(piece)[:, 0] for piece in pieces]).clamp(max=0)
        return precision - 1.1 * lowest[:, None].expand_as(gradient).diag_embed(), gradient

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor | None:
        """(N,) how far a belief moves when its `mean` gains `shift` and its covariance `widening`.

        A pseudo-observation can be trusted up to a distance of about 1. None leaves the measure to the engine.
        """

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """(M, D) the standardised channels' slopes on `y`, over latents of `mean` (D,), `covariance` (D, D)."""
        points = cubature_points(mean[None], covariance[None])[0]
        change = self.standardize(self.mean(points))
        return torch.linalg.lstsq((points - mean).double(), change.double()).solution.T

    def log_prior(self) -> Tensor:
        """The log prior of the head's parameters."""
        return self.center.new_zeros(())

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """Whatever `begin_ascent` needs of these rows; it is summed over rows."""
        return mean.new_zeros(1)

    def fitted_apart(self) -> set[str]:
        """The names of parameters that the M-step's ascent must leave alone."""
        return set()

    def begin_ascent(self, curvature: Tensor, damping: float) -> Preconditioner | None:
        """Updates the head's prior and uncertainty before an M-step, and returns its preconditioner, if any."""


def working_dtype(tensor: Tensor) -> torch.dtype:
    """Half precision is too coarse for a Kalman filter."""
    return torch.promote_types(tensor.dtype, torch.float32)


def cubature_points(mean: Tensor, covariance: Tensor) -> Tensor:
    """Equally weighted points (N, 2D, D) that match Gaussians (N, D), (N, D, D) up to the third moment."""
    jitter = (100 * torch.finfo(mean.dtype).eps * diagonal(covariance) + 1e-30).diag_embed()
    offsets = math.sqrt(mean.shape[-1]) * torch.linalg.cholesky_ex(covariance + jitter).L.mT
    return mean[:, None] + torch.cat([offsets, -offsets], 1)


@contextmanager
def with_autograd() -> Iterator[bool]:
    """Records gradients in any mode, and yields whether the caller did. Tensors from inference mode must be cloned."""
    was_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        yield was_enabled


def warn_of_artefacts(which: str) -> None:
    """The one notice that the user's data were changed."""
    warn(f"Artefacts are treated as missing: {which}.")


def observed_log_prob(
    log_prob: Callable[[Tensor, Tensor], Tensor], z: Tensor, given: Tensor, fill_values: Tensor | None
) -> Tensor:
    """(..., M) `log_prob(z, given)` of `z` (..., M), and 0 where that is NaN.

    A missing entry borrows its channel's `fill_values` (M,), which are in the support: a masked NaN spoils gradients.
    """
    seen = ~z.isnan()
    is_whole = not z.numel() or (z.is_cpu and seen.all())
    if not is_whole:
        if fill_values is None:  # a guess: where some values are 0 or 1, every common law allows 1
            values = z.detach().nan_to_num(-math.inf)
            fill_values = torch.where(((values == 0) | (values == 1)).any() | ~seen.any(), 1.0, values.max())
        z = z.where(seen, fill_values)
    filled = z.to(given).expand(*given.shape[:-1], -1)
    terms = log_prob(filled, given)
    if terms.shape != filled.shape:
        raise ValueError(
            f"{log_prob.__qualname__} returned the shape {tuple(terms.shape)}; it must return one value for each "
            f"channel, {tuple(filled.shape)}, so that missing ones can be left out."
        )
    return terms if is_whole else terms.where(seen, 0.0)


def channel_range(z: Tensor) -> Tensor:
    """(2, M) the least and the greatest observed entry of `z` (N, M); NaN without any."""

    def extremes(piece: Tensor) -> Tensor:
        return torch.stack([signed.nan_to_num(-math.inf, math.inf, -math.inf).amax(0) for signed in (-piece, piece)])

    if not len(z):
        return z.new_full((2, z.shape[1]), math.nan)
    negated, greatest = torch.stack(map_rows(extremes, z.detach(), row_size=z.shape[1])).amax(0)
    return torch.stack([-negated, greatest]).masked_fill(-negated > greatest, math.nan)


def channel_counts(z: Tensor) -> Tensor:
    """(M,) float64, the observed entries of `z` (N, M)."""
    return sum_rows(lambda piece: (piece * 0 + 1).nansum(0), z, row_size=z.shape[1])


def channel_moments(z: Tensor) -> tuple[Tensor, Tensor]:
    """Float64 mean and standard deviation (M,) of the observed entries of `z` (N, M); 0 without any."""
    count, size = channel_counts(z).clamp(min=1), 2 * z.shape[1]
    mean = sum_rows(lambda piece: piece.double().nansum(0), z, row_size=size) / count
    deviation = (sum_rows(lambda piece: (piece.double() - mean).square().nansum(0), z, row_size=size) / count).sqrt()
    return mean, deviation * (deviation > 1e-13 * mean.abs())


def channel_quantiles(z: Tensor, *levels: float) -> Tensor:
    """Float64 quantiles (levels, M) of `z` (N, M), from at most about 20,000 rows; 0 without any.

    Among 20 values or more, a quantile is never the most extreme one, which may be an artefact.
    """
    thinned = _thin(z)
    count = channel_counts(thinned)[:, None]
    margin = torch.where(count >= 20, 1 / (count - 1), 0.0)
    ranks = (count.new_tensor(levels).clamp(margin, 1 - margin) * (count - 1)).round().long().clamp(min=0)
    pieces = map_rows(lambda series, at: series.sort(1).values.gather(1, at), thinned.T, ranks, row_size=len(thinned))
    return torch.cat(pieces).T.double().nan_to_num()  # NaN sorts last


def _thin(z: Tensor) -> Tensor:
    return z[:: max(1, len(z) // _SORTED_ROWS)]
