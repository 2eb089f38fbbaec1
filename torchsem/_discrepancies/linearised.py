"""BW with a share of it replaced by least squares under a fixed BW weight."""

from typing import Self

from torch import Tensor

from torchsem._discrepancies.base import Discrepancy, Evaluation, ZeroAtFit
from torchsem._discrepancies.weights.bures_weight import BuresWeight
from torchsem._moments.moments import Moments


class Linearised(ZeroAtFit):
    """f δᵀWδ + (1 − f) d², where δ is the implied moments less `cov` and the sample's means.

    `share` is f, (B,), and `distance` gives d².
    """

    def __init__(
        self, distance: Discrepancy, weight: BuresWeight, cov: Tensor, share: Tensor
    ) -> None:
        super().__init__(distance.sample)
        self._basis, self._roots, self._mean_weight = weight.basis, weight.roots, weight.mean_weight
        self._cov, self._share, self.distance = cov, share, distance

    def select(self, members: Tensor) -> Self:
        part = super().select(members)
        part.distance = self.distance.select(members)
        return part

    def _weight(self, tolerance: float) -> BuresWeight:
        return BuresWeight(self._basis, self._roots, self._mean_weight, tolerance)

    def weight(self, at: Moments) -> BuresWeight:
        return self._weight(0.0)

    def evaluate(self, implied: Moments) -> Evaluation:
        difference = implied.minus(self.sample.moments._replace(cov=self._cov))
        value, gradient = self._weight(0.0).least_squares(difference)
        linear = Evaluation(value, gradient, lambda accuracy: self._weight(accuracy.value))
        if (self._share == 1).all():
            return linear

        def mixed(own: Tensor, of_distance: Tensor) -> Tensor:
            share = self._share.view(-1, *[1] * (own.ndim - 1))
            return own.where(share == 1, of_distance.lerp(own, share))

        value, gradient, _ = self.distance.evaluate(implied)
        gradient = Moments(*map(mixed, linear.gradient.tensors(), gradient.tensors()))
        return Evaluation(mixed(linear.value, value), gradient, linear.metric)
