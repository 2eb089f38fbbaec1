"""Rows of data in memory: reading them, and dropping those that cannot be used.

B is the number of data sets, n of rows in each, p of variables and G of groups. A fixed predictor
is an exogenous variable whose moments the model takes as given.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data.categories import Labels
from torchsem._data.columns import (
    as_frame,
    as_tensor,
    check_same_labels,
    named,
    read_columns,
    read_labels,
)
from torchsem._data.design import read_clusters, read_weights
from torchsem._data.groups import read_groups
from torchsem._notes import Note, listing
from torchsem._spec.table import ParameterTable
from torchsem._wording import option, worded
from torchsem.errors import DataError, DataWarning


@dataclass(frozen=True)
class Rows:
    """The rows of B data sets that share their groups, weights and clusters.

    A single fit has B = 1. When first read, `values` holds the data's columns (`table.columns`).
    The observation model then turns those into the model's p variables (`table.observed`).
    """

    table: ParameterTable
    values: Tensor  # (B, n, p), with NaN where a value is missing
    membership: Tensor | None = None  # (n,): each row's group, or -1 if it has no label
    notes: tuple[Note, ...] = ()
    categories: dict[str, Tensor] = field(default_factory=dict)  # each ordered item's codes
    weights: Tensor | None = None  # (n,): sampling weights
    clusters: Tensor | None = None  # (n,): each row's cluster, or -1
    labels: Labels = field(
        default_factory=dict
    )  # the labels that the ordered items' codes stand for
    auxiliary: Tensor | None = None  # (B, n, a): variables that only help with missing values
    auxiliary_names: tuple[str, ...] = ()
    covariates: Tensor | None = None  # (B, n, c): the values of the table's `covariates`
    is_on_every_process: bool = False  # The rows were gathered from all of `torch.distributed`.

    def __len__(self) -> int:
        return len(self.values)

    def select(self, data_sets: Tensor | slice) -> "Rows":
        """The data sets at these positions of the batch."""
        return self.mapped(lambda values: values[data_sets])

    def mapped(self, pick: Callable[[Tensor], Tensor]) -> "Rows":
        """The rows or data sets that `pick` takes from `values`, and from the further columns."""
        auxiliary, covariates = (
            x if x is None else pick(x) for x in (self.auxiliary, self.covariates)
        )
        return replace(self, values=pick(self.values), auxiliary=auxiliary, covariates=covariates)

    def with_columns(self, kept: Tensor, table: ParameterTable) -> "Rows":
        """Only the `kept` variables, with the parameter table of the model for those."""
        return replace(self, table=table, values=self.values[..., kept])

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """The means and variances of a single data set, each (G, p), ignoring missing values.

        A reference row is subtracted first, so that a constant column has a variance of exactly 0.
        """
        means, variances = [], []
        for (values,) in self.by_group():
            origin = values[0]
            if has_missing := bool(values.sum().isnan()):
                origin = values.nanmedian(0).values
            shifted = values - origin
            mean = torch.nanmean if has_missing else torch.mean
            offset = mean(shifted, 0)
            means.append(origin + offset)
            variances.append(mean(shifted.sub_(offset).square_(), 0))
        return torch.stack(means), torch.stack(variances)

    @property
    def threshold_counts(self) -> dict[str, int]:
        """The number of thresholds between each ordered item's categories."""
        return {name: len(values) - 1 for name, values in self.categories.items()}

    @property
    def counts(self) -> list[int]:
        """The number of rows in each group."""
        if self.membership is None:
            return [self.values.shape[1]]
        return (self.membership + 1).bincount(minlength=self.table.group_count + 1)[1:].tolist()

    @property
    def has_rows_to_drop(self) -> bool:
        """Whether any data set has a row that is unusable even if missing values are allowed.

        Such a row has no values at all, or lacks a fixed predictor.
        """
        is_missing = self.values.isnan()
        table = self.table
        fixed = [table.observed.index(name) for name in table.fixed_predictors]
        return bool(is_missing.all(2).any() or is_missing[..., fixed].any())

    @property
    def dropped_rows(self) -> str:
        """The sentences of the notes that say which rows were dropped."""
        return " ".join(note.message for note in self.notes if note.code == "dropped_rows")

    @property
    def has_design(self) -> bool:
        """Whether the rows have sampling weights or clusters."""
        return self.weights is not None or self.clusters is not None

    @property
    def clusters_span_groups(self) -> bool:
        """Whether any cluster has rows in more than one group."""
        if self.clusters is None:
            return False
        return sum(len(part.unique()) for part in self.split(self.clusters)) > len(
            self.clusters.unique()
        )

    def by_group(self) -> list[Tensor]:
        """The values of each group, (B, the group's rows, p)."""
        return self.split(self.values, 1)

    def split(self, by_row: Tensor, dim: int = 0) -> list[Tensor]:
        """Split a tensor by group along `dim`, which runs over the rows.

        Rows without a group label are left out.
        """
        if self.membership is None:
            return [by_row]
        counts = self.counts
        order = self.membership.argsort(stable=True)
        return list(by_row.index_select(dim, order[len(order) - sum(counts) :]).split(counts, dim))

    def where(self, kept: Tensor) -> "Rows":
        """The rows that `kept` selects, as a boolean mask or as positions."""
        vectors = {name: getattr(self, name) for name in ("membership", "weights", "clusters")}
        kept_vectors = {
            name: vector[kept] for name, vector in vectors.items() if vector is not None
        }
        return replace(self.mapped(lambda values: values[:, kept]), **kept_vectors)

    def with_design(self, data: Any, weights: Any, cluster: Any) -> "Rows":
        """A copy with sampling weights and clusters, each given as a column's name or a vector."""
        count = self.values.shape[1]
        device = self.values.device
        row_weights = read_weights(data, weights, count, device)
        return replace(
            self, weights=row_weights, clusters=read_clusters(data, cluster, count, device)
        )

    def with_auxiliary(self, data: Any, auxiliary: Any) -> "Rows":
        """A copy with auxiliary variables, given as the names of columns or as an array (n, a)."""
        names = [auxiliary] if isinstance(auxiliary, str) else auxiliary
        device = self.values.device
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            if as_frame(data) is None:
                raise DataError(
                    "auxiliary= names columns, and the data have no names. Give its values."
                )
            if repeated := [
                name for name in names if name in self.table.columns or names.count(name) > 1
            ]:
                raise DataError(
                    f"The auxiliary variable {repeated[0]!r} is in the model, or is named twice."
                )
            values = read_columns(data, names, device)
        else:
            values = as_tensor(auxiliary, device, "auxiliary")
            values = values.unsqueeze(1) if values.ndim == 1 else values
            if values.ndim != 2 or len(values) != self.values.shape[1] or values.isinf().any():
                raise DataError(
                    f"auxiliary= must have one row of finite values or NaN for each of "
                    f"{self.values.shape[1]} rows."
                )
            names = [f"auxiliary {k + 1}" for k in range(values.shape[1])]
        message = f"The missing values are explained with the help of {listing(names)}."
        notes = (*self.notes, Note(message, "auxiliary_variables", variables=list(names)))
        return replace(self, auxiliary=values[None], auxiliary_names=tuple(names), notes=notes)

    def unplaced(self) -> dict[str, Tensor]:
        """Masks (n,) of the rows that lack a group, a cluster or a weight, keyed by that reason."""
        by_reason = {} if self.membership is None else {"no group label": self.membership < 0}
        by_reason |= {} if self.clusters is None else {"no cluster label": self.clusters < 0}
        return by_reason | (
            {} if self.weights is None else {"no weight above 0": ~(self.weights > 0)}
        )


