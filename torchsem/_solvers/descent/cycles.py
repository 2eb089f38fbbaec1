"""A preconditioned quasi-Newton method in cycles: its state, its step and its stopping test."""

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

# A run of quasi-Newton steps from x. It returns where they end, and their evaluations.
Cycle = Callable[[Coordinates, Tensor, QuadraticModel, Settings], tuple[Iterate, Tensor | int]]

_INITIAL_STEPS_MAX_VARIABLES = 40  # With more, the start values are near enough for Newton's.
_MAX_STALLS = 3  # Cycles in a row without progress. One alone may have had a poor Hessian.
_MIN_PROGRESS = 0.5  # Near a minimum the loss shows none, but the step still shrinks this much.
_AMPLE_MARGIN = 100  # This far inside the tolerance, another cycle would mostly chase rounding.


class _State(NamedTuple):
    """The problems that are still running."""

    coordinates: Coordinates
    x: Tensor
    model: QuadraticModel  # around x
    members: Tensor  # their places in the batch
    evaluations: Tensor
    stalls: Tensor
    cycles: int = 0

    def select(self, keep: Tensor) -> "_State":
        counts = self.members[keep], self.evaluations[keep], self.stalls[keep], self.cycles
        return _State(self.coordinates.select(keep), self.x[keep], self.model.select(keep), *counts)


def descend(
    coordinates: Coordinates, theta: Tensor, cycle: Cycle, settings: Settings, check_bounds: bool
) -> Solution:
    """With `check_bounds`, a problem that leaves them is given up, and gets an infinite loss."""
    state, found = _initial_state(coordinates, theta, settings), Solution.unknown(theta)
    while True:
        if check_bounds:
            state = _rejected_outside_bounds(state)
        if (stop := _should_stop(state, settings)).any():
            for whole, part in zip(found, _solution(state, settings), strict=True):
                whole[state.members] = part
            if stop.all():
                return found
            state = state.select((~stop).nonzero().squeeze(-1))
        state = _step(state, cycle, settings)


def _initial_state(coordinates: Coordinates, theta: Tensor, settings: Settings) -> _State:
    x, members = coordinates.unconstrain(theta), torch.arange(len(theta), device=theta.device)
    structure, zeros = coordinates.objective.structure, 0 * members
    is_plain = type(coordinates) is Coordinates and settings.max_iterations > INITIAL_STEPS
    if is_plain and structure.p <= _INITIAL_STEPS_MAX_VARIABLES:
        x = initial_steps(coordinates, x, settings)
        model = coordinates.quadratic_model(x, Accuracy.NEWTON)
        return _State(coordinates, x, model, members, zeros + INITIAL_STEPS, zeros)
    # A mapped model's curvature takes autograd, which at this size costs more than it saves.
    accuracy = Accuracy.NEWTON if is_plain and not structure.is_mapped else Accuracy.PRECONDITIONER
    model = coordinates.quadratic_model(x, accuracy)
    settings.record(model.value)
    return _State(coordinates, x, model, members, zeros, zeros)


def _step(state: _State, cycle: Cycle, settings: Settings) -> _State:
    """Off any saddle, along any narrow valley, and then one cycle."""
    coordinates, x, model, members, evaluations, stalls, cycles = state
    if (narrow := model.ill_conditioned).any() or model.saddle_step.any():
        x, steps = watchdog_steps(coordinates, x + model.saddle_step, narrow, settings)
        model, evaluations = coordinates.quadratic_model(x), evaluations + steps
    end, used = cycle(coordinates, x, model, settings)
    old, new = state.model, coordinates.updated_model(model, x, end)
    lower = new.value < old.value - new.rounding_error
    stalls = (stalls + 1) * ~(lower | (new.step_size < _MIN_PROGRESS * old.step_size))
    return _State(coordinates, end.x, new, members, evaluations + used, stalls, cycles + 1)


def _should_stop(state: _State, settings: Settings) -> Tensor:
    enough = max(settings.target, settings.tolerance / _AMPLE_MARGIN if state.cycles else 0)
    exhausted = (state.stalls >= _MAX_STALLS) | (state.evaluations >= settings.max_iterations)
    return ~(state.model.step_size > enough) | (state.model.value == torch.inf) | exhausted


def _rejected_outside_bounds(state: _State) -> _State:
    objective, model = state.coordinates.objective, state.model
    matrices = objective.structure.matrices(objective.above_floors(state.x))
    inside = smallest_margin(objective.structure, matrices) >= 0
    value, size = (torch.where(inside, each, torch.inf) for each in (model.value, model.step_size))
    return state._replace(model=model._replace(value=value, step_size=size))


def _solution(state: _State, settings: Settings) -> Solution:
    model = state.model
    # Where the step that passed the test is Newton's, taking it gains a digit or two for free.
    polish = (model.trust_radius > 0) & (model.step_size <= settings.target)
    theta = state.coordinates.constrain(
        torch.where(polish.unsqueeze(-1), state.x + model.step, state.x)
    )
    diagnostics = model.near_singular, model.rounding_error, model.ill_conditioned
    return Solution(theta, model.value, model.step_size, state.evaluations, *diagnostics)
