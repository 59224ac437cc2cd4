"""A generalised linear model of each channel: `z_m ~ likelihood(w_m' y + b_m + f_m(y))`, where `f` is 0 if flat.

Each channel's loadings `(w, b)` have a Gaussian posterior (the Laplace approximation), under a Gaussian prior that the
channels share and that is learned by empirical Bayes (MacKay 1992). A fixed ridge would not do: the latents would grow
until it had no effect. Prior and posterior are in standardised units.
"""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn import Buffer
from torch.nn.functional import linear, pad
from torch.nn.init import eye_

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import send
from torch_hsde._utils.parameters import (
    Preconditioner,
    as_values,
    check_choice,
    invert,
    invert_free,
    register,
    set_if_learned,
)
from torch_hsde.heads.arrays import join_flat, outer, split_like, with_one
from torch_hsde.heads.base import Given, Head
from torch_hsde.heads.likelihoods.base import Formulas, Likelihood, predictor_unit
from torch_hsde.heads.readouts import Curve, Curved, Flat, Readout

_SIGNAL_MARGIN = 2.0  # a later response may be that much larger than any in training
# Until format version 3, a built-in head held these itself; now its likelihood does.
_OF_LIKELIHOOD = ("knee", "size", "overdispersion", "log_dispersion", "log_noise", "noise_root")


def affine_matrix(basis: Tensor, origin: Tensor) -> Tensor:
    """(D + 1, D + 1) float64, which takes `(y, 1)` to `(origin + basis y, 1)`."""
    matrix = torch.block_diag(basis.double(), basis.new_ones(()))
    matrix[:-1, -1] = origin
    return matrix


def _migrate(state: dict[str, Tensor], prefix: str) -> None:
    """Updates in place a built-in head's entries in a `state_dict` of format version 1 or 2.

    It is here, and not in `saving/migrations.py`, because a head's own `state_dict` loads without any model.
    """
    for name in _OF_LIKELIHOOD:
        if prefix + name in state:
            state[f"{prefix}likelihood.{name}"] = state.pop(prefix + name)
    # A Gaussian head marked exact copies of a channel by a `share` below 1. They have the same weights, up to a sign.
    is_copy = state.pop(f"{prefix}share", torch.ones(1)) < 1
    if is_copy.any():
        weights = (state[f"{prefix}weight"].double() / state[f"{prefix}scale"][:, None]).abs()
        are_alike = (torch.cdist(weights, weights) < 1e-3) & outer(is_copy)
        state[f"{prefix}witness"] = are_alike.fill_diagonal_(True).int().argmax(1)


