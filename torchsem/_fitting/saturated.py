"""When FIML estimates the saturated model, in which every moment is free.

Its estimates and standard errors do not need it, but the χ² test, the fit indices and the residuals
do. With few variables it is quick, so a fit estimates it first and starts from it. With many it can
take far longer than the fit, so it waits until something needs it.
"""

from dataclasses import fields, replace
from functools import partial

from torchsem._data.rows import Rows
from torchsem._fitting.bollen_stine import bollen_stine
from torchsem._fitting.options import FitOptions
from torchsem._fitting.pipeline import sample_of
from torchsem._inference.fitted import Fitted
from torchsem._notes import announce
from torchsem._observation import capabilities
from torchsem._observation.kinds import observation_of
from torchsem._progress import status_line
from torchsem._results.likelihood_record import TEST_DEFERRED, LikelihoodRecord, note_on_no_test
from torchsem._results.record import FitRecord
from torchsem._solvers.objective import Objective
from torchsem._structure.structure import Structure
from torchsem.errors import DataError

# Up to this many columns, the saturated model usually takes less than a second.
_MOST_COLUMNS_AT_ONCE = 100
# The values of `se` that name the same formula with and without the saturated model. "sandwich" is
# not one: without that model it means "huber_white".
_ERRORS_WITHOUT_IT = (None, "auto", "normal", "observed", "huber_white")


def defers_saturated_model(structure: Structure, rows: Rows, options: FitOptions) -> bool:
    """Whether to fit by the likelihood alone, and leave the saturated model for later."""
    table = structure.table
    observation = observation_of(table)
    if len(table.columns) <= _MOST_COLUMNS_AT_ONCE or not rows.values.isnan().any():
        return False
    needs_it = (
        not options.estimator.kind.is_likelihood_of_rows
        or not observation.allows(capabilities.DENSITY)
        or not structure.has_means
        or options.se not in _ERRORS_WITHOUT_IT
        or options.test == "bollen_stine"
        or options.standardize
        or rows.auxiliary is not None
        or table.constraints
    )
    gains_by_it = (
        # A fit to moments keeps each group's information apart, which saves time and memory.
        structure.entries.partition is not None
        # Two-level fits of many variables mostly end on a bound, and would then start again.
        or observation.needs_clusters
        # The saturated model's checks refuse a variable that is constant in one group.
        or (len(rows.counts) > 1 and (rows.means_and_variances()[1] == 0).any())
    )
    return not (needs_it or gains_by_it)


def needs_saturated_model_now(record: LikelihoodRecord) -> bool:
    """Whether a fit that put off the saturated model should start again from it.

    One that ends on a bound or fails may have several maxima, and the saturated model gives the
    better start. It also gives the sandwich that serves where the Hessian is indefinite. A model so
    large that its standard errors wait keeps its estimates.
    """
    return record.status != "converged" and not record.deferred.is_pending


def against_saturated_model(options: FitOptions, record: LikelihoodRecord) -> FitRecord:
    """Estimate the saturated model, and give a fit's record its tests, or the reason for none."""
    fit = record.fitted
    remarks = tuple(note for note in record.remarks if note.code != TEST_DEFERRED.code)
    try:
        with record.computing(), status_line(lambda: "Estimating the saturated model", None):
            sample = sample_of(fit.likelihood.rows, options, alone=fit.structure)
    except DataError as error:
        remarks = (*remarks, note_on_no_test(str(error)))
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
        history=record.history and record.history.rescaled(1, loss - record.loss),
        remarks=(*remarks, *new_notes),
        chosen_test=options.test,
        bollen_stine=partial(bollen_stine, fitted, options),
        resamples=options.resamples,
        seed=options.seed,
    )
