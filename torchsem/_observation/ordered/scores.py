"""Factor scores for rows with ordered items, by expectation propagation (Minka 2001).

A score is the factor's mean given the row. A category says that the normal variable behind its item
lies between two thresholds. Each such interval is replaced by a noisy observation of that variable,
chosen so that the variable gets the mean and variance that the interval would give it. The row is
then normal, and the usual regression scores apply. Each observation depends on the others, so they
are updated until they settle.
"""

import math

import torch
from torch import Tensor

from torchsem._distributions.categories import Categories
from torchsem._distributions.joint import joint, of_group
from torchsem._linalg.structured.factor_cov import FactorCov, inverse_of
from torchsem._notes import warn
from torchsem._structure.structure import Matrices, Structure
from torchsem._torch_state import is_opaque
from torchsem.errors import ConvergenceWarning

_DAMPING = 0.7  # All items are updated at once, and with whole steps they could oscillate.
_MAX_STEPS = 300
_TRACED_STEPS = 25  # A traced loop cannot stop early. This many steps give five digits.
_TOLERANCE = 1e-8  # The steps end once no variable's mean moves by this many standard deviations.
# An observation's least precision, relative to its variable's. Less would lose digits.
_LEAST_PRECISION = 1e-6
# An item's least residual variance, as a share of its variance. The score of a row that was
# already possible moves by about as much.
_LEAST_UNIQUENESS = 1e-4
_FAR = 35.0  # In standard deviations; it stands for infinity.


def ordinal_scores(
    structure: Structure, m: Matrices, group: int, rows: Tensor, categories: Categories
) -> Tensor:
    """The factors' mean given each of one group's rows, (n, factors). An empty row gets NaN."""
    implied = joint(structure, of_group(structure, m, group))
    lower, upper = categories.intervals(rows, structure.table.ordered)
    uniqueness = structure.residual_variances(m)[group]
    is_item = torch.zeros_like(uniqueness).index_fill(-1, categories.items, 1).bool()
    cov = _with_residual_noise(implied.row_cov, uniqueness, is_item)
    disturbances = _factor_mean_within(cov, lower - implied.row_mean, upper - implied.row_mean)
    scores = implied.factor_moments(disturbances, cov.core)[0]
    return scores.masked_fill(rows.isnan().all(-1, keepdim=True), torch.nan)


def _truncated_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal between two limits."""
    side = torch.where(lower + upper > 0, -1, 1)  # Work in the lower tail, where Φ is exact.
    low, high = torch.minimum(side * lower, side * upper), torch.maximum(side * lower, side * upper)
    log_low, log_high = torch.special.log_ndtr(low), torch.special.log_ndtr(high)
    log_mass = log_high + torch.log1p(-(log_low - log_high).exp()) + math.log(2 * math.pi) / 2
    density_low, density_high = ((-x.square() / 2 - log_mass).exp() for x in (low, high))
    mean = density_low - density_high
    return side * mean, 1 + low * density_low - high * density_high - mean.square()


def _with_residual_noise(cov: FactorCov, uniqueness: Tensor, is_item: Tensor) -> FactorCov:
    """Give a little residual variance to each item that has none.

    Such items are exact functions of the factors, so two of them can make a row impossible. With
    a little noise that row gets the score that contradicts them least. A negative variance counts
    as none if it leaves no distribution.
    """
    least = _LEAST_UNIQUENESS * cov.variances().detach()
    uniqueness = uniqueness.detach()
    may_stay_negative = inverse_of(cov).is_regular.unsqueeze(-1)
    is_raised = is_item & (uniqueness < least) & ((uniqueness > -least) | ~may_stay_negative)
    return cov._replace(diagonal=cov.diagonal + (least - uniqueness) * is_raised)


def _factor_mean_within(cov: FactorCov, lower: Tensor, upper: Tensor) -> Tensor:
    """The mean of the factors of `cov`, given that each centred variable lies in its interval.

    `lower` and `upper` are (n, p). A continuous value has equal limits, and a missing value has
    NaN. A row whose covariance is not regular gets NaN.
    """
    seen = ~lower.isnan()
    is_interval = lower < upper
    deviations = cov.variances().sqrt()
    exact = torch.where(seen & ~is_interval, lower, 0)
    far = _FAR * deviations.detach()
    lower = torch.where(is_interval & lower.isfinite(), lower, -far)
    upper = torch.where(is_interval & upper.isfinite(), upper, far)

    def observation(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the precision of each interval's noisy observation, and that times its value.

        `mean` and `variance` are each variable's, given the row's other variables.
        """
        deviation = variance.sqrt()
        shift, variance_ratio = _truncated_moments(
            (lower - mean) / deviation, (upper - mean) / deviation
        )
        precision = (1 / variance_ratio.clamp(min=_LEAST_PRECISION) - 1).clamp(
            min=_LEAST_PRECISION
        ) / variance
        return precision, precision * mean + (precision + 1 / variance) * shift * deviation

    precision, weighted = observation(torch.zeros_like(lower), deviations.square())
    is_traced = is_opaque(lower)
    previous_mean = torch.zeros_like(lower)
    for _ in range(_TRACED_STEPS if is_traced else _MAX_STEPS):
        noise = is_interval / precision
        values = torch.where(is_interval, weighted / precision, exact)
        inverse = inverse_of(cov._replace(diagonal=cov.diagonal + noise), seen)
        inverse_diagonal = torch.where(is_interval, inverse.diagonal(), 1)
        mean = torch.where(is_interval, values - inverse.solve(values) / inverse_diagonal, 0)
        if not is_traced and not ((mean - previous_mean).abs() > _TOLERANCE * deviations).any():
            break
        new_precision, new_weighted = observation(mean, 1 / inverse_diagonal - noise)
        precision = precision.lerp(new_precision, _DAMPING)
        weighted = weighted.lerp(new_weighted, _DAMPING)
        previous_mean = mean
    else:
        if not is_traced:
            warn(
                f"The ordered items' scores did not settle in {_MAX_STEPS} steps.",
                ConvergenceWarning,
                "scores_not_converged",
                steps=_MAX_STEPS,
            )
    return inverse.factor_mean(values).masked_fill(~inverse.is_regular.unsqueeze(-1), torch.nan)