class LikelihoodHead(Head):
    """A head for any `Likelihood`, whose predictor is `W y + b`.

    Args:
        likelihood: the head fits a copy, which is its `likelihood`.
        num_channels: M.
        latent_dim: D.
        manifold: "flat", or "curved" to add a learned smooth function of `y` to each channel's predictor.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,).
        screen_artefacts: whether artefacts are treated as missing, if the likelihood has `limits`, and copies of a
            channel count once.

    Attributes:
        row_covariance: (M, D + 1, D + 1) the posterior covariance of each channel's loadings; 0 before a fit.
        row_curvature: likewise, what the data alone say of them.
        imagined_spread: (D, D) the scatter of the prior's one pseudo-channel.

    Example:
        >>> class Exponential(Likelihood):
        ...     def log_prob(self, z, predictor):
        ...         return -predictor - z / predictor.exp()
        ...
        ...     def mean(self, predictor):
        ...         return predictor.exp()
        >>> head = LikelihoodHead(Exponential(), num_channels=12, latent_dim=2)
        >>> model = fit(signals.exp(), dt=0.02, head=head)
    """

    ascent_steps = 1
    latents_carry_means = False  # whether a given bias leaves the latents to account for the channels' means
    _is_built_in = False
    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        likelihood: Likelihood,
        num_channels: int,
        latent_dim: int,
        manifold: str = "flat",
        weight: Given = None,
        bias: Given = None,
        screen_artefacts: bool = True,
    ) -> None:
        super().__init__(num_channels, latent_dim)
        if not isinstance(likelihood, Likelihood):
            raise TypeError(f"likelihood must be an instance of a subclass of Likelihood, not {likelihood!r}.")
        check_choice("manifold", manifold, "flat", "curved")
        self.screen_artefacts = bool(screen_artefacts)
        shape = count, dim = self.num_channels, self.latent_dim
        size = dim + 1
        require_memory(8 * count * size**2, self.center.device, f"lower latent_dim ({dim})")
        given = as_values("weight", weight, shape, () if shape == (1, 1) else shape)
        register(self, "weight", given, torch.randn(shape) / size**0.5 if given is None else torch.zeros(shape))
        register(self, "bias", as_values("bias", bias, (), (count,)), torch.zeros(count))
        self.row_covariance = Buffer(torch.zeros(count, size, size))
        self.row_curvature = Buffer(torch.zeros(count, size, size))
        self.prior_mean = Buffer(torch.zeros(size))
        self.prior_precision = Buffer(torch.eye(size))
        self.imagined_spread = Buffer(torch.eye(dim) / size)
        if self._is_built_in:  # saved optimisers rely on this order of the parameters
            self.register_module("likelihood", None)
        else:
            self.predictor_offset, self.predictor_unit = Buffer(torch.zeros(count)), Buffer(torch.ones(count))
        self.curve = Curve(count, dim) if manifold == "curved" else None
        self.likelihood = copy.deepcopy(likelihood)
        self.likelihood.build(count)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if self._is_built_in:
            _migrate(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @property
    def takes_counts(self) -> bool:  # type: ignore[override]
        return self.likelihood.takes_counts

    @property
    def manifold(self) -> str:
        return "flat" if self.curve is None else "curved"

    @property
    def is_curved(self) -> bool:  # type: ignore[override]
        return self.curve is not None

    def settings(self) -> dict[str, Any]:
        given = {name: value for name, value in self.named_buffers() if name in ("weight", "bias")}
        return {**super().settings(), **given, "manifold": self.manifold, "screen_artefacts": self.screen_artefacts}

    @property
    def row_size(self) -> int:
        if self.curve:
            return self.latent_dim * max(self.curve.weight.shape) // 2
        return max(self.num_channels, self.latent_dim**2 // 2)

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        """The offset and the scale (M,) that standardise `W y + b`."""
        return self.predictor_offset, self.predictor_unit

    def calibrate(self, z: Tensor) -> None:
        if self.screen_artefacts and (limits := self.likelihood.limits(z)):
            self.center.copy_(limits[0])
            self._set_limit(limits[1])
            z = self.screen(z)
        self._set_scales(z, *self.likelihood.scales(z))
        set_if_learned(self.bias, self._start_likelihood(z))

    def _start_likelihood(self, z: Tensor) -> Tensor:
        """Returns the channels' typical predictors (M,), and notes their units and values that are allowed."""
        predictor = self.likelihood.initialize(z)
        self._note_fill_values(z)
        self.predictor_offset.copy_(predictor)
        self.predictor_unit.copy_(predictor_unit(self.likelihood.mean, self.predictor_offset, self.scale))
        return predictor

    def _set_limit(self, reach: Tensor) -> None:
        """To `reach`, () or (M,), or further where training has confirmed larger responses."""
        if self.signal_range is not None:
            reach = reach.maximum(_SIGNAL_MARGIN * (self.signal_range - self.center).abs().amax(0))
        self.limit.copy_(reach)

    def loadings(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """(M, D + 1) the standardised loadings."""
        offset, unit = self.predictor_units()
        bias = self.bias.to(dtype) - offset.to(dtype)
        return torch.column_stack([self.weight.to(dtype), bias]) / unit.to(dtype)[:, None]

    def set_loadings(self, loadings: Tensor) -> None:
        """Sets what is learned of the standardised `loadings` (M, D + 1)."""
        offset, unit = self.predictor_units()
        set_if_learned(self.weight, loadings[:, :-1] * unit[:, None])
        set_if_learned(self.bias, loadings[:, -1] * unit + offset)

    def readout(self, dtype: torch.dtype, change: Tensor | None = None) -> Readout:
        """The standardised predictors as a function of `y`, or of latents that an `affine_matrix` takes to `y`."""
        loadings, covariance = self.loadings(dtype), self.row_covariance.to(dtype)
        if change is not None:
            change = change.to(dtype)
            loadings, covariance = loadings @ change, change.T @ covariance @ change
        flat = Flat.of(loadings, covariance)
        if self.curve is None:
            return flat
        rbfs = self.curve.rbfs(dtype)
        return Curved(flat, rbfs if change is None else rbfs.through(change), self.curve.weight.to(dtype))

    def formulas(self, dtype: torch.dtype, change: Tensor | None = None) -> Formulas:
        """The `readout`, joined to the likelihood."""
        return self.likelihood.formulas(self, self.readout(dtype, change), dtype)

    def compute_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """What the head computes in, for beliefs in `dtype`."""
        return self.likelihood.dtype or dtype

    def _ask(self, method: str, z: Tensor, mean: Tensor, covariance: Tensor, **options: bool) -> Any:
        """That method of the `formulas`, in the dtype that the head computes in."""
        dtype = self.compute_dtype(mean.dtype)
        return getattr(self.formulas(dtype), method)(z.to(dtype), mean.to(dtype), covariance.to(dtype), **options)

    def predictor(self, y: Tensor) -> Tensor:
        """(..., M) at `y` (..., D), not standardised. The bootstrap filter asks in every step, so it is direct."""
        flat = linear(y, self.weight.to(y.dtype), self.bias.to(y.dtype))
        if self.curve is None:
            return flat
        weight = self.curve.weight * self.predictor_units()[1][:, None]
        return flat + linear(self.curve.rbfs(y.dtype).at(y), weight.to(y.dtype))

    def mean(self, y: Tensor) -> Tensor:
        return self.likelihood.mean(self.predictor(y))

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        return self.likelihood.log_prob(z, self.predictor(y)).to(y)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        y = y.to(self.compute_dtype(y.dtype))
        if self.redundancy is not None and len(self.redundancy) > 1:
            return super().log_likelihood(z, y)
        predictor = self.predictor(y)
        return self.weighed(self.likelihood.log_likelihood(z.to(predictor), predictor, self._fill_values))

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.likelihood.sample(self.predictor(y), generator)

    def check(self, z: Tensor) -> None:
        self.likelihood.check(z)

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        return self._ask("objective", z, mean, covariance)

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        return self._ask("objective", z, mean, covariance, whole=True)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        formulas = self.formulas(mean.dtype)
        return formulas.expected(*formulas.readout.read(mean, covariance, not formulas.is_quadratic)[:2])

    def pseudo_obs(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return self._ask("pseudo_obs", z, mean, covariance)

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        return self.formulas(shift.dtype).distance(z, mean, shift, widening)

    def mean_slopes(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Float64, under one belief: the predictors' slopes on `y` (M, D), and the expected values' on those (M, 1)."""
        formulas = self.formulas(torch.float64)
        reading = formulas.readout.read(mean[None].double(), covariance[None].double())
        growth = formulas.size * formulas.moments(reading.mean, reading.variance)[1]
        return reading.slopes.reshape(self.latent_dim, -1).T, growth.reshape(-1, 1)

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        if not (self.is_curved or self.is_conjugate):  # cubature's few points would lie off a curved manifold
            return super().sensitivity(mean, covariance)
        slopes, growth = self.mean_slopes(mean, covariance)
        return slopes * growth / self.scale[:, None]

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """(M (D + 1)^2 + k,) the information on each channel's loadings, and then on the likelihood's parameters."""
        curvature, on_noise = self._ask("curvatures", z, mean, covariance)
        moments = outer(with_one(mean.to(curvature))) + pad(covariance, (0, 1, 0, 1)).to(curvature)
        return torch.cat([(curvature.T @ moments.flatten(1)).flatten(), on_noise])

    def log_prior(self) -> Tensor:
        offset = self.loadings() - self.prior_mean
        return -0.5 * (offset @ self.prior_precision.double() * offset).sum() + self.likelihood.log_prior()

    def anchor_prior(self) -> None:
        """Gives the pseudo-channel of `_learn_prior` the present size of the weights."""
        squares = self.loadings().square() + diagonal(self.row_covariance)
        eye_(self.imagined_spread).mul_(squares[:, :-1].mean().clamp(min=1e-12))

    def _learn_prior(self) -> None:
        """Empirical Bayes, with one pseudo-channel that keeps the covariance from collapsing.

        That channel keeps its size, so it also stops the weights and the latents from trading scale for ever.
        """
        loadings, count = self.loadings(), self.num_channels
        center = loadings.sum(0) / send(torch.tensor([count + 1] * self.latent_dim + [count]), loadings)
        offsets = loadings - center
        scatter = offsets.T @ offsets + self.row_covariance.double().sum(0)
        of_weights = scatter[:-1, :-1] + outer(center[:-1]) + self.imagined_spread
        precision = (count + 1) * invert(torch.block_diag(of_weights, scatter[-1, -1] + 1))
        self.prior_mean.copy_(center)
        # With `W` given, the latents' origin is the user's, and the biases need not resemble each other at all.
        self.prior_precision.copy_(precision if self.weight.requires_grad else 1e-6 * torch.eye(len(center)))

    def free_entries(self) -> Tensor:
        """(D + 1,) bool, which of a channel's loadings are learned."""
        return torch.tensor([self.weight.requires_grad] * self.latent_dim + [self.bias.requires_grad])

    def fitted_apart(self) -> set[str]:
        is_bent = self.curve and self.curve.is_active and self.curve.weight.requires_grad
        return {"curve.weight", "weight", "bias"} if is_bent else {"curve.weight"}

    def begin_ascent(self, curvature: Tensor, damping: float) -> Preconditioner:
        on_loadings, on_noise = curvature.tensor_split([self.row_curvature.numel()])
        information = self.row_curvature.double().lerp(on_loadings.view_as(self.row_curvature), damping)
        free = self.free_entries()
        if free.any():
            self._learn_prior()
            self.row_curvature.copy_(information)
        covariance = invert_free(information + self.prior_precision, send(free, curvature.device))
        if self.weight.requires_grad:
            self.row_covariance.copy_(covariance)
        unit = self.predictor_units()[1].double()

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            by_weight = gradients.pop("weight", unit.new_zeros(self.weight.shape))
            by_loadings = torch.column_stack([by_weight, gradients.pop("bias", 0 * unit)])
            step = (covariance @ by_loadings[..., None])[..., 0] * unit[:, None] ** 2
            steps = {"weight": step[:, :-1], "bias": step[:, -1]}
            if gradients:  # those that are left are the likelihood's
                step = self.likelihood.preconditioner(on_noise, join_flat(gradients.values()))
                steps.update(zip(gradients, split_like(step, gradients.values()), strict=True))
            return steps

        return precondition

    def change_coordinates(self, basis: Tensor, origin: Tensor) -> None:
        """Re-expresses the head for new latents `y_new`, where `y = origin + basis y_new`; float64."""
        change = affine_matrix(basis, origin)
        inverse = change.inverse()
        self.set_loadings(self.loadings() @ change)
        self.row_covariance.copy_(change.T @ self.row_covariance.double() @ change)
        self.row_curvature.copy_(inverse @ self.row_curvature.double() @ inverse.T)
        self.imagined_spread.copy_(basis.T @ self.imagined_spread.double() @ basis)
        if self.curve:
            self.curve.set_rbfs(self.curve.rbfs(torch.float64).through(change))
