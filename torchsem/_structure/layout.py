"""Where each row of the parameter table goes in the model's matrices.

The model implies Σ = ΛΦΛᵀ + Ψ and μ = ν + Λ(I − B)⁻ᵀα, with Φ = (I − B)⁻ᵀΩ(I − B)⁻¹, for p observed
and r structural variables (the factors, and the dummy factors that `dummy_factors` explains):

    Λ (p, r)   loadings
    B (r, r)   paths among the structural variables; B[j, i] is the effect of j on i
    Ω (r, r)   covariances of their disturbances
    Ψ (p, p)   covariances of the observed variables' residuals, with the diagonal ψ
    ν, α       intercepts of the observed and of the structural variables

θ is the vector of free parameters, and G the number of groups.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsem._spec.loading_grid import LoadingGrid
from torchsem._spec.table import DERIVED, FIXED, LOGIT, MODERATED, ParameterTable

Array = NDArray[Any]

# The kinds of row. Code relies on their order: `kind <= REGRESSION` selects the paths, and
# `kind <= COVARIANCE` the rows that relate two variables. SCALE is an ordered item's scale factor.
# COEFFICIENT is a moderator's slope or a class's logit, which no moment of one group depends on.
LOADING, REGRESSION, COVARIANCE, INTERCEPT, THRESHOLD, SCALE, COEFFICIENT = range(7)
_KINDS = {
    "=~": LOADING,
    "~": REGRESSION,
    "~~": COVARIANCE,
    "~1": INTERCEPT,
    "|": THRESHOLD,
    "~*~": SCALE,
    MODERATED: COEFFICIENT,
    LOGIT: COEFFICIENT,
}


def dummy_factors(table: ParameterTable) -> list[str]:
    """The observed variables that need a factor of their own, with loading 1 and no residual.

    Such a dummy factor lets B hold every regression and Ω every covariance with a factor. A
    variable needs one if it is in a regression, or covaries with a factor or another such variable.
    """
    partners = defaultdict(list)
    pending = list(table.factors)
    for row in table.listed_rows:
        if row.op == "~":
            pending += (row.lhs, row.rhs)
        elif row.op == "~~" and row.lhs != row.rhs:
            partners[row.lhs].append(row.rhs)
            partners[row.rhs].append(row.lhs)
    structural = set()
    while pending:
        if (name := pending.pop()) not in structural:
            structural.add(name)
            pending += partners[name]
    return [name for name in table.observed if name in structural]


class Layout:
    """The parameter table as NumPy arrays, most of them with one element for each row.

    Variables are numbered as in `names`: the p observed ones, then the factors. The r structural
    variables are numbered as in `structural`: the factors, then the dummy factors.

    One group's matrices lie end to end in a flat vector of length `width`, whose positions are
    called slots. Its parts have the lengths `sizes`: Λ, B, Ω, ψ, residual covariances, ν, α,
    thresholds, scale factors and coefficients.

    Attributes:
        kind: Each row's kind, from LOADING to COEFFICIENT.
        first, second: The numbers of its two variables. A path runs from `second` to `first`. A
            row about one variable has that variable as both.
        group: Its group.
        index: Its position in θ, or FIXED, or DERIVED if the other parameters determine it. Rows
            that are constrained equal have the same index.
        value: Its value, if it is fixed.
        slot, mirror: Its slot, and that of the transposed cell. They differ only off Ω's diagonal.
        left, right: The columns u and v of [I, Λ(I − B)⁻ᵀ, ΛΦ, 0] that give the derivative in this
            row, ∂Σ = weight · (uvᵀ + vuᵀ). The weight is ½ for a variance, and otherwise 1.
        first_rows: For each element of θ, the first row that has it.
        is_varying: Whether its value comes from a column of the data, or is a random slope.
        has_ties: Whether any rows are constrained equal.
        inner: For each variable, its number among the structural variables, or -1.
        residual_pairs: The two observed variables of each residual covariance, (pairs, 2).
        dummy_factors: The numbers of the observed variables that have a dummy factor.
        ordered: The numbers of the ordered items.
        cut_items: For each threshold, the number of its item.
        variance_row: The row of each variable's (residual) variance, (G, p + factors).
    """

    def __init__(self, table: ParameterTable) -> None:
        self.table = table
        self.names = (*table.observed, *table.factors)
        self.structural = (*table.factors, *dummy_factors(table))
        p = self.p = len(table.observed)
        r = self.r = len(self.structural)
        number = {name: i for i, name in enumerate(self.names)}
        inner = {name: j for j, name in enumerate(self.structural)}
        pairs: dict[tuple[int, int], int] = {}
        for row in table.listed_rows:
            if row.op == "~~" and row.lhs != row.rhs and row.lhs not in inner:
                pairs.setdefault((number[row.lhs], number[row.rhs]), len(pairs))
        threshold_keys = {row[:3] for row in table.listed_rows if row.op == "|"}
        thresholds = sorted(threshold_keys, key=lambda key: (number[key[0]], int(key[2][1:])))
        scaled_items = table.ordered if any(row.op == "~*~" for row in table.listed_rows) else ()
        threshold_number = {key: k for k, key in enumerate(thresholds)}
        coefficient_rows = [row for row in table.listed_rows if _KINDS[row.op] == COEFFICIENT]
        coefficients = {
            key: k for k, key in enumerate(dict.fromkeys(row[:3] for row in coefficient_rows))
        }
        self.has_scales = bool(scaled_items)  # The ordered items have scale factors of their own.
        mean_sizes = (p, r) if table.means else (0, 0)
        self.sizes = (
            p * r,
            r * r,
            r * r,
            p,
            len(pairs),
            *mean_sizes,
            len(thresholds),
            len(scaled_items),
            len(coefficients),
        )
        # The slot at which each part begins.
        (
            _,
            paths_start,
            omega_start,
            psi_start,
            residual_start,
            nu_start,
            alpha_start,
            self.threshold_start,
            scale_start,
            self.coefficient_start,
            self.width,
        ) = np.cumsum((0, *self.sizes)).tolist()
        zero_column = p + 2 * r  # The column of zeros, for rows that do not move Σ.

        cells = []
        for lhs, op, rhs, group, index, *_ in table.listed_rows:
            target, source = (rhs, lhs) if op == "=~" else (lhs, rhs)
            kind = _KINDS[op]
            if kind == COEFFICIENT:  # It belongs to no variable, and gets the first as a stand-in.
                slot = self.coefficient_start + coefficients[lhs, op, rhs]
                cells.append((kind, 0, 0, group, index, slot, slot, zero_column, zero_column))
                continue
            # a and b number the two variables among all, and i and j among the structural ones.
            a, i = number[target], inner.get(target)
            b, j = (number[source], inner.get(source, -1)) if kind <= COVARIANCE else (a, -1)
            left = a if i is None else p + i
            if kind <= REGRESSION:  # A path to a structural variable is in B, and any other in Λ.
                slot = mirror = a * r + j if i is None else paths_start + j * r + i
                right = p + r + j
            elif kind == COVARIANCE and i is not None:
                slot, mirror = omega_start + i * r + j, omega_start + j * r + i
                right = p + j
            elif kind == COVARIANCE:
                slot = mirror = psi_start + a if a == b else residual_start + pairs[a, b]
                right = b
            elif kind == INTERCEPT:
                slot = mirror = nu_start + a if i is None else alpha_start + i
                right = zero_column
            else:
                slot = mirror = (
                    self.threshold_start + threshold_number[lhs, op, rhs]
                    if kind == THRESHOLD
                    else scale_start + scaled_items.index(lhs)
                )
                left = right = zero_column
            cells.append((kind, a, b, group, index, slot, mirror, left, right))
        columns = np.array(cells, dtype=np.int64).T.copy()
        if table.grid is not None:
            columns = np.concatenate([self._grid_columns(table.grid, number, inner), columns], 1)
        self.kind, self.first, self.second, self.group, self.index = columns[:5]
        self.slot, self.mirror, self.left, self.right = columns[5:]
        self.cell = self.group * self.width + self.slot  # The slot among all groups' slots.
        values = [row.value for row in table.listed_rows]
        self.value = np.pad(values, (len(table.rows) - len(values), 0))  # A grid's rows come first.
        self.first_rows = np.array(table.first_rows, dtype=np.int64)
        self.is_variance = (self.kind == COVARIANCE) & (self.first == self.second)
        self.is_zero = (self.index == FIXED) & (self.value == 0)
        self.is_derived = self.index == DERIVED
        self.is_path = (self.kind <= REGRESSION) & ~self.is_zero  # a loading or a regression
        self.is_loading = (self.kind == LOADING) & ~self.is_zero
        self.is_varying = np.pad(
            [bool(row.varies_by) for row in table.listed_rows], (len(table.rows) - len(values), 0)
        )
        self.has_ties = bool((self.index >= 0).sum() > table.size)
        self.inner = np.array([inner.get(name, -1) for name in self.names], np.int64)
        self.residual_pairs = np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
        self.dummy_factors = np.flatnonzero(self.inner[:p] >= 0)
        self.ordered = np.array([number[name] for name in table.ordered], dtype=np.int64)
        self.cut_items = np.array([number[item] for item, _, _ in thresholds], dtype=np.int64)
        self.variance_row = np.zeros((table.group_count, len(self.names)), dtype=np.int64)
        variances = np.flatnonzero(self.is_variance)
        self.variance_row[self.group[variances], self.first[variances]] = variances

    def _grid_columns(
        self, grid: LoadingGrid, number: dict[str, int], inner: dict[str, int]
    ) -> Array:
        """The nine per-row arrays, `kind` to `right`, of a grid of loadings: (9, grid.size).

        A wholly exploratory model keeps its loadings as a grid, as they are too many to loop over.
        """
        p, r = self.p, self.r
        item = np.array([number[name] for name in grid.items]).repeat(len(grid.factors))
        factor = np.tile([inner[name] for name in grid.factors], len(grid.items))
        slot = item * r + factor
        index = np.arange(grid.size)
        cells = (LOADING, item, p + factor, 0, index, slot, slot, item, p + r + factor)
        return np.stack(np.broadcast_arrays(*cells))

    @cached_property
    def target_row(self) -> Array:
        """For a moderator's slope, the row that it moderates. Any other row is its own target."""
        targets = np.arange(len(self.kind))
        for slope, moderated in self.table.moderated_rows.items():
            targets[slope] = moderated
        return targets

    @cached_property
    def has_varying_moments(self) -> Array:
        """Whether each variable depends on a row that `is_varying`, (G, p + factors)."""
        depends = np.zeros(self.variance_row.shape, bool)
        is_covariance = self.is_varying & (self.kind == COVARIANCE)
        depends[self.group[self.is_varying], self.first[self.is_varying]] = True
        depends[self.group[is_covariance], self.second[is_covariance]] = True
        group, effect, cause = (
            array[self.is_path] for array in (self.group, self.first, self.second)
        )
        while (is_new := depends[group, cause] & ~depends[group, effect]).any():
            depends[group[is_new], effect[is_new]] = True
        return depends

    @cached_property
    def uniqueness_rows(self) -> Array:
        """The rows of the free residual variances of observed variables without a dummy factor."""
        is_in_psi = (self.first < self.p) & ~np.isin(self.first, self.dummy_factors)
        return np.flatnonzero(self.is_variance & is_in_psi & (self.index >= 0))

    @cached_property
    def reaches_observed(self) -> Array:
        """Whether each variable is observed or has paths that lead to one, (G · (p + factors),).

        A factor without such paths is a phantom, which is in the model only to express constraints.
        """
        count = len(self.names)
        rows = self.is_path
        effects, causes = (
            self.group[rows] * count + end[rows] for end in (self.first, self.second)
        )
        reaches = np.tile(np.arange(count) < self.p, self.table.group_count)
        while (is_new := reaches[effects] & ~reaches[causes]).any():
            reaches[causes[is_new]] = True
        return reaches

    @cached_property
    def indicators(self) -> Array:
        """Whether each variable loads on each factor, (G, p + factors, factors)."""
        loads_on = np.zeros((*self.variance_row.shape, len(self.table.factors)), bool)
        rows = self.is_loading
        loads_on[self.group[rows], self.first[rows], self.second[rows] - self.p] = True
        return loads_on

    @cached_property
    def parent_counts(self) -> Array:
        """How many paths lead to each variable, (G, p + factors)."""
        counts = np.zeros_like(self.variance_row)
        np.add.at(counts, (self.group[self.is_path], self.first[self.is_path]), 1)
        return counts

    def measurement_order(self) -> list[Array]:
        """The factors' numbers (from 0) in rounds: first-order factors, then second-order, etc.

        Each factor comes in a later round than the factors that are its indicators.
        """
        is_higher_order = (self.kind == LOADING) & (self.first >= self.p)
        lower, upper = self.first[is_higher_order] - self.p, self.second[is_higher_order] - self.p
        waiting = np.ones(len(self.table.factors), bool)
        rounds = []
        while waiting.any():
            ready = waiting.copy()
            ready[upper[waiting[lower]]] = False
            # Factors that measure each other in a loop share the last round.
            ready = ready if ready.any() else waiting.copy()
            rounds.append(np.flatnonzero(ready))
            waiting &= ~ready
        return rounds
