"""Keeping ordered items' residual variances at or above zero.

They are functions of θ, not elements of it, so no chart can bound them. The method of
multipliers does: it adds max(0, λ − ρψ)² / 2ρ for each, solves, and moves λ to λ − ρψ.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.weights import Weight
from torchsem._linalg.matrices import matvec
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.admissibility import EDGE
from torchsem._structure.structure import Matrices, Structure
from torchsem._structure.tangent import Tangent

_RHO = 100.0


class _Penalised(Objective):
    """For one problem."""

    def __init__(self, structure: Structure, discrepancy: Discrepancy, multipliers: Tensor) -> None:
        super().__init__(structure, discrepancy)
        self.multipliers = self._force = multipliers

    def on(self, structure: Structure) -> "_Penalised":
        return _Penalised(structure, self.discrepancy, self.multipliers)

    def select(self, members: Tensor) -> "_Penalised":
        return self

    def force(self, m: Matrices) -> Tensor:
        return (self.multipliers - _RHO * self.structure.derived_variances(m)).clamp(min=0)

    def evaluate(self, theta: Tensor) -> Point:
        point = super().evaluate(theta)
        force = self._force = self.force(point.matrices)
        slopes = self.structure.tangent(point.matrices).extension
        assert slopes is not None
        value = point.value + force.square().sum(-1) / (2 * _RHO)
        return point._replace(value=value, gradient=point.gradient - matvec(slopes.mT, force))

    def information(self, weight: Weight, tangent: Tangent) -> Tensor:
        assert tangent.extension is not None
        active = tangent.extension * (self._force > 0).unsqueeze(-1)
        return super().information(weight, tangent) + _RHO / 2 * active.mT @ active


def with_bounded_variances(
    solve: Callable[[Objective, Tensor, Settings], Solution],
    objective: Objective,
    start: Tensor,
    settings: Settings,
) -> Solution:
    structure, found = objective.structure, solve(objective, start, settings)
    variances = structure.derived_variances(structure.matrices(found.theta))
    if (variances >= 0).all():
        return found
    # Multipliers that start high approach the bound from inside, where Σ is sure to be valid.
    multipliers, iterations = torch.full_like(variances, _RHO / 20), found.iterations
    for _ in range(20):
        penalised = _Penalised(structure, objective.discrepancy, multipliers)
        found = solve(penalised, start, replace(settings, margin=1000))
        iterations = iterations + found.iterations
        moved = penalised.force(structure.matrices(found.theta))
        gap = (moved - multipliers).abs().amax(-1) / _RHO
        if not (gap > EDGE / 20 and found.size <= settings.tolerance):
            break
        multipliers, start = moved, found.theta
    value, size = objective.evaluate(found.theta).value, torch.maximum(found.size, gap)
    return found._replace(
        value=value, size=size, iterations=iterations, weak=torch.ones_like(found.weak)
    )
