"""The Cholesky factor of a batch of matrices, and the inverse and determinant that it gives."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchsem._linalg.matrices import diagonal, eye_like, outer


class Cholesky(NamedTuple):
    """L with LLᵀ = M. It means nothing where `failed` says that M is not positive definite."""

    root: Tensor
    failed: Tensor

    @staticmethod
    def of(matrix: Tensor) -> "Cholesky":
        root, failed = torch.linalg.cholesky_ex(matrix)
        return Cholesky(root, failed != 0)

    @property
    def logdet(self) -> Tensor:
        """Of M; NaN where it failed."""
        return diagonal(self.root).log().sum(-1).mul(2).masked_fill(self.failed, torch.nan)

    def select(self, members: Tensor) -> "Cholesky":
        return Cholesky(self.root.mT[members].mT, self.failed[members])

    def replaced(self, members: Tensor, other: "Cholesky") -> "Cholesky":
        return Cholesky(*(a.index_put((members,), b) for a, b in zip(self, other, strict=True)))

    def forward(self, columns: Tensor) -> Tensor:
        """L⁻¹ times (B, q, k)."""
        return solve_triangular(self.root, columns, upper=False)

    def backward(self, columns: Tensor) -> Tensor:
        """L⁻ᵀ times (B, q, k)."""
        return solve_triangular(self.root.mT, columns, upper=True)

    def solve(self, columns: Tensor) -> Tensor:
        return self.backward(self.forward(columns))

    def inverse(self) -> Tensor:
        """M⁻¹; NaN where it failed, since torch would raise at a pivot of 0.

        Differentiate it in reverse mode only: torch 2.13's forward derivative of it is wrong.
        """
        root = self.root.masked_fill(self.failed[..., None, None], torch.nan)
        return torch.cholesky_inverse(root)


def inverse_and_logdet(matrix: Tensor) -> tuple[Tensor, Tensor]:
    factor = Cholesky.of(matrix)
    return factor.inverse(), factor.logdet


def inverse_on(matrix: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The same for the block of the variables that are `seen`. The inverse is padded with zeros."""
    pairs = outer(seen)
    inverse, logdet = inverse_and_logdet(torch.where(pairs, matrix, eye_like(matrix)))
    return inverse * pairs, logdet


def whitener(matrix: Tensor) -> Tensor:
    """P with PᵀMP = I, so that PPᵀ = M⁻¹; NaN unless M is positive definite."""
    factor = Cholesky.of(matrix)
    basis = factor.forward(eye_like(matrix)).mT
    return basis.masked_fill(factor.failed[..., None, None], torch.nan)
