"""A weight that is diagonal in some basis P: δᵀWδ = Σᵢⱼ kᵢⱼ (PᵀδP)ᵢⱼ², plus a term in the means.

BW, ML and GLS all have this form. With k = Σₘ cₘcₘᵀ and Kₘ = P diag(cₘ) Pᵀ, and with each
derivative of Σ equal to uvᵀ + vuᵀ,

    (ΔᵀWΔ)ₖₗ = 2 Σₘ (uₖᵀKₘuₗ)(vₖᵀKₘvₗ) + (uₖᵀKₘvₗ)(vₖᵀKₘuₗ)
    (ΔᵀW xxᵀ)ₖ = 2 Σₘ (uₖᵀKₘx)(vₖᵀKₘx)
"""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import ALL, Projector, Weight, rough_diagonal
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import diagonal, kernel_factors, outer, pick
from torchsem._moments.influence import RowChunk
from torchsem._moments.moments import Moments
from torchsem._runtime import CACHE_NUMBERS
from torchsem._structure.derivatives.entry_products import paired, row_products
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian

# Up to this many variables, writing each derivative out is faster than the sum over m.
WRITTEN_OUT_MAX_VARIABLES = 14
_WRITTEN_OUT_MAX_NUMBERS = 2**16  # The same for ΔᵀWΔ, in numbers over the whole batch.
KERNEL_TOLERANCE = 1e-10  # The relative error of that sum, in each entry of the kernel.
# From (B, p, n) columns X and a group to VᵀKₘX for each m, where V is the jacobian's basis.
Images = Callable[[Tensor, int], Iterator[Tensor]]


