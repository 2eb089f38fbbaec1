"""One data set's rows, summarised by cluster and by pattern of gaps.

A cell is the rows of one cluster that have one pattern. Clusters of one kind have the same cells
and gaps, and so the same covariance matrix.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchsem._linalg.matrices import outer
from torchsem._moments.incomplete.gaps import CONDENSED_FROM, find_patterns, with_same_moments
from torchsem._spec.levels import plain_name
from torchsem.errors import DataError

_SAME_VALUE = 1e-6  # In standard deviations. A cluster's value may have been stored in float32.


class Levels(NamedTuple):
    """Where the model's p variables are among the data's C columns. The first w vary within."""

    within: Tensor  # (w,): the variables of level 1
    between: Tensor  # those of level 2
    between_columns: Tensor  # their columns
    means: Tensor  # (C,): the variable that holds each column's mean

    @staticmethod
    def of(names: Sequence[str], between: frozenset[str], device: torch.device) -> "Levels":
        lower, upper = (
            [k for k, x in enumerate(names) if (x in between) == own] for own in (False, True)
        )
        holders = {plain_name(names[k]): k for k in (*lower, *upper)}
        columns = [list(holders).index(plain_name(names[k])) for k in upper]
        parts = (lower, upper, columns, list(holders.values()))
        return Levels(*(torch.tensor(x, dtype=torch.long, device=device) for x in parts))

    def blocks(self, cov: Tensor) -> tuple[Tensor, Tensor]:
        """Σ_W, (w, w), and Σ_B, (C, C), with zeros for what varies only within."""
        p = cov.shape[-1]
        selection = torch.eye(p, dtype=cov.dtype, device=cov.device)[self.between]
        spread = selection.new_zeros(len(self.means), p).index_copy(
            0, self.between_columns, selection
        )
        return cov[..., self.within, :][..., self.within], spread @ cov @ spread.mT

    def joined(self, within: Tensor, between: Tensor) -> Tensor:
        """The reverse, for (..., w, w) and (..., C, C)."""
        own = between[..., self.between_columns, :][..., self.between_columns]
        w, b, pad = len(self.within), len(self.between), torch.nn.functional.pad
        order = torch.cat([self.within, self.between]).argsort()
        return (pad(within, (0, b, 0, b)) + pad(own, (w, 0, w, 0)))[..., order, :][..., order]

    def spread_means(self, values: Tensor) -> Tensor:
        """(..., C) as (..., p), with zeros for the parts within of variables at both levels."""
        zeros = values.new_zeros(*values.shape[:-1], len(self.within) + len(self.between))
        return zeros.index_copy(-1, self.means, values)


def summed(values: Tensor, index: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add(0, index, values)


class Cells(NamedTuple):
    """What the likelihood needs of each cell, and then of each cluster."""

    clusters: Tensor
    patterns: Tensor
    sizes: Tensor
    means: Tensor  # (cells, w)
    kind_of: Tensor  # (clusters,)
    upper: Tensor  # (clusters, C − w): the values that are at level 2 alone
    weights: Tensor  # (clusters,): how many real clusters each stands for


class DataSets(Protocol):
    """One set of `Clusters`, or a batch of resamples of it."""

    def select(self, members: Tensor) -> Self: ...

    def member(self, index: int) -> "Clusters": ...

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> Any: ...


class Clusters:
    """From the rows' values of the p variables, and each row's cluster, counted from 0."""

    row_count: Any  # In a resample it is a tensor.

    def __init__(
        self, values: Tensor, cluster_of: Tensor, levels: Levels, names: Sequence[str]
    ) -> None:
        self.levels, self.cluster_of, self.count = levels, cluster_of, int(cluster_of.max()) + 1
        columns, w = values[:, levels.means], len(levels.within)
        self.origin = columns.nanmean(0).nan_to_num()
        columns = columns - self.origin
        self.deviations = columns.square().nanmean(0).sqrt()
        self.rows = columns[:, :w].nan_to_num()
        self.patterns, self.pattern_of, self.pattern_counts = find_patterns(columns[:, :w])
        cells, cell_of, sizes = (cluster_of * len(self.patterns) + self.pattern_of).unique(
            True, True, True
        )
        clusters, patterns = cells // len(self.patterns), cells % len(self.patterns)
        sizes = sizes.to(values.dtype)
        cell_means = summed(self.rows, cell_of, len(cells)) / sizes.unsqueeze(1)
        self._cell_of, self.row_count = cell_of, len(values)
        self.scatters = torch.stack([x.mT @ x for x, _ in self._residuals(cell_means)])

        counts = summed((~columns.isnan()).to(values.dtype), cluster_of, self.count)
        means = summed(columns.nan_to_num(), cluster_of, self.count) / counts.clamp(min=1)
        self.means, self.seen, self.sizes = means, counts > 0, cluster_of.bincount()
        self.value_count = float(counts[:, :w].sum() + self.seen[:, w:].sum())
        size = self.deviations + _SAME_VALUE * self.origin.abs()
        self._varies = ((columns - means[cluster_of]).abs() > _SAME_VALUE * size).any(0).tolist()
        self._names = [plain_name(names[k]) for k in levels.means.tolist()]
        for name in itertools.compress(self._names[w:], self._varies[w:]):
            raise DataError(f"{name} varies within clusters, so it must be at level 1 too.")
        kind_of, weights = self._find_kinds(clusters, patterns, sizes), means.new_ones(self.count)
        self.cells = Cells(clusters, patterns, sizes, cell_means, kind_of, means[:, w:], weights)

    def _residuals(self, cell_means: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each pattern's rows less their cells' means, with their clusters."""
        for rows in self.pattern_of.argsort().split(self.pattern_counts.tolist()):
            yield self.rows[rows] - cell_means[self._cell_of[rows]], self.cluster_of[rows]

    def counted_scatters(self, counts: Tensor) -> Tensor:
        """`scatters` of B data sets that hold each cluster so many times, (B, clusters)."""
        parts = self._residuals(self.cells.means)
        return torch.stack([x.mT * counts[:, None, own] @ x for x, own in parts], 1)

    def counted(self, counts: Tensor, scatters: Tensor) -> "Clusters":
        """One of those data sets. It has the likelihood and its information, but no scores."""
        cells, found = self.cells, copy.copy(self)
        rows = counts[cells.clusters] * cells.sizes
        found.condensed, found.scatters = cells._replace(weights=counts), scatters
        found.pattern_counts = summed(rows, cells.patterns, len(self.patterns))
        found.kind_counts = summed(counts, cells.kind_of, len(self.kind_counts))
        found.row_count = rows.sum()
        return found

    def select(self, members: Tensor) -> Self:
        return self

    def member(self, index: int) -> Self:
        return self

    def map(self, function: Callable[..., Any], *tensors: Tensor) -> tuple[Tensor, ...]:
        """`function(data, ...)` for each data set, of which there is one."""
        return tuple(x[None] for x in function(self, *(x[0] for x in tensors)))

    @cached_property
    def condensed(self) -> Cells:
        """With the same likelihood: a common kind's clusters become 2C with the same moments."""
        cells, w = self.cells, len(self.levels.within)
        is_common = self.kind_counts > CONDENSED_FROM * len(self.origin)
        is_kept, kinds = ~is_common[cells.kind_of], cells.kind_of[cells.clusters]
        kept, count = is_kept[cells.clusters], int(is_kept.sum())
        parts = [
            Cells(
                (is_kept.cumsum(0) - 1)[cells.clusters[kept]],
                *(x[kept] for x in (cells.patterns, cells.sizes, cells.means)),
                *(x[is_kept] for x in (cells.kind_of, cells.upper, cells.weights)),
            )
        ]
        by_kind = kinds.argsort(stable=True).split(kinds.bincount().tolist())
        for own in itertools.compress(by_kind, is_common.tolist()):  # Each cluster is one cell.
            values = torch.cat([cells.means[own], cells.upper[cells.clusters[own]]], 1)
            (points,), (weights,) = with_same_moments(values[None], values.new_ones(1, len(own)))
            numbers = torch.arange(count, count + len(points), device=own.device)
            like, count = own[:1].expand(len(points)), count + len(points)
            of_cells = numbers, cells.patterns[like], cells.sizes[like], points[:, :w]
            parts.append(Cells(*of_cells, kinds[like], points[:, w:], weights))
        return Cells(*map(torch.cat, zip(*parts, strict=True)))

    def check_for_fitting(self) -> None:
        w, seen, names = len(self.levels.within), self.seen.to(self.means.dtype), self._names
        for column, (name, own) in enumerate(zip(names, self._varies, strict=True)):
            if not self.deviations[column] > 0:
                raise DataError(f"The column {name!r} is constant.")
            if not own and column < w:
                raise DataError(
                    f"{name} is constant within every cluster, so it belongs at level 2 alone."
                )
        together = seen.mT @ seen
        together[:w, :w] = outer(self.patterns).sum(0)
        if apart := (together == 0).nonzero().tolist():
            a, b = (names[k] for k in apart[0])
            raise DataError(
                f"{a} and {b} are never observed together, so their covariance is unknown."
            )

    def _find_kinds(self, clusters: Tensor, patterns: Tensor, sizes: Tensor) -> Tensor:
        """Each cluster's, from the cells. A cluster with several patterns is a kind of its own."""
        numbers = torch.arange(self.count, device=self.sizes.device)
        is_alone = clusters.bincount() == 1
        pattern = numbers.scatter(0, clusters, patterns)
        gaps = find_patterns(self.means.masked_fill(~self.seen, torch.nan))[1]
        key = (gaps * len(self.patterns) + pattern) * (int(self.sizes.max()) + 1) + self.sizes
        _, kind_of, counts = torch.where(is_alone, key, -1 - numbers).unique(True, True, True)
        self.kind_counts = counts.to(self.means.dtype)
        examples = torch.zeros_like(counts).scatter(0, kind_of, numbers)
        self.kind_seen = self.seen[examples]
        cells = (examples[kind_of] == numbers)[clusters]
        # The cells of one example of each kind.
        self.kind_cells = kind_of[clusters[cells]]
        self.kind_patterns, self.kind_sizes = patterns[cells], sizes[cells]
        return kind_of

    def by_kind(self, by_pattern: Tensor) -> Tensor:
        """Sums of each pattern's matrix over a cluster's rows, for each kind."""
        terms = by_pattern[self.kind_patterns] * self.kind_sizes[:, None, None]
        return summed(terms, self.kind_cells, len(self.kind_counts))

    def by_pattern(self, by_kind: Tensor) -> Tensor:
        """Sums of each kind's matrix over all the rows that have a pattern."""
        rows = self.kind_sizes * self.kind_counts[self.kind_cells]
        return summed(
            by_kind[self.kind_cells] * rows[:, None, None], self.kind_patterns, len(self.patterns)
        )
