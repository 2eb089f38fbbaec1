"""The coordinates x that a solver moves in, with the loss and its quadratic model in them."""

from typing import Self

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg import blocks
from torchsem._linalg.autodiff import autodiff_jacobian
from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._solvers.objective import Objective, Point
from torchsem._solvers.quadratic import QuadraticModel, damped_model, size_in_units
from torchsem._solvers.solution import Iterate
from torchsem._structure.curvature import half_model_curvature

_LARGE_MEAN = 100  # In standard deviations. Beyond it, the means' rounding outweighs the rest.
_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS = 0.03, 1.0  # In units. Between them it is two Newton steps.
_SADDLE_RATIO = 100  # Negative curvature this many times the step size is not left to the step.
_MAX_SADDLE_STEP = 0.3  # In units of a standard deviation: a tenth of the variance.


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
        units, typical = objective.units(jacobian), diagonal(information).clone()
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
        self, x: Tensor, point: Point, information: Tensor, typical: Tensor, units: Tensor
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
    point: Point, half_curvature: Tensor, information: Tensor, typical: Tensor, units: Tensor
) -> QuadraticModel:
    hessian = half_curvature.mul_(2).add_(information)
    model = damped_model(point.value, point.gradient, hessian, typical, units)
    if (indefinite := model.near_singular).any():  # As it may be, far from a minimum.
        parts = (point.value, point.gradient, information, typical, units)
        model = model.replaced(indefinite, damped_model(*(each[indefinite] for each in parts)))
    # At a distance d from a point that is not identified, the scaled information has an
    # eigenvalue of about d². With none that small, all points within d are identified.
    radius = (2 * model.step_size).clamp_(_MIN_TRUST_RADIUS, _MAX_TRUST_RADIUS)
    diagonal(information).mul_(1 - radius.square().unsqueeze(-1))
    too_near = blocks.cholesky(information)[1] != 0
    return model._replace(trust_radius=radius.masked_fill_(too_near, 0))


class BoundedCoordinates(Coordinates):
    """Square roots and Cholesky factors, so that Ω and Ψ are positive semidefinite at every x."""

    def unconstrain(self, theta: Tensor) -> Tensor:
        return self.objective.structure.reparameterisation.unconstrain(theta)

    def constrain(self, x: Tensor) -> Tensor:
        return self.objective.structure.reparameterisation.constrain(x)

    def evaluate(self, x: Tensor) -> Iterate:
        with torch.enable_grad():
            theta = self.constrain(tracked := x.detach().requires_grad_())
        point = self.objective.evaluate(theta.detach())
        return Iterate(x, point.value, torch.autograd.grad(theta, tracked, point.gradient)[0])

    def derivatives(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which coordinates are bounded; among them ∂θ/∂x, and the Hessian of gradientᵀθ."""
        structure = self.objective.structure
        which = structure.tensor(structure.reparameterisation.bounded)

        def bounded(part: Tensor) -> Tensor:
            return self.constrain(x.index_copy(-1, which, part))[:, which]

        along = torch.func.grad(lambda part: (bounded(part) * gradient[:, which]).sum())
        part, cost = x[:, which], 4 * x.shape[1]  # `constrain` holds about four copies of x.
        return which, autodiff_jacobian(bounded, part, cost), autodiff_jacobian(along, part, cost)

    @staticmethod
    def pulled_back(matrix: Tensor, which: Tensor, slopes: Tensor, curvature: Tensor) -> Tensor:
        """A Hessian in θ, changed in place to one in x."""
        matrix[:, which] = slopes.mT @ matrix[:, which]
        matrix[:, :, which] = matrix[:, :, which] @ slopes
        matrix[:, which.unsqueeze(-1), which] += curvature
        return matrix

    def _scoring_model(
        self, x: Tensor, point: Point, information: Tensor, typical: Tensor, units: Tensor
    ) -> QuadraticModel:
        theta_units, units = units, self.objective.structure.reparameterisation.units(units)
        typical = typical * (theta_units / units).square()
        which, slopes, curvature = self.derivatives(x, point.gradient)
        if not len(which):
            return damped_model(point.value, point.gradient, information, typical, units)
        gradient = point.gradient.clone()
        gradient[:, which] = (gradient[:, None, which] @ slopes).squeeze(1)
        # At a bounded minimum the reparameterisation's own curvature is positive semidefinite: for
        # ψ = κ² that says ∂F/∂ψ ≥ 0. Otherwise the point is a saddle, however small its gradient.
        scaling = outer(typical[:, which].sqrt())
        values, vectors = safe_eigh(curvature / scaling)
        absolute = vectors * values.abs().unsqueeze(-2) @ vectors.mT * scaling
        hessian = self.pulled_back(information, which, slopes, absolute)
        model = damped_model(point.value, gradient, hessian, typical, units)
        inward = (-values[:, 0] / 2).clamp(min=0)  # the scoring step in ψ, in units
        is_saddle = inward > _SADDLE_RATIO * model.step_size
        length = (inward.sqrt().clamp(max=_MAX_SADDLE_STEP) * is_saddle).unsqueeze(-1)
        model.saddle_step[:, which] = length * vectors[..., 0] * units[:, which]
        return model._replace(step_size=torch.where(is_saddle, inward, model.step_size))
