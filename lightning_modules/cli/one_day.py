"""`hsde fit`, `validate`, `test`, `predict` and `select` on one recording."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning import Trainer

from lightning_modules.cli import scores, selecting, sources, verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.outputs import require_room, write_results
from lightning_modules.cli.requeueing import JobFit
from lightning_modules.cli.runs import awaiting_results
from lightning_modules.cli.signals import in_job
from lightning_modules.cli.tables import with_own_tables
from lightning_modules.cli.training import Training, trainer_config
from lightning_modules.data_module import TrialDataModule
from lightning_modules.em.options import DEFAULT_LATENT_DIM
from lightning_modules.module import HSDEModule
from lightning_modules.scoring.hiding import held_out_trials
from torch_hsde import HSDE
from torch_hsde.analysis.checks import check_claims
from torch_hsde.analysis.held_out import GivenScores, score_given, training_trials
from torch_hsde.data import Recording
from torch_hsde.data.inputs import describe_inputs
from torch_hsde.data.kinds import require_same_units
from torch_hsde.data.names import counted
from torch_hsde.data.recording import require_same_step
from torch_hsde.heads.presets import head_name
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.saving.package import KEY, TRAINING_KEY, pack, read_file, restore, save, untrained


class OneDay:
    """Reads the data and builds the model before any command makes a folder, so that bad input leaves none."""

    def __init__(self, call: Invocation) -> None:
        self.call, choices, data = call, call.choices, with_own_tables(call.options["data"].as_dict())
        model = call.saved_model()
        patterns = call.earlier_run.get("inputs", model.input_names) if model else choices.input_patterns
        if model:
            choices.require_agreement(model, patterns)
        head, choices = choices.head, replace(choices, head=choices.head or data["head"])
        guide = choices.guide_for(model) if call.name in ("fit", "select") else None
        self.source = self._read(data, model, head_name(model.head) if model else head, patterns, guide)
        if call.name == "select":
            return
        recording = self.source.recording
        sources.check_condition(call.options["condition"], recording)
        if call.name in ("fit", "predict"):
            require_room(recording, model.latent_dim if model else choices.latent_dim or DEFAULT_LATENT_DIM, call.root)
        self.data = TrialDataModule(
            recording,
            data["batch_size"],
            data["val_fraction"],
            test_trials=_new_trials(model, recording) if model and call.name == "test" else None,
            seed=data["seed"],
            inputs=(model.input_names if model else patterns) or None,
            guide=guide,
        )
        if names := self.data.input_names:
            call.say(f"Inputs are {describe_inputs(recording, names)}")
        if self.data.guide_ranges:
            call.say(verdict.describe_guide(self.data.guide_ranges))
        model = model or choices.build(self.source, self.data.train, self.data.guide_ranges)
        self.module = HSDEModule(model, held_out_channels=call.saved.get(TRAINING_KEY, {}).get("held_out_channels"))
        if call.name != "fit":
            self.module.finish_for_use(self.data.train)
        self.kept = sources.kept_options(data, recording, patterns) | call.resumed_options

    def _read(
        self, data: dict[str, Any], model: HSDE | None, head: str | None, inputs: list[str], guide: Any
    ) -> sources.Source:
        sources.read_for_head(data, head)
        recording, truth = sources.open_source(data, inputs, guide or ())
        if model:
            require_same_step(recording.dt, model.dt)
            recording = sources.match_channels(recording, model)
            require_same_units(recording.stored, model.head)
        self.call.say(f"{'Simulated' if truth else 'Read'} {recording.summary()}")
        return sources.Source(recording, truth)

    def fit(self) -> None:
        call, module = self.call, self.module
        run = Training(call, self.kept, self.data.val is not None, self.source.recording.stored)
        trainer, path = run.trainer, run.folder / "model.pt"
        if run.requeued and path.exists():
            call.say(f"The fit in {run.folder} had ended before the job was requeued.")
            restore(read_file(path)[KEY], module.model)
        else:
            with run.fitting("optimizer_states" in call.saved) as checkpoint:  # from a saved model, EM starts afresh
                if checkpoint:
                    trainer.ckpt_path = checkpoint
                trainer.fit(module, datamodule=self.data)
        if call.member.rank or not trainer.is_global_zero:
            return
        call.cleanup.enter_context(awaiting_results(run.folder))
        save(module.model, path, self.kept)
        run.say_ending()
        module.model.to(trainer.strategy.root_device)
        lines = self._scores()
        if module.model.held_out is not None:
            save(module.model, path, self.kept)
        run.say_where_to_look()
        self._write_results(run.folder, lines, None, Model=path)

    def predict(self) -> None:
        trainer = self._plain_trainer()
        if self.call.member.rank == 0:
            model = self.module.model.to(trainer.strategy.root_device)
            given = score_given(model, self.source.recording, self.data.all.inputs, thorough=True)
            check_claims(model, self.data.all, is_new=not given.is_training.any())
            with awaiting_results(folder := self.call.new_folder()):
                self._write_results(folder, [scores.of_given(model, given)], given)

    def select(self) -> None:
        call = self.call
        call.root.mkdir(parents=True, exist_ok=True)  # a place that cannot be written shows before the fits
        job = in_job() and JobFit(call.lasting_config, self.source.recording.stored, call.member)
        kept = job.scratch(call.root) if job else None
        table = selecting.score_dims(call.options, call.choices, self.source, call.member, kept)
        print(*selecting.write_scores(call.new_folder(), table), sep="\n")
        if kept:
            shutil.rmtree(kept, ignore_errors=True)

    def validate(self) -> None:
        model, recording = self.module.model, self.source.recording
        held = self.data.val and held_out_trials(self.data.val, model).trials
        if held and training_trials(model, Recording(held, model.dt, recording.channel_names, recording.head)).any():
            raise ValueError(
                "The model was fitted to these validation data, so their score would be no test. Leave "
                "--data.val_fraction and --data.seed as in training, or run hsde test on other data."
            )
        self._print_scores(self._plain_trainer().validate(self.module, datamodule=self.data, verbose=False))

    def test(self) -> None:
        model, recording = self.module.model, self.source.recording
        if self.data.test is None:
            self.call.say(scores.of_given(model, score_given(model, recording, self.data.all.inputs)))
            return
        if left_out := len(recording) - len(self.data.test.trials):
            self.call.say(f"Left out {counted(left_out, 'trial')} that the model was fitted to.")
        self._print_scores(self._plain_trainer().test(self.module, datamodule=self.data, verbose=False))

    def _plain_trainer(self) -> Trainer:
        return self.call.member.trainer(**trainer_config(self.call, self.data.val is not None) | {"logger": False})

    def _print_scores(self, found: list[Any]) -> None:
        for name, value in (found[0] if found else {}).items():
            self.call.say(f"{name}: {value:.4f}")

    def _scores(self) -> list[str]:
        module, data = self.module, self.data
        if data.val is not None:
            return scores.on_validation(module, module.model, data.train, data.val, data.all)
        if not self.call.options["held_out_score"]:
            return []
        blank_model = untrained(HSDE, pack(module.model), engine=module.model.engine)
        return scores.by_second_fit(module, TrainingSet.of_one(module.model, data.train), {0: blank_model}, data.seed)[
            0
        ]

    def _write_results(self, folder: Path, lines: list[str], given: GivenScores | None, **paths: Path) -> None:
        module, path, inputs = self.module, self.kept["data"]["path"], self.data.all.inputs
        write_results(
            self.call,
            folder,
            module.model,
            self.source,
            path,
            inputs,
            module.seed,
            lines,
            None,
            module.evidence_per_value,
            0,
            given,
            **paths,
        )


def _new_trials(model: HSDE, recording: Recording) -> Recording | None:
    is_new = ~training_trials(model, recording)
    return recording[is_new] if is_new.any() else None
