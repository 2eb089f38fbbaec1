"""Keeping ordered items' residual variances at or above zero.

They are functions of θ, not elements of it, so no reparameterisation can bound them. The method of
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
from torchsem._structure.admissibility import BOUNDARY
from torchsem._structure.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure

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
        slopes = self.structure.jacobian(point.matrices).derived_jacobian
        assert slopes is not None
        value = point.value + force.square().sum(-1) / (2 * _RHO)
        return point._replace(value=value, gradient=point.gradient - matvec(slopes.mT, force))

    def information(self, weight: Weight, jacobian: Jacobian) -> Tensor:
        assert jacobian.derived_jacobian is not None
        active = jacobian.derived_jacobian * (self._force > 0).unsqueeze(-1)
        return super().information(weight, jacobian) + _RHO / 2 * active.mT @ active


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
        found = solve(penalised, start, replace(settings, safety_factor=1000))
        iterations = iterations + found.iterations
        moved = penalised.force(structure.matrices(found.theta))
        difference = (moved - multipliers).abs().amax(-1) / _RHO
        if not (difference > BOUNDARY / 20 and found.step_size <= settings.tolerance):
            break
        multipliers, start = moved, found.theta
    value, size = objective.evaluate(found.theta).value, torch.maximum(found.step_size, difference)
    return found._replace(
        value=value,
        step_size=size,
        iterations=iterations,
        near_singular=torch.ones_like(found.near_singular),
    )
