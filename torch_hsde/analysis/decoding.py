"""Cross-validated decoding of behaviour and labels, with chance levels, and refused where the model was told them."""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import ceil, inf, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.random import default_rng
from numpy.typing import NDArray
from torch import Tensor, tensordot
from torch.linalg import eigh
from torch.nn.functional import one_hot

from torch_hsde._utils.parameters import check_choice, check_count, check_seed
from torch_hsde._utils.ridge import Solver
from torch_hsde.analysis.queries import (
    BAND,
    COUNT_UNITS,
    MISSING,
    Circle,
    check_results,
    column_names,
    evenly_spread,
    group_trials,
    inside_trials,
    is_declared_angle,
    label_names,
)
from torch_hsde.data.angles import angle_range, evident_range, r_squared, warn_if_it_wraps
from torch_hsde.data.chronology import chronology, confirmed
from torch_hsde.data.names import counted, listed, match
from torch_hsde.heads.guide import angle_of, encode
from torch_hsde.inference.kalman import with_intercept

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Decoder = Callable[[Tensor], Tensor]  # from the float64 targets (n, k) that are known, to predictions (N, k) of all

_LEAST_FOLDS = 3  # one to predict, one to choose the penalty on, and one to fit
_SHIFTS, _MOST_VALUES = 99, 2**23  # and the shifted values that are decoded at once


class _Unpacked(NamedTuple):
    score: float
    r2: "DataArray"
    predictions: "DataArray"
    fold: "DataArray"


