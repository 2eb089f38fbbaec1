"""A fit's meat ΔᵀWΓWΔ, the middle of the sandwich covariance, and its trace tr WΓ.

θ is the q free parameters, Δ the Jacobian of the implied moments in θ, W the estimator's weight on
the residual moments, and Γ is n times the covariance of the sample moments. Γ comes from the rows
if there are any, and otherwise from normal theory. B is the number of data sets.
"""

from collections.abc import Sequence

from torch import Tensor

from torchsem._discrepancies.weights.base import Weight
from torchsem._inference.errors import standardising
from torchsem._inference.errors.variation import RowSums, Variation, from_rows
from torchsem._inference.fitted import Fitted, once_per_fit
from torchsem._linalg.structured.squares import Square
from torchsem._moments.influence import Influence
from torchsem._structure.derivatives.jacobian import Jacobian, WrittenOutJacobian


def meat_of(fit: Fitted) -> Square:
    """The meat, (B, q, q), corrected for any standardising of the data."""
    meat, _, scaling = variation_of(fit)
    if scaling is None:
        return meat
    return standardising.corrected_meat(meat, scaling, response_to_units(fit).of_scores)


def trace_of(fit: Fitted) -> Tensor:
    """The trace of WΓ, (B,), corrected for any standardising of the data."""
    _, trace, scaling = variation_of(fit, with_trace=True)
    assert trace is not None
    if scaling is None:
        return trace
    return standardising.corrected_trace(trace, scaling, response_to_units(fit).length)


@once_per_fit
def response_to_units(fit: Fitted) -> standardising.Response:
    """How the fit's scores and loss respond to a change of the variables' units and origins."""
    return standardising.response(fit.objective, fit.weight, fit.jacobian, fit.implied)


def variation_of(fit: Fitted, with_trace: bool = False) -> Variation:
    """The fit's meat and optionally its trace, before any correction for standardising.

    The result is cached, and is computed again only if a trace is wanted that it lacks.
    """
    cached = fit.known.get("variation")
    if cached is None or (with_trace and cached.trace is None):
        if fit.discrepancy.influence is None:
            fit.known["variation"] = normal_variation(fit, with_trace)
        else:
            share_pass([fit], with_trace)
    return fit.known["variation"]


def share_pass(fits: Sequence[Fitted], with_trace: bool) -> None:
    """Cache each fit's `variation_of`, from one pass over the rows that they have in common."""
    jobs = []
    for fit in fits:
        wide = None
        if with_trace and fit.sample.units is not None:
            wide = standardising.with_unit_changes(fit.jacobian, fit.sample, fit.implied)
        jobs.append(RowSums(fit.objective, fit.weight, fit.jacobian, with_trace, wide))
    influence = fits[0].discrepancy.influence
    assert influence is not None
    for fit, variation in zip(fits, from_rows(jobs, influence), strict=True):
        fit.known["variation"] = variation


def normal_variation(fit: Fitted, with_trace: bool, jacobian: Jacobian | None = None) -> Variation:
    """The meat and optionally the trace for normal data, by default with the fit's Jacobian."""
    jacobian = jacobian or fit.jacobian
    if (influence := fit.sample.normal_influence) is not None:
        return variation_under(fit, fit.weight, influence, jacobian)
    cov = fit.discrepancy.normal_cov(fit.implied)
    trace = None
    scaling = None
    meat = fit.objective.weighted(fit.weight.normal_meat(jacobian, cov))
    if with_trace:
        trace = fit.weight.normal_trace(cov, fit.structure.has_means).sum(1)
    if fit.sample.units is not None and not isinstance(jacobian, WrittenOutJacobian):
        scaling = standardising.normal_scaling_variation(
            fit.objective, fit.weight, jacobian, fit.implied, cov
        )
    return Variation(jacobian.matrix_to_theta(meat), trace, scaling)


def variation_under(
    fit: Fitted, weight: Weight, influence: Sequence[Influence] | None, jacobian: Jacobian
) -> Variation:
    """The meat from the rows, with any weight, influence function and Jacobian."""
    assert influence is not None
    return from_rows([RowSums(fit.objective, weight, jacobian, with_trace=False)], influence)[0]
