"""The covariance matrix of the estimates, and its passage to functions of them.

V = (ΔᵀWΔ)⁻¹ ΔᵀWΓWΔ (ΔᵀWΔ)⁻¹ / n
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.sample import Moments
from torchsem._discrepancies.base import Discrepancy
from torchsem._discrepancies.likelihood import MaximumLikelihood
from torchsem._inference import standardising
from torchsem._inference.fitted import Fitted
from torchsem._inference.identification import NullSpace
from torchsem._inference.variation import Variation
from torchsem._linalg.matrices import diagonal, matvec, outer
from torchsem._notes import check_choice
from torchsem._solvers.objective import autodiff_jacobian
from torchsem._structure.jacobian import Jacobian, TransformedJacobian
from torchsem.errors import OptionError

METHODS = ("auto", "sandwich", "sandwich_sample", "huber_white", "normal", "bootstrap", None)
Function = Callable[[Tensor], Tensor]


def chosen_method(se: str | None, discrepancy: Discrepancy) -> str | None:
    check_choice("se", se, METHODS)
    sample = discrepancy.sample
    if se == "auto":
        is_normal = discrepancy.normal_theory or sample.influence is None
        return "normal" if is_normal else "sandwich"
    if se not in ("normal", None) and sample.influence is None:
        raise OptionError(f'se={se!r} needs the rows of data. With cov= alone, use se="normal".')
    if se == "normal" and sample.thresholds:
        raise OptionError('Ordered items have no normal-theory errors; use se="sandwich".')
    return se


def covariance(fit: Fitted, method: str) -> Tensor:
    """(B, q, q). It is meaningful only for what is identified."""
    discrepancy, objective = fit.discrepancy, fit.objective
    weight, influence = fit.weight, discrepancy.influence
    if method == "sandwich_sample":
        weight = discrepancy.weight(fit.sample.moments)
        bread = fit.inverse(objective.information(weight, fit.jacobian))
    elif method == "huber_white" or (method == "normal" and discrepancy.observed_information):
        bread = fit.inverse(objective.half_hessian(fit.theta))
    else:
        bread = fit.bread
    if method == "huber_white":
        weight, influence = discrepancy.sensitivity(fit.implied)

    def variation(jacobian: Jacobian | None = None) -> Variation:
        if method == "normal" or influence is None:
            return fit.normal_variation(False, jacobian)
        if method == "sandwich" and jacobian is None:
            return fit.variation()
        return fit.from_rows(weight, influence, jacobian)

    scaling = None
    if method == "normal" and discrepancy.is_efficient:
        product = bread
        if fit.sample.z_means is not None and fit.sample.is_plain:
            scaling = variation().scaling
    else:
        meat, _, scaling = variation()
        product = _sandwich(fit, bread, meat, lambda jacobian: variation(jacobian).meat)
    if method == "huber_white" and isinstance(discrepancy, MaximumLikelihood):
        product = product + bread @ _between_groups(fit) @ bread
    if fit.sample.z_means is not None:
        if scaling is None:
            scaling = _scaling_from_rows(fit, product)
        else:
            scaling = scaling._replace(with_scores=bread @ scaling.with_scores)
        if method == "sandwich_sample" or (
            method == "huber_white" and not discrepancy.observed_information
        ):
            at = fit.sample.moments if method == "huber_white" else fit.implied
            follows = bread @ standardising.response(objective, weight, fit.jacobian, at).of_scores
        else:
            follows = fit.bread @ fit.response.of_scores
        product = _allowing_for_scaling(product, scaling, follows)
    return (product + product.mT) / (2 * fit.sample.effective_n)


def _sandwich(
    fit: Fitted, bread: Tensor, meat: Tensor, meat_of: Callable[[Jacobian], Tensor]
) -> Tensor:
    product = bread @ meat @ bread
    # Very uneven units make this product cancel. Applying the bread to each row's score
    # before squaring loses only half as many digits; past that there is no answer.
    gross = matvec(bread.abs(), diagonal(meat).abs().sqrt()).square()
    if (gross > 1e9 * diagonal(product)).any():
        t = fit.jacobian
        product = meat_of(
            TransformedJacobian(t.entries, t.basis, t.location, t.derived_jacobian, bread)
        )
        squared_units = fit.objective.units(t).square()
        typical = diagonal(product) / squared_units
        lost = gross / squared_units > 1e24 * typical.amax(-1, keepdim=True)
        product = product.masked_fill(lost.any(-1)[:, None, None], torch.nan)
    return product


def _between_groups(fit: Fitted) -> Tensor:
    """The covariance of the groups' mean scores, which ties keep from zero.

    lavaan counts it, as is right if the groups' sizes are random too.
    """
    slope, shares = fit.objective.evaluate(fit.theta).moment_gradient, fit.sample.shares
    own_group = torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
    total = torch.zeros_like(fit.bread)
    for chosen, share in zip(own_group, shares, strict=True) if len(shares) > 1 else ():
        part = Moments(*(x * chosen.view(-1, *[1] * (x.ndim - 2)) for x in slope.tensors()))
        total = total + outer(fit.structure.pullback(fit.matrices, part) / 2) / share
    return total


def _scaling_from_rows(fit: Fitted, product: Tensor) -> standardising.ScalingVariation:
    """How the deviations vary with estimates whose own covariance is `product`."""
    meat, _, scaling = fit.variation()
    assert scaling is not None
    scaling = scaling._replace(with_scores=fit.bread @ scaling.with_scores)
    return standardising.transferred(scaling, fit.bread @ meat @ fit.bread, product)


def _allowing_for_scaling(
    product: Tensor, scaling: standardising.ScalingVariation, follows: Tensor
) -> Tensor:
    corrected = standardising.corrected_meat(product, scaling, follows)
    # Standardising fixes some estimates, such as a predictor's variance. Rounding is all they keep.
    constant = diagonal(corrected) < 1e-10 * diagonal(product)
    return corrected * outer(~constant)


class Inferred(NamedTuple):
    estimate: Tensor
    se: Tensor
    lower: Tensor
    upper: Tensor


def normal_quantile(level: float) -> float:
    if not (isinstance(level, float | int) and 0 < level < 1):
        raise OptionError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@dataclass(frozen=True)
class Uncertainty:
    """Estimates (B, q) with their covariance, and for one problem any bootstrap draws."""

    theta: Tensor
    matrix: Tensor | None
    null: NullSpace | None = None
    draws: Tensor | None = None  # (R, q)
    row_effects: Tensor | None = None  # (n, q), for BCa's acceleration

    @property
    def vcov(self) -> Tensor | None:
        """`matrix`, with NaN for the parameters that are not identified."""
        if self.matrix is None or self.null is None:
            return self.matrix
        return self.matrix.masked_fill(~outer(~self.null.involved), torch.nan)

    @property
    def se(self) -> Tensor:
        vcov = self.vcov
        return torch.full_like(self.theta, torch.nan) if vcov is None else diagonal(vcov).sqrt()

    def linearised(self, function: Function, cost: int) -> tuple[Tensor, Tensor]:
        """The Jacobian (B, K, q) of a function of θ, and which of its values are left open."""
        slopes = autodiff_jacobian(function, self.theta, cost)
        if self.null is None:
            return slopes, torch.zeros_like(slopes.sum(-1), dtype=torch.bool)
        return slopes, self.null.spoils(slopes)

    def infer(
        self, function: Function, level: float = 0.95, ci: str = "auto", cost: int = 1000
    ) -> Inferred:
        """Values, standard errors and intervals for a function from (·, q) to (·, K)."""
        check_choice("ci", ci, ("auto", "normal", "percentile", "bca"))
        if ci in ("percentile", "bca") and self.draws is None:
            raise OptionError(f'ci={ci!r} needs a fit with se="bootstrap".')
        z, estimate = normal_quantile(level), function(self.theta)
        if self.matrix is None:
            unknown = torch.full_like(estimate, torch.nan)
            return Inferred(estimate, unknown, unknown, unknown)
        slopes, is_open = self.linearised(function, cost)
        blank = (0 * estimate).masked_fill(is_open, torch.nan)
        if self.draws is None or len(self.draws) < 2:
            se = (slopes @ self.matrix * slopes).sum(-1).clamp(min=0).sqrt() + blank
            return Inferred(estimate, se, estimate - z * se, estimate + z * se)
        values = torch.cat([function(part) for part in self.draws.split(max(1, 2**22 // cost))])
        counts = values.isfinite().sum(0)
        se = ((values - values.nanmean(0)).square().nansum(0) / (counts - 1)).sqrt() + blank
        if ci == "normal":
            return Inferred(estimate, se, estimate - z * se, estimate + z * se)
        tails = values.new_tensor([[-z], [z]]).expand(-1, values.shape[1])
        if ci == "bca" and self.row_effects is not None:
            tails = _corrected(tails, values, estimate[0], self.row_effects @ slopes[0].mT)
        lower, upper = _quantiles(values, counts, torch.special.ndtr(tails))
        return Inferred(estimate, se, lower + blank, upper + blank)


def _corrected(tails: Tensor, values: Tensor, estimate: Tensor, effects: Tensor) -> Tensor:
    """Efron's bias-corrected and accelerated normal quantiles."""
    counts = values.isfinite().sum(0)
    below = ((values < estimate).sum(0) + (values == estimate).sum(0) / 2) / counts
    bias = torch.special.ndtri(below.clamp(0.5 / counts, 1 - 0.5 / counts).to(values.dtype))
    acceleration = (effects.pow(3).sum(0) / (6 * effects.square().sum(0) ** 1.5)).nan_to_num()
    return bias + (bias + tails) / (1 - acceleration * (bias + tails)).clamp(min=1e-6)


def _quantiles(values: Tensor, counts: Tensor, chances: Tensor) -> Tensor:
    """Each column's own quantiles, interpolated between order statistics."""
    ordered = values.nan_to_num(math.inf).sort(0).values
    position = chances.nan_to_num(0.5) * (counts - 1).clamp(min=0)
    low, high = (ordered.gather(0, x.long()) for x in (position.floor(), position.ceil()))
    return low.lerp(high, position.frac())
