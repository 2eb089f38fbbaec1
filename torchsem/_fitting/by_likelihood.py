"""A fit by the likelihood of each row or cluster, from the rows to the record behind a result.

Such a fit needs no saturated model. If there is none, it has no χ² test, and no indices but its
information criteria. θ has q elements.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._fitting.option_notes import notes_on_model
from torchsem._fitting.options import FitOptions, check_for_likelihood
from torchsem._fitting.pipeline import constants_of, without_constants
from torchsem._fitting.saturated import against_saturated_model
from torchsem._inference.diagnoses.diagnosis import diagnose, identification_notes, solution_notes
from torchsem._inference.errors.standard_errors import UNROBUST
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.likelihood.fit import LikelihoodFit
from torchsem._likelihood.base import Likelihood, Search
from torchsem._likelihood.maximum import Maximum, maximum, past_saddles
from torchsem._likelihood.normal import NormalLikelihood
from torchsem._likelihood.predictors import with_predictor_moments
from torchsem._linalg.matrices import diagonal
from torchsem._moments.first_stage import CountsAlone
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._notes import Note, warn_unused
from torchsem._observation.kinds import observation_of
from torchsem._results.deferred import Deferred, Inference, too_large
from torchsem._results.likelihood_record import TEST_DEFERRED, LikelihoodRecord, note_on_no_test
from torchsem._runtime import computing, require_memory
from torchsem._spec.groups import group_remarks
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import ConvergenceWarning, DataError, OptionError, SizeError

_DEFERRED_FROM = 1000  # With more parameters, the exact information takes far longer than the fit.
_MATRICES_HELD = 12  # About how many q × q matrices the solver and the standard errors hold.
_NOTABLE_SHIFT = 0.1  # In standard errors. An integral's error beyond this deserves a warning.
_DEFERRED = Note(
    "Standard errors and the check of identification are slow at this size. They are computed "
    "when you ask for them, as with estimates().",
    "inference_deferred",
)


def _rough_sample(likelihood: Likelihood) -> Sample:
    """The data's counts, design and categories, with moments that are good only for a start."""
    rows = likelihood.rows
    observation = observation_of(rows.table)
    moments = observation.rough_moments(rows).select(None)
    units = likelihood.units
    unit_counts = [round(float(copies.sum())) for copies in units.copies.split(units.sizes)]
    stages = tuple(map(CountsAlone, unit_counts, rows.counts))
    if isinstance(likelihood, NormalLikelihood):
        for stage, of_group in zip(stages, likelihood.by_group, strict=True):
            stage.likelihood = of_group
    design = observation.design(rows)
    notes = (*rows.notes, *(design.notes if design else ()))
    sample = Sample(
        rows.table.observed, moments, tuple(unit_counts), stages, notes=notes, design=design
    )
    return replace(sample, categories=rows.categories, labels=rows.labels)


def _without_moments(sample: Sample, structure: Structure, theta: Tensor) -> Sample:
    """The sample that a result keeps: NaN for its moments, and the model's means as its centres."""
    means = structure.matrices(theta).means.unbind(1)
    stages = [
        CountsAlone(stage.count, stage.row_count, center, stage.likelihood)
        for stage, center in zip(sample.stages, means, strict=False)  # Classes have one stage.
    ]
    shapes = ((1, len(means), *x.shape[2:]) for x in sample.moments.tensors())
    moments = Moments(*(theta.new_full(shape, torch.nan) for shape in shapes))
    return replace(sample, moments=moments, stages=tuple(stages))


def _require_matrices(structure: Structure, advice: str) -> None:
    """Refuse q × q matrices that would not fit in memory, with this advice."""
    require_memory(
        _MATRICES_HELD * structure.size**2,
        f"The information matrix of {structure.size:,} parameters",
        advice,
    )


