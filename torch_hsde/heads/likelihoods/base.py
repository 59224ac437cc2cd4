"""`Likelihood`, and the formulas that follow from its `log_prob` and `mean` by quadrature and autograd.

Averages over a Gaussian predictor by Gauss-Hermite quadrature: `E f = sum_i w_i f(mean + node_i deviation)`.

The predictors' `mean` and `variance` are (N, M).

A readout and a likelihood at their present parameters, joined by the chain rule.

With the predictor `eta_m(y)`, its mean slope `w_m`, and the expected log likelihood's slope `g_m` and curvature `-c_m`
in it, a bin's Gaussian pseudo-observation has the precision `sum_m c_m w_m w_m'` and the gradient `sum_m g_m w_m`.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_hsde._utils.parameters import Preconditioner
from torch_hsde.heads.arrays import Array, clip, library, split_missing
from torch_hsde.heads.base import channel_counts, channel_moments, observed_log_prob

LOWEST, HIGHEST = -40.0, 25.0  # on what is exponentiated, so that float32 neither overflows nor reaches 0
LEAST_VARIANCE = 1e-5  # of a predictor, so that differences between nodes keep some digits
FITTING_NODES, PREDICTING_NODES = 3, 9


@functools.cache
def normal_quadrature(count: int) -> list[tuple[float, float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def _at_nodes(
    function: Callable[[Array], Array], mean: Array, deviation: Array, count: int
) -> list[tuple[float, float, Array]]:
    """Each Gauss-Hermite node, its weight, and `function` of the predictor there."""
    return [
        (node, weight, function(clip(mean + node * deviation if node else mean, LOWEST)))
        for node, weight in normal_quadrature(count)
    ]


def _deviation(variance: Array) -> Array:
    return library(variance).sqrt(clip(variance, LEAST_VARIANCE))


def _combine(terms: list[tuple[float, Array]]) -> Array:
    """The sum of each factor times its array."""
    first, *rest = (factor * value for factor, value in terms if factor)
    return sum(rest, first)


def expectation(function: Callable[[Array], Array], mean: Array, variance: Array, count: int = FITTING_NODES) -> Array:
    """The mean of `function` over predictors with that `mean` and `variance` (N, M)."""
    return _combine([term[1:] for term in _at_nodes(function, mean, _deviation(variance), count)])


def expected_derivatives(
    slope: Callable[[Array], Array], mean: Array, variance: Array, count: int = FITTING_NODES
) -> tuple[Array, Array]:
    """The mean of a log likelihood's `slope`, and of minus its curvature, which is kept from being negative."""
    deviation = _deviation(variance)
    terms = _at_nodes(slope, mean, deviation, count)
    # The secant is the quadrature's own derivative by the variance. Second derivatives at the nodes would miss
    # a bend that lies between them.
    curvature = _combine([(-node * weight, value) for node, weight, value in terms]) / deviation
    return _combine([term[1:] for term in terms]), clip(curvature, 0.0)


