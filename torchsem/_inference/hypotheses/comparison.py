"""Tests of restrictions: between two nested fits, and Wald tests within one.

Of two nested models, the larger has more free parameters than the restricted one. The twin is the
larger model at the parameters that reproduce the restricted model's implied moments.

θ is the free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. The bread is (ΔᵀWΔ)⁻¹.
U₀ and U₁ are the restricted and the larger model's W − WΔ(ΔᵀWΔ)⁻¹ΔᵀW.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.uls import UnweightedLeastSquares
from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.diagnoses.identification import null_space
from torchsem._inference.errors.meat import meat_of
from torchsem._inference.errors.uncertainty import OfTheta, Uncertainty
from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._inference.hypotheses.of_fit import (
    ChiSquareTest,
    absorbed,
    chi_square_test,
    residual_trace,
    small_sample_factor,
)
from torchsem._inference.refits import efficient
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import EPS, correlation, diagonal, outer, pseudo_inverse
from torchsem._linalg.structured.squares import dense, trace_of_product
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.syntax.expression import CONSTANTS, Expression
from torchsem._structure.reported.report import evaluate, reported
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import DataError, OptionError

_BARRED = 1e-12  # A direction with this share of the largest variance has none but for rounding.
_SAME_FIT = 1e-5  # Ten times the solver's default tolerance.


def _have_one_design(a: Sample, b: Sample) -> bool:
    """Whether two samples have the same clusters and sampling weights, or both have none."""
    if a.design is None or b.design is None:
        return a.design is b.design
    return a.design.is_like(b.design)


def _different_data(what: str) -> DataError:
    return DataError(f"The two fits are to different data: their {what} differ.")


def check_same_rows(a: Sample, b: Sample) -> None:
    """Raise unless two samples have the same variables, in any order, and the same design."""
    if set(a.names) != set(b.names) or a.thresholds != b.thresholds:
        raise _different_data("variables")
    if a.counts != b.counts:
        raise _different_data(f"numbers of rows ({a.counts} and {b.counts})")
    if not _have_one_design(a, b):
        raise _different_data("clusters or sampling weights")


def _check_same_data(a: Sample, b: Sample) -> None:
    """Raise unless both samples have the same rows and the same moments."""
    check_same_rows(a, b)
    if (a.moments.mean is None) != (b.moments.mean is None):
        raise OptionError(
            f"Only one of the two models has means. Build both with {option('means', True)}."
        )
    order = [b.names.index(name) for name in a.names]
    deviations = diagonal(a.moments.cov).sqrt()
    difference = a.moments.cov - b.moments.cov[..., order, :][..., order].to(deviations)
    if (difference / outer(deviations)).abs().max() > 1e-7:
        raise _different_data("covariances")
    if (
        a.moments.mean is not None
        and b.moments.mean is not None
        and a.location_names == list(a.names)
    ):
        difference = a.moments.mean - b.moments.mean[..., order].to(deviations)
        if (difference / deviations).abs().max() > 1e-6:
            raise _different_data("means")


class _Standardised(UnweightedLeastSquares):
    """Least squares on the correlation scale, which any moments can be fitted by."""

    def _diagonal(self) -> Tensor:
        return 1 / self.sample.squared_units().flat()

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)


def twin_parameters(larger: AnyFit, restricted: AnyFit) -> tuple[Objective, Solution]:
    """Find where the larger model reproduces the restricted one's moments, by least squares.

    If there is no such point, the models are not nested, and this raises `OptionError`.
    """
    table = larger.structure.table
    restricted_table = restricted.structure.table
    if table.conditional != restricted_table.conditional:
        raise OptionError("Only one of the two models is conditional on its predictors.")
    structure = restricted.structure.for_table(table.in_order_of(restricted_table))
    target = replace(restricted.sample, moments=restricted.implied, given=restricted_table.given)
    objective = Objective(structure, _Standardised(target))
    settings = Settings(False, 1e-8)
    for start in (start_values(structure, target), larger.theta.to(restricted.theta)):
        solution = minimise(objective, start, settings)
        if solution.value < 1e-9:
            return objective, solution
    raise OptionError(
        "The models are not nested: the one with more parameters cannot reproduce the other's "
        "implied moments."
    )


def _at_restricted_solution(larger: Fitted, restricted: Fitted) -> Fitted:
    """The twin, under the restricted model's discrepancy."""
    objective, solution = twin_parameters(larger, restricted)
    null = null_space(objective, solution.theta, solution.near_singular)
    return Fitted(Objective(objective.structure, restricted.discrepancy), solution.theta, null)


