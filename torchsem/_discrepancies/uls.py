"""Unweighted least squares (ULS), by lavaan's definition.

The loss is rᵀWr, where r holds the distinct sample moments less the implied ones. W is diagonal,
with weights of 1. DWLS is a subclass that changes them.
"""

import torch
from torch import Tensor

from torchsem._discrepancies.base import Evaluation, ZeroAtFit
from torchsem._discrepancies.weights.base import DiagonalWeight, Weight
from torchsem._discrepancies.weights.spectral import SpectralWeight
from torchsem._linalg.matrices import eye_like
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


class UnweightedLeastSquares(ZeroAtFit):
    """The sum of squares of the distinct residual moments."""

    name = "uls"
    ddof = 1
    defines_indices = True
    has_rough_metric = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._weights = self._diagonal()

    def _diagonal(self) -> Tensor:
        """The weight of each distinct moment, in the order of `Moments.flat`.

        It is 1, except for an ordered item's variance. That is 1 by definition, so it gets weight
        0.
        """
        cov, mean = self.sample.moments
        ones = None if mean is None else torch.ones_like(mean)
        return Moments((~self.sample.is_ordered.diag()).to(cov).expand_as(cov), ones).flat()

    def _metric(self, implied: Moments) -> Weight:
        """The solver's stand-in for W, which halves the variances' weight.

        In that form it needs no dense Jacobian.
        """
        means = None if implied.mean is None else torch.ones_like(implied.mean)
        return SpectralWeight(eye_like(implied.cov).expand_as(implied.cov), 0.5, means)

    def evaluate(self, implied: Moments) -> Evaluation:
        value, gradient = self.weight(implied).least_squares(implied.minus(self.sample.moments))
        return Evaluation(value, gradient, lambda _: self._metric(implied))

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        return (implied.minus(sample).flat().square() * self._weights).sum(-1)

    def weight(self, at: Moments) -> Weight:
        return DiagonalWeight(self._weights)

    curvature = weight  # type: ignore[assignment]
