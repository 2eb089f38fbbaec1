"""From parsed columns to numbers, words and missing values."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchsem._notes import listing, warn
from torchsem.errors import DataError, DataWarning, OptionError
from torchsem.io._cells import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    decimal_mark,
    is_long_integer,
    is_number,
    is_word,
    number,
    tidy,
)

LineOf = Callable[[int], int]  # From a row's index to its line in the file.


class Words:
    """What a user has said of words in the cells: the missing codes, and scales of answers."""

    def __init__(self, codes: Sequence[str | float], answers: Sequence[Sequence[str]]) -> None:
        parts = (part for code in map(str, codes) for part in (code, *code.split(",")))
        self.codes = {_folded(part) for part in parts if not is_number(part)}
        self.met = set(MISSING)  # The codes that some cell has had. The parser may take these.
        self.scales = [{_folded(x): k for k, x in enumerate(scale, 1)} for scale in answers]
        if any(
            len(own) < max(len(given), 2) for own, given in zip(self.scales, answers, strict=True)
        ):
            raise OptionError("answers= must list two or more different answers, lowest first.")

    def is_answer(self, cell: object) -> bool:
        return any(_folded(cell) in scale for scale in self.scales)

    def ranks(self, column: pd.Series) -> pd.Series | None:
        """By the first scale that has all of a column's answers, if some are words."""
        if not (
            self.scales and any(_folded(x) in own for x in _texts(column) for own in self.scales)
        ):
            return None
        answers = {cell: _folded(cell) for cell in column.dropna().unique()}
        for scale in self.scales:
            if set(answers.values()) <= scale.keys() | MISSING_AMONG_NUMBERS | self.codes:
                ranks = {
                    x: scale.get(word) for x, word in answers.items() if word not in self.codes
                }
                return column.map(ranks).astype(np.float64)
        return None


def _folded(cell: object) -> str:
    return f"{cell:g}" if isinstance(cell, float) else tidy(cell).casefold()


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


def may_be_labels(column: pd.Series) -> bool:
    """Whether its values repeat, as the labels of clusters or groups do."""
    return 2 * column.nunique() <= len(column)


def would_merge_labels(texts: Iterable[str], mark: str) -> bool:
    """Whether different texts are one number, as 1.1 and 1.10 are, or 7 and 007; but not 7.0."""
    spellings = {tidy(text).removesuffix(f"{mark}0").removeprefix("+") for text in texts}
    numbers = [value for text in spellings if (value := number(text, mark)) is not None]
    return len(set(numbers)) < len(numbers) - ("-0" in spellings and "0" in spellings)


def converted(
    column: pd.Series,
    name: str,
    is_required: bool,
    words: Words,
    mark: str,
    line_of: LineOf,
) -> pd.Series:
    """As numbers if it can be, and otherwise as words."""
    if column.dtype.kind in "iuf":
        return column.astype(np.float64)
    if not is_required and may_be_labels(column) and would_merge_labels(_texts(column), mark):
        return _as_words(column, words)
    if not is_required and any(map(is_long_integer, column.unique())):
        return _as_words(column.map(str, "ignore"), words)
    words.met |= words.codes and words.codes.intersection(map(_folded, _texts(column)))
    if (ranks := words.ranks(column)) is not None:
        return ranks
    absent = MISSING_AMONG_NUMBERS | words.codes
    values: dict[Any, float | None] = {
        x: math.nan if tidy(x).casefold() in absent else number(x, mark) for x in _texts(column)
    }
    parsed = [values.get(cell, cell) for cell in column]
    odd = [k for k, value in enumerate(parsed) if not isinstance(value, float | int)]
    if not odd:
        return pd.Series(parsed, column.index, np.float64)
    if not is_required:
        return _as_words(column, words)
    first = next((k for k in odd if not words.is_answer(column.iloc[k])), odd[0])
    raise DataError(
        f"Line {line_of(column.index[first])} has {column.iloc[first]!r} in the column {name!r}, "
        "which is not a number. If it stands for a missing value, give it as a missing code. "
        "If the column holds answers in words, list them all, lowest first, with answers=."
    )


def _as_words(column: pd.Series, words: Words) -> pd.Series:
    absent = MISSING | words.codes
    tidied = {x: None if _folded(x) in absent else tidy(x) for x in _texts(column)}
    return pd.Series([tidied.get(cell, cell) for cell in column], column.index)


def without_labelled_codes(column: pd.Series, labels: Mapping[Any, str], words: Words) -> pd.Series:
    """Of an SPSS or Stata file. A code may be a value's label, and other text reads as in a CSV."""
    named = {value: _folded(label) for value, label in labels.items()}
    texts = {text: _folded(text) for text in _texts(column)}
    words.met |= words.codes.intersection([*named.values(), *texts.values()])
    absent = [value for value, word in [*named.items(), *texts.items()] if word in words.codes]
    absent += [x for x, word in texts.items() if not word or (word in MISSING and x not in labels)]
    column = column.mask(column.isin(absent)) if absent else column
    padded = {text: tidy(text) for text in texts if text != tidy(text) and text not in labels}
    return column.replace(padded) if padded else column


def holds_numbers_as_text(column: pd.Series) -> bool:
    """Not if it would lose anything as numbers, as 007 would, or if commas leave a doubt."""
    texts = _texts(column)
    if not texts or any(number(x, ".") is None or re.search(r"^0\d|,", x) for x in texts):
        return False
    return len({number(text, ".") for text in texts}) == len(texts)


def without_codes(
    table: pd.DataFrame, codes: Sequence[str | float], mark: str, words: Words
) -> pd.DataFrame:
    """NaN for the codes. "98,99" is two, unless the file has decimal commas and holds 98.99."""
    spellings: dict[str, list[Any]] = {}
    for code in codes:
        whole = number(code, ",") if mark == "," and "," in str(code) else None
        if whole is not None and table.isin([whole]).any(axis=None):
            spellings[str(code)] = [whole]
            continue
        if whole is not None:
            warn(f"No cell is {code}, so it was taken as two missing codes.", DataWarning)
        is_one = "," in str(code) and (
            _folded(code) in words.met or table.isin([code]).any(axis=None)
        )
        for part in [tidy(code)] if is_one else map(tidy, str(code).split(",")):
            spellings[part] = [x for x in (part, number(part, ".")) if x is not None]
    unmet = [name for name in spellings if _folded(name) not in words.met]
    every = [x for own in spellings.values() for x in own]
    for j in range(table.shape[1]) if every else ():
        if (is_code := (column := table.iloc[:, j]).isin(every)).any():
            unmet = [name for name in unmet if not column[is_code].isin(spellings[name]).any()]
            table.isetitem(j, column.mask(is_code))
    if unmet:
        warn(f"No cell has the missing code {listing(map(repr, unmet))}.", DataWarning)
    return table
