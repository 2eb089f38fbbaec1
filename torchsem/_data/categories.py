"""Ordered items (ranked categories, such as ratings) that come as pandas Categoricals or words.

An ordered Categorical whose categories are increasing numbers stands for those numbers. Any other
ordered Categorical has *labels*, and each value stands for its label's position, counted from 0. A
label's position can differ between two Categoricals, so new rows are read by the labels that the
fit saw.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsem._notes import listing
from torchsem.errors import DataError

Label = str | float
Labels = Mapping[str, Sequence[Label]]  # Each labelled item's labels, lowest first.


def is_ordered_categorical(column: Any) -> bool:
    return column.dtype.name == "category" and bool(column.cat.ordered)


def as_ordered_categorical(column: Any) -> Any:
    """A Polars Enum or an ordered Arrow dictionary as a pandas Categorical, and otherwise None."""
    kind: Any = getattr(column, "dtype", None)
    if type(kind).__name__ == "Enum":
        values, categories = column.to_list(), list(kind.categories)
    elif getattr(getattr(column, "type", None), "ordered", False):
        whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
        values, categories = whole.to_pylist(), whole.dictionary.to_pylist()
    else:
        return None
    import pandas as pd

    return pd.Categorical(values, categories, ordered=True)


def _label(value: Any) -> Label:
    """A category as a float or a string, so that 1 and 1.0 are the same label."""
    return float(value) if isinstance(value, Real) else str(value)


def labels_of(column: Any) -> list[Label] | None:
    """An ordered Categorical's labels, lowest first.

    Returns None for any other column, and if the categories are increasing numbers.
    """
    if not is_ordered_categorical(column):
        return None
    labels: list[Any] = [_label(value) for value in column.cat.categories]
    are_numbers = all(isinstance(label, float) for label in labels)
    return None if are_numbers and all(a < b for a, b in pairwise(labels)) else labels


def positions(column: Any) -> NDArray[Any]:
    """Each value's position among its Categorical's categories, from 0, or NaN if it is missing."""
    return np.where(column.isna(), np.nan, column.cat.codes)


def as_fitted(
    column: Any, name: str, labels: Sequence[Label] | None, codes: Sequence[float]
) -> Any:
    """Recode the ordered item `name` in new rows to the numbers that a fit used for it.

    `codes` are the item's sorted distinct values in the fit (not pandas' `cat.codes`). `labels` are
    the labels that it had there, or None if it was fitted as numbers.
    """
    if labels is not None:
        return _by_label(column, name, labels)
    if (new_labels := labels_of(column)) is None:
        return column
    # The item was fitted as numbers, but has labels here. One word for each code: match in order.
    if len(new_labels) == len(codes) and isinstance(new_labels[0], str):
        return np.append(codes, np.nan)[column.cat.codes]
    if isinstance(new_labels[0], float):  # The labels are numbers, though not in rising order.
        return column.astype(float)
    if set(codes) <= set(range(len(new_labels))):  # The fit's codes can be read as positions.
        return positions(column)
    fitted_numbers = listing(f"{code:g}" for code in codes)
    raise DataError(
        f"The ordered item {name!r} was fitted as the numbers {fitted_numbers}, "
        f"which do not match its {len(new_labels)} labels here. Give it as those numbers."
    )


def _as_numbers(labels: Sequence[Label]) -> list[Label] | None:
    """The numbers that labels such as "1" and "2" spell, or None if any is a word."""
    try:
        return [float(label) for label in labels]
    except ValueError:
        return None


def _by_label(column: Any, name: str, labels: Sequence[Label]) -> Any:
    """Each value's position among the fit's `labels`, as a float, or NaN if it is missing."""
    position_of = {label: k for k, label in enumerate(labels)}
    present = [_label(value) for value in column.dropna().unique()]
    are_numbers = all(isinstance(value, float) for value in present)
    if are_numbers and all(isinstance(label, str) for label in labels):
        numbers = _as_numbers(labels)
        if numbers is None:
            # The fit's labels are words, so numbers are assumed to be positions, counted from 0.
            return column.astype(float)
        position_of = {number: k for k, number in enumerate(numbers)}
    if unknown := [label for label in present if label not in position_of]:
        raise DataError(
            f"The ordered item {name!r} has the value {unknown[0]!r}, which was not among its "
            f"categories in the fit: {listing(map(repr, labels))}."
        )
    return column.astype(object).map(lambda cell: position_of[_label(cell)], "ignore").astype(float)
