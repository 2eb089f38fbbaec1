"""From rows of cells to a table: the header, the numbers and what is missing."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchsem._data.columns import locate
from torchsem._notes import check_choice, warn
from torchsem.errors import DataError, DataWarning
from torchsem.io._formats import HEAD, Cells, matches, tidy

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "<na>", "\\n"}
_MISSING |= {".", "..", "-", "--", "\u2013", "\u2014", "?", "#n/a", "#na", "#null!"}
_LABELS = {"none", "nil"}  # Among words, these may well name a group.
_USUAL_CODES = (-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def _number(text: str, mark: str) -> float | None:
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(r"[^-+0-9eE" + mark + "]", "", text).replace(",", "."))


def _is_number(cell: object) -> bool:
    return any(pattern.fullmatch(tidy(cell).translate(_PLAIN)) for pattern in _NUMBERS.values())


def _header_row(cells: Cells, names: Sequence[str]) -> int:
    if not cells:
        raise DataError("The file is empty.")
    if max(found := matches(cells, names)):
        return found.index(max(found))
    # A title fills fewer cells than the rows of the table do.
    filled = [sum(bool(tidy(cell)) for cell in row) for _, row in cells[:HEAD]]
    usual = Counter(filled).most_common(1)[0][0]
    index = next(k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))
    if all(_is_number(cell) for cell in cells[index][1] if tidy(cell)):
        raise DataError(f"The file has no header: line {cells[index][0]} holds only numbers.")
    return index


def _aligned(header: list[str], body: Cells) -> tuple[list[str], Cells]:
    """The rows, each as long as the header."""
    while header and not header[-1]:
        header = header[:-1]
    if body and all(len(row) == len(header) + 1 and tidy(row[-1]) for _, row in body):
        raise DataError(
            f"Every row has one cell more than the header's {len(header)}. If the first column "
            "holds row names, give it a heading; if commas are decimal marks too, quote them."
        )
    rows = []
    for line, row in body:
        if tidy(row[0]) == header[0] and list(map(tidy, row[: len(header)])) == header:
            continue  # The header again, as in files joined end to end.
        if len(row) < len(header) or any(map(tidy, row[len(header) :])):
            raise DataError(f"Line {line} has {len(row)} cells, and the header has {len(header)}.")
        rows.append((line, row[: len(header)]))
    return header, rows


def _decimal_mark(texts: dict[str, int], separator: str | None) -> str:
    """The mark that the numbers agree on. `texts` gives each one's first line."""
    only: dict[str, str] = {}
    either = None
    for text in (text for text in texts if "," in text or "." in text):
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if len(marks) == 1:
            only.setdefault(marks[0], text)
        elif marks and (either is None or "," in text):
            either = text
    if len(only) == 2:
        a, b = only.values()
        raise DataError(
            f"The file mixes decimal marks: {a!r} on line {texts[a]} and {b!r} on line {texts[b]}."
        )
    if not only and either is not None and ("," in either or separator == ";"):
        raise DataError(
            f"{either!r} on line {texts[either]} could have a decimal mark or a thousands mark. "
            "Say which is the decimal mark."
        )
    return next(iter(only), ".")


def table_from_cells(
    cells: Cells,
    names: Sequence[str],
    codes: Sequence[str | float],
    decimal: str | None,
    separator: str | None,
) -> pd.DataFrame:
    check_choice("decimal", decimal, (None, ".", ","))
    at = _header_row(cells, names)
    header, rows = _aligned([tidy(cell) for cell in cells[at][1]], cells[at + 1 :])
    if not rows:
        raise DataError("The file has a header and no rows.")
    required, lines = set(locate(header, names)), [line for line, _ in rows]
    given = {tidy(code).casefold() for code in codes}
    absent, absent_words = _MISSING | given, (_MISSING - _LABELS) | given
    columns = list(zip(*(row for _, row in rows), strict=True))
    # Each distinct text is tidied and parsed once.
    texts = [
        {c: tidy(c).translate(_PLAIN) for c in set(column) if isinstance(c, str)}
        for column in columns
    ]
    numeric = [
        j
        for j, own in enumerate(texts)
        if j in required or all(t.casefold() in absent or _is_number(t) for t in own.values())
    ]
    if decimal is None:
        first_lines = {
            texts[j][cell]: line
            for j in numeric
            for cell, line in zip(columns[j][::-1], lines[::-1], strict=True)
            if cell in texts[j] and (j in required or not required)
        }
        decimal = _decimal_mark(first_lines, separator)
    found = []
    for j, column in enumerate(columns):
        values: dict[Any, Any] = {
            c: math.nan if t.casefold() in absent else _number(t, decimal)
            for c, t in texts[j].items()
        }
        parsed = [values.get(cell, cell) for cell in column]
        odd = next(
            (k for k, value in enumerate(parsed) if not isinstance(value, float | int)), None
        )
        if odd is None:
            found.append(pd.Series(parsed, dtype=np.float64))
        elif j in required:
            raise DataError(
                f"Line {lines[odd]} has {column[odd]!r} in the column {header[j]!r}, which is not "
                "a number. If it stands for a missing value, give it as a missing code."
            )
        else:
            words = {
                c: None if t.casefold() in absent_words else tidy(c) for c, t in texts[j].items()
            }
            found.append(pd.Series([words.get(cell, cell) for cell in column]))
    _check_for_totals([found[j].to_numpy() for j in required or numeric], rows[-1])
    return pd.concat(found, axis=1, keys=header)


def _check_for_totals(columns: Sequence[Any], last: tuple[int, list[Any]]) -> None:
    """A spreadsheet's last row may sum up the others, and would pass for an observation."""
    named = any(
        tidy(cell).casefold().rstrip(":") in ("total", "sum", "average") for cell in last[1]
    )
    floats = [x for x in columns if x.dtype.kind == "f" and len(x) > 10 and np.nansum(x[:-1])]
    if named or (floats and all(np.isclose(x[-1], np.nansum(x[:-1]), 1e-3) for x in floats)):
        warn(f"Line {last[0]} looks like a total, and was read as an observation.", DataWarning)


def without_codes(
    table: pd.DataFrame, codes: Sequence[str | float], names: Sequence[str]
) -> pd.DataFrame:
    """NaN for the given codes, and a warning about a wanted column that seems to hold another."""
    numbers = [_number(str(code).translate(_PLAIN).replace(",", "."), ".") for code in codes]
    table = table.mask(table.isin([*codes, *(x for x in numbers if x is not None)]))
    for position in locate(table.columns.tolist(), names):
        values = pd.to_numeric(table.iloc[:, position], errors="coerce").dropna()
        for code in values[values.isin(_USUAL_CODES)].unique():
            rest = values[~values.isin(_USUAL_CODES)]
            if (
                len(rest)
                and (rest - code).abs().min() > rest.max() - rest.min()
                and not rest.min() < code < rest.max()
            ):
                message = (
                    f"The column {table.columns[position]!r} holds {code:g}, far from the rest."
                )
                warn(
                    f"{message} If it stands for a missing value, give it as a missing code.",
                    DataWarning,
                )
    return table
