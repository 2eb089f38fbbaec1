"""The Bures-Wasserstein distance d²(S, Σ) to second order in E = S − Σ, without `eigh`.

The debiased training loss uses this approximation, because a quadratic in S can be estimated
without bias. If Σ has eigenvalues c and eigenvectors U, the approximation is the squared norm

    ‖E‖² = Σᵢⱼ (UᵀEU)ᵢⱼ² / 2(cᵢ + cⱼ)

To avoid the eigendecomposition, take a few shifts tₖ > 0, and let A be the inverse of the matrix
with entries 2 / (tₖ + tₗ). Then, for two eigenvalues a and b,

    1 / 2(a + b) ≈ Σₖₗ Aₖₗ / (a + tₖ)(b + tₗ)

with equality if a or b is a shift. So ‖E‖² ≈ Σₖₗ Aₖₗ tr(RₖERₗE), where Rₖ = (Σ + tₖI)⁻¹. For a
factor model Σ = FFᵀ + diag(ψ), with F of shape (p, r), Woodbury's identity gives
Rₖ = diag(dₖ) − CₖᵀCₖ, where dₖ = 1 / (ψ + tₖ) and Cₖ is (r, p).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like

# Three shifts, evenly spread in the logarithm of Σ's spectrum but for a margin at each end. If
# that spans a factor of 100, each weight is within 4%; if 1,000, within 15%. A communality above
# 95% makes the weights of the smallest eigenvalues too low.
_SHIFTS = 3
_MARGIN = 0.1
# Limits on the span, which is the ratio of Σ's largest eigenvalue to its smallest.
_LEAST_SPAN = 16.0  # With less, A would be nearly singular.
_MOST_SPAN = 1e4  # With more, float32 would lose the weights.
# In bounding the smallest eigenvalue, a ψ near 0 counts as this share of its variable's variance.
_LEAST_SHARE = 0.05


class Product(NamedTuple):
    """The symmetric matrix leftᵀ right + diag(diagonal), which is never formed."""

    left: Tensor  # (..., m, p), for any m
    right: Tensor  # (..., m, p)
    diagonal: Tensor  # (..., p)


def _shifts(root: Tensor, unique: Tensor) -> Tensor:
    """Choose the shifts t, (..., 3), between cheap bounds on the extreme eigenvalues of Σ."""
    variances = root.square().sum(-1) + unique
    largest = torch.linalg.matrix_norm(root.mT @ root) + unique.amax(-1)
    least = torch.maximum(unique, _LEAST_SHARE * variances).amin(-1).maximum(largest / _MOST_SPAN)
    span = (largest / least).clamp(min=_LEAST_SPAN)
    powers = torch.linspace(_MARGIN, 1 - _MARGIN, _SHIFTS, dtype=root.dtype, device=root.device)
    return least.unsqueeze(-1) * span.unsqueeze(-1) ** powers


class QuadraticDistance:
    """The squared norm ‖E‖² at Σ = FFᵀ + diag(ψ), for F = `root` and ψ = `unique`.

    Σ is detached, so gradients flow through E alone. Leading dimensions of the methods' arguments
    broadcast against those of Σ.

    Attributes:
        rank: r, the number of factors.
        mixing: A, (..., 3, 3).
        diagonals: The dₖ as rows, (..., 3, p).
        corrections: C, which is the Cₖ one below the other, (..., 3r, p).
        mixed_diagonals: A times `diagonals`.
    """

    def __init__(self, root: Tensor, unique: Tensor) -> None:
        root = root.detach()
        unique = unique.detach().clamp(min=0)
        self.rank = root.shape[-1]
        shifts = _shifts(root, unique).unsqueeze(-1)
        self.mixing = torch.linalg.inv_ex(2 / (shifts + shifts.mT))[0]
        self.diagonals = (unique.unsqueeze(-2) + shifts).reciprocal()
        scaled = root.mT.unsqueeze(-3) * self.diagonals.unsqueeze(-2)
        core = scaled @ root.unsqueeze(-3)
        lower = torch.linalg.cholesky_ex(core + eye_like(core))[0]
        self.corrections = torch.linalg.solve_triangular(lower, scaled, upper=False).flatten(-3, -2)
        self.mixed_diagonals = self.mixing @ self.diagonals

    def by_shift(self, values: Tensor) -> Tensor:
        """Sum values for the rows of C, (..., 3r), within each shift's Cₖ, giving (..., 3)."""
        return values.unflatten(-1, (_SHIFTS, self.rank)).sum(-1)

    def _low_rank_terms(self, image: Tensor) -> Tensor:
        """The terms of ‖E‖² that involve the Cₖ, from `image` = ECᵀ."""
        both_low_rank = self.by_shift(self.by_shift((self.corrections @ image).square()).mT)
        with_diagonals = self.by_shift(image.square()) * self.mixed_diagonals.mT
        return (self.mixing * both_low_rank).sum((-2, -1)) - 2 * with_diagonals.sum((-2, -1))

    def of_dense(self, matrix: Tensor) -> Tensor:
        """‖E‖² for a symmetric E, (..., p, p)."""
        in_diagonals = (self.diagonals @ matrix.square() * self.mixed_diagonals).sum((-2, -1))
        return in_diagonals + self._low_rank_terms(matrix @ self.corrections.mT)

    def of_product(self, matrix: Product) -> Tensor:
        """‖E‖² for an E given as a `Product`, without any (p, p) matrix."""
        left, right, diagonal = matrix
        scaled = (left.unsqueeze(-3) * self.diagonals.unsqueeze(-2)).flatten(-3, -2)
        grams = (scaled @ right.mT).unflatten(-2, (_SHIFTS, -1))
        in_product = (grams.flatten(-2) @ grams.mT.flatten(-2).mT * self.mixing).sum((-2, -1))
        weights = (self.diagonals * self.mixed_diagonals).sum(-2)
        in_diagonal = (weights * diagonal * (diagonal + 2 * (left * right).sum(-2))).sum(-1)
        corrections = self.corrections.mT
        image = left.mT @ (right @ corrections) + diagonal.unsqueeze(-1) * corrections
        return in_product + in_diagonal + self._low_rank_terms(image)

    def row_lengths(self, rows: Tensor) -> Tensor:
        """xᵀRₖx for each row x of `rows`, (..., n, p), and each shift, giving (..., n, 3)."""
        projected = rows @ self.corrections.mT
        return rows.square() @ self.diagonals.mT - self.by_shift(projected.square())
