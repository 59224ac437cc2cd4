"""The files that `fit` and `predict` write once the trials are inferred."""

import warnings
from collections.abc import Callable
from pathlib import Path

from lightning_modules.cli.matlab import write_matlab
from lightning_modules.cli.sources import Source
from torch_hsde import HSDE
from torch_hsde.analysis import save_netcdf
from torch_hsde.analysis.posteriors import Trial, seeded_posterior
from torch_hsde.analysis.report import write_report
from torch_hsde.analysis.results import as_dataset, label_coordinates
from torch_hsde.data.simulators import SimulatedTask


def write_outputs(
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
    recording, paths = source.recording, {"Latents": folder / "results.mat", "Figure": folder / "overview.png"}
    write_matlab(paths["Latents"], trials, model, recording)
    try:
        results = as_dataset(model, recording, enumerate(trials))
    except MemoryError as error:
        warnings.warn(f"results.nc and report.html are not written. {error}", stacklevel=2)
        _draw_overview(paths["Figure"], model, source, trials, seed)
        return paths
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
