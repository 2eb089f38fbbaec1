"""One cycle of `torch.optim.LBFGS` steps on a single problem, with a preconditioner.

torch's optimiser takes no preconditioner, so it is given a change of variables instead. It moves
a vector y, in which the quadratic model of the loss has a multiple of the identity as its Hessian.
x is the same point in the solver's coordinates, (1, q).
"""

import contextlib
import math
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.optim import LBFGS

from torchsem._solvers.quadratic import QuadraticModel
from torchsem._solvers.solution import Iterate, Settings

# The optimiser's thresholds are absolute: it ignores curvature below 1e-10. So the loss is
# scaled until the first gradient has this 1-norm.
_FIRST_GRADIENT = 1e14
# The line search cannot handle a loss that is not finite, so it is told that the loss rose. The
# rise is a share of the predicted fall, plus a minimum so that the two losses are never equal.
_RISE_SHARE = 0.25
_MIN_RISE = 1e-9 * _FIRST_GRADIENT


class Evaluates(Protocol):
    """Coordinates that give the loss and its gradient at any x."""

    def evaluate(self, x: Tensor, /) -> Iterate: ...


class _LBFGS(LBFGS):
    """torch's L-BFGS, with an `add_param_group` that does not import torch's compiler.

    That import takes over a second.
    """

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append(self.defaults | param_group)


class _Converged(Exception):
    """Raised from the closure, to leave the optimiser as soon as an evaluation is good enough."""


class _PreconditionedLoss:
    """The optimiser's closure: a call returns the loss at `y`, and sets `y.grad`.

    y stands for x = start + scale · L⁻ᵀy, where L is the Cholesky factor of the model's Hessian.
    `scale` makes the optimiser's first step the step to the model's minimum. The optimiser sees the
    change in the loss since the start, times `loss_scale`. `best` holds the best point so far.
    """

    def __init__(
        self, coordinates: Evaluates, x: Tensor, model: QuadraticModel, settings: Settings
    ) -> None:
        self.coordinates = coordinates
        self.start = x
        self.settings = settings
        self.rounding_error = float(model.rounding_error)
        self.factor = model.cholesky
        whitened = self.factor.forward((model.gradient * model.scale).unsqueeze(-1)).view(-1)
        length = float(whitened.abs().sum())  # The optimiser's first step has 1-norm 1.
        self.loss_scale = _FIRST_GRADIENT / length**2
        self.scale = model.scale * length
        self.gradient_scale = self.scale * self.loss_scale
        gradient = whitened * (self.loss_scale * length)
        # The cycle ends once the gradient has shrunk by the factor that the step size must.
        reduction = settings.cycle_target / model.step_size
        self.squared_target = float(gradient.dot(gradient) * reduction**2)
        self.y = torch.zeros_like(gradient)
        self.evaluations = -1  # The first call is at the start, and needs no evaluation.
        self.best = Iterate(x, model.value, model.gradient)
        # The best point as the optimiser sees it: y, the loss, and the gradient in y.
        self.best_in_y = (self.y.clone(), 0.0, gradient)

    def __call__(self) -> float:
        self.evaluations += 1
        best_y, best_loss, best_gradient = self.best_in_y
        if not self.evaluations:
            self.y.grad = best_gradient
            return best_loss
        move = self.factor.backward(self.y.view(1, -1, 1)).squeeze(-1)
        trial = self.coordinates.evaluate(torch.addcmul(self.start, move, self.scale))
        scaled_gradient = (trial.gradient * self.gradient_scale).unsqueeze(-1)
        gradient = self.factor.forward(scaled_gradient).view(-1)
        step = self.y - best_y
        difference = float(trial.value - self.best.value)
        squared_norm = float(gradient.dot(gradient))
        if not math.isfinite(difference + squared_norm):
            self.y.grad = -best_gradient  # With the rise, this makes the line search turn back.
            return best_loss + _RISE_SHARE * abs(float(best_gradient @ step)) + _MIN_RISE
        self.y.grad = gradient
        change = difference * self.loss_scale
        # A change within rounding is estimated better by the trapezoid rule on the two gradients.
        if abs(difference) <= self.rounding_error:
            change = float((gradient + best_gradient) @ step) / 2
        if change <= 0:
            self.best = trial
            self.best_in_y = (self.y.clone(), best_loss + change, gradient)
            self.settings.record(trial.value)
            if squared_norm <= self.squared_target:
                raise _Converged
        return best_loss + change


def lbfgs_cycle(
    coordinates: Evaluates, x: Tensor, model: QuadraticModel, settings: Settings
) -> tuple[Iterate, int]:
    """Take L-BFGS steps from x, and return the best point with the number of evaluations."""
    if not model.step_size > settings.cycle_target:
        return Iterate(x, model.value, model.gradient), 1
    loss = _PreconditionedLoss(coordinates, x, model, settings)
    optimiser = _LBFGS(
        [loss.y],
        max_iter=settings.cycle_length,
        max_eval=settings.cycle_length + 1,
        tolerance_grad=0,  # The closure tests for convergence.
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    with contextlib.suppress(_Converged):
        optimiser.step(loss)
    return loss.best, loss.evaluations
