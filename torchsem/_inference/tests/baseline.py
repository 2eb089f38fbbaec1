"""The independence model under the normal likelihood, in closed form.

Its Σ is the sample's with every covariance set to 0 but those among the predictors. Under the
weight there, its parameters absorb exactly those cells, so U weighs only the others.
`Fitted.baseline` is the same by minimisation, for every estimator.
"""

from torch import Tensor

from torchsem._discrepancies.ml import MaximumLikelihood, QuasiLikelihood
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._inference.errors.variation import weighted_trace
from torchsem._inference.fitted import Fitted
from torchsem._linalg.cholesky import Cholesky, whitener
from torchsem._linalg.matrices import eye_like, outer


def has_closed_form(fit: Fitted) -> bool:
    sample = fit.sample
    is_plain = type(fit.discrepancy) in (MaximumLikelihood, QuasiLikelihood)
    return is_plain and not (sample.thresholds or sample.is_streamed or sample.is_singular.any())


def _free_cells(fit: Fitted) -> Tensor:
    table, cov = fit.structure.table, fit.sample.moments.cov
    if not table.exogenous:
        return eye_like(cov)
    return outer(cov.new_tensor([x in table.exogenous for x in table.observed])).fill_diagonal_(1)


def independence_statistic(fit: Fitted) -> Tensor:
    """(B,)."""
    sample, cov = fit.sample, fit.sample.moments.cov
    excess = Cholesky.of(cov * _free_cells(fit)).logdet - Cholesky.of(cov).logdet
    return sample.effective_n * (excess @ sample.shares).clamp(min=0)


def independence_trace(fit: Fitted) -> Tensor | None:
    """tr UΓ, (B,). None without the rows: under normal theory it is the df."""
    if (influence := fit.discrepancy.influence) is None:
        return None
    cov, is_free = fit.sample.moments.cov, _free_cells(fit)
    weight = SpectralWeight(whitener(cov * is_free), ((1 - is_free) / 2).expand_as(cov), None)
    return weighted_trace(weight, fit.sample, influence)
