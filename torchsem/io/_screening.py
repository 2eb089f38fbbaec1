"""Numbers that are probably not observations: missing codes, and a sheet's closing statistics."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from torchsem._notes import listing, warn
from torchsem.errors import DataWarning
from torchsem.io._cells import tidy
from torchsem.io._layout import lines_named
from torchsem.io._values import LineOf

_USUAL_CODES = (-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999)
_MOST_CODES = 8  # on one side of the values
_FEWEST_ROWS = 10  # With fewer, wide gaps arise by chance.
_STEPS = 3  # A gap is at least this many of the rest's steps, so an unused category is none.
_VERY_FAR = 10  # So many ranges away, codes may outnumber the observations.
_SAMPLED_ROWS = 20_000  # Beyond this, only the extremes and a sample are sorted.
_STATISTICS = {"total", "sum", "average", "mean", "median", "sd", "stdev", "std", "variance"}
_STATISTICS |= {"s.d.", "std. deviation", "standard deviation", "grand total"}
_CLOSING_ROWS = 8
_MOST_ROWS_IN_A_SHEET = 100_000  # Nobody adds statistics by hand below more.


def far_values(values: np.ndarray) -> list[float]:
    """The few distinct values beyond a gap that is as wide as the range of all the rest."""
    sample = values[:: 1 + len(values) // _SAMPLED_ROWS]
    if not len(sample := sample[np.isfinite(sample)]):
        return []
    beyond = values[(values < sample.min()) | (values > sample.max())]
    distinct, counts = np.unique(np.concatenate([sample, beyond]), return_counts=True)
    found: list[float] = []
    most, last = 0, len(distinct) - 1
    for low, trimmed in product(range(_MOST_CODES + 1), repeat=2):
        if (high := last - trimmed) <= low or not low + trimmed:
            continue
        far, span = [*distinct[:low], *distinct[high + 1 :]], distinct[high] - distinct[low]
        gaps = [distinct[k + 1] - distinct[k] for k in (low - 1, high) if 0 <= k < last]
        rows = counts[low : high + 1].sum()
        share = 1 / 4 if min(gaps) > _VERY_FAR * span else 2 / 3
        enough = rows >= max(_FEWEST_ROWS, share * counts.sum()) or set(far) <= set(_USUAL_CODES)
        if not enough or min(gaps) < span * max(1, _STEPS / (high - low)):
            continue
        if set(found) < set(far) or (not set(far) <= set(found) and rows > most):
            found, most = far, rows
    return found


def check_far_values(table: pd.DataFrame, positions: Sequence[int]) -> None:
    by_values: dict[str, list[str]] = {}
    for j in positions:
        values = pd.to_numeric(table.iloc[:, j], errors="coerce").to_numpy(np.float64)
        if far := far_values(values):
            by_values.setdefault(listing(f"{x:g}" for x in far), []).append(repr(table.columns[j]))
    for shown, names in by_values.items():
        subject = "columns {} hold" if len(names) > 1 else "column {} holds"
        message = f"The {subject.format(listing(names))} {shown}, far from the rest. "
        warn(
            message + "If that stands for a missing value, give it as a missing code.", DataWarning
        )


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
