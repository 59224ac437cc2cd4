"""Places centres among points by k-means, and a curve's radial basis functions (RBFs) among the latents.

The RBFs stand at the k-means centres of a random sample of the latents (Moody and Darken 1989).
"""

import torch
from torch import Tensor

from torch_hsde._utils.parallel import sum_by, sum_rows
from torch_hsde.heads.arrays import indices, with_one
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.readouts import Curve, RadialBasis
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.coordinates import latent_moments
from torch_hsde.process.latent import Frame

SLOTS = 16_384
_LLOYD_STEPS = 10
_TEMPERING = 0.5
_INFORMED = 1024  # of the sample's latents, which set the metric
_BLUR = 0.1  # of the latents' covariance, so that the metric passes over a curve's ripples


def nearest_center(points: Tensor, centers: Tensor) -> Tensor:
    """(N,) int64, for `points` (N, D) and `centers` (K, D)."""
    return torch.addmm(centers.square().sum(1), points, centers.T, alpha=-2).argmin(1)


def kmeans(points: Tensor, count: int) -> Tensor:
    """`count` centres (count, D) of `points` (N, D), by Lloyd's algorithm on their device.

    The points must be in random order, since the first ones are the start. A centre that loses its points stays put.
    """
    centers = points[indices(count, points) % len(points)]
    for _ in range(_LLOYD_STEPS):
        sums, sizes = sum_by(nearest_center(points, centers), with_one(points), count).tensor_split([-1], 1)
        centers = torch.where(sizes > 0, sums / sizes, centers)
    return centers


def scatter_sample(latents: Tensor, names: Tensor, is_used: Tensor, total_steps: int) -> Tensor:
    """A random sample of `latents` (N, D) where `is_used` (N,), as a table (SLOTS, D + 1) that adds up over batches.

    Each latent's slot follows from its whole number in `names` (N,). The last column counts a slot's latents.
    """
    slots = (scramble(names) % max(SLOTS, 2 * total_steps)).clamp(max=SLOTS).where(is_used, SLOTS)
    return sum_by(slots, with_one(latents.double()), SLOTS + 1)[:-1]


def gather_sample(table: Tensor) -> Tensor:
    """The latents (n, D) of a table from `scatter_sample`, in random order, without those that collided."""
    sums, counts = table[:, :-1], table[:, -1]
    if not counts.any():
        return sums[:1]
    fewest = counts[counts > 0].min()
    return sums[counts == fewest] / fewest


def place_curve(head: LikelihoodHead, curve: Curve, frame: Frame, sample: Tensor, moments: Tensor) -> RadialBasis:
    """New float64 RBFs of users' latents, from a `sample` table and the latents' `moments`, both in own coordinates.

    The metric is the head's mean Fisher information on the white latents, so the RBFs are narrow along those that
    matter; its square root keeps the weak ones in play. The total variance is then 1.
    """
    latents, covariance = frame.points(gather_sample(sample)), frame.covariances(latent_moments(moments)[1])
    formulas = head.formulas(torch.float64)

    def information_at(mean: Tensor) -> Tensor:
        """(D, D) on `y`, summed over one bin at each of the latents `mean` (n, D)."""
        predictor, variance, slopes = formulas.readout.read(mean, _BLUR * covariance.expand(len(mean), -1, -1))
        _, growth, noise = formulas.moments(predictor, variance)
        weight = (growth**2 / noise).expand_as(predictor)
        return (slopes * weight[:, None] @ slopes.mT).sum(0)

    information = sum_rows(information_at, latents[:_INFORMED], row_size=8 * head.row_size)
    root = _power(covariance, 0.5, 1e-12)
    spread = _power(root @ information @ root, _TEMPERING, 1e-4)
    metric = _power(spread / spread.trace(), 0.5, 0.0) @ root.inverse() / curve.length_scale
    return RadialBasis(metric, kmeans(latents @ metric.T, len(curve.centers)))


def _power(matrix: Tensor, exponent: float, floor: float) -> Tensor:
    """Of a symmetric matrix, whose eigenvalues are first raised to the share `floor` of the largest."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * (values.clamp(min=floor * values[-1]) + 1e-100) ** exponent @ axes.T
