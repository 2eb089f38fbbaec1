"""d²(S, Σ) to second order in E = S − Σ, by products alone.

If Σ has eigenvalues c and eigenvectors U, that is ‖E‖² = Σᵢⱼ (UᵀEU)ᵢⱼ² / 2(cᵢ + cⱼ). For a few
shifts t, let A be the inverse of the matrix 2 / (tₖ + tₗ). Then

    1 / 2(a + b) ≈ Σₖₗ Aₖₗ / (a + tₖ)(b + tₗ)

with equality if a or b is a shift. So ‖E‖² ≈ Σₖₗ Aₖₗ tr(RₖERₗE), where
Rₖ = (Σ + tₖI)⁻¹. For Σ = FFᵀ + diag(ψ), Woodbury's identity gives Rₖ = diag(dₖ) − CₖᵀCₖ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like

# Three shifts, evenly spread in the logarithm of Σ's spectrum but for a margin at each end. If
# that spans a factor of 100, each weight is within 4%; if 1,000, within 15%. A communality above
# 95% makes the weights of the smallest eigenvalues too low.
_SHIFTS, _MARGIN = 3, 0.1
# The span is taken as at least this, or A would be nearly singular, and at most that, or float32
# would lose the weights.
_LEAST_SPAN, _MOST_SPAN = 16.0, 1e4
_LEAST_SHARE = 0.05  # Of the least variance. It stands in for a uniqueness near 0.


class Product(NamedTuple):
    """The symmetric matrix leftᵀ right + diag(diagonal), which is never formed."""

    left: Tensor
    right: Tensor
    diagonal: Tensor


def _shifts(root: Tensor, unique: Tensor) -> Tensor:
    """From bounds on the extreme eigenvalues."""
    variances = root.square().sum(-1) + unique
    largest = torch.linalg.matrix_norm(root.mT @ root) + unique.amax(-1)
    least = torch.maximum(unique, _LEAST_SHARE * variances).amin(-1).maximum(largest / _MOST_SPAN)
    span = (largest / least).clamp(min=_LEAST_SPAN)
    powers = torch.linspace(_MARGIN, 1 - _MARGIN, _SHIFTS, dtype=root.dtype, device=root.device)
    return least.unsqueeze(-1) * span.unsqueeze(-1) ** powers


class QuadraticDistance:
    """The norm at Σ = root rootᵀ + diag(unique), which counts as a constant.

    Leading dimensions of the arguments broadcast against those of Σ.
    """

    def __init__(self, root: Tensor, unique: Tensor) -> None:
        root, unique, self.rank = root.detach(), unique.detach().clamp(min=0), root.shape[-1]
        shifts = _shifts(root, unique).unsqueeze(-1)
        self.mixing = torch.linalg.inv_ex(2 / (shifts + shifts.mT))[0]  # A
        self.diagonals = (unique.unsqueeze(-2) + shifts).reciprocal()  # the dₖ as rows
        scaled = root.mT.unsqueeze(-3) * self.diagonals.unsqueeze(-2)
        core = scaled @ root.unsqueeze(-3)
        lower = torch.linalg.cholesky_ex(core + eye_like(core))[0]
        # The Cₖ, one below the other.
        self.corrections = torch.linalg.solve_triangular(lower, scaled, upper=False).flatten(-3, -2)
        self.mixed_diagonals = self.mixing @ self.diagonals

    def by_shift(self, values: Tensor) -> Tensor:
        """Sums along the last dimension, over each Cₖ's rows."""
        return values.unflatten(-1, (_SHIFTS, self.rank)).sum(-1)

    def _low_rank_terms(self, image: Tensor) -> Tensor:
        """What the Cₖ add to ‖E‖², from the image ECᵀ."""
        among = self.by_shift(self.by_shift((self.corrections @ image).square()).mT)
        crossed = self.by_shift(image.square()) * self.mixed_diagonals.mT
        return (self.mixing * among).sum((-2, -1)) - 2 * crossed.sum((-2, -1))

    def of_dense(self, matrix: Tensor) -> Tensor:
        """‖E‖²."""
        in_diagonals = (self.diagonals @ matrix.square() * self.mixed_diagonals).sum((-2, -1))
        return in_diagonals + self._low_rank_terms(matrix @ self.corrections.mT)

    def of_product(self, matrix: Product) -> Tensor:
        """‖E‖²."""
        left, right, own = matrix
        scaled = (left.unsqueeze(-3) * self.diagonals.unsqueeze(-2)).flatten(-3, -2)
        grams = (scaled @ right.mT).unflatten(-2, (_SHIFTS, -1))
        in_product = (grams.flatten(-2) @ grams.mT.flatten(-2).mT * self.mixing).sum((-2, -1))
        weights = (self.diagonals * self.mixed_diagonals).sum(-2)
        in_diagonal = (weights * own * (own + 2 * (left * right).sum(-2))).sum(-1)
        corrections = self.corrections.mT
        image = left.mT @ (right @ corrections) + own.unsqueeze(-1) * corrections
        return in_product + in_diagonal + self._low_rank_terms(image)

    def row_lengths(self, rows: Tensor) -> Tensor:
        """xᵀRₖx for each row x and each shift."""
        projected = rows @ self.corrections.mT
        return rows.square() @ self.diagonals.mT - self.by_shift(projected.square())
