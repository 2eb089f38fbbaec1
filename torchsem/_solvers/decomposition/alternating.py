"""MDSEM by alternating least squares on ‖X − ZΞ(θ)ᵀ‖² / n.

The Procrustes step gives the best Z for Ξ. With ZᵀZ = nI and C = XᵀZ / n, the loss is then
‖C − Ξ‖² plus a term free of θ, so the other step is least squares: one Gauss-Newton step,
shortened until that sum falls. Neither step can raise the loss. Where convergence is slow, each
cycle of steps ends by extrapolating them, if that lowers the loss too.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, eye_like, outer
from torchsem._linalg.procrustes import cross_covariance, optimal_scores
from torchsem._linalg.roots import psd_root
from torchsem._solvers.coordinates.bounded import BoundedCoordinates
from torchsem._solvers.coordinates.exploratory import PrincipalCoordinates, factor_coordinates
from torchsem._solvers.coordinates.plain import Coordinates
from torchsem._solvers.objective import Objective
from torchsem._solvers.quadratic import LOSS_ROUNDING, QuadraticModel
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.bounds.square_roots import Root, Roots
from torchsem._structure.factor_scales import FreeScales

Procrustes = Callable[[Tensor], Tensor]  # Ξ to C, each (1, G, p, r + p)

_CYCLE_LENGTH = 25  # Iterations between tests of convergence and new Gauss-Newton matrices.
_MAX_STALLS, _MIN_PROGRESS = 8, 0.99  # Convergence is linear, so a 1% shorter step is progress.
_PLAIN_STEPS = 100  # An ordinary problem is done by then, so its history is the textbook method's.
_EXTRAPOLATION_RIDGE = 1e-14  # Successive steps are nearly parallel.
_DIFFERENCE_STEP, _DIFFERENCES_AT_ONCE = 1e-6, 64  # In units; and a limit on the memory.
_DAMPING = 0.02  # The factors' scales are free, so JᵀJ is singular.
_MIN_DIAGONAL = 1e-6  # Of the information's, for a parameter that has no effect on Ξ.
# A shorter step would gain next to nothing.
_SADDLE_HALVINGS, _STEP_HALVINGS, _EXTRAPOLATION_HALVINGS = 12, 20, 3
_RELATIVE_ROUNDING = 1e-15  # Of a sum of products in float64.


def on_covariance(cov: Tensor) -> Procrustes:
    root = psd_root(cov)[0]
    return lambda block: cross_covariance(root, block)


def on_rows(centred: Tensor, generator: torch.Generator) -> Procrustes:
    # Where S counts as singular, the rows' rounding along that direction would move the minimum.
    root = psd_root(centred.mT @ centred)[0]
    if not (is_used := root.any(0)).all():
        basis = torch.linalg.qr(root[:, is_used])[0]
        centred = centred @ basis @ basis.mT

    def step(block: Tensor) -> Tensor:
        scores = optimal_scores(centred, block[0, 0], generator)
        return (centred.mT @ scores / len(centred))[None, None]

    return step


class _Tracked(NamedTuple):
    x: Tensor
    root: Root
    fitted: Tensor  # with its graph back to x


class _LeastSquares:
    """The cells of Ξ that θ moves, and the means, as one vector with the groups' weights."""

    def __init__(self, objective: Objective) -> None:
        self.structure, self.sample = objective.structure, objective.sample
        self.roots, self.weights = Roots(self.structure), self.sample.shares.sqrt()

    def _vector(self, common: Tensor, residuals: Tensor, mean: Tensor | None) -> Tensor:
        parts = [(common * self.weights[:, None, None]).flatten(1)]
        parts.append(residuals * self.weights[self.roots.residual_groups])
        if mean is not None:
            parts.append((mean * self.weights[:, None]).flatten(1))
        return torch.cat(parts, 1)

    def fitted(self, root: Root) -> Tensor:
        mean = self.structure.moments(root.matrices).mean if self.structure.has_means else None
        return self._vector(root.common, root.residuals, mean)

    def target(self, cross: Tensor) -> Tensor:
        common, unique = cross.split([self.structure.r, self.structure.p], -1)
        residuals = unique.flatten(1)[:, self.roots.residual_slots]
        return self._vector(common, residuals, self.sample.moments.mean)

    def loss(self, root: Root, block: Tensor, cross: Tensor) -> Tensor:
        """With the best Z, ‖C‖² is tr S, so the whole loss is ‖C − Ξ‖²."""
        total = (cross - block).square().sum((-2, -1))
        if self.structure.has_means:
            difference = self.sample.moments.minus(self.structure.moments(root.matrices)).mean
            total += 0 if difference is None else difference.square().sum(-1)
        return (total @ self.weights.square()).detach()

    def inverse_metric(self, x: Tensor, units: Tensor, floor: Tensor) -> Tensor:
        """(JᵀJ)⁻¹. It only sets the direction, so differences are accurate enough."""
        steps = torch.diag(_DIFFERENCE_STEP * units[0])
        here = self.fitted(self.roots(x))
        moved = [self.fitted(self.roots(x + part)) for part in steps.split(_DIFFERENCES_AT_ONCE)]
        slopes = torch.cat(moved).sub_(here).div_(_DIFFERENCE_STEP * units.mT)
        metric = slopes @ slopes.mT
        scaling = outer((diagonal(metric) + floor[0]).rsqrt())
        return torch.linalg.inv(metric * scaling + _DAMPING * eye_like(metric)) * scaling

    @torch.enable_grad()
    def at(self, x: Tensor) -> _Tracked:
        root = self.roots(x := x.detach().requires_grad_())
        return _Tracked(x, root, self.fitted(root))

    def gauss_newton_step(self, here: _Tracked, cross: Tensor, inverse: Tensor) -> _Tracked | None:
        difference = here.fitted - self.target(cross)
        step = -torch.autograd.grad(here.fitted, here.x, difference)[0] @ inverse
        rounding = _RELATIVE_ROUNDING * (difference * here.fitted).abs().sum()
        for halvings in range(_STEP_HALVINGS):
            trial = self.at(here.x + step / 2**halvings)
            change = trial.fitted - here.fitted
            # The change in the sum of squares, in a form that does not cancel.
            if (change * (2 * difference + change)).sum() < rounding:
                return trial
        return None


