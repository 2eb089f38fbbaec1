"""The best score matrix Z for X ≈ ZΞᵀ: an orthogonal Procrustes problem (Schönemann 1966).

X, (n, p), is the centred data, with covariance S = XᵀX / n. Ξ, (p, k), is the model's block matrix,
with ΞΞᵀ = Σ and a column for each factor and each variable. Z, (n, k), holds uncorrelated scores
with mean 0 and variance 1. Nothing here uses the Bures-Wasserstein code.
"""

import torch
from torch import Tensor

from torchsem._linalg.matrices import EPS
from torchsem.errors import DataError


def check_rows(n: int, columns: int) -> None:
    """Raise `DataError` unless n rows are enough for so many centred, orthogonal columns."""
    if n <= columns:
        raise DataError(
            f"The score matrix has {columns} centred, orthogonal columns (one for each variable "
            f"and factor), so it needs at least {columns + 1} rows; the data have {n}."
        )


def optimal_scores(centred: Tensor, block: Tensor, generator: torch.Generator) -> Tensor:
    """The centred Z with ZᵀZ = nI that minimises ‖X − ZΞᵀ‖², for X = `centred` and Ξ = `block`.

    With the SVD XΞ = U diag(s) Vᵀ, the solution is √n UVᵀ. XΞ has rank p at most, so the data leave
    the other columns of U undetermined. Those are drawn at random with `generator`, orthogonal to
    the rest and to the constant vector.
    """
    n = len(centred)
    columns = block.shape[1]
    check_rows(n, columns)
    u, s, vh = torch.linalg.svd(centred @ block, full_matrices=False)
    rank = int((s > columns * EPS * s[0]).sum())
    noise = torch.randn(n, columns, dtype=u.dtype, device=generator.device, generator=generator)
    random_columns = noise.to(u.device) @ vh[rank:].mT
    q, r = torch.linalg.qr(torch.cat([u.new_ones(n, 1), u[:, :rank], random_columns], 1))
    # Orthogonalise the random columns by their nearest orthogonal matrix. Unlike the Q of the QR
    # factorisation, that does not depend on which basis of the null space the SVD put in `vh`.
    left, _, right = torch.linalg.svd(r[rank + 1 :, rank + 1 :])
    rotation = torch.block_diag(torch.diag(r.diagonal()[1 : rank + 1].sign()), left @ right)
    return n**0.5 * q[:, 1:] @ (rotation @ vh)


def cross_covariance(root: Tensor, block: Tensor) -> Tensor:
    """XᵀZ / n, (p, k), for the Z of `optimal_scores`, from any `root` R with RRᵀ = S.

    The rows are not needed, so the cost does not depend on n.
    """
    u, _, vh = torch.linalg.svd(root.mT @ block, full_matrices=False)
    return root @ u @ vh
