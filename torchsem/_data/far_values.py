"""Detect numbers that are probably codes for a missing value, such as −99 among ratings."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from torchsem._notes import Note, listing
from torchsem._wording import worded
from torchsem.errors import DataWarning

# Codes that surveys commonly use. These are suspect however many rows hold them.
USUAL_CODES = frozenset((-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999))
_MOST_CODES = 8  # The most distinct codes that are looked for at each end of the values.
_FEWEST_ROWS = 10  # With fewer ordinary values, wide gaps arise by chance.
# A gap must be this many times the ordinary values' mean spacing, so that an unused category does
# not count as one.
_STEPS = 3
_VERY_FAR = 10  # Codes that lie so many ranges away may outnumber the ordinary values.
_SAMPLED_ROWS = 20_000  # With more rows, only the extremes and a sample are sorted.


def far_values(values: np.ndarray) -> list[float]:
    """The few distinct values of a column that lie far from all its other values.

    Every way of cutting a few distinct values off the two ends is tried. A cut is accepted if the
    gap at it is at least as wide as the range of the remaining, ordinary values, and those fill
    enough of the rows. It replaces an earlier cut if it takes off all the same values and more, or
    takes off other values and leaves more rows.
    """
    sample = values[:: 1 + len(values) // _SAMPLED_ROWS]
    if not len(sample := sample[np.isfinite(sample)]):
        return []
    beyond = values[(values < sample.min()) | (values > sample.max())]
    distinct, counts = np.unique(np.concatenate([sample, beyond]), return_counts=True)
    best_far: list[float] = []
    best_rows = 0
    last = len(distinct) - 1
    for low, cut_from_top in product(range(_MOST_CODES + 1), repeat=2):
        if (high := last - cut_from_top) <= low or not low + cut_from_top:
            continue
        far = [*distinct[:low], *distinct[high + 1 :]]
        span = distinct[high] - distinct[low]
        gaps = [distinct[k + 1] - distinct[k] for k in (low - 1, high) if 0 <= k < last]
        ordinary_rows = counts[low : high + 1].sum()
        least_share = 1 / 4 if min(gaps) > _VERY_FAR * span else 2 / 3
        has_enough_rows = (
            ordinary_rows >= max(_FEWEST_ROWS, least_share * counts.sum())
            or set(far) <= USUAL_CODES
        )
        if not has_enough_rows or min(gaps) < span * max(1, _STEPS / (high - low)):
            continue
        if set(best_far) < set(far) or (
            not set(far) <= set(best_far) and ordinary_rows > best_rows
        ):
            best_far = far
            best_rows = ordinary_rows
    return best_far


def far_value_notes(by_column: Iterable[tuple[object, list[float]]]) -> list[Note]:
    """Warning notes from pairs of a column's name and its `far_values`.

    Columns with the same far values share a note.
    """
    by_values: dict[str, list[object]] = {}
    far_numbers: dict[str, list[float]] = {}
    for name, far in by_column:
        if far:
            shown = listing(f"{value:g}" for value in far)
            by_values.setdefault(shown, []).append(name)
            far_numbers[shown] = [float(value) for value in far]
    notes = []
    for shown, names in by_values.items():
        subject = "columns {} hold" if len(names) > 1 else "column {} holds"
        message = (
            f"The {subject.format(listing(map(repr, names)))} {shown}, far from the rest. If that "
            f"stands for a missing value, give it {worded('as a missing code', 'with --na')}, or "
            "make it NaN."
        )
        variables = [str(name) for name in names]
        notes.append(
            Note(message, "far_values", DataWarning, variables=variables, codes=far_numbers[shown])
        )
    return notes
