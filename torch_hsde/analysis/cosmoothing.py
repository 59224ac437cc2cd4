"""Co-smoothing, the one score of a model: channels are hidden, and predicted from the others.

Spikes are scored in bits per spike above each channel's mean count (Pei et al. 2021, "Neural Latents Benchmark '21").
Other signals are scored by R2, on standardised channels and against their training means.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hsde.analysis.posteriors import posteriors_in_groups
from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import as_counts, counts_spikes, groups_of, spike_sizes, witnesses
from torch_hsde.learning.curves.folds import NUM_FOLDS
from torch_hsde.model import HSDE

UNITS = {"bits_per_spike": "bits per spike", "bits_per_event": "bits per event", "r2": "R2"}
_LEAST_RATE = 1e-9  # in place of a predicted 0, as in that benchmark


def unit_of(head: Head, are_counts: bool = False) -> str:
    """The name in `UNITS` of one group's score. A head of one's own has bits per spike if its data `are_counts`."""
    if counts_spikes(head):
        return "bits_per_spike"
    if (spike_sizes(head) > 0).any():
        return "bits_per_event"
    return "bits_per_spike" if are_counts else "r2"


class Score:
    """Adds up how well the channels of `head` are predicted.

    Attributes:
        sums: (6, M) float64, which also add up over processes.
    """

    def __init__(self, head: Head) -> None:
        self.head = head
        self.sums = head.center.new_zeros(6, head.num_channels, dtype=torch.float64)

    def add(self, expected: Tensor, z: Tensor) -> "Score":
        """Adds the predictions (N, M) of `z` (N, M), which is NaN where nothing is scored."""
        expected, z = expected.double(), z.to(expected.device).double()
        if not expected.isfinite().all():
            raise FloatingPointError(f"The predictions are not finite; check {type(self.head).__name__}.mean.")
        log_likelihood, spikes, bins, error, variation, not_counts = self.sums
        error += ((z - expected) / self.head.scale).square().nansum(0)
        variation += self.head.standardize(z).square().nansum(0)
        bins += (~z.isnan()).sum(0)
        for channels, head in groups_of(self.head):
            if in_spikes := as_counts(head, expected[:, channels], z[:, channels]):
                rates, counts = in_spikes
                log_likelihood[channels] += (counts * rates.clamp(min=_LEAST_RATE).log() - rates).nansum(0)
                spikes[channels] += counts.nansum(0)
            else:
                not_counts[channels] += 1
        return self

    def _terms(self, channels: slice, head: Head) -> tuple[str, Tensor, Tensor]:
        """The name of one group's score, and the gain and the total (m,) whose ratio it is."""
        log_likelihood, spikes, bins, error, variation, not_counts = self.sums[:, channels]
        if not_counts.any() or not spikes.any():
            return "r2", variation - error, variation
        of_the_mean = torch.xlogy(spikes, spikes / bins.clamp(min=1)) - spikes
        return unit_of(head, are_counts=True), (log_likelihood - of_the_mean) / math.log(2), spikes

    @property
    def gain(self) -> float:
        """Over all channels; it serves to compare predictions of the same data."""
        return sum(float(self._terms(*group)[1].sum()) for group in groups_of(self.head))

    def by_channel(self) -> Tensor:
        """(M,) on the CPU; NaN for a channel that has no spike, or never varies, in the scored bins."""
        terms = [self._terms(*group) for group in groups_of(self.head)]
        return torch.cat([torch.where(total > 0, gain / total, math.nan) for _, gain, total in terms]).float().cpu()

    def by_group(self) -> list[dict[str, float]]:
        """Each group's score under its name in `UNITS`; nothing for a group that cannot be scored."""
        terms = [self._terms(*group) for group in groups_of(self.head)]
        return [{name: float(gain.sum() / total.sum())} if total.any() else {} for name, gain, total in terms]

    def overall(self) -> tuple[float, str]:
        """That of all channels, or of the first group of a `GroupedHead`, and its name in `UNITS`."""
        for scores in self.by_group():
            for name, value in scores.items():
                return value, name
        raise ValueError(
            "The held-out data are missing or constant, so they cannot be scored; hold out other channels or trials, "
            "or set `val_fraction` to 0."
        )


def hides_bins(head: Head) -> bool:
    """Whether it has too few channels to hide a quarter of them."""
    return len(witnesses(head).unique()) < NUM_FOLDS


def channel_folds(head: Head, channels: Sequence[int] | None = None) -> list[Tensor]:
    """Masks (1, M) that hide each quarter of the channels in turn, or just those `channels`.

    Channels that hold the same spikes are hidden together, since one would give the other away.
    """
    witness = witnesses(head).cpu().unique(return_inverse=True)[1]
    if channels is not None:
        return [torch.isin(witness, witness[list(channels)])[None]]
    return [(witness % NUM_FOLDS == fold)[None] for fold in range(min(NUM_FOLDS, int(witness.max()) + 1))]


def folds_for(head: Head, channels: Sequence[int] | None = None) -> list[Tensor]:
    """The `channel_folds`; or if it `hides_bins`, masks (8, M) in which the channels take turns, two bins at a time."""
    if channels is not None or not hides_bins(head):
        return channel_folds(head, channels)
    witness = witnesses(head).cpu().unique(return_inverse=True)[1]
    turns = (torch.arange(2 * NUM_FOLDS)[:, None] // 2 + witness) % NUM_FOLDS
    return [turns == fold for fold in range(NUM_FOLDS)]


def hide(data: TrialBatch, fold: Tensor) -> TrialBatch:
    """Moves the entries of a `fold` (period, M), which repeats in time, from the `trials` to the `targets`."""
    trials, targets = [], []
    for trial in data.trials:
        mask = fold[torch.arange(len(trial)) % len(fold)].to(trial.device)
        trials.append(trial.masked_fill(mask, math.nan))
        targets.append(trial.masked_fill(~mask, math.nan))
    return data._replace(trials=trials, targets=targets)


@torch.no_grad()
def co_smooth(model: HSDE, data: TrialBatch, seed: int, folds: list[Tensor] | None = None) -> Score:
    """Predicts each of the `folds` of the `data` from the rest; by default those of `folds_for`."""
    score = Score(model.head)
    for fold in folds or folds_for(model.head):
        hidden = hide(data, fold)
        assert hidden.targets is not None
        for indices, posterior in posteriors_in_groups(model, hidden.trials, seed, inputs=hidden.inputs):
            targets = [hidden.targets[index] for index in indices]
            expected = [rates[: len(z)] for rates, z in zip(model.predict(posterior), targets, strict=True)]
            z = torch.cat(targets).to(expected[0].device, torch.float64)
            model.head.check(z)
            score.add(torch.cat(expected), model.head.screen(z))
    return score


def co_smooth_each_channel(model: HSDE, data: TrialBatch, seed: int) -> tuple[Score, Tensor]:
    """The score, and each channel's (M,). No channel's own past may help in the latter, however few they are."""
    score = co_smooth(model, data, seed)
    if not hides_bins(model.head):
        return score, score.by_channel()
    folds = channel_folds(model.head)
    return score, (co_smooth(model, data, seed, folds) if len(folds) > 1 else Score(model.head)).by_channel()
