"""From a file's first rows: which is the header, and where the data begin."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from torchsem._notes import listing, warn
from torchsem.errors import DataError, DataWarning
from torchsem.io._cells import Cells, is_number, is_word, tidy

HEAD = 100  # The header is among this many rows.
_MORE_HEADERS = 2  # Survey tools add a row of questions and a row of identifiers.


def lines_named(lines: Sequence[int]) -> str:
    *first, last = lines
    return f"lines {listing(first)} and {last}" if first else f"line {last}"


def matches(cells: Cells, names: Sequence[str]) -> list[int]:
    """How many of the names each of the first rows holds."""
    wanted = {tidy(part).casefold() for name in names for part in (name, *name.split(":"))}
    return [len(wanted & {tidy(cell).casefold() for cell in row}) for _, row in cells[:HEAD]]


def check_width(line: int, row: Sequence[object], width: int) -> None:
    """Empty cells may follow the header's."""
    if len(row) < width or any(map(tidy, row[width:])):
        count = "1 cell" if len(row) == 1 else f"{len(row)} cells"
        raise DataError(f"Line {line} has {count}, and the header has {width}.")


def _header_row(cells: Cells, names: Sequence[str]) -> int:
    if max(found := matches(cells, names)):
        return found.index(max(found))
    # A title fills fewer cells than the rows of the table do.
    filled = [sum(bool(tidy(cell)) for cell in row) for _, row in cells[:HEAD]]
    usual = Counter(filled).most_common(1)[0][0]
    index = next(k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2)))
    if not any(map(is_word, cells[index][1])):
        raise DataError(
            f"The file has no header: line {cells[index][0]} holds only numbers. Give its columns' "
            "names with names=."
        )
    return index


def _more_headers(body: Cells) -> int:
    """How many of the first rows have words in every column where the later ones have numbers."""
    later = [row for _, row in body[_MORE_HEADERS:HEAD]]
    columns = enumerate(zip(*later, strict=False))
    numeric = [j for j, x in columns if any(map(is_number, x)) and not any(map(is_word, x))]
    count = 0
    for _, row in body[:_MORE_HEADERS] if len(numeric) > 1 else ():
        if len(row) <= numeric[-1] or not all(is_word(row[j]) for j in numeric):
            break
        count += 1
    return count


def _has_row_names(header: list[str], body: Cells, separator: str | None) -> bool:
    """As R's `write.table` leaves them: a first column without a heading."""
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
    """The header, and how many of the rows come before the data."""
    if not cells:
        raise DataError("The file is empty.")
    if names is not None:
        if matches(cells, names)[0] or not any(map(is_number, cells[0][1])):
            raise DataError(f"names= is for a file with no header, and line {cells[0][0]} is one.")
        return list(names), 0
    at = _header_row(cells, wanted)
    header = [tidy(cell) for cell in cells[at][1]]
    while header and not header[-1]:
        header.pop()
    if more := _more_headers(cells[at + 1 :]):
        lines = lines_named([line for line, _ in cells[at + 1 : at + 1 + more]])
        warn(
            f"There is text in place of numbers on {lines}. It was taken as part of the header.",
            DataWarning,
        )
    body = cells[at + 1 + more : HEAD]
    if len(cells) == at + 1 + more:
        raise DataError("The file has a header and no rows.")
    if _has_row_names(header, body, separator):
        warn("The first column has no heading, and was read as the rows' names.", DataWarning)
        header.insert(0, "")
    return header, at + 1 + more


def with_wanted_names(header: list[str], wanted: Sequence[str]) -> tuple[list[str], list[str]]:
    """The header, with a column renamed if only its letter case differs; and what it must hold."""
    parts = ([name] if tidy(name) in header else name.split(":") for name in wanted)
    needed, header = list(dict.fromkeys(part for each in parts for part in each)), list(header)
    exact, renamed = {tidy(name) for name in needed}, []
    for name in (name for name in needed if tidy(name) not in header):
        folded = tidy(name).casefold()
        alike = [j for j, x in enumerate(header) if x.casefold() == folded and x not in exact]
        if len(alike) == 1 and sum(x.casefold() == folded for x in exact) == 1:
            renamed.append(f"{header[alike[0]]!r} as {name!r}")
            header[alike[0]] = name
    if renamed:
        warn(f"Ignoring letter case, read the column {listing(renamed)}.", DataWarning)
    return header, needed
