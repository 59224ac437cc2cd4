"""CSV and TSV files as people save them: from their text to columns.

The spelling of numbers and of missing values in the cells of a text table.

Where a text table's header and data lie, among titles, comments and blank lines.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hsde.data.files import read_text
from torch_hsde.data.names import counted, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.tracking import refuse_tracking
from torch_hsde.data.trains import padded_trains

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


Row = tuple[int, list[str]]  # The line number, and the cells.

_UNIT = re.compile(r"[(\[].*[)\]]|[kcmu\xb5np]?(s|m|V|A|N|Hz)(/s)?|a\.u\.|%|deg|spikes|counts")
_CLOCK = re.compile(r"\d+:\d\d|\d{4}-\d\d-\d\d")
SAMPLE_ROWS = 200


def _is_comment(cells: list[str]) -> bool:
    """Starts with #, as a spreadsheet's #DIV/0! and a row labelled #1 also do."""
    if not cells[0].startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]|#N/A", cells[0].strip()):
        return False
    return not any(map(is_number, cells[1:]))


def split_header(rows: list[Row], has_header: bool | None) -> tuple[Row | None, list[Row]]:
    """Separates the header from any title above it and the data below it."""
    filled = (cells for _, cells in rows if "".join(cells).strip() and not _is_comment(cells))
    sample = list(islice(filled, SAMPLE_ROWS))
    sample = sample[len(sample) // 2 :]
    if not sample:
        return None, []
    width = Counter(map(len, sample)).most_common(1)[0][0]
    full = [cells for cells in sample if len(cells) == width]
    numeric = [i for i in range(width) if 2 * sum(is_value(cells[i]) for cells in full) > len(full)]

    def is_data(cells: list[str]) -> bool:
        values = [cells[i] for i in numeric if i < len(cells)]
        return not _is_comment(cells) and all(map(is_value, values)) and any(map(is_number, values))

    first = next((index for index, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    above = [index for index in range(first) if not all(map(is_value, rows[index][1]))]
    named = [index for index in above if not _is_comment(rows[index][1]) or len(rows[index][1]) >= width]
    position = None
    if named and has_header is not False:
        position = max(reversed(named), key=lambda index: _header_score(rows[index][1]))
    elif first < len(rows) and has_header is not False:
        position = first if has_header or _is_row_of_ids(rows[first][1], rows[first + 1 :]) else None
    start = position + 1 if position is not None else max(above, default=-1) + 1
    body = [row for row in rows[start:] if not _is_comment(row[1])]
    return (None if position is None else rows[position]), body


def _header_score(cells: list[str]) -> tuple[bool, int, int]:
    """Beats a title, which fills one cell, a row of units, and a row of data with a typo in it."""
    filled = {cell.strip() for cell in cells} - {""}
    words = [cell for cell in filled if not is_value(cell) and not _CLOCK.match(cell)]
    are_names = len(filled) > 1 and not all(_UNIT.fullmatch(word) for word in words)
    return are_names, len(words), len(filled)


def _is_row_of_ids(cells: list[str], below: list[Row]) -> bool:
    """Whether a row of numbers is evidently names: pandas' 0, 1, 2, ..., or the ids of units."""
    has_index = not cells[0].strip()
    cells = [cell.strip() for cell in cells[has_index:]]
    if not below or not all(cell.isdecimal() for cell in cells) or len(set(cells)) < len(cells):
        return False
    ids = [int(cell) for cell in cells]
    rest = [cell.strip() for _, row in below[:SAMPLE_ROWS] for cell in row[has_index:] if is_number(cell)]
    are_counts = [cell.isdecimal() for cell in rest]
    if ids in (list(range(len(ids))), list(range(1, len(ids) + 1))):
        return len(ids) > 3 or has_index or not any(are_counts)
    return len(ids) > 3 and all(are_counts) and max(ids) > 4 * max(map(int, rest), default=0) + 10


def column_names(header: Row | None, body: list[Row], path: Path) -> list[str]:
    width = Counter(len(cells) for _, cells in body if "".join(cells).strip()).most_common(1)[0][0]
    if header is None:
        unused = not any(cells[-1].strip() for _, cells in body)  # Every line ends with the delimiter.
        return numbered("column", width - unused) + [""] * unused
    line, cells = header
    names = [" ".join(cell.replace("\u200b", "").split()) for cell in cells]
    if names[0].startswith("#"):  # As numpy.savetxt writes it.
        names = names[1:] if names[0] == "#" and len(names) > width else [names[0].lstrip("# "), *names[1:]]
    if any(cell.strip() for _, row in body[:1] for cell in row[len(names) :]):
        if len(names) == width - 1 and len(names) > 1 and len({row[0] for _, row in body}) == len(body):
            return ["", *names]  # R writes no name above its row names.
        raise ValueError(
            f"{path.name}, line {line}, has {counted(len(names), 'name')} for {counted(width, 'column')}; "
            "if it is a title set `header` to false, and if commas are decimal marks set `decimal` to ','."
        )
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def fit_rows(body: list[Row], width: int, path: Path, may_omit: bool) -> list[list[str]]:
    """Each row with `width` cells. Where rows `may_omit` empty cells at their end, those are put back."""
    lengths = [len(cells) for _, cells in body if "".join(cells).strip()]
    shortest = width
    if may_omit and len(lengths) > 1 and min(lengths) < width:
        # Either the last columns are mostly empty, or the columns end one after another. A last row alone is cut off.
        are_ragged = all(earlier >= later for earlier, later in pairwise(lengths))
        shortest = min(lengths[:-1]) if are_ragged else Counter(lengths).most_common(1)[0][0]
        shortest = min(lengths) if are_ragged and len(set(lengths)) > 2 else shortest
    rows = []
    for line, cells in body:
        if "".join(cells[width:]).strip() or (len(cells) < min(shortest, width) and "".join(cells).strip()):
            is_cut = line == body[-1][0] and len(cells) < width
            cause = "the file looks truncated" if is_cut else "mend or delete that line"
            raise ValueError(f"{path.name}, line {line}, has {counted(len(cells), 'cell')}, not {width}; {cause}.")
        rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    return rows


# The comma comes late, as it may be the decimal mark; " " stands for any run of blanks.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_ONE_COLUMN = "\x1f"  # A character that text does not hold.
NUMBERS_AS_NAMES = "the first row was taken as names (see `header`)"


class Table(NamedTuple):
    columns: Columns  # of a text, float64 or words
    notes: list[str]  # on what was decided
    grades: dict[str, str]  # the quality of the columns that have one


def load_text(path: Path, options: Options, of_trials: bool = False) -> Table:
    text = read_text(path, options.encoding)
    delimiter = _find_delimiter(text, path, options)
    return columns_of_rows(list(_rows(text, delimiter, path)), delimiter, path, options, of_trials)


def columns_of_rows(rows: list[Row], delimiter: str, path: Path, options: Options, of_trials: bool) -> Table:
    refuse_tracking(cells[0] for _, cells in rows[:4])
    (rows, grades), notes = _split_status(rows), []
    if trains := _rows_of_spike_times(rows):
        return Table(trains, [], {})
    header, body = split_header(rows, options.header)
    while body and not any(cell.strip() for cell in body[-1][1]):
        body.pop()
    if not body:
        raise ValueError(f"{path.name} is empty: it has no rows of numbers.")
    names = column_names(header, body, path)
    lines = [line for line, _ in body]
    # Between blanks, a name of two words would pass for a column that the rows omit.
    cells = list(zip(*fit_rows(body, len(names), path, may_omit=delimiter != " "), strict=True))
    decimal = options.decimal or find_decimal(cells, lines, delimiter, path)

    columns: Columns = {}
    for index, (name, column) in enumerate(zip(names, cells, strict=True)):
        if not name and not "".join(column).strip():
            continue
        name = name or f"Unnamed: {index}"
        if name in columns:
            raise ValueError(f"{path.name} has two columns named {name!r}; rename one.")
        columns[name] = parse_column(column, decimal, lines, f"column {name!r} of {path.name}", of_trials)
    if header and options.header is None and all(map(is_value, header[1])):
        notes.append(NUMBERS_AS_NAMES)
    if short := sum(len(row) < len(names) and bool("".join(row).strip()) for _, row in body):
        notes.append(f"the last cells of {counted(short, 'short row')} taken as empty")
    return Table(columns, notes, grades)


def _rows_of_spike_times(rows: list[Row]) -> Columns:
    """One line a unit, each as long as its spikes are many, as columns padded with NaN."""
    if len(rows) > 10_000 or len({len(cells) for _, cells in rows}) < 2:
        return {}
    try:
        lines = [np.array([cell for cell in cells if cell.strip()], dtype=np.float64) for _, cells in rows]
    except ValueError:
        return {}
    longest = max(map(len, lines))
    if longest < 8 or padded_trains(lines) is None:
        return {}
    return {
        f"unit_{row}": np.pad(line, (0, longest - len(line)), constant_values=np.nan) for row, line in enumerate(lines)
    }


def _split_status(rows: list[Row]) -> tuple[list[Row], dict[str, str]]:
    """Inscopix names the time column in a second header row, which says whether each cell was accepted."""
    if len(rows) < 2 or not rows[1][1][0].strip().lower().endswith("/cell status"):
        return rows, {}
    (line, (_, *names)), (_, (time, *verdicts)) = rows[:2]
    words = (verdict.strip().lower().replace("accepted", "good") for verdict in verdicts)
    return [(line, [time.partition("/")[0], *names]), *rows[2:]], dict(zip(map(str.strip, names), words, strict=False))


def _rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            # In a single column, a blank line is how a missing value is written.
            if len(cells) > 1 or "".join(cells).strip() or delimiter == _ONE_COLUMN:
                yield reader.line_num, cells or [""]
    except csv.Error as error:
        raise ValueError(f"{path.name}, line {reader.line_num}: {error}; is a quote left open?") from None


def _find_delimiter(text: str, path: Path, options: Options) -> str:
    """The first delimiter that cuts most rows into several cells, among them numbers."""
    samples = {}
    for delimiter in _DELIMITERS:
        if delimiter in text and not (delimiter == "," == options.decimal and '"' not in text):
            with suppress(ValueError):
                samples[delimiter] = [cells for _, cells in islice(_rows(text, delimiter, path), SAMPLE_ROWS)]
    for delimiter, rows in samples.items():
        later = rows[len(rows) // 2 :]
        if 2 * sum(len(cells) > 1 and any(map(is_value, cells)) for cells in later) > len(later):
            return delimiter
    # Few rows are cut where the table is tiny or one column outlasts the others, and dates are no numbers.
    for delimiter, rows in samples.items():
        cut = [cells for cells in rows if len(cells) > 1 and not cells[0].startswith("#")]
        if delimiter != " " and len(cut) >= max(2, len(rows) / 20) and cut[-1][0].lstrip(" -.")[:1].isdigit():
            return delimiter
    return _ONE_COLUMN
