"""Cross-validated decoding of behaviour, tested against shifts in time.

Cross-validated decoders that do their work on the inputs once, so that a hundred shifted targets cost little.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.parameters import check_choice, check_count, check_seed
from torch_hsde._utils.ridge import Solver
from torch_hsde.analysis.figure_data import evenly_spread, label_names
from torch_hsde.analysis.results import COUNT_UNITS, check_results
from torch_hsde.data.angles import angle_range, evident_range, r_squared, warn_if_it_wraps
from torch_hsde.data.chronology import chronology, confirmed
from torch_hsde.data.names import counted, listed, match
from torch_hsde.heads.guide import angle_of, encode

_PENALTIES = np.logspace(-6, 2, 9)  # for each bin, on inputs of unit variance
_COMPONENTS, _MOST_EXAMPLES = 32, 20_000  # in which neighbours are sought, and among which


class Decoder(Protocol):
    """Is built from `inputs` (N, F), the n rows (N,) whose targets are `known`, and each row's `fold` (N,)."""

    known: Tensor

    def __call__(self, targets: Tensor) -> Tensor:
        """Predictions (N, k) of float64 `targets` (n, k), each fold's from the other folds."""


class Ridge:
    """Each fold's penalty is the one that does best among the other folds."""

    def __init__(self, inputs: Tensor, known: Tensor, fold: Tensor) -> None:
        self.known, self.rows = known, {index: fold == index for index in fold.unique().tolist()}
        center = inputs.mean(0).double()  # sums of products lose a small variation beside a large offset
        self.designs = {
            index: torch.nn.functional.pad(inputs[rows] - center, (1, 0), value=1.0)
            for index, rows in self.rows.items()
        }
        self.fitted = {
            index: own if known.all() else own[known[self.rows[index]]] for index, own in self.designs.items()
        }
        self.grams = {index: own.T @ own for index, own in self.fitted.items()}
        self.solvers = {}
        for held_out in (*combinations(self.rows, 1), *combinations(self.rows, 2)):
            gram = _without(self.grams, held_out)
            self.solvers[held_out] = Solver(gram, (_PENALTIES * float(gram[0, 0])).tolist())

    def __call__(self, targets: Tensor) -> Tensor:
        center, width = targets.mean(0), targets.shape[1]
        products = {
            index: own.T @ (targets[self.rows[index][self.known]] - center) for index, own in self.fitted.items()
        }
        errors = {index: targets.new_zeros(len(_PENALTIES), width) for index in self.rows}
        for pair in combinations(self.rows, 2):
            weights = self.solvers[pair].weights(_without(products, pair))
            for outer, inner in (pair, pair[::-1]):  # up to the targets' own squares
                errors[outer] += (weights * (self.grams[inner] @ weights - 2 * products[inner])).sum(1)
        predictions = targets.new_empty(len(self.known), width)
        for index, rows in self.rows.items():
            weights = self.solvers[index,].weights(_without(products, (index,)))
            predictions[rows] = (
                self.designs[index] @ weights[errors[index].argmin(0), :, torch.arange(width)].T + center
            )
        return predictions


def _without(sums: dict[int, Tensor], held_out: tuple[int, ...]) -> Tensor:
    return torch.stack([own for index, own in sums.items() if index not in held_out]).sum(0)


class Neighbors:
    """The mean of the `sqrt(n) / 3` nearest among n bins of the other folds."""

    def __init__(self, inputs: Tensor, known: Tensor, fold: Tensor) -> None:
        from sklearn.neighbors import NearestNeighbors  # slow to load

        self.known, self.graphs = known, []
        for index in fold.unique().tolist():
            examples = (fold[known] != index).nonzero()[:, 0]
            examples = examples[evenly_spread(len(examples), _MOST_EXAMPLES)]
            count = math.ceil(len(examples) ** 0.5 / 3)
            search = NearestNeighbors(n_neighbors=count).fit(inputs[known][examples].numpy())
            self.graphs.append(
                (fold == index, examples, search.kneighbors_graph(inputs[fold == index].numpy()) / count)
            )

    def __call__(self, targets: Tensor) -> Tensor:
        predictions = targets.new_empty(len(self.known), targets.shape[1])
        for rows, examples, graph in self.graphs:
            predictions[rows] = torch.from_numpy(graph @ targets[examples].numpy())
        return predictions