def check_same_analysis(a: Fitted, b: Fitted) -> None:
    """Raise unless two fits are to the same data, by the same estimator."""
    kinds = [(type(f.discrepancy), getattr(f.discrepancy, "function", None)) for f in (a, b)]
    if kinds[0] != kinds[1]:
        raise OptionError("The two fits use different estimators or treatments of missing values.")
    a.observation.check_comparable(b.structure.table)
    b.observation.check_comparable(a.structure.table)
    _check_same_data(a.sample, b.sample)


def _nested(a: Fitted, b: Fitted) -> tuple[Fitted, Fitted, int]:
    """The larger fit, the restricted one and the number of restrictions, if they are comparable."""
    check_same_analysis(a, b)
    larger, restricted = sorted((a, b), key=lambda fit: fit.structure.table.df)
    df = restricted.structure.table.df - larger.structure.table.df
    if not df:
        raise OptionError(
            "The models have the same degrees of freedom, so neither restricts the other."
        )
    return larger, restricted, df


def _trace_of_restrictions(larger: Fitted, twin: Fitted, restricted: Fitted) -> float:
    """The trace of (U₀ − U₁)Γ, which is the difference's mean if the restrictions hold."""
    if twin.null is not None:
        raise OptionError(
            "The larger model is not identified under the restriction, so the difference has no "
            "chi-square distribution."
        )
    if restricted.sample.is_streamed:  # Take each model at its own solution.
        larger_trace = residual_trace(larger) if larger.structure.table.df else 0
        return float(residual_trace(restricted) - larger_trace)
    absorbed_traces = [trace_of_product(fit.bread, meat_of(fit)) for fit in (twin, restricted)]
    return float(absorbed_traces[0] - absorbed_traces[1])


def _has_met_restrictions(larger: Fitted, restricted: Fitted) -> bool:
    """Whether the larger model has ended at the restricted one, by losing a factor."""
    if larger.held is None:
        return False
    order = [restricted.sample.names.index(name) for name in larger.sample.names]
    difference = larger.implied.cov - restricted.implied.cov[..., order, :][..., order]
    units = outer(diagonal(larger.sample.typical_cov).sqrt())
    same_loss = torch.isclose(larger.value, restricted.value, rtol=_SAME_FIT)
    return bool(same_loss and (difference / units).abs().max() < _SAME_FIT)


def residual_difference_test(a: Fitted, b: Fitted) -> ChiSquareTest:
    """Test the part of the restricted model's residual statistic that the larger could remove."""
    larger, restricted, df = _nested(a, b)
    if _has_met_restrictions(larger, restricted):
        return chi_square_test(0.0, df, "residual_difference")
    if restricted.sample.is_streamed:
        larger = efficient(larger)
    restricted = efficient(restricted)
    twin = _at_restricted_solution(larger, restricted)
    trace = _trace_of_restrictions(larger, twin, restricted) * small_sample_factor(a.sample)
    difference = float(absorbed(twin) - absorbed(restricted))
    return chi_square_test(max(difference, 0), df, "residual_difference", trace / df)


def difference_test(a: Fitted, b: Fitted, scaled: bool, shifted: bool = False) -> ChiSquareTest:
    """Test two nested fits by the difference in the estimator's own statistic.

    Satorra's (2000) scaling takes both models at the restricted solution. With `shifted` it matches
    the variance too, as each model's own test then does, and as lavaan's `anova` does.
    """
    larger, restricted, df = _nested(a, b)
    if not scaled and not a.discrepancy.is_efficient:
        raise OptionError("Only ML, FIML and GLS have an unscaled difference test.")
    if a.noise_share is not None or b.noise_share is not None:
        raise OptionError(
            "A debiased fit is not at the minimum of its loss, so the losses cannot be compared. "
            f"Leave out scaled=, or {option('debias', True)}."
        )
    if _has_met_restrictions(larger, restricted):
        return chi_square_test(0.0, df, "scaled_difference" if scaled else "difference")
    twin = _at_restricted_solution(larger, restricted)
    difference = larger.sample.effective_n * float(restricted.value - larger.value)
    rounding = 1e-10 * larger.sample.n * float((larger.weight.quadratic(larger.implied)).sum())
    if difference < -1e-6 * float(larger.statistic.nan_to_num()) - rounding:
        raise OptionError(
            "The model with more parameters fits worse than the restricted one. It has stopped at "
            "a local minimum, or only one of the two has bounds."
        )
    if not scaled:
        return chi_square_test(max(difference, 0), df, "difference")
    trace = _trace_of_restrictions(larger, twin, restricted)
    if not shifted or restricted.sample.is_streamed:
        return chi_square_test(max(difference, 0), df, "scaled_difference", trace / df)
    at_own_solution = Fitted(twin.objective, larger.theta.to(twin.theta))
    product = _removed_by_restrictions(at_own_solution, restricted) @ dense(
        meat_of(at_own_solution)
    )
    scaling = (float((product * product.mT).sum()) / df) ** 0.5
    shift = df - float(diagonal(product).sum()) / scaling
    return chi_square_test(max(difference, 0), df, "scaled_shifted_difference", scaling, shift)


