"""The shape of the manifold that the activity lies on."""

import warnings
from math import ceil, nan
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import default_rng

from torch_hsde._utils.parameters import check_count
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.queries import check_results

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_LANDMARKS, _COMPONENTS, _BINS_AT_ONCE = 2000, 20, 4096


def embed(results: "Dataset", dims: int = 2, *, neighbors: int = 15) -> "DataArray":
    """Isomap (Tenenbaum, de Silva and Langford 2000) of the rates' square roots, which shows a ring as a ring.

    The latents may not, since their Gaussian prior fills a hole. Isomap keeps the distances along the manifold. It
    is fitted to 2,000 bins drawn at random, and places every other bin by its distances to those, so its cost grows
    linearly with the recording. Signals that can be negative are taken without the root.

    Args:
        results: from `infer`.
        dims: the number of axes.
        neighbors: how many of those bins each is joined to. Too many cut across a hole, and too few break the manifold.

    Returns:
        (trial, time, axis), with the trials' labels, and NaN outside a trial. Signs and rotations mean nothing.

    Example:
        >>> analysis.embed(results).dims
        ('trial', 'time', 'axis')
    """
    from sklearn.decomposition import PCA
    from sklearn.manifold import Isomap
    from sklearn.pipeline import make_pipeline

    rates = check_results(results).rates
    dims, neighbors = check_count("dims", dims), check_count("neighbors", neighbors)
    rows = rates.values.reshape(-1, rates.shape[2])
    inside = np.flatnonzero(np.isfinite(rows[:, 0]))
    if len(inside) <= max(dims, neighbors) or dims > rows.shape[1]:
        raise ValueError(
            f"{len(inside):,} bins of {rows.shape[1]} channels are too few for {dims} axes and {neighbors} neighbors; "
            "lower those."
        )
    scaled = np.sqrt if np.nanmin(rows) >= 0 else np.asarray
    # At random, since even steps could meet every trial, or every cycle, at the same time.
    sample = scaled(rows[default_rng(0).permutation(inside)[:_LANDMARKS]]).astype(float)
    if not np.ptp(sample, axis=0).any():
        raise ValueError("The rates never change, so they have no shape; check the fit's held-out score.")
    isomap = make_pipeline(
        PCA(min(max(_COMPONENTS, dims), *sample.shape), svd_solver="covariance_eigh"),
        Isomap(n_neighbors=neighbors, n_components=dims, eigen_solver="dense"),
    )
    with warnings.catch_warnings(record=True, action="always") as doubts:
        isomap.fit(sample)
    if any("connected components" in str(doubt.message) for doubt in doubts):
        warn(
            "The activity falls into separate clusters, so the distances between them mean little. If it should be one "
            "manifold, raise `neighbors`."
        )
    points = np.full((len(rows), dims), nan, np.float32)
    for bins in np.array_split(inside, ceil(len(inside) / _BINS_AT_ONCE)):
        points[bins] = isomap.transform(scaled(rows[bins]).astype(float))
    frame = rates.isel(channel=0, drop=True).expand_dims({"axis": np.arange(dims)}, 2)
    embedding = frame.copy(data=points.reshape(frame.shape)).rename("embedding")
    embedding.attrs = {"long_name": "Isomap of the rates"}
    return embedding
