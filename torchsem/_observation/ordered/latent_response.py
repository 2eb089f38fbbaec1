"""The discrepancy behind the robust fit indices of a model that restricts its thresholds."""

from torch import Tensor

from torchsem._discrepancies.ml import QuasiLikelihood
from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import eye_like


class LatentResponseLikelihood(QuasiLikelihood):
    """The ML discrepancy of the normal variables behind ordered items, whatever their categories.

    Only the weight on the thresholds' residuals differs from `QuasiLikelihood`. The mean residual
    of an item's thresholds is a shift of its variable. Like a mean, it is weighted by the inverse
    of the sample covariance. What remains is a stretch of the variable, and stretching by the share
    ε costs ML 2ε².
    """

    def _location_weight(self) -> Tensor:
        """The weight matrix for the residuals of the means, thresholds and any slopes."""
        sample = self.sample
        weight = super()._location_weight()
        # The variable that each mean, and then each threshold, belongs to.
        owners = [name for name in sample.names if name not in sample.thresholds]
        owners += [name for name, count in sample.thresholds.items() for _ in range(count)]
        belongs = weight.new_tensor([[owner == name for owner in owners] for name in sample.names])
        averaging = belongs / belongs.sum(1, keepdim=True)
        is_threshold = belongs[sample.is_ordered].sum(0)
        shifts = belongs.mT @ averaging
        stretches = (eye_like(shifts) - shifts) * averaging.sum(0) * is_threshold
        of_shifts = averaging.mT @ Cholesky.of(sample.moments.cov).inverse() @ averaging
        weight[..., : len(owners), : len(owners)] = (
            of_shifts + 2 * stretches
        )  # Any slopes come last.
        return weight
