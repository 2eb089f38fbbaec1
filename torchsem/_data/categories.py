"""Ordered items that come as pandas Categoricals or as words.

A Categorical of rising numbers stands for those numbers. Any other has labels, and stands for their
positions. Those differ between Categoricals, so new rows are read by the labels of the fit.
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
Labels = Mapping[str, Sequence[Label]]  # of each item that has them, in their order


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
    return float(value) if isinstance(value, Real) else str(value)


def labels_of(column: Any) -> list[Label] | None:
    if not is_ordered_categorical(column):
        return None
    labels: list[Any] = [_label(value) for value in column.cat.categories]
    are_numbers = all(isinstance(label, float) for label in labels)
    return None if are_numbers and all(a < b for a, b in pairwise(labels)) else labels


def positions(column: Any) -> NDArray[Any]:
    """Of a Categorical's values among its own categories."""
    return np.where(column.isna(), np.nan, column.cat.codes)


def as_fitted(
    column: Any, name: str, labels: Sequence[Label] | None, codes: Sequence[float]
) -> Any:
    """A column of new rows in the `codes` of a fit, which had these `labels` or none."""
    if labels is not None:
        return _by_label(column, name, labels)
    if (own := labels_of(column)) is None:
        return column
    if len(own) == len(codes) and isinstance(own[0], str):
        return np.append(codes, np.nan)[column.cat.codes]
    if isinstance(own[0], float):
        return column.astype(float)
    if set(codes) <= set(range(len(own))):
        return positions(column)
    raise DataError(
        f"The ordered item {name!r} was fitted as the numbers {listing(f'{x:g}' for x in codes)}, "
        f"which do not match its {len(own)} labels here. Give it as those numbers."
    )


def _by_label(column: Any, name: str, labels: Sequence[Label]) -> Any:
    place = {label: k for k, label in enumerate(labels)}
    found = [_label(value) for value in column.dropna().unique()]
    if all(isinstance(x, float) for x in found) and all(isinstance(x, str) for x in labels):
        return column.astype(float)  # They are positions already.
    if unknown := [label for label in found if label not in place]:
        raise DataError(
            f"The ordered item {name!r} has the value {unknown[0]!r}, which was not among its "
            f"categories in the fit: {listing(map(repr, labels))}."
        )
    return column.astype(object).map(lambda x: place[_label(x)], "ignore").astype(float)
