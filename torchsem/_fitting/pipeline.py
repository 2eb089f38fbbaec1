"""The steps that `fit`, `fit_batch`, `solve`, the bootstrap and studies all take.

    source → `sample_of` → `estimate` → `Solved`

`solve_usable` runs them on a batch, and `in_chunks` shares a batch between the cores.

A problem is one data set to be fitted, and a batch holds B of them. The model has p observed
variables, with implied covariance Σ, and q free parameters θ. A first stage turns a group's rows
into sample moments. A wide model (`Structure.is_wide`) is one that is fitted without any q × q
matrix; it need not have more variables than rows.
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
from torchsem._moments.checks import NoSaturatedModel, check_sample, is_usable, why_singular
from torchsem._moments.constants import Constants, Tolerance
from torchsem._moments.sample import Sample
from torchsem._moments.shrinkage import shrunk
from torchsem._moments.stacked import stackable
from torchsem._observation.kinds import observation_of
from torchsem._observation.summarise import first_stage_for, summarise
from torchsem._runtime import WORKING_NUMBERS, map_chunks, require_memory, worker_count
from torchsem._solvers.minimise import minimise, misfits_widely, start_for
from torchsem._solvers.objective import Objective, numbers_per_problem
from torchsem._solvers.solution import Settings, Solution
from torchsem._spec.table import ParameterTable
from torchsem._structure.factor_scales import orient
from torchsem._structure.layout import dummy_factors
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import DataError, OptionError

Batch = Rows | GivenMoments
Answer = TypeVar("Answer")
# With more parameters than this, a wide model's standard errors take longer than its fit.
_DEFERRED_FROM = 1000
# A loss that depends on units loses a variance below this share of the median one to rounding.
_NEGLIGIBLE_VARIANCE = 1e-10


@dataclass
class Solved:
    """The solutions of B problems. Their diagnosis is computed when it is first read."""

    fit: Fitted
    solution: Solution
    converged: Tensor  # (B,)
    # The model has many variables, and fitted so badly at its start values that it was solved as
    # a wide one. Its standard errors and its check of identification are then deferred too.
    misfits_widely: bool = False

    @property
    def is_deferred(self) -> bool:
        """Whether standard errors and other q × q work should wait until the user asks for them."""
        structure = self.fit.structure
        return self.misfits_widely or (structure.is_wide and structure.size > _DEFERRED_FROM)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        with torch.inference_mode():
            return diagnose(self.fit, self.converged)

    @property
    def quick_diagnosis(self) -> Diagnosis:
        """The diagnosis, without the check of identification if that is deferred."""
        if not self.is_deferred:
            return self.diagnosis
        with torch.inference_mode():
            return diagnose(self.fit, self.converged, with_identification=False)

    @property
    def failed(self) -> Tensor:
        """True for each problem that did not converge or is not identified, (B,)."""
        return self.diagnosis.flags["not_converged"] | self.diagnosis.flags["not_identified"]

    def uncertainty(self, method: str | None) -> Uncertainty:
        """The estimates' covariance, (B, q, q), by the standard error `method`.

        The matrix is NaN for a problem that did not converge, and None if `method` is None.
        """
        fit = self.fit
        count, q = self.fit.theta.shape
        matrix = None
        if method is not None and self.converged.any():
            with torch.inference_mode():
                matrix = covariance(fit, method)
            matrix = nan_where(~self.converged, matrix)
        elif method is not None:
            matrix = fit.theta.new_full((1, 1, 1), torch.nan).expand(count, q, q)
        small_sample = SmallSample.of(fit) if method == SMALL_SAMPLE else None
        return Uncertainty(fit.theta, matrix, fit.null, small_sample=small_sample)


def structure_for(structure: Structure, source: Source) -> Structure:
    """The model with the thresholds that the data call for."""
    table = source.table
    if isinstance(source, Rows):
        table = table.with_thresholds(source.threshold_counts)
        if source.covariates is not None:
            means = source.covariates.nanmean((0, 1)).nan_to_num().tolist()
            table = table.with_typical_values(dict(zip(table.covariates, means, strict=True)))
    return structure.for_table(table)


def check_memory(structure: Structure, options: FitOptions) -> None:
    """Refuse a fit that would not fit in memory, before any work is done."""
    if options.se is not None:
        observation_of(structure.table).check_memory_for_errors()
    if not structure.is_wide:
        structure.require_matrices()
    entry_count = len(structure.entries.left)
    p = structure.p
    numbers_for_means = entry_count * p if structure.has_means and not structure.unrestricted else 0
    require_memory(
        structure.table.group_count * (16 * p * p + 3 * numbers_for_means),
        f"A fit of {p:,} variables and {structure.size:,} parameters",
        "Train on model.loss, which needs no matrix of that size.",
    )


def _summarised(source: Source, options: FitOptions, tolerance: Tolerance | None = None) -> Sample:
    """The sample moments, with the estimator's divisor and any shrinkage, but unchecked."""
    sample = summarise(source, options.standardize, options.keep_incomplete, tolerance)
    sample = sample.with_ddof(0 if sample.has_row_likelihood else options.estimator.kind.ddof)
    return shrunk(sample, options.shrinkage) if options.shrinkage else sample


