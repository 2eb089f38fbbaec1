"""Start values from the sample moments.

They follow the data's units and signs and do not depend on the order of the items. Each
factor is first estimated from its own indicators, on the correlation scale. Paths are then
regressions on those estimates, and last the factors are put in the units the model gives them.
"""

from collections import Counter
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

_RIDGE = 1e-13  # Relative. It lets means that are not identified have some start too.
_LOCATIONS = (INTERCEPT, THRESHOLD)


def start_values(structure: Structure, sample: Sample) -> Tensor:
    """(B, q), for the B problems of the sample."""
    layout = structure.layout
    cov = (sample.joint_cov() if sample.given else sample.typical_cov).detach().cpu().numpy()
    with np.errstate(all="ignore"):
        values = _row_values(layout, cov)
    theta = structure.tensor(_average_ties(layout, values))
    if structure.has_means:
        theta = _fit_locations(structure, theta, sample)
    return pulled_inside(structure, _with_stated(structure, theta))


def neutral_values(structure: Structure, raw: bool = False) -> Tensor:
    """(q,) for a model that has seen no data: unit-variance items that share half of it.

    With `raw`, in unconstrained coordinates.
    """
    layout = structure.layout
    plain = not structure.reparameterisation.radial_maps and all(
        row.start is None for row in layout.table.listed_rows
    )
    # Without covariances, unconstrained coordinates are just the roots of the variances.
    variance = np.where(layout.first < layout.p, 0.5**0.5 if raw and plain else 0.5, 1.0)
    values = np.where(layout.kind == LOADING, 0.5**0.5, np.where(layout.is_variance, variance, 0.0))
    values[layout.kind == SCALE] = 1
    theta = structure.tensor((values * _symmetry_breaking(layout))[layout.first_rows])
    if plain:
        return theta
    theta = pulled_inside(structure, _with_stated(structure, theta))
    return structure.reparameterisation.unconstrain(theta) if raw else theta


def _symmetry_breaking(layout: Layout) -> Array:
    """A multiplier for each row that sets apart factors with the same indicators.

    If they started equal, their gradients would be equal too, and they would stay so.
    """
    rows = np.flatnonzero(layout.is_loading)
    groups, factors = layout.table.group_count, len(layout.table.factors)
    group, factor = layout.group[rows], layout.second[rows] - layout.p
    patterns = [(g, own.tobytes()) for g in range(groups) for own in layout.indicators[g].T]
    twins = Counter(patterns)
    counts = np.reshape([twins[each] for each in patterns], (groups, factors))[group, factor]
    multipliers = np.ones(len(layout.kind))
    multipliers[rows] = np.where(counts > 1, (1 + np.sin(rows**2.0) / 2) / counts**0.5, 1)
    return multipliers


def _with_stated(structure: Structure, theta: Tensor) -> Tensor:
    for row in structure.table.listed_rows:
        if row.start is not None and row.index >= 0:
            theta[..., row.index] = row.start
    return theta


def _average_ties(layout: Layout, values: Array) -> Array:
    if not layout.has_ties:
        return values[:, layout.first_rows]
    free = np.flatnonzero(layout.index >= 0)
    total = np.zeros((len(values), len(layout.first_rows)))
    np.add.at(total.T, layout.index[free], values[:, free].T)
    return total / np.bincount(layout.index[free])


def _row_values(layout: Layout, cov: Array) -> Array:
    p, count = layout.p, len(layout.names)
    deviations = np.ones((*cov.shape[:2], count))
    deviations[..., :p] = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    corr = np.zeros((*cov.shape[:2], count, count))
    corr[..., :p, :p] = cov / (deviations[..., :p, None] * deviations[..., None, :p])
    every = np.arange(count)
    corr[..., every, every] = 0
    levels = layout.measurement_order()
    for level in levels:
        add_factors(layout, corr, level + p)
    corr[..., every, every] = 1
    g, a, b, is_path = layout.group, layout.first, layout.second, layout.is_path
    slopes, shares = _regressions(layout, corr)
    # Under the theta parameterisation, an item's fixed residual variance sets its unit.
    residuals = layout.value[layout.variance_row[:, layout.ordered]]
    deviations[..., layout.ordered] *= (
        np.where(residuals > 0, residuals / shares[..., layout.ordered], 1) ** 0.5
    )
    for level in levels:
        _set_units(layout, level + p, slopes, shares, deviations)
    values = slopes * deviations[:, g, a] / deviations[:, g, b]
    rows = np.flatnonzero(layout.kind == COVARIANCE)
    g, a, b = g[rows], a[rows], b[rows]
    left, both = corr[:, g, a, b], shares[:, g, a] * shares[:, g, b]
    if ((both < 1) & (a != b)).any():  # Residuals that covary.
        unexplained = np.broadcast_to(np.eye(count), corr.shape).copy()
        cells = (layout.group[is_path], layout.first[is_path], layout.second[is_path])
        unexplained[:, *cells] = -slopes[:, is_path]
        left = product(product(unexplained, corr), unexplained.swapaxes(-1, -2))[:, g, a, b]
    # Only what nothing explains has a correlation that is known well enough to be large.
    standard = np.where(
        a == b, shares[:, g, a], within(left, np.where(both < 1, 0.7, 1) * both**0.5)
    )
    values[:, rows] = standard * deviations[:, g, a] * deviations[:, g, b]
    values[:, layout.kind == SCALE] = 1
    return values


