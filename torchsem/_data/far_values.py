"""Numbers that are probably codes for a missing value, such as −99 among ratings."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from torchsem._notes import Note, listing
from torchsem.errors import DataWarning

USUAL_CODES = frozenset((-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999))
_MOST_CODES = 8  # on one side of the values
_FEWEST_ROWS = 10  # With fewer, wide gaps arise by chance.
_STEPS = 3  # A gap is at least this many of the rest's steps, so an unused category is none.
_VERY_FAR = 10  # So many ranges away, codes may outnumber the observations.
_SAMPLED_ROWS = 20_000  # Beyond this, only the extremes and a sample are sorted.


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
        enough = rows >= max(_FEWEST_ROWS, share * counts.sum()) or set(far) <= USUAL_CODES
        if not enough or min(gaps) < span * max(1, _STEPS / (high - low)):
            continue
        if set(found) < set(far) or (not set(far) <= set(found) and rows > most):
            found, most = far, rows
    return found


def far_value_notes(by_column: Iterable[tuple[object, list[float]]]) -> list[Note]:
    """From each column's name and `far_values`. Columns with the same ones share a note."""
    by_values: dict[str, list[str]] = {}
    for name, far in by_column:
        if far:
            by_values.setdefault(listing(f"{x:g}" for x in far), []).append(repr(name))
    notes = []
    for shown, names in by_values.items():
        subject = "columns {} hold" if len(names) > 1 else "column {} holds"
        message = (
            f"The {subject.format(listing(names))} {shown}, far from the rest. If that stands for "
            "a missing value, give it as a missing code, or make it NaN."
        )
        notes.append(Note(message, None, DataWarning))
    return notes