class _Progress:
    """The stopping rule."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.passes, self.stalls = settings, 0, 0
        self.least_value = self.least_size = torch.inf
        self.has_jumped, self.setbacks = False, 0

    def is_over(self, model: QuadraticModel) -> bool:
        value, size = float(model.value), float(model.step_size)
        if self.has_jumped and size > self.least_size:  # Rounding hid that the jump was a bad one.
            self.least_size, self.setbacks = torch.inf, self.setbacks + 1
        self.has_jumped = False
        is_lower = value < self.least_value - float(model.rounding_error)
        self.stalls = 0 if is_lower or size < _MIN_PROGRESS * self.least_size else self.stalls + 1
        self.least_value, self.least_size = min(value, self.least_value), min(size, self.least_size)
        exhausted = self.stalls >= _MAX_STALLS or self.passes >= self.settings.max_iterations
        return exhausted or not size > self.settings.tolerance / 2  # So as not to pass narrowly.

    def cycle(self) -> Iterator[None]:
        for _ in range(min(_CYCLE_LENGTH, self.settings.max_iterations - self.passes)):
            self.passes += 1
            yield

    def extrapolated(
        self, trail: list[Tensor], units: Tensor, loss: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The mixture of a cycle's points whose steps cancel best (reduced-rank extrapolation)."""
        is_due = _PLAIN_STEPS <= self.passes < self.settings.max_iterations
        if not is_due or self.setbacks >= _MAX_STALLS or len(trail) <= _CYCLE_LENGTH:
            return trail[-1]
        points = torch.cat(trail)
        steps = points.diff(dim=0) / units
        gram = steps @ steps.mT
        gram += _EXTRAPOLATION_RIDGE * gram.trace() * eye_like(gram)
        weights = torch.linalg.solve_ex(gram, torch.ones_like(gram[0]))[0]
        move = weights / weights.sum() @ (points[1:] - trail[-1])
        if not move.isfinite().all():
            return trail[-1]
        level = loss(trail[-1]) * (1 + _RELATIVE_ROUNDING)
        for halvings in range(_EXTRAPOLATION_HALVINGS):
            if (value := loss(x := trail[-1] + move / 2**halvings)) <= level:
                self.passes, self.has_jumped = self.passes + 1, True
                self.settings.record(value)
                return x
        return trail[-1]

    def solution(self, objective: Objective, theta: Tensor, model: QuadraticModel) -> Solution:
        found = Solution.unknown(theta)
        found.value[:] = model.value
        found.step_size[:] = model.step_size
        found.iterations[:] = self.passes
        # The loss is a difference from the total variance.
        found.rounding_error[:] = LOSS_ROUNDING * diagonal(objective.sample.moments.cov).sum()
        return found._replace(near_singular=~found.near_singular)


