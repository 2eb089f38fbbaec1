"""`Moments`: covariances with means, as a sample gives them or a model implies them.

p is the number of variables, and m the number of means and thresholds.
"""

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
        """The moments as one vector: the lower triangle of `cov`, and then `mean`.

        With `dual` the covariances off the diagonal are doubled. The dot product of the dual vector
        of `Moments(A, a)` and the plain vector of `Moments(B, b)` is then tr(AB) + aᵀb.
        """
        entries = vech(self.cov, dual)
        return entries if self.mean is None else torch.cat([entries, self.mean], -1)

    @staticmethod
    def from_flat(flat: Tensor, side: int, dual: bool = False) -> "Moments":
        """The inverse of `flat`, for `side` variables."""
        count = side * (side + 1) // 2
        cov = unvech(flat[..., :count], side)
        if dual:
            cov = (cov + torch.diag_embed(cov.diagonal(dim1=-2, dim2=-1))) / 2
        return Moments(cov, flat[..., count:] if flat.shape[-1] > count else None)

    @staticmethod
    def mean_of(each: "Sequence[Moments]") -> "Moments":
        """The average of several sets of moments, entry by entry."""
        parts = zip(*map(Moments.tensors, each), strict=True)
        return Moments(*(torch.stack(tensors).mean(0) for tensors in parts))

    def minus(self, other: "Moments") -> "Moments":
        """These moments less `other`. The result has no `mean` unless both have one."""
        mean = None if self.mean is None or other.mean is None else self.mean - other.mean
        return Moments(self.cov - other.cov, mean)

    def inner(self, other: "Moments") -> Tensor:
        """The sum of the products of matching entries of two sets, over the whole batch too."""
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return torch.stack([(a.clone() * b).sum() for a, b in pairs]).sum()

    def select(self, *index: Tensor | slice | int | None) -> "Moments":
        """Index the leading dimensions of `cov` and `mean` alike."""
        return Moments(self.cov[index], None if self.mean is None else self.mean[index])

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.cov,) if self.mean is None else (self.cov, self.mean)
