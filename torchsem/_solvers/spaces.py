"""The coordinates that a solver moves in, and the test of convergence in them.

The test takes the gradient to the scoring step that it calls for, and measures each
parameter's step by its effect on the standardised moments. So it does not depend on the
units of the data or on the scale of the loss.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, outer, safe_eigh
from torchsem._solvers.objective import Objective, Point, jacobian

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
    noise: Tensor  # (B,): changes of the value below this are rounding
    weak: Tensor  # (B,): the metric may be singular
    stiff: Tensor  # (B,): some parameters weigh far more in the loss than others
    escape: Tensor  # (B, q): a step off a boundary that is not a minimum, or zero

    def select(self, members: Tensor) -> "Survey":
        return Survey(*(field[members] for field in self))


def scattered(size: int, count: int, like: Tensor) -> Tensor:
    """(size, count) numbers in [−1, 1] without a pattern, the same on every call."""
    index = torch.arange(1, size * count + 1, dtype=like.dtype, device=like.device)
    return index.square().sin().view(size, count)


def _survey(
    value: Tensor, gradient: Tensor, metric: Tensor, typical: Tensor, units: Tensor
) -> Survey:
    """`typical` is the curvature that each coordinate's ridge is measured against."""
    scale = typical.rsqrt()
    scaled = gradient * scale
    # Far from a solution the ridge grows, as in Levenberg-Marquardt.
    ridge = (0.03 * (scaled * scale / units).abs().amax(-1, keepdim=True)).clamp(_RIDGE, 0.1)
    # It is measured against the least of the curvatures, since uneven units spread them widely.
    effects = typical * units.square()
    least, most = effects.aminmax(dim=-1, keepdim=True)
    ridge = (ridge * (100 * least / effects).clamp(max=1)).clamp(min=1e-14)
    metric = metric.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))
    diagonal(metric).add_(ridge)
    root, failed = torch.linalg.cholesky_ex(metric)
    if failed.any():
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root = torch.where((failed != 0)[:, None, None], identity, root)
    probes = scattered(scale.shape[-1], 3, scale).expand(len(scale), -1, -1)
    solved = torch.cholesky_solve(torch.cat([scaled.unsqueeze(-1), probes], -1), root)
    step = solved[..., 0] * scale
    size = (step / units).abs().amax(-1) + 0 * value
    weak = (solved[..., 1:].abs().amax((-2, -1)) > 1e4) | (failed != 0)
    noise = 1e-13 * (effects.sum(-1) + value.abs())
    stiff = (most > _STIFF * least).squeeze(-1)
    return Survey(
        value, gradient, scale, root, units, step, size, noise, weak, stiff, torch.zeros_like(scale)
    )


class Natural:
    """θ itself, without bounds."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._latest: tuple[Tensor, Point] | None = None

    def select(self, members: Tensor) -> Self:
        return type(self)(self.objective.select(members))

    def encode(self, theta: Tensor) -> Tensor:
        return theta

    def decode(self, x: Tensor) -> Tensor:
        return x

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        point = self.point(x)
        return point.value, point.gradient

    def point(self, theta: Tensor) -> Point:
        """A round's last evaluation is also the first of the test that follows it."""
        if self._latest is None or self._latest[0] is not theta:
            self._latest = theta, self.objective.evaluate(theta)
        return self._latest[1]

    def _local(self, theta: Tensor, rough: bool) -> tuple[Point, Tensor, Tensor, Tensor]:
        objective, point = self.objective, self.point(theta)
        tangent = objective.structure.tangent(point.matrices)
        metric = objective.information(point.metric(rough), tangent).mul_(2)
        units = objective.units(tangent)
        typical = diagonal(metric).clone()
        if not (typical > 0).all():  # A parameter that has no effect at this point.
            usual = (typical * units.square()).mean(-1, keepdim=True).clamp(min=1e-300)
            typical = torch.where(typical > 0, typical, usual / units.square())
        return point, metric, typical, units

    def survey(self, x: Tensor, rough: bool = False) -> Survey:
        point, metric, typical, units = self._local(x, rough)
        return _survey(point.value, point.gradient, metric, typical, units)


class Bounded(Natural):
    """The chart's coordinates, in which Ω and Ψ are positive semidefinite."""

    def encode(self, theta: Tensor) -> Tensor:
        return self.objective.structure.chart.encode(theta)

    def decode(self, x: Tensor) -> Tensor:
        return self.objective.structure.chart.decode(x)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            theta = self.decode(x)
        point = self.objective.evaluate(theta.detach())
        return point.value, torch.autograd.grad(theta, x, point.gradient)[0]

    def derivatives(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which coordinates are bounded; among them ∂θ/∂x, and the Hessian of gradientᵀθ."""
        structure = self.objective.structure
        which = structure.tensor(structure.chart.bounded)

        def decoded(part: Tensor) -> Tensor:
            return self.decode(x.index_copy(-1, which, part))[:, which]

        along = torch.func.grad(lambda part: (decoded(part) * gradient[:, which]).sum())
        part, cost = x[:, which], 4 * x.shape[1]
        return which, jacobian(decoded, part, cost), jacobian(along, part, cost)

    @staticmethod
    def pulled_back(matrix: Tensor, which: Tensor, slopes: Tensor, bend: Tensor) -> Tensor:
        """A Hessian in θ, changed in place to one in the chart's coordinates."""
        matrix[:, which] = slopes.mT @ matrix[:, which]
        matrix[:, :, which] = matrix[:, :, which] @ slopes
        matrix[:, which.unsqueeze(-1), which] += bend
        return matrix

    def survey(self, x: Tensor, rough: bool = False) -> Survey:
        point, metric, typical, natural = self._local(self.decode(x), False)
        units = self.objective.structure.chart.units(natural)
        typical = typical * (natural / units).square()
        which, slopes, bend = self.derivatives(x, point.gradient)
        if not len(which):
            return _survey(point.value, point.gradient, metric, typical, units)
        gradient = point.gradient.clone()
        gradient[:, which] = (gradient[:, None, which] @ slopes).squeeze(1)
        # At a bounded minimum the chart's own curvature is positive semidefinite: for
        # ψ = κ² that says ∂F/∂ψ ≥ 0. Otherwise the point is a saddle, however small its gradient.
        root = typical[:, which].sqrt()
        values, vectors = safe_eigh(bend / outer(root))
        absolute = vectors * values.abs().unsqueeze(-2) @ vectors.mT * outer(root)
        metric = self.pulled_back(metric, which, slopes, absolute)
        survey = _survey(point.value, gradient, metric, typical, units)
        violation = (-values[:, 0] / 2).clamp(min=0)
        stuck = violation > 100 * survey.size
        length = (violation.sqrt().clamp(max=0.3) * stuck).unsqueeze(-1)
        survey.escape[:, which] = length * vectors[..., 0] * units[:, which]
        return survey._replace(size=torch.where(stuck, violation, survey.size))
