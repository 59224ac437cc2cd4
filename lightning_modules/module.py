"""The LightningModule: one EM iteration for each training step, for one day or several."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any, Self

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_leaves

from lightning_modules.checkpoints import (
    AtomicCheckpointIO,
    finish_checkpoints,
    noise_weights,
    require_same_fit,
    require_same_noise,
    restore_noise_weights,
    resumable_state,
    training_state,
)
from lightning_modules.cluster import require_float64, team_of
from lightning_modules.data_module import TrialDataModule
from lightning_modules.days import Days
from lightning_modules.loaders import Survey, TrialLoader, by_day, for_model, survey
from lightning_modules.monitoring import (
    EpochSums,
    TensorBoardReport,
    chain_scalars,
    head_scalars,
    hyperparameters,
    score_scalars,
)
from lightning_modules.options import ModelOptions, build_models
from lightning_modules.splitting import check_held_out_channels, held_out_trials
from torch_hsde import HSDE, Posterior
from torch_hsde._utils.parameters import check_seed
from torch_hsde.analysis.checks import check_claims
from torch_hsde.analysis.cosmoothing import Score, co_smooth, folds_for
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.names import are_unnamed, find_columns
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.inference.signature import trial_ids
from torch_hsde.learning.catalogue.building import inherit
from torch_hsde.learning.convergence import BestIterate, has_diverged, patience_for, warn_of_divergence
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.finishing import begin, finish
from torch_hsde.learning.growth import grow
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.lasting_noise import has_noise_to_weigh
from torch_hsde.learning.momentum import Momentum
from torch_hsde.learning.training_set import ALONE, TrainingSet, day_name
from torch_hsde.saving.package import (
    KEY,
    TRAINING_KEY,
    as_plain,
    pack,
    read_file,
    restore,
    unpack,
    warn_if_unfinished,
)
from torch_hsde.schedules import EPOCHS_TO_JUDGE, FIRST_SAMPLE, Patience, patience_after_growth

_OF_MODELS = ("model.", "later_models.")  # how their keys in the `state_dict` begin; any others are a subclass's


class _EMStep(torch.optim.Optimizer):
    """Runs an EM iteration as its closure. Lightning counts optimiser steps, and the ascent takes any number."""

    def step(self, closure: Callable[[], object]) -> object:  # type: ignore[override]
        return closure()

    def load_state_dict(self, state_dict: object) -> None:
        """It has no state, and a fit may resume with other days in each process."""


class HSDEModule(LightningModule):
    """Fits `model` in place by expectation-maximisation, and starts it from the data if it is new.

    A batch is z (batch, time, channels), `(z, lengths)`, `{"z": z, "lengths": lengths}`, or a list of
    (time, channels) trials. A model's inputs (batch, time, k) come third, or under the key "inputs".

    Args:
        model: the model. `fit` and the command give its options instead, from which each day gets one.
        seed: of the particles. By default that of `seed_everything` or `torch.manual_seed`.
        held_out_channels: the indices that validation and testing hide and predict; by default each quarter in turn.

    Attributes:
        history: the log evidence of the training set in each epoch so far.
        num_observed: the values in the training set that are not missing.
        later_models: with several days, those of this process after `model`. They share its latent process.
        chain_scalars: what a fit with a curve, nonlinear dynamics or a guide found at its end.
        further_entries: plain data to put in every checkpoint, by key.

    Example:
        >>> module = HSDEModule(HSDE(PoissonHead(num_channels=12, latent_dim=2), dt=0.02))
        >>> Trainer(max_epochs=2, accelerator="cpu", barebones=True).fit(module, TrialDataModule(spikes))
        >>> bool(module.model.initialized)
        True
    """

    def __init__(
        self, model: HSDE | ModelOptions, seed: int | None = None, held_out_channels: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self._options = model if isinstance(model, ModelOptions) else None
        self.held_out_channels = None
        if isinstance(model, HSDE):
            self.model, self.held_out_channels = model, check_held_out_channels(held_out_channels, model.num_channels)
            self.later_models = nn.ModuleList()
        elif self._options is None:
            raise TypeError(f"model must be an HSDE, not a {type(model).__name__}; use HSDE(head, dt=...).")
        self.automatic_optimization = False
        self.seed = torch.initial_seed() if seed is None else check_seed(seed)
        self.history: list[float] = []
        self.num_observed = 0
        self.chain_scalars: dict[str, float] = {}
        self.team, self.has_settled = ALONE, False
        self.em: ExpectationMaximization | None = None
        self.blank_models: dict[int, HSDE] = {}  # as they were built, for a second fit
        self.inherited: dict[str, Any] = {}  # the trajectories of a model that is adapted
        self.further_entries: dict[str, object] = {}
        self._days: Days | None = None  # if a TrialDataModule serves them
        self._surveys: dict[int, Survey] = {}
        self._identity: dict[str, object] = {"kind of fit": "fit"}
        self._epoch, self._best, self._scores = EpochSums(), dict[int, BestIterate](), dict[int, Score]()
        self._grown_steps = 0  # those of the whole training set, if the fit began on a sample of it
        self._momentum = Momentum()  # with which the start has left the models
        self._went_back: bool | None = None
        self._noise_weights: dict[int, dict] = {}  # each day's before the fit's last step, if it took one
        self._resumed: dict[str, Any] = {}

    @property
    def models(self) -> dict[int, HSDE]:
        """Those of this process, by the numbers of their days."""
        return dict(zip(self.team.own_days, [self.model, *self.later_models], strict=True))  # type: ignore[list-item]

    @property
    def _is_fitting(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def forward(self, *args: Any, **kwargs: Any) -> Posterior:
        """See `HSDE.forward`."""
        return self.model(*args, **kwargs)

    # Setting up

    def build_models(self, days: Days) -> None:
        """Gives each of the opened `days` a model, from the options. Every process must call it."""
        assert self._options is not None
        models = build_models(self._options, days)
        self.model, *later = models.values()
        self.later_models = nn.ModuleList(later)
        self.blank_models = copy.deepcopy(models)
        self.inherited = inherit(days.fitted, days.opened[0].all.trials) if days.fitted else {}

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        require_float64(trainer)
        if trainer.precision in ("16-true", "bf16-true", "16-mixed"):
            raise ValueError(
                f"precision={trainer.precision!r} is too coarse for a Kalman filter; "
                "use '32-true', '64-true' or 'bf16-mixed'."
            )
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        data = trainer.datamodule  # type: ignore[attr-defined]
        self._days = days = data.days if isinstance(data, TrialDataModule) else None
        self.team = team_of(trainer, len(days.sources) if days else 1)
        self.seed, self._resumed = trainer.strategy.broadcast(self.seed), {}
        if stage != "fit":
            return
        self._surveys = {}
        if days and not hasattr(self, "model"):
            self.build_models(days)
        self._identity = days.identity() if days else {"kind of fit": "fit"}
        if days and not days.aligns:  # the sanity check needs the names already
            self._take_names(days.opened[0].all.channel_names)

    def _take_names(self, names: list[str] | None) -> None:
        """The training data's, unless they are matched to those that the model has."""
        known = self.model.channel_names
        if names and len(names) == self.model.num_channels and not (known and are_unnamed(names)):
            self.model.channel_names = known if find_columns(names, known, strict=False) else list(names)

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """What DDP must not make alike in all processes: where they hold different days, all but the latent process."""
        tensors = [*self.named_parameters(remove_duplicate=False), *self.named_buffers(remove_duplicate=False)]
        return [name for name, _ in tensors if self.team.num_days > 1 and not name.startswith("model.process.")]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _EMStep(self.parameters(), {})

    def configure_callbacks(self) -> list[Callback]:
        wanted = any(isinstance(logger, TensorBoardLogger) for logger in self.trainer.loggers)
        given = any(isinstance(callback, TensorBoardReport) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [TensorBoardReport()] if wanted and not given else []

    def training_set(self) -> TrainingSet:
        """The days of the fit, with their training trials or an even sample of those."""
        loader = self.trainer.train_dataloader
        if not self._surveys and loader is not None:
            if isinstance(loader, TrialLoader) and not self._days:
                self._take_names(loader.whole[0].channel_names)
            self._surveys = survey(loader, self.trainer.num_training_batches, self.models, self.team)
        data = {day: surveyed.data for day, surveyed in self._surveys.items()}
        return TrainingSet(self.models, data, self._days.conditions if self._days else None, self.team)

    # Training

    def on_fit_start(self) -> None:
        if not all(isinstance(optimizer, _EMStep) for optimizer in self.trainer.optimizers):
            raise ValueError(
                "HSDEModule is fitted by EM and takes no other optimiser; leave `--optimizer` out. "
                "To train by gradient descent, use LatentEncoder in a module of your own."
            )
        if isinstance(self.trainer.strategy.model, DistributedDataParallel):
            self.trainer.strategy.model.broadcast_buffers = False  # EM keeps alike what the processes share
        self._went_back, self._noise_weights, self.chain_scalars = None, {}, {}
        if saved := self._resumed:  # before the callbacks start, and before a shuffling DataLoader draws its order
            self.history, self.num_observed = list(saved["history"]), saved["num_observed"]
            self._epoch, self._grown_steps = EpochSums(saved["epoch"]), saved["grown_steps"]
            for day, model in self.models.items():
                self._best[day] = BestIterate(saved["days"][day]["best"])
                if weights := saved["days"][day].get("noise_weights"):
                    restore_noise_weights(model, weights)
            torch.set_rng_state(saved["random_states"][self.global_rank % len(saved["random_states"])].cpu())

    def start(self, days: TrainingSet) -> None:
        """Starts new models from their data. Those that it has built itself become float64 if the data need that."""
        if not self.model.initialized:
            self._momentum = initialize(days, may_widen=self._options is not None)
            self._copy_from_first()

    def _copy_from_first(self) -> None:
        """Processes that share a day take the first one's values, which may differ in the last bit between machines."""
        if self.team.within_day.size > 1:
            state = {name: value.cpu() for name, value in self.model.state_dict().items()}
            self.model.load_state_dict(self.trainer.strategy.broadcast(state))

    def on_train_start(self) -> None:
        days = self.training_set()
        self.start(days)
        for day, model in self.models.items():
            begin(model, days.data[day])
        self.num_observed = days.sum(lambda day: self._surveys[day].num_observed)
        steps = [surveyed.num_steps for surveyed in self._surveys.values()]
        learners = list(map(DayLearner, self.models.values(), steps))
        earlier, self.em = self.em, ExpectationMaximization(learners, days.conditions, self.team)
        if self._resumed:
            states = [resumable_state(self._resumed["days"][day]["em"], self.team) for day in self.models]
        elif earlier and self.trainer.global_step:  # the same Trainer goes on
            states = list(map(earlier.state_dict, range(len(steps))))
        else:
            states, self.history, self._epoch = [], [], EpochSums()
            self._best = {day: BestIterate() for day in self.models}
            self.em.momentum, self._momentum = self._momentum, Momentum()
            self._grown_steps = self.em.total_steps if self._begins_on_a_sample(self.em) else 0
        if states and self._grown_steps:
            self.em.resize(steps)  # as its last sample left it
        for position, state in enumerate(states):
            self.em.load_state_dict(state, position)
        self._resumed = {}
        for logger in self.trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):  # which gets them with the final scores
                logger.log_hyperparams(hyperparameters(self))

    def _begins_on_a_sample(self, em: ExpectationMaximization) -> bool:
        """Fits a growing sample first if the data are long, and says whether it did."""
        trainer, loader = self.trainer, self.trainer.train_dataloader
        if not isinstance(loader, TrialLoader) or trainer.fast_dev_run or trainer.num_training_batches < len(loader):  # type: ignore[attr-defined]
            return False
        return grow(em, [for_model(loader.days[day], model) for day, model in self.models.items()], self._seed_of)

    def _seed_of(self, iteration: int) -> int:
        """Every random number follows from the seed and the iteration, so there is no state to lose."""
        return int(np.random.default_rng([self.seed, iteration]).integers(2**62))

    def training_step(self, batch: object, batch_idx: int) -> dict[str, Any]:
        """One EM iteration. Callbacks get the E-step's `posteriors`, one for each group of similar length."""
        trainer, em = self.trainer, self.em
        assert em is not None
        batches = by_day(batch, self.models, trainer.train_dataloader, batch_idx)
        if not self._epoch:
            for day, model in self.models.items():
                self._best[day].begin_epoch(model)
        step = partial(em.step, list(batches.values()), self._seed_of(em.iteration))
        iteration = self.optimizers().step(closure=step)  # type: ignore[union-attr]
        self._epoch.add(iteration, self.team, in_full=not trainer.barebones)
        # Not in an epoch hook: checkpoints are written before those, and must hold the finished epoch.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._end_epoch(em)
        return {"posteriors": [group.posterior for groups in iteration.days for group in groups]}

    def _end_epoch(self, em: ExpectationMaximization) -> None:
        epoch, self._epoch = self._epoch, EpochSums()
        self.history.append(epoch.evidence_per_value() * self.num_observed)
        for day, model in self.models.items():
            self._best[day].end_epoch(self.history)
            if not em.alignment:
                model.averages = ()  # any from an earlier fit are out of date
            elif em.learns_process and not has_diverged(self.history, self.num_observed):
                model.averages = em.alignment.averages or model.averages
        if self.trainer.barebones:
            return
        of_days = {day: head_scalars(model) for day, model in self.models.items()}
        for day, agreement in zip(of_days, em.alignment.agreement if em.alignment else (), strict=False):
            of_days[day]["log_evidence"] = epoch.evidence_per_value(day)
            if not np.isnan(agreement):
                of_days[day]["agreement"] = agreement
        self._log({"train/log_evidence": epoch.evidence_per_value()}, prog_bar=True)
        self._log(epoch.scalars(self.model) | self._named_by_day(self.team.of_all_days(of_days)))

    def _named_by_day(self, scalars: list[dict[str, float]]) -> dict[str, float]:
        """The `scalars` of every day. Days that are aligned each have a group of their own."""
        if not (self._days and self._days.aligns):
            return scalars[0]
        return {
            f"{day_name(day)}/{name.removeprefix('train/').replace('/', '_')}": value
            for day, of_day in enumerate(scalars)
            for name, value in of_day.items()
        }

    def _log(self, scalars: dict[str, float], prog_bar: bool = False) -> None:
        self.log_dict(scalars, prog_bar, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)

    def patience(self) -> Patience:
        """The same in every process. One active curve keeps the evidence creeping, so it sets the rule."""
        if self._grown_steps:
            return patience_after_growth(self._grown_steps)
        of_days = self.team.for_all_days(lambda day: patience_for(self.models[day].head))
        return max(of_days, key=lambda patience: patience.enough)

    @property
    def epochs_to_count(self) -> int:
        """Those so far, with what a growing sample stands for. A fit that has settled has had enough."""
        epochs = len(self.history) + FIRST_SAMPLE.least * bool(self._grown_steps)
        return max(epochs, EPOCHS_TO_JUDGE) if self.has_settled else epochs

    # The end of a fit

    def end_fit(self) -> bool:
        """Returns to the best epoch if the fit has diverged, and then takes the fit's last step.

        It acts once in a fit, and says whether it went back.
        """
        if self._went_back is not None:
            return self._went_back
        self._went_back = False
        if has_diverged(self.history, self.num_observed):
            for day, best in self._best.items():
                self._went_back = best.restore(self.models[day])
            if self.trainer.is_global_zero:
                warn_of_divergence(self.history, self._went_back)
        models = self.models
        needs_last_step = self.team.for_all_days(
            lambda day: has_learned_curve(models[day].head) or has_noise_to_weigh(models[day])
        )
        if any(needs_last_step) or self.model.is_unfinished:
            self._noise_weights = {day: noise_weights(model.state_dict()) for day, model in self.models.items()}
            finish(self.training_set(), self.seed, self.inherited)
            self._copy_from_first()
            self.chain_scalars = self._named_by_day(self.team.for_all_days(lambda day: chain_scalars(self.models[day])))
            for logger in self.trainer.loggers:
                logger.log_metrics(self.chain_scalars, max(0, self.trainer.global_step - 1))
        return self._went_back

    def on_train_end(self) -> None:
        went_back = self.end_fit()
        if self._noise_weights:
            finish_checkpoints(self.trainer, not went_back, self._finished_copies)
        if self.trainer.is_global_zero:
            self.model.process.waits.warn_if_coarse()
        if self.epochs_to_count >= EPOCHS_TO_JUDGE and self.team.within_day.rank == 0:
            self.team.for_own_days(lambda day: check_claims(self.models[day], self._surveys[day].data))

    def on_fit_end(self) -> None:
        self.end_fit()  # a fit that resumes at its end has no `on_train_end`

    def _finished_copies(self, packages: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Every day's packed model of an earlier step, after the fit's last step; none if they lack nothing."""
        models = copy.deepcopy(self.models)
        for day, model in models.items():
            restore(packages[day], model)
        days = replace(self.training_set(), models=models)
        if days.first_model.finished:
            return []
        finish(days, self.seed, self.inherited)
        return self.team.for_all_days(lambda day: pack(models[day]))

    def finish_for_use(self, data: TrialBatch | None) -> None:
        """Takes a model from the middle of a fit through the fit's last step, if `data` are its training trials."""
        model = self.model
        if model.is_unfinished and data is not None and data.num_channels == model.num_channels:
            data = for_model(data, model)
            has_its_guide = model.guide is None or data.guide
            if has_its_guide and trial_ids(data.trials).equal(model.signature.ids.cpu()):
                with torch.inference_mode(False):
                    finish(TrainingSet({0: model}, {0: data}), self.seed, self.inherited)
        warn_if_unfinished(model)

    def _begin_use(self) -> None:
        if self.model.is_unfinished and not self._is_fitting and not self.model.signature.is_empty:
            self.finish_for_use(self._days.opened[0].train if self._days else self.training_set().data.get(0))

    on_validation_start = on_test_start = on_predict_start = _begin_use

    # Validating, testing and predicting

    def _new_trials(self, batch: object, loader: object, batch_idx: int) -> dict[int, TrialBatch]:
        batches = by_day(batch, self.models, loader, batch_idx)
        if not self._is_fitting and batches[0].trials and self.model.initialized:
            require_same_units(batches[0].trials, self.model.head)
        return batches

    def on_validation_epoch_start(self) -> None:
        self._scores = {day: Score(model.head) for day, model in self.models.items()}

    def validation_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Hides some channels of the batch, and adds up how well the others predict them."""
        loaders = self.trainer.test_dataloaders if self.trainer.testing else self.trainer.val_dataloaders
        batches = self._new_trials(batch, tree_leaves(loaders)[dataloader_idx], batch_idx)

        def score(day: int) -> None:
            model = self.models[day]
            trials, folds = held_out_trials(batches[day], model), folds_for(model.head, self.held_out_channels)
            # With one seed for every epoch, so that the score's changes are the model's.
            self._scores[day].sums += co_smooth(model, trials, self.seed, folds).sums

        if not self.trainer.sanity_checking:  # which comes before the model is started, and only checks the batches
            self.team.for_own_days(score)

    def on_validation_epoch_end(self) -> None:
        stage = "test" if self.trainer.testing else "val"

        def scalars(day: int) -> dict[str, float]:
            score = self._scores[day]
            score.sums = self.team.within_day.total(score.sums)
            return score_scalars(score, stage)

        if not self.trainer.sanity_checking:
            of_days, name = self.team.for_all_days(scalars), f"{stage}/score"
            self._log({name: fmean(day[name] for day in of_days)}, prog_bar=True)
            self._log({other: value for other, value in self._named_by_day(of_days).items() if other != name})

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: object, batch_idx: int = 0, dataloader_idx: int = 0) -> Posterior:
        """The batch's posterior; `model.predict` turns it into expected observations."""
        data = self._new_trials(batch, None, batch_idx)[0]
        return seeded_posterior(self.model, data, self.seed)

    # Checkpoints; `checkpoints.py` describes their layout

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        days: dict[int, dict[str, Any]] = {day: {"model": pack(model), "em": []} for day, model in self.models.items()}
        random_states = []
        if self.em is not None and "optimizer_states" in checkpoint:  # not with save_weights_only
            random_states = self.team.gather(torch.get_rng_state())
            for position, day in enumerate(days):
                state = move_data_to_device(self.em.state_dict(position), "cpu")
                days[day]["em"] = self.team.within_day.gather_on_first(state)
                days[day] |= as_plain({"best": self._best[day].states, "noise_weights": self._noise_weights.get(day)})
        days = {day: saved for share in self.team.across_days.gather_on_first(days) for day, saved in share.items()}
        checkpoint |= self.further_entries | {KEY: days[min(days)]["model"]}
        checkpoint[TRAINING_KEY] = {
            "days": [days[day] for day in sorted(days)],
            "random_states": random_states,
            "identity": self._identity,
            "seed": self.seed,
            "held_out_channels": self.held_out_channels,
            "history": self.history[:],
            "epoch": dict(self._epoch),
            "num_observed": self.num_observed,
            "grown_steps": self._grown_steps,
            "inherited": self.inherited,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        training = training_state(checkpoint)
        require_same_fit(training["identity"], self._identity, self._is_fitting)
        # Lightning alone would round a float64 model to this one's dtype, and knows only the first process's days.
        self.team.for_own_days(lambda day: restore(training["days"][day]["model"], self.models[day]))
        state = self.state_dict()
        state |= {name: checkpoint["state_dict"][name] for name in state if not name.startswith(_OF_MODELS)}
        checkpoint["state_dict"], self.seed, self.inherited = state, training["seed"], training["inherited"]
        if not self._is_fitting:
            if self.model.signature.is_empty:  # or the training data may yet finish it
                warn_if_unfinished(self.model)
        elif training["random_states"]:  # EM's state is that of the parameters that it learned
            require_same_noise(checkpoint[KEY]["settings"], self.model.settings())
            self._resumed = training

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, *, model: HSDE | None = None, **kwargs: Any
    ) -> Self:
        """Rebuilds the module and its model. With a head of your own, pass a new `model` to load into."""
        contents = read_file(checkpoint_path)
        training = training_state(contents)
        if model is None:
            model = unpack(HSDE, contents[KEY])
        else:
            restore(contents[KEY], model)
        warn_if_unfinished(model)
        for name in ("weights_only", "strict", "hparams_file"):  # Lightning's, with nothing to act on here
            kwargs.pop(name, None)
        module = cls(model, **{name: training.get(name) for name in ("seed", "held_out_channels")} | kwargs)
        module.history, module.inherited = list(training["history"]), training["inherited"]
        return module if map_location is None else module.to(map_location)
