"""A parser that opens configs however they were saved, and fails in one line."""

import os
import re
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from torch_hsde.data.text import read_text

_CHOICES = {"head", "noise", "simulate", "kind", "family", "backend", "sigma_x", "sigma_y"}
_FOREIGN = {"trainer.callbacks", "trainer.logger", "trainer.plugins", "trainer.strategy", "trainer.profiler"}


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{_gist(message)} See `hsde fit --help`.") from ex

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        return self.parse_string(read_config(Path(os.fspath(path))), "", *args, **kwargs)


def _gist(message: str) -> str:
    """Cuts jsonargparse's account of every type that a value is not down to its first cause."""
    key = re.search(r'Parser key "([\w.]+)"', message)
    if key and "Does not validate against any of the Union subtypes" in message:
        causes = re.findall(r"^\s*- (.*)$", message, re.MULTILINE)
        causes = [cause for cause in causes if "NoneType" not in cause]
        message = f"{key[1]}: {causes[0] if causes else 'unfit value'}"
    return re.sub(r"<class '([\w.]+)'>", r"\1", message).strip().rstrip(".") + "."


def read_config(path: Path) -> str:
    """The YAML text of a config in any encoding, with its keys and its choices in lower case."""
    try:
        root = yaml.compose(read_text(path), yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(
            f"{path.name}{f', line {mark.line + 1},' if mark else ''} is not valid YAML: "
            f"{getattr(error, 'problem', None) or error}. Indent with spaces, and put Windows paths in "
            "single quotes."
        ) from None
    if root is None:
        raise ValueError(f"{path.name} is empty; a config holds keys such as data and model.")
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path.name} holds no keys; write each as `key: value`, with a space.")
    _lower(root, "", path)
    # Nodes, not values, so that jsonargparse still sees what was quoted and reads 1e-4 as a number.
    return yaml.serialize(root, allow_unicode=True)


def _lower(mapping: yaml.MappingNode, prefix: str, path: Path) -> None:
    seen = set()
    for key, value in mapping.value:
        key.value = str(key.value).lower()
        name = prefix + key.value
        if name in seen:
            raise ValueError(f"{path.name}, line {key.start_mark.line + 1}, gives {name} again; keep one.")
        seen.add(name)
        if isinstance(value, yaml.MappingNode) and name not in _FOREIGN:  # whose arguments may have capitals
            _lower(value, f"{name}.", path)
        elif isinstance(value, yaml.ScalarNode) and name.rpartition(".")[2] in _CHOICES:
            value.value = value.value.lower()
    # A section with nothing under it asks for nothing.
    mapping.value = [
        (key, value)
        for key, value in mapping.value
        if not (prefix + key.value in ("data", "model", "trainer") and value.tag.endswith(":null"))
    ]
