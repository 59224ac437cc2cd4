"""What `fit`, `adapt` and `predict` print and write of a model's results."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from lightning_modules.cli import verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.matlab import write_matlab
from lightning_modules.cli.sources import Source
from lightning_modules.cli.spilling import is_large, spilling
from torch_hsde import HSDE
from torch_hsde.analysis import save_netcdf
from torch_hsde.analysis.export import with_allowed_names
from torch_hsde.analysis.figure_data import evenly_spread
from torch_hsde.analysis.held_out import GivenScores, score_given
from torch_hsde.analysis.posteriors import Trial, infer_trials, seeded_posterior
from torch_hsde.analysis.report import write_report
from torch_hsde.analysis.results import WIDE, as_dataset, label_coordinates
from torch_hsde.data import Recording
from torch_hsde.data.batches import even_slices, holds_data
from torch_hsde.data.compact import expanded
from torch_hsde.data.names import counted
from torch_hsde.data.simulators import SimulatedTask
from torch_hsde.learning.training_set import concerns
from torch_hsde.saving.atomic import open_atomically, shielded, write_atomically

if TYPE_CHECKING:
    from xarray import Dataset

_DRAWN_BINS, _REPORTED_VALUES = 300, 2**24


def write_results(
    call: Invocation,
    folder: Path,
    model: HSDE,
    source: Source,
    path: str | None,
    inputs: list[Tensor] | None,
    seed: int,
    scores: list[str],
    condition: str | None,
    history: Sequence[float],
    day: int,
    given_scores: GivenScores | None = None,
    **written: Path,
) -> None:
    """Infers the trials of `source`, which was read from `path`, and writes and prints what is found.

    `scores` are lines on how well the model fits. The report groups trials by `condition`, unless the user names one.
    `history` is a fit's evidence in each epoch. Of several days, `day` is the number of this one.
    """
    recording, paths = source.recording, {"Latents": folder / "results.mat", "Figure": folder / "overview.png"}
    given_scores = given_scores or score_given(model, recording, inputs)
    with ExitStack() as files:
        partial = files.enter_context(write_atomically(folder / "results.nc")) if is_large(recording) else None
        with spilling(partial, model, recording) if partial else nullcontext() as spill:
            sink: Any = {"sink": spill.take} if spill else {}
            size = call.options["data.batch_size"]
            inferred = dict(infer_trials(model, recording.stored, seed, size, call.progress, inputs, **sink))
            trials = [inferred.pop(index) for index in range(len(recording))]
            details = [*verdict.decisions(model, recording.channel_names), verdict.shares(model)]
            details += [*verdict.dynamics(model), *verdict.recovery(model, trials, source)]
            print(*details, sep="\n", flush=True)
            write_matlab(paths["Latents"], trials, model, recording, given_scores, spill)
        results = _write_labelled(folder / "results.nc", partial, model, recording, trials, given_scores)
    del trials
    _draw_overview(paths["Figure"], model, source, inputs, seed)
    doubts = [line for line in call.warned if concerns(line, day)]
    if results is not None:
        scores = [*scores, *verdict.guidance(results)]
        paths["Labelled"] = folder / "results.nc"
        read = [f"{Path(path).name if path else 'Simulated'}: {recording.summary()}."]
        if partial:
            results = _excerpt(paths["Labelled"], results)
            shown = f"{counted(results.sizes['trial'], 'trial')} of up to {counted(results.sizes['time'], 'bin')}"
            read.append(f"This page draws on {shown}; results.nc has them all.")
        opening = {
            "How well it fits": [*scores, *details, verdict.describe(model)],
            "Warnings": doubts or ["None."],
            "What was read": read,
        }
        is_event = source.truth.is_event.numpy() if isinstance(source.truth, SimulatedTask) else None
        by = (name := call.options["condition"] or condition) and label_coordinates(recording)[name]
        write_report(
            folder / "report.html", f"torch-hsde: {folder.name}", model, results, opening, by, is_event, history
        )
    for kind, file in (written | paths).items():
        print(f"{kind + ':':<10}{file}")
    report = [f"Report: {folder / 'report.html'}"] * (results is not None)
    print("", *scores, *map(verdict.attention, doubts), *report, sep="\n", flush=True)


def _write_labelled(
    path: Path, partial: Path | None, model: HSDE, recording: Recording, trials: list[Trial], scores: GivenScores
) -> "Dataset | None":
    """Writes results.nc at `path`, or completes the `partial` one that has the `WIDE` series; returns the rest."""
    try:
        results = as_dataset(model, recording, enumerate(trials), scores, wide=not partial)
    except MemoryError as error:
        if partial:
            raise
        warnings.warn(f"results.nc and report.html are not written. {error}", stacklevel=2)
        return None
    if partial:
        with shielded(partial) as file:
            with_allowed_names(results).to_netcdf(file, "a", engine="h5netcdf")
    else:
        save_netcdf(results, path)
    return results


def _excerpt(path: Path, results: "Dataset") -> "Dataset":
    """As much of `results` as the report needs, with the `WIDE` series from the file at `path`."""
    import xarray

    bins = min(results.sizes["time"], max(1000, _REPORTED_VALUES // results.sizes["channel"]))
    count = max(1, _REPORTED_VALUES // (bins * results.sizes["channel"]))
    part = {"trial": evenly_spread(results.sizes["trial"], count), "time": slice(bins)}
    with xarray.open_dataset(path, engine="h5netcdf") as whole:
        return results.isel(part).assign({name: whole[name].variable.isel(part).load() for name in WIDE})


def _draw_overview(path: Path, model: HSDE, source: Source, inputs: list[Tensor] | None, seed: int) -> None:
    """Draws the first trial that has any data, or a stretch of a long one that can be read."""
    from torch_hsde import plots  # matplotlib is slow to load, and bad input should be refused at once

    recording, truth = source
    index = next((index for index, trial in enumerate(recording.stored) if holds_data(trial)), 0)
    stretches = even_slices(len(z := recording.stored[index]), _DRAWN_BINS)
    bins = next((own for own in stretches[len(stretches) // 2 :] + stretches if holds_data(z[own])), stretches[0])
    z, start = expanded(z[bins]), float(recording.times[index][bins.start])
    figure = plots.overview(
        model,
        z,
        seeded_posterior(model, [z], seed, inputs and [inputs[index][bins]]),
        truth=None if truth is None else truth.latents[index, bins],
        start=start,
        channel_names=recording.channel_names,
        true_events=truth.is_event[index, bins].nonzero()[:, 0] * model.dt
        if isinstance(truth, SimulatedTask)
        else None,
    )
    with open_atomically(path) as file:
        figure.savefig(file, format="png", dpi=110)
