"""Splits trials and serves them to the Trainer."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
from lightning import LightningDataModule

from lightning_modules.batches.loader import Batches, TrialLoader, prediction_batches
from lightning_modules.scoring.hiding import are_like_neighbors, for_training, hide_stretches, stretches
from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.averages import Grid
from torch_hsde.data import Recording
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.channels import are_unnamed
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.conditions import first_cells, grids_worth_keeping
from torch_hsde.data.guides import find_guide
from torch_hsde.data.inputs import are_names, find_inputs, inputs_for
from torch_hsde.data.names import listed, numbered
from torch_hsde.data.padding import without_padding
from torch_hsde.data.recording import require_same_step
from torch_hsde.data.trials import blank_padding, channel_names_of, check_arrays, recorded_bins, stored_trials
from torch_hsde.heads.guide import Ranges
from torch_hsde.learning.alignment import guide_grid
from torch_hsde.schedules import piece_steps


class TrialDataModule(LightningDataModule):
    """Trials for `HSDEModule`. They may differ in length, and NaN is missing, as are zeros that pad them.

    Args:
        trials: a `Recording`, a list of (time, channels) arrays, or one array (batch, time, channels).
            `Trainer.predict` runs on all of them, in order, with nothing hidden.
        batch_size: the most trials in one EM iteration, over all processes. By default all of them, up to 67
            million values. A trial of 2,000 bins and 40 s or more is cut into pieces, which count as trials.
        val_fraction: the share of the trials that is kept from training, for validation; 0 for none. If that
            rounds to no trial, this share of every trial's time is kept from it instead. Trials are drawn at random,
            or in runs if they resemble their neighbours, as pieces of slow signals do.
        val_trials: validation trials of your own; all of `trials` are then trained on.
        test_trials: the trials for `Trainer.test`.
        seed: of the split and of the shuffling.
        inputs: for a model that has inputs: one (time, k) array for each trial, or names in a `Recording`.
        val_inputs: those of `val_trials`, unless they are found by name; `test_inputs` likewise.
        guide: for a guided model, the behaviour of `trials`, as `fit` takes it. Only training sees it.

    Attributes:
        input_names: one for each of the k inputs, as `HSDE(..., inputs=...)` takes them; None without inputs.
        guide_ranges: the guide's names and angles, as `HSDE(..., guide=...)` takes them; None without a guide.
        grids: of a `Recording`'s labels, by which a fit averages the latents for `adapt`.

    Example:
        >>> data = TrialDataModule(recording, batch_size=4, val_fraction=0.25)
        >>> len(data.train_dataloader())
        2
    """

    batch_size: int | None
    seed: int
    input_names: list[str] | None
    guide_ranges: Ranges | None = None
    grids: list[Grid]
    _by_name: bool
    all: TrialBatch
    train: TrialBatch
    val: TrialBatch | None
    test: TrialBatch | None

    def __init__(
        self,
        trials: Any,
        batch_size: int | None = None,
        val_fraction: float = 0.1,
        val_trials: Any = None,
        test_trials: Any = None,
        seed: int = 0,
        inputs: Any = None,
        val_inputs: Any = None,
        test_inputs: Any = None,
        guide: Any = None,
    ) -> None:
        super().__init__()
        fraction = check_val_fraction(val_fraction)
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.seed = check_seed(seed)
        self.all, self.input_names = _as_batch(trials), None
        self.channel_names = self.all.channel_names
        if inputs is not None:
            self.input_names, values = find_inputs(trials, inputs)
            self.all = self.all._replace(inputs=values)
        self._by_name = are_names(inputs)
        self.grids = grids_worth_keeping(trials) if isinstance(trials, Recording) else []
        if guide is not None:
            self.guide_ranges, behavior = find_guide(trials, guide, self.input_names)
            self.all = self.all._replace(guide=behavior)
            if isinstance(trials, Recording):
                self.grids = [*(grid for grid in self.grids if grid.label), guide_grid(self.guide_ranges, behavior)]
        if self.grids:
            self.all = self.all._replace(cells=first_cells(trials, self.grids))
        check_arrays(trials)
        recorded = recorded_bins(trials)
        unpadded = without_padding(self.all, recorded)
        self.all = self.all._replace(trials=blank_padding(self.all.trials, recorded))  # predictions keep their shape
        for name, other, own in (("val", val_trials, val_inputs), ("test", test_trials, test_inputs)):
            is_found = self._by_name and isinstance(other, Recording)
            if inputs is not None and other is not None and own is None and not is_found:
                raise ValueError(f"{name}_trials need their inputs too; give {name}_inputs.")
        self.test = None if test_trials is None else _held_out(test_trials, self.input_names, test_inputs)
        if val_trials is None:
            self.train, self.val = split(unpadded, fraction, self.seed)
        else:
            self.train, self.val = unpadded, _held_out(val_trials, self.input_names, val_inputs)
        for name, other in (("val_trials", self.val), ("test_trials", self.test)):
            are_named = other and not are_unnamed(other.channel_names) and not are_unnamed(self.channel_names)
            if other and not are_named and other.trials[0].shape[1] != self.all.trials[0].shape[1]:
                raise ValueError(
                    f"{name} have {other.trials[0].shape[1]} channels, but the trials have "
                    f"{self.all.trials[0].shape[1]}; give the same channels, with NaN for missing ones."
                )
        if self.val is None:  # Lightning validates wherever this hook exists
            self.val_dataloader = None  # type: ignore[assignment]

    def setup(self, stage: str) -> None:
        if stage == "validate" and self.val is None:
            raise ValueError("There is nothing to validate on; give `val_fraction` above 0, or run test.")
        model = getattr(self.trainer.lightning_module, "model", None) if self.trainer else None
        if (dt := getattr(model, "dt", None)) is not None:
            for part in filter(None, (self.all, self.val, self.test)):
                require_same_step(part.dt, dt)
        own = None if getattr(model, "guide", None) is None else model.guide.ranges  # type: ignore[union-attr]
        are_alike = own and self.guide_ranges and list(own.items()) == list(self.guide_ranges.items())
        if stage == "fit" and (own or self.guide_ranges) and not are_alike:
            raise ValueError(
                f"The model's guide is {own}, but the data's is {self.guide_ranges}; give TrialDataModule the `guide`, "
                "and build the model with guide=data.guide_ranges."
            )
        known = getattr(model, "input_names", None)
        if self._by_name and known and known not in (self.input_names, numbered("input", len(known))):
            raise ValueError(
                f"The model's inputs are {listed(known)}, but the data's are {listed(self.input_names or ())}; pass "
                "inputs=model.input_names."
            )

    @property
    def _process(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def train_dataloader(self) -> TrialLoader:
        step = self._global_step if self.trainer else None
        model = getattr(self.trainer.lightning_module, "model", None) if self.trainer else None
        dt, lead = (model.dt, model.process.input_steps) if isinstance(model, HSDE) else (self.train.dt or 1.0, 0)
        pieces = self.train.in_pieces(piece_steps(dt), lead)
        return TrialLoader(pieces, self.batch_size, *self._process, seed=self.seed, step=step, whole=self.train)

    def _global_step(self) -> int:
        return self.trainer.global_step if self.trainer else 0

    def val_dataloader(self) -> TrialLoader:
        assert self.val is not None
        return TrialLoader(self.val, self.batch_size, *self._process)

    def test_dataloader(self) -> TrialLoader:
        data = self.test or self.val
        if data is None:
            raise ValueError("There is nothing to test on; give TrialDataModule test_trials.")
        if self.test is None:
            warnings.warn("No test_trials were given, so the validation data are scored.", stacklevel=2)
        return TrialLoader(data, self.batch_size, *self._process)

    def predict_dataloader(self) -> Batches:
        return Batches(prediction_batches(self.all, self.batch_size, *self._process))


def _as_batch(data: Any) -> TrialBatch:
    batch = TrialBatch([trial.detach() for trial in stored_trials(data)], channel_names=channel_names_of(data))
    return batch._replace(dt=data.dt, timing=timing_of(data)) if isinstance(data, Recording) else batch


def _held_out(data: Any, input_names: list[str] | None, inputs: Any) -> TrialBatch:
    batch = _as_batch(data)._replace(inputs=inputs_for(input_names or (), data, inputs))
    return without_padding(batch, recorded_bins(data))


def check_val_fraction(fraction: Any) -> float:
    if not isinstance(fraction, Real) or not 0 <= float(fraction) <= 0.5:
        raise ValueError(f"`val_fraction` must lie between 0 and 0.5, not {fraction!r}.")
    return float(fraction)


def split(data: TrialBatch, fraction: float, seed: int) -> tuple[TrialBatch, TrialBatch | None]:
    """The training and the validation data."""
    if fraction == 0:
        return data, None
    count = round(fraction * len(data.trials))
    if count == 0:
        hidden = hide_stretches(data, fraction)
        return for_training(hidden), hidden
    held = set(np.random.default_rng(seed).permutation(len(data.trials))[:count].tolist())
    if are_like_neighbors(ordered := data.in_order_of_time()):
        data, held = ordered, set(stretches(len(data.trials), fraction, data.num_steps).nonzero()[:, 0].tolist())
    return data.pick(sorted(set(range(len(data.trials))) - held)), data.pick(sorted(held))
