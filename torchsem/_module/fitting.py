"""The steps of one fit: read the sample, solve, diagnose, and attach standard errors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsem._data import prepare
from torchsem._data.columns import read_columns, read_groups
from torchsem._data.influence import SpentRows
from torchsem._data.prepare import Recipe
from torchsem._data.sample import Sample
from torchsem._data.streaming import StreamedRows, is_stream, sample_from_stream
from torchsem._discrepancies.estimators import Estimator
from torchsem._inference.bootstrap import bootstrap
from torchsem._inference.diagnosis import diagnose, solution_notes
from torchsem._inference.fitted import Fitted
from torchsem._inference.standard_errors import METHODS, Uncertainty, chosen_method, covariance
from torchsem._linalg.matrices import diagonal
from torchsem._linalg.procrustes import check_rows, optimal_scores
from torchsem._notes import Note, check_choice, check_count
from torchsem._results.result import SEMResult
from torchsem._runtime import require_memory
from torchsem._solvers import alternating, penalised
from torchsem._solvers.batched import member_cost
from torchsem._solvers.lbfgs import lbfgs_round
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings, Solution
from torchsem._structure.rescale import orient
from torchsem._structure.roots import block_matrix
from torchsem._structure.start import start_values
from torchsem._structure.structure import Structure
from torchsem.errors import ConvergenceWarning, DataError, OptionError

ORIGINAL = "mdsem_alpha"


@dataclass(frozen=True)
class Request:
    """The checked options of a fit."""

    name: str
    estimator: Estimator
    recipe: Recipe
    settings: Settings
    se: str | None
    solver: str = "batched"
    alpha: float | None = None
    scores: bool = False
    resamples: int = 0
    seed: int = 0


def checked_settings(bounds: bool, tolerance: float, max_iterations: int) -> Settings:
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    check_count("max_iterations", max_iterations, 0)
    return Settings(bounds, tolerance, max_iterations)


def check_request(request: Request) -> None:
    check_choice("solver", request.solver, ("lbfgs", "alternating"))
    check_choice("se", request.se, METHODS)
    check_count("bootstrap", request.resamples, 2)
    check_count("seed", request.seed, 0)
    alpha = request.alpha
    if (request.name == ORIGINAL) != (alpha is not None):
        raise OptionError(f'alpha= and estimator="{ORIGINAL}" go together; each needs the other.')
    if alpha is not None and not (isinstance(alpha, float | int) and 0 <= alpha < math.inf):
        raise OptionError(f"alpha must be a number of at least 0, not {alpha!r}.")
    if alpha is not None and request.se not in ("auto", None):
        raise OptionError(f"{ORIGINAL} has no asymptotic theory, so it has no standard errors.")
    if request.solver == "alternating":
        if request.name not in ("bw", ORIGINAL):
            raise OptionError(
                'solver="alternating" minimises the BW loss alone; use estimator="bw".'
            )
        if not request.settings.bounds:
            raise OptionError(
                "A matrix decomposition has no negative variances; it needs bounds=True."
            )
    elif request.scores:
        raise OptionError(
            'scores=True needs solver="alternating". After any fit, model.scores works.'
        )


def read_sample(
    recipe: Recipe,
    device: torch.device,
    data: Any,
    cov: Any,
    mean: Any,
    n: Any,
    group: Any,
    distributed: bool | None,
) -> tuple[Sample, list[Tensor] | None]:
    """The sample, and each group's rows if they are in memory."""
    check_source(data, cov, mean, n, group)
    table = recipe.table
    if cov is not None:
        matrix = prepare.read_covariance(cov, table.observed, device)
        vector = None if mean is None else prepare.read_mean(mean, table.observed, device)
        sample = prepare.sample_from_moments(matrix, vector, n, recipe)
        return prepare.inspected_moments(sample, recipe), None
    if is_stream(data) or distributed:
        return sample_from_stream(
            data if is_stream(data) else [data], recipe, device, distributed
        ), None
    values = read_columns(data, table.observed, device, table.ordered)
    membership = read_groups(data, group, table.groups, len(values), device)
    parts, notes = prepare.usable_rows(values, membership, recipe)
    sample = prepare.sample_from_rows(parts, recipe)
    return replace(sample, notes=(*notes, *sample.notes)) if notes else sample, parts


def check_source(data: Any, cov: Any, mean: Any, n: Any, group: Any) -> None:
    if (data is None) == (cov is None):
        raise DataError("Give either the rows of data, or cov= and n=.")
    if cov is None and (n is not None or mean is not None):
        raise DataError("n= and mean= go with cov=; with data they come from the rows.")
    if cov is not None and group is not None:
        raise DataError(
            "group= goes with data; with cov=, give one matrix and one n for each group."
        )


