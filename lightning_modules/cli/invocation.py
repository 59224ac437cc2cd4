"""One call of the command: its options, with the defaults that a saved run gives them, and the data that they name."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import seed_everything

from lightning_modules.checkpoints import training_state
from lightning_modules.cli import sources
from lightning_modules.cli.options import ModelSection, build_parser
from lightning_modules.cli.parser import with_paths_named
from lightning_modules.cli.slurm import Listener, in_job, release_the_signal
from lightning_modules.cli.verdict import describe_guide
from lightning_modules.cluster import has_own_environment, membership
from lightning_modules.data_module import TrialDataModule
from lightning_modules.days import Days
from lightning_modules.options import DEFAULT_LATENT_DIM, DEFAULT_MODEL, OF_HEADS
from torch_hsde import HSDE
from torch_hsde.data import Recording
from torch_hsde.data.day import grid_of
from torch_hsde.data.inputs import describe_inputs
from torch_hsde.data.names import listed
from torch_hsde.heads.groups import head_options
from torch_hsde.heads.presets import head_name
from torch_hsde.saving.migrations import PLAIN_MODEL
from torch_hsde.saving.package import COMMAND_KEY, KEY, read_file, unpack, warn_if_unfinished

_RESUMED = ("stop_when_converged", "trainer.max_epochs", "trainer.min_epochs", "trainer.max_steps", "seed_everything")


class Invocation:
    """Parses the `words` after the command's `name`, joins the processes of its fit, and opens its data.

    A single day is read at once, so that bad input leaves no folder. Of several days, each process reads its own once
    the fit has begun.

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
        earlier_run: what the run that wrote that file kept of its options.
        resumes: whether EM goes on from that file. From a saved model, it starts afresh.
        model: that of the file, unless it only gives its latent process to days that are aligned.
        choices: the options of any new models.
        member: this process.
        listener: for SLURM's signal.
        readings: each day's `data` section.
        sources: this process's days, as they were read.
    """

    def __init__(self, name: str, words: list[str], cleanup: ExitStack, warned: list[str]) -> None:
        self.name, self.cleanup, self.warned = name, cleanup, warned
        parser, words = build_parser(name), with_paths_named(words)
        given = config = parser.parse_args(words)
        self.saved = _read_saved(name, given.ckpt_path)
        self.earlier_run, self.resumes = self.saved.get(COMMAND_KEY, {}), "optimizer_states" in self.saved
        if self.saved:  # what the training run used becomes the default, which any option still overrides
            parser.set_defaults(self._follow_saved(given.data.as_dict()))
            config = parser.parse_args(words)
        else:  # spelt out, so that the run's config.yaml gives this model whatever the defaults become
            for option, value in (PLAIN_MODEL if config.model.known_head else DEFAULT_MODEL).items():
                config.model[option] = config.model[option] or value
        _check_paths(name, config)

        # A drawn seed, or the path of a copy of the data, differs at each start of a job.
        lasting = config.clone()
        if name != "adapt":
            lasting.data.path = None
        self.lasting_config = parser.dump(lasting) if in_job() else ""
        if (seed := config.seed_everything) is not False:
            config.seed_everything = seed_everything(None if seed is True else seed, workers=True)
        self.config, self.options = parser.dump(config), parser.instantiate(config)

        trainer = self.options.trainer.as_dict()
        self.root = Path(trainer["default_root_dir"] or ".").expanduser()
        self.progress = trainer["enable_progress_bar"] is not False and not trainer["barebones"]
        self.member = cleanup.enter_context(membership(trainer, cooperates=name != "predict"))
        self.listener = Listener(self.member.rank == 0)
        if not has_own_environment(trainer):  # with settings for signals
            self.listener.listen(cleanup)
        release_the_signal()
        if inherited := [option for option in sources.READ_OPTIONS if config.data[option] != given.data[option]]:
            self.say(f"As in training: {'; '.join(f'{option} {_brief(config.data[option])}' for option in inherited)}.")
        self._open(self.options.data.as_dict())

    def _follow_saved(self, given: sources.Section) -> dict[str, Any]:
        """Settles whether --ckpt_path is resumed, and returns its defaults for a user's `given` data section."""
        name, run, path = self.name, self.earlier_run, given["path"]
        kind = training_state(self.saved)["identity"]["kind of fit"]
        is_misused = name == "fit" if kind == "adapt" else kind == "fit_sessions" and (name != "fit" or path)
        if is_misused:
            raise ValueError(
                f"This checkpoint serves to resume hsde {kind.removesuffix('_sessions')} on the same data. For "
                "anything else, give a day's model.pt."
            )
        if given["paths"] and kind != "fit_sessions":
            raise ValueError("A saved model has one day's head; give it one path. Run hsde adapt for each new day.")
        if name == "adapt" and path is None and not (kind == "adapt" and run):
            raise ValueError("hsde adapt needs --data.path, the new day.")
        if not (run or path or given["paths"] or given["simulate"]):
            raise ValueError("The saved model does not say what data it was fitted to; give --data.path.")
        trained = run.get("data") or {"bin_size": self.saved[KEY]["settings"]["dt"]}
        is_new_day = name == "adapt" and path and sources.absolute(path) != trained.get("path")
        if is_new_day or (name == "adapt" and kind != "adapt"):
            self.resumes = False
        inherited = (sources.inherited_by_new_day if is_new_day else sources.inherited_options)(trained, given)
        defaults = {f"data.{option}": value for option, value in inherited.items() if option in given}
        return defaults | {option: run[option] for option in _RESUMED if option in run}

    def _open(self, section: sources.Section) -> None:
        """Settles the model's options, and the days that the `data` section names."""
        choices: ModelSection = self.options.model
        model = unpack(HSDE, self.saved[KEY], engine=choices.engine) if self.saved else None
        aligns = self.name == "adapt" or bool(section["paths"])
        self.model = None if aligns else model
        self.patterns = self.earlier_run.get("inputs", model.input_names) if model else choices.input_patterns
        self.guide = None if self.name in ("validate", "test", "predict") else choices.guide_for(model)

        head, inputs = choices.head, self.patterns
        if model and aligns:
            choices = self._choices_for_new_heads(choices, model)
            head = choices.head
        elif model:
            choices.require_agreement(model, self.patterns)
            head, inputs = head_name(model.head), model.input_names
        else:
            choices = replace(choices, head=head or section["head"])
        self.latent_dim = model.latent_dim if model else choices.latent_dim or DEFAULT_LATENT_DIM

        paths = section["paths"] or [section["path"]]
        self.is_single = len(paths) == 1
        self.readings = [sources.reading_of(section, path, len(paths), head) for path in paths]
        self.sources: dict[int, sources.Source] = {}
        days = [self._read(0)] if self.is_single else [partial(self._read, number) for number in range(len(paths))]
        self.choices = choices.for_truth(self.sources[0].truth if self.is_single else None)

        fitted, align_on = model if self.name == "adapt" else None, self.options.align_on if aligns else None
        if model and aligns and align_on is None:
            align_on = _label_to_align_on(model, self.sources[0].recording if fitted else None)
        self.days = Days(days, None, inputs or None, self.guide, aligns, align_on, fitted)
        self.data = TrialDataModule(self.days, section["batch_size"], section["val_fraction"], seed=section["seed"])
        if self.is_single:
            self.describe_data()

    def _choices_for_new_heads(self, choices: ModelSection, model: HSDE) -> ModelSection:
        """The latent process is that of the saved `model`. The heads are as given, or as in a run that is resumed."""
        replace(choices, **dict.fromkeys(OF_HEADS)).require_agreement(model, self.patterns)  # type: ignore[arg-type]
        heads = choices.of_heads()
        if self.resumes:
            heads = {name: value or self.earlier_run.get("heads", {}).get(name) for name, value in heads.items()}
            heads["manifold"] = heads["manifold"] or head_options(model.head)["manifold"]
        else:
            warn_if_unfinished(model)
        return replace(ModelSection.of(model), **heads)

    def _read(self, number: int) -> Recording:
        reading = self.readings[number]
        recording, truth, name = sources.open_source(reading, self.patterns, self.guide or ())
        if self.model:
            recording = sources.suited_to(self.model, recording)
        if self.is_single:
            self.say(f"{'Simulated' if truth else 'Read'} {recording.summary()}")
        else:
            print(f"Day {number + 1}: read {recording.summary()}", flush=True)
        condition = self.options.condition
        if condition not in (None, *recording.labels) and self.name != "select":
            raise ValueError(
                f"--condition is {condition!r}, but the recording's labels are: {listed(recording.labels)}."
            )
        had_trials = self.earlier_run.get("data", {}).get("trials")
        if self.name == "adapt" and had_trials and not reading["trials"] and len(recording) == 1:
            raise ValueError(
                "The model's own day was cut into trials, but this one is in one piece; give its --data.trials."
            )
        if self.name in ("fit", "adapt", "predict"):
            sources.require_room(recording, self.latent_dim, self.root)
        self.sources[number] = sources.Source(recording, truth, name)
        return recording

    def describe_data(self) -> None:
        if names := self.days.input_names:
            self.say(f"Inputs are {describe_inputs(self.sources[min(self.sources)].recording, names)}")
        if self.days.guide_ranges:
            self.say(describe_guide(self.days.guide_ranges))

    def to_keep(self, section: sources.Section) -> dict[str, object]:
        """What a saved file holds of the options, so that a later command reads the data of that `section` again."""
        return {"data": section, "inputs": self.patterns} | {name: self.options[name] for name in _RESUMED}

    def say(self, line: str) -> None:
        if self.member.rank == 0:
            print(line, flush=True)


