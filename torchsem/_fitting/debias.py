"""Removing the small-sample bias of a BW fit. docs/method.md derives each step.

BW solves ΔᵀW(S − Σ − K) = 0, where K is the square of the residual and so has a positive mean.
Without K the equation is linear in S. What then remains is the bias of any least-squares fit.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.linearised import Linearised
from torchsem._discrepancies.weights.bures_weight import BuresWeight
from torchsem._fitting.options import FitOptions
from torchsem._inference.errors.small_sample import noise_share
from torchsem._inference.errors.standard_errors import covariance
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.of_fit import residual_trace
from torchsem._linalg.matrices import diagonal, outer
from torchsem._linalg.structured.squares import dense, times
from torchsem._moments.sample import Sample
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Solution
from torchsem._structure.bounds.admissibility import (
    BOUNDARY,
    is_well_inside,
    smallest_margin,
)
from torchsem._structure.derivatives.curvature import mean_second_order_change
from torchsem._structure.layout import COVARIANCE
from torchsem._structure.start.values import start_values

# In standard errors. A larger bias means that its expansion has failed, as near non-identification.
_MAX_CORRECTION = 2.0


def _to_unbiased(sample: Sample) -> Tensor | float:
    """What gives S the divisor n − 1. A given matrix is taken to have it.

    Z-scores keep their variance, and so do ordered items.
    """
    if sample.influence is None:
        return 1.0
    cov, pooled = sample.moments.cov, 1 if sample.units is None else (sample.n - 1) / sample.n
    ratios = cov.new_tensor([pooled * n / (n - 1) for n in sample.counts]).unsqueeze(1)
    return outer(torch.where(sample.is_ordered, 1, ratios.sqrt()))


def _unbiased_cov(sample: Sample) -> Tensor:
    """Least squares needs no repair of polychoric correlations, which would bias them."""
    return sample.unrepaired_cov * _to_unbiased(sample)


def _with_unbiased_residuals(fit: Fitted, plain: Fitted) -> Tensor:
    """θ with Box's second-order bias taken from the observed variables' residual covariances.

    The other parameters' bias depends on how the factors are scaled, and is left.
    """
    structure, layout = fit.structure, fit.structure.layout
    if structure.has_derived_entries:  # Some residual variances follow from other parameters.
        return fit.theta
    cov = dense(covariance(plain, plain.discrepancy.default_errors())).nan_to_num()
    pull = plain.pull(mean_second_order_change(structure, plain.matrices, plain.jacobian, cov))
    limit = _MAX_CORRECTION * diagonal(cov).clamp(min=0).sqrt()
    is_residual = (
        (layout.kind == COVARIANCE) & (layout.first < layout.p) & (layout.second < layout.p)
    )
    applies = structure.tensor(is_residual[layout.first_rows]).expand_as(fit.theta)
    if fit.bounds:  # A variance on its bound stays there.
        at_zero = fit.theta.abs() <= BOUNDARY * fit.objective.units(plain.jacobian)
        applies = applies & ~at_zero
    if plain.null is not None:
        applies = applies & ~plain.null.involved.any(1, keepdim=True)
    theta = fit.theta + times(plain.bread, pull).nan_to_num().clamp(-limit, limit) * applies
    leaves_bounds = smallest_margin(structure, structure.matrices(theta)) < -BOUNDARY
    return torch.where((leaves_bounds & fit.bounds).unsqueeze(1), fit.theta, theta)


def debiased(plain: Fitted, solution: Solution, options: FitOptions) -> tuple[Solution, Tensor]:
    """The corrected solution, and its `Fitted.noise_share`."""
    structure, sample, weight = plain.structure, plain.sample, plain.weight
    assert isinstance(weight, BuresWeight)
    settings = replace(options.settings, history=None)
    share = noise_share(residual_trace(plain), plain.statistic, structure.table.df)
    moments = sample.moments._replace(cov=sample.moments.cov * _to_unbiased(sample))
    distance = options.estimator(replace(sample, moments=moments))
    linear = Objective(structure, Linearised(distance, weight, _unbiased_cov(sample), share))
    start, on_bound = plain.theta, ~is_well_inside(structure, plain.theta)
    if on_bound.any():
        start = torch.where(on_bound.unsqueeze(1), start_values(structure, sample), start)
    found = minimise(linear, start.clone(), settings, options.solver == "lbfgs")
    # The correction means nothing for a fit that has not converged.
    failed = ~solution.converged(settings)
    fit = Fitted(linear, found.theta, bounds=settings.bounds)
    theta = torch.where(failed.unsqueeze(1), plain.theta, _with_unbiased_residuals(fit, plain))
    found = found._replace(
        theta=theta,
        value=plain.objective.evaluate(theta).value,
        step_size=torch.where(failed, solution.step_size, found.step_size),
        iterations=found.iterations + solution.iterations,
    )
    return found, share
