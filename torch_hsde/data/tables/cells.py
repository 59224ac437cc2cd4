"""The spelling of numbers and of missing values in the cells of a text table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-"}
_BOOLEANS = {"true": "1", "false": "0"}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019'", "--     ")
_NUMBER = re.compile(r"[-+]?(\d[\d., ]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _clean(cell: str) -> str:
    cell = cell.translate(_PLAIN_SIGNS).strip().lower()
    return _BOOLEANS.get(cell, cell)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_clean(cell)) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or _clean(cell) in _MISSING


def find_decimal(columns: Sequence[Sequence[str]], lines: list[int], delimiter: str, path: Path) -> str:
    """The decimal mark, from the first number that can be read only one way."""
    if delimiter != ";" and not any("," in "".join(column) for column in columns):
        return "."
    doubtful = None
    for column in columns:
        for line, cell in zip(lines, column, strict=True):
            if ("," not in cell and "." not in cell) or not is_number(cell):
                continue
            if _MAYBE_THOUSANDS.fullmatch(_clean(cell)):
                doubtful = doubtful or (line, cell)
                continue
            for decimal in ".,":
                if _parse_number(cell, decimal) is not None:
                    return decimal
    if doubtful:
        raise ValueError(
            f"{path.name}, line {doubtful[0]}: {doubtful[1]!r} could be a fraction or thousands; "
            "set `decimal` to '.' or ','."
        )
    return "."


def _parse_number(cell: str, decimal: str) -> float | None:
    cell = _clean(cell)
    if cell in _MISSING:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        return None
    whole, mark, fraction = cell.partition(decimal)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([., ]\d{3})+", whole):
        whole = re.sub(r"[., ]", "", whole)
    try:
        return None if "." in whole else float(whole + "." * len(mark) + fraction)
    except ValueError:
        return None


def parse_column(cells: Sequence[str], decimal: str, lines: list[int], where: str, may_mix: bool) -> np.ndarray:
    """Numbers, or text. A few words among numbers are typos, unless the column `may_mix` them."""
    # Most columns need no cleaning. Python would read the label 1_2 as 12.
    text = "\0".join(cells)
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            plain = cells if decimal == "." else text.replace(",", ".").split("\0")
            return np.array([cell or "nan" for cell in plain], dtype=np.float64)
    values = {cell: _parse_number(cell, decimal) for cell in set(cells)}
    wrong = [index for index, cell in enumerate(cells) if values[cell] is None]
    if not wrong:
        return np.array([values[cell] for cell in cells])
    present = sum(values[cell] == values[cell] for cell in cells)
    if not may_mix and (2 * len(wrong) <= present or _is_quantity(cells[wrong[0]])):
        raise ValueError(
            f"Line {lines[wrong[0]]}, {where}: {cells[wrong[0]]!r} is not a number with the decimal mark "
            f"{decimal!r}; mend it, leave it empty if it is missing, or set `decimal`."
        )
    return np.array([" ".join(cell.split()) for cell in cells], dtype=object)


def _is_quantity(cell: str) -> bool:
    """A number with the wrong decimal mark or with a unit: its column must not be passed over as text."""
    return re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)? ?([%a-z\xb5]{0,3})", _clean(cell)) is not None
