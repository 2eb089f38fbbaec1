"""Convert a file's parsed columns to numbers, words and missing values.

A code is a value that the user says stands for a missing one, such as -99 or "refused". A scale
lists answers in words, lowest first. A `mark` is the decimal mark. A required column is one that
the caller asked for, and must hold numbers.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchsem._notes import listing, warn
from torchsem._wording import option, worded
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
    """What a user has said of words in the cells: the missing codes, and scales of answers.

    Attributes:
        codes: The missing codes that are not numbers, in lower case.
        met: The codes seen in a cell so far, which need no warning that they were not found. It
            starts with the usual spellings of a missing value, which the parser may remove unseen.
        scales: For each scale, a mapping from an answer in lower case to its rank, from 1.
    """

    def __init__(self, codes: Sequence[str | float], answers: Sequence[Sequence[str]]) -> None:
        parts = (part for code in map(str, codes) for part in (code, *code.split(",")))
        self.codes = {_folded(part) for part in parts if not is_number(part)}
        self.met = set(MISSING)
        self.scales = [
            {_folded(answer): k for k, answer in enumerate(scale, 1)} for scale in answers
        ]
        if any(
            len(ranks) < max(len(given), 2)
            for ranks, given in zip(self.scales, answers, strict=True)
        ):
            raise OptionError(
                f"{option('answers')} must list two or more different answers, lowest first."
            )

    def is_answer(self, cell: object) -> bool:
        return any(_folded(cell) in scale for scale in self.scales)

    def ranks(self, column: pd.Series) -> pd.Series | None:
        """A column's answers as ranks, on the first scale that has them all.

        Returns None if no scale has them all, or no text cell is an answer.
        """
        if not (
            self.scales
            and any(_folded(text) in scale for text in _texts(column) for scale in self.scales)
        ):
            return None
        answers = {cell: _folded(cell) for cell in column.dropna().unique()}
        for scale in self.scales:
            if set(answers.values()) <= scale.keys() | MISSING_AMONG_NUMBERS | self.codes:
                ranks = {
                    cell: scale.get(word)
                    for cell, word in answers.items()
                    if word not in self.codes
                }
                return column.map(ranks).astype(np.float64)
        return None


def _folded(cell: object) -> str:
    """A cell as tidy text in lower case, for comparing it with codes and answers."""
    return f"{cell:g}" if isinstance(cell, float) else tidy(cell).casefold()


def _texts(column: pd.Series) -> list[str]:
    """The distinct strings in a column."""
    if column.dtype.kind in "iuf":
        return []
    return [cell for cell in column.unique() if isinstance(cell, str)]


def without_repeated_header(table: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """The table without any rows that repeat the header, as in files joined end to end."""
    is_header = np.ones(len(table), bool)
    for (_, column), name in zip(table.items(), header, strict=True):
        if name:
            is_header &= column.isin(
                [text for text in _texts(column) if tidy(text) == name]
            ).to_numpy()
        if not is_header.any():
            return table
    return table[~is_header]


def mark_of(
    tables: Sequence[tuple[pd.DataFrame, LineOf]], required: Collection[int], separator: str | None
) -> str:
    """The decimal mark in the text cells of the required columns.

    If no column is required, every column without words is used.
    """
    columns = [
        (column, line_of, texts)
        for table, line_of in tables
        for j, column in table.items()
        if (j in required or not required)
        and (texts := _texts(column))
        and (required or not any(map(is_word, texts)))
    ]

    def first_line(text: str) -> int:
        return min(
            line_of((column == text).idxmax())
            for column, line_of, texts in columns
            if text in texts
        )

    return decimal_mark((text for _, _, texts in columns for text in texts), separator, first_line)


def may_be_labels(column: pd.Series) -> bool:
    """Whether a column's values repeat twice on average, as labels of clusters or groups do."""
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
    """A column as float64 if its cells are numbers, answers or missing, and otherwise as text.

    A required column that holds other words raises `DataError`. Any other column also stays text if
    numbers would merge its labels or round its identifiers. Updates `words.met`.
    """
    if column.dtype.kind in "iuf":
        return column.astype(np.float64)
    if not is_required and may_be_labels(column) and would_merge_labels(_texts(column), mark):
        return _as_words(column, words)
    if not is_required and any(map(is_long_integer, column.unique())):
        return _as_words(column.map(str, "ignore"), words)
    words.met |= words.codes and words.codes.intersection(map(_folded, _texts(column)))
    if (ranks := words.ranks(column)) is not None:
        return ranks
    missing_words = MISSING_AMONG_NUMBERS | words.codes
    values: dict[Any, float | None] = {
        text: math.nan if tidy(text).casefold() in missing_words else number(text, mark)
        for text in _texts(column)
    }
    parsed = [values.get(cell, cell) for cell in column]
    non_numbers = [k for k, value in enumerate(parsed) if not isinstance(value, float | int)]
    if not non_numbers:
        return pd.Series(parsed, column.index, np.float64)
    if not is_required:
        return _as_words(column, words)
    first = next((k for k in non_numbers if not words.is_answer(column.iloc[k])), non_numbers[0])
    raise DataError(
        f"Line {line_of(column.index[first])} has {column.iloc[first]!r} in the column {name!r}, "
        "which is not a number. If it stands for a missing value, give it "
        f"{worded('as a missing code', 'with --na')}. If the column holds answers in words, list "
        f"them all, lowest first, with {option('answers')}."
    )


