"""The covariance matrix of the estimates.

V = (ΔᵀWΔ)⁻¹ ΔᵀWΓWΔ (ΔᵀWΔ)⁻¹ / n

The outer factors are the bread and the middle one the meat. Each method says where to take them.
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
from torchsem.errors import OptionError

METHODS = (*choices(StandardErrors), None)
UNROBUST = ("normal", "normal_sample", "observed", "naive")  # These take nothing from the rows.
SMALL_SAMPLE = "small_sample"  # What "auto" means after debiasing.
# A product whose terms are this much larger than their sum has lost too many digits.
_CANCELLED, _CANCELLED_AFTER_REORDERING = 1e9, 1e24
# A variance that standardising cuts to this share is that of a constant, but for rounding.
_CONSTANT = 1e-10


def chosen_method(se: str | None, fit: Fitted) -> str | None:
    """The kind of standard errors for the argument `se`, if this fit can have them."""
    discrepancy = fit.discrepancy
    if se == SMALL_SAMPLE:
        return se
    check_choice("se", se, METHODS)
    if se == "observed" and not discrepancy.is_efficient:
        raise OptionError('se="observed" is for ML, FIML and GLS on continuous data.')
    if se in UNROBUST and discrepancy.sample.design is not None:
        raise OptionError(f'se={se!r} would ignore the weights and clusters; use "sandwich".')
    if se in ("normal", "normal_sample"):
        fit.observation.require(capabilities.NORMAL_THEORY_ERRORS, f"se={se!r}")
    elif se in UNROBUST:
        fit.observation.require(capabilities.NAIVE_ERRORS, f"se={se!r}")
    if se not in ("auto", *UNROBUST, None) and discrepancy.sample.influence is None:
        raise OptionError(f'se={se!r} needs the rows of data. With cov= alone, use se="normal".')
    if se == "normal_sample" and (
        discrepancy.sample.has_row_likelihood or discrepancy.sample.units
    ):
        raise OptionError('se="normal_sample" is for complete, unstandardised rows; use "normal".')
    if se in ("normal", "normal_sample") and not discrepancy.sample.has_normal_theory:
        raise OptionError('These moments have no normal-theory errors; use se="sandwich".')
    return discrepancy.default_errors() if se == "auto" else se


class _KnownUnits(NamedTuple):
    """n V if the deviations that standardised the data were known, and what corrects for them."""

    cov: Square
    scaling: ScalingVariation | None  # with θ̂ in place of the scores
    response: Callable[[], Tensor] | None = None  # ∂θ̂/∂c, if the method has its own


def holds_split_predictors(fit: Fitted) -> bool:
    """Whether predictors at both levels count as known, though no cluster's own mean is seen."""
    is_held = fit.discrepancy.holds_predictors and not fit.structure.table.is_constrained
    return is_held and fit.observation.has_unobserved_predictors


def _given_predictors(fit: Fitted) -> Fitted:
    """The predictors' moments as constraints. Other fixed predictors leave the errors alone."""
    other = Fitted(fit.objective, fit.theta, fit.null, fit.bounds)
    axes = torch.ones_like(fit.theta).diag_embed()
    other.normals = axes[:, fit.structure.table.predictor_indices]
    return other


def covariance(fit: Fitted, method: str) -> Square:
    """(B, q, q). It is meaningful only for what is identified."""
    found = _METHODS[method](_given_predictors(fit) if holds_split_predictors(fit) else fit)
    cov = found.cov if fit.sample.units is None else _allowing_for_units(fit, found)
    if fit.discrepancy.holds_predictors:
        known = fit.structure.tensor(np.array(fit.structure.table.predictor_indices))
        cov = scaled(cov, torch.ones_like(fit.theta).index_fill(-1, known, 0))
    inflation = _small_sample_inflation(fit) if method == SMALL_SAMPLE else 1
    factor = inflation / fit.sample.effective_n
    return (cov + cov.mT).mul_(factor / 2) if isinstance(cov, Tensor) else cov * factor


def _response(fit: Fitted, weight: Weight, at: Moments) -> Tensor:
    return standardising.response(fit.objective, weight, fit.jacobian, at).of_scores


def _sandwich(fit: Fitted) -> _KnownUnits:
    """With W at the implied moments, which gives the paper's tables. Its text takes W at S."""
    again = functools.partial(variation_under, fit, fit.weight, fit.discrepancy.influence)
    return _assembled(fit, fit.bread, again, variation_of(fit))


def _sandwich_at_sample(fit: Fitted) -> _KnownUnits:
    weight = fit.discrepancy.weight(fit.sample.moments)
    bread = fit.inverse(fit.objective.information(weight, fit.jacobian))
    found = _assembled(
        fit, bread, functools.partial(variation_under, fit, weight, fit.discrepancy.influence)
    )
    return found._replace(response=lambda: bread @ _response(fit, weight, fit.implied))


def _huber_white(fit: Fitted) -> _KnownUnits:
    """With the exact derivatives, so neither the model nor its constraints need be right."""
    hessian = fit.objective.half_hessian(fit.theta)
    if fit.normals is not None and is_restricted(fit.structure):
        curvature = constraint_curvature(fit.structure, fit.theta, fit.normals, fit.gradient)
        hessian = dense(hessian) + curvature / 2
    return _from_exact_scores(fit, hessian)


