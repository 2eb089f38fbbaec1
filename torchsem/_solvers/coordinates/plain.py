"""The base class for a solver's coordinates x, in which x is simply the parameters θ.

Coordinates map between x and θ, and give the loss and a quadratic model of it in x. Shapes are for
a batch of B independent problems with q parameters each. The information matrix is 2ΔᵀWΔ, where
Δ is the Jacobian of the implied moments and W is half the discrepancy's Hessian in them. A
parameter's unit is the change in it that moves a standardised moment by about 1.
"""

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
# The trust radius is the length of two Newton steps, kept between these limits, in units.
_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS = 0.03, 1.0


class Coordinates:
    """Coordinates with x = θ, and so without bounds. Subclasses change the map between the two."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._latest: tuple[Tensor, Point] | None = None

    def select(self, problems: Tensor) -> Self:
        """The coordinates of some of the batch's problems, given by indices or by a mask."""
        return type(self)(self.objective.select(problems))

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Map θ to x."""
        return theta

    def constrain(self, x: Tensor) -> Tensor:
        """Map x to θ."""
        return x

    def evaluate(self, x: Tensor) -> Iterate:
        """Compute the loss and its gradient in x."""
        point = self._point(x)
        return Iterate(x, point.value, point.gradient)

    def _point(self, theta: Tensor) -> Point:
        """Evaluate the objective at θ, or reuse the last result if θ is the same tensor object.

        A quadratic model is usually built where the last evaluation was.
        """
        if self._latest is None or self._latest[0] is not theta:
            self._latest = theta, self.objective.evaluate(theta)
        return self._latest[1]

    def quadratic_model(
        self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER
    ) -> QuadraticModel:
        """Build a quadratic model of the loss around x, with W approximated to `accuracy`.

        The model's Hessian is the information matrix. With `Accuracy.NEWTON` it is the full Hessian
        in θ instead, so that accuracy is only for coordinates where x is θ.
        """
        objective = self.objective
        point = self._point(self.constrain(x))
        structure, sample = objective.structure, objective.sample
        jacobian = structure.jacobian(point.matrices)
        information = objective.information(point.metric(accuracy), jacobian).mul_(2)
        units = objective.units(jacobian)
        typical = diagonal_of(information).clone()
        # A parameter that has no effect at this point is given the average curvature.
        if not typical.min().item() > 0:
            average = (typical * units.square()).mean(-1, keepdim=True).clamp(min=1e-300)  # not 0
            typical = torch.where(typical > 0, typical, average / units.square())
        if accuracy is Accuracy.NEWTON:
            half_curvature = half_model_curvature(
                structure, point.matrices, point.moment_gradient, jacobian
            )
            model = _newton_model(point, half_curvature, information, typical, units)
        else:
            model = self._scoring_model(x, point, information, typical, units)
        if sample.moments.mean is not None:
            largest_mean = (sample.moments.mean / sample.location_deviations()).abs().amax((1, 2))
            model.rounding_error.mul_(1 + largest_mean / _LARGE_MEAN)
        return model

    def _scoring_model(
        self, x: Tensor, point: Point, information: Factorable, typical: Tensor, units: Tensor
    ) -> QuadraticModel:
        """Build the model in x from the information matrix in θ, which may be overwritten.

        `typical` is a positive stand-in for that matrix's diagonal.
        """
        return damped_model(point.value, point.gradient, information, typical, units)

    def updated_model(self, old: QuadraticModel, origin: Tensor, end: Iterate) -> QuadraticModel:
        """Build the model at `end`, given the `old` one around `origin`.

        A problem that stayed within the old trust radius keeps its Hessian. The others get a rough
        new one, which is enough to test convergence.
        """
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
    """Build the model from the full Hessian, with a trust radius. Both matrices are overwritten.

    The Hessian is `information` plus twice `half_curvature`, the term from the second derivatives
    of the implied moments. Where it is nearly singular or indefinite, as it may be far from a
    minimum, the information alone takes its place.
    """
    hessian = add_(half_curvature.mul_(2), information)
    model = damped_model(point.value, point.gradient, hessian, typical, units)
    if (indefinite := model.near_singular).any():
        value, gradient, typical_part, unit_part = (
            x[indefinite] for x in (point.value, point.gradient, typical, units)
        )
        scoring = damped_model(value, gradient, information[indefinite], typical_part, unit_part)
        model = model.replaced(indefinite, scoring)
    # At a distance d from a point that is not identified, the scaled information has an
    # eigenvalue of about d². With none that small, all points within d are identified. A Cholesky
    # factorisation tests that for d = radius, and a problem that fails gets a radius of 0.
    radius = (2 * model.step_size).clamp_(_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS)
    shift = diagonal_of(information) * -radius.square().unsqueeze(-1)
    too_near = cholesky(add_to_diagonal_(information, shift)).failed
    return model._replace(trust_radius=radius.masked_fill_(too_near, 0))
