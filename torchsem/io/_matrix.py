"""Read a covariance matrix from a file's cells, whole or as its lower triangle."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsem._notes import listing
from torchsem._wording import option
from torchsem.errors import DataError
from torchsem.io._cells import Cells, decimal_mark, is_number, is_word, number, tidy


def matrix_from_cells(
    cells: Cells, names: Sequence[str] | None, decimal: str | None, separator: str | None
) -> pd.DataFrame:
    """The square matrix, with its variables' names on both axes.

    The names come from `names`, a header or a first column of words, which must agree if there are
    several. `separator` is the file's delimiter, which helps to tell the decimal mark.
    """
    first_numeric = next((k for k, (_, row) in enumerate(cells) if any(map(is_number, row))), None)
    if first_numeric is None:
        raise DataError("The file holds no numbers.")
    header = (
        [tidy(cell) for cell in cells[first_numeric - 1][1] if tidy(cell)] if first_numeric else []
    )
    rows = [(line, [tidy(cell) for cell in row]) for line, row in cells[first_numeric:]]
    labels = [row[0] for _, row in rows if is_word(row[0])]
    size = len(rows)
    if len(labels) == size:
        rows = [(line, row[1:]) for line, row in rows]
    name_lists = [
        source
        for source in (names, header[-size:], labels)
        if source is not None and len(source) == size
    ]
    if not name_lists or (names is not None and len(names) != size):
        raise DataError(f"The matrix has {size} rows. Give as many names with {option('names')}.")
    if any(list(other) != list(name_lists[0]) for other in name_lists):
        raise DataError(f"The matrix's names differ: {'; '.join(map(listing, name_lists))}.")
    line_of_cell = {cell: line for line, row in rows for cell in row}
    mark = decimal or decimal_mark(line_of_cell, separator, line_of_cell.__getitem__)
    matrix = np.full((size, size), np.nan)
    for i, (line, row) in enumerate(rows):
        while row and not is_word(row[-1]) and not is_number(row[-1]):
            row.pop()
        values = [number(cell, mark) for cell in row]
        if None in values or len(values) not in (i + 1, size):
            raise DataError(f"Line {line} must hold {i + 1} numbers, or all {size}.")
        matrix[i, : len(values)] = values
    return pd.DataFrame(np.where(np.isnan(matrix), matrix.T, matrix), name_lists[0], name_lists[0])
