"""Excel, SPSS and Stata files."""

import io
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchsem._notes import listing, optional, suggestion
from torchsem.errors import DataError
from torchsem.io._cells import Cells, tidy
from torchsem.io._layout import matches

_PORTABLE_HEADER = 500  # Bytes, in lines of 80. It ends with the signature.


def kind_of(path: str | os.PathLike[str], start: bytes) -> str:
    if start[:4] in (b"$FL2", b"$FL3"):
        return "SPSS"
    if b"SPSSPORT" in b"".join(start[:_PORTABLE_HEADER].split()):
        return "SPSS portable"
    # Before its version 13, Stata began a file with just a version number.
    if start.startswith(b"<stata_dta>") or (str(path).lower().endswith(".dta") and 0 in start[:5]):
        return "Stata"
    return "Excel" if start[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"


def excel_cells(content: bytes, sheet: str | None, names: Sequence[str]) -> Cells:
    engine = optional("openpyxl" if content[:2] == b"PK" else "xlrd", "files").__name__
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine
        )
    except Exception as error:  # Each reader has its own errors for a damaged workbook.
        raise DataError(f"The file is not a readable Excel workbook: {error}") from None
    found = {
        title: [
            (k + 1, row) for k, row in enumerate(frame.to_numpy().tolist()) if any(map(tidy, row))
        ]
        for title, frame in sheets.items()
    }
    if sheet is not None:
        if sheet not in found:
            hint = suggestion(sheet, found) or f" Its sheets are {listing(found)}."
            raise DataError(f"The workbook has no sheet {sheet!r}.{hint}")
        return found[sheet]
    scores = {title: max(matches(cells, names)) for title, cells in found.items() if cells}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"The sheets {listing(best)} could each hold the data. Choose one with sheet=."
        )
    return found[best[0]] if best else []


def labelled_table(
    path: str | os.PathLike[str], kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The values, and each column's labels for them. What the file declares missing is NaN."""
    reader = optional("pyreadstat", "files")
    read = {"SPSS": reader.read_sav, "Stata": reader.read_dta}.get(kind, reader.read_por)
    options = {} if encoding is None else {"encoding": encoding}
    try:
        try:
            table, about = read(os.fspath(path), **options)
        except (OverflowError, ValueError):  # A date that Python cannot hold stays a number.
            table, about = read(os.fspath(path), disable_datetime_conversion=True, **options)
    except Exception as error:  # pyreadstat's own errors have no stable names.
        raise DataError(f"The file is not readable {kind} data: {error}") from None
    return table, about.variable_value_labels
