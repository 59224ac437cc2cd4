"""From a table file to columns: Parquet, an Excel workbook, or text as people save it.

Text and sheets first become rows of cells. The header is then found among titles, comments and blank lines, and each
column is read as numbers, in whichever way they are spelled, or else as words.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, compress, filterfalse, islice, takewhile, zip_longest
from math import nan
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.columns import (
    FOOTER_ROWS,
    Column,
    Columns,
    count_values,
    frame_columns,
    refuse_tracking,
    rows_above_totals,
    told_apart,
)
from torch_hsde.data.files import opening, read_text, require, suffix_of
from torch_hsde.data.kinds import never_falls
from torch_hsde.data.names import counted, has_role, like, listed, matches_any, numbered
from torch_hsde.data.options import Options

TEXT, WORKBOOKS, PARQUET = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm"), (".parquet", ".pqt")
TABLE_SUFFIXES = TEXT + WORKBOOKS + PARQUET


_DELIMITERS = "\t;|, "  # the comma comes late, as it may be the decimal mark; " " stands for any run of blanks
_MOST_TRAINS, _FEWEST_SPIKES = 10_000, 8  # in a file with a line for each unit, and in its longest
_ONE_COLUMN = "\x1f"  # a delimiter that text does not hold
_SAMPLE_ROWS = 200  # that show the layout
_MOST_CODES = 200  # of a label that is not named like one

_PLAIN_SIGNS = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019'", "--     ")  # minus signs, and marks of thousands
_BOOLEANS = {"true": "1", "false": "0"}
_MISSING = r"|-|na|#?n/a|<na>|nan|null|none"
_NUMBER = r"[-+]?(\d[\d., ]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?"
_PLAIN_NUMBER = r"[-+]?(\d+[.,]?|\d*[.,]\d+)([eE][-+]?\d+)?"
# A number with the wrong decimal mark, with a unit, or with an accountant's minus.
_QUANTITY = r"[-+(]?(\d+,)?\d*[.,]\d+(e[-+]?\d+)? ?([-)%a-z\xb5]{0,3})"
_UNIT = re.compile(r"[(\[].*[)\]]|[kcmu\xb5np]?(s|m|V|A|N|Hz)(/s)?|a\.u\.|%|deg|spikes|counts")
_NO_CODE = r"^\+|^-(?=0[.,]?0*$)|[.,]0*$"  # what tells no two labels apart: +1 and 1.0 are 1, and -0 is 0
_CLOCK = r"(\d+:\d\d|\d{4}-\d\d-\d\d).*"
_COMMENT = re.compile(r"[#%](?!([A-Z/0]+[!?]|N/A)$)")  # a spreadsheet's #DIV/0! is none


class Table(NamedTuple):
    columns: Columns  # of a text, float64 or words
    grades: dict[str, str]  # the quality of the columns that have one
    cells: dict[str, list[str]]  # of the columns that may be labels, as they are written


class _Row(list[str]):
    """The cells of one `line` of the file, without the blanks around them."""

    __slots__ = ("line",)

    def __init__(self, line: int, cells: Iterable[str]) -> None:
        self.line = line
        self.extend(map(str.strip, cells))


def load_tables(paths: Sequence[Path], options: Options, of_trials: bool = False) -> list[Table]:
    """Reads files that end with one of `TABLE_SUFFIXES`. A table `of_trials` may mix words and numbers.

    A label stays text in all the files if numbers would merge its values, as 1.1 and 1.10 or 1 and 01; not 1 and 1.0.
    """
    tables = [_load(path, options, of_trials) for path in paths]
    for name in set.intersection(*(set(table.cells) for table in tables)):
        spellings = set(chain(*(table.cells[name] for table in tables)))
        count = count_values(np.concatenate([table.columns[name] for table in tables]))
        codes = (re.sub(_NO_CODE, "", _clean(cell)) for cell in spellings if not _is_like(cell, _MISSING))
        if len(spellings) > count and len({code.replace(",", ".") for code in codes}) > count:
            for table in tables:
                table.columns[name] = np.array(table.cells[name], object)
    return tables


def _load(path: Path, options: Options, of_trials: bool) -> Table:
    suffix = suffix_of(path)
    if suffix in PARQUET:
        require("pyarrow", "tables", path.name)
        import pandas as pd

        with opening(path, "a Parquet file"):
            frame = pd.read_parquet(path)
        return Table(frame_columns(frame, options), {}, {})
    if suffix in WORKBOOKS:
        delimiter, rows = "\t", _sheet_rows(path, options, of_trials)
    else:
        text = read_text(path, options.encoding)
        delimiter = _find_delimiter(text, path, options)
        rows = list(_text_rows(text, delimiter, path))
    if trains := _trains_in_rows(rows):
        return Table(trains, {}, {})
    if delimiter != _ONE_COLUMN:  # there, a blank line is how a missing value is written
        rows = [row for row in rows if row != [""]]

    refuse_tracking(row[0] for row in rows[:4])
    grades = _take_status(rows)
    header, body = _split_header(rows, options.header)
    _take_footer(body, options)
    if header and body and set(body[0]) - {""} == {"-"}:  # a rule, or a row of units that says "none"
        options.notes.append(f"left out the dashes in line {body.pop(0).line}")
    while body and not any(body[-1]):
        body.pop()
    if not body:
        raise ValueError(f"{path.name} is empty: it has no rows of numbers.")
    names = told_apart(_column_names(header, body, path), path.name, options)
    # Between blanks, a name of two words would pass for a column that the rows omit.
    _check_lengths(body, len(names), path, may_omit=delimiter != " ")
    if header and options.header is None and all(map(_is_value, header)):
        options.notes.append("the first row was taken as names (see `header`)")
        if of_trials:
            warn(f"The first row of {path.name} was taken as names; if it is a trial, add a header.")

    width, columns, labels = len(names), {}, {}
    flat = list(chain.from_iterable(row if len(row) == width else (row + [""] * width)[:width] for row in body))
    decimal = options.decimal or (_find_decimal(body, path) if delimiter == ";" or "," in "".join(flat) else ".")
    for index, name in enumerate(names):
        cells = flat[index::width]
        if name or any(cells):
            name = name or f"Unnamed: {index}"
            is_label = of_trials or has_role(name, "label", "trial", "unit", "probe")
            is_label |= matches_any(options.unit_column, name)
            values = columns[name] = _parse_column(cells, decimal, body, name, path, is_label)
            # A label lasts for a trial, and has fewer values than a sparse signal.
            lasts = 4 * np.sum(values[1:] > values[:-1]) < len(cells) and count_values(values) < _MOST_CODES
            if (is_label or lasts) and not has_role(name, "neural", "time", "start", "stop"):
                labels[name] = cells
    return Table(columns, grades, labels)


# Rows of cells


def _sheet_rows(path: Path, options: Options, of_trials: bool) -> list[_Row]:
    require("openpyxl", "tables", path.name)
    import pandas as pd

    with opening(path, "an Excel workbook", f"save it as one of {listed(('.xlsx', *TEXT))}"):
        sheets = pd.read_excel(path, None, header=None, dtype=str, na_filter=False, engine="openpyxl")
    cells = {name: sheet.fillna("").values for name, sheet in sheets.items()}
    names = [name for name in cells if any(map(is_number, cells[name].flat))]  # no cover pages
    names = (like("*trial*", names) if of_trials else options.matching("variable", names)) or names
    if len(names) > 1:
        remedy = "call one of them trials" if of_trials else "pick with `variable`"
        raise ValueError(f"{path.name} has several sheets: {listed(names)}; {remedy}.")
    return [_Row(*row) for row in enumerate(cells[names[0]], 1)] if names else []


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[_Row]:
    """Split by `csv`, since pandas fills short rows up, and so cannot tell an empty cell from a truncated file."""
    lines = io.StringIO(text)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    try:
        for cells in reader:
            yield _Row(reader.line_num, cells or [""])
    except csv.Error as error:
        raise ValueError(f"{path.name}, line {reader.line_num}: {error}; is a quote left open?") from None


def _find_delimiter(text: str, path: Path, options: Options) -> str:
    """The first delimiter that cuts most rows into several cells, among them numbers."""
    likely = []
    for delimiter in _DELIMITERS:
        if delimiter not in text or (delimiter == options.decimal and '"' not in text):
            continue
        with suppress(ValueError):
            rows = list(islice(filter(any, _text_rows(text, delimiter, path)), _SAMPLE_ROWS))
            if _in_most([len(row) > 1 and any(map(_is_value, row)) for row in rows[len(rows) // 2 :]]):
                return delimiter
            # Few rows are cut where the table is tiny or one column outlasts the others, and dates are no numbers.
            cut = [row[0] for row in rows if len(row) > 1 and not _is_comment(row)]
            if delimiter != " " and len(cut) >= max(2, len(rows) / 20) and re.match(r"[-.]*\d", cut[-1]):
                likely.append(delimiter)
    return likely[0] if likely else _ONE_COLUMN


def _in_most(verdicts: list[bool]) -> bool:
    return 2 * sum(verdicts) > len(verdicts)


# The layout of the rows


def _take_status(rows: list[_Row]) -> dict[str, str]:
    """Removes Inscopix's second header row, which names the time column and says whether each cell was accepted."""
    if len(rows) < 2 or not rows[1][0].lower().endswith("/cell status"):
        return {}
    time, *verdicts = rows.pop(1)
    rows[0][0] = time.partition("/")[0]
    return {name: word.lower().replace("accepted", "good") for name, word in zip(rows[0][1:], verdicts, strict=False)}


