"""The parameters that give a latent product, such as `f:g`, the same origin in all groups.

A product's indicators are centred within each group. To measure it from the first group's means
instead, each later group needs paths from the product's two parts to its indicators. They are added
here as free parameters, and the equalities in `_structure/origins.py` determine them.
"""

from collections.abc import Iterator, Sequence

from torchsem._spec.drafts import Draft
from torchsem._spec.interactions import Interaction, indicator_name
from torchsem._spec.table import ParameterTable, SharedOrigin


def paths_from_parts(interactions: Sequence[Interaction], group: int) -> list[Draft]:
    """Drafts of a free path from each part of a product to each of its indicators, in one group."""
    return [
        Draft(indicator_name(pair), "~", part, group, is_written=False, start=0.0)
        for interaction in interactions
        for pair in interaction.indicators
        for part in dict.fromkeys(interaction.parts)
    ]


def shared_origins(table: ParameterTable) -> Iterator[SharedOrigin]:
    """Yield a `SharedOrigin` for each latent product in each group after the first.

    A part's anchor, whose mean locates it, is its first item with the same intercept as in the
    first group. If it has no such item, the anchor is its first item.
    """

    def is_invariant(item: str, group: int) -> bool:
        first, later = (table.rows[table.row_places[item, "~1", "", g]] for g in (0, group))
        return (first.index, first.value) == (later.index, later.value)

    for interaction in table.interactions:
        for group in range(1, table.group_count):
            first, second = (
                next((item for item in items if is_invariant(item, group)), items[0])
                for items in zip(*interaction.indicators, strict=True)
            )
            yield SharedOrigin(interaction, group, (first, second))
