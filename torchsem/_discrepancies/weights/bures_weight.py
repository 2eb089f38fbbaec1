"""BW's weight: the spectral one with kernel 1 / 2(sᵢ + sⱼ), whose terms have a closed form.

For any positive shifts t₁, t₂, ... let rₘ(s) be the product of (s − t) / (s + t) over the first m.
Then cₘ(s) = √tₘ rₘ₋₁(s) / (s + tₘ), and after m terms the relative error is rₘ(sᵢ) rₘ(sⱼ).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import ALL
from torchsem._discrepancies.weights.spectral import KERNEL_TOLERANCE, Images, SpectralWeight
from torchsem._linalg.matrices import EPS, eye_like
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._structure.structure import Matrices

_ROUGH_FACTOR = 20  # A single term serves to test convergence if it is right within this.


class BuresWeight(SpectralWeight):
    """
    Args:
        roots: s, (B, G, k).
        tolerance: The relative error allowed in each entry of the kernel. If it is infinite,
            one term is used wherever that is roughly right.
    """

    def __init__(
        self,
        basis: Tensor,
        roots: Tensor,
        mean_weight: Tensor | None,
        tolerance: float = KERNEL_TOLERANCE,
    ) -> None:
        super().__init__(basis, 0.5 / (roots.unsqueeze(-1) + roots.unsqueeze(-2)), mean_weight)
        self.roots, self.tolerance = roots, tolerance

    @cached_property
    def shifts(self) -> list[Tensor]:
        """The values of s, each (B, G, 1).

        The first is the geometric mean of the extreme roots. Each later one is the root with the
        largest error so far, which it takes to 0.
        """
        roots, goal = self.roots, max(min(self.tolerance, 0.5), EPS)
        least, most = roots.aminmax(dim=-1, keepdim=True)
        found, errors = [(least * most).sqrt()], torch.ones_like(roots)
        for _ in range(roots.shape[-1]):
            errors *= (roots - found[-1]).abs_().div_(roots + found[-1])
            largest, place = errors.max(-1, keepdim=True)
            if not (largest > goal**0.5).any():
                break
            found.append(roots.gather(-1, place))
        return found

    @cached_property
    def terms(self) -> list[Tensor]:
        roots = self.roots
        if self.tolerance == math.inf:
            least, most = roots.aminmax(dim=-1)
            if not (least + most > 2 * _ROUGH_FACTOR * (least * most).sqrt()).any():
                return [roots.rsqrt() / 2]
        shifts = torch.stack(self.shifts)
        ratios = ((roots - shifts) / (roots + shifts))[:-1].cumprod(0)
        terms = shifts.sqrt() / (roots + shifts)
        terms[1:] *= ratios
        return list(terms)


class FactorBuresWeight(BuresWeight):
    """The same at Σ = UΩUᵀ + Ψ, for a diagonal Ψ. The s are then Σ's eigenvalues.

    So Kₘ is a product of inverses of Σ + tI, which Woodbury's identity applies in about 4pr
    operations a column, where the basis would take 2p². This is the ADI iteration.

    Args:
        own: The model's jacobian, whose basis is [I, U, UΩE, 0]. Any other takes the plain form.
        metric: What stands for I, as its diagonal (B, G, p), since the variables may be scaled.
    """

    def __init__(self, plain: BuresWeight, m: Matrices, own: Jacobian, metric: Tensor) -> None:
        super().__init__(plain.basis, plain.roots, plain.mean_weight, plain.tolerance)
        self._own, self._loadings, shifts = own, m.total_loadings, torch.stack(self.shifts)
        shifted = (shifts * metric).unsqueeze(-1)
        reciprocal, gain = 1 / (m.uniqueness.unsqueeze(-1) + shifted), shifts.sqrt().unsqueeze(-1)
        # With z = reciprocal · x, the solution y has Uᵀy = core⁻¹Uᵀz, and y = z − scaled · Uᵀy.
        scaled = reciprocal * m.disturbance_cross_cov
        core = m.total_loadings.mT @ scaled + eye_like(m.paths)
        inverse = torch.linalg.inv_ex(core)[0]
        to_factors = m.effects.mT @ m.disturbance_cov
        zeros = inverse.new_zeros(*inverse.shape[:-2], 1, inverse.shape[-1])
        to_rest = torch.cat([inverse, to_factors @ inverse, zeros], -2)
        self._steps = gain * reciprocal, scaled @ inverse, to_rest, 2 * shifted / gain

    def _applied(self, columns: Tensor, groups: slice) -> Iterator[Tensor]:
        """VᵀKₘX for each m, with X (B · groups, p, n). Each answer is overwritten by the next."""
        p, loadings = columns.shape[-2], self._loadings[:, groups].flatten(0, 1).mT
        image = columns.new_empty(len(columns), self._own.basis.shape[-1], columns.shape[-1])
        own, rest = image[:, :p], image[:, p:]
        left = columns.clone(memory_format=torch.contiguous_format)
        steps = (x[:, :, groups].flatten(1, 2) for x in self._steps)
        # Each step solves (Σ + tI)y = x, scaled to be a term, and leaves x − 2ty for the next.
        for reciprocal, correction, to_rest, shift in zip(*steps, strict=True):
            common = loadings.bmm(torch.mul(left, reciprocal, out=own))
            own.baddbmm_(correction, common, alpha=-1)
            rest.baddbmm_(to_rest, common, beta=0)
            yield image
            left.addcmul_(own, shift, value=-1)

    def _images(self, jacobian: Jacobian) -> Images:
        if jacobian.basis is not self._own.basis:
            return super()._images(jacobian)
        return lambda columns, group: self._applied(columns, slice(group, group + 1))

    def _grams(self, jacobian: Jacobian) -> Iterator[Tensor]:
        if (basis := jacobian.basis) is not self._own.basis:
            return super()._grams(jacobian)
        return (x.unflatten(0, basis.shape[:2]) for x in self._applied(basis.flatten(0, 1), ALL))
