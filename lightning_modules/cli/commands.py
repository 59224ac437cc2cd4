"""What each command does, on one day or several. What the user can mend ends it with one line."""

import os
import shutil
import sys
import threading
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_modules.assessment import assess, judge_alignment
from lightning_modules.checkpoints import training_state
from lightning_modules.cli import runs, selecting, sources, verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.options import ModelSection
from lightning_modules.cli.outputs import require_room, write_results
from lightning_modules.cli.parser import WarningLog, one_line
from lightning_modules.cli.slurm import in_job
from lightning_modules.cluster import quiet_lightning
from lightning_modules.data_module import TrialDataModule
from lightning_modules.days import Days
from lightning_modules.fitting import fit_days, new_module, train
from lightning_modules.module import HSDEModule
from lightning_modules.options import DEFAULT_LATENT_DIM, OF_HEADS
from lightning_modules.splitting import held_out_trials
from torch_hsde import HSDE
from torch_hsde._utils.memory import explain_exhaustion
from torch_hsde.analysis import infer, save_netcdf
from torch_hsde.analysis.checks import check_claims
from torch_hsde.analysis.held_out import score_given, training_trials
from torch_hsde.analysis.results import label_coordinate
from torch_hsde.data import Recording
from torch_hsde.data.conditions import grid_of
from torch_hsde.data.inputs import describe_inputs
from torch_hsde.data.names import counted, listed
from torch_hsde.heads.groups import head_options
from torch_hsde.heads.presets import head_name
from torch_hsde.learning.training_set import day_name
from torch_hsde.saving.atomic import causes, open_atomically
from torch_hsde.saving.package import (
    COMMAND_KEY,
    KEY,
    pack,
    read_file,
    restore,
    save,
    unpack,
    untrained,
    warn_if_unfinished,
)

_USERS_ERRORS = (ValueError, OSError, MemoryError, FloatingPointError, ImportError, MisconfigurationException)


def run(name: str, words: list[str]) -> None:
    """Runs the command of that `name`, with the `words` that follow it."""
    with quiet_lightning():
        warnings.showwarning = warned = WarningLog()
        try:
            with explain_exhaustion(), ExitStack() as cleanup:
                cleanup.callback(setattr, threading, "excepthook", threading.excepthook)
                threading.excepthook = _report_thread_error
                getattr(Command(Invocation(name, words, cleanup, warned)), name)()
        except (Exception, KeyboardInterrupt) as error:
            # Compiled libraries turn Ctrl-C into errors of their own.
            is_interrupt = any(isinstance(cause, KeyboardInterrupt) for cause in causes(error))
            if os.environ.get("HSDE_TRACEBACK") or not (is_interrupt or isinstance(error, _USERS_ERRORS)):
                raise
            what = "interrupted." if is_interrupt else f"error: {one_line(error)}"
            print("hsde:", what, *getattr(error, "__notes__", ()), file=sys.stderr)
            raise SystemExit(130 if is_interrupt else 2) from None


