"""How far variances and covariance blocks are from the edge of what is possible."""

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

# A share of variance within this of zero is on the boundary; below it, it is improper.
BOUNDARY = 1e-7
# A start value this far inside is safe, and a solution this far inside needs no closer look.
_WELL_INSIDE = 1e-3
# A factor that explains less than this share of every observed variance is as good as absent.
NEGLIGIBLE_SHARE = 1e-5


def _bounded_variances(layout: Layout) -> Array:
    """The variance rows that can reach a bound: free ones, and any of a factor but a fixed zero."""
    is_factor = (layout.first >= layout.p) & ~layout.is_zero
    return np.flatnonzero(layout.is_variance & ((layout.index != FIXED) | is_factor))


def margins(structure: Structure, m: Matrices, every_factor: bool = False) -> Tensor:
    """Each of `_bounded_variances` as a share of its variable's total, then each block's smallest
    eigenvalue on the same scale: (B, ·), in the order of `margin_names`.

    `every_factor` is for a solver, which must also bound a factor that explains nothing.
    An eigenvalue that the model fixes at zero is no boundary, and is passed over.
    """
    layout, blocks, tensor = structure.layout, structure.reparameterisation.blocks, structure.tensor
    values, totals = structure.row_values(m), structure.total_variances(m).flatten(-2).abs()
    if every_factor and structure.table.factors:
        totals = _with_steady_factor_units(structure, m, totals)
    counts = totals > 0
    if not every_factor:  # One that explains next to nothing is as good as zero.
        is_phantom = tensor(~layout.reaches_observed)
        explains = explained_shares(m)[..., : len(structure.table.factors)] > NEGLIGIBLE_SHARE
        explains = pad(explains, (structure.p, 0), value=True).flatten(-2)
        counts = torch.where(is_phantom, counts, explains)
    scales = torch.where(counts, totals, 1).rsqrt() * counts
    rows, node = _bounded_variances(layout), layout.group * len(layout.names) + layout.first
    shares = values[..., tensor(rows)] * scales[..., tensor(node[rows])].square()
    is_fixed = tensor(layout.index[rows] == FIXED)
    found = [shares.nan_to_num(0.0).masked_fill(is_fixed & (shares > 0), 1)]
    if blocks:
        cells = padded([block.rows for block in blocks], -1, -2)
        nodes = np.append(node, [-1, -1])[np.diagonal(cells, axis1=1, axis2=2)]
        values = pad(pad(values, (0, 1), value=1.0), (0, 1))
        scale = pad(scales, (0, 1), value=1.0)[..., tensor(nodes)]
        scaled = (values[..., tensor(cells)] * outer(scale)).nan_to_num(0.0, 0.0, 0.0)
        eigenvalues = torch.linalg.eigvalsh(scaled)
        forced = np.array([forced_nullity(layout, block) for block in blocks])
        least_free = eigenvalues[..., np.arange(len(blocks)), forced]
        found.append(torch.where(eigenvalues[..., 0] < -BOUNDARY, eigenvalues[..., 0], least_free))
    return torch.cat(found, -1)


def _with_steady_factor_units(structure: Structure, m: Matrices, totals: Tensor) -> Tensor:
    """The totals, but for a factor without causes the variance that would explain an item fully.

    Such a factor's variance is all of its total. As a share of that it would be 1 or −1, which
    gives a solver no slope to follow.
    """
    layout, count = structure.layout, len(structure.table.factors)
    shares = pad(_shares_of_unit_variance(m)[..., :count], (structure.p, 0)).flatten(-2)
    is_replaced = structure.tensor((layout.parent_counts == 0).flatten()) & (shares > 0)
    return torch.where(is_replaced, 1 / shares.where(is_replaced, 1), totals)


def _shares_of_unit_variance(m: Matrices) -> Tensor:
    return (m.total_loadings.square() / m.variances.abs().unsqueeze(-1)).amax(-2)


def explained_shares(m: Matrices) -> Tensor:
    """For each factor, the largest share of an observed variance that it could explain."""
    return _shares_of_unit_variance(m) * diagonal(m.factor_cov).abs()


def margin_names(structure: Structure) -> list[str]:
    layout, table, names = structure.layout, structure.table, []

    def where(group: int) -> str:
        return f" [{table.groups[group]}]" if len(table.groups) > 1 else ""

    for position in _bounded_variances(layout).tolist():
        row = table.rows[position]
        fixed = f"the variance that {row.lhs}{where(row.group)} explains"
        names.append(fixed if row.index == FIXED else f"the variance {table.name(position)}")
    for block in structure.reparameterisation.blocks:
        members = listing(layout.names[v] for v in block.variables)
        names.append(
            f"the smallest eigenvalue of the covariances among {members}{where(block.group)}"
        )
    return names


def _is_well_inside(structure: Structure, m: Matrices) -> bool:
    """A quick sufficient test that every margin of every member is above `_WELL_INSIDE`."""
    if structure.has_pairs or not structure.r:
        return False
    unique = (m.uniqueness / m.variances.abs()).index_fill(-1, structure.dummy_factors, 1)
    least = torch.cat([unique, explained_shares(m)], -1).min()
    shifted = m.disturbance_cov - torch.diag_embed(_WELL_INSIDE * diagonal(m.factor_cov).abs())
    return least.item() > _WELL_INSIDE and not torch.linalg.cholesky_ex(shifted)[1].any()


def quick_margins(structure: Structure, m: Matrices) -> Tensor:
    """`margins`, or none at all where they are all comfortable."""
    if _is_well_inside(structure, m):
        return m.flat.new_zeros(*m.flat.shape[:-2], 0)
    return margins(structure, m)


def smallest_margin(structure: Structure, m: Matrices) -> Tensor:
    return pad(quick_margins(structure, m), (0, 1), value=1.0).amin(-1)


def is_well_inside(structure: Structure, theta: Tensor) -> Tensor:
    """(B,). Such a θ makes a good start for a similar problem."""
    return smallest_margin(structure, structure.matrices(theta)) > _WELL_INSIDE


def pulled_inside(structure: Structure, theta: Tensor) -> Tensor:
    """θ with its covariances shrunk until every block is clear of the boundary."""
    count = len(structure.reparameterisation.blocks)
    for _ in range(30 if count else 0):
        of_blocks = quick_margins(structure, structure.matrices(theta))[..., -count:]
        if not (tight := (of_blocks < _WELL_INSIDE).any(-1, keepdim=True)).any():
            break
        theta = theta.lerp(structure.reparameterisation.interior(theta), 0.3).where(tight, theta)
    return theta
