"""One fit, by L-BFGS or by matrix decomposition."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.sample import Sample
from torchsem._inference.standard_errors import chosen_method
from torchsem._linalg.procrustes import check_rows, optimal_scores
from torchsem._module.conclusion import conclude
from torchsem._module.request import Request
from torchsem._notes import Note
from torchsem._results.result import SEMResult
from torchsem._solvers import alternating, original_mdsem
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective
from torchsem._structure.square_roots import block_matrix
from torchsem._structure.start import start_values
from torchsem._structure.structure import Structure
from torchsem.errors import DataError, OptionError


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
    solution = minimise(objective, start, request.settings, lbfgs=True)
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
        original_mdsem.check_expressible(structure)
        blocks, solution = original_mdsem.decompose(
            structure, start, procrustes, request.alpha, settings
        )
        structure, theta = original_mdsem.as_parameters(structure, blocks)
        remark = (
            f"The original MDSEM, with alpha = {request.alpha:g}, has no asymptotic theory and so "
            "no standard errors or test."
        )
        if structure.size > objective.structure.size:
            remark += " Its disturbances all covary; the module keeps only those in its model."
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
