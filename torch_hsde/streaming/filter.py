"""The particle filter of B streams. It is NumPy, whose calls on one bin cost a fraction of torch's.

The same code runs on tensors where the filter is `differentiable`, so that autograd can go through it.

A head as the streaming filter sees it: in float64 on the CPU, and in the process's own coordinates.

A bin `z` is (B, M) with NaN where missing; a belief is a `mean` (B, D) and a `covariance` (B, D, D). All are NumPy
arrays, or tensors if the filter is `differentiable` for autograd.
"""

import copy
import warnings
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde.heads.arrays import Array, clip, library, to_numpy
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counted_once, groups_of, spike_sizes, with_loadings
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.heads.presets import has_closed_forms
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.engine import observe
from torch_hsde.inference.types import PseudoObservations
from torch_hsde.inference.variational import Observer
from torch_hsde.process.latent import LatentProcess
from torch_hsde.schedules import streaming_rate


def on_host(value: Any, differentiable: bool) -> Any:
    """A tensor, or a tuple that holds some, in float64 on the CPU; as NumPy arrays unless it is `differentiable`."""
    return tree_map_only(Tensor, lambda part: part.cpu().double() if differentiable else to_numpy(part.cpu()), value)


class StreamedHead:
    """Serves any head, by calling it."""

    def __init__(self, observer: Observer, differentiable: bool = False) -> None:
        self.observer, self.differentiable = observer, differentiable

    def is_ordinary(self, z: Array) -> bool:
        """Whether `make_batch` and `Head.screen`, which take a quarter of a bin's time, would surely pass `z`."""
        return False

    def _for_head(self, values: Array, dtype: torch.dtype) -> Tensor:
        return torch.as_tensor(values).to(self.observer.frame.basis.device, dtype)

    def pseudo_obs(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.pseudo_obs`."""
        bin_ = self._for_head(z, torch.float64 if self.observer.head.is_conjugate else self.observer.dtype)
        belief = (self._for_head(part, torch.float64) for part in (mean, covariance))
        factor, target = on_host(self.observer.pseudo_obs_rows(bin_, *belief), self.differentiable)
        miss = target - (mean[:, None] @ factor)[:, 0]
        return factor @ factor.swapaxes(1, 2), (factor @ miss[..., None])[..., 0]

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`."""
        tensors = (self._for_head(part, self.observer.dtype) for part in (z, mean, shift, widening))
        return on_host(self.observer.distance(*tensors), self.differentiable)


class _Tabulated(StreamedHead):
    """The built-in heads' own formulas, with all that depends only on the parameters worked out once."""

    def __init__(self, observer: Observer, differentiable: bool) -> None:
        super().__init__(observer, differentiable)
        head, change, convert = (
            observer.head,
            affine_matrix(*observer.frame),
            partial(on_host, differentiable=differentiable),
        )
        self.groups = [
            (part, own.formulas(torch.float64, change).converted(convert)) for part, own in with_loadings(head)
        ]
        center, reach = head.center.double(), head.limit.double().clamp(max=1e30)
        lowest = torch.where(spike_sizes(head) > 0, (center - reach).clamp(min=0), center - reach)
        self.lowest, self.highest = convert((lowest, center + reach))

    def is_ordinary(self, z: Array) -> bool:
        fits = len(z) > 0 and z.shape[1] == len(self.lowest)
        return fits and not ((z < self.lowest) | (z > self.highest)).any()

    def pseudo_obs(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        precisions, gradients = zip(
            *(own.pseudo_obs(z[:, part], mean, covariance) for part, own in self.groups), strict=True
        )
        return reduce(add, precisions), reduce(add, gradients)

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        return reduce(
            library(z).maximum, (own.distance(z[:, part], mean, shift, widening) for part, own in self.groups)
        )


def streamed_head(observer: Observer, differentiable: bool = False) -> StreamedHead:
    """The quickest form of a head."""
    is_built_in = all(has_closed_forms(head) for _, head in groups_of(observer.head))
    return (_Tabulated if is_built_in else StreamedHead)(observer, differentiable)


DEFAULT_PARTICLES = 64

_TOLERANCE = 0.3  # on `Head.distance`; the last step is Newton's, so the error left is about its square
_MOST_PASSES = 100
_NARROW_VARIANCE = 0.01
_LARGEST_GROWTH = 1e12  # of a variance over the training latents', beyond which an update loses its digits

# Means (B, D) and covariances (B, D, D) of `y`, in the process's own coordinates.
Belief = tuple[Array, Array]


class OnlineFilter:
    """Filters `count` streams on the CPU, in float64, since no step can be run again.

    `backend` names the engine's. The filter keeps views of the parameters, which must not change while it runs.
    """

    stream: Any
    filtered: Belief
    predicted: Belief
    prior: Belief  # what was predicted for the latest bin, with its drive

    def __init__(
        self,
        process: LatentProcess,
        head: Head,
        count: int,
        particles: int,
        seed: int,
        backend: str,
        differentiable: bool,
    ) -> None:
        self.head, self.count, self.dt, self.differentiable = head, count, process.dt, differentiable
        self.likelihood = streamed_head(observe(process, head), differentiable)
        self.basis, self.origin = on_host(process.frame, differentiable)
        self.center, self.variance = on_host(process.envelope, differentiable)
        self.identity = on_host(torch.eye(process.dim), differentiable)
        dynamics = on_host(process.dynamics(torch.float64), differentiable=True)
        if differentiable:
            from torch_hsde.inference.backends.numba.differentiable import (
                DifferentiableStream,
            )  # importing numba takes a while

            self.stream = DifferentiableStream(dynamics, count, particles)
        else:
            name = "torch" if backend == "torch" else "auto"
            self.stream = select_backend(name, dynamics, particles).Stream(dynamics, count, particles)
        self.random, self.restarted = np.random.default_rng(seed), dict[int, np.random.Generator]()
        self._step(None)

    @property
    def library(self) -> Any:
        return torch if self.differentiable else np

    def take_in(self, z: Array, drive: Array = None, ended: Array = None) -> None:
        """Filters one bin (B, M), to whose `y` inputs add `drive` (B, D). Streams that have `ended` (B,) idle."""
        self._require_sound(self.predicted)
        if drive is not None:
            self.predicted = self.predicted[0] + drive, self.predicted[1]
        self.prior = self.predicted
        factor, target = self._factorize(*self._pseudo_obs(counted_once(self.head, z)))
        if drive is not None:
            target = target - (drive[:, None] @ factor)[:, 0]
        if ended is not None:  # a pseudo-observation holds them, lest unstable marks overflow in the padding
            factor = self.library.where(ended[:, None, None], self.identity, factor)
            target = self.library.where(ended[:, None], self.center, target)
        self._step(PseudoObservations(torch.as_tensor(factor), torch.as_tensor(target)))
        self._require_sound(self.filtered)
        self.drive = drive

    def adopt(self, index: int, single: "OnlineFilter") -> None:
        """Replaces one stream by that of a new filter of one, with its random numbers."""
        self.stream.adopt(index, single.stream)
        self.restarted[index] = single.random
        self.predicted = self.predicted[0].copy(), self.predicted[1].copy()
        self.predicted[0][index], self.predicted[1][index] = single.predicted[0][0], single.predicted[1][0]

    def log_likelihood(self, z: np.ndarray) -> torch.Tensor:
        """(B,) `log p(z | the bins before)` of the latest bin (B, M), as `E_q log p(z | y) - KL(q || prediction)`.

        The prediction is taken as Gaussian, and `q` is what it becomes with `z`. For a Gaussian head that is exact.
        """
        z = counted_once(self.head, z)
        earlier = copy.copy(self)
        earlier.predicted = self.prior
        (mean, spread), (expected, vague) = (
            map(torch.from_numpy, own) for own in (earlier._condition(*earlier._pseudo_obs(z)), self.prior)
        )
        shift, ratio = mean - expected, torch.linalg.solve(vague, spread)
        distance = (shift * torch.linalg.solve(vague, shift)).sum(1)
        divergence = (ratio.diagonal(0, 1, 2).sum(1) - mean.shape[1] - ratio.slogdet().logabsdet + distance) / 2
        observer = self.likelihood.observer
        belief = observer.in_frame(mean, spread)
        return self.head.expected_log_prob(torch.from_numpy(z).to(observer.dtype), *belief) - divergence

    def mean(self) -> Array:
        """(B, D) filtered, in users' coordinates."""
        own = self.filtered[0] if self.drive is None else self.filtered[0] + self.drive
        return own @ self.basis.T + self.origin

    def covariance(self) -> Array:
        """(B, D, D) filtered, in users' coordinates."""
        return self.basis @ self.filtered[1] @ self.basis.T

    def drift(self) -> Array:
        """(B, D) filtered, in users' coordinates and seconds: the step that `y` is expected to take."""
        return (self.predicted[0] - self.filtered[0]) @ self.basis.T / self.dt

    def _step(self, pseudo_obs: PseudoObservations | None) -> None:
        # All streams share their random numbers, so that each runs as it would alone.
        numbers = self.random.random((1, 2)).repeat(self.count, 0)
        for index, own in self.restarted.items():
            numbers[index] = own.random(2)
        uniforms = torch.from_numpy(numbers)
        mean, covariance = (
            part if self.differentiable else part.numpy() for part in self.stream.step(pseudo_obs, uniforms)
        )
        self.filtered = mean[:, 0], covariance[:, 0]
        self.predicted = mean[:, 1], covariance[:, 1]

    def _require_sound(self, belief: Belief) -> None:
        growth = belief[1].diagonal(0, 1, 2) / self.variance
        if not (growth.min() >= 0 and growth.max() < _LARGEST_GROWTH and self.library.isfinite(belief[0]).all()):
            raise FloatingPointError(
                "The filter overflowed, as unstable marks do in a long gap; cut the trial there, or reset() a stream. "
                "If that does not help, check that the parameters are finite, and the units of the data."
            )

    def _pseudo_obs(self, z: Array) -> tuple[Array, Array, Array]:
        """The arguments of `_condition` for a bin (B, M), taken near the belief that they lead to."""
        mean, covariance = self._first_belief()
        if self.differentiable and self.head.is_conjugate:  # they are the same at every belief
            mean, covariance = mean.detach(), covariance.detach()
        precision, gradient = self.likelihood.pseudo_obs(z, mean, covariance)
        for done in range(0 if self.head.is_conjugate else _MOST_PASSES):
            goal_mean, goal_covariance = self._condition(precision, gradient, mean)
            shift, widening = goal_mean - mean, goal_covariance - covariance
            distance = self.likelihood.distance(z, mean, shift, widening)
            if not (far := distance > _TOLERANCE).any():
                break
            share = far * streaming_rate(done) / clip(distance, 1.0)
            mean, covariance = mean + share[:, None] * shift, covariance + share[:, None, None] * widening
            precision, gradient = self.likelihood.pseudo_obs(z, mean, covariance)
            if done == _MOST_PASSES - 1:
                warnings.warn(
                    "The Gaussian approximation of a bin did not settle, so its latent is rough. Look for artefacts "
                    "and for rates far from those of training, and pass them as NaN.",
                    stacklevel=2,
                )
        return precision, gradient, mean

    def _first_belief(self) -> Belief:
        """The prediction, unless it is vaguer than the training latents: expected rates can then be huge."""
        mean, covariance = self.predicted
        vague = (covariance.diagonal(0, 1, 2) > self.variance).any(1, keepdims=True)
        if not vague.any():
            return self.predicted
        first = self.library.diag(self.variance * (1.0 if self.head.is_curved else _NARROW_VARIANCE))
        where = self.library.where
        return where(vague, self.center, mean), where(vague[..., None], first, covariance)

    def _condition(self, precision: Array, gradient: Array, at: Array) -> Belief:
        """The prediction times a pseudo-observation: `precision` (B, D, D), and its log's `gradient` `at` (B, D)."""
        mean, covariance = self.predicted
        covariance = self.library.linalg.solve(self.identity + covariance @ precision, covariance)
        pull = gradient[..., None] + precision @ (at - mean)[..., None]
        return mean + (covariance @ pull)[..., 0], covariance

    def _factorize(self, precision: Array, gradient: Array, at: Array) -> tuple[Array, Array]:
        """The same pseudo-observation in the backends' form."""
        # Missing channels make the precision singular. The jitter is centred on `at`, so it pulls nowhere.
        factor = self.library.linalg.cholesky(precision + self.identity * (1e-12 * precision + 1e-14))
        target = self.library.linalg.solve(factor, gradient[..., None])[..., 0] + (at[:, None] @ factor)[:, 0]
        return factor, target
