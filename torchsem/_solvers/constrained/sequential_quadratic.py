"""Sequential quadratic programming, for B problems with a penalty or constraints.

Each step d minimises gᵀd + ½dᵀHd + Σ wₖ|θₖ + dₖ| subject to the linearised constraints. A kink and
a constraint each add u(b + aᵀd) to the Lagrangian, with u in a range: ±w, anything for an equality,
and at most 0 for an inequality. So the dual is a quadratic over a box. A parameter whose u is
inside its range lands exactly on zero. H is damped (Levenberg-Marquardt) until the step pays.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like, matvec, outer
from torchsem._linalg.structured.squares import dense
from torchsem._solvers.constrained.box_quadratic import minimise_in_box
from torchsem._solvers.constrained.penalties import HeldAtZero, LocalPenalty, Penalty
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.quadratic import LOSS_ROUNDING, size_in_units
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
    theta: Tensor  # (B, q)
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
    rounding: Tensor
    allowed: Tensor  # violations that are only rounding


class _Step(NamedTuple):
    theta: Tensor
    multipliers: Tensor  # of the constraints
    failed: Tensor


class _State(NamedTuple):
    """The problems that are still running."""

    members: Tensor
    theta: Tensor
    damping: Tensor
    multipliers: Tensor
    prices: Tensor  # of the violations, in the merit function


@dataclass(frozen=True)
class _Program:
    objective: Objective
    penalty: Penalty | HeldAtZero
    watches_bounds: bool = False  # They cost time, so they count only once a step has met one.

    def select(self, members: Tensor) -> "_Program":
        objective, penalty = self.objective.select(members), self.penalty.select(members)
        return _Program(objective, penalty, self.watches_bounds)

    def slack(self, theta: Tensor) -> Tensor:
        structure = self.objective.structure
        found = [slack(structure, theta) if structure.table.is_constrained else theta[:, :0]]
        return torch.cat([*found, self._margins(theta)], 1) if self.watches_bounds else found[0]

    def _margins(self, theta: Tensor) -> Tensor:
        structure = self.objective.structure
        m = structure.matrices(self.objective.above_floors(theta))
        return margins(structure, m, every_factor=True)

    def at(self, theta: Tensor) -> _Iterate:
        point, penalty = self.objective.evaluate(theta), self.penalty.at(self.objective, theta)
        return _Iterate(theta, point, penalty, self.slack(theta))

    def leaves_bounds(self, trial: _Iterate) -> bool:
        is_near = quick_margins(self.objective.structure, trial.point.matrices).numel()
        return bool(is_near and (self._margins(trial.theta) < 0).any())

    def violations(self, here: _Iterate) -> Tensor:
        count = equality_rows(self.objective.structure.table)
        return torch.cat([here.slack[:, :count].abs(), (-here.slack[:, count:]).clamp(min=0)], 1)

    def merit(self, here: _Iterate, prices: Tensor) -> Tensor:
        return here.point.value + here.penalty.value + (prices * self.violations(here)).sum(1)

    def subproblem(self, here: _Iterate, multipliers: Tensor) -> _Subproblem:
        objective, structure, point = self.objective, self.objective.structure, here.point
        jacobian = structure.jacobian(point.matrices)
        if objective.discrepancy.has_rough_metric:  # No line search here makes up for it.
            weight = objective.discrepancy.weight(structure.moments(point.matrices))
        else:
            weight = point.metric(Accuracy.NEWTON)
        information = 2 * dense(objective.information(weight, jacobian))
        half_bend = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
        bend = 2 * dense(half_bend) + self.penalty.hessian(objective, here.theta, here.penalty)
        units, typical = objective.units(jacobian), diagonal(information)
        curvatures = typical * units.square()
        typical = torch.where(typical > 0, typical, curvatures.mean(1, True) / units.square())
        slopes = units[:, None][:, :0]
        if here.slack.shape[1]:
            slopes = autodiff_jacobian(self.slack, here.theta, structure.layout.width)
            slopes = slopes.nan_to_num(0.0, 0.0, 0.0)
        if multipliers.any():
            along = torch.func.grad(lambda theta: (self.slack(theta) * multipliers).sum())
            curved = autodiff_jacobian(along, here.theta, structure.layout.width)
            bend += (curved + curved.mT).nan_to_num(0.0, 0.0, 0.0) / 2
        own = here.penalty.curvature.clamp(min=0)
        scale = (typical + own).rsqrt()
        # Curvature along what is held leaves the solution alone, and can make the Hessian definite.
        at_zero, scaled = (here.theta == 0) & (here.penalty.kinks > 0), slopes * scale.unsqueeze(1)
        normals = torch.nn.functional.normalize(scaled, dim=2) * (multipliers != 0).unsqueeze(-1)
        held = at_zero.diag_embed() + normals.mT @ normals
        newton = (information + bend) * outer(scale)
        lengths = (slopes * units.unsqueeze(1)).norm(dim=2).clamp(min=LOSS_ROUNDING)
        return _Subproblem(
            scale,
            (point.gradient + here.penalty.gradient) * scale,
            [newton, newton + held, (information + own.diag_embed()) * outer(scale)],
            scaled,
            units,
            LOSS_ROUNDING * (curvatures.sum(1) + point.value.abs()),
            _MAX_VIOLATION * lengths,
        )

    def step(
        self, here: _Iterate, model: _Subproblem, damping: Tensor, slack: Tensor, guess: Tensor
    ) -> _Step:
        identity = eye_like(model.hessians[0])
        factor = Cholesky.of(model.hessians[0] + damping[:, None, None] * identity)
        for hessian in model.hessians[1:]:
            if (again := factor.failed).any():
                damped = hessian[again] + damping[again, None, None] * identity
                factor = factor.replaced(again, Cholesky.of(damped))
        kinked = (here.penalty.kinks > 0).any(0)
        kinks, count = (here.penalty.kinks * model.scale)[:, kinked], int(kinked.sum())
        rows = torch.cat([identity[kinked].expand(len(slack), -1, -1), model.slopes], 1)
        solved = factor.solve(torch.cat([rows, model.gradient.unsqueeze(1)], 1).mT)
        offsets = torch.cat([(here.theta / model.scale)[:, kinked], slack], 1)
        failed = factor.failed | ~(solved.sum((1, 2)) + offsets.sum(1)).isfinite()
        products = (rows @ solved).masked_fill_(failed[:, None, None], 0)
        upper = torch.cat([kinks, torch.zeros_like(slack)], 1)
        upper[:, count : count + equality_rows(self.objective.structure.table)] = torch.inf
        lower = torch.cat([-kinks, torch.full_like(slack, -torch.inf)], 1)
        signed = torch.where(offsets[:, :count] == 0, 0, kinks.copysign(offsets[:, :count]))
        linear = (products[..., -1] - offsets).masked_fill_(failed[:, None], 0)
        parts = (products[..., :-1], linear, lower, upper, torch.cat([signed, guess], 1))
        found = minimise_in_box(*(x.cpu().numpy() for x in parts))
        dual, inside = (torch.from_numpy(x).to(slack.device) for x in found)
        theta = here.theta - (solved[..., -1] + matvec(solved[..., :-1], dual)) * model.scale
        theta[:, kinked] *= ~inside[:, :count]
        failed |= ~theta.isfinite().all(1)
        theta = torch.where(failed[:, None], here.theta, theta + 0.0)  # Adding 0 turns −0 into 0.
        return _Step(theta, torch.where(failed[:, None], guess, dual[:, count:]), failed)

    def judged(
        self, at: _State, here: _Iterate, model: _Subproblem, step: _Step, trial: _Iterate
    ) -> tuple[_State, _Iterate, Tensor]:
        """The next state, the last trial, and which members took theirs."""
        prices = torch.maximum(at.prices / 2, _MERIT_MARGIN * step.multipliers.abs())
        enough = self.merit(here, prices) + model.rounding
        again = ~(self.merit(trial, prices) <= enough) & step.multipliers.any(1)
        if again.any():  # The constraints' curvature can spoil a good step, so allow for it.
            bent = trial.slack - matvec(model.slopes, (step.theta - here.theta) / model.scale)
            slack = torch.where(again[:, None], bent.nan_to_num(), here.slack)
            step = self.step(here, model, at.damping, slack, step.multipliers)
            trial = self.at(step.theta)
        pays = (self.merit(trial, prices) <= enough) & ~step.failed
        lowered = (at.damping / _DAMPING_FALL).clamp(min=_MIN_DAMPING)
        following = at._replace(
            theta=torch.where(pays[:, None], trial.theta, here.theta),
            damping=torch.where(pays, lowered, at.damping * _DAMPING_RISE),
            multipliers=torch.where(pays[:, None], step.multipliers, at.multipliers),
            prices=prices,
        )
        return following, trial, pays


def sequential_quadratic(
    objective: Objective, start: Tensor, penalty: Penalty | HeldAtZero, settings: Settings
) -> Solution:
    """The solution's value is without the penalty."""
    program, found = _Program(objective, penalty), Solution.unknown(start)
    here, members = program.at(start), torch.arange(len(start), device=start.device)
    damping, zeros = torch.full_like(found.value, _FIRST_DAMPING), torch.zeros_like(here.slack)
    at = _State(members, start, damping, zeros, zeros)
    found.value[:], found.near_singular[:], model = here.point.value, True, None
    for iteration in range(1, settings.max_iterations + 1):
        model = model or program.subproblem(here, at.multipliers)
        step = program.step(here, model, at.damping, here.slack, at.multipliers)
        trial = program.at(step.theta)
        if settings.bounds and not program.watches_bounds and program.leaves_bounds(trial):
            program = replace(program, watches_bounds=True)
            here, model = program.at(at.theta), None
            zeros = torch.zeros_like(here.slack)
            at = at._replace(multipliers=zeros, prices=zeros)
            continue
        size = size_in_units(step.theta - here.theta, model.units).masked_fill(
            step.failed, torch.inf
        )
        size *= (at.damping / _TRUSTED_DAMPING).clamp(min=1)
        is_done = (size <= settings.target) & (program.violations(trial) <= model.allowed).all(1)
        value, pays = trial.point.value, is_done
        if not is_done.all():
            at, trial, pays = program.judged(at, here, model, step, trial)
            value = value.where(is_done, trial.point.value.where(pays, here.point.value))
        own = at.members
        found.theta[own] = torch.where(is_done[:, None], step.theta, at.theta)
        found.value[own], found.iterations[own] = value, iteration
        found.step_size[own] = torch.where(is_done, size, size.clamp(min=2 * settings.tolerance))
        found.rounding_error[own] = model.rounding
        if (stops := is_done | (at.damping >= _MAX_DAMPING)).all():
            break
        if stops.any():
            at = _State(*(each[~stops] for each in at))
            program = program.select(~stops)
        if pays.any() or stops.any():
            here, model = trial if pays.all() and not stops.any() else program.at(at.theta), None
            settings.record(here.point.value)
    return found
