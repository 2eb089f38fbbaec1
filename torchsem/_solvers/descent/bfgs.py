"""One cycle of BFGS on many problems at once. Each has its own step and leaves when done."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchsem._linalg.matrices import matvec
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.quadratic import QuadraticModel, size_in_units
from torchsem._solvers.solution import Iterate, Settings

_ARMIJO = 1e-4  # The usual share of the predicted decrease that a step must achieve.
_MIN_SHRINK, _MAX_SHRINK = 0.1, 0.5  # The usual limits on backtracking by interpolation.


class _InverseHessian(NamedTuple):
    """The model's, plus svᵀ + vsᵀ for each step s so far. It is never formed."""

    model: QuadraticModel
    left: Tensor  # (B, 2k, q): s and v of each update
    right: Tensor  # v and s

    def select(self, members: Tensor) -> "_InverseHessian":
        return _InverseHessian(self.model.select(members), self.left[members], self.right[members])

    def updated(
        self, s: Tensor, direction: Tensor, old: Tensor, new: Tensor
    ) -> tuple["_InverseHessian", Tensor]:
        """H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1 / sᵀy, wherever sᵀy is positive.

        y is the change from the `old` gradient, whose `direction` was −Hg. The new direction
        comes back too.
        """
        following = self.model.step_for(new)
        if self.left.shape[1]:
            following -= matvec(self.left.mT, matvec(self.right, new))
        y, image = new - old, direction - following
        curvature = vecdot(s, y).unsqueeze(-1)
        rho = torch.where(curvature > 0, 1 / curvature, 0)
        v = rho * ((1 + rho * vecdot(y, image).unsqueeze(-1)) / 2 * s - image)
        left, right = torch.stack([s, v], 1), torch.stack([v, s], 1)
        following -= matvec(left.mT, matvec(right, new))
        pairs = torch.cat([self.left, left], 1), torch.cat([self.right, right], 1)
        return _InverseHessian(self.model, *pairs), following


def bfgs_cycle(
    coordinates: Coordinates, x: Tensor, model: QuadraticModel, settings: Settings
) -> tuple[Iterate, Tensor]:
    """Every pass evaluates one trial step for each member, which accepts it or shortens it."""
    here, direction = Iterate(x, model.value, model.gradient), model.step
    no_updates, length = x.new_empty(len(x), 0, x.shape[1]), torch.ones_like(model.value)
    inverse = _InverseHessian(model, no_updates, no_updates)
    members = torch.arange(len(x), device=x.device)
    end, evaluations = Iterate(*(each.clone() for each in here)), torch.zeros_like(members)
    for count in range(settings.cycle_length + 1):
        going = size_in_units(direction, inverse.model.units) > settings.cycle_target
        if count == settings.cycle_length or not going.all():
            end.x[members], end.value[members], end.gradient[members] = here
            evaluations[members] = count
            if count == settings.cycle_length or not going.any():
                break
            keep = going.nonzero().squeeze(-1)
            coordinates, here = coordinates.select(keep), Iterate(*(each[keep] for each in here))
            members, length, direction = members[keep], length[keep], direction[keep]
            inverse = inverse.select(keep)
        step = direction * length.unsqueeze(-1)
        trial = coordinates.evaluate(here.x + step)
        accept, shrink = _armijo_test(here, trial, step, inverse.model.rounding_error)
        new, length = here.replaced(accept, trial), torch.where(accept, 1, length * shrink)
        inverse, direction = inverse.updated(step, direction, here.gradient, new.gradient)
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
