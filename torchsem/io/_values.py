"""From parsed columns to numbers, words and missing values."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchsem._notes import warn
from torchsem.errors import DataError, DataWarning
from torchsem.io._cells import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    decimal_mark,
    is_number,
    is_word,
    number,
    tidy,
)

LineOf = Callable[[int], int]  # From a row's index to its line in the file.


def _texts(column: pd.Series) -> list[str]:
    """The distinct cells that are not numbers yet."""
    if column.dtype.kind in "iuf":
        return []
    return [cell for cell in column.unique() if isinstance(cell, str)]


def without_repeated_header(table: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """As files joined end to end have it."""
    is_header = np.ones(len(table), bool)
    for (_, column), name in zip(table.items(), header, strict=True):
        if name:
            is_header &= column.isin([x for x in _texts(column) if tidy(x) == name]).to_numpy()
        if not is_header.any():
            return table
    return table[~is_header]


def mark_of(
    tables: Sequence[tuple[pd.DataFrame, LineOf]], required: Collection[int], separator: str | None
) -> str:
    """The decimal mark of the required columns, or without any, of all that hold no words."""
    columns = [
        (column, line_of, texts)
        for table, line_of in tables
        for j, column in table.items()
        if (j in required or not required)
        and (texts := _texts(column))
        and (required or not any(map(is_word, texts)))
    ]

    def first_line(text: str) -> int:
        return min(line_of((x == text).idxmax()) for x, line_of, own in columns if text in own)

    return decimal_mark((x for _, _, texts in columns for x in texts), separator, first_line)


def converted(
    column: pd.Series,
    name: str,
    is_required: bool,
    codes: Collection[str],
    mark: str,
    line_of: LineOf,
) -> pd.Series:
    """As numbers if it can be, and otherwise as words."""
    if column.dtype.kind in "iuf":
        return column.astype(np.float64)
    absent = MISSING_AMONG_NUMBERS | set(codes)
    values: dict[Any, float | None] = {
        x: math.nan if tidy(x).casefold() in absent else number(x, mark) for x in _texts(column)
    }
    parsed = [values.get(cell, cell) for cell in column]
    odd = next((k for k, value in enumerate(parsed) if not isinstance(value, float | int)), None)
    if odd is None:
        return pd.Series(parsed, column.index, np.float64)
    if is_required:
        raise DataError(
            f"Line {line_of(column.index[odd])} has {column.iloc[odd]!r} in the column {name!r}, "
            "which is not a number. If it stands for a missing value, give it as a missing code."
        )
    absent = MISSING | set(codes)
    words = {x: None if tidy(x).casefold() in absent else tidy(x) for x in values}
    return pd.Series([words.get(cell, cell) for cell in column], column.index)


def word_codes(codes: Sequence[str | float]) -> set[str]:
    """Those that are words. Commas may join several."""
    parts = (part for code in map(str, codes) for part in (code, *code.split(",")))
    return {tidy(part).casefold() for part in parts if not is_number(part)}


def without_codes(table: pd.DataFrame, codes: Sequence[str | float], mark: str) -> pd.DataFrame:
    """NaN for the codes. "98,99" is two, unless the file has decimal commas and holds 98.99."""
    found: list[Any] = []
    for code in codes:
        whole = number(code, ",") if mark == "," and "," in str(code) else None
        if whole is not None and table.isin([whole]).any(axis=None):
            found.append(whole)
            continue
        if whole is not None:
            warn(f"No cell is {code}, so it was taken as two missing codes.", DataWarning)
        parts = [tidy(part) for part in str(code).split(",")]
        found += [code, *parts, *(x for part in parts if (x := number(part, ".")) is not None)]
    for j in range(table.shape[1]) if found else ():
        if (is_code := table.iloc[:, j].isin(found)).any():
            table.isetitem(j, table.iloc[:, j].mask(is_code))
    return table
