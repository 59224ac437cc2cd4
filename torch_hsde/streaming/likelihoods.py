"""A head as the streaming filter sees it: NumPy float64 throughout, in the process's own coordinates.

A bin `z` is (B, M) with NaN where missing; a belief is a `mean` (B, D) and a `covariance` (B, D, D).
"""

import numpy as np
import torch
from torch import Tensor

from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.heads.linear import LinearHead
from torch_hsde.heads.poisson import HIGHEST, LEAST_VARIANCE, LOWEST, PoissonHead
from torch_hsde.inference.sites import Observer

_NODES = np.array([[-(3**0.5)], [0.0], [3**0.5]])  # Gauss-Hermite
_NODE_WEIGHTS = np.array([1, 4, 1]) / 6


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().numpy()


def _outer(vectors: np.ndarray) -> np.ndarray:
    """(N, n^2) from (N, n)."""
    return (vectors[:, :, None] * vectors[:, None, :]).reshape(len(vectors), -1)


class Likelihood:
    """Serves any head, by calling it."""

    def __init__(self, observer: Observer) -> None:
        self.observer = observer

    def is_ordinary(self, z: np.ndarray) -> bool:
        """Whether `make_batch`, which takes a quarter of a bin's time, would surely pass `z` unchanged."""
        return False

    def sites(self, z: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Head.sites`."""
        bin_ = torch.from_numpy(z).to(torch.float64 if self.observer.head.exact_sites else self.observer.dtype)
        factor, target = map(as_array, self.observer.site_rows(bin_, *map(torch.from_numpy, (mean, covariance))))
        miss = target - (mean[:, None] @ factor)[:, 0]
        return factor @ factor.swapaxes(1, 2), (factor @ miss[..., None])[..., 0]

    def distance(self, z: np.ndarray, mean: np.ndarray, shift: np.ndarray, widening: np.ndarray) -> np.ndarray:
        """See `Head.distance`."""
        tensors = (torch.from_numpy(part).to(self.observer.dtype) for part in (z, mean, shift, widening))
        return as_array(self.observer.distance(*tensors))


class _Tabulated(Likelihood):
    """`LinearHead.sites`, with all that depends only on the parameters worked out once."""

    def __init__(self, observer: Observer, head: LinearHead) -> None:
        super().__init__(observer)
        change = np.eye(head.latent_dim + 1)
        change[:-1, :-1], change[:-1, -1] = map(as_array, observer.frame)
        rows, doubt = (as_array(head.rows(torch.float64)) @ change, change.T @ as_array(head.row_covariance) @ change)
        self.weight, self.bias = rows[:, :-1].copy(), rows[:, -1].copy()
        self.doubt = doubt.reshape(len(rows), -1)
        self.spread = _outer(self.weight) + doubt[:, :-1, :-1].reshape(len(rows), -1)  # E[w w']
        center, reach = as_array(head.center), np.minimum(as_array(head.limit), 1e30)
        self.lowest, self.highest = center - reach, center + reach

    def is_ordinary(self, z: np.ndarray) -> bool:
        fits = z.size > 0 and z.shape[1] == len(self.lowest)
        return fits and not ((z < self.lowest) | (z > self.highest)).any()

    def derivatives(self, z: np.ndarray, extended: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `LinearHead.derivatives`; `extended` (B, D + 1) is the mean, then 1."""
        raise NotImplementedError

    def sites(self, z: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (count, dim), missing = mean.shape, np.isnan(z)
        extended = np.concatenate([mean, np.ones((count, 1))], 1)
        slope, curvature = (np.where(missing, 0.0, part) for part in self.derivatives(z, extended, covariance))
        pull = (curvature @ self.doubt).reshape(count, dim + 1, dim + 1) @ extended[..., None]
        return (curvature @ self.spread).reshape(count, dim, dim), slope @ self.weight - pull[:, :-1, 0]


class _Gaussian(_Tabulated):
    def __init__(self, observer: Observer, head: GaussianHead) -> None:
        super().__init__(observer, head)
        self.center, self.scale = map(as_array, head.predictor_units())
        self.precision = as_array(head.share) * self.scale**2 / as_array(head.noise_variance)

    def derivatives(self, z: np.ndarray, extended: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual = (z - self.center) / self.scale - extended[:, :-1] @ self.weight.T - self.bias
        return residual * self.precision, self.precision


class _Poisson(_Tabulated):
    def __init__(self, observer: Observer, head: PoissonHead) -> None:
        super().__init__(observer, head)
        self.lowest = np.maximum(self.lowest, 0)
        self.link, self.exposure = head.link, float(head.knee) * head.dt
        self.squares = _outer(self.weight)

    def derivatives(self, z: np.ndarray, extended: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predictor = extended[:, :-1] @ self.weight.T + self.bias
        variance = _outer(extended) @ self.doubt.T + covariance.reshape(len(z), -1) @ self.spread.T
        if self.link == "exp":
            expected = np.exp(np.minimum(predictor + 0.5 * variance, HIGHEST))
            return z - expected, expected
        deviation = np.sqrt(np.maximum(variance, LEAST_VARIANCE))
        nodes = np.maximum(predictor[:, None] + _NODES * deviation[:, None], LOWEST)
        softplus = np.maximum(nodes, 0) + np.log1p(np.exp(-np.abs(nodes)))
        slope = np.exp(nodes - softplus) * (z[:, None] / softplus - self.exposure)
        return _NODE_WEIGHTS @ slope, np.maximum(slope[:, 0] - slope[:, 2], 0) / (12**0.5 * deviation)

    def distance(self, z: np.ndarray, mean: np.ndarray, shift: np.ndarray, widening: np.ndarray) -> np.ndarray:
        flattening = 1 + np.abs(mean @ self.weight.T + self.bias) if self.link == "softplus" else 1.0
        widened = 0.5 * widening.reshape(len(z), -1) @ self.squares.T
        change = (shift @ self.weight.T + widened / flattening) / flattening
        return np.where(np.isnan(z), 0.0, np.abs(change)).max(1)


def likelihood_of(observer: Observer) -> Likelihood:
    """The quickest form of a head. A subclass may have changed the law, and so gets the general one."""
    head = observer.head
    if type(head) is PoissonHead:
        return _Poisson(observer, head)
    if type(head) is GaussianHead and head.noise != "full":
        return _Gaussian(observer, head)
    return Likelihood(observer)