def dropped_note(count: int, total: int, reason: str) -> Note:
    return Note(
        f"Dropped {count} of {total} rows, which have {reason}.",
        "dropped_rows",
        DataWarning,
        count=count,
        total=total,
        reason=reason,
    )


def read_rows(
    data: Any,
    group: Any,
    table: ParameterTable,
    device: torch.device,
    categorical: Sequence[str] = (),
) -> Rows:
    """Read one data set, keeping every row. The `categorical` columns may hold labels."""
    values = read_columns(data, table.columns, device, categorical)
    membership = read_groups(data, group, table.data_groups, len(values), device)
    return Rows(table, values[None], membership, labels=read_labels(data, categorical))


def read_batch(
    data: Any, group: Any, table: ParameterTable, device: torch.device, categorical: Sequence[str]
) -> Rows:
    """Read B data sets, from a list of tables or an array (B, n, p), with one `group` for all.

    Bad values in a data set are left for its own fit to report.
    """
    if isinstance(data, list | tuple) and data and as_frame(data[0]) is not None:
        check_same_labels([read_labels(frame, categorical) for frame in data])
        data = [read_columns(frame, table.columns, device, categorical) for frame in data]
    values = as_tensor(data, device)
    p = len(table.columns)
    if values.ndim != 3 or values.shape[2] != p:
        raise DataError(f"data must have shape (B, n, {p}), not {tuple(values.shape)}.")
    rows = Rows(
        table,
        values,
        read_groups(None, group, table.groups, values.shape[1], device),
    )
    if rows.membership is not None and (rows.membership < 0).any():
        raise DataError("group= has missing labels.")
    check_counts(rows.counts, table)
    return rows


