"""The Bures-Wasserstein distance d²(S, Σ) from a fixed S to a changing Σ, as a fit needs it.

The root R of the sample covariance, with RRᵀ = S, is computed once. Each Σ then costs one `eigh` of
RᵀΣR, or an SVD where that would be inaccurate. The results are those of `transport` with A = S and
B = Σ: d², a basis P for which ∂d²/∂Σ = I − PPᵀ, and s, the square roots of the eigenvalues of RᵀΣR.

A solver needs a gradient at every point, so where `transport` has s = 0 because Σ is singular, this
file has a very small s.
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

# RᵀΣR squares the condition number. While its smallest eigenvalue over its largest is above this,
# the gradient surely keeps nine digits.
_EIGH_RATIO = 1e-7
# Below that ratio, a bound on the gradient's error is computed, and an SVD takes over if the bound
# is above this. Real errors are under a thirtieth of the bound.
_GRADIENT_TOLERANCE = 1e-7
_INDEFINITE = -1e-12  # An eigenvalue of a correlation matrix below this is more than rounding.


@dataclass(frozen=True)
class FixedTarget:
    """A batch of sample covariances S, prepared by `of` for many distances to them."""

    root: Tensor  # R, (..., p, k), without the columns that are zero in the whole batch
    variances: Tensor  # the diagonal of S, (..., p)
    padding: Tensor | None  # (..., k): 1 where a column of R is zero. None if no S is singular.

    @staticmethod
    def of(cov: Tensor) -> "FixedTarget":
        variances = diagonal(cov)
        smallest, largest = variances.aminmax(dim=-1)
        if (largest > 100 * smallest).any():  # Keep the small variables accurate beside the large.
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
        """Compute d², P and s for Σ = `cov`, (..., p, p). d² is NaN where Σ is indefinite."""
        product = self.root.mT @ cov @ self.root
        result, doubtful = self._by_eigenvalues(product, diagonal(cov))
        if self.padding is not None:  # With a singular S, RᵀΣR can miss that Σ is indefinite.
            doubtful |= ~eigenvalues_exceed(cov, _INDEFINITE)
        return self._with_doubtful_redone(result, doubtful, cov) if doubtful.any() else result

    def factorise_factors(self, loadings: Tensor, roots: Tensor) -> Factorised:
        """`factorise` for Σ = FFᵀ + diag(κ²), with a third less work.

        F is `loadings`, (..., p, r), and κ is `roots`, (..., p).
        """
        product = gram(torch.cat([self.root.mT @ loadings, self.root.mT * roots.unsqueeze(-2)], -1))
        result, doubtful = self._by_eigenvalues(product, loadings.square().sum(-1) + roots.square())
        if not doubtful.any():
            return result
        cov = gram(loadings) + torch.diag_embed(roots.square())
        if not doubtful.all():
            return self._with_doubtful_redone(result, doubtful, cov)
        del result, product  # Free their memory for the SVD.
        return self.carefully(cov)

    def _by_eigenvalues(self, product: Tensor, variances: Tensor) -> tuple[Factorised, Tensor]:
        """Factorise by `eigh`, from `product` = RᵀΣR, which may be overwritten, and Σ's diagonal.

        Also returns a mask of the batch elements whose result may be inaccurate.
        """
        traces = (self.variances + variances).sum(-1)
        if self.padding is not None:
            # Replace the zero eigenvalues of R's zero columns by a typical one, so that they do
            # not look like ill conditioning. Adding to the traces cancels their effect on d².
            filler = diagonal(product).mean(-1, keepdim=True) * self.padding
            diagonal(product).add_(filler)
            traces = traces + 2 * filler.sqrt().sum(-1)
        squares, vectors = safe_eigh(product)
        value, basis, s = from_eigenpairs(self.root, squares, vectors, traces)
        doubtful = squares[..., 0].abs() < _EIGH_RATIO * squares[..., -1]
        if doubtful.any():  # Each eigenvalue may be off by a rounding error of the largest.
            error_bounds = matvec(basis.square(), EPS * squares[..., -1:] / squares)
            doubtful &= ~(error_bounds.amax(-1) < _GRADIENT_TOLERANCE)
        return (value, basis, s), doubtful

    def _with_doubtful_redone(
        self, result: Factorised, doubtful: Tensor, cov: Tensor
    ) -> Factorised:
        """Overwrite the `doubtful` batch elements of `result` with those that the SVD gives."""
        careful = self[doubtful].carefully(cov[doubtful])
        for whole, part in zip(result, careful, strict=True):
            whole[doubtful] = part
        return result

    def carefully(self, cov: Tensor) -> Factorised:
        """`factorise` by an SVD, which is slower but does not square the condition number."""
        cov, finite = finite_or_identity(cov)
        model_root, negative = graded_root(cov, self.variances.argsort(descending=True))
        value, left, _, s = by_singular_values(self.root, model_root)
        value = value.masked_fill((negative < _INDEFINITE) | ~finite, torch.nan)
        if self.padding is not None:  # Beyond S's rank s is noise, which must not be divided by.
            rank = s.shape[-1] - self.padding.sum(-1, keepdim=True)
            s = torch.where(torch.arange(s.shape[-1], device=s.device) < rank, s, s[..., :1])
        # Where Σ is singular and S is not, the slope is infinite; this leaves it very steep.
        s = torch.maximum(s, 1e-15 * self.variances.amin(-1, keepdim=True))
        return value, left * s.rsqrt().unsqueeze(-2), s
