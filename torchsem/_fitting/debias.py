"""Removing the small-sample bias of a Bures-Wasserstein (BW) fit. docs/method.md derives it.

BW solves ΔᵀW(S − Σ − K) = 0. S is the sample covariance, Σ the implied one, Δ the Jacobian of Σ in
the parameters θ, and W the weight. K is quadratic in the residual S − Σ, and so has a positive
mean, which biases the estimates.

The first step refits without K, which makes the equation linear in S. What remains is the bias of
any nonlinear least-squares fit (Box 1971), and the second step removes that from the residual
variances and covariances.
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

# The largest correction, in standard errors. A larger one means that the bias's expansion has
# failed, as it does when the model is nearly unidentified.
_MAX_CORRECTION = 2.0


def _bessel_factors(sample: Sample) -> Tensor | float:
    """The elementwise factors that give S the divisor n − 1 in place of n.

    A covariance that the user gave is taken to have that divisor already. Z-scores keep their
    variance, and so do ordered items.
    """
    if sample.influence is None:
        return 1.0
    cov = sample.moments.cov
    standardising_factor = 1 if sample.units is None else (sample.n - 1) / sample.n
    ratios = cov.new_tensor([standardising_factor * n / (n - 1) for n in sample.counts]).unsqueeze(
        1
    )
    return outer(torch.where(sample.is_ordered, 1, ratios.sqrt()))


def _unbiased_cov(sample: Sample) -> Tensor:
    """S with divisor n − 1, and with any polychoric correlations as they were estimated.

    Least squares does not need them repaired to be positive definite, which would bias them.
    """
    return sample.unrepaired_cov * _bessel_factors(sample)


def _with_unbiased_residuals(fit: Fitted, uncorrected: Fitted) -> Tensor:
    """θ of `fit`, with Box's bias removed from the observed variables' residual (co)variances.

    The bias is estimated at `uncorrected`, the plain BW fit. The other parameters' bias depends on
    how the factors are scaled, and is left. A correction that would break the bounds is dropped.
    """
    structure = fit.structure
    layout = fit.structure.layout
    if structure.has_derived_entries:  # Some residual variances follow from other parameters.
        return fit.theta
    theta_cov = dense(
        covariance(uncorrected, uncorrected.discrepancy.default_errors())
    ).nan_to_num()
    pull = uncorrected.pull(
        mean_second_order_change(structure, uncorrected.matrices, uncorrected.jacobian, theta_cov)
    )
    limit = _MAX_CORRECTION * diagonal(theta_cov).clamp(min=0).sqrt()
    is_residual = (
        (layout.kind == COVARIANCE) & (layout.first < layout.p) & (layout.second < layout.p)
    )
    applies = structure.tensor(is_residual[layout.first_rows]).expand_as(fit.theta)
    if fit.bounds:  # A variance on its bound stays there.
        at_zero = fit.theta.abs() <= BOUNDARY * fit.objective.units(uncorrected.jacobian)
        applies = applies & ~at_zero
    if uncorrected.null is not None:
        applies = applies & ~uncorrected.null.involved.any(1, keepdim=True)
    theta = fit.theta + times(uncorrected.bread, pull).nan_to_num().clamp(-limit, limit) * applies
    leaves_bounds = smallest_margin(structure, structure.matrices(theta)) < -BOUNDARY
    return torch.where((leaves_bounds & fit.bounds).unsqueeze(1), fit.theta, theta)


def debiased(plain: Fitted, solution: Solution, options: FitOptions) -> tuple[Solution, Tensor]:
    """The bias-corrected solution of the BW fit `plain`, and its `Fitted.noise_share`, (B,).

    That share is how much of the misfit sampling can explain, and only so much of K is removed. The
    solution's `value` is the plain BW loss at the corrected estimates.
    """
    structure = plain.structure
    sample = plain.sample
    weight = plain.weight
    assert isinstance(weight, BuresWeight)
    settings = replace(options.settings, history=None)
    share_of_noise = noise_share(residual_trace(plain), plain.statistic, structure.table.df)
    moments = sample.moments._replace(cov=sample.moments.cov * _bessel_factors(sample))
    distance = options.estimator(replace(sample, moments=moments))
    linear_objective = Objective(
        structure, Linearised(distance, weight, _unbiased_cov(sample), share_of_noise)
    )
    start = plain.theta
    on_bound = ~is_well_inside(structure, plain.theta)
    if on_bound.any():
        start = torch.where(on_bound.unsqueeze(1), start_values(structure, sample), start)
    linear_solution = minimise(linear_objective, start.clone(), settings, options.solver == "lbfgs")
    # The correction means nothing for a fit that has not converged.
    failed = ~solution.converged(settings)
    fit = Fitted(linear_objective, linear_solution.theta, bounds=settings.bounds)
    theta = torch.where(failed.unsqueeze(1), plain.theta, _with_unbiased_residuals(fit, plain))
    linear_solution = linear_solution._replace(
        theta=theta,
        value=plain.objective.evaluate(theta).value,
        step_size=torch.where(failed, solution.step_size, linear_solution.step_size),
        iterations=linear_solution.iterations + solution.iterations,
    )
    return linear_solution, share_of_noise
