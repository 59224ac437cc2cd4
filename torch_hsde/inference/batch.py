"""Observations, checked and packed for inference.

Inputs add a known drive: `y = y_own + drive`. Beliefs are about the sum, and the backends see only `y_own`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import allocate, map_rows, send
from torch_hsde._utils.warning import warn
from torch_hsde.heads.arrays import indices
from torch_hsde.heads.base import Head, channel_range, working_dtype
from torch_hsde.heads.groups import groups_of
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.resampling import scramble, trial_seeds
from torch_hsde.inference.types import Backend, Moments, PseudoObservations, inside_trials
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess


class Batch(NamedTuple):
    """Trials without their padding.

    Attributes:
        rows: (N, M) the trials' steps, one trial after another; NaN is missing.
        lengths: (B,) int64.
        inside: (B, T) bool, False in padding.
        drive: (N, D) what inputs add to `y`, in the process's own coordinates; None without inputs.
        recorded: (N, M) the data as they were given, if the `rows` have been `steadied`.
        knot_weights: (N, K) from which their gains then follow; see `Gains`.
        known_lengths: the `lengths` on the host, if they came from there.
    """

    rows: Tensor
    lengths: Tensor
    inside: Tensor
    drive: Tensor | None = None
    recorded: Tensor | None = None
    knot_weights: Tensor | None = None
    known_lengths: list[int] | None = None

    @staticmethod
    def of_rows(rows: Tensor, lengths: Tensor, steps: int) -> "Batch":
        return Batch(rows, lengths, inside_trials(lengths, steps))

    def select(self, trials: Tensor) -> "Batch":
        """The trials where `trials` (B,) holds."""
        return self.subset(*self.indices_of(trials))

    def indices_of(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        """Of the trials where `trials` (B,) holds, and of their rows. Each use of a mask would wait for a GPU."""
        return trials.nonzero()[:, 0], self.per_row(trials).nonzero()[:, 0]

    def subset(self, trials: Tensor, rows: Tensor) -> "Batch":
        """Takes the result of `indices_of`."""
        if len(trials) == len(self.lengths):
            return self
        drive = None if self.drive is None else self.drive[rows]
        return Batch(self.rows.index_select(0, rows), self.lengths[trials], self.inside[trials], drive)

    def sizes(self) -> list[int]:
        """The `lengths`, by which to split rows into trials."""
        return self.known_lengths or self.lengths.tolist()

    @property
    def given(self) -> Tensor:
        """(N, M) the rows by which a training trial is known."""
        return self.rows if self.recorded is None else self.recorded

    def observed(self) -> Tensor:
        """(N,) bool, whether a row holds any data."""
        return ~self.rows.isnan().all(1)

    def _places(self) -> Tensor:
        """(N,) where the rows lie among all B T steps. Indexing by these is several times quicker than by a mask."""
        return self.inside.flatten().nonzero_static(size=len(self.rows))[:, 0]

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
        codes = (scramble(1 + indices(head.num_channels, self.rows)) & 0x3FF).float()

        def digest(z: Tensor) -> Tensor:
            pattern = head.standardize(z).abs().mul_(0.685).add_(0.155).frac_().round_().nan_to_num_()
            return (pattern.float() @ codes).long()

        with torch.no_grad():
            digests = torch.cat(map_rows(digest, self.rows, row_size=2 * head.num_channels))
        return trial_seeds(self.unpack(digests), seed)


def batch_of(rows: Tensor, lengths: Iterable[int], drive: Tensor | None = None) -> Batch:
    """The `rows` (N, M) and any `drive` (N, D) of trials of those `lengths`."""
    sizes = torch.tensor(list(lengths), device=rows.device)
    return Batch.of_rows(rows, sizes, int(sizes.max()))._replace(drive=drive)


def as_tensor(values: ArrayLike) -> Tensor:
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


def _as_lengths(lengths: ArrayLike) -> Tensor:
    """Float64, because torch cannot compare the wider unsigned types."""
    return torch.as_tensor(lengths.copy() if isinstance(lengths, np.ndarray) else lengths).double()


def _has_fractions(z: Tensor) -> bool:
    largest = map_rows(lambda piece: piece.frac().nan_to_num_().max(), z.detach(), row_size=z.shape[1])
    return bool(torch.stack(largest).max() > 0)


def make_batch(head: Head, z: ArrayLike, lengths: ArrayLike | None = None, fractional: bool = False) -> Batch:
    """Checks observations (B, T, M) and `lengths` (B,), and moves them to the head's device.

    `fractional` lets a head for counts take what a network computed, which cannot be whole.
    Artefacts are still in the result; see `without_artefacts`.
    """
    z = as_tensor(z)
    if z.dim() != 3:
        raise ValueError(
            f"Observations must be (batch, time, channels), not {tuple(z.shape)}; for one trial, pass z[None]."
        )
    if not z.numel():
        raise ValueError(f"The observations are empty: their shape is {tuple(z.shape)}.")
    if z.shape[-1] != head.num_channels:
        raise ValueError(
            f"The data have {z.shape[-1]} channels, but the model has {head.num_channels}; give the same "
            "channels in the last axis, with NaN for those that are missing."
        )
    if z.is_complex():
        raise ValueError("The observations are complex; give their real and imaginary parts as channels.")
    device, (count, steps, _) = head.center.device, z.shape
    given = torch.full((count,), steps) if lengths is None else _as_lengths(lengths).cpu()
    if given.shape != (count,) or (given != given.long()).any() or given.min() < 1 or given.max() > steps:
        raise ValueError(f"lengths must hold one whole number from 1 to {steps} for each of the {count} trials.")
    # Float64 data stay so: the head removes their offsets before anything is rounded.
    z = z.to(device, torch.promote_types(working_dtype(z), working_dtype(head.center)))
    batch = Batch.of_rows(z.flatten(0, 1), send(given.long(), device), steps)
    rows = batch.rows if given.min() == steps else batch.rows.index_select(0, batch.inside.flatten().nonzero()[:, 0])
    if not rows.sum().isfinite() and channel_range(rows).isinf().any():
        raise ValueError("The observations hold infinities; replace them with NaN to treat them as missing.")
    head.check(rows)
    for channels, group in () if fractional else groups_of(head):
        group.check_recorded(rows[:, channels])
        if group.takes_counts and _has_fractions(rows[:, channels]):
            where = "the data" if group is head else f"channels {channels.start} to {channels.stop - 1}"
            raise ValueError(
                f"{type(group).__name__} needs whole counts, but {where} are fractional; give counts rather than "
                "rates. For deconvolved calcium use head='events', and for other signals the Gaussian head."
            )
    return batch._replace(rows=rows, known_lengths=given.long().tolist())


def standardized_inputs(process: LatentProcess, inputs: ArrayLike | None, inside: Tensor) -> Tensor | None:
    """Checks `inputs` (B, T, k) for the bins that are `inside` (B, T), and gives them as the response takes them.

    The result is None for a model without inputs, and 0 outside the trials.
    """
    response = process.response
    if response is None:
        if inputs is not None:
            raise ValueError("This model takes no inputs; leave them out, or fit one with inputs=...")
        return None
    shape = (*inside.shape, len(response.names))
    if inputs is None:
        raise ValueError(
            f"This model needs its inputs ({', '.join(response.names[:4])}{', ...' * (shape[-1] > 4)}); pass "
            "inputs=..., with zeros where nothing happened."
        )
    try:
        values = as_tensor(inputs)
    except ValueError as error:
        raise ValueError(f"inputs must be one array of numbers, (batch, time, inputs) = {shape}.") from error
    if values.shape != shape or values.is_complex():
        raise ValueError(
            f"inputs must be real, with a row for each bin: (batch, time, inputs) = {shape}, not {tuple(values.shape)}."
        )
    # Float64 inputs stay so until their offsets are removed.
    values = values.to(inside.device, working_dtype(values)).masked_fill(~inside[..., None], 0)
    if values.isinf().any():
        raise ValueError("The inputs hold infinities; replace them with NaN, which counts as no input.")
    if values.isnan().any():
        warn("Some inputs are missing (NaN), and count as no input; fill them in if that is wrong.")
    return response.standardize(values).to(working_dtype(response.weight)) * inside[..., None]


def driven(process: LatentProcess, batch: Batch, standardized: Tensor | None) -> Batch:
    """`batch` with the drive of the result of `standardized_inputs`."""
    if process.response is None or standardized is None:
        return batch
    return batch._replace(drive=batch.pack(process.response(standardized)))


def with_inputs(process: LatentProcess, batch: Batch, inputs: ArrayLike | None) -> Batch:
    """`batch` with the drive of a user's `inputs` (B, T, k), differentiably. Call it for None too."""
    return driven(process, batch, standardized_inputs(process, inputs, batch.inside))


