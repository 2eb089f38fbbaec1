"""Sequential quadratic programming (SQP), for fits with a penalty or with constraints.

A batch holds B independent problems, each with q parameters θ and K constraints. Each step d
minimises

    gᵀd + ½dᵀHd + Σ wₖ|θₖ + dₖ|

subject to the linearised constraints. g is the gradient of the loss and of the penalty's smooth
part, H is the Hessian of the Lagrangian, and wₖ is the weight of the penalty's kink at θₖ = 0.

The step is found from its dual. A kink and a linearised constraint each add a term u(b + aᵀd) to
the Lagrangian. The multiplier u lies in [−w, w] for a kink, is free for an equality, and is at
most 0 for an inequality. So the dual is a quadratic over a box. A parameter whose u is strictly
inside its range lands exactly on zero.

There is no line search. H is damped (Levenberg-Marquardt) until the step lowers a merit function:
the loss, plus the penalty, plus a price for each violation of a constraint. Nocedal and Wright
(2006, chapter 18) describe this merit function and the second-order correction used here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import diagonal, eye_like, matvec, outer
from torchsem._solvers.constrained.box_quadratic import minimise_in_box
from torchsem._solvers.constrained.penalties import HeldAtZero, LocalPenalty, Penalty
from torchsem._solvers.objective import Point, SmoothLoss
from torchsem._solvers.quadratic import LOSS_ROUNDING, size_in_units
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.bounds.admissibility import BOUNDARY, margins, quick_margins
from torchsem._structure.constraints import equality_rows, slack

# The damping is added to a Hessian that has been scaled to about a unit diagonal.
_MIN_DAMPING = 1e-7  # Keeps the Hessian definite along a direction that is not identified.
_FIRST_DAMPING = 1e-4
_TRUSTED_DAMPING = 1e-3  # With more, a step may be short from damping and not from convergence.
_MAX_DAMPING = 1e8  # A problem that needs this much is given up.
_DAMPING_RISE = 10.0  # The factor after a rejected step.
_DAMPING_FALL = 5.0  # The divisor after an accepted step.
_MAX_VIOLATION = BOUNDARY / 20  # Well within what is reported as on the boundary.
_MERIT_MARGIN = 2.0  # A violation costs this many times its multiplier, so that mending it pays.


class _Iterate(NamedTuple):
    """One θ, with the loss, the penalty and the constraints evaluated there."""

    theta: Tensor  # (B, q)
    point: Point  # the loss and its gradient
    penalty: LocalPenalty
    slack: Tensor  # (B, K): the equalities, which must be 0, then inequalities, which must be ≥ 0


class _Subproblem(NamedTuple):
    """The quadratic programme at one iterate, with its derivatives taken in θ / `scale`."""

    scale: Tensor  # (B, q): gives a unit diagonal to the information plus the penalty's curvature
    gradient: Tensor  # g, (B, q)
    hessians: list[Tensor]  # candidates for H, the best first; the last is positive semidefinite
    constraint_jacobian: Tensor  # (B, K, q)
    units: Tensor  # (B, q): the changes in θ that move the standardised moments by about 1
    rounding_error: Tensor  # (B,): changes of the loss below this are rounding
    allowed_violations: Tensor  # (B, K): violations below these are rounding


class _Step(NamedTuple):
    """The solution of a subproblem."""

    theta: Tensor  # (B, q): where the step ends
    multipliers: Tensor  # (B, K): of the constraints
    failed: Tensor  # (B,): no finite step was found, so θ has not moved


class _State(NamedTuple):
    """The solver's state for the problems that are still running."""

    problems: Tensor  # their indices in the original batch
    theta: Tensor
    damping: Tensor
    multipliers: Tensor  # of the constraints, from the last accepted step
    prices: Tensor  # of the constraints' violations, in the merit function


