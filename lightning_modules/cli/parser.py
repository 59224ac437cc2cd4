"""A parser that opens configs however they were saved; and errors and warnings in one line, for a terminal."""

import os
import re
import sys
from collections.abc import Collection
from difflib import get_close_matches
from itertools import compress
from operator import not_
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser, Namespace
from tqdm import tqdm

from lightning_modules.cli.sources import READ_OPTIONS
from torch_hsde.data.files import read_text
from torch_hsde.saving.migrations import migrate_config

_CHOICES = {
    "head",
    "manifold",
    "dynamics",
    "gains",
    "noise",
    "simulate",
    "kind",
    "family",
    "backend",
    "sigma_x",
    "sigma_y",
}
_FOREIGN = {"trainer.callbacks", "trainer.logger", "trainer.plugins", "trainer.strategy", "trainer.profiler"}
# Of `hsde select` and `hsde areas`; the other commands pass them by in a config.
_OF_ONE_COMMAND = "latent_dims", "folds", "heads", "manifolds", "dynamics", "by", "max_delay"
_DATA_OPTIONS = re.compile(rf"`({'|'.join([*READ_OPTIONS, 'batch_size', 'val_fraction'])})`")
_HELP = "See `hsde fit --help`"
# jsonargparse's wording differs between its versions.
_UNKNOWN = re.compile(r"unrecognized arguments: -+(?P<flag>[\w.-]+)|(?:option|key) '(?P<key>[\w.-]+)'", re.IGNORECASE)


class Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = _gist(message).rstrip(".")
        if not message.endswith(("?", _HELP)):  # as when a class's own parser has already answered
            message += f". {self._suggestion(message) or _HELP}"
        raise ValueError(message if message.endswith("?") else f"{message}.") from ex

    def _suggestion(self, message: str) -> str | None:
        unknown = _UNKNOWN.search(message)
        if not unknown:
            return None
        options = [option[2:] for option in self._option_string_actions if re.fullmatch(r"--[\w.]+", option)]
        meant = get_close_matches(unknown["flag"] or unknown["key"], options, 1)
        return f"Did you mean {'--' if unknown['flag'] else ''}{meant[0]}?" if meant else None

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        unused = {name for name in _OF_ONE_COMMAND if f"--{name}" not in self._option_string_actions}
        config = self.parse_string(_read_config(Path(os.fspath(path)), unused), "", *args, **kwargs)
        migrate_config(config)  # type: ignore[arg-type]
        return config


def with_paths_named(words: list[str]) -> list[str]:
    """The `words` after the command, with their paths spelt as `--data.path a` or `--data.paths a b`."""
    words = list(words)
    if not any(word.startswith("--data.path") for word in words):
        are_bare = list(map(_is_bare, words, ["", *words]))
        paths, others = list(compress(words, are_bare)), list(compress(words, map(not_, are_bare)))
        words = [*others, "--data.path", *paths] if paths else others  # last, so that they override a config's
    for index, (flag, second) in enumerate(zip(words, words[2:], strict=False)):
        if flag == "--data.path" and not second.startswith("-"):
            words[index] = "--data.paths"
    return words


def _is_bare(word: str, before: str) -> bool:
    """Whether it is neither an option nor the value of one."""
    is_value = re.fullmatch(r"--?[A-Za-z][^=]*", before) and before != "--print_config"
    return not (word.startswith("-") or is_value)


def _read_config(path: Path, unused: Collection[str]) -> str:
    """The YAML text of a config in any encoding, with its keys and its choices in lower case, and none `unused`."""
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
    if any(key.value in ("folds", "max_delay") for key, _ in root.value):  # as those two write; otherwise a slip
        root.value = [(key, value) for key, value in root.value if key.value not in unused]
    # Nodes, not values, so that jsonargparse still sees what was quoted and reads 1e-4 as a number.
    return yaml.serialize(root, allow_unicode=True)


def _lower(mapping: yaml.MappingNode, prefix: str, path: Path) -> None:
    seen = set()
    for key, value in mapping.value:
        key.value = str(key.value).lower()
        if prefix + key.value == "data.path" and isinstance(value, yaml.SequenceNode):
            key.value += "s"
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


def _gist(message: str) -> str:
    """Cuts jsonargparse's account of every type that a value is not down to its first cause."""
    keys = re.findall(r'Parser key "([\w.]+)"', message)
    option = f"--{keys[-1]}: " if keys else ""
    if "Unable to load config" in message and keys:
        return f"{option}this is a section; set the keys within it, as in --model.marks.kind independent."
    if "Does not validate against any of the Union subtypes" in message:
        causes = re.findall(r"^\s*- (.*)$", message, re.MULTILINE)
        causes = [cause for cause in causes if "NoneType" not in cause and "Union subtypes" not in cause]
        message = option + (causes[0] if causes else "unfit value")
    return re.sub(r"a <class '([\w.]+)'>", r"a value of type \1", message).strip()


def one_line(problem: object) -> str:
    """The message on one line, with the options that it names spelt as they are typed."""
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        problem = f"{problem.strerror}: {problem.filename}."
    line = _DATA_OPTIONS.sub(r"--data.\1", " ".join(_gist(str(problem)).split()))
    return line.replace("`align_on`", "--align_on")


class WarningLog(list[str]):
    """Stands in for `warnings.showwarning`: prints each warning once, on one line, and keeps it for the report."""

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if (line := one_line(message)) not in self:
            self.append(line)
            tqdm.write(f"hsde: warning: {line}", file=sys.stderr)
