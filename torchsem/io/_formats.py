"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from torchsem._notes import listing, optional, suggestion, warn
from torchsem.errors import DataError, DataWarning

Cells = list[tuple[int, list[Any]]]  # Each row that is not empty, with its line number.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_OTHER_PAGES = ("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "latin-1")
_END = "\ufdd0"
HEAD = 100  # The header is among this many rows.


def tidy(cell: object) -> str:
    """A name without padding or invisible characters, in one Unicode spelling."""
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", str(cell))).strip()


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error.strerror}.") from None


def _try(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None


def decode(content: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """The text. Among legacy code pages, the first that spells the wanted `names` is taken."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:4000]
    if not marked and start.count(0) > len(start) // 5:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = _try(content, encoding or marked or "utf-8")
    except LookupError:
        raise DataError(f"{encoding!r} is not an encoding.") from None
    if text is None and (encoding or marked):
        raise DataError(f"The file is not valid {encoding or marked} text.")
    if text is None:
        wanted = [name for name in names if not name.isascii()]
        readings = ((page, _try(content, page)) for page in (*_CODE_PAGES, *_OTHER_PAGES))
        page, text = next(
            ((p, t) for p, t in readings if t and all(n in t for n in wanted)), ("latin-1", None)
        )
        guessed, text = not (text and wanted), text or content.decode(page)
        if guessed:
            warn(
                f"The file is not UTF-8 and was read as {page}. "
                "If its words look wrong, give its encoding.",
                DataWarning,
            )
    if "\x00" in text.rstrip("\x00"):
        raise DataError("The file is not text, Excel or SPSS data.")
    return text.rstrip("\x00\x1a").lstrip("\ufeff")


def _split(text: str, delimiter: str, limit: int | None = None) -> Cells:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    # A last line of its own shows whether a quote was left open, which would swallow it.
    reader = csv.reader(
        io.StringIO(f"{text}\n{_END}", newline=""), delimiter=delimiter, skipinitialspace=True
    )
    try:
        rows = list(
            islice(((reader.line_num, row) for row in reader if any(map(str.strip, row))), limit)
        )
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read: {error}. Is a quote left open?"
        ) from None
    if rows[-1][1] == [_END]:
        return rows[:-1]
    if limit is None:
        raise DataError(f"A quote is left open after line {rows[-2][0] if len(rows) > 1 else 0}.")
    return rows


def matches(cells: Cells, names: Sequence[str]) -> list[int]:
    """How many of the names each of the first rows holds."""
    wanted = {tidy(name).casefold() for name in names}
    return [len(wanted & {tidy(cell).casefold() for cell in row}) for _, row in cells[:HEAD]]


def delimited_cells(text: str, delimiter: str | None, names: Sequence[str]) -> tuple[Cells, str]:
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # Excel's own hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")

    def merit(candidate: str) -> tuple[int, float]:
        try:
            head = _split(text[:1_000_000], candidate, HEAD)
        except DataError:
            return 0, 0
        width, rows = next(iter(Counter(len(row) for _, row in head).most_common(1)), (0, 0))
        return max(matches(head, names), default=0), rows / len(head) if width > 1 else 0

    # The first of equals wins, and a file with semicolons may have commas in every row too.
    delimiter = delimiter or max("\t;,| ", key=merit)
    return _split(text, delimiter), delimiter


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
        raise DataError(f"The sheets {listing(best)} could each hold the data. Choose a sheet.")
    return found[best[0]] if best else []


def spss_table(path: str | os.PathLike[str], encoding: str | None) -> pd.DataFrame:
    """Values, not their labels; what the file declares missing is NaN."""
    reader = optional("pyreadstat", "files")
    try:
        return reader.read_sav(os.fspath(path), encoding=encoding)[0]
    except (reader.ReadstatError, reader.PyreadstatError, UnicodeError) as error:
        raise DataError(f"The file is not readable SPSS data: {error}") from None
