"""Chooses the number of latents by cross-validation."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

from lightning_modules.days import Days
from lightning_modules.fitting import fit_days
from lightning_modules.options import FitOptions
from torch_hsde import Head, load
from torch_hsde._utils.memory import require_tractable
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.analysis.cosmoothing import UNITS, co_smooth
from torch_hsde.data.batches import TrialBatch
from torch_hsde.learning.training_set import ALONE

if TYPE_CHECKING:
    from pandas import DataFrame

DEFAULT_DIMS, DEFAULT_FOLDS = (2, 4, 8, 16), 4


def select_latent_dim(
    recording: Any,
    latent_dims: Iterable[int] | None = None,
    dt: float | None = None,
    *,
    folds: int = DEFAULT_FOLDS,
    seed: int = 0,
    progress: bool = False,
    **fit_options: Any,
) -> "DataFrame":
    """Fits each dimension once for each fold, and scores it on predicting hidden channels of the fold's trials.

    Args:
        recording: a `Recording`, a list of (time, channels) arrays, or one array (batch, time, channels).
        latent_dims: those to try; by default 2, 4, 8 and 16, as far as there are channels.
        dt: the step in seconds; a `Recording` knows its own.
        folds: of trials, drawn at random. With fewer trials than folds, each is cut into consecutive stretches.
        seed: of the folds and of the fits.
        progress: whether to show a progress bar over the fits.
        fit_options: for `fit`.

    Returns:
        One row for each `latent_dim`: the mean `score` over the folds, its `std_error`, each fold's own score, and
        `chosen`, which marks the smallest dimension within one standard error of the best. `attrs["unit"]` names
        the score.

    Example:
        >>> scores = select_latent_dim(recording, [1, 2], folds=2)
        >>> int(scores.chosen.sum())
        1
    """
    if "latent_dim" in fit_options or isinstance(fit_options.get("head"), Head):
        raise ValueError("latent_dims sets each fit's dimension; leave latent_dim out, and give the head by its name.")
    options = FitOptions.of(seed=seed, **fit_options)
    days = Days([recording], dt, [options.inputs], [options.guide])
    days.open(ALONE)
    return cross_validate(days, options, latent_dims, folds, seed, progress)


def cross_validate(
    days: Days,
    options: FitOptions,
    latent_dims: Iterable[int] | None,
    folds: int,
    split_seed: int,
    progress: bool,
    cache: Path | None = None,
) -> "DataFrame":
    """The table of `select_latent_dim` for one opened day. A `cache` folder keeps the models for a later call."""
    import pandas

    data = days.opened[0].without_padding()
    dims, splits = _candidates(latent_dims, data.num_channels), split_folds(data, folds, check_seed(split_seed))

    def score(dim: int, fold: int) -> tuple[float, str]:
        (train, held), path = splits[fold], cache and cache / f"{dim}_{fold}.pt"
        if path and path.exists():
            model = load(path)
        else:
            of_this_fit = replace(options, latent_dim=dim, held_out_score=False)
            (model,) = fit_days(days.restricted_to(train), of_this_fit)
            if path:
                model.save(path)
        return co_smooth(model, held, split_seed).overall()

    jobs = tqdm(list(product(dims, range(folds))), desc="Cross-validating", unit="fit", disable=not progress)
    scores, units = zip(*(score(dim, fold) for dim, fold in jobs), strict=True)
    if len(set(units)) > 1:
        raise ValueError("The hidden channels have no spike in some folds; give fewer folds, or drop silent channels.")
    by_fold = pandas.DataFrame(np.reshape(scores, (len(dims), folds)), pandas.Index(dims, name="latent_dim"))
    table = pandas.DataFrame({"score": by_fold.mean(axis=1), "std_error": by_fold.sem(axis=1)})
    table["chosen"] = first_as_good_as_best(table)
    table = table.join(by_fold.add_prefix("fold_"))
    table.attrs["unit"] = UNITS[units[0]]
    return table


def _candidates(dims: Iterable[int] | None, channels: int) -> list[int]:
    """The dimensions to try, in rising order."""
    if dims is None:
        return sorted({min(dim, channels) for dim in DEFAULT_DIMS})
    checked = sorted({check_count("Each of latent_dims", dim) for dim in dims}) if isinstance(dims, Iterable) else []
    if not checked or checked[-1] > channels:
        raise ValueError(f"latent_dims must be a list of dimensions from 1 to the number of channels, {channels}.")
    require_tractable(checked[-1])  # before the smaller ones are fitted
    return checked


def split_folds(data: TrialBatch, folds: int, seed: int) -> list[tuple[TrialBatch, TrialBatch]]:
    """The training and the held-out trials of each fold."""
    if check_count("folds", folds) < 2:
        raise ValueError("folds must be at least 2, so that there is something to hold out.")
    lengths = list(map(len, data.trials))
    if len(lengths) >= folds:
        fold_of = np.random.default_rng(seed).permutation(len(lengths)) % folds
    elif min(lengths) >= 2 * folds:
        fold_of = np.tile(np.arange(folds), len(lengths))
        stretches = [
            (trial, bins) for trial, length in enumerate(lengths) for bins in np.array_split(range(length), folds)
        ]
        data = data.excerpts([(trial, slice(int(bins[0]), int(bins[-1]) + 1)) for trial, bins in stretches])
    else:
        raise ValueError(f"The trials are too few and too short for {folds} folds; give fewer folds, or more data.")
    is_held = [fold_of == fold for fold in range(folds)]
    return [(data.pick(np.flatnonzero(~held)), data.pick(np.flatnonzero(held))) for held in is_held]


def first_as_good_as_best(table: "DataFrame") -> np.ndarray:
    """(rows,) True for the first whose `score` is within one `std_error` of the best."""
    best = table.iloc[table["score"].argmax()]
    return np.arange(len(table)) == (table["score"] >= best["score"] - best["std_error"]).argmax()
