"""What the text in a cell means: a name, a number, or a missing value."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

from torchsem.errors import DataError

Cells = list[tuple[int, list[Any]]]  # Each row that is not empty, with its line number.

MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "missing", "<na>", "\\n"}
MISSING |= {".", "..", "-", "--", "\u2013", "\u2014", "?", "#n/a", "#na", "#null!"}
MISSING_AMONG_NUMBERS = MISSING | {"none", "nil"}  # Among words, these may well name a group.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def tidy(cell: object) -> str:
    """Without padding or invisible characters, in one Unicode spelling."""
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x00\x1a]", "", str(cell))).strip()


def number(cell: object, mark: str) -> float | None:
    """With this decimal mark."""
    text = tidy(cell).translate(_PLAIN)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(r"[^-+0-9eE" + mark + "]", "", text).replace(",", "."))


def is_number(cell: object) -> bool:
    return any(number(cell, mark) is not None for mark in _NUMBERS)


def is_long_integer(cell: object) -> bool:
    """An identifier, which a float could not tell from the next one."""
    return bool(re.fullmatch(r"\s*[0-9]{16,}\s*", str(cell)))


def is_word(cell: object) -> bool:
    return not is_number(cell) and tidy(cell).casefold() not in MISSING_AMONG_NUMBERS


def decimal_mark(texts: Iterable[str], separator: str | None, line_of: Callable[[str], int]) -> str:
    """The mark that the numbers agree on."""
    only: dict[str, str] = {}
    either = None
    for text in (text for text in texts if "," in text or "." in text):
        marks = [mark for mark in _NUMBERS if number(text, mark) is not None]
        if len(marks) == 1:
            only.setdefault(marks[0], text)
        elif marks and (either is None or "," in text):
            either = text
    if len(only) == 2:
        a, b = only.values()
        raise DataError(
            f"The file mixes decimal marks: {a!r} on line {line_of(a)} and {b!r} on line "
            f"{line_of(b)}."
        )
    if not only and either is not None and ("," in either or separator == ";"):
        raise DataError(
            f"{either!r} on line {line_of(either)} could have a decimal mark or a thousands mark. "
            "Say which is the decimal mark with decimal=."
        )
    return next(iter(only), ".")
