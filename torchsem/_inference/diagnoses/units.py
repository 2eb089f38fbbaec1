"""Warnings about units: what they cost BW, and what standardising does to a model."""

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
from torchsem.errors import DataWarning, OptionWarning

# Variances within this ratio of each other cost under a tenth of any estimate's efficiency.
_HARMLESS_RATIO = 2.5
# An estimate is harmed if its efficiency is below this, which widens its interval by over a fifth.
_LEAST_EFFICIENCY = 2 / 3
# Past this ratio the units are surely an accident, so a smaller loss is worth a warning.
_ACCIDENTAL_RATIO, _LEAST_EFFICIENCY_BY_ACCIDENT = 1000, 0.85
# It is harmed too if the units move it by more standard errors than this, as misfit lets them.
_LARGEST_SHIFT = 1.0
_NOTABLE_EFFICIENCY = 0.95  # Over all the estimates. A smaller loss is not worth reporting.


class Cost(NamedTuple):
    """Each estimate against that of "bw_scaled", which has no units: (B, q)."""

    efficiency: Tensor  # the ratio of their sampling variances; NaN if rounding hides it
    shift: Tensor  # their distance, in standard errors

    def is_harmful(self, ratio: Tensor) -> Tensor:
        is_inefficient = self.efficiency < _least_efficiency(ratio).unsqueeze(-1)
        is_hidden = (ratio > _ACCIDENTAL_RATIO) & self.efficiency.isnan().any(1)
        return (is_inefficient | (self.shift > _LARGEST_SHIFT)).any(1) | is_hidden


def _least_efficiency(ratio: Tensor) -> Tensor:
    return torch.where(ratio > _ACCIDENTAL_RATIO, _LEAST_EFFICIENCY_BY_ACCIDENT, _LEAST_EFFICIENCY)


def _variance_ratio(fit: Fitted) -> Tensor:
    smallest, largest = diagonal(fit.sample.typical_cov).flatten(1).aminmax(dim=1)
    return largest / smallest


def _cost(fit: Fitted) -> Cost:
    """By normal theory where there is one, and by one scoring step, so nothing is refitted."""
    scaled = fit.under(ScaledBuresWasserstein(fit.sample))
    method = "normal" if all(x.has_quick_normal_theory for x in fit.sample.stages) else "sandwich"
    own, other = (diagonal_of(covariance(each, method)) for each in (fit, scaled))
    # The fit's own step is not zero on a bound, and that part is no matter of units.
    steps = [times(x.bread, x.gradient) / 2 for x in (fit, scaled)]
    # The predictors' own moments are of no interest.
    aside = (own == 0) | (other == 0) | fit.is_of_predictor
    aside = aside if fit.null is None else aside | fit.null.involved
    shift = (steps[1] - steps[0]).abs() / other.sqrt()
    return Cost((other / own).masked_fill(aside, 1), shift.masked_fill(aside, 0).nan_to_num())


def _may_be_harmed(fit: Fitted) -> Tensor:
    applies = fit.discrepancy.depends_on_units and fit.structure.size > 0
    # Equal variances give sample ones that span about four standard errors of their logarithm.
    by_chance = math.exp(4 * math.sqrt(2 / min(fit.sample.counts)))
    return (_variance_ratio(fit) > _HARMLESS_RATIO * by_chance) & applies


def harmed_by_units(fit: Fitted) -> Tensor:
    """(B,)."""
    found = _may_be_harmed(fit)
    if found.any():
        members = found.nonzero().squeeze(-1)
        null = None if fit.null is None else NullSpace(*(x[members] for x in fit.null))
        part = Fitted(fit.objective.select(members), fit.theta[members], null)
        found[members] = _cost(part).is_harmful(_variance_ratio(part))
    return found


def _harm_note(fit: Fitted, cost: Cost) -> Note:
    variances, names = diagonal(fit.sample.typical_cov[0]), fit.sample.names
    big, small = names[int(variances.amax(0).argmax())], names[int(variances.amin(0).argmin())]
    parameters = fit.structure.table.parameter_names
    efficiency = cost.efficiency[0]
    shift = cost.shift[0]
    message = (
        f"The variance of {big} is {float(_variance_ratio(fit)):,.0f} times that of {small}, and "
        "this estimator depends on the variables' units. "
    )
    if efficiency.isnan().any():
        message += "Here they are so uneven that rounding hides what they cost. "
    elif efficiency.min() < _least_efficiency(_variance_ratio(fit)):
        worst, overall = int(efficiency.argmin()), float(1 / efficiency.reciprocal().mean())
        message += "Here they "
        if overall < _NOTABLE_EFFICIENCY:
            message += f"leave it about {overall:.0%} as efficient as it could be, and "
        message += (
            f"make the standard error of {parameters[worst]} "
            f"{float(efficiency[worst] ** -0.5):.1f} times as large. "
        )
    if shift.max() > _LARGEST_SHIFT:
        moved = parameters[int(shift.argmax())]
        message += f"The units move {moved} by about {float(shift.max()):.1f} standard errors. "
    would_help = (
        fit.sample.units is None and len(fit.sample.counts) == 1 and not fit.structure.is_mapped
    )
    keeps_model = (
        would_help
        and fit.observation.allows(capabilities.STANDARDIZE)
        and not depends_on_scaling(fit).any()
    )
    advice = 'estimator="bw_scaled"'
    if keeps_model:
        advice = f"standardize=True or {advice}"
    message += f"Use {advice}. The default tests and robust indices are not affected."
    return Note(message, "uneven_units", DataWarning)


def unit_notes(fit: Fitted) -> list[Note]:
    """For one problem."""
    notes = []
    if _may_be_harmed(fit) and (cost := _cost(fit)).is_harmful(_variance_ratio(fit)):
        notes.append(_harm_note(fit, cost))
    if changed_by_standardising(fit):
        message = (
            "Standardising changes this model: its fixed values or ties depend on the variables' "
            "units or origins, and now hold for z-scores. To keep their meaning, leave out "
            "standardize=True"
        )
        message += ' and use estimator="bw_scaled".' if fit.discrepancy.depends_on_units else "."
        notes.append(Note(message, "standardized_constraints", OptionWarning))
    variances = diagonal(fit.sample.moments.cov)
    if fit.sample.influence is None and fit.sample.units is None and (variances == 1).all():
        message = (
            "The matrix was fitted as a covariance matrix. If it holds correlations, pass "
            "standardize=True, so that the standard errors allow for that."
        )
        notes.append(Note(message))
    return notes
