"""Observations, checked and packed for inference."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.parallel import allocate, map_rows
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.channels import channel_range
from torch_hsde.heads.groups import groups_of
from torch_hsde.inference.resampling import scramble, trial_seeds


class Batch(NamedTuple):
    """Trials without their padding.

    Attributes:
        rows: (N, M) the trials' steps, one trial after another; NaN is missing.
        lengths: (B,) int64.
        inside: (B, T) bool, False in padding.
        drive: (N, D) what inputs add to `y`, in the process's own coordinates; None without inputs.
    """

    rows: Tensor
    lengths: Tensor
    inside: Tensor
    drive: Tensor | None = None

    @staticmethod
    def of_rows(rows: Tensor, lengths: Tensor, steps: int) -> "Batch":
        return Batch(rows, lengths, torch.arange(steps, device=lengths.device) < lengths[:, None])

    def select(self, trials: Tensor) -> "Batch":
        """The trials where `trials` (B,) holds."""
        if trials.all():
            return self
        rows = self.per_row(trials)
        drive = None if self.drive is None else self.drive[rows]
        return Batch(self.rows.index_select(0, rows.nonzero()[:, 0]), self.lengths[trials], self.inside[trials], drive)

    def observed(self) -> Tensor:
        """(N,) bool, whether a row holds any data."""
        observed = ~self.rows[:, 0].isnan()
        doubtful = (~observed).nonzero()[:, 0]
        return observed.index_put_((doubtful,), ~self.rows[doubtful].isnan().all(1))

    def _places(self) -> Tensor:
        """(N,) where the rows lie among all B T steps. Indexing by these is several times quicker than by a mask."""
        return self.inside.flatten().nonzero()[:, 0]

    def pack(self, padded: Tensor) -> Tensor:
        """(N, ...) from (B, T, ...)."""
        steps = padded.flatten(0, 1)
        return steps if len(self.rows) == len(steps) else steps.index_select(0, self._places())

    def unpack(self, rows: Tensor, fill: float = 0) -> Tensor:
        """(B, T, ...) from (N, ...)."""
        if len(rows) != self.inside.numel():
            rows = allocate(rows, self.inside.numel(), *rows.shape[1:]).fill_(fill).index_copy_(0, self._places(), rows)
        return rows.unflatten(0, tuple(self.inside.shape))

    def per_row(self, values: Tensor) -> Tensor:
        """(N,) from (B,)."""
        return self.pack(values[:, None].expand_as(self.inside))

    def steps(self) -> Tensor:
        """(N,) each row's step in its trial."""
        return self._places() % self.inside.shape[1]

    def sum_by_trial(self, values: Tensor) -> Tensor:
        """(B,) float64 from (N,)."""
        return self.unpack(values.double()).sum(1)

    def seeds(self, head: Head, seed: int) -> Tensor:
        """(B,) a seed for each trial that neither the batch, the channels' units nor a tiny change alters."""
        codes = (scramble(torch.arange(1, head.num_channels + 1, device=self.rows.device)) & 0x3FF).float()

        def digest(z: Tensor) -> Tensor:
            pattern = head.standardize(z).abs().mul_(0.685).add_(0.155).frac_().round_().nan_to_num_()
            return (pattern.float() @ codes).long()

        with torch.no_grad():
            digests = torch.cat(map_rows(digest, self.rows, row_size=2 * head.num_channels))
        return trial_seeds(self.unpack(digests), seed)


def as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
        if np.ma.isMaskedArray(values):
            array = np.where(np.ma.getmaskarray(values), np.nan, array)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Observations must be one array of numbers, (batch, time, channels); "
            "torch_hsde.data.pad_trials makes one from ragged trials."
        ) from error
    array = np.require(array, requirements=["C", "W"])
    # A reversed axis of length 1 still counts as contiguous.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _as_lengths(lengths: Any) -> Tensor:
    """Float64, because torch cannot compare the wider unsigned types."""
    return torch.as_tensor(lengths.copy() if isinstance(lengths, np.ndarray) else lengths).double()


def _has_fractions(z: Tensor) -> bool:
    largest = map_rows(lambda piece: piece.frac().nan_to_num_().max(), z.detach(), row_size=z.shape[1])
    return bool(torch.stack(largest).max() > 0)


def make_batch(head: Head, z: Any, lengths: Any = None, fractional: bool = False) -> Batch:
    """Checks observations (B, T, M) and `lengths` (B,), and moves them to the head's device.

    `fractional` lets a head for counts take what a network computed, which cannot be whole.
    Artefacts are still in the result; see `without_artefacts`.
    """
    z = as_tensor(z)
    if z.dim() != 3:
        raise ValueError(
            f"Observations must be (batch, time, channels), not {tuple(z.shape)}; for one trial, pass z[None]."
        )
    if z.numel() == 0:
        raise ValueError(f"The observations are empty: their shape is {tuple(z.shape)}.")
    if z.shape[-1] != head.num_channels:
        raise ValueError(
            f"The data have {z.shape[-1]} channels, but the model has {head.num_channels}; give the same "
            "channels in the last axis, with NaN for those that are missing."
        )
    if z.is_complex():
        raise ValueError("The observations are complex; give their real and imaginary parts as channels.")
    device, (count, steps, _) = head.center.device, z.shape
    given = torch.full((count,), steps) if lengths is None else _as_lengths(lengths)
    if given.shape != (count,) or (given != given.long()).any() or given.min() < 1 or given.max() > steps:
        raise ValueError(f"lengths must hold one whole number from 1 to {steps} for each of the {count} trials.")
    # Float64 data stay so: the head removes their offsets before anything is rounded.
    z = z.to(device, torch.promote_types(working_dtype(z), working_dtype(head.center)))
    batch = Batch.of_rows(z.flatten(0, 1), given.to(device, torch.int64), steps)
    rows = batch.rows if batch.inside.all() else batch.rows.index_select(0, batch._places())
    if not rows.sum().isfinite() and channel_range(rows).isinf().any():
        raise ValueError("The observations hold infinities; replace them with NaN to treat them as missing.")
    head.check(rows)
    for channels, own in () if fractional else groups_of(head):
        own.check_recorded(rows[:, channels])
        if own.takes_counts and _has_fractions(rows[:, channels]):
            where = "the data" if own is head else f"channels {channels.start} to {channels.stop - 1}"
            raise ValueError(
                f"{type(own).__name__} needs whole counts, but {where} are fractional; give counts rather than "
                "rates. For deconvolved calcium use head='events', and for other signals the Gaussian head."
            )
    return batch._replace(rows=rows)
