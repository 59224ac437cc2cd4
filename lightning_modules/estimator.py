"""The model as a scikit-learn estimator."""

from collections.abc import Sequence
from importlib import import_module
from inspect import signature
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from lightning_modules.fitting import fit
from lightning_modules.options import takes_options
from torch_hsde._utils.parameters import check_choice
from torch_hsde.analysis.cosmoothing import co_smooth
from torch_hsde.analysis.posteriors import posteriors_in_groups
from torch_hsde.analysis.results import as_recording
from torch_hsde.data import Recording, read
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.files import is_data_frame, library_of
from torch_hsde.data.inputs import inputs_for
from torch_hsde.data.names import are_unnamed, listed, numbered
from torch_hsde.data.recording import joined
from torch_hsde.data.trials import channel_names_of

_OF_THE_RUN = ("val_fraction", "stop_when_converged", "held_out_score", "progress", "ckpt_path")


class HSDEEstimator(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A sample is a trial. The arguments are those of `fit`.

    `X` is an array (trials, time, channels), a list of (time, channels) arrays of any lengths, a `Recording`, or
    one list of neo's spike trains for each trial, which are counted in bins of `dt` seconds. `inputs` are names, so
    they need a `Recording`.

    In a pipeline over the bins of one recording, a (time, channels) array gives a (time, latents) array. That holds
    once `fit` has had a `y` for each bin, or `set_output` has been called, or scikit-learn's `transform_output` is
    set to a table. A pipeline without `y` needs `.set_output(transform="default")`.

    A DataFrame's columns are matched by name, in any order. Other names than those of the fit are refused.

    Attributes:
        model_: the fitted `HSDE`.

    Example:
        >>> HSDEEstimator(dt=0.02, latent_dim=2).fit_transform(spikes.numpy()).shape
        (8, 30, 2)
    """

    batch_size: int | None

    @takes_options(_OF_THE_RUN, of_trainer=False)
    def __init__(
        self,
        dt: float | None = None,
        latent_dim: int | None = None,
        head: object = None,
        seed: int = 0,
        **options: object,
    ) -> None:
        defaults = {name: parameter.default for name, parameter in signature(HSDEEstimator).parameters.items()}
        self.__dict__.update(defaults | options, latent_dim=latent_dim, head=head)
        self.dt, self.seed = dt, seed

    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Fits a new model to the trials `X`; only the length of `y` matters."""
        self._has_bins = getattr(X, "ndim", None) == 2 and y is not None and np.shape(y)[:1] == X.shape[:1]
        self.model_ = fit(_understood(X, self.dt), held_out_score=False, **self.get_params(deep=False))
        return self

    @property
    def n_features_in_(self) -> int:
        """The number of channels in the fit."""
        return self.model_.num_channels

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The channels' names, if the data of the fit had any that are not numbers."""
        names = self.model_.channel_names or []
        if are_unnamed(names) or all(name.isdecimal() for name in names):
            raise AttributeError("feature_names_in_ is defined only after a fit to channels with names.")
        return np.array(names, object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Makes a (time, channels) `X` give one table (time, latents): "default" for an array, "pandas" or "polars"."""
        if transform is not None:
            check_choice("transform", transform, "default", "pandas", "polars")
            self._sklearn_output_config = {"transform": transform}  # which `clone` keeps
        return self

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """The latents' names, from "latent_0" on. Any `input_features` must be those of the fit."""
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # for scikit-learn's checks of both
        return np.array(numbered("latent", self.model_.latent_dim), object)

    def transform(self, X: object) -> Any:
        """The latents: (trials, time, D) for an array of three dimensions, and otherwise a list of (time, D).

        For one (time, channels) array, see above.
        """
        data, latents = self._batch(X), {}
        for indices, posterior in posteriors_in_groups(self.model_, data, self.seed, self.batch_size):
            for index, mean in zip(indices, posterior.mean.cpu().numpy(), strict=True):
                latents[index] = mean[: len(data.trials[index])].copy()
        ordered = [latents[index] for index in sorted(latents)]
        kind, usual = getattr(self, "_sklearn_output_config", {}).get("transform"), get_config()["transform_output"]
        wants_table = kind or usual != "default" or getattr(self, "_has_bins", False)
        if getattr(X, "ndim", None) == 2 and len(ordered) == 1 and wants_table:
            return self._table(ordered[0], X, kind or usual)
        if kind not in (None, "default"):
            raise ValueError(
                f"A {kind} table holds one recording; give X as (time, channels), or set_output 'default'."
            )
        return np.stack(ordered) if getattr(X, "ndim", None) == 3 else ordered

    def _table(self, latents: np.ndarray, X: Any, kind: str) -> Any:
        if kind == "default":
            return latents
        rows = {"index": X.index} if kind == "pandas" and is_data_frame(X) else {}
        return import_module(kind).DataFrame(dict(zip(self.get_feature_names_out(), latents.T, strict=True)), **rows)

    def score(self, X: object, y: object = None) -> float:
        """How well each channel is predicted from the others: bits per spike or per event, and otherwise R2."""
        return co_smooth(self.model_, self._batch(X), self.seed).overall()[0]

    def _batch(self, X: object) -> TrialBatch:
        check_is_fitted(self)
        data = _understood(X, self.model_.dt)
        table = data[0] if isinstance(data, list | tuple) and data else data
        names = channel_names_of(table) if hasattr(table, "columns") else None
        others = set(names or ()) ^ set(getattr(self, "feature_names_in_", names or ()))
        if others and not are_unnamed(names):
            raise ValueError(
                f"The feature names should match those that were passed during fit, but only one has "
                f"{listed(sorted(others), 4)}; give the same columns, with NaN for a missing channel."
            )
        recording = as_recording(data, self.model_)
        source = recording if isinstance(data, Recording) else recording.trials
        inputs = inputs_for(self.model_.input_names, source)
        return TrialBatch(recording.trials, inputs=inputs, timing=timing_of(recording))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array, tags.input_tags.allow_nan = False, True, True
        return tags


def _understood(X: Any, dt: float | None) -> Any:
    """`X` in a form that `fit` takes."""
    is_list = isinstance(X, list | tuple) or getattr(X, "dtype", None) == np.dtype(object)
    if not is_list or not len(X):
        return X
    first = X[0]
    if isinstance(first, Recording):  # scikit-learn picks a Recording's trials one by one
        if any(recording.dt != first.dt for recording in X):
            raise ValueError("The recordings differ in their bins; read them all with one `bin_size`.")
        return joined(list(X))
    if "neo" not in map(library_of, [first, *first[:1]] if isinstance(first, list | tuple | np.ndarray) else [first]):
        return X
    if dt is None:
        raise ValueError("dt is missing; give the seconds in one bin of the spike trains, such as dt=0.02.")
    recording = read(list(X), bin_size=dt, verbose=False)
    if len(recording) != len(X):
        raise ValueError(
            f"The {len(X)} samples gave {len(recording)} trials; give one list of spike trains for each trial, and "
            "leave out trials shorter than dt."
        )
    return recording
