"""Where one group's values are missing, arranged so that like rows are worked together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._runtime import BLOCK_NUMBERS


class LikeRows(NamedTuple):
    """Rows that lack the same number of cells, k, and the patterns among them."""

    cells: Tensor  # (patterns, k): the missing columns
    shares: Tensor  # (patterns,)
    rows: Tensor  # (rows,)
    pattern_of: Tensor  # (rows,)
    places: Tensor  # (rows, k): among all the missing cells, counted column by column


class Gaps(NamedTuple):
    by_count: list[LikeRows]
    by_column: tuple[Tensor, ...]  # the rows that lack each

    @staticmethod
    def of(is_missing: Tensor, pattern_of: Tensor, shares: Tensor) -> "Gaps":
        place = (is_missing.mT.flatten().cumsum(0) - 1).view(is_missing.shape[::-1]).mT
        counts, order, found = is_missing.sum(1), pattern_of.argsort(stable=True), []
        for k in counts[counts > 0].unique().tolist():
            for rows in order[counts[order] == k].split(max(1, BLOCK_NUMBERS // k**2)):
                _, own, sizes = pattern_of[rows].unique_consecutive(True, True)
                cells = is_missing[rows].nonzero()[:, 1].view(len(rows), k)
                totals = shares.new_zeros(len(sizes)).index_add_(0, own, shares[rows])
                places = place[rows.unsqueeze(1), cells]
                found.append(LikeRows(cells[sizes.cumsum(0) - 1], totals, rows, own, places))
        return Gaps(found, is_missing.mT.nonzero()[:, 1].split(is_missing.sum(0).tolist()))


def find_patterns(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct masks of observed values, each row's mask, and how many rows have each."""
    seen = ~values.isnan()
    pattern_of = torch.zeros(len(seen), dtype=torch.long, device=seen.device)
    # Sorting integers that pack 24 columns each is far faster than sorting the rows.
    for block in seen.split(24, 1):
        bits = (block << torch.arange(block.shape[1], device=seen.device)).sum(1)
        _, pattern_of, counts = ((pattern_of << 24) + bits).unique(
            return_inverse=True, return_counts=True
        )
    masks = seen.new_zeros(len(counts), seen.shape[1])
    masks[pattern_of] = seen
    return masks, pattern_of, counts
