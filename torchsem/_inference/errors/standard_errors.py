"""The covariance matrix V of the estimates, by each method that `se=` can name.

    V = (ΔᵀWΔ)⁻¹ ΔᵀWΓWΔ (ΔᵀWΔ)⁻¹ / n

θ is the q free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. This is the sandwich
(Browne 1984): the outer factors are the bread and the middle one the meat. The methods differ in
where they take W, whether Γ comes from the rows or from normal theory, and whether the exact
Hessian replaces ΔᵀWΔ.

For standardised data, V is then corrected for the estimated units, on which a row has influence c
(see `standardising`). B is the number of data sets.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.errors import standardising
from torchsem._inference.errors.meat import (
    normal_variation,
    response_to_units,
    variation_of,
    variation_under,
)
from torchsem._inference.errors.row_scores import between_groups
from torchsem._inference.errors.small_sample import small_sample_bread
from torchsem._inference.errors.standardising import ScalingVariation
from torchsem._inference.errors.variation import Variation
from torchsem._inference.fitted import Fitted
from torchsem._linalg.structured.squares import (
    Factorable,
    Square,
    added,
    dense,
    diagonal_of,
    nan_where,
    sandwich,
    scaled,
    times,
    trace_of_product,
)
from torchsem._moments.moments import Moments
from torchsem._notes import check_choice
from torchsem._observation import capabilities
from torchsem._options import StandardErrors, choices
from torchsem._structure.constraints import constraint_curvature, is_restricted
from torchsem._structure.derivatives.jacobian import Jacobian
from torchsem._wording import option
from torchsem.errors import OptionError

METHODS = (*choices(StandardErrors), None)
UNROBUST = ("normal", "normal_sample", "observed", "naive")  # These take nothing from the rows.
SMALL_SAMPLE = "small_sample"  # What "auto" means after debiasing.
# A product whose terms are this much larger than their sum has lost too many digits.
_CANCELLED = 1e9
_CANCELLED_AFTER_REORDERING = 1e24  # the same for the more accurate order in `_assembled`
# A variance that standardising cuts to this share is that of a constant, but for rounding.
_CONSTANT = 1e-10


def chosen_method(se: str | None, fit: Fitted) -> str | None:
    """Resolve the argument `se` to a method that this fit supports, or raise `OptionError`."""
    discrepancy = fit.discrepancy
    if se == SMALL_SAMPLE:
        return se
    check_choice("se", se, METHODS)
    asked_as = option("se", se)
    if se == "observed" and not discrepancy.is_efficient:
        raise OptionError(f"{asked_as} is for ML, FIML and GLS on continuous data.")
    if se in UNROBUST and discrepancy.sample.design is not None:
        raise OptionError(f'{asked_as} would ignore the weights and clusters; use "sandwich".')
    if se in ("normal", "normal_sample"):
        fit.observation.require(capabilities.NORMAL_THEORY_ERRORS, asked_as)
    elif se in UNROBUST:
        fit.observation.require(capabilities.NAIVE_ERRORS, asked_as)
    if se not in ("auto", *UNROBUST, None) and discrepancy.sample.influence is None:
        raise OptionError(
            f"{asked_as} needs the rows of data. With {option('cov')} alone, "
            f"use {option('se', 'normal')}."
        )
    if se == "normal_sample" and (
        discrepancy.sample.has_row_likelihood or discrepancy.sample.units
    ):
        raise OptionError(f'{asked_as} is for complete, unstandardised rows; use "normal".')
    if se in ("normal", "normal_sample") and not discrepancy.sample.has_normal_theory:
        raise OptionError(
            f"These moments have no normal-theory errors; use {option('se', 'sandwich')}."
        )
    return discrepancy.default_errors() if se == "auto" else se


class _KnownUnits(NamedTuple):
    """The matrix nV if the units of standardised data were known, and what corrects for them."""

    cov: Square
    scaling: ScalingVariation | None  # with the estimates in place of the scores
    response: Callable[[], Tensor] | None = None  # ∂θ̂/∂c, if the method has its own


def holds_split_predictors(fit: Fitted) -> bool:
    """Whether predictors at both levels count as known, though no cluster's own mean is seen."""
    is_held = fit.discrepancy.holds_predictors and not fit.structure.table.is_constrained
    return is_held and fit.observation.has_unobserved_predictors


def _given_predictors(fit: Fitted) -> Fitted:
    """The same fit, with the predictors' moments held by constraints.

    Only predictors that are split over two levels need this. Holding any other fixed predictors
    leaves the remaining standard errors as they are.
    """
    constrained = Fitted(fit.objective, fit.theta, fit.null, fit.bounds)
    axes = torch.ones_like(fit.theta).diag_embed()
    constrained.normals = axes[:, fit.structure.table.predictor_indices]
    return constrained