@dataclass
class Formulas:
    """A subclass adds a likelihood's constants, and what is not implemented here; the last two only if built in.

    Observations `z` are (N, M), with NaN where missing. The standardised predictors' `mean` and `variance` are (N, M),
    and a belief about `y` is (N, D) and (N, D, D). Methods that say `Array` also run on NumPy, for a stream.

    Attributes:
        readout: a `Flat` or a `Curved`.
        is_quadratic: whether the log likelihood is so in the predictor; its derivatives then need no variance.
    """

    readout: Any
    is_quadratic: ClassVar[bool] = False

    def converted(self, convert: Callable[[Any], Any]) -> Self:
        return replace(self, **{name: convert(value) for name, value in vars(self).items()})

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """(N,) the expected log likelihood, without its `constant`."""
        raise NotImplementedError

    def constant(self, z: Tensor) -> Tensor | float:
        """(N,) the terms that depend on `z` alone, and that an M-step need not compute."""
        return 0.0

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The expected slope, and minus the expected curvature, of the log likelihood; 0 where missing."""
        raise NotImplementedError

    def expected(self, mean: Array, variance: Array) -> Array:
        """The expected observation."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """`expected`, its derivative by `mean`, and the noise's variance there."""
        raise NotImplementedError

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        """How far the derivatives are from holding once the predictor's mean and variance have gained so much."""
        return abs(moved + 0.5 * widened)

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """(k,) float64, what `Likelihood.preconditioner` needs of these bins; it is summed over bins."""
        return z.new_zeros(z.shape[1], dtype=torch.float64)

    def kernel(self) -> tuple[str, list[Tensor]]:
        """The "file" or "file:variant" of its CPU kernel in `numba/heads/formulas`, and its constants, () or (M,)."""
        raise NotImplementedError

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        """`eta` and `A` of `log p(z) = statistic(z) eta - A + constant` at the `expected` values."""
        raise NotImplementedError

    def statistic(self, z: Tensor) -> Tensor:
        return z.nan_to_num()

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """See `Head.objective`."""
        return self.expected_log_probs(z, *self.readout.read(mean, covariance)[:2])

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The second of `derivatives`, and the `noise_information`, under a belief."""
        predictors = self.readout.read(mean, covariance, variance=not self.is_quadratic)[:2]
        return self.derivatives(z, *predictors)[1], self.noise_information(z, *predictors)

    def pseudo_obs(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.pseudo_obs`."""
        reading = self.readout.read(mean, covariance, variance=not self.is_quadratic)
        return self.readout.pseudo_obs(mean, reading, *self.derivatives(z, reading.mean, reading.variance))

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`: the largest `change` of any observed channel."""
        each, seen = self.change(self.readout.at(mean), *self.readout.change(shift, widening)), z == z
        return library(each).amax(each * seen, -1) + self.readout.bend(shift, widening) * seen.any(-1)

    def score(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The slope and the information, in the predictor's `mean`, of the quasi-likelihood of a prediction.

        Unlike the expected log likelihood, it does not flatten a channel's tuning where the latents are uncertain.
        """
        seen, values = split_missing(z, mean)
        expected, growth, noise = self.moments(mean, variance)
        gain = seen * growth / (noise + growth * growth * variance)
        return gain * (values - expected), gain * growth


_FIRST_BINS = 200  # to which the parameters are fitted at the start
_NODES = 2  # exact for a cubic; a user's `log_prob` is most of a fit's time
_CURVED_BINS, _MOST_THINNING = 64, 5  # a curvature only scales steps and uncertainties, so a sample of bins will do


class Likelihood(nn.Module):
    """The law `p(z | predictor)` of each channel. A subclass needs only `log_prob` and `mean`.

    The predictor is `W y + b`, or with a curved manifold any smooth function of the latents, and may take any real
    value. The module's parameters are learned too; keep them on a scale of about 1, such as that of a logarithm.

    Attributes:
        dt: the step in seconds, set by the model.
        takes_counts: whether fractional data are refused, except from a network in front of an encoder.

    Example:
        >>> class Bernoulli(Likelihood):
        ...     def log_prob(self, z, predictor):
        ...         return z * predictor - torch.nn.functional.softplus(predictor)
        ...
        ...     def mean(self, predictor):
        ...         return predictor.sigmoid()
        >>> model = fit(spikes > 0, dt=0.02, latent_dim=2, head=Bernoulli())
    """

    dt = 1.0
    takes_counts = False
    ascent_steps = 1  # the most L-BFGS steps in one M-step
    dtype: torch.dtype | None = None  # to compute in, if not the model's

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        """The log probability (..., M) of `z` (..., M), which holds no NaN, given the `predictor` (..., M)."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(z, predictor).")

    def mean(self, predictor: Tensor) -> Tensor:
        """The expected observation (..., M)."""
        raise NotImplementedError(f"{type(self).__name__} must define mean(predictor).")

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Observations (..., M). Only `HSDE.sample` needs it."""
        raise NotImplementedError(f"To simulate, {type(self).__name__} must define sample(predictor, generator).")

    def build(self, num_channels: int) -> None:
        """A head calls this on its own copy. Create here any parameter that has a value for each channel."""

    def check(self, z: Tensor) -> None:
        """Raises a ValueError if `z` (N, M), with NaN where missing, holds values that cannot occur."""

    def log_prior(self) -> Tensor | float:
        """The log prior of the parameters."""
        return 0.0

    def initialize(self, z: Tensor) -> Tensor:
        """Starts the parameters from the training data `z` (N, M), and returns each channel's typical predictor (M,).

        By default that is where `mean` is the channel's mean, and the parameters are fitted there.
        """
        mean, count = channel_moments(z)[0], channel_counts(z)
        pooled = mean @ count / count.sum()  # gives a channel that never fired a finite predictor
        predictor = _invert(self, torch.where(mean == 0, 0.5 * pooled / (count + 0.5), mean), z.dtype)
        if parameters := [parameter for parameter in self.parameters() if parameter.requires_grad]:
            z = z[:: max(1, len(z) // _FIRST_BINS)]
            optimizer = torch.optim.LBFGS(parameters, max_iter=20, line_search_fn="strong_wolfe")

            def loss() -> Tensor:
                optimizer.zero_grad()
                terms = observed_log_prob(self.log_prob, z, predictor.expand_as(z), z.nanmedian(0).values.nan_to_num(1))
                # A weak pull keeps finite the parameters of a channel that never varies.
                value = (sum(part.square().sum() for part in parameters) - terms.sum() - self.log_prior()) / len(z)
                value.backward()
                return value

            optimizer.step(loss)
            optimizer.zero_grad()
        return predictor

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """A centre and a reach, () or (M,), beyond which values of `z` (N, M) are artefacts; None for no limits."""
        return None

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's level and spread (M,), by which channels are compared."""
        return channel_moments(z)

    def spike_size(self) -> Tensor | float | None:
        """What one spike adds to a value, () or (M,), for a score in bits per spike; None for a score by R2."""
        return 1.0 if self.takes_counts else None

    def scalars(self) -> dict[str, Tensor]:
        """What to log in each epoch, by its tag."""
        return {f"noise/{name}": parameter.detach().median() for name, parameter in self.named_parameters()}

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        """(N, P) of the observed entries of `z` (N, M), for P predictors each (N, P, M)."""
        return observed_log_prob(self.log_prob, z[:, None], predictor, fill_values).sum(-1)

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> Formulas:
        """Those of this likelihood in `head`. A built-in one has closed forms."""
        offset, unit = (part.to(dtype) for part in head.predictor_units())
        return _Quadrature(readout, self, offset, unit, head._buffers.get("_fill_values"))

    def preconditioner(self, information: Tensor) -> Preconditioner:
        """Newton's step for each parameter, and at most 1, given the summed `Formulas.noise_information` (k,)."""
        named = {name: part for name, part in self.named_parameters() if part.requires_grad}
        sizes = [part.numel() for part in named.values()]
        curvatures = dict(zip(named, information.abs().split(sizes) if sizes else (), strict=True))
        return lambda gradients: {
            name: gradient / curvatures[name].view_as(gradient).maximum(gradient.abs()).clamp(min=1e-12)
            for name, gradient in gradients.items()
        }


@contextmanager
def _with_autograd() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


def _slope(function: Any, at: Tensor) -> Tensor:
    """The derivative of an elementwise `function`; it is itself differentiable wherever gradients are recorded."""
    differentiable = torch.is_grad_enabled()
    with _with_autograd():
        at = at.clone().requires_grad_()  # a clone, because autograd refuses tensors from inference mode
        total = function(at).sum()
        if not total.requires_grad:
            return torch.zeros_like(at)
        return torch.autograd.grad(total, at, create_graph=differentiable, materialize_grads=True)[0]


def _invert(likelihood: Likelihood, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """The predictors (M,) whose expected observations are nearest `mean` (M,): from a grid, then by Newton's method."""
    grid = torch.linspace(0, 25, 250).sinh().to(mean.device, dtype)
    grid = torch.stack([grid, -grid], 1).flatten()[:, None].expand(-1, len(mean))
    predictor = grid[(likelihood.mean(grid) - mean).abs().nan_to_num(torch.inf).argmin(0), 0]
    for _ in range(3):
        step = ((mean - likelihood.mean(predictor)) / _slope(likelihood.mean, predictor)).nan_to_num(0, 0, 0)
        predictor = predictor + step.clamp(-0.1 * (1 + predictor.abs()), 0.1 * (1 + predictor.abs())).to(dtype)
    return predictor


def predictor_unit(likelihood: Likelihood, predictor: Tensor, scale: Tensor) -> Tensor:
    """(M,) the change in `predictor` (M,) that moves the mean by the data's `scale` (M,), or bends it, if less."""
    slope = partial(_slope, likelihood.mean)
    unit = torch.minimum(scale / slope(predictor).abs(), (slope(predictor) / _slope(slope, predictor)).abs())
    return torch.where(unit.isfinite() & (unit > 0), unit, 1.0)


@dataclass
class _Quadrature(Formulas):
    """For any `likelihood`, whose predictor is `offset + unit * standardised`."""

    likelihood: Likelihood
    offset: Tensor
    unit: Tensor
    fill_values: Tensor | None

    def _log_prob(self, z: Tensor, standardized: Tensor) -> Tensor:
        predictor = torch.addcmul(self.offset.clone(), self.unit.clone(), standardized)
        z = z.clone() if z.is_inference() else z  # which autograd would refuse to keep
        return observed_log_prob(self.likelihood.log_prob, z, predictor, self.fill_values)

    def _mean(self, standardized: Tensor) -> Tensor:
        return self.likelihood.mean(torch.addcmul(self.offset.clone(), self.unit.clone(), standardized))

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return expectation(lambda node: self._log_prob(z, node).sum(-1), mean, variance, _NODES)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return expected_derivatives(partial(_slope, partial(self._log_prob, z)), mean, variance, _NODES)

    def expected(self, mean: Array, variance: Array) -> Array:
        return expectation(self._mean, mean, variance, PREDICTING_NODES)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The noise is not known, and is taken to be one standardised unit of the predictor."""
        growth = _slope(lambda at: self.expected(at, variance.clone()), mean)
        return self.expected(mean, variance), growth, growth * growth + 1e-30

    def score(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        slope, curvature = self.derivatives(z, mean, variance)
        share = 1 / (1 + curvature * variance)
        return share * slope, share * curvature

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        every = min(max(1, len(z) // _CURVED_BINS), _MOST_THINNING)
        curvature, on_noise = super().curvatures(z[::every], mean[::every], covariance[::every])
        return curvature.repeat_interleave(every, 0)[: len(z)], on_noise * every

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Minus the Hessian's row sums within each parameter: its diagonal, if each entry serves its own channels."""
        parts = [z.new_zeros(0)]
        for parameter in (part for part in self.likelihood.parameters() if part.requires_grad):
            with _with_autograd():
                value = self._log_prob(z, mean)
                for order in (1, 2):
                    value = value.sum() + 0 * parameter.square().sum()  # or one that is unused has no graph
                    value = torch.autograd.grad(value, parameter, create_graph=order == 1)[0]
            parts.append(-value.flatten())
        return torch.cat(parts).double()