class Decoding(_Unpacked):
    """Behaviour as predicted by decoders that never saw it. It is a tuple of the first four attributes.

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

    def __repr__(self) -> str:
        table = self.r2.to_series().to_frame().assign(**vars(self))
        return f"Decoding with a mean R2 of {self.score:.3f}\n{table.round(3)}"


def decode(
    results: "Dataset",
    behavior: "str | Sequence[str] | DataArray | None" = None,
    source: str = "rates",
    lag: float = 0.0,
    folds: int = 5,
    seed: int = 0,
    decoder: str = "ridge",
) -> "Decoding | Dataset":
    """Predicts each fold's behaviour, or its trials' label, with a decoder that is fitted to the other folds.

    An angle is decoded as its cosine and sine. It is one if its values, its name or its `units` show that.
    A behaviour that the model was told is refused: one that follows its inputs, or its guide in its training trials.

    A label, such as a choice, is decoded in each time bin by linear discriminant analysis, which weighs the classes
    equally. Its chance level comes from shuffles that keep its blocks whole and its slow changes in place.

    Args:
        results: from `infer`.
        behavior: names or glob patterns in `results.behavior`, by default all; a DataArray of your own, with
            the dimensions trial and time and at most one more; or the name of one label, which takes no `lag` or
            `decoder`.
        source: "rates", "latents", "drift" or "observed".
        lag: the seconds by which the behaviour follows the neural data, a whole number of bins.
        folds: consecutive blocks of trials, so that slow changes do not leak; with fewer trials than folds, of bins.
            Trials without a clock, sorted by a label at whose steps the data jump, are divided within its values.
        seed: of the shifts in time or the shuffles, from which come `chance` and `p_value`.
        decoder: "ridge" regression, with a cross-validated penalty; or "neighbors", the mean behaviour of the most
            similar bins, which suits place fields and other tuning that is not linear.

    Returns:
        For behaviour, a `Decoding`. For a label, a Dataset. Its `accuracy` (time,) is the mean over the classes of the
        share of their trials that are guessed right. `chance` is the accuracy that 5% of the shuffles exceed at any
        time, so it and `p_value` (time,) allow for testing every bin. `predictions` (trial, time) are positions in
        `classes`.

    Example:
        >>> decoded = analysis.decode(results, "speed", folds=4)
        >>> analysis.decode(results, "condition").accuracy.dims
        ('time',)
    """
    results = check_results(results)
    check_choice("source", source, "rates", "latents", "drift", "observed")
    check_choice("decoder", decoder, "ridge", "neighbors")
    if check_count("folds", folds) < _LEAST_FOLDS:
        raise ValueError(f"folds must be at least {_LEAST_FOLDS}, since the penalty is cross-validated too.")
    if isinstance(behavior, str) and behavior in {*label_names(results)} - {*results.indexes.get("behavior_name", ())}:
        if lag or decoder != "ridge":
            raise ValueError("A label is decoded in every bin by a linear discriminant; leave `lag` and `decoder` out.")
        return decode_label(results, behavior, source, folds, seed)
    steps = lag / results.dt
    if not abs(steps - np.round(steps)) <= 1e-3:
        raise ValueError(f"lag is {lag:g} s; give a multiple of the bins' {results.dt:g} s.")
    targets, lag_bins = _targets(results, behavior), round(steps)
    inputs = results[source].shift(time=lag_bins).values
    usable = np.isfinite(inputs).all(-1) & inside_trials(results)
    if not usable.any():
        raise ValueError(f"No bin has all of `{source}` at a lag of {lag:g} s; shorten the lag, or decode the rates.")
    if source != "observed" and (reasons := leaks(results, targets, hasattr(behavior, "dims"), lag_bins)):
        raise ValueError(" ".join(reasons))

    order, fold = _folds_in_time(results, targets, usable, folds)
    trials, bins = usable[order].nonzero()
    used = order[trials], bins
    rows, row_folds, truth = map(torch.from_numpy, (inputs[used], fold[used], targets.values[used].astype(float)))
    make_decoder = _ridge_decoder
    if decoder == "neighbors":
        make_decoder = _neighbors_decoder
        rows = _components(rows, results[source])
    # One shift at random in each hundredth of the session, after none at all.
    jitter = default_rng(check_seed(seed)).random(_SHIFTS)
    shifts = np.r_[0, np.arange(_SHIFTS) + 0.5 + jitter] / (_SHIFTS + 1)

    predictions, scores = targets.copy(data=np.full(targets.shape, nan)).rename("predictions"), []
    for column, name in enumerate(column_names(targets)):
        values = truth[:, column]
        known = values.isfinite()
        if (count := len(row_folds[known].unique())) < _LEAST_FOLDS:
            raise ValueError(f"The behaviour {name!r} has values in only {counted(count, 'fold')}; leave it out.")
        if len(values[known].unique()) == 1:
            raise ValueError(f"The behaviour {name!r} is constant, so there is nothing to decode; leave it out.")
        if not column or not known.equal(truth[:, column - 1].isfinite()):  # or the last one's decoder serves
            predict = make_decoder(rows, known, row_folds)
        ends = _circle(results, name, targets[..., column], values.numpy())
        predictions.values[*used, column], r2 = _decode_shifted(predict, values, ends, shifts)
        scores.append(r2)

    true, shifted = np.hsplit(np.array(scores), [1])
    blank = predictions.count(("trial", "time")).drop_attrs()
    fold_of_bins = results.event_probability.copy(data=np.where(usable, fold, nan)).drop_attrs(deep=False)
    decoding = Decoding(
        float(true.mean()), blank.copy(data=true[:, 0]).rename("r2"), predictions, fold_of_bins.rename("fold")
    )
    decoding.chance = blank.copy(data=np.quantile(shifted, 0.95, 1)).rename("chance")
    decoding.p_value = blank.copy(data=(1 + (shifted >= true).sum(1)) / len(shifts)).rename("p_value")
    return decoding


def _targets(results: "Dataset", behavior: "str | Sequence[str] | DataArray | None") -> "DataArray":
    """(trial, time, k)."""
    import xarray

    or_label = f"To decode a label, give its name alone; the labels are: {listed(label_names(results))}."
    if isinstance(behavior, xarray.DataArray):
        if not {"trial", "time"} <= set(behavior.dims) or behavior.ndim > 3:
            raise ValueError(
                f"behavior has the dimensions {behavior.dims}; it needs trial, time and at most one more. {or_label}"
            )
        if behavior.ndim == 2:
            behavior = behavior.expand_dims("behavior_name")
        return xarray.align(results.latents, behavior, join="left")[1].transpose("trial", "time", ...)
    if "behavior" not in results:
        raise ValueError(f"The recording has no behaviour; read it with `behavior`, or give a DataArray. {or_label}")
    patterns = ["*"] if behavior is None else [behavior] if isinstance(behavior, str) else list(behavior)
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError("behavior must be names, or a DataArray such as xarray.DataArray(x, dims=('trial', 'time')).")
    try:
        return results.behavior.isel(behavior_name=match(patterns, results.behavior_name.values.tolist(), "behavior"))
    except ValueError as error:
        raise ValueError(f"{error} {or_label}") from None


def _folds_in_time(results: "Dataset", targets: "DataArray", usable: NDArray, folds: int) -> tuple[NDArray, NDArray]:
    """The trials in their order of time, and the fold (trial, time) of each bin: a consecutive block of that order."""
    labels = {name: results[name].values.tolist() for name in label_names(results)}
    onsets = results.clock_offset.values if "clock_offset" in results else []

    def profiles() -> NDArray:
        spread = targets.std(("trial", "time"))
        return ((targets - targets.mean("trial")) / spread.where(spread > 0)).values.reshape(len(usable), -1)

    ranks = np.array([timing.rank for timing in confirmed(chronology(len(usable), labels, onsets), profiles)])
    order, is_used = ranks.argsort(), usable.max(1, keepdims=True)
    units = is_used if is_used.sum() >= folds else usable  # whole trials, or else bins
    earlier = units[order].cumsum().reshape(units.shape)[ranks] - 1
    return order, np.broadcast_to(earlier * folds // units.sum(), usable.shape)


def _circle(results: "Dataset", name: object, target: "DataArray", values: NDArray) -> Circle:
    """Of a `target` (trial, time) if it is an angle, which a guide may have been declared to be."""
    turn = results.guide_turn.to_series().get(name, 0) if "guide_turn" in results else 0
    if turn > 0:
        return (-turn / 2, turn / 2) if (values < 0).any() else (0, turn)
    name = name if isinstance(name, str) else target.name
    units = "angle" if is_declared_angle(results, name) else str(target.attrs.get("units", ""))
    ends = angle_range(values, str(name), units)
    if not ends and name not in results.indexes.get("behavior_name", ()):  # which `read` has judged
        ends = evident_range(list(target.values))
    if not ends:
        warn_if_it_wraps(values, name or "The behaviour")
    return ends


def _decode_shifted(predict: Decoder, values: Tensor, ends: Circle, shifts: NDArray) -> tuple[NDArray, list]:
    """The predictions (N,) of `values` (N,), and the R2 under each of the circular `shifts` of the known ones.

    Their linear trend stays in place. Shifted, it would get a jump, and lose to the true one where the gains change.
    """
    known = values.isfinite()
    columns = encode({"": ends}, values[known, None])
    time = torch.linspace(-1, 1, len(columns), dtype=torch.float64)[:, None]
    trend = time * (time.T @ columns) / (time.T @ time)

    def decoded(columns: Tensor) -> NDArray:
        return (angle_of(columns, ends) if ends else columns[:, 0]).numpy()

    scores = []
    for group in torch.tensor(shifts * len(columns)).split(ceil(_MOST_VALUES / columns.numel())):
        shifted = [trend + (columns - trend).roll(round(steps), 0) for steps in group.tolist()]
        for truth, predicted in zip(shifted, predict(torch.cat(shifted, 1)).chunk(len(group), 1), strict=True):
            scores.append(r_squared(decoded(truth), decoded(predicted[known]), ends))
    return decoded(predict(columns)), scores


# Each decoder takes the `inputs` (N, F), the rows (N,) whose targets are `known`, and the rows' `fold` (N,), which
# never falls. It does its work on the inputs once, so that a hundred shifted targets cost little.

_PENALTIES = np.logspace(-6, 2, 9)  # for each bin, on inputs of unit variance
_COMPONENTS, _MOST_EXAMPLES = 32, 20_000  # in which neighbours are sought, and among which


def _ridge_decoder(inputs: Tensor, known: Tensor, fold: Tensor) -> Decoder:
    """Each fold's penalty is the one that does best among the other folds."""
    folds = [fold == number for number in fold.unique()]
    # Scaled within some folds, a cell that is almost silent in those would swamp the prediction of another.
    scale, center = map(Tensor.double, torch.std_mean(inputs, 0))
    designs = [with_intercept((inputs[rows] - center) / scale.where(scale > 0, 1.0)) for rows in folds]

    grams = torch.stack([design.T * known[folds[index]] @ design for index, design in enumerate(designs)])
    indices, solvers = range(len(folds)), dict[tuple, tuple]()
    for held_out in *combinations(indices, 1), *combinations(indices, 2):
        others = [index for index in indices if index not in held_out]
        gram = grams[others].sum(0)
        solvers[held_out] = Solver(gram, list(_PENALTIES * gram[0, 0].item()), scaled=False), others

    def predict(targets: Tensor) -> Tensor:
        mean = targets.mean(0)
        centered = targets.new_zeros(len(known), len(mean))
        centered[known] = targets - mean
        products = torch.stack([design.T @ centered[folds[index]] for index, design in enumerate(designs)])

        def weights_without(*held_out: int) -> Tensor:
            solver, others = solvers[held_out]
            return solver.weights(products[others].sum(0))

        errors = targets.new_zeros(len(folds), len(_PENALTIES), len(mean))  # up to the targets' own squares
        for pair in combinations(indices, 2):
            weights = weights_without(*pair)
            for outer, inner in pair, pair[::-1]:
                errors[outer] += (weights * (grams[inner] @ weights - 2 * products[inner])).sum(1)
        best = [weights_without(index)[error.argmin(0), :, range(len(mean))].T for index, error in enumerate(errors)]
        return mean + torch.cat(list(map(torch.matmul, designs, best)))

    return predict


