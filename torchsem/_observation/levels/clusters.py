"""One data set's rows, summarised by cluster and by pattern of missing values.

The two-level likelihood needs only these summaries. A *pattern* says which level-1 values a row
has. A *cell* is the rows of one cluster that have one pattern. Clusters of one *kind* have the same
cells and missing values, and so the same covariance matrix.

The data have C columns, of which the first w vary within clusters. The model has p variables, since
a column at both levels is the sum of two. Σ_W and Σ_B are the covariances within and between
clusters. A *scatter* is a sum of outer products of residuals.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._moments.checks import check_pairs
from torchsem._moments.design import FEW_CLUSTERS
from torchsem._moments.incomplete.gaps import CONDENSED_FROM, find_patterns, with_same_moments
from torchsem._notes import Note
from torchsem._spec.levels import plain_name
from torchsem.errors import DataError, DataWarning

_SAME_VALUE = 1e-6  # In standard deviations. A cluster's value may have been stored in float32.


class Levels(NamedTuple):
    """Where the model's p variables are among the data's C columns. The first w vary within."""

    within: Tensor  # (w,): the indices of the variables of level 1
    between: Tensor  # (p − w,): the indices of the variables of level 2
    between_columns: Tensor  # (p − w,): the column of each variable of level 2
    means: Tensor  # (C,): the variable that holds each column's mean

    @staticmethod
    def of(names: Sequence[str], between: frozenset[str], device: torch.device) -> "Levels":
        """Find the levels of the variables `names`, of which `between` are those at level 2."""
        level_1, level_2 = (
            [k for k, name in enumerate(names) if (name in between) == is_between]
            for is_between in (False, True)
        )
        # For a column at both levels, the variable of level 2 comes later and holds the mean.
        mean_holders = {plain_name(names[k]): k for k in (*level_1, *level_2)}
        columns = [list(mean_holders).index(plain_name(names[k])) for k in level_2]
        parts = (level_1, level_2, columns, list(mean_holders.values()))
        return Levels(
            *(torch.tensor(indices, dtype=torch.long, device=device) for indices in parts)
        )

    def blocks(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """Split the model's covariance, (..., p, p), into Σ_W, (..., w, w), and Σ_B, (..., C, C).

        Σ_B has zeros for the columns that vary only within clusters.
        """
        p = cov.shape[-1]
        selection = torch.eye(p, dtype=cov.dtype, device=cov.device)[self.between]
        spread = selection.new_zeros(len(self.means), p).index_copy(
            0, self.between_columns, selection
        )
        return cov[..., self.within, :][..., self.within], spread @ cov @ spread.mT

    def joined(self, within: Tensor, between: Tensor) -> Tensor:
        """Join Σ_W, (..., w, w), and Σ_B, (..., C, C), into (..., p, p). This reverses `blocks`."""
        level_2 = between[..., self.between_columns, :][..., self.between_columns]
        w, b = len(self.within), len(self.between)
        pad = torch.nn.functional.pad
        order = torch.cat([self.within, self.between]).argsort()
        return (pad(within, (0, b, 0, b)) + pad(level_2, (w, 0, w, 0)))[..., order, :][..., order]

    def spread_means(self, values: Tensor) -> Tensor:
        """Place the columns' means, (..., C), among the variables, (..., p).

        A column at both levels has its mean at level 2, and its part within clusters gets 0.
        """
        zeros = values.new_zeros(*values.shape[:-1], len(self.within) + len(self.between))
        return zeros.index_copy(-1, self.means, values)


def summed(values: Tensor, index: Tensor, count: int) -> Tensor:
    """Sum the rows of `values` into `count` bins, where `index` gives each row's bin."""
    return values.new_zeros(count, *values.shape[1:]).index_add(0, index, values)


class Cells(NamedTuple):
    """What the likelihood needs of each cell, and then of each cluster."""

    clusters: Tensor  # (cells,): each cell's cluster
    patterns: Tensor  # (cells,): each cell's pattern
    sizes: Tensor  # (cells,): each cell's number of rows
    means: Tensor  # (cells, w): the mean of each cell's rows
    kind_of: Tensor  # (clusters,): each cluster's kind
    upper: Tensor  # (clusters, C − w): the values that are at level 2 alone
    weights: Tensor  # (clusters,): how many real clusters each stands for


class DataSets(Protocol):
    """One set of `Clusters`, or a batch of resamples of it."""

    def select(self, members: Tensor) -> Self:
        """Keep the data sets that `members` indexes."""

    def member(self, index: int) -> "Clusters":
        """Return one of the data sets."""

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        """Call `function(data, ...)` on each data set and its slices of `tensors`, and stack."""


