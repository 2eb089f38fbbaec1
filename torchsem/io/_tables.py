"""Turn a file of each kind into a table: find its header, and convert its columns.

The ways in are `text_table` for delimited text, `sheet_table` for Excel, and `statistics_table` for
SPSS and Stata. A required column is one that the caller asked for, and must hold numbers. A `mark`
is the decimal mark.
"""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from torchsem._data.columns import locate
from torchsem._files import read_bytes
from torchsem.errors import DataError
from torchsem.io._cells import Cells
from torchsem.io._delimited import SAMPLE_BYTES, DelimitedFile
from torchsem.io._encoding import encoding_of
from torchsem.io._layout import check_width, layout_of, with_wanted_names
from torchsem.io._screening import without_closing_statistics
from torchsem.io._values import (
    LineOf,
    Words,
    converted,
    holds_numbers_as_text,
    mark_of,
    may_be_labels,
    without_labelled_codes,
    without_repeated_header,
    would_merge_labels,
)


class Request(NamedTuple):
    """The arguments of `read_table` that say how the cells are to be read."""

    columns: Sequence[str]  # the required columns
    words: Words
    names: Sequence[str] | None  # all the columns' names, if the file has no header
    decimal: str | None


class Table(NamedTuple):
    """A file's converted columns, in which numeric missing codes have yet to become NaN."""

    values: pd.DataFrame
    required: list[int]  # the positions of the columns that were asked for
    mark: str = "."


class FileTable:
    """A file that can be read several times. A pipe's contents are kept in memory for that.

    `start` holds the first bytes, from which the format and encoding are detected.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._content = None if Path(path).is_file() else read_bytes(path)
        try:
            with self.open() as file:
                self.start = file.read(SAMPLE_BYTES)
        except OSError:
            self.start = read_bytes(path)  # This raises a `DataError` that says why.

    def open(self) -> BinaryIO:
        return Path(self.path).open("rb") if self._content is None else io.BytesIO(self._content)

    def whole(self) -> bytes:
        with self.open() as file:
            return file.read()


def _as_frame(cells: Cells, width: int) -> pd.DataFrame:
    """The first `width` cells of each row, unconverted, with the line numbers as the index."""
    return pd.DataFrame(
        [row[:width] for _, row in cells], [line for line, _ in cells], dtype=object
    )


def _finished(
    rows: pd.DataFrame,
    header: list[str],
    required: list[int],
    request: Request,
    mark: str,
    line_of: LineOf,
) -> Table:
    """Convert and name the numbered columns of `rows`, and drop any totals below the data."""
    columns = {
        j: converted(rows[j], header[j], j in required, request.words, mark, line_of) for j in rows
    }
    table = pd.DataFrame(columns, copy=False).set_axis(header, axis=1)
    table = without_closing_statistics(table, required, line_of)
    return Table(table.reset_index(drop=True), required, mark)


def sheet_table(cells: Cells, request: Request) -> Table:
    """The table in an Excel sheet's cells. Rows are indexed by line, so `int` is their `LineOf`."""
    written, skipped = layout_of(cells, request.columns, request.names, None)
    header, needed = with_wanted_names(written, request.columns)
    for line, row in cells[skipped:]:
        check_width(line, row, len(header))
    rows = without_repeated_header(_as_frame(cells[skipped:], len(header)), written)
    required = locate(header, needed)
    mark = request.decimal or mark_of([(rows, int)], required, None)
    return _finished(rows, header, required, request, mark, int)


def statistics_table(
    values: pd.DataFrame, labels: Mapping[str, Any], request: Request
) -> tuple[Table, dict[str, Any]]:
    """The table of an SPSS or Stata file, and its value labels under the final column names.

    Numbers that the file stores as text are converted.
    """
    header, needed = with_wanted_names(list(values.columns), request.columns)
    labels = {new: labels[old] for old, new in zip(values, header, strict=True) if old in labels}
    table = values.set_axis(header, axis=1)
    required = locate(header, needed)
    words = request.words
    for j, name in enumerate(header):
        column = without_labelled_codes(table.iloc[:, j], labels.get(name, {}), words)
        if j in required and column.dtype.kind == "O":
            mark = mark_of([(column.to_frame(j), _row_number)], [j], None)
            column = converted(column, name, True, words, mark, _row_number)
        elif (ranks := words.ranks(column)) is not None:
            column = ranks
        elif name not in labels and holds_numbers_as_text(column):
            column = converted(column, name, False, words, ".", _row_number)
        table.isetitem(j, column)
    return Table(table, required), labels


def _row_number(index: int) -> int:
    return index + 1


def _text_table(file: DelimitedFile, request: Request, progress: bool | None) -> Table:
    """Parse a delimited file with the decimal mark that its first rows suggest.

    It is parsed again if the later rows show another mark.
    """
    written, skipped = layout_of(file.head, request.columns, request.names, file.delimiter)
    header, needed = with_wanted_names(written, request.columns)
    required = locate(header, needed)
    evidence: list[tuple[pd.DataFrame, LineOf]] = [
        (_as_frame(file.head[skipped:], len(header)), int)
    ]

    def rows_with(mark: str | None) -> pd.DataFrame:
        mark = None if mark == file.delimiter else mark  # pandas cannot have them the same.
        return without_repeated_header(file.rows(skipped, len(header), mark, progress), written)

    try:
        guess = request.decimal or mark_of(evidence, required, file.delimiter)
    except DataError:  # Later rows may settle it.
        guess = None
    rows = rows_with(guess)
    mark = request.decimal or mark_of([*evidence, (rows, file.line_of)], required, file.delimiter)
    rows = rows if guess in (mark, None) else rows_with(mark)
    _restore_labels(rows, required, file, mark)
    return _finished(rows, header, required, request, mark, file.line_of)


def _restore_labels(
    rows: pd.DataFrame, required: list[int], file: DelimitedFile, mark: str
) -> None:
    """Put the text back into `rows` where parsing merged two labels, such as 1.1 and 1.10.

    Only columns that are not required are changed. `rows` is changed in place.
    """
    numeric = [j for j in rows if j not in required and rows[j].dtype.kind in "iuf"]
    has_leading_zeros = bool(numeric) and file.has_leading_zeros(mark)
    candidates = [
        j
        for j in numeric
        if (has_leading_zeros or (rows[j].dtype.kind == "f" and (rows[j] % 1 > 0).any()))
        and may_be_labels(rows[j])
    ]
    if candidates:
        texts = file.as_written(candidates, None if mark == file.delimiter else mark)
        for j in (j for j in candidates if would_merge_labels(texts[j].dropna().unique(), mark)):
            rows[j] = texts[j].loc[rows.index]


def text_table(
    source: FileTable,
    request: Request,
    encoding: str | None,
    delimiter: str | None,
    progress: bool | None,
) -> Table:
    """The table in a delimited text file, whose encoding is detected from its start if possible."""

    def table(content: bytes, is_whole: bool) -> Table:
        detected = encoding_of(content, encoding, request.columns, is_whole)
        return _text_table(
            DelimitedFile(source.open, detected, delimiter, request.columns), request, progress
        )

    try:
        return table(source.start, len(source.start) < SAMPLE_BYTES)
    except UnicodeError:  # The first letter that tells the encoding comes later.
        return table(source.whole(), True)
