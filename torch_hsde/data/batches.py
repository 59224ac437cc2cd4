"""Ragged trials, with what training needs to know of each, and their division into groups and pieces."""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import send
from torch_hsde.data.chronology import Timing, confirmed
from torch_hsde.data.recording import count_observed, expanded
from torch_hsde.heads.guide import Guide, encode

INFERENCE_STEPS = 50_000  # in one call of the engine, which then needs a few hundred MB
_FREE_PADDING = 4096  # steps; cheaper than another call of the engine
_FEWEST_PIECES = 8  # into which a trial is worth cutting
_LEADS_A_PIECE = 4  # or too much of a piece would be the empty bins before it
_HASHED_BINS = 1000
_SERIES = ("trials", "targets", "inputs", "guide")  # the fields of `TrialBatch` that have a time axis

Place = tuple[int, slice]  # a trial's index, and some of its bins


def cut_into_runs(lengths: Sequence[int], most_steps: float) -> list[slice]:
    """Consecutive runs of trials that padding at most doubles, each within `most_steps` if it can be."""
    starts, longest, steps = [0], 0, 0
    for index, length in enumerate(lengths):
        padded = max(longest, length) * (index - starts[-1] + 1)
        if steps and padded > min(2 * (steps + length) + _FREE_PADDING, most_steps):
            starts.append(index)
            longest = steps = 0
        longest, steps = max(longest, length), steps + length
    return list(map(slice, starts, [*starts[1:], len(lengths)])) if lengths else []


def group_by_length(trials: Sequence[Tensor], most_steps: float = math.inf) -> list[list[int]]:
    """The indices of `trials`, in groups that are worth padding together."""
    order = sorted(range(len(trials)), key=lambda index: -len(trials[index]))
    return [sorted(order[run]) for run in cut_into_runs([len(trials[i]) for i in order], most_steps)]


def even_slices(length: int, longest: int) -> list[slice]:
    count = math.ceil(length / longest)
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]


def holds_data(trial: Tensor) -> bool:
    return not (trial[:1].isnan().all() and trial.isnan().all())  # the first bin mostly settles it


def places_of_pieces(
    trials: Sequence[Tensor], longest: int, cut: Callable[..., list[slice]] = even_slices
) -> list[Place]:
    """Those of at most `longest` bins into which `trials` (time, channels) are `cut`, as far as they hold any data."""
    return [
        (index, bins)
        for index, trial in enumerate(trials)
        for bins in cut(len(trial), longest)
        if holds_data(trial[bins])
    ]


