"""The loss behind `debias=True`: a mixture of the BW distance and its quadratic approximation.

d² is the squared Bures-Wasserstein (BW) distance between the sample's moments and the model's.
Sampling noise biases its minimiser, because it is not quadratic in the sample covariance. So a
share f of it is replaced by least squares under a fixed BW weight W. B is the number of data sets.
"""

from typing import Self

from torch import Tensor

from torchsem._discrepancies.base import Discrepancy, Evaluation, ZeroAtFit
from torchsem._discrepancies.weights.bures_weight import BuresWeight
from torchsem._moments.moments import Moments


class Linearised(ZeroAtFit):
    """The loss f δᵀWδ + (1 − f) d².

    δ is the implied moments less `cov` and the sample's means. `share` is f, (B,), `weight` is W,
    and `distance` gives d².
    """

    def __init__(
        self, distance: Discrepancy, weight: BuresWeight, cov: Tensor, share: Tensor
    ) -> None:
        super().__init__(distance.sample)
        # W is held as its tensors, so that `Discrepancy.select` can index them.
        self._basis, self._roots, self._mean_weight = weight.basis, weight.roots, weight.mean_weight
        self._cov = cov
        self._share = share
        self.distance = distance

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

        def mixed(of_quadratic: Tensor, of_distance: Tensor) -> Tensor:
            share = self._share.view(-1, *[1] * (of_quadratic.ndim - 1))
            return of_quadratic.where(share == 1, of_distance.lerp(of_quadratic, share))

        value, gradient, _ = self.distance.evaluate(implied)
        gradient = Moments(*map(mixed, linear.gradient.tensors(), gradient.tensors()))
        return Evaluation(mixed(linear.value, value), gradient, linear.metric)
