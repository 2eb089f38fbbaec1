"""One set of functions for square matrices, whether they are dense tensors or stored by blocks.

Each argument is a batch of B matrices of side q: a (B, q, q) tensor, a `BlockLowRank` or an
`Arrowhead`. Callers use these functions so that they need not know which. A function whose name
ends in `_` changes its first argument in place.
"""

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.structured.arrowhead import Arrowhead, ArrowheadCholesky
from torchsem._linalg.structured.block_low_rank import BlockLowRank

Square = Tensor | BlockLowRank
Factorable = Tensor | Arrowhead  # The kinds of `Square` that have a Cholesky factorisation.


class Identity:
    """A stand-in for the Cholesky factor of the identity, whose solves return a copy.

    It serves a diagonal matrix that has been scaled to a unit diagonal.
    """

    def forward(self, columns: Tensor) -> Tensor:
        return columns.clone()

    backward = solve = forward


Factor = Cholesky | ArrowheadCholesky


def cholesky(matrix: Factorable) -> Factor:
    return matrix.cholesky() if isinstance(matrix, Arrowhead) else Cholesky.of(matrix)


def dense(matrix: Square) -> Tensor:
    """The matrix as a (B, q, q) tensor."""
    return matrix if isinstance(matrix, Tensor) else matrix.dense()


def diagonal_of(matrix: Square) -> Tensor:
    return diagonal(matrix) if isinstance(matrix, Tensor) else matrix.diagonal()


def times(matrix: Square, vector: Tensor) -> Tensor:
    """The product of each matrix with its vector, (B, q)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def scaled(matrix: Square, scale: Tensor) -> Square:
    """The matrix with both its rows and its columns multiplied by `scale`, (B, q)."""
    return matrix * outer(scale) if isinstance(matrix, Tensor) else matrix.scaled(scale)


def scale_(matrix: Factorable, scale: Tensor) -> Factorable:
    """Multiply both the rows and the columns by `scale`, (B, q), in place."""
    if isinstance(matrix, Arrowhead):
        return matrix.scale_(scale)
    return matrix.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))


def add_(matrix: Factorable, other: Factorable) -> Factorable:
    return matrix.add_(other)  # type: ignore[arg-type]  # One model's matrices are of one kind.


def add_to_diagonal_(matrix: Factorable, vector: Tensor) -> Factorable:
    if isinstance(matrix, Arrowhead):
        return matrix.add_to_diagonal_(vector)
    diagonal(matrix).add_(vector)
    return matrix


def added(a: Square, b: Square) -> Square:
    """a + b, which is dense unless both are stored by blocks."""
    if isinstance(a, BlockLowRank) and isinstance(b, BlockLowRank):
        return a + b
    return dense(a) + dense(b)


def sandwich(bread: Square, meat: Square) -> Square:
    """The product `bread @ meat @ bread` of symmetric matrices, as in a sandwich covariance."""
    if isinstance(bread, Tensor) and isinstance(meat, Tensor):
        return bread @ meat @ bread
    return bread @ meat @ bread


def trace_of_product(a: Square, b: Square) -> Tensor:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return (a * b.mT).sum((-2, -1))
    return diagonal_of(a @ b).sum(-1)


def minus_symmetrised(matrix: Square, left: Tensor, right: Tensor) -> Square:
    """The matrix minus (LRᵀ + RLᵀ), for L = `left` and R = `right`, each (B, q, k)."""
    if isinstance(matrix, BlockLowRank):
        return matrix.plus_product(-torch.cat([left, right], -1), torch.cat([right, left], -1))
    half = left @ right.mT
    return matrix - half - half.mT


def last_rows(matrix: Factorable, count: int) -> Tensor:
    """The last `count` rows as a tensor, (B, count, q).

    In an `Arrowhead`, they must be rows of shared coordinates.
    """
    rows = matrix if isinstance(matrix, Tensor) else matrix.shared_rows()
    return rows[:, rows.shape[1] - count :]


def nan_where(members: Tensor, matrix: Square) -> Square:
    """The matrix, made NaN in the batch elements that the mask `members`, (B,), marks."""
    if not members.any():
        return matrix
    like = diagonal_of(matrix)[:, :1, None]
    return matrix * torch.ones_like(like).masked_fill(members[:, None, None], torch.nan)
