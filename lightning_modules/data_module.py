"""Splits trials and serves them to the Trainer."""

from collections import UserList
from numbers import Real
from typing import Any

from lightning import LightningDataModule

from lightning_modules.cluster import team_of
from lightning_modules.days import Days
from lightning_modules.loaders import TrialLoader
from lightning_modules.splitting import split
from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde._utils.warning import warn
from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch, cut_into_runs
from torch_hsde.data.day import Day
from torch_hsde.data.inputs import are_names, inputs_for
from torch_hsde.data.names import are_unnamed, listed, numbered
from torch_hsde.learning.training_set import ALONE, Team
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
        if not isinstance(val_fraction, Real | float) or not 0 <= val_fraction <= 0.5:
            raise ValueError(f"`val_fraction` must lie between 0 and 0.5, not {val_fraction!r}.")
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self.val_fraction = float(val_fraction) if val_trials is None else 0.0
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.seed = check_seed(seed)
        self.days = trials if isinstance(trials, Days) else Days([trials], None, [inputs], [guide], need_dt=False)
        self._has_named_inputs = are_names(self.days.inputs_by_day[0])
        if len(self.days.sources) == 1:  # several days wait for `setup`, where each process opens its own
            self._open(ALONE)
        self.input_names, self.guide_ranges = self.days.input_names or None, self.days.guide_ranges
        self.grids = self.days.conditions.grids if self.days.conditions else []
        self.test = None if test_trials is None else self.other_trials("test", test_trials, test_inputs)
        if val_trials is not None:
            self.days.opened[0].val = self.other_trials("val", val_trials, val_inputs)
        self.validates = bool(self.val_fraction) or val_trials is not None
        if not self.validates:  # Lightning validates wherever this hook exists
            self.val_dataloader = None  # type: ignore[assignment]

    def _open(self, team: Team) -> None:
        if not self.days.opened:
            self.days.open(team)
        for day in self.days.opened.values():
            day.train, day.val = split(day.without_padding(), self.val_fraction, self.seed)

    def other_trials(self, stage: str, trials: object, inputs: object = None) -> TrialBatch:
        """Checks those that are given for that `stage`, "val" or "test"."""
        day, training = Day(trials, is_training=False), self.days.opened[0].all
        if self.input_names and inputs is None and not (self._has_named_inputs and day.recording):
            raise ValueError(f"{stage}_trials need their inputs too; give {stage}_inputs.")
        channels, expected = day.all.num_channels, training.num_channels
        if channels != expected and (are_unnamed(day.all.channel_names) or are_unnamed(training.channel_names)):
            raise ValueError(
                f"{stage}_trials have {channels} channels, but the trials have {expected}; give the same channels, "
                "with NaN for missing ones."
            )
        day.all = day.all._replace(inputs=inputs_for(self.days.input_names, day.source, inputs))
        return day.without_padding()

    @property
    def _team(self) -> Team:
        return team_of(self.trainer, len(self.days.sources))

    @property
    def _model(self) -> HSDE | None:
        """That of the Trainer's module, if it has one yet."""
        model = getattr(self.trainer.lightning_module, "model", None) if self.trainer else None
        return model if isinstance(model, HSDE) else None

    def setup(self, stage: str) -> None:
        if stage == "validate" and not self.validates:
            raise ValueError("There is nothing to validate on; give `val_fraction` above 0, or run test.")
        if not self.days.opened:
            self._open(self._team)
        model = self._model
        if model is None:
            return
        ranges = model.guide.ranges if model.guide else None
        if stage == "fit" and list((ranges or {}).items()) != list((self.days.guide_ranges or {}).items()):
            raise ValueError(
                f"The model's guide is {ranges}, but the data's is {self.days.guide_ranges}; give TrialDataModule the "
                "`guide`, and build the model with guide=data.guide_ranges."
            )
        known = model.input_names
        if self._has_named_inputs and known not in (self.days.input_names, numbered("input", len(known))):
            raise ValueError(
                f"The model's inputs are {listed(known)}, but the data's are {listed(self.days.input_names)}; pass "
                "inputs=model.input_names."
            )

    def train_dataloader(self) -> TrialLoader:
        model, whole = self._model, {number: day.train for number, day in self.days.opened.items()}
        dt, lead = (model.dt, model.process.input_steps) if model else (self.days.dt or 1.0, 0)
        pieces = {number: trials.in_pieces(piece_steps(dt), lead) for number, trials in whole.items()}
        trainer = self.trainer
        step = (lambda: trainer.global_step) if trainer else None
        return TrialLoader(pieces, self.batch_size, self._team, self.seed, step, whole)

    def val_dataloader(self) -> TrialLoader:
        days = {number: day.val for number, day in self.days.opened.items() if day.val}
        return TrialLoader(days, self.batch_size, self._team)

    def test_dataloader(self) -> TrialLoader:
        if self.test:
            return TrialLoader({0: self.test}, self.batch_size, self._team)
        if not self.validates:
            raise ValueError("There is nothing to test on; give TrialDataModule test_trials.")
        warn("No test_trials were given, so the validation data are scored.")
        return self.val_dataloader()

    def predict_dataloader(self) -> UserList[TrialBatch]:
        """This process's consecutive share of the trials, in their order.

        Lightning would take a plain list for several loaders, and deal a `DataLoader` out again.
        """
        data, team = self.days.opened[0].all, self._team
        count = len(data.trials)
        share = range(count * team.rank // team.size, count * (team.rank + 1) // team.size)
        runs = [share[run] for run in cut_into_runs([len(data.trials[index]) for index in share], INFERENCE_STEPS)]
        size = self.batch_size or count
        return UserList(data.pick(run[start : start + size]) for run in runs for start in range(0, len(run), size))
