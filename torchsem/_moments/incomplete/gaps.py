"""Where values are missing in a batch of data sets, arranged so that like rows go together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._linalg.roots import psd_root
from torchsem._runtime import BLOCK_NUMBERS

CONDENSED_FROM = 4  # Rows of one pattern for each variable. Then 2p rows save at least half.


class LikeRows(NamedTuple):
    """Rows that lack the same number of cells, k, and each member's patterns among them."""

    members: Tensor  # (patterns,)
    cells: Tensor  # (patterns, k): the missing columns
    shares: Tensor  # (patterns,)
    rows: Tensor  # (rows,): within their member
    pattern_of: Tensor  # (rows,)

    def renumbered(self, new_member: Tensor) -> "LikeRows":
        """Without the members whose new number is −1."""
        members = new_member[self.members]
        kept = members >= 0
        own, new_pattern = kept[self.pattern_of], kept.cumsum(0) - 1
        patterns = members[kept], self.cells[kept], self.shares[kept]
        return LikeRows(*patterns, self.rows[own], new_pattern[self.pattern_of[own]])


class Gaps(NamedTuple):
    values: Tensor  # (B, n, p), NaN where missing
    shares: Tensor  # (B, n), which add up to 1
    by_count: list[LikeRows]

    @staticmethod
    def of(values: Tensor, shares: Tensor) -> "Gaps":
        n, flat, found = values.shape[1], values.flatten(0, 1), []
        is_missing, (seen, pattern_of, _) = flat.isnan(), find_patterns(flat)
        kinds = pattern_of + len(seen) * (torch.arange(len(flat), device=flat.device) // n)
        counts, order = is_missing.sum(1) * (shares.flatten() > 0), kinds.argsort(stable=True)
        for k in counts[counts > 0].unique().tolist():
            for rows in order[counts[order] == k].split(max(1, BLOCK_NUMBERS // k**2)):
                _, own, sizes = kinds[rows].unique_consecutive(True, True)
                last = rows[sizes.cumsum(0) - 1]
                cells = is_missing[last].nonzero()[:, 1].view(len(last), k)
                totals = shares.new_zeros(len(sizes)).index_add_(0, own, shares.flatten()[rows])
                found.append(LikeRows(last // n, cells, totals, rows % n, own))
        return Gaps(values, shares, found)

    @staticmethod
    def condensed(values: Tensor, shares: Tensor) -> "Gaps":
        """With the same likelihood: a common pattern's rows become 2p with the same moments."""
        (members, n, p), flat, flat_shares = values.shape, values.flatten(0, 1), shares.flatten()
        _, pattern_of, counts = find_patterns(flat)
        is_common = counts > CONDENSED_FROM * p * members

        def by_member(rows: Tensor) -> tuple[Tensor, Tensor]:
            """Some of the flat rows, in order. Each member's are padded with shares of 0."""
            sizes = (rows // n).bincount(minlength=members)
            steps = torch.arange(int(sizes.max()), device=rows.device)
            places = rows[((sizes.cumsum(0) - sizes).unsqueeze(1) + steps).clamp(max=len(rows) - 1)]
            own = flat.index_select(0, places.flatten()).view(members, -1, p)
            return own, flat_shares[places] * (steps < sizes.unsqueeze(1))

        parts = [by_member((~is_common[pattern_of]).nonzero()[:, 0])]
        by_pattern = pattern_of.argsort(stable=True).split(counts.tolist())
        parts += [with_same_moments(*by_member(by_pattern[k])) for k in is_common.nonzero()]
        return Gaps.of(*(torch.cat(each, 1) for each in zip(*parts, strict=True)))

    def available_means(self, values: Tensor | None = None) -> Tensor:
        """(B, p): of each column's `values` that are there. By default they are the rows."""
        values, shares = self.values if values is None else values, self.shares.unsqueeze(1)
        return (shares @ values.nan_to_num(0.0) / (shares @ (~values.isnan()).to(shares)))[:, 0]

    def select(self, members: Tensor) -> "Gaps":
        places = torch.arange(len(self.values), device=members.device)[members]
        new_member = places.new_full((len(self.values),), -1)
        new_member[places] = torch.arange(len(places), device=places.device)
        by_count = [like.renumbered(new_member) for like in self.by_count]
        return Gaps(self.values[places], self.shares[places], by_count)


def with_same_moments(rows: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """2p rows for each member's rows of one pattern: their mean, plus or minus a root's columns."""
    p, total = rows.shape[-1], shares.sum(1, keepdim=True)
    is_missing, weights = rows[:, :1].isnan(), (shares / total.clamp(min=1e-300)).unsqueeze(1)
    mean = weights @ rows.nan_to_num_()
    cov = (rows.sub_(mean).mT * weights @ rows).nan_to_num_(0.0, 0.0, 0.0)
    size = cov.diagonal(dim1=1, dim2=2).unsqueeze(1).sqrt()
    scale = torch.where(size > 0, size, 1)
    unit = cov / (scale * scale.mT) + torch.diag_embed(size[:, 0] == 0)
    steps = psd_root(unit)[0].mT * size * p**0.5
    found = (mean + torch.cat([steps, -steps], 1)).masked_fill_(is_missing, torch.nan)
    return found, (total / (2 * p)).expand(-1, 2 * p)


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
