"""A head as the streaming filter sees it: NumPy float64 throughout, in the process's own coordinates.

A bin `z` is (B, M) with NaN where missing; a belief is a `mean` (B, D) and a `covariance` (B, D, D).
"""

import numpy as np
import torch

from torch_hsde.heads.arrays import to_numpy
from torch_hsde.heads.composed import ComposedHead, affine_matrix
from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.heads.negative_binomial import NegativeBinomialHead
from torch_hsde.heads.pairing import Pairing
from torch_hsde.heads.poisson import PoissonHead
from torch_hsde.inference.sites import Observer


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
        factor, target = map(to_numpy, self.observer.site_rows(bin_, *map(torch.from_numpy, (mean, covariance))))
        miss = target - (mean[:, None] @ factor)[:, 0]
        return factor @ factor.swapaxes(1, 2), (factor @ miss[..., None])[..., 0]

    def distance(self, z: np.ndarray, mean: np.ndarray, shift: np.ndarray, widening: np.ndarray) -> np.ndarray:
        """See `Head.distance`."""
        tensors = (torch.from_numpy(part).to(self.observer.dtype) for part in (z, mean, shift, widening))
        return to_numpy(self.observer.distance(*tensors))


class _Tabulated(Likelihood):
    """A built-in head's own formulas in NumPy, with all that depends only on the parameters worked out once."""

    def __init__(self, observer: Observer, head: ComposedHead) -> None:
        super().__init__(observer)
        self.pairing: Pairing = to_numpy(head.pairing(torch.float64, affine_matrix(*observer.frame)))
        center, reach = to_numpy(head.center), np.minimum(to_numpy(head.limit), 1e30)
        self.lowest, self.highest = np.maximum(center - reach, 0 if head.takes_counts else -np.inf), center + reach

    def is_ordinary(self, z: np.ndarray) -> bool:
        fits = z.size > 0 and z.shape[1] == len(self.lowest)
        return fits and not ((z < self.lowest) | (z > self.highest)).any()

    def sites(self, z: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.pairing.sites(z, mean, covariance)

    def distance(self, z: np.ndarray, mean: np.ndarray, shift: np.ndarray, widening: np.ndarray) -> np.ndarray:
        return self.pairing.distance(z, mean, shift, widening)


def likelihood_of(observer: Observer) -> Likelihood:
    """The quickest form of a head. A subclass may have changed the law, and so gets the general one."""
    head = observer.head
    built_in = type(head) in (GaussianHead, PoissonHead, NegativeBinomialHead)
    if built_in and isinstance(head, ComposedHead) and getattr(head, "noise", None) != "full":
        return _Tabulated(observer, head)
    return Likelihood(observer)
