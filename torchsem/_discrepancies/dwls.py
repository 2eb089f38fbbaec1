"""Diagonally weighted least squares: lavaan's WLSMV."""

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
_CONSTANT = 1e-4


class DiagonallyWeightedLeastSquares(UnweightedLeastSquares):
    """Each squared residual over its moment's sampling variance."""

    name = "dwls"
    depends_on_units = False
    weighs_by_influence = True

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.as_sampled(x.influence_by(SlopeRule.OF_ALL) for x in self.sample.stages)

    def default_test(self, robust: bool) -> str:
        return "scaled_shifted"

    def _diagonal(self) -> Tensor:
        sample = self.sample
        if self.influence is None:
            raise OptionError(
                f"{option('estimator', 'dwls')} takes its weights from the rows, so it needs data."
            )
        means = sample.moments.mean is not None
        self._variances = torch.stack(
            [variances_of(rows, sample.moments.cov, means) for rows in self.influence], 1
        )
        # The variance of a variable with two equally common values does not vary to first order.
        # Any positive weight gives a valid fit, so such a moment gets that of uncorrelated data.
        usual = sample.squared_units().flat()
        self._is_constant = self._variances < _CONSTANT * usual
        return super()._diagonal() / torch.where(self._is_constant, usual, self._variances)

    @property
    def _weights_are_differentiable(self) -> bool:
        sample = self.sample
        return sample.design is None and all(stage.has_fourth_order for stage in sample.stages)

    def sensitivity(self, implied: Moments) -> Sensitivity:
        """A row also moves the weights, which acts as a change of the residuals in proportion."""
        sample, found = self.sample, super().sensitivity(implied)
        if not self._weights_are_differentiable:
            return found
        residual, by_group = sample.moments.minus(implied), []
        rates = (residual.flat() / self._variances).masked_fill(self._is_constant, 0)
        for stage, rate in zip(sample.stages, rates.unbind(1), strict=True):
            exact = stage.influence_by(SlopeRule.EXACT)
            assert exact is not None
            block = next(exact.blocks(stage.count))
            through_weights = stage.influence_on_variances()[..., : rate.shape[-1]] * rate[:, None]
            values = block.flat(implied.mean is not None) - through_weights
            by_group.append(HeldInfluence(block.rows, values))
        # A weight varies as its moment's units to the power −2.
        return found._replace(
            influence=sample.as_sampled(by_group), rescaled=implied.minus(residual)
        )

    def error_notes(self, method: str | None) -> list[Note]:
        if method != "huber_white" or self._weights_are_differentiable:
            return []
        message = "These errors take DWLS's weights as known, which under misfit they are not."
        return [Note(message, "weights_taken_as_known")]

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)
