"""Scores of a fit, as torchmetrics metrics.

Each gives the same result however the data are cut into batches or spread over processes. An entry whose
target is NaN is skipped, which covers padding and missing data. A score that is undefined raises ValueError.
"""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from torch_hsde._utils import ridge

__all__ = ["BitsPerSpike", "DecodingR2", "IntervalCoverage", "LatentR2"]

# What the Neural Latents Benchmark puts in place of a predicted rate of zero.
_ZERO_RATE = 1e-9


class _SumsMetric(Metric):
    """A metric whose float64 states take their size from the first batch."""

    is_differentiable = False
    higher_is_better: bool | None = True
    full_state_update = True

    def __init__(self, **kwargs: Any) -> None:
        kwargs.setdefault("dist_sync_fn", _gather_padded)
        super().__init__(**kwargs)

    def _add_sum(self, name: str, ndim: int) -> None:
        self.add_state(name, torch.zeros((0,) * ndim, dtype=torch.float64), dist_reduce_fx="sum")

    def _as_double(self, *values: Any) -> list[Tensor]:
        return [torch.as_tensor(value, dtype=torch.float64, device=self.device).detach() for value in values]


class BitsPerSpike(_SumsMetric):
    """Poisson log likelihood above that of each channel's mean count, in bits for each spike.

    This is the Neural Latents Benchmark's score. The means are those of all the spikes given to `update`.

    Example:
        >>> float(metrics.BitsPerSpike()(model.predict(posterior), spikes)) > 0
        True
    """

    log_likelihood: Tensor
    spikes: Tensor
    bins: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_sum("log_likelihood", ndim=0)
        self._add_sum("spikes", ndim=1)
        self._add_sum("bins", ndim=1)

    def update(self, rates: Tensor, spikes: Tensor) -> None:
        """Adds predicted `rates`, in counts per bin, and observed `spikes`, both (..., channels)."""
        rates, spikes = self._as_double(rates, spikes)
        _require_same_shape(rates=rates, spikes=spikes)
        observed = ~spikes.isnan()
        rates, spikes = rates.where(observed, 1.0), spikes.where(observed, 0.0)
        _require_finite(rates=rates, spikes=spikes)
        if (rates < 0).any() or (spikes < 0).any():
            raise ValueError("`rates` and `spikes` must not be negative; pass counts per bin, not their logs.")
        self.spikes = _add(self.spikes, _rows(spikes).sum(0))
        self.bins = _add(self.bins, _rows(observed).sum(0, dtype=torch.float64))
        self.log_likelihood = self.log_likelihood + _poisson_terms(rates, spikes, observed).sum()

    def compute(self) -> Tensor:
        if self.spikes.sum() == 0:
            raise ValueError("Bits per spike is undefined: the scored entries hold no spike.")
        baseline = _poisson_terms(self.spikes / self.bins.clamp(min=1), self.spikes, self.bins).sum()
        return (self.log_likelihood - baseline) / self.spikes.sum() / math.log(2)


class LatentR2(_SumsMetric):
    """R2 of the best affine map from the latents to the true ones, averaged over the true dimensions.

    Example:
        >>> round(float(metrics.LatentR2()(posterior.mean, 3 * posterior.mean.flip(-1) + 1)), 3)
        1.0
    """

    moments: Tensor
    num_targets: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_sum("moments", ndim=2)
        self.add_state("num_targets", torch.tensor(0), dist_reduce_fx="max")

    def update(self, latents: Tensor, truth: Tensor) -> None:
        """Adds `latents` (..., D) and `truth` (..., k). A step with any NaN in `truth` is skipped."""
        latents, truth = self._as_double(latents, truth)
        design = _rows(_design(latents, truth, "truth"))
        self.moments = _add(self.moments, design.T @ design)
        self.num_targets = torch.full_like(self.num_targets, truth.shape[-1])

    def compute(self) -> Tensor:
        if not self.moments.any():
            raise ValueError("The latent R2 is undefined: no step with a true value was given.")
        num_targets = int(self.num_targets)
        weights = ridge.regress(self.moments, num_targets, [0.0])[0]
        return _r2(ridge.squared_error(self.moments, weights), self.moments, "truth")


