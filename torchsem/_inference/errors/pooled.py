"""Rubin's rules: the uncertainty of estimates that are averaged over imputations."""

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
    """Each value is computed in each imputation and then pooled, so it is no function of `theta`.

    Attributes:
        maps: For each member, the signed permutation (q, q) that aligns its θ with the first's.
        complete_df: The degrees of freedom that complete data would have.
    """

    members: Sequence[Uncertainty] = ()
    maps: Sequence[Tensor] = ()
    complete_df: float = math.inf

    @staticmethod
    def of(members: Sequence[Uncertainty], maps: Sequence[Tensor], complete_df: float) -> "Pooled":
        pairs, count = list(zip(members, maps, strict=True)), len(members)
        thetas = torch.cat([own.theta @ turn for own, turn in pairs])
        within = torch.stack(
            [turn.mT @ own.vcov @ turn for own, turn in pairs if own.vcov is not None]
        )
        centred = thetas - (theta := thetas.mean(0, keepdim=True))
        total = within.mean(0) + (1 + 1 / count) * centred.mT @ centred / (count - 1)
        return Pooled(theta, total, members=members, maps=maps, complete_df=complete_df)

    def of_elements(self, index: Tensor, fixed: Tensor, level: float) -> None:
        return None

    def infer(
        self,
        function: OfTheta,
        level: float,
        ci: str,
        cost: int,
        ranges: Callable[[bool], Ranges] | None = None,
        groups: Sequence[int] | None = None,
    ) -> Inferred:
        """With Barnard and Rubin's (1999) degrees of freedom."""
        check_choice("ci", ci, ("auto", "normal"))

        def of_member(member: Uncertainty, turn: Tensor) -> Inferred:
            return member.infer(lambda theta: function(theta @ turn), level, "normal", cost)

        found, count = list(map(of_member, self.members, self.maps)), len(self.members)
        values, errors = (
            torch.stack([x.estimate for x in found]),
            torch.stack([x.se for x in found]),
        )
        spread = (values - values.mean(0)).square().sum(0) / (count - 1)  # `var` warns if empty.
        within, between = errors.square().mean(0), (1 + 1 / count) * spread
        # A known value, such as a fixed predictor's variance, has no error even if it was imputed.
        estimate, se = values.mean(0), (within + between * (within > 0)).sqrt()
        share = (between / (within + between)).where(within > 0, 0.0)
        observed_df = (
            self.complete_df * (self.complete_df + 1) / (self.complete_df + 3) * (1 - share)
        )
        df = 1 / (share.square() / (count - 1) + 1 / observed_df)
        fmi = share + (1 - share) * 2 / (df + 3)
        if ci == "normal":
            return with_normal_interval(estimate, se, level)._replace(fmi=fmi)
        lower, upper, pvalue = intervals(estimate, se, df, None, level)
        return Inferred(estimate, se, lower, upper, df, pvalue, fmi)
