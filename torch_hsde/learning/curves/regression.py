"""One step of Fisher scoring for every channel's loadings, with its curve's amplitude chosen by the evidence.

That is Bayesian linear regression with empirical Bayes (MacKay 1992). A channel has F = D + 1 + K loadings: those of
`y`, of 1, and of the whitened radial basis functions (RBFs).

Runs of neighbouring bins, over which a curve's regression takes sums.
"""

import importlib
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde._utils.parallel import join_rows, map_rows, parallel_map
from torch_hsde.heads.arrays import with_one
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.fusing import can_fuse
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.variational import Belief


class Pools(NamedTuple):
    """n runs of P rows of one trial. A trial's last run may be shorter; it then repeats its last row.

    Attributes:
        rows: (n, P).
        real: (n, P) bool, False for a repeat.
    """

    rows: Tensor
    real: Tensor

    @staticmethod
    def of(steps: Tensor, size: int) -> "Pools":
        """From the rows' `step_numbers` (N,), the first of which is a multiple of `size`."""
        starts = (steps % size == 0).nonzero()
        last = torch.cat([starts[1:], starts.new_full((1, 1), len(steps))]) - 1
        rows = starts + torch.arange(size, device=steps.device)
        return Pools(rows.minimum(last), rows <= last)

    def gather(self, values: Tensor) -> Tensor:
        """(n, P, ...) from (N, ...)."""
        return values.index_select(0, self.rows.flatten()).unflatten(0, tuple(self.rows.shape))

    def sum(self, values: Tensor) -> Tensor:
        """(n, M) from (N, M)."""
        return (self.gather(values) * self.real[..., None].to(values)).sum(1)