def components(rows: Tensor, are_channels: bool, are_counts: bool) -> Tensor:
    """(N, at most `_COMPONENTS`) from `rows` (N, F). The roots of counts have the same noise at every rate."""
    if are_counts:
        rows = rows.clamp(min=0).sqrt()
    rows = rows - rows.mean(0)
    if are_channels and not are_counts:
        rows = rows / rows.std(0).clamp(min=1e-30)
    sample = rows[evenly_spread(len(rows), _MOST_EXAMPLES)].double()
    return rows @ torch.linalg.eigh(sample.T @ sample).eigenvectors[:, -_COMPONENTS:].to(rows)


if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_LEAST_FOLDS = 3  # one to predict, one to choose the penalty on, and one to fit
_SHIFTS, _MOST_VALUES = 99, 2**23  # and the shifted values that are decoded at once
_LEAK_FOLDS = 5
_LAGS = (0, 2, 4, 8, 16)  # bins, of the inputs that a target is compared with
_MOST_COMPARED, _LEAKED = 20_000, 0.1  # bins; and the R2 by which a target follows what the model was told


class _Fields(NamedTuple):
    score: float
    r2: "DataArray"
    predictions: "DataArray"
    fold: "DataArray"


class Decoding(_Fields):
    """Behaviour as predicted by decoders that never saw it. It unpacks to the first four attributes.

    Attributes:
        score: the mean of `r2`.
        r2: (behavior_name,) over all the predictions. For an angle, the squared error is `1 - cos(error)`.
        predictions: (trial, time, behavior_name); NaN where there is no neural data to decode from.
        fold: (trial, time) the fold that each bin was held out in.
        chance: (behavior_name,) the R2 that 5% of the behaviour's shifts in time exceed.
        p_value: (behavior_name,) the share of 100 shifts, the true one included, that score as well as that does.
    """

    chance: "DataArray"
    p_value: "DataArray"

    def _replace(self, **fields: Any) -> "Decoding":  # type: ignore[override]
        replaced = super()._replace(**fields)
        vars(replaced).update(vars(self))
        return replaced

    def __repr__(self) -> str:
        table = self.r2.to_series().to_frame().assign(chance=self.chance.values, p_value=self.p_value.values)
        return f"Decoding with a mean R2 of {self.score:.3f}\n{table.round(3)}"


