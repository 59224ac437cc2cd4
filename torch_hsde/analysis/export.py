"""Writes the results of `infer` for other programs. A file appears whole or not at all."""

import re
import shutil
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from io import BytesIO
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torch_hsde.analysis.queries import check_results, inside_trials, label_names, per_second
from torch_hsde.analysis.results import free_name
from torch_hsde.data.files import opening, require
from torch_hsde.data.names import listed
from torch_hsde.saving.atomic import FilePath, shielded, write_atomically

if TYPE_CHECKING:
    import h5py
    from pynapple import Tsd, TsdFrame
    from pynwb import ProcessingModule
    from xarray import Dataset

_NOT_IN_A_NAME = re.compile(r"[/\x00-\x1f\x7f]|^\W|\s$|^$")


def save_netcdf(results: "Dataset", path: FilePath) -> None:
    """Writes a netCDF-4 file, which has no limit on its size, replacing any file at `path`.

    In a label's name, a character that the format forbids becomes "_", and its `long_name` keeps the original.

    Example:
        >>> analysis.save_netcdf(results, "results.nc")
    """
    with write_atomically(path) as partial, shielded(partial) as file:
        with_allowed_names(results).to_netcdf(file, engine="h5netcdf")


def with_allowed_names(results: "Dataset") -> "Dataset":
    """With the labels renamed as netCDF demands."""
    for name in list(map(str, results.coords)):
        if _NOT_IN_A_NAME.search(name):
            allowed = free_name(_NOT_IN_A_NAME.sub("_", name), results.variables)
            results = results.assign_coords({name: results[name].assign_attrs(long_name=name)}).rename({name: allowed})
    # xarray lists coordinates in one attribute, between spaces, so a name with a space comes back as a variable.
    return results.reset_coords([name for name in results.coords if re.search(r"\s", str(name))])


def to_pynapple(results: "Dataset", name: str = "latents") -> "Tsd | TsdFrame":
    """One series of all trials as a pynapple `TsdFrame`, at the bins' centres on the session's clock.

    Its `time_support` has an interval for each trial, with the labels as metadata. Trials that have no clock in common
    are laid end to end, a bin apart.

    Args:
        results: from `infer`.
        name: such as "latents" or "rates"; spikes come in Hz, "observed" too. One without columns gives a `Tsd`.

    Example:
        >>> analysis.to_pynapple(results).shape
        (240, 2)
    """
    from scipy import ndimage

    results = check_results(results)
    nap, dt = require("pynapple", "pynapple", "to_pynapple"), results.dt
    names = [key for key, series in results.items() if series.dims[:2] == ("trial", "time")]
    if name not in names:
        raise ValueError(f"There is no series {name!r}; they are: {listed(names, 20)}.")
    if not np.ptp(results.clock_offset.values):
        offsets = dt * (len(results.time) + 1) * np.arange(len(results.trial))
        results = results.assign_coords(clock_offset=results.clock_offset + offsets)
    trials, bins, times = _in_order_of_time(results)
    order = list(dict.fromkeys(trials))
    starts, stops = ndimage.minimum(times, trials, order), ndimage.maximum(times, trials, order) + dt
    if (starts[1:] < stops[:-1] - dt / 2).any():
        raise ValueError(
            "The trials overlap on the session's clock, and pynapple holds one value a time; select a shorter window, "
            "as in results.sel(time=slice(0, 0.5)), or trials that do not overlap."
        )
    stops = np.minimum(stops, np.r_[starts[1:] - 2e-6, inf])  # pynapple joins intervals that touch
    labels = {
        free_name(label, ("start", "end")): results[label].values[order] for label in ("trial", *label_names(results))
    }
    series, support = per_second(results, name), nap.IntervalSet(starts, stops, metadata=labels)
    samples = {"t": times + dt / 2, "d": series.values[trials, bins], "time_support": support}
    if series.ndim == 2:
        return nap.Tsd(**samples)
    columns = series[series.dims[2]]
    areas = {"area": columns.area.values} if "area" in columns.coords else None
    return nap.TsdFrame(**samples, columns=columns.values, metadata=areas)


def _in_order_of_time(results: "Dataset") -> tuple[NDArray, ...]:
    """The trial, the bin and the left edge on the session's clock, each (n,), of all bins. Trials may overlap."""
    trials, bins = inside_trials(results).nonzero()
    times = results.clock_offset.values[trials] + results.time.values[bins]
    order = times.argsort(kind="stable")
    return trials[order], bins[order], times[order]


