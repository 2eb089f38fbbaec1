"""An estimator from a user's function of the sample and implied covariance matrices.

The function takes two (p, p) tensors and returns one number. Autograd differentiates it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._discrepancies.base import Discrepancy
from torchsem._moments.moments import Moments
from torchsem._moments.sample import Sample
from torchsem._wording import option
from torchsem.errors import OptionError

CustomLoss = Callable[[Tensor, Tensor], Tensor]


class Custom(Discrepancy):
    """A discrepancy that calls the user's function once for each data set and group."""

    # This is unknown, and the check of units needs a Hessian that the function may not have.
    depends_on_units = False
    is_thread_safe = False

    def __init__(self, sample: Sample, function: CustomLoss) -> None:
        if sample.moments.mean is not None:
            raise OptionError(
                "A callable estimator sees covariances alone, so it cannot fit a mean structure. "
                f"Build the model with {option('means', False)}."
            )
        super().__init__(sample)
        self.function = function

    def _checked_value(self, sample: Tensor, implied: Tensor) -> Tensor:
        """Call the function on one pair of matrices, and check that it gives a usable scalar."""
        value = self.function(sample, implied)
        if not isinstance(value, Tensor) or value.numel() != 1:
            returned = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise OptionError(
                f"The estimator must return a tensor with one element, not {returned}."
            )
        if implied.requires_grad and torch.is_grad_enabled() and not value.requires_grad:
            raise OptionError(
                "The estimator's value has no gradient in the implied covariance. Write it with "
                "torch operations."
            )
        return value.reshape(()).to(implied.dtype)

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        pairs = zip(sample.cov.flatten(0, 1), implied.cov.flatten(0, 1), strict=True)
        return torch.stack([self._checked_value(*pair) for pair in pairs]).view(
            implied.cov.shape[:2]
        )
