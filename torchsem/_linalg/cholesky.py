"""The Cholesky factors of a batch of matrices, and the inverses and determinants they give.

M is a symmetric matrix of side q, and L is lower triangular with LLᵀ = M. Nothing here raises when
an M is not positive definite: that batch element is flagged or NaN, and the others are unaffected.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchsem._linalg.matrices import diagonal, eye_like, outer


class Cholesky(NamedTuple):
    """The factorisation LLᵀ = M of each matrix in a batch."""

    root: Tensor  # L, (..., q, q). It is meaningless where `failed`.
    failed: Tensor  # (...): True where M is not positive definite

    @staticmethod
    def of(matrix: Tensor) -> "Cholesky":
        root, failed = torch.linalg.cholesky_ex(matrix)
        return Cholesky(root, failed != 0)

    @property
    def logdet(self) -> Tensor:
        """log det M, or NaN where the factorisation failed."""
        return diagonal(self.root).log().sum(-1).mul(2).masked_fill(self.failed, torch.nan)

    def select(self, members: Tensor) -> "Cholesky":
        """The factorisations of the batch elements that `members` indexes."""
        return Cholesky(self.root.mT[members].mT, self.failed[members])

    def replaced(self, members: Tensor, other: "Cholesky") -> "Cholesky":
        """A copy in which the batch elements that `members` indexes are replaced by `other`."""
        return Cholesky(
            *(old.index_put((members,), new) for old, new in zip(self, other, strict=True))
        )

    def forward(self, columns: Tensor) -> Tensor:
        """Forward substitution: L⁻¹ times `columns`, (B, q, k)."""
        return solve_triangular(self.root, columns, upper=False)

    def backward(self, columns: Tensor) -> Tensor:
        """Back substitution: L⁻ᵀ times `columns`, (B, q, k)."""
        return solve_triangular(self.root.mT, columns, upper=True)

    def solve(self, columns: Tensor) -> Tensor:
        """M⁻¹ times `columns`, (B, q, k)."""
        return self.backward(self.forward(columns))

    def inverse(self) -> Tensor:
        """M⁻¹, or NaN where the factorisation failed.

        Differentiate the result in reverse mode only: torch 2.13's forward derivative of
        `cholesky_inverse` is wrong.
        """
        # A failed factor may have a pivot of 0, at which torch would raise.
        root = self.root.masked_fill(self.failed[..., None, None], torch.nan)
        return torch.cholesky_inverse(root)


def inverse_and_logdet(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """M⁻¹ and log det M, both NaN where M is not positive definite."""
    factor = Cholesky.of(matrix)
    return factor.inverse(), factor.logdet


def inverse_on(matrix: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and log determinant of the submatrix that the mask `seen`, (..., q), selects.

    The inverse has the full size, with zeros in the other rows and columns.
    """
    pairs = outer(seen)
    inverse, logdet = inverse_and_logdet(torch.where(pairs, matrix, eye_like(matrix)))
    return inverse * pairs, logdet


def whitener(matrix: Tensor) -> Tensor:
    """P = L⁻ᵀ, for which PᵀMP = I and PPᵀ = M⁻¹. It is NaN unless M is positive definite."""
    factor = Cholesky.of(matrix)
    basis = factor.forward(eye_like(matrix)).mT
    return basis.masked_fill(factor.failed[..., None, None], torch.nan)
