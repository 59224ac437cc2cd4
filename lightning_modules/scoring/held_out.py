"""How well hidden observations are predicted."""

from collections.abc import Iterator, Sequence

import torch
from lightning import Trainer
from torch import Tensor

from lightning_modules.runtime.processes import total_over
from lightning_modules.scoring.hiding import scored_batches
from torch_hsde import HSDE, Head
from torch_hsde.analysis.posteriors import posteriors_in_groups
from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads.groups import as_counts, counts_spikes, groups_of, spike_sizes
from torch_hsde.learning.maximization import Total, alone
from torch_hsde.metrics import UNITS, BitsPerSpike


class _GroupScore:
    """Bits per spike or per event; otherwise R2 over standardised channels, against their training means."""

    def __init__(self, head: Head, total: Total) -> None:
        self._head, self._total = head, total
        self._bits = BitsPerSpike(sync_on_compute=total is not alone).to(head.center.device)
        nothing = head.center.new_zeros(0, head.num_channels)
        self._bits.update(nothing, nothing)  # a process may get no trial
        self._sums = head.center.new_zeros(4, dtype=torch.float64)

    def update(self, expected: Tensor, target: Tensor) -> None:
        """Adds predictions (N, M) of `target` (N, M), which is NaN where nothing is scored."""
        head = self._head
        head.check(target)
        expected, target = expected.double(), head.screen(target).double()
        if not expected.isfinite().all():
            raise FloatingPointError(f"The predictions are not finite; check {type(head).__name__}.mean.")
        if counts := as_counts(head, expected, target):
            self._bits.update(*counts)
        error, variation = ((target - guess) / head.scale for guess in (expected, head.center))
        spikes = counts[1] if counts else target
        self._sums += torch.stack(
            [error.square().nansum(), variation.square().nansum(), spikes.nansum(), error.new_tensor(not counts)]
        )

    def compute(self) -> dict[str, float]:
        """The score under its name; nothing if there is none."""
        error, variation, spikes, not_counts = self._total(self._sums).tolist()
        if spikes > 0 and not not_counts:
            are_events = not counts_spikes(self._head) and (spike_sizes(self._head) > 0).any()
            return {"bits_per_event" if are_events else "bits_per_spike": float(self._bits.compute())}
        return {"r2": 1 - error / variation} if variation > 0 else {}


def predict_targets(model: HSDE, batch: TrialBatch, seed: int) -> Iterator[tuple[list[int], Tensor, Tensor]]:
    """The indices of each group of the trials, and the predictions (N, M) of their targets (N, M)."""
    assert batch.targets is not None
    for indices, posterior in posteriors_in_groups(model, batch.trials, seed, inputs=batch.inputs):
        rows = [own[: len(batch.trials[index])] for index, own in zip(indices, model.predict(posterior), strict=True)]
        yield indices, torch.cat(rows), torch.cat([batch.targets[index] for index in indices]).to(rows[0].device)


class HeldOutScore:
    """Scores each group of a model's channels."""

    def __init__(self, model: HSDE, trainer: Trainer | None = None) -> None:
        self._model, total = model, total_over(trainer) if trainer else alone
        self._groups = [(channels, _GroupScore(head, total)) for channels, head in groups_of(model.head)]

    @torch.no_grad()
    def add(self, batch: TrialBatch, channels: Sequence[int] | None, seed: int) -> None:
        """Hides and predicts `channels`, in the batch's held-out stretches if it has any."""
        for hidden in scored_batches(batch, self._model, channels):
            for _, expected, target in predict_targets(self._model, hidden, seed):
                for channels_of_group, score in self._groups:
                    score.update(expected[:, channels_of_group], target[:, channels_of_group])

    def compute(self) -> dict[str, float]:
        """The first group's score, as "score" and under its own name. Several groups add "r2_group_2" and the like."""
        groups = [score.compute() for _, score in self._groups]
        if not (first := next(filter(None, groups), None)):
            raise ValueError(
                "The held-out data are missing or constant, so they cannot be scored; hold out other "
                "channels or trials, or set `val_fraction` to 0."
            )
        each = {f"{name}_group_{number}": value for number, own in enumerate(groups, 1) for name, value in own.items()}
        return {"score": next(iter(first.values())), **first, **(each if len(groups) > 1 else {})}


def held_out_score(
    model: HSDE, batch: TrialBatch, seed: int, channels: Sequence[int] | None = None
) -> tuple[float, str]:
    """The score of one batch in this process alone, and its unit."""
    scorer = HeldOutScore(model)
    scorer.add(batch, channels, seed)
    scores = scorer.compute()
    return scores["score"], next(UNITS[name] for name in scores if name in UNITS)