@dataclass(frozen=True)
class _Program:
    """A batch's loss, penalty and constraints, with the operations that SQP needs on them."""

    objective: SmoothLoss
    penalty: Penalty | HeldAtZero
    # Whether the bounds on variances and covariances are among the inequalities. They cost time,
    # so they are added only once a step has crossed one.
    watches_bounds: bool = False

    def select(self, problems: Tensor) -> "_Program":
        return _Program(
            self.objective.select(problems), self.penalty.select(problems), self.watches_bounds
        )

    def slack(self, theta: Tensor) -> Tensor:
        """The constraints' values, (B, K): the model's own, and then any watched bounds."""
        structure = self.objective.structure
        of_model = slack(structure, theta) if structure.table.is_constrained else theta[:, :0]
        return torch.cat([of_model, self._margins(theta)], 1) if self.watches_bounds else of_model

    def _margins(self, theta: Tensor) -> Tensor:
        """How far θ is inside each bound; negative where it is outside."""
        structure = self.objective.structure
        matrices = structure.matrices(self.objective.above_floors(theta))
        return margins(structure, matrices, every_factor=True)

    def evaluate(self, theta: Tensor) -> _Iterate:
        point = self.objective.evaluate(theta)
        penalty = self.penalty.at(self.objective, theta)
        return _Iterate(theta, point, penalty, self.slack(theta))

    def leaves_bounds(self, trial: _Iterate) -> bool:
        """Whether any problem's trial point is outside the bounds."""
        is_near = quick_margins(self.objective.structure, trial.point.matrices).numel()
        return bool(is_near and (self._margins(trial.theta) < 0).any())

    def violations(self, here: _Iterate) -> Tensor:
        """How far each constraint is from holding, (B, K); 0 where it holds."""
        count = equality_rows(self.objective.structure.table)
        return torch.cat([here.slack[:, :count].abs(), (-here.slack[:, count:]).clamp(min=0)], 1)

    def merit(self, here: _Iterate, prices: Tensor) -> Tensor:
        return here.point.value + here.penalty.value + (prices * self.violations(here)).sum(1)

    def subproblem(self, here: _Iterate, multipliers: Tensor) -> _Subproblem:
        """Build the quadratic programme at `here`. `multipliers` weigh the constraints' curvature.

        The candidates for H are the Lagrangian's Hessian, the same with curvature added across the
        active constraints, and the information matrix with the penalty's convex part.
        """
        objective = self.objective
        structure = objective.structure
        point = here.point
        information, rest, units = objective.curvatures(point)
        # The rest of the Hessian is the curvature of the model, the penalty and the constraints.
        rest = rest + self.penalty.hessian(objective, here.theta, here.penalty)
        typical = diagonal(information)
        curvatures = typical * units.square()
        # A parameter that has no effect at this point is given the average curvature.
        typical = torch.where(typical > 0, typical, curvatures.mean(1, True) / units.square())
        slack_jacobian = units[:, None][:, :0]  # (B, 0, q), for no constraints
        if here.slack.shape[1]:
            slack_jacobian = autodiff_jacobian(self.slack, here.theta, structure.layout.width)
            slack_jacobian = slack_jacobian.nan_to_num(0.0, 0.0, 0.0)
        if multipliers.any():
            slack_gradient = torch.func.grad(lambda theta: (self.slack(theta) * multipliers).sum())
            slack_hessian = autodiff_jacobian(slack_gradient, here.theta, structure.layout.width)
            rest += (slack_hessian + slack_hessian.mT).nan_to_num(0.0, 0.0, 0.0) / 2
        convex_penalty = here.penalty.curvature.clamp(min=0)
        scale = (typical + convex_penalty).rsqrt()
        # Adding curvature in the directions that a kink or an active constraint blocks leaves the
        # solution alone, and can make the Hessian positive definite.
        on_kink = (here.theta == 0) & (here.penalty.kinks > 0)
        scaled_jacobian = slack_jacobian * scale.unsqueeze(1)
        is_active = (multipliers != 0).unsqueeze(-1)
        normals = torch.nn.functional.normalize(scaled_jacobian, dim=2) * is_active
        blocked = on_kink.diag_embed() + normals.mT @ normals
        newton = (information + rest) * outer(scale)
        slack_units = (slack_jacobian * units.unsqueeze(1)).norm(dim=2).clamp(min=LOSS_ROUNDING)
        return _Subproblem(
            scale,
            (point.gradient + here.penalty.gradient) * scale,
            [newton, newton + blocked, (information + convex_penalty.diag_embed()) * outer(scale)],
            scaled_jacobian,
            units,
            LOSS_ROUNDING * (curvatures.sum(1) + point.value.abs()),
            _MAX_VIOLATION * slack_units,
        )

    def step(
        self, here: _Iterate, model: _Subproblem, damping: Tensor, slack: Tensor, guess: Tensor
    ) -> _Step:
        """Solve the damped subproblem by way of its dual.

        `slack`, (B, K), is the constant term of the linearised constraints, and `guess` is a start
        for their multipliers.
        """
        # Each problem takes the first candidate for H that is positive definite after damping.
        identity = eye_like(model.hessians[0])
        factor = Cholesky.of(model.hessians[0] + damping[:, None, None] * identity)
        for hessian in model.hessians[1:]:
            if (indefinite := factor.failed).any():
                damped = hessian[indefinite] + damping[indefinite, None, None] * identity
                factor = factor.replaced(indefinite, Cholesky.of(damped))

        # Stack the terms' a as the `rows` of A and their b as `offsets`, with the kinks first.
        # Then d = −H⁻¹(g + Aᵀu), where u minimises ½uᵀAH⁻¹Aᵀu + (AH⁻¹g − b)ᵀu over its box.
        has_kink = (here.penalty.kinks > 0).any(0)
        kinks = (here.penalty.kinks * model.scale)[:, has_kink]
        kink_count = int(has_kink.sum())
        rows = torch.cat(
            [identity[has_kink].expand(len(slack), -1, -1), model.constraint_jacobian], 1
        )
        solved = factor.solve(torch.cat([rows, model.gradient.unsqueeze(1)], 1).mT)  # H⁻¹[Aᵀ, g]
        offsets = torch.cat([(here.theta / model.scale)[:, has_kink], slack], 1)
        failed = factor.failed | ~(solved.sum((1, 2)) + offsets.sum(1)).isfinite()
        products = (rows @ solved).masked_fill_(failed[:, None, None], 0)
        upper = torch.cat([kinks, torch.zeros_like(slack)], 1)
        equality_count = equality_rows(self.objective.structure.table)
        upper[:, kink_count : kink_count + equality_count] = torch.inf
        lower = torch.cat([-kinks, torch.full_like(slack, -torch.inf)], 1)
        kink_offsets = offsets[:, :kink_count]
        kink_guess = torch.where(kink_offsets == 0, 0, kinks.copysign(kink_offsets))
        linear = (products[..., -1] - offsets).masked_fill_(failed[:, None], 0)
        dual_problem = (products[..., :-1], linear, lower, upper, torch.cat([kink_guess, guess], 1))
        dual_solution = minimise_in_box(*(x.cpu().numpy() for x in dual_problem))
        dual, is_inside = (torch.from_numpy(x).to(slack.device) for x in dual_solution)

        theta = here.theta - (solved[..., -1] + matvec(solved[..., :-1], dual)) * model.scale
        theta[:, has_kink] *= ~is_inside[:, :kink_count]  # exact zeros, free of rounding
        failed |= ~theta.isfinite().all(1)
        theta = torch.where(failed[:, None], here.theta, theta + 0.0)  # Adding 0 turns −0 into 0.
        return _Step(theta, torch.where(failed[:, None], guess, dual[:, kink_count:]), failed)

    def accept_or_reject(
        self, state: _State, here: _Iterate, model: _Subproblem, step: _Step, trial: _Iterate
    ) -> tuple[_State, _Iterate, Tensor]:
        """Accept each step that does not raise the merit function, and adjust the damping.

        Returns the next state, the last trial point, and a mask of the problems that accepted it.
        """
        prices = torch.maximum(state.prices / 2, _MERIT_MARGIN * step.multipliers.abs())
        merit_limit = self.merit(here, prices) + model.rounding_error
        # The constraints' curvature can spoil a good step. The second-order correction solves
        # again, with the linearised constraints shifted by their error at the trial point.
        needs_correction = ~(self.merit(trial, prices) <= merit_limit) & step.multipliers.any(1)
        if needs_correction.any():
            scaled_step = (step.theta - here.theta) / model.scale
            shifted = trial.slack - matvec(model.constraint_jacobian, scaled_step)
            slack = torch.where(needs_correction[:, None], shifted.nan_to_num(), here.slack)
            step = self.step(here, model, state.damping, slack, step.multipliers)
            trial = self.evaluate(step.theta)
        accepted = (self.merit(trial, prices) <= merit_limit) & ~step.failed
        lowered = (state.damping / _DAMPING_FALL).clamp(min=_MIN_DAMPING)
        next_state = state._replace(
            theta=torch.where(accepted[:, None], trial.theta, here.theta),
            damping=torch.where(accepted, lowered, state.damping * _DAMPING_RISE),
            multipliers=torch.where(accepted[:, None], step.multipliers, state.multipliers),
            prices=prices,
        )
        return next_state, trial, accepted


