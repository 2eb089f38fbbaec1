"""Many independent fits, in chunks that share the cores and stay within a memory budget."""

import functools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data import checks, prepare
from torchsem._data.sample import Sample
from torchsem._inference.diagnosis import FLAGS, diagnose
from torchsem._inference.fitted import Fitted
from torchsem._inference.identification import NullSpace
from torchsem._inference.standard_errors import Uncertainty, chosen_method, covariance
from torchsem._inference.units import harmed_by_units
from torchsem._linalg.matrices import diagonal
from torchsem._module.conclusion import conclude
from torchsem._module.fitting import starting_point
from torchsem._module.request import Request
from torchsem._module.sources import Source
from torchsem._notes import listing, warn
from torchsem._results.batch import BatchResult
from torchsem._results.result import SEMResult, status_of
from torchsem._runtime import chunk_slices, computing, parallel_map, require_memory
from torchsem._solvers.minimise import minimise
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Solution
from torchsem._structure.factor_scales import orient
from torchsem._structure.structure import Structure
from torchsem.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    OptionWarning,
)

_CATEGORIES = {
    **dict(
        zip(FLAGS, (ConvergenceWarning, IdentificationWarning, *[BoundaryWarning] * 2), strict=True)
    ),
    "singular_data": DataWarning,
    "uneven_units": DataWarning,
    "standardized_constraints": OptionWarning,
    "no_standard_errors": ConvergenceWarning,
    "invalid_data": DataWarning,
}


class Solved(NamedTuple):
    """Some members' fits. `members` are those whose data could be used."""

    members: Tensor
    fit: Fitted
    solution: Solution
    flags: Tensor  # (members, ·), in the order of _CATEGORIES
    matrix: Tensor | None


def solve_members(
    structure: Structure, source: Source, chunk: slice, request: Request, own: Tensor | None = None
) -> Solved | None:
    kind, members = (
        request.estimator.kind,
        torch.arange(chunk.start, chunk.stop, device=structure.device),
    )
    sample = source.sample(chunk, request.recipe)
    valid = sample.moments.flat().isfinite().flatten(1).all(1)
    if not source.is_rows:
        sample, asymmetric = prepare.symmetrised(sample)
        valid &= ~asymmetric
    cov = sample.moments.cov
    valid &= (diagonal(cov) < 1e150).flatten(1).all(1)
    regular = checks.eigenvalues_exceed(cov, checks.SINGULAR).all(1)
    if not regular.all():
        valid &= (
            regular
            if kind.normal_theory
            else checks.eigenvalues_exceed(cov, checks.INDEFINITE).all(1)
        )
    if not valid.any():
        return None
    if not valid.all():
        members, regular = members[valid], regular[valid]
        sample = source.sample(members, request.recipe) if source.is_rows else sample.select(valid)
    objective = Objective(structure, request.estimator(sample))
    solution = minimise(objective, starting_point(objective, own), request.settings)
    solution = solution._replace(theta=solution.theta * orient(structure, solution.theta))
    fit, matrix = Fitted(objective, solution.theta, bounds=request.settings.bounds), None
    found = diagnose(fit, solution, request.settings)
    fit.null = found.null
    lacking = torch.zeros_like(regular)
    if method := chosen_method(request.se, objective.discrepancy):
        matrix = covariance(fit, method).masked_fill_(~found.converged[:, None, None], torch.nan)
        lacking = found.converged & ~diagonal(matrix).isfinite().all(1)
    uneven = changed = never = torch.zeros_like(regular)
    if request.check_units:
        uneven = harmed_by_units(fit)
        changed = fit.depends_on_scaling if request.recipe.standardize else never
    doubts = torch.stack([~regular, uneven, changed, lacking, never], 1)
    flags = torch.cat([found.flags, doubts], 1)
    return Solved(members, fit, solution, flags, matrix)


def statuses(flags: Tensor) -> list[str]:
    codes = (flags << torch.arange(flags.shape[1], device=flags.device)).sum(1).tolist()
    names = {
        code: status_of([f for k, f in enumerate(_CATEGORIES) if code >> k & 1])
        for code in set(codes)
    }
    return [names[code] for code in codes]