def _neighbors_decoder(inputs: Tensor, known: Tensor, fold: Tensor) -> Decoder:
    """The mean of the `sqrt(n) / 3` nearest among n bins of the other folds."""
    from sklearn.neighbors import NearestNeighbors  # slow to load

    graphs = []
    for number in fold.unique():
        examples = np.flatnonzero(fold[known] != number)
        examples = examples[evenly_spread(len(examples), _MOST_EXAMPLES)]
        count = ceil(len(examples) ** 0.5 / 3)
        search = NearestNeighbors(n_neighbors=count).fit(inputs[known][examples])
        graphs.append((search.kneighbors_graph(inputs[fold == number]) / count, examples))
    return lambda targets: torch.tensor(np.vstack([graph @ targets.numpy()[examples] for graph, examples in graphs]))


def _components(rows: Tensor, series: "DataArray") -> Tensor:
    """(N, at most `_COMPONENTS`) from `rows` (N, F) of `series`. Roots of counts have the same noise at every rate."""
    if series.attrs.get("units") == COUNT_UNITS:
        rows = rows.relu().sqrt()
    elif "channel" in series.dims:
        rows = rows / rows.std(0).clamp(min=1e-30)
    rows = rows - rows.mean(0)
    sample = rows[evenly_spread(len(rows), _MOST_EXAMPLES)].double()
    return rows @ eigh(sample.T @ sample).eigenvectors[:, -_COMPONENTS:].to(rows)


