"""A parser that opens configs however they were saved, and fails in one line."""

import os
import re
import sys
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

import docstring_parser
import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from lightning_modules.cli.messages import gist
from lightning_modules.cli.overview import COMMANDS
from lightning_modules.cli.sources import NAME_OPTIONS
from torch_hsde.data import read
from torch_hsde.data.files import read_text

_CHOICES = {"head", "manifold", "dynamics", "noise", "simulate", "kind", "family", "backend", "sigma_x", "sigma_y"}
_FOREIGN = {"trainer.callbacks", "trainer.logger", "trainer.plugins", "trainer.strategy", "trainer.profiler"}
OF_SELECT = "latent_dims", "folds", "heads", "manifolds", "dynamics"  # the other commands pass them by in a config
_HELP = "See `hsde fit --help`"
# jsonargparse's wording differs between its versions.
_UNKNOWN = re.compile(r"unrecognized arguments: -+(?P<flag>[\w.-]+)|(?:option|key) '(?P<key>[\w.-]+)'", re.IGNORECASE)


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = gist(message).rstrip(".")
        if not message.endswith(("?", _HELP)):  # as when a class's own parser has already answered
            message += f". {self._suggestion(message) or _HELP}"
        raise ValueError(message if message.endswith("?") else f"{message}.") from ex

    def _suggestion(self, message: str) -> str | None:
        if not (unknown := _UNKNOWN.search(message)):
            return None
        parsers: list[Any] = [self, *getattr(self._subcommands_action, "choices", {}).values()]
        options = (option for parser in parsers for option in parser._option_string_actions)
        name = unknown["flag"] or unknown["key"]
        known = sorted({option[2:] for option in options if re.fullmatch(r"--[\w.]+", option)} - {name})
        leaves = get_close_matches(name.rpartition(".")[2], {option.rpartition(".")[2] for option in known}, 1, 0.7)
        alike = [option for option in known if option.rpartition(".")[2] in leaves]
        meant = next(iter(get_close_matches(name, alike, 1, 0)), None)
        return meant and f"Did you mean {'--' if unknown['flag'] else ''}{meant}?"

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        unused = {name for name in OF_SELECT if f"--{name}" not in self._option_string_actions}
        return self.parse_string(read_config(Path(os.fspath(path)), unused), "", *args, **kwargs)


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


def add_data_arguments(parser: LightningArgumentParser) -> None:
    """The `data` section: the options above, and whatever `read` takes."""
    parser.add_function_arguments(_data, "data")
    group: Any = parser.groups["data"]  # type: ignore[index]
    group.add_function_arguments(
        read, "data", skip={"source", "verbose", "trials", "lengths", *NAME_OPTIONS}, as_group=False
    )
    group.add_argument(
        "--data.paths", type=str, nargs="+", help="Several days, which hsde fit puts in one latent space."
    )
    helps = {item.arg_name: item.description for item in docstring_parser.parse(read.__doc__).params}
    for name in sorted(NAME_OPTIONS):
        group.add_argument(f"--data.{name}", type=list[str | int] | str | None, help=helps.get(name))
    group.add_argument("--data.trials", type=list[float] | list[list[float]] | str | None, help=helps["trials"])
    group.add_argument("--data.lengths", type=list[int] | str | None, help=helps["lengths"])


def with_paths_named(args: list[str] | None) -> list[str]:
    """`args`, or else the command line, with its paths spelt as `--data.path a` or `--data.paths a b`."""
    words = list(sys.argv[1:] if args is None else args)
    first = next((index + 1 for index, word in enumerate(words) if word in COMMANDS), len(words))
    if not any(word.startswith("--data.path") for word in words):
        bare = [index for index in range(first, len(words)) if _is_bare(words[index], words[index - 1])]
        others = [word for index, word in enumerate(words) if index not in bare]
        # Last, so that they override any path in a config.
        words = others + ["--data.path"] * bool(bare) + [words[index] for index in bare]
    for index, (flag, _, second) in enumerate(zip(words, words[1:], words[2:], strict=False)):
        if flag == "--data.path" and not second.startswith("-"):
            words[index] = "--data.paths"
    return words


def _is_bare(word: str, before: str) -> bool:
    """Whether it is neither an option nor the value of one."""
    is_value = re.fullmatch(r"--?[A-Za-z][^=]*", before) and before != "--print_config"
    return not (word.startswith("-") or is_value)


def read_config(path: Path, unused: Collection[str] = ()) -> str:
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
    if any(key.value == "folds" for key, _ in root.value):  # as `hsde select` writes; otherwise they are a slip
        root.value = [(key, value) for key, value in root.value if key.value not in unused]
    _keep_earlier_defaults(root)
    # Nodes, not values, so that jsonargparse still sees what was quoted and reads 1e-4 as a number.
    return yaml.serialize(root, allow_unicode=True)


def _keep_earlier_defaults(root: yaml.MappingNode) -> None:
    """Spells out the defaults of its time in a config that a run wrote before format version 3.

    A run writes every option that has a value, and only those runs wrote no `as_is`.
    """
    given = _given(root)
    data, model = (given.get(name) for name in ("data", "model"))
    if not (isinstance(data, yaml.MappingNode) and isinstance(model, yaml.MappingNode)):
        return
    if not {"seed", "min_spikes", "max_gigabytes"} <= _given(data).keys() or "as_is" in _given(data):
        return
    if _given(data).keys() & {"path", "paths"}:
        _set_unless_given(data, as_is=True)
    if "ckpt_path" not in given:  # whose model holds
        _set_unless_given(model, manifold="flat", dynamics="linear")


def _given(section: yaml.MappingNode) -> dict[str, yaml.Node]:
    return {key.value: value for key, value in section.value if not value.tag.endswith(":null")}


def _set_unless_given(section: yaml.MappingNode, **values: object) -> None:
    lacking = {name: value for name, value in values.items() if name not in _given(section)}
    others = [(key, value) for key, value in section.value if key.value not in lacking]
    section.value = others + yaml.SafeDumper(None).represent_data(lacking).value  # type: ignore[arg-type]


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
