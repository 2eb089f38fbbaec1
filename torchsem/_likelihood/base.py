"""`Likelihood`: each independent unit's log-likelihood, as a differentiable function of θ.

A unit is a row, or with two levels a cluster. With ℓᵢ(θ) for unit i and sampling weights wᵢ,

    ℓ = Σ wᵢ ℓᵢ        the scores sᵢ = wᵢ ∂ℓᵢ/∂θ        the information H = −∂²ℓ/∂θ∂θᵀ

The estimates' covariance is H⁻¹ if the model's distribution is right, and H⁻¹ (Σ sᵢsᵢᵀ) H⁻¹
whether or not it is (White 1982). Autograd gives all of these from `of_units`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchsem._linalg.cholesky import Cholesky
from torchsem._structure.structure import Structure


class Likelihood(ABC):
    """The likelihood of one data set under one model.

    Attributes:
        structure: The model, whose θ has q elements.
        weights: Each unit's sampling weight, with mean 1; None if they are all equal.
    """

    def __init__(self, structure: Structure, weights: Tensor | None = None) -> None:
        self.structure = structure
        self.weights = weights

    @abstractmethod
    def of_units(self, theta: Tensor) -> Tensor:
        """Each unit's log-likelihood, (units,), at θ, (q,). It is NaN where θ gives none.

        Reverse-mode autograd must give it two derivatives.
        """

    def _weighted(self, theta: Tensor) -> Tensor:
        values = self.of_units(theta)
        return values if self.weights is None else values * self.weights

    def total(self, theta: Tensor) -> Tensor:
        """ℓ, the log-likelihood of the whole data set."""
        return self._weighted(theta).sum()

    def scores(self, theta: Tensor) -> Tensor:
        """Each unit's weighted gradient, (units, q), in q backward passes whatever the units."""
        with torch.enable_grad():
            theta = theta.detach().requires_grad_()
            values = self._weighted(theta)
            # The gradient of Σ uᵢℓᵢ is linear in u, and its derivative in uᵢ is unit i's score.
            multipliers = torch.ones_like(values, requires_grad=True)
            (gradient,) = torch.autograd.grad(values, theta, multipliers, create_graph=True)
            columns = [torch.autograd.grad(x, multipliers, retain_graph=True)[0] for x in gradient]
        return torch.stack(columns, 1)

    def information(self, theta: Tensor) -> Tensor:
        """H, the observed information, (q, q)."""
        hessian = torch.autograd.functional.hessian(self.total, theta.detach())
        return -(hessian + hessian.mT) / 2

    def covariance(self, theta: Tensor, robust: bool) -> Tensor:
        """The estimates' covariance at the maximum θ, (q, q). It is NaN unless H is definite."""
        factor = Cholesky.of(self.information(theta))
        inverse = factor.inverse().masked_fill(factor.failed, torch.nan)
        if not robust:
            return inverse
        influence = self.scores(theta) @ inverse
        return influence.mT @ influence
