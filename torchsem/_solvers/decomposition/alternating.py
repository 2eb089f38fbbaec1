"""Matrix-decomposition SEM (MDSEM), by alternating least squares on ‖X − ZΞ(θ)ᵀ‖² / n.

X, (n, p), is the centred data, with covariance matrix S. Z, (n, r + p), holds the scores of the r
common and the p unique factors, with ZᵀZ = nI. The block matrix Ξ, (p, r + p), is a square root of
the covariance matrix that the parameters θ imply. The minimum over Z is the squared
Bures-Wasserstein distance between that matrix and S. The solver alternates two steps:

1. The Procrustes step finds the best Z for Ξ, and returns C = XᵀZ / n.
2. For that Z the loss is ‖C − Ξ‖² plus a term free of θ. So θ takes one Gauss-Newton step,
   shortened until that sum of squares falls.

Neither step can raise the loss. They run in cycles, with a test of convergence after each. Where
convergence is slow, a cycle ends by extrapolating its steps, if that lowers the loss too.

The solver takes a single problem with G groups. It moves coordinates x, (1, q), in which each
variance is the square of a root κ. A coordinate's unit is the change in it that moves a
standardised moment by about 1.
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

Procrustes = Callable[[Tensor], Tensor]  # The Procrustes step: from Ξ to C, each (1, G, p, r + p).

_CYCLE_LENGTH = 25  # Iterations between tests of convergence and new Gauss-Newton matrices.
_MAX_STALLS = 8  # The limit on cycles in a row without progress, and on bad extrapolations.
_MIN_PROGRESS = 0.99  # Convergence is linear, so a step that is 1% shorter counts as progress.
# Iterations before any extrapolation. An ordinary problem is done by then, so its history is that
# of the textbook method.
_PLAIN_STEPS = 100
_EXTRAPOLATION_RIDGE = 1e-14  # Successive steps are nearly parallel, so their Gram matrix needs it.
_DIFFERENCE_STEP = 1e-6  # The step of the finite differences, in units.
_DIFFERENCES_AT_ONCE = 64  # Limits the memory that the finite differences take.
_DAMPING = 0.02  # The factors' scales are free, so the Gauss-Newton matrix is singular without it.
# This share of the information's diagonal is added to the Gauss-Newton matrix's for its scaling, in
# case a parameter has no effect on Ξ.
_MIN_DIAGONAL = 1e-6
# How many lengths, each half the last, a step may try. A shorter step would gain next to nothing.
_SADDLE_HALVINGS = 12
_STEP_HALVINGS = 20
_EXTRAPOLATION_HALVINGS = 3
_RELATIVE_ROUNDING = 1e-15  # The relative error of a sum of products in float64.


def on_covariance(cov: Tensor) -> Procrustes:
    """Make a Procrustes step that computes C from S, (1, G, p, p), without forming the scores."""
    root = psd_root(cov)[0]
    return lambda block: cross_covariance(root, block)


def on_rows(centred: Tensor, generator: torch.Generator) -> Procrustes:
    """Make a Procrustes step that forms the scores Z from X, (n, p), for a single group.

    The data do not determine all of Z, and `generator` draws the rest.
    """
    # Where S counts as singular, the rows' rounding along that direction would move the minimum.
    # So the rows are projected onto the range of S.
    root = psd_root(centred.mT @ centred)[0]
    if not (is_used := root.any(0)).all():
        basis = torch.linalg.qr(root[:, is_used])[0]
        centred = centred @ basis @ basis.mT

    def step(block: Tensor) -> Tensor:
        scores = optimal_scores(centred, block[0, 0], generator)
        return (centred.mT @ scores / len(centred))[None, None]

    return step


class _Tracked(NamedTuple):
    """A point x, with the model's values there and their autograd graph back to x."""

    x: Tensor
    root: Root  # the parts of Ξ
    fitted: Tensor  # the vector of `_LeastSquares.fitted`