def _tolerance_of_constants(table: ParameterTable, options: FitOptions) -> Tolerance | None:
    """The variance up to which a variable is constant, and the uniqueness that it then gets.

    Both are shares of the median variance. With None, a single fit leaves no constant out.
    """
    # Shrinkage gives a constant a variance.
    if not table.rotations or (options.shrinkage and not options.standardize):
        return None
    kind = options.estimator.kind
    sees_any_variance = options.standardize or not kind.depends_on_units
    negligible = 0.0 if sees_any_variance else _NEGLIGIBLE_VARIANCE
    return Tolerance(negligible, stand_in=max(kind.least_uniqueness, _NEGLIGIBLE_VARIANCE))


def constants_of(rows: Rows, options: FitOptions) -> Constants | None:
    """The constant variables that a single fit of an exploratory model leaves out, if any."""
    tolerance = _tolerance_of_constants(rows.table, options)
    return tolerance and Constants.among(rows.table, *rows.means_and_variances(), tolerance)


def without_constants(
    constants: Constants, structure: Structure, start: Tensor | None
) -> tuple[Structure, Tensor | None]:
    """The model and any start values of θ's leading elements, less the constants' parameters."""
    kept_indices = constants.parameters.places
    start = None if start is None else start[kept_indices[kept_indices < len(start)]]
    return structure.for_table(constants.table), start


def _has_minimum(table: ParameterTable, sample: Sample, options: FitOptions) -> Tensor:
    """Whether each problem's loss is sure to have a minimum, (B,).

    Only a likelihood with a singular sample covariance can lack one. With bounds, each free
    uniqueness has a floor, and it is enough that the other variables are linearly independent.
    """
    # `least_uniqueness` is that floor, and is nonzero only for a likelihood.
    if not (options.estimator.kind.least_uniqueness and sample.is_singular.any()):
        return torch.ones_like(sample.is_singular)
    if not options.settings.bounds:
        return ~sample.is_singular
    floored = {row.lhs for row in table.listed_rows if row.lhs == row.rhs and row.index >= 0}
    floored -= set(dummy_factors(table))
    unfloored = [j for j, name in enumerate(sample.names) if name not in floored]
    return eigenvalues_exceed(sample.moments.cov[..., unfloored, :][..., unfloored], SINGULAR).all(
        1
    )


def sample_of(source: Source, options: FitOptions, alone: Structure | None = None) -> Sample:
    """The checked sample of one problem, or a `DataError` that says why it cannot be fitted.

    `alone` is the model's `Structure` in a single fit, and None in a batch or a penalty path. In a
    single fit, an exploratory model may leave constant variables out.
    """
    tolerance = None if alone is None else _tolerance_of_constants(alone.table, options)
    try:
        sample = _summarised(source, options, tolerance)
        check_sample(sample, source.table)
    except NoSaturatedModel as error:
        if isinstance(source, Rows) and source.auxiliary is not None:
            raise DataError(f"{error} Use fewer auxiliary variables, or none.") from None
        if options.estimator.kind.is_likelihood_of_rows and alone is not None:
            raise
        raise DataError(
            f"{error} In fit, {option('estimator', 'ml')} with {option('missing', 'fiml')} needs "
            "no such matrix."
        ) from None
    except DataError as error:  # The dropped rows may be the cause, so mention them.
        if not (isinstance(source, Rows) and source.dropped_rows):
            raise
        raise DataError(f"{source.dropped_rows} In the rows that remain: {error}") from None
    prepared = options.estimator.prepared(sample, alone is None or not alone.is_wide)
    if not _has_minimum(source.table, sample, options):
        if options.settings.bounds:
            remedy = "give them free uniquenesses"
        else:
            remedy = f"use {option('bounds', True)}"
        raise DataError(
            f"The likelihood may have no maximum, because {why_singular(sample)}. Use fewer "
            f"variables or {option('estimator', 'bw')}, or {remedy}."
        )
    return prepared


