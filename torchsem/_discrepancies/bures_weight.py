"""BW's weight: the spectral one with kernel 1 / 2(sᵢ + sⱼ), whose terms have a closed form.

For any positive shifts t₁, t₂, ... let rₘ(s) be the product of (s − t) / (s + t) over the first m.
Then cₘ(s) = √tₘ rₘ₋₁(s) / (s + tₘ), and after m terms the relative error is rₘ(sᵢ) rₘ(sⱼ).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsem._discrepancies.spectral import KERNEL_TOLERANCE, Images, SpectralWeight
from torchsem._linalg.matrices import EPS, diagonal
from torchsem._structure.jacobian import Jacobian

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
        """Each is the s with the largest error so far, which it takes to 0: (B, G, 1)."""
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
        common: U and UΩ, (B, G, p, r) each.
        metric: What stands for I, as its diagonal (B, G, p), since the variables may be scaled.
    """

    def __init__(
        self, plain: BuresWeight, common: tuple[Tensor, Tensor], uniqueness: Tensor, metric: Tensor
    ) -> None:
        super().__init__(plain.basis, plain.roots, plain.mean_weight, plain.tolerance)
        (self._loadings, cross), shifts = common, torch.stack(self.shifts)
        self._shifted = (shifts * metric).unsqueeze(-1)
        self._reciprocal = 1 / (uniqueness.unsqueeze(-1) + self._shifted)
        scaled = self._reciprocal * cross
        core = self._loadings.mT @ scaled
        diagonal(core).add_(1)
        # (Σ + tI)⁻¹ = (I − correction · Uᵀ) · reciprocal
        self._correction = torch.linalg.solve_ex(core, scaled, left=False)[0]
        self._gains = shifts.sqrt().unsqueeze(-1)

    def _applied(self, jacobian: Jacobian, columns: Tensor, group: int) -> Iterator[Tensor]:
        """VᵀKₘX for each m. Each answer is overwritten by the next."""
        p, rest = columns.shape[-2], jacobian.basis[:, group, :, columns.shape[-2] :].mT
        image = columns.new_empty(len(columns), p + rest.shape[-2], columns.shape[-1])
        own, left = image[:, :p], columns.clone(memory_format=torch.contiguous_format)
        parts = self._gains, self._reciprocal, self._correction, self._shifted
        for gain, reciprocal, correction, shifted in zip(
            *(x[:, :, group] for x in parts), strict=True
        ):
            torch.mul(left, gain * reciprocal, out=own)
            own.baddbmm_(correction, self._loadings[:, group].mT @ own, alpha=-1)
            image[:, p:] = rest @ own
            yield image
            left.addcmul_(own, shifted / gain, value=-2)

    def _images(self, jacobian: Jacobian) -> Images:
        return lambda columns, group: self._applied(jacobian, columns, group)

    def _grams(self, jacobian: Jacobian) -> Iterator[Tensor]:
        by_group = [self._applied(jacobian, x, g) for g, x in enumerate(jacobian.basis.unbind(1))]
        return (torch.stack(grams, 1) for grams in zip(*by_group, strict=True))
