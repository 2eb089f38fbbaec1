"""Flags and notes for a solution that is unconverged, unidentified, on a bound or improper.

Convergence and admissibility are kept apart. A margin is a distance from the edge of the admissible
values, such as a variance's from 0. It is about 0 in a boundary solution, and negative in an
improper one. Shapes: B data sets and G groups.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._inference.fitted import AnyFit, Fitted
from torchsem._notes import Note, listing
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.scaling import unit_setting_rows
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.admissibility import BOUNDARY, margin_names, quick_margins
from torchsem._structure.structure import Matrices, Structure
from torchsem._wording import option, worded
from torchsem.errors import BoundaryWarning, ConvergenceWarning, IdentificationWarning


class Diagnosis(NamedTuple):
    """What is doubtful about each of B solutions. Each flag is a boolean (B,)."""

    flags: dict[str, Tensor]  # not_converged, not_identified, boundary and improper
    margins: Tensor  # (B, ·), in the order of `margin_names`; empty if all are well above 0
    vanished: Tensor  # (B, G, factors): a fixed disturbance variance is no share of the total
    knows_null_space: bool  # False if identification was judged only by counting


def _vanished(structure: Structure, matrices: Matrices) -> Tensor:
    """Which factors have vanished disturbances, (B, G, factors).

    Such a disturbance variance is fixed to set the factor's unit, but has become a negligible share
    of the factor's total variance.
    """
    layout = structure.layout
    rows = layout.variance_row[:, layout.p :]
    fixed = structure.tensor(np.where(layout.index[rows] == FIXED, layout.value[rows], 0))
    totals = matrices.factor_cov.diagonal(dim1=-2, dim2=-1)[..., : rows.shape[1]]
    vanished = (fixed > 0) & (fixed < BOUNDARY * totals)
    if vanished.any():  # A small variance that sets no unit is the user's own choice.
        vanished &= structure.tensor(
            np.isin(rows, list(unit_setting_rows(structure.table).values()))
        )
    return vanished


def _is_too_large(fit: AnyFit) -> bool:
    """Whether the model has more parameters than moments, or more factors than the rows span."""
    structure = fit.structure
    is_unrestricted = bool(structure.unrestricted or structure.unrestricted_in_each_group)
    return structure.table.df < 0 or (is_unrestricted and min(fit.sample.counts) <= structure.r)


def diagnose(fit: AnyFit, converged: Tensor, with_identification: bool = True) -> Diagnosis:
    """Flag each solution, given which ones `converged`, (B,).

    Without `with_identification`, identification is judged only by counting the parameters, which
    needs no matrix over all pairs of them.
    """
    margins = quick_margins(fit.structure, fit.above_floors)
    vanished = _vanished(fit.structure, fit.matrices)
    any_vanished = vanished.flatten(1).any(1)
    is_unidentified = torch.full_like(converged, not with_identification and _is_too_large(fit))
    if with_identification and fit.null is not None:
        is_unidentified = fit.null.involved.any(1)
    flags = {
        "not_converged": ~converged,
        # A vanished disturbance leaves raw estimates unidentified too, but counts as a boundary.
        "not_identified": is_unidentified & ~any_vanished,
        "boundary": (margins.abs() <= BOUNDARY).any(1) | any_vanished,
        "improper": (margins < -BOUNDARY).any(1),
    }
    return Diagnosis(flags, margins, vanished, with_identification)


def solution_notes(
    fit: AnyFit, solution: Solution, diagnosis: Diagnosis, settings: Settings
) -> list[Note]:
    """The notes for one data set's flags, and for any inequality constraint that is active."""
    structure = fit.structure
    table = fit.structure.table
    notes = []
    failed, _, is_boundary, is_improper = map(bool, diagnosis.flags.values())
    if failed:
        advice = f"Check the model, or raise {worded('max_iterations', '--max-iterations')}."
        if table.constraints:
            advice = "Check that the constraints can all hold."
        elif not settings.bounds:
            advice = f"Without bounds there may be no minimum; try {option('bounds', True)}"
            marker_may_help = table.identification == "variance" and table.factors
            advice += f", or {option('identification', 'marker')}." if marker_may_help else "."
        message = (
            f"The fit did not converge in {int(solution.iterations)} iterations: the next step "
            f"would be {float(solution.step_size):.2g}, and the tolerance is "
            f"{settings.tolerance:.2g}. The estimates are not a solution and have no standard "
            f"errors. {advice}"
        )
        notes.append(
            Note(
                message,
                "not_converged",
                ConvergenceWarning,
                iterations=int(solution.iterations),
                step_size=float(solution.step_size),
                tolerance=float(settings.tolerance),
            )
        )
    notes += identification_notes(fit, diagnosis)
    if table.constraints and fit.normals is not None and not failed:
        are_active = fit.normals[0, len(fit.normals[0]) - len(table.constraints) :].any(1).tolist()
        if active := [
            constraint
            for constraint, is_active in zip(table.constraints, are_active, strict=True)
            if is_active and constraint.op != "=="
        ]:
            message = (
                f"The estimates are at the limit of {listing(active)}. Standard errors treat that "
                "as an equality. The df do not count it, so the test of fit may reject too often."
            )
            written = list(map(str, active))
            notes.append(Note(message, "active_inequality", BoundaryWarning, constraints=written))
    if is_boundary:
        notes.append(_boundary_note(fit, diagnosis))
    if is_improper:
        below_zero = _chosen(margin_names(structure), diagnosis.margins[0] < -BOUNDARY)
        message = f"Improper solution: {_subject(below_zero)} negative."
        notes.append(Note(message, "improper", BoundaryWarning, quantities=below_zero))
    return notes


