"""From one problem's solution to its result: signs, diagnosis and standard errors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.streaming import StreamedRows
from torchsem._inference.bootstrap import bootstrap
from torchsem._inference.diagnosis import diagnose, solution_notes
from torchsem._inference.fitted import Fitted, share_pass
from torchsem._inference.standard_errors import Uncertainty, chosen_method, covariance
from torchsem._inference.units import unit_notes
from torchsem._linalg.matrices import diagonal
from torchsem._module.request import Request
from torchsem._notes import Note
from torchsem._results.result import SEMResult
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Solution
from torchsem._spec.groups import group_remarks
from torchsem._structure.factor_scales import orient
from torchsem.errors import ConvergenceWarning


def conclude(
    objective: Objective, solution: Solution, parts: list[Tensor] | None, request: Request
) -> SEMResult:
    """One problem's result from its solution."""
    structure, sample, settings = objective.structure, objective.sample, request.settings
    solution = solution._replace(theta=solution.theta * orient(structure, solution.theta))
    fit = Fitted(objective, solution.theta, bounds=settings.bounds)
    with torch.inference_mode():
        found = diagnose(fit, solution, settings)
    fit.null = found.null
    notes = [*solution_notes(structure, solution, found, settings), *sample.notes]
    notes += map(Note, group_remarks(structure.table))
    converged = bool(found.converged)
    method = chosen_method(request.se, objective.discrepancy)
    stream = None if sample.influence is None else sample.influence[0]
    streamed = isinstance(stream, StreamedRows)
    if second_pass := streamed and method not in ("normal", None):
        # The tests and indices share the pass that the errors need.
        sharing = dict.fromkeys((fit, fit.normal, fit.normal.baseline))
        share_pass([each for each in sharing if each is not None], with_trace=True)
    uncertainty = Uncertainty(fit.theta, None, found.null)
    if method is not None and not converged:
        blank = fit.theta.new_full((1, structure.size, structure.size), torch.nan)
        uncertainty = replace(uncertainty, matrix=blank)
    elif method == "bootstrap" and parts is not None:
        draws, note = bootstrap(
            fit, parts, request.recipe, request.estimator, settings, request.resamples, request.seed
        )
        centred = draws - draws.mean(0)
        matrix = centred.mT @ centred / (len(draws) - 1 if len(draws) > 1 else math.nan)
        uncertainty = Uncertainty(fit.theta, matrix[None], found.null, draws, fit.row_effects())
        notes.append(note)
    elif method is not None:
        by_autograd = method == "huber_white" or objective.discrepancy.uses_autograd
        with torch.inference_mode(not (by_autograd or streamed)), torch.no_grad():
            uncertainty = replace(uncertainty, matrix=covariance(fit, method))
    if (
        converged
        and uncertainty.matrix is not None
        and not diagonal(uncertainty.matrix).isfinite().all()
    ):
        message = f"There are no {method} standard errors: a matrix is singular or indefinite here."
        notes.append(Note(message, "no_standard_errors", ConvergenceWarning))
    notes += unit_notes(fit)
    if isinstance(stream, StreamedRows):
        stream.release()
        if not second_pass:
            unknown = replace(sample, influence=None)
            fit.sample = objective.sample = objective.discrepancy.sample = unknown
    return SEMResult(
        float(solution.value),
        converged,
        int(solution.iterations),
        request.name,
        request.solver,
        method,
        fit,
        uncertainty,
        tuple(notes),
        settings.history,
        request.resamples,
    )
