"""The best score matrix Z for X ≈ ZΞᵀ. Nothing here uses the Bures-Wasserstein code."""

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS
from torchsem.errors import DataError


def check_rows(n: int, columns: int) -> None:
    if n <= columns:
        raise DataError(
            f"The score matrix has {columns} centred, orthogonal columns (one for each variable "
            f"and factor), so it needs at least {columns + 1} rows; the data have {n}."
        )


def optimal_scores(centred: Tensor, block: Tensor, generator: torch.Generator) -> Tensor:
    """The centred Z with ZᵀZ = nI that minimises ‖X − ZΞᵀ‖².

    With XΞ = U diag(s) Vᵀ it is √n UVᵀ. XΞ has rank p at most, so the data leave the other
    columns of U open; they are drawn at random, orthogonal to the rest and to the constant.
    """
    n, columns = len(centred), block.shape[1]
    check_rows(n, columns)
    u, s, vh = torch.linalg.svd(centred @ block, full_matrices=False)
    rank = int((s > columns * EPS * s[0]).sum())
    noise = torch.randn(n, columns, dtype=u.dtype, device=generator.device, generator=generator)
    free = noise.to(u.device) @ vh[rank:].mT
    q, r = torch.linalg.qr(torch.cat([u.new_ones(n, 1), u[:, :rank], free], 1))
    # The nearest orthogonal matrix, unlike Q alone, does not depend on the basis in `vh`.
    left, _, right = torch.linalg.svd(r[rank + 1 :, rank + 1 :])
    turn = torch.block_diag(torch.diag(r.diagonal()[1 : rank + 1].sign()), left @ right)
    return n**0.5 * q[:, 1:] @ (turn @ vh)


def cross_covariance(root: Tensor, block: Tensor) -> Tensor:
    """XᵀZ / n for that Z, from any R with RRᵀ = S. Its cost does not depend on n."""
    u, _, vh = torch.linalg.svd(root.mT @ block, full_matrices=False)
    return root @ u @ vh
