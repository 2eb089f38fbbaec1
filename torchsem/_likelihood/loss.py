"""A `Likelihood` as a loss that the solvers can minimise: −ℓ per unit, plus any penalty.

θ has q elements. The solvers take batches, so what they see has a leading dimension of 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._likelihood.base import Likelihood
from torchsem._linalg.autodiff import gradient_of, hessian_of
from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._solvers.objective import Curvatures
from torchsem._structure.structure import Matrices


class LossAt(NamedTuple):
    """The loss, (1,), and its gradient, (1, q), at `theta`, (q,)."""

    value: Tensor
    gradient: Tensor
    matrices: Matrices
    theta: Tensor


def unit_scale(matrix: Tensor) -> Tensor:
    """The scale of rows and columns that makes each nonzero diagonal element ±1."""
    size = diagonal(matrix).abs()
    return torch.where(size > 0, size, 1).rsqrt()


class LikelihoodLoss:
    """The loss of one likelihood, with the interface of `SmoothLoss`.

    Held parameters get a gradient of 0 and a curvature of 1, so that no step moves them.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.structure = likelihood.structure
        self._count = likelihood.units.total

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        total, gradient = self.likelihood.total_and_gradient(theta)
        penalty, of_penalty = gradient_of(self.likelihood.penalty, theta)
        gradient = (of_penalty - gradient).masked_fill(self.likelihood.is_held, 0)
        return (penalty - total) / self._count, gradient / self._count

    def hessian(self, theta: Tensor, information: Tensor) -> Tensor:
        """The loss's Hessian, (q, q), from the likelihood's exact or rough `information`."""
        if self.likelihood.penalty(theta) > 0:
            information = information + hessian_of(self.likelihood.penalty, theta)
        is_held = self.likelihood.is_held
        return torch.where(outer(~is_held), information / self._count, is_held.diag().to(theta))

    # What sequential quadratic programming needs.

    def select(self, problems: Tensor) -> "LikelihoodLoss":
        return self

    def above_floors(self, theta: Tensor) -> Tensor:
        return theta

    def evaluate(self, theta: Tensor) -> LossAt:
        value, gradient = self.value_and_gradient(theta[0])
        return LossAt(value[None], gradient[None], self.structure.matrices(theta), theta[0])

    def curvatures(self, point: LossAt) -> Curvatures:
        hessian = self.hessian(point.theta, self.likelihood.information(point.theta))
        scale = unit_scale(hessian)
        values, vectors = safe_eigh(hessian * outer(scale))
        convex = (vectors * values.abs()) @ vectors.mT / outer(scale)
        return Curvatures(convex[None], (hessian - convex)[None], scale[None])
