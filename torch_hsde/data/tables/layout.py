"""Where a text table's header and data lie, among titles, comments and blank lines."""

import re
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path

from torch_hsde.data.names import counted, numbered
from torch_hsde.data.tables.cells import is_number, is_value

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
