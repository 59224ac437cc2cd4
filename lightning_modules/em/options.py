"""The model's options, declared once for `fit`, `fit_sessions`, `adapt`, the estimator and the command."""

import copy
import functools
import inspect
import math
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self, TypeVar

from lightning import Trainer

from torch_hsde import HSDE, Head, Likelihood, LikelihoodHead, Marks, Waits
from torch_hsde._utils.parameters import check_choice, check_positive
from torch_hsde.data import Recording
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.inputs import label_span
from torch_hsde.data.kinds import warn_if_fluorescence
from torch_hsde.heads.groups import counts_spikes, has_given_loadings, head_options, likelihood_of
from torch_hsde.heads.guide import Ranges
from torch_hsde.heads.presets import HEADS
from torch_hsde.inference.engine import Engine
from torch_hsde.process.response import usual_span
from torch_hsde.saving.package import KEY, TRAINING_KEY, read_file

DEFAULT_LATENT_DIM, DEFAULT_MANIFOLD, DEFAULT_DYNAMICS = 8, "curved", "nonlinear"
OF_HEADS = ("head", "manifold", "noise", "link")
_OF_PROCESS = ("dynamics", "engine", "waits", "marks", "sigma_x", "sigma_y")
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass
class ModelOptions:
    """The model.

    Args:
        latent_dim: By default 8, or the number of channels if that is less.
        head: "poisson", "negative_binomial", "events" (deconvolved calcium) or "gaussian"; by default as suits the
            data. In Python also a Likelihood or a Head, of which a copy is fitted.
        manifold: "curved" (the default) lets each channel be any smooth function of the latents, and stays flat where
            the data are. "flat" fits faster.
        dynamics: "nonlinear" (the default) lets the latents also go on as they did in training, where that predicts
            better. "linear" is the SDE alone, and the default for a head whose loadings are given.
        inputs: What drives the latents: names of series, of event columns of the trials, or of labels. In Python also
            one (time, k) array for each trial.
        input_span: The seconds for which an input acts. By default 1, or 16 bins, or with a label the rest of the
            trial, whichever is longest.
        guide: Behaviour that shapes the latents in training, and is then predicted from the channels alone: names or
            patterns. In Python also one (time, k) array for each trial, or {name: (0, 360)} to declare an angle.
        noise: The Gaussian head's: "isotropic", "diagonal" (the default) or "full".
        link: Of a head for counts: "softplus" (the default) or "exp".
        engine: The particle filter. By default a RaoBlackwellFilter.
        waits: The waiting times between inducing points.
        marks: The drifts at the inducing points.
        sigma_x: The bridges' noise: "learned" (the default), "shared", or fixed standard deviations.
        sigma_y: The latents' noise, likewise.
    """

    latent_dim: int | None = None
    head: Any = None
    manifold: str | None = None
    dynamics: str | None = None
    inputs: Any = None
    input_span: float | None = None
    noise: str | None = None
    link: str | None = None
    engine: Engine | None = None
    waits: Waits | None = None
    marks: Marks | str | None = None
    sigma_x: Any = None
    sigma_y: Any = None
    guide: Any = None

    def __post_init__(self) -> None:
        for name in (*OF_HEADS, "dynamics", "sigma_x", "sigma_y"):
            if isinstance(value := getattr(self, name), str):
                setattr(self, name, value.lower())

    @classmethod
    def take(cls, options: dict[str, Any], **others: Any) -> Self:
        """Removes the model's from a function's keyword `options`, which leaves the Trainer's."""
        return cls(**{name: options.pop(name) for name in NAMES if name in options}, **others)

    def resuming(self, checkpoint: str | os.PathLike[str] | None) -> Self:
        """With the manifold, the dynamics and the kind of head of a `checkpoint`'s model, where those are not given."""
        if checkpoint is None or not Path(checkpoint).expanduser().is_file():
            return self
        contents = read_file(checkpoint)
        head, dynamics = contents[KEY]["head"], contents[KEY]["settings"].get("dynamics", "linear")
        saved = {"dynamics": dynamics}
        if head["kind"] in (*HEADS, "likelihood") and not isinstance(self.head, Head):
            saved["manifold"] = head["settings"].get("manifold", "flat")
        if head["kind"] in HEADS and "days" not in contents.get(TRAINING_KEY, {}):
            saved["head"] = head["kind"]
        return replace(self, **{name: getattr(self, name) or value for name, value in saved.items()})

    def make_head(self, train: TrialBatch, suited: str, dt: float) -> Head:
        """A new head for those trials, which the head of the name `suited` would suit."""
        suited = "gaussian" if self.noise and suited == "events" else suited  # whose option that is
        head, channels = self.head or suited, train.trials[0].shape[1]
        given = {name: value for name in OF_HEADS[1:] if (value := getattr(self, name)) is not None}
        if isinstance(head, Head):
            self.require_same_head(head)
            return copy.deepcopy(head)
        if isinstance(head, type):
            raise TypeError(f"head is the class {head.__name__}; give an instance, as in head={head.__name__}(...).")
        if isinstance(head, list | tuple):
            raise TypeError("head is a list; for groups of channels give head=GroupedHead([...]).")
        if isinstance(head, Likelihood):
            build: Any = functools.partial(LikelihoodHead, head)
        else:
            check_choice("head", head, *HEADS)
            build = HEADS[head]
        if not self.head and head == "gaussian":
            warn_if_fluorescence(train.trials, dt)
        for name in given.keys() - inspect.signature(build).parameters.keys():
            heads = "the Gaussian head" if name == "noise" else "the Poisson head and the negative-binomial one"
            raise ValueError(f"{name} applies to {heads} only; leave it out, or choose such a head.")
        latent_dim = min(DEFAULT_LATENT_DIM, channels) if self.latent_dim is None else self.latent_dim
        return build(channels, latent_dim, **{"manifold": DEFAULT_MANIFOLD} | given)

    def require_same_head(self, head: Head) -> None:
        """Refuses options that contradict those with which `head` was built."""
        for name, value in (head_options(head) | {"latent_dim": head.latent_dim}).items():
            if name != "head" and (own := getattr(self, name)) not in (None, value):
                raise ValueError(
                    f"{name} is an option of the head: it is {own} here, but the head has {value}. Leave it out, "
                    "or give it where the head is built."
                )

    def for_day(self, number: int, suited: str, like: Head | None, is_mixed: bool) -> Self:
        """Those of one day's head. What is not given follows a fitted head `like`, as far as that suits the data.

        If the days are mixed, of counts and of signals, each takes only the options of its own kind.
        """
        head = self.head[number] if isinstance(self.head, list | tuple) else self.head
        known = head_options(like) if like else {}
        if like and not head and not known["head"]:
            head = likelihood_of(like) or like
        elif like and not head and counts_spikes(like) == (suited == "poisson"):
            head = known["head"]
        if isinstance(head, Head):
            return replace(self, head=head)
        own = {"gaussian": "noise", "poisson": "link", "negative_binomial": "link"}.get(head or suited, "")
        options: Any = {name: getattr(self, name) or known.get(name) for name in ("manifold", own) if name}
        return replace(self, head=head, **(dict.fromkeys(("noise", "link")) if is_mixed else {}) | options)

    def make_model(self, head: Head, dt: float, inputs: dict[str, Any], guide: Ranges | None = None) -> HSDE:
        """One that is not yet initialised. `inputs` are from `input_options`."""
        given = {name: value for name in _OF_PROCESS if (value := getattr(self, name)) is not None}
        # Whoever knows the loadings wants the latents themselves, which replay can blur even where it predicts better.
        given.setdefault("dynamics", "linear" if has_given_loadings(head) else DEFAULT_DYNAMICS)
        model = HSDE(head, dt, **given, **inputs, guide=guide)
        if model.guide is not None and (columns := model.guide.num_channels) > head.latent_dim:
            warnings.warn(
                f"The guide has {columns} columns (two for an angle), so it may take all of the {head.latent_dim} "
                "latents and still not fit in them. Raise `latent_dim`, or guide with fewer behaviours.",
                stacklevel=4,
            )
        return model


