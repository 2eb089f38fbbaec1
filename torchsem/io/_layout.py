"""Work out from a file's first rows which is the header, and where the data begin.

`Cells` are the non-empty rows, each with its line number. A word is a cell that is neither a number
nor a missing value. A name such as "a:b" may be the product of the columns a and b.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from torchsem._notes import listing, warn
from torchsem._wording import option
from torchsem.errors import DataError, DataWarning
from torchsem.io._cells import Cells, is_number, is_word, tidy

HEAD = 100  # The header is among this many rows.
_MORE_HEADERS = 2  # Survey tools add a row of questions and a row of identifiers.


def lines_named(lines: Sequence[int]) -> str:
    """Line numbers in words, such as "line 3" or "lines 3, 4 and 5"."""
    *first, last = lines
    return f"lines {listing(first)} and {last}" if first else f"line {last}"


def matches(cells: Cells, names: Sequence[str]) -> list[int]:
    """How many of the names each of the first rows holds, ignoring letter case."""
    wanted = {tidy(part).casefold() for name in names for part in (name, *name.split(":"))}
    return [len(wanted & {tidy(cell).casefold() for cell in row}) for _, row in cells[:HEAD]]


def check_width(line: int, row: Sequence[object], width: int) -> None:
    """Raise `DataError` unless the row has the header's `width`, plus any empty cells."""
    if len(row) < width or any(map(tidy, row[width:])):
        count = "1 cell" if len(row) == 1 else f"{len(row)} cells"
        raise DataError(f"Line {line} has {count}, and the header has {width}.")


def _header_row(cells: Cells, names: Sequence[str]) -> int:
    """The header's position: the row with the most of `names`, or else the first after a title."""
    if max(match_counts := matches(cells, names)):
        return match_counts.index(max(match_counts))
    # A title fills fewer cells than the rows of the table do.
    filled = [sum(bool(tidy(cell)) for cell in row) for _, row in cells[:HEAD]]
    usual = Counter(filled).most_common(1)[0][0]
    index = next(k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))
    if not any(map(is_word, cells[index][1])):
        raise DataError(
            f"The file has no header: line {cells[index][0]} holds only numbers. Give its columns' "
            f"names with {option('names')}."
        )
    return index


def _more_headers(body: Cells) -> int:
    """How many of the first rows have words in every column where the later ones have numbers."""
    later = [row for _, row in body[_MORE_HEADERS:HEAD]]
    columns = enumerate(zip(*later, strict=False))
    numeric = [
        j for j, column in columns if any(map(is_number, column)) and not any(map(is_word, column))
    ]
    count = 0
    for _, row in body[:_MORE_HEADERS] if len(numeric) > 1 else ():
        if len(row) <= numeric[-1] or not all(is_word(row[j]) for j in numeric):
            break
        count += 1
    return count


def _has_row_names(header: list[str], body: Cells, separator: str | None) -> bool:
    """Whether the rows start with a name that has no heading, as R's `write.table` writes them.

    Raises `DataError` if every row has an extra cell, but the first cells do not look like names.
    """
    if not body or not all(len(row) == len(header) + 1 and tidy(row[-1]) for _, row in body):
        return False
    first = [tidy(row[0]) for _, row in body]
    counts_up = all(map(str.isdecimal, first)) and all(int(a) < int(b) for a, b in pairwise(first))
    is_named = all(map(is_word, first)) or (counts_up and (separator != "," or len(first) > 2))
    if is_named and len(set(first)) == len(first):
        return True
    raise DataError(
        f"Every row has one cell more than the header's {len(header)}. If the first column "
        "holds row names, give it a heading; if commas are decimal marks too, quote them."
    )


def layout_of(
    cells: Cells, wanted: Sequence[str], names: Sequence[str] | None, separator: str | None
) -> tuple[list[str], int]:
    """The column names, and how many of the non-empty rows come before the data.

    `wanted` are names that the header should hold. `names` replaces it in a file that has none.
    """
    if not cells:
        raise DataError("The file is empty.")
    if names is not None:
        if matches(cells, names)[0] or not any(map(is_number, cells[0][1])):
            raise DataError(
                f"{option('names')} is for a file with no header, and line {cells[0][0]} is one."
            )
        return list(names), 0
    header_row = _header_row(cells, wanted)
    header = [tidy(cell) for cell in cells[header_row][1]]
    while header and not header[-1]:
        header.pop()
    if extra_headers := _more_headers(cells[header_row + 1 :]):
        lines = [line for line, _ in cells[header_row + 1 : header_row + 1 + extra_headers]]
        warn(
            f"There is text in place of numbers on {lines_named(lines)}. It was taken as part of "
            "the header.",
            DataWarning,
            "extra_header_rows",
            lines=lines,
        )
    body = cells[header_row + 1 + extra_headers : HEAD]
    if len(cells) == header_row + 1 + extra_headers:
        raise DataError("The file has a header and no rows.")
    if _has_row_names(header, body, separator):
        warn(
            "The first column has no heading, and was read as the rows' names.",
            DataWarning,
            "row_names",
        )
        header.insert(0, "")
    return header, header_row + 1 + extra_headers


def with_wanted_names(header: list[str], wanted: Sequence[str]) -> tuple[list[str], list[str]]:
    """Match a header to the `wanted` names. Returns the new header and the columns it must hold.

    A heading that differs from a wanted name only in letter case is renamed, with a warning. A
    product "a:b" that is not a heading needs the columns a and b.
    """
    parts = ([name] if tidy(name) in header else name.split(":") for name in wanted)
    needed = list(dict.fromkeys(part for factors in parts for part in factors))
    header = list(header)
    exact = {tidy(name) for name in needed}
    renamed = []
    for name in (name for name in needed if tidy(name) not in header):
        folded = tidy(name).casefold()
        alike = [
            j for j, other in enumerate(header) if other.casefold() == folded and other not in exact
        ]
        if len(alike) == 1 and sum(other.casefold() == folded for other in exact) == 1:
            renamed.append((header[alike[0]], name))
            header[alike[0]] = name
    if renamed:
        changes = listing(f"{heading!r} as {name!r}" for heading, name in renamed)
        warn(
            f"Ignoring letter case, read the column {changes}.",
            DataWarning,
            "letter_case",
            columns=[heading for heading, _ in renamed],
            variables=[name for _, name in renamed],
        )
    return header, needed
