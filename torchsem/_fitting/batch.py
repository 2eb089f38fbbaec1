"""`fit_batch`: independent fits of one model to B data sets, within a memory budget.

The data sets are solved in chunks, each of which writes its part of the tensors for the whole
batch. θ holds the q free parameters. The full result for one data set is built only on request.
"""

import functools

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import (
    Batch,
    Solved,
    concluded,
    in_chunks,
    member_sample,
    solve_usable,
    structure_for,
)
from torchsem._fitting.single import record_from
from torchsem._inference.diagnoses.identification import NullSpace
from torchsem._inference.diagnoses.units import harmed_by_units
from torchsem._inference.errors.small_sample import SmallSample
from torchsem._inference.errors.standard_errors import SMALL_SAMPLE, chosen_method
from torchsem._inference.errors.standardising import depends_on_scaling
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._linalg.structured.squares import dense, diagonal_of
from torchsem._moments.sample import Sample
from torchsem._notes import listing, status_of, warn
from torchsem._results.batch import BatchResult
from torchsem._results.origin import Origin
from torchsem._results.record import FitRecord
from torchsem._runtime import computing, require_memory
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Solution
from torchsem._structure.structure import Structure
from torchsem.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    OptionWarning,
)

INVALID = "invalid_data"  # The status of a data set that could not be fitted at all.
# The warning class for each flag in a status. Any other flag gives a `DataWarning`.
_CATEGORIES = {
    "not_converged": ConvergenceWarning,
    "not_identified": IdentificationWarning,
    "boundary": BoundaryWarning,
    "improper": BoundaryWarning,
    "em_not_converged": ConvergenceWarning,
    "no_standard_errors": ConvergenceWarning,
    "standardized_constraints": OptionWarning,
}


def errors_and_statuses(solved: Solved, se: str | None) -> tuple[Uncertainty, list[str]]:
    """The estimates' uncertainty, and each data set's status as a single `fit` would give it."""
    fit = solved.fit
    defers_inference = solved.is_deferred and se is None
    flags = dict((solved.quick_diagnosis if defers_inference else solved.diagnosis).flags)
    flags |= {
        note.flag: torch.ones_like(solved.converged) for note in fit.sample.notes if note.flag
    }
    flags |= {flag: is_set | flags.get(flag, False) for flag, is_set in fit.sample.flags.items()}
    flags["singular_data"] = fit.sample.is_singular & fit.sample.is_complete
    uncertainty = Uncertainty(fit.theta, None)
    if not defers_inference:
        uncertainty = solved.uncertainty(chosen_method(se, fit))
    if (matrix := uncertainty.matrix) is not None:
        flags["no_standard_errors"] = solved.converged & ~diagonal_of(matrix).isfinite().all(1)
    if not defers_inference:
        flags["uneven_units"] = harmed_by_units(fit)
    if fit.sample.units is not None:
        flags["standardized_constraints"] = depends_on_scaling(fit)
    patterns = [tuple(pattern) for pattern in torch.stack(list(flags.values()), 1).tolist()]
    status_by_pattern = {
        pattern: status_of([name for name, is_on in zip(flags, pattern, strict=True) if is_on])
        for pattern in set(patterns)
    }
    return uncertainty, [status_by_pattern[pattern] for pattern in patterns]


