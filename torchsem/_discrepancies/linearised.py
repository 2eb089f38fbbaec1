"""Least squares under a fixed BW weight, towards moments of the caller's choice."""

from torch import Tensor

from torchsem._discrepancies.base import Evaluation, ZeroAtFit
from torchsem._discrepancies.bures_weight import BuresWeight
from torchsem._linalg.matrices import matvec
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample


class Linearised(ZeroAtFit):
    """δᵀWδ, where δ is the implied moments less `cov` and the sample's means."""

    def __init__(self, sample: Sample, weight: BuresWeight, cov: Tensor) -> None:
        super().__init__(sample)
        self._basis, self._kernel, self._mean_weight = (
            weight.basis,
            weight.kernel,
            weight.mean_weight,
        )
        self._roots, self._cov = weight.roots, cov

    def _weight(self, tolerance: float) -> BuresWeight:
        return BuresWeight(self._basis, self._roots, self._mean_weight, tolerance)

    def weight(self, at: Moments) -> BuresWeight:
        return self._weight(0.0)

    def evaluate(self, implied: Moments) -> Evaluation:
        cov, mean = implied.minus(self.sample.moments._replace(cov=self._cov))
        turned = self._basis.mT @ cov @ self._basis
        weighted, in_mean = turned * self._kernel, None
        value = (turned * weighted).sum((-2, -1))
        if mean is not None and self._mean_weight is not None:
            in_mean = 2 * matvec(self._mean_weight, mean)
            value = value + (mean * in_mean).sum(-1) / 2
        gradient = Moments(2 * self._basis @ weighted @ self._basis.mT, in_mean)
        return Evaluation(value, gradient, lambda accuracy: self._weight(accuracy.value))
