"""The coordinates x that a solver moves in, with the loss and its quadratic model in them."""

from typing import Self

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.structured.squares import (
    Factorable,
    add_,
    add_to_diagonal_,
    cholesky,
    diagonal_of,
)
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.quadratic import QuadraticModel, damped_model, size_in_units
from torchsem._solvers.solution import Iterate
from torchsem._structure.derivatives.curvature import half_model_curvature

_LARGE_MEAN = 100  # In standard deviations. Beyond it, the means' rounding outweighs the rest.
_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS = 0.03, 1.0  # In units. Between them it is two Newton steps.


class Coordinates:
    """θ itself, without bounds."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._latest: tuple[Tensor, Point] | None = None

    def select(self, members: Tensor) -> Self:
        return type(self)(self.objective.select(members))

    def unconstrain(self, theta: Tensor) -> Tensor:
        return theta

    def constrain(self, x: Tensor) -> Tensor:
        return x

    def evaluate(self, x: Tensor) -> Iterate:
        point = self._point(x)
        return Iterate(x, point.value, point.gradient)

    def _point(self, theta: Tensor) -> Point:
        """Remembered, since a model is usually built where the last evaluation was."""
        if self._latest is None or self._latest[0] is not theta:
            self._latest = theta, self.objective.evaluate(theta)
        return self._latest[1]

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        """From the information 2ΔᵀWΔ, or in θ with `Accuracy.NEWTON` from the full Hessian."""
        objective, point = self.objective, self._point(self.constrain(x))
        structure, sample = objective.structure, objective.sample
        jacobian = structure.jacobian(point.matrices)
        information = objective.information(point.metric(accuracy), jacobian).mul_(2)
        units, typical = objective.units(jacobian), diagonal_of(information).clone()
        if not typical.min().item() > 0:  # A parameter that has no effect at this point.
            usual = (typical * units.square()).mean(-1, keepdim=True).clamp(min=1e-300)  # not 0
            typical = torch.where(typical > 0, typical, usual / units.square())
        if accuracy is Accuracy.NEWTON:
            half = half_model_curvature(structure, point.matrices, point.moment_gradient, jacobian)
            model = _newton_model(point, half, information, typical, units)
        else:
            model = self._scoring_model(x, point, information, typical, units)
        if sample.moments.mean is not None:
            largest = (sample.moments.mean / sample.location_deviations()).abs().amax((1, 2))
            model.rounding_error.mul_(1 + largest / _LARGE_MEAN)
        return model

    def _scoring_model(
        self, x: Tensor, point: Point, information: Factorable, typical: Tensor, units: Tensor
    ) -> QuadraticModel:
        return damped_model(point.value, point.gradient, information, typical, units)

    def updated_model(self, old: QuadraticModel, origin: Tensor, end: Iterate) -> QuadraticModel:
        """The model at `end`. Within its trust radius, the Hessian from `origin` is kept."""
        stale = ~(size_in_units(end.x - origin, old.units) < old.trust_radius)
        if stale.all():
            return self.quadratic_model(end.x, Accuracy.ROUGH)
        step = old.step_for(end.gradient)
        size = size_in_units(step, old.units)
        model = old._replace(value=end.value, gradient=end.gradient, step=step, step_size=size)
        if stale.any():
            fresh = self.select(stale).quadratic_model(end.x[stale], Accuracy.ROUGH)
            return model.replaced(stale, fresh)
        return model


def _newton_model(
    point: Point,
    half_curvature: Factorable,
    information: Factorable,
    typical: Tensor,
    units: Tensor,
) -> QuadraticModel:
    hessian = add_(half_curvature.mul_(2), information)
    model = damped_model(point.value, point.gradient, hessian, typical, units)
    if (indefinite := model.near_singular).any():  # As it may be, far from a minimum.
        value, gradient, typical_part, unit_part = (
            each[indefinite] for each in (point.value, point.gradient, typical, units)
        )
        scoring = damped_model(value, gradient, information[indefinite], typical_part, unit_part)
        model = model.replaced(indefinite, scoring)
    # At a distance d from a point that is not identified, the scaled information has an
    # eigenvalue of about d². With none that small, all points within d are identified.
    radius = (2 * model.step_size).clamp_(_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS)
    lowering = diagonal_of(information) * -radius.square().unsqueeze(-1)
    too_near = cholesky(add_to_diagonal_(information, lowering)).failed
    return model._replace(trust_radius=radius.masked_fill_(too_near, 0))
