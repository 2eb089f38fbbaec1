"""Vanished factors: those that explain nothing, because all their loadings are 0.

The implied moments then depend on those loadings only through their squares, as on the shared
environment's path in a twin model. Such a point can be a proper minimum, though the information
matrix is singular there. So the loadings are treated as parameters held on a bound.

Shapes: B data sets, and q free parameters θ.
"""

import torch
from torch import Tensor

from torchsem._structure.bounds.admissibility import NEGLIGIBLE_SHARE, explained_shares
from torchsem._structure.structure import Structure


def vanished_loadings(
    structure: Structure, theta: Tensor, share: float = NEGLIGIBLE_SHARE
) -> Tensor:
    """A (B, q) mask of the elements of θ that are only paths out of vanished factors.

    A factor has vanished if it explains at most `share` of every observed variance. The mask is
    all False for a model with a rotation.
    """
    layout = structure.layout
    factor_count = len(structure.table.factors)
    if not factor_count or structure.table.rotations:
        return torch.zeros_like(theta, dtype=torch.bool)
    has_vanished = explained_shares(structure.matrices(theta))[..., :factor_count] <= share
    is_free = layout.index >= 0
    is_outgoing = layout.is_path & (layout.second >= layout.p)
    group, factor = map(structure.tensor, (layout.group, (layout.second - layout.p).clip(0)))
    row_matters = ~(has_vanished[:, group, factor] & structure.tensor(is_outgoing))
    free_rows = structure.tensor(is_free)
    index = structure.tensor(layout.index[is_free])
    # Equality constraints give an element of θ several rows, and none of them may matter.
    return torch.zeros_like(theta).index_add_(1, index, row_matters[:, free_rows].to(theta)) == 0


def held_at_zero(structure: Structure, theta: Tensor) -> Tensor | None:
    """A diagonal (B, q, q) matrix with 1 for each vanished loading that is exactly 0.

    Its nonzero rows are the directions in which θ is held fixed. None if there are none.
    """
    if not (is_zero := theta == 0).any():
        return None
    is_held = is_zero & vanished_loadings(structure, theta, 0.0)
    return is_held.to(theta).diag_embed() if is_held.any() else None
