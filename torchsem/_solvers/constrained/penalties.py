"""Lasso, MCP and ridge penalties on chosen parameters, taken on the standardised scale.

A parameter's size is s = |θ| m(θ). The multiplier m standardises it, by the sample standard
deviations of the observed variables and the implied ones of the factors. So a penalty depends
neither on units nor on how factors are identified. With strength λ, a parameter costs

    lasso   λs                                          (Tibshirani 1996)
    mcp     λs − s² / 2γ up to s = γλ, and then flat    (minimax concave penalty; Zhang 2010)
    ridge   λs² / 2

Shapes are for a batch of B independent problems with q parameters θ each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import diagonal
from torchsem._solvers.objective import Objective, SmoothLoss
from torchsem._spec.table import FIXED
from torchsem._structure.factor_scales import multipliers

_LEAST_VARIANCE = 1e-30  # A floor on a factor's variance, so that its inverse root is finite.


def standardising_multipliers(objective: SmoothLoss, theta: Tensor) -> Tensor:
    """The multipliers m that standardise the parameters, (B, q).

    Rows of the parameter table that are constrained equal share one parameter, which gets the mean
    of their multipliers.
    """
    assert isinstance(objective, Objective)  # Only a fit to moments takes a penalty.
    structure = objective.structure
    layout = structure.layout
    factor_count = len(structure.table.factors)
    factor_variances = diagonal(structure.matrices(theta).factor_cov)[..., :factor_count]
    variances = [
        diagonal(objective.sample.moments.cov),
        factor_variances.abs().clamp(min=_LEAST_VARIANCE),
    ]
    by_row = multipliers(structure, torch.cat(variances, -1).rsqrt())
    free = layout.index >= 0
    total = torch.zeros_like(theta).index_add(
        1, structure.tensor(layout.index[free]), by_row[:, structure.tensor(np.flatnonzero(free))]
    )
    return total / structure.tensor(np.bincount(layout.index[free]))


class LocalPenalty(NamedTuple):
    """A penalty near one θ, split into the sum of kinks · |θ| and a smooth remainder."""

    value: Tensor  # (B,): the whole penalty
    kinks: Tensor  # (B, q): the weight of each |θ|; infinite where a parameter is held at zero
    gradient: Tensor  # (B, q): of the smooth remainder
    curvature: Tensor  # (B, q): the remainder's second derivatives, with m taken as constant


@dataclass(frozen=True)
class Penalty:
    """`weight` times the sum of the lasso, MCP or ridge penalty over the `chosen` parameters."""

    kind: str  # "lasso", "mcp" or "ridge"
    chosen: Tensor  # (q,): true for a penalised parameter
    strength: float  # λ
    weight: Tensor  # (B,): puts the penalty on the scale of each problem's loss
    gamma: float  # γ: MCP is flat beyond s = γλ

    def select(self, problems: Tensor) -> "Penalty":
        return replace(self, weight=self.weight[problems])

    @property
    def _slope_at_zero(self) -> float:
        return 0.0 if self.kind == "ridge" else self.strength

    def _smooth_part(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Each parameter's penalty minus its term linear in s, and the second derivative in s."""
        if self.kind == "ridge":
            return self.strength * sizes.square() / 2, torch.full_like(sizes, self.strength)
        if self.kind == "lasso":
            return 0 * sizes, torch.zeros_like(sizes)
        capped = sizes.clamp(max=self.gamma * self.strength)
        is_concave = ((sizes > 0) & (sizes == capped)).to(sizes.dtype)
        return (capped / 2 - sizes) * capped / self.gamma, -is_concave / self.gamma

    def _value(self, sizes: Tensor) -> Tensor:
        return self.weight * (self._slope_at_zero * sizes + self._smooth_part(sizes)[0]).sum(1)

    def at(self, objective: SmoothLoss, theta: Tensor) -> LocalPenalty:
        """Evaluate the penalty at θ, and split it into its kinks and its smooth remainder."""
        with torch.enable_grad():
            tracked = theta.detach().requires_grad_()
            scale = standardising_multipliers(objective, tracked) * self.chosen
            value = self._value(tracked.abs() * scale)
            (gradient,) = torch.autograd.grad(value.sum(), tracked)
        scale = scale.detach()
        weight = self.weight.unsqueeze(1)
        kinks = weight * self._slope_at_zero * scale
        curvature = weight * self._smooth_part(theta.abs() * scale)[1] * scale.square()
        return LocalPenalty(value.detach(), kinks, gradient - kinks * theta.sign(), curvature)

    def hessian(self, objective: SmoothLoss, theta: Tensor, local: LocalPenalty) -> Tensor:
        """The Hessian of the penalty's smooth remainder, (B, q, q). `local` is the penalty at θ.

        The Hessian is diagonal unless θ moves the factors' variances, and with them m.
        """
        layout = objective.structure.layout
        is_fixed = layout.index[layout.variance_row[:, layout.p :]] == FIXED
        if not is_fixed.size or (is_fixed.all() and not objective.structure.has_paths):
            return local.curvature.diag_embed()

        def value(theta: Tensor) -> Tensor:
            scale = standardising_multipliers(objective, theta) * self.chosen
            return self._value(theta.abs() * scale).sum()

        hessian = autodiff_jacobian(torch.func.grad(value), theta, layout.width)
        # Autograd gives |θ| a slope of 0 at 0, and so misses the ridge's curvature there.
        return hessian + (local.curvature * (theta == 0)).diag_embed()


@dataclass(frozen=True)
class HeldAtZero:
    """A stand-in for `Penalty` that holds the `chosen` parameters at zero, by infinite kinks.

    Each problem can hold different parameters. With none chosen, there is no penalty at all.
    """

    chosen: Tensor  # (B, q)

    def select(self, problems: Tensor) -> "HeldAtZero":
        return HeldAtZero(self.chosen[problems])

    def at(self, objective: SmoothLoss, theta: Tensor) -> LocalPenalty:
        zeros = torch.zeros_like(theta)
        return LocalPenalty(zeros.sum(1), zeros.masked_fill(self.chosen, torch.inf), zeros, zeros)

    def hessian(self, objective: SmoothLoss, theta: Tensor, local: LocalPenalty) -> Tensor:
        return local.curvature.diag_embed()
