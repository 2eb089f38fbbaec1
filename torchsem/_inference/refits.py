"""The point at which a model is tested, whichever estimator it was fitted by.

BW weighs residuals by the variables' variances, so a test built on its loss changes with their
units. The normal-theory weight does not. One step under that weight would do asymptotically;
going on to its minimum makes the tests the same in any units, also for a model that is wrong.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsem._discrepancies.fiml import ScoreWeighted, likelihood
from torchsem._discrepancies.ml import likelihood_of_moments
from torchsem._inference.diagnoses.identification import null_space
from torchsem._inference.fitted import Fitted, once_per_fit
from torchsem._moments.moments import Moments
from torchsem._solvers.minimise import minimise, start_for
from torchsem._solvers.objective import Objective
from torchsem._solvers.solution import Settings

# Their matrix may be singular, and its likelihood then has no minimum to wait for.
_MOST_FOR_POLYCHORICS = 150


@once_per_fit
def ml_refit(fit: Fitted) -> Fitted:
    """The same model and sample at the minimum of the normal likelihood of the moments."""
    if fit.discrepancy.is_likelihood_of_moments:
        return fit
    fit.structure.require_matrices()  # What the refit is for would need them.
    return _at_minimum(fit.under_normal_theory, fit.start)


@once_per_fit
def efficient(fit: Fitted) -> Fitted:
    """`ml_refit`; or `likelihood_refit`, under the weight of its score test."""
    if not fit.sample.has_row_likelihood:
        return ml_refit(fit)
    refit = likelihood_refit(fit)
    return refit.under(ScoreWeighted(refit.sample, refit.implied))


@once_per_fit
def likelihood_refit(fit: Fitted) -> Fitted:
    """At the minimum of the likelihood of the rows, where their moments are not sufficient."""
    if fit.discrepancy.is_likelihood_of_rows:
        return fit
    return _at_minimum(fit.under(likelihood(fit.sample)), fit.start)


@once_per_fit
def refit_for_indices(fit: Fitted) -> Fitted:
    """The model at the minimum of the discrepancy that its kind of data has for fit indices."""
    discrepancy = fit.observation.discrepancy_for_indices(fit.sample)
    assert discrepancy is not None
    return _at_minimum(fit.under(discrepancy), fit.theta)


def ml_refit_to(fit: Fitted, moments: Moments) -> Fitted:
    """`ml_refit` for other moments of the same kind, with divisor n."""
    normal = likelihood_of_moments(replace(fit.sample.with_ddof(0), moments=moments))
    return _at_minimum(Fitted(Objective(fit.structure, normal), fit.theta, None, fit.bounds), None)


def _at_minimum(fit: Fitted, start: Tensor | None) -> Fitted:
    """Of the fit's discrepancy, or at its own θ̂ where there is none."""
    objective, own, settings = fit.objective, fit.theta, Settings(fit.bounds)
    if not (fit.sample.has_likelihood or fit.structure.is_wide):
        settings = replace(settings, max_iterations=_MOST_FOR_POLYCHORICS)
    found = minimise(objective, start_for(objective) if start is None else start, settings)
    is_worse = fit.value < found.value - found.rounding_error
    failed = ~found.converged(settings) | is_worse
    if failed.any():  # The data's start values led astray, so begin at the estimates.
        members = failed.nonzero().squeeze(-1)
        again = minimise(objective.select(members), own[members], settings)
        converged = again.converged(settings).unsqueeze(-1)
        found.theta[members] = torch.where(converged, again.theta, own[members])
    if (suspect := found.near_singular | failed).any():
        suspect &= objective.evaluate(found.theta).value.isfinite()
    return Fitted(objective, found.theta, null_space(objective, found.theta, suspect), fit.bounds)
