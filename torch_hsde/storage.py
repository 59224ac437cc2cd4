"""Saving and loading. Files hold only tensors and plain data, so they open with `weights_only=True`."""

import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import torch

from torch_hsde.heads.base import Head
from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.heads.negative_binomial import NegativeBinomialHead
from torch_hsde.heads.poisson import PoissonHead
from torch_hsde.inference.bootstrap import BootstrapFilter
from torch_hsde.inference.engine import Engine
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.model import HSDE
from torch_hsde.process.marks import Marks
from torch_hsde.process.waits import Waits

FORMAT_VERSION = 1
KEY = "hsde"  # of the model, in a saved file and in a Lightning checkpoint alike
_PAUSES = (0.02, 0.1, 0.4)  # seconds; a virus scanner or an indexer soon lets go of a file
HEADS: dict[str, Any] = {"gaussian": GaussianHead, "poisson": PoissonHead, "negative_binomial": NegativeBinomialHead}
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
        raise ValueError(f"This model has a {role} of your own, whose code is not saved; pass {role}={name}(...).")
    if description["kind"] not in kinds:
        raise ValueError(f"This torch-hsde has no {role} of kind {description['kind']!r}; upgrade it.")
    return kinds[description["kind"]](**description["settings"])


def _plain(value: Any) -> Any:
    """`value` without NumPy's types, which a safe load refuses, and with its tensors on the CPU."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    return value.tolist() if hasattr(value, "tolist") else value


def pack(model: HSDE) -> dict[str, Any]:
    """Everything that rebuilds `model`."""
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "head": _describe(model.head, HEADS),
            "engine": _describe(model.engine, _ENGINES),
            "settings": model.settings(),
            "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
            "state": model.state_dict(),
        }
    )


def check_version(package: dict[str, Any]) -> None:
    if package["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The file has format version {package['format_version']}, and this torch-hsde reads up to "
            f"{FORMAT_VERSION}; upgrade torch-hsde."
        )


def restore(package: dict[str, Any], model: HSDE) -> None:
    """Gives `model` the saved values, in the saved dtype."""
    try:
        model.to(package["state"]["explained_variance"].dtype).load_state_dict(package["state"])
    except RuntimeError as error:
        raise ValueError(f"The saved values do not fit this model: {' '.join(str(error).split())}") from error


def unpack(package: dict[str, Any], head: Head | None = None, engine: Engine | None = None) -> HSDE:
    """The model that `pack` described, on the CPU."""
    check_version(package)
    settings = package["settings"]
    with torch.random.fork_rng(devices=[]):  # a head draws its first weights, and loading should draw nothing
        model = HSDE(
            _rebuild("head", package["head"], HEADS, head),
            engine=_rebuild("engine", package["engine"], _ENGINES, engine),
            **{**settings, "waits": Waits(**settings["waits"]), "marks": Marks(**settings["marks"])},
        )
    restore(package, model)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in package["frozen"])
    return model


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to that leaves either the old file or the whole new one, whenever it is interrupted."""
    target = Path(path).expanduser().resolve()  # through a link, not over it
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file, such as {Path(path) / 'model.pt'}.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    with write_atomically(path) as partial, partial.open("wb") as file:
        yield file


class FileInUseError(PermissionError):
    """A file could not be replaced, and its new contents are in the file `kept` instead."""

    kept: Path


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses to replace a file that any program holds open."""
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            partial.replace(target)
            return
    spares = (target.with_stem(f"{target.stem}-new{number}") for number in count(1))
    kept = partial.rename(next(spare for spare in spares if not spare.exists()))
    error = FileInUseError(
        f"Cannot replace {target}, which another program may hold open; the new contents are in {kept.name}."
    )
    error.kept = kept
    raise error


def save_atomically(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with open_atomically(path) as file:
        torch.save(contents, file)


def save(model: HSDE, path: str | os.PathLike[str]) -> None:
    save_atomically({KEY: pack(model)}, path)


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
