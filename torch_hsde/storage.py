"""Saving and loading. Files hold only tensors and plain data, so they open with `weights_only=True`."""

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import torch

from torch_hsde.heads.base import Head
from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.heads.poisson import PoissonHead
from torch_hsde.inference.bootstrap import BootstrapFilter
from torch_hsde.inference.engine import Engine
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.model import HSDE
from torch_hsde.process.marks import Marks
from torch_hsde.process.waits import Waits

FORMAT_VERSION = 1
KEY = "hsde"  # of the model, in a saved file and in a Lightning checkpoint alike
_HEADS: dict[str, Any] = {"gaussian": GaussianHead, "poisson": PoissonHead}
_ENGINES: dict[str, Any] = {"rao_blackwell": RaoBlackwellFilter, "bootstrap": BootstrapFilter}


def _describe(part: Head | Engine, kinds: dict[str, Any]) -> dict[str, Any]:
    for name, kind in kinds.items():
        if type(part) is kind:
            return {"kind": name, "settings": part.settings()}
    return {"kind": "custom", "name": type(part).__name__}


def _rebuild(role: str, description: dict[str, Any], kinds: dict[str, Any], given: Any) -> Any:
    if given is not None:
        return given
    if description["kind"] == "custom":
        name = description["name"]
        raise ValueError(
            f"This model has a {role} of your own, whose code is not saved; pass {role}={name}(...)."
        )
    return kinds[description["kind"]](**description["settings"])


def pack(model: HSDE) -> dict[str, Any]:
    """Everything that rebuilds `model`."""
    return {
        "format_version": FORMAT_VERSION,
        "head": _describe(model.head, _HEADS),
        "engine": _describe(model.engine, _ENGINES),
        "settings": model.settings(),
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
        "state": {name: value.cpu() for name, value in model.state_dict().items()},
    }


def check_version(package: dict[str, Any]) -> None:
    if package["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {package['format_version']}, and this torch-hsde reads up to "
            f"{FORMAT_VERSION}; upgrade torch-hsde."
        )


def unpack(package: dict[str, Any], head: Head | None = None, engine: Engine | None = None) -> HSDE:
    """The model that `pack` described, on the CPU."""
    check_version(package)
    settings = package["settings"]
    with torch.random.fork_rng(devices=[]):  # a head draws its first weights, and loading should draw nothing
        model = HSDE(
            _rebuild("head", package["head"], _HEADS, head),
            engine=_rebuild("engine", package["engine"], _ENGINES, engine),
            **{**settings, "waits": Waits(**settings["waits"]), "marks": Marks(**settings["marks"])},
        )
    try:
        model.to(package["state"]["explained_variance"].dtype).load_state_dict(package["state"])
    except RuntimeError as error:
        raise ValueError(f"The saved values do not fit this head: {' '.join(str(error).split())}") from error
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in package["frozen"])
    return model


def save_atomically(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """`torch.save` that leaves either the old file or the whole new one, whenever it is interrupted."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def save(model: HSDE, path: str | os.PathLike[str]) -> None:
    save_atomically({KEY: pack(model)}, path)


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a saved model or a checkpoint, on the CPU, with its format checked."""
    with Path(path).expanduser().open("rb") as file:
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except (
            pickle.UnpicklingError,
            RuntimeError,
            EOFError,
            OSError,
            ValueError,
            KeyError,
            IndexError,
        ) as error:
            raise ValueError(
                f"Cannot open {path}: it is truncated, damaged, or holds pickled code, which is never run. "
                "Copy it again, or save it again with model.save."
            ) from error
    if not isinstance(contents, dict) or "format_version" not in (contents.get(KEY) or ()):
        raise ValueError(
            f"{path} holds no torch-hsde model; give a file from model.save or an HSDEModule checkpoint."
        )
    check_version(contents[KEY])
    return contents


def load(path: str | os.PathLike[str], head: Head | None = None, engine: Engine | None = None) -> HSDE:
    """Opens a file from `HSDE.save`, or a Lightning checkpoint, on the CPU. It never runs stored code.

    Args:
        path: the file.
        head: for a model with a head of your own, a new instance to load its values into.
        engine: replaces the saved engine.
    """
    return unpack(read_file(path)[KEY], head, engine)
