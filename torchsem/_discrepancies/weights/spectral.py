"""Fast products with a weight matrix W that is diagonal in some basis.

W is half the Hessian of a discrepancy in the moments. For the Bures-Wasserstein distance, ML and
GLS there are a basis P and a kernel k such that a change δ of the p × p covariance matrix has

    δᵀWδ = Σᵢⱼ kᵢⱼ (PᵀδP)ᵢⱼ²

Any means add a term of their own. Write the kernel as a short sum of terms, k = Σₘ cₘcₘᵀ, and let
Kₘ = P diag(cₘ) Pᵀ. Δ is the Jacobian of the model's moments in its E entries, the free cells of its
matrices. Entry a moves the covariances by uₐvₐᵀ + vₐuₐᵀ, where uₐ and vₐ are, up to a constant
factor, two columns of a matrix V called the Jacobian's basis. So for a centred row x of the data,

    (ΔᵀWΔ)ₐₑ = 2 Σₘ [(uₐᵀKₘuₑ)(vₐᵀKₘvₑ) + (uₐᵀKₘvₑ)(vₐᵀKₘuₑ)]
    (ΔᵀW xxᵀ)ₐ = 2 Σₘ (uₐᵀKₘx)(vₐᵀKₘx)

These need only VᵀKₘV and VᵀKₘx, so neither W nor Δ is built. Tensors lead with (B, G), for B
independent problems and G groups. `Weight`, in `base.py`, says what each public method returns.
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

# For small models, writing each entry's derivative out in full is faster than the sum over m.
WRITTEN_OUT_MAX_VARIABLES = 14  # The limit for projecting rows.
_WRITTEN_OUT_MAX_NUMBERS = 2**16  # The limit for ΔᵀWΔ, in numbers over the whole batch.
KERNEL_TOLERANCE = (
    1e-10  # The relative error that the sum over m may leave in a cell of the kernel.
)
# A function from columns X, (B, p, n), and their group's index to VᵀKₘX for each m.
Images = Callable[[Tensor, int], Iterator[Tensor]]


class SpectralWeight(Weight):
    """A weight that is given by a basis P and a kernel, with a separate block for the means.

    A `WrittenOutJacobian` has no basis V, so it gets the general methods of `Weight`.

    Args:
        basis: P, (B, G, p, k). Its columns need not be orthogonal.
        kernel: The weight of each cell of PᵀδP, (B, G, k, k), or one number for them all.
        mean_weight: The block of W for the means: a square matrix for each problem and group, or
            its diagonal. None without means.
    """

    is_thread_safe = True

    def __init__(self, basis: Tensor, kernel: Tensor | float, mean_weight: Tensor | None) -> None:
        self.basis = basis
        self.kernel = kernel
        is_diagonal = mean_weight is not None and mean_weight.ndim == 3
        self.mean_weight = torch.diag_embed(mean_weight) if is_diagonal else mean_weight  # type: ignore[arg-type]

    @functools.cached_property
    def terms(self) -> list[Tensor]:
        """The vectors cₘ, each (B, G, k), whose outer products sum to the kernel."""
        if not isinstance(self.kernel, Tensor):
            return [torch.full_like(self.basis[..., 0, :], self.kernel**0.5)]
        return kernel_factors(self.kernel, KERNEL_TOLERANCE)

    def _kernel(self, *index: slice | int | None) -> Tensor | float:
        """Index the kernel, unless it is a single number."""
        return self.kernel[index] if isinstance(self.kernel, Tensor) else self.kernel

    def apply(self, change: Tensor, groups: slice = ALL) -> Tensor:
        basis = self.basis[:, groups, None]
        cov, mean = Moments.from_flat(change, basis.shape[-2])
        core = basis.mT @ cov @ basis * self._kernel(ALL, groups, None)
        if mean is not None and self.mean_weight is not None:
            mean = mean @ self.mean_weight[:, groups]
        return Moments(basis @ core @ basis.mT, mean).flat(dual=True)

    def _rotated(self, jacobian: Jacobian) -> Tensor:
        """The product PᵀV. The first p columns of V are the identity, and need no multiplying."""
        rest = jacobian.basis[..., self.basis.shape[-2] :]
        return torch.cat([self.basis.mT, self.basis.mT @ rest], -1)

    def _written_out(self, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
        """Return each entry's PᵀuvᵀP, and the kernel times that matrix plus its transpose.

        Both are flattened, to (B, G, E, k²).
        """
        half = outer(*jacobian.vectors(self._rotated(jacobian)))
        return half.flatten(-2), (half + half.mT).mul_(self._kernel(ALL, ALL, None)).flatten(-2)

    def _grams(self, jacobian: Jacobian) -> Iterator[Tensor]:
        """Yield the Gram matrix VᵀKₘV for each m."""
        rotated = self._rotated(jacobian)
        return (rotated.mT * term.unsqueeze(-2) @ rotated for term in self.terms)

    def _images(self, jacobian: Jacobian) -> Images:
        """Make the function that yields VᵀKₘX for each m, from columns X of one group."""
        rotated = self._rotated(jacobian)
        left_factors = [rotated.mT * term.unsqueeze(-2) for term in self.terms]  # VᵀP diag(cₘ)

        def images(columns: Tensor, group: int) -> Iterator[Tensor]:
            in_basis = self.basis[:, group].mT @ columns
            return (factor[:, group] @ in_basis for factor in left_factors)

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
        mean_weights = None if self.mean_weight is None else diagonal(self.mean_weight)
        return rough_diagonal(jacobian, self._rotated(jacobian), self.kernel, mean_weights)

    def added_information(self, jacobian: Jacobian, added: Jacobian) -> tuple[Tensor, Tensor]:
        entries = jacobian.entries
        u, v = added.entries.left, added.entries.right  # indices of columns of V
        cross = self.basis.new_zeros(*self.basis.shape[:2], added.width, jacobian.width)
        added_diagonal = cross.new_zeros(cross.shape[:-1])
        # The added entries go in chunks that fit the processor's cache.
        chunk_size = max(1, CACHE_NUMBERS * added.width // max(cross.numel(), 1))
        for gram in self._grams(jacobian):
            added_diagonal += gram[..., u, u] * gram[..., v, v] + gram[..., u, v].square()
            left, right = pick(gram, entries.left), pick(gram, entries.right)
            for chunk, u_chunk, v_chunk in zip(
                cross.split(chunk_size, -2), u.split(chunk_size), v.split(chunk_size), strict=True
            ):
                for i, j in ((u_chunk, v_chunk), (v_chunk, u_chunk)):
                    chunk.addcmul_(left.index_select(-2, i), right.index_select(-2, j))
        cross *= outer(2 * added.entries.weight, entries.weight)
        added_diagonal *= 2 * added.entries.weight.square()
        if not (added.location is None or jacobian.location is None or self.mean_weight is None):
            weighted = added.location @ self.mean_weight
            cross += weighted @ jacobian.location.mT
            added_diagonal += (weighted * added.location).sum(-1)
        return cross, added_diagonal

    def projector(self, jacobian: Jacobian) -> Projector:
        if isinstance(jacobian, WrittenOutJacobian):
            return super().projector(jacobian)
        p = self.basis.shape[-2]
        entries, location = jacobian.entries, jacobian.location
        is_small = p <= WRITTEN_OUT_MAX_VARIABLES
        # Each of the three routes is prepared only when a block first takes it.
        weighted = functools.cache(lambda: self._written_out(jacobian)[1])
        images = functools.cache(lambda: self._images(jacobian))
        general = functools.cache(lambda: Weight.projector(self, jacobian))

        def project(block: RowChunk, group: int) -> Tensor:
            if block.values is not None:  # The rows' influence is not simply xxᵀ and x.
                return general().project(block, group)
            columns = block.rows.mT
            if is_small:
                in_basis = self.basis[:, group].mT @ columns
                total = weighted()[:, group] @ (
                    in_basis.unsqueeze(1) * in_basis.unsqueeze(2)
                ).flatten(1, 2)
            else:
                total = row_products(entries, images()(columns, group))
            if location is not None and self.mean_weight is not None:
                total.baddbmm_(location[:, group] @ self.mean_weight[:, group], columns)
            return total.mT

        return Projector(project, (p * p if is_small else 2 * p) + 3 * jacobian.width)

    def _quadratic_forms(self, change: Moments, groups: slice) -> Tensor:
        """Compute δᵀWδ, (B, G, n), for n changes δ whose covariances are (B, G, n, p, p)."""
        basis = self.basis[:, groups]
        count, p = change.cov.shape[2:4]
        half = (change.cov.flatten(2, 3) @ basis).unflatten(2, (count, p)).mT
        in_basis = (half.flatten(2, 3) @ basis).unflatten(2, (count, -1))  # PᵀδP
        total = in_basis.square_().mul_(self._kernel(ALL, groups, None)).sum((-2, -1))
        if change.mean is not None and self.mean_weight is not None:
            total += (change.mean @ self.mean_weight[:, groups] * change.mean).sum(-1)
        return total

    def quadratic(self, change: Moments) -> Tensor:
        return self._quadratic_forms(change.select(ALL, ALL, None), ALL).squeeze(-1)

    def squares(self, block: RowChunk, group: int, means: bool) -> Tensor:
        if block.values is not None:
            change = Moments.from_flat(block.values.unsqueeze(1), self.basis.shape[-2])
            return self._quadratic_forms(change, slice(group, group + 1)).sum((1, 2))
        # For δ = xxᵀ and y = Pᵀx, the quadratic form is Σᵢⱼ kᵢⱼ yᵢ² yⱼ².
        squared = (block.rows @ self.basis[:, group]).square_()
        total = (squared.mT @ squared * self._kernel(ALL, group)).sum((1, 2))
        if means and self.mean_weight is not None:
            total += (block.rows @ self.mean_weight[:, group] * block.rows).sum((1, 2))
        return total

    def _variances(self, cov: Tensor) -> Tensor:
        """The diagonal of PᵀΣP, (B, G, k), for Σ = `cov`.

        `normal_meat` and `normal_trace` take the rest of that matrix to be zero. So they are right
        only for a `cov` that P makes diagonal, such as the one at which the weight was taken.
        """
        return (cov @ self.basis * self.basis).sum(-2).clamp(min=1e-300)

    def normal_meat(self, jacobian: Jacobian, cov: Tensor) -> Tensor:
        if isinstance(jacobian, WrittenOutJacobian):
            return super().normal_meat(jacobian, cov)
        # With Γ the moments' covariance for normal data, WΓW is spectral in the same basis.
        kernel = 2 * outer(self._variances(cov)) * self.kernel**2
        mean_block = None if self.mean_weight is None else self.mean_weight @ cov @ self.mean_weight
        return SpectralWeight(self.basis, kernel, mean_block).information(jacobian)

    def normal_trace(self, cov: Tensor, means: bool) -> Tensor:
        products = outer(self._variances(cov)) * self.kernel
        total = products.sum((-2, -1)) + diagonal(products).sum(-1)
        if means and self.mean_weight is not None:
            total += (self.mean_weight * cov).sum((-2, -1))
        return total


def normal_weight(moments: Moments) -> SpectralWeight:
    """The normal-theory weight of ML and GLS, at moments whose covariance matrix is Σ.

    Its quadratic form is ½ tr(Σ⁻¹δΣ⁻¹δ), plus μᵀΣ⁻¹μ for a change μ of the means. So W is the
    inverse of the asymptotic covariance matrix of normal data's sample moments.
    """
    basis = whitener(moments.cov)
    return SpectralWeight(basis, 0.5, None if moments.mean is None else basis @ basis.mT)
