"""Corrections of standard errors and tests for data that were standardised before the fit.

Z-scores are made with estimated standard deviations and means. Let c be a row's influence on the
log variances and the means, and A the moments' derivative in those. A row's influence on the
standardised moments is then z − Ac, where z is what it would be if they were known. So each row's
score ΔᵀWz becomes ΔᵀWz − ΔᵀWA c.

Δ is the Jacobian of the implied moments in the q free parameters θ, and W the estimator's weight on
the residual moments. Shapes: B data sets, p variables, and k elements of c, which is p, or 2p with
means.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import Weight
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._inference.fitted import Fitted, once_per_fit
from torchsem._linalg.matrices import diagonal, eye_like, outer, pseudo_inverse
from torchsem._linalg.structured.squares import (
    Square,
    add_to_diagonal_,
    diagonal_of,
    last_rows,
    minus_symmetrised,
)
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._solvers.objective import Objective
from torchsem._structure.derivatives.jacobian import Jacobian

# The share of a change of units that the model may fail to absorb, and still count as absorbing.
_ROUNDING = 1e-8
_RIDGE = 1e-10  # relative to the information's diagonal; it damps rounding if that is singular


class ScalingVariation(NamedTuple):
    """How c varies from sample to sample, alone and together with the scores."""

    cov: Tensor  # Cov(c), (B, k, k)
    with_scores: Tensor  # Cov(ΔᵀWz, c), (B, q, k)
    with_own_scores: Tensor  # tr Cov(AᵀWz, c), (B,)

    def of_estimates(self, bread: Square) -> "ScalingVariation":
        """The same with the estimates in place of the scores. `bread` is (ΔᵀWΔ)⁻¹."""
        return self._replace(with_scores=bread @ self.with_scores)


class Response(NamedTuple):
    """What a change of the variables' units and origins does to the loss."""

    of_scores: Tensor  # ΔᵀWA, (B, q, k)
    length: Tensor  # AᵀWA, (B, k, k)


def with_unit_changes(jacobian: Jacobian, sample: Sample, at: Moments) -> Jacobian:
    """The Jacobian [Δ, A], with A taken at the moments `at`.

    Ordered items have no units, so their columns of A are zero.
    """
    p = len(sample.names)
    start = jacobian.basis.shape[-1]
    variable = torch.arange(p, device=at.cov.device)
    continuous = (~sample.is_ordered).to(at.cov)
    if at.mean is None:
        return jacobian.widened(at.cov, variable, start + variable, continuous / 2, None)
    mean_selector = at.cov.new_zeros(p, at.mean.shape[-1])
    mean_selector[continuous > 0, torch.arange(int(continuous.sum()), device=at.cov.device)] = 1
    location = torch.cat(
        [
            mean_selector * at.mean.unsqueeze(-2) / 2,
            mean_selector.expand(*at.cov.shape[:2], -1, -1),
        ],
        -2,
    )
    weight = torch.cat([continuous / 2, 0 * continuous])
    return jacobian.widened(
        at.cov, variable.repeat(2), start + variable.repeat(2), weight, location
    )


def response(objective: Objective, weight: Weight, jacobian: Jacobian, at: Moments) -> Response:
    """The `Response` to a change of units under `weight`, with A taken at the moments `at`."""
    q = objective.structure.size
    wide = with_unit_changes(jacobian, objective.sample, at)
    # The lower block is the right one also for a W that is not symmetric.
    rows = last_rows(objective.information(weight, wide), wide.entries.size - q)
    return Response(rows[..., :q].mT, rows[..., q:])


def likelihood_response(fit: Fitted) -> Tensor:
    """The exact `Response.of_scores` for a likelihood of the rows, such as FIML's.

    Rescaling the rows is the same as rescaling the implied moments the other way. That moves them,
    and rescales the gradient too.
    """
    jacobian = fit.jacobian
    implied = fit.implied
    gradient = fit.moment_gradient
    of_scores = response(
        fit.objective, fit.discrepancy.curvature(implied), jacobian, implied
    ).of_scores
    identity = eye_like(implied.cov)
    half = identity.unsqueeze(-1) * gradient.cov.unsqueeze(-3)
    mean = None if gradient.mean is None else identity * gradient.mean.unsqueeze(-2)
    rescaled = Moments(half + half.mT, mean).flat(dual=True) @ jacobian.flat().mT / 4
    in_theta = jacobian.to_theta(rescaled.transpose(1, 2)).mT
    return of_scores + torch.nn.functional.pad(in_theta, (0, of_scores.shape[-1] - len(identity)))


