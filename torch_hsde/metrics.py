"""Scores of a fit, as torchmetrics metrics.

Each gives the same result however the data are cut into batches or spread over processes. An entry whose
target is NaN is skipped, which covers padding and missing data. A score that is undefined raises ValueError.
"""

from collections.abc import Iterable
from math import inf
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from torch_hsde._utils import ridge
from torch_hsde.analysis.cosmoothing import bits_above_mean, poisson_sums

__all__ = ["BitsPerSpike", "DecodingR2", "IntervalCoverage", "LatentR2"]


class _SumsMetric(Metric):
    """A metric that adds up a float64 matrix of `sums`, which takes its size from the first batch."""

    is_differentiable = False
    higher_is_better: bool | None = True
    full_state_update = True
    sums: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dist_sync_fn": _gather_padded} | kwargs)
        self.add_state("sums", torch.zeros(0, 0).double(), self._reduce)

    @staticmethod
    def _reduce(sums: Iterable[Tensor]) -> Tensor:
        """Joins those of several batches or processes."""
        return torch.stack([*sums]).sum(0)

    def _add(self, sums: Tensor) -> None:
        if self.sums.numel() and self.sums.shape[1] != sums.shape[1]:
            raise ValueError("This batch differs from earlier ones in its last axis; use one metric for each.")
        self.sums = self._reduce([self.sums, sums]) if self.sums.numel() else sums

    def _as_double(self, *arrays: Tensor) -> list[Tensor]:
        return [torch.as_tensor(array, dtype=torch.float64, device=self.device).detach() for array in arrays]


class BitsPerSpike(_SumsMetric):
    """Poisson log likelihood above that of each channel's mean count, in bits for each spike.

    This is the Neural Latents Benchmark's score. The means are those of all the spikes given to `update`.

    Example:
        >>> float(metrics.BitsPerSpike()(model.predict(posterior), spikes)) > 0
        True
    """

    def update(self, rates: Tensor, spikes: Tensor) -> None:
        """Adds predicted `rates`, in counts per bin, and observed `spikes`, both (..., channels)."""
        rates, spikes = self._as_double(rates, spikes)
        if (_scored(rates=rates, spikes=spikes) < 0).any():
            raise ValueError("`rates` and `spikes` must not be negative; pass counts per bin, not their logs.")
        self._add(poisson_sums(_rows(rates), _rows(spikes)))

    def compute(self) -> Tensor:
        spikes = self.sums[1:2].sum()
        if not spikes:
            raise ValueError("Bits per spike is undefined: the scored entries hold no spike.")
        return bits_above_mean(self.sums).sum() / spikes


class _RegressionMetric(_SumsMetric):
    """Its `sums` are the products of the rows [1, latents, targets], as `ridge` takes them."""

    num_targets: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("num_targets", torch.tensor(0), "max")

    def _design(self, latents: Tensor, targets: Tensor, name: str) -> Tensor:
        """Those rows (..., 1 + D + k), all zero where any of the `targets`, which are called `name`, is NaN."""
        latents, targets = self._as_double(latents, targets)
        if latents.ndim < 2 or latents.shape[:-1] != targets.shape[:-1]:
            raise ValueError(
                f"`latents` {tuple(latents.shape)} and `{name}` {tuple(targets.shape)} must be (..., time, "
                "dimensions), alike but for the last axis."
            )
        known = ~targets.isnan().any(-1)
        _require_finite({"latents": latents, name: targets}, known)
        self.num_targets = self.num_targets.new_tensor(targets.shape[-1])
        return pad(torch.cat([latents, targets], -1), (1, 0), value=1).where(known[..., None], 0)

    def _r2(self, splits: list[tuple[Tensor, Tensor]], penalty: float, name: str) -> Tensor:
        """Over the `splits`: in each, a regression is fitted to the first moments, and scored on the second."""
        count = int(self.num_targets)
        variation = ridge.scatter(torch.stack([scored for _, scored in splits]).sum(0))[1].diagonal()[-count:]
        if not variation.all():
            raise ValueError(f"R2 is undefined: dimension {int(variation.argmin())} of `{name}` is constant.")
        error = sum(
            ridge.squared_error(scored, ridge.regress(fitted, count, [penalty])[0]) for fitted, scored in splits
        )
        return (1 - error / variation).mean()


