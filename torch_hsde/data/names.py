"""Picks things by name, and words them for messages."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase


def match(patterns: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """Positions of the names that glob patterns pick, in the patterns' order, whatever the letter case."""
    exact = {name: index for index, name in enumerate(names)}
    picked: list[int] = []
    for pattern in patterns:
        # A name such as "ch[1]" means itself before it means a pattern.
        if pattern in exact:
            picked.append(exact[pattern])
            continue
        found = [i for i, name in enumerate(names) if matches(pattern, name)]
        if not found:
            raise ValueError(f"`{option}`: {pattern!r} matches nothing; the names are: {listed(names)}.")
        picked += found
    return list(dict.fromkeys(picked))


def matches(pattern: str, name: str) -> bool:
    return pattern == name or fnmatchcase(name.casefold(), pattern.casefold())


def unique_or(names: Iterable[object], fallback: list[str]) -> list[str]:
    """The names that a source states if there is a different one for each thing, and otherwise `fallback`."""
    stated = [str(name) for name in names if isinstance(name, str) and name]
    return stated if len(set(stated)) == len(stated) == len(fallback) else fallback


def column_name(label: object) -> str:
    """A DataFrame's label of a column as text; the levels of a MultiIndex are joined."""
    return "_".join(str(level) for level in label if level != "") if isinstance(label, tuple) else str(label)


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{index}" for index in range(count)]


def natural_key(name: str) -> list[tuple[int, str]]:
    """Sorts trial_2 before trial_10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name.lower())]


def listed(items: Iterable[object], most: int = 12) -> str:
    words = [" ".join(str(item).split()) for item in items]
    if len(words) > most:
        words = [*words[: most - 2], "...", words[-1]]
    return ", ".join(words) or "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.6g} ms" if seconds < 1 else f"{seconds:.6g} s"
