"""ΔᵀWΓWΔ and tr WΓ of a fit: from its rows or from normal theory, allowing for standardising."""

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
    meat, _, scaling = variation_of(fit)
    if scaling is None:
        return meat
    return standardising.corrected_meat(meat, scaling, response_to_units(fit).of_scores)


def trace_of(fit: Fitted) -> Tensor:
    _, trace, scaling = variation_of(fit, with_trace=True)
    assert trace is not None
    if scaling is None:
        return trace
    return standardising.corrected_trace(trace, scaling, response_to_units(fit).length)


@once_per_fit
def response_to_units(fit: Fitted) -> standardising.Response:
    return standardising.response(fit.objective, fit.weight, fit.jacobian, fit.implied)


def variation_of(fit: Fitted, with_trace: bool = False) -> Variation:
    """From the rows if there are any, and otherwise from normal theory."""
    known = fit.known.get("variation")
    if known is None or (with_trace and known.trace is None):
        if fit.discrepancy.influence is None:
            fit.known["variation"] = normal_variation(fit, with_trace)
        else:
            share_pass([fit], with_trace)
    return fit.known["variation"]


def share_pass(fits: Sequence[Fitted], with_trace: bool) -> None:
    """Give each fit its variation from one pass over the rows, which they have in common."""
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
    jacobian = jacobian or fit.jacobian
    if (influence := fit.sample.normal_influence) is not None:
        return variation_under(fit, fit.weight, influence, jacobian)
    cov, trace, scaling = fit.discrepancy.normal_cov(fit.implied), None, None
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
    """With another weight, other rows or another jacobian than the fit's own."""
    assert influence is not None
    return from_rows([RowSums(fit.objective, weight, jacobian, with_trace=False)], influence)[0]
