"""The command's `model` section."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from lightning_modules.cli.sources import Source, names_in
from lightning_modules.em.options import ModelOptions, input_options
from torch_hsde import HSDE, GaussianHead, Head, Marks, PoissonHead, Waits
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.guides import stands_for
from torch_hsde.data.inputs import find_inputs
from torch_hsde.data.simulators import Simulated, SimulatedTask
from torch_hsde.heads.groups import has_given_loadings, head_options
from torch_hsde.heads.guide import Ranges
from torch_hsde.learning.initialization import initialize
from torch_hsde.learning.training_set import TrainingSet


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
        settings["dynamics"] = model.dynamics
        settings |= {"waits": model.process.waits.settings, "marks": model.process.marks.settings}
        return ModelSection(model.latent_dim, engine=model.engine, **settings)

    @property
    def input_patterns(self) -> list[str]:
        return names_in(self.inputs or [])

    def guide_for(self, model: HSDE | None) -> Any:
        """The guide as `fit` takes it. That of a saved `model` has its names and angles."""
        return (model.guide and model.guide.ranges) if model else names_in(self.guide or []) or None

    def build(self, source: Source, train: TrialBatch, guide: Ranges | None) -> HSDE:
        """A new model, initialised from the training data. Simulated ones get their true dimension by default."""
        recording, truth = source
        own = replace(self, latent_dim=truth.latents.shape[-1]) if truth and self.latent_dim is None else self
        head = self._true_head(truth) if self.known_head else own.make_head(train, recording.head, recording.dt)
        names = find_inputs(recording, self.input_patterns).names if self.inputs else None
        model = self.make_model(head, recording.dt, input_options(recording, names, self.input_span), guide)
        initialize(TrainingSet.of_one(model, train), may_widen=True)
        return model

    def _true_head(self, truth: Simulated | SimulatedTask | None) -> Head:
        if truth is None:
            raise ValueError("--model.known_head needs simulated data, whose head is known; leave it out.")
        channels, dim = truth.weight.shape
        kind = "poisson" if truth.noise_variance is None else "gaussian"
        differs = self.latent_dim not in (None, dim) or self.head not in (None, kind) or self.manifold == "curved"
        if differs or self.noise or self.link:
            raise ValueError(
                f"--model.known_head gives the true {kind} head, with latent_dim {dim}; leave --model.head, "
                "--model.latent_dim, --model.manifold, --model.noise and --model.link out."
            )
        if truth.noise_variance is None:  # the neurons' baseline rates are not zero, so they are learned
            return PoissonHead(channels, dim, weight=truth.weight)
        return GaussianHead(channels, dim, truth.weight, bias=0.0, noise_variance=truth.noise_variance)

    def require_agreement(self, model: HSDE, input_patterns: list[str]) -> None:
        """Refuses an option that a saved `model`, fitted with `input_patterns`, would overrule, but for the engine."""
        saved = {
            "input_span": None,
            **model.settings(),
            "inputs": self.inputs if self.input_patterns in (input_patterns, model.input_names) else None,
            "guide": self.guide if model.guide and _name_all(self.guide_for(None), model.guide.names) else None,
            "latent_dim": model.latent_dim,
            "dynamics": model.dynamics,
            "known_head": has_given_loadings(model.head),
            **head_options(model.head),
        }
        for name in (option.name for option in fields(self) if option.name != "engine"):
            value: Any = getattr(self, name)
            plain = asdict(value) if isinstance(value, Waits | Marks) else value
            if value != getattr(ModelSection(), name) and plain != saved[name]:
                raise ValueError(f"--model.{name} differs from the saved model's; leave it out.")


def _name_all(patterns: list[str] | None, names: list[str]) -> bool:
    """Whether a guide's `patterns` stand for just those `names`."""
    hits = [[stands_for(own, name) for name in names] for own in patterns or ()]
    return all(map(any, hits)) and all(map(any, zip(*hits, strict=True)))
