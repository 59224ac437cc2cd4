"""Chooses the number of latents by cross-validation."""

from collections.abc import Callable, Iterable
from itertools import product, repeat
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from lightning_modules.em.options import input_options, step_of
from lightning_modules.fitting import fit
from torch_hsde import HSDE, Head
from torch_hsde._utils.memory import require_tractable
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde.analysis.cosmoothing import UNITS, co_smooth
from torch_hsde.data import Recording, as_trials, infer_head
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.guides import as_columns
from torch_hsde.data.inputs import find_inputs
from torch_hsde.data.orientation import Oriented
from torch_hsde.data.padding import without_padding
from torch_hsde.data.trials import check_arrays, recorded_bins
from torch_hsde.schedules import one_budget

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
    step, trials = step_of(recording, dt), as_trials(recording)
    check_arrays(recording)
    names, inputs = (
        find_inputs(recording, given) if (given := fit_options.pop("inputs", None)) is not None else (None, None)
    )
    span = input_options(recording, names, fit_options.pop("input_span", None))["input_span"]

    data = TrialBatch(trials, inputs=inputs, guide=as_columns(recording, fit_options.pop("guide", None)))
    data = without_padding(data, recorded_bins(recording))
    # Every fold must get the same head, whatever values it happens to hold.
    suited = recording.head if isinstance(recording, Recording) else infer_head(data.trials, step)
    head = fit_options.pop("head", None) or suited

    def fit_one(train: TrialBatch, dim: int) -> HSDE:
        options: dict[str, Any] = fit_options | {"inputs": train.inputs, "guide": train.guide, "held_out_score": False}
        return fit(Oriented(train.trials), step, dim, head, seed, input_span=span, **options)

    return cross_validate(fit_one, data, candidates(latent_dims, trials), folds, check_seed(seed), progress)


def candidates(dims: Iterable[int] | None, trials: list[Tensor]) -> list[int]:
    """The dimensions to try, in rising order."""
    channels = trials[0].shape[1]
    if dims is None:
        return sorted({min(dim, channels) for dim in DEFAULT_DIMS})
    checked = sorted({check_count("Each of latent_dims", dim) for dim in dims}) if isinstance(dims, Iterable) else []
    if not checked or checked[-1] > channels:
        raise ValueError(f"latent_dims must be a list of dimensions from 1 to the number of channels, {channels}.")
    require_tractable(checked[-1])  # before the smaller ones are fitted
    return checked


def split_folds(trials: list[Tensor], folds: int, seed: int) -> list[tuple[list[Tensor], list[Tensor]]]:
    """The training and the held-out trials of each fold."""
    if check_count("folds", folds) < 2:
        raise ValueError("folds must be at least 2, so that there is something to hold out.")
    if len(trials) >= folds:
        fold_of = np.random.default_rng(seed).permutation(len(trials)) % folds
    elif min(map(len, trials)) >= 2 * folds:
        fold_of = np.tile(np.arange(folds), len(trials))
        trials = [stretch for trial in trials for stretch in trial.tensor_split(folds)]
    else:
        raise ValueError(f"The trials are too few and too short for {folds} folds; give fewer folds, or more data.")
    return [
        ([trials[i] for i in np.flatnonzero(fold_of != fold)], [trials[i] for i in np.flatnonzero(fold_of == fold)])
        for fold in range(folds)
    ]


def cross_validate(
    fit_one: Callable[[TrialBatch, int], HSDE],
    data: TrialBatch,
    dims: list[int],
    folds: int,
    seed: int,
    progress: bool,
) -> "DataFrame":
    """The table of `select_latent_dim`, with the models that `fit_one` makes of training trials and a dimension."""
    import pandas

    series: list[Any] = [
        split_folds(part, folds, seed) if part else repeat((None, None))
        for part in (data.trials, data.inputs, data.guide)
    ]
    splits = [
        [TrialBatch(part, inputs=inputs, guide=guide) for part, inputs, guide in zip(*fold, strict=True)]
        for fold in zip(*series, strict=False)
    ]
    jobs = tqdm(list(product(dims, splits)), desc="Cross-validating", unit="fit", disable=not progress)
    with one_budget():
        results = [co_smooth(fit_one(train, dim), held, seed).overall() for dim, (train, held) in jobs]
    scores, units = zip(*results, strict=True)
    if len(set(units)) > 1:
        raise ValueError("The hidden channels have no spike in some folds; give fewer folds, or drop silent channels.")
    by_fold = pandas.DataFrame(np.reshape(scores, (len(dims), folds)), pandas.Index(dims, name="latent_dim"))
    table = pandas.DataFrame({"score": by_fold.mean(axis=1), "std_error": by_fold.sem(axis=1)})
    table["chosen"] = first_as_good_as_best(table)
    table = table.join(by_fold.add_prefix("fold_"))
    table.attrs["unit"] = UNITS[units[0]]
    return table


def first_as_good_as_best(table: "DataFrame") -> np.ndarray:
    """(rows,) True for the first whose `score` is within one `std_error` of the best."""
    best = table.iloc[table["score"].argmax()]
    return np.arange(len(table)) == (table["score"] >= best["score"] - best["std_error"]).argmax()
