"""CSV and TSV files as people save them: from their text to columns."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hsde.data.names import counted
from torch_hsde.data.options import Options
from torch_hsde.data.tables.cells import find_decimal, is_value, parse_column
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.layout import SAMPLE_ROWS, Row, column_names, fit_rows, split_header
from torch_hsde.data.tables.tracking import refuse_tracking
from torch_hsde.data.text import read_text
from torch_hsde.data.trains import padded_trains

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
