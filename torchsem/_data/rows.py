"""Rows of data: read, checked, and rid of those that cannot be used."""

from collections.abc import Sequence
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
from torchsem._notes import Note
from torchsem._spec.table import ParameterTable
from torchsem.errors import DataError, DataWarning


@dataclass(frozen=True)
class Rows:
    """B data sets with the same groups. A single fit has B = 1.

    They are read as the data's columns, which the observation model turns into its p variables.
    """

    table: ParameterTable
    values: Tensor  # (B, n, p), with NaN where a value is missing
    membership: Tensor | None = None  # (n,): each row's group, or -1 if it has no label
    notes: tuple[Note, ...] = ()
    categories: dict[str, Tensor] = field(default_factory=dict)  # of each ordered item
    weights: Tensor | None = None  # (n,): sampling weights
    clusters: Tensor | None = None  # (n,): each row's cluster, or -1
    labels: Labels = field(default_factory=dict)  # that the ordered items' codes stand for

    def __len__(self) -> int:
        return len(self.values)

    def select(self, members: Tensor | slice) -> "Rows":
        return replace(self, values=self.values[members])

    def with_columns(self, kept: Tensor, table: ParameterTable) -> "Rows":
        return replace(self, table=table, values=self.values[..., kept])

    def means_and_variances(self) -> tuple[Tensor, Tensor]:
        """Of one data set's values, (G, p). Going by way of one makes a constant's exactly 0."""
        means, variances = [], []
        for (values,) in self.by_group():
            origin = values[0]
            if has_gaps := bool(values.sum().isnan()):
                origin = values.nanmedian(0).values
            shifted, mean = values - origin, torch.nanmean if has_gaps else torch.mean
            offset = mean(shifted, 0)
            means.append(origin + offset)
            variances.append(mean(shifted.sub_(offset).square_(), 0))
        return torch.stack(means), torch.stack(variances)

    @property
    def threshold_counts(self) -> dict[str, int]:
        return {name: len(values) - 1 for name, values in self.categories.items()}

    @property
    def counts(self) -> list[int]:
        """Of each group's rows."""
        if self.membership is None:
            return [self.values.shape[1]]
        return (self.membership + 1).bincount(minlength=self.table.group_count + 1)[1:].tolist()

    @property
    def has_rows_to_drop(self) -> bool:
        """Whether some member has a row that is unusable even if gaps are allowed."""
        gaps, table = self.values.isnan(), self.table
        fixed = [table.observed.index(name) for name in table.fixed_predictors]
        return bool(gaps.all(2).any() or gaps[..., fixed].any())

    @property
    def dropped_rows(self) -> str:
        """The sentences of the notes that say which rows were dropped."""
        return " ".join(x.message for x in self.notes if x.code == "dropped_rows")

    @property
    def has_design(self) -> bool:
        return self.weights is not None or self.clusters is not None

    @property
    def clusters_span_groups(self) -> bool:
        if self.clusters is None:
            return False
        return sum(len(x.unique()) for x in self.split(self.clusters)) > len(self.clusters.unique())

    def by_group(self) -> list[Tensor]:
        return self.split(self.values, 1)

    def split(self, by_row: Tensor, dim: int = 0) -> list[Tensor]:
        """Values with one for each row along `dim`, by group."""
        if self.membership is None:
            return [by_row]
        counts, order = self.counts, self.membership.argsort(stable=True)
        return list(by_row.index_select(dim, order[len(order) - sum(counts) :]).split(counts, dim))

    def where(self, kept: Tensor) -> "Rows":
        """The rows that `kept` marks, or lists."""
        vectors = {name: getattr(self, name) for name in ("membership", "weights", "clusters")}
        own = {name: x[kept] for name, x in vectors.items() if x is not None}
        return replace(self, values=self.values[:, kept], **own)

    def with_design(self, data: Any, weights: Any, cluster: Any) -> "Rows":
        count, device = self.values.shape[1], self.values.device
        own = read_weights(data, weights, count, device)
        return replace(self, weights=own, clusters=read_clusters(data, cluster, count, device))

    def unplaced(self) -> dict[str, Tensor]:
        """For each reason, the rows that cannot be used whatever their values."""
        found = {} if self.membership is None else {"no group label": self.membership < 0}
        found |= {} if self.clusters is None else {"no cluster label": self.clusters < 0}
        return found | ({} if self.weights is None else {"no weight above 0": ~(self.weights > 0)})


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
    """The columns of one data set, as they are. The `categorical` ones may hold labels."""
    values = read_columns(data, table.columns, device, categorical)
    membership = read_groups(data, group, table.groups, len(values), device)
    return Rows(table, values[None], membership, labels=read_labels(data, categorical))


