"""The first stages for complete, continuous data: ordinary means and covariances.

Shapes are for B data sets of n rows and p variables. x is a row less the mean, and the covariances
of rows have divisor n.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._linalg.matrices import centre, diagonal, gram, outer, vech_indices
from torchsem._moments.first_stage import FirstStage
from torchsem._moments.influence import HeldInfluence, Influence, RowChunk
from torchsem._moments.moments import Moments
from torchsem._runtime import CACHE_NUMBERS

# More asymmetry than this, on the correlation scale, is not the rounding of a printed matrix.
_ASYMMETRY = 1e-4


class Complete(FirstStage):
    """The means and covariances of complete rows that are held in memory, (B, n, p)."""

    is_complete = True
    has_fourth_order = True
    raises_alone = False

    def __init__(self, rows: Tensor) -> None:
        self.count = rows.shape[1]
        covs, means = [], []
        for piece in rows.split(max(1, CACHE_NUMBERS // rows[0].numel())):
            centred, mean = centre(piece)
            covs.append(gram(centred.mT) / self.count)
            means.append(mean)
        self.center = torch.cat(means)
        self.moments = Moments(torch.cat(covs), self.center)
        # A large batch is centred again only if its influence is wanted.
        self._is_centred = len(covs) == 1
        self._rows = centred if self._is_centred else rows

    @classmethod
    def of(cls, rows: Rows) -> FirstStage:
        return cls(rows.values) if rows.weights is None else Weighted(rows.values, rows.weights)

    @cached_property
    def influence(self) -> Influence | None:
        return HeldInfluence(self._rows if self._is_centred else centre(self._rows)[0])

    def influence_on_variances(self) -> Tensor:
        """Each row's influence on the diagonal of Γ, the moments' asymptotic variances.

        It is the square of the row's influence on each moment, plus the effect of its moving the
        means that the products xᵢxⱼ are centred on. The result is centred, (B, n, moments).
        """
        rows = centre(self._rows)[0]
        products = RowChunk(rows).flat(means=True)
        skew = rows.square().mT @ rows / self.count  # the mean of xᵢ²xⱼ
        i, j = vech_indices(rows.shape[-1], rows.device)
        through_means = rows[..., i] * skew[:, None, j, i] + rows[..., j] * skew[:, None, i, j]
        influence = (products - products.mean(1, keepdim=True)).square()
        influence[..., : len(i)] -= 2 * through_means
        return influence - influence.mean(1, keepdim=True)

    def thin_root(self) -> Tensor | None:
        if self.count > self.center.shape[-1] or len(self.center) > 1:
            return None
        return self._rows[0].mT / self.count**0.5

    def divisor_ratio(self, ddof: int) -> float:
        return self.count / (self.count - ddof)


class Weighted(Complete):
    """The means and covariances of complete rows with sampling weights, (n,), whose mean is 1."""

    def __init__(self, rows: Tensor, weights: Tensor) -> None:
        self.count = rows.shape[1]
        centred, mean = centre(rows)
        offset = weights @ centred / self.count
        self._rows = centred - offset.unsqueeze(1)
        self._is_centred = True
        self.center = mean + offset
        cov = gram((self._rows * weights.sqrt().unsqueeze(1)).mT) / self.count
        self.moments = Moments(cov, self.center)

    def thin_root(self) -> None:
        return None


class GivenStage(FirstStage):
    """Moments that come without rows, as from `cov=`. They are only copied and symmetrised."""

    is_complete = may_be_indefinite = True

    def __init__(self, cov: Tensor, mean: Tensor, count: int) -> None:
        asymmetry = ((cov - cov.mT) / outer(diagonal(cov).abs().sqrt())).abs().amax((-2, -1))
        self.count = count
        self.center = mean.clone()
        self.is_asymmetric = asymmetry > _ASYMMETRY
        self.moments = Moments((cov + cov.mT) / 2, self.center)

    @property
    def influence(self) -> Influence | None:
        return None
