"""Takes a posterior's covariances to other coordinates, eight at a time."""

from typing import Any

from torch import Tensor

from torch_hsde.inference.backends.numba.algebra import multiply
from torch_hsde.inference.backends.numba.compiling import kernel
from torch_hsde.inference.backends.numba.lanes import LANES, lane_view
from torch_hsde.parallel import allocate, map_rows


def turn_covariances(covariances: Tensor, bases: Tensor) -> Tensor:
    """`basis covariance basis'` (K, N, D, D), for symmetric `covariances` (N, K, D, D) and their `bases` (K, D, D)."""
    count, kinds, dim, _ = covariances.shape
    turned, bases = allocate(covariances, kinds, count, dim, dim), bases.detach().to(covariances).contiguous()

    def fill(own: Tensor, *outs: Tensor) -> None:
        workspace = own.new_zeros(3 * dim * dim * LANES)
        for kind, out in enumerate(outs):
            _turn(own.numpy(), kind, bases[kind].numpy(), workspace.numpy(), out.numpy())

    map_rows(fill, covariances.detach().contiguous(), *turned, row_size=kinds * dim * dim)
    return turned


@kernel
def _turn(covariances: Any, kind: int, basis: Any, workspace: Any, out: Any) -> None:
    count, dim = len(out), len(basis)
    weights, own = lane_view(workspace, 0, dim), lane_view(workspace, dim * dim, dim)
    half = lane_view(workspace, 2 * dim * dim, dim)
    for i in range(dim):
        for j in range(dim):
            weights[i, j] = basis[i, j]
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for lane in range(lanes):
            for i in range(dim):
                for j in range(dim):
                    own[i, j, lane] = covariances[first + lane, kind, i, j]
        multiply(half, weights, own, dim, dim, dim, False)
        multiply(own, half, weights, dim, dim, dim, True)
        for lane in range(lanes):
            for i in range(dim):
                for j in range(i + 1):
                    out[first + lane, i, j] = out[first + lane, j, i] = own[i, j, lane]
