"""Write tables to files, such that a spreadsheet opens them without running any formula."""

import json
import math
from pathlib import Path

import pandas as pd

from torchsem._files import replacing, write_text
from torchsem._results.reports.workbook import write_workbook


def _as_text(cell: object) -> object:
    """The cell, with a leading apostrophe if a spreadsheet would take it for a formula.

    The model syntax's operator =~ is left as it is.
    """
    is_formula = isinstance(cell, str) and cell != "=~" and cell.lstrip()[:1] in tuple("=+-@")
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file, in which text that looks like a formula gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for name in table.columns[[dtype.kind not in "biuf" for dtype in table.dtypes]]:
        table[name] = table[name].map({cell: _as_text(cell) for cell in table[name].unique()})
    with replacing(path) as draft:
        table.to_csv(draft, index=False)


def write_table(table: pd.DataFrame, path: Path, title: str) -> None:
    """Write a table as .csv, .xlsx or else JSON, by the suffix. `title` names the Excel sheet."""
    if path.suffix.lower() == ".csv":
        write_csv(table, path)
    elif path.suffix.lower() == ".xlsx":
        write_workbook({title: table}, path)
    else:
        is_finite = table.notna() & ~table.isin([math.inf, -math.inf])  # JSON has no NaN.
        rows = table.astype(object).where(is_finite, None).to_dict("records")
        write_text(path, json.dumps(rows, indent=1, ensure_ascii=False) + "\n")
