"""The indicators of latent interactions: products of two variables, each centred on its mean.

A product indicator is z = (x − x̄)(y − ȳ), and x and y are its *parts*. Their means are estimates,
so the influence function of the sample moments needs a correction. Shapes: B data sets, n rows, p
variables including the products.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torchsem._moments.influence import Influence, MappedInfluence, RowChunk
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS

# Indices among the variables: of the products, of their first parts, and of their second parts.
Places = tuple[list[int], list[int], list[int]]


def product_places(names: Sequence[str], products: Mapping[str, tuple[str, str]]) -> Places:
    """Find each product and its two parts among the variables' `names`."""
    first, second = ([names.index(pair[k]) for pair in products.values()] for k in (0, 1))
    return [names.index(name) for name in products], first, second


def with_centred_products(rows: Tensor, weights: Tensor | None, places: Places) -> Tensor:
    """Copy one group's rows, (B, n, p), with each product recomputed from its centred parts.

    The means use the sampling `weights`, (n,), and skip missing values.
    """
    weights = torch.ones_like(rows[0, :, 0]) if weights is None else weights
    means = weights @ rows.nan_to_num(0.0) / (weights @ (~rows.isnan()).to(rows))
    centred = rows - means.unsqueeze(1)
    with_products = rows.clone()
    with_products[..., places[0]] = centred[..., places[1]] * centred[..., places[2]]
    return with_products


def with_centring(places: Places, whole: Influence, moments: Moments, means: bool) -> Influence:
    """Correct the influence function `whole` for the estimated means in the products.

    A row with centred values xᵢ and yᵢ also moves x̄ and ȳ. That subtracts a multiple of xᵢy + yᵢx
    from the product z, and so of xᵢ cov(y, v) + yᵢ cov(x, v) from its covariance with any variable
    v. `means` says whether the moments include the means.
    """
    function = partial(_corrected_block, moments, places, means)
    return MappedInfluence(whole, function, max(1, BLOCK_NUMBERS // moments.cov.numel()))


def _corrected_block(moments: Moments, places: Places, means: bool, block: RowChunk) -> RowChunk:
    """Apply the correction of `with_centring` to one block of rows."""
    products, first, second = places
    rows = block.rows.nan_to_num()
    cov = moments.cov.unsqueeze(1)
    half = rows.new_zeros(*rows.shape, rows.shape[-1])
    half[..., products, :] = (
        rows[..., first, None] * cov[..., second, :] + rows[..., second, None] * cov[..., first, :]
    )
    # A block without values of its own gives the rows' outer products, which still include S.
    moved = half + half.mT if block.values is not None else half + half.mT + cov
    change = Moments(moved, torch.zeros_like(rows) if means else None).flat()
    return block._replace(values=block.flat(means) - change)