def invalid_flags(count: int, device: torch.device) -> Tensor:
    flags = torch.zeros(count, len(_CATEGORIES), dtype=torch.bool, device=device)
    flags[:, -1] = True
    return flags


def fit_batch(
    structure: Structure,
    source: Source,
    request: Request,
    own: Tensor | None,
    memory: int,
) -> BatchResult:
    count, q, device = len(source.values), structure.size, structure.device
    with_errors = request.se is not None
    require_memory(
        count * q * (4 + q * with_errors),
        f"The result of {count:,} fits of {q:,} parameters",
        "Pass se=None, or fit fewer at a time.",
    )
    whole = Solution.unknown(source.values.new_full((count, q), torch.nan))
    whole.value.fill_(torch.nan)
    flags, prints = invalid_flags(count, device), source.values.new_zeros(count)
    matrix = whole.theta.new_full((count, q, q), torch.nan) if with_errors else None
    keep_rows = with_errors or request.estimator.kind.needs_rows
    lean = replace(request, recipe=replace(request.recipe, keep_rows=keep_rows))
    nulls: list[tuple[Tensor, NullSpace]] = []

    def run(chunk: slice) -> None:
        if solved := solve_members(structure, source, chunk, lean, own):
            for target, part in zip(whole, solved.solution, strict=True):
                target[solved.members] = part
            flags[solved.members], prints[solved.members] = (
                solved.flags,
                _fingerprint(solved.fit.sample),
            )
            if matrix is not None and solved.matrix is not None:
                matrix[solved.members] = solved.matrix
            if solved.fit.null is not None:
                nulls.append((solved.members, solved.fit.null))

    cost = numbers_per_problem(structure) + with_errors * 4 * q * min(structure.p, 24) ** 2
    if source.is_rows:
        cost += source.values.shape[1] * request.estimator.row_cost(structure.p)
    workers = max(1, min(request.estimator.workers(device), memory // (8 * cost)))
    parallel_map(run, chunk_slices(count, memory // (8 * cost), workers), workers)
    for (flag, category), column in zip(_CATEGORIES.items(), flags.mT, strict=True):
        if members := column.nonzero().flatten().tolist():
            which = f"{len(members)} of {count} fits have the status {flag!r}"
            warn(f"{which} (members {listing(members, 5)}). batch[i] gives the reason.", category)
    return BatchResult(
        whole.theta.clone(),
        whole.value.clone(),
        whole.step_size <= request.settings.tolerance,
        whole.iterations.clone(),
        tuple(statuses(flags)),
        structure,
        Uncertainty(whole.theta, matrix, _joined(nulls, whole.theta)),
        functools.partial(_member, structure, source, request, whole, prints),
    )


def _joined(parts: list[tuple[Tensor, NullSpace]], theta: Tensor) -> NullSpace | None:
    if not parts:
        return None
    most = max(null.vectors.shape[-1] for _, null in parts)
    whole = NullSpace(theta.new_zeros(*theta.shape, most), torch.ones_like(theta))
    for members, (vectors, scale) in parts:
        whole.vectors[members, :, : vectors.shape[-1]], whole.scale[members] = vectors, scale
    return whole


def _fingerprint(sample: Sample) -> Tensor:
    return sample.moments.cov.abs().sum((1, 2, 3))


def _member(
    structure: Structure,
    source: Source,
    request: Request,
    whole: Solution,
    prints: Tensor,
    index: int,
) -> SEMResult:
    """The batch holds no copy of the data, so this reads the member's again."""
    recipe, chunk = request.recipe, slice(index, index + 1)
    with computing(structure.p, structure.device):
        if source.is_rows and not source.values[index].isfinite().all():
            raise DataError(
                f"Member {index} has a missing or infinite value; fit can drop such rows."
            )
        sample = prepare.inspected_moments(source.sample(chunk, recipe), recipe)
        sample = request.estimator.suited(sample)
        if not torch.allclose(_fingerprint(sample), prints[chunk], 1e-9, 0):
            raise DataError(f"The data of member {index} have changed since fit_batch.")
        objective = Objective(structure, request.estimator(sample))
        return conclude(objective, whole.select(chunk), None, request)
