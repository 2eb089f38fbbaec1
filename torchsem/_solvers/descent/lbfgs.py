"""One cycle of `torch.optim.LBFGS` on one problem, in preconditioned coordinates."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS

from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.quadratic import QuadraticModel
from torchsem._solvers.solution import Iterate, Settings

# The optimiser's thresholds are absolute: it ignores curvature below 1e-10. So the loss is
# scaled until the first gradient has this 1-norm.
_FIRST_GRADIENT = 1e14
# A non-finite loss is shown as a rise: this share of the predicted fall, and never a tie.
_RISE_SHARE, _MIN_RISE = 0.25, 1e-9 * _FIRST_GRADIENT


class _LBFGS(LBFGS):
    """torch's own, but for the method that would import its compiler, which takes over a second."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append(self.defaults | param_group)


class _Converged(Exception):
    """Leaves the optimiser as soon as an evaluation is good enough."""


class _PreconditionedLoss:
    """The loss in y, for x = start + scale · L⁻ᵀy, so that the first step is the model's."""

    def __init__(
        self, coordinates: Coordinates, x: Tensor, model: QuadraticModel, settings: Settings
    ) -> None:
        self.coordinates, self.start, self.settings = coordinates, x, settings
        self.rounding_error, self.factor = float(model.rounding_error), model.cholesky
        whitened = self.factor.forward((model.gradient * model.scale).unsqueeze(-1)).view(-1)
        length = float(whitened.abs().sum())  # The optimiser's first step has 1-norm 1.
        self.gain, self.scale = _FIRST_GRADIENT / length**2, model.scale * length
        self.gradient_scale = self.scale * self.gain
        slope, reduction = whitened * (self.gain * length), settings.cycle_target / model.step_size
        self.squared_target = float(slope.dot(slope) * reduction**2)
        self.y, self.evaluations = torch.zeros_like(slope), -1
        self.best = Iterate(x, model.value, model.gradient)
        self.best_as_shown = (self.y.clone(), 0.0, slope)  # its y, loss and gradient

    def __call__(self) -> float:
        self.evaluations += 1
        best_y, best_loss, best_slope = self.best_as_shown
        if not self.evaluations:
            self.y.grad = best_slope
            return best_loss
        move = self.factor.backward(self.y.view(1, -1, 1)).squeeze(-1)
        trial = self.coordinates.evaluate(torch.addcmul(self.start, move, self.scale))
        slope = self.factor.forward((trial.gradient * self.gradient_scale).unsqueeze(-1)).view(-1)
        step = self.y - best_y
        difference, squared_norm = float(trial.value - self.best.value), float(slope.dot(slope))
        if not math.isfinite(difference + squared_norm):
            self.y.grad = -best_slope  # With the rise, this makes the line search turn back.
            return best_loss + _RISE_SHARE * abs(float(best_slope @ step)) + _MIN_RISE
        self.y.grad, change = slope, difference * self.gain
        if abs(difference) <= self.rounding_error:  # The trapezoid rule knows the change better.
            change = float((slope + best_slope) @ step) / 2
        if change <= 0:
            self.best, self.best_as_shown = trial, (self.y.clone(), best_loss + change, slope)
            self.settings.record(trial.value)
            if squared_norm <= self.squared_target:
                raise _Converged
        return best_loss + change


def lbfgs_cycle(
    coordinates: Coordinates, x: Tensor, model: QuadraticModel, settings: Settings
) -> tuple[Iterate, int]:
    """The best point found, and the evaluations that it took."""
    if not model.step_size > settings.cycle_target:
        return Iterate(x, model.value, model.gradient), 1
    loss = _PreconditionedLoss(coordinates, x, model, settings)
    optimiser = _LBFGS(
        [loss.y],
        max_iter=settings.cycle_length,
        max_eval=settings.cycle_length + 1,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    with contextlib.suppress(_Converged):
        optimiser.step(loss)
    return loss.best, loss.evaluations
