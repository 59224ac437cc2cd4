"""Co-smoothing, the one score of a model: channels are hidden, and predicted from the others.

Spikes are scored in bits per spike above each channel's mean count (Pei et al. 2021, "Neural Latents Benchmark '21").
Other signals are scored by R2, on standardised channels and against their training means.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import log, nan

import torch
from torch import Tensor
from torch.nn.utils.rnn import unpad_sequence

from torch_hsde.analysis.posteriors import posteriors_in_groups
from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import as_counts, counts_spikes, groups_of, spike_sizes, witnesses
from torch_hsde.inference.gains import changing
from torch_hsde.learning.curves.folds import NUM_FOLDS
from torch_hsde.model import HSDE

UNITS = {"bits_per_spike": "bits per spike", "bits_per_event": "bits per transient", "r2": "R2"}
_LEAST_RATE = 1e-9  # in place of a predicted 0, as in that benchmark


def poisson_sums(rates: Tensor, counts: Tensor) -> Tensor:
    """(3, M) the log likelihood less its factorials, the spikes and the bins of the known `counts` (N, M)."""
    log_likelihood = counts * rates.clamp(min=_LEAST_RATE).log() - rates
    return torch.stack([log_likelihood.nansum(0), counts.nansum(0), counts.isfinite().sum(0)])


def bits_above_mean(sums: Tensor) -> Tensor:
    """(M,) by how much the log likelihood in those `poisson_sums` exceeds that of each channel's mean count."""
    log_likelihood, spikes, bins = sums
    return (log_likelihood - spikes.xlogy(spikes / bins.clamp(min=1)) + spikes) / log(2)


def unit_of(head: Head, are_counts: bool = False) -> str:
    """The name in `UNITS` of one group's score. A head of one's own has bits per spike if its data `are_counts`."""
    if not counts_spikes(head) and (spike_sizes(head) > 0).any():
        return "bits_per_event"
    return "bits_per_spike" if counts_spikes(head) or are_counts else "r2"


class Score:
    """Adds up how well the channels of `head` are predicted.

    Attributes:
        sums: (6, M) float64, which also add up over processes: the `poisson_sums`, the squared errors of the
            predictions and of the means, and the number of batches that were no counts.
    """

    def __init__(self, head: Head) -> None:
        self.head = head
        self.sums = head.center.new_zeros(6, head.num_channels).double()

    def add(self, expected: Tensor, z: Tensor) -> "Score":
        """Adds the predictions (N, M) of `z` (N, M), which is NaN where nothing is scored."""
        expected = expected.double()
        z = z.to(expected)
        if not expected.isfinite().all():
            raise FloatingPointError(f"The predictions are not finite; check {type(self.head).__name__}.mean.")
        error, variation, not_counts = self.sums[3:]
        error += ((z - expected) / self.head.scale).square().nansum(0)
        variation += self.head.standardize(z).square().nansum(0)
        for channels, head in groups_of(self.head):
            if in_spikes := as_counts(head, expected[:, channels], z[:, channels]):
                self.sums[:3, channels] += poisson_sums(*in_spikes)
            else:
                not_counts[channels] += 1
        return self

    def _ratios(self) -> Iterator[tuple[str, Tensor, Tensor]]:
        """For each group, the name of its score, and the gain and the total (m,) whose ratio it is."""
        for channels, head in groups_of(self.head):
            _, spikes, _, error, variation, not_counts = self.sums[:, channels]
            if not_counts.any() or not spikes.any():
                yield "r2", variation - error, variation
            else:
                yield unit_of(head, are_counts=True), bits_above_mean(self.sums[:3, channels]), spikes

    @property
    def gain(self) -> float:
        """Over all channels; it serves to compare predictions of the same data."""
        return sum(float(gain.sum()) for _, gain, _ in self._ratios())

    def by_channel(self) -> Tensor:
        """(M,) on the CPU; NaN for a channel that has no spike, or never varies, in the scored bins."""
        return torch.cat([(gain / total).where(total > 0, nan) for _, gain, total in self._ratios()]).float().cpu()

    def by_group(self) -> list[dict[str, float]]:
        """Each group's score under its name in `UNITS`; nothing for a group that cannot be scored."""
        return [{name: float(gain.sum() / total.sum())} if total.any() else {} for name, gain, total in self._ratios()]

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


def folds_for(head: Head, channels: Sequence[int] | None = None, whole_channels: bool = False) -> list[Tensor]:
    """Masks (1, M) that hide each quarter of the channels in turn, or just those `channels`.

    Channels that hold the same spikes are hidden together, since one would give the other away. If the head
    `hides_bins`, and unless `whole_channels` are asked for, they take turns in masks (8, M), two bins at a time.
    """
    witness = witnesses(head).cpu().unique(return_inverse=True)[1][None]
    if channels is not None:
        return [torch.isin(witness, witness[:, list(channels)])]
    if hides_bins(head) and not whole_channels:
        witness = witness + torch.arange(2 * NUM_FOLDS)[:, None] // 2
    turns = witness % NUM_FOLDS
    return [turns == fold for fold in turns.unique()]


def hide(data: TrialBatch, fold: Tensor) -> TrialBatch:
    """Moves the entries of a `fold` (period, M), which repeats in time, from the `trials` to the `targets`."""
    trials, targets = [], []
    for trial in data.trials:
        mask = fold[torch.arange(len(trial)) % len(fold)].to(trial.device)
        trials.append(trial.masked_fill(mask, nan))
        targets.append(trial.masked_fill(~mask, nan))
    return data._replace(trials=trials, targets=targets)


@torch.no_grad()
def co_smooth(
    model: HSDE, data: TrialBatch, seed: int, folds: list[Tensor] | None = None, of_gains: Score | None = None
) -> Score:
    """Predicts each of the `folds` of the `data` from the rest; by default those of `folds_for`.

    Any score `of_gains` is given what the model's gains alone predict.
    """
    score = Score(model.head)
    folds = folds or folds_for(model.head)
    # Few data are quicker with all their folds in one call of the model.
    for together in [folds] if len(folds) * data.num_steps <= INFERENCE_STEPS // 4 else zip(folds):
        hidden = [hide(data, fold) for fold in together]
        trials = [trial for batch in hidden for trial in batch.trials]
        targets = [target for batch in hidden for target in batch.targets or ()]
        copies = data.pick([*range(len(data.trials))] * len(together))._replace(trials=trials)
        for indices, posterior in posteriors_in_groups(model, copies, seed):
            rows = partial(unpad_sequence, lengths=posterior.lengths.cpu(), batch_first=True)
            expected = torch.cat(rows(model.predict(posterior)))
            z = torch.cat([targets[index] for index in indices]).to(expected.device).double()
            model.head.check(z)
            score.add(expected, z := model.head.screen(z))
            if of_gains and (gains := changing(model.gains)):
                of_gains.add(gains.apply_to(model.head.center, torch.cat(rows(vars(posterior)["knot_weights"]))), z)
    return score


def co_smooth_each_channel(model: HSDE, data: TrialBatch, seed: int) -> tuple[Score, Tensor]:
    """The score, and each channel's (M,). Neither its own past nor its gain may help in the latter."""
    folds, of_gains = folds_for(model.head, whole_channels=True), Score(model.head)
    whole = co_smooth(model, data, seed, folds, of_gains) if len(folds) > 1 else Score(model.head)
    score = co_smooth(model, data, seed) if hides_bins(model.head) else whole
    return score, whole.by_channel() - of_gains.by_channel().nan_to_num().clamp(min=0)