def decode(
    results: "Dataset",
    behavior: "str | Sequence[str] | DataArray | None" = None,
    source: str = "rates",
    lag: float = 0.0,
    folds: int = 5,
    seed: int = 0,
    decoder: str = "ridge",
) -> Decoding:
    """Predicts each fold's behaviour with a decoder that is fitted to the other folds.

    An angle is decoded as its cosine and sine. It is one if its values, its name or its `units` show that.
    A behaviour that the model was told is refused: one that follows its inputs, or its guide in its training trials.

    Args:
        results: from `infer`.
        behavior: names or glob patterns in `results.behavior`, by default all; or a DataArray of your own, with
            the dimensions trial and time and at most one more.
        source: "rates", "latents", "drift" or "observed".
        lag: the seconds by which the behaviour follows the neural data, a whole number of bins.
        folds: consecutive blocks of trials, so that drift does not leak; with fewer trials than folds, of bins. Trials
            without a clock, sorted by a label at whose steps the behaviour jumps, are divided within its values.
        seed: of the circular shifts in time, from which come `chance` and `p_value`. A linear trend is not shifted.
        decoder: "ridge" regression, with a cross-validated penalty; or "neighbors", the mean behaviour of the most
            similar bins, which suits place fields and other tuning that is not linear.

    Example:
        >>> decoded = analysis.decode(results, "speed", folds=4)
    """
    check_results(results)
    check_choice("source", source, "rates", "latents", "drift", "observed")
    check_choice("decoder", decoder, "ridge", "neighbors")
    if check_count("folds", folds) < _LEAST_FOLDS:
        raise ValueError(f"folds must be at least {_LEAST_FOLDS}, since the penalty is cross-validated too.")
    targets = _targets(results, behavior)
    inputs = results[source].transpose("trial", "time", ...).shift(time=_lag_in_bins(lag, results)).values
    usable = np.isfinite(inputs).all(-1) & results.latents.notnull().any("latent").values
    if not usable.any():
        raise ValueError(f"No bin has all of `{source}` at a lag of {lag:g} s; shorten the lag, or decode the rates.")
    order, fold = _folds_in_time(results, targets, usable, folds)
    trials, bins = np.nonzero(usable[order])
    used = order[trials], bins
    rows, truth = torch.from_numpy(inputs[used]), torch.from_numpy(targets.values[used]).double()

    names = targets[targets.dims[-1]].values.tolist()
    if source != "observed" and (
        told := leaks(results, targets, hasattr(behavior, "dims"), _lag_in_bins(lag, results))
    ):
        raise ValueError(" ".join(told))
    ranges = [_range(results, values.numpy(), targets, column) for column, values in enumerate(truth.T)]
    if decoder == "neighbors":
        rows = components(rows, source in ("rates", "observed"), results[source].attrs.get("units") == COUNT_UNITS)

    # One shift at random in each hundredth of the session, after none at all.
    shifts = np.r_[
        0, (np.arange(_SHIFTS) + 0.5 + np.random.default_rng(check_seed(seed)).random(_SHIFTS)) / (_SHIFTS + 1)
    ]
    decoders: dict[bytes, Decoder] = {}  # behaviours that are missing in the same bins share one
    laid_out, scores = np.full(targets.shape, np.nan), np.empty((len(names), len(shifts)))
    for column, values in enumerate(truth.T):
        _require_variation(values, fold[used], names[column])
        known = values.isfinite()
        if (key := known.numpy().tobytes()) not in decoders:
            decoders = {key: (Ridge if decoder == "ridge" else Neighbors)(rows, known, torch.from_numpy(fold[used]))}
        laid_out[(*used, column)], scores[column] = _decode_shifted(
            decoders[key], values[known], ranges[column], shifts
        )

    predictions = targets.copy(data=laid_out).rename("predictions")
    blank = predictions.count(("trial", "time")).drop_attrs()
    labelled = results.event_probability.copy(data=np.where(usable, fold, np.nan)).rename("fold").drop_attrs(deep=False)
    found = Decoding(float(scores[:, 0].mean()), blank.copy(data=scores[:, 0]).rename("r2"), predictions, labelled)
    found.chance = blank.copy(data=np.quantile(scores[:, 1:], 0.95, axis=1)).rename("chance")
    found.p_value = blank.copy(data=(scores >= scores[:, :1]).mean(1)).rename("p_value")
    return found


def _decode_shifted(
    decoder: Decoder, values: Tensor, ends: tuple[float, float] | None, shifts: np.ndarray
) -> tuple[np.ndarray, list[float]]:
    """The predictions (N,) under the first of the circular `shifts` of the known `values`, and the R2 under each.

    Their linear trend stays in place. Shifted, it would get a jump, and lose to the true one where the neurons drift.
    """
    columns, first, scores = encode({"": ends}, values[:, None]), None, []
    time = torch.linspace(-1, 1, len(values), dtype=values.dtype)[:, None]
    trend, steps = time * (time.T @ columns) / time.square().sum(), (shifts * len(values)).round().astype(int)
    for group in np.array_split(steps, min(len(steps), math.ceil(len(steps) * columns.numel() / _MOST_VALUES))):
        shifted = [trend + (columns - trend).roll(int(step), 0) for step in group]
        for pair in zip(shifted, decoder(torch.cat(shifted, 1)).split(columns.shape[1], 1), strict=True):
            truth, predicted = ((angle_of(own, ends) if ends else own[:, 0]).numpy() for own in pair)
            first = predicted if first is None else first
            scores.append(r_squared(truth, predicted[decoder.known.numpy()], ends))
    assert first is not None
    return first, scores