def _best_maximum(
    likelihood: Likelihood,
    sample: Sample,
    options: FitOptions,
    given: Tensor | None,
    is_exact: bool,
) -> Maximum:
    """The first maximum that the likelihood accepts, from any `given` start or from its own."""
    settings = options.settings
    starts = likelihood.candidates(sample, Search(options.starts, options.seed))
    if given is not None:
        if not given.isfinite().all():
            raise OptionError("warm_start=True needs finite parameters, and the module has others.")
        if (warm := likelihood.warm_start(sample, given)) is None:
            reason = "the model syntax does not name every threshold, so the module has no full θ"
            warn_unused("warm_start=True", reason)
        else:
            starts = itertools.chain([warm], starts)
    if isinstance(likelihood, NormalLikelihood):
        solve = partial(likelihood.solve, sample, settings)
        if not is_exact:
            return Maximum(solve(next(starts)), None)
        return past_saddles(likelihood, solve, next(starts), settings)
    _require_matrices(
        likelihood.structure, "Train on model.log_prob, which needs no matrix of that size."
    )
    for start in starts:
        found = maximum(likelihood, start, settings, is_exact)
        if likelihood.accepts(theta := found.solution.theta[0]):
            arranged = likelihood.arranged(sample, theta)
            return found if arranged is theta else maximum(likelihood, arranged, settings, is_exact)
    return found


def greatest_log_likelihood(structure: Structure, rows: Rows, options: FitOptions) -> float:
    """The log-likelihood that a fit would reach, or NaN if it would have no solution."""
    likelihood = observation_of(structure.table).likelihood(structure, rows, options.quadrature)
    try:
        found = _best_maximum(likelihood, _rough_sample(likelihood), options, None, True)
    except DataError:
        return math.nan
    return float(likelihood.total(found.solution.theta[0]))


def _method(options: FitOptions, likelihood: Likelihood, sample: Sample) -> str | None:
    """The kind of standard errors."""
    if options.se in UNROBUST and sample.design is not None:
        raise OptionError(
            f'{option("se", options.se)} would ignore the weights and clusters; use "sandwich".'
        )
    if options.se == "auto":
        return "huber_white" if sample.design is not None else likelihood.plain_errors
    return "huber_white" if options.se == "sandwich" else options.se


def fit_by_likelihood(
    structure: Structure,
    rows: Rows,
    options: FitOptions,
    given: Tensor | None,
    why_no_test: str | None,
) -> LikelihoodRecord:
    """Fit the model, starting from any `given` leading elements of θ.

    `why_no_test` is the sentence that says why the fit has no saturated model. With None
    there may be one, which the record estimates when something first needs it.
    """
    if why_no_test is not None:
        check_for_likelihood(options, why_no_test)
    constants = None if options.by_likelihood else constants_of(rows, options)
    if constants is not None:
        structure, given = without_constants(constants, structure, given)
        rows = rows.with_columns(constants.is_kept, constants.table)
    # The result keeps the rows, which may be the user's own tensor unless items were recoded.
    if not rows.categories:
        rows = rows.mapped(Tensor.clone)
    likelihood = observation_of(structure.table).likelihood(structure, rows, options.quadrature)
    sample = _rough_sample(likelihood).with_constants(constants)
    is_deferred = structure.size > _DEFERRED_FROM and options.se in ("auto", None)
    options = replace(
        options,
        se=_method(options, likelihood, sample),
        bounds=options.bounds or likelihood.needs_bounds,
    )
    likelihood.shares_work = rows.is_on_every_process
    try:
        found = _best_maximum(likelihood, sample, options, given, not is_deferred)
    finally:
        likelihood.shares_work = False  # Later calls may come from one process alone.
    return _record(likelihood, found, sample, options, why_no_test, is_deferred)


