"""Maximum likelihood (ML) refits, at which a model is tested whichever estimator fitted it.

The Bures-Wasserstein (BW) loss weighs residuals by the variables' variances, so a test built on it
changes with their units. The normal-theory weight does not. One step under that weight would do
asymptotically; going on to its minimum makes the tests the same in any units, also for a model that
is wrong.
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

# A limit on the iterations. A matrix of polychoric correlations may be singular, and its ML
# discrepancy then has no minimum to wait for.
_MAX_POLYCHORIC_ITERATIONS = 150


@once_per_fit
def ml_refit(fit: Fitted) -> Fitted:
    """The same model and sample, refitted by the normal likelihood of the moments."""
    if fit.discrepancy.is_likelihood_of_moments:
        return fit
    fit.structure.require_matrices()  # Refuse early: the tests would need (q, q) matrices.
    return _at_minimum(fit.under_normal_theory, fit.start)


@once_per_fit
def efficient(fit: Fitted) -> Fitted:
    """The ML refit on which the residual test and its score tests are computed.

    That is `ml_refit`, unless the moments are not sufficient statistics, as with missing values.
    Then it is `likelihood_refit`, under the weight that makes the residual test a score test.
    """
    if not fit.sample.has_row_likelihood:
        return ml_refit(fit)
    refit = likelihood_refit(fit)
    return refit.under(ScoreWeighted(refit.sample, refit.implied))


@once_per_fit
def likelihood_refit(fit: Fitted) -> Fitted:
    """The model refitted by the likelihood of the rows, for data whose moments do not suffice."""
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
    """The ML refit of the same model to other `moments` of the same kind, with divisor n."""
    normal = likelihood_of_moments(replace(fit.sample.with_ddof(0), moments=moments))
    return _at_minimum(Fitted(Objective(fit.structure, normal), fit.theta, None, fit.bounds), None)


def _at_minimum(fit: Fitted, start: Tensor | None) -> Fitted:
    """Minimise the fit's discrepancy, from `start` or else from the data's start values.

    A data set that fails, or ends worse than `fit.theta`, is tried again from `fit.theta`. If that
    fails too, it keeps those estimates.
    """
    objective = fit.objective
    estimates = fit.theta
    settings = Settings(fit.bounds)
    if not (fit.sample.has_likelihood or fit.structure.is_wide):
        settings = replace(settings, max_iterations=_MAX_POLYCHORIC_ITERATIONS)
    solution = minimise(objective, start_for(objective) if start is None else start, settings)
    is_worse = fit.value < solution.value - solution.rounding_error
    failed = ~solution.converged(settings) | is_worse
    if failed.any():  # The data's start values led astray, so begin at the estimates.
        failed_indices = failed.nonzero().squeeze(-1)
        retry = minimise(objective.select(failed_indices), estimates[failed_indices], settings)
        converged = retry.converged(settings).unsqueeze(-1)
        solution.theta[failed_indices] = torch.where(
            converged, retry.theta, estimates[failed_indices]
        )
    if (suspect := solution.near_singular | failed).any():
        suspect &= objective.evaluate(solution.theta).value.isfinite()
    return Fitted(
        objective, solution.theta, null_space(objective, solution.theta, suspect), fit.bounds
    )
