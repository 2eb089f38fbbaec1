"""Penalties on chosen parameters, each taken on the standardised scale.

A parameter's size is s = |θ| m(θ), where m standardises it by the sample's deviations and the
factors' implied ones. So a penalty depends neither on units nor on how factors are identified.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import diagonal
from torchsem._solvers.objective import Objective
from torchsem._spec.table import FIXED
from torchsem._structure.factor_scales import multipliers

PENALTIES = ("lasso", "mcp", "ridge")
_LEAST_VARIANCE = 1e-30  # Of a factor, so that its logarithm is finite.


def standardising_multipliers(objective: Objective, theta: Tensor) -> Tensor:
    """m, (B, q). A tied parameter gets the mean over its rows."""
    structure, layout = objective.structure, objective.structure.layout
    factors = diagonal(structure.matrices(theta).factor_cov)[..., : len(structure.table.factors)]
    variances = [
        diagonal(objective.sample.moments.cov),
        factors.abs().clamp(min=_LEAST_VARIANCE),
    ]
    by_row, free = multipliers(structure, torch.cat(variances, -1).rsqrt()), layout.index >= 0
    total = torch.zeros_like(theta).index_add(
        1, structure.tensor(layout.index[free]), by_row[:, structure.tensor(np.flatnonzero(free))]
    )
    return total / structure.tensor(np.bincount(layout.index[free]))


class LocalPenalty(NamedTuple):
    """Near a point: kinks · |θ|, plus a smooth part with this gradient."""

    value: Tensor  # (B,)
    kinks: Tensor  # (B, q); infinite where a parameter is held at zero
    gradient: Tensor
    curvature: Tensor  # its Hessian's diagonal, if the factors' variances stood still


@dataclass(frozen=True)
class Penalty:
    """`weight` times the sum, over the `chosen` parameters, of λs, its MCP form, or λs² / 2."""

    kind: str
    chosen: Tensor  # (q,), true or false
    strength: float  # λ
    weight: Tensor  # (B,)
    gamma: float  # MCP is flat beyond s = γλ

    def select(self, members: Tensor) -> "Penalty":
        return replace(self, weight=self.weight[members])

    @property
    def _slope_at_zero(self) -> float:
        return 0.0 if self.kind == "ridge" else self.strength

    def _smooth_part(self, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """What is left beside the slope at zero, and its second derivative."""
        if self.kind == "ridge":
            return self.strength * sizes.square() / 2, torch.full_like(sizes, self.strength)
        if self.kind == "lasso":
            return 0 * sizes, torch.zeros_like(sizes)
        bending = sizes.clamp(max=self.gamma * self.strength)
        is_bending = ((sizes > 0) & (sizes == bending)).to(sizes.dtype)
        return (bending / 2 - sizes) * bending / self.gamma, -is_bending / self.gamma

    def _value(self, sizes: Tensor) -> Tensor:
        return self.weight * (self._slope_at_zero * sizes + self._smooth_part(sizes)[0]).sum(1)

    def at(self, objective: Objective, theta: Tensor) -> LocalPenalty:
        with torch.enable_grad():
            tracked = theta.detach().requires_grad_()
            scale = standardising_multipliers(objective, tracked) * self.chosen
            value = self._value(tracked.abs() * scale)
            (gradient,) = torch.autograd.grad(value.sum(), tracked)
        scale, weight = scale.detach(), self.weight.unsqueeze(1)
        kinks = weight * self._slope_at_zero * scale
        curvature = weight * self._smooth_part(theta.abs() * scale)[1] * scale.square()
        return LocalPenalty(value.detach(), kinks, gradient - kinks * theta.sign(), curvature)

    def hessian(self, objective: Objective, theta: Tensor, local: LocalPenalty) -> Tensor:
        """Of the smooth part. It is diagonal unless θ moves the factors' variances."""
        layout = objective.structure.layout
        is_fixed = layout.index[layout.variance_row[:, layout.p :]] == FIXED
        if not is_fixed.size or (is_fixed.all() and not objective.structure.has_paths):
            return local.curvature.diag_embed()

        def value(theta: Tensor) -> Tensor:
            scale = standardising_multipliers(objective, theta) * self.chosen
            return self._value(theta.abs() * scale).sum()

        found = autodiff_jacobian(torch.func.grad(value), theta, layout.width)
        return found + (local.curvature * (theta == 0)).diag_embed()


@dataclass(frozen=True)
class HeldAtZero:
    """The penalty that is infinite unless the `chosen` parameters are zero."""

    chosen: Tensor  # (B, q)

    def select(self, members: Tensor) -> "HeldAtZero":
        return HeldAtZero(self.chosen[members])

    def at(self, objective: Objective, theta: Tensor) -> LocalPenalty:
        zeros = torch.zeros_like(theta)
        return LocalPenalty(zeros.sum(1), zeros.masked_fill(self.chosen, torch.inf), zeros, zeros)

    def hessian(self, objective: Objective, theta: Tensor, local: LocalPenalty) -> Tensor:
        return local.curvature.diag_embed()
