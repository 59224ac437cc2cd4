"""A model as tensors and plain data, so that its file opens with `weights_only=True`.

Heads and engines as plain data. The code of a user's own is not saved, so the user gives it back.

Writes and opens the files of models and checkpoints. Opening never runs stored code.
"""

import math
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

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
from torch_hsde.saving.atomic import save_atomically
from torch_hsde.saving.head_migrations import frozen_names

_KINDS: dict[str, Any] = {
    **HEADS,
    "likelihood": LikelihoodHead,
    "grouped": GroupedHead,
    "rao_blackwell": RaoBlackwellFilter,
    "bootstrap": BootstrapFilter,
}


def describe(part: Any) -> dict[str, Any]:
    kind = next((name for name, known in _KINDS.items() if type(part) is known), "custom")
    if kind == "custom":
        return {"kind": kind, "name": type(part).__name__}
    settings = {"heads": list(map(describe, part.heads))} if kind == "grouped" else part.settings()
    return {"kind": kind, "settings": settings} | (
        {"name": type(part.likelihood).__name__} if kind == "likelihood" else {}
    )


def rebuild(role: str, description: dict[str, Any], given: Any) -> Any:
    """The part that `describe` saw, unless it is `given`. A `Likelihood` serves the group that lacks its code."""
    kind = description["kind"]
    if given is not None and not isinstance(given, Likelihood):
        return given
    if kind == "grouped":
        groups = description["settings"]["heads"]
        is_clear = sum(own["kind"] == "likelihood" for own in groups) == 1  # two may differ in unsaved attributes
        return GroupedHead([rebuild("group's head", own, given if is_clear else None) for own in groups])
    if kind == "likelihood" and given is not None and type(given).__name__ == description["name"]:
        return LikelihoodHead(given, **description["settings"])
    if kind in ("custom", "likelihood"):
        new = "GroupedHead([...])" if role == "group's head" else f"{description['name']}(...)"
        raise ValueError(
            f"This model has a {role} of your own, whose code is not saved; pass {role.split()[-1]}={new}."
        )
    if kind not in _KINDS:
        raise ValueError(f"This torch-hsde has no {role} of kind {kind!r}; upgrade it.")
    return _KINDS[kind](**description["settings"])


FORMAT_VERSION = 3


def as_plain(value: Any) -> Any:
    """`value` without NumPy's types, which a safe load refuses, and with its tensors on the CPU."""
    if isinstance(value, dict):
        return {name: as_plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(as_plain, value))
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    return value.tolist() if hasattr(value, "tolist") else value


def pack(model: ModelParts) -> dict[str, Any]:
    """Everything that rebuilds `model`."""
    return as_plain(
        {
            "format_version": FORMAT_VERSION,
            "head": describe(model.head),
            "engine": describe(model.engine),
            "settings": model.settings(),
            "channel_names": model.channel_names,
            "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
            "state": model.state_dict(),
            **({"averages": [own.plain() for own in model.averages]} if model.averages else {}),
            **(model.held_out._asdict() if model.held_out else {}),
        }
    )


def check_version(package: dict[str, Any]) -> None:
    if package["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {package['format_version']}, and this torch-hsde reads up to "
            f"{FORMAT_VERSION}; upgrade torch-hsde."
        )


def unpack(
    kind: Any, package: dict[str, Any], head: Head | Likelihood | None = None, engine: Engine | None = None
) -> Any:
    """The model of that `kind` that `pack` described, on the CPU."""
    check_version(package)
    model = untrained(kind, package, head, engine)
    restore(package, model)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in frozen_names(package))
    return model


def untrained(
    kind: Any, package: dict[str, Any], head: Head | Likelihood | None = None, engine: Engine | None = None
) -> Any:
    """A new model with the packed one's settings."""
    settings = package["settings"]
    with torch.random.fork_rng(devices=[]):  # a head draws its first weights, and loading should draw nothing
        return kind(
            rebuild("head", package["head"], head),
            engine=rebuild("engine", package["engine"], engine),
            **{**settings, "waits": Waits(**settings["waits"]), "marks": Marks(**settings["marks"])},
        )


