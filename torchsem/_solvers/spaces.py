"""The coordinates that a solver moves in, and the test of convergence in them.

The test takes the gradient to the scoring step that it calls for, and measures each
parameter's step by its effect on the standardised moments. So it does not depend on the
units of the data or on the scale of the loss.
"""

import functools
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsem._discrepancies.base import Accuracy
from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._solvers.objective import Objective, Point, autodiff_jacobian
from torchsem._structure.curvature import half_model_curvature
from torchsem._structure.jacobian import Jacobian

# The least ridge on the scaled metric. Rounding in the gradient along a direction that is
# not identified then gives a step of about 1e-8, which passes the test.
_RIDGE = 1e-7
_STIFF = 1e5


class Survey(NamedTuple):
    """What is known at a point. The metric stands in for the Hessian."""

    value: Tensor  # (B,)
    gradient: Tensor  # (B, q)
    scale: Tensor  # (B, q): the metric is (root rootᵀ) / (scale scaleᵀ)
    root: Tensor  # (B, q, q)
    units: Tensor  # (B, q)
    step: Tensor  # (B, q): minus the scoring step
    size: Tensor  # (B,): its longest element, in units
    rounding_error: Tensor  # (B,): changes of the value below this are rounding
    near_singular: Tensor  # (B,): the metric may be singular
    reach: Tensor  # (B,): within this many units the metric still serves; 0 if that is unknown
    ill_conditioned: Tensor  # (B,): some parameters weigh far more in the loss than others
    escape: Tensor  # (B, q): a step off a boundary that is not a minimum, or zero

    def select(self, members: Tensor) -> "Survey":
        return Survey(*(field[members] for field in self))

    def solve(self, gradient: Tensor) -> Tensor:
        """Minus the scoring step for another gradient."""
        scaled = (gradient * self.scale).unsqueeze(-1)
        return torch.cholesky_solve(scaled, self.root).squeeze(-1).mul_(self.scale)

    def updated(self, members: Tensor, part: "Survey") -> "Survey":
        pairs = zip(self, part, strict=True)
        return Survey(*(whole.index_put((members,), new) for whole, new in pairs))


class Reached(NamedTuple):
    """Where a round ended."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    evaluations: Tensor | int


@functools.lru_cache(8)
def scattered(size: int, count: int, device: torch.device) -> Tensor:
    """(size, count) numbers in [−1, 1] without a pattern, the same on every call."""
    with torch.inference_mode(False):
        index = torch.arange(1, size * count + 1, dtype=torch.float64, device=device)
        return index.square().sin().view(size, count)


def _surveyed(
    value: Tensor, gradient: Tensor, metric: Tensor, typical: Tensor, units: Tensor
) -> Survey:
    """`typical` is the curvature that each coordinate's ridge is measured against."""
    scale, push = typical.rsqrt(), typical * units
    effects = push * units
    least, most = effects.aminmax(dim=-1, keepdim=True)
    # Far from a solution the ridge grows, as in Levenberg-Marquardt. It is measured against
    # the least of the curvatures, since uneven units spread them widely.
    ridge = (gradient / push).abs_().amax(-1, keepdim=True).mul_(0.03).clamp_(_RIDGE, 0.1)
    ridge = (least / effects).mul_(100).clamp_(max=1).mul_(ridge).clamp_(min=1e-14)
    metric = metric.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))
    diagonal(metric).add_(ridge)
    root, failed = torch.linalg.cholesky_ex(metric)
    broken = failed.bool()
    # A singular direction shows as a large answer to an arbitrary right-hand side.
    sides = scattered(scale.shape[-1], 4, scale.device).repeat(len(scale), 1, 1)
    sides[..., 0] = gradient * scale
    solved = torch.cholesky_solve(sides, root)
    step = solved[..., 0] * scale
    size = (step / units).abs_().amax(-1).add_(0 * value)
    near_singular = (solved[..., 1:].abs().amax((-2, -1)) > 1e4) | broken
    rounding_error = effects.sum(-1).add_(value.abs()).mul_(1e-13)
    ill_conditioned = (most > _STIFF * least).squeeze(-1)
    return Survey(
        value,
        gradient,
        scale,
        root,
        units,
        step,
        size,
        rounding_error,
        near_singular,
        torch.zeros_like(size),
        ill_conditioned,
        torch.zeros_like(scale),
    )


class _Local(NamedTuple):
    point: Point
    jacobian: Jacobian
    metric: Tensor
    typical: Tensor
    units: Tensor


