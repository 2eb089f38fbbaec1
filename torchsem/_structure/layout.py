"""Where each row of the table goes in the model's matrices."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsem._spec.loading_grid import LoadingGrid
from torchsem._spec.table import DERIVED, FIXED, ParameterTable

Array = NDArray[Any]

# The kinds of row. A path runs from its `second` variable to its `first`.
LOADING, REGRESSION, COVARIANCE, INTERCEPT, THRESHOLD, SCALE = range(6)
_KINDS = {
    "=~": LOADING,
    "~": REGRESSION,
    "~~": COVARIANCE,
    "~1": INTERCEPT,
    "|": THRESHOLD,
    "~*~": SCALE,
}


def dummy_factors(table: ParameterTable) -> list[str]:
    """Observed variables that need a factor of their own, with loading 1 and no error.

    These take part in a regression, or covary with a factor or with another such variable.
    """
    partners = defaultdict(list)
    waiting = list(table.factors)
    for row in table.listed_rows:
        if row.op == "~":
            waiting += (row.lhs, row.rhs)
        elif row.op == "~~" and row.lhs != row.rhs:
            partners[row.lhs].append(row.rhs)
            partners[row.rhs].append(row.lhs)
    found = set()
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += partners[name]
    return [name for name in table.observed if name in found]


class Layout:
    """The table as arrays.

    Variables are numbered with the p observed ones first, then the factors. The r
    structural variables are the factors, then the dummy factors. One group's matrices lie end
    to end in a flat vector: Λ, B, Ω, ψ, residual covariances, ν, α, thresholds and scales.

    Each row's derivative is ∂Σ = weight · (uvᵀ + vuᵀ), where u and v are the columns `left`
    and `right` of [I, Λ(I − B)⁻ᵀ, ΛΦ, 0].
    """

    def __init__(self, table: ParameterTable) -> None:
        self.table = table
        self.names = (*table.observed, *table.factors)
        self.structural = (*table.factors, *dummy_factors(table))
        p, r = self.p, self.r = len(table.observed), len(self.structural)
        number = {name: i for i, name in enumerate(self.names)}
        inner = {name: j for j, name in enumerate(self.structural)}
        pairs: dict[tuple[int, int], int] = {}
        for row in table.listed_rows:
            if row.op == "~~" and row.lhs != row.rhs and row.lhs not in inner:
                pairs.setdefault((number[row.lhs], number[row.rhs]), len(pairs))
        named = {row[:3] for row in table.listed_rows if row.op == "|"}
        cuts = sorted(named, key=lambda key: (number[key[0]], int(key[2][1:])))
        scaled = table.ordered if any(row.op == "~*~" for row in table.listed_rows) else ()
        cut_number = {key: k for k, key in enumerate(cuts)}
        self.has_scales = bool(scaled)  # The ordered items have scale factors of their own.
        means = (p, r) if table.means else (0, 0)
        self.sizes = (p * r, r * r, r * r, p, len(pairs), *means, len(cuts), len(scaled))
        _, paths, omega, psi, residual, nu, alpha, cut, scale, self.width = np.cumsum(
            (0, *self.sizes)
        ).tolist()
        nothing = p + 2 * r

        cells = []
        for lhs, op, rhs, group, index, *_ in table.listed_rows:
            to, source = (rhs, lhs) if op == "=~" else (lhs, rhs)
            kind, a, i = _KINDS[op], number[to], inner.get(to)
            b, j = (number[source], inner.get(source, -1)) if kind <= COVARIANCE else (a, -1)
            left = a if i is None else p + i
            if kind <= REGRESSION:
                slot = mirror = a * r + j if i is None else paths + j * r + i
                right = p + r + j
            elif kind == COVARIANCE and i is not None:
                slot, mirror, right = omega + i * r + j, omega + j * r + i, p + j
            elif kind == COVARIANCE:
                slot = mirror = psi + a if a == b else residual + pairs[a, b]
                right = b
            elif kind == INTERCEPT:
                slot = mirror = nu + a if i is None else alpha + i
                right = nothing
            else:
                own = (
                    cut + cut_number[lhs, op, rhs]
                    if kind == THRESHOLD
                    else scale + scaled.index(lhs)
                )
                slot = mirror = own
                left = right = nothing
            cells.append((kind, a, b, group, index, slot, mirror, left, right))
        columns = np.array(cells, dtype=np.int64).T.copy()
        if table.grid is not None:
            columns = np.concatenate([self._grid_columns(table.grid, number, inner), columns], 1)
        self.kind, self.first, self.second, self.group, self.index = columns[:5]
        self.slot, self.mirror, self.left, self.right = columns[5:]
        self.cell = self.group * self.width + self.slot  # The slot among all groups' slots.
        values = [row.value for row in table.listed_rows]
        self.value = np.pad(values, (len(table.rows) - len(values), 0))
        self.first_rows = np.array(table.first_rows, dtype=np.int64)
        self.is_variance = (self.kind == COVARIANCE) & (self.first == self.second)
        self.is_zero = (self.index == FIXED) & (self.value == 0)
        self.is_derived = self.index == DERIVED
        self.is_path = (self.kind <= REGRESSION) & ~self.is_zero  # a loading or a regression
        self.is_loading = (self.kind == LOADING) & ~self.is_zero
        self.has_ties = bool((self.index >= 0).sum() > table.size)
        # Each variable's place among the structural ones, or -1.
        self.inner = np.array([inner.get(name, -1) for name in self.names], np.int64)
        self.residual_pairs = np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
        self.dummy_factors = np.flatnonzero(self.inner[:p] >= 0)
        self.ordered = np.array([number[name] for name in table.ordered], dtype=np.int64)
        self.cut_items = np.array([number[item] for item, _, _ in cuts], dtype=np.int64)
        # Each variable's variance row, (G, p + factors).
        self.variance_row = np.zeros((table.group_count, len(self.names)), dtype=np.int64)
        variances = np.flatnonzero(self.is_variance)
        self.variance_row[self.group[variances], self.first[variances]] = variances

    def _grid_columns(
        self, grid: LoadingGrid, number: dict[str, int], inner: dict[str, int]
    ) -> Array:
        """The cells of all its loadings at once."""
        p, r = self.p, self.r
        item = np.array([number[name] for name in grid.items]).repeat(len(grid.factors))
        factor = np.tile([inner[name] for name in grid.factors], len(grid.items))
        slot, index = item * r + factor, np.arange(grid.size)
        cells = (LOADING, item, p + factor, 0, index, slot, slot, item, p + r + factor)
        return np.stack(np.broadcast_arrays(*cells))

    @cached_property
    def uniqueness_rows(self) -> Array:
        """The free residual variances of the observed variables that are in no regression."""
        is_own = (self.first < self.p) & ~np.isin(self.first, self.dummy_factors)
        return np.flatnonzero(self.is_variance & is_own & (self.index >= 0))

    @cached_property
    def reaches_observed(self) -> Array:
        """For each group's variables. A factor that does not is there only for constraints."""
        count, rows = len(self.names), self.is_path
        effects, causes = (self.group[rows] * count + x[rows] for x in (self.first, self.second))
        reaches = np.tile(np.arange(count) < self.p, self.table.group_count)
        while (is_new := reaches[effects] & ~reaches[causes]).any():
            reaches[causes[is_new]] = True
        return reaches

    @cached_property
    def indicators(self) -> Array:
        """Whether each variable loads on each factor, (G, p + factors, factors)."""
        found = np.zeros((*self.variance_row.shape, len(self.table.factors)), bool)
        rows = self.is_loading
        found[self.group[rows], self.first[rows], self.second[rows] - self.p] = True
        return found

    @cached_property
    def parent_counts(self) -> Array:
        """How many paths lead to each variable, (G, p + factors)."""
        counts = np.zeros_like(self.variance_row)
        np.add.at(counts, (self.group[self.is_path], self.first[self.is_path]), 1)
        return counts

    def measurement_order(self) -> list[Array]:
        """Factor numbers in rounds: each factor comes after the factors that measure it."""
        higher = (self.kind == LOADING) & (self.first >= self.p)
        lower, upper = self.first[higher] - self.p, self.second[higher] - self.p
        waiting, rounds = np.ones(len(self.table.factors), bool), []
        while waiting.any():
            ready = waiting.copy()
            ready[upper[waiting[lower]]] = False
            ready = ready if ready.any() else waiting.copy()  # factors that measure each other
            rounds.append(np.flatnonzero(ready))
            waiting &= ~ready
        return rounds
