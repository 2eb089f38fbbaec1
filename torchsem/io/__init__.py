"""Data files and model files, as people really save them."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from torchsem._data.columns import locate
from torchsem._notes import check_choice, warn_unused
from torchsem._spec.model_spec import ModelSpec
from torchsem.errors import DataError
from torchsem.io._cells import is_number
from torchsem.io._delimited import filled_records
from torchsem.io._encoding import read_text
from torchsem.io._formats import excel_cells, kind_of, labelled_table
from torchsem.io._layout import with_wanted_names
from torchsem.io._matrix import matrix_from_cells
from torchsem.io._screening import check_far_values
from torchsem.io._tables import FileTable, Request, Table, sheet_table, text_table
from torchsem.io._values import without_codes

__all__ = ["read_cov", "read_model", "read_table"]


def read_model(path: str | os.PathLike[str], *, encoding: str | None = None) -> ModelSpec:
    """The model in a text file."""
    return ModelSpec(read_text(path, encoding))


def _unused(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            warn_unused(
                f"{name}={value!r}", f"this is {'an' if kind[0] == 'E' else 'a'} {kind} file"
            )


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] = (),
    missing: Iterable[str | float] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    progress: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, SPSS or Stata file. Its kind is told from its contents.

    The encoding, the delimiter, the decimal mark and the header row are detected. Empty rows
    are skipped, and the usual spellings of a missing value become NaN.

    Args:
        columns: Names that the header must hold, as numbers. They settle which row is the
            header, and a cell in them that is not a number is an error with its line.
        missing: Further codes for a missing value, such as -999.
        encoding: For a file that is ambiguous, as are `delimiter`, `decimal` and `sheet`.
        names: The columns' names, for a file that has no header.
        labels: Columns of an SPSS or Stata file that are to hold their values' labels. The
            table's `attrs["value_labels"]` has those of every column.
        progress: Whether to show a bar. By default, on a terminal once a second has passed.

    Raises:
        DataError: The file cannot be read, or could be read in more than one way.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    codes = [missing] if isinstance(missing, str | float | int) else list(missing)
    source, request = FileTable(path), Request(columns, codes, names, decimal)
    kind = kind_of(path, source.start)
    value_labels: dict[str, dict[Any, str]] = {}
    if kind == "text":
        _unused(kind, sheet=sheet, labels=labels or None)
        found = text_table(source, request, encoding, delimiter, progress)
    elif kind == "Excel":
        _unused(kind, delimiter=delimiter, encoding=encoding, labels=labels or None)
        found = sheet_table(excel_cells(source.whole(), sheet, columns), request)
    else:
        _unused(kind, delimiter=delimiter, decimal=decimal, sheet=sheet, names=names)
        values, value_labels = labelled_table(path, kind, encoding)
        header, needed = with_wanted_names(list(values.columns), columns)
        found = Table(values.set_axis(header, axis=1), locate(header, needed))
    table = without_codes(found.values, codes, found.mark)
    check_far_values(table, found.required)
    if value_labels:
        table.attrs["value_labels"] = value_labels
        for name in table.columns[
            locate(list(table.columns), [labels] if isinstance(labels, str) else labels)
        ]:
            table[name] = table[name].astype(object).replace(value_labels.get(name, {}))
    return table


def read_cov(
    path: str | os.PathLike[str],
    *,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A covariance matrix in a text or Excel file, whole or as its lower triangle.

    Args:
        names: The variables, if neither a header nor the first column names them.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    source = FileTable(path)
    if (kind := kind_of(path, source.start)) == "Excel":
        _unused(kind, delimiter=delimiter, encoding=encoding)
        return matrix_from_cells(excel_cells(source.whole(), sheet, ()), names, decimal, None)
    if kind != "text":
        raise DataError(f"A covariance matrix comes in a text or Excel file, not from {kind}.")
    _unused(kind, sheet=sheet)
    lines = read_text(path, encoding).splitlines(True)
    readings = {
        each: list(filled_records(lines, each))
        for each in delimiter or next((x for x in "\t;" if x in "".join(lines)), " ,")
    }

    def is_numeric(each: str) -> bool:  # A triangle's rows differ in length, so that is no guide.
        last = readings[each][-1][1] if readings[each] else []
        return len(last) > 1 and all(map(is_number, last[1:])) and not last[0].endswith(",")

    delimiter = max(readings, key=is_numeric)
    return matrix_from_cells(readings[delimiter], names, decimal, delimiter)