def check_memory(structure: Structure) -> None:
    require_memory(
        member_cost(structure) + 4 * structure.size**2,
        f"A fit of {structure.p:,} variables and {structure.size:,} parameters",
        "Train on model.loss, which needs no matrix of that size.",
    )


def starting_point(objective: Objective, own: Tensor | None) -> Tensor:
    """From the data, except for the leading parameters that the module holds."""
    with torch.inference_mode():
        start = start_values(objective.structure, objective.sample)
    start = start.clone()
    if own is not None:
        if not own.isfinite().all():
            raise OptionError("warm_start=True needs finite parameters, and the module has others.")
        start[:, : len(own)] = own
    return start


def fit_sample(
    structure: Structure,
    sample: Sample,
    parts: list[Tensor] | None,
    request: Request,
    own: Tensor | None,
) -> SEMResult:
    objective = Objective(structure, request.estimator(request.estimator.suited(sample)))
    method = chosen_method(request.se, objective.discrepancy)
    if method == "bootstrap" and parts is None:
        raise OptionError('se="bootstrap" needs the rows in memory, not a loader.')
    start = starting_point(objective, own)
    if request.solver == "alternating":
        return _fit_by_decomposition(objective, start, parts, request)
    solution = minimise(objective, start, lbfgs_round, request.settings)
    if not solution.value.isfinite():
        raise DataError(
            "The loss is not finite at the start values or near them. Check the model's fixed "
            "values and start(), and any estimator of your own."
        )
    return conclude(objective, solution, parts, request)


def _fit_by_decomposition(
    objective: Objective, start: Tensor, parts: list[Tensor] | None, request: Request
) -> SEMResult:
    structure, sample, settings = objective.structure, objective.sample, request.settings
    generator, centred = torch.Generator().manual_seed(request.seed), None
    procrustes = alternating.on_covariance(sample.moments.cov)
    if request.scores:
        if parts is None or len(parts) > 1 or not sample.is_plain or sample.influence is None:
            raise OptionError(
                "scores=True needs complete, continuous rows in memory, in one group."
            )
        centred = next(sample.influence[0].blocks(sample.n)).values[0]
        check_rows(sample.n, structure.p + structure.r)
        procrustes = alternating.on_rows(centred, generator)
    if request.alpha is None:
        result = conclude(
            objective, alternating.alternate(objective, start, procrustes, settings), parts, request
        )
    else:
        penalised.check_expressible(structure)
        blocks, solution = penalised.decompose(
            structure, start, procrustes, request.alpha, settings
        )
        structure, theta = penalised.as_parameters(structure, blocks)
        remark = f"The original MDSEM, with alpha = {request.alpha:g}, has no asymptotic theory and so no standard errors or test."
        if structure.size > objective.structure.size:
            remark += " Its disturbances all covary; the module keeps only the covariances that its model has."
        discrepancy = request.estimator(replace(sample, notes=(*sample.notes, Note(remark))))
        result = conclude(
            Objective(structure, discrepancy),
            solution._replace(theta=theta),
            parts,
            replace(request, se=None),
        )
        result = replace(result, _has_theory=False)
    if centred is None:
        return result
    block = block_matrix(result._fit.structure, result._fit.matrices)[0, 0]
    return replace(
        result, _score_matrix=optimal_scores(centred, block, generator.manual_seed(request.seed))
    )


def conclude(
    objective: Objective, solution: Solution, parts: list[Tensor] | None, request: Request
) -> SEMResult:
    """One problem's result from its solution."""
    structure, sample, settings = objective.structure, objective.sample, request.settings
    solution = solution._replace(theta=solution.theta * orient(structure, solution.theta))
    fit = Fitted(objective, solution.theta)
    with torch.inference_mode():
        found = diagnose(fit, solution, settings)
    fit.null = found.null
    notes = [*solution_notes(structure, solution, found, settings), *sample.notes]
    converged = bool(found.converged)
    method = chosen_method(request.se, objective.discrepancy)
    streamed = sample.influence is not None and isinstance(sample.influence[0], StreamedRows)
    if second_pass := streamed and method not in ("normal", None):
        fit.variation(with_trace=True)  # The test shares the pass that the errors need.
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
        message = f"There are no standard errors: the matrix that se={method!r} inverts is singular or indefinite here."
        notes.append(Note(message, "no_standard_errors", ConvergenceWarning))
    if streamed:
        spent = replace(sample, influence=(SpentRows(),) if second_pass else None)
        fit.sample = objective.sample = objective.discrepancy.sample = spent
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
