"""A model's file: its package of tensors and plain data, which opens with `weights_only=True`.

No code is saved, and none is run on opening. So the user gives back any head or likelihood of their own.
"""

from collections.abc import Callable
from math import isclose
from pathlib import Path
from typing import Any, TypeVar
from zipfile import ZipFile

import torch

from torch_hsde._utils.warning import warn
from torch_hsde.averages import ConditionAverages
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import GroupedHead
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.heads.likelihoods.base import Likelihood
from torch_hsde.heads.presets import HEADS
from torch_hsde.inference.bootstrap import BootstrapFilter
from torch_hsde.inference.engine import Engine
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.posterior import HeldOut
from torch_hsde.process.marks import Marks
from torch_hsde.process.waits import Waits
from torch_hsde.saving.atomic import FilePath, save_atomically
from torch_hsde.saving.migrations import FORMAT_VERSION, Package, migrate_package

KEY = "hsde"  # of the model, in a saved file and in a Lightning checkpoint alike
TRAINING_KEY = "hsde_training"  # of EM's state in a checkpoint
COMMAND_KEY = "hsde_command"  # of the options of the command that wrote it

# The heads and engines whose code is ours, by the names that files give them.
_KINDS: dict[str, Callable] = {
    **HEADS,
    "likelihood": LikelihoodHead,
    "grouped": GroupedHead,
    "rao_blackwell": RaoBlackwellFilter,
    "bootstrap": BootstrapFilter,
}

Model = TypeVar("Model", bound=ModelParts)


def save(model: ModelParts, path: FilePath, command: dict | None = None) -> None:
    save_atomically({KEY: pack(model), **({COMMAND_KEY: command} if command else {})}, path)


def pack(model: ModelParts) -> Package:
    """Everything that rebuilds `model`."""
    package = {
        "format_version": FORMAT_VERSION,
        "head": _describe(model.head),
        "engine": _describe(model.engine),
        "settings": model.settings(),
        "channel_names": model.channel_names,
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "state": model.state_dict(),
    }
    if model.averages:
        package["averages"] = [averages.plain() for averages in model.averages]
    if model.held_out:
        package |= model.held_out._asdict()
    return as_plain(package)


def as_plain(value: object) -> Any:
    """`value` without NumPy's types, which a safe load refuses, and with its tensors on the CPU."""
    if isinstance(value, dict):
        return {name: as_plain(value[name]) for name in value}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(as_plain, value))
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    return value.tolist() if hasattr(value, "tolist") else value


def _describe(component: Head | Engine) -> dict:
    """A head or an engine as plain data. Of a user's own class, only the name is known."""
    kind = next((name for name in _KINDS if type(component) is _KINDS[name]), None)
    if kind is None:
        return {"kind": "custom", "name": type(component).__name__}
    if isinstance(component, GroupedHead):
        return {"kind": kind, "settings": {"heads": list(map(_describe, component.heads))}}
    name = {"name": type(component.likelihood).__name__} if kind == "likelihood" else {}
    return {"kind": kind, "settings": component.settings(), **name}


def read_file(path: FilePath) -> dict[str, Any]:
    """The contents of a saved model or a checkpoint, on the CPU, with its package in the present format."""
    with Path(path).expanduser().open("rb") as file:
        try:
            archive = ZipFile(file)
            for member in archive.infolist():
                if member.CRC:  # torch can be told to write none
                    archive.read(member)  # verifies it, while torch would read a flipped bit as another number
            file.seek(0)
            contents = torch.load(file, "cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in more ways than can be listed
            raise ValueError(
                f"Cannot open {path}: it is truncated, damaged, or holds pickled code, which is never run. "
                "Copy it again, or save it again with model.save."
            ) from error
    match contents:
        case {"hsde": {"format_version": _} as package}:
            return contents | {KEY: migrate_package(package, contents.get(COMMAND_KEY))}
    raise ValueError(f"{path} holds no torch-hsde model; give a file from model.save or an HSDEModule checkpoint.")


def unpack(
    model_class: Callable[..., Model],
    package: Package,
    head: Head | Likelihood | None = None,
    engine: Engine | None = None,
) -> Model:
    """The model that `pack` described, on the CPU. For `head` and `engine`, see `load`."""
    model = untrained(model_class, package, head, engine)
    restore(package, model)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in package["frozen"])
    return model


