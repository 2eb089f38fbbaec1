"""Delimited text. pandas parses it; the csv module reads its first rows, and finds a faulty one."""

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

SAMPLE_BYTES = 1_000_000  # What the encoding and the delimiter are told from.
_CHUNK_CELLS = 1_000_000  # Between two updates of the progress bar.
_BRIEF_BYTES = 300_000_000  # A smaller file takes a second or two, and needs no bar.
_LONGEST_CELL, _LIMIT_LOCK = 2**31 - 1, threading.Lock()  # The most that any platform takes.
_END = "\ufdd0"  # Not a character, so no file holds it.
_SPELLINGS = sorted({x for word in MISSING for x in (word, word.upper(), word.title())} | {"NaN"})


def _next_of_any_length(reader: Iterator[list[str]]) -> list[str] | None:
    """The csv module's limit on a cell is global, so it is lifted for this one row alone."""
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
    reader, last = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True), 0
    try:
        while (row := _next_of_any_length(reader)) is not None:
            if row and row[-1].endswith(_END):
                if row != [_END]:
                    raise DataError(f"A quote is left open after line {last}.")
                return
            yield (last := reader.line_num), row
    except csv.Error as error:
        message = f"Line {reader.line_num} cannot be read: {error}. Is a quote left open?"
        raise DataError(message) from None


def filled_records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    return (record for record in records(lines, delimiter) if any(map(tidy, record[1])))


def delimiter_of(text: str, names: Sequence[str]) -> str:
    def merit(candidate: str) -> tuple[int, float]:
        head: Cells = []
        with suppress(DataError):  # The sample may end inside a quote.
            head.extend(islice(filled_records(io.StringIO(text), candidate), HEAD))
        width, count = next(iter(Counter(len(row) for _, row in head).most_common(1)), (0, 0))
        return max(matches(head, names), default=0), count / len(head) if width > 1 else 0

    # The first of equals wins, and a file with semicolons may have commas in every row too.
    return max("\t;,| ", key=merit)


class DelimitedFile:
    def __init__(
        self,
        opened: Callable[[], BinaryIO],
        encoding: str,
        delimiter: str | None,
        names: Sequence[str],
    ) -> None:
        self._opened, self._encoding = opened, encoding
        if delimiter is not None and len(delimiter) != 1:
            raise DataError(f"The delimiter must be one character, not {delimiter!r}.")
        with self._text() as file:
            sample = file.read(SAMPLE_BYTES).lstrip("\ufeff")
        declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', sample)  # Excel's own hint.
        self.delimiter = delimiter or (declared[1] if declared else delimiter_of(sample, names))
        with self._text() as file:
            self.head = list(islice(filled_records(file, self.delimiter), bool(declared), HEAD))
        self._start = 0  # The lines before the data.
        self._most = 0  # The cells in its longest row.

    def _text(self, skipped: int = 0) -> io.TextIOWrapper:
        file = io.TextIOWrapper(self._opened(), self._encoding)
        for _ in range(skipped):
            file.readline()
        return file

    def rows(
        self, skipped: int, width: int, decimal: str | None, progress: bool | None
    ) -> pd.DataFrame:
        """The rows that are not empty. Their index counts the empty ones too."""
        self._start, body = self.head[skipped - 1][0] if skipped else 0, self.head[skipped:]
        self._width, most = width, max(width, *(len(row) for _, row in body))
        for line, row in body:
            check_width(line, row, width)
        cells = (each for _, row in body for each in enumerate(row))
        words = {j: object for j, cell in cells if is_word(cell) or is_long_integer(cell)}
        words = words if decimal else dict.fromkeys(range(width), object)
        try:
            table = self._parsed(most, words, decimal, progress)
        except pd.errors.ParserError:
            table = self._parsed(most := max(most, *self._scan[1]), words, decimal, progress)
        self._most = most
        has_more = table.iloc[:, width:].notna().any(axis=None)
        may_have_empty_rows = (
            table[table[0].isna() & table[width - 1].isna()].isna().all(axis=1).any()
        )
        if has_more or may_have_empty_rows or not self._is_even(table):
            table = table[self._scan[1][: len(table)] > 0]
        return table.iloc[:, :width]

    def has_leading_zeros(self, decimal: str) -> bool:
        """Whether any number is written as 07 is. It is far quicker than `as_written`."""
        pattern = re.compile(rf"0(?<![\d{decimal if decimal != self.delimiter else ''}]0)\d")
        with self._text(self._start) as file:
            blocks = iter(lambda: file.read(SAMPLE_BYTES) + file.readline(), "")
            return any(map(pattern.search, blocks))

    def as_written(self, columns: Sequence[int], decimal: str | None) -> pd.DataFrame:
        """Some columns of the last `rows` again, as text."""
        kinds = dict.fromkeys(columns, object)
        return self._parsed(self._most, kinds, decimal, False, usecols=columns)

    def _parsed(
        self,
        width: int,
        kinds: dict[int, Any],
        decimal: str | None,
        progress: bool | None,
        **more: Any,
    ) -> pd.DataFrame:
        options = {
            **more,
            "sep": r"\s+" if self.delimiter == " " else self.delimiter,
            "names": range(width),
            "dtype": kinds,
            "decimal": decimal or ".",
            "na_values": _SPELLINGS,
            "keep_default_na": False,
            "skipinitialspace": True,
            "skip_blank_lines": False,
        }
        with self._opened() as raw:
            size, name = raw.seek(0, io.SEEK_END), getattr(raw, "name", None)
        with (
            self._text(self._start) as file,
            progress_bar(size, "B", progress, unit_scale=True, desc="Reading") as bar,
        ):
            at_once = bar.disable or (progress is None and size < _BRIEF_BYTES)
            if at_once and name and self._encoding == "utf-8" and self._start == 1:
                # Given a path, pandas uses several threads. `converted` takes mixed columns.
                with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                    return pd.read_csv(
                        os.path.abspath(name), skiprows=1, compression=None, **options
                    )
            chunks = []
            for chunk in pd.read_csv(
                file, low_memory=False, chunksize=1 + _CHUNK_CELLS // width, **options
            ):
                chunks.append(chunk)
                bar.update(cast(BinaryIO, file.buffer).tell() - bar.n)
        return pd.concat(chunks)

    def _is_even(self, table: pd.DataFrame) -> bool:
        """Whether no row can be short or empty. pandas pads those with NaN and says nothing."""
        if not table[self._width - 1].isna().any():
            return True
        if self.delimiter == " " or not self.delimiter.isascii() or self._encoding != "utf-8":
            return False
        with self._opened() as raw:
            for _ in range(self._start):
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
    def _scan(self) -> np.ndarray:
        """Each row's line, and below it its number of cells, or 0 if they are all empty."""
        found = []
        with self._text(self._start) as file:
            for line, row in records(file, self.delimiter):
                if is_filled := any(map(tidy, row)):
                    check_width(self._start + line, row, self._width)
                found.append((self._start + line, len(row) * is_filled))
        return np.array(found).T

    def line_of(self, index: int) -> int:
        return int(self._scan[0, index])
