"""Z-scores: the units that they are made with, and each row's influence on those."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._moments.influence import Influence, MappedInfluence, RowChunk


class Units(NamedTuple):
    """z = (x − shift) / scale, the same in all groups so that their differences survive."""

    shift: Tensor  # (B, p)
    scale: Tensor  # (B, p)
    group_means: Tensor  # (B, G, p), of the z-scores
    observed: Tensor  # (B, p): how many rows have each variable


def pooled_units(
    counts: Tensor, means: Tensor, variances: Tensor, exempt: Tensor | bool = False
) -> Units:
    """From each group's values, (B, G, p). A constant keeps its scale, and is refused later."""
    shares = counts / counts.sum(1, keepdim=True)
    shift = (shares * means).nansum(1)
    total = (shares * (variances + (means - shift.unsqueeze(1)).square())).nansum(1)
    kept = ~((total > 0) & total.isfinite()) | exempt
    shift, scale = shift.masked_fill(kept, 0), total.sqrt().masked_fill(kept, 1)
    return Units(shift, scale, (means - shift.unsqueeze(1)) / scale.unsqueeze(1), counts.sum(1))


def units_of_rows(
    groups: Sequence[Tensor], weights: Sequence[Tensor | None], exempt: Tensor
) -> Units:
    """From whatever values each column has, in each group's rows (B, n, p)."""
    parts = []
    for rows, own in zip(groups, weights, strict=True):
        seen = (~rows.isnan()).to(rows.dtype) * (1 if own is None else own.unsqueeze(1))
        count = seen.sum(1)
        mean = (rows * seen).nansum(1) / count
        parts.append((count, mean, ((rows - mean.unsqueeze(1)).square() * seen).nansum(1) / count))
    counts, means, variances = (torch.stack(part, 1) for part in zip(*parts, strict=True))
    return pooled_units(counts, means, variances, exempt)


def with_scaling(whole: Influence, center: Tensor, share: Tensor, means: bool) -> Influence:
    """Its blocks also say how each row moves the pooled log variances and means.

    The rows were centred on `center`, and `share` of all rows have each variable: (B, p) each.
    """
    return MappedInfluence(whole, partial(_with_scaling, center, share, means))


def _with_scaling(center: Tensor, share: Tensor, means: bool, block: RowChunk) -> RowChunk:
    z = block.rows + center.unsqueeze(1)
    parts = [z.square() - 1, z] if means else [z.square() - 1]
    return block._replace(scaling=torch.cat([x.nan_to_num() / share[:, None] for x in parts], -1))
