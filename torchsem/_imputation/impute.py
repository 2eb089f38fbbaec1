"""`impute`: several completed copies of a table, for `pool` to combine."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsem._data.columns import as_frame, as_tensor
from torchsem._data.imputed import mark_as_imputed
from torchsem._imputation.columns import Variable, filled, variables_of
from torchsem._imputation.sampler import draws
from torchsem._linalg.matrices import SINGULAR, eigenvalues_exceed
from torchsem._moments.checks import NoSaturatedModel, check_coverage, dependent_columns
from torchsem._notes import check_count, listing, suggestion, warn
from torchsem._options import plain
from torchsem._runtime import computing, require_memory, seeded
from torchsem._structure.layout import Array
from torchsem.errors import ConvergenceWarning, DataError, OptionError

if TYPE_CHECKING:
    from pandas import DataFrame

_CPU = torch.device("cpu")
_USE_FIML = 'A fit with missing="fiml" does not need that.'
_SPARE_ROWS = 3  # With fewer beyond its predictors, a variable's imputations have no variance.
_COPIES_OF_ROWS = 6  # About how many each chain holds.


def impute(
    data: Any,
    m: int = 20,
    seed: int = 0,
    *,
    columns: Sequence[Any] | None = None,
    ordered: Sequence[Any] | bool | None = None,
    group: Any = None,
    cluster: Any = None,
    weights: Any = None,
) -> list[Any]:
    """Multiple imputations of the missing values, under a multivariate normal model.

    Each imputation is an independent draw from the posterior, so it allows for the uncertainty of
    the means and covariances. Values must be missing at random, given the columns that are used.
    The model has no interactions and no clusters, and a fit that has them refuses these tables.

    Args:
        data: A DataFrame, or an array or tensor (n, p) with NaN where a value is missing.
        m: The number of imputations.
        columns: Those to use and to fill; by default all. The others come back as they are.
            Unordered labels only predict, and labels that all differ are taken for identifiers.
        ordered: The ordered items, which come back as their own categories; True for all columns
            and False for none. By default they are the columns with two values, or with up to
            seven whole numbers. Ordered Categoricals always count.
        group: The column that assigns rows to groups, each of which is imputed by itself.
        cluster, weights: Refused, since this model would impute such data wrongly.

    Returns:
        A list of m tables, or of arrays or tensors if `data` is one.
    """
    check_count("m", m, 2)
    check_count("seed", seed, 0)
    if cluster is not None:
        raise OptionError(
            "impute takes rows as independent, which would shrink the differences between "
            'clusters. Fit two-level data with missing="fiml" or "two_stage".'
        )
    if weights is not None:
        raise OptionError(
            "impute cannot weight its model. Keep the weights among the columns, so that they "
            'predict the missing values, or fit with missing="fiml".'
        )
    table = _as_table(data)
    used = _names("columns", columns, table, [name for name in table if name != group])
    if (ordered := plain(ordered)) is not None:
        items = _names("ordered", None if isinstance(ordered, bool) else ordered, table, used)
        ordered = items if ordered is not False else []
    variables = variables_of(table[[name for name in used if name != group]], ordered)
    if not variables:
        raise DataError("There is no column to impute.")
    values = np.stack([variable.values for variable in variables], 1)
    require_memory(
        _COPIES_OF_ROWS * m * values.size, f"{m} imputations of this table", "Make fewer."
    )
    completed = np.tile(values, (m, 1, 1))
    generator = seeded(seed)
    with computing(len(variables), _CPU):
        for where, places in _groups(table, group).items():
            completed[:, places] = _completed(values[places], variables, m, generator, where)
    tables = [_with_values(table, variables, drawn, group) for drawn in completed]
    if as_frame(data) is not None:
        return tables
    arrays = [frame.to_numpy(float) for frame in tables]
    return [data.new_tensor(array) for array in arrays] if isinstance(data, Tensor) else arrays


def _as_table(data: Any) -> "DataFrame":
    import pandas as pd

    if (table := as_frame(data)) is None:
        values = as_tensor(data, _CPU)
        if values.ndim != 2:
            raise DataError(f"data must have shape (n, p), not {tuple(values.shape)}.")
        table = pd.DataFrame(values.numpy())
    if table.columns.has_duplicates:
        raise DataError(
            f"The table repeats the column {listing(table.columns[table.columns.duplicated()])}."
        )
    return table


def _names(argument: str, given: Any, table: "DataFrame", default: list[Any]) -> list[Any]:
    """The columns that an argument names, checked against the table."""
    names = default if given is None else [given] if isinstance(given, str) else list(given)
    if absent := [name for name in names if name not in table.columns]:
        hint = suggestion(absent[0], table.columns)
        raise DataError(f"{argument}= names {listing(absent)}, which the data lack.{hint}")
    return list(dict.fromkeys(names))


def _groups(table: "DataFrame", group: Any) -> dict[str, Array]:
    """Each group's positions in the table, by the words that place a message in that group."""
    if group is None:
        return {"": np.arange(len(table))}
    if not isinstance(group, str | int):
        raise OptionError("group= must name a column of the data.")
    labels = table[_names("group", [group], table, [])[0]]
    if labels.isna().any():
        raise DataError(
            f"{int(labels.isna().sum())} rows have no label in {group!r}. Drop them first."
        )
    places = table.groupby(labels, sort=False, observed=True).indices
    return {f" in the group {plain(label)!r}": rows for label, rows in places.items()}


