"""Warnings about the variables' units: what they cost BW, and what standardising does to a model.

The Bures-Wasserstein (BW) estimator weighs residuals by the variables' variances, so very uneven
variances can make it inefficient. The cost is measured against "bw_scaled", which does not depend
on units. Shapes: B data sets and q free parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._discrepancies.bures import ScaledBuresWasserstein
from torchsem._inference.diagnoses.identification import NullSpace
from torchsem._inference.errors.standard_errors import covariance
from torchsem._inference.errors.standardising import changed_by_standardising, depends_on_scaling
from torchsem._inference.fitted import Fitted
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.structured.squares import diagonal_of, times
from torchsem._notes import Note
from torchsem._observation import capabilities
from torchsem._wording import option
from torchsem.errors import DataWarning, OptionWarning

# Variances within this ratio of each other cost under a tenth of any estimate's efficiency.
_HARMLESS_RATIO = 2.5
# An estimate is harmed if its efficiency is below this, which widens its interval by over a fifth.
_LEAST_EFFICIENCY = 2 / 3
# Past this ratio the units are surely an accident, so a smaller loss is worth a warning.
_ACCIDENTAL_RATIO = 1000
_LEAST_EFFICIENCY_BY_ACCIDENT = 0.85
# An estimate is also harmed if the units move it by more standard errors than this, as they can
# when the model misfits.
_LARGEST_SHIFT = 1.0
_NOTABLE_EFFICIENCY = 0.95  # Over all the estimates. A smaller loss is not worth reporting.


class Cost(NamedTuple):
    """How each estimate compares with that of "bw_scaled". Both fields are (B, q)."""

    efficiency: Tensor  # the variance under "bw_scaled" over the fit's; NaN if rounding hides it
    shift: Tensor  # the distance between the two estimates, in standard errors

    def is_harmful(self, ratio: Tensor) -> Tensor:
        """Whether the cost deserves a warning, (B,). `ratio` is the `_variance_ratio`."""
        is_inefficient = self.efficiency < _least_efficiency(ratio).unsqueeze(-1)
        is_hidden = (ratio > _ACCIDENTAL_RATIO) & self.efficiency.isnan().any(1)
        return (is_inefficient | (self.shift > _LARGEST_SHIFT)).any(1) | is_hidden


def _least_efficiency(ratio: Tensor) -> Tensor:
    return torch.where(ratio > _ACCIDENTAL_RATIO, _LEAST_EFFICIENCY_BY_ACCIDENT, _LEAST_EFFICIENCY)


def _variance_ratio(fit: Fitted) -> Tensor:
    """The largest observed variance over the smallest, across all groups, (B,)."""
    smallest, largest = diagonal(fit.sample.typical_cov).flatten(1).aminmax(dim=1)
    return largest / smallest


def _cost(fit: Fitted) -> Cost:
    """Estimate the `Cost` of the units without a refit.

    The variances come from normal theory where that is quick, and the shifts from one scoring step.
    """
    scaled = fit.under(ScaledBuresWasserstein(fit.sample))
    method = (
        "normal"
        if all(stage.has_quick_normal_theory for stage in fit.sample.stages)
        else "sandwich"
    )
    variances, scaled_variances = (
        diagonal_of(covariance(compared, method)) for compared in (fit, scaled)
    )
    # The fit's own step is not zero on a bound, and that part is no matter of units.
    steps = [times(compared.bread, compared.gradient) / 2 for compared in (fit, scaled)]
    # The predictors' own moments are of no interest.
    is_ignored = (variances == 0) | (scaled_variances == 0) | fit.is_of_predictor
    is_ignored = is_ignored if fit.null is None else is_ignored | fit.null.involved
    shift = (steps[1] - steps[0]).abs() / scaled_variances.sqrt()
    return Cost(
        (scaled_variances / variances).masked_fill(is_ignored, 1),
        shift.masked_fill(is_ignored, 0).nan_to_num(),
    )


def _may_be_harmed(fit: Fitted) -> Tensor:
    """A cheap screen, (B,): whether the variances are uneven enough to matter to the estimator."""
    applies = fit.discrepancy.depends_on_units and fit.structure.size > 0
    # Equal variances give sample ones that span about four standard errors of their logarithm.
    by_chance = math.exp(4 * math.sqrt(2 / min(fit.sample.counts)))
    return (_variance_ratio(fit) > _HARMLESS_RATIO * by_chance) & applies


def harmed_by_units(fit: Fitted) -> Tensor:
    """Whether uneven units harm each data set's estimates, (B,)."""
    is_harmed = _may_be_harmed(fit)
    if is_harmed.any():
        suspects = is_harmed.nonzero().squeeze(-1)
        null = None if fit.null is None else NullSpace(*(field[suspects] for field in fit.null))
        of_suspects = Fitted(fit.objective.select(suspects), fit.theta[suspects], null)
        is_harmed[suspects] = _cost(of_suspects).is_harmful(_variance_ratio(of_suspects))
    return is_harmed


