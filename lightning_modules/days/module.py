"""The LightningModule of several days."""

import copy
import math
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities import move_data_to_device

from lightning_modules.base_module import EMModule
from lightning_modules.days.data_module import DaysDataModule
from lightning_modules.days.models import build_models
from lightning_modules.days.sources import day_name
from lightning_modules.em.options import ModelOptions
from lightning_modules.monitoring.summary import score_scalars
from lightning_modules.runtime.processes import gather_on_first, total_over
from lightning_modules.scoring.hiding import held_out_trials
from torch_hsde import HSDE
from torch_hsde.analysis.agreement import Agreement, measure_agreement
from torch_hsde.analysis.cosmoothing import co_smooth
from torch_hsde.analysis.sampling import never_fatal
from torch_hsde.data.batches import TrialBatch, count_observed
from torch_hsde.learning.catalogue.building import inherit
from torch_hsde.learning.em import DayLearner, ExpectationMaximization, Expectations
from torch_hsde.learning.finishing import finish
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.saving.migrations import migrate_trajectories
from torch_hsde.saving.package import KEY, TRAINING_KEY, pack, restore

_LEAST_AGREEMENT = 0.5  # pure noise can reach 0.3, since the shared process lends it the mean time course


class DaysModule(EMModule):
    """Fits the days of `data`, with models that it builds once each process has opened its own.

    Only their latent process is a submodule: DDP would make the heads of all processes alike.

    Args:
        data: the days.
        choices: of the models.
        seed: of the particles.
    """

    def __init__(self, data: DaysDataModule, choices: ModelOptions, seed: int | None) -> None:
        super().__init__(seed)
        self.data, self.choices, self._resumes, self.models = data, choices, False, {}
        self._evidence, self._observed = Counter[int](), Counter[int]()
        self._tested: dict[int, Agreement | None] = {}

    @property
    def model(self) -> HSDE:  # type: ignore[override]
        return next(iter(self.models.values()))

    def training_set(self) -> TrainingSet:
        data, total, device = self.data, total_over(self.trainer), self.trainer.strategy.root_device
        train = {number: day.train for number, day in data.days.items()}
        exchanges = data.for_own_days, data.of_all_days, lambda values: total(values.to(device)).to(values.device)
        return TrainingSet(self.models, train, data.conditions, *exchanges)

    @property
    def agreement(self) -> dict[int, float]:
        """In the last epoch, the R2 of each own day's condition averages against the other days' or the model's."""
        found = self._em.alignment.agreement if self._em and self._em.alignment else []
        return {number: value for number, value in zip(self.data.days, found, strict=False) if not math.isnan(value)}

    def fit_with(self, trainer: Trainer, ckpt_path: str | Path | None) -> None:
        """Runs the fit, from a checkpoint if there is one."""
        if getattr(trainer.strategy, "_start_method", "popen") != "popen":
            raise ValueError("Spawned processes cannot hand their days back; use strategy='ddp', in a script.")
        self._resumes = ckpt_path is not None
        trainer.fit(self, datamodule=self.data, ckpt_path=ckpt_path)

    def blank_models(self) -> dict[int, HSDE]:
        """New ones like those of this process's days. Every process must call it."""
        with warnings.catch_warnings(action="ignore"):  # they were given for the first ones
            return build_models(self.choices, self.data)

    def all_models(self) -> list[HSDE]:
        """Every day's, on the CPU, each with a process of its own."""
        return self.data.of_all_days({number: copy.deepcopy(model).cpu() for number, model in self.models.items()})

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if not self.models:
            self.models = build_models(self.choices, self.data)
            self.process = self.model.process
            if not self._resumes:
                initialize(self.training_set(), may_widen=True)
                if fitted := self.data.fitted:
                    self.inherited = inherit(fitted, self.data.days[0].all.trials)

    def _follow_process(self) -> None:
        """The Trainer moves and converts submodules only."""
        for model in self.models.values():
            model.to(self.process.basis)

    def on_fit_start(self) -> None:
        self._follow_process()
        super().on_fit_start()

    def _new_em(self) -> ExpectationMaximization:
        sizes = self.data.sizes
        self.num_observed, steps = sum(size.observed for size in sizes), sum(size.steps for size in sizes)
        days = [DayLearner(model, sizes[number].steps) for number, model in self.models.items()]
        return ExpectationMaximization(days, steps, total_over(self.trainer), self.data.conditions)

    def _saved_states(self, saved: dict[str, Any]) -> list[dict[str, Any]]:
        return [saved["days"][number] for number in self.data.days]

    def _by_day(self, batch: Any, batch_idx: int) -> list[TrialBatch]:
        return batch

    def _note_e_step(self, days: list[list[Expectations]]) -> None:
        for number, parts in zip(self.data.days, days, strict=True):
            for part in parts:
                self._evidence.update({number: float(part.posterior.log_evidence.sum())})
                self._observed[number] += count_observed(part.rows[0])

    def _epoch_scalars(self, day: int) -> dict[str, float]:
        evidence, observed = self._evidence.pop(day, 0), self._observed.pop(day, 0)
        scalars = {"train/log_evidence": evidence / observed} if observed else {}
        return scalars | ({"train/agreement": self.agreement[day]} if day in self.agreement else {})

    def _day_scalars(self, own: dict[int, dict[str, float]]) -> dict[str, float]:
        """Each day has a group of its own."""
        return {
            f"{day_name(number)}/{name.removeprefix('train/').replace('/', '_')}": value
            for number, scalars in enumerate(self.data.of_all_days(own))
            for name, value in scalars.items()
        }

    def _judge(self, day: int) -> None:
        super()._judge(day)
        others, findings = "the model" if self.data.fitted else "the other days", []
        if (found := self.agreement_beyond_chance(day)) and found.is_at_chance:
            findings.append(
                f"What tells the conditions apart agrees with {others} at chance, or too little to be sure "
                f"({found.correlation:.2f}, against {found.chance:.2f} with {found.control})."
            )
        if (value := self.agreement.get(day, 1.0)) < _LEAST_AGREEMENT:
            findings.append(f"The latents' averages hardly resemble those of {others} (R2 = {value:.2f}).")
        remedy = "Check `align_on` and its values, and that trials are timed from the same event."
        if self.data.conditions.grids[0].states:
            remedy = "Only those that follow the guide are tied; check its units, or try a smaller `latent_dim`."
        if findings:
            warnings.warn(
                f"{' '.join(findings)} So the latents may not mean the same, however alike they look. {remedy}",
                stacklevel=2,
            )

    def agreement_beyond_chance(self, day: int) -> Agreement | None:
        """That day's with the other days or the model, on its training trials; None where it cannot be measured."""
        others = dict(
            zip(self.data.days, self._em.alignment.others if self._em and self._em.alignment else [], strict=False)
        )
        if day in others and day not in self._tested:
            with never_fatal():
                self._tested[day] = measure_agreement(self.models[day], self.data.days[day].train, others[day])
        return self._tested.get(day)

    def validation_step(self, batch: dict[int, TrialBatch], batch_idx: int) -> None:
        def score(number: int) -> dict[str, float]:
            model = self.models[number]
            scores = score_scalars(co_smooth(model, held_out_trials(batch[number], model), self.seed))
            model.validation_score = scores["score"]
            return {f"val/{name}": value for name, value in scores.items()}

        self._follow_process()
        scalars = self._day_scalars(self.data.for_own_days(score))
        scores = [value for name, value in scalars.items() if name.endswith("/val_score")]
        self._log_epoch({"val/score": fmean(scores)}, prog_bar=True)
        self._log_epoch(scalars)

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must agree with."""
        data = self.data
        return {
            "training trials": [[*size[:-1], float(f"{size.total:.9g}")] for size in data.sizes],
            "align_on": data.align_on,
            "inputs": self.model.input_names,
            "kind of fit": "adapt" if data.fitted else "fit_sessions",
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own: dict[int, dict[str, Any]] = {number: {"model": pack(model)} for number, model in self.models.items()}
        if self._em is not None:
            for day, state in enumerate(own.values()):
                state |= {"em": move_data_to_device(self._em.state_dict(day), "cpu"), "best": self._best[day].states}
        shares = gather_on_first(self.trainer, (own, {"random_state": torch.get_rng_state()}))
        days = {number: state for share, _ in shares for number, state in share.items()}
        checkpoint[KEY] = pack(self.model)
        checkpoint[TRAINING_KEY] = self._progress() | {
            "seed": self.seed,
            "identity": self._identity(),
            "days": [days[number] for number in sorted(days)],
            "processes": [process for _, process in shares],
            "inherited": self.inherited,
        }

    def _finish_checkpoint(self, checkpoint: dict[str, Any]) -> bool:
        if self.trainer.world_size > 1:  # the first process lacks the other days' trials
            return False
        models, saved_days = copy.deepcopy(self.models), checkpoint[TRAINING_KEY]["days"]
        for number, model in models.items():
            restore(saved_days[number]["model"], model)
        if not models[0].is_unfinished:
            return False
        finish(replace(self.training_set(), models=models), self.seed, self.inherited)
        for number, model in models.items():
            saved_days[number]["model"] = pack(model)
        checkpoint[KEY] = saved_days[0]["model"]
        return True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        training = checkpoint[TRAINING_KEY]
        if "days" not in training:
            raise ValueError("This checkpoint is that of a single model; resume it with HSDEModule, or leave it out.")
        for name, value in self._identity().items():
            if training["identity"][name] != value:
                raise ValueError(
                    f"This fit and the checkpoint differ in their {name}; give the same days in the same order, with "
                    "the same options."
                )

        self.data.for_own_days(lambda number: restore(training["days"][number]["model"], self.models[number]))
        self.seed, self._resumed, self.inherited = training["seed"], training, training.get("inherited", {})
        if self.inherited:
            self.inherited = self.inherited | {"trajectories": migrate_trajectories(self.inherited["trajectories"])}
