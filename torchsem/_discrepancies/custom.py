"""A user's own discrepancy, differentiated by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsem._data.sample import Moments, Sample
from torchsem._discrepancies.base import Discrepancy, Evaluation
from torchsem._discrepancies.likelihood import normal_weight
from torchsem._discrepancies.weights import Weight
from torchsem.errors import OptionError

Function = Callable[[Tensor, Tensor], Tensor]


class Custom(Discrepancy):
    name = "custom"
    has_own_indices = False
    uses_autograd = True

    def __init__(self, sample: Sample, function: Function) -> None:
        if sample.moments.mean is not None:
            raise OptionError(
                "A callable estimator sees covariances alone, so it cannot fit a mean structure. "
                "Build the model with means=False."
            )
        super().__init__(sample)
        self._function = function

    @property
    def floor(self) -> Tensor:
        return self.loss(self.sample.moments, self.sample.moments) @ self.sample.shares

    def _one(self, sample: Tensor, implied: Tensor) -> Tensor:
        try:
            value = self._function(sample, implied)
        except torch.linalg.LinAlgError:  # A trial step has left the function's domain.
            return implied.sum() * torch.nan
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise OptionError(f"The estimator must return a tensor with one element, not {found}.")
        return value.reshape(()).to(implied.dtype)

    def loss(self, sample: Moments, implied: Moments) -> Tensor:
        pairs = zip(sample.cov.flatten(0, 1), implied.cov.flatten(0, 1), strict=True)
        return torch.stack([self._one(*pair) for pair in pairs]).view(implied.cov.shape[:2])

    def evaluate(self, implied: Moments) -> Evaluation:
        with torch.enable_grad():
            cov = implied.cov.detach().requires_grad_()
            value = self.loss(Moments(self.sample.moments.cov.clone()), Moments(cov))
            if not value.requires_grad:
                raise OptionError(
                    "The estimator's value has no gradient in the implied covariance. Write it "
                    "with torch operations."
                )
            gradient = torch.autograd.grad(value.sum(), cov)[0]
        return Evaluation(
            value.detach(), Moments((gradient + gradient.mT) / 2), lambda _: self._metric(implied)
        )

    def _metric(self, implied: Moments) -> Weight:
        """The function's own W; or ML's, if it has none, as with a sum of absolute values."""
        own = self.weight(implied)
        try:
            usable = bool((own.quadratic(self.sample.moments) > 0).all())
        except RuntimeError:
            usable = False
        return own if usable else normal_weight(implied)
