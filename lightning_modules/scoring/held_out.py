"""How well hidden observations are predicted."""

from collections.abc import Sequence

import torch
from lightning import Trainer
from torch import Tensor

from lightning_modules.batches.forms import TrialBatch
from lightning_modules.runtime.processes import total_over
from lightning_modules.scoring.hiding import hide_channels
from torch_hsde import HSDE, GaussianHead
from torch_hsde.analysis.posteriors import posteriors_in_groups
from torch_hsde.data import infer_head
from torch_hsde.learning.maximization import alone
from torch_hsde.metrics import BitsPerSpike


class HeldOutScore:
    """Bits per spike for counts; otherwise R2 over standardised channels, against their training means."""

    def __init__(self, model: HSDE, trainer: Trainer | None = None) -> None:
        self._model, head = model, model.head
        self._total = total_over(trainer) if trainer else alone
        self._bits = BitsPerSpike(sync_on_compute=self._total is not alone).to(head.center.device)
        nothing = head.center.new_zeros(0, head.num_channels)
        self._bits.update(nothing, nothing)  # a process may get no trial
        self._sums = head.center.new_zeros(4, dtype=torch.float64)

    @torch.no_grad()
    def add(self, batch: TrialBatch, channels: Sequence[int] | None, seed: int) -> None:
        """Predicts the batch's targets. If it has none, `channels` are hidden and predicted."""
        trials, targets, _, inputs, _ = hide_channels(batch, channels) if batch.targets is None else batch
        assert targets is not None
        for indices, posterior in posteriors_in_groups(self._model, trials, seed, inputs=inputs):
            expected = self._model.predict(posterior)
            rows = [padded[: len(trials[index])] for index, padded in zip(indices, expected, strict=True)]
            self._update(torch.cat(rows), torch.cat([targets[index] for index in indices]).to(expected.device))

    def _update(self, expected: Tensor, target: Tensor) -> None:
        """Adds predictions (N, M) of `target` (N, M), which is NaN where nothing is scored."""
        head = self._model.head
        head.check(target)
        expected, target = expected.double(), head.screen(target).double()
        if not expected.isfinite().all():
            raise FloatingPointError(f"The predictions are not finite; check {type(head).__name__}.mean.")
        are_counts = not isinstance(head, GaussianHead) and infer_head([target]) == "poisson"
        are_counts = are_counts and bool((expected >= 0).all())
        if are_counts:
            self._bits.update(expected, target)
        error, variation = ((target - guess) / head.scale for guess in (expected, head.center))
        self._sums += torch.stack(
            [error.square().nansum(), variation.square().nansum(), target.nansum(), error.new_tensor(not are_counts)]
        )

    def compute(self) -> dict[str, float]:
        """The score under its own name, and under "score"."""
        error, variation, spikes, not_counts = self._total(self._sums).tolist()
        if spikes > 0 and not not_counts:
            name, score = "bits_per_spike", float(self._bits.compute())
        elif variation > 0:
            name, score = "r2", 1 - error / variation
        else:
            raise ValueError(
                "The held-out data are missing or constant, so they cannot be scored; hold out other "
                "channels or trials, or set `val_fraction` to 0."
            )
        return {"score": score, name: score}


def held_out_score(
    model: HSDE, batch: TrialBatch, seed: int, channels: Sequence[int] | None = None
) -> tuple[float, str]:
    """The score of one batch in this process alone, and its unit."""
    scorer = HeldOutScore(model)
    scorer.add(batch, channels, seed)
    scores = scorer.compute()
    return scores["score"], "bits per spike" if "bits_per_spike" in scores else "R2"