class Clusters:
    """The summaries of one data set that the two-level likelihood needs.

    It is built from the rows' values of the variables, (n, p), and each row's cluster, (n,),
    counted from 0. As a `DataSets`, it is a batch of one.

    Attributes:
        count: The number of clusters.
        origin: The columns' overall means, (C,). The values below are centred on them.
        deviations: The columns' standard deviations, (C,).
        rows: The columns that vary within clusters, (n, w), with 0 for a missing value.
        patterns: The distinct masks of observed values, (patterns, w). `pattern_of` gives each
            row's, and `pattern_counts` the number of rows with each.
        scatters: The scatter of each pattern's rows about their cells' means, (patterns, w, w).
        means: Each cluster's means, (clusters, C). `seen` says which have any observed value.
        sizes: Each cluster's number of rows.
        value_count: The number of observed values. One at level 2 alone counts once per cluster.
        kind_counts: The number of clusters of each kind. `kind_seen` is `seen` for each kind.
        kind_cells: The kind of each cell in one example cluster of every kind. `kind_patterns` and
            `kind_sizes` are those cells' patterns and numbers of rows.
    """

    row_count: Any  # In a resample it is a tensor.

    def __init__(
        self, values: Tensor, cluster_of: Tensor, levels: Levels, names: Sequence[str]
    ) -> None:
        self.levels = levels
        self.cluster_of = cluster_of
        self.count = int(cluster_of.max()) + 1
        columns = values[:, levels.means]
        w = len(levels.within)
        self.origin = columns.nanmean(0).nan_to_num()
        columns = columns - self.origin
        self.deviations = columns.square().nanmean(0).sqrt()
        self.rows = columns[:, :w].nan_to_num()
        self.patterns, self.pattern_of, self.pattern_counts = find_patterns(columns[:, :w])
        cells, cell_of, sizes = (cluster_of * len(self.patterns) + self.pattern_of).unique(
            return_inverse=True, return_counts=True
        )
        clusters, patterns = cells // len(self.patterns), cells % len(self.patterns)
        sizes = sizes.to(values.dtype)
        cell_means = summed(self.rows, cell_of, len(cells)) / sizes.unsqueeze(1)
        self._cell_of = cell_of
        self.row_count = len(values)
        self.scatters = torch.stack([x.mT @ x for x, _ in self._residuals(cell_means)])

        counts = summed((~columns.isnan()).to(values.dtype), cluster_of, self.count)
        means = summed(columns.nan_to_num(), cluster_of, self.count) / counts.clamp(min=1)
        self.means = means
        self.seen = counts > 0
        self.sizes = cluster_of.bincount()
        self.value_count = float(counts[:, :w].sum() + self.seen[:, w:].sum())
        scale = self.deviations + _SAME_VALUE * self.origin.abs()
        self._varies = ((columns - means[cluster_of]).abs() > _SAME_VALUE * scale).any(0).tolist()
        self._names = [plain_name(names[k]) for k in levels.means.tolist()]
        if misplaced := list(itertools.compress(self._names[w:], self._varies[w:])):
            raise DataError(f"{misplaced[0]} varies within clusters, so it must be at level 1 too.")
        kind_of = self._find_kinds(clusters, patterns, sizes)
        weights = means.new_ones(self.count)
        self.cells = Cells(clusters, patterns, sizes, cell_means, kind_of, means[:, w:], weights)

    def _residuals(self, cell_means: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield, for each pattern, its rows less their cells' means, and those rows' clusters."""
        for rows in self.pattern_of.argsort().split(self.pattern_counts.tolist()):
            yield self.rows[rows] - cell_means[self._cell_of[rows]], self.cluster_of[rows]

    def counted_scatters(self, counts: Tensor) -> Tensor:
        """Compute `scatters` for each of B resamples, (B, patterns, w, w).

        `counts`, (B, clusters), says how often each resample holds each cluster.
        """
        parts = self._residuals(self.cells.means)
        return torch.stack(
            [residuals.mT * counts[:, None, clusters] @ residuals for residuals, clusters in parts],
            1,
        )

    def counted(self, counts: Tensor, scatters: Tensor) -> "Clusters":
        """Return the resample that holds each cluster `counts` times, (clusters,).

        `scatters` is its slice of `counted_scatters`. The result serves for the likelihood and its
        information, but not for the scores of single rows or clusters.
        """
        cells = self.cells
        resample = copy.copy(self)
        rows_in_cell = counts[cells.clusters] * cells.sizes
        resample.condensed = cells._replace(weights=counts)
        resample.scatters = scatters
        resample.pattern_counts = summed(rows_in_cell, cells.patterns, len(self.patterns))
        resample.kind_counts = summed(counts, cells.kind_of, len(self.kind_counts))
        resample.row_count = rows_in_cell.sum()
        return resample

    def select(self, members: Tensor) -> Self:
        return self

    def member(self, index: int) -> Self:
        return self

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> tuple[Tensor, ...]:
        """Call `function(self, ...)` on tensors with a batch axis of 1, and restore that axis."""
        return tuple(x[None] for x in function(self, *(x[0] for x in tensors)))

    @cached_property
    def condensed(self) -> Cells:
        """Fewer cells that give the same likelihood, and so give it faster.

        The clusters of each common kind are replaced by 2C weighted ones with the same mean and
        covariance.
        """
        cells = self.cells
        w = len(self.levels.within)
        is_common = self.kind_counts > CONDENSED_FROM * len(self.origin)
        is_kept = ~is_common[cells.kind_of]
        kinds = cells.kind_of[cells.clusters]
        is_cell_kept = is_kept[cells.clusters]
        count = int(is_kept.sum())
        parts = [
            Cells(
                (is_kept.cumsum(0) - 1)[cells.clusters[is_cell_kept]],
                *(x[is_cell_kept] for x in (cells.patterns, cells.sizes, cells.means)),
                *(x[is_kept] for x in (cells.kind_of, cells.upper, cells.weights)),
            )
        ]
        by_kind = kinds.argsort(stable=True).split(kinds.bincount().tolist())
        # A cluster of a common kind has only one cell.
        for cells_of_kind in itertools.compress(by_kind, is_common.tolist()):
            values = torch.cat(
                [cells.means[cells_of_kind], cells.upper[cells.clusters[cells_of_kind]]], 1
            )
            (points,), (weights,) = with_same_moments(
                values[None], values.new_ones(1, len(cells_of_kind))
            )
            new_clusters = torch.arange(count, count + len(points), device=cells_of_kind.device)
            example = cells_of_kind[:1].expand(len(points))
            count = count + len(points)
            of_cells = new_clusters, cells.patterns[example], cells.sizes[example], points[:, :w]
            parts.append(Cells(*of_cells, kinds[example], points[:, w:], weights))
        return Cells(*map(torch.cat, zip(*parts, strict=True)))

    def check_variation(self) -> None:
        """Raise `DataError` if a column that has values does not vary at a level that it is at."""
        w = len(self.levels.within)
        for column in self.seen.any(0).nonzero()[:, 0].tolist():
            name, varies_within = self._names[column], self._varies[column]
            if not self.deviations[column] > 0:
                raise DataError(f"The column {name!r} is constant.")
            if not varies_within and column < w:
                raise DataError(
                    f"{name} is constant within every cluster, so it belongs at level 2 alone."
                )

    def check_coverage(self) -> None:
        """Raise `NoSaturatedModel` if the data cannot show some variance or covariance."""
        w = len(self.levels.within)
        seen = self.seen.to(self.means.dtype)
        together = seen.mT @ seen
        together[:w, :w] = outer(self.patterns).sum(0)
        check_pairs(together, self._names)

    def _find_kinds(self, clusters: Tensor, patterns: Tensor, sizes: Tensor) -> Tensor:
        """Return each cluster's kind, from the cells' clusters, patterns and sizes.

        A cluster with several patterns is a kind of its own. This also sets the attributes whose
        names begin with `kind_`.
        """
        numbers = torch.arange(self.count, device=self.sizes.device)
        has_one_cell = clusters.bincount() == 1
        pattern = numbers.scatter(0, clusters, patterns)
        cluster_pattern = find_patterns(self.means.masked_fill(~self.seen, torch.nan))[1]
        key = (cluster_pattern * len(self.patterns) + pattern) * (
            int(self.sizes.max()) + 1
        ) + self.sizes
        _, kind_of, counts = torch.where(has_one_cell, key, -1 - numbers).unique(
            return_inverse=True, return_counts=True
        )
        self.kind_counts = counts.to(self.means.dtype)
        examples = torch.zeros_like(counts).scatter(0, kind_of, numbers)
        self.kind_seen = self.seen[examples]
        is_example_cell = (examples[kind_of] == numbers)[clusters]
        self.kind_cells = kind_of[clusters[is_example_cell]]
        self.kind_patterns, self.kind_sizes = patterns[is_example_cell], sizes[is_example_cell]
        return kind_of

    def by_kind(self, by_pattern: Tensor) -> Tensor:
        """Sum one matrix per pattern over the rows of a cluster, giving one matrix per kind."""
        terms = by_pattern[self.kind_patterns] * self.kind_sizes[:, None, None]
        return summed(terms, self.kind_cells, len(self.kind_counts))

    def by_pattern(self, by_kind: Tensor) -> Tensor:
        """Sum one matrix per kind over all the rows with a pattern, giving one per pattern."""
        rows = self.kind_sizes * self.kind_counts[self.kind_cells]
        return summed(
            by_kind[self.kind_cells] * rows[:, None, None], self.kind_patterns, len(self.patterns)
        )


def notes_on_few_clusters(count: int) -> list[Note]:
    """A warning, if a group has too few clusters for large-sample theory."""
    message = f"With only {count} clusters, errors and tests at level 2 are unreliable."
    return [Note(message, "few_clusters", DataWarning, count=count)] * (count < FEW_CLUSTERS)
