"""Tables that lie by a day's path, for which a leading `*` in their name stands."""

from pathlib import Path
from typing import Any

from lightning_modules.cli import sources
from torch_hsde.data.readers.side_tables import is_table_path

_OF_ONE_DAY = ("channels", "min_spikes", "head")  # a new day has other channels


def _stem(path: str) -> str:
    path = sources.absolute(path)
    return path if Path(path).is_dir() else str(Path(path).with_suffix(""))


def with_own_tables(data: dict[str, Any], days: int = 1) -> dict[str, Any]:
    """The `data` section of one of so many `days`, with its own path in place of each leading `*`."""

    def own(name: str, value: Any) -> Any:
        if is_table_path(value) and value.startswith("*"):
            return _stem(data["path"]) + value[1:]
        if days > 1 and (is_table_path(value) or isinstance(value, list)):
            raise ValueError(
                f"`{name}` would give every day the same times. Name each day's own table with a * for its path "
                "without the suffix, as in '*/trials.csv' or '*_trials.csv'."
            )
        return value

    if data["path"] is None:
        return data
    behavior = data["behavior"] and [own("behavior", name) for name in sources.names_in(data["behavior"])]
    return data | {"trials": own("trials", data["trials"]), "behavior": behavior}


def inherited_by_new_day(trained: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Like `inherited_options`, for a day with other channels, whose tables lie by it as the `trained` day's did."""

    def counterpart(table: Any) -> str | None:
        if not (is_table_path(table) and trained.get("path")):
            return None
        rest = table[1:] if table.startswith("*") else table.removeprefix(_stem(trained["path"]))
        return f"*{rest}" if rest != table and Path(_stem(given["path"]) + rest).is_file() else None

    trials = counterpart(trained.get("trials"))
    inherited = sources.inherited_options(trained, given | {"trials": given["trials"] or trials})
    inherited = {name: value for name, value in inherited.items() if name not in _OF_ONE_DAY}
    if trials and given["trials"] in (None, trials):
        inherited |= {"trials": trials} | {name: trained.get(name) for name in ("align", "window")}
    # A table's columns of behaviour would otherwise be read as channels.
    names = sources.names_in(trained.get("behavior") or [])
    alike = sources.same_format(trained, given)
    behavior = [counterpart(name) if is_table_path(name) else alike and name for name in names]
    return inherited | {"behavior": list(filter(None, behavior)) or None}