# A label of each trial.

_LEAST_TRIALS, _RUNS_A_CLASS = 4, 3  # of a class; and among the runs that change places
_LEAST_KEPT = 0.8  # of the trials that have a value
_FIFTH_BEST = -5  # of the 99 shuffles; an accuracy above it has a p of 0.05 or less


def decode_label(results: "Dataset", label: str, source: str, folds: int = 5, seed: int = 0) -> "Dataset":
    """See `decode`. Trials without a value are left out, and so are classes with very few."""
    known = [group for group in group_trials(results, label) if group.name != MISSING]
    groups = [group for group in known if len(group.trials) >= _LEAST_TRIALS]
    kept, total = (sum(len(group.trials) for group in some) for some in (groups, known))
    if len(groups) < 2 or kept < _LEAST_KEPT * total:  # as where a few reaction times are equal by chance
        raise ValueError(
            f"The label {label!r} needs two or more values that each mark {_LEAST_TRIALS} trials or more, and few "
            "trials with rarer ones. Divide a number into classes first, as in "
            "results.assign_coords(is_slow=results.rt > results.rt.median())."
        )
    classes = np.full(len(results.trial), -1)
    for number, group in enumerate(groups):
        classes[group.trials] = number
    series = results[source]
    usable = np.isfinite(series.values).any(2) & (classes >= 0)[:, None]
    if not usable.any():
        raise ValueError(f"The trials that have the label {label!r} have no data in `{source}`.")
    order, fold = _folds_in_time(results, series, usable.any(1, keepdims=True), folds)
    order = order[usable[order].any(1)]
    members = one_hot(torch.tensor(_shuffled(classes[order], seed))).double()

    def classified(series: "DataArray") -> tuple[NDArray, NDArray, NDArray]:
        """The guesses (trial, time), their accuracy (time,), and the rising best accuracies (shuffles,) of chance."""
        filled = torch.tensor(series.fillna(series.mean(("trial", "time"))).fillna(0).values)
        features = _components(filled.flatten(0, 1), series).double().unflatten(0, usable.shape)
        guesses, accuracy = np.full(usable.shape, nan), np.full((usable.shape[1], 1 + 2 * _SHIFTS), nan)
        for step, is_present in enumerate(usable[order].T):
            trials = order[is_present]
            if 2 * len(trials) >= len(order) and len({*classes[trials]}) == len(groups):
                guesses[trials, step], accuracy[step] = _discriminate(
                    features[trials, step], members[is_present], fold[trials, 0]
                )
        best = np.fmax.reduce(accuracy[:, 1:]).reshape(2, -1)
        return guesses, accuracy[:, 0], np.sort(best).max(0)  # the stricter of the two kinds of shuffle

    is_told = np.any(results.get("is_training"))
    if source != "observed" and "inputs" in results:
        _, accuracy, by_chance = classified(results.inputs.cumsum("time"))  # the response to a brief cue may last
        is_told |= (accuracy > by_chance[_FIFTH_BEST]).any()
    if source != "observed" and is_told:
        raise ValueError(
            f"The model's inputs, or its guide in its training trials, can give {label} away, whatever the neurons do. "
            "Decode from source='observed', from a model without them, or, with a guide, "
            "results.sel(trial=~results.is_training)."
        )
    guesses, accuracy, by_chance = classified(series)
    p_value = (1 + (by_chance >= accuracy[:, None]).sum(1)) / (1 + _SHIFTS) + 0 * accuracy
    return (
        results[["trial", "time"]]
        .reset_coords(drop=True)
        .assign(
            accuracy=("time", accuracy),
            chance=by_chance[_FIFTH_BEST],
            p_value=("time", p_value),
            predictions=(("trial", "time"), guesses),
            classes=[group.name for group in groups],
        )
    )