def _read_saved(name: str, path: str | None) -> dict[str, Any]:
    """The contents of the --ckpt_path that the command of that `name` was given."""
    if path is None:
        if name not in ("fit", "select", "areas"):
            raise ValueError(f"hsde {name} needs --ckpt_path, a checkpoint or a saved model.")
        return {}
    if name in ("select", "areas"):
        raise ValueError(f"hsde {name} fits new models; leave --ckpt_path out, and give a run's --config instead.")
    return read_file(path)


def _check_paths(name: str, config: Namespace) -> None:
    data = config.data
    if data.paths and (data.path or data.simulate):
        raise ValueError(
            "Several paths are given beside --data.path or --data.simulate; keep one of them. If one is from a "
            "config, take it out of that file."
        )
    if data.paths and name != "fit":
        raise ValueError(f"hsde {name} takes one path; only hsde fit takes several.")
    for path in data.paths or ():
        if not Path(path).expanduser().exists():
            raise ValueError(f"There is no file or folder {path}; each word without an option is a day's path.")
    if str(data.path).lower().endswith((".yaml", ".yml")):
        raise ValueError(f"{data.path} holds options, not data; give it as --config {data.path}.")
    if config.align_on is not None and name == "fit" and not data.paths:
        raise ValueError("--align_on ties several days together; give their paths, or leave it out.")


def _label_to_align_on(model: HSDE, new_day: Recording | None) -> str | None:
    """The first of the `model`'s of which a `new_day` has two values too; failing that, all trials."""
    grids = {averages.grid.label: averages.grid for averages in model.averages}
    for label, grid in grids.items():
        if new_day and label in new_day.labels and len({*grid.conditions} & {*grid_of(new_day, label).conditions}) > 1:
            return label
    return None if None in grids else next(iter(grids), None)


def _brief(value: object) -> str:
    return listed(value, 4) if isinstance(value, list | tuple) else str(value)
