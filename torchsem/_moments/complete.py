"""The first stage for complete, continuous data: ordinary means and covariances."""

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
    """From rows in memory, (B, n, p)."""

    is_complete = True
    has_fourth_order = True
    raises_alone = False

    def __init__(self, rows: Tensor) -> None:
        self.count, covs, means = rows.shape[1], [], []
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
        """The square of its own influence, and what it does by moving the means."""
        rows = centre(self._rows)[0]
        own = RowChunk(rows).flat(means=True)
        skew = rows.square().mT @ rows / self.count  # the mean of xᵢ²xⱼ
        i, j = vech_indices(rows.shape[-1], rows.device)
        moved = rows[..., i] * skew[:, None, j, i] + rows[..., j] * skew[:, None, i, j]
        found = (own - own.mean(1, keepdim=True)).square()
        found[..., : len(i)] -= 2 * moved
        return found - found.mean(1, keepdim=True)

    def thin_root(self) -> Tensor | None:
        if self.count > self.center.shape[-1] or len(self.center) > 1:
            return None
        return self._rows[0].mT / self.count**0.5

    def divisor_ratio(self, ddof: int) -> float:
        return self.count / (self.count - ddof)


class Weighted(Complete):
    """The same with sampling weights, (n,), whose mean is 1."""

    def __init__(self, rows: Tensor, weights: Tensor) -> None:
        self.count, (centred, mean) = rows.shape[1], centre(rows)
        offset = weights @ centred / self.count
        self._rows = centred - offset.unsqueeze(1)
        self._is_centred = True
        self.center = mean + offset
        cov = gram((self._rows * weights.sqrt().unsqueeze(1)).mT) / self.count
        self.moments = Moments(cov, self.center)

    def thin_root(self) -> None:
        return None


class GivenStage(FirstStage):
    """Moments that the user computed, which are taken as they are."""

    is_complete = may_be_indefinite = True

    def __init__(self, cov: Tensor, mean: Tensor, count: int) -> None:
        asymmetry = ((cov - cov.mT) / outer(diagonal(cov).abs().sqrt())).abs().amax((-2, -1))
        self.count, self.center, self.is_asymmetric = count, mean.clone(), asymmetry > _ASYMMETRY
        self.moments = Moments((cov + cov.mT) / 2, self.center)

    @property
    def influence(self) -> Influence | None:
        return None
