"""Read data tables, covariance matrices and model syntax from files."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, cast

import pandas as pd

from torchsem._data.columns import locate
from torchsem._notes import check_choice, warn_unused
from torchsem._spec.model_spec import ModelSpec
from torchsem._spec.syntax.lexer import MAX_CHARACTERS
from torchsem._wording import option
from torchsem.errors import DataError
from torchsem.io._cells import is_number
from torchsem.io._delimited import filled_records
from torchsem.io._encoding import read_text
from torchsem.io._formats import excel_cells, kind_of, labelled_table
from torchsem.io._matrix import matrix_from_cells
from torchsem.io._screening import check_far_values
from torchsem.io._tables import FileTable, Request, sheet_table, statistics_table, text_table
from torchsem.io._values import Words, without_codes

__all__ = ["read_cov", "read_model", "read_table"]


def read_model(path: str | os.PathLike[str], *, encoding: str | None = None) -> ModelSpec:
    """Read a text file of model syntax. Its encoding is detected, unless `encoding` gives it."""
    # No encoding takes more than four bytes for a character.
    return ModelSpec(read_text(path, encoding, most_bytes=4 * MAX_CHARACTERS))


def _warn_inapplicable(kind: str, **options: Any) -> None:
    """Warn of each of these options that was given, since a file of this `kind` ignores it."""
    for name, value in options.items():
        if value is not None:
            article = "an" if kind == "Excel" else "a"
            shown = repr(value)[1:-1] if isinstance(value, str) else value  # A tab shows as \t.
            warn_unused(option(name, shown), f"this is {article} {kind} file")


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
    answers: Sequence[str] | Sequence[Sequence[str]] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, SPSS or Stata file. Its kind is told from its contents.

    The encoding, the delimiter, the decimal mark and the header row are detected. Empty rows
    are skipped, and the usual spellings of a missing value become NaN. A column outside
    `columns` stays text if numbers would merge some of its labels, such as 1.1 and 1.10.

    Args:
        columns: Names that the header must hold, as numbers. They settle which row is the
            header, and a cell in them that is not a number is an error with its line.
        missing: Further codes for a missing value, such as -999. In an SPSS or Stata file a code
            may be a value's label.
        encoding: For a file that is ambiguous, as are `delimiter`, `decimal` and `sheet`.
        names: The columns' names, for a file that has no header.
        labels: Columns of an SPSS or Stata file that are to hold their values' labels. The
            table's `attrs["value_labels"]` has those of every column.
        progress: Whether to show a bar. By default, on a terminal once a second has passed.
        answers: A scale of answers in words, lowest first, or a list of such scales. A column
            that holds only one scale's answers is read as 1, 2 and so on.

    Raises:
        DataError: The file cannot be read, or could be read in more than one way.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    codes = [missing] if isinstance(missing, str | float | int) else list(missing)
    answers = [answers] if isinstance(answers, str) else answers
    is_one_scale = any(not isinstance(entry, list | tuple) for entry in answers)
    words = Words(codes, cast(Any, [answers] if is_one_scale else answers))
    source = FileTable(path)
    request = Request(columns, words, names, decimal)
    kind = kind_of(path, source.start)
    value_labels: dict[str, dict[Any, str]] = {}
    if kind == "text":
        _warn_inapplicable(kind, sheet=sheet, labels=labels or None)
        parsed = text_table(source, request, encoding, delimiter, progress)
    elif kind == "Excel":
        _warn_inapplicable(kind, delimiter=delimiter, encoding=encoding, labels=labels or None)
        parsed = sheet_table(excel_cells(source.whole(), sheet, columns), request)
    else:
        _warn_inapplicable(kind, delimiter=delimiter, decimal=decimal, sheet=sheet, names=names)
        if kind == "SPSS portable":
            _warn_inapplicable(kind, encoding=encoding)
            encoding = None
        parsed, value_labels = statistics_table(*labelled_table(path, kind, encoding), request)
    table = without_codes(parsed.values, codes, parsed.mark, words)
    check_far_values(table, parsed.required)
    if value_labels:
        table.attrs["value_labels"] = value_labels
        labelled = locate(list(table.columns), [labels] if isinstance(labels, str) else labels)
        for name in table.columns[labelled]:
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
    """Read a covariance matrix, whole or as its lower triangle, from a text or Excel file.

    Args:
        names: The variables, if neither a header nor the first column names them.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    source = FileTable(path)
    if (kind := kind_of(path, source.start)) == "Excel":
        _warn_inapplicable(kind, delimiter=delimiter, encoding=encoding)
        return matrix_from_cells(excel_cells(source.whole(), sheet, ()), names, decimal, None)
    if kind != "text":
        raise DataError(f"A covariance matrix comes in a text or Excel file, not from {kind}.")
    _warn_inapplicable(kind, sheet=sheet)
    lines = read_text(path, encoding, is_data=True).splitlines(True)
    readings = {
        candidate: list(filled_records(lines, candidate))
        for candidate in delimiter
        or next((character for character in "\t;" if character in "".join(lines)), " ,")
    }

    def is_numeric(candidate: str) -> bool:
        """Whether this delimiter splits the last row into numbers, after any row name.

        A triangle's rows differ in length, so their lengths cannot tell the delimiter.
        """
        last = readings[candidate][-1][1] if readings[candidate] else []
        return len(last) > 1 and all(map(is_number, last[1:])) and not last[0].endswith(",")

    delimiter = max(readings, key=is_numeric)
    return matrix_from_cells(readings[delimiter], names, decimal, delimiter)