def blocks(steps: Tensor, size: int, length: int) -> list[slice]:
    """Slices of about `length` rows, which split none of `Pools.of(steps, size)`."""
    starts = (steps % size == 0).nonzero()[:, 0]
    wanted = -(-len(steps) // length)
    cuts = [*starts[:: -(-len(starts) // wanted)].tolist(), len(steps)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


_LOG_AMPLITUDES = (math.log(0.01), math.log(20.0), 39)  # a grid
_SPREADS = (0.35, 0.7, 1.4)  # of the channels' log amplitudes
_FAINT_PRIOR = 0.05
_RESOLUTION = 1e-14  # of an eigenvalue, as a share of the largest


def _kernels(like: Tensor, backend: str) -> Any:
    """The module of CPU kernels, or None if tensors `like` this are not for it."""
    fused = can_fuse(like, backend)
    return importlib.import_module("torch_hsde.inference.backends.numba.heads.regression") if fused else None


def add_equations(
    sums: Tensor,
    rbfs: RadialBasis,
    posteriors: list[Belief],
    folds: Tensor,
    weight: Tensor,
    targets: Tensor,
    backend: str,
) -> None:
    """Adds n pools of P bins to the normal equations. A pool's features are the mean of its bins'.

    Args:
        sums: (M, F + 2, F) float64: each channel's weighted Gram matrix of the features, of which only the lower
            triangle counts until `mirror`, and then its two `targets`' sums.
        rbfs: of the beliefs' coordinates.
        posteriors: one for each fold, (n, P, D) and (n, P, D, D).
        folds: (n, M) which of them gives each entry its features.
        weight: (n, M).
        targets: (n, M, 2).
        backend: the name of the engine's.
    """
    kernels, rbfs, whitening = _kernels(weight, backend), rbfs.to(weight), rbfs.whitening().to(weight)
    size, pool = sums.shape[2], posteriors[0].mean.shape[1]
    width = kernels.padded_width(size) if kernels else size
    expected = kernels.expected_rbfs(rbfs) if kernels else rbfs.expected

    def features(mean: Tensor, covariance: Tensor) -> list[Tensor]:
        heights = expected(mean.flatten(0, 1), covariance.flatten(0, 1)).unflatten(0, (-1, pool)).mean(1)
        return [torch.cat([with_one(mean.mean(1)), heights @ whitening, mean.new_zeros(len(mean), width - size)], 1)]

    beliefs = (torch.cat(parts).to(weight) for parts in zip(*posteriors, strict=True))
    table = join_rows(features, *beliefs, row_size=(pool + 1) * size)[0].view(len(posteriors), -1, width)

    def add_channel(channel: int) -> None:
        own = (part[:, channel].contiguous() for part in (folds, weight, targets))
        sums[channel] += kernels.channel_sums(table, size, *own) if kernels else _channel_sums(table, *own)

    parallel_map(add_channel, range(len(sums)), table.is_cpu)


def mirror(sums: Tensor) -> None:
    """Completes the Gram matrices of `add_equations`."""
    size = sums.shape[2]
    lower = torch.ones(size, size, dtype=torch.bool, device=sums.device).tril()
    map_rows(lambda gram: gram.copy_(gram.where(lower, gram.mT)), sums[:, :size], row_size=4 * size * size)


def _channel_sums(table: Tensor, folds: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """(F + 2, F) for one channel, from the features of every fold, `table` (folds, n, F)."""
    own = table.flatten(0, 1).index_select(0, folds.long() * len(folds) + torch.arange(len(folds), device=folds.device))
    return torch.cat([own * weight[:, None], targets], 1).T @ own


def _spectrum(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    values, axes = torch.linalg.eigh(matrices)
    return values, apply(axes.mT, vectors)


class Regression(NamedTuple):
    """Every channel's Gaussian problem, with its flat part (L = D + 1 entries) eliminated.

    The last axis of `flat` and `pull` holds two targets: the present predictors, and those after a full step.

    Attributes:
        flat: (M, L, 2) the flat part's solution if the RBFs' weights were 0.
        coupling: (M, L, K) how it falls with those weights.
        information: (M, K, K) what the data say about them.
        pull: (M, K, 2) the data's on them.
        eigenvalues: (M, K) of `information`.
        projections: (M, K) the pull of the second target along its eigenvectors, up to signs.
    """

    flat: Tensor
    coupling: Tensor
    information: Tensor
    pull: Tensor
    eigenvalues: Tensor
    projections: Tensor

    @staticmethod
    def of(sums: Tensor, precision: Tensor, means: Tensor, backend: str = "auto") -> "Regression":
        """From `add_equations`, and the flat part's prior: its `precision` (L, L) and `means` (M, L, 2)."""
        size, kernels = len(precision), _kernels(sums, backend)

        def eliminate(sums: Tensor, means: Tensor) -> tuple[Tensor, ...]:
            gram, pull = sums[:, :-2], sums[:, -2:].mT
            cross = gram[:, :size, size:]
            right = torch.cat([pull[:, :size] + precision @ means, cross], 2)
            solved = torch.linalg.solve(gram[:, :size, :size] + precision, right)
            flat, coupling = solved[..., :2], solved[..., 2:]
            information, pull = gram[:, size:, size:] - cross.mT @ coupling, pull[:, size:] - cross.mT @ flat
            values, projections = (kernels.spectrum if kernels else _spectrum)(information, pull[..., 1])
            # Rounding can leave the least eigenvalue below 0, where no prior would be sure to make up for it.
            lift = _RESOLUTION * values.amax(1, keepdim=True).abs() - values.amin(1, keepdim=True).clamp(max=0)
            information.diagonal(dim1=1, dim2=2).add_(lift)
            return flat, coupling, information, pull, values + lift, projections

        return Regression._make(join_rows(eliminate, sums, means, row_size=2 * sums[0].numel()))

    def log_evidence(self, amplitudes: Tensor) -> Tensor:
        """(M, A) of a curve with each of `amplitudes` (A,), over that of no curve."""
        variance = amplitudes.square()[:, None]
        gain = self.eigenvalues[:, None] * variance
        return 0.5 * (self.projections[:, None].square() * variance / (1 + gain) - gain.log1p()).sum(-1)

    def best_amplitudes(self) -> tuple[Tensor, float]:
        """Each channel's amplitude (M,), and the log evidence of all the curves together.

        The log amplitudes share a Gaussian prior, whose mean and spread maximise that evidence.
        """
        logs = torch.linspace(*_LOG_AMPLITUDES).to(self.information)
        evidence = self.log_evidence(logs.exp())
        priors = torch.cat([(-0.5 * ((logs - logs[:, None]) / spread) ** 2).log_softmax(1) for spread in _SPREADS])
        totals = (evidence[:, None] + priors).logsumexp(-1).sum(0)
        return ((evidence + priors[totals.argmax()]).softmax(1) @ logs).exp(), float(totals.max())

    def loadings(self, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """Loadings (M, F) that give the present predictors, nearly unshrunk, and those after a full step."""

        def solve(amplitude: Tensor, flat: Tensor, coupling: Tensor, information: Tensor, pull: Tensor) -> list[Tensor]:
            solutions = []
            for target, prior in enumerate((_FAINT_PRIOR, 1.0)):
                variance = amplitude.square()[:, None, None] / prior
                system = information * variance
                system.diagonal(dim1=1, dim2=2).add_(1)
                root = torch.linalg.cholesky(system)
                curve = torch.cholesky_solve(pull[..., target, None] * variance, root)[..., 0]
                solutions.append(torch.cat([flat[..., target] - apply(coupling, curve), curve], 1))
            return solutions

        present, goal = join_rows(solve, amplitude, *self[:4], row_size=2 * self.information[0].numel())
        return present, goal
