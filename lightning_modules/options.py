"""The options of a model and of its fit, declared once for every way to fit; and the models that they give."""

import copy
import functools
import inspect
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from lightning import Trainer

from lightning_modules.days import Days
from torch_hsde import HSDE, Head, Likelihood, LikelihoodHead, Marks, Waits
from torch_hsde._utils.parameters import check_choice
from torch_hsde._utils.warning import warn
from torch_hsde.data.day import Day
from torch_hsde.data.inputs import label_span
from torch_hsde.data.kinds import warn_if_fluorescence
from torch_hsde.data.names import counted
from torch_hsde.heads.groups import all_have_loadings, counts_spikes, has_given_loadings, head_options, likelihood_of
from torch_hsde.heads.presets import HEADS
from torch_hsde.inference.engine import Engine
from torch_hsde.inference.gains import Gains
from torch_hsde.process.response import usual_span
from torch_hsde.saving.migrations import PLAIN_MODEL
from torch_hsde.saving.package import KEY, read_file
from torch_hsde.schedules import MAX_EPOCHS

DEFAULT_LATENT_DIM = 8
DEFAULT_MODEL = {"manifold": "curved", "dynamics": "nonlinear", "gains": "slow"}
OF_HEADS = ("head", "manifold", "noise", "link")
_OF_PROCESS = ("dynamics", "gains", "engine", "waits", "marks", "sigma_x", "sigma_y")
_OF_TRAINER = inspect.signature(Trainer).parameters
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
        gains: "slow" (the default) lets each channel's gain or offset change over the session, and the noise of
            continuous channels last. "fixed" allows neither, and is the default for a head whose loadings are given.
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
    inputs: object = None
    input_span: float | None = None
    noise: str | None = None
    link: str | None = None
    engine: Engine | None = None
    waits: Waits | None = None
    marks: Marks | str | None = None
    sigma_x: object = None
    sigma_y: object = None
    guide: object = None
    gains: str | None = None

    def __post_init__(self) -> None:
        for name in (*OF_HEADS, "dynamics", "gains", "sigma_x", "sigma_y"):
            if isinstance(value := getattr(self, name), str):
                setattr(self, name, value.lower())

    def resuming(self, checkpoint: str | None, has_days: bool) -> Self:
        """With the manifold, dynamics, gains and kind of head of a `checkpoint`'s model, where those are not given.

        If it `has_days`, their heads may differ in kind, so the first one's says nothing.
        """
        if not (checkpoint and os.path.isfile(checkpoint)):
            return self
        package = read_file(checkpoint)[KEY]
        head, saved = package["head"], {name: package["settings"][name] for name in ("dynamics", "gains")}
        if head["kind"] in (*HEADS, "likelihood") and not isinstance(self.head, Head):
            saved["manifold"] = head["settings"].get("manifold", "flat")
        if head["kind"] in HEADS and not has_days:
            saved["head"] = head["kind"]
        return replace(self, **{name: getattr(self, name) or value for name, value in saved.items()})

    def make_head(self, day: Day, dt: float) -> Head:
        """A new head for the training trials of that `day`."""
        # Only the Gaussian head has that option.
        suited = "gaussian" if self.noise and day.suited_head == "events" else day.suited_head
        head, channels = self.head or suited, day.train.num_channels
        given = self._given(OF_HEADS[1:])
        if isinstance(head, Head):
            self.require_same_head(head)
            return copy.deepcopy(head)
        if isinstance(head, type):
            raise TypeError(f"head is the class {head.__name__}; give an instance, as in head={head.__name__}(...).")
        if isinstance(head, list | tuple):
            raise TypeError("head is a list; for groups of channels give head=GroupedHead([...]).")
        if isinstance(head, Likelihood):
            build: Callable[..., Head] = functools.partial(LikelihoodHead, head)
        else:
            check_choice("head", head, *HEADS)
            build = HEADS[head]
        if not self.head and head == "gaussian":
            warn_if_fluorescence(day.train.trials, dt)
        for name in given.keys() - inspect.signature(build).parameters.keys():
            heads = "the Gaussian head" if name == "noise" else "the Poisson head and the negative-binomial one"
            raise ValueError(f"{name} applies to {heads} only; leave it out, or choose such a head.")
        latent_dim = min(DEFAULT_LATENT_DIM, channels) if self.latent_dim is None else self.latent_dim
        return build(channels, latent_dim, **{"manifold": DEFAULT_MODEL["manifold"]} | given)

    def _given(self, names: Collection[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def require_same_head(self, head: Head) -> None:
        """Refuses options that contradict those with which `head` was built."""
        for name, value in (head_options(head) | {"latent_dim": head.latent_dim}).items():
            if name != "head" and getattr(self, name) not in (None, value):
                raise ValueError(
                    f"{name} is an option of the head: it is {getattr(self, name)} here, but the head has {value}. "
                    "Leave it out, or give it where the head is built."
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
        of_kind = {"gaussian": ["noise"], "poisson": ["link"], "negative_binomial": ["link"]}.get(head or suited, [])
        options: dict[str, Any] = dict.fromkeys(("noise", "link")) if is_mixed else {}
        options |= {name: getattr(self, name) or known.get(name) for name in ("manifold", *of_kind)}
        return replace(self, head=head, **options)

    def make_model(self, head: Head, days: Days) -> HSDE:
        """One that is not yet initialised, with the inputs and the guide of the `days`."""
        span = self.input_span
        if span is None and days.input_names:  # a label acts until the trials end
            spans = days.team.for_all_days(lambda number: label_span(days.opened[number].source, days.input_names))
            span = max(usual_span(days.step), *spans)
        # Whoever knows the loadings wants the latents themselves, which replay can blur even where it predicts better.
        defaults = PLAIN_MODEL if has_given_loadings(head) else DEFAULT_MODEL
        given: dict = {name: defaults[name] for name in ("dynamics", "gains")} | self._given(_OF_PROCESS)
        model = HSDE(
            head, days.step, inputs=days.input_names or None, input_span=span, guide=days.guide_ranges, **given
        )
        if model.guide is not None and model.guide.num_channels > head.latent_dim:
            warn(
                f"The guide has {model.guide.num_channels} columns (two for an angle), so it may take all of the "
                f"{head.latent_dim} latents and still not fit in them. Raise `latent_dim`, or guide with fewer "
                "behaviours."
            )
        return model


@dataclass
class FitOptions(ModelOptions):
    """Those of the model and of the fit, which `fit` describes. `trainer` holds any for the Trainer."""

    seed: int = 0
    batch_size: int | None = None
    val_fraction: float = 0.0
    max_epochs: int = MAX_EPOCHS
    stop_when_converged: bool = True
    held_out_score: bool = True
    progress: bool = False
    ckpt_path: str | os.PathLike[str] | None = None
    trainer: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """The `keywords` that it does not know are the Trainer's."""
        known = {option.name: keywords.pop(option.name) for option in fields(cls) if option.name in keywords}
        return cls(**known, trainer=keywords)


def takes_options(without: Collection[str] = (), of_trainer: bool = True) -> Callable[[_Function], _Function]:
    """Shows the `FitOptions`, `without` some, in the signature of a function whose last parameter takes keywords.

    Any other keyword is refused, unless the function also takes those `of_trainer`.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *parameters, keywords = signature.parameters.values()
        for name, parameter in inspect.signature(FitOptions).parameters.items():
            if name not in ("trainer", *without, *signature.parameters):
                parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
        known = [parameter.name for parameter in parameters] + list(_OF_TRAINER) * of_trainer

        @functools.wraps(function)
        def checked(*args: object, **kwargs: object) -> object:
            for name in kwargs.keys() - known:
                raise TypeError(f"{function.__qualname__}() got an unexpected keyword argument {name!r}")
            return function(*args, **kwargs)

        parameters += [keywords.replace(name="trainer_options")] * of_trainer
        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return checked

    return decorate


def build_models(options: ModelOptions, days: Days) -> dict[int, HSDE]:
    """Those of this process's `days` by their numbers, around one latent process, and not yet initialised."""
    heads = _aligned_heads(options, days) if days.aligns else {0: options.make_head(days.opened[0], days.step)}
    if days.fitted:
        first = copy.deepcopy(days.fitted).cpu()
        first.engine, first.validation_score, first.held_out = options.engine or first.engine, None, None
        first.initialized.fill_(not days.aligns)  # new channels need a first guess
        check_choice("gains", options.gains or "slow", "fixed", "slow")
        first.gains = Gains() if options.gains == "slow" or (first.gains and not options.gains) else None
    else:
        first = options.make_model(next(iter(heads.values())), days)
    models = {}
    for number, head in heads.items():
        head.dt = first.dt
        model = copy.deepcopy(first, {id(first.process): first.process, id(first.head): head})
        model.channel_names = days.opened[number].all.channel_names
        models[number] = model.to(first.process.basis.dtype)
    return models


def _aligned_heads(options: ModelOptions, days: Days) -> dict[int, Head]:
    fitted, options = days.fitted, _for_all_days(options, days)
    suited = days.team.for_all_days(lambda number: days.opened[number].suited_head)
    is_mixed = not isinstance(options.head, str) and len(set(suited)) > 1

    def make_head(number: int) -> Head:
        day = days.opened[number]
        channels = day.train.num_channels
        if fitted and channels < fitted.latent_dim:
            raise ValueError(
                f"The new day has {counted(channels, 'channel')}, too few for the model's {fitted.latent_dim} latents; "
                f"read more of them, or fit the model again with `latent_dim` {channels} or less."
            )
        head = options.for_day(number, suited[number], fitted.head if fitted else None, is_mixed).make_head(
            day, days.step
        )
        if not all_have_loadings(head) or has_given_loadings(head) or head.num_channels != channels:
            raise ValueError(
                "Days are aligned through their loadings, so each needs a head for its own channels that learns those; "
                "give `head` as a name, a Likelihood, or a GroupedHead of built-in heads and LikelihoodHeads."
            )
        return head

    return days.team.for_own_days(make_head)


def _for_all_days(options: ModelOptions, days: Days) -> ModelOptions:
    """With the `latent_dim` of all days. One `LikelihoodHead` stands for its likelihood on each day's channels."""
    head, dim = options.head, days.fitted.latent_dim if days.fitted else options.latent_dim
    heads = head if isinstance(head, list | tuple) else [head] * len(days.sources)
    if len(heads) != len(days.sources):
        raise ValueError(
            f"`head` has {counted(len(heads), 'item')} for {counted(len(days.sources), 'day')}; give one each."
        )
    if isinstance(head, LikelihoodHead) and (likelihood := likelihood_of(head)):
        replace(options, latent_dim=dim).require_same_head(head)
        if head.weight.requires_grad and head.bias.requires_grad and head.screen_artefacts:
            options = replace(options, head=likelihood, manifold=head_options(head)["manifold"])
    if dim is None:
        channels = days.team.for_all_days(lambda number: days.opened[number].all.num_channels)
        dim = next((given.latent_dim for given in heads if isinstance(given, Head)), min(DEFAULT_LATENT_DIM, *channels))
    return replace(options, latent_dim=dim)
