"""What `fit`, `adapt` and `predict` print and write of a model's results."""

import warnings
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from lightning_modules.cli import verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.matlab import write_matlab
from lightning_modules.cli.sources import Source
from torch_hsde import HSDE
from torch_hsde.analysis import save_netcdf
from torch_hsde.analysis.posteriors import Trial, infer_trials, seeded_posterior
from torch_hsde.analysis.report import write_report
from torch_hsde.analysis.results import as_dataset, label_coordinates
from torch_hsde.data.simulators import SimulatedTask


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
    **written: Path,
) -> None:
    """Infers the trials of `source`, which was read from `path`, and writes and prints what is found.

    `scores` are lines on how well the model fits. The report groups trials by `condition`, unless the user names one.
    """
    recording, size = source.recording, call.options["data.batch_size"]
    inferred = dict(infer_trials(model, recording.trials, seed, size, call.progress, inputs))
    trials = [inferred[index] for index in range(len(recording))]
    lines = [*scores, verdict.shares(model), *verdict.dynamics(model), *verdict.recovery(model, trials, source)]
    print(*lines, sep="\n", flush=True)
    read = f"{Path(path).name if path else 'Simulated'}: {recording.summary()}."

    def opening() -> dict[str, list[str]]:
        warned = call.warned[:] or ["None."]
        return {"What was read": [read], "Warnings": warned, "How well it fits": [verdict.describe(model), *lines]}

    written |= _write_files(folder, model, source, trials, seed, call.options["condition"] or condition, opening)
    for kind, file in written.items():
        print(f"{kind + ':':<10}{file}")


def _write_files(
    folder: Path,
    model: HSDE,
    source: Source,
    trials: list[Trial],
    seed: int,
    condition: str | None,
    opening: Callable[[], dict[str, list[str]]],
) -> dict[str, Path]:
    """Writes the results before the pictures, and returns each file by its kind.

    `opening` gives the report's first sections. It is asked last, so that it has every warning.
    """
    inputs = [trial["inputs"] for trial in trials] if model.input_names else None
    recording, paths = source.recording, {"Latents": folder / "results.mat", "Figure": folder / "overview.png"}
    write_matlab(paths["Latents"], trials, model, recording)
    try:
        results = as_dataset(model, recording, enumerate(trials), inputs)
    except MemoryError as error:
        warnings.warn(f"results.nc and report.html are not written. {error}", stacklevel=2)
        _draw_overview(paths["Figure"], model, source, trials, seed)
        return paths
    for line in verdict.guidance(results):
        print(line, flush=True)
    paths |= {"Labelled": folder / "results.nc", "Report": folder / "report.html"}
    save_netcdf(results, paths["Labelled"])
    _draw_overview(paths["Figure"], model, source, trials, seed)
    is_event = source.truth.is_event.numpy() if isinstance(source.truth, SimulatedTask) else None
    by = condition and label_coordinates(recording)[condition]
    write_report(paths["Report"], f"torch-hsde: {folder.name}", model, results, opening(), by, is_event)
    return paths


def _draw_overview(path: Path, model: HSDE, source: Source, results: list[Trial], seed: int) -> None:
    """Draws the first trial that has any data."""
    from torch_hsde import plots  # matplotlib is slow to load, and bad input should be refused at once

    recording, truth = source
    index = next((index for index, trial in enumerate(recording.trials) if not trial.isnan().all()), 0)
    z = recording.trials[index]
    figure = plots.overview(
        model,
        z,
        seeded_posterior(model, [z], seed, [results[index]["inputs"]] if model.input_names else None),
        truth=None if truth is None else truth.latents[index],
        start=float(recording.times[index][0]),
        channel_names=recording.channel_names,
        true_events=truth.is_event[index].nonzero()[:, 0] * model.dt if isinstance(truth, SimulatedTask) else None,
    )
    figure.savefig(path, dpi=110)
