"""The columns of a table file: text, an Excel workbook or Parquet."""

import warnings
from pathlib import Path

from torch_hsde.data.files import opening, require
from torch_hsde.data.names import listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.tables.columns import frame_columns
from torch_hsde.data.tables.delimited import Row, Table, columns_of_rows, is_number, load_text

TEXT, WORKBOOKS, PARQUET = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm"), (".parquet", ".pqt")
TABLE_SUFFIXES = TEXT + WORKBOOKS + PARQUET


def load_columns(path: Path, options: Options, of_trials: bool = False) -> Table:
    """A table `of_trials` may mix words and numbers in a column."""
    if path.suffix.lower() in PARQUET:
        require("pyarrow", "tables", path.name)
        import pandas as pd

        with opening(path, "a Parquet file"):
            frame = pd.read_parquet(path)
        return Table(frame_columns(frame, options), [], {})
    if path.suffix.lower() in WORKBOOKS:
        return columns_of_rows(_sheet_rows(path, options, of_trials), "\t", path, options, of_trials)
    return load_text(path, options, of_trials)


def _sheet_rows(path: Path, options: Options, of_trials: bool) -> list[Row]:
    require("openpyxl", "tables", path.name)
    import pandas as pd

    with opening(path, "an Excel workbook", f"save it as one of {listed(('.xlsx', *TEXT))}"):
        sheets = pd.read_excel(path, None, header=None, dtype=str, na_filter=False, engine="openpyxl")
    rows = {name: sheet.fillna("").to_numpy().tolist() for name, sheet in sheets.items()}
    names = [name for name in rows if any(is_number(cell) for cells in rows[name] for cell in cells)]  # No cover pages.
    if options.variable:
        names = [names[index] for index in match([options.variable], names, "variable")]
    if len(names) > 1:
        if not of_trials:
            raise ValueError(f"{path.name} has several sheets: {listed(names)}; pick with `variable`.")
        names.sort(key=lambda name: "trial" not in name.lower())
        warnings.warn(f"{path.name} has several sheets; the trials are taken from {names[0]!r}.", stacklevel=2)
    return [row for name in names[:1] for row in enumerate(rows[name], start=1)]