def _record(
    likelihood: Likelihood,
    found: Maximum,
    sample: Sample,
    options: FitOptions,
    why_no_test: str | None,
    is_deferred: bool,
) -> LikelihoodRecord:
    solution, settings = found.solution, options.settings
    if not solution.value.isfinite():
        raise DataError(
            "The likelihood is not finite at the start values or near them. Check the model's "
            "fixed values and start()."
        )
    structure = likelihood.structure
    theta = with_predictor_moments(likelihood, likelihood.completed(solution.theta[0]))[None]
    sample = _without_moments(sample, structure, theta)
    fit = LikelihoodFit(likelihood, theta, sample, options.bounds, found.information)
    converged = solution.converged(settings)
    notes = [
        *solution_notes(fit, solution, diagnose(fit, converged, not is_deferred), settings),
        *likelihood.notes(theta[0]),
        *sample.notes,
        *options.notes,
        *group_remarks(structure.table),
        *notes_on_model(fit, structure.table.fixed_x and fit.observation.has_unobserved_predictors),
        TEST_DEFERRED if why_no_test is None else note_on_no_test(why_no_test),
    ]
    inference = partial(_inference, fit, converged, options.se, is_deferred)
    if is_deferred:
        deferred = Deferred(inference, _DEFERRED)
    else:
        uncertainty, inference_notes = inference()
        deferred = Deferred((uncertainty, ()))
        notes += inference_notes
    loss = -2 * fit.log_likelihood / sum(sample.row_counts)
    # The solvers minimise −2ℓ or −ℓ for each unit, and the result's loss is −2ℓ for each row.
    per_row = likelihood.units.total / sum(sample.row_counts)
    multiplier = per_row if isinstance(likelihood, NormalLikelihood) else 2 * per_row
    shift = loss - multiplier * float(solution.value)
    return LikelihoodRecord(
        fitted=fit,
        loss=loss,
        converged=bool(converged),
        iterations=int(solution.iterations),
        estimator=options.estimator.name,
        solver="lbfgs",
        se_method=options.se,
        remarks=tuple(notes),
        deferred=deferred,
        history=settings.history and settings.history.rescaled(multiplier, shift),
        why_no_test=why_no_test or "",
        embedding=sample.constants.parameters if sample.constants else None,
        saturated=partial(against_saturated_model, options) if why_no_test is None else None,
    )


def _inference(
    fit: LikelihoodFit, converged: Tensor, method: str | None, checks_identification: bool
) -> Inference:
    """The standard errors, with the notes from them and from any deferred check."""
    try:
        _require_matrices(
            fit.structure, "The estimates and model.log_prob need no matrix of that size."
        )
    except SizeError as error:
        return too_large(fit.theta, error)
    with computing(fit.structure.p, fit.structure.device):
        notes = identification_notes(fit, diagnose(fit, converged)) if checks_identification else []
        if not converged:
            unknown = fit.theta.new_full((1, 1, 1), torch.nan).expand(-1, *[fit.structure.size] * 2)
            return Uncertainty(fit.theta, None if method is None else unknown), tuple(notes)
        notes += _notes_on_integration(fit)
        if method is None:
            return Uncertainty(fit.theta, None, fit.null), tuple(notes)
        uncertainty = fit.uncertainty(is_robust=method not in UNROBUST)
    if not diagonal(fit.bread).isfinite().all():
        message = "There are no standard errors: the information is singular, indefinite or NaN."
        notes.append(Note(message, "no_standard_errors", ConvergenceWarning, method=method))
    return uncertainty, tuple(notes)


def _notes_on_integration(fit: LikelihoodFit) -> Iterator[Note]:
    """A note that measures the error of approximate integrals, against more accurate ones."""
    if (finer := fit.likelihood.finer()) is None:
        return
    total, gradient = fit.likelihood.total_and_gradient(fit.theta[0])
    finer_total, finer_gradient = finer.total_and_gradient(fit.theta[0])
    bread = fit.bread[0] / fit.sample.n
    shifts = (bread @ (finer_gradient - gradient) * diagonal(bread).rsqrt()).nan_to_num(0, 0, 0)
    shift, change = max(shifts.abs().tolist(), default=0.0), abs(float(finer_total - total))
    message = (
        "The likelihood's integrals are approximate. With more nodes the log-likelihood changes by "
        f"{change:.2g}, and no estimate by more than {shift:.2g} of its standard error."
    )
    category = ConvergenceWarning if shift > _NOTABLE_SHIFT or math.isnan(change) else None
    yield Note(message, "approximate_integrals", category, logl_change=change, largest_shift=shift)