class SpectralWeight(Weight):
    """
    Args:
        basis: P, (B, G, p, k).
        kernel: (B, G, k, k), or a number if it is constant.
        mean_weight: The block of W for the means, (B, G, m, m) or its diagonal.
    """

    is_thread_safe = True

    def __init__(self, basis: Tensor, kernel: Tensor | float, mean_weight: Tensor | None) -> None:
        self.basis, self.kernel = basis, kernel
        is_diagonal = mean_weight is not None and mean_weight.ndim == 3
        self.mean_weight = torch.diag_embed(mean_weight) if is_diagonal else mean_weight  # type: ignore[arg-type]

    @functools.cached_property
    def terms(self) -> list[Tensor]:
        """Each cₘ."""
        if not isinstance(self.kernel, Tensor):
            return [torch.full_like(self.basis[..., 0, :], self.kernel**0.5)]
        return kernel_factors(self.kernel, KERNEL_TOLERANCE)

    def _kernel(self, *index: slice | int | None) -> Tensor | float:
        return self.kernel[index] if isinstance(self.kernel, Tensor) else self.kernel

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        basis = self.basis[:, groups, None]
        cov, mean = Moments.from_flat(change, basis.shape[-2])
        core = basis.mT @ cov @ basis * self._kernel(ALL, groups, None)
        if mean is not None and self.mean_weight is not None:
            mean = mean @ self.mean_weight[:, groups]
        return Moments(basis @ core @ basis.mT, mean).flat(dual=True)

    def _rotated(self, jacobian: Jacobian) -> Tensor:
        """Pᵀ times the jacobian's columns, whose first p are the identity."""
        rest = jacobian.basis[..., self.basis.shape[-2] :]
        return torch.cat([self.basis.mT, self.basis.mT @ rest], -1)

    def _written_out(self, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
        """Each entry's uvᵀ, and W times its derivative, in the basis: (B, G, E, k²) each."""
        half = outer(*jacobian.vectors(self._rotated(jacobian)))
        return half.flatten(-2), (half + half.mT).mul_(self._kernel(ALL, ALL, None)).flatten(-2)

    def _grams(self, jacobian: Jacobian) -> Iterator[Tensor]:
        """VᵀKₘV for each m, where V is the jacobian's basis."""
        rotated = self._rotated(jacobian)
        return (rotated.mT * c.unsqueeze(-2) @ rotated for c in self.terms)

    def _images(self, jacobian: Jacobian) -> Images:
        rotated = self._rotated(jacobian)
        scaled = [rotated.mT * c.unsqueeze(-2) for c in self.terms]

        def images(columns: Tensor, group: int) -> Iterator[Tensor]:
            turned = self.basis[:, group].mT @ columns
            return (each[:, group] @ turned for each in scaled)

        return images

    def information(self, jacobian: Jacobian) -> Tensor:
        if isinstance(jacobian, WrittenOutJacobian):
            return super().information(jacobian)
        if self.basis.numel() * jacobian.width <= _WRITTEN_OUT_MAX_NUMBERS:
            half, weighted = self._written_out(jacobian)
            total = (weighted @ half.mT).mul_(2)
        else:
            pairs = ((gram, gram) for gram in self._grams(jacobian))
            total = paired(jacobian.entries, pairs, jacobian.entries.in_covariance).mul_(2)
        if jacobian.location is not None and self.mean_weight is not None:
            total += jacobian.location @ self.mean_weight @ jacobian.location.mT
        return total

    def information_diagonal(self, jacobian: Jacobian, sample: Moments) -> Tensor:
        means = None if self.mean_weight is None else diagonal(self.mean_weight)
        return rough_diagonal(jacobian, self._rotated(jacobian), self.kernel, means)

    def added_information(self, jacobian: Jacobian, added: Jacobian) -> tuple[Tensor, Tensor]:
        e, u, v = jacobian.entries, added.entries.left, added.entries.right
        cross = self.basis.new_zeros(*self.basis.shape[:2], added.width, jacobian.width)
        own = cross.new_zeros(cross.shape[:-1])
        size = max(1, CACHE_NUMBERS * added.width // max(cross.numel(), 1))
        for gram in self._grams(jacobian):
            own += gram[..., u, u] * gram[..., v, v] + gram[..., u, v].square()
            left, right = pick(gram, e.left), pick(gram, e.right)
            for part, *sides in zip(
                cross.split(size, -2), u.split(size), v.split(size), strict=True
            ):
                for i, j in (sides, sides[::-1]):
                    part.addcmul_(left.index_select(-2, i), right.index_select(-2, j))
        cross *= outer(2 * added.entries.weight, e.weight)
        own *= 2 * added.entries.weight.square()
        if not (added.location is None or jacobian.location is None or self.mean_weight is None):
            weighted = added.location @ self.mean_weight
            cross += weighted @ jacobian.location.mT
            own += (weighted * added.location).sum(-1)
        return cross, own

    def projector(self, jacobian: Jacobian) -> Projector:
        if isinstance(jacobian, WrittenOutJacobian):
            return super().projector(jacobian)
        p, e, location = self.basis.shape[-2], jacobian.entries, jacobian.location
        is_small = p <= WRITTEN_OUT_MAX_VARIABLES
        weighted = functools.cache(lambda: self._written_out(jacobian)[1])
        images = functools.cache(lambda: self._images(jacobian))
        general = functools.cache(lambda: Weight.projector(self, jacobian))

        def project(block: RowChunk, g: int) -> Tensor:
            if block.values is not None:
                return general().project(block, g)
            columns = block.rows.mT
            if is_small:
                turned = self.basis[:, g].mT @ columns
                total = weighted()[:, g] @ (turned.unsqueeze(1) * turned.unsqueeze(2)).flatten(1, 2)
            else:
                total = row_products(e, images()(columns, g))
            if location is not None and self.mean_weight is not None:
                total.baddbmm_(location[:, g] @ self.mean_weight[:, g], columns)
            return total.mT

        return Projector(project, (p * p if is_small else 2 * p) + 3 * jacobian.width)

    def _lengths(self, change: Moments, groups: slice) -> Tensor:
        """δᵀWδ for K changes, (B, G, K, p, p) and (B, G, K, m)."""
        basis, (count, p) = self.basis[:, groups], change.cov.shape[2:4]
        half = (change.cov.flatten(2, 3) @ basis).unflatten(2, (count, p)).mT
        turned = (half.flatten(2, 3) @ basis).unflatten(2, (count, -1))
        total = turned.square_().mul_(self._kernel(ALL, groups, None)).sum((-2, -1))
        if change.mean is not None and self.mean_weight is not None:
            total += (change.mean @ self.mean_weight[:, groups] * change.mean).sum(-1)
        return total

    def quadratic(self, change: Moments) -> Tensor:
        return self._lengths(change.select(ALL, ALL, None), ALL).squeeze(-1)

    def squares(self, block: RowChunk, group: int, means: bool) -> Tensor:
        if block.values is not None:
            change = Moments.from_flat(block.values.unsqueeze(1), self.basis.shape[-2])
            return self._lengths(change, slice(group, group + 1)).sum((1, 2))
        turned = (block.rows @ self.basis[:, group]).square_()
        total = (turned.mT @ turned * self._kernel(ALL, group)).sum((1, 2))
        if means and self.mean_weight is not None:
            total += (block.rows @ self.mean_weight[:, group] * block.rows).sum((1, 2))
        return total

    def _variances(self, cov: Tensor) -> Tensor:
        """The diagonal of PᵀΣP. The normal-theory formulas take the rest of it to be zero."""
        return (cov @ self.basis * self.basis).sum(-2).clamp(min=1e-300)

    def normal_meat(self, jacobian: Jacobian, cov: Tensor) -> Tensor:
        if isinstance(jacobian, WrittenOutJacobian):
            return super().normal_meat(jacobian, cov)
        kernel = 2 * outer(self._variances(cov)) * self.kernel**2
        means = None if self.mean_weight is None else self.mean_weight @ cov @ self.mean_weight
        return SpectralWeight(self.basis, kernel, means).information(jacobian)

    def normal_trace(self, cov: Tensor, means: bool) -> Tensor:
        products = outer(self._variances(cov)) * self.kernel
        total = products.sum((-2, -1)) + diagonal(products).sum(-1)
        if means and self.mean_weight is not None:
            total += (self.mean_weight * cov).sum((-2, -1))
        return total


def normal_weight(at: Moments) -> SpectralWeight:
    """Γ⁻¹ for normal data with these moments."""
    basis = whitener(at.cov)
    return SpectralWeight(basis, 0.5, None if at.mean is None else basis @ basis.mT)
