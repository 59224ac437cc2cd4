"""`hsde fit` on several days, and `hsde adapt`."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from lightning_modules.cli import scores, sources, verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.models import ModelSection
from lightning_modules.cli.outputs import write_results
from lightning_modules.cli.runs import awaiting_results
from lightning_modules.cli.tables import with_own_tables
from lightning_modules.cli.training import Training
from lightning_modules.days.data_module import DaysDataModule
from lightning_modules.days.module import DaysModule
from lightning_modules.days.sources import day_name
from lightning_modules.em.options import OF_HEADS
from lightning_modules.runtime.processes import gather
from torch_hsde import HSDE
from torch_hsde.analysis.report.page import Day, write_comparison
from torch_hsde.averages import Grid
from torch_hsde.data import Recording
from torch_hsde.data.conditions import grid_of
from torch_hsde.data.inputs import describe_inputs
from torch_hsde.heads.groups import head_options
from torch_hsde.saving.package import TRAINING_KEY, save, warn_if_unfinished


def command_of(saved: dict[str, Any]) -> str | None:
    """The command that resumes a checkpoint of days; None for any other file."""
    kind = saved.get(TRAINING_KEY, {}).get("identity", {}).get("kind of fit")
    return kind and kind.removesuffix("_sessions")


class Days:
    """Each process reads its own days once the fit has begun, and writes their results. A new day is read at once."""

    def __init__(self, call: Invocation) -> None:
        self.call, choices, data, earlier = call, call.choices, call.options["data"].as_dict(), call.earlier_run
        self.adapts = call.name == "adapt"
        paths = list(map(sources.absolute, [data["path"]] if self.adapts else data["paths"]))
        same_day = self.adapts and paths == [earlier.get("data", {}).get("path")]
        self.resumes = command_of(call.saved) == call.name and (same_day or not self.adapts)
        model = call.saved_model()
        self.patterns = earlier.get("inputs", model.input_names) if model else choices.input_patterns
        self.guide = choices.guide_for(model)
        if choices.known_head:
            raise ValueError("--model.known_head needs simulated data, whose head is known; leave it out.")
        heads = {name: getattr(choices, name) for name in OF_HEADS}
        if self.resumes:
            heads = {name: value or earlier.get("heads", {}).get(name) for name, value in heads.items()}
        if model:
            replace(choices, **dict.fromkeys(OF_HEADS)).require_agreement(model, self.patterns)  # type: ignore[arg-type]
            choices = ModelSection.of(model)
            if self.resumes:
                heads["manifold"] = heads["manifold"] or head_options(model.head)["manifold"]
            if self.adapts and not self.resumes:
                warn_if_unfinished(model)

        self.readings = [_reading(data, path, len(paths), heads["head"]) for path in paths]
        days: list[Any] = [self._new_day()] if self.adapts else [partial(self._read, n) for n in range(len(paths))]
        align_on = call.options["align_on"]
        if align_on is None and model and model.averages:
            grids = [averages.grid for averages in model.averages]
            align_on = _default_label(grids, days[0]) if self.adapts else grids[0].label
        self.data = DaysDataModule(
            days,
            align_on,
            inputs=self.patterns or None,
            input_span=choices.input_span,
            **{name: data[name] for name in ("batch_size", "val_fraction", "seed")},
            fitted=model if self.adapts else None,
            guide=self.guide,
        )
        self.module = DaysModule(self.data, replace(choices, **heads), None)
        where = sources.absolute_paths(data) | ({} if self.adapts else {"paths": paths})
        self.kept = {"data": where, "heads": heads, "inputs": self.patterns} | call.resumed_options

    def _read(self, number: int) -> Recording:
        recording = sources.open_source(self.readings[number], self.patterns, self.guide or ()).recording
        sources.check_condition(self.call.options["condition"], recording)
        print(f"{'Read' if self.adapts else f'Day {number + 1}: read'} {recording.summary()}", flush=True)
        return recording

    def _new_day(self) -> Recording:
        recording, table = self._read(0), self.call.earlier_run.get("data", {}).get("trials")
        if table and not self.readings[0]["trials"] and len(recording) == 1:
            raise ValueError(
                "The model's own day was cut into trials, but this one is in one piece; give its --data.trials."
            )
        return recording

    def fit(self) -> None:
        call, module, label = self.call, self.module, self.data.align_on
        run = Training(call, self.kept, bool(self.data.val_fraction), [])
        means = "the mean over all trials (--align_on names a label)" if label is None else f"the means by {label}"
        call.say(f"Aligning on {'the states of the guide' if self.guide and label is None else means}.")
        with run.fitting(self.resumes) as checkpoint:
            try:
                module.fit_with(run.trainer, checkpoint)
            except (ValueError, OSError):
                if not run.trainer.global_step:
                    run.discard()
                raise
        root = run.trainer.strategy.broadcast(run.folder)
        folders = {number: root if self.adapts else root / day_name(number) for number in module.models}
        call.cleanup.enter_context(awaiting_results(root, *folders.values()))
        self._save(folders)  # before anything slow
        run.say_ending()
        if names := module.model.input_names:
            call.say(f"Inputs are {describe_inputs(next(iter(self.data.days.values())).recording, names)}")
        if self.data.guide_ranges:
            call.say(verdict.describe_guide(self.data.guide_ranges))
        for model in module.models.values():
            model.to(run.trainer.strategy.root_device)
        lines = self._score_fit()
        self._save(folders)
        run.say_where_to_look()
        for number, model in module.models.items():
            self._write_results(number, model, folders[number], lines[number])
        all_lines = module.training_set().of_all_days(lines)  # which also waits for every day's files
        warned = dict.fromkeys(chain(*gather(run.trainer, list(call.warned))))
        if not self.adapts and run.trainer.is_global_zero:
            self._compare(root, all_lines, list(warned))

    adapt = fit

    def _compare(self, root: Path, lines: list[list[str]], warned: list[str]) -> None:
        import xarray

        paths = [root / day_name(number) / "results.nc" for number in range(len(lines))]
        if not all(path.exists() for path in paths):
            return
        with ExitStack() as files:
            days = [
                Day(
                    f"Day {number + 1}, {Path(source).name}",
                    path.parent.name,
                    own,
                    files.enter_context(xarray.open_dataset(path, engine="h5netcdf")),
                )
                for number, (source, path, own) in enumerate(
                    zip(self.call.options["data.paths"], paths, lines, strict=True)
                )
            ]
            by = self.data.align_on if self.data.align_on in days[0].results.variables else None
            write_comparison(root / "report.html", f"torch-hsde: {root.name}", days, by, warned)
        print(f"\nAll days: {root / 'report.html'}")

    def _save(self, folders: dict[int, Path]) -> None:
        for number, model in self.module.models.items():
            kept = sources.kept_options(self.readings[number], self.data.days[number].recording, self.patterns)
            save(model, folders[number] / "model.pt", kept | self.call.resumed_options)

    def _score_fit(self) -> dict[int, list[str]]:
        module, data = self.module, self.data
        if not data.val_fraction:
            if self.call.options["held_out_score"]:
                return scores.by_second_fit(module, module.training_set(), module.blank_models(), data.seed)
            return {number: [] for number in module.models}

        def lines(number: int) -> list[str]:
            day = data.days[number]
            assert day.val is not None
            return scores.on_validation(module, module.models[number], day.train, day.val, day.all)

        return data.for_own_days(lines)

    def _write_results(self, number: int, model: HSDE, folder: Path, lines: list[str]) -> None:
        day, seed, path = self.data.days[number], self.module.seed, self.readings[number]["path"]
        others = "the model's" if self.adapts else "the other days'"
        if found := self.module.agreement_beyond_chance(number):
            lines.append(
                f"Without their common time course, the conditions' latents agree with {others} at a correlation of "
                f"{found.correlation:.2f}, on training trials. With {found.control} it is {found.chance:.2f}."
            )
        elif (agreement := self.module.agreement.get(number)) is not None:
            lines.append(
                f"The latents' means agree with {others} with R2 = {agreement:.2f}. Alignment gives even noise much of "
                "that, and without two shared conditions there is no control."
            )
        if not self.adapts:
            print(f"\nDay {number + 1}, {Path(path).name}", flush=True)
        source, by = sources.Source(day.recording, None), self.data.align_on
        write_results(
            self.call,
            folder,
            model,
            source,
            path,
            day.all.inputs,
            seed,
            lines,
            by,
            self.module.evidence_per_value,
            number,
            Model=folder / "model.pt",
        )


def _default_label(grids: list[Grid], day: Recording) -> str | None:
    """The first of a model's labels of which a new `day` has two values too; failing that, all trials."""
    for grid in grids:
        if grid.label in day.labels and len({*grid.conditions} & {*grid_of(day, grid.label).conditions}) > 1:
            return grid.label
    return None if any(grid.label is None for grid in grids) else grids[0].label


def _reading(data: dict[str, Any], path: str, count: int, head: str | None) -> dict[str, Any]:
    """The `data` section of the day at `path`, which is one of `count`."""
    reading = with_own_tables(data | {"path": path, "paths": None}, count)
    sources.read_for_head(reading, head)
    return reading
