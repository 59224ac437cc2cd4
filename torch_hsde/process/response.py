"""How inputs move the latents: `y(t) = y_own(t) + sum over lags of H[lag] u(t - lag)`."""

import math
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor, nn
from torch.nn import Buffer
from torch.nn.functional import conv1d, pad
from torch.nn.grad import conv1d_weight

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parameters import check_count, check_positive
from torch_hsde._utils.warning import warn

_USUAL_SPAN, _FEWEST_LAGS = 1.0, 16  # the default span is the longer of these, in seconds and in bins
_MOST_BUMPS = 24
_MOST_WORK = 1e10  # trials times squared lags; the time and memory of `initialize_from` grow with that
_OVERLAP = 0.7  # a bump's width over the distance to the next
_FIRST_VARIANCE = 0.3  # of the drive, beside latents of variance 1


def usual_span(dt: float) -> float:
    return max(_USUAL_SPAN, _FEWEST_LAGS * dt)


def lag_basis(lags: int) -> Tensor:
    """(lags, K) Gaussian radial basis functions, evenly spaced in the root of the lag. Each row has length 1."""
    count = min(lags, _MOST_BUMPS, math.ceil(2 * math.sqrt(lags)))
    place = torch.arange(1, lags + 1, dtype=torch.float64).sqrt() - 1
    place = place * (count - 1) / place[-1].clamp(min=1e-9)
    rbfs = (-0.5 * ((place[:, None] - torch.arange(count)) / _OVERLAP) ** 2).exp()
    rbfs = rbfs * (rbfs > 1e-8)  # less would be slow in float32
    return rbfs / rbfs.norm(dim=1, keepdim=True)


def _as_names(inputs: object) -> list[str]:
    if isinstance(inputs, str):
        return [inputs]
    if not isinstance(inputs, list | tuple):
        return [f"input_{index}" for index in range(check_count("inputs", inputs, most=10**5))]
    if not inputs or not all(isinstance(name, str) for name in inputs) or len(set(inputs)) < len(inputs):
        raise ValueError(
            "HSDE's inputs must be their number or their distinct names; their values go to each call, as in "
            "model(z, inputs=u)."
        )
    return list(inputs)


