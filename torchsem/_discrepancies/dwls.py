"""Diagonally weighted least squares (DWLS), the estimator behind lavaan's WLSMV.

    F = Σₖ (sₖ − σₖ)² / Γₖₖ

s is the sample moments and σ the implied ones. Γₖₖ is n times the sampling variance of sₖ,
estimated from the rows' influence function (Muthén, du Toit and Spisic, 1997).
"""

import torch
from torch import Tensor

from torchsem._discrepancies.base import Sensitivity
from torchsem._discrepancies.uls import UnweightedLeastSquares
from torchsem._discrepancies.weights.base import Weight
from torchsem._moments.influence import HeldInfluence, Influence, SlopeRule, variances_of
from torchsem._moments.moments import Moments
from torchsem._notes import Note
from torchsem._wording import option
from torchsem.errors import OptionError

# A moment with less than this share of its usual sampling variance would swamp the others.
_LEAST_VARIANCE_SHARE = 1e-4


class DiagonallyWeightedLeastSquares(UnweightedLeastSquares):
    """The sum of the squared residuals, each divided by its moment's asymptotic variance."""

    name = "dwls"
    depends_on_units = False
    weighs_by_influence = True

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.as_sampled(
            stage.influence_by(SlopeRule.OF_ALL) for stage in self.sample.stages
        )

    def default_test(self, robust: bool) -> str:
        return "scaled_shifted"

    def _diagonal(self) -> Tensor:
        """The weights 1 / Γₖₖ. This also stores `_variances` and `_is_constant`."""
        sample = self.sample
        if self.influence is None:
            raise OptionError(
                f"{option('estimator', 'dwls')} takes its weights from the rows, so it needs data."
            )
        has_means = sample.moments.mean is not None
        self._variances = torch.stack(
            [variances_of(rows, sample.moments.cov, has_means) for rows in self.influence], 1
        )
        # The variance of a variable with two equally common values does not vary to first order.
        # Any positive weight gives a valid fit, so such a moment gets that of uncorrelated data.
        usual = sample.squared_units().flat()
        self._is_constant = self._variances < _LEAST_VARIANCE_SHARE * usual
        return super()._diagonal() / torch.where(self._is_constant, usual, self._variances)

    @property
    def _weights_are_differentiable(self) -> bool:
        """Whether each row's influence on the weights can be computed."""
        sample = self.sample
        return sample.design is None and all(stage.has_fourth_order for stage in sample.stages)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        """Each row's effect on the gradient, through both the moments and the weights.

        Raising Γₖₖ by a small fraction acts like lowering the residual sₖ − σₖ by that fraction.
        """
        sample = self.sample
        with_fixed_weights = super().sensitivity(implied)
        if not self._weights_are_differentiable:
            return with_fixed_weights
        residual = sample.moments.minus(implied)
        by_group = []
        rates = (residual.flat() / self._variances).masked_fill(self._is_constant, 0)
        for stage, rate in zip(sample.stages, rates.unbind(1), strict=True):
            exact = stage.influence_by(SlopeRule.EXACT)
            assert exact is not None
            block = next(exact.blocks(stage.count))
            through_weights = stage.influence_on_variances()[..., : rate.shape[-1]] * rate[:, None]
            values = block.flat(implied.mean is not None) - through_weights
            by_group.append(HeldInfluence(block.rows, values))
        # A weight varies as its moment's units to the power −2.
        return with_fixed_weights._replace(
            influence=sample.as_sampled(by_group), rescaled=implied.minus(residual)
        )

    def error_notes(self, method: str | None) -> list[Note]:
        if method != "huber_white" or self._weights_are_differentiable:
            return []
        message = "These errors take DWLS's weights as known, which under misfit they are not."
        return [Note(message, "weights_taken_as_known")]

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)
