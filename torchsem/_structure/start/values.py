"""Start values for the free parameters θ: `start_values` for a fit, `neutral_values` for training.

A fit's start values follow the data's units and signs, and do not depend on the order of the items:

1. Each factor's correlations with all variables are estimated from its own indicators.
2. Loadings and other paths are standardised regressions on those correlations.
3. Each factor gets the standard deviation that its fixed loading or variance implies, and the
   values are converted from the correlation scale to those units.
4. Parameters that are constrained equal are averaged, and intercepts and thresholds are fitted.
5. Start values stated in the model syntax replace these, and covariances are shrunk if they are
   too near the bounds.

Shapes: B data sets, G groups, q parameters, and V variables: the p observed ones, then the factors.
A row is a row of the parameter table. `g`, `a` and `b` hold each row's group and its two variables,
and a path runs from b to a.

Ordered items' scale factors start at 1. `listed_rows` is all the table's rows except any that are
held as a compact grid of loadings.
"""

from collections import Counter
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from torchsem._linalg.matrices import matvec
from torchsem._linalg.structured.squares import add_to_diagonal_, cholesky, diagonal_of
from torchsem._moments.sample import Sample
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.admissibility import pulled_inside
from torchsem._structure.layout import (
    COVARIANCE,
    INTERCEPT,
    LOADING,
    REGRESSION,
    SCALE,
    THRESHOLD,
    Array,
    Layout,
)
from torchsem._structure.start.factors import add_factors, product, within
from torchsem._structure.structure import Structure

# A ridge, relative to the diagonal, so that intercepts that are not identified get a start too.
_RIDGE = 1e-13
_LOCATIONS = (INTERCEPT, THRESHOLD)


def start_values(structure: Structure, sample: Sample) -> Tensor:
    """Start values of θ, (B, q), from the moments of the sample's B data sets."""
    layout = structure.layout
    cov = (sample.joint_cov() if sample.given else sample.typical_cov).detach().cpu().numpy()
    with np.errstate(all="ignore"):
        values = _row_values(layout, cov)
    theta = structure.tensor(_averaged_to_theta(layout, values))
    if structure.has_means and sample.moments.mean is not None:
        theta = _fit_locations(structure, theta, sample)
    return pulled_inside(structure, with_stated_starts(structure, theta))


def neutral_values(structure: Structure, raw: bool = False) -> Tensor:
    """Values of θ, (q,), for a model that has seen no data.

    Loadings are √½ and residual variances ½, so an item with one factor has variance 1. Factors
    have variance 1, and paths, covariances and intercepts are 0. Thresholds are spread out. Stated
    start values are kept. With `raw`, the result is in the unconstrained coordinates of
    `Reparameterisation`.
    """
    layout = structure.layout
    is_plain = not structure.reparameterisation.radial_maps and all(
        row.start is None for row in layout.table.listed_rows
    )
    # Every free covariance starts at 0, so the raw coordinates are just the roots of the variances.
    # A stated start value rules out that shortcut, and so does a radial map. That gives the
    # coordinates of a covariance block that cannot be written as LLᵀ, as with fixed or equal
    # covariances. Its coordinates are not roots, and zero covariances may be outside its bounds.
    variance = np.where(layout.first < layout.p, 0.5**0.5 if raw and is_plain else 0.5, 1.0)
    values = np.where(layout.kind == LOADING, 0.5**0.5, np.where(layout.is_variance, variance, 0.0))
    values[layout.kind == SCALE] = 1
    values[layout.kind == THRESHOLD] = _spread_thresholds(layout)
    theta = structure.tensor((values * _symmetry_breaking(layout))[layout.first_rows])
    if is_plain:
        return theta
    theta = pulled_inside(structure, with_stated_starts(structure, theta))
    return structure.reparameterisation.unconstrain(theta) if raw else theta