def with_future_inputs(
    process: LatentProcess, batch: Batch, inputs: ArrayLike | None, steps: int
) -> tuple[Batch, Batch]:
    """`batch`, and a batch of each trial's last bin and the `steps` after it, driven by `inputs` (B, T + steps, k)."""
    known = batch.inside.shape[1]
    index = batch.lengths[:, None] - 1 + indices(steps + 1, batch.lengths)
    ahead = Batch.of_rows(batch.rows.new_zeros(index.numel(), 0), torch.full_like(batch.lengths, steps + 1), steps + 1)
    standardized = standardized_inputs(process, inputs, inside_trials(batch.lengths + steps, known + steps))
    if process.response is None or standardized is None:
        return batch, ahead
    drive = process.response(standardized)
    future = drive.take_along_dim(index[..., None], 1)
    return batch._replace(drive=batch.pack(drive[:, :known])), ahead._replace(drive=future.flatten(0, 1))


def without_drive(batch: Batch, pseudo_obs: PseudoObservations) -> PseudoObservations:
    """`pseudo_obs` on `y`, as pseudo-observations on the process's own part of it."""
    if batch.drive is None:
        return pseudo_obs
    return pseudo_obs._replace(
        target=pseudo_obs.target - apply(pseudo_obs.factor.mT, batch.unpack(batch.drive).to(pseudo_obs.target))
    )


def with_drive(batch: Batch, moments: Moments) -> Moments:
    """Adds the drive to the `mean` of `y`. The final state and the statistics remain the process's own."""
    if batch.drive is None:
        return moments
    drive = batch.unpack(batch.drive).to(moments.mean)
    return moments._replace(mean=moments.mean + pad(drive, (0, drive.shape[-1])))


def smooth_along(
    backend: Backend,
    dynamics: Dynamics,
    batch: Batch,
    pseudo_obs: PseudoObservations,
    paths: Tensor,
    statistics: bool = False,
) -> Moments:
    """`Backend.smooth` of a batch that may be driven."""
    return with_drive(
        batch, backend.smooth(dynamics, without_drive(batch, pseudo_obs), batch.lengths, paths, statistics)
    )
