"""Fixed-point iteration with Anderson acceleration, for a batch of B independent problems.

A plain step moves a point x, of d numbers, to x + g(x) and lowers some objective, as a step of the
EM algorithm does. Acceleration instead combines the ends x + g(x) of the last few steps, with the
weights that make the same combination of the steps g(x) shortest (Anderson 1965; Walker and Ni
2011). If that raises the objective, the iteration returns to the end of the last good step and
forgets its history.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, matvec
from torchsem._runtime import check_interrupt

MAX_STEPS = 10_000  # The plain steps converge linearly, and seldom need this many.
# A problem has converged when every entry of its step is below this. Callers measure steps in
# standard deviations, so this is far below the tolerance of a model that is fitted to the result.
_TOLERANCE = 1e-10
_MEMORY = 10  # How many earlier steps are combined. Older ones describe another neighbourhood.
_RIDGE = 1e-12  # Regularises the weights, since the steps' differences become nearly dependent.

# Maps points (B, d) to the objective at each, (B,), and the plain step from each, (B, d).
Step = Callable[[Tensor], tuple[Tensor, Tensor]]


class _State(NamedTuple):
    """The problems that are still running, one in each row of every field."""

    indices: Tensor  # their positions in the whole batch
    point: Tensor  # the point to evaluate next
    end: Tensor  # x + g(x), for the last point x that was kept
    step: Tensor  # g(x), for that point
    kept_value: Tensor  # the objective at that point
    depth: Tensor  # how many points in a row were kept
    # The history, (B, memory, d) each: differences between successive ends, and between successive
    # steps. Both are divided by the length of the steps' difference.
    end_changes: Tensor
    step_changes: Tensor


def fixed_point(
    step_for: Callable[[Tensor], Step], start: Tensor, rounding: float, accelerated: bool
) -> tuple[Tensor, Tensor]:
    """Iterate from `start`, (B, d). Return the last points, and whether each converged, (B,).

    `step_for` takes the indices of the problems that are still running, and returns their `Step`. A
    point that acceleration proposes is kept only if it raises the objective by at most `rounding`.
    A problem stops without converging if a plain step leads to a non-finite objective.
    """
    solutions = start.clone()
    converged = torch.zeros_like(start[:, 0], dtype=torch.bool)
    indices = torch.arange(len(start), device=start.device)
    no_history = start[:, None][:, :0]
    state = _State(
        indices,
        point=start,
        end=start,
        step=start,
        kept_value=start[:, 0] + torch.inf,
        depth=0 * indices,
        end_changes=no_history,
        step_changes=no_history,
    )
    take_step = step_for(indices)
    for _ in range(MAX_STEPS):
        check_interrupt()
        value, step = take_step(state.point)
        # At a depth of 0 or 1 there was no history, so the point is the end of a plain step.
        is_kept = (value <= state.kept_value + rounding) | (state.depth <= 1) | (not accelerated)
        has_failed = is_kept & ~value.isfinite()
        state = _advanced(state, value, step, is_kept & ~has_failed, accelerated)
        is_done = is_kept & ~has_failed & (step.abs().amax(1) < _TOLERANCE)
        solutions[state.indices], converged[state.indices] = state.end, is_done
        if (stops := is_done | has_failed).all():
            break
        if stops.any():
            state = _State(*(field[~stops] for field in state))
            take_step = step_for(state.indices)
    return solutions, converged


def _advanced(
    state: _State, value: Tensor, step: Tensor, is_kept: Tensor, accelerated: bool
) -> _State:
    """Record the step from the current point where `is_kept`, and choose the next point.

    Where the point is not kept, the history is cleared, so the next point is the last good end.
    """
    kept = is_kept.unsqueeze(1)
    depth = (state.depth + 1) * is_kept
    end = torch.where(kept, state.point + step, state.end)
    step = torch.where(kept, step, state.step)
    kept_value = torch.where(is_kept, value, state.kept_value)
    if not accelerated:
        return state._replace(point=end, end=end, step=step, kept_value=kept_value, depth=depth)
    length = (step - state.step).norm(dim=1, keepdim=True).clamp(min=1e-300)
    has_history = depth > 1
    end_changes, step_changes = (
        torch.cat([past[:, 1 - _MEMORY :], (new / length).unsqueeze(1)], 1)
        * has_history[:, None, None]
        for past, new in (
            (state.end_changes, end - state.end),
            (state.step_changes, step - state.step),
        )
    )
    # Regress the newest step on the earlier changes in the step, by the normal equations.
    products = step_changes @ step_changes.mT
    diagonal(products).add_(_RIDGE)
    weights = torch.linalg.solve_ex(products, matvec(step_changes, step).unsqueeze(-1))[0]
    next_point = end - (weights.mT @ end_changes)[:, 0]
    return _State(
        state.indices, next_point, end, step, kept_value, depth, end_changes, step_changes
    )