class _LeastSquares:
    """The least-squares step, which moves Ξ towards C, and any implied means towards the sample's.

    The cells of Ξ that θ can move and the means are laid out as one vector. Each group's part is
    multiplied by the root of that group's share of the sample.
    """

    def __init__(self, objective: Objective) -> None:
        self.structure = objective.structure
        self.sample = objective.sample
        self.roots = Roots(self.structure)
        self.weights = self.sample.shares.sqrt()

    def _vector(self, common: Tensor, residuals: Tensor, mean: Tensor | None) -> Tensor:
        """Weight and join the common factors' columns, the unique factors' cells and the means."""
        parts = [(common * self.weights[:, None, None]).flatten(1)]
        parts.append(residuals * self.weights[self.roots.residual_groups])
        if mean is not None:
            parts.append((mean * self.weights[:, None]).flatten(1))
        return torch.cat(parts, 1)

    def fitted(self, root: Root) -> Tensor:
        """The vector of Ξ and the implied means."""
        mean = self.structure.moments(root.matrices).mean if self.structure.has_means else None
        return self._vector(root.common, root.residuals, mean)

    def target(self, cross: Tensor) -> Tensor:
        """The vector of C, given as `cross`, and the sample means."""
        common, unique = cross.split([self.structure.r, self.structure.p], -1)
        residuals = unique.flatten(1)[:, self.roots.residual_slots]
        return self._vector(common, residuals, self.sample.moments.mean)

    def loss(self, root: Root, block: Tensor, cross: Tensor) -> Tensor:
        """The loss at Ξ = `block`, where `cross` is the C of the best Z for that Ξ.

        With the best Z, ‖C‖² is tr S, so the whole loss is ‖C − Ξ‖² plus the means' squared misfit.
        """
        total = (cross - block).square().sum((-2, -1))
        if self.structure.has_means:
            difference = self.sample.moments.minus(self.structure.moments(root.matrices)).mean
            total += 0 if difference is None else difference.square().sum(-1)
        return (total @ self.weights.square()).detach()

    def inverse_metric(self, x: Tensor, units: Tensor, floor: Tensor) -> Tensor:
        """Invert the damped Gauss-Newton matrix JᵀJ, (q, q), where J is the Jacobian of `fitted`.

        The matrix only sets the step's direction, so finite differences are accurate enough for J.
        `floor`, (1, q), is added to the diagonal that scales the damping.
        """
        steps = torch.diag(_DIFFERENCE_STEP * units[0])
        here = self.fitted(self.roots(x))
        moved = [self.fitted(self.roots(x + part)) for part in steps.split(_DIFFERENCES_AT_ONCE)]
        slopes = torch.cat(moved).sub_(here).div_(_DIFFERENCE_STEP * units.mT)  # Jᵀ
        metric = slopes @ slopes.mT
        scaling = outer((diagonal(metric) + floor[0]).rsqrt())
        return torch.linalg.inv(metric * scaling + _DAMPING * eye_like(metric)) * scaling

    @torch.enable_grad()
    def track(self, x: Tensor) -> _Tracked:
        """Evaluate the model at x, and keep the autograd graph for the next step."""
        x = x.detach().requires_grad_()
        root = self.roots(x)
        return _Tracked(x, root, self.fitted(root))

    def gauss_newton_step(self, here: _Tracked, cross: Tensor, inverse: Tensor) -> _Tracked | None:
        """Step towards C = `cross`, halving until the sum of squares falls; None if it never does.

        `inverse` is the result of `inverse_metric`.
        """
        difference = here.fitted - self.target(cross)
        step = -torch.autograd.grad(here.fitted, here.x, difference)[0] @ inverse
        rounding = _RELATIVE_ROUNDING * (difference * here.fitted).abs().sum()
        for halvings in range(_STEP_HALVINGS):
            trial = self.track(here.x + step / 2**halvings)
            change = trial.fitted - here.fitted
            # The change in the sum of squares, in a form that does not cancel.
            if (change * (2 * difference + change)).sum() < rounding:
                return trial
        return None


class _Progress:
    """The bookkeeping of one run, which counts iterations and says when to stop or extrapolate."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.iterations = 0
        self.stalls = 0  # cycles in a row without progress
        self.least_value = torch.inf  # the lowest loss so far
        self.least_size = torch.inf  # the smallest step size so far
        self.just_extrapolated = False
        self.bad_extrapolations = 0

    def is_over(self, model: QuadraticModel) -> bool:
        """Record the latest quadratic model of the loss, and say whether to stop.

        A run stops when it has converged, stalled or used up its iterations.
        """
        value = float(model.value)
        size = float(model.step_size)
        # An extrapolation that lengthens the step was a bad one, though rounding hid that.
        if self.just_extrapolated and size > self.least_size:
            self.least_size = torch.inf
            self.bad_extrapolations += 1
        self.just_extrapolated = False
        is_lower = value < self.least_value - float(model.rounding_error)
        self.stalls = 0 if is_lower or size < _MIN_PROGRESS * self.least_size else self.stalls + 1
        self.least_value = min(value, self.least_value)
        self.least_size = min(size, self.least_size)
        exhausted = self.stalls >= _MAX_STALLS or self.iterations >= self.settings.max_iterations
        # Aim at half the tolerance, so as not to pass the test narrowly.
        return exhausted or not size > self.settings.tolerance / 2

    def cycle(self) -> Iterator[None]:
        """Yield once for each iteration of a cycle, and count it."""
        for _ in range(min(_CYCLE_LENGTH, self.settings.max_iterations - self.iterations)):
            self.iterations += 1
            yield

    def extrapolated(
        self, trail: list[Tensor], units: Tensor, loss: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Extrapolate from `trail`, the points of one cycle, or else return the last of them.

        Reduced-rank extrapolation takes the weighted mean of the points whose steps cancel best. It
        is tried only after a full cycle late in the run, and kept only if the loss does not rise.
        """
        is_due = _PLAIN_STEPS <= self.iterations < self.settings.max_iterations
        if not is_due or self.bad_extrapolations >= _MAX_STALLS or len(trail) <= _CYCLE_LENGTH:
            return trail[-1]
        points = torch.cat(trail)
        steps = points.diff(dim=0) / units
        gram = steps @ steps.mT
        gram += _EXTRAPOLATION_RIDGE * gram.trace() * eye_like(gram)
        weights = torch.linalg.solve_ex(gram, torch.ones_like(gram[0]))[0]
        move = weights / weights.sum() @ (points[1:] - trail[-1])
        if not move.isfinite().all():
            return trail[-1]
        loss_limit = loss(trail[-1]) * (1 + _RELATIVE_ROUNDING)
        for halvings in range(_EXTRAPOLATION_HALVINGS):
            x = trail[-1] + move / 2**halvings
            if (value := loss(x)) <= loss_limit:
                self.iterations += 1
                self.just_extrapolated = True
                self.settings.record(value)
                return x
        return trail[-1]

    def solution(self, objective: Objective, theta: Tensor, model: QuadraticModel) -> Solution:
        """The result at θ. Identification was not checked, so `near_singular` is true."""
        solution = Solution.unknown(theta)
        solution.value[:] = model.value
        solution.step_size[:] = model.step_size
        solution.iterations[:] = self.iterations
        # The loss is a difference from the total variance, so its rounding is relative to that.
        solution.rounding_error[:] = LOSS_ROUNDING * diagonal(objective.sample.moments.cov).sum()
        return solution._replace(near_singular=~solution.near_singular)


