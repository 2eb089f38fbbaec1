"""Tests of restrictions: between two nested fits, and Wald tests within one."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.uls import UnweightedLeastSquares
from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.diagnoses.identification import null_space
from torchsem._inference.errors.meat import meat_of
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.refits import efficient
from torchsem._inference.tests.of_fit import (
    ChiSquareTest,
    absorbed,
    chi_square_test,
    residual_trace,
    small_sample_factor,
)
from torchsem._linalg.cholesky import whitener
from torchsem._linalg.matrices import correlation, diagonal, outer
from torchsem._linalg.structured.squares import dense, trace_of_product
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings
from torchsem._spec.syntax.expression import CONSTANTS, Expression
from torchsem._structure.reported.report import evaluate, reported
from torchsem._structure.start.values import start_values
from torchsem._structure.structure import Structure
from torchsem.errors import DataError, OptionError


def _have_one_design(a: Sample, b: Sample) -> bool:
    if a.design is None or b.design is None:
        return a.design is b.design
    return a.design.is_like(b.design)


def _check_same_data(a: Sample, b: Sample) -> None:
    def refuse(what: str) -> DataError:
        return DataError(f"The two fits are to different data: their {what} differ.")

    if a.products != b.products:
        raise OptionError(
            "Both models need the same latent interactions. To test one, keep it in the smaller "
            "model with its effect fixed, as in 0*f:g."
        )
    if set(a.names) != set(b.names) or a.thresholds != b.thresholds:
        raise refuse("variables")
    if a.counts != b.counts:
        raise refuse(f"numbers of rows ({a.counts} and {b.counts})")
    if (a.moments.mean is None) != (b.moments.mean is None):
        raise OptionError("Only one of the two models has means. Build both with means=True.")
    if not _have_one_design(a, b):
        raise refuse("clusters or sampling weights")
    order = [b.names.index(name) for name in a.names]
    deviations = diagonal(a.moments.cov).sqrt()
    difference = a.moments.cov - b.moments.cov[..., order, :][..., order].to(deviations)
    if (difference / outer(deviations)).abs().max() > 1e-7:
        raise refuse("covariances")
    if a.moments.mean is not None and b.moments.mean is not None and not a.thresholds:
        difference = a.moments.mean - b.moments.mean[..., order].to(deviations)
        if (difference / deviations).abs().max() > 1e-6:
            raise refuse("means")


class _Standardised(UnweightedLeastSquares):
    """Least squares on the correlation scale, which any moments can be fitted by."""

    def _diagonal(self) -> Tensor:
        return 1 / self.sample.squared_units().flat()

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)


def _at_restricted_solution(larger: Fitted, restricted: Fitted) -> Fitted:
    """The larger model where it reproduces the restricted one's moments."""
    table, own = larger.structure.table, restricted.structure.table
    if table.conditional != own.conditional:
        raise OptionError("Only one of the two models is conditional on its predictors.")
    structure = Structure(
        replace(table, observed=own.observed, ordered=own.ordered), restricted.theta.device
    )
    target = replace(restricted.sample, moments=restricted.implied)
    objective, settings = Objective(structure, _Standardised(target)), Settings(False, 1e-8)
    for start in (start_values(structure, target), larger.theta.to(restricted.theta)):
        found = minimise(objective, start, settings)
        if found.value < 1e-9:
            null = null_space(objective, found.theta, found.near_singular)
            return Fitted(Objective(structure, restricted.discrepancy), found.theta, null)
    raise OptionError(
        "The models are not nested: the one with more parameters cannot reproduce the other's "
        "implied moments."
    )


def _nested(a: Fitted, b: Fitted) -> tuple[Fitted, Fitted, int]:
    """The larger and the restricted model, and the number of restrictions."""
    kinds = [(type(f.discrepancy), getattr(f.discrepancy, "function", None)) for f in (a, b)]
    if kinds[0] != kinds[1]:
        raise OptionError("The two fits use different estimators or treatments of missing values.")
    _check_same_data(a.sample, b.sample)
    larger, restricted = sorted((a, b), key=lambda fit: fit.structure.table.df)
    df = restricted.structure.table.df - larger.structure.table.df
    if not df:
        raise OptionError(
            "The models have the same degrees of freedom, so neither restricts the other."
        )
    return larger, restricted, df