def _regressions(layout: Layout, corr: Array) -> tuple[Array, Array]:
    """Standardised slopes for every row, and each variable's unexplained share of variance."""
    g, a, b, is_path = layout.group, layout.first, layout.second, layout.is_path
    slopes, parents = corr[:, g, a, b] * is_path, layout.parent_counts
    observed_only = np.broadcast_to(np.arange(len(layout.names)) < layout.p, parents.shape).copy()
    latent_parent = is_path & (b >= layout.p)
    observed_only[g[latent_parent], a[latent_parent]] = False
    shares = np.ones(corr.shape[:3])
    if parents.max() > 1:
        uncorrelated = (layout.kind == COVARIANCE) & layout.is_zero & (a != b)
        uncorrelated &= (parents[g, a] == 0) & (parents[g, b] == 0)
        corr[:, g[uncorrelated], a[uncorrelated], b[uncorrelated]] = 0
        corr[:, g[uncorrelated], b[uncorrelated], a[uncorrelated]] = 0
    for count in np.unique(parents[parents > 0]):
        paths = np.flatnonzero(is_path & (parents[g, a] == count))
        rows = paths[np.lexsort((a[paths], g[paths]))].reshape(-1, count)
        group, outcome, marginal = g[rows[:, 0]], a[rows[:, 0]], slopes[:, rows]
        exact = observed_only[group, outcome]
        partial = marginal
        if count > 1:
            among = corr[:, group[:, None, None], b[rows][:, :, None], b[rows][:, None, :]]
            values, vectors = np.linalg.eigh(among)
            values = np.maximum(values, np.where(exact, 1e-6, 0.2)[:, None])
            partial = (
                vectors @ ((marginal[..., None, :] @ vectors)[..., 0, :] / values)[..., None]
            )[..., 0]
        explained, most = (partial * marginal).sum(-1), np.where(exact, 0.9999, 0.905)
        slopes[:, rows] = partial * np.sqrt(most / np.maximum(explained, most))[..., None]
        shares[:, group, outcome] = 1 - np.minimum(explained, most)
    return slopes, shares


def _set_units(
    layout: Layout, factors: Array, slopes: Array, shares: Array, deviations: Array
) -> None:
    """Each factor's standard deviation, signed so that its fixed loadings come out right."""
    variance = layout.value[layout.variance_row[:, factors]]
    size = np.where(variance > 0, np.sqrt(variance / shares[..., factors]), 1)
    rows = np.flatnonzero(layout.is_loading & (layout.index == FIXED))
    if len(rows):
        fixed = layout.value[rows]
        where: Any = (slice(None), layout.group[rows], layout.second[rows])
        indicator = deviations[:, layout.group[rows], layout.first[rows]]
        agreement, scale, weight = np.zeros((3, *deviations.shape))
        np.add.at(agreement, where, fixed * slopes[:, rows] * indicator)
        np.add.at(scale, where, np.abs(fixed * indicator))
        np.add.at(weight, where, fixed * fixed)
        implied = (np.maximum(np.abs(agreement), 0.1 * scale) / weight)[..., factors]
        # A fixed disturbance variance says little about the total, so a marker overrules it.
        is_total = (variance > 0) & (shares[..., factors] == 1)
        size = np.where(is_total | (weight[..., factors] == 0), size, implied)
        size = np.copysign(size, agreement.sum(1, keepdims=True)[..., factors])
    deviations[..., factors] = size
    is_composite = np.isin(layout.first, factors) & ~np.isin(
        layout.first, layout.second[layout.kind == LOADING]
    )
    for row in np.flatnonzero(is_composite & (layout.kind == REGRESSION) & (layout.value != 0)):
        group = layout.group[row]
        share = np.copysign(np.abs(slopes[:, row]).clip(min=0.1), slopes[:, row])
        deviations[:, group, layout.first[row]] = (
            layout.value[row] * deviations[:, group, layout.second[row]] / share
        )


def _fit_locations(structure: Structure, theta: Tensor, sample: Sample) -> Tensor:
    """Intercepts and thresholds by least squares; the implied means are linear in them."""
    layout = structure.layout
    which = structure.tensor(np.flatnonzero(np.isin(layout.kind[layout.first_rows], _LOCATIONS)))
    m = structure.matrices(theta)
    jacobian = structure.jacobian(m)
    difference = sample.moments.minus(structure.moments(m)).mean
    if difference is None or jacobian.location is None or not len(which):
        return theta
    deviations = sample.location_deviations()
    entries = structure.tensor(np.flatnonzero(np.isin(jacobian.entries.kind, _LOCATIONS)))
    sums = jacobian.entries.subset(entries).restricted(which)
    design = jacobian.location[:, :, entries] / deviations.unsqueeze(-2)
    normal = sums.matrix_to_theta(design @ design.mT)
    right = sums.to_theta(matvec(design, difference / deviations))
    factor = cholesky(add_to_diagonal_(normal, diagonal_of(normal) * _RIDGE + 1e-300))
    step = factor.solve(right.unsqueeze(-1)).squeeze(-1).masked_fill(factor.failed[:, None], 0)
    return theta.index_add(-1, which, step.nan_to_num(0.0, 0.0, 0.0))
