"""Matches a recording's channels to a model's, by their names."""

from collections.abc import Sequence
from math import nan

from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.warning import warn
from torch_hsde.data.names import counted, listed, numbered

_BY_POSITION = "and are taken to be the same ones in the same order."


def count_up(names: Sequence[str]) -> bool:
    """Whether they are such as unit_0, unit_1 and so on, which another session's neurons may be called too."""
    return list(names) == numbered(names[0].removesuffix("_0"), len(names))


def are_unnamed(names: Sequence[str] | None) -> bool:
    """True too for the numbers that a reader or pandas makes up, which say nothing of which channel is which."""
    if not names or list(names) == list(map(str, range(len(names)))):
        return True
    return any(list(names) == numbered(stem, len(names)) for stem in ("channel", "column"))


def find_columns(names: Sequence[str] | None, trained: Sequence[str] | None, strict: bool = True) -> list[int] | None:
    """For each of a model's `trained` names, its place among `names`, or -1; None where channels go by position.

    Names that are all different from the model's are refused if `strict`, and otherwise go by position.
    """
    if names is None or not trained or list(names) == list(trained):
        return None
    places = {name: index for index, name in enumerate(names)}
    have_repeats = len(places) < len(names) or len(set(trained)) < len(trained)
    are_foreign = places.keys() != set(trained) if are_unnamed(names) else places.keys().isdisjoint(trained)
    if have_repeats or (are_foreign and (are_unnamed(names) or are_unnamed(trained))):
        return None
    absent, unknown = [name for name in trained if name not in places], places.keys() - trained
    share_none, are_as_many = len(absent) == len(trained), len(names) == len(trained)
    if share_none and strict:
        raise ValueError(
            f"{_differ(names, trained)}. For other neurons, use adapt. If they are the same ones in the same "
            "order, give arrays, such as recording.trials, which have no names."
        )
    if share_none or (absent and are_as_many and are_unnamed(trained)):
        if are_as_many:
            warn(f"{_differ(names, trained)}, {_BY_POSITION}")
        return None
    if absent:
        warn(
            f"The data lack {len(absent)} of the model's {counted(len(trained), 'channel')} ({listed(absent, 4)}), "
            "which are taken as missing. Check that equal names mean the same neurons."
        )
    if unknown and (strict or count_up(names)):
        warn(
            f"The model has not seen {counted(len(unknown), 'channel')} of the data ({listed(sorted(unknown), 4)}), "
            "which are left out. To use them, fit again or use adapt."
        )
    return [places.get(name, -1) for name in trained]


def _differ(names: Sequence[str], others: Sequence[str], whose: str = "the model's") -> str:
    return f"The channels ({listed(names, 4)}) are named otherwise than {whose} ({listed(others, 4)})"


def in_order_of(first: Sequence[str], names: Sequence[str], trials: list[Tensor]) -> list[Tensor]:
    """`trials` with channels of those `names`, to be pooled with a recording whose channels are named `first`."""
    if list(names) == list(first) or len(names) != len(first):
        return trials
    if sorted(names) == sorted(set(first)):
        return take_columns(trials, list(map(list(names).index, first)))
    if not (are_unnamed(names) or are_unnamed(first)):
        differ = _differ(names, first, "the first recording's")
        if not set(names).isdisjoint(first):
            raise ValueError(
                f"{differ}, though they share some names; give all the same channels, with NaN for absent ones."
            )
        warn(f"{differ}, {_BY_POSITION} For other neurons, use fit_sessions.")
    return trials


def take_columns(trials: Sequence[Tensor], columns: list[int]) -> list[Tensor]:
    """Those of each trial (time, channels), with NaN for -1."""
    return [pad(trial, (0, 1), value=nan)[:, columns] for trial in trials]


def model_names(trained: list[str] | None, given: Sequence[str] | None, count: int) -> list[str]:
    """Names for a model's `count` channels, in its order: its `trained` ones, unless those `given` are others."""
    if trained and (given is None or find_columns(given, trained, strict=False)):
        return trained
    return numbered("channel", count) if given is None else list(given)
