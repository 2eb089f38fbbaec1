"""Intervals for small samples: Student's t with Satterthwaite's df, inside each estimate's range.

An estimate's variance is a sum of its rows' squared effects, so it is itself uncertain. With κ the
kurtosis of those effects it is about χ² on 2n / (κ − 1) degrees of freedom.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.errors.row_scores import row_effects
from torchsem._inference.fitted import Fitted, once_per_fit
from torchsem._linalg.structured.squares import dense
from torchsem._structure.derivatives.curvature import half_model_curvature
from torchsem._structure.reported.ranges import Ranges

# Without the rows' effects: those on a covariance are products of two normal variables.
_USUAL_KURTOSIS = 9.0
_MAX_EFFECTS = 2**24  # Numbers for one problem. With so many rows, t is nearly normal anyway.
# An estimate nearer to a bound than this many standard errors is treated as if it were this far.
# Otherwise a variance near 0 would get an upper limit without end.
_LEAST_DISTANCE = 2.0
# A statistic within this many standard deviations above its mean under a true model is all noise.
_NOISE_DEVIATIONS = 2.0


def usual_df(units: float) -> float:
    """For an estimate from so many independent rows or clusters."""
    return 2 * units / (_USUAL_KURTOSIS - 1)


def noise_share(mean: Tensor, statistic: Tensor, df: int) -> Tensor:
    """How much of a statistic with this mean under a true model sampling can explain."""
    most = mean * (1 + _NOISE_DEVIATIONS * math.sqrt(2 / max(df, 1)))
    return (most / statistic).nan_to_num(1.0).clamp(0, 1)


@once_per_fit
def small_sample_bread(fit: Fitted) -> Tensor:
    """Halfway between the bread and the inverse Hessian with the residuals' noise in it.

    The first leaves out that the Hessian varies between samples. The second overstates that.
    """
    assert fit.noise_share is not None
    pulled = fit.objective.weighted_moments(fit.weight.times(fit.implied.minus(fit.sample.moments)))
    noise = dense(half_model_curvature(fit.structure, fit.matrices, pulled, fit.jacobian))
    hessian = dense(fit.information) + fit.noise_share[:, None, None] * (noise + noise.mT)
    observed, expected = dense(fit.inverse(hessian)), dense(fit.bread)
    return torch.where(observed.isnan(), expected, (observed + expected) / 2)


class SmallSample(NamedTuple):
    effects: Tensor | None  # (B, n, q): each row's on θ̂
    usual_df: float
    z_scores: bool  # The observed variables have variance 1.

    @staticmethod
    def of(fit: Fitted) -> "SmallSample":
        sample, groups = fit.sample, len(fit.sample.counts)
        z_scores = sample.units is not None and groups == 1
        if sample.influence is None:  # Normal theory estimates no fourth moment.
            return SmallSample(None, sample.n - groups, z_scores)
        is_held = not sample.is_streamed and sample.n * fit.structure.size <= _MAX_EFFECTS
        effects = row_effects(fit, small_sample_bread(fit)) if is_held else None
        return SmallSample(effects, usual_df(min(sample.counts)), z_scores)

    def df(self, slopes: Tensor) -> Tensor:
        """For functions of θ with this Jacobian, (B, K)."""
        if self.effects is None:
            return slopes.new_full(slopes.shape[:2], self.usual_df)
        squares, n = (self.effects @ slopes.mT).square_(), self.effects.shape[1]
        kurtosis = n * (squares / squares.sum(1, keepdim=True)).square_().sum(1)
        return (2 * n / (kurtosis - 1).clamp(min=0)).nan_to_num(n - 1, n - 1).clamp(max=n - 1)


def _with_scipy(name: str, df: Tensor, x: Tensor | float) -> Tensor:
    from scipy import special

    values = x.cpu().numpy() if isinstance(x, Tensor) else x
    return torch.from_numpy(getattr(special, name)(df.cpu().numpy(), values)).to(df)


def intervals(
    estimate: Tensor, se: Tensor, df: Tensor, ranges: Ranges | None, level: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The limits, and the p-value of 0 that agrees with them.

    The scale is log (x − low) − log (high − x). That is the logarithm for a variance, Fisher's z
    for a correlation, and x itself without bounds. An unexplained share 1 − R² goes by way of R.
    """
    ranges = ranges or Ranges.within(math.inf, se.shape[1], se.device)
    is_share = ranges.is_share & (estimate >= 0) & (estimate < 1)
    multiple = (1 - estimate).clamp(min=1e-300).sqrt()
    x = torch.where(is_share, multiple, estimate)
    se = torch.where(is_share, se / (2 * multiple), se)
    low, high = torch.where(is_share, -1, ranges.low), torch.where(is_share, 1, ranges.high)
    is_inside = (x > low - 1e-6 * se) & (x < high + 1e-6 * se)  # An improper estimate has no range.
    low, high = torch.where(is_inside, low, -torch.inf), torch.where(is_inside, high, torch.inf)
    below, above = (1 / torch.maximum(gap, _LEAST_DISTANCE * se) for gap in (x - low, high - x))
    rate = (below + above).clamp(min=1e-100)  # The slope of the scale at x.
    margin, limits = _with_scipy("stdtrit", df, (1 + level) / 2) * se, []
    for side in (-1, 1):
        growth = torch.expm1(side * margin * rate)
        limits.append(torch.clamp(x + growth / (rate + above * growth), low, high))
    lower = torch.where(is_share, 1 - limits[1].square(), limits[0])
    upper = torch.where(is_share, 1 - limits[0].clamp(min=0).square(), limits[1])
    # A variance cannot be below 0, so its test is the plain ratio.
    distance = (torch.log1p(x * above) - torch.log1p(-x * below)) / rate
    is_plain = is_share | (low >= 0) | (below + above == 0)
    ratio = (
        torch.where(is_share, estimate / (2 * multiple), torch.where(is_plain, x, distance)) / se
    )
    return lower, upper, 2 * _with_scipy("stdtr", df, -ratio.abs())