def sequential_quadratic(
    objective: SmoothLoss, start: Tensor, penalty: Penalty | HeldAtZero, settings: Settings
) -> Solution:
    """Minimise the loss plus `penalty` from `start`, (B, q), under the model's constraints.

    With `settings.bounds`, the bounds on variances and covariances hold too. A problem has
    converged when its step is short and the constraints hold. The solution's `value` is the loss
    without the penalty, and `near_singular` is always true, since identification is not checked.
    """
    program = _Program(objective, penalty)
    solution = Solution.unknown(start)
    here = program.evaluate(start)
    problems = torch.arange(len(start), device=start.device)
    damping = torch.full_like(solution.value, _FIRST_DAMPING)
    zeros = torch.zeros_like(here.slack)
    state = _State(problems, start, damping, zeros, zeros)
    solution.value[:] = here.point.value
    solution.near_singular[:] = True
    model = None  # The subproblem is reused for as long as every step is rejected.
    for iteration in range(1, settings.max_iterations + 1):
        model = model or program.subproblem(here, state.multipliers)
        step = program.step(here, model, state.damping, here.slack, state.multipliers)
        trial = program.evaluate(step.theta)
        if settings.bounds and not program.watches_bounds and program.leaves_bounds(trial):
            # Discard this step, and go on with the bounds among the constraints.
            program = replace(program, watches_bounds=True)
            here = program.evaluate(state.theta)
            model = None
            zeros = torch.zeros_like(here.slack)
            state = state._replace(multipliers=zeros, prices=zeros)
            continue

        size = size_in_units(step.theta - here.theta, model.units).masked_fill(
            step.failed, torch.inf
        )
        size *= (state.damping / _TRUSTED_DAMPING).clamp(min=1)
        is_feasible = (program.violations(trial) <= model.allowed_violations).all(1)
        is_done = (size <= settings.target) & is_feasible
        value = trial.point.value
        accepted = is_done
        if not is_done.all():
            state, trial, accepted = program.accept_or_reject(state, here, model, step, trial)
            value = value.where(is_done, trial.point.value.where(accepted, here.point.value))

        running = state.problems
        solution.theta[running] = torch.where(is_done[:, None], step.theta, state.theta)
        solution.value[running] = value
        solution.iterations[running] = iteration
        # A problem that is not done must not look converged, however short its step.
        solution.step_size[running] = torch.where(
            is_done, size, size.clamp(min=2 * settings.tolerance)
        )
        solution.rounding_error[running] = model.rounding_error

        if (stops := is_done | (state.damping >= _MAX_DAMPING)).all():
            break
        if stops.any():
            state = _State(*(field[~stops] for field in state))
            program = program.select(~stops)
        if accepted.any() or stops.any():
            here = trial if accepted.all() and not stops.any() else program.evaluate(state.theta)
            model = None
            settings.record(here.point.value)
    return solution
