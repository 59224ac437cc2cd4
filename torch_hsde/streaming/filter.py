"""The particle filter of B streams. It is NumPy, whose calls on one bin cost a fraction of torch's."""

import copy
import warnings

import numpy as np
import torch

from torch_hsde.heads.arrays import to_numpy
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.engine import observe
from torch_hsde.inference.types import Sites
from torch_hsde.model import HSDE
from torch_hsde.streaming.likelihoods import likelihood_of

_TOLERANCE = 0.3  # on `Head.distance`; the last step is Newton's, so the error left is about its square
_MOST_PASSES = 100
_FULL_STEPS = 8  # passes before the steps are shortened
_NARROW_VARIANCE = 0.01
_LARGEST_GROWTH = 1e12  # of a variance over the training latents', beyond which an update loses its digits

# Means (B, D) and covariances (B, D, D) of `y`, in the process's own coordinates.
Belief = tuple[np.ndarray, np.ndarray]


class OnlineFilter:
    """Filters `count` streams with a copy of `model`, in float64, since no step can be run again."""

    def __init__(self, model: HSDE, count: int, particles: int, seed: int) -> None:
        with torch.inference_mode(False):  # a head of one's own is differentiated for its sites
            process, self.head = copy.deepcopy(model.process).cpu(), copy.deepcopy(model.head).cpu()
        self.likelihood = likelihood_of(observe(process, self.head))
        self.basis, self.origin = map(to_numpy, process.frame)
        self.center, self.variance = to_numpy(process.envelope)
        self.identity, self.count = np.eye(process.dim), count
        dynamics = process.dynamics(torch.float64)
        backend = "torch" if getattr(model.engine, "backend", None) == "torch" else "auto"
        self.stream = select_backend(backend, dynamics, particles).Stream(dynamics, count, particles)
        self.random = np.random.default_rng(seed)
        self._step(None)

    def take_in(self, z: np.ndarray) -> None:
        """Filters one bin (B, M)."""
        self._require_sound(self.predicted)
        self._step(self._sites(z))
        self._require_sound(self.filtered)

    def mean(self) -> np.ndarray:
        """(B, D) filtered, in users' coordinates."""
        return self.filtered[0] @ self.basis.T + self.origin

    def covariance(self) -> np.ndarray:
        """(B, D, D) filtered, in users' coordinates."""
        return self.basis @ self.filtered[1] @ self.basis.T

    def _step(self, sites: Sites | None) -> None:
        # All streams share their random numbers, so that each runs as it would alone.
        uniforms = torch.from_numpy(self.random.random((1, 2)).repeat(self.count, 0))
        mean, covariance = (part.numpy() for part in self.stream.step(sites, uniforms))
        self.filtered: Belief = mean[:, 0], covariance[:, 0]
        self.predicted: Belief = mean[:, 1], covariance[:, 1]

    def _require_sound(self, belief: Belief) -> None:
        growth = belief[1].diagonal(0, 1, 2) / self.variance
        if not (growth.min() >= 0 and growth.max() < _LARGEST_GROWTH and np.isfinite(belief[0]).all()):
            raise FloatingPointError(
                "The stream overflowed, as unstable marks do in a long gap; call reset(). If that does not "
                "help, check that the parameters are finite, and the units of the data."
            )

    def _sites(self, z: np.ndarray) -> Sites:
        """The sites of a bin (B, M), taken near the belief that they lead to."""
        mean, covariance = self._first_belief()
        precision, gradient = self.likelihood.sites(z, mean, covariance)
        for done in range(0 if self.head.exact_sites else _MOST_PASSES):
            goal_mean, goal_covariance = self._condition(precision, gradient, mean)
            shift, widening = goal_mean - mean, goal_covariance - covariance
            distance = self.likelihood.distance(z, mean, shift, widening)
            if not (far := distance > _TOLERANCE).any():
                break
            # Rates and variances can chase each other, which shorter steps cure.
            share = far * (1.0 if done < _FULL_STEPS else 0.5) / np.maximum(distance, 1)
            mean, covariance = mean + share[:, None] * shift, covariance + share[:, None, None] * widening
            precision, gradient = self.likelihood.sites(z, mean, covariance)
            if done == _MOST_PASSES - 1:
                warnings.warn(
                    "The Gaussian approximation of a bin did not settle, so its latent is rough. Check that "
                    "these data resemble the training data.",
                    stacklevel=2,
                )
        return self._factorize(precision, gradient, mean)

    def _first_belief(self) -> Belief:
        """The prediction, unless it is vaguer than the training latents: expected rates can then be huge."""
        mean, covariance = self.predicted
        vague = (covariance.diagonal(0, 1, 2) > self.variance).any(1, keepdims=True)
        if not vague.any():
            return self.predicted
        first = np.diag(self.variance * (1.0 if self.head.is_curved else _NARROW_VARIANCE))
        return np.where(vague, self.center, mean), np.where(vague[..., None], first, covariance)

    def _condition(self, precision: np.ndarray, gradient: np.ndarray, at: np.ndarray) -> Belief:
        """The prediction times a site: `precision` (B, D, D), and its log's `gradient` `at` (B, D)."""
        mean, covariance = self.predicted
        covariance = np.linalg.solve(self.identity + covariance @ precision, covariance)
        pull = gradient[..., None] + precision @ (at - mean)[..., None]
        return mean + (covariance @ pull)[..., 0], covariance

    def _factorize(self, precision: np.ndarray, gradient: np.ndarray, at: np.ndarray) -> Sites:
        """The same site in the backends' form."""
        # Missing channels make the precision singular. The jitter is centred on `at`, so it pulls nowhere.
        factor = np.linalg.cholesky(precision + self.identity * (1e-12 * precision + 1e-14))
        target = np.linalg.solve(factor, gradient[..., None])[..., 0] + (at[:, None] @ factor)[:, 0]
        return Sites(torch.from_numpy(factor), torch.from_numpy(target))
