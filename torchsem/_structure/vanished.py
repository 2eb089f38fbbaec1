"""Factors that explain nothing, because all their loadings are 0.

The implied moments then depend on those loadings only through their squares, as on the shared
environment's path in a twin model. Such a point can be a proper minimum, though the information
matrix is singular there. The loadings count as held on a bound.
"""

import torch
from torch import Tensor

from torchsem._structure.bounds.admissibility import NEGLIGIBLE_SHARE, explained_shares
from torchsem._structure.structure import Structure


def vanished_loadings(
    structure: Structure, theta: Tensor, share: float = NEGLIGIBLE_SHARE
) -> Tensor:
    """The elements of θ, (B, q), that only lead out of factors that explain at most `share`."""
    layout, count = structure.layout, len(structure.table.factors)
    if not count or structure.table.rotations:
        return torch.zeros_like(theta, dtype=torch.bool)
    is_absent = explained_shares(structure.matrices(theta))[..., :count] <= share
    is_free, is_outgoing = layout.index >= 0, layout.is_path & (layout.second >= layout.p)
    group, factor = map(structure.tensor, (layout.group, (layout.second - layout.p).clip(0)))
    matters = ~(is_absent[:, group, factor] & structure.tensor(is_outgoing))
    rows, index = structure.tensor(is_free), structure.tensor(layout.index[is_free])
    return torch.zeros_like(theta).index_add_(1, index, matters[:, rows].to(theta)) == 0


def held_at_zero(structure: Structure, theta: Tensor) -> Tensor | None:
    """Unit vectors along the loadings that a solver has set to 0, (B, q, q); None without any."""
    if not (is_zero := theta == 0).any():
        return None
    is_held = is_zero & vanished_loadings(structure, theta, 0.0)
    return is_held.to(theta).diag_embed() if is_held.any() else None
