"""Composite reliability (omega) and average variance extracted, in θ, and Cronbach's alpha."""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Matrices, Structure


def _measurement_loadings(structure: Structure, m: Matrices) -> Tensor:
    """(..., G, p, factors). They pass through lower factors, but not along regressions."""
    layout, count = structure.layout, len(structure.table.factors)
    is_loading = np.zeros(layout.width)
    is_loading[layout.slot[layout.kind == LOADING]] = 1
    is_loading[layout.dummy_factors * layout.r + count + np.arange(len(layout.dummy_factors))] = 1
    return structure.unpack(m.flat * structure.tensor(is_loading)).total_loadings[..., :count]


def scoring_keys(structure: Structure, theta: Tensor) -> Tensor:
    """(G, p, factors): 1 for an item in a factor's sum, −1 if it is reversed there, or else 0.

    An item indicates a factor directly or through lower factors. In an exploratory block it counts
    only for the factor of its largest loading, and for a general one. It is reversed if it
    correlates with the factor the other way from most of the items.
    """
    table, layout, m = structure.table, structure.layout, structure.matrices(theta)
    count, linked = len(table.factors), layout.indicators.copy()
    loadings, factor_cov = _measurement_loadings(structure, m), m.factor_cov[:, :count, :count]
    sizes = (loadings.square() * diagonal(factor_cov).abs().unsqueeze(1)).cpu().numpy()
    for block in table.rotations:
        for group, factors in ((block.group, block.factors), *block.copies):
            rivals = [table.factors.index(name) for name in factors[block.is_bifactor :]]
            own = sizes[group][:, rivals]
            linked[group][: layout.p, rivals] &= own == own.max(1, keepdims=True)
    items = linked[:, : layout.p]
    for _ in layout.measurement_order():
        items = items | (items @ linked[:, layout.p :])
    keys = structure.tensor(items.astype(float)) * torch.where(loadings @ factor_cov < 0, -1, 1)
    return keys * torch.where(keys.sum(1, keepdim=True) < 0, -1, 1)


def cronbachs_alpha(cov: Tensor, keys: Tensor, standardized: bool) -> Tensor:
    """(G, factors), from the sample's covariances. It is NaN for a single item."""
    variances, count = diagonal(cov).unsqueeze(-1), keys.abs().sum(-2)
    weights = keys * variances.rsqrt() if standardized else keys
    share = (variances * weights.square()).sum(-2) / (cov @ weights * weights).sum(-2)
    return (count / (count - 1) * (1 - share)).masked_fill(count < 2, torch.nan)


def reliability(structure: Structure, theta: Tensor, keys: Tensor, standardized: bool) -> Tensor:
    """(..., G, factors, 2): the share that a factor explains of its items' sum, and of each item.

    Both are over the implied variances. The second is the ratio of the items' totals.
    """
    m, count = structure.matrices(theta), len(structure.table.factors)
    loadings, variances = _measurement_loadings(structure, m), diagonal(m.factor_cov)[..., :count]
    weights = keys * m.variances.rsqrt().unsqueeze(-1) if standardized else keys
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
