"""One cycle of BFGS steps on a batch of B independent problems, each with q coordinates.

Each problem has its own direction and step length, and leaves the batch when it is done. The
update and the backtracking line search are the textbook ones (Nocedal and Wright 2006). H is the
approximate inverse Hessian, g a gradient, s a step, and y the change of the gradient over s.
"""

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
    """H after k updates, which is never formed as a matrix.

    H is the inverse of the quadratic model's Hessian plus leftᵀ right. Each update adds a term
    svᵀ + vsᵀ, for its step s and a vector v that `updated` computes.
    """

    model: QuadraticModel
    left: Tensor  # (B, 2k, q): s and v of each update
    right: Tensor  # (B, 2k, q): v and s of each update

    def select(self, problems: Tensor) -> "_InverseHessian":
        return _InverseHessian(
            self.model.select(problems), self.left[problems], self.right[problems]
        )

    def updated(
        self, s: Tensor, direction: Tensor, old_gradient: Tensor, new_gradient: Tensor
    ) -> tuple["_InverseHessian", Tensor]:
        """Apply the BFGS update, and return the new H with the next search direction −Hg.

        The update is H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ with ρ = 1 / sᵀy. H stays as it is where
        sᵀy is not positive, as after a rejected step. `direction` is −Hg at the old gradient.
        """
        next_direction = self.model.step_for(new_gradient)
        if self.left.shape[1]:
            next_direction -= matvec(self.left.mT, matvec(self.right, new_gradient))
        y = new_gradient - old_gradient
        h_times_y = direction - next_direction
        curvature = vecdot(s, y).unsqueeze(-1)
        rho = torch.where(curvature > 0, 1 / curvature, 0)
        v = rho * ((1 + rho * vecdot(y, h_times_y).unsqueeze(-1)) / 2 * s - h_times_y)
        left = torch.stack([s, v], 1)
        right = torch.stack([v, s], 1)
        next_direction -= matvec(left.mT, matvec(right, new_gradient))
        updates = torch.cat([self.left, left], 1), torch.cat([self.right, right], 1)
        return _InverseHessian(self.model, *updates), next_direction


def bfgs_cycle(
    coordinates: Coordinates, x: Tensor, model: QuadraticModel, settings: Settings
) -> tuple[Iterate, Tensor]:
    """Take BFGS steps from x, (B, q), with the Hessian of `model` as the first approximation.

    Every pass evaluates one trial step for each running problem, which accepts the step or
    shortens it for the next pass. Returns the end points and each problem's count of evaluations.
    """
    here = Iterate(x, model.value, model.gradient)
    direction = model.step
    no_updates = x.new_empty(len(x), 0, x.shape[1])
    length = torch.ones_like(model.value)
    inverse = _InverseHessian(model, no_updates, no_updates)
    problems = torch.arange(len(x), device=x.device)  # the indices of those still running
    end = Iterate(*(field.clone() for field in here))
    evaluations = torch.zeros_like(problems)
    for count in range(settings.cycle_length + 1):
        running = size_in_units(direction, inverse.model.units) > settings.cycle_target
        if count == settings.cycle_length or not running.all():
            end.x[problems], end.value[problems], end.gradient[problems] = here
            evaluations[problems] = count
            if count == settings.cycle_length or not running.any():
                break
            keep = running.nonzero().squeeze(-1)
            coordinates = coordinates.select(keep)
            here = Iterate(*(field[keep] for field in here))
            problems, length, direction = problems[keep], length[keep], direction[keep]
            inverse = inverse.select(keep)
        step = direction * length.unsqueeze(-1)
        trial = coordinates.evaluate(here.x + step)
        accept, shrink = _armijo_test(here, trial, step, inverse.model.rounding_error)
        moved = here.replaced(accept, trial)
        length = torch.where(accept, 1, length * shrink)
        inverse, direction = inverse.updated(step, direction, here.gradient, moved.gradient)
        here = moved
    return end, evaluations


def _armijo_test(
    here: Iterate, trial: Iterate, step: Tensor, rounding_error: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether each step lowers the loss enough, and what to multiply it by if not; each is (B,)."""
    slope = vecdot(here.gradient, step)
    end_slope = vecdot(trial.gradient, step)
    change = trial.value - here.value
    # A change within rounding is estimated better by the trapezoid rule on the two slopes.
    change = torch.where(change.abs() <= rounding_error, (slope + end_slope) / 2, change)
    parabola_minimum = (slope / (2 * (slope - change))).nan_to_num(_MIN_SHRINK)
    accept = (change <= _ARMIJO * slope) & end_slope.isfinite()
    return accept, parabola_minimum.clamp(_MIN_SHRINK, _MAX_SHRINK)
