"""Intervals for small samples: Student's t with Satterthwaite's df, inside each estimate's range.

An estimate's variance is a sum of its n rows' squared effects on it, so it is itself uncertain.
With κ the kurtosis of those effects, it is about a multiple of χ² on 2n / (κ − 1) degrees of
freedom (Satterthwaite 1946).

Shapes: B data sets, q free parameters θ, and K reported functions of θ.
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

# The κ to assume without the rows' effects. An effect on a covariance is a product of two normal
# variables, which has this kurtosis.
_USUAL_KURTOSIS = 9.0
# The largest n × q for which the effects are kept. With so many rows, t is nearly normal anyway.
_MAX_EFFECTS = 2**24
# An estimate nearer to a bound than this many standard errors is treated as if it were this far.
# Otherwise a variance near 0 would get an upper limit without end.
_LEAST_DISTANCE = 2.0
# A statistic within this many standard deviations above its mean under a true model is all noise.
_NOISE_DEVIATIONS = 2.0


def usual_df(units: float) -> float:
    """The degrees of freedom from `units` independent rows or clusters, at the usual kurtosis."""
    return 2 * units / (_USUAL_KURTOSIS - 1)


def noise_share(mean: Tensor, statistic: Tensor, df: int) -> Tensor:
    """The share of `statistic`, from 0 to 1, that sampling noise can explain.

    `mean` is the statistic's mean under a true model.
    """
    noise_limit = mean * (1 + _NOISE_DEVIATIONS * math.sqrt(2 / max(df, 1)))
    return (noise_limit / statistic).nan_to_num(1.0).clamp(0, 1)


@once_per_fit
def small_sample_bread(fit: Fitted) -> Tensor:
    """The outer factor of a debiased fit's sandwich covariance, (B, q, q).

    It is halfway between the inverse information and the inverse Hessian with the residuals' noise
    in it. The first leaves out that the Hessian varies between samples, and the second overstates
    that.
    """
    assert fit.noise_share is not None
    weighted_residual = fit.objective.weighted_moments(
        fit.weight.times(fit.implied.minus(fit.sample.moments))
    )
    noise = dense(
        half_model_curvature(fit.structure, fit.matrices, weighted_residual, fit.jacobian)
    )
    hessian = dense(fit.information) + fit.noise_share[:, None, None] * (noise + noise.mT)
    observed = dense(fit.inverse(hessian))
    expected = dense(fit.bread)
    return torch.where(observed.isnan(), expected, (observed + expected) / 2)


class SmallSample(NamedTuple):
    """What a fit needs to give any estimate its small-sample degrees of freedom."""

    effects: Tensor | None  # (B, n, q): each row's effect on the estimates
    usual_df: float  # used if there are no `effects`
    z_scores: bool  # The observed variables have variance 1.

    @staticmethod
    def of(fit: Fitted) -> "SmallSample":
        sample = fit.sample
        groups = len(fit.sample.counts)
        z_scores = sample.units is not None and groups == 1
        if sample.influence is None:  # Normal theory estimates no fourth moment.
            return SmallSample(None, sample.n - groups, z_scores)
        keeps_effects = not sample.is_streamed and sample.n * fit.structure.size <= _MAX_EFFECTS
        effects = row_effects(fit, small_sample_bread(fit)) if keeps_effects else None
        return SmallSample(effects, usual_df(min(sample.counts)), z_scores)

    def df(self, slopes: Tensor) -> Tensor:
        """The degrees of freedom, (B, K), of functions of θ whose Jacobian is `slopes`."""
        if self.effects is None:
            return slopes.new_full(slopes.shape[:2], self.usual_df)
        squares = (self.effects @ slopes.mT).square_()
        n = self.effects.shape[1]
        kurtosis = n * (squares / squares.sum(1, keepdim=True)).square_().sum(1)
        return (2 * n / (kurtosis - 1).clamp(min=0)).nan_to_num(n - 1, n - 1).clamp(max=n - 1)


def _with_scipy(name: str, df: Tensor, x: Tensor | float) -> Tensor:
    """Evaluate `scipy.special.<name>(df, x)`, since torch lacks Student's distribution."""
    from scipy import special

    values = x.cpu().numpy() if isinstance(x, Tensor) else x
    return torch.from_numpy(getattr(special, name)(df.cpu().numpy(), values)).to(df)


def student_quantile(df: Tensor, level: float) -> Tensor:
    """The half-width of a t interval at this confidence level, in standard errors."""
    return _with_scipy("stdtrit", df, (1 + level) / 2)


def intervals(
    estimate: Tensor, se: Tensor, df: Tensor, ranges: Ranges | None, level: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The lower and upper confidence limits, and the p-value for 0 that agrees with them.

    All are (B, K). For an estimate x in the range from low to high, the interval is symmetric on
    the scale log (x − low) − log (high − x). That is the logarithm for a variance, Fisher's z for a
    correlation, and x itself without bounds. An unexplained share 1 − R² takes its interval from
    that of the multiple correlation R.
    """
    ranges = ranges or Ranges.within(math.inf, se.shape[1], se.device)
    is_share = ranges.is_share & (estimate >= 0) & (estimate < 1)
    multiple_r = (1 - estimate).clamp(min=1e-300).sqrt()
    x = torch.where(is_share, multiple_r, estimate)
    se = torch.where(is_share, se / (2 * multiple_r), se)
    low, high = torch.where(is_share, -1, ranges.low), torch.where(is_share, 1, ranges.high)
    is_inside = (x > low - 1e-6 * se) & (x < high + 1e-6 * se)  # An improper estimate has no range.
    low, high = torch.where(is_inside, low, -torch.inf), torch.where(is_inside, high, torch.inf)
    slope_from_low, slope_from_high = (
        1 / torch.maximum(gap, _LEAST_DISTANCE * se) for gap in (x - low, high - x)
    )
    slope = (slope_from_low + slope_from_high).clamp(min=1e-100)  # The slope of the scale at x.
    margin = student_quantile(df, level) * se
    limits = []
    for side in (-1, 1):
        growth = torch.expm1(side * margin * slope)
        limits.append(torch.clamp(x + growth / (slope + slope_from_high * growth), low, high))
    lower = torch.where(is_share, 1 - limits[1].square(), limits[0])
    upper = torch.where(is_share, 1 - limits[0].clamp(min=0).square(), limits[1])
    # A variance cannot be below 0, so its test is the plain ratio.
    distance = (torch.log1p(x * slope_from_high) - torch.log1p(-x * slope_from_low)) / slope
    is_plain = is_share | (low >= 0) | (slope_from_low + slope_from_high == 0)
    ratio = (
        torch.where(is_share, estimate / (2 * multiple_r), torch.where(is_plain, x, distance)) / se
    )
    return lower, upper, 2 * _with_scipy("stdtr", df, -ratio.abs())
