"""Bootstrap resamples of one data set: rows or clusters drawn with replacement (Efron 1979).

Draws are within each group, unless clusters span groups. Each of the R resamples has its own seed,
so it does not depend on which others are drawn with it. n is the number of rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsem._data.rows import Rows
from torchsem._notes import check_count
from torchsem._runtime import seeded
from torchsem.errors import SizeError

_MOST_RESAMPLES = 10**7  # So many would give a p-value to four digits, and take hours.


def check_resamples(count: int) -> None:
    check_count("bootstrap", count, 2)
    if count > _MOST_RESAMPLES:
        raise SizeError(
            f"A bootstrap of {count:,} resamples is past the limit of {_MOST_RESAMPLES:,}. "
            "Draw fewer."
        )


def seeds_from(seed: int, count: int) -> list[int]:
    """One seed for each of `count` resamples, drawn from the user's `seed`."""
    generator = seeded(seed)
    return torch.randint(2**62, (count,), generator=generator, device="cpu").tolist()


def drawn_places(rows: Rows, seeds: Sequence[int]) -> Tensor:
    """The rows that each resample draws, (R, n), as positions among the rows sorted by group."""
    generator = torch.Generator()
    counts = rows.counts
    places = torch.empty(len(seeds), sum(counts), dtype=torch.long, device="cpu")
    for seed, *by_group in zip(seeds, *places.split(counts, 1), strict=True):
        generator.manual_seed(seed)
        for group_places, count in zip(by_group, counts, strict=True):
            group_places.random_(count, generator=generator)
    sizes = torch.tensor(counts, device="cpu")
    return places.add_((sizes.cumsum(0) - sizes).repeat_interleave(sizes)).to(rows.values.device)


def resampled(rows: Rows, places: Tensor) -> Rows:
    """The resamples at the `drawn_places`, as a batch of R data sets with rows sorted by group."""

    def drawn(values: Tensor) -> Tensor:
        sorted_by_group = torch.cat(rows.split(values, 1), 1)[0]
        return sorted_by_group.index_select(0, places.flatten()).view(*places.shape, -1)

    membership = None if rows.membership is None else rows.membership.sort().values
    return replace(rows.mapped(drawn), membership=membership)


def _sampling_units(rows: Rows) -> Tensor:
    """The number of the unit that each row is drawn with, (n,): its cluster, or the row itself."""
    numbers = torch.arange(rows.values.shape[1], device=rows.values.device)
    return numbers if rows.clusters is None else rows.clusters


def drawn_counts(rows: Rows, seeds: Sequence[int]) -> Tensor:
    """How often each resample draws each cluster, or each row if there are no clusters.

    The shape is (R, the highest cluster or row number + 1).
    """
    units = _sampling_units(rows)
    pools = [
        part.unique() for part in ([units] if rows.clusters_span_groups else rows.split(units))
    ]
    counts = []
    length = int(units.max()) + 1
    for generator in map(seeded, seeds):
        places = (
            torch.randint(len(pool), (len(pool),), generator=generator, device="cpu")
            for pool in pools
        )
        drawn = torch.cat([pool[chosen] for pool, chosen in zip(pools, places, strict=True)])
        counts.append(drawn.bincount(minlength=length))
    return torch.stack(counts)


def resampled_units(rows: Rows, seed: int) -> Rows:
    """One resample of whole clusters, or of rows with their weights.

    A cluster that is drawn twice counts as two.
    """
    units = _sampling_units(rows)
    copies = drawn_counts(rows, [seed])[0, units]
    places = torch.repeat_interleave(copies)
    copy_number = (
        torch.arange(len(places), device=units.device) - (copies.cumsum(0) - copies)[places]
    )
    clusters = (
        None if rows.clusters is None else units[places] + (int(units.max()) + 1) * copy_number
    )
    return replace(rows.where(places), clusters=clusters)


def lacks_a_category_or_group(rows: Rows) -> Tensor:
    """Whether each of B data sets is too sparse to be fitted, (B,).

    It is if a group has fewer than two rows, or lacks a category of an ordered item.
    """
    is_lacking = torch.full_like(rows.values[:, 0, 0], min(rows.counts) < 2, dtype=torch.bool)
    for values in rows.by_group() if rows.categories else ():
        for name, codes in rows.categories.items():
            column = values[..., rows.table.observed.index(name), None]
            is_lacking |= ~(column == codes).any(1).all(1)
    return is_lacking