class TrialBatch(NamedTuple):
    """Trials without padding. It is empty on a process that has no share in the batch.

    Attributes:
        trials: each (time, channels).
        targets: each (time, channels), the entries that are hidden from `trials` and NaN elsewhere.
        dt: the trials' step in seconds, where it is known.
        inputs: each (time, k), for a model that has inputs.
        cells: each (grids,), where the trial begins in the tables of condition averages, if there are any.
        channel_names: where they are known.
        guide: each (time, k), the behaviour that guides a fit.
        timing: when each was recorded; None if they are in that order.
    """

    trials: list[Tensor]
    targets: list[Tensor] | None = None
    dt: float | None = None
    inputs: list[Tensor] | None = None
    cells: list[Tensor] | None = None
    channel_names: list[str] | None = None
    guide: list[Tensor] | None = None
    timing: list[Timing] | None = None

    @property
    def num_channels(self) -> int:
        return self.trials[0].shape[1]

    @property
    def num_steps(self) -> int:
        return sum(map(len, self.trials))

    @property
    def num_observed(self) -> int:
        return sum(map(count_observed, self.trials))

    def _mapped(self, names: Iterable[str], change: Callable[[list], list]) -> "TrialBatch":
        """With the `change` made to each field of these `names` that it has."""
        changed: dict[str, Any] = {name: change(values) for name in names if (values := getattr(self, name))}
        return self._replace(**changed)

    def pick(self, indices: Iterable[int]) -> "TrialBatch":
        chosen = list(indices)
        return self._mapped([*_SERIES, "cells", "timing"], lambda values: [values[index] for index in chosen])

    def profiles(self) -> Tensor:
        """(trials, channels) each channel's mean in each trial, as a z-score over trials; NaN where it has none."""
        means = torch.stack([expanded(trial).nanmean(0) for trial in self.trials]).cpu().double()
        deviations = means - means.nanmean(0)
        return deviations / deviations.square().nanmean(0).sqrt()

    def in_order_of_time(self) -> "TrialBatch":
        timing = confirmed(self.timing or [], lambda: self.profiles().numpy())
        return self._replace(timing=timing).pick(sorted(range(len(timing)), key=timing.__getitem__)) if timing else self

    def on_a_clock(self) -> "TrialBatch":
        """Trials that lack a clock get one that follows from their values, and lie on it end to end, in time."""
        if self.timing and self.timing[0].clock:
            return self
        in_file = [Timing(rank, 0) for rank in range(len(self.trials))]
        timing = list(confirmed(self.timing or in_file, lambda: self.profiles().numpy()))
        sample = self.trials[0][:_HASHED_BINS].double().nan_to_num().numpy(force=True)
        clock, first_bin = -1 - zlib.crc32(sample.tobytes(), self.num_steps % 2**32), 0
        for index in sorted(range(len(timing)), key=timing.__getitem__):
            timing[index] = timing[index]._replace(clock=clock, first_bin=first_bin)
            first_bin += len(self.trials[index])
        return self._replace(timing=timing)

    def starts(self) -> list[tuple[int, int]]:
        """Each trial's clock, or 0 for none, and its first bin there."""
        return [(trial.clock, trial.first_bin) for trial in self.timing or ()] or [(0, 0)] * len(self.trials)

    def joined(self, guide: Guide | None) -> "TrialBatch":
        """With the columns of that `guide` after the channels, as a `GuidedHead` takes them."""
        if guide is None or not self.guide:
            return self
        dtype = torch.promote_types(self.trials[0].dtype, guide.center.dtype)
        pairs = zip(self.trials, self.guide, strict=True)
        trials = [torch.cat([z, encode(guide.ranges, behavior).to(z.device, dtype)], 1) for z, behavior in pairs]
        return self._replace(trials=trials, guide=None)

    def excerpts(self, places: Sequence[Place]) -> "TrialBatch":
        """Those stretches of the trials, each as a trial."""
        stretches = [bins for _, bins in places]
        return (
            self.pick(index for index, _ in places)
            ._mapped(_SERIES, lambda trials: list(map(getitem, trials, stretches)))
            ._mapped(["cells"], lambda cells: list(map(_advanced, cells, stretches)))
            ._mapped(["timing"], lambda timing: list(map(_later, timing, stretches)))
        )

    def in_pieces(self, steps: int, lead: int = 0) -> "TrialBatch":
        """With each long trial cut into pieces of about that many `steps`, for training.

        A piece begins with `lead` empty bins, in which the inputs before it are given, and is long beside those.
        """
        steps = max(steps, _LEADS_A_PIECE * lead)
        if max(map(len, self.trials)) < _FEWEST_PIECES * steps:
            return self

        def cut(length: int, longest: int) -> list[slice]:
            return even_slices(length, longest if length >= _FEWEST_PIECES * longest else length)

        cuts = places_of_pieces(self.trials, steps, cut) or [(0, slice(0, steps))]
        leads = [min(lead, bins.start) for _, bins in cuts]
        pieces = self.excerpts([(index, slice(max(0, bins.start - lead), bins.stop)) for index, bins in cuts])
        return pieces._mapped(["trials", "guide"], lambda series: list(map(_emptied, series, leads)))

    def to(self, device: torch.device, **_: object) -> "TrialBatch":
        """On that device, and no longer compact. Lightning moves a batch with this."""
        return self._mapped([*_SERIES, "cells"], lambda tensors: [send(expanded(tensor), device) for tensor in tensors])


def _advanced(cells: Tensor, bins: slice) -> Tensor:
    """The `cells` (grids,) of a trial's first bin, moved on to the first of those `bins`. -1 stands for none."""
    return cells + bins.start * (cells >= 0)


def _later(timing: Timing, bins: slice) -> Timing:
    return timing._replace(first_bin=timing.first_bin + bins.start)


def _emptied(series: Tensor, lead: int) -> Tensor:
    """`series` (time, k), with NaN in its first `lead` bins."""
    return pad(series[lead:], (0, 0, lead, 0), value=torch.nan) if lead else series