def corrected_meat(meat: Square, scaling: ScalingVariation, of_scores: Tensor) -> Square:
    """The covariance of the scores ΔᵀWz − ΔᵀWA c, from `meat`, that of their first term."""
    return minus_symmetrised(meat, scaling.with_scores - of_scores @ scaling.cov / 2, of_scores)


def corrected_trace(trace: Tensor, scaling: ScalingVariation, length: Tensor) -> Tensor:
    """The trace of W Cov(z − Ac), from that of W Cov(z). `length` is AᵀWA."""
    return trace - 2 * scaling.with_own_scores + (length * scaling.cov).sum((-2, -1))


def normal_scaling_variation(
    objective: Objective, weight: Weight, jacobian: Jacobian, at: Moments, cov: Tensor
) -> ScalingVariation:
    """The `ScalingVariation` of complete normal data with covariance matrix `cov`.

    Let σ be column j of `cov`, and m the group's mean z-score of variable j. That variable's pooled
    variance covaries with the sample covariance matrix by 2σσᵀ and with the means by 2mσ. Its
    pooled mean covaries with the means by σ.
    """
    sample = objective.sample
    q = objective.structure.size
    has_means = at.mean is not None
    assert sample.units is not None
    p = len(sample.names)
    m = sample.units.group_means
    wide = with_unit_changes(jacobian, sample, at)
    column = wide.basis.shape[-1] + torch.arange(p, device=cov.device)
    cov_of_units = 2 * cov.square() + 4 * outer(m) * cov
    divisor = objective.weighted(diagonal(cov) + m.square()).sum(1)
    weights = torch.ones_like(cov[0, 0, 0])
    location = None
    if has_means:
        mixed = 2 * m.unsqueeze(-1) * cov
        location = torch.cat([mixed, cov], -2)
        column = column.repeat(2)
        cov_of_units = torch.cat(
            [torch.cat([cov_of_units, mixed], -1), torch.cat([mixed.mT, cov], -1)], -2
        )
        weights = torch.cat([weights, 0 * weights])
        divisor = torch.nn.functional.pad(divisor, (0, p), value=1.0)
    count = len(column)
    blocks = objective.information(weight, wide.widened(cov, column, column, weights, location))
    cross_cov = last_rows(blocks, count).mT[:, : q + count] / divisor.unsqueeze(-2)
    return ScalingVariation(
        objective.weighted(cov_of_units).sum(1) / outer(divisor),
        cross_cov[:, :q],
        diagonal(cross_cov[:, q:]).sum(-1),
    )


def transferred(scaling: ScalingVariation, observed_meat: Tensor, meat: Tensor) -> ScalingVariation:
    """Adapt the rows' `scaling` to scores whose covariance is `meat`, not `observed_meat`.

    Incomplete rows have no normal theory for c, so its regression on the scores is kept.
    """
    slopes = pseudo_inverse(observed_meat) @ scaling.with_scores
    cov = scaling.cov + slopes.mT @ (meat - observed_meat) @ slopes
    return scaling._replace(cov=cov, with_scores=meat @ slopes)


def changed_by_standardising(fit: Fitted) -> bool:
    """Whether the data were standardised, and that changed the model."""
    return fit.sample.units is not None and bool(depends_on_scaling(fit).any())


@once_per_fit
def depends_on_scaling(fit: Fitted) -> Tensor:
    """Whether standardising changes the model, (B,).

    It does if there is a change of units that no change of θ can follow. That is so with equality
    constraints between variables, and with fixed values that do more than set a factor's unit.
    """
    if fit.structure.unrestricted is not None:
        return fit.theta.new_zeros(len(fit.theta), dtype=torch.bool)
    objective = fit.objective
    sample = fit.sample
    jacobian = fit.jacobian
    implied = fit.implied
    basis = torch.diag_embed(diagonal(sample.moments.cov).rsqrt())
    mean_weights = None if implied.mean is None else sample.location_deviations() ** -2
    weight = SpectralWeight(basis, 0.5, mean_weights)
    of_scores, length = response(objective, weight, jacobian, implied)
    information = objective.information(weight, jacobian)
    total = diagonal(length)
    ridge = _RIDGE * diagonal_of(information)
    followed = fit.inverse(add_to_diagonal_(information, ridge)) @ of_scores
    # In this form the inverse's error, which is large near non-identification, counts only squared.
    unabsorbed = total + (followed * (information @ followed - 2 * of_scores)).sum(1)
    due_to_ridge = (followed.square() * ridge.unsqueeze(-1)).sum(1)
    return (unabsorbed > _ROUNDING * total + 2 * due_to_ridge).any(1)
