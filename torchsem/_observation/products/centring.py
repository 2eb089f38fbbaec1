"""The indicators of latent interactions: products of two variables, each centred on its mean."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torchsem._moments.influence import Influence, MappedInfluence, RowChunk
from torchsem._moments.moments import Moments
from torchsem._runtime import BLOCK_NUMBERS

Places = tuple[list[int], list[int], list[int]]  # of the products, and of their two parts


def product_places(names: Sequence[str], products: Mapping[str, tuple[str, str]]) -> Places:
    first, second = ([names.index(pair[k]) for pair in products.values()] for k in (0, 1))
    return [names.index(name) for name in products], first, second


def with_centred_products(rows: Tensor, weights: Tensor | None, places: Places) -> Tensor:
    """One group's rows, (B, n, p)."""
    weights = torch.ones_like(rows[0, :, 0]) if weights is None else weights
    means = weights @ rows.nan_to_num(0.0) / (weights @ (~rows.isnan()).to(rows))
    centred, found = rows - means.unsqueeze(1), rows.clone()
    found[..., places[0]] = centred[..., places[1]] * centred[..., places[2]]
    return found


def with_centring(places: Places, whole: Influence, moments: Moments, means: bool) -> Influence:
    """A row also moves the two means, which adds a multiple of each part to the product."""
    function = partial(_with_centring, moments, places, means)
    return MappedInfluence(whole, function, max(1, BLOCK_NUMBERS // moments.cov.numel()))


def _with_centring(moments: Moments, places: Places, means: bool, block: RowChunk) -> RowChunk:
    (own, first, second), rows, cov = places, block.rows.nan_to_num(), moments.cov.unsqueeze(1)
    half = rows.new_zeros(*rows.shape, rows.shape[-1])
    half[..., own, :] = (
        rows[..., first, None] * cov[..., second, :] + rows[..., second, None] * cov[..., first, :]
    )
    moved = half + half.mT if block.values is not None else half + half.mT + cov
    change = Moments(moved, torch.zeros_like(rows) if means else None).flat()
    return block._replace(values=block.flat(means) - change)
