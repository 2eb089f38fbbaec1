"""When FIML and two-level ML estimate the saturated model, in which every moment is free.

Their estimates and standard errors do not need it, but the χ² test, the fit indices and the
residuals do. With few variables it is quick, so a fit estimates it first and starts from it. With
many it can take far longer than the fit, so it waits until something needs it.
"""

from dataclasses import fields, replace
from functools import partial

from torchsem._data.rows import Rows
from torchsem._fitting.bollen_stine import bollen_stine
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import sample_of
from torchsem._inference.fitted import Fitted
from torchsem._moments.checks import NoSaturatedModel
from torchsem._notes import announce
from torchsem._observation import capabilities
from torchsem._observation.kinds import observation_of
from torchsem._progress import status_line
from torchsem._results.likelihood_record import LikelihoodRecord, note_on_test
from torchsem._results.record import FitRecord
from torchsem._solvers.objective import Objective
from torchsem._structure.structure import Structure

# Up to this many columns, the saturated model usually takes less than a second.
_MOST_COLUMNS_AT_ONCE = 100
# The standard errors that are the same with and without the saturated model.
_ERRORS_WITHOUT_IT = (None, "auto", "normal", "observed", "huber_white")


def defers_saturated_model(structure: Structure, rows: Rows, options: FitOptions) -> bool:
    """Whether to fit by the likelihood alone, and leave the saturated model for later."""
    table = structure.table
    needs_it = (
        not options.estimator.kind.is_likelihood_of_rows
        or not observation_of(table).allows(capabilities.DENSITY)
        or not structure.has_means
        or options.se not in _ERRORS_WITHOUT_IT
        or options.test == "bollen_stine"
        or options.standardize
        or rows.auxiliary is not None
        or table.constraints
    )
    # With many groups, only a fit to moments keeps its matrices in blocks.
    has_blocks = structure.entries.partition is not None
    return len(table.columns) > _MOST_COLUMNS_AT_ONCE and not (needs_it or has_blocks)


def against_saturated_model(options: FitOptions, record: LikelihoodRecord) -> FitRecord:
    """Estimate the saturated model, and give a fit's record its tests, or the reason for none."""
    fit = record.fitted
    remarks = tuple(note for note in record.remarks if note.code != note_on_test("").code)
    try:
        with record.computing(), status_line(lambda: "Estimating the saturated model", None):
            sample = sample_of(fit.likelihood.rows, options, alone=fit.structure)
    except NoSaturatedModel as error:
        remarks = (*remarks, note_on_test(str(error)))
        return replace(record, why_no_test=str(error), remarks=remarks, saturated=None)
    known_codes = {note.code for note in remarks}
    new_notes = [note for note in sample.notes if note.code not in known_codes]
    announce(new_notes)
    sample = replace(sample, constants=fit.sample.constants)
    with record.computing():
        objective = Objective(fit.structure, options.estimator(sample))
        fitted = Fitted(objective, fit.theta, partial(getattr, fit, "null"), fit.bounds)
        loss = max(float(fitted.value), 0.0)
    as_plain = FitRecord(**{field.name: getattr(record, field.name) for field in fields(FitRecord)})
    return replace(
        as_plain,
        fitted=fitted,
        loss=loss,
        history=record.history and record.history.ending_at(loss),
        remarks=(*remarks, *new_notes),
        chosen_test=options.test,
        bollen_stine=partial(bollen_stine, fitted, options),
        resamples=options.resamples,
        seed=options.seed,
    )
