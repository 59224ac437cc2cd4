"""`hsde fit`, `validate`, `test`, `predict` and `select`."""

from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_modules.base_module import TRAINING_KEY
from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.callbacks.progress import EpochProgressBar
from lightning_modules.cli import requeueing, runs, selecting, sources, verdict
from lightning_modules.cli.models import ModelOptions
from lightning_modules.cli.outputs import write_outputs
from lightning_modules.cli.overview import COMMANDS, HEADINGS
from lightning_modules.cli.parser import Parser, add_data_arguments
from lightning_modules.cli.shell import command_line, tensorboard_command
from lightning_modules.data_module import TrialDataModule
from lightning_modules.em.building import head_name
from lightning_modules.module import HSDEModule
from lightning_modules.monitoring.summary import describe_score
from lightning_modules.runtime.cluster import as_list, has_own_environment, membership
from torch_hsde import HSDE, storage
from torch_hsde.analysis.posteriors import infer_trials
from torch_hsde.data.inputs import describe_inputs
from torch_hsde.data.names import counted, listed
from torch_hsde.data.plausibility import check_counts, warn_if_rates
from torch_hsde.data.recording import require_same_step
from torch_hsde.learning.convergence import MAX_EPOCHS, has_diverged
from torch_hsde.saving.atomic import save_atomically
from torch_hsde.saving.package import pack

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": MAX_EPOCHS,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_RESUMED = ("stop_when_converged", "trainer.max_epochs", "trainer.min_epochs", "trainer.max_steps")