def leaks(results: "Dataset", targets: "DataArray", is_computed: bool = False, lag: int = 0) -> dict[str, list[int]]:
    """The columns of `targets` (trial, time, k) that the model was told, by the reason to refuse them.

    A target that `is_computed` by the user may be any function of a guide.
    """
    names, reasons = targets[targets.dims[-1]].values.tolist(), {}
    if "inputs" in results and (columns := _following(results.inputs, targets, lag)):
        reasons[
            f"The model's inputs predict {_named(names, columns)}, so its latents and rates do too, whatever the "
            "neurons do. Decode from a model that was fitted without those inputs, or from source='observed'."
        ] = columns
    if "guide_name" not in results.coords or not (count := int(results.is_training.sum())):
        return reasons

    guides, columns = results.guide_name.values.tolist(), list(range(len(names)))
    if not is_computed and set(guides) <= set(results.behavior_name.values.tolist()):
        columns = _following(results.behavior.sel(behavior_name=guides), targets, lag)
    remedy = "results.sel(trial=~results.is_training)"
    if count == results.sizes["trial"]:
        remedy = "infer other trials, or another `window` of the session"
    if columns:
        reasons[
            f"{listed(guides)} guided the fit to {count:,} of these {counted(results.sizes['trial'], 'trial')}, so "
            f"the model recalls {_named(names, columns)} there, whatever the neurons do. Decode data that it never "
            f"saw: {remedy}. Or decode from a model without a guide."
        ] = columns
    return reasons


def _named(names: list[object], columns: list[int]) -> str:
    return listed(dict.fromkeys(name if isinstance(name := names[column], str) else "the target" for column in columns))


def _following(given: "DataArray", targets: "DataArray", lag: int) -> list[int]:
    """The columns that are `given` by name, or that their recent values predict in a cross-validated regression."""
    given = given.transpose("trial", "time", ...).fillna(0)
    rows = evenly_spread(given[..., 0].size, _MOST_COMPARED)
    now, *earlier = (
        given.shift(time=lag + bins, fill_value=0).values.reshape(-1, given.shape[2])[rows] for bins in _LAGS
    )
    change = given.diff("time").reindex_like(given, fill_value=0).shift(time=lag, fill_value=0)
    speed = abs(change.values.reshape(-1, given.shape[2])[rows])
    features = torch.from_numpy(np.column_stack([now, now**2, speed, *earlier])).double()
    values, columns = torch.from_numpy(targets.values.reshape(-1, targets.shape[2])[rows]).double(), []
    for column, name in enumerate(targets[targets.dims[-1]].values.tolist()):
        is_known = values[:, column].isfinite()
        # In a short recording, all the features together can overfit and miss what the present values show.
        choices = features[is_known, : now.shape[1]], features[is_known]
        is_predicted = any(_predicts(chosen, values[is_known, column]) for chosen in choices)
        if is_predicted or name in given[given.dims[2]].values.tolist():
            columns.append(column)
    return columns


