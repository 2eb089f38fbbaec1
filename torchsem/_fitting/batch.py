"""Many independent fits, within a memory budget."""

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

INVALID = "invalid_data"
_CATEGORIES = {
    "not_converged": ConvergenceWarning,
    "not_identified": IdentificationWarning,
    "boundary": BoundaryWarning,
    "improper": BoundaryWarning,
    "em_not_converged": ConvergenceWarning,
    "no_standard_errors": ConvergenceWarning,
    "standardized_constraints": OptionWarning,
}  # The others are about the data.


def errors_and_statuses(solved: Solved, se: str | None) -> tuple[Uncertainty, list[str]]:
    """The estimates' uncertainty, and each member's status as `fit` would give it."""
    fit, waits = solved.fit, solved.is_deferred and se is None
    flags = dict((solved.quick_diagnosis if waits else solved.diagnosis).flags)
    flags |= {
        note.flag: torch.ones_like(solved.converged) for note in fit.sample.notes if note.flag
    }
    flags |= {flag: x | flags.get(flag, False) for flag, x in fit.sample.flags.items()}
    flags["singular_data"] = fit.sample.is_singular & fit.sample.is_complete
    uncertainty = Uncertainty(fit.theta, None)
    if not waits:
        uncertainty = solved.uncertainty(chosen_method(se, fit))
    if (matrix := uncertainty.matrix) is not None:
        flags["no_standard_errors"] = solved.converged & ~diagonal_of(matrix).isfinite().all(1)
    if not waits:
        flags["uneven_units"] = harmed_by_units(fit)
    if fit.sample.units is not None:
        flags["standardized_constraints"] = depends_on_scaling(fit)
    rows = [tuple(row) for row in torch.stack(list(flags.values()), 1).tolist()]
    names = {
        row: status_of([f for f, on in zip(flags, row, strict=True) if on]) for row in set(rows)
    }
    return uncertainty, [names[row] for row in rows]


def fit_batch(
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    start: Tensor | None,
    memory: int,
    origin: Origin,
) -> BatchResult:
    structure = structure_for(structure, batch)
    count, q = len(batch), structure.size
    kept_rows = (
        batch.values.shape[1] if isinstance(batch, Rows) and options.se == SMALL_SAMPLE else 0
    )
    require_memory(
        count * q * (4 + q * (options.se is not None) + kept_rows),
        f"The result of {count:,} fits of {q:,} parameters",
        "Pass se=None, or fit fewer at a time.",
    )
    whole = Solution.unknown(
        torch.full((count, q), torch.nan, dtype=torch.float64, device=structure.device)
    )
    whole.value.fill_(torch.nan)
    statuses, fingerprints = [INVALID] * count, whole.value.clone()
    matrix = None if options.se is None else whole.theta.new_full((count, q, q), torch.nan)
    nulls: list[tuple[Tensor, NullSpace]] = []
    small_samples: list[tuple[Tensor, SmallSample]] = []
    noise_shares = whole.value.clone()

    def run(chunk: slice) -> None:
        if (found := solve_usable(structure, batch.select(chunk), options, start)) is None:
            return
        members, solved = found[0] + chunk.start, found[1]
        for target, part in zip(whole, solved.solution, strict=True):
            target[members] = part
        fingerprints[members] = _fingerprint(solved.fit.sample)
        own, own_statuses = errors_and_statuses(solved, options.se)
        for member, status in zip(members.tolist(), own_statuses, strict=True):
            statuses[member] = status
        if matrix is not None and own.matrix is not None:
            matrix[members] = dense(own.matrix)
        if own.small_sample is not None:
            small_samples.append((members, own.small_sample))
        if solved.fit.noise_share is not None:
            noise_shares[members] = solved.fit.noise_share
        if own.null is not None:
            nulls.append((members, own.null))

    in_chunks(run, count, structure, batch, options, memory // 8)
    _warn_of(statuses)
    return BatchResult(
        whole.theta.clone(),
        whole.value.clone(),
        whole.converged(options.settings),
        whole.iterations.clone(),
        tuple(statuses),
        structure,
        Uncertainty(
            whole.theta,
            matrix,
            _joined(nulls, whole.theta),
            small_sample=_joined_effects(small_samples, count),
        ),
        functools.partial(_member, structure, batch, options, whole, fingerprints, noise_shares),
        origin,
    )


def _warn_of(statuses: list[str]) -> None:
    members_with: dict[str, list[int]] = {}
    for member, status in enumerate(statuses):
        for flag in status.split(", ") if status != "converged" else ():
            members_with.setdefault(flag, []).append(member)
    for flag, members in members_with.items():
        which = f"{len(members)} of {len(statuses)} fits have the status {flag!r}"
        message = f"{which} (members {listing(members, 5)}). batch[i] gives the reason."
        warn(message, _CATEGORIES.get(flag, DataWarning))


def _joined(parts: list[tuple[Tensor, NullSpace]], theta: Tensor) -> NullSpace | None:
    if not parts:
        return None
    most = max(null.vectors.shape[-1] for _, null in parts)
    whole = NullSpace(theta.new_zeros(*theta.shape, most), torch.ones_like(theta))
    for members, (vectors, scale) in parts:
        whole.vectors[members, :, : vectors.shape[-1]], whole.scale[members] = vectors, scale
    return whole


def _joined_effects(parts: list[tuple[Tensor, SmallSample]], count: int) -> SmallSample | None:
    """A member that lost rows is padded with zeros, which leaves its df nearly as they were."""
    known = [(members, part.effects) for members, part in parts if part.effects is not None]
    if not known:
        return parts[0][1] if parts else None
    rows, like = max(effects.shape[1] for _, effects in known), known[0][1]
    whole = like.new_zeros(count, rows, like.shape[2])
    for members, effects in known:
        whole[members, : effects.shape[1]] = effects
    return parts[0][1]._replace(effects=whole)


def _fingerprint(sample: Sample) -> Tensor:
    return sample.moments.cov.abs().sum((1, 2, 3))


def _member(
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    whole: Solution,
    fingerprints: Tensor,
    noise_shares: Tensor,
    index: int,
) -> FitRecord:
    """The batch holds no copy of the data, so this reads the member's again."""
    with computing(structure.p, structure.device):
        sample, chunk = member_sample(batch, index, options), slice(index, index + 1)
        if not torch.allclose(_fingerprint(sample), fingerprints[chunk], 1e-9, 0):
            raise DataError(f"The data of member {index} have changed since fit_batch.")
        objective = Objective(structure, options.estimator(sample))
        solved = concluded(objective, whole.select(chunk), options.settings)
        solved.fit.noise_share = noise_shares[chunk] if options.debias else None
        return record_from(solved, batch, options)
