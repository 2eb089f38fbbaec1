"""Square roots C of a model's covariance, Σ = CCᵀ, with the two products that d² needs.

The Bures-Wasserstein distance d²(S, Σ) follows from the eigenvalues of CᵀSC, and its gradients from
CQ and C⁻ᵀQ, where Q is the eigenvectors. Nothing here is meant for autograd.

For a factor model Σ = FFᵀ + diag(ψ), with p variables and r factors, there is a root that
multiplies a (p, p) matrix in O(p²r). Let D = diag(ψ)^½, and let A be D⁻¹F rotated to have
orthogonal columns, of squared lengths a. Then

    C = D(I + A diag(k) Aᵀ)        k = 1 / (1 + √(1 + a))
"""

import copy
from typing import Self

import torch
from torch import Tensor


class FactorRoot:
    """The root C of FFᵀ + diag(ψ), for F = `common`, (..., p, r), and ψ = `diagonal` > 0, (..., p).

    Attributes:
        deviations: The diagonal of D, (..., p).
        rotation: The orthogonal matrix that turns D⁻¹F into A, (..., r, r).
        columns: A, (..., p, r).
        roots: √(1 + a), (..., 1, r).
        shrunk: A diag(k), (..., p, r).
    """

    def __init__(self, common: Tensor, diagonal: Tensor) -> None:
        self.deviations = diagonal.sqrt()
        whitened = common / self.deviations.unsqueeze(-1)
        squared_lengths, self.rotation = torch.linalg.eigh(whitened.mT @ whitened)
        self.columns = whitened @ self.rotation
        self.roots = (1 + squared_lengths).sqrt().unsqueeze(-2)
        self.shrunk = self.columns / (1 + self.roots)

    def float(self) -> Self:
        """A copy in float32."""
        converted = copy.copy(self)
        vars(converted).update({name: tensor.float() for name, tensor in vars(self).items()})
        return converted

    def congruence(self, symmetric: Tensor) -> Tensor:
        """CᵀSC, for a symmetric S of shape (p, p) or (G, p, p)."""
        scaled = (symmetric * self.deviations.unsqueeze(-2)).mul_(self.deviations.unsqueeze(-1))
        image = scaled @ self.columns
        image += self.shrunk @ (self.columns.mT @ image) / 2
        # The result is DSD + image shrunkᵀ + shrunk imageᵀ, with both terms added in one product.
        left, right = torch.cat([image, self.shrunk], -1), torch.cat([self.shrunk, image], -1)
        return (scaled.addmm_ if scaled.ndim == 2 else scaled.baddbmm_)(left, right.mT)

    def bases(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """CQ and C⁻ᵀQ, for Q = `vectors`, (..., p, p)."""
        projections = self.columns.mT @ vectors
        deviations = self.deviations.unsqueeze(-1)
        inverse = (self.shrunk / -self.roots @ projections).add_(vectors).div_(deviations)
        return (self.shrunk @ projections).add_(vectors).mul_(deviations), inverse


class CholeskyRoot:
    """The Cholesky factor as the root C of any Σ, (G, p, p), with the methods of `FactorRoot`.

    The results are NaN for each of the G matrices that is not positive definite.
    """

    def __init__(self, cov: Tensor) -> None:
        lower, failed = torch.linalg.cholesky_ex(cov)
        self.lower = lower.masked_fill_(failed[:, None, None] > 0, torch.nan)

    def float(self) -> Self:
        converted = copy.copy(self)
        converted.lower = self.lower.float()
        return converted

    def congruence(self, symmetric: Tensor) -> Tensor:
        return self.lower.mT @ symmetric @ self.lower

    def bases(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.solve_triangular(self.lower.mT, vectors, upper=True)
        return self.lower @ vectors, inverse