def untrained(model_class: Callable[..., Model], package: Package, head: object = None, engine: object = None) -> Model:
    """A new model with the packed one's settings."""
    settings = package["settings"]
    with torch.random.fork_rng(devices=[]):  # a head draws its first weights, and loading should draw nothing
        return model_class(
            _rebuild("head", package["head"], head),
            engine=_rebuild("engine", package["engine"], engine),
            **settings | {"waits": Waits(**settings["waits"]), "marks": Marks(**settings["marks"])},
        )


def _rebuild(role: str, description: dict, given: object) -> Any:
    """What `_describe` saw, unless it is `given`. A given `Likelihood` serves the one group that lacks its code."""
    if not isinstance(given, Likelihood | None):
        return given
    kind, settings = description["kind"], description.get("settings", {})
    if kind == "grouped":
        groups = settings["heads"]
        is_clear = sum(group["kind"] == "likelihood" for group in groups) == 1  # two may differ in unsaved attributes
        return GroupedHead([_rebuild("group's head", group, given if is_clear else None) for group in groups])
    if kind == "likelihood" and given and type(given).__name__ == description["name"]:
        return LikelihoodHead(given, **settings)
    if kind in ("custom", "likelihood"):
        new = "GroupedHead([...])" if role == "group's head" else f"{description['name']}(...)"
        raise ValueError(
            f"This model has a {role} of your own, whose code is not saved; pass {role.split()[-1]}={new}."
        )
    if kind not in _KINDS:
        raise ValueError(f"This torch-hsde has no {role} of kind {kind!r}; upgrade it.")
    return _KINDS[kind](**settings)


def restore(package: Package, model: Any) -> None:
    """Gives an `HSDE` the saved values, in the saved dtype, if it is the same kind of model."""
    package = migrate_package(package)  # a Trainer may have opened the checkpoint without `read_file`
    require_same(_structure(package), _structure(pack(model)), "checkpoint")
    state = package["state"]
    try:
        model.to(state["explained_variance"].dtype).load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"The saved values do not fit this model: {' '.join(str(error).split())}") from error
    model.averages = list(map(ConditionAverages.from_plain, package.get("averages", ())))
    model.channel_names = package["channel_names"]
    if "channel_scores" in package:
        model.held_out = HeldOut._make(map(package.get, HeldOut._fields))


def _structure(package: Package) -> dict[str, object]:
    """The options that decide what a packed model's values mean. A head of one's own is judged by its values alone."""
    settings, head, state = package["settings"], package["head"], package["state"]
    options: dict = {"number of channels": len(state["head.center"]), "latent_dim": len(state["explained_variance"])}
    groups = head["settings"]["heads"] if head["kind"] == "grouped" else [head]
    if head["kind"] != "custom":
        options["number of groups"] = len(groups)
    for number, group in enumerate(groups, 1):
        if of_group := group.get("settings"):
            where = f" in group {number}" * (len(groups) > 1)
            options |= {
                f"head and link{where}": (group.get("name", group["kind"]), of_group.get("link")),
                f"number of channels{where}": of_group["num_channels"],
                f"manifold{where}": of_group.get("manifold", "flat"),
                f"noise{where}": of_group.get("noise"),
            }
    return options | {name: settings.get(name) for name in ("dt", "inputs", "input_span", "guide", "dynamics", "gains")}


def require_same(saved: dict, present: dict, source: str) -> None:
    """The one check that saved values suit a model: every option that both name must agree."""
    for name, old in saved.items():
        new = present.get(name, old)
        if name == "inputs" and old and new and [f"input_{n}" for n in range(len(old))] in (old, new):  # unnamed
            old, new = f"{len(old)} in number", f"{len(new)} in number"
        if name == "guide":  # whose order counts
            old, new = (ranges and list(ranges.items()) for ranges in (old, new))
        if old != new and not (name == "dt" and isclose(old, new, rel_tol=1e-4)):
            verb = "are" if name.startswith(("head and link", "inputs", "dynamics", "gains")) else "is"
            raise ValueError(
                f"The saved values do not fit: the {source}'s {name} {verb} {old}, but this fit's {verb} {new}. "
                "Give the same options, or let torch_hsde.load or HSDEModule.load_from_checkpoint build the model."
            )


def warn_if_unfinished(model: Any) -> None:
    if model.is_unfinished:
        warn(
            "This checkpoint lacks the fit's last step, which needs the training data. So it has no nonlinear "
            "dynamics, and any guide is not calibrated. Open the best or the last checkpoint of a fit that has ended, "
            "or resume the fit from this file."
        )
