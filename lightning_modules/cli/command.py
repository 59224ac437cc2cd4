"""Parses the command's options, with the defaults that a saved run gives them, and hands over the work."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_modules.cli import selecting, signals, sources, tables
from lightning_modules.cli.days import Days, command_of
from lightning_modules.cli.invocation import RESUMED, Invocation
from lightning_modules.cli.models import ModelSection
from lightning_modules.cli.one_day import OneDay
from lightning_modules.cli.overview import COMMANDS, HEADINGS
from lightning_modules.cli.parser import Parser, add_data_arguments, with_paths_named
from lightning_modules.em.options import DEFAULT_DYNAMICS, DEFAULT_MANIFOLD
from lightning_modules.module import HSDEModule
from lightning_modules.runtime.cluster import has_own_environment, membership
from torch_hsde.data.names import listed
from torch_hsde.saving.package import COMMAND_KEY, KEY, read_file
from torch_hsde.schedules import MAX_EPOCHS

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": MAX_EPOCHS,
    "default_root_dir": "runs",
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}


class Command(LightningCLI):
    """The model depends on the data and on the checkpoint, so it is built by the command rather than by the parser."""

    def __init__(self, args: list[str] | None, cleanup: ExitStack, warned: list[str]) -> None:
        self.warned = warned
        self.cleanup = cleanup  # unwinds when the command has ended
        self.saved: dict[str, Any] = {}  # the contents of --ckpt_path
        self.inherited: list[str] = []
        self.lasting_config = ""
        super().__init__(
            HSDEModule,
            args=with_paths_named(args),
            parser_class=Parser,
            parser_kwargs=dict(HEADINGS),
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add_data_arguments(parser)
        parser.add_class_arguments(ModelSection, "model", instantiate=False)
        parser.add_argument(
            "--stop_when_converged",
            type=bool,
            default=True,
            help="Whether to stop before trainer.max_epochs, once the evidence no longer rises.",
        )
        parser.add_argument(
            "--held_out_score",
            type=bool,
            default=True,
            help="Whether a second, shorter fit without a fifth of the data scores the model on that fifth.",
        )
        parser.add_argument(
            "--condition",
            type=str | None,
            help="The label by which the report groups trials. By default the first that has a few repeated values.",
        )
        parser.add_argument(
            "--align_on",
            type=str | None,
            help="The label whose conditions have the same mean latents on every day. By default all trials are one "
            "condition, unless there is a guide, and hsde adapt takes the model's label.",
        )
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        """Lightning's own are the Trainer's methods, described by their docstrings."""
        self._subcommand_parsers = {name: self._subcommand_parser(name) for name in COMMANDS}
        commands = parser.add_subcommands(title="commands", description=None)
        for name, own in self._subcommand_parsers.items():
            commands.add_subcommand(name, own, help=COMMANDS[name])

    def _subcommand_parser(self, subcommand: str) -> LightningArgumentParser:
        usage = f"hsde {subcommand} [FILE ...] [--config FILE] [--OPTION VALUE ...]"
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
            # Spelt out, so that the run's config.yaml gives this model whatever the defaults become.
            model = given["model"]
            model["manifold"] = model["manifold"] or ("flat" if model["known_head"] else DEFAULT_MANIFOLD)
            model["dynamics"] = model["dynamics"] or ("linear" if model["known_head"] else DEFAULT_DYNAMICS)
            return
        if subcommand == "select":
            raise ValueError("hsde select fits new models; leave --ckpt_path out, and give a run's --config instead.")
        self.saved = read_file(given["ckpt_path"])
        # What the training run used becomes the default, which any option still overrides.
        self._parser(subcommand).set_defaults(self._defaults_from_saved(subcommand, given["data"].as_dict()))
        super().parse_arguments(parser, args)
        now = self.config[subcommand]["data"]
        self.inherited = [name for name in sources.READ_OPTIONS if now[name] != given["data"][name]]

    def _defaults_from_saved(self, subcommand: str, given: dict[str, Any]) -> dict[str, Any]:
        run, package = self.saved.get(COMMAND_KEY, {}), self.saved[KEY]
        resumer = command_of(self.saved)
        if (resumer, subcommand) == ("adapt", "fit") or (resumer == "fit" and (subcommand != "fit" or given["path"])):
            raise ValueError(
                f"This checkpoint serves to resume hsde {resumer} on the same data. For anything else, give a day's "
                "model.pt."
            )
        if given["paths"] and resumer != "fit":
            raise ValueError("A saved model has one day's head; give it one path, or for a new day run hsde adapt.")
        if subcommand == "adapt" and given["path"] is None and not (resumer and run):
            raise ValueError("hsde adapt needs --data.path, the new day.")
        if not (run or given["path"] or given["paths"] or given["simulate"]):
            raise ValueError("The saved model does not say what data it was fitted to; give --data.path.")
        trained = run.get("data") or {"bin_size": package["settings"]["dt"]}
        is_new = subcommand == "adapt" and given["path"] and sources.absolute(given["path"]) != trained.get("path")
        inherited = (tables.inherited_by_new_day if is_new else sources.inherited_options)(trained, given)
        defaults = {f"data.{name}": value for name, value in inherited.items() if name in given}
        return defaults | {name: run[name] for name in RESUMED if name in run}

    def _set_seed(self) -> None:
        if signals.in_job():
            # What tells this fit from the job's others. A drawn seed, or a copy of the data, differs at each start.
            options = self.config[self.subcommand].clone()
            if self.subcommand != "adapt":  # whose fit, like that of several days, is not told by its trials
                options["data.path"] = None
            self.lasting_config = self._parser(self.subcommand).dump(options)
        super()._set_seed()

    def instantiate_classes(self) -> None:
        instantiate = getattr(self.parser, "instantiate", None) or self.parser.instantiate_classes
        self.config_init = instantiate(self.config)

    def _run_subcommand(self, subcommand: str) -> None:
        options = self.config_init[subcommand]
        data = options["data"]
        if data["paths"] and (data["path"] or data["simulate"]):
            raise ValueError("Several paths are given beside --data.path or --data.simulate; keep one of them.")
        if data["paths"] and subcommand != "fit":
            raise ValueError(f"hsde {subcommand} takes one path; only hsde fit takes several.")
        if missing := [path for path in data["paths"] or () if not Path(path).expanduser().exists()]:
            raise ValueError(f"There is no file or folder {missing[0]}; each word without an option is a day's path.")
        if str(data["path"]).lower().endswith((".yaml", ".yml")):
            raise ValueError(f"{data['path']} holds options, not data; give it as --config {data['path']}.")
        of_days = bool(data["paths"]) or subcommand == "adapt"
        if options["align_on"] is not None and subcommand == "fit" and not of_days:
            raise ValueError("--align_on ties several days together; give their paths, or leave it out.")
        joining = membership(options["trainer"].as_dict(), cooperates=subcommand != "predict")
        member, config = self.cleanup.enter_context(joining), self._parser(subcommand).dump(self.config[subcommand])
        listener = signals.Listener(member.rank == 0)
        if not has_own_environment(options["trainer"].as_dict()):  # with settings for signals
            self.cleanup.enter_context(listener.listening())
        signals.release_the_signal()
        call = Invocation(
            subcommand, options, config, self.lasting_config, self.saved, member, self.cleanup, self.warned, listener
        )
        if self.inherited:
            call.say(f"As in training: {'; '.join(f'{name} {_brief(data[name])}' for name in self.inherited)}.")
        getattr((Days if of_days else OneDay)(call), subcommand)()


def _brief(value: Any) -> str:
    return listed(value, 4) if isinstance(value, list | tuple) else str(value)