def _take_footer(body: list[_Row], options: Options) -> None:
    """Removes what follows the data, and says so: totals, or notes or a second table under a title of their own."""
    last = list(filter(any, body[-FOOTER_ROWS:]))
    kinds, totals = [tuple(map(is_number, row[:_SAMPLE_ROWS])) for row in last], rows_above_totals(last)
    for place, row in enumerate(last[1:], 1):
        is_title = not (any(row[1:]) or _is_like(row[0], _NUMBER, _MISSING, _CLOCK)) and len(body[0]) > 1
        if place == totals or (is_title and set(filter(any, kinds[:place])).isdisjoint(kinds[place:])):
            options.notes.append(f"left out line {row.line} ({listed(filter(None, row), 3)}) and what follows")
            while body[-1].line >= row.line:
                body.pop()
            return


def _trains_in_rows(rows: list[_Row]) -> Columns:
    """Lines of rising times that differ in length, perhaps after their units' names, as columns padded with NaN.

    Without names, a line's place tells its unit. So a blank one is a silent unit, unless one follows every line.
    """
    lines: list[tuple[str, Column]] = []
    for row in filterfalse(_is_comment, rows):
        times = as_floats(filter(None, row))
        is_silent = not any(row) and (lines or not any(rows[0]))
        if is_silent or len(times) >= _FEWEST_SPIKES or np.isfinite(times).any():  # which a title is not
            lines.append((row[0], times))
            if len(rows) > _MOST_TRAINS or not never_falls(times[1:]):
                return {}
    while lines and not len(lines[-1][1]):
        lines.pop()
    if len(lines) > 3 and not any(first for first, _ in lines[1::2]):
        del lines[1::2]
    trains = {f"unit_{index}": times for index, (_, times) in enumerate(lines)}
    lengths = set(map(len, trains.values()))
    if len(lengths) < 2 or max(lengths) < _FEWEST_SPIKES:
        return {}
    # A name is a word, or a whole number before times that are not whole.
    names = [first for first, _ in lines if first]
    are_fractions = any(np.concatenate(list(trains.values())) % 1 > 0)
    if len(set(names)) == len(names) and not any(
        is_number(name) and not (are_fractions and name.isdecimal()) for name in names
    ):
        trains = {first: times[1:] for first, times in lines if first}
    if not all(map(never_falls, trains.values())):
        return {}
    return dict(zip(trains, np.array([*zip_longest(*trains.values())], float).T, strict=True))