class LatentR2(_RegressionMetric):
    """R2 of the best affine map from the latents to the true ones, averaged over the true dimensions.

    Example:
        >>> round(float(metrics.LatentR2()(posterior.mean, 3 * posterior.mean.flip(-1) + 1)), 3)
        1.0
    """

    def update(self, latents: Tensor, truth: Tensor) -> None:
        """Adds `latents` (..., D) and `truth` (..., k). A step with any NaN in `truth` is skipped."""
        design = _rows(self._design(latents, truth, "truth"))
        self._add(design.T @ design)

    def compute(self) -> Tensor:
        if not self.sums.any():
            raise ValueError("The latent R2 is undefined: no step with a true value was given.")
        return self._r2([(self.sums, self.sums)], 0, "truth")


class DecodingR2(_RegressionMetric):
    """R2 of behaviour decoded from the latents by ridge regression, averaged over its dimensions.

    Every trial is predicted by a decoder fitted to all the other trials, so the score is never in-sample.

    Args:
        penalty: The ridge penalty, on latents scaled to unit variance (scikit-learn's `alpha`).

    Example:
        >>> r2 = metrics.DecodingR2()(posterior.mean, torch.stack(recording.behavior))
    """

    def __init__(self, penalty: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 <= penalty < inf:
            raise ValueError(f"`penalty` must be 0 or more, not {penalty}.")
        self.penalty = penalty

    @staticmethod
    def _reduce(sums: Iterable[Tensor]) -> Tensor:
        """Each trial keeps its own moments, below those of the one before."""
        return torch.cat([*sums])

    def update(self, latents: Tensor, behavior: Tensor) -> None:
        """Adds whole trials: `latents` (batch, time, D) and `behavior` (batch, time, k), or one trial."""
        if np.ndim(latents) not in (2, 3):
            raise ValueError(f"`latents` must be (batch, time, D) or (time, D), not {tuple(np.shape(latents))}.")
        design = self._design(latents, behavior, "behavior")
        self._add(_rows(design.mT @ design))

    def compute(self) -> Tensor:
        trials = [moments for moments in self.sums.split(self.sums.shape[1]) if moments.any()]
        if len(trials) < 2:
            raise ValueError(
                "Decoding is scored on held-out trials, so it needs at least two with behaviour; "
                "cut a single recording into blocks."
            )
        total = torch.stack(trials).sum(0)
        return self._r2([(total - trial, trial) for trial in trials], self.penalty, "behavior")


class IntervalCoverage(_SumsMetric):
    """The fraction of true values inside central Gaussian intervals. It is `level` if they are calibrated.

    Args:
        level: The probability that each interval claims to hold.

    Example:
        >>> float(metrics.IntervalCoverage()(posterior.mean, posterior.std, posterior.mean + posterior.std))
        1.0
    """

    higher_is_better = None

    def __init__(self, level: float = 0.95, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
        self.level = level

    def update(self, mean: Tensor, std: Tensor, truth: Tensor) -> None:
        """Adds predictions and their true values, all of one shape."""
        mean, std, truth = self._as_double(mean, std, truth)
        mean, std, truth = _scored(mean=mean, std=std, truth=truth)
        if (std < 0).any():
            raise ValueError("`std` must not be negative.")
        is_covered = abs(truth - mean) <= NormalDist().inv_cdf((1 + self.level) / 2) * std
        self._add(truth.new_tensor([[is_covered.sum(), len(truth)]]))

    def compute(self) -> Tensor:
        if not self.sums.any():
            raise ValueError("Coverage is undefined: no true value was given.")
        covered, total = self.sums[0]
        return covered / total


def _rows(values: Tensor) -> Tensor:
    return torch.atleast_2d(values).flatten(end_dim=-2)


def _scored(**tensors: Tensor) -> Tensor:
    """(tensors, n) the entries of equally shaped `tensors` at which the last of them, the target, is not NaN."""
    *_, target = tensors.values()
    if any(tensor.shape != target.shape for tensor in tensors.values()):
        shapes = ", ".join(f"`{name}` is {tuple(tensor.shape)}" for name, tensor in tensors.items())
        raise ValueError(f"The shapes must be equal, but {shapes}.")
    known = ~target.isnan()
    _require_finite(tensors, known)
    return torch.stack([tensor[known] for tensor in tensors.values()])


def _require_finite(tensors: dict[str, Tensor], known: Tensor) -> None:
    for name, tensor in tensors.items():
        if not tensor[known].isfinite().all():
            raise ValueError(f"`{name}` is NaN or infinite in an entry that is scored.")


def _gather_padded(state: Tensor, group: object = None) -> list[Tensor]:
    """Pads the matrices of all processes with zeros to one shape: one may have seen fewer trials, or none."""
    states = gather_all_tensors(state, group)
    if not state.ndim:
        return states
    rows, columns = np.max([other.shape for other in states], 0)
    return [pad(other, (0, columns - other.shape[1], 0, rows - len(other))) for other in states]