NAMES = [option.name for option in fields(ModelOptions)]


def takes_model_options(*names: str, of_trainer: bool = True) -> Callable[[_Function], _Function]:
    """Shows the model's options, or those `names`, in the signature and the docstring of a function of `**options`.

    Any other keyword is refused, unless the function also takes those `of_trainer`.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        added = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for name, parameter in inspect.signature(ModelOptions).parameters.items()
            if name in (names or NAMES) and name not in signature.parameters
        ]
        known = {part.name for part in (*own, *added)} | set(
            inspect.signature(Trainer).parameters if of_trainer else ()
        )

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            for name in kwargs.keys() - known:
                owner = function.__qualname__.removesuffix(".__init__")
                hint = "".join(f" Did you mean {meant!r}?" for meant in get_close_matches(name, known, 1, 0.7))
                raise TypeError(f"{owner}() got an unexpected keyword argument {name!r}.{hint}")
            return function(*args, **kwargs)

        checked.__signature__ = signature.replace(  # type: ignore[attr-defined]
            parameters=[*own, *added, *[rest.replace(name="trainer_options")] * of_trainer]
        )
        entries = re.findall(r"^ +(\w+): (.*\n(?: +(?!\w+: |$)\S.*\n)*)", ModelOptions.__doc__ or "", re.MULTILINE)
        text = function.__doc__ or ""
        if place := re.search(r"^( +)trainer_options: ", text, re.MULTILINE):
            lacking = [
                f"{place[1]}{name}: {meaning}"
                for name, meaning in entries
                if name in known and f" {name}: " not in text
            ]
            checked.__doc__ = text[: place.start()] + "".join(lacking) + text[place.start() :]
        return checked

    return decorate


def are_recordings(data: Any) -> bool:
    return isinstance(data, list | tuple) and any(isinstance(item, Recording) for item in data)


def step_of(trials: Any, dt: float | None) -> float:
    if not isinstance(trials, Recording):
        if dt is None and are_recordings(trials):
            raise ValueError(
                "These are several recordings. Use fit_sessions for days that have channels of their own, or give dt "
                "to pool the trials of the same channels."
            )
        if dt is None:
            raise ValueError("dt is missing; give the seconds in one bin, such as dt=0.02.")
        return check_positive("dt", dt)
    if dt is not None and not math.isclose(check_positive("dt", dt), trials.dt, rel_tol=1e-4):
        raise ValueError(
            f"dt is {dt:g} s, but the recording has bins of {trials.dt:g} s; leave dt out, or read the "
            f"data with bin_size={dt:g}."
        )
    return trials.dt


def input_options(data: Any, names: list[str] | None, span: float | None) -> dict[str, Any]:
    """`HSDE`'s options for the inputs of `data` that have these `names`. A label acts until the trials end."""
    if span is None and names and isinstance(data, Recording):
        span = max(usual_span(data.dt), label_span(data, names))
    return {"inputs": names, "input_span": span}
