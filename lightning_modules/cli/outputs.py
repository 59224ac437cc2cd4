"""The files that `fit`, `adapt` and `predict` write of a model's results, all from the Dataset that `infer` gives."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from ctypes import CDLL
from functools import partial
from math import nan
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from lightning_modules.cli import verdict
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.sources import Source, is_large
from lightning_modules.module import HSDEModule
from torch_hsde import HSDE
from torch_hsde._utils.memory import available_bytes
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.cosmoothing import GivenScores, score_given
from torch_hsde.analysis.export import save_netcdf, with_allowed_names
from torch_hsde.analysis.posteriors import EVENTS, infer_trials
from torch_hsde.analysis.queries import are_informative, evenly_spread
from torch_hsde.analysis.results import SLOW_SERIES, as_dataset, label_coordinate, plain_label, time_axis
from torch_hsde.data import Recording
from torch_hsde.data.batches import holds_data, places_of_pieces
from torch_hsde.data.names import counted
from torch_hsde.data.simulators import SimulatedTask
from torch_hsde.heads.groups import has_given_loadings
from torch_hsde.inference.gains import changing
from torch_hsde.learning.training_set import concerns
from torch_hsde.saving.atomic import open_atomically, shielded, write_atomically
from torch_hsde.streaming import CPU

if TYPE_CHECKING:
    import h5py
    from matplotlib.figure import Figure
    from xarray import Dataset

Extras = dict[str, list[list[NDArray]]]  # what the Dataset lacks: by name, each trial's consecutive stretches

_CHUNK_BINS = 1024  # of a series in results.nc; padding takes no room beyond the chunk in which a trial ends
_DRAWN_BINS, _REPORTED_VALUES = 300, 2**24
_LARGEST_VARIABLE = 2**31 - 2**24  # bytes; MATLAB opens no more from a version 5 file
_FILES = {"Model": "model.pt", "Latents": "results.mat", "Figure": "overview.png", "Labelled": "results.nc"}


def write_results(
    call: Invocation,
    folder: Path,
    module: HSDEModule,
    day: int,
    scores: list[str],
    given_scores: GivenScores | None = None,
) -> None:
    """Infers the trials of the day with that number, and writes and prints what is found.

    `scores` are lines on how well its model fits.
    """
    from torch_hsde.plots.report import write_report  # matplotlib is slow to load, and bad input is refused at once

    model, data, source = module.models[day], call.days.opened[day].all, call.sources[day]
    recording, truth, file_name = source
    given_scores = given_scores or score_given(model, recording, data.inputs)
    paths = {kind: folder / name for kind, name in _FILES.items()}
    extras: Extras = {name: [[] for _ in recording.stored] for name in ("latent_covariance", "drift_std", *EVENTS)}

    def stretches() -> Iterator:
        options = module.seed, call.data.batch_size, call.progress
        for place, stretch in infer_trials(model, data._replace(trials=recording.stored), *options):
            for name, trials in extras.items():
                trials[place[0]].append(stretch[name].numpy())
            yield place, stretch

    lay_out = partial(as_dataset, model, recording, scores=given_scores)
    read = [f"{file_name}: {recording.summary()}."]
    with _saved(paths["Labelled"], lay_out, stretches(), is_large(recording)) as results:
        details = verdict.details(model, results, truth)
        print(*details, sep="\n", flush=True)
        drift_stds = extras.pop("drift_std")
        write_matlab(paths["Latents"], results, extras, model, recording)
        _draw_overview(paths["Figure"], results, drift_stds, model, source)
        scores = [*scores, *verdict.guidance(results)]
        if is_large(recording):
            channels = model.num_channels
            bins = min(len(results.time), max(1000, _REPORTED_VALUES // channels))
            trials = evenly_spread(len(recording), max(1, _REPORTED_VALUES // (bins * channels)))
            results = results.isel(trial=trials, time=slice(bins)).load()
            shown = f"{counted(len(trials), 'trial')} of up to {counted(bins, 'bin')}"
            read.append(f"This page draws on {shown}; results.nc has them all.")

    doubts = [line for line in call.warned if concerns(line, day)]
    lines = {"read": read, "scores": scores, "warnings": doubts, "details": [verdict.describe_model(model), *details]}
    is_event = truth.is_event.numpy() if isinstance(truth, SimulatedTask) else None
    label, report = call.options.condition or call.days.align_on, folder / "report.html"
    by = label and label_coordinate(recording, label)
    history = [evidence / max(1, module.num_observed) for evidence in module.history]
    write_report(report, f"torch-hsde: {folder.name}", model, results, lines, by, is_event, history)
    for kind, file in paths.items():
        if file.exists():  # `predict` saves no model
            print(f"{kind + ':':<10}{file}")
    print("", *scores, *map(verdict.attention, doubts), f"Report: {report}", sep="\n", flush=True)


@contextmanager
def _saved(path: Path, lay_out: Callable[..., "Dataset"], stretches: Iterator, on_disk: bool) -> Iterator["Dataset"]:
    """The results that `lay_out` makes of the `stretches`, once they are at `path`.

    The series of a large recording go straight into that file, and are read from it as they are indexed.
    """
    import h5netcdf
    import xarray

    if not on_disk:
        results = lay_out(stretches)
        save_netcdf(results, path)
        yield results
        return

    def create(name: str, dims: tuple, shape: tuple, dtype: np.dtype, attributes: dict) -> "h5py.Dataset":
        file.dimensions.update({dim: size for dim, size in zip(dims, shape, strict=True) if dim not in file.dimensions})
        chunks = 1, min(shape[1], _CHUNK_BINS), *shape[2:]
        compression = {"compression": "gzip", "compression_opts": 1} if name in SLOW_SERIES else {}
        variable = file.create_variable(name, dims, dtype, chunks=chunks, fillvalue=dtype.type(nan), **compression)
        variable.attrs.update(attributes)
        return variable._h5ds  # which is many times quicker for thousands of short trials

    def until_failure() -> Iterator:
        for stretch in stretches:
            yield stretch
            raw.raise_any_failure()  # of a write, or Ctrl-C
            _give_memory_back()

    with write_atomically(path) as unfinished, shielded(unfinished) as raw:
        with h5netcdf.File(raw, "w") as file:
            results = lay_out(until_failure(), on_disk=create)
            names = list(file.variables)
        with_allowed_names(results).to_netcdf(raw, "a", engine="h5netcdf")
    with xarray.open_dataset(path, engine="h5netcdf", cache=False) as saved:
        yield results.assign({name: saved.variables[name] for name in names})


def _give_memory_back() -> None:
    """glibc keeps the holes that the windows of a long recording leave, gigabytes in all."""
    if sys.platform == "linux":
        CDLL(None).malloc_trim(0)


def write_matlab(path: Path, results: "Dataset", extras: Extras, model: HSDE, recording: Recording) -> None:
    """Writes the version 5 file that docs/results.md describes, and empties `extras` as it goes."""
    named = [dim for dim in ("channel", "behavior_name", "input", "guide_name") if dim in results]
    contents = {
        "format_version": 1.0,
        "dt": model.dt,
        "times": _cells(recording.times),
        "explained_variance": model.explained_variance.double().cpu().numpy(),
        "log_evidence": results.log_evidence.values,
        "channel_score": results.channel_score.values.astype(float),
        **{f"{dim.removesuffix('_name')}_names": results[dim].values.astype(object) for dim in named},
    }
    if recording.areas:
        contents["channel_areas"] = _cells(recording.areas)
    if model.guide:
        contents["is_training"] = results.is_training.values
    if recording.labels:  # not a struct, since a column's name need not be a MATLAB identifier
        contents["label_names"] = _cells(recording.labels)
        contents["labels"] = np.stack([_cells(map(plain_label, labels)) for labels in recording.labels.values()], 1)

    room, too_large = min(_LARGEST_VARIABLE, available_bytes(CPU) / 3), []  # SciPy makes copies
    if not changing(model.gains):
        results = results.drop_vars(SLOW_SERIES, errors="ignore")
    with open_atomically(path) as file:
        savemat(file, contents, oned_as="column")
        for name, trials in _each_series(results, extras, recording, room):
            if sum(trial.nbytes for trial in trials) > (room if name in results else _LARGEST_VARIABLE):
                too_large.append(name)
            else:  # further calls append
                _give_memory_back()
                savemat(file, {name: _cells(map(np.asarray, trials))}, oned_as="column")
    if too_large:
        warn(
            f"A .mat file holds 2 GB in one variable, which must fit in memory too, so {path.name} lacks "
            f"{', '.join(too_large)}. Take the latents, rates and behaviour from results.nc, or "
            "run hsde predict on part of the recording at a time."
        )


def _each_series(results: "Dataset", extras: Extras, recording: Recording, room: float) -> Iterator[tuple[str, list]]:
    """Its name, and its trials without their padding. One of more bytes than there is `room` for stays on the disk."""
    for name in list(extras):
        yield name, list(map(np.concatenate, extras.pop(name)))
    _, first_bins, _ = time_axis(recording)
    trials = recording.stored
    for name in map(str, results):
        series = results.variables[name]
        if series.dims[:2] == ("trial", "time") and name != "observed":
            values = series.values if series.nbytes <= room else series
            yield name, [values[trial, first : first + len(trials[trial])] for trial, first in enumerate(first_bins)]


def _cells(values: Iterable) -> NDArray:
    return np.fromiter(values, object)


def _draw_overview(path: Path, results: "Dataset", drift_stds: list, model: HSDE, source: Source) -> None:
    """Draws the first trial that has any data, or a stretch of a long one that can be read."""
    from torch_hsde import plots

    recording, truth, _ = source
    index = next((index for index, trial in enumerate(recording.stored) if holds_data(trial)), 0)
    z, first = recording.stored[index], time_axis(recording)[1][index]
    places = places_of_pieces([z], _DRAWN_BINS) or [(0, slice(min(len(z), _DRAWN_BINS)))]
    _, bins = places[len(places) // 2]
    shown = results.isel(trial=[index], time=first + np.r_[bins]).assign_coords(time=recording.times[index][bins])
    shown["drift_std"] = ("trial", "time", "latent"), np.concatenate(drift_stds[index])[None, bins]
    shown.attrs["has_given_loadings"] = has_given_loadings(model.head)  # so that the truth is not aligned
    shown.attrs["locates_points"] = are_informative(results.event_probability.values)  # as the report judges it
    true_events = truth.is_event[index, bins].nonzero()[:, 0] * model.dt if isinstance(truth, SimulatedTask) else None
    save_figure(plots.overview(shown, truth=truth and truth.latents[index, bins], true_events=true_events), path)


def save_figure(figure: "Figure", path: Path) -> None:
    with open_atomically(path) as file:
        figure.savefig(file, format="png", dpi=110)