def read_batch(
    data: Any, group: Any, table: ParameterTable, device: torch.device, categorical: Sequence[str]
) -> Rows:
    """The columns of several data sets. Bad values in one are left for its own fit to report."""
    if isinstance(data, list | tuple) and data and as_frame(data[0]) is not None:
        check_same_labels([read_labels(frame, categorical) for frame in data])
        data = [read_columns(frame, table.columns, device, categorical) for frame in data]
    values, p = as_tensor(data, device), len(table.columns)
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


def _dropping(rows: Rows, unusable: Tensor, total: int, reason: str) -> Rows:
    if not (count := int(unusable.sum())):
        return rows
    return replace(rows.where(~unusable), notes=(*rows.notes, dropped_note(count, total, reason)))


def without_unusable_rows(rows: Rows, keep_incomplete: bool, advised_method: str) -> Rows:
    """One data set without the rows that lack a label or values, and with a note on those.

    `advised_method` is the value of `missing=` that would keep the incomplete rows.
    """
    table, total = rows.table, rows.values.shape[1]
    _check_not_a_covariance(rows.values[0])
    for reason in rows.unplaced():
        rows = _dropping(rows, rows.unplaced()[reason], total, reason)
    if keep_incomplete and table.fixed_predictors:
        gaps = rows.values[0][:, [table.observed.index(name) for name in table.exogenous]].isnan()
        reason = f"no value of the fixed predictor {named(table.exogenous, gaps.any(0))}"
        rows = _dropping(rows, gaps.any(1), total, reason)
    if rows.values.sum().isnan():
        gaps = rows.values[0].isnan()
        is_column = gaps.new_tensor([name in table.columns for name in table.observed])
        if (empty := gaps.all(0) & is_column).any():
            raise DataError(f"The column {named(table.observed, empty)} has no values.")
        reason = f"missing values in {named(table.observed, gaps.any(0) & is_column)}"
        reason += f'; missing="{advised_method}" would keep them'
        unusable, reason = (gaps.all(1), "no values") if keep_incomplete else (gaps.any(1), reason)
        rows = _dropping(rows, unusable, total, reason)
    check_counts(rows.counts, table, rows.notes)
    if keep_incomplete and (count := int(rows.values.isnan().any(2).sum())):
        rows_have, were = ("row has", "was") if count == 1 else ("rows have", "were")
        kept = Note(f"{count} {rows_have} missing values and {were} kept.")
        rows = replace(rows, notes=(*rows.notes, kept))
    return rows


def check_counts(counts: list[int], table: ParameterTable, notes: tuple[Note, ...] = ()) -> None:
    for group, count in enumerate(counts):
        if count < 2:
            why = f" {notes[-1].message}" if notes else ""
            raise DataError(
                f"Too few rows{table.in_group(group)}: {count}, and a covariance needs two.{why}"
            )


def _check_not_a_covariance(values: Tensor) -> None:
    is_square = values.shape[0] == values.shape[1] > 1
    if is_square and (values.diagonal() > 0).all() and torch.allclose(values, values.mT, 1e-4, 0):
        raise DataError(
            "The data are square and symmetric, like a covariance matrix. If they are one, "
            "pass it as fit(cov=..., n=...)."
        )