def _trace_of_restrictions(larger: Fitted, twin: Fitted, restricted: Fitted) -> float:
    """tr (U₀ − U₁)Γ, where `twin` is the larger model at the restricted solution."""
    if twin.null is not None:
        raise OptionError(
            "The larger model is not identified under the restriction, so the difference has no "
            "chi-square distribution."
        )
    if restricted.sample.is_streamed:  # Each at its own solution.
        own = residual_trace(larger) if larger.structure.table.df else 0
        return float(residual_trace(restricted) - own)
    shares = [trace_of_product(fit.bread, meat_of(fit)) for fit in (twin, restricted)]
    return float(shares[0] - shares[1])


def residual_difference_test(a: Fitted, b: Fitted) -> ChiSquareTest:
    """The part of the restricted model's residual test that the larger model could remove."""
    larger, restricted, df = _nested(a, b)
    if restricted.sample.is_streamed:
        larger = efficient(larger)
    restricted = efficient(restricted)
    twin = _at_restricted_solution(larger, restricted)
    trace = _trace_of_restrictions(larger, twin, restricted) * small_sample_factor(a.sample)
    difference = float(absorbed(twin) - absorbed(restricted))
    return chi_square_test(max(difference, 0), df, "residual_difference", trace / df)


def difference_test(a: Fitted, b: Fitted, scaled: bool, shifted: bool = False) -> ChiSquareTest:
    """The difference in the estimator's own statistic.

    Satorra's (2000) scaling takes both models at the restricted solution. With `shifted` it matches
    the variance too (Asparouhov and Muthén 2010), as each model's own test then does.
    """
    larger, restricted, df = _nested(a, b)
    if not scaled and not a.discrepancy.is_efficient:
        raise OptionError("Only ML, FIML and GLS have an unscaled difference test.")
    if a.noise_share is not None or b.noise_share is not None:
        raise OptionError(
            "A debiased fit is not at the minimum of its loss, so the losses cannot be compared. "
            "Leave out scaled=, or debias=True."
        )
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
    if not shifted:
        return chi_square_test(max(difference, 0), df, "scaled_difference", trace / df)
    scaling = (_square_trace_of_restrictions(twin, restricted) / df) ** 0.5
    method, shift = "scaled_shifted_difference", df - trace / scaling
    return chi_square_test(max(difference, 0), df, method, scaling, shift)


def _square_trace_of_restrictions(twin: Fitted, restricted: Fitted) -> float:
    """tr ((U₀ − U₁)Γ)². The restricted model's derivatives are the larger one's times a matrix."""
    own, other = (_weighted_derivatives(fit) for fit in (twin, restricted))
    embedding = dense(twin.bread) @ own[1] @ other[0].mT
    removed = dense(twin.bread) - embedding @ dense(restricted.bread) @ embedding.mT
    product = removed @ dense(meat_of(twin))
    return float((product * product.mT).sum())


def _weighted_derivatives(fit: Fitted) -> tuple[Tensor, Tensor]:
    """Δᵀ and ΔᵀW, (B, q, moments of all groups)."""
    identity = torch.ones_like(fit.theta).diag_embed()
    slopes = fit.jacobian.transformed(identity).flat()
    weighted = fit.objective.weighted(fit.weight.apply(slopes))
    return slopes.transpose(1, 2).flatten(2), weighted.transpose(1, 2).flatten(2)


def wald_test(
    structure: Structure,
    uncertainty: Uncertainty,
    constraints: list[tuple[Expression, Expression]],
    scale: str,
) -> ChiSquareTest:
    if uncertainty.matrix is None:
        raise OptionError("A Wald test needs a fit with standard errors.")
    names = {name for pair in constraints for side in pair for name in side.labels}
    names -= CONSTANTS.keys() - structure.table.labels.keys()
    positions = {name: structure.table.position(name) for name in names}

    def differences(theta: Tensor) -> Tensor:
        values = reported(structure, theta, scale)
        known = {name: values[..., position] for name, position in positions.items()}
        sides = [[evaluate(side, known, values[..., 0]) for side in pair] for pair in constraints]
        return torch.stack([left - right for left, right in sides], -1)

    slopes, is_open = uncertainty.linearised(differences, structure.layout.width)
    cov = (slopes @ uncertainty.matrix @ slopes.mT)[0]
    if is_open.any() or not cov.isfinite().all():
        return chi_square_test(float("nan"), len(constraints), "wald")
    if not (diagonal(cov) > 0).all() or torch.linalg.eigvalsh(correlation(cov))[0] < 1e-10:
        raise OptionError("A constraint repeats the others, or holds by the model's definition.")
    statistic = (differences(uncertainty.theta) @ whitener(cov)).square().sum()
    return chi_square_test(float(statistic), len(constraints), "wald")