class DecodingR2(_SumsMetric):
    """R2 of behaviour decoded from the latents by ridge regression, averaged over its dimensions.

    Every trial is predicted by a decoder fitted to all the other trials, so the score is never in-sample.

    Args:
        penalty: The ridge penalty, on latents scaled to unit variance (scikit-learn's `alpha`).

    Example:
        >>> r2 = metrics.DecodingR2()(posterior.mean, torch.stack(recording.behavior))
    """

    trial_moments: Tensor
    num_targets: Tensor

    def __init__(self, penalty: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 <= penalty < math.inf:
            raise ValueError(f"`penalty` must be 0 or more, not {penalty}.")
        self.penalty = penalty
        self.add_state("trial_moments", torch.zeros(0, 0, 0, dtype=torch.float64), dist_reduce_fx=_join_trials)
        self.add_state("num_targets", torch.tensor(0), dist_reduce_fx="max")

    def update(self, latents: Tensor, behavior: Tensor) -> None:
        """Adds whole trials: `latents` (batch, time, D) and `behavior` (batch, time, k), or one trial."""
        latents, behavior = self._as_double(latents, behavior)
        if latents.ndim not in (2, 3):
            raise ValueError(f"`latents` must be (batch, time, D) or (time, D), not {tuple(latents.shape)}.")
        design = _design(latents, behavior, "behavior")
        design = design[None] if design.ndim == 2 else design
        moments = design.mT @ design
        if len(self.trial_moments):
            _require_same_width(self.trial_moments, moments)
            moments = torch.cat([self.trial_moments, moments])
        self.trial_moments = moments
        self.num_targets = torch.full_like(self.num_targets, behavior.shape[-1])

    def compute(self) -> Tensor:
        trials = [moments for moments in self.trial_moments if moments[0, 0] > 0]
        if len(trials) < 2:
            raise ValueError(
                "Decoding is scored on held-out trials, so it needs at least two with behaviour; "
                "cut a single recording into blocks."
            )
        total, num_targets = self.trial_moments.sum(0), int(self.num_targets)
        errors = [
            ridge.squared_error(trial, ridge.regress(total - trial, num_targets, [self.penalty])[0]) for trial in trials
        ]
        return _r2(torch.stack(errors).sum(0), total, "behavior")


class IntervalCoverage(_SumsMetric):
    """The fraction of true values inside central Gaussian intervals. It is `level` if they are calibrated.

    Args:
        level: The probability that each interval claims to hold.

    Example:
        >>> float(metrics.IntervalCoverage()(posterior.mean, posterior.std, posterior.mean + posterior.std))
        1.0
    """

    higher_is_better = None
    covered: Tensor
    total: Tensor

    def __init__(self, level: float = 0.95, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
        self.level = level
        self._add_sum("covered", ndim=0)
        self._add_sum("total", ndim=0)

    def update(self, mean: Tensor, std: Tensor, truth: Tensor) -> None:
        """Adds predictions and their true values, all of one shape."""
        mean, std, truth = self._as_double(mean, std, truth)
        _require_same_shape(mean=mean, std=std, truth=truth)
        known = ~truth.isnan()
        mean, std, truth = mean[known], std[known], truth[known]
        _require_finite(mean=mean, std=std, truth=truth)
        if (std < 0).any():
            raise ValueError("`std` must not be negative.")
        half_width = NormalDist().inv_cdf((1 + self.level) / 2) * std
        self.covered = self.covered + ((truth - mean).abs() <= half_width).sum()
        self.total = self.total + len(truth)

    def compute(self) -> Tensor:
        if self.total == 0:
            raise ValueError("Coverage is undefined: no true value was given.")
        return self.covered / self.total


def _poisson_terms(rates: Tensor, spikes: Tensor, bins: Tensor) -> Tensor:
    """Log likelihood of `spikes` in `bins` bins, without the factorials, which cancel in the score."""
    rates = rates.where(rates > 0, _ZERO_RATE)
    return spikes * rates.log() - bins * rates


def _design(latents: Tensor, targets: Tensor, name: str) -> Tensor:
    """Rows [1, latents, targets] of shape (..., 1 + D + k), all zero where a target is NaN."""
    if latents.ndim < 2 or latents.shape[:-1] != targets.shape[:-1]:
        raise ValueError(
            f"`latents` {tuple(latents.shape)} and `{name}` {tuple(targets.shape)} must be (..., time, "
            "dimensions), alike but for the last axis."
        )
    known = ~targets.isnan().any(-1, keepdim=True)
    latents, targets = latents.where(known, 0.0), targets.where(known, 0.0)
    _require_finite(**{"latents": latents, name: targets})
    return torch.cat([known.double(), latents, targets], dim=-1)


def _r2(squared_error: Tensor, moments: Tensor, name: str) -> Tensor:
    variation = ridge.scatter(moments)[1].diagonal()[-len(squared_error) :]
    if (variation == 0).any():
        raise ValueError(f"R2 is undefined: dimension {int(variation.argmin())} of `{name}` is constant.")
    return (1 - squared_error / variation).mean()


def _rows(values: Tensor) -> Tensor:
    return torch.atleast_2d(values).flatten(end_dim=-2)


def _add(total: Tensor, term: Tensor) -> Tensor:
    if total.numel() == 0:
        return term
    _require_same_width(total, term)
    return total + term


def _require_same_width(earlier: Tensor, batch: Tensor) -> None:
    if earlier.shape[-1] != batch.shape[-1]:
        raise ValueError("This batch differs from earlier ones in its last axis; use one metric for each.")


def _require_same_shape(**tensors: Tensor) -> None:
    if len({tensor.shape for tensor in tensors.values()}) > 1:
        shapes = ", ".join(f"`{name}` is {tuple(tensor.shape)}" for name, tensor in tensors.items())
        raise ValueError(f"The shapes must be equal, but {shapes}.")


def _require_finite(**tensors: Tensor) -> None:
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"`{name}` is NaN or infinite in an entry that is scored.")


def _gather_padded(state: Tensor, group: Any = None) -> list[Tensor]:
    """Pads the states of all processes with zeros to one shape: one may have seen fewer trials, or none."""
    states = gather_all_tensors(state, group)
    shape = [max(sizes) for sizes in zip(*(other.shape for other in states), strict=True)]
    padded = [state.new_zeros(shape) for _ in states]
    for target, other in zip(padded, states, strict=True):
        target[tuple(map(slice, other.shape))] = other
    return padded


def _join_trials(states: Tensor) -> Tensor:
    return states.flatten(0, 1)
