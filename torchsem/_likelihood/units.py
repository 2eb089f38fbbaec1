"""The independent units of a likelihood, rows or clusters, and how much each of them counts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsem._data.rows import Rows

# A pass over the units holds about this many numbers in each of its tensors. With fewer, the
# overhead of torch's calls shows, and with more they leave the processor's cache.
_PART_NUMBERS = 2**18


class Part(NamedTuple):
    """Some of one group's units, which are evaluated together."""

    group: int
    units: slice


class Units(NamedTuple):
    """N units, sorted by group. Equal rows may be stored once, with the number of their copies.

    Attributes:
        sizes: The number of stored units in each group.
        copies: How many units of the data each stored one stands for, (N,).
        sampling_weights: (N,), with mean 1 in each group.
        clusters: For robust standard errors, each unit's cluster, (N,), numbered from 0.
    """

    sizes: Sequence[int]
    copies: Tensor
    sampling_weights: Tensor
    clusters: Tensor | None = None

    @staticmethod
    def unweighted(sizes: Sequence[int], like: Tensor) -> "Units":
        """Units that each count once. `like` gives the dtype and the device."""
        ones = like.new_ones(sum(sizes))
        return Units(sizes, ones, ones)

    @staticmethod
    def of(rows: Rows) -> "Units":
        """One unit for each row, in the order of `rows.by_group()`."""
        units = Units.unweighted(rows.counts, rows.values)
        if rows.weights is not None:
            weights = [in_group / in_group.mean() for in_group in rows.split(rows.weights)]
            units = units._replace(sampling_weights=torch.cat(weights))
        if rows.clusters is not None:
            clusters = torch.cat(rows.split(rows.clusters)).unique(return_inverse=True)[1]
            units = units._replace(clusters=clusters)
        return units

    @property
    def total(self) -> float:
        """The number of units in the data."""
        return float(self.copies.sum())

    def weights(self, part: Part) -> Tensor:
        """What multiplies each of a part's log-likelihoods in the total."""
        return self.copies[part.units] * self.sampling_weights[part.units]

    def share_of(self, parts: Sequence[Part]) -> float:
        """The share of the total weight that some parts have."""
        return sum(float(self.weights(part).sum()) for part in parts) / self.total

    def parts(self, numbers_per_unit: int, every: int = 1) -> Iterator[Part]:
        """Split the units into parts of bounded memory, taking only one unit in `every`."""
        span = max(1, _PART_NUMBERS // numbers_per_unit) * every
        stop = 0
        for group, size in enumerate(self.sizes):
            start, stop = stop, stop + size
            for first in range(start, stop, span):
                yield Part(group, slice(first, min(first + span, stop), every))


def distinct_rows(digits: Tensor, base: int) -> tuple[Tensor, Tensor]:
    """The distinct rows of a matrix of whole numbers below `base`, and how often each occurs."""
    row_number = digits.new_zeros(len(digits), dtype=torch.long)
    # Sorting integers that pack several columns is far faster than sorting the rows. Half of an
    # integer's bits hold those columns, and the rest the rank by the earlier ones.
    columns_at_once = max(1, 31 // base.bit_length())
    for block in digits.split(columns_at_once, 1):
        powers = base ** torch.arange(block.shape[1], device=digits.device)
        packed = (row_number << 31) + (block * powers).sum(1)
        _, row_number, counts = packed.unique(return_inverse=True, return_counts=True)
    distinct = digits.new_empty(len(counts), digits.shape[1])
    distinct[row_number] = digits
    return distinct, counts
