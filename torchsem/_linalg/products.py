"""Large matrix products, faster than `@`.

They skip the blocks of a triangular factor or a symmetric answer, for which torch has no kernels.
"""

import torch
from torch import Tensor

_LARGE = 200  # Below this side, one plain product is faster.
_BLOCKS = 4  # More would skip more of the triangle, but each product would run less efficiently.


def _cuts(matrix: Tensor) -> list[tuple[int, int]]:
    side = matrix.shape[-2]
    return [(k * side // _BLOCKS, (k + 1) * side // _BLOCKS) for k in range(_BLOCKS)]


def congruence(lower: Tensor, symmetric: Tensor) -> Tensor:
    """LᵀML. Only its lower triangle is sure to be filled, which is all that `eigh` reads."""
    if lower.shape[-1] < _LARGE:
        return lower.mT @ symmetric @ lower
    half, whole = torch.empty_like(symmetric), torch.zeros_like(symmetric)
    for a, b in _cuts(lower):
        half[..., a:, a:b] = symmetric[..., a:, a:] @ lower[..., a:, a:b]
        whole[..., a:b, :b] = lower[..., a:, a:b].mT @ half[..., a:, :b]
    return whole


def lower_times(lower: Tensor, matrix: Tensor) -> Tensor:
    if lower.shape[-1] < _LARGE:
        return lower @ matrix
    return torch.cat([lower[..., a:b, :b] @ matrix[..., :b, :] for a, b in _cuts(lower)], -2)


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` where that is known to be symmetric, outside autograd."""
    side = left.shape[-2]
    if side < _LARGE:
        return left @ right
    whole = left.new_empty(*left.shape[:-1], side)
    for a, b in _cuts(left):
        strip = left[..., a:b, :] @ right[..., :b]
        whole[..., :b, a:b], whole[..., a:b, :b] = strip.mT, strip
    return whole


def gram(rows: Tensor) -> Tensor:
    return symmetric_product(rows, rows.mT)
