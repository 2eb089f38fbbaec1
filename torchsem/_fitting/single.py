"""A single fit, from its source of data to the `FitRecord` behind an `SEMResult`.

"Inference" here is all that needs a q × q matrix in the q free parameters θ: the standard errors,
and the checks of identification and of units. For a large model it is deferred until the user asks
for it. S is the sample covariance.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._fitting.bollen_stine import bollen_stine
from torchsem._fitting.bootstrap import bootstrap
from torchsem._fitting.by_likelihood import fit_by_likelihood
from torchsem._fitting.decomposition import decompose, score_matrix
from torchsem._fitting.option_notes import option_notes
from torchsem._fitting.options import ORIGINAL_MDSEM, FitOptions
from torchsem._fitting.pipeline import Solved, estimate, sample_of, structure_for, without_constants
from torchsem._fitting.saturated import defers_saturated_model, needs_saturated_model_now
from torchsem._inference.diagnoses.diagnosis import identification_notes, solution_notes
from torchsem._inference.diagnoses.units import unit_notes
from torchsem._inference.errors.meat import share_pass
from torchsem._inference.errors.standard_errors import chosen_method
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import fitted_baseline
from torchsem._inference.hypotheses.of_fit import chosen_test, default_test
from torchsem._inference.refits import ml_refit
from torchsem._linalg.structured.squares import diagonal_of
from torchsem._moments.checks import NoSaturatedModel
from torchsem._notes import Note
from torchsem._observation.kinds import observation_of
from torchsem._progress import status_line
from torchsem._results.deferred import Deferred, Inference, too_large
from torchsem._results.record import FitRecord
from torchsem._runtime import computing
from torchsem._solvers.solution import History
from torchsem._spec.groups import group_remarks
from torchsem._structure.structure import Structure
from torchsem._wording import option
from torchsem.errors import ConvergenceWarning, DataError, OptionError, SizeError

_DEFERRED = Note(
    "Standard errors, robust tests and the checks of identification and units are slow at this "
    "size. They are computed when you ask for them, as with estimates() or test().",
    "inference_deferred",
)
_IDENTIFICATION_DEFERRED = Note(
    "The check of identification is slow at this size. It runs when you ask for estimates().",
    "identification_deferred",
)
_SANDWICH_INSTEAD = Note(
    "The likelihood's Hessian is not positive definite, as can happen on a bound. So the standard "
    "errors are the sandwich, which does not need it.",
    "sandwich_instead",
)
_NOT_FROM_LOADER = Note(
    "Standard errors are slow at this size, and need the loader again. To compute them during "
    'the fit, pass se="sandwich".',
    "standard_errors_need_loader",
)


def fit_one(
    structure: Structure, source: Source, options: FitOptions, start: Tensor | None
) -> FitRecord:
    """Fit the model to one data set, with a status line that shows the solver's progress.

    `start` holds start values for the leading elements of θ. With None, all come from the data.
    """
    history = History()
    with status_line(history.describe, options.progress):
        return _fitted(structure, source, replace(options, history=history), start)


def _fitted(
    structure: Structure, source: Source, options: FitOptions, start: Tensor | None
) -> FitRecord:
    """Summarise the data, run the solver, and assemble the record.

    An exploratory model may leave out constant variables, and their parameters with them.
    """
    structure = structure_for(structure, source)
    if isinstance(source, Rows):
        source = replace(source, table=structure.table)
        if options.by_likelihood:
            why_no_test = observation_of(structure.table).why_no_saturated_model
            return fit_by_likelihood(structure, source, options, start, why_no_test)
        if defers_saturated_model(structure, source, options):
            alone = fit_by_likelihood(structure, source, options, start, why_no_test=None)
            if not needs_saturated_model_now(alone):
                return alone
            options = replace(options, history=History())
    try:
        sample = sample_of(source, options, alone=structure)
    except NoSaturatedModel as error:  # Only FIML and two-level ML let this through.
        assert isinstance(source, Rows)
        return fit_by_likelihood(structure, source, options, start, str(error))
    if (constants := sample.constants) is not None:
        structure, start = without_constants(constants, structure, start)
        if isinstance(source, Rows):
            source = source.with_columns(constants.is_kept, constants.table)
    if options.se == "bootstrap" and sample.is_streamed:
        raise OptionError(f"{option('se', 'bootstrap')} needs the rows in memory, not a loader.")
    solver = decompose if options.solver == "alternating" else estimate
    solved = solver(structure, sample, options, start)
    if options.solver == "lbfgs" and not solved.solution.value.isfinite():
        raise DataError(
            "The loss is not finite at the start values or near them. Check the model's fixed "
            "values and start(), and any estimator of your own."
        )
    record = record_from(solved, source, options)
    for stage in sample.stages:
        stage.release()
    return record


def record_from(solved: Solved, source: Source, options: FitOptions) -> FitRecord:
    """The record of one solved problem: its estimates, its notes, and its inference.

    The inference runs now unless the model is large and the options leave it open. Nothing is
    announced here; the caller gives the warnings in the record's `remarks`.
    """
    fit = solved.fit
    solution = solved.solution
    why_no_theory = _why_no_theory(options)
    has_theory = why_no_theory is None
    method = chosen_method(options.se, fit) if has_theory else None
    if has_theory and options.test != "auto":
        chosen_test(fit, options.test, method)  # Raises now if the test does not apply.
    defers_inference = solved.is_deferred and options.se in ("auto", None) and not options.debias
    pending_note = _IDENTIFICATION_DEFERRED if options.shrinkage else _DEFERRED
    needs_loader = fit.sample.is_streamed and method not in (None, "normal")
    if defers_inference and needs_loader and fit.structure.is_exploratory:
        # The loader will be gone when deferred inference runs, so it can give no standard errors.
        method = None
        pending_note = _NOT_FROM_LOADER
    elif needs_loader:
        defers_inference = False
    diagnosis = solved.quick_diagnosis
    notes = [
        *solution_notes(fit, solution, diagnosis, options.settings),
        *fit.sample.notes,
        *group_remarks(fit.structure.table),
        *fit.observation.notes(fit.sample),
    ]
    is_unidentified = bool(diagnosis.flags["not_identified"])
    rows = source if method == "bootstrap" else None
    inference = partial(_inference, solved, rows, options, method, is_unidentified)
    if defers_inference:
        deferred = Deferred(inference, pending_note)
        # A singular S spoils only the deferred inference, so it is a remark and not a status.
        notes = [
            Note(note.message, "singular_wide_data", **note.values)
            if note.flag == "singular_data"
            else note
            for note in notes
        ]
    else:
        uncertainty, inference_notes = inference()
        if _needs_sandwich_instead(fit, options, method, inference_notes):
            if options.test == "auto":  # Keep the test that goes with the first choice of method.
                options = replace(options, test=default_test(fit, method))
            method = "sandwich"
            uncertainty, inference_notes = _inference(
                solved, None, options, method, is_unidentified
            )
            inference_notes = (*inference_notes, _SANDWICH_INSTEAD)
        deferred = Deferred((uncertainty, ()))
        notes = [*notes, *inference_notes]
    is_exact_fit = solution.value.abs() <= solution.rounding_error
    return FitRecord(
        fitted=fit,
        loss=0.0 if is_exact_fit else float(solution.value),
        converged=bool(solved.converged),
        iterations=int(solution.iterations),
        estimator=options.estimator.name if options.alpha is None else ORIGINAL_MDSEM,
        solver=options.solver,
        se_method=method,
        remarks=(*notes, *option_notes(fit, options), *_notes_on_centring(source)),
        deferred=deferred,
        why_no_theory=why_no_theory,
        chosen_test=options.test,
        bollen_stine=partial(bollen_stine, fit, options),
        resamples=options.resamples,
        seed=options.seed,
        history=options.settings.history,
        score_matrix=score_matrix(fit, options.seed) if options.scores else None,
        embedding=fit.sample.constants.parameters if fit.sample.constants else None,
    )


def _needs_sandwich_instead(
    fit: Fitted, options: FitOptions, method: str | None, notes: Sequence[Note]
) -> bool:
    """Whether the default standard errors failed for want of a positive definite Hessian."""
    has_failed = any(note.flag == "no_standard_errors" for note in notes)
    uses_hessian = method in ("normal", "huber_white") and fit.sample.influence is not None
    return has_failed and uses_hessian and options.se == "auto" and fit.bounds


def _why_no_theory(options: FitOptions) -> str | None:
    """The start of the sentence that refuses a test, or None if the fit has a sampling theory."""
    if options.alpha is not None:
        return f"{ORIGINAL_MDSEM} has no asymptotic theory, so it has no"
    return "A fit with shrinkage= is biased on purpose, so it has no" if options.shrinkage else None


def _inference(
    solved: Solved,
    source: Source | None,
    options: FitOptions,
    method: str | None,
    is_unidentified: bool,
) -> Inference:
    """The standard errors by `method`, with the notes from them and from the deferrable checks.

    `source` is needed only for the bootstrap. `is_unidentified` says that the fit already has that
    flag, so that the notes on identification are not repeated.
    """
    fit = solved.fit
    try:
        with computing(fit.structure.p, fit.structure.device):
            fit.structure.require_matrices()
            notes = [] if is_unidentified else identification_notes(fit, solved.diagnosis)
            uncertainty, error_notes = _uncertainty(solved, source, options, method)
            notes += [*error_notes, *unit_notes(fit)]
    except SizeError as error:
        if not solved.is_deferred:
            raise
        return too_large(fit.theta, error)
    if options.debias:
        notes.append(Note("The estimates are corrected for small-sample bias.", "debiased"))
    return uncertainty, tuple(notes)


def _notes_on_centring(source: Source) -> list[Note]:
    """A note if the data were a covariance without means, so that new rows cannot be centred."""
    if not isinstance(source, GivenMoments) or source.has_mean:
        return []
    message = "The covariance came without means, so scores and densities take rows as centred."
    return [Note(message, "assumed_centred")]


def _uncertainty(
    solved: Solved, source: Source | None, options: FitOptions, method: str | None
) -> tuple[Uncertainty, list[Note]]:
    """The estimates' covariance by `method`, with notes such as that it is not finite."""
    fit = solved.fit
    notes = []
    if method is None:
        return Uncertainty(fit.theta, None, fit.null), []
    if fit.sample.is_streamed and method != "normal":
        # The loader will be gone, so the tests and indices share the standard errors' pass.
        related_fits = dict.fromkeys((fit, ml_refit(fit), fitted_baseline(ml_refit(fit))))
        share_pass([related for related in related_fits if related is not None], with_trace=True)
    if method == "bootstrap" and solved.converged and isinstance(source, Rows):
        uncertainty, note = bootstrap(fit, source, options)
        notes.append(note)
    else:
        uncertainty = solved.uncertainty(method)
    notes += fit.discrepancy.error_notes(method)
    if (
        solved.converged
        and uncertainty.matrix is not None
        and not diagonal_of(uncertainty.matrix).isfinite().all()
    ):
        message = f"There are no {method} standard errors: a matrix is singular, indefinite or NaN."
        if method in ("normal", "observed", "huber_white") and fit.sample.influence is not None:
            sandwich = option("se", "sandwich")
            message += f" {sandwich} needs no Hessian, which on a bound may be indefinite."
        notes.append(Note(message, "no_standard_errors", ConvergenceWarning, method=method))
    return uncertainty, notes
