"""Writes the results of `infer` for other programs. A file appears whole or not at all."""

import os
import re
import shutil
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.figure_data import label_names
from torch_hsde.analysis.results import check_results, free_name, per_second
from torch_hsde.data.files import opening, require
from torch_hsde.data.names import listed
from torch_hsde.saving.atomic import shielded, write_atomically

if TYPE_CHECKING:
    import h5py
    from xarray import Dataset

_NOT_IN_A_NAME = re.compile(r"[/\x00-\x1f\x7f]|^\W|\s$|^$")


def save_netcdf(results: "Dataset", path: str | os.PathLike[str]) -> None:
    """Writes a netCDF-4 file, which has no limit on its size, replacing any file at `path`.

    In a label's name, a character that the format forbids becomes "_", and its `long_name` keeps the original.

    Example:
        >>> analysis.save_netcdf(results, "results.nc")
    """
    with write_atomically(path) as partial, shielded(partial) as file:
        with_allowed_names(results).to_netcdf(file, engine="h5netcdf")


def with_allowed_names(results: "Dataset") -> "Dataset":
    for name in list(map(str, results.coords)):
        if _NOT_IN_A_NAME.search(name):
            allowed = free_name(_NOT_IN_A_NAME.sub("_", name), set(results.variables))
            results = results.assign_coords({name: results[name].assign_attrs(long_name=name)}).rename({name: allowed})
    # xarray lists coordinates in one attribute, between spaces, so a name with a space comes back as a variable.
    spaced = [name for name in results.coords if re.search(r"\s", str(name))]
    return results.reset_coords(spaced)


def to_pynapple(results: "Dataset", name: str = "latents") -> Any:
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
    check_results(results)
    nap, dt = require("pynapple", "pynapple", "to_pynapple"), results.attrs["dt"]
    if name not in (names := [own for own in results.data_vars if results[own].dims[:2] == ("trial", "time")]):
        raise ValueError(f"There is no series {name!r}; they are: {listed(names, 20)}.")
    inside, offsets = results.latents.notnull().any("latent").values, results.clock_offset.values
    if not np.ptp(offsets):
        offsets = offsets + dt * (results.sizes["time"] + 1) * np.arange(len(offsets))
    edges = np.where(inside, offsets[:, None] + results.time.values, np.nan)
    order = np.flatnonzero(inside.any(1))
    order = order[np.argsort(np.nanmin(edges[order], 1), kind="stable")]
    starts, stops = np.nanmin(edges[order], 1), np.nanmax(edges[order], 1) + dt
    if (starts[1:] < stops[:-1] - dt / 2).any():
        raise ValueError(
            "The trials overlap on the session's clock, and pynapple holds one value a time; select a shorter window, "
            "as in results.sel(time=slice(0, 0.5)), or trials that do not overlap."
        )
    stops = np.minimum(stops, np.r_[starts[1:] - 2e-6, np.inf])  # pynapple joins intervals that touch
    labels = {label: results[label].values[order] for label in ("trial", *label_names(results))}
    labels = {f"label_{key}" if key in ("start", "end") else key: values for key, values in labels.items()}
    series, kept = per_second(results, name), inside[order]
    given = {"t": edges[order][kept] + dt / 2, "d": series.values[order][kept]}
    support = nap.IntervalSet(starts, stops, metadata=labels)
    if series.ndim == 2:
        return nap.Tsd(**given, time_support=support)
    return nap.TsdFrame(**given, time_support=support, columns=series[series.dims[2]].values)


def save_nwb(
    results: "Dataset", source: str | os.PathLike[str], path: str | os.PathLike[str], module: str = "hsde"
) -> None:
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
    check_results(results)
    pynwb = require("pynwb", "nwb", "save_nwb")
    import h5py

    source, path = Path(source).expanduser(), Path(path).expanduser()
    if path.exists():
        raise FileExistsError(f"{path} exists already; name a new file for the copy.")
    if results.sizes["trial"] > 1 and not np.ptp(results.clock_offset.values):
        raise ValueError(f"These trials have no times on the session's clock; infer read({str(source)!r}, ...).")
    with opening(source, "an NWB file"), h5py.File(source) as original:
        identifier, modules = original["identifier"].asstr()[()], list(original.get("processing", ()))
    if module in modules:
        raise ValueError(f"{source.name} has a module called {module!r} already; give another `module`.")
    # The module is built in a file of its own. pynwb would upgrade parts of an older source, and leave it invalid.
    scratch = pynwb.NWBFile("scratch", "scratch", datetime.now(UTC))
    description = f"Latents and rates from torch-hsde, in a copy of the file {identifier}."
    _fill(scratch.create_processing_module(module, description), results, pynwb)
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


def _fill(module: Any, results: "Dataset", pynwb: Any) -> None:
    trials, bins = np.nonzero(results.latents.notnull().any("latent").values)
    times = results.clock_offset.values[trials] + results.time.values[bins]
    order = np.argsort(times, kind="stable")  # windows may overlap, and NWB's timestamps must not fall
    trials, bins = trials[order], bins[order]
    # The rows' ids are "id" if the table has its own trial_id. A label that repeats, such as an animal's, is neither.
    ids = [name for name in ("id", "trial_id") if {name, "trial_id"} <= set(results.variables)]
    ids = [n for n in ids if results[n].dtype.kind in "iu" and len(np.unique(results[n])) == results.sizes["trial"]]
    named_by = "id in the table of trials" if ids else "number from 0"
    # NWB wants a rate, in place of timestamps, for samples that are evenly spaced.
    times, dt = times[order], results.attrs["dt"]
    is_even = np.allclose(times, times[0] + dt * np.arange(len(times)), rtol=0, atol=1e-6)
    timing = {"starting_time": float(times[0]), "rate": 1 / dt} if is_even else {"timestamps": times}
    clock = pynwb.TimeSeries(
        name="trial",
        data=results[ids[0] if ids else "trial"].values[trials],
        unit="index",
        description=f"The trial of each bin of {dt:g} s, by its {named_by}. Times are left edges.",
        **timing,
    )
    timing = timing if is_even else {"timestamps": clock}
    module.add(clock)
    is_guided = "guide_name" in results.coords
    names = "latents", "latent_std", "rates", "rate_std", "predicted_behavior", "predicted_behavior_std"
    for name in (name for name in names if name in results):
        series = per_second(results, name)
        described = {"unit": series.attrs["units"], "description": results[name].attrs["long_name"]}
        module.add(pynwb.TimeSeries(name=name, data=series.values[trials, bins], **timing, **described))
    tables = [("channels", "channel", "rates"), *[("guide", "guide_name", "predicted_behavior")] * is_guided]
    for table, column, series in tables:
        named = pynwb.core.VectorData(name=column, description="Its name.", data=results[column].values.tolist())
        module.add(pynwb.core.DynamicTable(name=table, description=f"The columns of {series}.", columns=[named]))
