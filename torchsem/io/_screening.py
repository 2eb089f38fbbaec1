"""Numbers that are probably not observations: missing codes, and a sheet's closing statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsem._data.far_values import far_value_notes, far_values
from torchsem._notes import announce, warn
from torchsem.errors import DataWarning
from torchsem.io._cells import tidy
from torchsem.io._layout import lines_named
from torchsem.io._values import LineOf

_FEWEST_ROWS = 10  # With fewer, a row may equal their mean by chance.
_STATISTICS = {"total", "sum", "average", "mean", "median", "sd", "stdev", "std", "variance"}
_STATISTICS |= {"s.d.", "std. deviation", "standard deviation", "grand total"}
_CLOSING_ROWS = 8
_MOST_ROWS_IN_A_SHEET = 100_000  # Nobody adds statistics by hand below more.


def check_far_values(table: pd.DataFrame, positions: Sequence[int]) -> None:
    columns = (pd.to_numeric(table.iloc[:, j], errors="coerce") for j in positions)
    announce(far_value_notes((x.name, far_values(x.to_numpy(np.float64))) for x in columns))


def _sums_up(row: pd.Series, above: pd.DataFrame) -> bool:
    """Whether it is their sum, mean or standard deviation, perhaps rounded to two decimals."""
    if len(above) < _FEWEST_ROWS or row.isna().any():
        return False
    statistics = [above.sum()] if above.sum().all() else []
    if len(row) > 1 and (row % 1).any():  # Otherwise an observation may well equal them.
        statistics += [above.mean(), above.std(), above.std(ddof=0)]
    slack = (above.std() / 50).clip(upper=0.0051)
    return any(((row - x).abs() <= slack + 1e-6 * x.abs()).all() for x in statistics)


def without_closing_statistics(
    table: pd.DataFrame, positions: Sequence[int], line_of: LineOf
) -> pd.DataFrame:
    """They are left out if both their labels and their values say so. One of the two warns."""
    if len(table) > _MOST_ROWS_IN_A_SHEET:
        return table
    numbers = table.iloc[:, list(positions)] if positions else table.select_dtypes("number")
    words = table.select_dtypes(exclude="number").map(lambda x: tidy(x).casefold().rstrip(":"))
    first = max(1, len(table) - _CLOSING_ROWS)
    # A word that also stands among the observations is one of their values.
    is_label = words.isin(_STATISTICS) & ~words.iloc[:first].isin(_STATISTICS).any()
    for k in range(first, len(table)):
        is_named = is_label.iloc[k].any()
        is_equal = not numbers.empty and _sums_up(numbers.iloc[k], numbers.iloc[:k])
        if not (is_named or is_equal):
            continue
        line = line_of(table.index[k])
        if is_equal and is_label.iloc[k:].any(axis=1).all():
            lines = lines_named(list(map(line_of, table.index[k:])))
            warn(f"Left out {lines}: a closing statistic sums up the rows above.", DataWarning)
            return table.iloc[:k]
        message = f"Line {line} looks like a total or another statistic of the rows above"
        warn(f"{message}. It and any later rows were read as observations.", DataWarning)
        break
    return table
