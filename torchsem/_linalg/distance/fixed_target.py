"""`transport`'s factorisation from one matrix S to many others, with the root of S kept.

A solver needs a slope at every point, so where `transport` has s = 0 this has a very small s.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsem._linalg.distance.transport import Factorised, by_singular_values, from_eigenpairs
from torchsem._linalg.matrices import (
    EPS,
    diagonal,
    eigenvalues_exceed,
    finite_or_identity,
    gram,
    matvec,
    safe_eigh,
)
from torchsem._linalg.roots import graded_root, psd_root

# RᵀΣR squares the condition number. Above this ratio of its extreme eigenvalues, the gradient
# surely keeps nine digits. Below it the gradient's error is bounded, and singular values take
# over if the bound is above the tolerance. Real errors are under a thirtieth of that bound.
_EIGH_RATIO, _GRADIENT_TOLERANCE = 1e-7, 1e-7
_INDEFINITE = -1e-12  # An eigenvalue of a correlation matrix below this is more than rounding.


@dataclass(frozen=True)
class FixedTarget:
    root: Tensor  # R, (..., p, k)
    variances: Tensor  # the diagonal of S
    padding: Tensor | None  # for a singular S, 1 where a column of R is zero

    @staticmethod
    def of(cov: Tensor) -> "FixedTarget":
        variances = diagonal(cov)
        smallest, largest = variances.aminmax(dim=-1)
        if (largest > 100 * smallest).any():
            root = graded_root(cov, variances.argsort(descending=True))[0]
        else:
            root = psd_root(cov)[0]
        unused = ~root.any(-2)
        if not unused.any():
            return FixedTarget(root, variances, None)
        needed = ~unused.flatten(0, -2).all(0)
        return FixedTarget(root[..., needed], variances, unused[..., needed].to(cov.dtype))

    def __getitem__(self, members: Tensor) -> "FixedTarget":
        padding = None if self.padding is None else self.padding[members]
        return FixedTarget(self.root[members], self.variances[members], padding)

    def factorise(self, cov: Tensor) -> Factorised:
        """d², P and s, as in `transport`. d² is NaN where `cov` is indefinite."""
        product = self.root.mT @ cov @ self.root
        found, doubtful = self._by_eigenvalues(product, diagonal(cov))
        if self.padding is not None:  # RᵀΣR sees only part of Σ.
            doubtful |= ~eigenvalues_exceed(cov, _INDEFINITE)
        return self._mended(found, doubtful, cov) if doubtful.any() else found

    def factorise_factors(self, loadings: Tensor, roots: Tensor) -> Factorised:
        """`factorise` for Σ = FFᵀ + diag(κ²), from F and κ, with a third less work."""
        product = gram(torch.cat([self.root.mT @ loadings, self.root.mT * roots.unsqueeze(-2)], -1))
        found, doubtful = self._by_eigenvalues(product, loadings.square().sum(-1) + roots.square())
        if not doubtful.any():
            return found
        cov = gram(loadings) + torch.diag_embed(roots.square())
        if not doubtful.all():
            return self._mended(found, doubtful, cov)
        del found, product  # The singular values need the room.
        return self.carefully(cov)

    def _by_eigenvalues(self, product: Tensor, variances: Tensor) -> tuple[Factorised, Tensor]:
        """From RᵀΣR and Σ's diagonal. With the members whose answer is not accurate enough."""
        traces = (self.variances + variances).sum(-1)
        if self.padding is not None:
            filler = diagonal(product).mean(-1, keepdim=True) * self.padding
            diagonal(product).add_(filler)
            traces = traces + 2 * filler.sqrt().sum(-1)
        squares, vectors = safe_eigh(product)
        value, basis, roots = from_eigenpairs(self.root, squares, vectors, traces)
        doubtful = squares[..., 0].abs() < _EIGH_RATIO * squares[..., -1]
        if doubtful.any():  # Each eigenvalue may be off by a rounding error of the largest.
            errors = matvec(basis.square(), EPS * squares[..., -1:] / squares)
            doubtful &= ~(errors.amax(-1) < _GRADIENT_TOLERANCE)
        return (value, basis, roots), doubtful

    def _mended(self, found: Factorised, doubtful: Tensor, cov: Tensor) -> Factorised:
        careful = self[doubtful].carefully(cov[doubtful])
        for whole, part in zip(found, careful, strict=True):
            whole[doubtful] = part
        return found

    def carefully(self, cov: Tensor) -> Factorised:
        cov, finite = finite_or_identity(cov)
        other, negative = graded_root(cov, self.variances.argsort(descending=True))
        value, left, _, s = by_singular_values(self.root, other)
        value = value.masked_fill((negative < _INDEFINITE) | ~finite, torch.nan)
        if self.padding is not None:
            rank = s.shape[-1] - self.padding.sum(-1, keepdim=True)
            s = torch.where(torch.arange(s.shape[-1], device=s.device) < rank, s, s[..., :1])
        # Where Σ is singular and S is not, the slope is infinite; this leaves it very steep.
        s = torch.maximum(s, 1e-15 * self.variances.amin(-1, keepdim=True))
        return value, left * s.rsqrt().unsqueeze(-2), s
