"""How each column of a table enters the imputation model, and how drawn values go back into it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchsem._data.far_values import far_value_notes, far_values
from torchsem._notes import announce, listing
from torchsem._structure.layout import Array
from torchsem.errors import DataError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_MOST_GUESSED_CATEGORIES = 7  # A column of so few whole numbers is taken for a rating scale.
_MOST_CATEGORIES = 30
_MOST_DUMMIES = 10  # A column of labels with more may name clusters, and not categories.


class Variable(NamedTuple):
    """One variable of the imputation model. A column of unordered labels gives several."""

    name: Any  # of its column
    values: Array  # with NaN where missing; for an item, each answer's place in `categories`
    categories: list[Any] | None = None  # an ordered item's values, from the lowest


def _as_item(name: Any, column: "Series") -> Variable:
    import pandas as pd

    is_sortable = pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)
    codes, categories = pd.factorize(column, sort=is_sortable or column.nunique() <= 2)
    if not is_sortable and len(categories) > 2:
        raise DataError(
            f"The order of the labels in {name!r} is unknown. Make it an ordered Categorical."
        )
    if len(categories) > _MOST_CATEGORIES:
        raise DataError(
            f"The ordered item {name!r} has {len(categories)} different values; the limit is "
            f"{_MOST_CATEGORIES}. Treat it as continuous."
        )
    return Variable(name, np.where(codes < 0, np.nan, codes), list(categories))


def _looks_ordered(column: "Series") -> bool:
    """Whether a column is an item by its type or values. A complete binary one is a dummy."""
    import pandas as pd

    count = column.nunique()
    if getattr(column.dtype, "ordered", False) or count <= 2:
        return count > 2 or bool(column.isna().any())
    is_few = pd.api.types.is_numeric_dtype(column) and count <= _MOST_GUESSED_CATEGORIES
    return is_few and bool((column.dropna() % 1 == 0).all())


def _as_dummies(name: Any, column: "Series") -> list[Variable]:
    """A column of unordered labels as predictors. Labels that all differ are identifiers."""
    labels = column.dropna().unique()
    if len(labels) == column.count() > 2:
        return []
    if len(labels) > _MOST_DUMMIES:
        raise DataError(
            f"The column {name!r} has {len(labels)} labels that repeat, like clusters. Imputing "
            "rows as if they were independent would shrink the differences between clusters; fit "
            'with missing="fiml". If the rows are independent, leave that column out of columns=.'
        )
    if column.isna().any() and len(labels) > 2:
        raise DataError(
            f"The column {name!r} has missing values among unordered labels, which a normal model "
            "cannot impute. Leave it out of columns=, or make it an ordered Categorical."
        )
    is_missing = column.isna().to_numpy()
    is_label = ((column == label).fillna(False).to_numpy(float) for label in labels[1:])
    return [Variable(name, np.where(is_missing, np.nan, values)) for values in is_label]


def variables_of(table: "DataFrame", ordered: Sequence[Any] | None) -> list[Variable]:
    """The variables that a table's columns give. Without `ordered`, the items are guessed."""
    import pandas as pd

    variables = []
    for name, column in table.items():
        if not column.count():
            raise DataError(f"The column {name!r} has no values.")
        is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        is_named = ordered is not None and name in ordered
        if is_named or ((ordered is None or not is_number) and _looks_ordered(column)):
            variables.append(_as_item(name, column))
        elif is_number:
            variables.append(Variable(name, column.to_numpy(float, na_value=np.nan)))
        else:
            variables += _as_dummies(name, column)
    if infinite := [variable.name for variable in variables if np.isinf(variable.values).any()]:
        raise DataError(f"The column {listing(infinite)} has an infinite value.")
    numeric = table.select_dtypes("number").items()
    far = [(name, far_values(x.to_numpy(float, na_value=np.nan))) for name, x in numeric]
    announce(far_value_notes(far))
    return variables


def filled(column: "Series", variable: Variable, drawn: Array) -> "Series":
    """A copy of the column with the drawn values where it has none."""
    is_missing = column.isna().to_numpy()
    if variable.categories is None:
        return type(column)(np.where(is_missing, drawn, variable.values), column.index)
    column = column.copy()
    column.iloc[np.flatnonzero(is_missing)] = [
        variable.categories[int(k)] for k in drawn[is_missing]
    ]
    return column
