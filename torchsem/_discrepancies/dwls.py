"""Diagonally weighted least squares: lavaan's WLSMV."""

import torch
from torch import Tensor

from torchsem._discrepancies.uls import UnweightedLeastSquares
from torchsem._discrepancies.weights import Weight
from torchsem._linalg.matrices import diagonal, outer
from torchsem._moments.influence import Influence, variances_of
from torchsem._moments.moments import Moments
from torchsem.errors import OptionError

# A moment with less than this share of its usual sampling variance would swamp the others.
_CONSTANT = 1e-4


class DiagonallyWeightedLeastSquares(UnweightedLeastSquares):
    """Each squared residual over its moment's sampling variance."""

    name = "dwls"
    depends_on_units = False

    @property
    def influence(self) -> tuple[Influence, ...] | None:
        return self.sample.as_sampled(stage.score_influence for stage in self.sample.stages)

    def default_test(self, robust: bool) -> str:
        return "scaled_shifted"

    def _diagonal(self) -> Tensor:
        sample = self.sample
        if self.influence is None:
            raise OptionError('estimator="dwls" takes its weights from the rows, so it needs data.')
        means = sample.moments.mean is not None
        variances = torch.stack(
            [variances_of(rows, sample.moments.cov, means) for rows in self.influence], 1
        )
        # The variance of a variable with two equally common values does not vary to first order.
        # Any positive weight gives a valid fit, so such a moment gets that of uncorrelated data.
        spread = sample.location_deviations().square() if means else None
        usual = Moments(outer(diagonal(sample.moments.cov)), spread).flat()
        return super()._diagonal() / torch.where(variances < _CONSTANT * usual, usual, variances)

    def _metric(self, implied: Moments) -> Weight:
        return self.weight(implied)