def as_floats(cells: Iterable[str]) -> Column:
    """Of numbers with either decimal mark and no marks of thousands; NaN for other cells."""
    return np.array([cell.replace(",", ".") if re.fullmatch(_PLAIN_NUMBER, cell) else "nan" for cell in cells], float)


def _is_comment(row: _Row) -> bool:
    """A row of data may be labelled #1."""
    return bool(_COMMENT.match(row[0])) and not any(map(is_number, row[1:]))


def _split_header(rows: list[_Row], has_header: bool | None) -> tuple[_Row | None, list[_Row]]:
    """Separates the header from any title above it and the data below it."""
    plain = [row for row in rows if not _is_comment(row)]
    sample = list(islice(filter(any, plain), _SAMPLE_ROWS))
    sample = sample[len(sample) // 2 :]
    if not sample:
        return None, []
    width = mode(map(len, sample))
    columns = zip(*(row for row in sample if len(row) == width), strict=True)
    is_numeric = [_in_most(list(map(_is_value, column))) for column in columns]

    def is_above_data(row: _Row) -> bool:
        values = list(compress(row, is_numeric))
        return _is_comment(row) or not (all(map(_is_value, values)) and any(map(is_number, values)))

    above = list(takewhile(is_above_data, rows))
    data = rows[len(above) :][: _SAMPLE_ROWS + 1]
    worded = [row for row in above if not all(map(_is_value, row))]
    candidates = [row for row in worded if not _is_comment(row) or len(row) >= width]
    if not candidates and data and (has_header or _are_ids(*data)):
        candidates = data[:1]
    header = None if has_header is False else max(reversed(candidates), key=_header_score, default=None)
    start = header.line if header else worded[-1].line if worded else 0
    return header, [row for row in plain if row.line > start]


def _header_score(row: _Row) -> tuple[bool, int, int]:
    """Beats a title, which fills one cell, a row of units, and a row of data with a typo in it."""
    filled = set(filter(None, row))
    words = [cell for cell in filled if not _is_like(cell, _NUMBER, _MISSING, _CLOCK)]
    are_names = len(filled) > 1 and not all(map(_UNIT.fullmatch, words))
    return are_names, len(words), len(filled)


def _are_ids(row: _Row, *below: _Row) -> bool:
    """Whether a row of numbers is evidently names: times, pandas' 0, 1, 2, ..., or the ids of units."""
    start = np.argmax(list(map(is_number, row)))  # after any columns that name the rows
    ids = as_floats(row[start:])
    steps = np.diff(ids)
    if not (below and len(ids)) or len(set(ids)) < len(ids):
        return False
    if len(ids) > 8 and 0 < steps.max() < 1.6 * steps.min() and not all(np.diff(as_floats(below[0][start:])) > 0):
        return True
    if any(ids % 1):
        return False
    numbers = [cell for other in below for cell in other[start:] if is_number(cell)]
    counts = [int(cell) for cell in numbers if cell.isdecimal()]
    if ids[0] in (0, 1) and all(steps == 1):
        return len(ids) > 3 or not (row[0] and counts)
    return len(ids) > 3 and len(counts) == len(numbers) and ids.max() > 4 * max([0, *counts]) + 10


def _column_names(header: _Row | None, body: list[_Row], path: Path) -> list[str]:
    width = mode(map(len, filter(any, body)))
    if not header:
        unused = not any(row[-1] for row in body)  # every line ends with the delimiter
        return numbered("column", width - unused) + [""] * unused
    names = [" ".join(cell.replace("\u200b", "").split()) for cell in header]
    if names[0] == "#" and len(names) > width:  # as numpy.savetxt writes it
        del names[0]
    names[0] = names[0].lstrip("# ")
    if any(body[0][len(names) :]):
        if 1 < len(names) == width - 1 and len({row[0] for row in body}) == len(body):
            return ["", *names]  # R writes no name above its row names
        raise ValueError(
            f"{path.name}, line {header.line}, has {counted(len(names), 'name')} for {counted(width, 'column')}; "
            "if it is a title set `header` to false, and if commas are decimal marks set `decimal` to ','."
        )
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _check_lengths(body: list[_Row], width: int, path: Path, may_omit: bool) -> None:
    """Requires `width` cells in each row, unless rows `may_omit` empty cells at their end."""
    filled = list(filter(any, body))
    lengths = list(map(len, filled))
    # Either the last columns are mostly empty, or the columns end one after another. A last row alone is cut off.
    if not may_omit or len(filled) == 1:
        shortest = width
    elif lengths != sorted(lengths, reverse=True):
        shortest = mode(lengths)
    else:
        shortest = lengths[-1 if len(set(lengths)) > 2 else -2]
    for row in filled:
        if any(row[width:]) or len(row) < min(shortest, width):
            cause = "the file looks truncated" if row is body[-1] and len(row) < width else "mend or delete that line"
            raise ValueError(f"{path.name}, line {row.line}, has {counted(len(row), 'cell')}, not {width}; {cause}.")


# The spelling of numbers


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return _is_like(cell, _NUMBER)


def _is_value(cell: str) -> bool:
    return _is_like(cell, _NUMBER, _MISSING)


@lru_cache
def _is_like(cell: str, *patterns: str) -> bool:
    return bool(re.fullmatch("|".join(patterns), _clean(cell)))


def _clean(cell: str) -> str:
    cell = cell.translate(_PLAIN_SIGNS).strip().lower()
    return _BOOLEANS.get(cell, cell)


def _parse_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for what is no number with that `decimal` mark."""
    if _is_like(cell, _MISSING):
        return nan
    whole = rf"[1-9]\d{{0,2}}((?![{decimal}])[., ]\d{{3}})+|\d*"
    if not is_number(cell) or not _is_like(cell, rf"[-+]?({whole})([{decimal}]\d*)?(e.*|inf.*)?"):
        return None
    return float(re.sub(rf"[^-+\w{decimal}]", "", _clean(cell)).replace(",", "."))


def _find_decimal(body: list[_Row], path: Path) -> str:
    """The decimal mark, from the first number that can be read only one way."""
    doubts = []
    for column in zip_longest(*body, fillvalue=""):
        for row, cell in zip(body, column, strict=True):
            if "," in cell or "." in cell:
                marks = [decimal for decimal in ".," if _parse_number(cell, decimal) is not None]
                if len(marks) == 1:
                    return marks[0]
                if marks:
                    doubts.append(f"line {row.line}: {cell!r}")
    if doubts:
        raise ValueError(f"{path.name}, {doubts[0]} could be a fraction or thousands; set `decimal` to '.' or ','.")
    return "."


def _parse_column(cells: list[str], decimal: str, body: list[_Row], name: str, path: Path, is_label: bool) -> Column:
    """Numbers, or words. A few words among numbers are typos, unless the column `is_label`."""
    numbers, words, text = None, [], "\0".join(cells)
    # Most columns need no cleaning. Python would read the label 1_2 as 12.
    if "_" not in text and (decimal == "." or "." not in text):
        with suppress(ValueError):
            is_plain = decimal == "." and all(cells)
            plain = cells if is_plain else [cell.replace(decimal, ".") or "nan" for cell in cells]
            numbers = np.fromiter(map(float, plain), float)
    if numbers is None:
        values = {cell: _parse_number(cell, decimal) for cell in set(cells)}
        numbers, words = np.array(list(map(values.get, cells)), float), [cell for cell in cells if values[cell] is None]
    if words and not is_label and (len(words) <= np.sum(numbers == numbers) or _is_like(words[0], _QUANTITY)):
        raise ValueError(
            f"Line {body[cells.index(words[0])].line}, column {name!r} of {path.name}: {words[0]!r} is not a number "
            f"with the decimal mark {decimal!r}; mend it, leave it empty if it is missing, or set `decimal`."
        )
    return np.array([" ".join(cell.split()) for cell in cells], object) if words else numbers