def _from_exact_scores(fit: Fitted, hessian: Factorable) -> _KnownUnits:
    exact, bread = fit.discrepancy.sensitivity(fit.implied), fit.inverse(hessian)
    found = _assembled(
        fit, bread, functools.partial(variation_under, fit, exact.weight, exact.influence)
    )
    # Random sizes would move the pooled units too, so standardised groups count as fixed in size.
    if exact.groups_are_random and len(fit.sample.counts) > 1 and fit.sample.units is None:
        found = found._replace(cov=added(found.cov, sandwich(bread, between_groups(fit, exact))))
    if not exact.acts_on_moments:
        return found._replace(response=lambda: bread @ standardising.likelihood_response(fit))
    at = exact.rescaled or fit.sample.moments
    at = at._replace(cov=at.cov * fit.sample.to_ddof(0))  # as the rows' influence is
    return found._replace(response=lambda: bread @ _response(fit, exact.weight, at))


def observed_trace(fit: Fitted, model_curvature: bool) -> Tensor:
    """tr H⁻¹B, with H half the Hessian and B the covariance of the rows' exact scores."""
    hessian = fit.objective.half_hessian(fit.theta)
    meat = sandwich(hessian, _from_exact_scores(fit, hessian).cov)
    if not model_curvature:
        table, weight = fit.structure.table, fit.discrepancy.curvature(fit.implied)
        is_estimated = torch.ones_like(fit.theta[0], dtype=torch.bool)
        is_estimated[table.predictor_indices] = not table.fixed_x
        block = is_estimated.unsqueeze(1) & is_estimated
        hessian = dense(fit.objective.information(weight, fit.jacobian)).where(
            block, dense(hessian)
        )
    return trace_of_product(fit.inverse(hessian), meat)


def _observed(fit: Fitted) -> _KnownUnits:
    return _KnownUnits(fit.inverse(fit.objective.half_hessian(fit.theta)), None)


def _normal(fit: Fitted) -> _KnownUnits:
    if fit.discrepancy.uses_observed_information:
        return _observed(fit)
    if fit.discrepancy.is_efficient and fit.sample.units is None:
        return _KnownUnits(fit.bread, None)  # The meat is the bread's inverse.
    return _assembled(fit, fit.bread, functools.partial(normal_variation, fit, False))


def _normal_at_sample(fit: Fitted) -> _KnownUnits:
    """With Γ from the sample's covariance, and not from the model's."""

    def variation(jacobian: Jacobian) -> Variation:
        meat = fit.weight.normal_meat(jacobian, fit.sample.moments.cov)
        return Variation(jacobian.matrix_to_theta(fit.objective.weighted(meat)), None, None)

    return _assembled(fit, fit.bread, variation)


def _small_sample(fit: Fitted) -> _KnownUnits:
    bread, rows = small_sample_bread(fit), fit.discrepancy.influence
    again = functools.partial(variation_under, fit, fit.weight, rows)
    if rows is None:
        again = functools.partial(normal_variation, fit, False)
    found = _assembled(fit, bread, again, variation_of(fit))
    return found._replace(response=lambda: bread @ response_to_units(fit).of_scores)


def _small_sample_inflation(fit: Fitted) -> float:
    """The covariances have divisor n − 1, and so do their errors. The rows' estimate of Γ is short
    by `tests.small_sample_factor`."""
    size = fit.sample.n / len(fit.sample.counts)
    if fit.sample.influence is None:
        return size / (size - 1)
    return (size / (size - 1)) ** 2 * size / (size - 2) if size > 2 else math.nan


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
    meat, _, scaling = variation or variation_along(fit.jacobian)
    product = sandwich(bread, meat)
    # Very uneven units make this product cancel. Applying the bread to each row's score
    # before squaring loses only half as many digits; past that there is no answer.
    gross = times(bread.abs(), diagonal_of(meat).abs().sqrt()).square()
    if (gross > _CANCELLED * diagonal_of(product)).any():
        j = fit.jacobian
        transformed = j.transformed(dense(bread))
        product, squared_units = variation_along(transformed).meat, fit.objective.units(j).square()
        typical = (diagonal_of(product) / squared_units).amax(-1, keepdim=True)
        lost = (gross / squared_units > _CANCELLED_AFTER_REORDERING * typical).any(-1)
        product = nan_where(lost, product)
    return _KnownUnits(product, scaling and scaling.of_estimates(bread))


def _allowing_for_units(fit: Fitted, found: _KnownUnits) -> Square:
    scaling = found.scaling
    if scaling is None:  # There is no normal theory for it, so the rows give it.
        meat, _, observed = variation_of(fit)
        assert observed is not None
        observed_cov = dense(sandwich(fit.bread, meat))
        scaling = standardising.transferred(
            observed.of_estimates(fit.bread), observed_cov, dense(found.cov)
        )
    response = found.response() if found.response else fit.bread @ response_to_units(fit).of_scores
    corrected = standardising.corrected_meat(found.cov, scaling, response)
    # Standardising fixes some estimates, such as a predictor's variance.
    varies = ~(diagonal_of(corrected) < _CONSTANT * diagonal_of(found.cov))
    return scaled(corrected, varies.to(fit.theta.dtype))
