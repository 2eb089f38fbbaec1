"""What is doubtful about a solution. Convergence and admissibility are kept apart."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsem._inference.fitted import Fitted
from torchsem._notes import Note, listing
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.scaling import unit_setting_rows
from torchsem._spec.table import FIXED
from torchsem._structure.bounds.admissibility import BOUNDARY, margin_names, quick_margins
from torchsem._structure.structure import Matrices, Structure
from torchsem.errors import BoundaryWarning, ConvergenceWarning, IdentificationWarning


class Diagnosis(NamedTuple):
    """For each of B problems."""

    flags: dict[str, Tensor]  # not_converged, not_identified, boundary and improper
    margins: Tensor
    vanished: Tensor  # (B, G, factors): a fixed disturbance variance is no share of the total
    knows_null_space: bool


def _vanished(structure: Structure, m: Matrices) -> Tensor:
    layout = structure.layout
    rows = layout.variance_row[:, layout.p :]
    fixed = structure.tensor(np.where(layout.index[rows] == FIXED, layout.value[rows], 0))
    totals = m.factor_cov.diagonal(dim1=-2, dim2=-1)[..., : rows.shape[1]]
    vanished = (fixed > 0) & (fixed < BOUNDARY * totals)
    if vanished.any():  # A small variance that sets no unit is the user's own choice.
        vanished &= structure.tensor(
            np.isin(rows, list(unit_setting_rows(structure.table).values()))
        )
    return vanished


def _is_too_large(fit: Fitted) -> bool:
    """Whether the model has more parameters than moments, or more factors than the rows span."""
    structure = fit.structure
    is_unrestricted = bool(structure.unrestricted or structure.unrestricted_in_each_group)
    return structure.table.df < 0 or (is_unrestricted and min(fit.sample.counts) <= structure.r)


def diagnose(fit: Fitted, converged: Tensor, with_identification: bool = True) -> Diagnosis:
    """Without `with_identification` it needs no matrix in θ, and only counts the parameters."""
    above_floors = fit.matrices
    if fit.bounds and fit.objective.floors is not None:
        above_floors = fit.structure.matrices(fit.objective.above_floors(fit.theta))
    distances = quick_margins(fit.structure, above_floors)
    vanished = _vanished(fit.structure, fit.matrices)
    any_vanished = vanished.flatten(1).any(1)
    is_open = torch.full_like(converged, not with_identification and _is_too_large(fit))
    if with_identification and fit.null is not None:
        is_open = fit.null.involved.any(1)
    flags = {
        "not_converged": ~converged,
        # Raw estimates are open at a vanished disturbance too, but that is a boundary solution.
        "not_identified": is_open & ~any_vanished,
        "boundary": (distances.abs() <= BOUNDARY).any(1) | any_vanished,
        "improper": (distances < -BOUNDARY).any(1),
    }
    return Diagnosis(flags, distances, vanished, with_identification)


def solution_notes(
    fit: Fitted, solution: Solution, found: Diagnosis, settings: Settings
) -> list[Note]:
    """For one problem."""
    structure, table, notes = fit.structure, fit.structure.table, []
    failed, _, on_edge, outside = map(bool, found.flags.values())
    if failed:
        advice = "Check the model, or raise max_iterations."
        if table.constraints:
            advice = "Check that the constraints can all hold."
        elif not settings.bounds:
            advice = "Without bounds there may be no minimum; try bounds=True"
            negative = table.identification == "variance" and table.factors
            advice += ', or identification="marker".' if negative else "."
        message = (
            f"The fit did not converge in {int(solution.iterations)} iterations: the next step "
            f"would be {float(solution.step_size):.2g}, and the tolerance is "
            f"{settings.tolerance:.2g}. The estimates are not a solution and have no standard "
            f"errors. {advice}"
        )
        notes.append(Note(message, "not_converged", ConvergenceWarning))
    notes += identification_notes(fit, found)
    if table.constraints and fit.normals is not None and not failed:
        held = fit.normals[0, len(fit.normals[0]) - len(table.constraints) :].any(1).tolist()
        if limits := [
            x for x, on in zip(table.constraints, held, strict=True) if on and x.op != "=="
        ]:
            message = (
                f"The estimates are at the limit of {listing(limits)}. Standard errors treat that "
                "as an equality. The df do not count it, so the test of fit may reject too often."
            )
            notes.append(Note(message, None, BoundaryWarning))
    if on_edge:
        notes.append(Note(_boundary_message(fit, found), "boundary", BoundaryWarning))
    if outside:
        subject = _subject(structure, found.margins[0] < -BOUNDARY)
        notes.append(Note(f"Improper solution: {subject} negative.", "improper", BoundaryWarning))
    return notes


def identification_notes(fit: Fitted, found: Diagnosis) -> list[Note]:
    if not found.flags["not_identified"]:
        return []
    table = fit.structure.table
    message = "The model is not identified: other values"
    if found.knows_null_space and fit.null is not None:
        names = _chosen(table.parameter_names, fit.null.involved[0])
        message += f" of {names} fit equally well, so these have no standard errors."
    else:
        message += f" fit its {fit.sample.n} rows equally well."
    if table.df < 0:
        message += f" It has {table.size} parameters and {table.moment_count} moments."
    return [Note(message, "not_identified", IdentificationWarning)]


def _chosen(names: tuple[str, ...] | list[str], flags: Tensor) -> str:
    return listing(name for name, flag in zip(names, flags.tolist(), strict=True) if flag)


def _subject(structure: Structure, flags: Tensor) -> str:
    return f"{_chosen(margin_names(structure), flags)} {'is' if flags.sum() == 1 else 'are'}"


def _boundary_message(fit: Fitted, found: Diagnosis) -> str:
    structure, message = fit.structure, "Boundary solution:"
    if (zero := found.margins[0].abs() <= BOUNDARY).any():
        message += f" {_subject(structure, zero)} zero"
        has_floors = fit.bounds and fit.objective.floors is not None
        share = fit.discrepancy.least_uniqueness
        message += (
            f", or for a uniqueness its floor of {share:g} of the variance." if has_floors else "."
        )
    if names := _chosen(structure.table.factors, found.vanished[0].any(0)):
        message += (
            f" the disturbance of {names} is no share of its variance, so its raw paths and "
            'loadings are arbitrary; read scale="latent".'
        )
    return message + " Standard errors and tests assume a solution inside the bounds."
