"""Where values are missing in a batch of data sets, arranged for batched linear algebra.

A pattern is a set of missing columns. Rows that lack the same number of values are put together,
since their small matrices have the same size. Shapes are for B data sets of n rows and p variables.
A row's share is its weight as a fraction of its data set's total.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.roots import psd_root
from torchsem._runtime import BLOCK_NUMBERS

# A pattern is condensed to 2p rows if it has over this many times p rows in the average data set,
# which saves at least half of them.
CONDENSED_FROM = 4


class LikeRows(NamedTuple):
    """Rows that all lack k values, and their patterns. Each data set's patterns are kept apart."""

    members: Tensor  # (patterns,): the index of the pattern's data set
    cells: Tensor  # (patterns, k): the missing columns
    shares: Tensor  # (patterns,): the total share of the pattern's rows
    rows: Tensor  # (rows,): the index of the row within its data set
    pattern_of: Tensor  # (rows,): the index of the row's pattern

    def renumbered(self, new_member: Tensor) -> "LikeRows":
        """Give the data sets the indices `new_member`, dropping those whose new index is −1."""
        members = new_member[self.members]
        kept = members >= 0
        is_row_kept = kept[self.pattern_of]
        new_pattern = kept.cumsum(0) - 1
        patterns = members[kept], self.cells[kept], self.shares[kept]
        return LikeRows(
            *patterns, self.rows[is_row_kept], new_pattern[self.pattern_of[is_row_kept]]
        )


class Gaps(NamedTuple):
    """Rows with missing values, with an index of where those are."""

    values: Tensor  # (B, n, p), NaN where missing
    shares: Tensor  # (B, n), which add up to 1
    by_count: list[LikeRows]  # the incomplete rows with a positive share, by how much they lack

    @staticmethod
    def of(values: Tensor, shares: Tensor) -> "Gaps":
        """Index the missing values of the rows, which stay as they are."""
        n = values.shape[1]
        flat = values.flatten(0, 1)
        by_count = []
        is_missing = flat.isnan()
        seen, pattern_of, _ = find_patterns(flat)
        # Two rows are of one kind if they have the same pattern and the same data set.
        kinds = pattern_of + len(seen) * (torch.arange(len(flat), device=flat.device) // n)
        missing_counts = is_missing.sum(1) * (shares.flatten() > 0)
        order = kinds.argsort(stable=True)
        for k in missing_counts[missing_counts > 0].unique().tolist():
            for rows in order[missing_counts[order] == k].split(max(1, BLOCK_NUMBERS // k**2)):
                _, kind_of_row, sizes = kinds[rows].unique_consecutive(True, True)
                last = rows[sizes.cumsum(0) - 1]
                cells = is_missing[last].nonzero()[:, 1].view(len(last), k)
                totals = shares.new_zeros(len(sizes)).index_add_(
                    0, kind_of_row, shares.flatten()[rows]
                )
                by_count.append(LikeRows(last // n, cells, totals, rows % n, kind_of_row))
        return Gaps(values, shares, by_count)

    @staticmethod
    def condensed(values: Tensor, shares: Tensor) -> "Gaps":
        """Like `of`, but with fewer rows that have the same likelihood.

        The rows of each common pattern are replaced by 2p rows with the same mean and covariance.
        """
        batch_size, n, p = values.shape
        flat, flat_shares = values.flatten(0, 1), shares.flatten()
        _, pattern_of, counts = find_patterns(flat)
        is_common = counts > CONDENSED_FROM * p * batch_size

        def by_data_set(rows: Tensor) -> tuple[Tensor, Tensor]:
            """The values and shares of these flat rows by data set, padded with shares of 0."""
            sizes = (rows // n).bincount(minlength=batch_size)
            steps = torch.arange(int(sizes.max()), device=rows.device)
            places = rows[((sizes.cumsum(0) - sizes).unsqueeze(1) + steps).clamp(max=len(rows) - 1)]
            chosen = flat.index_select(0, places.flatten()).view(batch_size, -1, p)
            return chosen, flat_shares[places] * (steps < sizes.unsqueeze(1))

        parts = [by_data_set((~is_common[pattern_of]).nonzero()[:, 0])]
        by_pattern = pattern_of.argsort(stable=True).split(counts.tolist())
        parts += [with_same_moments(*by_data_set(by_pattern[k])) for k in is_common.nonzero()]
        return Gaps.of(*(torch.cat(tensors, 1) for tensors in zip(*parts, strict=True)))

    def available_means(self, values: Tensor | None = None) -> Tensor:
        """Each column's weighted mean, (B, p), skipping NaNs. `values` defaults to the rows."""
        values = self.values if values is None else values
        shares = self.shares.unsqueeze(1)
        return (shares @ values.nan_to_num(0.0) / (shares @ (~values.isnan()).to(shares)))[:, 0]

    def select(self, members: Tensor) -> "Gaps":
        """The data sets that `members` picks, by mask or by index."""
        places = torch.arange(len(self.values), device=members.device)[members]
        new_member = places.new_full((len(self.values),), -1)
        new_member[places] = torch.arange(len(places), device=places.device)
        by_count = [bucket.renumbered(new_member) for bucket in self.by_count]
        return Gaps(self.values[places], self.shares[places], by_count)


def with_same_moments(rows: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Replace rows of one pattern, (B, n, p), by 2p rows with the same mean and covariance.

    The new rows are the mean plus or minus √p times each column of a root of the covariance. They
    are returned with their shares, which have the same total. `rows` is overwritten.
    """
    p = rows.shape[-1]
    total = shares.sum(1, keepdim=True)
    is_missing = rows[:, :1].isnan()
    weights = (shares / total.clamp(min=1e-300)).unsqueeze(1)
    mean = weights @ rows.nan_to_num_()
    cov = (rows.sub_(mean).mT * weights @ rows).nan_to_num_(0.0, 0.0, 0.0)
    deviations = cov.diagonal(dim1=1, dim2=2).unsqueeze(1).sqrt()
    scale = torch.where(deviations > 0, deviations, 1)
    correlations = cov / (scale * scale.mT) + torch.diag_embed(deviations[:, 0] == 0)
    steps = psd_root(correlations)[0].mT * deviations * p**0.5
    new_rows = (mean + torch.cat([steps, -steps], 1)).masked_fill_(is_missing, torch.nan)
    return new_rows, (total / (2 * p)).expand(-1, 2 * p)


def find_patterns(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct masks of observed values, each row's index among them, and their row counts."""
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


def blocks_of_like_rows(pattern_of: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Sort the rows by their patterns, and go through them in blocks of at most `size`.

    A block is its rows' indices, its distinct patterns, and each row's place among those patterns.
    """
    for rows in pattern_of.argsort().split(max(1, size)):
        yield rows, *pattern_of[rows].unique_consecutive(return_inverse=True)