def _report_thread_error(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread also hands a failed write to the main one, which reports it."""
    if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
        threading.__excepthook__(failure)


class Command:
    """Has a method for each command.

    A single day is read at once, so that bad input leaves no folder. Of several days, each process reads its own once
    the fit has begun, and writes their results.

    Attributes:
        saved_model: that of --ckpt_path, if there is one.
        aligns: whether days are tied together, or to that model.
        readings: each day's `data` section.
        sources: this process's days, as they were read.
    """

    def __init__(self, call: Invocation) -> None:
        self.call, section = call, call.options.data.as_dict()
        self.choices: ModelSection = call.options.model
        self.saved_model = model = unpack(HSDE, call.saved[KEY], engine=self.choices.engine) if call.saved else None
        self.adapts, self.aligns = call.name == "adapt", call.name == "adapt" or bool(section["paths"])
        self.patterns = call.earlier_run.get("inputs", model.input_names) if model else self.choices.input_patterns
        self.guide = self.choices.guide_for(model) if call.name in ("fit", "adapt", "select", "areas") else None
        self.resumes = "optimizer_states" in call.saved  # from a saved model, EM starts afresh
        if self.adapts:
            is_same_day = sources.absolute(section["path"]) == call.earlier_run.get("data", {}).get("path")
            self.resumes &= call.saved_kind == "adapt" and is_same_day

        head = self.choices.head
        if model and self.aligns:
            self.choices = self._choices_for_new_heads(model)
            head = self.choices.head
        elif model:
            self.choices.require_agreement(model, self.patterns)
            head = head_name(model.head)
        else:
            self.choices = replace(self.choices, head=head or section["head"])
        paths = section["paths"] or [section["path"]]
        self.readings = [sources.reading_of(section, path, len(paths), head) for path in paths]
        self.sources: dict[int, sources.Source] = {}
        days = [partial(self._read, number) for number in range(len(paths))] if len(paths) > 1 else [self._read(0)]
        self.choices = self.choices.for_truth(self.sources[0].truth if self.sources else None)

        fitted = model if self.adapts else None
        inputs = model.input_names if model and not self.aligns else self.patterns
        align_on = self._label_to_align_on() if self.aligns else None
        self.days = Days(days, None, inputs or None, self.guide, self.aligns, align_on, fitted)
        self.data = TrialDataModule(self.days, section["batch_size"], section["val_fraction"], seed=section["seed"])
        if self.days.opened:
            self._describe_data()

    def _choices_for_new_heads(self, model: HSDE) -> ModelSection:
        """The latent process is that of the saved `model`. The heads are as given, or as in a run that is resumed."""
        replace(self.choices, **dict.fromkeys(OF_HEADS)).require_agreement(model, self.patterns)  # type: ignore[arg-type]
        heads = {name: getattr(self.choices, name) for name in OF_HEADS}
        if self.resumes:
            heads = {name: value or self.call.earlier_run.get("heads", {}).get(name) for name, value in heads.items()}
            heads["manifold"] = heads["manifold"] or head_options(model.head)["manifold"]
        else:
            warn_if_unfinished(model)
        return replace(ModelSection.of(model), **heads)

    def _read(self, number: int) -> Recording:
        call, model, reading = self.call, self.saved_model, self.readings[number]
        recording, truth, name = sources.open_source(reading, self.patterns, self.guide or ())
        if model and not self.aligns:
            recording = sources.suited_to(model, recording)
        if len(self.readings) > 1:
            print(f"Day {number + 1}: read {recording.summary()}", flush=True)
        else:
            call.say(f"{'Simulated' if truth else 'Read'} {recording.summary()}")
        condition = call.options.condition
        if condition is not None and condition not in recording.labels and call.name != "select":
            raise ValueError(
                f"--condition is {condition!r}, but the recording's labels are: {listed(recording.labels)}."
            )
        had_trials = call.earlier_run.get("data", {}).get("trials")
        if self.adapts and had_trials and not reading["trials"] and len(recording) == 1:
            raise ValueError(
                "The model's own day was cut into trials, but this one is in one piece; give its --data.trials."
            )
        if call.name in ("fit", "adapt", "predict"):
            require_room(
                recording, model.latent_dim if model else self.choices.latent_dim or DEFAULT_LATENT_DIM, call.root
            )
        self.sources[number] = sources.Source(recording, truth, name)
        return recording

    def _label_to_align_on(self) -> str | None:
        """By default the first of a saved model's of which a new day has two values too; failing that, all trials."""
        if self.call.options.align_on is not None or not self.saved_model:
            return self.call.options.align_on
        grids = [averages.grid for averages in self.saved_model.averages]
        for grid in grids if self.adapts else ():
            day = self.sources[0].recording
            if grid.label in day.labels and len({*grid.conditions} & {*grid_of(day, grid.label).conditions}) > 1:
                return grid.label
        labels = [grid.label for grid in grids]
        return labels[0] if labels and None not in labels else None

    def _describe_data(self) -> None:
        if names := self.days.input_names:
            self.call.say(f"Inputs are {describe_inputs(next(iter(self.sources.values())).recording, names)}")
        if self.days.guide_ranges:
            self.call.say(verdict.describe_guide(self.days.guide_ranges))

    def _saved_module(self) -> HSDEModule:
        """That of the saved model, ready for use."""
        assert self.saved_model is not None
        training = training_state(self.call.saved)
        module = HSDEModule(self.saved_model, None, training["held_out_channels"])
        module.inherited = training["inherited"]
        if self.call.name == "fit":
            module.blank_models = {0: untrained(HSDE, pack(module.model), engine=module.model.engine)}
        else:
            module.finish_for_use(self.days.opened[0].train)
        return module

    def _kept_with_model(self, number: int) -> dict[str, object]:
        """The options with which a later command reads that day again."""
        kept = sources.kept_options(self.readings[number], self.sources[number].recording)
        return {"data": kept, "inputs": self.patterns} | self.call.resumed_options

    def _kept_with_checkpoints(self) -> dict[str, object]:
        if not self.aligns:
            return self._kept_with_model(0)
        section = sources.absolute_paths(self.call.options.data.as_dict())
        heads = {name: getattr(self.choices, name) for name in OF_HEADS}
        return {"data": section, "heads": heads, "inputs": self.patterns} | self.call.resumed_options

    def fit(self) -> None:
        call, days, is_single = self.call, self.days, len(self.readings) == 1
        if self.saved_model and not self.aligns:
            module = self._saved_module()
        else:
            starts = not self.resumes and call.options.trainer.accelerator == "cpu"
            module = new_module(self.choices, days, None, starts)
        trials = self.sources[0].recording.stored if is_single else []
        module.further_entries[COMMAND_KEY] = self._kept_with_checkpoints()
        run = runs.Run(call, self.data.validates, trials)
        if self.aligns:
            on_nothing = (
                "the states of the guide" if self.guide else "the mean over all trials (--align_on names a label)"
            )
            call.say(f"Aligning on {on_nothing if days.align_on is None else f'the means by {days.align_on}'}.")
        if run.requeued and (run.folder / "model.pt").exists():
            call.say(f"The fit in {run.folder} had ended before the job was requeued.")
            restore(read_file(run.folder / "model.pt")[KEY], module.model)
        else:
            with run.fitting(self.resumes) as checkpoint:
                train(run.trainer, module, self.data, checkpoint)
        if is_single and (call.member.rank or not run.trainer.is_global_zero):
            return

        root = days.team.gather(run.folder)[0]
        folders = {number: root if is_single else root / day_name(number) for number in module.models}
        call.cleanup.enter_context(runs.awaiting_results(root, *folders.values()))
        self._save(module.models, folders)  # before anything slow
        run.say_ending()
        if not is_single:
            self._describe_data()
        outcomes = assess(module, self.data) if self.data.validates or call.options.held_out_score else {}
        if outcomes:
            self._save(module.models, folders)
        lines = days.team.for_own_days(
            lambda number: verdict.score_of_fit(module, outcomes.get(number)) + judge_alignment(module, days, number)
        )
        run.say_where_to_look()
        for number, folder in folders.items():
            if not is_single:
                print(f"\nDay {number + 1}, {self.sources[number].name}", flush=True)
            write_results(call, folder, module, days, number, self.sources[number], lines[number])
        all_lines = days.team.of_all_days(lines)  # which also waits for every day's files
        warned = dict.fromkeys(chain(*days.team.gather(list(call.warned))))
        if not is_single and days.team.rank == 0:
            self._compare(root, all_lines, list(warned))

    adapt = fit

    def _save(self, models: Mapping[int, HSDE], folders: dict[int, Path]) -> None:
        for number, model in models.items():
            save(model, folders[number] / "model.pt", self._kept_with_model(number))

    def _compare(self, root: Path, lines: list[list[str]], warned: list[str]) -> None:
        """Writes the report on all days, from each one's results and `lines`."""
        import xarray

        from torch_hsde.plots.report import Day, write_comparison

        paths = [root / day_name(number) / "results.nc" for number in range(len(lines))]
        if not all(map(Path.exists, paths)):  # the nodes share no disk
            return
        with ExitStack() as files:
            days = []
            for number, path in enumerate(paths):
                title = f"Day {number + 1}, {Path(self.readings[number]['path']).name}"
                results = files.enter_context(xarray.open_dataset(path, engine="h5netcdf"))
                days.append(Day(title, path.parent.name, lines[number], results))
            by = self.days.align_on if self.days.align_on in days[0].results.variables else None
            write_comparison(root / "report.html", f"torch-hsde: {root.name}", days, by, warned)
        print(f"\nAll days: {root / 'report.html'}")

    def predict(self) -> None:
        module, source, trials = self._saved_module(), self.sources[0], self.days.opened[0].all
        model = module.model.to(self._plain_trainer().strategy.root_device)
        if self.call.member.rank:
            return
        given = score_given(model, source.recording, trials.inputs, thorough=True)
        check_claims(model, trials, is_new=not given.is_training.any())
        folder = runs.new_folder(self.call)
        with runs.awaiting_results(folder, folder):
            write_results(
                self.call, folder, module, self.days, 0, source, [verdict.score_of_given(model, given)], given
            )

    def select(self) -> None:
        call = self.call
        call.root.mkdir(parents=True, exist_ok=True)  # a place that cannot be written shows before the fits
        cache = runs.JobFit(call, self.sources[0].recording.stored).scratch if in_job() else None
        table = selecting.score_models(call, self.choices, self.days, cache)
        selecting.write_scores(runs.new_folder(call), table)
        if cache:
            shutil.rmtree(cache, ignore_errors=True)

    def areas(self) -> None:
        from torch_hsde import plots  # these load matplotlib and pandas
        from torch_hsde.analysis.areas import communication, require_enough
        from torch_hsde.plots.report import write_communication

        call, given, whole = self.call, self.call.options, self.sources[0].recording
        areas = whole.by_area()
        if len(areas) < 2:
            raise ValueError(f"All channels are of one area, {listed(areas)}; name another column as `areas`.")
        labels = sources.names_in(given.by or [])
        if absent := [label for label in labels if label not in whole.labels]:
            raise ValueError(f"--by has {listed(absent)}, but the recording's labels are: {listed(whole.labels)}.")
        require_enough(list(map(len, whole.stored)), whole.dt, given.max_delay, len(areas))
        options = replace(selecting.fit_options(call, self.choices), held_out_score=given.held_out_score)
        root, results, doubts = runs.new_folder(call), {}, call.warned[:]
        read = [f"{whole.summary()}."]
        for number, (name, area) in enumerate(areas.items(), 1):
            folder, channels = root / f"area_{number}", area.channel_names  # a name may hold a slash
            read.append(f"{name} has {counted(len(channels), 'channel')}, and goes into {folder}")
            call.say(read[-1])
            call.warned.clear()
            dim = min(options.latent_dim or DEFAULT_LATENT_DIM, len(channels))
            (model,) = fit_days(Days([area], None, self.days.inputs, self.guide), replace(options, latent_dim=dim))
            reading = sources.kept_options(self.readings[0] | {"channels": channels, "areas": None}, area)
            save(model, folder / "model.pt", self._kept_with_model(0) | {"data": reading})
            results[name] = infer(model, area, progress=call.progress)
            save_netcdf(results[name], folder / "results.nc")
            doubts += [f"{name}: {line}" for line in call.warned]

        call.warned.clear()
        by = None if given.by is None else [label_coordinate(areas[name], label) for label in labels]
        table = communication(results, by, given.max_delay)
        with open_atomically(root / "communication.csv") as file:
            table.replace(r"^[=+@-]", r"'\g<0>", regex=True).to_csv(file)  # or a spreadsheet would run such a name
        with open_atomically(root / "communication.png") as file:
            plots.communication(table).savefig(file, format="png", dpi=110)
        lines = {"read": read[:1], "warnings": doubts + call.warned, "details": read[1:]}
        write_communication(root / "report.html", f"torch-hsde: {root.name}", table, lines)
        call.say(f"\nShared dimensions, within conditions (labels: {listed(table.conditions)}); delays are in seconds:")
        call.say(table.round(4).to_string(na_rep="-") if len(table) else "None holds against the null.")
        call.say(f"Report: {root / 'report.html'}")

    def validate(self) -> None:
        module, held = self._saved_module(), self.days.opened[0].val
        if held:
            model, whole = module.model, self.sources[0].recording
            recording = Recording(held_out_trials(held, model).trials, model.dt, whole.channel_names, whole.head)
            if training_trials(model, recording).any():
                raise ValueError(
                    "The model was fitted to these validation data, so their score would be no test. Leave "
                    "--data.val_fraction and --data.seed as in training, or run hsde test on other data."
                )
        self._print_scores(module)

    def test(self) -> None:
        module, recording = self._saved_module(), self.sources[0].recording
        is_training = training_trials(module.model, recording)
        if is_training.all():
            given = score_given(module.model, recording, self.days.opened[0].all.inputs)
            self.call.say(verdict.score_of_given(module.model, given))
            return
        if is_training.any():
            self.call.say(f"Left out {counted(is_training.sum(), 'trial')} that the model was fitted to.")
        self.data.test = self.data.other_trials("test", recording[~is_training])
        self._print_scores(module)

    def _plain_trainer(self) -> Trainer:
        return self.call.member.trainer(**runs.trainer_config(self.call, self.data.validates) | {"logger": False})

    def _print_scores(self, module: HSDEModule) -> None:
        """Those of the Trainer's method that has the command's name."""
        evaluate = getattr(self._plain_trainer(), self.call.name)
        for scalars in evaluate(module, datamodule=self.data, verbose=False):
            for name, value in scalars.items():
                self.call.say(f"{name}: {value:.4f}")
