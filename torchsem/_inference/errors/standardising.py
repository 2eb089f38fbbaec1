"""Standardising as part of the estimator.

Z-scores are made with estimated deviations and means. With c a row's influence on the log
variances and the means, and A the moments' derivative in those, a row's influence on the
standardised moments is z − Ac, where z is what it would be if they were known. So each
row's score ΔᵀWz becomes ΔᵀWz − ΔᵀWA c.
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
_RIDGE = 1e-10  # Relative. It keeps a singular information's rounding out of that answer.


class ScalingVariation(NamedTuple):
    """How c varies from sample to sample, alone and together with the scores."""

    cov: Tensor  # Cov(c), (B, k, k)
    with_scores: Tensor  # Cov(ΔᵀWz, c), (B, q, k)
    with_own_scores: Tensor  # tr Cov(AᵀWz, c), (B,)

    def of_estimates(self, bread: Square) -> "ScalingVariation":
        return self._replace(with_scores=bread @ self.with_scores)


class Response(NamedTuple):
    """What a change of the variables' units and origins does to the loss."""

    of_scores: Tensor  # ΔᵀWA, (B, q, k)
    length: Tensor  # AᵀWA, (B, k, k)


def with_unit_changes(jacobian: Jacobian, sample: Sample, at: Moments) -> Jacobian:
    """[Δ, A]. Ordered items have no units, so their columns of A are zero."""
    p, start = len(sample.names), jacobian.basis.shape[-1]
    variable = torch.arange(p, device=at.cov.device)
    continuous = (~sample.is_ordered).to(at.cov)
    if at.mean is None:
        return jacobian.widened(at.cov, variable, start + variable, continuous / 2, None)
    own_mean = at.cov.new_zeros(p, at.mean.shape[-1])
    own_mean[continuous > 0, torch.arange(int(continuous.sum()), device=at.cov.device)] = 1
    location = torch.cat(
        [own_mean * at.mean.unsqueeze(-2) / 2, own_mean.expand(*at.cov.shape[:2], -1, -1)], -2
    )
    weight = torch.cat([continuous / 2, 0 * continuous])
    return jacobian.widened(
        at.cov, variable.repeat(2), start + variable.repeat(2), weight, location
    )


def response(objective: Objective, weight: Weight, jacobian: Jacobian, at: Moments) -> Response:
    q = objective.structure.size
    wide = with_unit_changes(jacobian, objective.sample, at)
    # The lower block is the right one also for a W that is not symmetric.
    rows = last_rows(objective.information(weight, wide), wide.entries.size - q)
    return Response(rows[..., :q].mT, rows[..., q:])


def likelihood_response(fit: Fitted) -> Tensor:
    """`Response.of_scores` for a likelihood of rows, exactly.

    Rescaling the rows is the same as rescaling the implied moments the other way. That moves them,
    and rescales the gradient too.
    """
    jacobian, implied, gradient = fit.jacobian, fit.implied, fit.moment_gradient
    found = response(fit.objective, fit.discrepancy.curvature(implied), jacobian, implied).of_scores
    own = eye_like(implied.cov)
    half = own.unsqueeze(-1) * gradient.cov.unsqueeze(-3)
    mean = None if gradient.mean is None else own * gradient.mean.unsqueeze(-2)
    rescaled = Moments(half + half.mT, mean).flat(dual=True) @ jacobian.flat().mT / 4
    in_theta = jacobian.to_theta(rescaled.transpose(1, 2)).mT
    return found + torch.nn.functional.pad(in_theta, (0, found.shape[-1] - len(own)))


def corrected_meat(meat: Square, scaling: ScalingVariation, of_scores: Tensor) -> Square:
    """Cov(ΔᵀWz − ΔᵀWA c), from `meat`, the covariance of its first term."""
    return minus_symmetrised(meat, scaling.with_scores - of_scores @ scaling.cov / 2, of_scores)


def corrected_trace(trace: Tensor, scaling: ScalingVariation, length: Tensor) -> Tensor:
    """tr W Cov(z − Ac), from tr W Cov(z)."""
    return trace - 2 * scaling.with_own_scores + (length * scaling.cov).sum((-2, -1))


def normal_scaling_variation(
    objective: Objective, weight: Weight, jacobian: Jacobian, at: Moments, cov: Tensor
) -> ScalingVariation:
    """For complete normal data with covariance `cov`.

    With σ its column j and m the group's mean z-score, variable j's pooled variance covaries
    with S by 2σσᵀ and with the means by 2mσ, and its pooled mean with the means by σ.
    """
    sample, q, means = objective.sample, objective.structure.size, at.mean is not None
    assert sample.units is not None
    p, m = len(sample.names), sample.units.group_means
    wide = with_unit_changes(jacobian, sample, at)
    column = wide.basis.shape[-1] + torch.arange(p, device=cov.device)
    among = 2 * cov.square() + 4 * outer(m) * cov
    divisor = objective.weighted(diagonal(cov) + m.square()).sum(1)
    weights, location = torch.ones_like(cov[0, 0, 0]), None
    if means:
        mixed = 2 * m.unsqueeze(-1) * cov
        location, column = torch.cat([mixed, cov], -2), column.repeat(2)
        among = torch.cat([torch.cat([among, mixed], -1), torch.cat([mixed.mT, cov], -1)], -2)
        weights = torch.cat([weights, 0 * weights])
        divisor = torch.nn.functional.pad(divisor, (0, p), value=1.0)
    count = len(column)
    blocks = objective.information(weight, wide.widened(cov, column, column, weights, location))
    together = last_rows(blocks, count).mT[:, : q + count] / divisor.unsqueeze(-2)
    return ScalingVariation(
        objective.weighted(among).sum(1) / outer(divisor),
        together[:, :q],
        diagonal(together[:, q:]).sum(-1),
    )


def transferred(scaling: ScalingVariation, observed_meat: Tensor, meat: Tensor) -> ScalingVariation:
    """The rows' `scaling` for scores whose covariance is `meat`, not `observed_meat`.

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
    """Whether standardising changes the model, (B,): no change of θ follows some change of units.

    That is so with ties between variables, and with fixed values that do more than set a
    factor's unit.
    """
    if fit.structure.unrestricted is not None:
        return fit.theta.new_zeros(len(fit.theta), dtype=torch.bool)
    objective, sample, jacobian, implied = fit.objective, fit.sample, fit.jacobian, fit.implied
    basis = torch.diag_embed(diagonal(sample.moments.cov).rsqrt())
    means = None if implied.mean is None else sample.location_deviations() ** -2
    weight = SpectralWeight(basis, 0.5, means)
    of_scores, length = response(objective, weight, jacobian, implied)
    information, whole = objective.information(weight, jacobian), diagonal(length)
    ridge = _RIDGE * diagonal_of(information)
    followed = fit.inverse(add_to_diagonal_(information, ridge)) @ of_scores
    # In this form the inverse's error, which is large near non-identification, counts only squared.
    left = whole + (followed * (information @ followed - 2 * of_scores)).sum(1)
    held_back = (followed.square() * ridge.unsqueeze(-1)).sum(1)
    return (left > _ROUNDING * whole + 2 * held_back).any(1)
