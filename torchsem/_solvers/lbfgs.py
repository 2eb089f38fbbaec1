"""One round of `torch.optim.LBFGS` on one problem, in preconditioned coordinates."""

import contextlib
import math

import torch
from torch import Tensor

from torchsem._linalg.matrices import eye_like
from torchsem._solvers.solution import Settings
from torchsem._solvers.spaces import Natural, Reached, Survey

# The optimiser's thresholds are absolute: it ignores curvature below 1e-10. So the loss is
# scaled until the first gradient has this length.
_GAIN = 1e14


class _Finished(Exception):
    """Leaves the optimiser as soon as an evaluation is good enough."""


class _Round:
    """x = start + length · scale · root⁻ᵀ y, which makes the first step a scoring step."""

    def __init__(self, space: Natural, x: Tensor, survey: Survey, settings: Settings) -> None:
        self.space, self.start, self.history = space, x, settings.history
        self.rounding_error, size = float(survey.rounding_error), float(survey.size)
        identity = eye_like(survey.root[0])
        whitener = torch.linalg.solve_triangular(survey.root[0], identity, upper=False)
        self.whitener = whitener.mul_(survey.scale)
        white = self.whitener @ survey.gradient[0]
        # The optimiser's first step has 1-norm 1.
        length = float(white.abs().sum())
        self.length = length
        self.gain = _GAIN / (length * self.length)
        slope = white * (self.gain * self.length)
        self.goal = float(slope.dot(slope)) * (settings.aim / size) ** 2
        self.y = torch.zeros_like(white)
        self.evaluations, self.reached = -1, (x, survey.value, survey.gradient)
        # At the best point so far: y, the value, the loss shown to the optimiser, its gradient.
        self.best = (self.y.clone(), float(survey.value), 0.0, slope)

    def closure(self) -> float:
        self.evaluations += 1
        best_y, best_value, best_loss, best_slope = self.best
        if not self.evaluations:
            self.y.grad = best_slope
            return best_loss
        x = torch.addmm(self.start, self.y[None], self.whitener, alpha=self.length)
        tensor, gradient = self.space.evaluate(x)
        slope = self.whitener.mv(gradient[0]).mul_(self.gain * self.length)
        value, norm = tensor.item(), slope.dot(slope).item()
        if not math.isfinite(value + norm):
            # A wall that slopes back, so that the line search shortens its step.
            self.y.grad = -best_slope
            return best_loss + abs(float(best_slope @ (self.y - best_y))) / 4 + 1e-9 * _GAIN
        self.y.grad, change = slope, (value - best_value) * self.gain
        if (
            abs(value - best_value) <= self.rounding_error
        ):  # The gradients know better than the values.
            change = float((slope + best_slope) @ (self.y - best_y)) / 2
        if change <= 0:
            self.best = (self.y.clone(), value, best_loss + change, slope)
            self.reached = (x, tensor, gradient)
            if self.history is not None:
                self.history.record(value)
            if norm <= self.goal:
                raise _Finished
        return best_loss + change


def lbfgs_round(
    space: Natural, x: Tensor, survey: Survey, settings: Settings, budget: int
) -> Reached:
    """The best point found in about `budget` evaluations."""
    if not survey.size > settings.aim:
        return Reached(x, survey.value, survey.gradient, 1)
    state = _Round(space, x, survey, settings)
    optimiser = torch.optim.LBFGS(
        [state.y],
        max_iter=budget,
        max_eval=budget + 1,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    with contextlib.suppress(_Finished):
        optimiser.step(state.closure)
    return Reached(*state.reached, state.evaluations)
