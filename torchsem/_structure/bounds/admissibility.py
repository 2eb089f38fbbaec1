"""Margins: how far a solution's variances and covariances are from being inadmissible.

A solution is admissible if Ω and Ψ, the covariance matrices of the disturbances and the residuals,
are positive semidefinite. A margin is a variance, or the smallest eigenvalue of a block of
variables that covary, relative to the variables' total variances. So it has no unit. It is positive
inside the bounds, 0 on the boundary, and negative for an improper solution (a Heywood case).

Shapes: B data sets, G groups, and q free parameters θ. `m` is the model's matrices at some θ.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsem._linalg.matrices import diagonal, outer
from torchsem._notes import listing
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.blocks import forced_nullity, padded
from torchsem._structure.layout import Array, Layout
from torchsem._structure.structure import Matrices, Structure

# A margin within this of zero is on the boundary, and one below -BOUNDARY is improper.
BOUNDARY = 1e-7
# A start value this far inside is safe, and a solution this far inside needs no closer look.
_WELL_INSIDE = 1e-3
# A factor that explains less than this share of every observed variance is as good as absent.
NEGLIGIBLE_SHARE = 1e-5
# Each step of `pulled_inside` goes this share of the way. All steps leave 0.7³⁰ ≈ 2e-5 of it.
_PULL_SHARE = 0.3
_MAX_PULL_STEPS = 30


def _bounded_variances(layout: Layout) -> Array:
    """The table rows of the variances that have a margin.

    These are the variances that are not fixed, and factors' variances fixed at a nonzero value.
    Such a factor reaches the boundary when its loadings vanish.
    """
    is_factor = (layout.first >= layout.p) & ~layout.is_zero
    return np.flatnonzero(layout.is_variance & ((layout.index != FIXED) | is_factor))


def margins(structure: Structure, m: Matrices, every_factor: bool = False) -> Tensor:
    """All margins, (B, margins), in the order of `margin_names`.

    First comes each variance of `_bounded_variances` as a share of its variable's total variance,
    and then each covariance block's smallest eigenvalue on the same scale. An eigenvalue that the
    model itself fixes at zero is not a boundary, and is skipped.

    By default, a factor that explains next to nothing has margin 0. `every_factor=True` gives it
    a margin like any other's, for a solver, which must keep that factor within bounds too.
    """
    layout = structure.layout
    blocks = structure.reparameterisation.blocks
    tensor = structure.tensor
    values = structure.row_values(m)
    totals = structure.total_variances(m).flatten(-2).abs()
    if every_factor and structure.table.factors:
        totals = _with_steady_factor_units(structure, m, totals)
    has_variance = totals > 0
    if not every_factor:
        # A phantom factor has no path to an observed variable, so it cannot explain any.
        is_phantom = tensor(~layout.reaches_observed)
        explains = explained_shares(m)[..., : len(structure.table.factors)] > NEGLIGIBLE_SHARE
        explains = pad(explains, (structure.p, 0), value=True).flatten(-2)
        has_variance = torch.where(is_phantom, has_variance, explains)
    scales = torch.where(has_variance, totals, 1).rsqrt() * has_variance
    rows = _bounded_variances(layout)
    # Each row's variable, in `totals`.
    row_variable = layout.group * len(layout.names) + layout.first
    shares = values[..., tensor(rows)] * scales[..., tensor(row_variable[rows])].square()
    is_fixed = tensor(layout.index[rows] == FIXED)
    # A fixed positive variance has margin 1, unless its factor has vanished.
    parts = [shares.nan_to_num(0.0).masked_fill(is_fixed & (shares > 0), 1)]
    if blocks:
        # The blocks are padded to one size with the identity: index -1 reads a 0, and -2 a 1.
        cells = padded([block.rows for block in blocks], -1, -2)
        block_variables = np.append(row_variable, [-1, -1])[np.diagonal(cells, axis1=1, axis2=2)]
        values = pad(pad(values, (0, 1), value=1.0), (0, 1))
        block_scales = pad(scales, (0, 1), value=1.0)[..., tensor(block_variables)]
        scaled = (values[..., tensor(cells)] * outer(block_scales)).nan_to_num(0.0, 0.0, 0.0)
        eigenvalues = torch.linalg.eigvalsh(scaled)
        forced_zeros = np.array([forced_nullity(layout, block) for block in blocks])
        least_free = eigenvalues[..., np.arange(len(blocks)), forced_zeros]
        parts.append(torch.where(eigenvalues[..., 0] < -BOUNDARY, eigenvalues[..., 0], least_free))
    return torch.cat(parts, -1)


def _with_steady_factor_units(structure: Structure, m: Matrices, totals: Tensor) -> Tensor:
    """`totals`, with another reference variance for each factor that no path leads to.

    Such a factor's variance is its whole total, so the ratio would always be 1 or −1, which gives a
    solver no slope to follow. The reference is instead the smallest variance at which the factor
    would explain some observed variable fully.
    """
    layout = structure.layout
    factor_count = len(structure.table.factors)
    shares = pad(_shares_of_unit_variance(m)[..., :factor_count], (structure.p, 0)).flatten(-2)
    is_replaced = structure.tensor((layout.parent_counts == 0).flatten()) & (shares > 0)
    return torch.where(is_replaced, 1 / shares.where(is_replaced, 1), totals)


def _shares_of_unit_variance(m: Matrices) -> Tensor:
    """`explained_shares` as they would be if each factor had variance 1."""
    return (m.total_loadings.square() / m.variances.abs().unsqueeze(-1)).amax(-2)


def explained_shares(m: Matrices) -> Tensor:
    """For each factor, the largest share of an observed variance that it could explain.

    That is the maximum over variables of total loading² × factor variance / observed variance. The
    shape is (..., G, r), with the dummy factors of observed variables after the true factors.
    """
    return _shares_of_unit_variance(m) * diagonal(m.factor_cov).abs()


def margin_names(structure: Structure) -> list[str]:
    """A phrase for each of the `margins`, to name it in a message."""
    layout = structure.layout
    table = structure.table
    names = []

    def group_suffix(group: int) -> str:
        return f" [{table.groups[group]}]" if len(table.groups) > 1 else ""

    for position in _bounded_variances(layout).tolist():
        row = table.rows[position]
        name_if_fixed = f"the variance that {row.lhs}{group_suffix(row.group)} explains"
        names.append(
            name_if_fixed if row.index == FIXED else f"the variance {table.name(position)}"
        )
    for block in structure.reparameterisation.blocks:
        variables = listing(layout.names[variable] for variable in block.variables)
        suffix = group_suffix(block.group)
        names.append(f"the smallest eigenvalue of the covariances among {variables}{suffix}")
    return names


def _all_clearly_inside(structure: Structure, m: Matrices) -> bool:
    """A cheap test that every margin of every data set is above `_WELL_INSIDE`.

    False means only that the test cannot tell, as with any residual covariance.
    """
    if structure.has_pairs or not structure.r:
        return False
    residual_shares = (m.uniqueness / m.variances.abs()).index_fill(-1, structure.dummy_factors, 1)
    least = torch.cat([residual_shares, explained_shares(m)], -1).min()
    shifted_omega = m.disturbance_cov - torch.diag_embed(
        _WELL_INSIDE * diagonal(m.factor_cov).abs()
    )
    return least.item() > _WELL_INSIDE and not torch.linalg.cholesky_ex(shifted_omega)[1].any()


def quick_margins(structure: Structure, m: Matrices) -> Tensor:
    """`margins`, or an empty (B, 0) tensor if a cheap test shows that all are well above 0."""
    if _all_clearly_inside(structure, m):
        return m.flat.new_zeros(*m.flat.shape[:-2], 0)
    return margins(structure, m)


def smallest_margin(structure: Structure, m: Matrices) -> Tensor:
    """Each data set's smallest margin, (B,). It may be given as 1 if all are well above 0."""
    return pad(quick_margins(structure, m), (0, 1), value=1.0).amin(-1)


def is_well_inside(structure: Structure, theta: Tensor) -> Tensor:
    """Whether each θ is well clear of the bounds, (B,), and so a good start for a similar fit."""
    return smallest_margin(structure, structure.matrices(theta)) > _WELL_INSIDE


def pulled_inside(structure: Structure, theta: Tensor) -> Tensor:
    """θ with its covariances shrunk, where needed, until every block is clear of the boundary."""
    block_count = len(structure.reparameterisation.blocks)
    for _ in range(_MAX_PULL_STEPS if block_count else 0):
        block_margins = quick_margins(structure, structure.matrices(theta))[..., -block_count:]
        if not (too_near := (block_margins < _WELL_INSIDE).any(-1, keepdim=True)).any():
            break
        pulled = theta.lerp(structure.reparameterisation.interior(theta), _PULL_SHARE)
        theta = pulled.where(too_near, theta)
    return theta
