"""A batch's moments in each group, differentiable in its rows.

Groups are masks over all the rows, so no shape depends on the labels and a group may be absent.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import centre, diagonal, outer
from torchsem.errors import DataError


class BatchMoments(NamedTuple):
    """With few rows, each covariance is held as `rows`ᵀ`rows` and not in `cov`."""

    shares: Tensor  # (G,): of all the rows
    has_cov: Tensor  # (G,): whether the group has the two rows that a covariance needs
    mean: Tensor  # (..., G, p)
    cov: Tensor | None
    rows: Tensor | None = None

    @property
    def variances(self) -> Tensor:
        if self.rows is not None:
            return self.rows.square().sum(-2)
        assert self.cov is not None
        return diagonal(self.cov)

    def detached(self) -> "BatchMoments":
        cov, rows = (None if x is None else x.detach() for x in (self.cov, self.rows))
        return self._replace(mean=self.mean.detach(), cov=cov, rows=rows)

    def of_groups(self, first: int, count: int) -> "BatchMoments":
        own = slice(first, first + count)
        cov, rows = (None if x is None else x[..., own, :, :] for x in (self.cov, self.rows))
        shares = self.shares[own] / self.shares[own].sum().clamp(min=1e-30)
        return BatchMoments(shares, self.has_cov[own], self.mean[..., own, :], cov, rows)

    def of_group(self, group: int) -> tuple[Tensor | None, Tensor | None]:
        cov, rows = (None if x is None else x[..., group, :, :] for x in (self.cov, self.rows))
        return cov, rows


def check_rows(count: int) -> None:
    if count < 2:
        raise DataError(f"A covariance needs two rows, and the batch has {count}.")


def _masks(x: Tensor, membership: Tensor | None, groups: int) -> Tensor:
    """(G, b). A row whose label is unknown makes everything NaN."""
    if membership is None:
        return x.new_ones(1, x.shape[-2])
    masks = membership == torch.arange(groups, device=x.device).unsqueeze(1)
    return masks.to(x.dtype).masked_fill(membership < 0, torch.nan)


def batch_moments(x: Tensor, membership: Tensor | None, groups: int, dense: bool) -> BatchMoments:
    count, p = x.shape[-2:]
    check_rows(count)
    dense, (centred, mean) = dense or count > p, centre(x.unsqueeze(-3))
    if membership is not None:
        masks = _masks(x, membership, groups).unsqueeze(-1)
        counts = masks.sum(1)
        offsets = (masks * centred).sum(-2) / counts.clamp(min=1)
        rows = masks * (centred - offsets.unsqueeze(-2)) / counts.clamp(min=1).sqrt().unsqueeze(-1)
        spread = (rows.mT @ rows, None) if dense else (None, rows)
        return BatchMoments(counts[:, 0] / count, counts[:, 0] > 1, mean + offsets, *spread)
    whole = x.new_ones(1)
    if dense:
        return BatchMoments(whole, whole > 0, mean, centred.mT @ centred / count)
    # A reflection that takes the constant vector to the first axis leaves b − 1 rows with
    # the same products, and so no eigenvalue that is zero but for rounding.
    rows = centred[..., 1:, :] - centred[..., :1, :] / (1 + count**0.5)
    return BatchMoments(whole, whole > 0, mean, None, rows / count**0.5)


def pooled_moments(
    x: Tensor, membership: Tensor | None, groups: int, total: Callable[[Tensor], Tensor]
) -> BatchMoments:
    """Of all the processes' rows together, however unequal their shares. `total` sums over them."""
    masks = _masks(x, membership, groups)
    sums = total(masks @ torch.nn.functional.pad(x, (0, 1), value=1.0))
    counts = sums.detach()[..., -1].reshape(-1, groups)[0]
    if x.shape[-2] < 2:
        check_rows(int(counts.sum()))
    divisor = counts.clamp(min=1).unsqueeze(-1)
    mean = sums[..., :-1] / divisor
    centred = (x.unsqueeze(-3) - mean.unsqueeze(-2)) * masks.unsqueeze(-1)
    cov = total(centred.mT @ centred) / divisor.unsqueeze(-1)
    # What the rounding of the mean leaves of a constant feature is not variance.
    varies = diagonal(cov).detach() > (4 * torch.finfo(x.dtype).eps * mean.detach()).square()
    return BatchMoments(counts / counts.sum(), counts > 1, mean, cov * outer(varies))


def overall(batch: BatchMoments) -> tuple[Tensor, Tensor]:
    """The mean and the variances of all groups together, (..., p) each."""
    shares, first = batch.shares.unsqueeze(-1), batch.mean[..., :1, :]
    mean = first + (shares * (batch.mean - first)).sum(-2, keepdim=True)
    return mean.squeeze(-2), (shares * (batch.variances + (batch.mean - mean).square())).sum(-2)


def standardised(
    batch: BatchMoments, size: Tensor | None = None
) -> tuple[BatchMoments, Tensor, Tensor]:
    """With one scaling for all groups, and then the mean and variances that it is by.

    A constant feature stays zero. `size` is the variance to give each feature in place of 1.
    """
    mean, variances = overall(batch)
    varies = variances > 0 if size is None else (variances > 0) & (size > 0)
    scale = torch.where(varies, variances, 1).rsqrt()
    scale = (scale if size is None else scale * size.sqrt()).unsqueeze(-2)
    found = batch._replace(
        mean=(batch.mean - mean.unsqueeze(-2)) * scale,
        cov=None if batch.cov is None else batch.cov * outer(scale),
        rows=None if batch.rows is None else batch.rows * scale.unsqueeze(-2),
    )
    return found, mean, variances
