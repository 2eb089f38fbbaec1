"""Large matrix products, faster than `@`. None of them is for autograd.

Some skip the blocks of a triangular factor or a symmetric answer, for which torch has no kernels.
"""

import torch
from torch import Tensor

_LARGE = 200  # Below this side, one plain product is faster.
_BLOCKS = 4  # More would skip more of the triangle, but each product would run less efficiently.

# From this many multiplications, oneDNN's speed outweighs the cost of calling it.
_ONEDNN_MIN_WORK, _ONEDNN_MIN_SIDE = 2**23, 64
_ONEDNN_LARGE = 768  # `_LARGE` for its faster products.
_onednn_linear = getattr(torch.ops.mkldnn, "_linear_pointwise", None)


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    if left.dtype != torch.float32 or left.numel() * right.shape[-1] < _ONEDNN_MIN_WORK:
        return False
    is_plain = left.is_cpu and left.ndim == right.ndim == 2
    available = _onednn_linear is not None and bool(torch.backends.mkldnn.enabled)
    return is_plain and available and min(*left.shape, *right.shape) >= _ONEDNN_MIN_SIDE


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. In float32, torch's own BLAS runs at half of oneDNN's speed on AMD CPUs."""
    if _onednn_linear is not None and _suits_onednn(left, right):
        # With gaps between its rows or columns, oneDNN would be hundreds of times slower.
        weight = right.mT if right.is_contiguous() else right.mT.contiguous()
        return _onednn_linear.default(left, weight, None, "none", [], "")
    return left @ right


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
    if side < _ONEDNN_LARGE and _suits_onednn(left, right):
        return product(left, right)
    whole = left.new_empty(*left.shape[:-1], side)
    for a, b in _cuts(left):
        strip = product(left[..., a:b, :], right[..., :b])
        whole[..., :b, a:b], whole[..., a:b, :b] = strip.mT, strip
    return whole


def gram(rows: Tensor) -> Tensor:
    return symmetric_product(rows, rows.mT)


def lower_inverse(lower: Tensor) -> Tensor:
    """Half by half, which skips the zeros that a solve with the identity would work through."""
    if (side := lower.shape[-1]) < _LARGE // 2:
        identity = torch.eye(side, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False)
    whole, cut = torch.zeros_like(lower), side // 2
    whole[..., :cut, :cut] = first = lower_inverse(lower[..., :cut, :cut])
    whole[..., cut:, cut:] = second = lower_inverse(lower[..., cut:, cut:])
    whole[..., cut:, :cut] = lower_times(second, lower[..., cut:, :cut] @ first).neg_()
    return whole


def lower_gram(lower: Tensor) -> Tensor:
    """LᵀL."""
    if lower.shape[-1] < _LARGE:
        return lower.mT @ lower
    whole = torch.empty_like(lower)
    for a, b in _cuts(lower):
        strip = lower[..., a:, a:b].mT @ lower[..., a:, :b]
        whole[..., :b, a:b], whole[..., a:b, :b] = strip.mT, strip
    return whole
