"""The reliability of each factor's sum score: omega, average variance extracted (AVE) and alpha.

A factor has the variance φ, and its k items have the loadings λ and the weights w in the sum. With
Σ the implied and S the sample covariances of the items,

    omega = φ (wᵀλ)² / wᵀΣw                            (McDonald 1999)
    AVE   = φ sum(wᵢ² λᵢ²) / sum(wᵢ² Σᵢᵢ)              (Fornell and Larcker 1981)
    alpha = k / (k − 1) · (1 − sum(wᵢ² Sᵢᵢ) / wᵀSw)    (Cronbach 1951)

The weights are the `scoring_keys`, divided by the items' standard deviations if `standardized`.
There are G groups and p observed variables, and θ holds the free parameters. HTMT, which
compares the items of two factors, is here too.
"""

from collections.abc import Container

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.matrices import correlation, diagonal, eye_like, outer
from torchsem._structure.layout import LOADING
from torchsem._structure.structure import Matrices, Structure


def ratio(part: Tensor, whole: Tensor) -> Tensor:
    """A share of a variance, which is NaN if that is negative, as an improper solution's can be.

    A factor without items has a `whole` of 0, and still gets finite derivatives.
    """
    return (part / torch.where(whole == 0, 1, whole)).masked_fill(whole < 0, torch.nan)


def measurement_loadings(structure: Structure, m: Matrices) -> Tensor:
    """The items' loadings on each factor, (..., G, p, factors).

    They pass through lower-order factors, but not along regressions.
    """
    layout = structure.layout
    count = len(structure.table.factors)
    is_loading = np.zeros(layout.width)
    is_loading[layout.slot[layout.kind == LOADING]] = 1
    is_loading[layout.dummy_factors * layout.r + count + np.arange(len(layout.dummy_factors))] = 1
    return structure.unpack(m.flat * structure.tensor(is_loading)).total_loadings[..., :count]


def scoring_keys(structure: Structure, theta: Tensor, generals: Container[str] = ()) -> Tensor:
    """The items' weights in each factor's sum score, (G, p, factors): 1, −1 if reversed, or 0.

    An item indicates a factor directly or through lower factors. In an exploratory block it counts
    only for the factor of its largest loading, and for a general one: the first of a bifactor
    rotation, or any in `generals`. It is reversed if it correlates with the factor the other way
    from most of the items.
    """
    table = structure.table
    layout = structure.layout
    m = structure.matrices(theta)
    count = len(table.factors)
    linked = layout.indicators.copy()
    loadings = measurement_loadings(structure, m)
    factor_cov = m.factor_cov[:, :count, :count]
    sizes = (loadings.square() * diagonal(factor_cov).abs().unsqueeze(1)).cpu().numpy()
    for block in table.rotations:
        for group, factors in ((block.group, block.factors), *block.copies):
            specific = [name for name in factors[block.is_bifactor :] if name not in generals]
            rivals = [table.factors.index(name) for name in specific]
            rival_sizes = sizes[group][:, rivals]
            largest = rival_sizes.max(1, keepdims=True, initial=0)
            linked[group][: layout.p, rivals] &= rival_sizes == largest
    items = linked[:, : layout.p]
    for _ in layout.measurement_order():
        items = items | (items @ linked[:, layout.p :])
    keys = structure.tensor(items.astype(float)) * torch.where(loadings @ factor_cov < 0, -1, 1)
    return keys * torch.where(keys.sum(1, keepdim=True) < 0, -1, 1)


def nan_if_items_vary(structure: Structure, keys: Tensor) -> Tensor:
    """NaN for each factor with an item whose moments differ between rows, else 0, (G, factors)."""
    of_items = structure.nan_if_varying(keys)[:, : structure.p, None]
    return torch.where(keys != 0, of_items, 0).sum(1)


def cronbachs_alpha(cov: Tensor, keys: Tensor, standardized: bool) -> Tensor:
    """Alpha, (G, factors), from the sample covariances, (G, p, p). It is NaN for a single item."""
    variances = diagonal(cov).unsqueeze(-1)
    count = keys.abs().sum(-2)
    weights = keys * variances.rsqrt() if standardized else keys
    share = (variances * weights.square()).sum(-2) / (cov @ weights * weights).sum(-2)
    return (count / (count - 1) * (1 - share)).masked_fill(count < 2, torch.nan)


def reliability(
    structure: Structure, theta: Tensor, keys: Tensor, standardized: bool
) -> dict[str, Tensor]:
    """Each factor's "omega" and "ave", each (..., G, factors), differentiable in θ."""
    m = structure.matrices(theta)
    factor_variances = diagonal(m.factor_cov)[..., : len(structure.table.factors)]
    weights = keys * m.variances.rsqrt().unsqueeze(-1) if standardized else keys
    weighted_loadings = measurement_loadings(structure, m) * weights
    variance_of_sum = (structure.covariance(m) @ weights * weights).sum(-2)
    sum_of_variances = (m.variances.unsqueeze(-1) * weights.square()).sum(-2)
    omega = ratio(weighted_loadings.sum(-2).square() * factor_variances, variance_of_sum)
    ave = ratio(weighted_loadings.square().sum(-2) * factor_variances, sum_of_variances)
    zero_or_nan = nan_if_items_vary(structure, keys)
    return {"omega": omega + zero_or_nan, "ave": ave + zero_or_nan}


def heterotrait_monotrait(cov: Tensor, keys: Tensor) -> dict[str, Tensor]:
    """Each two factors' "htmt" and "htmt2", (G, factors, factors), from `cov`, (G, p, p).

    HTMT (Henseler, Ringle and Sarstedt 2015) is the mean absolute correlation of one factor's items
    with the other's, over the root of the product of the means within each. HTMT2 (Roemer,
    Schuberth and Henseler 2021) takes geometric means. Both are NaN if the factors share an item,
    or if one has a single item.
    """
    is_item = keys.abs()
    counts = is_item.sum(-2)
    shared_counts = is_item.mT @ is_item
    is_undefined = (shared_counts > 0) | ~outer(counts > 1)

    def mean_over_pairs(values: Tensor) -> Tensor:
        off_diagonal = values.nan_to_num() * (1 - eye_like(values))
        lacks_value = is_item.mT @ values.isnan().to(values) @ is_item > 0
        means = is_item.mT @ off_diagonal @ is_item / (outer(counts) - shared_counts)
        return means.masked_fill(lacks_value | (outer(counts) == 0), torch.nan)

    sizes = correlation(cov).abs()
    has_zero = mean_over_pairs((sizes == 0).to(sizes)) > 0
    geometric_means = mean_over_pairs(sizes.where(sizes != 0, 1).log()).exp() * ~has_zero
    return {
        name: (means * outer(diagonal(means).rsqrt())).masked_fill(is_undefined, torch.nan)
        for name, means in (("htmt", mean_over_pairs(sizes)), ("htmt2", geometric_means))
    }
