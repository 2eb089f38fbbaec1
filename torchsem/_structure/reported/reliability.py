"""The reliability of each factor's sum score: omega, average variance extracted (AVE) and alpha.

A factor has the variance φ, and its k items have the loadings λ and the weights w in the sum. With
Σ the implied and S the sample covariances of the items,

    omega = φ (wᵀλ)² / wᵀΣw                            (McDonald 1999)
    AVE   = φ sum(wᵢ² λᵢ²) / sum(wᵢ² Σᵢᵢ)              (Fornell and Larcker 1981)
    alpha = k / (k − 1) · (1 − sum(wᵢ² Sᵢᵢ) / wᵀSw)    (Cronbach 1951)

The weights are the `scoring_keys`, divided by the items' standard deviations if `standardized`.
There are G groups and p observed variables, and θ holds the free parameters.
"""

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Matrices, Structure


def _measurement_loadings(structure: Structure, m: Matrices) -> Tensor:
    """The items' loadings on each factor, (..., G, p, factors).

    They pass through lower-order factors, but not along regressions.
    """
    layout = structure.layout
    count = len(structure.table.factors)
    is_loading = np.zeros(layout.width)
    is_loading[layout.slot[layout.kind == LOADING]] = 1
    is_loading[layout.dummy_factors * layout.r + count + np.arange(len(layout.dummy_factors))] = 1
    return structure.unpack(m.flat * structure.tensor(is_loading)).total_loadings[..., :count]


def scoring_keys(structure: Structure, theta: Tensor) -> Tensor:
    """The items' weights in each factor's sum score, (G, p, factors): 1, −1 if reversed, or 0.

    An item indicates a factor directly or through lower factors. In an exploratory block it counts
    only for the factor of its largest loading, and for a general one. It is reversed if it
    correlates with the factor the other way from most of the items.
    """
    table = structure.table
    layout = structure.layout
    m = structure.matrices(theta)
    count = len(table.factors)
    linked = layout.indicators.copy()
    loadings = _measurement_loadings(structure, m)
    factor_cov = m.factor_cov[:, :count, :count]
    sizes = (loadings.square() * diagonal(factor_cov).abs().unsqueeze(1)).cpu().numpy()
    for block in table.rotations:
        for group, factors in ((block.group, block.factors), *block.copies):
            rivals = [table.factors.index(name) for name in factors[block.is_bifactor :]]
            rival_sizes = sizes[group][:, rivals]
            linked[group][: layout.p, rivals] &= rival_sizes == rival_sizes.max(1, keepdims=True)
    items = linked[:, : layout.p]
    for _ in layout.measurement_order():
        items = items | (items @ linked[:, layout.p :])
    keys = structure.tensor(items.astype(float)) * torch.where(loadings @ factor_cov < 0, -1, 1)
    return keys * torch.where(keys.sum(1, keepdim=True) < 0, -1, 1)


def cronbachs_alpha(cov: Tensor, keys: Tensor, standardized: bool) -> Tensor:
    """Alpha, (G, factors), from the sample covariances, (G, p, p). It is NaN for a single item."""
    variances = diagonal(cov).unsqueeze(-1)
    count = keys.abs().sum(-2)
    weights = keys * variances.rsqrt() if standardized else keys
    share = (variances * weights.square()).sum(-2) / (cov @ weights * weights).sum(-2)
    return (count / (count - 1) * (1 - share)).masked_fill(count < 2, torch.nan)


def reliability(structure: Structure, theta: Tensor, keys: Tensor, standardized: bool) -> Tensor:
    """Each factor's omega and AVE, (..., G, factors, 2), differentiable in θ."""
    m = structure.matrices(theta)
    count = len(structure.table.factors)
    loadings = _measurement_loadings(structure, m)
    factor_variances = diagonal(m.factor_cov)[..., :count]
    weights = keys * m.variances.rsqrt().unsqueeze(-1) if standardized else keys
    totals = (
        (structure.covariance(m) @ weights * weights).sum(-2),
        (m.variances.unsqueeze(-1) * weights.square()).sum(-2),
    )
    explained = (loadings * weights).sum(-2).square(), (loadings * weights).square().sum(-2)
    shares = [
        part * factor_variances / torch.where(whole > 0, whole, 1)
        for part, whole in zip(explained, totals, strict=True)
    ]
    return torch.stack(shares, -1)
