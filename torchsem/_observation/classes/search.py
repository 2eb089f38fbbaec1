"""A quasi-Newton search from B starts at once, to rank them. The best is then solved exactly.

Each start has its own BFGS matrix (Nocedal and Wright 2006, chapter 6). A step that gains too
little is shortened at the next evaluation, so every pass evaluates each running start once.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import matvec
from torchsem._runtime import check_interrupt

_MOST_PASSES = 400
_CHECKED_EVERY = 10  # So often, starts that have collapsed are stopped.
_LONGEST_STEP = 1.0  # In whitened coordinates. A longer one could jump into a collapse.
_SHORTENING = 0.3
_SHORTEST = 1e-6  # A start whose step has been shortened this far is stuck.
_SUFFICIENT = 1e-4  # The share of the predicted gain that a step must reach.

# Gives the loss, (B,), and its gradient, (B, q), at points (B, q).
Loss = Callable[[Tensor], tuple[Tensor, Tensor]]


class _Running(NamedTuple):
    starts: Tensor  # their places among all the starts
    x: Tensor
    value: Tensor
    gradient: Tensor
    inverse: Tensor  # the approximate inverse Hessian
    share: Tensor  # of the full step that is tried next


def _after_step(now: _Running, loss: Loss) -> _Running:
    step = -matvec(now.inverse, now.gradient)
    step = step * (now.share * (_LONGEST_STEP / step.norm(dim=1)).clamp(max=1)).unsqueeze(1)
    value, gradient = loss(now.x + step)
    is_better = value <= now.value + _SUFFICIENT * (step * now.gradient).sum(1)
    is_better &= gradient.isfinite().all(1)
    change = gradient - now.gradient
    curvature = (step * change).sum(1, keepdim=True)
    is_learnt = is_better.unsqueeze(1) & (curvature > 0)
    scaled = torch.where(is_learnt, step / curvature, 0)
    change = torch.where(is_learnt, change, 0)
    image = matvec(now.inverse, change)
    other = (step + scaled * (change * image).sum(1, keepdim=True)) / 2 - image
    inverse = now.inverse.baddbmm_(torch.stack([scaled, other], 2), torch.stack([other, scaled], 1))
    # Where the loss curves downwards, as between two classes that are parting, steps must grow.
    inverse[is_better & ~is_learnt[:, 0]] *= 2
    moved = is_better.unsqueeze(1)
    return _Running(
        now.starts,
        torch.where(moved, now.x + step, now.x),
        torch.where(is_better, value, now.value),
        torch.where(moved, gradient, now.gradient),
        inverse,
        torch.where(is_better, 1, now.share * _SHORTENING),
    )


def minimise_each(
    loss: Loss, starts: Tensor, has_collapsed: Callable[[Tensor], Tensor], least_gain: float
) -> tuple[Tensor, Tensor]:
    """The point at which each start ends, and its loss, which is infinite if it has collapsed.

    A start ends when its next step is predicted to gain less than `least_gain`.
    """
    ends = starts.clone()
    values, gradient = loss(starts)
    ones = torch.ones_like(values)
    places = torch.arange(len(starts), device=starts.device)
    now = _Running(
        places, starts, values.clone(), gradient, torch.ones_like(starts).diag_embed(), ones
    )
    for number in range(1, _MOST_PASSES + 1):
        check_interrupt()
        now = _after_step(now, loss)
        ends[now.starts], values[now.starts] = now.x, now.value
        gain = (matvec(now.inverse, now.gradient) * now.gradient).sum(1) / 2
        goes_on = (gain > least_gain) & (now.share > _SHORTEST)
        if number % _CHECKED_EVERY == 0:
            goes_on &= ~has_collapsed(now.x)
        if not goes_on.any():
            break
        if not goes_on.all():
            now = _Running(*(field[goes_on] for field in now))
    return ends, values.nan_to_num(torch.inf).masked_fill(has_collapsed(ends), torch.inf)
