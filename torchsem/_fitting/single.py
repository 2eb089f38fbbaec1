"""One fit, from its source to its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsem._data.matrices import GivenMoments
from torchsem._data.rows import Rows
from torchsem._data.sources import Source
from torchsem._fitting.bollen_stine import bollen_stine
from torchsem._fitting.bootstrap import bootstrap
from torchsem._fitting.decomposition import decompose, score_matrix
from torchsem._fitting.options import ORIGINAL_MDSEM, FitOptions
from torchsem._fitting.pipeline import Solved, estimate, sample_of, structure_for
from torchsem._inference.diagnoses.diagnosis import identification_notes, solution_notes
from torchsem._inference.diagnoses.units import unit_notes
from torchsem._inference.errors.meat import share_pass
from torchsem._inference.errors.standard_errors import chosen_method, holds_split_predictors
from torchsem._inference.errors.uncertainty import Uncertainty
from torchsem._inference.fitted import Fitted
from torchsem._inference.hypotheses.baseline import fitted_baseline
from torchsem._inference.hypotheses.of_fit import chosen_test, default_test
from torchsem._inference.refits import ml_refit
from torchsem._linalg.structured.squares import diagonal_of
from torchsem._notes import Note
from torchsem._progress import status_line
from torchsem._results.deferred import Deferred, Inference
from torchsem._results.record import FitRecord
from torchsem._runtime import computing
from torchsem._solvers.solution import History
from torchsem._spec.groups import group_remarks
from torchsem._structure.rotations import rotates_freely
from torchsem._structure.structure import Structure
from torchsem.errors import ConvergenceWarning, DataError, OptionError, OptionWarning, SizeError

_DEFERRED = Note(
    "Standard errors, robust tests and the checks of identification and units are slow at this "
    "size. They are computed when you ask for them, as with estimates() or test()."
)
_IDENTIFICATION_DEFERRED = Note(
    "The check of identification is slow at this size. It runs when you ask for estimates()."
)
_SANDWICH_INSTEAD = Note(
    "The likelihood's Hessian is not positive definite, as can happen on a bound. So the standard "
    "errors are the sandwich, which does not need it."
)
_NOT_FROM_LOADER = Note(
    "Standard errors are slow at this size, and need the loader again. To compute them during "
    'the fit, pass se="sandwich".'
)


def fit_one(
    structure: Structure, source: Source, options: FitOptions, start: Tensor | None
) -> FitRecord:
    history = History()
    with status_line(history.describe, options.progress):
        return _fitted(structure, source, replace(options, history=history), start)


def _fitted(
    structure: Structure, source: Source, options: FitOptions, start: Tensor | None
) -> FitRecord:
    structure = structure_for(structure, source)
    if isinstance(source, Rows):
        source = replace(source, table=structure.table)
    sample = sample_of(source, options, alone=structure)
    if (constants := sample.constants) is not None:
        structure, kept = structure.for_table(constants.table), constants.parameters.places
        start = None if start is None else start[kept[kept < len(start)]]
        if isinstance(source, Rows):
            source = source.with_columns(constants.is_kept, constants.table)
    if options.se == "bootstrap" and sample.is_streamed:
        raise OptionError('se="bootstrap" needs the rows in memory, not a loader.')
    solver = decompose if options.solver == "alternating" else estimate
    solved = solver(structure, sample, options, start)
    if options.solver == "lbfgs" and not solved.solution.value.isfinite():
        raise DataError(
            "The loss is not finite at the start values or near them. Check the model's fixed "
            "values and start(), and any estimator of your own."
        )
    result = record_from(solved, source, options)
    for stage in sample.stages:
        stage.release()
    return result


def record_from(solved: Solved, source: Source, options: FitOptions) -> FitRecord:
    fit, solution, why_no_theory = solved.fit, solved.solution, _why_no_theory(options)
    has_theory = why_no_theory is None
    method = chosen_method(options.se, fit) if has_theory else None
    if has_theory and options.test != "auto":
        chosen_test(fit, options.test, method)  # One that does not apply is refused now.
    waits = solved.is_deferred and options.se in ("auto", None) and not options.debias
    until_then = _IDENTIFICATION_DEFERRED if options.shrinkage else _DEFERRED
    needs_loader = fit.sample.is_streamed and method not in (None, "normal")
    if waits and needs_loader and fit.structure.is_exploratory:  # It will be gone by then.
        method, until_then = None, _NOT_FROM_LOADER
    elif needs_loader:
        waits = False
    diagnosis = solved.quick_diagnosis
    notes = [
        *solution_notes(fit, solution, diagnosis, options.settings),
        *fit.sample.notes,
        *map(Note, group_remarks(fit.structure.table)),
        *fit.observation.notes(fit.sample),
    ]
    is_flagged = bool(diagnosis.flags["not_identified"])
    rows = source if method == "bootstrap" else None
    inference = partial(_inference, solved, rows, options, method, is_flagged)
    if waits:
        deferred = Deferred(inference, until_then)
        # A singular S spoils only what has not been computed, so it is no doubt about the result.
        notes = [Note(x.message) if x.flag == "singular_data" else x for x in notes]
    else:
        uncertainty, further = inference()
        if _needs_sandwich_instead(fit, options, method, further):
            if options.test == "auto":  # The test stays the one that went with them.
                options = replace(options, test=default_test(fit, method))
            method = "sandwich"
            uncertainty, further = _inference(solved, None, options, method, is_flagged)
            further = (*further, _SANDWICH_INSTEAD)
        deferred, notes = Deferred((uncertainty, ())), [*notes, *further]
    is_zero = solution.value.abs() <= solution.rounding_error
    return FitRecord(
        fitted=fit,
        loss=0.0 if is_zero else float(solution.value),
        converged=bool(solved.converged),
        iterations=int(solution.iterations),
        estimator=options.estimator.name if options.alpha is None else ORIGINAL_MDSEM,
        solver=options.solver,
        se_method=method,
        remarks=(*notes, *_option_notes(fit, options), *_notes_on_centring(source)),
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
    """How the sentence that refuses a test begins, if the fit has no tests."""
    if options.alpha is not None:
        return f"{ORIGINAL_MDSEM} has no asymptotic theory, so it has no"
    return "A fit with shrinkage= is biased on purpose, so it has no" if options.shrinkage else None


def _inference(
    solved: Solved, source: Source | None, options: FitOptions, method: str | None, is_flagged: bool
) -> Inference:
    """All that needs a matrix in θ. `is_flagged` says that the fit is known to be unidentified."""
    fit = solved.fit
    try:
        with computing(fit.structure.p, fit.structure.device):
            fit.structure.require_matrices()
            notes = [] if is_flagged else identification_notes(fit, solved.diagnosis)
            uncertainty, error_notes = _uncertainty(solved, source, options, method)
            notes += [*error_notes, *unit_notes(fit)]
    except SizeError as error:
        if not solved.is_deferred:
            raise
        message = f"There are no standard errors and no check of identification. {error}"
        return Uncertainty(fit.theta, None), (Note(message, None, OptionWarning),)
    if options.debias:
        notes.append(Note("The estimates are corrected for small-sample bias."))
    return uncertainty, tuple(notes)


def _notes_on_centring(source: Source) -> list[Note]:
    if not isinstance(source, GivenMoments) or source.has_mean:
        return []
    message = "The covariance came without means, so scores and densities take rows as centred."
    return [Note(message)]


def _option_notes(fit: Fitted, options: FitOptions) -> list[Note]:
    notes = []
    if not rotates_freely(fit.structure):
        message = (
            "The model treats the factors of an exploratory block differently, by its paths, ties "
            "or fixed values. So the fit depends on the rotation."
        )
        notes.append(Note(message))
    if fit.structure.table.fixed_predictors and not fit.discrepancy.holds_predictors:
        notes.append(
            Note("The predictors' own moments were estimated; only ML holds them at the sample's.")
        )
    if holds_split_predictors(fit):
        message = (
            "As in lavaan, the predictors' parts between clusters count as known, which makes "
            "the errors at level 2 a little too small. fixed_x=False allows for them."
        )
        notes.append(Note(message))
    if "naive" in (options.se, options.test) and not fit.discrepancy.is_efficient:
        message = (
            "Naive standard errors and tests are not valid for this estimator; the robust ones are."
        )
        notes.append(Note(message, None, OptionWarning))
    return notes


def _uncertainty(
    solved: Solved, source: Source | None, options: FitOptions, method: str | None
) -> tuple[Uncertainty, list[Note]]:
    fit, notes = solved.fit, []
    if method is None:
        return Uncertainty(fit.theta, None, fit.null), []
    if fit.sample.is_streamed and method != "normal":
        # The loader will be gone, so the tests and indices share the pass that the errors need.
        sharing = dict.fromkeys((fit, ml_refit(fit), fitted_baseline(ml_refit(fit))))
        share_pass([each for each in sharing if each is not None], with_trace=True)
    if method == "bootstrap" and solved.converged and isinstance(source, Rows):
        found, note = bootstrap(fit, source, options)
        notes.append(note)
    else:
        found = solved.uncertainty(method)
    notes += fit.discrepancy.error_notes(method)
    if (
        solved.converged
        and found.matrix is not None
        and not diagonal_of(found.matrix).isfinite().all()
    ):
        message = f"There are no {method} standard errors: a matrix is singular, indefinite or NaN."
        if method in ("normal", "observed", "huber_white") and fit.sample.influence is not None:
            message += ' se="sandwich" needs no Hessian, which on a bound may be indefinite.'
        notes.append(Note(message, "no_standard_errors", ConvergenceWarning))
    return found, notes
