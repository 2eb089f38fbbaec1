"""Standard errors and intervals for any function of the parameters θ.

They come from the estimates' covariance matrix by the delta method, or from bootstrap draws. BCa is
the bias-corrected and accelerated bootstrap interval (Efron 1987). A Monte Carlo interval takes
its draws from the estimates' normal distribution (MacKinnon, Lockwood and Williams 2004).

Shapes: B data sets, n rows, q free parameters, K values of the function, and R draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import NullSpace
from torchsem._inference.errors.small_sample import SmallSample, intervals, student_quantile
from torchsem._linalg.autodiff import autodiff_jacobian, forward_jacobian
from torchsem._linalg.matrices import outer, pick
from torchsem._linalg.structured.block_low_rank import BlockLowRank
from torchsem._linalg.structured.squares import Square, dense, diagonal_of
from torchsem._notes import check_choice
from torchsem._options import Interval, choices
from torchsem._runtime import require_memory, seeded
from torchsem._structure.reported.ranges import Ranges
from torchsem._wording import option
from torchsem.errors import OptionError

OfTheta = Callable[[Tensor], Tensor]
_MONTE_CARLO_DRAWS = 20_000  # A 95% limit then has a random error of about 0.02 standard errors.


class Inferred(NamedTuple):
    """Estimates with their standard errors and confidence limits, each (B, K)."""

    estimate: Tensor
    se: Tensor
    lower: Tensor
    upper: Tensor
    df: Tensor | None = None  # of a small-sample interval
    pvalue: Tensor | None = None  # if it is not the normal one
    fmi: Tensor | None = None  # After pooling, the fraction of missing information.


def normal_quantile(level: float) -> float:
    """The half-width of a normal interval at this confidence level, in standard errors."""
    if not (isinstance(level, float | int) and 0 < level < 1):
        raise OptionError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def with_normal_interval(estimate: Tensor, se: Tensor, level: float) -> Inferred:
    margin = normal_quantile(level) * se
    return Inferred(estimate, se, estimate - margin, estimate + margin)


@dataclass(frozen=True)
class Uncertainty:
    """The estimates `theta`, (B, q), with what is known of their sampling distribution.

    `matrix` is their covariance, or None without standard errors. `null` holds any directions that
    are not identified. Only a single data set can have bootstrap `draws`.
    """

    theta: Tensor
    matrix: Square | None
    null: NullSpace | None = None
    draws: Tensor | None = None  # (R, q)
    row_effects: Tensor | None = None  # (1, n, q), for BCa's acceleration
    small_sample: SmallSample | None = None

    @property
    def vcov(self) -> Tensor | None:
        """The dense covariance matrix, with NaN for the parameters that are not identified."""
        if self.matrix is None:
            return None
        cov = dense(self.matrix)
        cov = cov if cov is self.matrix else (cov + cov.mT).div_(2)
        return cov if self.null is None else cov.masked_fill(~outer(~self.null.involved), torch.nan)

    @property
    def se(self) -> Tensor:
        """The standard errors of θ, (B, q), with NaN where there are none."""
        if self.matrix is None:
            return torch.full_like(self.theta, torch.nan)
        se = diagonal_of(self.matrix).sqrt()
        return se if self.null is None else se.masked_fill(self.null.involved, torch.nan)

    @property
    def _is_plain(self) -> bool:
        """Whether the model is identified and its intervals are the normal ones."""
        return self.draws is None and self.small_sample is None and self.null is None

    @property
    def _is_lost(self) -> bool:
        """Whether there are parameters, and none has a variance, as without convergence."""
        return self.theta.numel() > 0 and bool(self.se.isnan().all())

    @property
    def wald_interval(self) -> Interval:
        """The `ci` whose interval agrees with the p-values: Student's t, or else the normal."""
        return "auto" if self.draws is None else "normal"

    def linearised(self, function: OfTheta, cost: int) -> tuple[Tensor, Tensor]:
        """The Jacobian of a function of θ, (B, K, q), and which values are unidentified, (B, K)."""
        slopes = autodiff_jacobian(function, self.theta, cost)
        if self.null is None:
            return slopes, torch.zeros_like(slopes.sum(-1), dtype=torch.bool)
        return slopes, self.null.spoils(slopes)

    def of_elements(self, index: Tensor, fixed: Tensor, level: float) -> Inferred | None:
        """A fast `infer` for values that are each an element of θ or a constant.

        Value k is θ at `index[k]`, or is taken from `fixed` if that index is negative. Returns None
        if the general `infer` is needed after all.
        """
        if not self._is_plain or self.matrix is None or not self.theta.numel():
            return None
        if not (variances := diagonal_of(self.matrix)).isfinite().all():
            return None
        is_free = index >= 0
        index = index.clamp(min=0)
        estimate = torch.where(is_free, pick(self.theta, index), fixed)
        se = pick(variances, index).clamp_(min=0).sqrt_().mul_(is_free)
        return with_normal_interval(estimate, se, level)

    def infer(
        self,
        function: OfTheta,
        level: float,
        ci: str,
        cost: int,
        ranges: Callable[[bool], Ranges] | None = None,
        groups: Sequence[int] | None = None,
    ) -> Inferred:
        """Values, standard errors and intervals for a function from (·, q) to (·, K).

        `ci` is the kind of interval. `cost` is about how many numbers one evaluation holds, which
        sizes the chunks. `ranges` gives the values' admissible ranges, from whether the data are
        z-scores. `groups` gives the group that each value depends on, counted from 1, or 0 if it
        may depend on several.
        """
        check_choice("ci", ci, choices(Interval))
        if ci in ("percentile", "bca") and self.draws is None:
            raise OptionError(f"{option('ci', ci)} needs a fit with {option('se', 'bootstrap')}.")
        z = normal_quantile(level)
        estimate = function(self.theta)
        if self.matrix is None or (self._is_plain and self._is_lost):
            unknown = torch.full_like(estimate, torch.nan)
            return Inferred(estimate, unknown, unknown, unknown)
        if ci == "monte_carlo":
            inferred = self.infer(function, level, self.wald_interval, cost, ranges, groups)
            return self._with_monte_carlo_limits(inferred, function, level, cost)
        if groups and self._is_plain and isinstance(self.matrix, BlockLowRank):
            variances = _variances_by_group(function, self.theta, self.matrix, groups, cost)
            if variances.isfinite().all():
                se = variances.clamp(min=0).sqrt() + 0 * estimate
                return with_normal_interval(estimate, se, level)
        slopes, is_unidentified = self.linearised(function, cost)
        nan_if_undefined = (0 * estimate).masked_fill(is_unidentified, torch.nan)
        if self.draws is None or len(self.draws) < 2:
            se = (slopes @ self.matrix * slopes).sum(-1).clamp(min=0).sqrt() + nan_if_undefined
            if self.small_sample is None or ci == "normal":
                return with_normal_interval(estimate, se, level)
            value_ranges = None if ranges is None else ranges(self.small_sample.z_scores)
            df = self.small_sample.df(slopes)
            lower, upper, pvalue = intervals(estimate, se, df, value_ranges, level)
            return Inferred(estimate, se, lower, upper, df, pvalue)
        values = _values_at(function, self.draws, cost)
        counts = values.isfinite().sum(0)
        variances = (values - values.nanmean(0)).square().nansum(0) / (counts - 1)
        se = variances.sqrt() + nan_if_undefined
        if ci == "normal":
            return with_normal_interval(estimate, se, level)
        tails = values.new_tensor([[-z], [z]]).expand(-1, values.shape[1])
        if ci == "bca" and self.row_effects is not None:
            tails = _corrected(tails, values, estimate[0], self.row_effects[0] @ slopes[0].mT)
        lower, upper = _quantiles(values, counts, torch.special.ndtr(tails))
        return Inferred(estimate, se, lower + nan_if_undefined, upper + nan_if_undefined)

    def _with_monte_carlo_limits(
        self, inferred: Inferred, function: OfTheta, level: float, cost: int
    ) -> Inferred:
        """The limits as percentiles of the function over normal draws of θ.

        Where `inferred` has degrees of freedom, the limits' distances from the estimate grow by the
        ratio of t's quantile to the normal one. A linear function then keeps its t interval.
        """
        z = normal_quantile(level)
        assert self.matrix is not None
        if len(self.theta) > 1:
            raise OptionError(f"{option('ci', 'monte_carlo')} is for one data set at a time.")
        size = _MONTE_CARLO_DRAWS * (self.theta.shape[1] + 2 * inferred.se.shape[1])
        require_memory(size, "Monte Carlo intervals", f"Use {option('ci', 'normal')}.")
        cov = dense(self.matrix)[0].nan_to_num()
        deviations = cov.diagonal().clamp(min=0).sqrt()
        variances, axes = torch.linalg.eigh((cov / outer(deviations)).nan_to_num(0, 0, 0))
        root = (axes * variances.clamp(min=0).sqrt()) @ axes.mT * deviations
        shape = (_MONTE_CARLO_DRAWS, len(root))
        noise = torch.randn(shape, generator=seeded(0), dtype=root.dtype, device="cpu")
        values = _values_at(function, self.theta + noise.to(root.device) @ root, cost)
        tails = torch.special.ndtr(values.new_tensor([[-z], [z]])).expand(-1, values.shape[1])
        lower, upper = _quantiles(values, values.isfinite().sum(0), tails) + 0 * inferred.se
        if inferred.df is not None:
            widening = student_quantile(inferred.df[0], level) / z
            lower, upper = (inferred.estimate[0].lerp(limit, widening) for limit in (lower, upper))
        return inferred._replace(lower=lower[None], upper=upper[None])