def _shuffled(classes: NDArray, seed: int) -> NDArray:
    """(n, 1 + 2 shuffles): the `classes` (n,) of trials in their order of time, and two kinds of shuffle.

    Shuffling single trials would find "nonsense correlations" between a label that comes in blocks and anything that
    changes slowly. So whole runs of one class change places, and only with runs nearby, which keeps a slow change in
    how often each class occurs. That blurs blocks that only favour a class, so the second kind also shifts the first
    through the session. A shift alone would leave a label that goes round in a fixed order as it is.
    """
    runs, random = np.cumsum(np.diff(classes, prepend=0) != 0), default_rng(check_seed(seed))
    places = runs[:, None] // (_RUNS_A_CLASS * (classes.max() + 1)) + random.random((len(runs) + 1, _SHIFTS))[runs]
    nearby = classes[places.argsort(0)]
    return np.c_[classes, nearby, *(np.roll(shuffle, random.integers(len(runs))) for shuffle in nearby.T)]


def _discriminate(features: Tensor, members: Tensor, fold: NDArray) -> tuple[Tensor, Tensor]:
    """Gives each held-out trial the class of the nearest mean, once the other folds' `features` (n, F) are whitened.

    `members` (n, S, K) is 1 for the class of each trial, in each of S labellings.

    Returns:
        The guesses (n,) for the first labelling, and the balanced accuracy (S,) for each.
    """
    guesses = members.argmax(2)
    for is_known in fold != np.unique(fold)[:, None]:
        centered = features - features[is_known].mean(0)
        known = centered[is_known]
        means = tensordot(known.T, members[is_known], 1) / members[is_known].sum(0)
        prior = known.square().sum(1).mean() + 1e-20  # worth F trials, so that a few trials' covariance has an inverse
        weights = tensordot((known.T @ known + prior * torch.eye(len(means))).inverse(), means, 1)
        nearness = tensordot(centered[~is_known], weights, 1) - (means * weights).sum(0) / 2
        guesses[~is_known] = nearness.nan_to_num(-inf).argmax(2)  # NaN for a class that the other folds lack
    hits = members * members.gather(2, guesses[..., None])
    return guesses[:, 0], (hits.sum(0) / members.sum(0)).nanmean(1)


