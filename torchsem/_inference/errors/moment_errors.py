"""The standard errors of the sample moments, which normalise the residuals."""

import torch

from torchsem._inference.fitted import Fitted
from torchsem._moments.influence import variances_of
from torchsem._moments.moments import Moments

_CONSTANT = 1e-20  # A variance below this share of its normal-theory size is rounding.


def moment_errors(fit: Fitted, group: int, robust: bool) -> Moments:
    """The standard errors of one group's sample moments, for one data set.

    They come from the rows if `robust`, or if the moments have no normal theory. A moment that
    cannot vary gets 0.
    """
    sample = fit.sample
    (cov, mean) = fit.sample.moments.select(0, group)
    uses_rows = (robust and not sample.is_streamed) or not sample.has_normal_theory
    influence = fit.discrepancy.influence if uses_rows else sample.normal_influence
    units = sample.squared_units().select(0, group)
    normal_variances = Moments(units.cov + cov.square(), units.mean).flat()
    if influence is None:
        variances = normal_variances
    else:
        variances = variances_of(influence[group], cov[None], mean is not None)[0]
    errors = (
        torch.where(variances > _CONSTANT * normal_variances, variances, 0) / sample.counts[group]
    ).sqrt()
    return Moments.from_flat(errors, len(cov))
