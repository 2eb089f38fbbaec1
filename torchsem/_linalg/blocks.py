"""Large matrices that are block diagonal, as groups without ties give, worked block by block."""

from collections.abc import Callable

import torch
from torch import Tensor

_SMALLEST = 400  # Below this size, the search costs more than it can save.


def block_size(*matrices: Tensor) -> int | None:
    """The side of the equal diagonal blocks outside which they are all 0, if there are several."""
    size = matrices[0].shape[-1]
    if size < _SMALLEST or any(x.requires_grad for x in matrices):
        return None
    first = matrices[0].reshape(-1, size, size)[0]
    reach = 1 + max(first[0].nonzero().flatten().tolist(), default=0)
    sides = (k for k in range(reach, size // 2 + 1) if size % k == 0 and not first[k:, :k].any())
    counts: list[Tensor] = []
    for side in sides:
        counts = counts or [x.count_nonzero() for x in matrices]
        if [_blocks(x, side).count_nonzero() for x in matrices] == counts:
            return side
    return None


def _blocks(matrix: Tensor, side: int) -> Tensor:
    """A view, (..., count, side, side)."""
    tiles = matrix.unflatten(-1, (-1, side)).unflatten(-3, (-1, side))
    return tiles.diagonal(0, -4, -2).movedim(-1, -3)


def by_blocks(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """A function of square matrices, such as a product or an inverse, that keeps their blocks.

    As with the whole matrices, a NaN in any block spoils all.
    """
    if (side := block_size(*matrices)) is None:
        return function(*matrices)
    found = function(*(_blocks(x, side) for x in matrices))
    whole = found.new_zeros(*found.shape[:-3], *matrices[0].shape[-2:])
    _blocks(whole, side).copy_(found)
    if (is_spoiled := found.isnan().flatten(-3).any(-1)).any():
        whole[is_spoiled] = torch.nan
    return whole


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.cholesky_ex`."""
    if (side := block_size(matrix)) is None:
        return torch.linalg.cholesky_ex(matrix)
    roots, failed = torch.linalg.cholesky_ex(_blocks(matrix, side))
    whole = matrix.new_zeros(matrix.shape).mT  # The solvers want it column by column.
    _blocks(whole, side).copy_(roots)
    return whole, failed.amax(-1)
