"""`Likelihood`, the law of an observation given its channel's predictor, and the `Formulas` that inference asks of it.

With the predictor's mean slope `w_m` on `y`, and the expected log likelihood's slope `g_m` and curvature `-c_m` in the
predictor, a bin's Gaussian pseudo-observation has the precision `sum_m c_m w_m w_m'` and the gradient `sum_m g_m w_m`.

Averages over a Gaussian predictor are by Gauss-Hermite quadrature: `E f = sum_i weight_i f(mean + node_i deviation)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import add
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_hsde.heads.arrays import Array, clip, library, split_missing
from torch_hsde.heads.base import ObservationModule, channel_counts, channel_moments, observed_log_prob, with_autograd
from torch_hsde.heads.readouts import Readout

LOWEST = -40.0  # of a predictor, so that its exponential does not reach 0 in float32
PREDICTING_NODES = 9
_LEAST_VARIANCE = 1e-5  # of a predictor, so that differences between nodes keep some digits
_FIRST_BINS = 200  # to which a likelihood's parameters are fitted at the start
_CUSTOM_NODES = 2  # exact for a cubic; a user's `log_prob` is most of a fit's time
_CURVED_BINS, _MOST_THINNING = 64, 5  # a curvature only scales steps and uncertainties, so a sample of bins will do

Elementwise = Callable[[Array], Array]


@cache
def normal_quadrature(count: int) -> dict[float, float]:
    """Each node's weight."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return dict(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def _weighted_terms(function: Elementwise, mean: Array, variance: Array, count: int) -> tuple[dict, Array]:
    """Each node's term of the quadrature of `function`, and the predictors' standard deviation."""
    deviation = library(variance).sqrt(clip(variance, _LEAST_VARIANCE))
    terms = {}
    for node, weight in normal_quadrature(count).items():
        predictor = mean + node * deviation if node else mean
        terms[node] = weight * function(clip(predictor, LOWEST))
    return terms, deviation


def expectation(function: Elementwise, mean: Array, variance: Array, count: int) -> Array:
    """The mean of `function` over predictors with that `mean` and `variance` (N, M), on `count` nodes."""
    terms, _ = _weighted_terms(function, mean, variance, count)
    return reduce(add, terms.values())


def expected_derivatives(slope: Elementwise, mean: Array, variance: Array, count: int) -> tuple[Array, Array]:
    """The mean of a log likelihood's `slope`, and of minus its curvature."""
    terms, deviation = _weighted_terms(slope, mean, variance, count)
    # The secant is the quadrature's own derivative by the variance. Second derivatives at the nodes would miss
    # a bend that lies between them.
    fall = reduce(add, (-node * term for node, term in terms.items() if node))
    return reduce(add, terms.values()), fall / deviation