def dropping(rows: Rows, unusable: Tensor, total: int, reason: str) -> Rows:
    """The rows without the `unusable` ones, and with a note if there were any."""
    if not (count := int(unusable.sum())):
        return rows
    return replace(rows.where(~unusable), notes=(*rows.notes, dropped_note(count, total, reason)))


def without_unusable_rows(rows: Rows, keep_incomplete: bool, advised_method: str) -> Rows:
    """Drop one data set's unusable rows, with a note for each reason.

    Those are the `unplaced` rows and the rows with any missing value. With `keep_incomplete`,
    missing values drop a row only if it has no values or lacks a fixed predictor. `advised_method`
    is the value of `missing=` that would keep the incomplete rows.
    """
    table = rows.table
    total = rows.values.shape[1]
    _check_not_a_covariance(rows.values[0])
    for reason in rows.unplaced():
        rows = dropping(rows, rows.unplaced()[reason], total, reason)
    if keep_incomplete and table.fixed_predictors:
        is_missing = rows.values[0][
            :, [table.observed.index(name) for name in table.exogenous]
        ].isnan()
        reason = f"no value of the fixed predictor {named(table.exogenous, is_missing.any(0))}"
        rows = dropping(rows, is_missing.any(1), total, reason)
    if rows.values.sum().isnan():
        is_missing = rows.values[0].isnan()
        is_column = is_missing.new_tensor([name in table.columns for name in table.observed])
        if (empty := is_missing.all(0) & is_column).any():
            raise DataError(f"The column {named(table.observed, empty)} has no values.")
        reason = f"missing values in {named(table.observed, is_missing.any(0) & is_column)}"
        reason += f"; {option('missing', advised_method)} would keep them"
        if keep_incomplete:
            is_empty = is_missing.all(1)
            is_empty &= True if rows.auxiliary is None else rows.auxiliary[0].isnan().all(1)
            rows = dropping(rows, is_empty, total, "no values")
        else:
            rows = dropping(rows, is_missing.any(1), total, reason)
    check_counts(rows.counts, table, rows.notes)
    if keep_incomplete and (count := int(rows.values.isnan().any(2).sum())):
        rows_have, were = ("row has", "was") if count == 1 else ("rows have", "were")
        message = f"{count} {rows_have} missing values and {were} kept."
        kept = Note(message, "incomplete_rows", count=count)
        rows = replace(rows, notes=(*rows.notes, kept))
    return rows


def check_counts(counts: list[int], table: ParameterTable, notes: tuple[Note, ...] = ()) -> None:
    """Raise `DataError` if a group has fewer than two rows, quoting the last note as the cause."""
    group = next((g for g, count in enumerate(counts) if count < 2), None)
    if group is not None:
        why = f" {notes[-1].message}" if notes else ""
        raise DataError(
            f"Too few rows{table.in_group(group)}: {counts[group]}, and a covariance needs "
            f"two.{why}"
        )


def _check_not_a_covariance(values: Tensor) -> None:
    is_square = values.shape[0] == values.shape[1] > 1
    if is_square and (values.diagonal() > 0).all() and torch.allclose(values, values.mT, 1e-4, 0):
        raise DataError(
            "The data are square and symmetric, like a covariance matrix. If they are one, "
            f"pass it {worded('as fit(cov=..., n=...)', 'with --cov and --n')}."
        )