def score_guide(results: "Dataset") -> dict[str, tuple[float, float]]:
    """For each guide that was measured, the R2 of its prediction and the share of its values in the 95% bands.

    They are of the trials that the fit never saw, so without any there are none.
    """
    if "guide_name" not in results or "behavior" not in results:
        return {}
    scores = {}
    unseen = results[["behavior", "predicted_behavior", "predicted_behavior_std"]].isel(trial=~results.is_training)
    for name, turn in results.guide_turn.to_series().items():
        if name not in results.behavior_name:
            continue
        guide = unseen.sel(guide_name=name, behavior_name=name)
        truth, predicted = guide.behavior.values, guide.predicted_behavior.values
        known = np.isfinite(truth)
        if len(np.unique(truth[known])) > 1:
            miss = (predicted - truth + turn / 2) % turn - turn / 2 if turn > 0 else predicted - truth
            is_covered = abs(miss) <= BAND * guide.predicted_behavior_std.values
            scores[name] = r_squared(truth, predicted, (0, turn) if turn > 0 else None), is_covered[known].mean()
    return scores


_LAGS = 0, 2, 4, 8, 16  # bins, of what the model was told, that a target is compared with
_LEAK_FOLDS, _MOST_COMPARED = 5, 20_000  # and bins
_LEAKED = 0.1  # the R2 by which a target follows it


def leaks(results: "Dataset", targets: "DataArray", is_computed: bool = False, lag: int = 0) -> dict[str, list[int]]:
    """The columns of `targets` (trial, time, k) that the model was told, by the reason to refuse them.

    A target that `is_computed` by the user may be any function of a guide.
    """
    names, reasons = np.array([name if isinstance(name, str) else "the target" for name in column_names(targets)]), {}
    if "inputs" in results and (columns := _following(results.inputs, targets, lag)):
        reasons[
            f"The model's inputs predict {listed(dict.fromkeys(names[columns]))}, so its latents and rates do too, "
            "whatever the neurons do. Decode from a model that was fitted without those inputs, or from "
            "source='observed'."
        ] = columns
    if not np.any(results.get("is_training")):
        return reasons

    guides, columns = results.guide_name.values, list(range(len(names)))
    if not is_computed and set(guides) <= set(results.behavior_name.values):
        columns = _following(results.behavior.sel(behavior_name=guides), targets, lag)
    remedy, count = "results.sel(trial=~results.is_training)", int(results.is_training.sum())
    if results.is_training.all():
        remedy = "infer other trials, or another `window` of the session"
    if columns:
        reasons[
            f"{listed(guides)} guided the fit to {count:,} of these {counted(len(results.trial), 'trial')}, so the "
            f"model recalls {listed(dict.fromkeys(names[columns]))} there, whatever the neurons do. Decode data that "
            f"it never saw: {remedy}. Or decode from a model without a guide."
        ] = columns
    return reasons


def _following(given: "DataArray", targets: "DataArray", lag: int) -> list[int]:
    """The columns that are `given` by name, or that their recent values predict in a cross-validated regression."""
    rows = evenly_spread(given[..., 0].size, _MOST_COMPARED)

    def sampled(series: "DataArray") -> Tensor:
        return torch.tensor(np.concatenate(series.values)[rows]).double()

    now, *earlier = (sampled(given.shift(time=lag + bins)).nan_to_num() for bins in _LAGS)
    speed = abs(now - sampled(given.shift(time=lag + 1))).nan_to_num()
    features = torch.cat([now, now**2, speed, *earlier], 1)
    # In a short recording, all the features together can overfit and miss what the present values show.
    return [
        column
        for column, target in enumerate(sampled(targets).T)
        if column_names(targets)[column] in column_names(given) or _predicts(now, target) or _predicts(features, target)
    ]


def _predicts(features: Tensor, target: Tensor) -> bool:
    """Whether `features` (n, F) predict a part of what is known of `target` (n,), in blocks that are held out."""
    known = target.isfinite()
    features, target = features[known], target[known]
    if len(target) < 4 * _LEAK_FOLDS or len(target.unique()) == 1:
        return False
    predict = _ridge_decoder(features, known[known], torch.arange(len(target)) * _LEAK_FOLDS // len(target))
    return r_squared(target.numpy(), predict(target[:, None])[:, 0].numpy(), None) > _LEAKED