class Natural:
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

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        point = self.point(x)
        return point.value, point.gradient

    def point(self, theta: Tensor) -> Point:
        """A round's last evaluation is also the first of the test that follows it."""
        if self._latest is None or self._latest[0] is not theta:
            self._latest = theta, self.objective.evaluate(theta)
        return self._latest[1]

    def _local(self, theta: Tensor, accuracy: Accuracy) -> _Local:
        objective, point = self.objective, self.point(theta)
        jacobian = objective.structure.jacobian(point.matrices)
        metric = objective.information(point.metric(accuracy), jacobian).mul_(2)
        units = objective.units(jacobian)
        typical = diagonal(metric).clone()
        if not typical.min().item() > 0:  # A parameter that has no effect at this point.
            usual = (typical * units.square()).mean(-1, keepdim=True).clamp(min=1e-300)
            typical = torch.where(typical > 0, typical, usual / units.square())
        return _Local(point, jacobian, metric, typical, units)

    def survey(self, x: Tensor, accuracy: Accuracy = Accuracy.PRECONDITIONER) -> Survey:
        survey, mean = self._survey(x, accuracy), self.objective.sample.moments.mean
        if mean is not None:  # Large means round coarsely, whatever their spread.
            size = (mean / self.objective.sample.location_deviations()).abs().amax((1, 2))
            survey.rounding_error.mul_(1 + size / 100)
        return survey

    def _survey(self, x: Tensor, accuracy: Accuracy) -> Survey:
        point, jacobian, metric, typical, units = self._local(x, accuracy)
        if accuracy is not Accuracy.NEWTON:
            return _surveyed(point.value, point.gradient, metric, typical, units)
        hessian = half_model_curvature(
            self.objective.structure, point.matrices, point.moment_gradient, jacobian
        )
        hessian.mul_(2).add_(metric)
        survey = _surveyed(point.value, point.gradient, hessian, typical, units)
        if (
            near_singular := survey.near_singular
        ).any():  # Far from a minimum the Hessian may be indefinite.
            parts = (point.value, point.gradient, metric, typical, units)
            survey = survey.updated(
                near_singular, _surveyed(*(each[near_singular] for each in parts))
            )
        # At a distance d from a point that is not identified, the scaled information has an
        # eigenvalue of about d². With none that small, the solution is identified too.
        reach = (2 * survey.size).clamp_(0.03, 1)
        diagonal(metric).mul_(1 - reach.square().unsqueeze(-1))
        return survey._replace(
            reach=reach.masked_fill_(torch.linalg.cholesky_ex(metric)[1] != 0, 0)
        )

    def test(self, reached: Reached, origin: Tensor, old: Survey) -> Survey:
        """The survey after a round from `origin`, with the old metric where that still holds."""
        x, value, gradient, _ = reached
        if not old.reach.any():
            return self.survey(x, Accuracy.ROUGH)
        step = old.solve(gradient)
        size = (step / old.units).abs_().amax(-1)
        survey = old._replace(value=value, gradient=gradient, step=step, size=size)
        if (holds := ((x - origin) / old.units).abs_().amax(-1) < old.reach).all():
            return survey
        return survey.updated(~holds, self.select(~holds).survey(x[~holds], Accuracy.ROUGH))


class Bounded(Natural):
    """The reparameterisation's coordinates, in which Ω and Ψ are positive semidefinite."""

    def unconstrain(self, theta: Tensor) -> Tensor:
        return self.objective.structure.reparameterisation.unconstrain(theta)

    def constrain(self, x: Tensor) -> Tensor:
        return self.objective.structure.reparameterisation.constrain(x)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            theta = self.constrain(x)
        point = self.objective.evaluate(theta.detach())
        return point.value, torch.autograd.grad(theta, x, point.gradient)[0]

    def derivatives(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which coordinates are bounded; among them ∂θ/∂x, and the Hessian of gradientᵀθ."""
        structure = self.objective.structure
        which = structure.tensor(structure.reparameterisation.bounded)

        def decoded(part: Tensor) -> Tensor:
            return self.constrain(x.index_copy(-1, which, part))[:, which]

        along = torch.func.grad(lambda part: (decoded(part) * gradient[:, which]).sum())
        part, cost = x[:, which], 4 * x.shape[1]
        return which, autodiff_jacobian(decoded, part, cost), autodiff_jacobian(along, part, cost)

    @staticmethod
    def pulled_back(matrix: Tensor, which: Tensor, slopes: Tensor, curvature: Tensor) -> Tensor:
        """A Hessian in θ, changed in place to one in unconstrained coordinates."""
        matrix[:, which] = slopes.mT @ matrix[:, which]
        matrix[:, :, which] = matrix[:, :, which] @ slopes
        matrix[:, which.unsqueeze(-1), which] += curvature
        return matrix

    def _survey(self, x: Tensor, accuracy: Accuracy) -> Survey:
        point, _, metric, typical, natural = self._local(self.constrain(x), Accuracy.PRECONDITIONER)
        units = self.objective.structure.reparameterisation.units(natural)
        typical = typical * (natural / units).square()
        which, slopes, curvature = self.derivatives(x, point.gradient)
        if not len(which):
            return _surveyed(point.value, point.gradient, metric, typical, units)
        gradient = point.gradient.clone()
        gradient[:, which] = (gradient[:, None, which] @ slopes).squeeze(1)
        # At a bounded minimum the reparameterisation's own curvature is positive semidefinite: for
        # ψ = κ² that says ∂F/∂ψ ≥ 0. Otherwise the point is a saddle, however small its gradient.
        root = typical[:, which].sqrt()
        values, vectors = safe_eigh(curvature / outer(root))
        absolute = vectors * values.abs().unsqueeze(-2) @ vectors.mT * outer(root)
        metric = self.pulled_back(metric, which, slopes, absolute)
        survey = _surveyed(point.value, gradient, metric, typical, units)
        violation = (-values[:, 0] / 2).clamp(min=0)
        stuck = violation > 100 * survey.size
        length = (violation.sqrt().clamp(max=0.3) * stuck).unsqueeze(-1)
        survey.escape[:, which] = length * vectors[..., 0] * units[:, which]
        return survey._replace(size=torch.where(stuck, violation, survey.size))