def _as_words(column: pd.Series, words: Words) -> pd.Series:
    """A column with its text tidied, and its missing codes in words marked as missing."""
    missing_words = MISSING | words.codes
    tidied = {
        text: None if _folded(text) in missing_words else tidy(text) for text in _texts(column)
    }
    return pd.Series([tidied.get(cell, cell) for cell in column], column.index)


def without_labelled_codes(column: pd.Series, labels: Mapping[Any, str], words: Words) -> pd.Series:
    """A column of an SPSS or Stata file, with NaN for the missing codes that are words.

    A code may be a value's label in `labels`. Text without a label is read as in a CSV file: it is
    tidied, and the usual spellings of a missing value become NaN. Updates `words.met`.
    """
    folded_labels = {value: _folded(label) for value, label in labels.items()}
    texts = {text: _folded(text) for text in _texts(column)}
    words.met |= words.codes.intersection([*folded_labels.values(), *texts.values()])
    missing_values = [
        value for value, word in [*folded_labels.items(), *texts.items()] if word in words.codes
    ]
    missing_values += [
        text for text, word in texts.items() if not word or (word in MISSING and text not in labels)
    ]
    column = column.mask(column.isin(missing_values)) if missing_values else column
    padded = {text: tidy(text) for text in texts if text != tidy(text) and text not in labels}
    return column.replace(padded) if padded else column


def holds_numbers_as_text(column: pd.Series) -> bool:
    """Whether a column's text can become numbers without loss or doubt.

    It cannot if a cell has a leading zero, as 007 has, or a comma, or if two texts are one number.
    """
    texts = _texts(column)
    if not texts or any(number(text, ".") is None or re.search(r"^0\d|,", text) for text in texts):
        return False
    return len({number(text, ".") for text in texts}) == len(texts)


def without_codes(
    table: pd.DataFrame, codes: Sequence[str | float], mark: str, words: Words
) -> pd.DataFrame:
    """Replace the missing `codes` by NaN in place, and warn of any that no cell holds.

    "98,99" is two codes, unless a cell holds that text, or the file has decimal commas and holds
    the number 98.99.
    """
    spellings: dict[str, list[Any]] = {}
    for code in codes:
        as_decimal = number(code, ",") if mark == "," and "," in str(code) else None
        if as_decimal is not None and table.isin([as_decimal]).any(axis=None):
            spellings[str(code)] = [as_decimal]
            continue
        if as_decimal is not None:
            warn(
                f"No cell is {code}, so it was taken as two missing codes.",
                DataWarning,
                "split_missing_code",
                missing_code=str(code),
            )
        is_one_code = "," in str(code) and (
            _folded(code) in words.met or table.isin([code]).any(axis=None)
        )
        for part in [tidy(code)] if is_one_code else map(tidy, str(code).split(",")):
            spellings[part] = [form for form in (part, number(part, ".")) if form is not None]
    unmet = [name for name in spellings if _folded(name) not in words.met]
    all_forms = [form for forms in spellings.values() for form in forms]
    for j in range(table.shape[1]) if all_forms else ():
        if (is_code := (column := table.iloc[:, j]).isin(all_forms)).any():
            unmet = [name for name in unmet if not column[is_code].isin(spellings[name]).any()]
            table.isetitem(j, column.mask(is_code))
    if unmet:
        warn(
            f"No cell has the missing code {listing(map(repr, unmet))}.",
            DataWarning,
            "unused_missing_code",
            codes=unmet,
        )
    return table
