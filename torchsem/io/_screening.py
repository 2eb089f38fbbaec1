"""Screen a table for numbers that are probably not observations.

Those are undeclared codes for a missing value, and closing statistics: rows of totals or means that
someone added below the data. `positions` are those of the columns that were asked for.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsem._data.far_values import far_value_notes, far_values
from torchsem._notes import announce, warn
from torchsem.errors import DataWarning
from torchsem.io._cells import tidy
from torchsem.io._layout import lines_named
from torchsem.io._values import LineOf

_FEWEST_ROWS = 10  # With fewer, a row may equal the mean of those above by chance.
# The words that label a row of statistics, in lower case.
_STATISTICS = {"total", "sum", "average", "mean", "median", "sd", "stdev", "std", "variance"}
_STATISTICS |= {"s.d.", "std. deviation", "standard deviation", "grand total"}
_CLOSING_ROWS = 8  # Statistics are looked for in so many last rows.
_MOST_ROWS_IN_A_SHEET = 100_000  # Nobody adds statistics by hand below more.


def check_far_values(table: pd.DataFrame, positions: Sequence[int]) -> None:
    """Warn of values that lie so far from the rest of their column that they may be codes."""
    columns = (pd.to_numeric(table.iloc[:, j], errors="coerce") for j in positions)
    announce(
        far_value_notes(
            (column.name, far_values(column.to_numpy(np.float64))) for column in columns
        )
    )


def _sums_up(row: pd.Series, above: pd.DataFrame) -> bool:
    """Whether `row` is the sum, mean or standard deviation of the rows `above`, in every column."""
    if len(above) < _FEWEST_ROWS or row.isna().any():
        return False
    statistics = [above.sum()] if above.sum().all() else []
    if len(row) > 1 and (row % 1).any():  # Otherwise an observation may well equal them.
        statistics += [above.mean(), above.std(), above.std(ddof=0)]
    # Allow for rounding to two decimals, unless that is large beside the column's spread.
    slack = (above.std() / 50).clip(upper=0.0051)
    return any(
        ((row - statistic).abs() <= slack + 1e-6 * statistic.abs()).all()
        for statistic in statistics
    )


def without_closing_statistics(
    table: pd.DataFrame, positions: Sequence[int], line_of: LineOf
) -> pd.DataFrame:
    """The table without its closing statistics, with a warning if there seem to be any.

    Rows are dropped only if the first one's values are a statistic of the rows above, and each has
    a label such as "Total". With just one of those two signs, they are kept.
    """
    if len(table) > _MOST_ROWS_IN_A_SHEET:
        return table
    numbers = table.iloc[:, list(positions)] if positions else table.select_dtypes("number")
    words = table.select_dtypes(exclude="number").map(
        lambda cell: tidy(cell).casefold().rstrip(":")
    )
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
            lines = list(map(line_of, table.index[k:]))
            message = f"Left out {lines_named(lines)}: a closing statistic sums up the rows above."
            warn(message, DataWarning, "dropped_summary_rows", lines=lines)
            return table.iloc[:k]
        message = f"Line {line} looks like a total or another statistic of the rows above"
        warn(
            f"{message}. It and any later rows were read as observations.",
            DataWarning,
            "possible_summary_row",
            line=line,
        )
        break
    return table
