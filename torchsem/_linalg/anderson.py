"""A fixed point of a descent step, for B problems at once, by Anderson's acceleration."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, matvec
from torchsem._runtime import check_interrupt

MAX_STEPS = 10_000  # The plain steps converge linearly, and seldom need this many.
_TOLERANCE = 1e-10  # On a step in standard deviations, far below the second stage's tolerance.
_MEMORY = 10  # Earlier steps that are combined. Older ones describe another neighbourhood.
_RIDGE = 1e-12  # On their unit-length differences, which become nearly dependent.

# From points (B, d) to their values, and a step from each that lowers its value.
Step = Callable[[Tensor], tuple[Tensor, Tensor]]


class _State(NamedTuple):
    members: Tensor
    here: Tensor
    end: Tensor  # of the last plain step that was kept
    step: Tensor  # that step
    least: Tensor  # the value at its start
    depth: Tensor  # how many steps in a row were kept
    moves: Tensor  # (B, memory, d): differences of the ends, over the length of the next
    changes: Tensor  # differences of the steps, with length 1


def fixed_point(
    step_for: Callable[[Tensor], Step], start: Tensor, rounding: float, accelerated: bool
) -> tuple[Tensor, Tensor]:
    """The points, and whether each converged. `step_for` gives the step of some members.

    A point that acceleration proposes is kept only if its value is no higher, within `rounding`.
    """
    found, converged = start.clone(), torch.zeros_like(start[:, 0], dtype=torch.bool)
    members, past = torch.arange(len(start), device=start.device), start[:, None][:, :0]
    at = _State(members, start, start, start, start[:, 0] + torch.inf, 0 * members, past, past)
    take_step = step_for(members)
    for _ in range(MAX_STEPS):
        check_interrupt()
        value, step = take_step(at.here)
        is_kept = (value <= at.least + rounding) | (at.depth <= 1) | (not accelerated)
        is_lost = is_kept & ~value.isfinite()
        at = _advanced(at, value, step, is_kept & ~is_lost, accelerated)
        is_done = is_kept & ~is_lost & (step.abs().amax(1) < _TOLERANCE)
        found[at.members], converged[at.members] = at.end, is_done
        if (stops := is_done | is_lost).all():
            break
        if stops.any():
            at = _State(*(each[~stops] for each in at))
            take_step = step_for(at.members)
    return found, converged


def _advanced(
    at: _State, value: Tensor, step: Tensor, is_kept: Tensor, accelerated: bool
) -> _State:
    """The next point is the combination of the steps' ends whose combined step is the shortest."""
    kept, depth = is_kept.unsqueeze(1), (at.depth + 1) * is_kept
    end, step = torch.where(kept, at.here + step, at.end), torch.where(kept, step, at.step)
    least = torch.where(is_kept, value, at.least)
    if not accelerated:
        return at._replace(here=end, end=end, step=step, least=least, depth=depth)
    length, counts = (step - at.step).norm(dim=1, keepdim=True).clamp(min=1e-300), depth > 1
    moves, changes = (
        torch.cat([past[:, 1 - _MEMORY :], (new / length).unsqueeze(1)], 1) * counts[:, None, None]
        for past, new in ((at.moves, end - at.end), (at.changes, step - at.step))
    )
    products = changes @ changes.mT
    diagonal(products).add_(_RIDGE)
    weights = torch.linalg.solve_ex(products, matvec(changes, step).unsqueeze(-1))[0]
    return _State(
        at.members, end - (weights.mT @ moves)[:, 0], end, step, least, depth, moves, changes
    )
