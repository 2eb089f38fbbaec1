"""The weight matrix W of the Bures-Wasserstein distance: half its Hessian in the moments.

W is a `SpectralWeight` with the kernel kᵢⱼ = 1 / (2(sᵢ + sⱼ)). The s are the square roots of the
eigenvalues of SΣ, for the sample covariance matrix S and the model's Σ. Where S = Σ, they are the
eigenvalues of Σ.

A spectral weight is fast when its kernel is a short sum of terms cₘ(sᵢ) cₘ(sⱼ), and this kernel's
terms have a closed form. For any positive shifts t₁, t₂, ... let rₘ(s) be the product of
(s − t) / (s + t) over the first m shifts. Then cₘ(s) = √tₘ rₘ₋₁(s) / (s + tₘ), and after m terms
the relative error is rₘ(sᵢ) rₘ(sⱼ).

Tensors lead with (B, G), for B independent problems and G groups. There are p variables.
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

_ROUGH_FACTOR = 20  # A single term serves to test convergence if it is right within this factor.


class BuresWeight(SpectralWeight):
    """The spectral weight with the kernel 1 / (2(sᵢ + sⱼ)).

    Args:
        basis: The basis in which W is diagonal, (B, G, p, k).
        roots: s, (B, G, k).
        mean_weight: The block of W for the means or its diagonal, or None without means.
        tolerance: The relative error that `terms` may leave in each cell of the kernel. If it is
            infinite, a single term is used when that is roughly right.
    """

    def __init__(
        self,
        basis: Tensor,
        roots: Tensor,
        mean_weight: Tensor | None,
        tolerance: float = KERNEL_TOLERANCE,
    ) -> None:
        super().__init__(basis, 0.5 / (roots.unsqueeze(-1) + roots.unsqueeze(-2)), mean_weight)
        self.roots = roots
        self.tolerance = tolerance

    @cached_property
    def shifts(self) -> list[Tensor]:
        """The shifts tₘ, each (B, G, 1), chosen greedily until the kernel is within the tolerance.

        The first is the geometric mean of the smallest and largest s. Each later one is the s with
        the largest error so far, which makes that error 0.
        """
        roots = self.roots
        goal = max(min(self.tolerance, 0.5), EPS)
        least, most = roots.aminmax(dim=-1, keepdim=True)
        shifts = [(least * most).sqrt()]
        errors = torch.ones_like(roots)  # |rₘ(s)|
        for _ in range(roots.shape[-1]):
            errors *= (roots - shifts[-1]).abs_().div_(roots + shifts[-1])
            largest_error, worst = errors.max(-1, keepdim=True)
            if not (largest_error > goal**0.5).any():
                break
            shifts.append(roots.gather(-1, worst))
        return shifts

    @cached_property
    def terms(self) -> list[Tensor]:
        """The vectors cₘ(s), each (B, G, k), whose outer products sum to the kernel."""
        roots = self.roots
        if self.tolerance == math.inf:
            # The single term puts the geometric mean of sᵢ and sⱼ in place of their arithmetic one.
            least, most = roots.aminmax(dim=-1)
            if not (least + most > 2 * _ROUGH_FACTOR * (least * most).sqrt()).any():
                return [roots.rsqrt() / 2]
        shifts = torch.stack(self.shifts)
        ratios = ((roots - shifts) / (roots + shifts))[:-1].cumprod(0)  # rₘ(s)
        terms = shifts.sqrt() / (roots + shifts)
        terms[1:] *= ratios
        return list(terms)


class FactorBuresWeight(BuresWeight):
    """A faster `BuresWeight` for a factor model with many variables, taken at S = Σ.

    The model is Σ = UΩUᵀ + Ψ. U, (p, r), holds the total loadings, Ω is the covariance matrix of
    the factors' disturbances, and Ψ is diagonal. The s are the eigenvalues of Σ, so each term's
    matrix Kₘ = cₘ(Σ) is made of inverses of Σ + tI. Woodbury's identity applies one in about 4pr
    operations a column, where the eigenvectors would take 2p². This is the alternating direction
    implicit (ADI) iteration for a Lyapunov equation.

    Args:
        plain: The same weight in its ordinary form.
        matrices: The model's matrices.
        jacobian: The model's Jacobian. Its basis is V = [I, U, UΩE, 0], where E holds the total
            effects among the factors. A Jacobian with another basis gets the ordinary form.
        metric: The diagonal, (B, G, p), that stands for I in Σ + tI. It differs from 1 if the
            distance is taken between rescaled variables.
    """

    def __init__(
        self, plain: BuresWeight, matrices: Matrices, jacobian: Jacobian, metric: Tensor
    ) -> None:
        super().__init__(plain.basis, plain.roots, plain.mean_weight, plain.tolerance)
        self._model_jacobian = jacobian
        self._loadings = matrices.total_loadings
        shifts = torch.stack(self.shifts)
        shifted = (shifts * metric).unsqueeze(-1)
        reciprocal = 1 / (matrices.uniqueness.unsqueeze(-1) + shifted)  # (Ψ + tI)⁻¹
        root_shifts = shifts.sqrt().unsqueeze(-1)
        # Woodbury's identity solves (Σ + tI)y = x. With z = reciprocal · x, the solution has
        # Uᵀy = core⁻¹Uᵀz, and y = z − scaled · Uᵀy.
        scaled = reciprocal * matrices.disturbance_cross_cov
        core = matrices.total_loadings.mT @ scaled + eye_like(matrices.paths)
        inverse = torch.linalg.inv_ex(core)[0]
        # The first p rows of Vᵀy are y itself. `to_rest` maps Uᵀz to the other rows.
        to_factors = matrices.effects.mT @ matrices.disturbance_cov
        zeros = inverse.new_zeros(*inverse.shape[:-2], 1, inverse.shape[-1])
        to_rest = torch.cat([inverse, to_factors @ inverse, zeros], -2)
        # The coefficients of `_adi_images`, each with a leading dimension for the shifts.
        self._steps = root_shifts * reciprocal, scaled @ inverse, to_rest, 2 * shifted / root_shifts

    def _adi_images(self, columns: Tensor, groups: slice) -> Iterator[Tensor]:
        """Yield VᵀKₘX for each m, where X is `columns`, (B · groups, p, n).

        The results share one buffer, so each is overwritten by the next.
        """
        p = columns.shape[-2]
        loadings = self._loadings[:, groups].flatten(0, 1).mT  # Uᵀ
        image = columns.new_empty(
            len(columns), self._model_jacobian.basis.shape[-1], columns.shape[-1]
        )
        first_rows, other_rows = image[:, :p], image[:, p:]
        remainder = columns.clone(memory_format=torch.contiguous_format)
        steps = (x[:, :, groups].flatten(1, 2) for x in self._steps)
        # Each step solves (Σ + tI)y = x for the remainder x. Its term is √t y, and it leaves
        # x − 2ty for the next step.
        for reciprocal, correction, to_rest, shift in zip(*steps, strict=True):
            common = loadings.bmm(torch.mul(remainder, reciprocal, out=first_rows))
            first_rows.baddbmm_(correction, common, alpha=-1)
            other_rows.baddbmm_(to_rest, common, beta=0)
            yield image
            remainder.addcmul_(first_rows, shift, value=-1)

    def _images(self, jacobian: Jacobian) -> Images:
        if jacobian.basis is not self._model_jacobian.basis:
            return super()._images(jacobian)
        return lambda columns, group: self._adi_images(columns, slice(group, group + 1))

    def _grams(self, jacobian: Jacobian) -> Iterator[Tensor]:
        if (basis := jacobian.basis) is not self._model_jacobian.basis:
            return super()._grams(jacobian)
        return (x.unflatten(0, basis.shape[:2]) for x in self._adi_images(basis.flatten(0, 1), ALL))
