"""A square root C of Σ = FFᵀ + diag(ψ), with Σ = CCᵀ, that multiplies in O(p²r). Not for autograd.

With D = diag(ψ)^(1/2), and A = D⁻¹F turned to have orthogonal columns of squared length a,

    C = D(I + A diag(k) Aᵀ)        k = 1 / (1 + √(1 + a))
"""

import copy
from typing import Self

import torch
from torch import Tensor


class FactorRoot:
    """Of F, (..., p, r), and ψ > 0, (..., p).

    Attributes:
        deviations: The diagonal of D.
        columns, turn: A, and the rotation that gave it its orthogonal columns.
        roots: √(1 + a), (..., 1, r).
        shrunk: A diag(k).
    """

    def __init__(self, common: Tensor, diagonal: Tensor) -> None:
        self.deviations = diagonal.sqrt()
        whitened = common / self.deviations.unsqueeze(-1)
        lengths, self.turn = torch.linalg.eigh(whitened.mT @ whitened)
        self.columns, self.roots = whitened @ self.turn, (1 + lengths).sqrt().unsqueeze(-2)
        self.shrunk = self.columns / (1 + self.roots)

    def float(self) -> Self:
        """A copy in float32."""
        found = copy.copy(self)
        vars(found).update({name: x.float() for name, x in vars(self).items()})
        return found

    def congruence(self, symmetric: Tensor) -> Tensor:
        """CᵀSC."""
        scaled = (symmetric * self.deviations.unsqueeze(-2)).mul_(self.deviations.unsqueeze(-1))
        image = scaled @ self.columns
        image += self.shrunk @ (self.columns.mT @ image) / 2
        left, right = torch.cat([image, self.shrunk], -1), torch.cat([self.shrunk, image], -1)
        return (scaled.addmm_ if scaled.ndim == 2 else scaled.baddbmm_)(left, right.mT)

    def bases(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """CQ and C⁻ᵀQ."""
        along, deviations = self.columns.mT @ vectors, self.deviations.unsqueeze(-1)
        inverse = (self.shrunk / -self.roots @ along).add_(vectors).div_(deviations)
        return (self.shrunk @ along).add_(vectors).mul_(deviations), inverse


class CholeskyRoot:
    """The same two products for any positive definite Σ, (G, p, p). They are NaN for another."""

    def __init__(self, cov: Tensor) -> None:
        lower, failed = torch.linalg.cholesky_ex(cov)
        self.lower = lower.masked_fill_(failed[:, None, None] > 0, torch.nan)

    def float(self) -> Self:
        found = copy.copy(self)
        found.lower = self.lower.float()
        return found

    def congruence(self, symmetric: Tensor) -> Tensor:
        return self.lower.mT @ symmetric @ self.lower

    def bases(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.solve_triangular(self.lower.mT, vectors, upper=True)
        return self.lower @ vectors, inverse