def _values_at(function: OfTheta, draws: Tensor, cost: int) -> Tensor:
    return torch.cat([function(part) for part in draws.split(max(1, 2**22 // cost))])


def _variances_by_group(
    function: OfTheta, theta: Tensor, cov: BlockLowRank, groups: Sequence[int], cost: int
) -> Tensor:
    """The delta method's variances, (B, K), in time linear in the number of groups.

    One derivative moves a parameter of every group at once, which serves all values that depend on
    a single group. Only the others need the full Jacobian.
    """
    direction = cov.partition.local
    local = cov.within_sets()
    variances = theta.new_empty(len(theta), len(groups))
    origin = theta.new_zeros(len(theta), local.shape[-1])
    slopes = forward_jacobian(lambda shift: function(theta + shift[:, direction]), origin, cost)
    labels, order = torch.tensor(groups, device=theta.device).sort(stable=True)
    across, *within = order.split(labels.bincount().tolist())
    for group, positions in enumerate(within):
        group_slopes = slopes[..., positions]
        variances[:, positions] = (local[:, group] @ group_slopes * group_slopes).sum(1)
    if len(across):
        jacobian = autodiff_jacobian(lambda point: function(point)[:, across], theta, cost)
        variances[:, across] = (jacobian @ cov * jacobian).sum(-1)
    return variances


def _corrected(tails: Tensor, values: Tensor, estimate: Tensor, effects: Tensor) -> Tensor:
    """Adjust the normal quantiles `tails`, (2, K), to those of the BCa interval.

    `values`, (R, K), are the draws, and `effects`, (n, K), the rows' effects on `estimate`.
    """
    counts = values.isfinite().sum(0)
    share_below = ((values < estimate).sum(0) + (values == estimate).sum(0) / 2) / counts
    bias = torch.special.ndtri(share_below.clamp(0.5 / counts, 1 - 0.5 / counts).to(values.dtype))
    acceleration = (effects.pow(3).sum(0) / (6 * effects.square().sum(0) ** 1.5)).nan_to_num()
    return bias + (bias + tails) / (1 - acceleration * (bias + tails)).clamp(min=1e-6)


def _quantiles(values: Tensor, counts: Tensor, probabilities: Tensor) -> Tensor:
    """Each column's quantiles at its own probabilities, interpolated between order statistics.

    `counts` is the number of finite values in each column.
    """
    ordered = values.nan_to_num(math.inf).sort(0).values
    position = probabilities.nan_to_num(0.5) * (counts - 1).clamp(min=0)
    low, high = (ordered.gather(0, rank.long()) for rank in (position.floor(), position.ceil()))
    return low.lerp(high, position.frac())
