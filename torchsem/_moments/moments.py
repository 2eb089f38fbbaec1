"""Covariances with means: what a sample gives and what a model implies."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import unvech, vech


class Moments(NamedTuple):
    """Covariance matrices with means, as a sample has them or a model implies them.

    Attributes:
        cov: (..., p, p).
        mean: (..., m), or None if the model has no means. It holds the continuous variables' means
            and then any ordered items' thresholds.
    """

    cov: Tensor
    mean: Tensor | None = None

    def flat(self, dual: bool = False) -> Tensor:
        """One vector: the lower triangle of `cov`, and then `mean`.

        With `dual` the covariances off the diagonal are doubled, so that the product of a dual
        vector and a plain one is tr(AB) + aᵀb.
        """
        entries = vech(self.cov, dual)
        return entries if self.mean is None else torch.cat([entries, self.mean], -1)

    @staticmethod
    def from_flat(flat: Tensor, side: int, dual: bool = False) -> "Moments":
        count = side * (side + 1) // 2
        cov = unvech(flat[..., :count], side)
        if dual:
            cov = (cov + torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1))) / 2
        return Moments(cov, flat[..., count:] if flat.shape[-1] > count else None)

    @staticmethod
    def mean_of(each: "Sequence[Moments]") -> "Moments":
        parts = zip(*map(Moments.tensors, each), strict=True)
        return Moments(*(torch.stack(own).mean(0) for own in parts))

    def minus(self, other: "Moments") -> "Moments":
        """The differences. They have no `mean` unless both sets of moments have one."""
        mean = None if self.mean is None or other.mean is None else self.mean - other.mean
        return Moments(self.cov - other.cov, mean)

    def inner(self, other: "Moments") -> Tensor:
        """The sum of the products of all their entries, over the whole batch too."""
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return torch.stack([(a.clone() * b).sum() for a, b in pairs]).sum()

    def select(self, *index: Tensor | slice | int | None) -> "Moments":
        return Moments(self.cov[index], None if self.mean is None else self.mean[index])

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.cov,) if self.mean is None else (self.cov, self.mean)