def restore(package: dict[str, Any], model: Any) -> None:
    """Gives `model` the saved values, in the saved dtype, if it is the same kind of model."""
    check_version(package)
    require_same(_structure(package), _structure(pack(model)), "checkpoint")
    try:
        model.to(package["state"]["explained_variance"].dtype).load_state_dict(package["state"])
    except RuntimeError as error:
        raise ValueError(f"The saved values do not fit this model: {' '.join(str(error).split())}") from error
    model.averages = [ConditionAverages.from_plain(own) for own in package.get("averages", ())]
    model.channel_names = package.get("channel_names")
    if "channel_scores" in package:
        ids = package.get("trial_ids", torch.zeros(0, dtype=torch.int64))
        model.held_out = HeldOut(package.get("score"), package["channel_scores"], ids)


def _structure(package: dict[str, Any]) -> dict[str, Any]:
    """The options that decide what a packed model's values mean. A head of one's own is judged by its values alone."""
    settings, head, state = package["settings"], package["head"], package["state"]
    found: dict[str, Any] = {
        "number of channels": len(state["head.center"]),
        "latent_dim": len(state["explained_variance"]),
    }
    groups = head["settings"]["heads"] if head["kind"] == "grouped" else [head]
    found |= {"number of groups": len(groups)} if head["kind"] != "custom" else {}
    for number, group in enumerate(groups, 1):
        if group["kind"] != "custom":
            own, where = {"manifold": "flat"} | group["settings"], f" in group {number}" * (len(groups) > 1)
            found |= {
                f"head and link{where}": (group.get("name", group["kind"]), own.get("link")),
                f"number of channels{where}": own["num_channels"],
                f"manifold{where}": own["manifold"],
                f"noise{where}": own.get("noise"),
            }
    named = {name: settings.get(name) for name in ("dt", "inputs", "input_span", "guide")}
    return found | named | {"dynamics": settings.get("dynamics", "linear")}


def require_same(saved: dict[str, Any], own: dict[str, Any], source: str) -> None:
    """The one check that saved values suit a model: every option that both name must agree."""
    for name, value in saved.items():
        present = own.get(name, value)
        if name == "inputs" and value and present and [f"input_{n}" for n in range(len(value))] in (value, present):
            value, present = f"{len(value)} in number", f"{len(present)} in number"
        if name == "guide":  # whose order counts
            value, present = (own and list(own.items()) for own in (value, present))
        if value != present and not (name == "dt" and math.isclose(value, present, rel_tol=1e-4)):
            verb = "are" if name.startswith(("head and link", "inputs", "dynamics")) else "is"
            raise ValueError(
                f"The saved values do not fit: the {source}'s {name} {verb} {value}, but this fit's {verb} {present}. "
                "Give the same options, or let torch_hsde.load or HSDEModule.load_from_checkpoint build the model."
            )


def warn_if_unfinished(model: Any) -> None:
    if model.is_unfinished:
        warnings.warn(
            "This checkpoint lacks the fit's last step, which needs the training data. So it has no nonlinear "
            "dynamics, and any guide is not calibrated. Open the best or the last checkpoint of a fit that has ended, "
            "or resume the fit from this file.",
            stacklevel=3,
        )


KEY = "hsde"  # of the model, in a saved file and in a Lightning checkpoint alike
TRAINING_KEY = "hsde_training"  # of EM's state in a checkpoint
COMMAND_KEY = "hsde_command"  # of the options of the command that wrote it


def save(model: ModelParts, path: str | os.PathLike[str], command: dict[str, Any] | None = None) -> None:
    save_atomically({KEY: pack(model), **({COMMAND_KEY: command} if command else {})}, path)


def _verify_checksums(file: BinaryIO) -> None:
    """`torch.load` would read a flipped bit as another number."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.CRC:  # torch can be told to write none
                archive.read(member)
    file.seek(0)


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a saved model or a checkpoint, on the CPU, with its format checked."""
    with Path(path).expanduser().open("rb") as file:
        try:
            _verify_checksums(file)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in more ways than can be listed
            raise ValueError(
                f"Cannot open {path}: it is truncated, damaged, or holds pickled code, which is never run. "
                "Copy it again, or save it again with model.save."
            ) from error
    package = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(package, dict) or "format_version" not in package:
        raise ValueError(f"{path} holds no torch-hsde model; give a file from model.save or an HSDEModule checkpoint.")
    check_version(package)
    package.setdefault("channel_names", contents.get(COMMAND_KEY, {}).get("channel_names"))  # where version 1 has them
    return contents
