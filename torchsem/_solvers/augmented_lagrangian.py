"""Keeping ordered items' residual variances at or above zero.

They are functions of θ, not elements of it, so no reparameterisation can bound them. An augmented
Lagrangian does: it adds max(0, λ − ρψ)² / 2ρ for each, solves, and moves λ to λ − ρψ.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.weights import Weight
from torchsem._linalg.matrices import matvec
from torchsem._linalg.squares import Factorable, add_
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.admissibility import BOUNDARY
from torchsem._structure.jacobian import Jacobian
from torchsem._structure.structure import Matrices, Structure

Solver = Callable[[Objective, Tensor, Settings], Solution]
_RHO = 100.0  # Far above the loss's curvature, so that each update gains about two digits.
_FIRST_MULTIPLIER = 0.05 * _RHO  # To approach the bound from inside, where Σ is sure to be valid.
_MAX_UPDATES = 20  # A problem that can meet the bounds needs only a few.
_MAX_VIOLATION = BOUNDARY / 20  # Well within what is reported as on the boundary.
_SAFETY_FACTOR = 1000  # Each solution must be as accurate as that violation.


class _Lagrangian(Objective):
    """For one problem."""

    def __init__(self, structure: Structure, discrepancy: Discrepancy, multipliers: Tensor) -> None:
        super().__init__(structure, discrepancy)
        self.multipliers = self._latest = multipliers

    def on(self, structure: Structure) -> "_Lagrangian":
        return _Lagrangian(structure, self.discrepancy, self.multipliers)

    def select(self, members: Tensor) -> "_Lagrangian":
        return self

    def updated_multipliers(self, m: Matrices) -> Tensor:
        return (self.multipliers - _RHO * self.structure.derived_variances(m)).clamp(min=0)

    def evaluate(self, theta: Tensor) -> Point:
        point = super().evaluate(theta)
        updated = self._latest = self.updated_multipliers(point.matrices)
        jacobian = self.structure.jacobian(point.matrices)
        slopes = jacobian.derived_jacobian
        assert slopes is not None
        pressure = jacobian.entries.to_theta(matvec(slopes.mT, updated.view(slopes.shape[:-1])))
        value = point.value + updated.square().sum(-1) / (2 * _RHO)
        return point._replace(value=value, gradient=point.gradient - pressure)

    def information(self, weight: Weight, jacobian: Jacobian) -> Factorable:
        slopes = jacobian.derived_jacobian
        assert slopes is not None
        active = slopes * (self._latest > 0).view(*slopes.shape[:-1], 1)
        penalty = jacobian.entries.matrix_to_theta(_RHO / 2 * active.mT @ active)
        return add_(super().information(weight, jacobian), penalty)


def with_bounded_variances(
    solve: Solver, objective: Objective, start: Tensor, settings: Settings
) -> Solution:
    structure, found = objective.structure, solve(objective, start, settings)
    if ((variances := structure.derived_variances(structure.matrices(found.theta))) >= 0).all():
        return found
    multipliers, iterations = torch.full_like(variances, _FIRST_MULTIPLIER), found.iterations
    for _ in range(_MAX_UPDATES):
        lagrangian = _Lagrangian(structure, objective.discrepancy, multipliers)
        found = solve(lagrangian, start, replace(settings, safety_factor=_SAFETY_FACTOR))
        iterations = iterations + found.iterations
        updated = lagrangian.updated_multipliers(structure.matrices(found.theta))
        violation = (updated - multipliers).abs().amax(-1) / _RHO
        if not (violation > _MAX_VIOLATION and found.step_size <= settings.tolerance):
            break
        multipliers, start = updated, found.theta
    value, size = objective.evaluate(found.theta).value, torch.maximum(found.step_size, violation)
    found.near_singular.fill_(True)  # The penalty's curvature may have hidden a singular direction.
    return found._replace(value=value, step_size=size, iterations=iterations)