def identification_notes(fit: AnyFit, diagnosis: Diagnosis) -> list[Note]:
    """A note if the model is not identified on one data set, naming the parameters if known."""
    if not diagnosis.flags["not_identified"]:
        return []
    table = fit.structure.table
    message = "The model is not identified: other values"
    values: dict[str, object] = {}
    if diagnosis.knows_null_space and fit.null is not None:
        names = _chosen(table.parameter_names, fit.null.involved[0])
        message += f" of {listing(names)} fit equally well, so these have no standard errors."
        values["parameters"] = names
    else:
        message += f" fit its {fit.sample.n} rows equally well."
        values["row_count"] = fit.sample.n
    if table.df < 0 and isinstance(fit, Fitted):
        message += f" It has {table.size} parameters and {table.moment_count} moments."
        values |= {"parameter_count": table.size, "moment_count": table.moment_count}
    return [Note(message, "not_identified", IdentificationWarning, **values)]


def _chosen(names: tuple[str, ...] | list[str], flags: Tensor) -> list[str]:
    return [name for name, flag in zip(names, flags.tolist(), strict=True) if flag]


def _subject(names: list[str]) -> str:
    """The names with their verb, such as "a is" or "a, b are"."""
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'}"


def _boundary_note(fit: AnyFit, diagnosis: Diagnosis) -> Note:
    """The note that names the margins at 0, and the factors whose disturbances have vanished."""
    structure = fit.structure
    message = "Boundary solution:"
    values: dict[str, object] = {}
    if (is_zero := diagnosis.margins[0].abs() <= BOUNDARY).any():
        values["quantities"] = at_zero = _chosen(margin_names(structure), is_zero)
        message += f" {_subject(at_zero)} zero"
        if fit.floors is not None:
            values["floor"] = share = float(fit.floors[1])
            message += f", or for a uniqueness its floor of {share:g} of the variance"
        message += "."
    if names := _chosen(structure.table.factors, diagnosis.vanished[0].any(0)):
        message += (
            f" the disturbance of {listing(names)} is no share of its variance, so its raw paths "
            f"and loadings are arbitrary; read {option('scale', 'latent')}."
        )
        values["factors"] = names
    message += " Standard errors and tests assume a solution inside the bounds."
    return Note(message, "boundary", BoundaryWarning, **values)