def _spread_thresholds(layout: Layout) -> list[float]:
    """For each threshold's row, the value that makes its item's categories equally likely."""
    rows = [row for row in layout.table.listed_rows if row.op == "|"]
    counts = {row.lhs: int(row.rhs[1:]) for row in sorted(rows, key=lambda row: int(row.rhs[1:]))}
    return [NormalDist().inv_cdf(int(row.rhs[1:]) / (counts[row.lhs] + 1)) for row in rows]


def _symmetry_breaking(layout: Layout) -> Array:
    """A multiplier for each row that sets apart the loadings of factors with the same indicators.

    If those started equal, their gradients would be equal too, and they would stay so. The sine is
    a repeatable stand-in for noise. Dividing by √count keeps the items' variances near 1.
    """
    rows = np.flatnonzero(layout.is_loading)
    groups = layout.table.group_count
    factors = len(layout.table.factors)
    group = layout.group[rows]
    factor = layout.second[rows] - layout.p
    patterns = [(g, mask.tobytes()) for g in range(groups) for mask in layout.indicators[g].T]
    pattern_counts = Counter(patterns)
    counts = np.reshape([pattern_counts[pattern] for pattern in patterns], (groups, factors))[
        group, factor
    ]
    multipliers = np.ones(len(layout.kind))
    multipliers[rows] = np.where(counts > 1, (1 + np.sin(rows**2.0) / 2) / counts**0.5, 1)
    return multipliers


def with_stated_starts(structure: Structure, theta: Tensor) -> Tensor:
    """Write the model syntax's `start()` values into θ, in place, and return θ."""
    for row in structure.table.listed_rows:
        if row.start is not None and row.index >= 0:
            theta[..., row.index] = row.start
    return theta


def _averaged_to_theta(layout: Layout, values: Array) -> Array:
    """θ, (B, q), from the rows' values, (B, rows). Rows that are constrained equal are averaged."""
    if not layout.has_ties:
        return values[:, layout.first_rows]
    free = np.flatnonzero(layout.index >= 0)
    total = np.zeros((len(values), len(layout.first_rows)))
    np.add.at(total.T, layout.index[free], values[:, free].T)
    return total / np.bincount(layout.index[free])


def _row_values(layout: Layout, cov: Array) -> Array:
    """A start value for every row, (B, rows), from the covariances (B, G, p, p): steps 1 to 3.

    Intercepts and thresholds are left at 0.
    """
    p = layout.p
    count = len(layout.names)
    deviations = np.ones((*cov.shape[:2], count))
    deviations[..., :p] = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    corr = np.zeros((*cov.shape[:2], count, count))
    corr[..., :p, :p] = cov / (deviations[..., :p, None] * deviations[..., None, :p])
    variables = np.arange(count)
    corr[..., variables, variables] = 0  # as `add_factors` needs
    levels = layout.measurement_order()  # first-order factors, then second-order, and so on
    for level in levels:
        add_factors(layout, corr, level + p)
    corr[..., variables, variables] = 1
    g, a, b = layout.group, layout.first, layout.second
    is_path = layout.is_path
    slopes, residual_shares = _regressions(layout, corr)
    # If an ordered item's residual variance is fixed (lavaan's "theta" parameterisation), that
    # sets the item's unit.
    fixed_residuals = layout.value[layout.variance_row[:, layout.ordered]]
    deviations[..., layout.ordered] *= (
        np.where(fixed_residuals > 0, fixed_residuals / residual_shares[..., layout.ordered], 1)
        ** 0.5
    )
    for level in levels:
        _set_units(layout, level + p, slopes, residual_shares, deviations)
    values = slopes * deviations[:, g, a] / deviations[:, g, b]

    # Variances and covariances are those of the residuals that the regressions leave.
    rows = np.flatnonzero(layout.kind == COVARIANCE)
    g, a, b = g[rows], a[rows], b[rows]
    residual_cov = corr[:, g, a, b]
    # The product is 1 if no path explains either variable.
    share_products = residual_shares[:, g, a] * residual_shares[:, g, b]
    if ((share_products < 1) & (a != b)).any():
        # With A = I − slopes, the residuals' covariance matrix is A corr Aᵀ.
        to_residuals = np.broadcast_to(np.eye(count), corr.shape).copy()
        cells = (layout.group[is_path], layout.first[is_path], layout.second[is_path])
        to_residuals[:, *cells] = -slopes[:, is_path]
        residual_cov = product(product(to_residuals, corr), to_residuals.swapaxes(-1, -2))[
            :, g, a, b
        ]
    # A correlation of residuals is only roughly known, so it is limited to ±0.7. One between two
    # variables that no path explains may be of any size.
    standardised = np.where(
        a == b,
        residual_shares[:, g, a],
        within(residual_cov, np.where(share_products < 1, 0.7, 1) * share_products**0.5),
    )
    values[:, rows] = standardised * deviations[:, g, a] * deviations[:, g, b]
    values[:, layout.kind == SCALE] = 1
    return values