@dataclass
class Formulas:
    """A readout and a likelihood at their present parameters. A subclass adds the likelihood's constants, () or (M,).

    Observations `z` are (N, M), with NaN where missing. The standardised predictors' `mean` and `variance` are (N, M),
    and a belief about `y` is (N, D) and (N, D, D). A method of `z`, `mean` and `variance` gives a value for each entry,
    which is 0 where `z` is missing. A built-in likelihood's run on tensors and on `Vector`s, and those that a stream
    needs on NumPy too; see `arrays.py`.

    Attributes:
        readout: a `Flat` or a `Curved`; None where only the likelihood is asked.
        size: what one unit of `rescale` is in the data.
        is_quadratic: whether the log likelihood is so in the predictor; its derivatives then need no variance.
    """

    readout: Any
    size: Array
    is_quadratic = False

    def converted(self, convert: Callable) -> Self:
        """With `convert` applied to every field."""
        return replace(self, **{name: convert(value) for name, value in vars(self).items()})

    def rescale(self, z: Array) -> Array:
        """Observations in the likelihood's units, such as counts."""
        return z

    def objective_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        """The expected log likelihood, up to what depends on `z` alone and an M-step need not compute."""
        raise NotImplementedError

    def log_prob_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        """The whole expected log likelihood."""
        return self.objective_terms(z, mean, variance)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The expected log likelihood's derivative by `mean`, and minus twice that by `variance`: its curvature."""
        raise NotImplementedError

    def concave_derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """`derivatives` with a curvature of at least 0, as a Gaussian has."""
        slope, curvature = self.derivatives(z, mean, variance)
        return slope, clip(curvature, 0.0)

    def noise_information(self, z: Array, mean: Array, variance: Array) -> Array:
        """Its sum over the rows is what `Likelihood.preconditioner` needs."""
        return z[:, :0]

    def expected(self, mean: Array, variance: Array) -> Array:
        """The expected observation, in the data's units."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """In the likelihood's units: the expected observation, its derivative by `mean`, and the noise's variance."""
        raise NotImplementedError

    def score(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The slope and the information, in the predictor's `mean`, of the quasi-likelihood of a prediction.

        Unlike the expected log likelihood, it does not flatten a channel's tuning where the latents are uncertain.
        """
        seen, values = split_missing(self.rescale(z), mean)
        expected, growth, noise = self.moments(mean, variance)
        gain = seen * growth / (noise + growth * growth * variance)
        return gain * (values - expected), gain * growth

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        """How far the derivatives are from holding once the predictor's mean and variance have gained so much."""
        return abs(moved + 0.5 * widened)

    def observed_change(self, z: Array, predictor: Array, *gains: Array) -> Array:
        """`change`, and -1 where `z` is missing."""
        seen, _ = split_missing(z, predictor)
        return seen * self.change(predictor, *gains) + (seen - 1)

    def statistic(self, z: Array) -> Array:
        """`rescale`, with 0 where `z` is missing."""
        return self.rescale(z).nan_to_num()

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        """Of a built-in likelihood, `eta` and `A` in `log p(z) = statistic(z) eta - A + constant`, at `expected`."""
        raise NotImplementedError

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor, whole: bool = False) -> Tensor:
        """(N,) `Head.objective`, or if it is `whole`, `Head.expected_log_prob`."""
        terms = self.log_prob_terms if whole else self.objective_terms
        return terms(z, *self.readout.read(mean, covariance)[:2]).sum(1)

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Under a belief, the curvature (N, M) in the predictors, and the summed `noise_information`."""
        predictors = self.readout.read(mean, covariance, not self.is_quadratic)[:2]
        return self.concave_derivatives(z, *predictors)[1], self.noise_information(z, *predictors).sum(0)

    def pseudo_obs(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.pseudo_obs`."""
        reading = self.readout.read(mean, covariance, not self.is_quadratic)
        return self.readout.pseudo_obs(mean, reading, *self.concave_derivatives(z, *reading[:2]))

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`: the largest `change` of any observed channel, plus the readout's `bend`."""
        changes = self.observed_change(z, self.readout.at(mean), *self.readout.change(shift, widening))
        largest = library(changes).amax(changes, 1)
        return (largest + self.readout.bend(shift, widening)) * (largest >= 0)


class Likelihood(ObservationModule):
    """The law `p(z | predictor)` of each channel. A subclass needs only `log_prob` and `mean`.

    The predictor is `W y + b`, or with a curved manifold any smooth function of the latents, and may take any real
    value. The module's parameters are learned too; keep them on a scale of about 1, such as that of a logarithm.
    Where `log_prob` is not concave, as in a Student's t, outliers add no precision. With nonlinear dynamics it is
    called for every state in every bin.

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
        predictor = _invert(self.mean, torch.where(mean == 0, 0.5 * pooled / (count + 0.5), mean), z.dtype)
        if parameters := _learned(self):
            z = z[:: max(1, len(z) // _FIRST_BINS)]
            optimizer = torch.optim.LBFGS(parameters, max_iter=20, line_search_fn="strong_wolfe")

            def loss() -> Tensor:
                optimizer.zero_grad()
                terms = observed_log_prob(self.log_prob, z, predictor.expand_as(z), z.nanmedian(0).values.nan_to_num(1))
                # A weak pull keeps finite the parameters of a channel that never varies.
                pull = sum(parameter.square().sum() for parameter in parameters)
                value = (pull - terms.sum() - self.log_prior()) / len(z)
                value.backward()
                return value

            optimizer.step(loss)
            optimizer.zero_grad()
        return predictor

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """A centre and a reach, () or (M,), beyond which values of `z` (N, M) are artefacts; None for no limits."""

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

    def formulas(self, head: Any, readout: Readout | None, dtype: torch.dtype) -> Formulas:
        """Those of this likelihood in the `LikelihoodHead` `head`. By default they come from `log_prob` and `mean`."""
        return _ByAutograd(readout, 1.0, head)

    def preconditioner(self, information: Tensor, gradient: Tensor) -> Tensor:
        """Newton's step for the learned parameters' flattened `gradient`, given the summed `noise_information`.

        By default no entry moves by more than 1.
        """
        return gradient / information.abs().maximum(gradient.abs()).clamp(min=1e-12)


def _learned(likelihood: Likelihood) -> list[Tensor]:
    return [parameter for parameter in likelihood.parameters() if parameter.requires_grad]


def _slope(function: Elementwise, at: Tensor) -> Tensor:
    """The derivative of `function`; it is itself differentiable wherever gradients are recorded."""
    with with_autograd() as differentiable:
        at = at.clone().requires_grad_()
        total = function(at).sum()
        if not total.requires_grad:
            return torch.zeros_like(at)
        return torch.autograd.grad(total, at, create_graph=differentiable, materialize_grads=True)[0]


def _invert(link: Elementwise, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """The predictors (M,) that `link` takes nearest to `mean` (M,): from a grid, then by Newton's method."""
    grid = torch.linspace(0, 25, 250).sinh().to(mean.device, dtype)
    grid = torch.stack([grid, -grid], 1).view(-1, 1).expand(-1, len(mean))
    predictor = grid[(link(grid) - mean).abs().nan_to_num(torch.inf).argmin(0), 0]
    for _ in range(3):
        step = ((mean - link(predictor)) / _slope(link, predictor)).nan_to_num(0, 0, 0)
        reach = 0.1 * (1 + predictor.abs())
        predictor = predictor + step.clamp(-reach, reach).to(dtype)
    return predictor


def predictor_unit(link: Elementwise, predictor: Tensor, scale: Tensor) -> Tensor:
    """(M,) the change in `predictor` (M,) that moves its `link` by the data's `scale` (M,), or bends it, if less."""
    slope = partial(_slope, link)
    unit = torch.minimum(scale / slope(predictor).abs(), (slope(predictor) / _slope(slope, predictor)).abs())
    return unit.where(unit.isfinite() & (unit > 0), 1.0)


@dataclass
class _ByAutograd(Formulas):
    """For any likelihood, in its `LikelihoodHead` `head`. See `with_autograd` for the copies."""

    head: Any

    def _predictor(self, standardized: Tensor) -> Tensor:
        offset, unit = (values.to(standardized, copy=True) for values in self.head.predictor_units())
        return offset.addcmul(unit, standardized)

    def _log_prob(self, z: Tensor, standardized: Tensor) -> Tensor:
        z = z.clone() if z.is_inference() else z
        head = self.head
        return head.weighed(
            observed_log_prob(head.likelihood.log_prob, z, self._predictor(standardized), head._fill_values)
        )

    def objective_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        return expectation(partial(self._log_prob, z), mean, variance, _CUSTOM_NODES)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return expected_derivatives(partial(_slope, partial(self._log_prob, z)), mean, variance, _CUSTOM_NODES)

    def expected(self, mean: Array, variance: Array) -> Array:
        return expectation(lambda at: self.head.likelihood.mean(self._predictor(at)), mean, variance, PREDICTING_NODES)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The noise is not known, and is taken to be one standardised unit of the predictor."""
        growth = _slope(lambda at: self.expected(at, variance.clone()), mean)
        return self.expected(mean, variance), growth, growth * growth + 1e-30

    def score(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        slope, curvature = self.concave_derivatives(z, mean, variance)
        share = 1 / (1 + curvature * variance)
        return share * slope, share * curvature

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        every = min(max(1, len(z) // _CURVED_BINS), _MOST_THINNING)
        curvature, on_noise = super().curvatures(z[::every], mean[::every], covariance[::every])
        return curvature.repeat_interleave(every, 0)[: len(z)], on_noise * every

    def noise_information(self, z: Array, mean: Array, variance: Array) -> Array:
        """(1, k) minus each parameter's Hessian's row sums: its diagonal, if each entry serves its own channels."""
        row_sums = [z.new_zeros(0)]
        for parameter in _learned(self.head.likelihood):
            with with_autograd():
                value = self._log_prob(z, mean)
                for order in (1, 2):
                    value = value.sum() + 0 * parameter.square().sum()  # or one that is unused has no graph
                    (value,) = torch.autograd.grad(value, parameter, create_graph=order == 1)
            row_sums.append(value.flatten())
        return -torch.cat(row_sums)[None]
