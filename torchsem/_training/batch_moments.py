"""A batch's means and covariances in each of G groups, differentiable in its rows.

The features `x` are (..., n, p). `membership`, (n,), is each row's group index, −1 for an unknown
label, or None if there is one group. Groups are masks over all the rows, so no shape depends on the
labels and a group may be absent.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.matrices import centre, diagonal, outer
from torchsem.errors import DataError

Total = Callable[[Tensor], Tensor]  # a sum over the processes


class BatchMoments(NamedTuple):
    """Each group's row count, mean and covariance, whose divisor is that count.

    The covariance is held in `cov`, or as `rows`ᵀ`rows`, or both. `rows` are centred, divided by
    the root of their group's count, and zero in the other groups. If processes pool their batches,
    `rows` holds only this process's.
    """

    counts: Tensor  # (G,)
    has_cov: Tensor  # (G,): whether the group has the two rows that a covariance needs
    mean: Tensor  # (..., G, p)
    cov: Tensor | None  # (..., G, p, p)
    rows: Tensor | None = None  # (..., G, n, p)

    @property
    def shares(self) -> Tensor:
        """Each group's share of the rows, (G,)."""
        return self.counts / self.counts.sum()

    @property
    def variances(self) -> Tensor:
        if self.cov is not None:
            return diagonal(self.cov)
        assert self.rows is not None
        return self.rows.square().sum(-2)


def check_batch_size(count: int) -> None:
    if count < 2:
        raise DataError(f"A covariance needs two rows, and the batch has {count}.")


def _masks(x: Tensor, membership: Tensor | None, groups: int) -> Tensor:
    """Indicators of each group's rows, (G, n). A row with an unknown label gets NaN in all."""
    if membership is None:
        return x.new_ones(1, x.shape[-2])
    masks = membership == torch.arange(groups, device=x.device).unsqueeze(1)
    return masks.to(x.dtype).masked_fill(membership < 0, torch.nan)


def batch_moments(x: Tensor, membership: Tensor | None, groups: int, dense: bool) -> BatchMoments:
    """A batch's moments, with `cov` only if `dense` or if there are more rows than features."""
    batch = batch_rows(x, membership, groups)
    assert batch.rows is not None
    is_dense = dense or x.shape[-2] > x.shape[-1]
    return batch._replace(cov=batch.rows.mT @ batch.rows) if is_dense else batch


def batch_rows(x: Tensor, membership: Tensor | None, groups: int) -> BatchMoments:
    """A batch's moments, with the covariance held only as `rows`."""
    count = x.shape[-2]
    check_batch_size(count)
    centred, mean = centre(x.unsqueeze(-3))
    if membership is None:
        counts = x.new_full((1,), count)
        rows = centred / count**0.5
    else:
        masks = _masks(x, membership, groups).unsqueeze(-1)
        counts = masks.sum((1, 2))
        divisor = masks.sum(1).clamp(min=1)
        offsets = (masks * centred).sum(-2) / divisor
        rows = masks * (centred - offsets.unsqueeze(-2)) / divisor.sqrt().unsqueeze(-1)
        mean = mean + offsets
    return BatchMoments(counts, counts > 1, mean, None, rows)


def pooled_moments(x: Tensor, membership: Tensor | None, groups: int, total: Total) -> BatchMoments:
    """The moments of all the processes' rows together. Their numbers of rows may differ."""
    masks = _masks(x, membership, groups)
    sums = total(masks @ torch.nn.functional.pad(x, (0, 1), value=1.0))
    counts = sums.detach()[..., -1].reshape(-1, groups)[0]
    if x.shape[-2] < 2:
        check_batch_size(int(counts.sum()))
    divisor = counts.clamp(min=1).unsqueeze(-1)
    mean = sums[..., :-1] / divisor
    rows = (x.unsqueeze(-3) - mean.unsqueeze(-2)) * (masks / divisor.sqrt()).unsqueeze(-1)
    cov = total(rows.mT @ rows)
    # What the rounding of the mean leaves of a constant feature is not variance.
    varies = diagonal(cov).detach() > (4 * torch.finfo(x.dtype).eps * mean.detach()).square()
    return BatchMoments(counts, counts > 1, mean, cov * outer(varies), rows * varies.unsqueeze(-2))


def overall(counts: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variances of all groups together, (..., p) each."""
    if len(counts) == 1:
        return means.squeeze(-2), variances.squeeze(-2)
    shares, first = (counts / counts.sum()).unsqueeze(-1), means[..., :1, :]
    mean = first + (shares * (means - first)).sum(-2, keepdim=True)
    return mean.squeeze(-2), (shares * (variances + (means - mean).square())).sum(-2)


def scaling(variances: Tensor, size: Tensor | None = None) -> Tensor:
    """The multipliers, (..., 1, p), that give each feature the variance `size`, by default 1.

    A constant feature gets a finite multiplier, so its centred values stay zero.
    """
    varies = variances > 0 if size is None else (variances > 0) & (size > 0)
    scale = torch.where(varies, variances, 1).rsqrt()
    return (scale if size is None else scale * size.sqrt()).unsqueeze(-2)


def standardised(batch: BatchMoments) -> tuple[BatchMoments, Tensor, Tensor]:
    """Return the moments of the batch's z-scores, and the mean and variances that define them.

    All groups share that one mean and scale, so their differences remain.
    """
    mean, variances = overall(batch.counts, batch.mean, batch.variances)
    scale = scaling(variances)
    z_scores = batch._replace(
        mean=(batch.mean - mean.unsqueeze(-2)) * scale,
        cov=None if batch.cov is None else batch.cov * outer(scale),
        rows=None if batch.rows is None else batch.rows * scale.unsqueeze(-2),
    )
    return z_scores, mean, variances
