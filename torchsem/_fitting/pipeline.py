"""The steps that `fit`, `fit_batch`, `solve`, the bootstrap and studies all take.

    source → `sample_of` → `estimate` → `Solved`

`solve_usable` runs them on a batch, and `in_chunks` shares a batch between the cores.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor

from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._discrepancies.weights.spectral import WRITTEN_OUT_MAX_VARIABLES
from torchsem._fitting.debias import debiased
from torchsem._fitting.options import FitOptions
from torchsem._inference.diagnoses.diagnosis import Diagnosis, diagnose
from torchsem._inference.diagnoses.identification import null_space
from torchsem._inference.errors.small_sample import SmallSample
from torchsem._inference.errors.standard_errors import SMALL_SAMPLE, covariance
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._linalg.matrices import SINGULAR, eigenvalues_exceed
from torchsem._linalg.structured.squares import nan_where
from torchsem._moments.checks import check_sample, is_usable, why_singular
from torchsem._moments.constants import Tolerance
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.sample import Sample
from torchsem._moments.shrinkage import shrunk
from torchsem._moments.stacked import stackable
from torchsem._observation.kinds import observation_of
from torchsem._observation.summarise import summarise
from torchsem._runtime import WORKING_NUMBERS, map_chunks, require_memory, worker_count
from torchsem._solvers.minimise import minimise, misfits_widely, start_for
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.table import ParameterTable
from torchsem._structure.factor_scales import orient
from torchsem._structure.layout import dummy_factors
from torchsem._structure.structure import Structure
from torchsem.errors import DataError, OptionError

Batch = Rows | GivenMoments
Answer = TypeVar("Answer")
_DEFERRED_FROM = 1000  # Parameters. With more, a wide model's errors take longer than its fit.
# Of the median variance. Beside it, a loss that depends on units rounds such a variable away.
_NEGLIGIBLE_VARIANCE = 1e-10


@dataclass
class Solved:
    """B solutions. What is doubtful about them is worked out when it is asked for."""

    fit: Fitted
    solution: Solution
    converged: Tensor
    misfits_widely: bool = False

    @property
    def is_deferred(self) -> bool:
        """Whether what needs a matrix in θ waits until it is asked for."""
        structure = self.fit.structure
        return self.misfits_widely or (structure.is_wide and structure.size > _DEFERRED_FROM)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        with torch.inference_mode():
            return diagnose(self.fit, self.converged)

    @property
    def quick_diagnosis(self) -> Diagnosis:
        """Without the check of identification, if that is deferred."""
        if not self.is_deferred:
            return self.diagnosis
        with torch.inference_mode():
            return diagnose(self.fit, self.converged, with_identification=False)

    @property
    def failed(self) -> Tensor:
        return self.diagnosis.flags["not_converged"] | self.diagnosis.flags["not_identified"]

    def uncertainty(self, method: str | None) -> Uncertainty:
        """Its matrix is NaN for a problem that did not converge."""
        fit, (count, q), matrix = self.fit, self.fit.theta.shape, None
        if method is not None and self.converged.any():
            with torch.inference_mode():
                matrix = covariance(fit, method)
            matrix = nan_where(~self.converged, matrix)
        elif method is not None:
            matrix = fit.theta.new_full((1, 1, 1), torch.nan).expand(count, q, q)
        small = SmallSample.of(fit) if method == SMALL_SAMPLE else None
        return Uncertainty(fit.theta, matrix, fit.null, small_sample=small)


def structure_for(structure: Structure, source: Source) -> Structure:
    """The model with the thresholds that the data call for."""
    table = source.table
    if isinstance(source, Rows):
        table = table.with_thresholds(source.threshold_counts)
    return structure.for_table(table)


def check_memory(structure: Structure, options: FitOptions) -> None:
    """Refuse a fit that would not fit in memory, before any work is done."""
    if options.se is not None:
        observation_of(structure.table).check_memory_for_errors()
    if not structure.is_wide:
        structure.require_matrices()
    entries, p = len(structure.entries.left), structure.p
    in_means = entries * p if structure.has_means and not structure.unrestricted else 0
    require_memory(
        structure.table.group_count * (16 * p * p + 3 * in_means),
        f"A fit of {p:,} variables and {structure.size:,} parameters",
        "Train on model.loss, which needs no matrix of that size.",
    )


def _summarised(source: Source, options: FitOptions, tolerance: Tolerance | None = None) -> Sample:
    sample = summarise(source, options.standardize, options.keep_incomplete, tolerance)
    sample = sample.with_ddof(0 if sample.has_row_likelihood else options.estimator.kind.ddof)
    return shrunk(sample, options.shrinkage) if options.shrinkage else sample


def _tolerance_of_constants(options: FitOptions) -> Tolerance:
    kind = options.estimator.kind
    sees_any_variance = options.standardize or not kind.depends_on_units
    negligible = 0.0 if sees_any_variance else _NEGLIGIBLE_VARIANCE
    return Tolerance(negligible, max(kind.least_uniqueness, _NEGLIGIBLE_VARIANCE))


def _has_minimum(table: ParameterTable, sample: Sample, options: FitOptions) -> Tensor:
    """(B,). A likelihood has one if the variables without a floor are linearly independent."""
    if not (options.estimator.kind.least_uniqueness and sample.is_singular.any()):
        return torch.ones_like(sample.is_singular)
    if not options.settings.bounds:
        return ~sample.is_singular
    floored = {row.lhs for row in table.listed_rows if row.lhs == row.rhs and row.index >= 0}
    floored -= set(dummy_factors(table))
    others = [j for j, name in enumerate(sample.names) if name not in floored]
    return eigenvalues_exceed(sample.moments.cov[..., others, :][..., others], SINGULAR).all(1)


def sample_of(source: Source, options: FitOptions, alone: Structure | None = None) -> Sample:
    """One problem's sample. If it cannot be fitted, this raises the reason.

    `alone` is the model if this is the only fit, which may then leave constant variables out.
    """
    may_leave_out = alone is not None and alone.table.rotations
    if options.shrinkage and not options.standardize:  # It gives a constant variable a variance.
        may_leave_out = False
    tolerance = _tolerance_of_constants(options) if may_leave_out else None
    try:
        sample = _summarised(source, options, tolerance)
        check_sample(sample, source.table)
    except DataError as error:  # The fault may lie in what was dropped, and not in the variable.
        if not (isinstance(source, Rows) and source.dropped_rows):
            raise
        raise DataError(f"{source.dropped_rows} In the rows that remain: {error}") from None
    prepared = options.estimator.prepared(sample, alone is None or not alone.is_wide)
    if not _has_minimum(source.table, sample, options):
        remedy = "give them free uniquenesses" if options.settings.bounds else "use bounds=True"
        raise DataError(
            f"The likelihood may have no maximum, because {why_singular(sample)}. Use fewer "
            f'variables or estimator="bw", or {remedy}.'
        )
    return prepared


def starting_point(objective: Objective, given: Tensor | None) -> Tensor:
    """From the data, except for the leading parameters that are `given`.

    Those are the same for all the problems, or else are each one's whole θ, (B, q).
    """
    if given is not None and not given.isfinite().all():
        raise OptionError("warm_start=True needs finite parameters, and the module has others.")
    if given is not None and given.shape[-1] == objective.structure.size:
        return given.expand(len(objective.sample.moments.cov), -1).clone()
    with torch.inference_mode():
        start = start_for(objective)
    start = start.clone()
    if given is not None:
        start[:, : len(given)] = given
    return start


def estimate(
    structure: Structure, sample: Sample, options: FitOptions, start: Tensor | None
) -> Solved:
    objective = Objective(structure, options.estimator(sample))
    first, settings = starting_point(objective, start), options.settings
    solution = minimise(objective, first, settings, options.solver == "lbfgs")
    solved = concluded(objective, solution, settings, first if start is None else None)
    solved.misfits_widely = not structure.is_wide and misfits_widely(objective, first)
    return corrected(solved, options)


def corrected(solved: Solved, options: FitOptions) -> Solved:
    """Without its small-sample bias, if the options ask for that."""
    if not options.debias:
        return solved
    solution, noise_share = debiased(solved.fit, solved.solution, options)
    solved = concluded(solved.fit.objective, solution, options.settings)
    solved.fit.noise_share = noise_share
    return solved


def concluded(
    objective: Objective, solution: Solution, settings: Settings, start: Tensor | None = None
) -> Solved:
    """A solver's answer, with the factors' signs set."""
    solution = solution._replace(theta=solution.theta * orient(objective.structure, solution.theta))
    suspect = solution.near_singular & solution.value.isfinite()
    null = partial(null_space, objective, solution.theta, suspect)
    fit = Fitted(objective, solution.theta, null, settings.bounds, start)
    return Solved(fit, solution, solution.converged(settings))


def first_stage_for(batch: Batch, options: FitOptions) -> type[FirstStage]:
    return observation_of(batch.table).first_stage(options.keep_incomplete)


def is_vectorised(batch: Batch, options: FitOptions) -> bool:
    """Whether the first stage takes many data sets at once."""
    if not first_stage_for(batch, options).takes_batches:
        return False
    # Members that lose rows differ in size.
    return not (options.keep_incomplete and isinstance(batch, Rows) and batch.has_rows_to_drop)


def member_sample(batch: Batch, index: int, options: FitOptions) -> Sample:
    """`sample_of` for one member of a batch, which loses no rows without a word."""
    member = batch.select(slice(index, index + 1))
    if isinstance(member, Rows):
        if member.values.isinf().any() or (
            member.values.isnan().any() and not options.keep_incomplete
        ):
            raise DataError(
                f"Member {index} has a missing or infinite value; fit can drop such rows."
            )
        if options.keep_incomplete:
            member = observation_of(member.table).usable_rows(member, keep_incomplete=True)
    return sample_of(member, options)


def solved_together(samples: Sequence[Sample], options: FitOptions) -> list[list[int]]:
    """Sets of places among samples of different sizes. Each can be `stacked` and solved at once."""
    if options.estimator.kind.is_likelihood_of_rows or options.estimates_need_influence:
        return [[place] for place in range(len(samples))]
    return stackable(samples)


def solve_usable(
    structure: Structure, batch: Batch, options: FitOptions, start: Tensor | None = None
) -> tuple[Tensor, Solved] | None:
    """The members whose data can be used, and their solutions; None if there are none."""
    members = torch.arange(len(batch), device=structure.device)
    if len(batch) == 1 and first_stage_for(batch, options).raises_alone:
        try:
            sample = member_sample(batch, 0, options)
        except DataError:
            return None
        return members, estimate(structure, sample, options, start)
    sample = _summarised(batch, options)
    usable = is_usable(sample) & options.estimator.kind.accepts(sample)
    usable &= _has_minimum(batch.table, sample, options)
    if isinstance(batch, Rows) and not sample.is_complete:
        gaps = batch.values.isinf() if options.keep_incomplete else ~batch.values.isfinite()
        usable &= ~gaps.flatten(1).any(1)
    if not usable.any():
        return None
    if not usable.all():
        sample = sample.select(usable)
        start = start[usable] if start is not None and start.ndim == 2 else start
    sample = options.estimator.kind.prepared(sample)
    return members[usable], estimate(structure, sample, options, start)


def in_chunks(
    function: Callable[[slice], Answer],
    count: int,
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    budget: int = WORKING_NUMBERS,
) -> list[Answer]:
    """Map over `count` members like those of `batch`, holding about `budget` numbers at once."""
    if not is_vectorised(batch, options):
        return map_chunks(function, count, 1, 1, options.progress)
    cost = numbers_per_problem(structure)
    if options.se is not None:  # Each parameter's derivative, written out for a small model.
        cost += 4 * structure.size * min(structure.p, WRITTEN_OUT_MAX_VARIABLES) ** 2
    if isinstance(batch, Rows):
        cost += 3 * batch.values[0].numel()  # The rows, their z-scores and their centred copy.
        if batch.has_design or batch.table.fixed_x:  # Their influence, written out.
            cost += 2 * batch.values[0].numel() * structure.p
        stage = first_stage_for(batch, options)
        cost += stage.working_numbers(batch, bool(options.se) or options.estimates_need_influence)
    workers = worker_count(structure.device) if options.estimator.kind.is_thread_safe else 1
    return map_chunks(function, count, budget // cost, workers, options.progress)