class Command(LightningCLI):
    """The model depends on the data and on the checkpoint, so it is built here rather than by the parser."""

    model: HSDEModule
    datamodule: TrialDataModule

    def __init__(self, args: list[str] | None, cleanup: ExitStack, warned: list[str]) -> None:
        self.warned = warned
        self.cleanup = cleanup  # unwinds when the command has ended
        self.saved: dict[str, Any] = {}  # the contents of --ckpt_path
        self.inherited: list[str] = []
        self.requeued = False
        self.stopper = StopWhenConverged()
        super().__init__(
            HSDEModule,
            args=args,
            parser_class=Parser,
            parser_kwargs=dict(HEADINGS),
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add_data_arguments(parser)
        parser.add_class_arguments(ModelOptions, "model", instantiate=False)
        parser.add_argument(
            "--stop_when_converged",
            type=bool,
            default=True,
            help="Whether to stop before trainer.max_epochs, once the evidence no longer rises.",
        )
        parser.add_argument(
            "--condition",
            type=str | None,
            help="The label by which the report groups trials. By default the first that has a few repeated values.",
        )
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        """Lightning's own are the Trainer's methods, described by their docstrings."""
        self._subcommand_parsers = {name: self._subcommand_parser(name) for name in COMMANDS}
        commands = parser.add_subcommands(title="commands", description=None)
        for name, own in self._subcommand_parsers.items():
            commands.add_subcommand(name, own, help=COMMANDS[name])

    def _run_subcommand(self, subcommand: str) -> None:
        getattr(self, subcommand)()

    def _subcommand_parser(self, subcommand: str) -> LightningArgumentParser:
        usage = f"hsde {subcommand} [--config FILE] [--OPTION VALUE ...]"
        parser = self.init_parser(description=COMMANDS[subcommand], usage=usage)
        if subcommand == "select":
            selecting.add_arguments(parser)
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint or a saved model" + (" to go on from." if subcommand == "fit" else "."),
        )
        self._add_arguments(parser)
        return parser

    def _parse_ckpt_path(self) -> None:
        """Lightning's own looks for hyperparameters, and meets a damaged file with a traceback."""

    def _add_instantiators(self) -> None:
        """They serve classes that the parser builds."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        subcommand = self.config["subcommand"]
        given = self.config[subcommand]
        if given["ckpt_path"] is None:
            if subcommand not in ("fit", "select"):
                raise ValueError(f"hsde {subcommand} needs --ckpt_path, a checkpoint or a saved model.")
            return
        if subcommand == "select":
            raise ValueError("hsde select fits new models; leave --ckpt_path out, and give a run's --config instead.")
        self.saved = storage.read_file(given["ckpt_path"])
        # What the training run used becomes the default, which any option still overrides.
        self._parser(subcommand).set_defaults(self._defaults_from_saved(given["data"].as_dict()))
        super().parse_arguments(parser, args)
        now = self.config[subcommand]["data"]
        self.inherited = [name for name in sources.READ_OPTIONS if now[name] != given["data"][name]]

    def _defaults_from_saved(self, given: dict[str, Any]) -> dict[str, Any]:
        run, package = self.saved.get(runs.KEY, {}), self.saved[storage.KEY]
        if not run and given["path"] is None and given["simulate"] is None:
            raise ValueError("The saved model does not say what data it was fitted to; give --data.path.")
        trained = run.get("data") or {"bin_size": package["settings"]["dt"]}
        inherited = sources.inherited_options(trained, given)
        defaults = {f"data.{name}": value for name, value in inherited.items() if name in given}
        return defaults | {name: run[name] for name in (*_RESUMED, "seed_everything") if name in run}

    def _set_seed(self) -> None:
        if requeueing.in_job():
            # What tells this fit from the job's others. A drawn seed, or a copy of the data, differs at each start.
            options = self.config[self.subcommand].clone()
            options["data.path"] = None
            self.lasting_config = self._parser(self.subcommand).dump(options)
        super()._set_seed()

    def instantiate_classes(self) -> None:
        instantiate = getattr(self.parser, "instantiate", None) or self.parser.instantiate_classes
        self.config_init = instantiate(self.config)
        self.options = self.config_init[self.subcommand]
        joining = membership(self.options["trainer"].as_dict(), cooperates=self.subcommand != "predict")
        self.member = self.cleanup.enter_context(joining)
        given = {option.name: self.options["model"][option.name] for option in fields(ModelOptions)}
        choices, data = ModelOptions(**given), self.options["data"].as_dict()

        model = storage.unpack(self.saved[storage.KEY], engine=choices.engine) if self.saved else None
        patterns = self.saved.get(runs.KEY, {}).get("inputs", model.input_names) if model else choices.input_patterns
        if model:
            choices.require_agreement(model, patterns)
        self.source = self._read(data, model, head_name(model) if model else choices.head, patterns)
        if self.subcommand == "select":
            self.choices = choices
            return
        _check_condition(self.options["condition"], list(self.source.recording.labels))
        self.datamodule = TrialDataModule(
            self.source.recording,
            data["batch_size"],
            data["val_fraction"],
            test_trials=self.source.recording if self.subcommand == "test" else None,
            seed=data["seed"],
            inputs=(model.input_names if model else patterns) or None,
        )
        if names := self.datamodule.input_names:
            self._say(f"Inputs are {describe_inputs(self.source.recording, names)}")
        model = model or choices.build(self.source, self.datamodule.train)
        held_out = self.saved.get(TRAINING_KEY, {}).get("held_out_channels")
        self.model = HSDEModule(model, held_out_channels=held_out)
        self.run_options = {
            "data": sources.lasting_options(data, self.source.recording),
            "channel_names": self.source.recording.channel_names,
            "inputs": patterns,
            **{name: self.options[name] for name in (*_RESUMED, "seed_everything")},
        }
        self._make_trainer()

    def _read(self, data: dict[str, Any], model: HSDE | None, head: str | None, inputs: list[str]) -> sources.Source:
        if self.inherited:
            values = (f"{name} {_brief(data[name])}" for name in self.inherited)
            self._say(f"As in training: {'; '.join(values)}.")
        if data["path"] is not None:
            kind = "poisson" if head == "negative_binomial" else head  # to a reader, both mean counts
            if kind and (data["head"] or kind).lower() != kind:
                raise ValueError(f"`head` is {data['head']}, but the model's head is {head}; leave it out.")
            data["head"] = data["head"] or kind
        recording, truth = sources.open_source(data, inputs)
        if model:
            require_same_step(recording.dt, model.dt)
            trained = self.saved.get(runs.KEY, {}).get("channel_names")
            recording = sources.match_channels(recording, model, trained)
            if model.head.takes_counts:  # a new model checks this as it starts
                check_counts(recording.trials, recording.dt)
        elif recording.head == "gaussian" and not data["head"]:
            warn_if_rates(recording.trials, recording.dt)
        self._say(f"{'Simulated' if truth else 'Read'} {recording.summary()}")
        return sources.Source(recording, truth)

    def _make_trainer(self) -> None:
        """Comes last, so that bad input leaves no folder behind."""
        config = self.options["trainer"].as_dict()
        self.root = self.folder = Path(config["default_root_dir"] or ".").expanduser()
        callbacks: list[Callback] = as_list(config["callbacks"])
        monitored = [str(getattr(callback, "monitor", None)) for callback in callbacks]
        if self.datamodule.val is None and any(name.startswith("val/") for name in monitored):
            raise ValueError("A callback monitors the validation score, so `val_fraction` must be above 0.")
        self.progress = config["enable_progress_bar"] is not False and not config["barebones"]
        if self.progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
            callbacks.append(EpochProgressBar())
        if self.subcommand != "fit":
            self.trainer = self.member.trainer(**{**config, "callbacks": callbacks, "logger": False})
        else:
            self._open_run(config, callbacks)

    def _open_run(self, config: dict[str, Any], callbacks: list[Callback]) -> None:
        """Makes the folder of a fit and its Trainer. A requeued job gets back the folder that it had."""
        job = None
        if requeueing.in_job():
            job = requeueing.JobFit(self.lasting_config, self.source.recording.trials, self.member)
            if earlier := job.earlier_folder(self.root):
                self.folder, self.requeued = earlier, True
        is_new = self.member.rank == 0 and not self.requeued  # Lightning tells the others where the first writes
        if is_new:
            self.folder = self._new_folder()
        try:
            self.trainer = self.member.trainer(**{**config, **self._fit_options(config, callbacks)})
        except Exception:
            if is_new:
                (self.folder / "config.yaml").unlink()
                self.folder.rmdir()
            raise
        if job and is_new:
            job.mark(self.folder)

    def _fit_options(self, config: dict[str, Any], callbacks: list[Callback]) -> dict[str, Any]:
        options: dict[str, Any] = {"default_root_dir": self.folder, "callbacks": callbacks}
        callbacks.append(runs.KeepOptions(self.run_options))
        if self.options["stop_when_converged"]:
            callbacks.append(self.stopper)
        has_checkpoints = any(isinstance(callback, Checkpoint) for callback in callbacks)
        if requeueing.in_job():
            requeue = requeueing.Requeue(self.folder / runs.LAST_CHECKPOINT, every_epoch=has_checkpoints)
            callbacks.append(requeue)
            if not has_own_environment(config):  # which has its own settings for signals
                self.cleanup.enter_context(requeue.listening())
        if config["barebones"]:
            return options
        if config["enable_checkpointing"] is not False and not has_checkpoints:
            validated = self.datamodule.val is not None and config["limit_val_batches"] != 0
            callbacks += runs.checkpoint_callbacks(self.folder, validated)
        if config["logger"] in (None, True):
            options["logger"] = TensorBoardLogger(self.root, "", self.folder.name, default_hp_metric=False)
        return options

    def _new_folder(self) -> Path:
        folder = runs.new_folder(self.root, str(self.subcommand))
        config = self._parser(self.subcommand).dump(self.config[self.subcommand])
        (folder / "config.yaml").write_text(config, encoding="utf-8")
        return folder

    def fit(self) -> None:
        trainer, model = self.trainer, self.model.model
        if self.requeued and (self.folder / "model.pt").exists():
            self._say(f"The fit in {self.folder} had ended before the job was requeued.")
            storage.restore(storage.read_file(self.folder / "model.pt")[storage.KEY], model)
        else:
            self._train()
        if self.member.rank or not trainer.is_global_zero:
            return
        contents = {storage.KEY: pack(model), runs.KEY: self.run_options}
        save_atomically(contents, self.folder / "model.pt")
        if trainer.current_epoch:  # spawned processes do not report theirs
            ending = "Converged" if self.stopper.converged else "Stopped"
            print(f"{ending} after {counted(trainer.current_epoch, 'epoch')}.")
        returned = has_diverged(self.model.history, self.model.num_observed)  # to an epoch with another score
        if "val/score" in trainer.callback_metrics and not returned:
            print(describe_score(trainer.callback_metrics))
        self._write_results(None, Model=self.folder / "model.pt")
        if isinstance(trainer.logger, TensorBoardLogger):
            print(f"To see how the fit went: {tensorboard_command(Path(trainer.logger.save_dir))}")

    def _train(self) -> None:
        last = self.folder / runs.LAST_CHECKPOINT
        self._say(f"Writing to {self.folder}")
        if self.requeued and last.exists():
            self._say(f"The job was requeued; resuming from {last}")
            self.trainer.ckpt_path = last
        elif "optimizer_states" in self.saved:  # from a saved model, EM starts afresh
            self.trainer.ckpt_path = Path(self.options["ckpt_path"]).expanduser()
        try:
            self.trainer.fit(self.model, datamodule=self.datamodule)
        except SystemExit:  # Ctrl-C, or a scheduler's signal
            if last.exists():
                self._say(f"Interrupted. To go on: {command_line('hsde', 'fit', '--ckpt_path', last)}")
            raise

    def predict(self) -> None:
        if self.member.rank == 0:
            self.folder = self._new_folder()
            trained = self.saved.get(runs.KEY, {}).get("data")
            self._write_results(sources.relation_to_training(trained, self.run_options["data"]))

    def select(self) -> None:
        self.root = Path(self.options["trainer.default_root_dir"] or ".").expanduser()
        self.root.mkdir(parents=True, exist_ok=True)  # a place that cannot be written shows before the fits
        scores = selecting.score_dims(self.options, self.choices, self.source, self.member)
        print(*selecting.write_scores(self._new_folder(), scores), sep="\n")

    def validate(self) -> None:
        self._print_scores(self.trainer.validate(self.model, datamodule=self.datamodule, verbose=False))

    def test(self) -> None:
        self._print_scores(self.trainer.test(self.model, datamodule=self.datamodule, verbose=False))

    def _print_scores(self, scores: list[Any]) -> None:
        for name, value in (scores[0] if scores else {}).items():
            self._say(f"{name}: {value:.4f}")

    def _write_results(self, origin: str | None, **paths: Path) -> None:
        model, seed = self.model.model.to(self.trainer.strategy.root_device), self.model.seed
        recording, data = self.source.recording, self.run_options["data"]
        size, inputs = self.datamodule.batch_size, self.datamodule.all.inputs
        inferred = dict(infer_trials(model, recording.trials, seed, size, self.progress, inputs))
        trials = [inferred[index] for index in range(len(recording))]
        lines = [
            verdict.shares(model),
            verdict.hidden_score(model, self.datamodule, origin, self.model.held_out_channels, seed),
            *verdict.recovery(model, trials, self.source),
        ]
        print(*lines, sep="\n", flush=True)
        read = f"{Path(data['path']).name if data['path'] else 'Simulated'}: {recording.summary()}."

        def opening() -> dict[str, list[str]]:
            warned = list(dict.fromkeys(self.warned)) or ["None."]
            return {"What was read": [read], "Warnings": warned, "How well it fits": [verdict.describe(model), *lines]}

        paths |= write_outputs(self.folder, model, self.source, trials, seed, self.options["condition"], opening)
        for kind, path in paths.items():
            print(f"{kind + ':':<10}{path}")

    def _say(self, line: str) -> None:
        if self.member.rank == 0:
            print(line, flush=True)


def _check_condition(name: str | None, labels: list[str]) -> None:
    if name is not None and name not in labels:
        raise ValueError(f"--condition is {name!r}, but the recording's labels are: {listed(labels)}.")


def _brief(value: Any) -> str:
    return listed(value, 4) if isinstance(value, list | tuple) else str(value)
