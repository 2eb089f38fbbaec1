"""Products with the Jacobian of the implied covariance matrix Σ, without building that Jacobian.

An entry is a cell of the model's matrices that varies, and there are E of them. The derivative of Σ
in entry k is wₖ(uₖvₖᵀ + vₖuₖᵀ), for a weight wₖ and two columns uₖ and vₖ of `Jacobian.basis`. So
products of such derivatives reduce to look-ups in small matrices that are indexed by the basis's
columns. A[uₖ, vₗ] means the cell of such a matrix at the numbers of those two columns.
"""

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
    """The (..., E, E) matrix with this sum over the pairs (A, B) in `products` as its cell (k, l):

        wₖwₗ ∑ (A[uₖ, uₗ] B[vₖ, vₗ] + A[uₖ, vₗ] B[vₖ, uₗ])

    A and B are symmetric. The result must be symmetric too, since only one triangle is computed.
    Its rows and columns beyond the first `count` entries are set to 0.
    """
    first = next(products := iter(products))
    method = _by_cells if count <= _CELLWISE_MAX_ENTRIES else _by_strips
    parts = (array[:count] for array in (entries.left, entries.right, entries.weight))
    total = method(itertools.chain([first], products), first[0], *parts)
    skipped = len(entries.left) - count
    return torch.nn.functional.pad(total, (0, skipped, 0, skipped)) if skipped else total


def _by_cells(
    pairs: MatrixPairs, like: Tensor, left: Tensor, right: Tensor, weight: Tensor
) -> Tensor:
    """`paired` for few entries: gather the lower triangle cell by cell.

    `like` is one of the matrices, which gives the shape, dtype and device.
    """
    i, j = vech_indices(len(left), left.device)
    batch_shape = like.shape[:-2]
    side = like.shape[-1]
    columns = torch.stack([left, right])[:, j]
    # For each of the formula's two terms, the positions to read in A and in B, both flattened.
    cells = list(zip(columns + side * left[i], columns.flip(0) + side * right[i], strict=True))
    total = like.new_zeros(*batch_shape, len(i))
    for a, b in pairs:
        for in_a, in_b in cells:
            total.addcmul_(pick(a.flatten(-2), in_a), pick(b.flatten(-2), in_b))
    return unvech(total.mul_(weight[i] * weight[j]), len(left))


def _by_strips(
    pairs: MatrixPairs, like: Tensor, left: Tensor, right: Tensor, weight: Tensor
) -> Tensor:
    """`paired` for many entries: gather whole rows, in strips that cover the lower triangle."""
    count = len(left)
    batch_shape = like.shape[:-2]
    spans = [slice(start, start + _STRIP_WIDTH) for start in range(0, count, _STRIP_WIDTH)]
    strips = [like.new_zeros(*batch_shape, count - span.start, len(left[span])) for span in spans]
    indices = [(left[span], right[span], left[span.start :], right[span.start :]) for span in spans]
    for a, b in pairs:
        for (strip_left, strip_right, *below), strip in zip(indices, strips, strict=True):
            a_columns, b_columns = pick(a, strip_left), pick(b, strip_right)
            for i, j in (below, below[::-1]):
                strip.addcmul_(a_columns.index_select(-2, i), b_columns.index_select(-2, j))
    total = like.new_empty(*batch_shape, count, count)
    for span, strip in zip(spans, strips, strict=True):
        strip.mul_(weight[span]).mul_(weight[span.start :, None])
        total[..., span, span.start :] = strip.mT
        total[..., span.start :, span] = strip
    return total


def row_products(entries: Entries, images: Iterable[Tensor]) -> Tensor:
    """The (..., E, n) matrix whose row k is 2wₖ ∑ X[uₖ] * X[vₖ], over the matrices X in `images`.

    Each X is (..., basis columns, n), and its two rows are multiplied element by element.
    """
    first = next(images := iter(images))
    count = entries.in_covariance
    left, right = entries.left[:count], entries.right[:count]
    total = first.new_zeros(*first.shape[:-2], len(entries.left), first.shape[-1])
    for image in itertools.chain([first], images):
        total[..., :count, :].addcmul_(image.index_select(-2, left), image.index_select(-2, right))
    return total.mul_(2 * entries.weight.unsqueeze(-1))
