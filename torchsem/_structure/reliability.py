"""Composite reliability (omega) and average variance extracted. Differentiable in θ."""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Structure


def items_of_factors(structure: Structure) -> Tensor:
    """(G, p, factors): 1 where an item indicates a factor, directly or through lower factors."""
    layout, count = structure.layout, len(structure.table.factors)
    rows = (layout.kind == LOADING) & ~layout.is_zero
    linked = np.zeros((structure.table.group_count, layout.p + count, count), bool)
    linked[layout.group[rows], layout.first[rows], layout.second[rows] - layout.p] = True
    items = linked[:, : layout.p]
    for _ in layout.measurement_order():
        items = items | (items @ linked[:, layout.p :])
    return structure.tensor(items.astype(float))


def reliability(structure: Structure, theta: Tensor, standardized: bool) -> Tensor:
    """(..., G, factors, 2): the share that a factor explains of its items' sum, and of each item.

    Both are over the implied variances. The second is the ratio of the items' totals.
    """
    layout, m, count = structure.layout, structure.matrices(theta), len(structure.table.factors)
    # Loadings pass through lower factors, but not along regressions.
    is_loading = np.zeros(layout.width)
    is_loading[layout.slot[layout.kind == LOADING]] = 1
    is_loading[layout.dummy_factors * layout.r + count + np.arange(len(layout.dummy_factors))] = 1
    parts = (m.flat * structure.tensor(is_loading)).split(layout.sizes, -1)
    effects = structure.total_effects(parts[1].reshape(m.paths.shape))
    loadings = (parts[0].reshape(m.loadings.shape) @ effects.mT)[..., :count]
    variances, weights = diagonal(m.factor_cov)[..., :count], items_of_factors(structure)
    weights = weights * m.variances.rsqrt().unsqueeze(-1) if standardized else weights
    totals = (
        (structure.covariance(m) @ weights * weights).sum(-2),
        (m.variances.unsqueeze(-1) * weights.square()).sum(-2),
    )
    explained = (loadings * weights).sum(-2).square(), (loadings * weights).square().sum(-2)
    shares = [
        part * variances / torch.where(whole > 0, whole, 1)
        for part, whole in zip(explained, totals, strict=True)
    ]
    return torch.stack(shares, -1)
