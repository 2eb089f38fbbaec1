"""MDSEM by alternating least squares on ‖X − ZΞ(θ)ᵀ‖² / n.

The Procrustes step gives the best Z for Ξ. With ZᵀZ = nI and C = XᵀZ / n, the loss is then
‖C − Ξ‖² plus a term free of θ, so the other step is least squares: one Gauss-Newton step,
shortened until that sum falls. Neither step can raise the loss.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import diagonal, psd_root
from torchsem._linalg.procrustes import cross_covariance, optimal_scores
from torchsem._solvers.minimise import restored
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._solvers.spaces import Bounded
from torchsem._structure.factor_scales import FreeScales
from torchsem._structure.square_roots import Root, Roots

Procrustes = Callable[[Tensor], Tensor]  # Ξ to C, each (1, G, p, r + p)

_RENEW = 25  # Iterations between tests of convergence and renewals of the Gauss-Newton matrix.


def on_covariance(cov: Tensor) -> Procrustes:
    root = psd_root(cov)[0]
    return lambda block: cross_covariance(root, block)


def on_rows(centred: Tensor, generator: torch.Generator) -> Procrustes:
    def step(block: Tensor) -> Tensor:
        scores = optimal_scores(centred, block[0, 0], generator)
        return (centred.mT @ scores / len(centred))[None, None]

    return step


class _LeastSquares:
    """The cells of Ξ that θ moves, and the means, as one vector with the groups' weights."""

    def __init__(self, objective: Objective) -> None:
        self.structure, self.sample = objective.structure, objective.sample
        self.roots, self.weights = Roots(self.structure), self.sample.shares.sqrt()

    def _vector(self, common: Tensor, residuals: Tensor, mean: Tensor | None) -> Tensor:
        parts = [
            (common * self.weights[:, None, None]).flatten(1),
            residuals * self.weights[self.roots.residual_groups],
        ]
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

    def loss(self, root: Root, block: Tensor, cross: Tensor) -> float:
        """With the best Z, ‖C‖² is tr S, so the whole loss is ‖C − Ξ‖²."""
        total = (cross - block).square().sum((-2, -1))
        if self.structure.has_means:
            difference = self.sample.moments.minus(self.structure.moments(root.matrices)).mean
            total += 0 if difference is None else difference.square().sum(-1)
        return float(total @ self.weights.square())

    def inverse_metric(self, x: Tensor, units: Tensor, damping: Tensor) -> Tensor:
        """(JᵀJ)⁻¹. It only sets the direction, so differences are accurate enough."""
        steps = torch.diag(1e-6 * units[0])
        here = self.fitted(self.roots(x))
        slopes = torch.cat([self.fitted(self.roots(x + part)) - here for part in steps.split(64)])
        slopes /= 1e-6 * units.mT
        metric = slopes @ slopes.mT
        scale = (diagonal(metric) + damping[0]).rsqrt()
        metric = metric * scale * scale.unsqueeze(-1)
        diagonal(metric).add_(0.02)  # The factors' scales are free, so it is singular.
        return torch.linalg.inv(metric) * scale * scale.unsqueeze(-1)


def alternate(
    objective: Objective, start: Tensor, procrustes: Procrustes, settings: Settings
) -> Solution:
    """For one problem. `objective` serves only for the test of convergence."""
    free_scales = FreeScales(objective.structure)
    space = Bounded(objective.on(free_scales.structure))
    problem, x = _LeastSquares(space.objective), space.unconstrain(free_scales.release(start))
    iterations, lowest, idle = 0, (torch.inf, torch.inf), 0
    while True:
        survey = space.survey(x)
        value, size = float(survey.value), float(survey.size)
        progress = value < lowest[0] - float(survey.rounding_error) or size < 0.99 * lowest[1]
        lowest, idle = (min(value, lowest[0]), min(size, lowest[1])), 0 if progress else idle + 1
        if not (
            size > settings.tolerance / 2 and idle < 8 and iterations < settings.max_iterations
        ):
            break
        # Neither step can move a κ that is exactly zero, even where that is no minimum.
        shifted = (x + survey.escape / 2**k for k in range(12 if survey.escape.any() else 0))
        x = next((point for point in shifted if space.evaluate(point)[0] < value), x)
        inverse = problem.inverse_metric(x, survey.units, 1e-6 * survey.scale**-2)
        here = _tracked(problem, x)
        for _ in range(min(_RENEW, settings.max_iterations - iterations)):
            iterations += 1
            if (new := _iteration(problem, here, inverse, procrustes, settings)) is None:
                break
            here, x = new, new.x.detach()
    found = Solution.unknown(space.constrain(x))
    found.iterations.fill_(iterations)
    return restored(free_scales, found._replace(value=survey.value, step_size=survey.size))


class _Iterate(NamedTuple):
    x: Tensor
    root: Root
    fitted: Tensor


@torch.enable_grad()
def _tracked(problem: _LeastSquares, x: Tensor) -> _Iterate:
    x = x.detach().requires_grad_()
    root = problem.roots(x)
    return _Iterate(x, root, problem.fitted(root))


def _iteration(
    problem: _LeastSquares,
    here: _Iterate,
    inverse: Tensor,
    procrustes: Procrustes,
    settings: Settings,
) -> _Iterate | None:
    x, root, fitted = here
    block = problem.roots.block_matrix(root)
    cross = procrustes(block)
    if settings.history is not None:
        settings.history.record(problem.loss(root, block, cross))
    difference = fitted - problem.target(cross)
    step = -torch.autograd.grad(fitted, x, difference)[0] @ inverse
    rounding = 1e-15 * (difference * fitted).abs().sum()
    for _ in range(20):
        trial = _tracked(problem, x + step)
        change = trial.fitted - fitted
        # The change in the sum of squares, in a form that does not cancel.
        if (change * (2 * difference + change)).sum() < rounding:
            return trial
        step = step / 2
    return None
