"""From the estimates' covariance, or bootstrap draws, to errors and intervals of any function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._inference.diagnoses.identification import NullSpace
from torchsem._inference.errors.small_sample import SmallSample, intervals
from torchsem._linalg.autodiff import autodiff_jacobian, forward_jacobian
from torchsem._linalg.matrices import outer, pick
from torchsem._linalg.structured.block_low_rank import BlockLowRank
from torchsem._linalg.structured.squares import Square, dense, diagonal_of
from torchsem._notes import check_choice
from torchsem._options import Interval, choices
from torchsem._structure.reported.ranges import Ranges
from torchsem.errors import OptionError

OfTheta = Callable[[Tensor], Tensor]


class Inferred(NamedTuple):
    estimate: Tensor
    se: Tensor
    lower: Tensor
    upper: Tensor
    df: Tensor | None = None  # of a small-sample interval
    pvalue: Tensor | None = None  # if it is not the normal one
    fmi: Tensor | None = None  # After pooling, the fraction of missing information.


def normal_quantile(level: float) -> float:
    if not (isinstance(level, float | int) and 0 < level < 1):
        raise OptionError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def with_normal_interval(estimate: Tensor, se: Tensor, level: float) -> Inferred:
    margin = normal_quantile(level) * se
    return Inferred(estimate, se, estimate - margin, estimate + margin)


@dataclass(frozen=True)
class Uncertainty:
    """Estimates (B, q) with their covariance, and for one problem any bootstrap draws."""

    theta: Tensor
    matrix: Square | None
    null: NullSpace | None = None
    draws: Tensor | None = None  # (R, q)
    row_effects: Tensor | None = None  # (1, n, q), for BCa's acceleration
    small_sample: SmallSample | None = None

    @property
    def vcov(self) -> Tensor | None:
        """`matrix`, with NaN for the parameters that are not identified."""
        if self.matrix is None:
            return None
        whole = dense(self.matrix)
        whole = whole if whole is self.matrix else (whole + whole.mT).div_(2)
        return (
            whole
            if self.null is None
            else whole.masked_fill(~outer(~self.null.involved), torch.nan)
        )

    @property
    def se(self) -> Tensor:
        if self.matrix is None:
            return torch.full_like(self.theta, torch.nan)
        se = diagonal_of(self.matrix).sqrt()
        return se if self.null is None else se.masked_fill(self.null.involved, torch.nan)

    @property
    def _is_plain(self) -> bool:
        return self.draws is None and self.small_sample is None and self.null is None

    @property
    def _is_lost(self) -> bool:
        """Whether there are parameters, and none has a variance, as without convergence."""
        return self.theta.numel() > 0 and bool(self.se.isnan().all())

    def linearised(self, function: OfTheta, cost: int) -> tuple[Tensor, Tensor]:
        """The Jacobian (B, K, q) of a function of θ, and which of its values are left open."""
        slopes = autodiff_jacobian(function, self.theta, cost)
        if self.null is None:
            return slopes, torch.zeros_like(slopes.sum(-1), dtype=torch.bool)
        return slopes, self.null.spoils(slopes)

    def of_elements(self, index: Tensor, fixed: Tensor, level: float) -> Inferred | None:
        """`infer` for values that are each an element of θ, or `fixed` where `index` is negative.

        None if that needs the Jacobian after all.
        """
        if not self._is_plain or self.matrix is None or not self.theta.numel():
            return None
        if not (variances := diagonal_of(self.matrix)).isfinite().all():
            return None
        is_free, index = index >= 0, index.clamp(min=0)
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

        `cost` is about how many numbers one evaluation holds, which sizes the chunks. `ranges`
        gives the values' own, from whether the data are z-scores. `groups` gives the one that each
        value depends on, counted from 1, or 0 if it may depend on several.
        """
        check_choice("ci", ci, choices(Interval))
        if ci in ("percentile", "bca") and self.draws is None:
            raise OptionError(f'ci={ci!r} needs a fit with se="bootstrap".')
        z, estimate = normal_quantile(level), function(self.theta)
        if self.matrix is None or (self._is_plain and self._is_lost):
            unknown = torch.full_like(estimate, torch.nan)
            return Inferred(estimate, unknown, unknown, unknown)
        if groups and self._is_plain and isinstance(self.matrix, BlockLowRank):
            variances = _variances_by_group(function, self.theta, self.matrix, groups, cost)
            if variances.isfinite().all():
                se = variances.clamp(min=0).sqrt() + 0 * estimate
                return with_normal_interval(estimate, se, level)
        slopes, is_open = self.linearised(function, cost)
        blank = (0 * estimate).masked_fill(is_open, torch.nan)
        if self.draws is None or len(self.draws) < 2:
            se = (slopes @ self.matrix * slopes).sum(-1).clamp(min=0).sqrt() + blank
            if self.small_sample is None or ci == "normal":
                return with_normal_interval(estimate, se, level)
            own = None if ranges is None else ranges(self.small_sample.z_scores)
            df = self.small_sample.df(slopes)
            lower, upper, pvalue = intervals(estimate, se, df, own, level)
            return Inferred(estimate, se, lower, upper, df, pvalue)
        values = torch.cat([function(part) for part in self.draws.split(max(1, 2**22 // cost))])
        counts = values.isfinite().sum(0)
        se = ((values - values.nanmean(0)).square().nansum(0) / (counts - 1)).sqrt() + blank
        if ci == "normal":
            return with_normal_interval(estimate, se, level)
        tails = values.new_tensor([[-z], [z]]).expand(-1, values.shape[1])
        if ci == "bca" and self.row_effects is not None:
            tails = _corrected(tails, values, estimate[0], self.row_effects[0] @ slopes[0].mT)
        lower, upper = _quantiles(values, counts, torch.special.ndtr(tails))
        return Inferred(estimate, se, lower + blank, upper + blank)


def _variances_by_group(
    function: OfTheta, theta: Tensor, cov: BlockLowRank, groups: Sequence[int], cost: int
) -> Tensor:
    """The delta method in time linear in the groups: one derivative moves a parameter of each."""
    direction, local = cov.partition.local, cov.within_sets()
    variances = theta.new_empty(len(theta), len(groups))
    origin = theta.new_zeros(len(theta), local.shape[-1])
    slopes = forward_jacobian(lambda shift: function(theta + shift[:, direction]), origin, cost)
    labels, order = torch.tensor(groups, device=theta.device).sort(stable=True)
    across, *within = order.split(labels.bincount().tolist())
    for group, values in enumerate(within):
        own = slopes[..., values]
        variances[:, values] = (local[:, group] @ own * own).sum(1)
    if len(across):
        whole = autodiff_jacobian(lambda x: function(x)[:, across], theta, cost)
        variances[:, across] = (whole @ cov * whole).sum(-1)
    return variances


def _corrected(tails: Tensor, values: Tensor, estimate: Tensor, effects: Tensor) -> Tensor:
    """Efron's bias-corrected and accelerated normal quantiles."""
    counts = values.isfinite().sum(0)
    below = ((values < estimate).sum(0) + (values == estimate).sum(0) / 2) / counts
    bias = torch.special.ndtri(below.clamp(0.5 / counts, 1 - 0.5 / counts).to(values.dtype))
    acceleration = (effects.pow(3).sum(0) / (6 * effects.square().sum(0) ** 1.5)).nan_to_num()
    return bias + (bias + tails) / (1 - acceleration * (bias + tails)).clamp(min=1e-6)


def _quantiles(values: Tensor, counts: Tensor, chances: Tensor) -> Tensor:
    """Each column's own quantiles, interpolated between order statistics."""
    ordered = values.nan_to_num(math.inf).sort(0).values
    position = chances.nan_to_num(0.5) * (counts - 1).clamp(min=0)
    low, high = (ordered.gather(0, x.long()) for x in (position.floor(), position.ceil()))
    return low.lerp(high, position.frac())
