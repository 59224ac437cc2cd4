"""One step of Fisher scoring for every channel's row, with its amplitude chosen by the evidence.

A row has F = D + 1 + K entries: the weights of `y`, of 1, and of the whitened bumps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.heads.arrays import with_one
from torch_hsde.heads.readouts.curved import Bumps
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.sites import Belief
from torch_hsde.parallel import map_rows, parallel_map

_BLOCK = 4096  # rows at a time
_LOG_AMPLITUDES = (math.log(0.01), math.log(20.0), 39)  # a grid
_SPREADS = (0.35, 0.7, 1.4)  # of the channels' log amplitudes
_FAINT_PRIOR = 0.05


def normal_equations(bumps: Bumps, posteriors: list[Belief], folds: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """(M, F + 2, F) float64: each channel's weighted Gram matrix of the features, then its two `targets`' sums.

    Args:
        bumps: of the beliefs' coordinates.
        posteriors: one for each fold.
        folds: (N, M) which of them gives each entry its features.
        weight: (N, M).
        targets: (N, M, 2).
    """
    bumps, whitening = bumps.to(weight), bumps.whitening().to(weight)
    size = len(bumps.metric) + 1 + len(whitening)
    sums = weight.new_zeros(weight.shape[1], size + 2, size, dtype=torch.float64)

    def features(mean: Tensor, covariance: Tensor) -> Tensor:
        mean, covariance = mean.to(weight), covariance.to(weight)
        return torch.cat([with_one(mean), bumps.expected(mean, covariance) @ whitening], 1)

    def add(rows: slice) -> None:
        table = torch.stack([features(belief.mean[rows], belief.covariance[rows]) for belief in posteriors])
        steps = torch.arange(table.shape[1], device=table.device)

        def add_channel(channel: int) -> None:
            own = table.flatten(0, 1).index_select(0, folds[rows, channel].long() * len(steps) + steps)
            sums[channel, :size] += (own * weight[rows, channel, None]).T @ own
            sums[channel, size:] += targets[rows, channel].T @ own

        parallel_map(add_channel, range(len(sums)), table.device.type == "cpu")

    for first in range(0, len(weight), _BLOCK):
        add(slice(first, first + _BLOCK))
    return sums


class Regression(NamedTuple):
    """Every channel's Gaussian problem, with its flat part (L = D + 1 entries) eliminated.

    The last axis of `flat` and `curved` holds two targets: the present predictors, and those after a full step.

    Attributes:
        flat: (M, L, 2) the flat part's solution if the bumps' weights were 0.
        coupling: (M, L, K) how it falls with those weights.
        information: (M, K) the eigenvalues of what the data say about them.
        axes: (M, K, K) the eigenvectors.
        curved: (M, K, 2) the data's pull along those.
    """

    flat: Tensor
    coupling: Tensor
    information: Tensor
    axes: Tensor
    curved: Tensor

    @staticmethod
    def of(sums: Tensor, precision: Tensor, means: Tensor) -> "Regression":
        """From `normal_equations`, and the flat part's prior: its `precision` (L, L) and `means` (M, L, 2)."""
        size = len(precision)

        def eliminate(sums: Tensor, means: Tensor) -> tuple[Tensor, ...]:
            gram, pull = sums[:, :-2], sums[:, -2:].mT
            cross = gram[:, :size, size:]
            right = torch.cat([pull[:, :size] + precision @ means, cross], 2)
            solved = torch.linalg.solve(gram[:, :size, :size] + precision, right)
            flat, coupling = solved[..., :2], solved[..., 2:]
            information, axes = torch.linalg.eigh(gram[:, size:, size:] - cross.mT @ coupling)
            return flat, coupling, information.clamp(min=0), axes, axes.mT @ (pull[:, size:] - cross.mT @ flat)

        pieces = map_rows(eliminate, sums, means, row_size=sums[0].numel())
        return Regression._make(torch.cat(parts) for parts in zip(*pieces, strict=True))

    def log_evidence(self, amplitudes: Tensor) -> Tensor:
        """(M, A) of a curve with each of `amplitudes` (A,), over that of no curve."""
        variance = amplitudes.square()[:, None]
        gain = self.information[:, None] * variance
        return 0.5 * (self.curved[:, None, :, 1].square() * variance / (1 + gain) - gain.log1p()).sum(-1)

    def best_amplitudes(self) -> tuple[Tensor, float]:
        """Each channel's amplitude (M,), and the log evidence of all the curves together.

        The log amplitudes share a Gaussian prior, whose mean and spread maximise that evidence.
        """
        logs = torch.linspace(*_LOG_AMPLITUDES).to(self.information)
        evidence = self.log_evidence(logs.exp())
        priors = torch.cat([(-0.5 * ((logs - logs[:, None]) / spread) ** 2).log_softmax(1) for spread in _SPREADS])
        totals = (evidence[:, None] + priors).logsumexp(-1).sum(0)
        return ((evidence + priors[totals.argmax()]).softmax(1) @ logs).exp(), float(totals.max())

    def rows(self, amplitude: Tensor) -> tuple[Tensor, Tensor]:
        """Rows (M, F) that give the present predictors, nearly unshrunk, and the rows after a full step."""
        solutions = []
        for target, prior in enumerate((_FAINT_PRIOR, 1.0)):
            variance = amplitude.square()[:, None] / prior
            curve = apply(self.axes, self.curved[..., target] * variance / (1 + self.information * variance))
            solutions.append(torch.cat([self.flat[..., target] - apply(self.coupling, curve), curve], 1))
        return solutions[0], solutions[1]