def save_nwb(results: "Dataset", source: FilePath, path: FilePath, module: str = "hsde") -> None:
    """Copies an NWB file, and adds the latents and rates to the copy, on the session's clock.

    Args:
        results: inferred from a recording that was read from `source`.
        source: the NWB file, which is only read.
        path: the copy, which must not exist yet. It gets an identifier of its own.
        module: the name of the new processing module. It holds the series `latents`, `latent_std`, `rates` and
            `rate_std` (for spikes, in Hz) and `trial`, with one sample a bin, and the table `channels`. A guided model
            adds `predicted_behavior`, `predicted_behavior_std` and the table `guide`.

    Example:
        >>> session = read("session.nwb", bin_size=0.02, verbose=False)
        >>> analysis.save_nwb(infer(fit(session, latent_dim=2), session), "session.nwb", "with_latents.nwb")
    """
    results = check_results(results)
    pynwb = require("pynwb", "nwb", "save_nwb")
    import h5py

    source, path = Path(source).expanduser(), Path(path).expanduser()
    if path.exists():
        raise FileExistsError(f"{path} exists already; name a new file for the copy.")
    if len(results.trial) > 1 and not np.ptp(results.clock_offset.values):
        raise ValueError(f"These trials have no times on the session's clock; infer read({str(source)!r}, ...).")
    with opening(source, "an NWB file"), h5py.File(source) as original:
        identifier, modules = original["identifier"].asstr()[()], list(original.get("processing", ()))
    if module in modules:
        raise ValueError(f"{source.name} has a module called {module!r} already; give another `module`.")
    # The module is built in a file of its own. pynwb would upgrade parts of an older source, and leave it invalid.
    scratch = pynwb.NWBFile("scratch", "scratch", datetime.now(UTC))
    description = f"Latents and rates from torch-hsde, in a copy of the file {identifier}."
    _fill(scratch.create_processing_module(module, description), results)
    with h5py.File(BytesIO(), "w") as built, pynwb.NWBHDF5IO(file=built, mode="w") as io:
        io.write(scratch, cache_spec=False)
        with write_atomically(path) as partial:
            with suppress(PermissionError):  # on a disk without permissions
                partial.chmod(partial.stat().st_mode & (source.stat().st_mode | 0o600))  # it holds the whole recording
            shutil.copyfile(source, partial)
            with shielded(partial) as file, h5py.File(file, "r+") as copy:
                _renew_identifiers(copy)
                built.copy(f"processing/{module}", copy.require_group("processing"))


def _renew_identifiers(file: "h5py.File") -> None:
    """No two NWB files may share their identifier, or those of their objects."""

    def renew(_: str, node: "h5py.HLObject") -> None:
        if "object_id" in node.attrs:
            node.attrs["object_id"] = str(uuid.uuid4())

    del file["identifier"]
    file["identifier"] = str(uuid.uuid4())
    renew("/", file)
    file.visititems(renew)


def _fill(module: "ProcessingModule", results: "Dataset") -> None:
    from pynwb import TimeSeries
    from pynwb.core import DynamicTable, VectorData

    trials, bins, times = _in_order_of_time(results)
    # The rows' ids are "id" if the table has its own trial_id. A label that repeats, such as an animal's, is neither.
    candidates = [results[name].values for name in ("id", "trial_id") if name in results and "trial_id" in results]
    ids = [values for values in candidates if values.dtype.kind in "iu" and len(set(values)) == len(values)]
    numbers, named_by = (ids[0], "id in the table of trials") if ids else (results.trial.values, "number from 0")
    # NWB wants a rate, in place of timestamps, for samples that are evenly spaced.
    is_even = abs(times - times[0] - results.dt * np.arange(len(times))).max() <= 1e-6
    timing = {"starting_time": times[0], "rate": 1 / results.dt} if is_even else {"timestamps": times}
    description = f"The trial of each bin of {results.dt:g} s, by its {named_by}. Times are left edges."
    clock = TimeSeries(name="trial", data=numbers[trials], unit="index", description=description, **timing)
    module.add(clock)
    timing = timing if is_even else {"timestamps": clock}
    for name in "latents", "latent_std", "rates", "rate_std", "predicted_behavior", "predicted_behavior_std":
        if name in results:
            series = per_second(results, name)
            module.add(
                TimeSeries(
                    name=name,
                    data=series.values[trials, bins],
                    unit=series.units,
                    description=results[name].long_name,
                    **timing,
                )
            )
    for table, column, name in ("channels", "channel", "rates"), ("guide", "guide_name", "predicted_behavior"):
        if column in results:
            stated = [key for key in (column, "area") if key in results[column].coords]
            columns = [
                VectorData(name=key, description="Its name.", data=results[key].values.tolist()) for key in stated
            ]
            module.add(DynamicTable(name=table, description=f"The columns of {name}.", columns=columns))
