"""The independence (baseline) model, with which the incremental fit indices compare a model.

Under the normal likelihood it has a closed form. Its covariance matrix Σ is the sample's, with
every covariance set to 0 but those among the predictors. Under the weight at that Σ, its parameters
absorb exactly the cells that were kept, so the residual weight U weighs only the others. For any
other estimator it is fitted.

Γ is n times the covariance of the sample moments, and tr UΓ is the mean of the test statistic under
a correct model (see `of_fit`). B is the number of data sets.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._inference.errors.variation import weighted_trace
from torchsem._inference.fitted import Fitted, once_per_fit
from torchsem._inference.hypotheses.of_fit import residual_trace
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.matrices import outer
from torchsem._solvers.minimise import minimise
from torchsem._solvers.solution import Settings
from torchsem._spec.defaults import independence_table
from torchsem._structure.start.values import start_values


class Misfit(NamedTuple):
    """A test statistic. If the model is right, its mean is `df` times `scaling`."""

    statistic: float
    df: int
    scaling: float = 1.0

    @property
    def excess(self) -> float:
        """The statistic less that mean, which estimates the noncentrality."""
        return self.statistic - self.df * self.scaling


def unscaled_misfit(fit: Fitted) -> Misfit:
    """The fit's statistic, taken to have mean df."""
    return Misfit(float(fit.statistic), fit.structure.table.df)


def scaled_misfit(fit: Fitted) -> Misfit:
    """The fit's statistic, with the Satorra-Bentler scaling factor tr UΓ / df."""
    df = fit.structure.table.df
    return Misfit(float(fit.statistic), df, float(residual_trace(fit)) / df if df > 0 else 1.0)


def baseline_misfit(fit: Fitted, misfit_of: Callable[[Fitted], Misfit]) -> Misfit:
    """The result of `misfit_of` for the independence model; NaN if that does not converge."""
    df = fit.structure.table.independence_df
    if misfit_of in (unscaled_misfit, scaled_misfit) and _has_closed_form(fit):
        trace = _trace(fit) if misfit_of is scaled_misfit and df > 0 else None
        return Misfit(float(_statistic(fit)), df, 1.0 if trace is None else float(trace) / df)
    baseline = fitted_baseline(fit)
    return Misfit(math.nan, df) if baseline is None else misfit_of(baseline)


@once_per_fit
def fitted_baseline(fit: Fitted) -> Fitted | None:
    """The independence model fitted by the same discrepancy, or None if it does not converge."""
    structure = fit.structure.for_table(independence_table(fit.structure.table))
    objective = fit.objective.on(structure)
    settings = Settings(bounds=False)
    solution = minimise(objective, start_values(structure, fit.sample), settings)
    return Fitted(objective, solution.theta) if solution.converged(settings) else None


def _has_closed_form(fit: Fitted) -> bool:
    sample = fit.sample
    is_ml = fit.discrepancy.is_likelihood_of_moments
    is_regular = sample.has_likelihood and not sample.is_singular.any()
    return is_ml and is_regular and not sample.is_streamed


def _free_cells(fit: Fitted) -> Tensor:
    """A (p, p) matrix with 1 for each variance and each covariance of predictors, else 0."""
    is_predictor = fit.sample.mask(fit.structure.table.exogenous)
    return outer(is_predictor).fill_diagonal_(True).to(fit.theta)


def _statistic(fit: Fitted) -> Tensor:
    """The independence model's likelihood ratio statistic in closed form, (B,)."""
    sample = fit.sample
    cov = fit.sample.moments.cov
    log_ratio = Cholesky.of(cov * _free_cells(fit)).logdet - Cholesky.of(cov).logdet
    return sample.effective_n * (log_ratio @ sample.shares).clamp(min=0)


def _trace(fit: Fitted) -> Tensor | None:
    """The independence model's tr UΓ, (B,). None without rows: under normal theory it is the df."""
    if (influence := fit.discrepancy.influence) is None:
        return None
    cov = fit.sample.moments.cov
    is_free = _free_cells(fit)
    weight = SpectralWeight(whitener(cov * is_free), ((1 - is_free) / 2).expand_as(cov), None)
    return weighted_trace(weight, fit.sample, influence)
