"""Read delimited text, such as CSV.

pandas parses the data. The slower csv module reads the first rows, and the whole file only when
line numbers or the rows' true lengths are needed, which pandas does not report.
"""

import csv
import io
import os
import re
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice
from typing import Any, BinaryIO, cast

import numpy as np
import pandas as pd

from torchsem._progress import progress_bar
from torchsem.errors import DataError
from torchsem.io._cells import MISSING, Cells, is_long_integer, is_word, tidy
from torchsem.io._layout import HEAD, check_width, matches

SAMPLE_BYTES = 1_000_000  # So much of a file's start is used to detect encoding and delimiter.
_CHUNK_CELLS = 1_000_000  # Cells read between two updates of the progress bar.
_BRIEF_BYTES = 300_000_000  # A smaller file takes a second or two, and needs no bar.
_LONGEST_CELL = 2**31 - 1  # The highest limit that the csv module accepts on every platform.
_LIMIT_LOCK = threading.Lock()
_END = "\ufdd0"  # An end marker. It is a Unicode noncharacter, so no file holds it.
# The spellings of a missing value for pandas, which does not ignore letter case.
_SPELLINGS = sorted(
    {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
)


def _next_of_any_length(reader: Iterator[list[str]]) -> list[str] | None:
    """A csv reader's next row however long its cells are, or None at the end.

    The csv module's limit on a cell's length is global, so it is lifted for this one row alone.
    """
    with _LIMIT_LOCK:
        limit = csv.field_size_limit(_LONGEST_CELL)
        try:
            return next(reader, None)
        finally:
            csv.field_size_limit(limit)


def records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Every row, empty ones too, with the line that it ends on."""
    lines = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    # A last line of its own shows whether a quote was left open, which would swallow it.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    last_line = 0
    try:
        while (row := _next_of_any_length(reader)) is not None:
            if row and row[-1].endswith(_END):
                if row != [_END]:
                    raise DataError(f"A quote is left open after line {last_line}.")
                return
            yield (last_line := reader.line_num), row
    except csv.Error as error:
        message = f"Line {reader.line_num} cannot be read: {error}. Is a quote left open?"
        raise DataError(message) from None


def filled_records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The `records` that have at least one cell that is not empty."""
    return (record for record in records(lines, delimiter) if any(map(tidy, record[1])))


def delimiter_of(text: str, names: Sequence[str]) -> str:
    """Guess the delimiter from the start of a file.

    The best one splits the most of the column `names` out of one row. Among those, it gives the
    largest share of the rows the same number of cells, which must be above one.
    """

    def merit(candidate: str) -> tuple[int, float]:
        head: Cells = []
        with suppress(DataError):  # The sample may end inside a quote.
            head.extend(islice(filled_records(io.StringIO(text), candidate), HEAD))
        width, count = next(iter(Counter(len(row) for _, row in head).most_common(1)), (0, 0))
        return max(matches(head, names), default=0), count / len(head) if width > 1 else 0

    # The first of equals wins, and a file with semicolons may have commas in every row too.
    return max("\t;,| ", key=merit)


class DelimitedFile:
    """A delimited text file, which `opened` opens anew for each pass.

    `names` are columns that the file should have, which help to guess the delimiter. `head` holds
    the first non-empty rows. Call `rows` before the other methods, since it sets where the data
    start.
    """

    def __init__(
        self,
        opened: Callable[[], BinaryIO],
        encoding: str,
        delimiter: str | None,
        names: Sequence[str],
    ) -> None:
        self._opened = opened
        self._encoding = encoding
        if delimiter is not None and len(delimiter) != 1:
            raise DataError(f"The delimiter must be one character, not {delimiter!r}.")
        with self._text() as file:
            sample = file.read(SAMPLE_BYTES).lstrip("\ufeff")
        declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', sample)  # Excel's own hint.
        self.delimiter = delimiter or (declared[1] if declared else delimiter_of(sample, names))
        with self._text() as file:
            self.head = list(islice(filled_records(file, self.delimiter), bool(declared), HEAD))
        self._lines_before_data = 0
        self._longest_row = 0  # Its number of cells.

    def _text(self, skipped: int = 0) -> io.TextIOWrapper:
        """The file opened as text, after its first `skipped` lines."""
        file = io.TextIOWrapper(self._opened(), self._encoding)
        for _ in range(skipped):
            file.readline()
        return file

    def rows(
        self, skipped: int, width: int, decimal: str | None, progress: bool | None
    ) -> pd.DataFrame:
        """The non-empty rows after the first `skipped` of `head`, with `width` numbered columns.

        The index counts the empty rows too, as `line_of` expects. Columns that show words or long
        integers in `head` stay text, and all do if `decimal` is None.
        """
        self._lines_before_data = self.head[skipped - 1][0] if skipped else 0
        body = self.head[skipped:]
        self._width = width
        longest = max(width, *(len(row) for _, row in body))
        for line, row in body:
            check_width(line, row, width)
        cells = (numbered_cell for _, row in body for numbered_cell in enumerate(row))
        text_dtypes = {j: object for j, cell in cells if is_word(cell) or is_long_integer(cell)}
        text_dtypes = text_dtypes if decimal else dict.fromkeys(range(width), object)
        try:
            table = self._parsed(longest, text_dtypes, decimal, progress)
        except pd.errors.ParserError:
            longest = max(longest, *self._lines_and_widths[1])
            table = self._parsed(longest, text_dtypes, decimal, progress)
        self._longest_row = longest
        has_extra_cells = table.iloc[:, width:].notna().any(axis=None)
        may_have_empty_rows = (
            table[table[0].isna() & table[width - 1].isna()].isna().all(axis=1).any()
        )
        if has_extra_cells or may_have_empty_rows or not self._has_only_full_rows(table):
            table = table[self._lines_and_widths[1][: len(table)] > 0]
        return table.iloc[:, :width]

    def has_leading_zeros(self, decimal: str) -> bool:
        """Whether any number has a leading zero, as in 07. Far quicker than `as_written`."""
        pattern = re.compile(rf"0(?<![\d{decimal if decimal != self.delimiter else ''}]0)\d")
        with self._text(self._lines_before_data) as file:
            blocks = iter(lambda: file.read(SAMPLE_BYTES) + file.readline(), "")
            return any(map(pattern.search, blocks))

    def as_written(self, columns: Sequence[int], decimal: str | None) -> pd.DataFrame:
        """Read some columns of the last call of `rows` again, as text."""
        dtypes = dict.fromkeys(columns, object)
        return self._parsed(self._longest_row, dtypes, decimal, False, usecols=columns)

    def _parsed(
        self,
        width: int,
        dtypes: dict[int, Any],
        decimal: str | None,
        progress: bool | None,
        **further_options: Any,
    ) -> pd.DataFrame:
        """Parse the data with pandas into `width` columns. `dtypes` fixes some columns' types."""
        options = {
            **further_options,
            "sep": r"\s+" if self.delimiter == " " else self.delimiter,
            "names": range(width),
            "dtype": dtypes,
            "decimal": decimal or ".",
            "na_values": _SPELLINGS,
            "keep_default_na": False,
            "skipinitialspace": True,
            "skip_blank_lines": False,
        }
        with self._opened() as raw:
            size = raw.seek(0, io.SEEK_END)
            path = getattr(raw, "name", None)
        with (
            self._text(self._lines_before_data) as file,
            progress_bar(size, "B", progress, unit_scale=True, desc="Reading") as bar,
        ):
            at_once = bar.disable or (progress is None and size < _BRIEF_BYTES)
            if at_once and path and self._encoding == "utf-8" and self._lines_before_data == 1:
                # Given a path, pandas uses several threads. Its warning of mixed types is moot,
                # since `_values.converted` handles such columns.
                with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                    return pd.read_csv(
                        os.path.abspath(path), skiprows=1, compression=None, **options
                    )
            chunks = []
            for chunk in pd.read_csv(
                file, low_memory=False, chunksize=1 + _CHUNK_CELLS // width, **options
            ):
                chunks.append(chunk)
                bar.update(cast(BinaryIO, file.buffer).tell() - bar.n)
        return pd.concat(chunks)

    def _has_only_full_rows(self, table: pd.DataFrame) -> bool:
        """Whether a quick check proves that no row is short or empty.

        pandas silently pads such rows with NaN. If the last column has any NaN, the file's
        delimiters are counted, where that can be done on the bytes.
        """
        if not table[self._width - 1].isna().any():
            return True
        if self.delimiter == " " or not self.delimiter.isascii() or self._encoding != "utf-8":
            return False
        with self._opened() as raw:
            for _ in range(self._lines_before_data):
                raw.readline()
            count = 0
            while block := raw.read(SAMPLE_BYTES):
                if b'"' in block:
                    return False
                count += int(
                    np.count_nonzero(np.frombuffer(block, np.uint8) == ord(self.delimiter))
                )
        return count == len(table) * (table.shape[1] - 1)  # No row is longer than the table.

    @cached_property
    def _lines_and_widths(self) -> np.ndarray:
        """An array (2, rows) of each row's line number and its number of cells, 0 if all are empty.

        Raises `DataError` at a row whose width does not match the header's.
        """
        pairs = []
        with self._text(self._lines_before_data) as file:
            for line, row in records(file, self.delimiter):
                if is_filled := any(map(tidy, row)):
                    check_width(self._lines_before_data + line, row, self._width)
                pairs.append((self._lines_before_data + line, len(row) * is_filled))
        return np.array(pairs).T

    def line_of(self, index: int) -> int:
        """The line number in the file of the row with this index in `rows`."""
        return int(self._lines_and_widths[0, index])
