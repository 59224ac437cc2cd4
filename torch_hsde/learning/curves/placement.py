"""Where the radial basis functions (RBFs) stand: at k-means centres of the latents (Moody and Darken 1989)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.heads.likelihoods.base import Formulas
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.kmeans import kmeans

SLOTS = 16_384
_TEMPERING = 0.5
_INFORMED = 1024  # of the sample's latents, which set the metric
_BLUR = 0.1  # of the latents' covariance, so that the metric passes over a curve's ripples


def scatter_sample(latents: Tensor, names: Tensor, total_steps: int) -> Tensor:
    """A random sample of `latents` (N, D), as a table (SLOTS, D + 1) that adds up over batches and processes.

    Each latent's slot follows from its whole number in `names` (N,). The last column counts a slot's latents.
    """
    slots = scramble(names) % max(SLOTS, 2 * total_steps)
    table = latents.new_zeros(SLOTS + 1, latents.shape[1] + 1, dtype=torch.float64)
    return table.index_add_(0, slots.clamp(max=SLOTS), pad(latents.double(), (0, 1), value=1.0))[:-1]


def gather_sample(table: Tensor) -> Tensor:
    """The latents (n, D) of a table from `scatter_sample`, in random order, without those that collided."""
    filled = table[table[:, -1] > 0]
    if not len(filled):
        return table[:1, :-1]
    alone = filled[filled[:, -1] == filled[:, -1].min()]
    return alone[:, :-1] / alone[:, -1:]


def _power(matrix: Tensor, exponent: float, floor: float) -> Tensor:
    """Of a symmetric matrix, whose eigenvalues are first raised to the share `floor` of the largest."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * (values.clamp(min=floor * values[-1]) + 1e-100) ** exponent @ axes.T


def _mean_information(formulas: Formulas, sample: Tensor, covariance: Tensor) -> Tensor:
    """(D, D) Fisher's information of one bin on `y`, averaged over the latents in `sample` (n, D)."""

    def summed(mean: Tensor) -> Tensor:
        reading = formulas.readout.read(mean, (_BLUR * covariance).expand(len(mean), -1, -1))
        _, growth, noise = formulas.moments(reading.mean, reading.variance)
        weight = (growth * growth / noise).expand_as(reading.mean)
        return ((reading.slopes * weight[:, None]) @ reading.slopes.mT).sum(0)

    return torch.stack([summed(piece) for piece in sample.split(128)]).sum(0) / len(sample)


def place_rbfs(formulas: Formulas, sample: Tensor, covariance: Tensor, count: int, length_scale: float) -> RadialBasis:
    """`count` float64 RBFs over a `sample` (n, D) of latents in random order, whose `covariance` is (D, D).

    The metric is the mean Fisher information of a head's float64 `formulas` on the white latents, so the RBFs are
    narrow along those that matter; its square root keeps the weak ones in play. The total variance is then 1.
    """
    root = _power(covariance, 0.5, 1e-12)
    spread = _power(root @ _mean_information(formulas, sample[:_INFORMED], covariance) @ root, _TEMPERING, 1e-4)
    metric = _power(spread / spread.trace(), 0.5, 0.0) @ torch.linalg.inv(root) / length_scale
    return RadialBasis(metric, kmeans(sample @ metric.T, count))
