"""What the later groups need so that a latent product has one origin in all of them.

`_structure/origins.py` has the equations that determine these parameters.
"""

from collections.abc import Iterator, Sequence

from torchsem._spec.drafts import Draft
from torchsem._spec.interactions import Interaction, indicator_name
from torchsem._spec.table import ParameterTable, SharedOrigin


def paths_from_parts(interactions: Sequence[Interaction], group: int) -> list[Draft]:
    """In one later group, a free path from each part of a product to each of its indicators."""
    return [
        Draft(indicator_name(pair), "~", part, group, is_written=False, start=0.0)
        for each in interactions
        for pair in each.indicators
        for part in dict.fromkeys(each.parts)
    ]


def shared_origins(table: ParameterTable) -> Iterator[SharedOrigin]:
    """Each part's anchor is its first item with the first group's intercept, or else its first."""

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
