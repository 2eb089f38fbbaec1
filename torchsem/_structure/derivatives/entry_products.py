"""Sums of products over the two basis columns, u and v, that make up each entry's derivative."""

import itertools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchsem._linalg.matrices import pick, unvech, vech_indices
from torchsem._structure.derivatives.entries import Entries

MatrixPairs = Iterator[tuple[Tensor, Tensor]]
# Up to this many entries, picking one triangle cell by cell beats copying whole rows.
_CELLWISE_MAX_ENTRIES = 100
_STRIP_WIDTH = 128  # Narrower strips would skip more of the other triangle, but take more calls.


def paired(entries: Entries, products: Iterable[tuple[Tensor, Tensor]], count: int) -> Tensor:
    """The sum of A[uₖ, uₗ] B[vₖ, vₗ] + A[uₖ, vₗ] B[vₖ, uₗ] over pairs (A, B), with weights.

    A and B are symmetric matrices over the columns of the basis. The answer, (..., E, E),
    must be symmetric too, and is taken to be 0 beyond the first `count` entries.
    """
    first = next(products := iter(products))
    by = _by_cells if count <= _CELLWISE_MAX_ENTRIES else _by_strips
    parts = (x[:count] for x in (entries.left, entries.right, entries.weight))
    total = by(itertools.chain([first], products), first[0], *parts)
    rest = len(entries.left) - count
    return torch.nn.functional.pad(total, (0, rest, 0, rest)) if rest else total


def _by_cells(
    pairs: MatrixPairs, like: Tensor, left: Tensor, right: Tensor, weight: Tensor
) -> Tensor:
    (i, j), lead, side = vech_indices(len(left), left.device), like.shape[:-2], like.shape[-1]
    columns = torch.stack([left, right])[:, j]
    cells = list(zip(columns + side * left[i], columns.flip(0) + side * right[i], strict=True))
    total = like.new_zeros(*lead, len(i))
    for a, b in pairs:
        for in_a, in_b in cells:
            total.addcmul_(pick(a.flatten(-2), in_a), pick(b.flatten(-2), in_b))
    return unvech(total.mul_(weight[i] * weight[j]), len(left))


def _by_strips(
    pairs: MatrixPairs, like: Tensor, left: Tensor, right: Tensor, weight: Tensor
) -> Tensor:
    """Whole rows are copied, in strips of columns that cover one triangle."""
    count, lead = len(left), like.shape[:-2]
    columns = [slice(start, start + _STRIP_WIDTH) for start in range(0, count, _STRIP_WIDTH)]
    strips = [like.new_zeros(*lead, count - own.start, len(left[own])) for own in columns]
    indices = [(left[own], right[own], left[own.start :], right[own.start :]) for own in columns]
    for a, b in pairs:
        for (own_left, own_right, *below), strip in zip(indices, strips, strict=True):
            u, v = pick(a, own_left), pick(b, own_right)
            for i, j in (below, below[::-1]):
                strip.addcmul_(u.index_select(-2, i), v.index_select(-2, j))
    total = like.new_empty(*lead, count, count)
    for own, strip in zip(columns, strips, strict=True):
        strip.mul_(weight[own]).mul_(weight[own.start :, None])
        total[..., own, own.start :], total[..., own.start :, own] = strip.mT, strip
    return total


def row_products(entries: Entries, images: Iterable[Tensor]) -> Tensor:
    """The sum of 2 X[uₖ] X[vₖ] over matrices X with a row for each column of the basis."""
    first, count = next(images := iter(images)), entries.in_covariance
    left, right = entries.left[:count], entries.right[:count]
    total = first.new_zeros(*first.shape[:-2], len(entries.left), first.shape[-1])
    for image in itertools.chain([first], images):
        total[..., :count, :].addcmul_(image.index_select(-2, left), image.index_select(-2, right))
    return total.mul_(2 * entries.weight.unsqueeze(-1))
