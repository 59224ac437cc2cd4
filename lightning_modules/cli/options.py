"""The command's options: its `data` and `model` sections, the Trainer's, and those that stand alone."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import docstring_parser
from lightning import Trainer

from lightning_modules.cli import COMMANDS
from lightning_modules.cli.parser import Parser
from lightning_modules.cli.sources import NAME_OPTIONS, Truth, names_in
from lightning_modules.cluster import TRAINER_DEFAULTS
from lightning_modules.options import OF_HEADS, ModelOptions
from lightning_modules.selection import DEFAULT_DIMS, DEFAULT_FOLDS
from torch_hsde import HSDE, GaussianHead, Head, Marks, PoissonHead, Waits
from torch_hsde.data import read
from torch_hsde.data.guides import stands_for
from torch_hsde.heads.groups import has_given_loadings, head_options
from torch_hsde.heads.guide import Ranges

# What `hsde select` compares, by its option: the model's option, and its values from the simplest on.
COMPARED = {
    "dynamics": ("dynamics", ("linear", "nonlinear")),
    "manifolds": ("manifold", ("flat", "curved")),
    "heads": ("head", ("poisson", "negative_binomial", "events", "gaussian")),
}
# Of the options of `read` that in Python take more than a command line can spell.
_SPELLABLE_TYPES = {
    **dict.fromkeys(sorted(NAME_OPTIONS), list[str | int] | str | None),
    "trials": list[float] | list[list[float]] | str | None,
    "lengths": list[int] | str | None,
}


def build_parser(command: str) -> Parser:
    usage = f"hsde {command} [FILE ...] [--config FILE] [--OPTION VALUE ...]"
    parser = Parser(prog="hsde", description=COMMANDS[command], usage=usage)
    parser.add_argument("-c", "--config", action="config", help="A YAML or JSON file of options.")
    if command == "select":
        dims = f"The dimensions to try; by default {','.join(map(str, DEFAULT_DIMS))}, as far as there are channels."
        parser.add_argument("--latent_dims", type=list[int] | int | str | None, help=dims)
        parser.add_argument("--folds", type=int, default=DEFAULT_FOLDS, help="Each dimension is fitted once a fold.")
        for option, (_, values) in COMPARED.items():
            parser.add_argument(
                f"--{option}", type=list[str] | str | None, help=f"Those to compare, of {','.join(values)}."
            )
    if command == "areas":
        by = "The labels whose combinations are the conditions. By default all whose values repeat; with [], none."
        parser.add_argument("--by", type=list[str] | str | None, help=by)
        parser.add_argument("--max_delay", type=float | None, help="The longest delay to look for, in seconds.")
    parser.add_function_arguments(_general, as_group=False)
    _add_data_arguments(parser)
    parser.add_class_arguments(ModelSection, "model")
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, fail_untyped=False, sub_configs=True)
    defaults = TRAINER_DEFAULTS | {"default_root_dir": "runs"}
    parser.set_defaults({f"trainer.{name}": value for name, value in defaults.items()})
    return parser


def _general(
    ckpt_path: str | None = None,
    seed_everything: bool | int = 0,
    stop_when_converged: bool = True,
    held_out_score: bool = True,
    condition: str | None = None,
    align_on: str | None = None,
) -> None:
    """The options that stand alone.

    Args:
        ckpt_path: A checkpoint or a saved model, to use or to go on from.
        seed_everything: Of the particles. With true, one is drawn.
        stop_when_converged: Whether to stop before trainer.max_epochs, once the evidence no longer rises.
        held_out_score: Whether a second, shorter fit without a fifth of the data scores the model on that fifth.
        condition: The label by which the report groups trials. By default the first that has a few repeated values.
        align_on: The label whose conditions have the same mean latents on every day. By default all trials are one
            condition, unless there is a guide, and hsde adapt takes the model's label.
    """


def _data(
    path: str | None = None,
    simulate: str | None = None,
    seed: int = 0,
    batch_size: int | None = None,
    val_fraction: float = 0.0,
) -> None:
    """The data.

    Args:
        path: A file or a folder. Several, with spaces between them, are taken as data.paths.
        simulate: "spikes", "reaches", "turns", "chirp" or "lorenz". With no path, spikes are simulated.
        seed: Of the simulation, of the validation split and of the order of batches.
        batch_size: The most trials in one EM iteration. By default all of them.
        val_fraction: The share of the data that is kept from training, for validation.
    """


def _add_data_arguments(parser: Parser) -> None:
    """The `data` section: the options above, and whatever `read` takes."""
    parser.add_function_arguments(_data, "data")
    group: Any = parser.groups["data"]  # type: ignore[index]
    group.add_function_arguments(read, "data", skip={"source", "verbose", *_SPELLABLE_TYPES}, as_group=False)
    group.add_argument(
        "--data.paths", type=str, nargs="+", help="Several days, which hsde fit puts in one latent space."
    )
    helps = {entry.arg_name: entry.description for entry in docstring_parser.parse(read.__doc__).params}
    for name, kind in _SPELLABLE_TYPES.items():
        group.add_argument(f"--data.{name}", type=kind, help=helps.get(name))


@dataclass
class ModelSection(ModelOptions):
    __doc__ = f"""{ModelOptions.__doc__}    known_head: For simulated data, fixes the true weights, bias and noise.
    """

    # The types that a command line can spell.
    head: str | None = None
    inputs: list[str] | str | None = None
    guide: list[str] | str | None = None
    waits: Waits = field(default_factory=Waits)
    marks: Marks = field(default_factory=Marks)
    sigma_x: float | list[float] | str = "learned"
    sigma_y: float | list[float] | str = "learned"
    known_head: bool = False

    @staticmethod
    def of(model: HSDE) -> "ModelSection":
        """Those that give the latent process and the engine of `model`."""
        settings = {name: value for name, value in model.settings().items() if name not in ("dt", "inputs", "guide")}
        settings |= {"waits": model.process.waits.settings, "marks": model.process.marks.settings}
        return ModelSection(model.latent_dim, engine=model.engine, **settings)

    def of_heads(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OF_HEADS}

    @property
    def input_patterns(self) -> list[str]:
        return names_in(self.inputs or [])

    def guide_for(self, model: HSDE | None) -> Ranges | list[str] | None:
        """The guide as `fit` takes it. That of a saved `model` has its names and angles."""
        if model:
            return model.guide.ranges if model.guide else None
        return names_in(self.guide or []) or None

    def for_truth(self, truth: Truth | None) -> Self:
        """Simulated data get their true dimension by default, and with `known_head` their true head."""
        if self.known_head:
            return replace(self, head=self._true_head(truth))  # type: ignore[arg-type]
        return replace(self, latent_dim=truth.latents.shape[-1]) if truth and self.latent_dim is None else self

    def _true_head(self, truth: Truth | None) -> Head:
        if truth is None:
            raise ValueError("--model.known_head needs simulated data, whose head is known; leave it out.")
        channels, dim = truth.weight.shape
        kind = "poisson" if truth.noise_variance is None else "gaussian"
        if self.head not in (None, kind):  # `make_head` refuses the other options that contradict it
            raise ValueError(f"--model.known_head gives the true {kind} head; leave --model.head out.")
        if truth.noise_variance is None:  # the neurons' baseline rates are not zero, so they are learned
            return PoissonHead(channels, dim, weight=truth.weight)
        return GaussianHead(channels, dim, truth.weight, bias=0.0, noise_variance=truth.noise_variance)

    def require_agreement(self, model: HSDE, input_patterns: list[str]) -> None:
        """Refuses an option that a saved `model`, fitted with `input_patterns`, would overrule, but for the engine."""
        saved = replace(
            self.of(model), engine=self.engine, known_head=has_given_loadings(model.head), **head_options(model.head)
        )
        if self.input_patterns in (input_patterns, model.input_names):
            saved.inputs = self.inputs
        if model.guide and _name_all(names_in(self.guide or []), model.guide.names):
            saved.guide = self.guide
        for name, default in vars(ModelSection()).items():
            if getattr(self, name) not in (default, getattr(saved, name)):
                raise ValueError(f"--model.{name} differs from the saved model's; leave it out.")


def _name_all(patterns: list[str], names: list[str]) -> bool:
    """Whether a guide's `patterns` stand for just those `names`."""
    hits = [[stands_for(pattern, name) for name in names] for pattern in patterns]
    return all(map(any, hits)) and all(map(any, zip(*hits, strict=True)))
