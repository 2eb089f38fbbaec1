"""How far variances and covariance blocks are from the edge of what is possible."""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer
from torchsem._notes import listing
from torchsem._spec.table import FIXED
from torchsem._structure.blocks import padded
from torchsem._structure.structure import Matrices, Structure

# A share of variance within this of zero is on the boundary; below it, it is improper.
EDGE = 1e-7
_ROOM = 1e-3


def margins(structure: Structure, m: Matrices) -> Tensor:
    """Each free variance as a share of its variable's total, then each block's smallest
    eigenvalue on the same scale: (B, ·), in the order of `margin_names`."""
    layout, blocks = structure.layout, structure.chart.blocks
    values, totals = structure.row_values(m), structure.total_variances(m).flatten(-2).abs()
    rows = np.flatnonzero(layout.is_variance & (layout.index != FIXED))
    node = layout.group * len(layout.names) + layout.first
    # A factor with no variance at all is as good as zero beside its indicators' variances.
    shares = values[..., structure.tensor(rows)] / totals[..., structure.tensor(node[rows])]
    found = [
        torch.minimum(
            shares.nan_to_num(0.0), _presence(structure, m)[..., structure.tensor(node[rows])]
        )
    ]
    if blocks:
        cells = padded([block.rows for block in blocks], -1, -2)
        nodes = np.append(node, [-1, -1])[np.diagonal(cells, axis1=1, axis2=2)]
        values = torch.nn.functional.pad(torch.nn.functional.pad(values, (0, 1), value=1.0), (0, 1))
        scale = torch.nn.functional.pad(totals, (0, 1), value=1.0).rsqrt()[
            ..., structure.tensor(nodes)
        ]
        scaled = (values[..., structure.tensor(cells)] * outer(scale)).nan_to_num(0.0, 0.0, 0.0)
        found.append(torch.linalg.eigvalsh(scaled)[..., 0])
    return torch.cat(found, -1)


def _presence(structure: Structure, m: Matrices) -> Tensor:
    """For each variable, the largest share of an observed variance that it could explain."""
    count = len(structure.table.factors)
    variances = m.factor_cov.diagonal(dim1=-2, dim2=-1)[..., :count].abs()
    effect = (m.reach[..., :count].square() / m.variances.abs().unsqueeze(-1)).amax(-2) * variances
    return torch.nn.functional.pad(effect.nan_to_num(0.0), (structure.p, 0), value=1.0).flatten(-2)


def margin_names(structure: Structure) -> list[str]:
    layout, table = structure.layout, structure.table
    rows = np.flatnonzero(layout.is_variance & (layout.index != FIXED))
    names = [f"the variance {table.name(row)}" for row in rows.tolist()]
    for block in structure.chart.blocks:
        group = f" [{table.groups[block.group]}]" if len(table.groups) > 1 else ""
        members = listing(layout.names[v] for v in block.variables)
        names.append(f"the smallest eigenvalue of the covariances among {members}{group}")
    return names


def _is_well_inside(structure: Structure, m: Matrices) -> bool:
    """A quick sufficient test that every margin of every member is above `_ROOM`."""
    if structure.has_pairs or not structure.r:
        return False
    variances, factors = m.variances.abs(), diagonal(m.factor_cov).abs()
    presence = (m.reach.square() / variances.unsqueeze(-1)).amax(-2) * factors
    least = torch.cat(
        [(m.uniqueness / variances).index_fill(-1, structure.stand_ins, 1), presence], -1
    ).min()
    shifted = m.disturbance_cov - torch.diag_embed(_ROOM * factors)
    return least.item() > _ROOM and not torch.linalg.cholesky_ex(shifted)[1].any()


def quick_margins(structure: Structure, m: Matrices) -> Tensor:
    """`margins`, or none at all where they are all comfortable."""
    return (
        m.flat.new_zeros(*m.flat.shape[:-2], 0)
        if _is_well_inside(structure, m)
        else margins(structure, m)
    )


def smallest_margin(structure: Structure, m: Matrices) -> Tensor:
    return torch.nn.functional.pad(quick_margins(structure, m), (0, 1), value=1.0).amin(-1)


def pulled_inside(structure: Structure, theta: Tensor) -> Tensor:
    """θ with its covariances shrunk until every block is clear of the boundary."""
    count = len(structure.chart.blocks)
    for _ in range(30 if count else 0):
        tight = (quick_margins(structure, structure.matrices(theta))[..., -count:] < _ROOM).any(-1)
        if not tight.any():
            break
        theta = torch.where(
            tight.unsqueeze(-1), theta.lerp(structure.chart.interior(theta), 0.3), theta
        )
    return theta