def _regressions(layout: Layout, corr: Array) -> tuple[Array, Array]:
    """Regress each variable on its parents, the variables that have a path to it.

    Returns the standardised slopes, (B, rows), which are 0 for rows that are not paths, and each
    variable's unexplained share of variance, (B, G, V). If any variable has several parents, this
    also sets to 0 in `corr` the correlations that the model fixes at 0 between parentless ones.
    """
    g, a, b = layout.group, layout.first, layout.second
    is_path = layout.is_path
    slopes = corr[:, g, a, b] * is_path
    parent_counts = layout.parent_counts
    observed_only = np.broadcast_to(
        np.arange(len(layout.names)) < layout.p, parent_counts.shape
    ).copy()
    latent_parent = is_path & (b >= layout.p)
    observed_only[g[latent_parent], a[latent_parent]] = False
    residual_shares = np.ones(corr.shape[:3])
    if parent_counts.max() > 1:
        uncorrelated = (layout.kind == COVARIANCE) & layout.is_zero & (a != b)
        uncorrelated &= (parent_counts[g, a] == 0) & (parent_counts[g, b] == 0)
        corr[:, g[uncorrelated], a[uncorrelated], b[uncorrelated]] = 0
        corr[:, g[uncorrelated], b[uncorrelated], a[uncorrelated]] = 0
    # All regressions with the same number of parents are solved as one batch.
    for count in np.unique(parent_counts[parent_counts > 0]):
        paths = np.flatnonzero(is_path & (parent_counts[g, a] == count))
        rows = paths[np.lexsort((a[paths], g[paths]))].reshape(-1, count)
        group, outcome = g[rows[:, 0]], a[rows[:, 0]]
        marginal = slopes[:, rows]
        # Observed variables' correlations are exact, but a factor's are rough. So a regression
        # with a factor gets a higher floor on its eigenvalues, and a lower cap on R² (about 0.95²).
        is_exact = observed_only[group, outcome]
        partial = marginal
        if count > 1:
            parent_corr = corr[:, group[:, None, None], b[rows][:, :, None], b[rows][:, None, :]]
            eigenvalues, vectors = np.linalg.eigh(parent_corr)
            eigenvalues = np.maximum(eigenvalues, np.where(is_exact, 1e-6, 0.2)[:, None])
            partial = (
                vectors @ ((marginal[..., None, :] @ vectors)[..., 0, :] / eigenvalues)[..., None]
            )[..., 0]
        explained = (partial * marginal).sum(-1)
        max_explained = np.where(is_exact, 0.9999, 0.905)
        slopes[:, rows] = (
            partial * np.sqrt(max_explained / np.maximum(explained, max_explained))[..., None]
        )
        residual_shares[:, group, outcome] = 1 - np.minimum(explained, max_explained)
    return slopes, residual_shares