def fit_batch(
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    start: Tensor | None,
    memory: int,
    origin: Origin,
) -> BatchResult:
    """Fit every data set in `batch`, with about `memory` bytes of working memory at a time.

    A data set that cannot be used gets NaN estimates and the status `INVALID`.
    """
    structure = structure_for(structure, batch)
    count = len(batch)
    q = structure.size
    influence_rows = (
        batch.values.shape[1] if isinstance(batch, Rows) and options.se == SMALL_SAMPLE else 0
    )
    require_memory(
        count * q * (4 + q * (options.se is not None) + influence_rows),
        f"The result of {count:,} fits of {q:,} parameters",
        "Pass se=None, or fit fewer at a time.",
    )
    solutions = Solution.unknown(
        torch.full((count, q), torch.nan, dtype=torch.float64, device=structure.device)
    )
    solutions.value.fill_(torch.nan)
    statuses = [INVALID] * count
    fingerprints = solutions.value.clone()
    theta_covs = None if options.se is None else solutions.theta.new_full((count, q, q), torch.nan)
    nulls: list[tuple[Tensor, NullSpace]] = []
    small_samples: list[tuple[Tensor, SmallSample]] = []
    noise_shares = solutions.value.clone()

    def run(chunk: slice) -> None:
        if (outcome := solve_usable(structure, batch.select(chunk), options, start)) is None:
            return
        indices_in_chunk, solved = outcome
        indices = indices_in_chunk + chunk.start
        for target, part in zip(solutions, solved.solution, strict=True):
            target[indices] = part
        fingerprints[indices] = _fingerprint(solved.fit.sample)
        uncertainty, chunk_statuses = errors_and_statuses(solved, options.se)
        for index, status in zip(indices.tolist(), chunk_statuses, strict=True):
            statuses[index] = status
        if theta_covs is not None and uncertainty.matrix is not None:
            theta_covs[indices] = dense(uncertainty.matrix)
        if uncertainty.small_sample is not None:
            small_samples.append((indices, uncertainty.small_sample))
        if solved.fit.noise_share is not None:
            noise_shares[indices] = solved.fit.noise_share
        if uncertainty.null is not None:
            nulls.append((indices, uncertainty.null))

    in_chunks(run, count, structure, batch, options, memory // 8)  # 8 bytes to a float64
    _warn_of_statuses(statuses)
    return BatchResult(
        solutions.theta.clone(),
        solutions.value.clone(),
        solutions.converged(options.settings),
        solutions.iterations.clone(),
        tuple(statuses),
        structure,
        Uncertainty(
            solutions.theta,
            theta_covs,
            _joined_null_spaces(nulls, solutions.theta),
            small_sample=_joined_effects(small_samples, count),
        ),
        functools.partial(
            _member, structure, batch, options, solutions, fingerprints, noise_shares
        ),
        origin,
    )


def _warn_of_statuses(statuses: list[str]) -> None:
    """Give one warning for each flag that occurs in the statuses, with the fits that have it."""
    indices_by_flag: dict[str, list[int]] = {}
    for index, status in enumerate(statuses):
        for flag in status.split(", ") if status != "converged" else ():
            indices_by_flag.setdefault(flag, []).append(index)
    for flag, indices in indices_by_flag.items():
        which = f"{len(indices)} of {len(statuses)} fits have the status {flag!r}"
        message = f"{which} (members {listing(indices, 5)}). batch[i] gives the reason."
        warn(
            message,
            _CATEGORIES.get(flag, DataWarning),
            "batch_status",
            status=flag,
            count=len(indices),
            total=len(statuses),
            indices=indices,
        )


def _joined_null_spaces(parts: list[tuple[Tensor, NullSpace]], theta: Tensor) -> NullSpace | None:
    """The unidentified directions of the whole batch, padded with zeros to one dimension.

    Each part pairs a chunk's indices in the batch with its null spaces.
    """
    if not parts:
        return None
    max_dimension = max(null.vectors.shape[-1] for _, null in parts)
    joined = NullSpace(theta.new_zeros(*theta.shape, max_dimension), torch.ones_like(theta))
    for indices, (vectors, scale) in parts:
        joined.vectors[indices, :, : vectors.shape[-1]] = vectors
        joined.scale[indices] = scale
    return joined


def _joined_effects(parts: list[tuple[Tensor, SmallSample]], count: int) -> SmallSample | None:
    """The chunks' small-sample corrections as one, with the rows' effects joined to (B, n, q).

    A data set that lost rows is padded with zeros, which barely changes its degrees of freedom.
    """
    with_effects = [(indices, part.effects) for indices, part in parts if part.effects is not None]
    if not with_effects:
        return parts[0][1] if parts else None
    max_rows = max(effects.shape[1] for _, effects in with_effects)
    template = with_effects[0][1]
    joined = template.new_zeros(count, max_rows, template.shape[2])
    for indices, effects in with_effects:
        joined[indices, : effects.shape[1]] = effects
    return parts[0][1]._replace(effects=joined)


def _fingerprint(sample: Sample) -> Tensor:
    """A checksum of each data set's covariances, (B,), to notice if the data change later."""
    return sample.moments.cov.abs().sum((1, 2, 3))


def _member(
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    solutions: Solution,
    fingerprints: Tensor,
    noise_shares: Tensor,
    index: int,
) -> FitRecord:
    """The full record of the fit at `index`, built from its stored solution without refitting.

    The batch holds no copy of the user's data, so this reads them again, and raises if they have
    changed.
    """
    with computing(structure.p, structure.device):
        sample = member_sample(batch, index, options)
        chunk = slice(index, index + 1)
        if not torch.allclose(_fingerprint(sample), fingerprints[chunk], 1e-9, 0):
            raise DataError(f"The data of member {index} have changed since fit_batch.")
        objective = Objective(structure, options.estimator(sample))
        solved = concluded(objective, solutions.select(chunk), options.settings)
        solved.fit.noise_share = noise_shares[chunk] if options.debias else None
        return record_from(solved, batch, options)
