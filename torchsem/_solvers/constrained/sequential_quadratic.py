"""Sequential quadratic programming, for one problem with a penalty or constraints.

Each step d minimises gᵀd + ½dᵀHd + Σ wₖ|θₖ + dₖ| subject to the linearised constraints. A kink and
a constraint each add u(b + aᵀd) to the Lagrangian, with u in a range: ±w, anything for an equality,
and at most 0 for an inequality. So the dual is a quadratic over a box. A parameter whose u is
inside its range lands exactly on zero. H is damped (Levenberg-Marquardt) until the step pays.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.structured.squares import dense
from torchsem._solvers.constrained.box_quadratic import minimise_in_box
from torchsem._solvers.constrained.penalties import HeldAtZero, LocalPenalty, Penalty
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.quadratic import LOSS_ROUNDING
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.bounds.admissibility import BOUNDARY, margins, quick_margins
from torchsem._structure.constraints import equality_rows, slack
from torchsem._structure.derivatives.curvature import half_model_curvature

# On a Hessian with a unit diagonal. A step with more than the trusted damping is short for that
# reason, and does not show convergence.
_MIN_DAMPING, _FIRST_DAMPING, _TRUSTED_DAMPING, _MAX_DAMPING = 1e-7, 1e-4, 1e-3, 1e8
_DAMPING_RISE, _DAMPING_FALL = 10.0, 5.0
_MAX_VIOLATION = BOUNDARY / 20  # Well within what is reported as on the boundary.
_MERIT_MARGIN = 2.0  # A violation costs this many times its multiplier, so that mending it pays.


class _Iterate(NamedTuple):
    theta: Tensor  # (q,)
    point: Point
    penalty: LocalPenalty
    slack: Tensor  # the constraints' values; the equalities come first


class _Subproblem(NamedTuple):
    """In coordinates where the information has a unit diagonal."""

    scale: Tensor
    gradient: Tensor
    hessians: list[Tensor]  # the best first; the last is positive semidefinite
    slopes: Tensor  # of the constraints
    units: Tensor
    rounding: float
    allowed: Tensor  # violations that are only rounding


class _Step(NamedTuple):
    theta: Tensor
    multipliers: Tensor  # of the constraints


class _Program:
    def __init__(self, objective: Objective, penalty: Penalty | HeldAtZero, bounds: bool) -> None:
        self.objective, self.structure, self.penalty = objective, objective.structure, penalty
        self.equalities, self.bounds = equality_rows(self.structure.table), bounds
        self.watches_bounds = False  # They cost time, so they count only once a step has met one.

    def slack(self, theta: Tensor) -> Tensor:
        """(1, q) to (1, constraints)."""
        found = [
            slack(self.structure, theta) if self.structure.table.is_constrained else theta[:, :0]
        ]
        if self.watches_bounds:
            m = self.structure.matrices(self.objective.above_floors(theta))
            found.append(margins(self.structure, m, every_factor=True))
        return torch.cat(found, 1)

    def at(self, theta: Tensor) -> _Iterate:
        point = self.objective.evaluate(theta[None])
        penalty = self.penalty.at(self.objective, theta)
        return _Iterate(theta, point, penalty, self.slack(theta[None])[0])

    def meets_a_bound(self, trial: _Iterate) -> bool:
        """For the first time."""
        if self.watches_bounds or not self.bounds:
            return False
        if quick_margins(self.structure, trial.point.matrices).numel():
            m = self.structure.matrices(self.objective.above_floors(trial.theta[None]))
            self.watches_bounds = bool((margins(self.structure, m, every_factor=True) < 0).any())
        return self.watches_bounds

    def violations(self, here: _Iterate) -> Tensor:
        count = self.equalities
        return torch.cat([here.slack[:count].abs(), (-here.slack[count:]).clamp(min=0)])

    def merit(self, here: _Iterate, prices: Tensor) -> float:
        return float(here.point.value) + here.penalty.value + float(prices @ self.violations(here))

    def subproblem(self, here: _Iterate, multipliers: Tensor) -> _Subproblem:
        objective, structure, point = self.objective, self.structure, here.point
        jacobian = structure.jacobian(point.matrices)
        if objective.discrepancy.has_rough_metric:  # No line search here makes up for it.
            weight = objective.discrepancy.weight(structure.moments(point.matrices))
        else:
            weight = point.metric(Accuracy.NEWTON)
        information = 2 * dense(objective.information(weight, jacobian))[0]
        half_bend = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
        bend = 2 * dense(half_bend)[0]
        units, typical = objective.units(jacobian)[0], diagonal(information)
        curvatures = typical * units.square()
        typical = torch.where(typical > 0, typical, curvatures.mean() / units.square())
        slopes = here.theta.new_zeros(0, len(units))
        if len(here.slack):
            slopes = autodiff_jacobian(self.slack, here.theta[None], structure.layout.width)[0]
            slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
        bend += self.penalty.hessian(objective, here.theta, here.penalty)
        if multipliers.any():
            along = torch.func.grad(lambda theta: (self.slack(theta) * multipliers).sum())
            curved = autodiff_jacobian(along, here.theta[None], structure.layout.width)[0]
            bend += (curved + curved.mT).nan_to_num(0.0, 0.0, 0.0) / 2
        scale, own = (typical + here.penalty.curvature.clamp(min=0)).rsqrt(), here.penalty.curvature
        # Curvature along what is held leaves the solution alone, and can make the Hessian definite.
        at_zero = (here.theta == 0) & (here.penalty.kinks > 0)
        normals = torch.nn.functional.normalize((slopes * scale)[multipliers != 0], dim=1)
        held = torch.diag(at_zero.to(scale.dtype)) + normals.mT @ normals
        scoring = (information + own.clamp(min=0).diag()) * outer(scale)
        newton = (information + bend) * outer(scale)
        rounding = LOSS_ROUNDING * float(curvatures.sum() + point.value.abs())
        allowed = _MAX_VIOLATION * (slopes * units).norm(dim=1).clamp(min=LOSS_ROUNDING)
        gradient = (point.gradient[0] + here.penalty.gradient) * scale
        return _Subproblem(
            scale,
            gradient,
            [newton, newton + held, scoring],
            slopes * scale,
            units,
            rounding,
            allowed,
        )

    def step(
        self, here: _Iterate, model: _Subproblem, damping: float, slack: Tensor, guess: Tensor
    ) -> _Step:
        identity = torch.eye(len(model.scale), dtype=slack.dtype, device=slack.device)
        for hessian in model.hessians:
            root, failed = torch.linalg.cholesky_ex(hessian + damping * identity)
            if not failed:
                break
        kinked = here.penalty.kinks > 0
        kinks, count = (here.penalty.kinks * model.scale)[kinked], int(kinked.sum())
        rows = torch.cat([identity[kinked], model.slopes])
        solved = torch.cholesky_solve(torch.cat([rows, model.gradient[None]]).mT, root)
        if failed or not solved.isfinite().all():
            return _Step(torch.full_like(here.theta, torch.nan), guess)
        offsets = torch.cat([(here.theta / model.scale)[kinked], slack])
        upper = torch.cat([kinks, torch.zeros_like(slack)])
        upper[count : count + self.equalities] = torch.inf
        lower = torch.cat([-kinks, torch.full_like(slack, -torch.inf)])
        start = torch.cat(
            [torch.where(offsets[:count] == 0, 0, kinks.copysign(offsets[:count])), guess]
        )
        parts = (rows @ solved[:, :-1], rows @ solved[:, -1] - offsets, lower, upper, start)
        found, inside = minimise_in_box(*(x.cpu().numpy() for x in parts))
        dual = torch.from_numpy(found).to(slack.device)
        theta = here.theta - (solved[:, -1] + solved[:, :-1] @ dual) * model.scale
        theta[kinked] *= self.structure.tensor(np.logical_not(inside[:count]))
        return _Step(theta + 0.0, dual[count:])  # Adding 0 turns −0 into 0.


def sequential_quadratic(
    objective: Objective, start: Tensor, penalty: Penalty | HeldAtZero, settings: Settings
) -> Solution:
    """From `start`, (1, q). The solution's value is without the penalty."""
    program = _Program(objective, penalty, settings.bounds)
    here, damping, size, iterations = program.at(start[0]), _FIRST_DAMPING, torch.inf, 0
    multipliers = prices = torch.zeros_like(here.slack)
    model = program.subproblem(here, multipliers)
    while iterations < settings.max_iterations and damping < _MAX_DAMPING:
        iterations += 1
        step = program.step(here, model, damping, here.slack, multipliers)
        trial = program.at(step.theta) if step.theta.isfinite().all() else None
        if trial is not None and program.meets_a_bound(trial):
            here = program.at(here.theta)
            multipliers = prices = torch.zeros_like(here.slack)
            model = program.subproblem(here, multipliers)
            continue
        if trial is not None:
            size = float(((step.theta - here.theta) / model.units).abs().max())
            size *= max(1.0, damping / _TRUSTED_DAMPING)
            if size <= settings.target and (program.violations(trial) <= model.allowed).all():
                here = trial
                break
            prices = torch.maximum(prices / 2, _MERIT_MARGIN * step.multipliers.abs())
            enough = program.merit(here, prices) + model.rounding
            if not program.merit(trial, prices) <= enough and step.multipliers.any():
                # The constraints' curvature can spoil a good step, so allow for it and try again.
                bent = trial.slack - model.slopes @ ((step.theta - here.theta) / model.scale)
                step = program.step(here, model, damping, bent.nan_to_num(), step.multipliers)
                trial = program.at(step.theta.nan_to_num())
        if trial is None or not program.merit(trial, prices) <= enough:
            damping, size = damping * _DAMPING_RISE, max(size, 2 * settings.tolerance)
            continue
        here, multipliers = trial, step.multipliers
        damping = max(damping / _DAMPING_FALL, _MIN_DAMPING)
        model = program.subproblem(here, multipliers)
        settings.record(here.point.value)
    else:
        size = max(size, 2 * settings.tolerance)
    found = Solution.unknown(here.theta[None])
    found.value[:], found.step_size[:], found.iterations[:] = here.point.value, size, iterations
    found.near_singular[:], found.rounding_error[:] = True, model.rounding
    return found
