"""A covariance matrix in a file, whole or as its lower triangle."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsem._notes import listing
from torchsem.errors import DataError
from torchsem.io._cells import Cells, decimal_mark, is_number, is_word, number, tidy


def matrix_from_cells(
    cells: Cells, names: Sequence[str] | None, decimal: str | None, separator: str | None
) -> pd.DataFrame:
    first = next((k for k, (_, row) in enumerate(cells) if any(map(is_number, row))), None)
    if first is None:
        raise DataError("The file holds no numbers.")
    header = [tidy(cell) for cell in cells[first - 1][1] if tidy(cell)] if first else []
    rows = [(line, [tidy(cell) for cell in row]) for line, row in cells[first:]]
    labels, size = [row[0] for _, row in rows if is_word(row[0])], len(rows)
    if len(labels) == size:
        rows = [(line, row[1:]) for line, row in rows]
    found = [x for x in (names, header[-size:], labels) if x is not None and len(x) == size]
    if not found or (names is not None and len(names) != size):
        raise DataError(f"The matrix has {size} rows. Give as many names with names=.")
    if any(list(other) != list(found[0]) for other in found):
        raise DataError(f"The matrix's names differ: {'; '.join(map(listing, found))}.")
    lines = {cell: line for line, row in rows for cell in row}
    mark = decimal or decimal_mark(lines, separator, lines.__getitem__)
    matrix = np.full((size, size), np.nan)
    for i, (line, row) in enumerate(rows):
        while row and not is_word(row[-1]) and not is_number(row[-1]):
            row.pop()
        values = [number(cell, mark) for cell in row]
        if None in values or len(values) not in (i + 1, size):
            raise DataError(f"Line {line} must hold {i + 1} numbers, or all {size}.")
        matrix[i, : len(values)] = values
    return pd.DataFrame(np.where(np.isnan(matrix), matrix.T, matrix), found[0], found[0])