def starting_point(objective: Objective, given: Tensor | None) -> Tensor:
    """Start values, (B, q), computed from the data except where they are `given`.

    `given` is a vector of θ's leading elements that all problems share, or a whole θ for each
    problem, (B, q). It may be short because a fit can append parameters that the module lacks,
    such as thresholds.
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
    """Minimise the estimator's loss for each problem in `sample`, and debias if asked.

    `start` is as `given` in `starting_point`.
    """
    objective = Objective(structure, options.estimator(sample))
    start_values = starting_point(objective, start)
    settings = options.settings
    solution = minimise(objective, start_values, settings, options.solver == "lbfgs")
    solved = concluded(objective, solution, settings, start_values if start is None else None)
    solved.misfits_widely = not structure.is_wide and misfits_widely(objective, start_values)
    return corrected(solved, options)


def corrected(solved: Solved, options: FitOptions) -> Solved:
    """The solutions with their small-sample bias removed, or unchanged unless `options.debias`."""
    if not options.debias:
        return solved
    solution, noise_share = debiased(solved.fit, solved.solution, options)
    solved = concluded(solved.fit.objective, solution, options.settings)
    solved.fit.noise_share = noise_share
    return solved


def concluded(
    objective: Objective, solution: Solution, settings: Settings, start: Tensor | None = None
) -> Solved:
    """A solver's answer as a `Solved`, with the factors' signs set by convention.

    `start` is the start values from the data, if known, which later refits can reuse.
    """
    solution = solution._replace(theta=solution.theta * orient(objective.structure, solution.theta))
    may_be_unidentified = solution.near_singular & solution.value.isfinite()
    find_null_space = partial(null_space, objective, solution.theta, may_be_unidentified)
    fit = Fitted(objective, solution.theta, find_null_space, settings.bounds, start)
    return Solved(fit, solution, solution.converged(settings))


def is_vectorised(batch: Batch, options: FitOptions) -> bool:
    """Whether the first stage takes many data sets at once."""
    if not first_stage_for(batch, options.keep_incomplete).takes_batches:
        return False
    # Data sets that lose rows differ in size, so they cannot share one tensor.
    return not (options.keep_incomplete and isinstance(batch, Rows) and batch.has_rows_to_drop)


def member_sample(batch: Batch, index: int, options: FitOptions) -> Sample:
    """The checked sample of the data set at `index` in a batch.

    Unlike a single fit, a batch does no listwise deletion. An infinite value raises `DataError`,
    and so does a missing one unless the options keep incomplete rows.
    """
    data_set = batch.select(slice(index, index + 1))
    if isinstance(data_set, Rows):
        if data_set.values.isinf().any() or (
            data_set.values.isnan().any() and not options.keep_incomplete
        ):
            raise DataError(
                f"Member {index} has a missing or infinite value; fit can drop such rows."
            )
        if options.keep_incomplete:
            data_set = observation_of(data_set.table).usable_rows(data_set, keep_incomplete=True)
    return sample_of(data_set, options)


def solved_together(samples: Sequence[Sample], options: FitOptions) -> list[list[int]]:
    """Sort samples into sets that can each be `stacked` and solved as one batch.

    The sets hold indices into `samples`, which may differ in size. Nothing is solved here.
    """
    if options.estimator.kind.is_likelihood_of_rows or options.estimates_need_influence:
        return [[place] for place in range(len(samples))]
    return stackable(samples)


def solve_usable(
    structure: Structure, batch: Batch, options: FitOptions, start: Tensor | None = None
) -> tuple[Tensor, Solved] | None:
    """Fit the data sets of a batch that can be used, and skip the others.

    Returns their indices in the batch and their solutions, or None if none can be used.
    """
    indices = torch.arange(len(batch), device=structure.device)
    if len(batch) == 1 and first_stage_for(batch, options.keep_incomplete).raises_alone:
        try:
            sample = member_sample(batch, 0, options)
        except DataError:
            return None
        return indices, estimate(structure, sample, options, start)
    sample = _summarised(batch, options)
    usable = is_usable(sample) & options.estimator.kind.accepts(sample)
    usable &= _has_minimum(batch.table, sample, options)
    if isinstance(batch, Rows) and not sample.is_complete:
        is_bad_value = batch.values.isinf() if options.keep_incomplete else ~batch.values.isfinite()
        usable &= ~is_bad_value.flatten(1).any(1)
    if not usable.any():
        return None
    if not usable.all():
        sample = sample.select(usable)
        start = start[usable] if start is not None and start.ndim == 2 else start
    sample = options.estimator.kind.prepared(sample)
    return indices[usable], estimate(structure, sample, options, start)


def in_chunks(
    function: Callable[[slice], Answer],
    count: int,
    structure: Structure,
    batch: Batch,
    options: FitOptions,
    budget: int = WORKING_NUMBERS,
) -> list[Answer]:
    """Call `function` on slices of `count` data sets, and return its answer for each slice.

    The data sets are shaped like those of `batch`. The slices are sized so that all threads
    together hold about `budget` numbers at once.
    """
    if not is_vectorised(batch, options):
        return map_chunks(function, count, 1, 1, options.progress)
    numbers_per_data_set = numbers_per_problem(structure)
    if options.se is not None:  # A small model holds each parameter's derivative of Σ in full.
        numbers_per_data_set += (
            4 * structure.size * min(structure.p, WRITTEN_OUT_MAX_VARIABLES) ** 2
        )
    if isinstance(batch, Rows):
        numbers_per_data_set += (
            3 * batch.values[0].numel()
        )  # The rows, their z-scores and their centred copy.
        if batch.has_design or batch.table.fixed_x:  # The rows' influence function, held in full.
            numbers_per_data_set += 2 * batch.values[0].numel() * structure.p
        stage = first_stage_for(batch, options.keep_incomplete)
        numbers_per_data_set += stage.working_numbers(
            batch, bool(options.se) or options.estimates_need_influence
        )
    workers = worker_count(structure.device) if options.estimator.kind.is_thread_safe else 1
    return map_chunks(function, count, budget // numbers_per_data_set, workers, options.progress)
