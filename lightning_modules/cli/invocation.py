"""One call of the command: its options, with the defaults that a saved run gives them."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import seed_everything

from lightning_modules.checkpoints import training_state
from lightning_modules.cli import sources
from lightning_modules.cli.options import build_parser
from lightning_modules.cli.parser import with_paths_named
from lightning_modules.cli.slurm import Listener, in_job, release_the_signal
from lightning_modules.cluster import has_own_environment, membership
from lightning_modules.options import DEFAULT_MODEL
from torch_hsde.data.names import listed
from torch_hsde.saving.migrations import PLAIN_MODEL
from torch_hsde.saving.package import COMMAND_KEY, KEY, read_file

_RESUMED = ("stop_when_converged", "trainer.max_epochs", "trainer.min_epochs", "trainer.max_steps", "seed_everything")


class Invocation:
    """Parses the `words` after the command's `name`, and joins the processes of its fit.

    Args:
        name: the command, such as "fit".
        words: its options and paths.
        cleanup: unwinds when the command has ended.
        warned: the warnings so far.

    Attributes:
        options: with their classes built.
        config: the same as YAML.
        lasting_config: what tells a cluster job's fits apart; empty outside a job.
        saved: the contents of --ckpt_path; empty without one.
        member: this process.
        listener: for SLURM's signal.
    """

    def __init__(self, name: str, words: list[str], cleanup: ExitStack, warned: list[str]) -> None:
        self.name, self.cleanup, self.warned = name, cleanup, warned
        parser, words = build_parser(name), with_paths_named(words)
        given = config = parser.parse_args(words)
        self.saved = self._read_saved(given)
        if self.saved:  # what the training run used becomes the default, which any option still overrides
            parser.set_defaults(self._defaults_from_saved(given.data.as_dict()))
            config = parser.parse_args(words)
        else:  # spelt out, so that the run's config.yaml gives this model whatever the defaults become
            for option, value in (PLAIN_MODEL if config.model.known_head else DEFAULT_MODEL).items():
                config.model[option] = config.model[option] or value
        self._check_paths(config)

        # A drawn seed, or the path of a copy of the data, differs at each start of a job.
        lasting = config.clone()
        lasting.data.path = config.data.path if name == "adapt" else None
        self.lasting_config = parser.dump(lasting) if in_job() else ""
        if config.seed_everything is not False:
            seed = None if config.seed_everything is True else config.seed_everything
            config.seed_everything = seed_everything(seed, workers=True)
        self.config, self.options = parser.dump(config), parser.instantiate(config)

        trainer_options = self.options.trainer.as_dict()
        self.member = cleanup.enter_context(membership(trainer_options, cooperates=name != "predict"))
        self.listener = Listener(self.member.rank == 0)
        if not has_own_environment(trainer_options):  # with settings for signals
            self.listener.listen(cleanup)
        release_the_signal()
        inherited = [option for option in sources.READ_OPTIONS if config.data[option] != given.data[option]]
        if inherited:
            self.say(f"As in training: {'; '.join(f'{option} {_brief(config.data[option])}' for option in inherited)}.")

    def _read_saved(self, given: Namespace) -> dict[str, Any]:
        if given.ckpt_path is None and self.name not in ("fit", "select", "areas"):
            raise ValueError(f"hsde {self.name} needs --ckpt_path, a checkpoint or a saved model.")
        if given.ckpt_path is not None and self.name in ("select", "areas"):
            raise ValueError(
                f"hsde {self.name} fits new models; leave --ckpt_path out, and give a run's --config instead."
            )
        return {} if given.ckpt_path is None else read_file(given.ckpt_path)

    def _defaults_from_saved(self, given: dict[str, Any]) -> dict[str, Any]:
        """`given` is the `data` section as the user gave it."""
        name, run, kind = self.name, self.earlier_run, self.saved_kind
        is_misused = name == "fit" if kind == "adapt" else kind == "fit_sessions" and (name != "fit" or given["path"])
        if is_misused:
            raise ValueError(
                f"This checkpoint serves to resume hsde {kind.removesuffix('_sessions')} on the same data. For "
                "anything else, give a day's model.pt."
            )
        if given["paths"] and kind != "fit_sessions":
            raise ValueError("A saved model has one day's head; give it one path. Run hsde adapt for each new day.")
        if name == "adapt" and given["path"] is None and not (kind == "adapt" and run):
            raise ValueError("hsde adapt needs --data.path, the new day.")
        if not (run or given["path"] or given["paths"] or given["simulate"]):
            raise ValueError("The saved model does not say what data it was fitted to; give --data.path.")
        trained = run.get("data") or {"bin_size": self.saved[KEY]["settings"]["dt"]}
        is_new_day = name == "adapt" and given["path"] and sources.absolute(given["path"]) != trained.get("path")
        inherited = (sources.inherited_by_new_day if is_new_day else sources.inherited_options)(trained, given)
        defaults = {f"data.{option}": value for option, value in inherited.items() if option in given}
        return defaults | {option: run[option] for option in _RESUMED if option in run}

    def _check_paths(self, config: Namespace) -> None:
        data = config.data
        if data.paths and (data.path or data.simulate):
            raise ValueError(
                "Several paths are given beside --data.path or --data.simulate; keep one of them. If one is from a "
                "config, take it out of that file."
            )
        if data.paths and self.name != "fit":
            raise ValueError(f"hsde {self.name} takes one path; only hsde fit takes several.")
        for path in data.paths or ():
            if not Path(path).expanduser().exists():
                raise ValueError(f"There is no file or folder {path}; each word without an option is a day's path.")
        if str(data.path).lower().endswith((".yaml", ".yml")):
            raise ValueError(f"{data.path} holds options, not data; give it as --config {data.path}.")
        if config.align_on is not None and self.name == "fit" and not data.paths:
            raise ValueError("--align_on ties several days together; give their paths, or leave it out.")

    @property
    def saved_kind(self) -> str:
        """The fit that wrote --ckpt_path: "fit_sessions" or "adapt" for a checkpoint of days, and otherwise "fit"."""
        return training_state(self.saved)["identity"]["kind of fit"]

    @property
    def earlier_run(self) -> dict[str, Any]:
        """What the run that wrote --ckpt_path kept of its options."""
        return self.saved.get(COMMAND_KEY, {})

    @property
    def resumed_options(self) -> dict[str, object]:
        return {name: self.options[name] for name in _RESUMED}

    @property
    def root(self) -> Path:
        return Path(self.options["trainer.default_root_dir"] or ".").expanduser()

    @property
    def progress(self) -> bool:
        return self.options["trainer.enable_progress_bar"] is not False and not self.options["trainer.barebones"]

    def say(self, line: str) -> None:
        if self.member.rank == 0:
            print(line, flush=True)


def _brief(value: object) -> str:
    return listed(value, 4) if isinstance(value, list | tuple) else str(value)
