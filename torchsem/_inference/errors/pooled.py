"""Rubin's (1987) rules: the uncertainty of estimates that are averaged over imputations.

With m imputations, the total variance is the mean variance within them, plus 1 + 1/m times the
variance between them. θ is the q free parameters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsem._inference.errors.small_sample import intervals
from torchsem._inference.errors.uncertainty import (
    Inferred,
    OfTheta,
    Uncertainty,
    with_normal_interval,
)
from torchsem._notes import check_choice
from torchsem._structure.reported.ranges import Ranges


@dataclass(frozen=True)
class Pooled(Uncertainty):
    """The uncertainty of estimates that are pooled over imputations.

    Each value is computed in each imputation and then pooled, so it is no function of `theta`.

    Attributes:
        members: Each imputation's own uncertainty.
        maps: For each imputation, the signed permutation (q, q) that aligns its θ with the first's.
        complete_df: The degrees of freedom that complete data would have.
    """

    members: Sequence[Uncertainty] = ()
    maps: Sequence[Tensor] = ()
    complete_df: float = math.inf

    @staticmethod
    def of(members: Sequence[Uncertainty], maps: Sequence[Tensor], complete_df: float) -> "Pooled":
        """Pool the imputations' estimates of θ and their covariance matrices."""
        pairs = list(zip(members, maps, strict=True))
        count = len(members)
        thetas = torch.cat([imputed.theta @ alignment for imputed, alignment in pairs])
        within = torch.stack(
            [
                alignment.mT @ imputed.vcov @ alignment
                for imputed, alignment in pairs
                if imputed.vcov is not None
            ]
        )
        centred = thetas - (theta := thetas.mean(0, keepdim=True))
        total = within.mean(0) + (1 + 1 / count) * centred.mT @ centred / (count - 1)
        return Pooled(theta, total, members=members, maps=maps, complete_df=complete_df)

    def of_elements(self, index: Tensor, fixed: Tensor, level: float) -> None:
        """Decline the shortcut by returning None, so that callers use `infer`."""

    def infer(
        self,
        function: OfTheta,
        level: float,
        ci: str,
        cost: int,
        ranges: Callable[[bool], Ranges] | None = None,
        groups: Sequence[int] | None = None,
    ) -> Inferred:
        """Pool a function's values, with Barnard and Rubin's (1999) degrees of freedom.

        A Monte Carlo interval draws from the pooled estimates and their total covariance. A mixture
        of each imputation's draws would be too narrow, unless there were very many imputations.
        """
        check_choice("ci", ci, ("auto", "normal", "monte_carlo"))

        def of_imputation(imputed: Uncertainty, alignment: Tensor) -> Inferred:
            return imputed.infer(lambda theta: function(theta @ alignment), level, "normal", cost)

        results = list(map(of_imputation, self.members, self.maps))
        count = len(self.members)
        values = torch.stack([result.estimate for result in results])
        standard_errors = torch.stack([result.se for result in results])
        spread = (values - values.mean(0)).square().sum(0) / (count - 1)  # `var` warns if empty.
        within = standard_errors.square().mean(0)
        between = (1 + 1 / count) * spread
        # A known value, such as a fixed predictor's variance, has no error even if it was imputed.
        estimate = values.mean(0)
        se = (within + between * (within > 0)).sqrt()
        between_share = (between / (within + between)).where(within > 0, 0.0)
        observed_df = (
            self.complete_df * (self.complete_df + 1) / (self.complete_df + 3) * (1 - between_share)
        )
        df = 1 / (between_share.square() / (count - 1) + 1 / observed_df)
        fmi = between_share + (1 - between_share) * 2 / (df + 3)
        if ci == "normal":
            return with_normal_interval(estimate, se, level)._replace(fmi=fmi)
        lower, upper, pvalue = intervals(estimate, se, df, None, level)
        inferred = Inferred(estimate, se, lower, upper, df, pvalue, fmi)
        if ci == "monte_carlo":
            return self._with_monte_carlo_limits(inferred, function, level, cost)
        return inferred
