"""A head as the streaming filter sees it: in float64 on the CPU, and in the process's own coordinates.

A bin `z` is (B, M) with NaN where missing; a belief is a `mean` (B, D) and a `covariance` (B, D, D). All are NumPy
arrays, or tensors if the filter is `differentiable` for autograd.
"""

from functools import partial, reduce
from operator import add
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde.heads.arrays import Array, library, to_numpy
from torch_hsde.heads.groups import groups_of, spike_sizes, with_loadings
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.heads.presets import has_closed_forms
from torch_hsde.inference.variational import Observer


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