def _removed_by_restrictions(larger: Fitted, restricted: Fitted) -> Tensor:
    """The larger model's bread, less its bread within the directions that the other one has.

    As in lavaan, each model's derivatives are taken at its own solution, and those directions are
    found by least squares.
    """
    deviations = diagonal(dense(restricted.bread)).sqrt()
    unit_bread = dense(restricted.bread) / outer(deviations.where(deviations > 0, 1))
    values, vectors = torch.linalg.eigh(unit_bread[0])
    allowed = deviations.mT * vectors[:, values > _BARRED * values[-1]]  # by any constraints
    larger_jacobian = _derivatives(larger)
    restricted_jacobian = _derivatives(restricted) @ allowed
    lengths = larger_jacobian.norm(dim=0).clamp(min=EPS)
    directions = (
        torch.linalg.pinv(larger_jacobian / lengths) @ restricted_jacobian / lengths.unsqueeze(1)
    )
    restricted_information = directions.mT @ dense(larger.information)[0] @ directions
    return (
        dense(larger.bread)[0] - directions @ pseudo_inverse(restricted_information) @ directions.mT
    )


def _derivatives(fit: Fitted) -> Tensor:
    """The Jacobian Δ as one matrix, (moments of all groups, free parameters)."""
    slopes = fit.jacobian.transformed(torch.ones_like(fit.theta).diag_embed()).flat()
    return slopes[0].mT.flatten(0, 1)


def constraint_differences(
    structure: Structure, constraints: list[tuple[Expression, Expression]], scale: str
) -> OfTheta:
    """The function from θ to each constraint's left side less its right side.

    The sides are expressions in the parameters' labels, evaluated on `scale`.
    """
    names = {name for pair in constraints for side in pair for name in side.labels}
    names -= CONSTANTS.keys() - structure.table.labels.keys()
    positions = {name: structure.table.position(name) for name in names}

    def differences(theta: Tensor) -> Tensor:
        values = reported(structure, theta, scale)
        by_label = {name: values[..., position] for name, position in positions.items()}
        sides = [
            [evaluate(side, by_label, values[..., 0]) for side in pair] for pair in constraints
        ]
        return torch.stack([left - right for left, right in sides], -1)

    return differences


def differences_with_cov(
    differences: OfTheta, uncertainty: Uncertainty, cost: int
) -> tuple[Tensor, Tensor]:
    """The k tested differences at the estimates, (k,), and their covariance, (k, k).

    The covariance is NaN if one of them is not identified.
    """
    if uncertainty.matrix is None:
        raise OptionError("A Wald test needs a fit with standard errors.")
    jacobian, is_unidentified = uncertainty.linearised(differences, cost)
    cov = (jacobian @ uncertainty.matrix @ jacobian.mT)[0]
    if is_unidentified.any() or not cov.isfinite().all():
        cov = torch.full_like(cov, torch.nan)
    elif not (diagonal(cov) > 0).all() or torch.linalg.eigvalsh(correlation(cov))[0] < 1e-10:
        raise OptionError("A constraint repeats the others, or holds by the model's definition.")
    return differences(uncertainty.theta)[0], cov


def wald_test(
    structure: Structure,
    uncertainty: Uncertainty,
    constraints: list[tuple[Expression, Expression]],
    scale: str,
) -> ChiSquareTest:
    """The joint Wald test that the two sides of each of `constraints` are equal, on `scale`.

    The statistic is NaN if a side is not identified.
    """
    differences = constraint_differences(structure, constraints, scale)
    values, cov = differences_with_cov(differences, uncertainty, structure.layout.width)
    if cov.isnan().any():
        return chi_square_test(float("nan"), len(constraints), "wald")
    statistic = (values @ whitener(cov)).square().sum()
    return chi_square_test(float(statistic), len(constraints), "wald")