class Response(nn.Module):
    """The impulse responses `H` of k inputs, on K bumps of the lag, in the process's own coordinates.

    A weight's prior covariance (D, D) is `input_variance * lag_variance * direction_covariance`, all learned.

    Attributes:
        weight: (k, K, D), of the standardised inputs.
        center: (k,) the level that counts as no input, and that holds before a trial: the mean of an input that
            is mostly on, and else 0.
        scale: (k,) of the inputs, such that a weight of 1 drives a latent by about 1.
        is_exclusive: (k,) marks inputs of which no two act in one trial, such as the values of a label.
        covariance: (k, lags, D, D) the uncertainty of `kernel`.
    """

    def __init__(self, inputs: int | Sequence[str], span: float | None, dim: int, dt: float) -> None:
        super().__init__()
        self.names = _as_names(inputs)
        self._usual_span = usual_span(dt)
        self.span = self._usual_span if span is None else check_positive("input_span", span)
        if self.span > 1e5 * dt:
            raise ValueError(f"input_span is {self.span:g} s, or {self.span / dt:,.0f} bins; give it in seconds.")
        basis, count = lag_basis(max(1, round(self.span / dt))).to(torch.get_default_dtype()), len(self.names)
        require_memory(basis.itemsize * count * len(basis) * dim**2, basis.device, "use fewer inputs or a shorter span")
        self.weight = nn.Parameter(torch.zeros(count, basis.shape[1], dim))
        self.basis = Buffer(basis)
        self.center, self.scale = Buffer(torch.zeros(count)), Buffer(torch.ones(count))
        self.is_exclusive = Buffer(torch.zeros(count, dtype=torch.bool))
        self.input_variance = Buffer(torch.full((count,), _FIRST_VARIANCE))
        self.lag_variance = Buffer(torch.ones(basis.shape[1]))
        self.direction_covariance = Buffer(torch.eye(dim))
        self.covariance = Buffer(torch.zeros(count, len(basis), dim, dim))

    def extra_repr(self) -> str:
        return f"inputs={len(self.names)}, span={self.span:g}"

    def kernel(self, dtype: torch.dtype) -> Tensor:
        """(k, lags, D) the response to a standardised impulse."""
        return self.basis.to(dtype) @ self.weight.to(dtype)

    def standardize(self, inputs: Tensor) -> Tensor:
        """Inputs (..., k) about their `center` and in their `scale`, with 0 for NaN."""
        return (inputs - self.center).masked_fill(inputs.isnan(), 0) / self.scale

    def forward(self, standardized: Tensor) -> Tensor:
        """The drive (B, T, D) of `standardized` inputs (B, T, k)."""
        return _convolve(standardized.mT, self.kernel(standardized.dtype).permute(2, 0, 1)).mT

    def features(self, standardized: Tensor) -> Tensor:
        """(B, T, n, K): what multiplies each weight, for any n of the `standardized` inputs (B, T, n)."""
        filtered = _convolve(standardized.mT.flatten(0, 1)[:, None], self.basis.to(standardized).T[:, None])
        return filtered.unflatten(0, (len(standardized), -1)).permute(0, 3, 1, 2)

    def weight_gradient(self, standardized: Tensor, on_drive: Tensor) -> Tensor:
        """(k, K, D) from the `standardized` inputs (B, T, k) and a gradient on their drive (B, T, D)."""
        lags = len(self.basis)
        shape = on_drive.shape[-1], len(self.names), lags
        by_lag = conv1d_weight(pad(_exact(standardized).mT, (lags - 1, 0)), shape, _exact(on_drive).mT.contiguous())
        return self.basis.double().T @ by_lag.flip(-1).permute(1, 2, 0).double()

    @torch.no_grad()
    def initialize_from(self, inputs: Sequence[Tensor]) -> None:
        """Forgets the responses, and takes the units from each training trial's `inputs` (time, k)."""
        lengths, lags = list(map(len, inputs)), len(self.basis)
        if self.span > self._usual_span and lags > 10 * max(lengths):
            doubt = (
                f"input_span is {self.span:g} s, or {lags:,} bins, but no trial has more than {max(lengths):,}, "
                "so the responses would be coarse and slow to fit. Give it in seconds, up to a trial's length."
            )
            if len(inputs) * lags**2 > _MOST_WORK:
                raise ValueError(doubt)
            warn(doubt)
        rows = torch.cat(list(inputs)).to(self.center.device, torch.float64)
        mostly_on = rows.nan_to_num().count_nonzero(0) > 0.5 * (~rows.isnan()).sum(0)
        self.center.copy_(rows.nanmean(0).where(mostly_on, 0.0))
        self.scale.fill_(1)
        highest, lowest = rows.nan_to_num(-math.inf).amax(0), rows.nan_to_num(math.inf).amin(0)
        varies = highest - lowest > 1e-12 * self.center.abs()
        if not varies.all():
            names = list(compress(self.names, ~varies))
            warn(
                f"The inputs {names} never vary in the training data, so nothing can be learned of them and they "
                "have no effect. Leave them out, or check how they were read."
            )
        trials = (self.standardize(rows) * varies).split(lengths)
        self._set_scale(trials, varies)
        self._find_exclusive(torch.stack([trial.any(0) for trial in trials]))
        self.weight.zero_()
        self.covariance.zero_()
        self.input_variance.fill_(_FIRST_VARIANCE)
        self.lag_variance.fill_(1)
        nn.init.eye_(self.direction_covariance)

    def _set_scale(self, trials: Sequence[Tensor], varies: Tensor) -> None:
        """The root mean square of the features over the bins that an input reaches; infinite if it is constant."""
        joined = torch.cat([pad(trial, (0, 0, 0, len(self.basis) - 1)) for trial in trials])
        for index, column in enumerate(joined.T):
            size = column.abs().max().clamp(min=1e-300)
            squares = self.features((column / size).float()[None, :, None]).square().sum(-1)
            typical = size * (squares.sum() / (squares > 0).sum().clamp(min=1)).sqrt()
            self.scale[index] = typical if varies[index] else math.inf

    def _find_exclusive(self, active: Tensor) -> None:
        """Takes the rarest inputs first, given whether each is `active` (trials, k)."""
        taken = torch.zeros_like(active[:, 0])
        for index in active.sum(0).argsort(stable=True).tolist():
            self.is_exclusive[index] = not (taken & active[:, index]).any()
            taken |= active[:, index] & self.is_exclusive[index]


def _convolve(series: Tensor, filters: Tensor) -> Tensor:
    """(B, out, T) from `series` (B, in, T) and causal `filters` (out, in, lags)."""
    lags = min(filters.shape[-1], series.shape[-1])
    return conv1d(pad(_exact(series), (lags - 1, 0)), _exact(filters[..., :lags].flip(-1))).to(series.dtype)


def _exact(values: Tensor) -> Tensor:
    """Float64 on a GPU, where float32 convolutions run in TF32, backward too, whatever is set for matrix products."""
    return values if values.is_cpu else values.double()
