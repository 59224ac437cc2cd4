"""A head as the streaming filter sees it: in float64 on the CPU, and in the process's own coordinates.

A bin `z` is (B, M) with NaN where missing; a belief is a `mean` (B, D) and a `covariance` (B, D, D). All are NumPy
arrays, or tensors if the filter is `taped` for autograd.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde.heads.arrays import Array, to_numpy
from torch_hsde.heads.composed import ComposedHead, affine_matrix
from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.heads.negative_binomial import NegativeBinomialHead
from torch_hsde.heads.pairing import Pairing
from torch_hsde.heads.poisson import PoissonHead
from torch_hsde.inference.sites import Observer


def on_host(value: Any, taped: bool) -> Any:
    """A tensor, or a tuple that holds some, in float64 on the CPU; as NumPy arrays unless it is `taped`."""
    return tree_map_only(Tensor, lambda part: part.cpu().double() if taped else to_numpy(part.cpu()), value)


class Likelihood:
    """Serves any head, by calling it."""

    def __init__(self, observer: Observer, taped: bool = False) -> None:
        self.observer, self.taped = observer, taped

    def is_ordinary(self, z: Array) -> bool:
        """Whether `make_batch`, which takes a quarter of a bin's time, would surely pass `z` unchanged."""
        return False

    def _for_head(self, values: Array, dtype: torch.dtype) -> Tensor:
        return torch.as_tensor(values).to(self.observer.frame.basis.device, dtype)

    def sites(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """See `Head.sites`."""
        bin_ = self._for_head(z, torch.float64 if self.observer.head.exact_sites else self.observer.dtype)
        belief = (self._for_head(part, torch.float64) for part in (mean, covariance))
        factor, target = on_host(self.observer.site_rows(bin_, *belief), self.taped)
        miss = target - (mean[:, None] @ factor)[:, 0]
        return factor @ factor.swapaxes(1, 2), (factor @ miss[..., None])[..., 0]

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        """See `Head.distance`."""
        tensors = (self._for_head(part, self.observer.dtype) for part in (z, mean, shift, widening))
        return on_host(self.observer.distance(*tensors), self.taped)


class _Tabulated(Likelihood):
    """A built-in head's own formulas, with all that depends only on the parameters worked out once."""

    def __init__(self, observer: Observer, head: ComposedHead, taped: bool) -> None:
        super().__init__(observer, taped)
        self.pairing: Pairing = on_host(head.pairing(torch.float64, affine_matrix(*observer.frame)), taped)
        center, reach = head.center.double(), head.limit.double().clamp(max=1e30)
        lowest = (center - reach).clamp(min=0 if head.takes_counts else -torch.inf)
        self.lowest, self.highest = on_host((lowest, center + reach), taped)

    def is_ordinary(self, z: Array) -> bool:
        fits = len(z) > 0 and z.shape[1] == len(self.lowest)
        return fits and not ((z < self.lowest) | (z > self.highest)).any()

    def sites(self, z: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return self.pairing.sites(z, mean, covariance)

    def distance(self, z: Array, mean: Array, shift: Array, widening: Array) -> Array:
        return self.pairing.distance(z, mean, shift, widening)


def likelihood_of(observer: Observer, taped: bool = False) -> Likelihood:
    """The quickest form of a head. A subclass may have changed the law, and so gets the general one."""
    head = observer.head
    built_in = type(head) in (GaussianHead, PoissonHead, NegativeBinomialHead)
    if built_in and isinstance(head, ComposedHead) and getattr(head, "noise", None) != "full":
        return _Tabulated(observer, head, taped)
    return Likelihood(observer, taped)
