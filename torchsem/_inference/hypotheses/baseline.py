"""The independence model, which the incremental fit indices compare a model with.

Under the normal likelihood it has a closed form. Its Σ is the sample's with every covariance set
to 0 but those among the predictors. Under the weight there, its parameters absorb exactly those
cells, so U weighs only the others. For any other estimator it is fitted.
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
    """A statistic, and its mean if the model is right: df times a scaling factor."""

    statistic: float
    df: int
    scaling: float = 1.0

    @property
    def excess(self) -> float:
        return self.statistic - self.df * self.scaling


def unscaled_misfit(fit: Fitted) -> Misfit:
    return Misfit(float(fit.statistic), fit.structure.table.df)


def scaled_misfit(fit: Fitted) -> Misfit:
    df = fit.structure.table.df
    return Misfit(float(fit.statistic), df, float(residual_trace(fit)) / df if df > 0 else 1.0)


def baseline_misfit(fit: Fitted, misfit_of: Callable[[Fitted], Misfit]) -> Misfit:
    """What `misfit_of` gives for the independence model; NaN if that does not converge."""
    df = fit.structure.table.independence_df
    if misfit_of in (unscaled_misfit, scaled_misfit) and _has_closed_form(fit):
        trace = _trace(fit) if misfit_of is scaled_misfit and df > 0 else None
        return Misfit(float(_statistic(fit)), df, 1.0 if trace is None else float(trace) / df)
    baseline = fitted_baseline(fit)
    return Misfit(math.nan, df) if baseline is None else misfit_of(baseline)


@once_per_fit
def fitted_baseline(fit: Fitted) -> Fitted | None:
    """Under the same discrepancy, if that converges."""
    structure = fit.structure.for_table(independence_table(fit.structure.table))
    objective, settings = fit.objective.on(structure), Settings(bounds=False)
    found = minimise(objective, start_values(structure, fit.sample), settings)
    return Fitted(objective, found.theta) if found.converged(settings) else None


def _has_closed_form(fit: Fitted) -> bool:
    sample, is_plain = fit.sample, fit.discrepancy.is_likelihood_of_moments
    is_regular = sample.has_likelihood and not sample.is_singular.any()
    return is_plain and is_regular and not sample.is_streamed


def _free_cells(fit: Fitted) -> Tensor:
    is_predictor = fit.sample.mask(fit.structure.table.exogenous)
    return outer(is_predictor).fill_diagonal_(True).to(fit.theta)


def _statistic(fit: Fitted) -> Tensor:
    """(B,)."""
    sample, cov = fit.sample, fit.sample.moments.cov
    excess = Cholesky.of(cov * _free_cells(fit)).logdet - Cholesky.of(cov).logdet
    return sample.effective_n * (excess @ sample.shares).clamp(min=0)


def _trace(fit: Fitted) -> Tensor | None:
    """tr UΓ, (B,). None without the rows: under normal theory it is the df."""
    if (influence := fit.discrepancy.influence) is None:
        return None
    cov, is_free = fit.sample.moments.cov, _free_cells(fit)
    weight = SpectralWeight(whitener(cov * is_free), ((1 - is_free) / 2).expand_as(cov), None)
    return weighted_trace(weight, fit.sample, influence)