def covariance(fit: Fitted, method: str) -> Square:
    """The estimates' covariance V, (B, q, q). It is meaningful only for what is identified."""
    uncorrected = _METHODS[method](_given_predictors(fit) if holds_split_predictors(fit) else fit)
    cov = uncorrected.cov if fit.sample.units is None else _allowing_for_units(fit, uncorrected)
    if fit.discrepancy.holds_predictors:
        predictor_indices = fit.structure.tensor(np.array(fit.structure.table.predictor_indices))
        cov = scaled(cov, torch.ones_like(fit.theta).index_fill(-1, predictor_indices, 0))
    inflation = _small_sample_inflation(fit) if method == SMALL_SAMPLE else 1
    factor = inflation / fit.sample.effective_n
    return (cov + cov.mT).mul_(factor / 2) if isinstance(cov, Tensor) else cov * factor


def _response(fit: Fitted, weight: Weight, moments: Moments) -> Tensor:
    """The change in the scores for a change of units, under `weight` and at these moments."""
    return standardising.response(fit.objective, weight, fit.jacobian, moments).of_scores


def _sandwich(fit: Fitted) -> _KnownUnits:
    """The sandwich with Γ from the rows and W at the implied moments.

    That reproduces the tables of Yamashita's paper (see docs/method.md), although its text takes W
    at the sample moments.
    """
    variation_along = functools.partial(variation_under, fit, fit.weight, fit.discrepancy.influence)
    return _assembled(fit, fit.bread, variation_along, variation_of(fit))


def _sandwich_at_sample(fit: Fitted) -> _KnownUnits:
    """The sandwich with Γ from the rows and W at the sample moments."""
    weight = fit.discrepancy.weight(fit.sample.moments)
    bread = fit.inverse(fit.objective.information(weight, fit.jacobian))
    result = _assembled(
        fit, bread, functools.partial(variation_under, fit, weight, fit.discrepancy.influence)
    )
    return result._replace(response=lambda: bread @ _response(fit, weight, fit.implied))


def _huber_white(fit: Fitted) -> _KnownUnits:
    """The sandwich with the exact Hessian and scores (White 1982).

    Neither the model nor its constraints need be right.
    """
    hessian = fit.objective.half_hessian(fit.theta)
    if fit.normals is not None and is_restricted(fit.structure):
        curvature = constraint_curvature(fit.structure, fit.theta, fit.normals, fit.gradient)
        hessian = dense(hessian) + curvature / 2
    return _from_exact_scores(fit, hessian)


def _from_exact_scores(fit: Fitted, hessian: Factorable) -> _KnownUnits:
    """The sandwich of the inverse of `hessian` and the covariance of the rows' exact scores."""
    exact = fit.discrepancy.sensitivity(fit.implied)
    bread = fit.inverse(hessian)
    result = _assembled(
        fit, bread, functools.partial(variation_under, fit, exact.weight, exact.influence)
    )
    # Random sizes would move the pooled units too, so standardised groups count as fixed in size.
    if exact.groups_are_random and len(fit.sample.counts) > 1 and fit.sample.units is None:
        result = result._replace(cov=added(result.cov, sandwich(bread, between_groups(fit, exact))))
    if not exact.acts_on_moments:
        return result._replace(response=lambda: bread @ standardising.likelihood_response(fit))
    moments = exact.rescaled or fit.sample.moments
    moments = moments._replace(cov=moments.cov * fit.sample.to_ddof(0))  # as the rows' influence is
    return result._replace(response=lambda: bread @ _response(fit, exact.weight, moments))


def observed_trace(fit: Fitted, model_curvature: bool) -> Tensor:
    """The trace of H⁻¹M, with H half the Hessian and M the covariance of the rows' exact scores.

    Without `model_curvature`, H leaves out the second derivatives of the implied moments in θ.
    """
    hessian = fit.objective.half_hessian(fit.theta)
    meat = sandwich(hessian, _from_exact_scores(fit, hessian).cov)
    if not model_curvature:
        table = fit.structure.table
        weight = fit.discrepancy.curvature(fit.implied)
        is_estimated = torch.ones_like(fit.theta[0], dtype=torch.bool)
        is_estimated[table.predictor_indices] = not table.fixed_x
        block = is_estimated.unsqueeze(1) & is_estimated
        hessian = dense(fit.objective.information(weight, fit.jacobian)).where(
            block, dense(hessian)
        )
    return trace_of_product(fit.inverse(hessian), meat)


