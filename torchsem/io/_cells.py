"""Interpret the text in a file's cell: as a word, a number, or a missing value.

A `mark` is the decimal mark, "." or ",". The other of the two may separate thousands.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

from torchsem._wording import option
from torchsem.errors import DataError

Cells = list[tuple[int, list[Any]]]  # Each row that is not empty, with its line number.

# The usual spellings of a missing value, in lower case.
MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "missing", "<na>", "\\n"}
MISSING |= {".", "..", "-", "--", "\u2013", "\u2014", "?", "#n/a", "#na", "#null!"}
MISSING_AMONG_NUMBERS = MISSING | {"none", "nil"}  # Among words, these may well name a group.
# The pattern of a number for each decimal mark, with optional thousands marks and exponent.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
# The Unicode minus sign and special spaces, as ASCII.
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def tidy(cell: object) -> str:
    """A cell's text without surrounding spaces or invisible characters, in one Unicode spelling."""
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x00\x1a]", "", str(cell))).strip()


def number(cell: object, mark: str) -> float | None:
    """The cell's value when read with this decimal mark, or None if it is not a number."""
    text = tidy(cell).translate(_PLAIN)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(r"[^-+0-9eE" + mark + "]", "", text).replace(",", "."))


def is_number(cell: object) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(number(cell, mark) is not None for mark in _NUMBERS)


def is_long_integer(cell: object) -> bool:
    """Whether the cell is an integer so long that a float might not tell it from the next one."""
    return bool(re.fullmatch(r"\s*[0-9]{16,}\s*", str(cell)))


def is_word(cell: object) -> bool:
    """Whether the cell is neither a number nor a spelling of a missing value."""
    return not is_number(cell) and tidy(cell).casefold() not in MISSING_AMONG_NUMBERS


def decimal_mark(texts: Iterable[str], separator: str | None, line_of: Callable[[str], int]) -> str:
    """The decimal mark that the numbers among `texts` agree on, or "." if nothing tells.

    Raises `DataError` if they disagree, or if the only evidence is ambiguous: "1,234", or "1.234"
    in a file whose `separator` is a semicolon. `line_of` gives a text's line, for the message.
    """
    example_by_mark: dict[str, str] = {}
    ambiguous = None
    for text in (text for text in texts if "," in text or "." in text):
        marks = [mark for mark in _NUMBERS if number(text, mark) is not None]
        if len(marks) == 1:
            example_by_mark.setdefault(marks[0], text)
        elif marks and (ambiguous is None or "," in text):
            ambiguous = text
    if len(example_by_mark) == 2:
        first, second = example_by_mark.values()
        raise DataError(
            f"The file mixes decimal marks: {first!r} on line {line_of(first)} and {second!r} on "
            f"line {line_of(second)}."
        )
    if not example_by_mark and ambiguous is not None and ("," in ambiguous or separator == ";"):
        raise DataError(
            f"{ambiguous!r} on line {line_of(ambiguous)} could have a decimal mark or a thousands "
            f"mark. Say which is the decimal mark with {option('decimal')}."
        )
    return next(iter(example_by_mark), ".")