def _harm_note(fit: Fitted, cost: Cost) -> Note:
    """The warning that says what the units cost one data set, and what to use instead."""
    variances = diagonal(fit.sample.typical_cov[0])
    names = fit.sample.names
    big, small = names[int(variances.amax(0).argmax())], names[int(variances.amin(0).argmin())]
    parameters = fit.structure.table.parameter_names
    efficiency = cost.efficiency[0]
    shift = cost.shift[0]
    message = (
        f"The variance of {big} is {float(_variance_ratio(fit)):,.0f} times that of {small}, and "
        "this estimator depends on the variables' units. "
    )
    values: dict[str, object] = {"variables": [big, small], "ratio": float(_variance_ratio(fit))}
    if efficiency.isnan().any():
        message += "Here they are so uneven that rounding hides what they cost. "
    elif efficiency.min() < _least_efficiency(_variance_ratio(fit)):
        worst = int(efficiency.argmin())
        overall = float(1 / efficiency.reciprocal().mean())
        message += "Here they "
        if overall < _NOTABLE_EFFICIENCY:
            message += f"leave it about {overall:.0%} as efficient as it could be, and "
            values["efficiency"] = overall
        se_ratio = float(efficiency[worst] ** -0.5)
        message += f"make the standard error of {parameters[worst]} {se_ratio:.1f} times as large. "
        values |= {"least_efficient": parameters[worst], "se_ratio": se_ratio}
    if shift.max() > _LARGEST_SHIFT:
        moved = parameters[int(shift.argmax())]
        message += f"The units move {moved} by about {float(shift.max()):.1f} standard errors. "
        values |= {"most_shifted": moved, "largest_shift": float(shift.max())}
    would_help = (
        fit.sample.units is None and len(fit.sample.counts) == 1 and not fit.structure.is_mapped
    )
    keeps_model = (
        would_help
        and fit.observation.allows(capabilities.STANDARDIZE)
        and not depends_on_scaling(fit).any()
    )
    advice = option("estimator", "bw_scaled")
    if keeps_model:
        advice = f"{option('standardize', True)} or {advice}"
    message += f"Use {advice}. The default tests and robust indices are not affected."
    return Note(message, "uneven_units", DataWarning, **values)


def unit_notes(fit: Fitted) -> list[Note]:
    """One data set's notes on uneven units, on standardising, and on correlations as input."""
    notes = []
    if _may_be_harmed(fit) and (cost := _cost(fit)).is_harmful(_variance_ratio(fit)):
        notes.append(_harm_note(fit, cost))
    if changed_by_standardising(fit):
        message = (
            "Standardising changes this model: its fixed values or ties depend on the variables' "
            "units or origins, and now hold for z-scores. To keep their meaning, leave out "
            f"{option('standardize', True)}"
        )
        if fit.discrepancy.depends_on_units:
            message += f" and use {option('estimator', 'bw_scaled')}"
        message += "."
        notes.append(Note(message, "standardized_constraints", OptionWarning))
    variances = diagonal(fit.sample.moments.cov)
    if fit.sample.influence is None and fit.sample.units is None and (variances == 1).all():
        message = (
            "The matrix was fitted as a covariance matrix. If it holds correlations, pass "
            f"{option('standardize', True)}, so that the standard errors allow for that."
        )
        notes.append(Note(message, "possible_correlation_matrix"))
    return notes
