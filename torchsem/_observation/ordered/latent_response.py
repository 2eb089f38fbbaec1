"""The discrepancy behind the robust fit indices of a model that restricts its thresholds."""

from torch import Tensor

from torchsem._discrepancies.ml import QuasiLikelihood
from torchsem._linalg.cholesky import Cholesky
from torchsem._linalg.matrices import eye_like


class LatentResponseLikelihood(QuasiLikelihood):
    """What ML would see of the normal variables behind ordered items, whatever their categories.

    The mean residual of an item's thresholds is a shift of its variable, and is weighted by S⁻¹
    as a mean is. What remains is a stretch: one by the share ε costs ML 2ε².
    """

    def _location_weight(self) -> Tensor:
        sample, own = self.sample, super()._location_weight()
        owners = [name for name in sample.names if name not in sample.thresholds]
        owners += [name for name, count in sample.thresholds.items() for _ in range(count)]
        belongs = own.new_tensor([[owner == name for owner in owners] for name in sample.names])
        averaging = belongs / belongs.sum(1, keepdim=True)
        is_threshold = belongs[sample.is_ordered].sum(0)
        shifts = belongs.mT @ averaging
        stretches = (eye_like(shifts) - shifts) * averaging.sum(0) * is_threshold
        of_shifts = averaging.mT @ Cholesky.of(sample.moments.cov).inverse() @ averaging
        own[..., : len(owners), : len(owners)] = of_shifts + 2 * stretches  # Any slopes come last.
        return own
