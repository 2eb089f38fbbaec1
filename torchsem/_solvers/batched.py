"""One round of BFGS on many problems at once. Each has its own step and leaves when done."""

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like, matvec
from torchsem._solvers.solution import Settings
from torchsem._solvers.spaces import Natural, Reached, Survey


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def bfgs_round(
    space: Natural, x: Tensor, survey: Survey, settings: Settings, budget: int
) -> Reached:
    """The points reached in at most `budget` evaluations, and how many each one took.

    Every pass evaluates one trial step for each member, which accepts it or shortens it.
    """
    half = torch.linalg.solve_triangular(survey.root, eye_like(survey.root), upper=False)
    half *= survey.scale.unsqueeze(-2)
    inverse, gradient, units = half.mT @ half, survey.gradient, survey.units
    value, rounding_error = survey.value.unsqueeze(-1), survey.rounding_error.unsqueeze(-1)
    members, length = torch.arange(len(x), device=x.device), torch.ones_like(value)
    found = Reached(x.clone(), survey.value.clone(), gradient.clone(), counts := 0 * members)

    def record() -> None:
        found.x[members], found.gradient[members] = x, gradient
        found.value[members] = value.squeeze(-1)

    for _ in range(budget):
        direction = matvec(inverse.mT, gradient).neg_()
        size = (direction / units).abs_().amax(-1, keepdim=True)
        going = size > settings.aim
        remaining = int(going.sum())
        if not remaining:
            break
        if remaining < len(x):
            record()
            keep = going.squeeze(-1).nonzero().squeeze(-1)
            state = (
                members,
                x,
                value,
                gradient,
                inverse,
                units,
                rounding_error,
                length,
                direction,
                size,
            )
            members, x, value, gradient, inverse, units, rounding_error, length, direction, size = (
                each.index_select(0, keep) for each in state
            )
            space, going = space.select(keep), going[keep]
        counts[members] += going.squeeze(-1)
        step = direction * length
        trial, new_gradient = space.evaluate(moved := x + step)
        before, after = _dot(gradient, step), _dot(new_gradient, step)
        change = trial.unsqueeze(-1) - value
        # Below the rounding error, the gradients know the change better than the values do.
        change = torch.where(change.abs() <= rounding_error, (before + after) / 2, change)
        accept = going & (change <= 1e-4 * before) & after.isfinite()
        shorter = (before / (2 * (before - change))).nan_to_num(0.3).clamp(0.1, 0.5)
        length = torch.where(accept, 1, length * shorter)
        if accept.all():
            x, value, gradient, turn = (
                moved,
                trial.unsqueeze(-1),
                new_gradient,
                new_gradient - gradient,
            )
        else:
            step, turn = (torch.where(accept, each, 0) for each in (step, new_gradient - gradient))
            x, gradient = x + step, torch.where(accept, new_gradient, gradient)
            value = torch.where(accept, trial.unsqueeze(-1), value)
        rho = torch.where(accept & (after > before), 1 / (after - before), 0)
        image = matvec(inverse.mT, turn)
        other = rho * ((1 + rho * _dot(turn, image)) / 2 * step - image)
        inverse.baddbmm_(torch.stack([step, other], -1), torch.stack([other, step], -2))
    record()
    return found
