"""Inputs add a known drive to `y`. Sites and beliefs are about the sum, and the backends see only the rest."""

from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference.batch import Batch
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.types import Backend, Moments, Sites
from torch_hsde.process.dynamics import Dynamics


def without_drive(batch: Batch, sites: Sites) -> Sites:
    """`sites` on `y`, as sites on the process's own part of it."""
    if batch.drive is None:
        return sites
    return sites._replace(target=sites.target - apply(sites.factor.mT, batch.unpack(batch.drive).to(sites.target)))


def with_drive(batch: Batch, moments: Moments) -> Moments:
    """Adds the drive to the `mean` of `y`. The final state and the statistics remain the process's own."""
    if batch.drive is None:
        return moments
    drive = batch.unpack(batch.drive).to(moments.mean)
    return moments._replace(mean=moments.mean + pad(drive, (0, drive.shape[-1])))


def smooth_along(
    backend: Backend, dynamics: Dynamics, batch: Batch, sites: Sites, paths: Tensor, statistics: bool = False
) -> Moments:
    """`Backend.smooth` of a batch that may be driven."""
    return with_drive(batch, backend.smooth(dynamics, without_drive(batch, sites), batch.lengths, paths, statistics))
