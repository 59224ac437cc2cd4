"""The LightningModule of one model."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from lightning_modules.base_module import EMModule
from lightning_modules.batches.forms import as_batch
from lightning_modules.batches.loader import TrialLoader
from lightning_modules.em.survey import Survey, survey
from lightning_modules.monitoring.summary import score_scalars
from lightning_modules.runtime.processes import copy_from_first, gather, total_over, without_repeats
from lightning_modules.scoring.hiding import held_out_trials
from torch_hsde import HSDE, Posterior
from torch_hsde.analysis.cosmoothing import Score, co_smooth, folds_for
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.channels import are_unnamed, find_columns
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.orientation import Oriented
from torch_hsde.data.recording import require_same_step
from torch_hsde.inference.signature import trial_ids
from torch_hsde.learning.alignment import Conditions
from torch_hsde.learning.em import ExpectationMaximization
from torch_hsde.learning.finishing import finish
from torch_hsde.learning.growth import grow
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.saving.package import (
    KEY,
    TRAINING_KEY,
    pack,
    read_file,
    require_same,
    restore,
    unpack,
    warn_if_unfinished,
)

_FEWEST_TRIALS = 32  # or a sample of them would be no sample


class HSDEModule(EMModule):
    """Fits `model` in place by expectation-maximisation, and starts it from the data if it is new.

    A batch is z (batch, time, channels), `(z, lengths)`, `{"z": z, "lengths": lengths}`, or a list of
    (time, channels) trials. A model's inputs (batch, time, k) come third, or under the key "inputs".

    Args:
        model: the model.
        seed: of the particles. By default that of `seed_everything` or `torch.manual_seed`.
        held_out_channels: the indices that validation and testing hide and predict; by default each quarter in turn.

    Attributes:
        history: the log evidence of the training set in each epoch so far.
        num_observed: the values in the training set that are not missing.

    Example:
        >>> module = HSDEModule(HSDE(PoissonHead(num_channels=12, latent_dim=2), dt=0.02))
        >>> Trainer(max_epochs=2, accelerator="cpu", barebones=True).fit(module, TrialDataModule(spikes))
        >>> bool(module.model.initialized)
        True
    """

    def __init__(self, model: HSDE, seed: int | None = None, held_out_channels: Sequence[int] | None = None) -> None:
        super().__init__(seed)
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not a {type(model).__name__}; use HSDE(head, dt=...).")
        self.model = model
        self.held_out_channels = _check_channels(held_out_channels, model.num_channels)
        self._sample: Survey | None = None
        self._score: Score | None = None

    @property
    def models(self) -> dict[int, HSDE]:  # type: ignore[override]
        return {0: self.model}

    def forward(self, *args: Any, **kwargs: Any) -> Posterior:
        """See `HSDE.forward`."""
        return self.model(*args, **kwargs)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":  # the sanity check needs the names already
            self._take_names(getattr(getattr(self.trainer.datamodule, "all", None), "channel_names", None))  # type: ignore[attr-defined]

    def _take_names(self, names: list[str] | None) -> None:
        """The training data's, unless they are matched to those that the model has."""
        own = self.model.channel_names
        if names and len(names) == self.model.num_channels and not (own and are_unnamed(names)):
            self.model.channel_names = own if find_columns(names, own, strict=False) else list(names)

    def training_set(self) -> TrainingSet:
        return TrainingSet.of_one(self.model, (self._sample or survey(self.trainer, self.model)).data)

    def _new_em(self) -> ExpectationMaximization:
        trainer, found = self.trainer, survey(self.trainer, self.model)
        if not self.model.initialized:
            given = {name: values for name in ("inputs", "guide") if (values := getattr(found.data, name))}
            names = self.model.channel_names  # by which the trials are ordered
            self.model.initialize(Oriented(found.data.trials), **given)
            self.model.channel_names = names
            copy_from_first(trainer, self.model)
        self.num_observed, self._sample = found.num_observed, found
        if isinstance(loader := trainer.train_dataloader, TrialLoader):
            self._take_names(loader.data.channel_names)
        grids = getattr(trainer.datamodule, "grids", None)  # type: ignore[attr-defined]
        conditions = Conditions(grids) if grids else None
        return ExpectationMaximization(self.model, found.num_steps, total_over(trainer), conditions)

    def _grow(self, em: ExpectationMaximization) -> bool:
        loader = self.trainer.train_dataloader
        if (
            self.trainer.fast_dev_run  # type: ignore[attr-defined]
            or not isinstance(loader, TrialLoader)
            or len(loader.data.trials) < _FEWEST_TRIALS
            or self.trainer.num_training_batches < len(loader)  # by limit_train_batches
        ):
            return False
        data = as_batch(loader.data, self.model.input_names, self.model.channel_names)
        return grow(em, data, slice(self.global_rank, None, self.trainer.world_size), self._next_seed)

    def _saved_states(self, saved: dict[str, Any]) -> list[dict[str, Any]]:
        states = [process["em"] for process in saved["processes"]]
        state = states[self._saved_rank]
        if len(states) != self.trainer.world_size:  # the trials are shared out anew
            state = {**state, "beliefs": {k: v for other in states for k, v in other["beliefs"].items()}}
        return [{"em": state, "best": saved.get("best", {})}]

    def _by_day(self, batch: Any, batch_idx: int) -> list[TrialBatch]:
        return [self._own_trials(batch, self.trainer.train_dataloader, batch_idx)]

    def _day_scalars(self, own: dict[int, dict[str, float]]) -> dict[str, float]:
        return own[0]

    def _finish(self) -> None:
        super()._finish()
        copy_from_first(self.trainer, self.model)

    def _finish_checkpoint(self, checkpoint: dict[str, Any]) -> bool:
        model = copy.deepcopy(self.model)
        restore(checkpoint[KEY], model)
        if not model.is_unfinished:
            return False
        finish(TrainingSet.of_one(model, self.training_set().data[0]), self.seed, {})
        checkpoint[KEY] = pack(model)
        checkpoint["state_dict"].update(model.cpu().state_dict(prefix="model."))
        return True

    def finish_for_use(self, data: TrialBatch | None) -> None:
        """Takes a model from the middle of a fit through the fit's last step, if `data` are its training trials."""
        model = self.model
        if model.is_unfinished and data is not None and data.trials[0].shape[1] == model.num_channels:
            data = as_batch(data, model.input_names, model.channel_names)
            has_its_guide = model.guide is None or data.guide
            if has_its_guide and trial_ids(data.trials).equal(model.signature.ids.cpu()):
                with torch.inference_mode(False):
                    finish(TrainingSet.of_one(model, data), self.seed, {})
        warn_if_unfinished(model)

    def _begin_use(self) -> None:
        if self.model.is_unfinished and self.trainer.state.fn != "fit" and not self.model.signature.is_empty:
            data = getattr(self.trainer.datamodule, "train", None)  # type: ignore[attr-defined]
            if not isinstance(data, TrialBatch):
                data = self.training_set().data[0] if self.trainer.train_dataloader is not None else None
            self.finish_for_use(data)

    on_validation_start = on_test_start = on_predict_start = _begin_use

    def _judge(self, day: int) -> None:
        if self.trainer.is_global_zero:
            super()._judge(day)

    def _own_trials(self, batch: Any, loaders: Any, batch_idx: int, dataloader_idx: int = 0) -> TrialBatch:
        if isinstance(loaders, dict):
            loaders = list(loaders.values())
        loader = loaders[dataloader_idx] if isinstance(loaders, list | tuple) else loaders
        batch = without_repeats(as_batch(batch, self.model.input_names, self.model.channel_names), loader, batch_idx)
        require_same_step(batch.dt, self.model.dt)
        if batch.trials and batch.trials[0].shape[1] != self.model.num_channels:
            raise ValueError(
                f"The data have {batch.trials[0].shape[1]} channels, but the model has "
                f"{self.model.num_channels}; give the same channels, with NaN for those that are missing."
            )
        if batch.trials and self.model.initialized and (self._trainer is None or self.trainer.state.fn != "fit"):
            require_same_units(batch.trials, self.model.head)
        return batch

    def on_train_end(self) -> None:
        super().on_train_end()
        self._sample = None

    def _score_batch(self, batch: TrialBatch) -> None:
        if self._score is not None:  # with one seed for every epoch, so that the score's changes are the model's
            folds = folds_for(self.model.head, self.held_out_channels)
            self._score.sums += co_smooth(self.model, held_out_trials(batch, self.model), self.seed, folds).sums

    def _log_score(self, stage: str) -> None:
        score, self._score = self._score, None
        if score is not None:
            score.sums = total_over(self.trainer)(score.sums)
            for name, value in score_scalars(score).items():
                self._log_epoch({f"{stage}/{name}": value}, prog_bar=name == "score")

    def on_validation_epoch_start(self) -> None:
        # The sanity check comes before the model is started from the data, so it only checks the batches.
        self._score = None if self.trainer.sanity_checking else Score(self.model.head)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_batch(self._own_trials(batch, self.trainer.val_dataloaders, batch_idx, dataloader_idx))

    def on_validation_epoch_end(self) -> None:
        self._log_score("val")

    def on_test_epoch_start(self) -> None:
        self._score = Score(self.model.head)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_batch(self._own_trials(batch, self.trainer.test_dataloaders, batch_idx, dataloader_idx))

    def on_test_epoch_end(self) -> None:
        self._log_score("test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Posterior:
        """The batch's posterior; `model.predict` turns it into expected observations."""
        own = self._own_trials(batch, None, batch_idx)
        return seeded_posterior(self.model, own.trials, self.seed, own.inputs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = pack(self.model)
        training: dict[str, Any] = {"seed": self.seed, "held_out_channels": self.held_out_channels}
        if self._em is not None and "optimizer_states" in checkpoint:  # not with save_weights_only
            em = move_data_to_device(self._em.state_dict(), "cpu")
            processes = gather(self.trainer, {"em": em, "random_state": torch.get_rng_state()})
            training |= {"processes": processes, "best": dict(self._best[0].states), **self._progress()}
        checkpoint[TRAINING_KEY] = training

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        package, training = checkpoint[KEY], checkpoint[TRAINING_KEY]
        if "days" in training:
            raise ValueError("This checkpoint is one of fit_sessions or adapt; give it to that function as ckpt_path.")
        # Lightning alone would round a float64 model to this one's dtype.
        restore(package, self.model)
        if self._trainer is None or self.trainer.state.fn != "fit":
            if self.model.signature.is_empty:  # or the training data may yet finish it
                warn_if_unfinished(self.model)
        elif "processes" in training:  # EM's state is that of the parameters that it learned
            require_same(_noise_kinds(package["settings"]), _noise_kinds(self.model.settings()), "checkpoint")
        self.seed = training["seed"]
        self._resumed = training if "processes" in training else None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, *, model: HSDE | None = None, **kwargs: Any
    ) -> Self:
        """Rebuilds the module and its model. With a head of your own, pass a new `model` to load into."""
        contents = read_file(checkpoint_path)
        package = contents[KEY]
        saved = {name: contents.get(TRAINING_KEY, {}).get(name) for name in ("seed", "held_out_channels")}
        if model is None:
            model = unpack(HSDE, package)
        else:
            restore(package, model)
        warn_if_unfinished(model)
        for name in ("weights_only", "strict", "hparams_file"):  # Lightning's, with nothing to act on here
            kwargs.pop(name, None)
        module = cls(model, **{**saved, **kwargs})
        module.history = list(contents.get(TRAINING_KEY, {}).get("history", ()))
        return module if map_location is None else module.to(map_location)


def _noise_kinds(settings: dict[str, Any]) -> dict[str, str]:
    return {name: settings[name] if isinstance(settings[name], str) else "fixed" for name in ("sigma_x", "sigma_y")}


def _check_channels(channels: Sequence[int] | Tensor | None, count: int) -> list[int] | None:
    if channels is None:
        return None
    given = torch.as_tensor(channels)
    are_indices = given.ndim == 1 and not given.is_floating_point() and given.dtype != torch.bool
    if not are_indices or not 0 < len(given.unique()) < count or given.min() < 0 or given.max() >= count:
        raise ValueError(f"held_out_channels must be some, but not all, of the indices 0 to {count - 1}.")
    return given.unique().tolist()
