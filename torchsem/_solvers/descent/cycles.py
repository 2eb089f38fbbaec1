"""The main loop of the quasi-Newton solver, which runs in cycles until the fit converges.

A cycle is a short run of BFGS or L-BFGS steps, preconditioned by a quadratic model of the loss.
The model is renewed after each cycle, and the step to its minimum is the test of convergence.
A batch holds B independent problems, and each leaves the loop as soon as it stops. θ is the
SEM's q parameters, and x the same point in the coordinates that the solver moves in.

The loop stops at a step size of `settings.target`. By default that equals `settings.tolerance`, by
which convergence is judged, but a caller may set it lower.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.descent.scoring import INITIAL_STEPS, initial_steps, watchdog_steps
from torchsem._solvers.quadratic import QuadraticModel
from torchsem._solvers.solution import Iterate, Settings, Solution
from torchsem._structure.bounds.admissibility import smallest_margin

# A run of quasi-Newton steps from x. It returns where they end, and how many evaluations they took.
Cycle = Callable[[Coordinates, Tensor, QuadraticModel, Settings], tuple[Iterate, Tensor | int]]

# With more variables, the start values are near enough for Newton's method without Fisher scoring.
_INITIAL_STEPS_MAX_VARIABLES = 40
_MAX_STALLS = 3  # Cycles in a row without progress. One alone may have had a poor Hessian.
# Near a minimum the loss is flat within rounding, so a step that shrinks by this factor also counts
# as progress.
_MIN_PROGRESS = 0.5
_AMPLE_MARGIN = 100  # This many times below the tolerance, another cycle would chase rounding.


class _State(NamedTuple):
    """The solver's state for the problems that are still running."""

    coordinates: Coordinates
    x: Tensor
    model: QuadraticModel  # around x
    problems: Tensor  # their indices in the original batch
    evaluations: Tensor
    stalls: Tensor  # cycles in a row without progress
    cycles: int = 0

    def select(self, keep: Tensor) -> "_State":
        return _State(
            self.coordinates.select(keep),
            self.x[keep],
            self.model.select(keep),
            self.problems[keep],
            self.evaluations[keep],
            self.stalls[keep],
            self.cycles,
        )


def descend(
    coordinates: Coordinates, theta: Tensor, cycle: Cycle, settings: Settings, check_bounds: bool
) -> Solution:
    """Run cycles from θ, (B, q), until each problem converges, stalls or runs out of evaluations.

    `check_bounds` is for coordinates where x is θ itself. A problem whose variances or covariances
    leave their bounds is then given up, and gets an infinite loss.
    """
    state = _initial_state(coordinates, theta, settings)
    solution = Solution.unknown(theta)
    while True:
        if check_bounds:
            state = _rejected_outside_bounds(state)
        if (stop := _should_stop(state, settings)).any():
            # Problems that go on are written too, and overwritten when they stop.
            for whole, part in zip(solution, _solution(state, settings), strict=True):
                whole[state.problems] = part
            if stop.all():
                return solution
            state = state.select((~stop).nonzero().squeeze(-1))
        state = _run_cycle(state, cycle, settings)


def _initial_state(coordinates: Coordinates, theta: Tensor, settings: Settings) -> _State:
    """Build the first quadratic model. In θ itself it usually has the full Hessian.

    With few variables, some steps of Fisher scoring come first.
    """
    x = coordinates.unconstrain(theta)
    problems = torch.arange(len(theta), device=theta.device)
    structure = coordinates.objective.structure
    zeros = 0 * problems
    # The full Hessian exists only in θ itself, and is of no use if hardly any steps are allowed.
    can_use_newton = type(coordinates) is Coordinates and settings.max_iterations > INITIAL_STEPS
    if can_use_newton and structure.p <= _INITIAL_STEPS_MAX_VARIABLES:
        x = initial_steps(coordinates, x, settings)
        model = coordinates.quadratic_model(x, Accuracy.NEWTON)
        return _State(coordinates, x, model, problems, zeros + INITIAL_STEPS, zeros)
    # `is_mapped` means that the implied moments are rescaled for ordered items, or conditioned on
    # predictors. The full Hessian then needs autograd, which costs more than it saves at this size.
    accuracy = (
        Accuracy.NEWTON if can_use_newton and not structure.is_mapped else Accuracy.PRECONDITIONER
    )
    model = coordinates.quadratic_model(x, accuracy)
    settings.record(model.value)
    return _State(coordinates, x, model, problems, zeros, zeros)


def _run_cycle(state: _State, cycle: Cycle, settings: Settings) -> _State:
    """Step off any saddle, follow any narrow valley, run one cycle, and renew the model."""
    coordinates, x, model, problems, evaluations, stalls, cycles = state
    if (in_valley := model.ill_conditioned).any() or model.saddle_step.any():
        x, steps = watchdog_steps(coordinates, x + model.saddle_step, in_valley, settings)
        model = coordinates.quadratic_model(x)
        evaluations = evaluations + steps
    end, used = cycle(coordinates, x, model, settings)
    before = state.model
    after = coordinates.updated_model(model, x, end)
    loss_fell = after.value < before.value - after.rounding_error
    step_shrank = after.step_size < _MIN_PROGRESS * before.step_size
    stalls = (stalls + 1) * ~(loss_fell | step_shrank)
    return _State(coordinates, end.x, after, problems, evaluations + used, stalls, cycles + 1)


def _should_stop(state: _State, settings: Settings) -> Tensor:
    """Mark the running problems that have converged, failed, stalled or used up their budget."""
    target = max(settings.target, settings.tolerance / _AMPLE_MARGIN if state.cycles else 0)
    exhausted = (state.stalls >= _MAX_STALLS) | (state.evaluations >= settings.max_iterations)
    # Written as a negation, so that a step size of NaN stops too.
    return ~(state.model.step_size > target) | (state.model.value == torch.inf) | exhausted


def _rejected_outside_bounds(state: _State) -> _State:
    """Give an infinite loss and step size to each problem that is outside the bounds."""
    objective = state.coordinates.objective
    model = state.model
    matrices = objective.structure.matrices(objective.above_floors(state.x))
    inside = smallest_margin(objective.structure, matrices) >= 0
    value = torch.where(inside, model.value, torch.inf)
    step_size = torch.where(inside, model.step_size, torch.inf)
    return state._replace(model=model._replace(value=value, step_size=step_size))


def _solution(state: _State, settings: Settings) -> Solution:
    """Convert the running problems' state to a solution in θ."""
    model = state.model
    # Where the step that passed the test is Newton's, taking it gains a digit or two for free.
    polish = (model.trust_radius > 0) & (model.step_size <= settings.target)
    theta = state.coordinates.constrain(
        torch.where(polish.unsqueeze(-1), state.x + model.step, state.x)
    )
    diagnostics = model.near_singular, model.rounding_error, model.ill_conditioned
    return Solution(theta, model.value, model.step_size, state.evaluations, *diagnostics)