def _completed(
    values: Array, variables: list[Variable], count: int, generator: torch.Generator, where: str
) -> Array:
    """One group's imputations, (count, n, p). A variable with one value keeps that throughout."""
    if not np.isnan(values).any():
        return values
    if empty := [variables[j].name for j in np.flatnonzero(np.isnan(values).all(0))]:
        raise DataError(f"The column {listing(empty)} has no values{where}. {_USE_FIML}")
    lowest = np.nanmin(values, 0)
    varying = np.flatnonzero(np.nanmax(values, 0) > lowest)
    completed = np.tile(np.where(np.isnan(values), lowest, values), (count, 1, 1))
    rows = values[:, varying]
    if not np.isnan(rows).any():
        return completed
    # Number each item's categories anew, without those that this group lacks.
    present = {}
    for place, number in enumerate(varying):
        if variables[number].categories is not None:
            is_seen = ~np.isnan(rows[:, place])
            present[place], rows[is_seen, place] = np.unique(
                rows[is_seen, place], return_inverse=True
            )
    _check_enough(torch.from_numpy(rows), [str(variables[j].name) for j in varying], where)
    drawn = draws(
        torch.from_numpy(rows), [k in present for k in range(len(varying))], count, generator
    )
    if not drawn.have_mixed:
        warn(
            f"The imputations' chains{where} still differ after {drawn.steps:,} steps (R̂ is "
            f"{drawn.largest_r_hat:.2f}), so the data say little about some parameter. Use fewer "
            f"columns.",
            ConvergenceWarning,
            "imputation_not_mixed",
            steps=drawn.steps,
            r_hat=drawn.largest_r_hat,
        )
    imputed = drawn.values.numpy()
    for place, categories in present.items():
        imputed[..., place] = categories[imputed[..., place].astype(int)]
    completed[..., varying] = imputed
    return completed


def _check_enough(rows: Tensor, names: list[str], where: str) -> None:
    """Refuse rows that leave the normal model to its prior."""
    try:
        check_coverage(rows, names)
    except NoSaturatedModel as error:
        raise DataError(f"{str(error).removesuffix('.')}{where}. {_USE_FIML}") from None
    counts = (~rows.isnan()).sum(0)
    if (fewest := int(counts.min())) < len(names) + _SPARE_ROWS:
        raise DataError(
            f"The column {names[int(counts.argmin())]} has {fewest} values{where}, too few for a "
            f"covariance matrix of {len(names)} variables. Use fewer columns. {_USE_FIML}"
        )
    complete = rows[~rows.isnan().any(1)]
    cov = complete.mT.cov().view(1, len(names), -1) if len(complete) > 2 * len(names) else None
    if cov is not None and cov[0].diagonal().all() and not eigenvalues_exceed(cov, SINGULAR):
        raise DataError(
            f"The columns {listing(dependent_columns(cov, names))} are linearly dependent{where}, "
            "as a sum is with its items. Leave one out of columns=, and compute it afterwards."
        )


def _with_values(
    table: "DataFrame", variables: list[Variable], drawn: Array, group: Any
) -> "DataFrame":
    completed = table.copy()
    imputed = [place for place, variable in enumerate(variables) if np.isnan(variable.values).any()]
    for place in imputed:
        name = variables[place].name
        completed[name] = filled(table[name], variables[place], drawn[:, place])
    mark_as_imputed(completed, [variables[place].name for place in imputed], group)
    return completed