def _predicts(features: Tensor, target: Tensor) -> bool:
    """Whether `features` (n, F) predict a part of `target` (n,) in consecutive blocks that are held out."""
    if len(target) < 4 * _LEAK_FOLDS or target.min() == target.max():
        return False
    decoder = Ridge(features, target.isfinite(), torch.arange(len(target)) * _LEAK_FOLDS // len(target))
    return r_squared(target.numpy(), decoder(target[:, None])[:, 0].numpy(), None) > _LEAKED


def _range(results: "Dataset", values: np.ndarray, targets: "DataArray", column: int) -> tuple[float, float] | None:
    """Of that `column` of `targets` if it is an angle, which a guide may have been declared to be."""
    name = targets[targets.dims[-1]].values.tolist()[column]
    turns = results.guide_turn.to_series() if "guide_turn" in results else {}
    if (turn := turns.get(name, math.nan)) > 0:
        return (-turn / 2, turn / 2) if (values < 0).any() else (0.0, turn)
    name = name if isinstance(name, str) else targets.name
    is_angle = "is_angle" in results.coords and results.is_angle.to_series().get(name, False)
    ends = angle_range(values, str(name), "angle" if is_angle else str(targets.attrs.get("units", "")))
    if ends is None and name not in getattr(results.get("behavior_name"), "values", ()):  # which `read` has judged
        ends = evident_range(list(targets.values[..., column]))
    if ends is None:
        warn_if_it_wraps(values, name or "The behaviour")
    return ends


def _targets(results: "Dataset", behavior: "str | Sequence[str] | DataArray | None") -> "DataArray":
    """(trial, time, k)."""
    import xarray

    if isinstance(behavior, xarray.DataArray):
        if not {"trial", "time"} <= set(behavior.dims) or behavior.ndim > 3:
            raise ValueError(f"behavior has the dimensions {behavior.dims}; it needs trial, time and at most one more.")
        if behavior.ndim == 2:
            behavior = behavior.expand_dims("behavior_name")
        return xarray.align(results.latents, behavior, join="left")[1].transpose("trial", "time", ...)
    if "behavior" not in results:
        raise ValueError("The recording has no behaviour; read it with `behavior`, or give decode a DataArray.")
    patterns = ["*"] if behavior is None else [behavior] if isinstance(behavior, str) else list(behavior)
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError("behavior must be names, or a DataArray such as xarray.DataArray(x, dims=('trial', 'time')).")
    return results.behavior.isel(behavior_name=match(patterns, results.behavior_name.values.tolist(), "behavior"))


def _lag_in_bins(lag: float, results: "Dataset") -> int:
    bins = lag / results.attrs["dt"]
    if not math.isfinite(bins) or abs(bins - round(bins)) > 1e-3:
        raise ValueError(f"lag is {lag:g} s; give a multiple of the bins' {results.attrs['dt']:g} s.")
    return round(bins)


def _folds_in_time(
    results: "Dataset", targets: "DataArray", usable: np.ndarray, folds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trials in their order of time, and the fold (trial, time) of each bin: a consecutive block of that order."""
    labels = {name: results[name].values.tolist() for name in label_names(results) if name != "is_training"}
    onsets = results.clock_offset.values if "clock_offset" in results.variables else []

    def profiles() -> np.ndarray:
        spread = targets.std(("trial", "time"))
        return ((targets - targets.mean("trial")) / spread.where(spread > 0)).values.reshape(len(usable), -1)

    ranks = np.array([own.rank for own in confirmed(chronology(len(usable), labels, onsets), profiles)])
    order, is_used = ranks.argsort(), usable.sum(1) > 0
    if is_used.sum() >= folds:
        earlier = (is_used[order].cumsum() - 1)[ranks]
        return order, np.broadcast_to((earlier * folds // is_used.sum())[:, None], usable.shape)
    return order, ((usable[order].cumsum().reshape(usable.shape) - 1) * folds // usable.sum())[ranks]


def _require_variation(values: Tensor, fold: np.ndarray, name: object) -> None:
    known = values.isfinite()
    if (count := len(set(fold[known.numpy()]))) < _LEAST_FOLDS:
        raise ValueError(f"The behaviour {name!r} has values in only {counted(count, 'fold')}; leave it out.")
    if values[known].min() == values[known].max():
        raise ValueError(f"The behaviour {name!r} is constant, so there is nothing to decode; leave it out.")