def _off_saddle(coordinates: Coordinates, x: Tensor, model: QuadraticModel) -> Tensor:
    """Take the model's step off a saddle, if it has one, halved until the loss falls.

    Neither alternating step can move a κ that is exactly zero, even where that is no minimum.
    """
    if not model.saddle_step.any():
        return x
    shifted = (x + model.saddle_step / 2**k for k in range(_SADDLE_HALVINGS))
    return next((point for point in shifted if coordinates.evaluate(point).value < model.value), x)


def alternate(
    objective: Objective, start: Tensor, procrustes: Procrustes, settings: Settings
) -> Solution:
    """Fit one problem from θ = `start`, (1, q), by alternating the two steps.

    The steps do not use the loss of `objective`. That loss gives the test of convergence, the steps
    off saddles and the reported value. The factors' scales are left free until the end.
    """
    if factor_coordinates(objective) is not None:
        return _alternate_unrestricted(objective, start, procrustes, settings)
    free_scales = FreeScales(objective.structure)
    progress = _Progress(settings)
    bounded = BoundedCoordinates(objective.on(free_scales.structure))
    problem = _LeastSquares(bounded.objective)
    x = bounded.unconstrain(free_scales.release(start))

    def loss(x: Tensor) -> Tensor:
        root = problem.roots(x)
        block = problem.roots.block_matrix(root)
        return problem.loss(root, block, procrustes(block))

    while not progress.is_over(model := bounded.quadratic_model(x)):
        x = _off_saddle(bounded, x, model)
        inverse = problem.inverse_metric(x, model.units, _MIN_DIAGONAL * model.scale**-2)
        here = problem.track(x)
        trail = [x]
        for _ in progress.cycle():
            block = problem.roots.block_matrix(here.root)
            cross = procrustes(block)
            settings.record(problem.loss(here.root, block, cross))
            if (moved := problem.gauss_newton_step(here, cross, inverse)) is None:
                break
            here = moved
            trail.append(here.x.detach())
        x = progress.extrapolated(trail, model.units, loss)
    return progress.solution(objective, bounded.constrain(x), model).with_fixed_scales(free_scales)


def _alternate_unrestricted(
    objective: Objective, start: Tensor, procrustes: Procrustes, settings: Settings
) -> Solution:
    """Fit a wide exploratory model, whose Ξ is [F, diag(κ)] for the loadings F.

    Every cell of F and κ is free, so the least-squares step just copies them from C.
    """
    coordinates = PrincipalCoordinates(objective)
    progress = _Progress(settings)
    x = coordinates.unconstrain(start)

    def step(x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss at x, and the point after one iteration."""
        r = coordinates.r
        loadings, roots = coordinates.split(x)
        block = torch.cat([loadings, roots.diag()], 1)
        cross = procrustes(block[None, None])[0, 0]
        return (cross - block).square().sum(), coordinates.joined(cross[:, :r], cross.diagonal(r))

    while not progress.is_over(model := coordinates.quadratic_model(x)):
        trail = [_off_saddle(coordinates, x, model)]
        for _ in progress.cycle():
            loss, x = step(trail[-1])
            settings.record(loss)
            trail.append(x)
        x = progress.extrapolated(trail, model.units, lambda x: step(x)[0])
    return progress.solution(objective, coordinates.constrain(x), model)
