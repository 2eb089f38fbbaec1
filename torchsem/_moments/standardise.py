"""Standardising: the shift and scale that give z-scores, and each row's influence on them.

Shapes are for B data sets, each with G groups, n rows in a group and p variables.
"""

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
    """The units of all groups together, from each group's counts and moments, (B, G, p) each.

    Variables marked `exempt` get shift 0 and scale 1. So does a constant, which is refused later.
    """
    shares = counts / counts.sum(1, keepdim=True)
    shift = (shares * means).nansum(1)
    pooled_variance = (shares * (variances + (means - shift.unsqueeze(1)).square())).nansum(1)
    is_unchanged = ~((pooled_variance > 0) & pooled_variance.isfinite()) | exempt
    shift, scale = (
        shift.masked_fill(is_unchanged, 0),
        pooled_variance.sqrt().masked_fill(is_unchanged, 1),
    )
    return Units(shift, scale, (means - shift.unsqueeze(1)) / scale.unsqueeze(1), counts.sum(1))


def units_of_rows(
    groups: Sequence[Tensor], weights: Sequence[Tensor | None], exempt: Tensor
) -> Units:
    """`pooled_units` from each group's rows, (B, n, p), and sampling weights, skipping NaNs."""
    parts = []
    for rows, row_weights in zip(groups, weights, strict=True):
        seen = (~rows.isnan()).to(rows.dtype) * (
            1 if row_weights is None else row_weights.unsqueeze(1)
        )
        count = seen.sum(1)
        mean = (rows * seen).nansum(1) / count
        parts.append((count, mean, ((rows - mean.unsqueeze(1)).square() * seen).nansum(1) / count))
    counts, means, variances = (torch.stack(part, 1) for part in zip(*parts, strict=True))
    return pooled_units(counts, means, variances, exempt)


def with_scaling(whole: Influence, center: Tensor, share: Tensor, means: bool) -> Influence:
    """Add `RowChunk.scaling` to an influence function, for data that were standardised.

    `scaling` is each row's influence on the pooled log variances, followed by that on the pooled
    means if `means` is set. The rows were centred on `center`, and `share` is the fraction of all
    rows in which each variable is observed. Both are (B, p).
    """
    return MappedInfluence(whole, partial(_with_scaling, center, share, means))


def _with_scaling(center: Tensor, share: Tensor, means: bool, block: RowChunk) -> RowChunk:
    z = block.rows + center.unsqueeze(1)
    parts = [z.square() - 1, z] if means else [z.square() - 1]
    return block._replace(
        scaling=torch.cat([part.nan_to_num() / share[:, None] for part in parts], -1)
    )