def _set_units(
    layout: Layout, factors: Array, slopes: Array, shares: Array, deviations: Array
) -> None:
    """Write these factors' standard deviations into `deviations`, (B, G, V), in place.

    Each is chosen, with a sign, so that the factor's fixed variance, fixed loadings or fixed weight
    come out right. A negative one flips the factor. It is 1 if nothing is fixed. `slopes` and
    `shares` are from `_regressions`.
    """
    fixed_variance = layout.value[layout.variance_row[:, factors]]
    deviation = np.where(fixed_variance > 0, np.sqrt(fixed_variance / shares[..., factors]), 1)
    rows = np.flatnonzero(layout.is_loading & (layout.index == FIXED))
    if len(rows):
        fixed_loadings = layout.value[rows]
        by_factor: Any = (slice(None), layout.group[rows], layout.second[rows])
        indicator_deviation = deviations[:, layout.group[rows], layout.first[rows]]
        # A loading λ is slope · (indicator's deviation) / (factor's deviation). Solve that for the
        # factor's deviation by least squares over its fixed loadings. The floor of 0.1 · `scale`
        # keeps slopes near 0 from giving a deviation near 0.
        agreement, scale, squared_loadings = np.zeros((3, *deviations.shape))
        np.add.at(agreement, by_factor, fixed_loadings * slopes[:, rows] * indicator_deviation)
        np.add.at(scale, by_factor, np.abs(fixed_loadings * indicator_deviation))
        np.add.at(squared_loadings, by_factor, fixed_loadings * fixed_loadings)
        from_loadings = (np.maximum(np.abs(agreement), 0.1 * scale) / squared_loadings)[
            ..., factors
        ]
        # A fixed disturbance variance says little about the total, so fixed loadings overrule it.
        is_total = (fixed_variance > 0) & (shares[..., factors] == 1)
        deviation = np.where(
            is_total | (squared_loadings[..., factors] == 0), deviation, from_loadings
        )
        deviation = np.copysign(deviation, agreement.sum(1, keepdims=True)[..., factors])
    deviations[..., factors] = deviation
    # A composite has no indicators, and gets its unit from the fixed weight of one of its causes.
    is_composite = np.isin(layout.first, factors) & ~np.isin(
        layout.first, layout.second[layout.kind == LOADING]
    )
    for row in np.flatnonzero(is_composite & (layout.kind == REGRESSION) & (layout.value != 0)):
        group = layout.group[row]
        slope = np.copysign(np.abs(slopes[:, row]).clip(min=0.1), slopes[:, row])
        deviations[:, group, layout.first[row]] = (
            layout.value[row] * deviations[:, group, layout.second[row]] / slope
        )


def _fit_locations(structure: Structure, theta: Tensor, sample: Sample) -> Tensor:
    """θ with its intercepts and thresholds fitted to the sample's means and thresholds.

    The implied means are linear in these parameters, so one weighted least-squares step suffices.
    If its equations cannot be solved, θ stays as it is.
    """
    layout = structure.layout
    positions = structure.tensor(
        np.flatnonzero(np.isin(layout.kind[layout.first_rows], _LOCATIONS))
    )
    m = structure.matrices(theta)
    jacobian = structure.jacobian(m)
    difference = sample.moments.minus(structure.moments(m)).mean
    if difference is None or jacobian.location is None or not len(positions):
        return theta
    deviations = sample.location_deviations()
    entries = structure.tensor(np.flatnonzero(np.isin(jacobian.entries.kind, _LOCATIONS)))
    location_entries = jacobian.entries.subset(entries).restricted(positions)
    design = jacobian.location[:, :, entries] / deviations.unsqueeze(-2)
    normal_matrix = location_entries.matrix_to_theta(design @ design.mT)
    right_side = location_entries.to_theta(matvec(design, difference / deviations))
    # The absolute 1e-300 is for a parameter that has no effect, whose diagonal is 0.
    factor = cholesky(add_to_diagonal_(normal_matrix, diagonal_of(normal_matrix) * _RIDGE + 1e-300))
    step = factor.solve(right_side.unsqueeze(-1)).squeeze(-1).masked_fill(factor.failed[:, None], 0)
    return theta.index_add(-1, positions, step.nan_to_num(0.0, 0.0, 0.0))