def _off_saddle(coordinates: Coordinates, x: Tensor, model: QuadraticModel) -> Tensor:
    """Neither step can move a κ that is exactly zero, even where that is no minimum."""
    if not model.saddle_step.any():
        return x
    shifted = (x + model.saddle_step / 2**k for k in range(_SADDLE_HALVINGS))
    return next((point for point in shifted if coordinates.evaluate(point).value < model.value), x)


def alternate(
    objective: Objective, start: Tensor, procrustes: Procrustes, settings: Settings
) -> Solution:
    """For one problem. `objective` serves only for the test of convergence."""
    if factor_coordinates(objective) is not None:
        return _alternate_unrestricted(objective, start, procrustes, settings)
    free_scales, progress = FreeScales(objective.structure), _Progress(settings)
    bounded = BoundedCoordinates(objective.on(free_scales.structure))
    problem, x = _LeastSquares(bounded.objective), bounded.unconstrain(free_scales.release(start))

    def loss(x: Tensor) -> Tensor:
        block = problem.roots.block_matrix(root := problem.roots(x))
        return problem.loss(root, block, procrustes(block))

    while not progress.is_over(model := bounded.quadratic_model(x)):
        x = _off_saddle(bounded, x, model)
        inverse = problem.inverse_metric(x, model.units, _MIN_DIAGONAL * model.scale**-2)
        here, trail = problem.at(x), [x]
        for _ in progress.cycle():
            cross = procrustes(block := problem.roots.block_matrix(here.root))
            settings.record(problem.loss(here.root, block, cross))
            if (new := problem.gauss_newton_step(here, cross, inverse)) is None:
                break
            trail.append((here := new).x.detach())
        x = progress.extrapolated(trail, model.units, loss)
    return progress.solution(objective, bounded.constrain(x), model).with_fixed_scales(free_scales)


def _alternate_unrestricted(
    objective: Objective, start: Tensor, procrustes: Procrustes, settings: Settings
) -> Solution:
    """Every cell of F and κ is free, so the least-squares step copies them from C."""
    coordinates, progress = PrincipalCoordinates(objective), _Progress(settings)
    x = coordinates.unconstrain(start)

    def step(x: Tensor) -> tuple[Tensor, Tensor]:
        """The loss at x, and the next point."""
        loadings, roots = coordinates.split(x)
        block = torch.cat([loadings, roots.diag()], 1)
        cross, r = procrustes(block[None, None])[0, 0], coordinates.r
        return (cross - block).square().sum(), coordinates.joined(cross[:, :r], cross.diagonal(r))

    while not progress.is_over(model := coordinates.quadratic_model(x)):
        trail = [_off_saddle(coordinates, x, model)]
        for _ in progress.cycle():
            loss, x = step(trail[-1])
            settings.record(loss)
            trail.append(x)
        x = progress.extrapolated(trail, model.units, lambda x: step(x)[0])
    return progress.solution(objective, coordinates.constrain(x), model)