def _observed(fit: Fitted) -> _KnownUnits:
    """The inverse of the observed information, which is half the loss's Hessian."""
    return _KnownUnits(fit.inverse(fit.objective.half_hessian(fit.theta)), None)


def _normal(fit: Fitted) -> _KnownUnits:
    """The covariance for normal data. For an efficient estimator that is the bread alone."""
    if fit.discrepancy.uses_observed_information:
        return _observed(fit)
    if fit.discrepancy.is_efficient and fit.sample.units is None:
        return _KnownUnits(fit.bread, None)  # The meat is the bread's inverse.
    return _assembled(fit, fit.bread, functools.partial(normal_variation, fit, False))


def _normal_at_sample(fit: Fitted) -> _KnownUnits:
    """The normal-theory sandwich, with Γ from the sample's covariance and not the model's."""

    def variation(jacobian: Jacobian) -> Variation:
        meat = fit.weight.normal_meat(jacobian, fit.sample.moments.cov)
        return Variation(jacobian.matrix_to_theta(fit.objective.weighted(meat)), None, None)

    return _assembled(fit, fit.bread, variation)


def _small_sample(fit: Fitted) -> _KnownUnits:
    """The sandwich of a debiased fit, which has `small_sample_bread` as its bread."""
    bread = small_sample_bread(fit)
    influence = fit.discrepancy.influence
    variation_along = functools.partial(variation_under, fit, fit.weight, influence)
    if influence is None:
        variation_along = functools.partial(normal_variation, fit, False)
    result = _assembled(fit, bread, variation_along, variation_of(fit))
    return result._replace(response=lambda: bread @ response_to_units(fit).of_scores)


def _small_sample_inflation(fit: Fitted) -> float:
    """The factor by which a debiased fit's V grows, with n the mean size of a group.

    The covariances have divisor n − 1, and so do their standard errors. The rows' estimate of Γ is
    also short, by `of_fit.small_sample_factor`.
    """
    n = fit.sample.n / len(fit.sample.counts)
    if fit.sample.influence is None:
        return n / (n - 1)
    return (n / (n - 1)) ** 2 * n / (n - 2) if n > 2 else math.nan


_METHODS = {
    SMALL_SAMPLE: _small_sample,
    "sandwich": _sandwich,
    "sandwich_sample": _sandwich_at_sample,
    "huber_white": _huber_white,
    "normal": _normal,
    "normal_sample": _normal_at_sample,
    "observed": _observed,
    "naive": lambda fit: _KnownUnits(fit.bread, None),
}


def _assembled(
    fit: Fitted,
    bread: Square,
    variation_along: Callable[[Jacobian], Variation],
    variation: Variation | None = None,
) -> _KnownUnits:
    """Multiply out bread × meat × bread, guarding against cancellation.

    `variation_along` computes the meat for any Jacobian. `variation` is its result for the fit's
    own Jacobian, if that is already known.
    """
    meat, _, scaling = variation or variation_along(fit.jacobian)
    product = sandwich(bread, meat)
    # Very uneven units make this product cancel. Applying the bread to each row's score
    # before squaring loses only half as many digits; past that there is no answer.
    size_of_terms = times(bread.abs(), diagonal_of(meat).abs().sqrt()).square()
    if (size_of_terms > _CANCELLED * diagonal_of(product)).any():
        jacobian = fit.jacobian
        transformed = jacobian.transformed(dense(bread))
        product = variation_along(transformed).meat
        squared_units = fit.objective.units(jacobian).square()
        typical = (diagonal_of(product) / squared_units).amax(-1, keepdim=True)
        lost = (size_of_terms / squared_units > _CANCELLED_AFTER_REORDERING * typical).any(-1)
        product = nan_where(lost, product)
    return _KnownUnits(product, scaling and scaling.of_estimates(bread))


def _allowing_for_units(fit: Fitted, uncorrected: _KnownUnits) -> Square:
    """Correct nV for the estimation of the means and deviations that standardised the data."""
    scaling = uncorrected.scaling
    if scaling is None:  # The method did not give the variation of c, so the rows give it.
        meat, _, observed = variation_of(fit)
        assert observed is not None
        observed_cov = dense(sandwich(fit.bread, meat))
        scaling = standardising.transferred(
            observed.of_estimates(fit.bread), observed_cov, dense(uncorrected.cov)
        )
    response = (
        uncorrected.response()
        if uncorrected.response
        else fit.bread @ response_to_units(fit).of_scores
    )
    corrected = standardising.corrected_meat(uncorrected.cov, scaling, response)
    # Standardising fixes some estimates, such as a predictor's variance.
    varies = ~(diagonal_of(corrected) < _CONSTANT * diagonal_of(uncorrected.cov))
    return scaled(corrected, varies.to(fit.theta.dtype))
