"""One cycle of BFGS on many problems at once. Each has its own step and leaves when done."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchsem._linalg.matrices import matvec
from torchsem._solvers.coordinates import Coordinates
from torchsem._solvers.quadratic import QuadraticModel, size_in_units
from torchsem._solvers.solution import Iterate, Settings

_ARMIJO = 1e-4  # The usual share of the predicted decrease that a step must achieve.
_MIN_SHRINK, _MAX_SHRINK = 0.1, 0.5  # The usual limits on backtracking by interpolation.


def bfgs_cycle(
    coordinates: Coordinates, x: Tensor, model: QuadraticModel, settings: Settings
) -> tuple[Iterate, Tensor]:
    """Every pass evaluates one trial step for each member, which accepts it or shortens it."""
    here, whitener = Iterate(x, model.value, model.gradient), model.whitener()
    inverse, length = whitener.mT @ whitener, torch.ones_like(model.value)
    members = torch.arange(len(x), device=x.device)
    end, evaluations = Iterate(*(each.clone() for each in here)), torch.zeros_like(members)
    for count in range(settings.cycle_length + 1):
        direction = matvec(inverse.mT, here.gradient).neg_()
        going = size_in_units(direction, model.units[members]) > settings.cycle_target
        if count == settings.cycle_length or not going.all():
            end.x[members], end.value[members], end.gradient[members] = here
            evaluations[members] = count
            if count == settings.cycle_length or not going.any():
                break
            keep = going.nonzero().squeeze(-1)
            coordinates, here = coordinates.select(keep), Iterate(*(each[keep] for each in here))
            members, length, direction = members[keep], length[keep], direction[keep]
            inverse = inverse.index_select(0, keep)
        step = direction * length.unsqueeze(-1)
        trial = coordinates.evaluate(here.x + step)
        accept, shrink = _armijo_test(here, trial, step, model.rounding_error[members])
        new, length = here.replaced(accept, trial), torch.where(accept, 1, length * shrink)
        _update_inverse(inverse, step, new.gradient - here.gradient)
        here = new
    return end, evaluations


def _armijo_test(
    here: Iterate, trial: Iterate, step: Tensor, rounding_error: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether each step is accepted, and what to multiply it by if it is not."""
    slope, end_slope = vecdot(here.gradient, step), vecdot(trial.gradient, step)
    change = trial.value - here.value
    # Below the rounding error, the trapezoid rule on the slopes knows the change better.
    change = torch.where(change.abs() <= rounding_error, (slope + end_slope) / 2, change)
    parabola_minimum = (slope / (2 * (slope - change))).nan_to_num(_MIN_SHRINK)
    accept = (change <= _ARMIJO * slope) & end_slope.isfinite()
    return accept, parabola_minimum.clamp(_MIN_SHRINK, _MAX_SHRINK)


def _update_inverse(inverse: Tensor, s: Tensor, y: Tensor) -> None:
    """H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1 / sᵀy, wherever sᵀy is positive."""
    curvature, image = vecdot(s, y).unsqueeze(-1), matvec(inverse.mT, y)
    rho = torch.where(curvature > 0, 1 / curvature, 0)
    other = rho * ((1 + rho * vecdot(y, image).unsqueeze(-1)) / 2 * s - image)
    inverse.baddbmm_(torch.stack([s, other], -1), torch.stack([other, s], -2))
