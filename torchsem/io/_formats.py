"""Recognise a file's format, and read Excel, SPSS and Stata files with optional packages."""

import io
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchsem._notes import listing, optional, suggestion, warn
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning
from torchsem.io._cells import Cells, tidy
from torchsem.io._layout import matches

_PORTABLE_HEADER = 500  # Bytes that hold a portable file's signature, which a line may split.


def kind_of(path: str | os.PathLike[str], start: bytes) -> str:
    """The format by a file's first bytes: "SPSS", "SPSS portable", "Stata", "Excel" or "text"."""
    if start[:4] in (b"$FL2", b"$FL3"):
        return "SPSS"
    if b"SPSSPORT" in b"".join(start[:_PORTABLE_HEADER].split()):
        return "SPSS portable"
    # Before its version 13, Stata began a file with just a version number.
    if start.startswith(b"<stata_dta>") or (str(path).lower().endswith(".dta") and 0 in start[:5]):
        return "Stata"
    return "Excel" if start[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"


def excel_cells(content: bytes, sheet: str | None, names: Sequence[str]) -> Cells:
    """The non-empty rows of a workbook's `sheet`.

    If no sheet is named, it is the one with the most of the column `names` in one of its first
    rows. Raises `DataError` if several sheets do equally well.
    """
    engine = optional("openpyxl" if content[:2] == b"PK" else "xlrd", "files").__name__
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine
        )
    except Exception as error:  # Each reader has its own errors for a damaged workbook.
        raise DataError(f"The file is not a readable Excel workbook: {error}") from None
    cells_by_sheet = {
        title: [
            (k + 1, row) for k, row in enumerate(frame.to_numpy().tolist()) if any(map(tidy, row))
        ]
        for title, frame in sheets.items()
    }
    if sheet is not None:
        if sheet not in cells_by_sheet:
            hint = (
                suggestion(sheet, cells_by_sheet) or f" Its sheets are {listing(cells_by_sheet)}."
            )
            raise DataError(f"The workbook has no sheet {sheet!r}.{hint}")
        return cells_by_sheet[sheet]
    scores = {title: max(matches(cells, names)) for title, cells in cells_by_sheet.items() if cells}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(
            f"The sheets {listing(best)} could each hold the data. "
            f"Choose one with {option('sheet')}."
        )
    return cells_by_sheet[best[0]] if best else []


def labelled_table(
    path: str | os.PathLike[str], kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """An SPSS or Stata file's table, and each column's mapping from values to their labels.

    Values that the file declares missing are NaN.
    """
    reader = optional("pyreadstat", "files")
    read = {"SPSS": reader.read_sav, "Stata": reader.read_dta}.get(kind, reader.read_por)

    def contents(**options: Any) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
        try:
            table, metadata = read(os.fspath(path), **options)
        except (OverflowError, ValueError):  # A date that Python cannot hold stays a number.
            table, metadata = read(os.fspath(path), disable_datetime_conversion=True, **options)
        return table, metadata.variable_value_labels

    try:
        try:
            return contents() if encoding is None else contents(encoding=encoding)
        except Exception as error:
            if encoding is not None or "byte sequence" not in str(error):
                raise
        declared = read(os.fspath(path), metadataonly=True)[1].file_encoding or "utf-8"
        return _decoded(*contents(encoding="latin1"), declared)
    except Exception as error:  # pyreadstat's own errors have no stable names.
        raise DataError(f"The file is not readable {kind} data: {error}") from None


def _decoded(
    table: pd.DataFrame, labels: dict[str, dict[Any, str]], encoding: str
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """Decode a table and labels that were read as latin-1, which keeps every byte, and warn.

    Invalid characters are replaced, so that one broken letter does not cost the whole file.
    """

    def text(cell: Any) -> Any:
        return cell.encode("latin1").decode(encoding, "replace") if isinstance(cell, str) else cell

    for name in table.select_dtypes(["object", "string"]):
        table[name] = table[name].map(text)
    labels = {
        text(name): {text(value): text(label) for value, label in by_value.items()}
        for name, by_value in labels.items()
    }
    message = (
        f"Some text in the file is not valid {encoding}, and its faulty letters were replaced."
    )
    warn(
        f"{message} If its words look wrong, give its encoding with {option('encoding')}.",
        DataWarning,
        "invalid_characters",
        encoding=encoding,
    )
    return table.rename(columns=text), labels
